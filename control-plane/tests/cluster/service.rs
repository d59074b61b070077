//! What callers of the Control service see.

use std::{
    sync::{Arc, Mutex, mpsc},
    time::Instant,
};

use futures_util::future::join_all;
use tonic::Code;
use trunkline_control_plane::SNAPSHOT_EVERY;
use trunkline_proto::v1::{ApplyRequest, Class, Disposition, WatchRequest};

use crate::harness::*;

#[tokio::test]
async fn a_node_confirms_only_what_its_listener_has_seen() {
    let mut nodes = cluster(3, SNAPSHOT_EVERY).await;
    let leader = take_leader(&mut nodes).await;
    let first = nodes[0].read().await.revision;
    let (seen, (release, gate)) = (Arc::new(Mutex::new(Vec::new())), mpsc::channel::<()>());
    let (log, gate) = (seen.clone(), Mutex::new(gate));
    nodes[0].plane().on_tables(move |tables| {
        if !tables.classes.is_empty() {
            // Returns once the sender is dropped.
            let _ = gate.lock().unwrap().recv();
        }
        log.lock().unwrap().push(tables.revision);
    });

    let held = leader.apply(put([class("a")])).await;
    assert!(held.lagging.contains(&nodes[0].name), "{held:?}");
    drop(release);
    let deadline = Instant::now() + PATIENCE;
    while !leader.apply(put([class("a")])).await.lagging.is_empty() {
        assert!(Instant::now() < deadline, "a healthy node is still named as lagging");
    }
    assert_eq!(*seen.lock().unwrap(), [first, first + 1]);
}

#[tokio::test]
async fn a_request_takes_effect_once_whichever_nodes_get_it() {
    let nodes = cluster(3, SNAPSHOT_EVERY).await;
    let request = put([class("upper")]);
    let answers = join_all(nodes.iter().map(|node| node.apply(request.clone()))).await;
    let revision = answers[0].revision;
    assert!(answers.iter().all(|a| (a.revision, a.differences.len()) == (revision, 1)));

    nodes[1].apply(ApplyRequest { prune: true, ..put([]) }).await;
    assert_eq!(nodes[2].apply(request).await.revision, revision);
    assert_eq!(nodes[0].read().await.classes, []);

    // Requests without an id are not taken for each other.
    let unnamed =
        |n: usize| ApplyRequest { request_id: "".into(), ..put([class(&format!("c{n}"))]) };
    join_all((0..30).map(|n| nodes[n % 3].apply(unnamed(n)))).await;
    assert_eq!(nodes[0].read().await.revision, revision + 31);
}

#[tokio::test]
async fn previews_and_refusals_change_nothing() {
    let node = cluster(1, SNAPSHOT_EVERY).await.remove(0);
    let before = node.read().await;
    let request = put([class("upper")]);
    let preview = node.apply(ApplyRequest { dry_run: true, ..request.clone() }).await;
    for dry_run in [true, false] {
        let bad = put([class("fine"), Class { max: Some(0), ..class("bad") }]);
        let status = node.try_apply(ApplyRequest { dry_run, ..bad }).await.unwrap_err();
        assert_eq!(status.code(), Code::InvalidArgument);
        assert!(status.message().starts_with("class bad: max is 0"), "{status}");
        assert_eq!(status.metadata().get("trunkline-change").unwrap(), "1");
        assert_eq!(status.metadata().get("trunkline-field").unwrap(), "max");
    }
    assert_eq!(node.read().await, before);
    assert_eq!(node.apply(request).await.differences, preview.differences);
}

#[tokio::test]
async fn a_watch_gives_the_tables_then_changes_then_ends() {
    let nodes = cluster(2, SNAPSHOT_EVERY).await;
    let tables = nodes[1].read().await;
    let mut watch = nodes[1].client().watch(WatchRequest {}).await.unwrap().into_inner();
    assert_eq!(watch.message().await.unwrap().unwrap().tables, Some(tables));
    for request in [put([class("a"), class("b")]), ApplyRequest { prune: true, ..put([]) }] {
        let answer = nodes[0].apply(request).await;
        let step = watch.message().await.unwrap().unwrap();
        assert_eq!((step.revision, step.differences), (answer.revision, answer.differences));
        assert_eq!(step.tables, None);
    }
    nodes[1].plane().shutdown().await;
    let end = failure(&watch.message().await.unwrap_err());
    assert_eq!(end.disposition(), Disposition::ShuttingDown);
}

#[tokio::test]
async fn ten_thousand_classes() {
    let nodes = cluster(3, SNAPSHOT_EVERY).await;
    let started = Instant::now();
    let all = nodes[1].apply(put((0..10_000).map(|n| class(&format!("c{n}"))))).await;
    assert_eq!(all.differences.len(), 10_000);
    assert_eq!(nodes[2].read().await.classes.len(), 10_000);
    let loaded = Instant::now();
    assert_eq!(nodes[2].apply(put([class("another")])).await.revision, all.revision + 1);
    println!("all took {:?}, and one more {:?}", loaded - started, loaded.elapsed());
}
