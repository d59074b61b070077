//! Attaching, receiving, calling, rescinding and stopping.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;
use serde_json::json;
use trunkline_client::{Delivered, Disposition::*};

use crate::harness::*;

#[tokio::test]
async fn one_client_holds_many_processes_and_no_name_is_used_twice() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, host) = (here.client().await, there.client().await);
        let mut names = BTreeSet::new();
        for _ in 0..2 {
            let mut processes = Vec::new();
            for _ in 0..20 {
                processes.push(host.materialize("Desk").await.unwrap());
            }
            for process in processes {
                let name = process.name();
                assert!(name.starts_with(&format!("desk@{}/", there.name)), "{name}");
                let send = caller.send(&name, name.clone()).start();
                assert_eq!(next(&process).await.body, name);
                assert_eq!(send.await.unwrap().process(), name);
                assert!(names.insert(name));
                soon(process.stop()).await;
            }
        }
    })
    .await;
}

#[tokio::test]
async fn generic_work_comes_only_against_a_slot_which_stays_taken_until_the_reply() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 0).await);
        let is_full = async || {
            refused(caller.call("desk", "").no_wait().await, NoReceivePending);
        };
        refused(worker.receive_generic().timeout(BRIEFLY).await, TimeoutExceeded);
        heard(&worker).await;
        is_full().await;
        here.run("send desk x --no-wait").await.fails(3, &["NO_RECEIVE_PENDING"]);

        let calls = ["a", "b", "c", "d"].map(|body| caller.call("desk", body).start());
        soon(worker.receive_generic()).await.unwrap().reply("1");
        worker.offer(2);
        let (b, c) = (next(&worker).await, next(&worker).await);
        is_full().await;
        assert_eq!(there.processes("desk").await[0].received, 3);
        c.reply("3");
        next(&worker).await.reply("4");
        b.reply("2");
        for (call, reply) in calls.into_iter().zip(["1", "2", "3", "4"]) {
            assert_eq!(call.await.unwrap().body, reply);
        }
    })
    .await;
}

#[tokio::test]
async fn a_process_has_one_inbox_for_all_senders() {
    Cluster::near_and_far("", async |here, there| {
        let receiver = there.client().await.materialize("desk").await.unwrap();
        let (first, second) = (here.client().await, there.client().await);
        refused(first.send(receiver.name(), "").no_wait().await, NoReceivePending);
        for (sender, body) in [(&first, ""), (&second, "two"), (&first, "three")] {
            let send = sender.send(receiver.name(), body).start();
            let message = soon(receiver.receive_specific()).await.unwrap();
            assert!(message.is_specific() && message.is_one_way());
            assert_eq!((message.from(), &*message.body), (&*sender.name(), body.as_bytes()));
            assert_eq!(send.await.unwrap().process(), receiver.name());
        }
        refused(receiver.receive_specific().timeout(BRIEFLY).await, TimeoutExceeded);
    })
    .await;
}

#[tokio::test]
async fn a_worker_is_told_of_a_rescind_a_deadline_and_its_callers_death() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 1).await);
        let late_before = there.status().await.late_replies;
        let answer_late = async |request: trunkline_client::Request| {
            soon(request.cancelled()).await;
            request.reply("late");
        };

        let held = caller.call("desk", "held").start();
        let request = next(&worker).await;
        let waiting = caller.call("desk", "waiting").start();
        until(async || here.status().await.pending == 2).await;
        waiting.rescind();
        assert_eq!(waiting.await.unwrap_err().disposition(), Rescinded);
        held.rescind();
        failed(held.await, Rescinded, Delivered::Unknown);
        answer_late(request).await;

        let mut hurried = here.run("call desk hurried --timeout 2s").spawn();
        answer_late(next(&worker).await).await;
        hurried.finish().await.fails(4, &["TIMEOUT_EXCEEDED"]);

        let mut doomed = here.run("call desk doomed").spawn();
        let request = next(&worker).await;
        doomed.end_with(Signal::SIGKILL).await;
        answer_late(request).await;
        until(async || there.status().await.late_replies == late_before + 3).await;

        let ended = caller.call("desk", "").start();
        next(&worker).await.reply("in time");
        until(async || here.status().await.pending == 0).await;
        ended.rescind();
        assert_eq!(ended.await.unwrap().body, "in time");
    })
    .await;
}

