//! Situations in which other systems have failed their users.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use nix::sys::signal::Signal;
use trunkline_client::Disposition::*;

use crate::harness::*;

#[tokio::test]
async fn three_slow_calls_to_three_idle_workers_run_side_by_side() {
    let cluster = Cluster::of(3).await;
    for (round, (workers_at, callers_at)) in [
        ([1, 2, 3], [1, 1, 1]),
        ([1, 2, 3], [1, 2, 3]),
        ([2, 2, 3], [1, 1, 3]),
        ([1, 1, 2], [3, 2, 2]),
    ]
    .into_iter()
    .enumerate()
    {
        let class = format!("slow{round}");
        let (mut workers, mut callers) = (Vec::new(), Vec::new());
        for (worker, caller) in workers_at.into_iter().zip(callers_at) {
            workers.push(cluster[worker].attach(&class, 1).await);
            callers.push(cluster[caller].client().await);
        }
        for _ in 0..10 {
            let calls: Vec<_> = callers.iter().map(|from| from.call(&class, "").start()).collect();
            let mut in_hand = Vec::new();
            for worker in &workers {
                in_hand.push(next(worker).await);
            }
            in_hand.into_iter().for_each(|request| request.reply(""));
            let replies = try_join_all(calls).await.unwrap();
            assert_eq!(replies.iter().map(|r| &r.process).collect::<BTreeSet<_>>().len(), 3);
        }
    }
}

#[tokio::test]
async fn a_worker_that_has_just_attached_is_found_from_another_node() {
    let cluster = Cluster::of(3).await;
    let (caller, host) = (cluster[1].client().await, cluster[3].client().await);
    for round in 0..200 {
        let class = format!("fresh{round}");
        let worker = host.materialize(&class).slots(1).await.unwrap();
        let call = caller.call(class, "").no_wait().start();
        let answer = async { next(&worker).await.reply("found") };
        let (reply, ()) = tokio::join!(async { call.await.unwrap() }, answer);
        assert_eq!(reply.process, worker.name());
    }
    let (_worker, _) = cluster[2].serve("typed", "cat").await;
    assert_eq!(caller.call("typed", "found").no_wait().await.unwrap().body, "found");
}

#[tokio::test]
async fn a_restarted_node_relearns_every_process() {
    let mut cluster = Cluster::of(3).await;
    let (_first, on_n1) = cluster[1].serve("one", "printf 1").await;
    let (own, _) = cluster[2].serve("two", "printf 2").await;
    let (_third, on_n3) = cluster[3].serve("three", "printf 3").await;
    cluster[2].restart().await;
    for (address, reply) in [("one", "1"), ("three", "3"), (&on_n1, "1"), (&on_n3, "3")] {
        assert_eq!(cluster[2].run("call").args([address]).await.ok(), reply);
    }
    own.says("reconnected").await;
    assert_eq!(cluster[3].run("call two").await.ok(), "2");
}

#[tokio::test]
async fn generic_calls_reach_only_the_live_one_of_a_restarted_worker() {
    let cluster = Cluster::of(3).await;
    let client = cluster[1].client().await;
    let (mut worker, mut name) = cluster[2].serve("echo", "cat").await;
    for (node, signal) in [(2, Signal::SIGKILL), (3, Signal::SIGTERM), (1, Signal::SIGKILL)] {
        worker.end_with(signal).await;
        let old = name;
        (worker, name) = cluster[node].serve("echo", "cat").await;
        for _ in 0..10 {
            assert_eq!(client.call("echo", "").await.unwrap().process, name);
        }
        refused(client.call(old, "").await, BadInstance);
    }
}

#[tokio::test]
async fn a_name_from_before_a_restart_is_refused() {
    let mut cluster = Cluster::of(3).await;
    let (worker, old) = cluster[2].serve("echo", "cat").await;
    cluster[2].restart().await;
    worker.says("reconnected").await;
    assert!(cluster[2].status().await.incarnation > parts(&old).incarnation);
    for node in &cluster.nodes {
        // With an hour to wait, only a refusal that does not wait comes in time.
        let call = node.run(&format!("call {old} hello --timeout 1h")).await;
        call.fails(3, &["BAD_INCARNATION", "n2 has restarted", &old, "call \"echo\""]);
    }
}

#[tokio::test]
async fn a_process_that_never_attaches_is_ended_and_its_senders_told() {
    let cluster = Cluster::of(2).await;
    let script = "trap '' TERM; echo $$ >> pids; echo 'cannot find my keys' >&2; exec sleep 600";
    cluster.class("mute --mode native --on n2 --max 1 --start-timeout 1s", script).await;
    let (far, near) = (cluster[1].client().await, cluster[2].client().await);
    let calls = [&far, &far, &near].map(|client| client.call("mute", noise(MIB)).start());
    for call in calls {
        mentions(refused(call.await, StartFailed), &["start_timeout", "cannot find my keys"]);
    }
    assert!(is_reaped(&cluster.files.line("pids").await));
    for node in &cluster.nodes {
        let status = node.status().await;
        assert!(status.pending == 0 && status.memory_bytes < MIB as u64, "{status:?}");
    }
}
