//! What waits in the journal takes no memory from live traffic.

use futures_util::future::join_all;

use crate::harness::*;

const CLASSES: usize = 40;
const SIZE: usize = 400 * KIB;

/// A node whose classes `c0`, `c1` and so on each have two messages, twice its memory in all.
async fn backed_up() -> Cluster {
    let cluster = Cluster::with(1, "--memory 16MiB --max-body 1MiB").await;
    let rows: String = (0..CLASSES).map(|n| format!("class.c{n}.audited = true\n")).collect();
    cluster[1].run("apply -f -").stdin(rows).await.ok();
    let client = cluster[1].client().await;
    for n in (0..CLASSES).chain(0..CLASSES) {
        let headers = [("of".into(), n.to_string())];
        client.send(format!("c{n}"), noise(SIZE + n)).headers(headers).await.unwrap();
    }
    cluster
}

#[tokio::test]
async fn backlogs_of_many_classes_hold_no_memory_and_are_whole_when_workers_come() {
    let mut cluster = backed_up().await;
    cluster.class("echo", "cat").await;
    for _ in 0..2 {
        let node = &cluster[1];
        until(async || node.status().await.pending >= CLASSES as u64).await;
        until(async || node.status().await.memory_bytes < SIZE as u64).await;
        assert!(node.client().await.call("echo", noise(MIB)).await.unwrap().body == noise(MIB));
        cluster[1].restart().await;
    }

    let client = cluster[1].client().await;
    let work = async |n: usize| {
        let worker = client.materialize(format!("c{n}")).slots(1).open_inbox().await.unwrap();
        for sequence in 1..=2 {
            let request = next(&worker).await;
            let audit = request.audit().unwrap();
            assert_eq!((audit.sequence, audit.attempt), (sequence, 1));
            assert!(request.body == noise(SIZE + n) && request.headers["of"] == n.to_string());
            request.reply("");
        }
        cluster[1].queue_has(&format!("c{n}"), "depth", 0).await;
    };
    join_all((0..CLASSES).map(work)).await;
}

#[tokio::test]
async fn what_waits_behind_a_hung_worker_or_for_a_reply_holds_no_memory() {
    let cluster = Cluster::with(2, "--memory 16MiB --max-body 1MiB").await;
    cluster.audited("orders --lease 10m").await;
    let (client, worker) = (cluster[1].client().await, cluster[2].attach("orders", 1).await);
    let call = || client.call("orders", noise(SIZE)).timeout(PATIENCE * 4).start();
    let mut calls = vec![call()];
    let hung = next(&worker).await;
    for stored in 2..=4 {
        calls.push(call());
        cluster[1].queue_has("orders", "depth", stored).await;
    }
    for node in &cluster.nodes {
        until(async || node.status().await.memory_bytes < SIZE as u64).await;
    }
    hung.reply("done");
    for _ in 1..calls.len() {
        let request = next(&worker).await;
        assert!(request.body == noise(SIZE));
        request.reply("done");
    }
    for reply in join_all(calls).await {
        assert_eq!(reply.unwrap().body, "done");
    }
}
