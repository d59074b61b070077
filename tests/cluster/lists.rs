//! Connection lists.

use trunkline_client::{Connection, ConnectionId, ConnectionList, Event};

use crate::harness::*;

/// A list of three connections, each with two messages unread, and their other ends.
async fn busy_list(cluster: &Cluster) -> (ConnectionList, Vec<ConnectionId>, Vec<Connection>) {
    let server = cluster[1].attach("desk", 1).await;
    let (mut list, mut ids, mut users) = (ConnectionList::new(), Vec::new(), Vec::new());
    for (node, texts) in [(2, ["a1", "a2"]), (1, ["b1", "b2"]), (2, ["c1", "c2"])] {
        let (user, end) = open(cluster[node].client().await.connect_to("desk"), &server).await;
        say(&user, &texts).await;
        arrived(&user, &end).await;
        ids.push(list.insert(end));
        users.push(user);
    }
    (list, ids, users)
}

/// All that the list yields without waiting.
fn drain(list: &mut ConnectionList) -> Vec<Event> {
    std::iter::from_fn(|| list.try_recv()).map(|(_, event)| event.unwrap()).collect()
}

#[tokio::test]
async fn busy_connections_are_read_in_turn() {
    let cluster = Cluster::of(2).await;
    let (mut list, _, _users) = busy_list(&cluster).await;
    assert_eq!(drain(&mut list), ["a1", "b1", "c1", "a2", "b2", "c2"].map(block));
}

#[tokio::test]
async fn a_paused_connection_yields_only_what_overtakes_data() {
    let cluster = Cluster::of(2).await;
    let (mut list, ids, users) = busy_list(&cluster).await;
    assert!(list.pause(ids[0]));
    assert_eq!(drain(&mut list), ["b1", "c1", "b2", "c2"].map(block));
    users[0].attention(4).unwrap();
    assert_eq!(soon(list.recv()).await, Some((ids[0], Ok(Event::Attention(4)))));
    assert!(list.resume(ids[0]));
    assert_eq!(drain(&mut list), ["a1", "a2"].map(block));
}

#[tokio::test]
async fn what_overtakes_data_is_read_first() {
    let cluster = Cluster::of(2).await;
    let (mut list, ids, users) = busy_list(&cluster).await;
    users[0].attention(4).unwrap();
    // An acknowledgement follows the attention, and shows its arrival without reading it.
    say(list.get(ids[0]).unwrap(), &["probe"]).await;
    hears(&users[0], [block("probe")]).await;
    until(async || list.get(ids[0]).unwrap().progress().delivered == 1).await;
    assert_eq!(list.try_recv(), Some((ids[0], Ok(Event::Attention(4)))));
}

#[tokio::test]
async fn a_moved_connection_is_read_from_its_new_list_only() {
    let cluster = Cluster::of(2).await;
    let (mut list, ids, users) = busy_list(&cluster).await;
    let mut other = ConnectionList::new();
    assert!(list.move_to(ids[1], &mut other));
    assert_eq!(drain(&mut list), ["a1", "c1", "a2", "c2"].map(block));
    assert_eq!(drain(&mut other), ["b1", "b2"].map(block));

    soon(users[1].close()).await.unwrap();
    assert_eq!(soon(other.recv()).await, Some((ids[1], Ok(Event::Closed))));
    assert_eq!(soon(other.recv()).await, None);
}

#[tokio::test]
async fn a_half_duplex_connection_waits_for_its_answer() {
    let cluster = Cluster::of(2).await;
    let (mut list, ids, users) = busy_list(&cluster).await;
    assert!(list.set_half_duplex(ids[0], true));
    assert_eq!(drain(&mut list), ["a1", "b1", "c1", "b2", "c2"].map(block));
    say(list.get(ids[0]).unwrap(), &["answer"]).await;
    assert_eq!(drain(&mut list), [block("a2")]);
    hears(&users[0], [block("answer")]).await;
}
