//! The allocation rule: which process gets a generic message, and when.

use trunkline_client::Disposition::*;

use crate::harness::*;

#[tokio::test]
async fn a_waiting_message_takes_whichever_slot_comes_free_first() {
    let cluster = Cluster::of(3).await;
    let client = cluster[1].client().await;
    let mut workers = Vec::new();
    for node in &cluster.nodes {
        workers.push(node.attach("desk", 1).await);
    }
    for first_free in [2, 1, 0] {
        let (mut calls, mut held) = (Vec::new(), Vec::new());
        for worker in &workers {
            calls.push(client.call(format!("desk@{}", parts(&worker.name()).node), "").start());
            held.push(next(worker).await);
        }
        let waiting = client.call("desk", "late").start();
        until(async || cluster[1].status().await.pending == 4).await;
        held.remove(first_free).reply("");
        next(&workers[first_free]).await.reply("bound late");
        assert_eq!(waiting.await.unwrap().process, workers[first_free].name());

        held.into_iter().for_each(|request| request.reply(""));
        futures_util::future::try_join_all(calls).await.unwrap();
    }
    for node in &cluster.nodes {
        assert_eq!(node.processes("desk").await[0].received, 4, "a message went twice");
    }
}

#[tokio::test]
async fn a_free_slot_is_preferred_to_a_start_and_a_local_one_to_a_remote_one() {
    let cluster = Cluster::of(2).await;
    cluster.class("desk", "cat").await;
    let (far, near) = (cluster[2].attach("desk", 1).await, cluster[1].attach("desk", 1).await);
    let client = cluster[1].client().await;
    let _first = client.call("desk", "first").start();
    let held = next(&near).await;
    let _second = client.call("desk", "second").start();
    let also_held = next(&far).await;
    assert_eq!([&held.body, &also_held.body], ["first", "second"]);
    for node in &cluster.nodes {
        assert_eq!(node.processes("desk").await.len(), 1);
    }

    refused(client.call("desk", "third").no_wait().await, NoReceivePending);
    assert_eq!(client.call("desk", "third").await.unwrap().body, "third");
}

#[tokio::test]
async fn messages_wait_first_in_first_out() {
    wait_first_in_first_out("").await;
}

#[tokio::test]
async fn messages_wait_first_in_first_out_at_level_one() {
    wait_first_in_first_out("--max-level 1").await;
}

async fn wait_first_in_first_out(flags: &str) {
    Cluster::near_and_far(flags, async |here, there| {
        let (client, worker) = (here.client().await, there.attach("desk", 0).await);
        let sends: Vec<_> = (0..50).map(|n| client.send("desk", n.to_string()).start()).collect();
        until(async || here.status().await.pending == 50).await;
        worker.offer(1);
        for (n, send) in sends.into_iter().enumerate() {
            assert_eq!(next(&worker).await.body, n.to_string());
            assert_eq!(send.await.unwrap().process(), worker.name());
        }
    })
    .await;
}

#[tokio::test]
async fn what_was_sent_ahead_to_a_worker_that_hangs_goes_to_another() {
    let cluster = Cluster::of(3).await;
    let (client, quick) = (cluster[1].client().await, cluster[2].attach("desk", 4).await);
    let calls: Vec<_> = (0..400).map(|n| client.call("desk", n.to_string()).start()).collect();
    for _ in 0..200 {
        next(&quick).await.reply("");
    }
    let mut stuck = Vec::new();
    for _ in 0..4 {
        stuck.push(next(&quick).await);
    }

    let other = cluster[3].attach("desk", 1).await;
    for _ in 204..400 {
        next(&other).await.reply("");
    }
    stuck.into_iter().for_each(|request| request.reply(""));
    futures_util::future::try_join_all(calls).await.unwrap();
    assert_eq!(cluster[2].processes("desk").await[0].received, 204, "a message went twice");
}

#[tokio::test]
async fn a_place_confines_a_message_to_its_nodes() {
    let cluster = Cluster::of(3).await;
    cluster[1].run("lid add gpu n2 n3").await.ok();
    cluster.class("where", "printf $TRUNKLINE_NODE").await;
    cluster.class("gpu-only --on gpu", "printf $TRUNKLINE_NODE").await;
    let client = cluster[1].client().await;
    for node in ["n1", "n2", "n3"] {
        assert_eq!(client.call(format!("where@{node}"), "").await.unwrap().body, node);
    }
    for address in ["where@gpu", "gpu-only"].repeat(5) {
        assert_ne!(client.call(address, "").await.unwrap().body, "n1");
    }
    refused(client.call("gpu-only@n1", "").timeout(BRIEFLY).await, NoResourcesToStart);
}
