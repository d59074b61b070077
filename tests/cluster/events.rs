//! What a cluster tells of itself: events, the history of its tables, and dumps.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

#[tokio::test]
async fn events_come_from_every_node_once_each_even_across_a_move() {
    let mut cluster = Cluster::of(3).await;
    let mut events =
        cluster[2].run("events -o json --server").args([cluster.servers(&[2, 1])]).spawn();
    events.says("n3 is ready").await;
    cluster.class("broken --on n3 --mode native", "exit 7").await;
    cluster[1].run("call broken x").await.fails(3, &["START_FAILED"]);
    events.says("exited with status 7").await;
    cluster[1].run("drain n2").await.ok();
    cluster[2].exit().await.ok();
    cluster[3].run("member rm n2").env("USER", "ada").await.ok();
    events.says("by admin (ada): removed node n2").await;

    let printed = String::from_utf8(events.end_with(Signal::SIGTERM).await.stdout).unwrap();
    let events: Vec<Value> = printed.lines().map(|line| line.parse().unwrap()).collect();
    let kinds: BTreeSet<_> = events.iter().map(|event| event["kind"].as_str().unwrap()).collect();
    for kind in ["node", "leader", "member", "trunk", "path", "table", "process"] {
        assert!(kinds.contains(kind), "{kind}: {printed}");
    }
    for once in ["added class broken", "n3 is ready", "n1 is ready"] {
        assert_eq!(printed.matches(once).count(), 1, "{once}: {printed}");
    }
    let drains = cluster[1].run("events --no-follow --kind drain").await.ok();
    mentions(drains, &["n2 is asked here to drain"]);
}

#[tokio::test]
async fn the_history_says_who_and_when_on_every_node_and_after_a_restart() {
    let mut cluster = Cluster::of(2).await;
    let now = || humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string();
    let before = now();
    cluster[2].run("lid add pair n1 n2").env("TRUNKLINE_AUTHOR", "deploy\x1b[2J").await.ok();
    let after = now();
    cluster[1].restart().await;
    let history = cluster[1].run("history -o json").await.json();
    let last = history.as_array().unwrap().last().unwrap();
    let fields = ["user", "author", "node", "summary"].map(|field| &last[field]);
    assert_eq!(fields, ["admin", "deploy\x1b[2J", "n2", "added LID pair"]);
    assert!((&*before..=&*after).contains(&last["time"].as_str().unwrap()));
    assert_eq!(cluster[2].run("history -o json").await.json(), history);
    assert!(!cluster[1].run("history").await.ok().contains('\x1b'));
}

#[tokio::test]
async fn a_dump_has_the_state_and_no_secret() {
    let cluster = Cluster::of(2).await;
    let script = "echo $TRUNKLINE_TOKEN > token; echo $PASSWORD >&2; exit 1 # hunter1";
    cluster.class("leaky --on n2 --mode native --env PASSWORD=hunter2", script).await;
    cluster[1].run("call leaky x").await.fails(3, &["hunter2"]);
    let worker = cluster[2].attach("desk", 0).await;
    let _waiting = worker.call("desk", "hunter3").start();
    heard(&worker).await;

    let dump = cluster[1].run("dump n2").await;
    let state = dump.json();
    assert_eq!(state["tables"]["class.leaky"]["env"]["PASSWORD"], "(hidden)");
    mentions(&state["processes"], &[&worker.name()]);
    mentions(&state["events"], &["exited with status 1"]);
    mentions(&state["internals"], &["in term", "trunk.n1", "class.desk", "drain_timeout"]);
    let key = std::fs::read_to_string(cluster.files.path("key")).unwrap().trim().into();
    for secret in ["hunter".into(), cluster.files.line("token").await, key] {
        assert!(!dump.ok().contains(&secret), "{secret}");
    }
    for verb in
        ["dump n2", "drain n2", "events", "history", "backup x", "member rm n2", "nad paths"]
    {
        cluster[1].run_anonymously(verb).await.fails(3, &["NOT_PERMITTED"]);
    }
}
