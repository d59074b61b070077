//! Draining a node, by the verb and by a signal.

use nix::sys::signal::Signal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::JoinSet,
};
use trunkline_client::{Delivered, Disposition::*};

use crate::harness::*;

async fn begin_drain(node: &Node) {
    node.process().signal(Signal::SIGTERM);
    until(async || node.status().await.draining).await;
}

#[tokio::test]
async fn each_node_is_drained_in_turn_under_load_and_no_call_fails() {
    let mut cluster = Cluster::of(3).await;
    cluster.class("pooled --max 2 --mode lines", "cat").await;
    // Each of these classes has no row, and one worker. One needs the other for every call.
    let mut workers = JoinSet::new();
    let inner = cluster.client_of(&[1, 2, 3]).await.materialize("inner").slots(4).await.unwrap();
    workers.spawn(async move { inner.run(async |request| Ok(request.body.clone())).await });
    let client = cluster.client_of(&[2, 3, 1]).await;
    let outer = client.materialize("outer").slots(4).await.unwrap();
    let nested = move |request: trunkline_client::Request| {
        let client = client.clone();
        async move { Ok(client.call("inner", request.body.clone()).await?.body) }
    };
    workers.spawn(async move { outer.run(nested).await });
    let _served = cluster[1]
        .serve(&format!("served --lines --server {}", cluster.servers(&[3, 2, 1])), "cat")
        .await;
    let mut load = Load::default();
    for order in [[1, 2, 3], [2, 3, 1], [3, 1, 2]] {
        let client = cluster.client_of(&order).await;
        for class in ["pooled", "inner", "outer", "served"] {
            load.add(&client, class, 2);
        }
    }

    for (round, n) in [1, 2, 3, 3, 2, 1].into_iter().enumerate() {
        load.goes_on().await;
        if round % 2 == 0 {
            let drain = cluster[1 + round % 3].run(&format!("drain n{n} -o json")).await.json();
            assert_eq!(drain["cut_off"], serde_json::json!([]));
        } else {
            cluster[n].process().signal(Signal::SIGTERM);
        }
        let exit = cluster[n].exit().await;
        mentions(exit.ok() + &exit.stderr, &["cut off: 0"]);
        load.goes_on().await;
        cluster[n].start().await;
        cluster.linked().await;
    }
    load.finish().await;
    assert!(workers.try_join_next().is_none());
}

#[tokio::test]
async fn work_in_hand_may_make_calls_and_keep_its_connections() {
    let mut cluster = Cluster::with(2, "--drain-timeout 10m").await;
    cluster.class("echo", "cat").await;
    let program =
        format!("echo > began; until [ -e go ]; do sleep 0.02; done; {TRUNKLINE} call echo");
    cluster.class("slow --on n1 --call echo", &program).await;
    cluster[2].run("member transfer n1").await.ok();
    let client = cluster.client_of(&[1, 2]).await;
    let worker = client.materialize("desk").slots(1).await.unwrap();
    let caller = cluster[2].client().await;
    let (by_hand, launched) =
        (caller.call("desk", "").start(), caller.call("slow", "nested").start());
    let request = next(&worker).await;
    cluster.files.line("began").await;
    let (mut near, mut far) = pair(&cluster[1], &cluster[2]).await;

    begin_drain(&cluster[1]).await;
    until(async || cluster[2].view().await.leader == "n2").await;
    assert!(cluster[1].processes("slow").await[0].stopping);
    assert_eq!(cluster[2].column("member list", "state").await, ["draining", "up"]);
    let waiting = caller.call("desk", "").start();
    request.reply(client.call("echo", "helped").await.unwrap().body);
    assert_eq!(by_hand.await.unwrap().body, "helped");
    next(&worker).await.reply("");
    assert_eq!(parts(&waiting.await.unwrap().process).node, "n2");
    cluster.files.write("go", "");
    assert_eq!(launched.await.unwrap().body, "nested");

    let mut heard = String::new();
    near.write_all(b"last words").await.and(near.shutdown().await).unwrap();
    soon(far.read_to_string(&mut heard)).await.and(far.shutdown().await).unwrap();
    assert_eq!(heard, "last words");
    drop((near, far));
    cluster[1].exit().await.ok();
}

#[tokio::test]
async fn a_client_that_waits_for_a_slow_call_still_gets_its_others_through() {
    let mut cluster = Cluster::with(2, "--drain-timeout 10m").await;
    let (client, worker) = (cluster.client_of(&[1, 2]).await, cluster[2].attach("desk", 3).await);
    let slow = client.call("desk", "slow").start();
    let in_hand = next(&worker).await;
    begin_drain(&cluster[1]).await;
    let hasty = client.call("desk", "hasty").timeout(20 * BRIEFLY).start();
    next(&worker).await.reply("");
    hasty.await.unwrap();

    let ordered = client.send(worker.name(), "ordered").sequenced().start();
    in_hand.reply("");
    slow.await.unwrap();
    assert_eq!(parts(next(&worker).await.from()).node, "n2");
    ordered.await.unwrap();
    cluster[1].exit().await.ok();
}

#[tokio::test]
async fn what_outlasts_the_deadline_is_cut_off_and_reported() {
    let mut cluster = Cluster::of(2).await;
    cluster.class("stuck --on n2", "echo $$ > pid; exec sleep 600").await;
    let call = cluster[1].client().await.call("stuck", "").start();
    let pid = cluster.files.line("pid").await;
    cluster[1].run("drain n9").await.fails(3, &["BAD_HOST", "n9"]);
    let report = cluster[1].run("drain n2 --timeout 300ms").await.ok();
    mentions(report, &["n2 has stopped", "cut off stuck@n2/", "1 in hand"]);
    failed(call.await, ProcessDied, Delivered::Unknown);
    let exit = cluster[2].exit().await;
    mentions(exit.ok() + &exit.stderr, &["cutting off stuck@n2/"]);
    assert!(is_dead(&pid));
    cluster[1].run("drain n2").await.fails(3, &["NO_PATH", "n2"]);
}

#[tokio::test]
async fn a_second_signal_stops_a_node_at_once() {
    let mut cluster = Cluster::with(1, "--drain-timeout 10m").await;
    let worker = cluster[1].attach("desk", 1).await;
    let call = cluster[1].client().await.call("desk", "").start();
    let _in_hand = next(&worker).await;
    begin_drain(&cluster[1]).await;
    cluster[1].stop().await;
    failed(call.await, TransmissionError, Delivered::Unknown);
}
