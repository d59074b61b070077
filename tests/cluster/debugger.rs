//! MSGBUG: the debugger of one process, from any node.

use nix::sys::signal::Signal;
use trunkline_client::{Disposition::*, Process};
use trunkline_proto::v1::DebugRequest;

use crate::harness::*;

/// Gives orders through a node, and returns what they print.
async fn order(node: &Node, process: &Process, orders: &str) -> Vec<String> {
    let request = DebugRequest { process: process.name(), orders: orders.into(), log_after: None };
    soon(node.inspect().await.debug(request)).await.unwrap().into_inner().lines
}

/// The name of the event on each line.
fn events(lines: &[String]) -> Vec<&str> {
    lines.iter().map(|line| line.split_whitespace().nth(2).unwrap()).collect()
}

async fn exchange(caller: &Process, worker: &Process, question: &'static str) {
    let call = caller.call(worker.name(), question).start();
    next(worker).await.reply("answer");
    call.await.unwrap();
}

#[tokio::test]
async fn trace_keeps_a_ring_that_recent_reads_newest_first() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 0).await);
        let debug = async |orders| order(here, &worker, orders).await;
        exchange(&caller, &worker, "unseen").await;
        // RECENT runs before TRACE, however they are typed.
        mentions(debug("trace, recent").await.concat(), &["give TRACE first"]);
        assert_eq!(debug("RECENT").await, ["no events"]);
        for _ in 0..15 {
            exchange(&caller, &worker, "question\x1b").await;
        }
        assert_eq!(debug("RECENT").await.len(), 20);
        let recent = debug("RECENT(2)").await;
        assert_eq!(events(&recent), ["reply", "deliver"]);
        mentions(&recent[1], &[&caller.name(), "9 bytes", r#""question\x1b""#]);
        assert!(!debug("VERBOSE TERSE RECENT").await.concat().contains("question"));

        debug("TRACE(3)").await;
        exchange(&caller, &worker, "").await;
        debug("NOTRACE TRACE").await;
        assert_eq!(debug("RECENT").await, ["no events"]);
        for _ in 0..3 {
            exchange(&caller, &worker, "").await;
        }
        assert_eq!(debug("RECENT(10)").await.len(), 3);
        debug("TRACE NOTRACE").await;
        mentions(debug("RECENT").await.concat(), &["give TRACE first"]);
    })
    .await;
}

#[tokio::test]
async fn status_and_snap_show_what_is_pending() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 1).await);
        assert_eq!(order(there, &caller, "STATUS").await, ["nothing is pending"]);
        let untraced = open(caller.connect_to("desk"), &worker).await;
        order(here, &worker, "DCTRACE(2)").await;
        let traced = open(caller.connect_to("desk"), &worker).await;
        for ((near, far), text) in [(&untraced, "before"), (&traced, "after")] {
            say(near, &[text]).await;
            hears(far, [block(text)]).await;
        }
        let _calls = ["held", "waiting"].map(|body| caller.call("desk", body).start());
        let _request = next(&worker).await;

        until(async || order(there, &caller, "STATUS").await.concat().contains("waiting")).await;
        let sends = order(there, &caller, "STATUS").await;
        mentions(&sends[0], &["call to \"desk\"", "4 bytes", &format!("sent to {}", there.name)]);
        mentions(&sends[1], &["7 bytes", "waiting for room"]);
        let snap = order(here, &worker, "SNAP").await.join("\n");
        mentions(&snap, &[&worker.name(), "0 free, 1 used", "not answered", "\"after\""]);
        assert_eq!(snap.matches("trace of 2 for connection").count(), 1, "{snap}");
        assert!(!snap.contains("\"before\""), "{snap}");
    })
    .await;
}

#[tokio::test]
async fn filters_choose_events_and_statistics_count_them() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (there.client().await, here.attach("desk", 0).await);
        let debug = async |orders| order(here, &caller, orders).await;
        debug("TRACE(50) STATS LENGTH(3)").await;
        exchange(&caller, &worker, "question").await;
        refused(caller.send("nobody", "lost").await, BadGenericName);
        debug("NODATA NOTE(data is off)").await;
        exchange(&caller, &worker, "unlogged").await;

        assert_eq!(events(&debug("RECENT").await), ["note", "failed", "send", "answered", "send"]);
        mentions(debug("ERRORS RECENT").await.concat(), &["BAD_GENERIC_NAME"]);
        assert_eq!(debug("EVENT(send) RECENT").await, ["no events"]);
        assert_eq!(events(&debug("NOFILTER EVENT(send) RECENT").await), ["send", "send"]);
        let [one_way] = &debug("FLAG(one-way) RECENT").await[..] else { panic!("not one event") };
        mentions(one_way, &["to nobody", "\"los\"..."]);

        let counts = debug("NOSTATS").await.join(" ");
        let counts = counts.split_whitespace().collect::<Vec<_>>().join(" ");
        mentions(counts, &["answered 2 12 bytes", "failed 1", "send 3 20 bytes"]);
    })
    .await;
}

#[tokio::test]
async fn the_command_takes_orders_as_arguments_or_line_by_line() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 0).await);
        let debug = |orders| here.run(&format!("debug {} {orders}", worker.name()));
        mentions(debug("help").await.ok(), &["TERSE", "DCTRACE(n)", "RECENT(n)", "CONTINUE"]);
        debug("TRACE BOGUS").await.fails(2, &["BOGUS", "HELP"]);
        debug("TRACE(0)").await.fails(2, &["TRACE", "number"]);
        mentions(debug("RECENT").await.ok(), &["give TRACE first"]);

        let mut console = debug("").spawn();
        console.type_in("LOG STATUS\n").await;
        console.says("nothing is pending").await;
        exchange(&caller, &worker, "live").await;
        console.says("\"live\"").await;
        console.type_in("NOLOG TRACE CONTINUE\nHELP\n").await;
        assert!(!console.finish().await.ok().contains("DCTRACE"));
        exchange(&caller, &worker, "traced").await;
        mentions(debug("RECENT").await.ok(), &["\"traced\""]);

        let mut follower = debug("LOG STATUS").spawn();
        follower.says("nothing is pending").await;
        exchange(&caller, &worker, "followed").await;
        follower.says("\"answer\"").await;
        assert_eq!(follower.end_with(Signal::SIGINT).await.ok().matches("followed").count(), 1);

        soon(worker.stop()).await;
        debug("STATUS").await.fails(3, &["BAD_INSTANCE"]);
    })
    .await;
}
