//! Founding, joining, and coming back.

use std::{collections::BTreeSet, time::Duration};

use tonic::Code;
use trunkline_control_plane::{ControlPlane, Error, SNAPSHOT_EVERY};
use trunkline_proto::peer::{CarryRequest, Envelope, raft_service_client::RaftServiceClient};

use crate::harness::*;

#[tokio::test]
async fn of_six_nodes_that_start_at_once_five_vote() {
    let mut nodes = vec![Node::new("n1", &[])];
    for number in 2..=6 {
        nodes.push(Node::new(&format!("N{number}"), &[&nodes[(number - 2) / 2]]));
    }
    nodes.reverse();
    let identities = start_all(&mut nodes).await;
    let incarnations: BTreeSet<_> = identities.iter().map(|id| id.incarnation).collect();
    let founders = identities[5].incarnation;
    assert_eq!(incarnations, (0..6).map(|later| founders + later * 1_000_000).collect());

    let tables = nodes[0].read().await;
    assert!(identities.iter().all(|identity| identity.cluster_id == tables.cluster_id));
    let learners: Vec<_> = tables.nodes.iter().filter(|node| !node.voter).collect();
    assert_eq!((tables.nodes.len(), learners.len()), (6, 1));
    assert_eq!((&*tables.nads[5].name, &tables.nads[5].address), ("n6-1", &nodes[0].address()));

    // A learner sends nothing unasked, yet gets back in from a new address, and takes writes.
    let at = nodes.iter().position(|node| node.name.eq_ignore_ascii_case(&learners[0].name));
    let mut learner = nodes.remove(at.unwrap());
    learner.kill().await;
    learner.move_to_new_address();
    learner.start().await;
    learner.apply(put([class("upper")])).await;
    assert_eq!(class_names(&nodes[0].read().await), ["upper"]);

    kill_all(&mut nodes).await;
    until("the learner to miss its leader", || learner.plane().leader().is_none().then_some(()))
        .await;
}

#[tokio::test]
async fn nodes_that_may_all_bootstrap_found_one_cluster() {
    let mut nodes = ["c", "a", "b"].map(|name| Node::new(name, &[]));
    let addresses: Vec<_> = nodes.iter().map(Node::address).collect();
    nodes.iter_mut().for_each(|node| node.join = addresses.clone());

    nodes[1].open().await;
    let alone = nodes[1].start_within(Duration::from_millis(500)).await;
    assert!(alone.is_none(), "it did not wait for its peers: {alone:?}");
    start_all(&mut nodes).await;
    let tables = nodes[0].read().await;
    assert_eq!(tables.nodes.iter().filter(|node| node.voter).count(), 3);
}

#[tokio::test]
async fn a_join_may_be_cut_off_at_any_point() {
    let nodes = cluster(3, SNAPSHOT_EVERY).await;
    let mut joiner = Node::new("n4", &[&nodes[1]]);
    for ms in [0, 2, 4, 6, 9, 12, 16, 24, 40, 80] {
        joiner.open().await;
        joiner.start_within(Duration::from_millis(ms)).await.transpose().unwrap();
        joiner.kill().await;
    }
    joiner.start().await;
    assert_eq!(joiner.plane().tables().nodes[3].raft_id, 4);
    let voters = || joiner.plane().tables().nodes.iter().filter(|node| node.voter).count();
    assert_eq!(voters(), 4);
}

#[tokio::test]
async fn a_taken_name_is_refused_and_another_will_do() {
    let nodes = cluster(1, SNAPSHOT_EVERY).await;
    let mut twin = Node::new("n1", &[&nodes[0]]);
    twin.bootstrap = true;
    let error = twin.try_start().await.unwrap_err();
    assert!(matches!(&error, Error::Refused(why) if why.contains("another --name")), "{error}");
    twin.kill().await;
    twin.name = "n2".into();
    let founders = nodes[0].plane().start().await.unwrap().incarnation;
    assert_eq!(twin.start().await.incarnation, founders + 1_000_000);
}

#[tokio::test]
async fn clusters_do_not_mix() {
    let (ours, mut theirs) = (cluster(1, SNAPSHOT_EVERY).await, cluster(1, SNAPSHOT_EVERY).await);
    let cluster_id = theirs[0].plane().tables().cluster_id.clone();
    theirs[0].kill().await;
    theirs[0].join = vec![ours[0].address()];
    let error = theirs[0].try_start().await.unwrap_err();
    assert!(matches!(error, Error::OtherCluster { .. }), "{error}");

    let envelope = Some(Envelope { journal: false, version: 1, cluster_id, from: None, to: 1 });
    let batches = tokio_stream::once(CarryRequest { envelope, ..Default::default() });
    let status = RaftServiceClient::new(dial(&ours[0].address())).carry(batches).await.unwrap_err();
    assert_eq!(status.code(), Code::FailedPrecondition);
    assert!(status.message().contains("another cluster"), "{status}");
}

#[tokio::test]
async fn unusable_settings_are_refused() {
    let mut node = Node::new("n1", &[]);
    node.bootstrap = false;
    let open = async |node: &Node| ControlPlane::open(node.config()).await.err().unwrap();
    assert!(matches!(open(&node).await, Error::NoCluster(_)));
    node.join = vec!["http://nowhere".into()];
    assert!(open(&node).await.to_string().starts_with("--join: "));
    node.join = vec![node.address()];
    assert!(node.try_start().await.unwrap_err().to_string().contains("only this node"));
    assert!(matches!(open(&node).await, Error::Locked(_)));
}

#[tokio::test]
async fn all_nodes_may_come_back_at_new_addresses() {
    let mut nodes = cluster(3, SNAPSHOT_EVERY).await;
    kill_all(&mut nodes).await;
    nodes.iter_mut().for_each(Node::move_to_new_address);
    let first = nodes[0].address();
    nodes[1..].iter_mut().for_each(|node| node.join = vec![first.clone()]);
    start_all(&mut nodes).await;

    let addresses: Vec<_> = nodes.iter().map(Node::address).collect();
    let knows = |node: &Node| node.plane().tables().nads.iter().map(|n| &n.address).eq(&addresses);
    until("the new addresses", || nodes.iter().all(knows).then_some(())).await;
}
