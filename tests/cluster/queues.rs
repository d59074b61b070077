//! `queue`, and retention.

use std::fs;

use trunkline_client::Disposition::*;

use crate::harness::*;

#[tokio::test]
async fn a_paused_queue_is_peeked_recalled_trimmed_and_resumed() {
    let cluster = Cluster::of(2).await;
    cluster.class("orders --audited --max 1 --on n1", "cat >> done; echo >> done").await;
    let node = &cluster[2];
    node.run("queue pause orders").await.ok();
    node.run("send orders --lines").stdin("a\nb\nc\nd\ne\n").await.ok();
    let queue = node.queue("orders").await;
    assert!(queue["paused"] == true && queue["depth"] == 5 && queue["oldest_age_ms"].is_u64());
    assert_eq!(node.column("queue peek orders -n 3", "body").await, ["a", "b", "c"]);
    assert_eq!(node.column("queue recall orders -n 2", "body").await, ["a", "b"]);
    node.run("queue remove orders 4").await.ok();
    node.run("queue remove orders 4").await.fails(2, &["no such message"]);
    node.run("queue retry orders 3").await.fails(2, &["is parked"]);
    node.run("queue pause nobody").await.fails(2, &["not an audited class"]);
    assert_eq!(cluster.files.lines("done").len(), 0);

    node.run("queue resume orders").await.ok();
    node.queue_has("orders", "depth", 0).await;
    assert_eq!(cluster.files.lines("done"), ["c", "e"]);
    assert_eq!(node.history("orders").await.len(), 5);
}

#[tokio::test]
async fn a_pause_takes_back_what_waits_and_a_removal_cancels_what_runs() {
    let cluster = Cluster::of(1).await;
    cluster.audited("orders").await;
    let (node, client) = (&cluster[1], cluster[1].client().await);
    let worker = node.attach("orders", 1).await;
    let (first, _second) =
        (client.call("orders", "1").start(), client.send("orders", "2").await.unwrap());
    let running = next(&worker).await;
    node.run("queue pause orders").await.ok();
    // The call, and the attempt at it.
    until(async || node.status().await.pending == 2).await;
    node.run("queue remove orders 1").await.ok();
    soon(running.cancelled()).await;
    assert_eq!(first.await.unwrap_err().disposition(), Rescinded);
    drop(running);
    node.run("queue resume orders").await.ok();
    assert_eq!(
        next(&worker).await.audit().map(|audit| (audit.sequence, audit.attempt)),
        Some((2, 1))
    );
}

#[tokio::test]
async fn a_diversion_moves_old_and_new_messages_and_may_not_loop() {
    let cluster = Cluster::of(1).await;
    let (node, client) = (&cluster[1], cluster[1].client().await);
    for class in ["a", "b", "c"] {
        cluster.audited(class).await;
    }
    client.send("a", "old").await.unwrap();
    let worker = node.attach("c", 1).await;
    node.run("queue divert a b").await.ok();
    node.run("queue divert b c").await.ok();
    node.run("queue divert c a").await.fails(2, &["c -> a -> b -> c", "loop"]);
    node.run("queue divert c typo").await.fails(2, &["no class typo"]);
    client.send("a", "new").await.unwrap();
    for body in ["old", "new"] {
        let request = next(&worker).await;
        assert_eq!((&*request.body, &*request.audit().unwrap().class), (body.as_bytes(), "a"));
        request.reply("");
    }
    node.run("queue divert a").await.ok();
    client.send("a", "own").await.unwrap();
    assert_eq!(next(&node.attach("a", 1).await).await.body, "own");
}

fn bytes_in(cluster: &Cluster, folder: &str) -> u64 {
    let files = fs::read_dir(cluster.files.path(folder)).unwrap().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum()
}

#[tokio::test]
async fn a_full_journal_refuses_and_drops_only_what_is_finished() {
    let cluster = Cluster::of(2).await;
    cluster.audited("orders --max-bytes 64KiB --max-attempts 1").await;
    let (node, client) = (&cluster[2], cluster[2].client().await);
    let mut stored = 0;
    let refusal = loop {
        match client.send("orders", noise(KIB)).await {
            Ok(_) if stored < 64 => stored += 1,
            other => break other,
        }
    };
    mentions(refused(refusal, DestinationQueueFull), &["max_bytes"]);
    assert_eq!(node.history("orders").await.len(), stored);

    let worker = node.attach("orders", 1).await;
    next(&worker).await.fail("parked for good");
    tokio::spawn(async move { worker.run(async |_| Ok("")).await });
    for _ in 0..500 {
        until(async || client.send("orders", noise(KIB)).await.is_ok()).await;
    }
    let queue = node.queue("orders").await;
    assert!(queue["first_seq"].as_u64() > Some(400) && queue["parked"] == 1, "{queue}");
    node.run("journal replay orders --from 2").await.fails(2, &["retention has dropped"]);
    assert_eq!(node.column("queue peek orders --parked", "seq").await, ["1"]);
    until(async || bytes_in(&cluster, "n1/journal/messages") <= 68 * KIB as u64).await;

    cluster.audited("orders --max-age 1s").await;
    until(async || bytes_in(&cluster, "n2/journal/messages") < 2 * KIB as u64).await;
    node.run("queue retry orders 1").await.ok();
    until(async || bytes_in(&cluster, "n2/journal/messages") == 0).await;
    assert_eq!(client.send("orders", "").await.unwrap().sequence(), Some(stored as u64 + 501));
}
