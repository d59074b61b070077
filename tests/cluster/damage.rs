//! Damage to the files of messages, which nodes find and mend while they run.

use std::fs;

use trunkline_client::{Delivered, Disposition, Restored};

use crate::harness::*;

const MESSAGES: u64 = 60;

fn body(sequence: u64) -> String {
    format!("<message {sequence}>{:2000}", "")
}

/// A cluster whose class `orders` has its messages waiting, in several files and behind a snapshot.
async fn filled(size: usize) -> Cluster {
    let cluster = Cluster::with(size, "--snapshot-every 1").await;
    cluster.audited("orders --max-bytes 512KiB --max-attempts 1").await;
    cluster.audited("other").await;
    let client = cluster[1].client().await;
    for sequence in 1..=MESSAGES {
        client.send("orders", body(sequence)).id(sequence.to_string()).await.unwrap();
    }
    // A start writes the messages of the log's tail again, which would undo the damage.
    for node in &cluster.nodes {
        let snapshot = node.data().join("journal/journal.snapshot");
        for _ in 0..2 {
            node.queue("orders").await;
            let before = fs::read(&snapshot).unwrap();
            until(async || {
                client.send("other", "").await.unwrap();
                fs::read(&snapshot).unwrap() != before
            })
            .await;
        }
    }
    cluster
}

/// The file that holds a message, and where in it the body begins.
fn find(node: &Node, sequence: u64) -> (std::path::PathBuf, usize) {
    let text = format!("<message {sequence}>");
    let found = node.files("journal/messages/").into_iter().find_map(|file| {
        let at = fs::read(&file).unwrap().windows(text.len()).position(|w| w == text.as_bytes())?;
        Some((file, at))
    });
    found.unwrap()
}

/// Writes zeros over a file, from some way into a message's body.
fn zero(node: &Node, sequence: u64, length: usize) {
    let (file, at) = find(node, sequence);
    let file = fs::File::options().write(true).open(file).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, &vec![0; length], at as u64 + 100).unwrap();
}

/// Reads a node's own copy, with the numbers of those that are damaged for good.
async fn own_copy(node: &Node) -> (Vec<u64>, Vec<u64>) {
    let mut replay = node.options().replay("orders").local().skip_damaged();
    let (mut sound, mut damaged) = (Vec::new(), Vec::new());
    loop {
        match soon(replay.next()).await.unwrap().unwrap() {
            Restored::Replayed(entry) => {
                assert_eq!(entry.body, body(entry.sequence));
                sound.push(entry.sequence);
            }
            Restored::Damaged(lost) => damaged.extend(lost),
            _ => return (sound, damaged),
        }
    }
}

async fn lacks_only(node: &Node, lost: &[u64]) {
    let sound = (1..=MESSAGES).filter(|sequence| !lost.contains(sequence)).collect();
    assert_eq!(own_copy(node).await, (sound, lost.to_vec()), "{}", node.name);
}

#[tokio::test]
async fn one_sound_copy_is_enough_for_a_damaged_leader_and_a_wiped_follower() {
    let mut cluster = filled(3).await;
    let leader = cluster.journal_leader().await;
    let wiped = if leader == 3 { 2 } else { 3 };
    zero(&cluster[leader], 30, 1);
    cluster[wiped].wipe_and_restart().await;
    for node in &cluster.nodes {
        lacks_only(node, &[]).await;
        assert!(!node.process().stderr().contains("repairing this node"));
    }
    cluster[wiped].run("send orders more").await.ok();
}

#[tokio::test]
async fn two_nodes_find_hidden_damage_by_themselves_and_mend_each_other() {
    let mut cluster = filled(2).await;
    cluster[1].run("queue pause orders").await.ok();
    let contents = |node: &Node| {
        let files = node.files("journal/messages/1-").into_iter();
        files.map(|file| fs::read(file).unwrap()).collect::<Vec<_>>()
    };
    let whole = contents(&cluster[1]);
    for n in [1, 2] {
        cluster[n].kill().await;
    }
    // Both have damage in one file, next to each other.
    zero(&cluster[1], 20, 3000);
    zero(&cluster[2], 22, 1);
    Damage::Gone.befall(&find(&cluster[1], 40).0, 0.0);
    Damage::CutShort.befall(&find(&cluster[2], 58).0, 0.5);
    futures_util::future::join_all(cluster.nodes.iter_mut().map(Node::start)).await;
    for node in &cluster.nodes {
        until(async || contents(node) == whole).await;
        until(async || node.status().await.damaged_files == 0).await;
        assert!(node.metric("journal_mended_bytes_total").await > Some(0.0));
        assert_eq!(node.run("send orders again --id 21").await.ok(), "21\n");
    }
}

