//! Lost leaders, lost quorums, lost files, and nodes that are far behind.

use std::{
    fs,
    time::{Duration, Instant},
};

use trunkline_control_plane::{ControlPlane, Error, SNAPSHOT_EVERY};
use trunkline_proto::v1::{ApplyRequest, Class, Delivered, Disposition};

use crate::harness::*;

#[tokio::test]
async fn one_write_outlives_the_leader() {
    let mut nodes = cluster(3, SNAPSHOT_EVERY).await;
    let mut times = Vec::new();
    for round in 0..3 {
        let mut leader = take_leader(&mut nodes).await;
        let release = leader.cut_off().await;
        let killed = Instant::now();
        let answer = nodes[0].try_apply(put([class(&format!("c{round}"))])).await.unwrap();
        times.push(killed.elapsed());
        assert_eq!(answer.differences.len(), 1);
        assert!(answer.lagging.contains(&leader.name), "{answer:?}");

        release.await;
        leader.start().await;
        assert_eq!(leader.read().await.classes.len(), round + 1);
        nodes.push(leader);
    }
    // The median, so that one stall of a loaded machine is not taken for a slow election.
    times.sort();
    println!("writes after the leader's death took {times:?}");
    assert!(times[1] < Duration::from_secs(2), "{times:?}");
}

#[tokio::test]
async fn a_stopping_leader_hands_over() {
    let mut nodes = cluster(3, SNAPSHOT_EVERY).await;
    nodes[0].apply(put([class("upper")])).await;
    let leader = take_leader(&mut nodes).await;
    leader.plane().shutdown().await;
    let succeeded = |node: &Node| node.plane().leader().is_some_and(|name| name != leader.name);
    // An election for want of heartbeats would not have begun this soon.
    assert!(nodes.iter().any(succeeded));
    assert_eq!(leader.plane().start().await.err(), Some(Error::Stopped));
    ControlPlane::open(leader.config()).await.unwrap().shutdown().await;
}

#[tokio::test]
async fn without_a_quorum_failures_are_truthful_and_a_restart_works() {
    let mut others = cluster(2, SNAPSHOT_EVERY).await;
    others[0].apply(put([class("before")])).await;
    let mut node = take_leader(&mut others).await;
    others[0].kill().await;
    let doubtful = put([class("doubtful")]);
    let first = failure(&node.try_apply(doubtful.clone()).await.unwrap_err());
    assert_eq!(first.disposition(), Disposition::NoQuorum);
    assert_eq!(node.plane().leader(), None);

    let incarnation = node.start().await.incarnation;
    node.kill().await;
    node.open().await;
    assert_eq!(class_names(&node.plane().tables()), ["before"]);
    assert_eq!(node.start().await.incarnation, incarnation + 1);
    let (write, read, preview) = tokio::join!(
        node.try_apply(put([class("never")])),
        node.try_read(false),
        node.try_apply(ApplyRequest { dry_run: true, ..put([]) }),
    );
    for status in [write.unwrap_err(), read.unwrap_err(), preview.unwrap_err()] {
        let failure = failure(&status);
        assert_eq!(failure.disposition(), Disposition::NoQuorum);
        assert_eq!(failure.delivered(), Delivered::No);
    }
    assert_eq!(class_names(&node.try_read(true).await.unwrap()), ["before"]);

    // Only this node holds the doubtful write, if it was proposed, so this node must win.
    others[0].start().await;
    let took_effect = class_names(&others[0].read().await).contains(&"doubtful");
    assert_eq!(first.delivered(), if took_effect { Delivered::Unknown } else { Delivered::No });
    assert_eq!(others[0].apply(doubtful).await.differences.len(), 1);
    assert_eq!(class_names(&node.read().await), ["before", "doubtful"]);
}

#[tokio::test]
async fn tables_survive_with_sled_gone_stale_or_unreadable() {
    let mut nodes = cluster(3, 8).await;
    let sled = |node: &Node| node.data.path().join("tables.sled");
    nodes[1].kill().await;
    let stale = fs::read(sled(&nodes[1]).join("db")).unwrap();
    nodes[1].start().await;
    for number in 0..30 {
        nodes[number % 3].apply(put([class(&format!("c{number}"))])).await;
    }
    let tables = nodes[0].read().await;
    for node in &nodes {
        assert_eq!(node.read().await, tables);
    }
    kill_all(&mut nodes).await;

    fs::remove_dir_all(sled(&nodes[0])).unwrap();
    fs::write(sled(&nodes[1]).join("db"), stale).unwrap();
    fs::write(sled(&nodes[2]).join("conf"), "this is not what sled wrote").unwrap();
    for node in &mut nodes {
        node.open().await;
        assert_eq!(*node.plane().tables(), tables, "{}", node.name);
    }
    start_all(&mut nodes).await;
    assert_eq!(nodes[2].apply(put([class("after")])).await.revision, tables.revision + 1);
}

#[tokio::test]
async fn a_node_that_lost_its_log_refuses_to_start() {
    let mut node = cluster(1, SNAPSHOT_EVERY).await.remove(0);
    node.kill().await;
    fs::remove_file(node.data.path().join("tables.synced")).unwrap();
    for folder in ["log", "tables.sled"] {
        fs::remove_dir_all(node.data.path().join(folder)).unwrap();
    }
    let error = ControlPlane::open(node.config()).await.err().unwrap();
    assert!(matches!(error, Error::Damaged { .. }), "{error}");
}

#[tokio::test]
async fn a_disk_error_stops_the_driver_and_is_reported() {
    let nodes = cluster(1, 1).await;
    nodes[0].read().await;
    fs::create_dir(nodes[0].data.path().join("tables.snapshot.new")).unwrap();
    nodes[0].apply(put([class("last")])).await;
    let error = tokio::time::timeout(PATIENCE, nodes[0].plane().failed()).await.unwrap();
    assert!(matches!(error, Error::Disk { .. }), "{error}");
    assert_eq!(nodes[0].plane().leader(), None);
}

#[tokio::test]
async fn nodes_catch_up_from_a_snapshot_of_over_4_mib() {
    let mut nodes = cluster(3, 8).await;
    nodes[2].kill().await;
    let large = |n| Class { command: vec!["x".repeat(100_000)], ..class(&format!("large{n}")) };
    nodes[0].apply(put((0..50).map(large))).await;
    let remembered = put([class("remembered")]);
    let revision = nodes[0].apply(remembered.clone()).await.revision;
    for number in 0..20 {
        nodes[0].apply(put([class(&format!("c{number}"))])).await;
    }
    let snapshot = |node: &Node| fs::metadata(node.data.path().join("tables.snapshot")).unwrap();
    assert!(snapshot(&nodes[0]).len() > 4 << 20);

    nodes[2].start().await;
    let mut joiner = Node::new("n4", &[&nodes[1]]);
    joiner.open().await;
    joiner.start_within(Duration::from_millis(100)).await;
    joiner.kill().await;
    joiner.start().await;
    // It has applied too few entries to have made one of its own.
    assert!(snapshot(&joiner).len() > 4 << 20);

    let tables = nodes[0].read().await;
    assert_eq!(tables.classes.len(), 71);
    assert!(nodes[2].read().await == tables && joiner.read().await == tables);
    assert_eq!(joiner.apply(remembered).await.revision, revision);
    joiner.kill().await;
    joiner.open().await;
    assert!(*joiner.plane().tables() == tables);
}
