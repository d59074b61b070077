//! The modes in which a command serves calls, and the end of its children.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use nix::sys::signal::Signal;
use trunkline_client::{Delivered, Disposition::*};

use crate::harness::*;

#[tokio::test]
async fn exec_runs_the_command_for_each_message() {
    let cluster = Cluster::of(2).await;
    let client = cluster[1].client().await;
    let script = "echo $$ >> pids; echo $TRUNKLINE_NODE $TRUNKLINE_CLASS $TRUNKLINE_PROCESS \
                  $TRACEPARENT ${TRUNKLINE_KEY:-keyless}";
    cluster.class("who --on n2", script).await;
    for _ in 0..2 {
        let context = format!("00-{}-{}-00", "a".repeat(32), "b".repeat(16));
        let reply = client.call("who", "").header("traceparent", &context).await.unwrap();
        assert_eq!(reply.body, format!("n2 who {} {context} keyless\n", reply.process));
    }
    let pids = cluster.files.lines("pids");
    assert_ne!(pids[0], pids[1]);
    until(async || pids.iter().all(|pid| is_reaped(pid))).await;

    cluster.class("broken --on n2", "echo partial; echo 'out of ink' >&2; exit 7").await;
    let outcome = cluster[1].run("call broken").await;
    outcome.fails(1, &["WORKER_FAILED", "status 7", "out of ink"]);
    assert_eq!(outcome.stdout, b"");
}

#[tokio::test]
async fn lines_keeps_the_command_running() {
    let cluster = Cluster::of(2).await;
    let script =
        r#"while read -r line; do [ "$line" = die ] && exit 3; echo $((n += 1)) $line; done"#;
    cluster.class("started --mode lines --on n2 --max 1", script).await;
    let _by_hand = cluster[2].serve("served --lines", script).await;
    let client = cluster[1].client().await;
    for class in ["started", "served"] {
        let call = async |body| client.call(class, body).await.map(|reply| reply.body);
        assert_eq!(call("a").await.unwrap().trim_ascii_end(), b"1 a");
        assert_eq!(call("b\n").await.unwrap().trim_ascii_end(), b"2 b");
        mentions(call("two\nlines").await.unwrap_err(), &["line"]);
        assert_eq!(call("c").await.unwrap().trim_ascii_end(), b"3 c");
        let died = call("die").await.unwrap_err();
        assert_ne!(died.delivered(), Delivered::No);
        mentions(died, &["status 3"]);
        assert_eq!(call("d").await.unwrap().trim_ascii_end(), b"1 d");
    }
}

#[tokio::test]
async fn a_native_program_attaches_with_a_token_of_its_own() {
    let cluster = Cluster::of(2).await;
    let program =
        r#"echo $TRUNKLINE_TOKEN > token; exec "$0" serve $TRUNKLINE_CLASS -- tr a-z A-Z"#;
    let add = cluster[1].run("class add upper --mode native --on n2");
    add.script(program).args([TRUNKLINE]).await.ok();
    assert_eq!(cluster[1].run("call upper hello").await.ok(), "HELLO");
    assert!(cluster[2].processes("upper").await[0].launched);

    let token = cluster.files.line("token").await;
    let administer = cluster[2].run_anonymously(&format!("class rm upper --token {token}"));
    administer.await.fails(3, &["NOT_PERMITTED"]);
    let client = cluster[2].options().token(token).connect().await.unwrap();
    refused(client.materialize("other").await, NotPermitted);
}

#[tokio::test]
async fn a_pool_grows_to_max_and_shrinks_when_idle() {
    let cluster = Cluster::of(2).await;
    let script = "echo $TRUNKLINE_NODE >> began; until [ -e go ]; do sleep 0.05; done";
    cluster.class("gated --max 2 --idle-timeout 300ms", script).await;
    let client = cluster[1].client().await;
    let calls: Vec<_> = (0..12).map(|_| client.call("gated", "").start()).collect();
    until(async || cluster.files.lines("began").len() >= 4).await;
    let mut began = cluster.files.lines("began");
    began.sort();
    assert_eq!(began, ["n1", "n1", "n2", "n2"]);
    // The busy processes outlast their idle_timeout meanwhile.
    refused(client.call("gated", "").timeout(2 * BRIEFLY).await, TimeoutExceeded);

    cluster.files.write("go", "");
    let replies = try_join_all(calls).await.unwrap();
    assert_eq!(replies.iter().map(|reply| &reply.process).collect::<BTreeSet<_>>().len(), 4);
    for node in &cluster.nodes {
        until(async || node.processes("gated").await.is_empty()).await;
    }
    client.call("gated", "").await.unwrap();
}

/// A child and a grandchild that only SIGKILL ends.
const FAMILY: &str = "trap '' TERM HUP; sleep 600 & echo $$ >> family; echo $! >> family; wait";

async fn family(cluster: &Cluster, size: usize) -> Vec<String> {
    until(async || cluster.files.lines("family").len() == size).await;
    let pids = cluster.files.lines("family");
    assert!(!pids.iter().any(|pid| is_dead(pid)));
    pids
}

#[tokio::test]
async fn children_and_grandchildren_die_with_a_killed_node() {
    let mut cluster = Cluster::of(1).await;
    let client = cluster[1].client().await;
    let mut calls = Vec::new();
    for mode in ["exec", "lines", "native", "tcp"] {
        cluster.class(&format!("{mode} --mode {mode} --max 1"), FAMILY).await;
        calls.push(client.call(mode, "").start());
    }
    let pids = family(&cluster, 8).await;
    cluster[1].kill().await;
    until(async || pids.iter().all(|pid| is_dead(pid))).await;
}

#[tokio::test]
async fn children_and_grandchildren_die_with_a_killed_serve() {
    let cluster = Cluster::of(1).await;
    let client = cluster[1].client().await;
    for arguments in ["family", "family --lines"] {
        cluster.files.write("family", "");
        let (mut worker, _) = cluster[1].serve(arguments, FAMILY).await;
        let call = client.call("family", "").start();
        let pids = family(&cluster, 2).await;
        until(async || cluster[1].processes("family").await[0].working == 1).await;
        worker.end_with(Signal::SIGKILL).await;
        failed(call.await, ProcessDied, Delivered::Unknown);
        until(async || pids.iter().all(|pid| is_dead(pid))).await;
    }
}

#[tokio::test]
async fn a_stopped_node_leaves_no_child() {
    let mut cluster = Cluster::of(1).await;
    cluster.class("family --mode lines --min-idle 1", FAMILY).await;
    let pids = family(&cluster, 2).await;
    cluster[1].stop().await;
    until(async || pids.iter().all(|pid| is_dead(pid))).await;
}