#[tokio::test]
async fn nothing_is_given_up_while_a_node_that_may_have_it_is_down() {
    let mut cluster = filled(3).await;
    cluster[3].kill().await;
    // No node has the first of these, and only n3 has the second.
    for node in &cluster.nodes {
        zero(node, 20, if node.name == "n3" { 1 } else { 3000 });
    }
    let _reader = cluster[1].run("journal replay orders --local").spawn();
    cluster[1].process().says("only n3 may have a sound copy").await;
    mentions(cluster[2].run("status").await.ok(), &["n1 is mending damaged files"]);
    cluster[3].start().await;
    for node in &cluster.nodes {
        lacks_only(node, &[20]).await;
    }
}

#[tokio::test]
async fn a_lone_node_starts_sets_the_damaged_messages_aside_and_names_them() {
    let mut cluster = filled(1).await;
    cluster[1].stop().await;
    zero(&cluster[1], 5, 1);
    zero(&cluster[1], 20, 3000);
    cluster[1].start().await;
    let node = &cluster[1];
    node.process().says("set aside message 5 of orders").await;
    node.process().says("set aside messages 20 to 21 of orders").await;
    assert_eq!(node.files("damaged/messages/").len(), 2);
    mentions(node.run("queue list orders").await.stderr, &["messages 5, 20 to 21: damaged"]);
    assert_eq!(node.column("queue peek orders --parked", "seq").await, ["5", "20", "21"]);

    // No reader passes them by unawares.
    let replay = node.run("journal replay orders").await;
    replay.fails(1, &["left out 3 of the messages"]);
    mentions(&replay.stderr, &["message 5 is damaged", "messages 20 to 21 are damaged"]);
    let mut strict = node.options().replay("orders").after(19);
    mentions(strict.next().await.unwrap_err(), &["messages 20 to 21 of orders", "begin at 22"]);
    let mut strict = node.options().replay("orders").after(21);
    assert!(matches!(strict.next().await, Ok(Some(Restored::Replayed(e))) if e.sequence == 22));

    // The holes outlast a restart, a backup and a join.
    cluster[1].restart().await;
    let restored = Cluster::of(1).await;
    restored[1].run("restore -").stdin(cluster[1].run("backup -").await.stdout).await.ok();
    let flags = format!("--join {}", cluster[1].nad);
    let mut second = Node::new(&cluster.files, "n2", &flags);
    second.start().await;
    for node in [&cluster[1], &restored[1], &second] {
        lacks_only(node, &[5, 20, 21]).await;
    }

    // The rest is delivered, and a lost message may be sent again under its id.
    assert_eq!(second.run("send orders again --id 22").await.ok(), "22\n");
    assert_eq!(second.run("send orders again --id 20").await.ok(), "61\n");
    let worker = second.attach("orders", 1).await;
    for sequence in (1..=MESSAGES + 1).filter(|sequence| ![5, 20, 21].contains(sequence)) {
        let request = next(&worker).await;
        assert_eq!(request.audit().unwrap().sequence, sequence);
        request.reply("");
    }
    second.run("queue rm orders --parked").await.ok();
    second.queue_has("orders", "parked", 0).await;
}

#[tokio::test]
async fn a_caller_hears_of_a_damaged_message_and_no_worker_gets_it() {
    let cluster = Cluster::of(1).await;
    cluster.audited("orders").await;
    let node = &cluster[1];
    node.run("queue pause orders").await.ok();
    let call = node.client().await.call("orders", body(1)).start();
    node.queue_has("orders", "depth", 1).await;
    zero(node, 1, 1);
    node.run("send orders sound").await.ok();
    let worker = node.attach("orders", 1).await;
    node.run("queue resume orders").await.ok();
    assert_eq!(next(&worker).await.body, "sound");
    mentions(failed(call.await, Disposition::TransmissionError, Delivered::Unknown), &["damaged"]);
}

#[tokio::test]
async fn a_follower_parks_a_message_that_it_cannot_read_and_mends_both_copies() {
    let cluster = filled(3).await;
    let follower = &cluster[cluster.journal_leader().await % 3 + 1];
    let worker = follower.attach("orders", 1).await;
    let request = next(&worker).await;
    zero(follower, 1, 1);
    request.fail("for good");
    follower.queue_has("orders", "parked", 1).await;
    assert_eq!(follower.column("queue peek orders --parked", "body").await, [body(1)]);
    lacks_only(follower, &[]).await;
}