#[tokio::test]
async fn a_rescind_reaches_a_command_as_sigterm_and_then_sigkill() {
    let cluster = Cluster::of(2).await;
    let script = "trap 'echo TERM > signal' TERM; echo $$ > pid; while :; do sleep 0.05; done";
    cluster.class("stubborn --on n2", script).await;
    let mut call = cluster[1].run("call stubborn x").spawn();
    let pid = cluster.files.line("pid").await;
    call.end_with(Signal::SIGINT).await.fails(4, &["RESCINDED"]);
    assert_eq!(cluster.files.line("signal").await, "TERM");
    until(async || is_reaped(&pid)).await;
    until(async || cluster[2].processes("stubborn").await[0].free_slots == 1).await;
}

#[tokio::test]
async fn senders_are_told_of_all_that_a_stopping_process_held() {
    Cluster::near_and_far("--max-inbox 2", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 1).await);
        let [begun, unread, held] = [(); 3].map(|()| caller.call(worker.name(), "").start());
        let _request = soon(worker.receive_specific()).await.unwrap();
        let generic = caller.call("desk", "").start();
        until(async || there.processes("desk").await[0].working == 3).await;
        let successor = here.attach("desk", 1).await;
        let own = worker.call(caller.name(), "").start();

        soon(worker.stop()).await;
        failed(begun.await, ProcessDied, Delivered::Yes);
        refused(unread.await, BadInstance);
        refused(held.await, BadInstance);
        assert_eq!(own.await.unwrap_err().disposition(), Rescinded);
        next(&successor).await.reply("");
        assert_eq!(generic.await.unwrap().process, successor.name());
        refused(worker.call("desk", "").await, MyProcessNameBad);
    })
    .await;
}

#[tokio::test]
async fn the_termination_signal_lets_work_in_hand_finish() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 2).await);
        here.run("class add desk").await.ok();
        let call = caller.call("desk", "").start();
        let request = next(&worker).await;
        here.run("stop").args([worker.name()]).await.ok();
        mentions(soon(worker.terminated()).await, &["operator"]);
        refused(caller.call("desk", "").no_wait().await, NoReceivePending);
        request.reply("finished");
        assert_eq!(call.await.unwrap().body, "finished");
        assert!(soon(worker.next()).await.is_none());

        let (mut served, name) = there.serve("echo", "cat").await;
        here.run("stop").args([&name]).await.ok();
        served.finish().await.ok();
        here.run("stop").args([&name]).await.fails(3, &["BAD_INSTANCE"]);
    })
    .await;
}

#[tokio::test]
async fn host_type_gives_name_platform_and_lids() {
    let cluster = Cluster::of(2).await;
    cluster[1].run("lid add gpu n2").await.ok();
    let client = cluster[1].client().await;
    let platform = format!("{}-{}", std::env::consts::OS, std::env::consts::ARCH);
    let own = client.host_type("").await.unwrap();
    assert_eq!((&*own.node, &own.platform, own.lids.len()), ("n1", &platform, 0));
    assert_eq!(client.host_type("N2").await.unwrap().lids, ["gpu"]);
    refused(client.host_type("n9").await, BadHost);
    let other = cluster[1].run("host n2 -o json").await.json();
    assert_eq!(other, json!({ "node": "n2", "platform": platform, "lids": ["gpu"] }));
}

#[tokio::test]
async fn only_retry_repeats_work_that_may_have_run() {
    Cluster::near_and_far("", async |here, there| {
        let die_on_the_next = async || {
            let worker = there.attach("desk", 1).await;
            let _request = next(&worker).await;
            soon(worker.stop()).await;
        };
        let _keeps_the_class_known = there.attach("desk", 0).await;
        let mut once = here.run("call desk x").spawn();
        die_on_the_next().await;
        once.finish().await.fails(4, &["PROCESS_DIED"]);

        let mut twice = here.run("call desk x --retry 1").spawn();
        die_on_the_next().await;
        die_on_the_next().await;
        twice.finish().await.fails(4, &["PROCESS_DIED"]);

        let mut lucky = here.run("call desk x --retry 1").spawn();
        die_on_the_next().await;
        let worker = there.attach("desk", 1).await;
        next(&worker).await.reply("second time");
        assert_eq!(lucky.finish().await.ok(), "second time");

        let mut hopeless = here.run("call desk x --retry 5").spawn();
        next(&worker).await.fail("bad input");
        hopeless.finish().await.fails(1, &["WORKER_FAILED", "bad input"]);
    })
    .await;
}
