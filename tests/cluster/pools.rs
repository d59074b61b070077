//! Pools: how many processes a node keeps, how it starts them, and how it replaces them.

use std::{
    cell::Cell,
    collections::BTreeSet,
    fs,
    time::{Duration, Instant},
};

use futures_util::future::{join_all, try_join_all};
use nix::unistd::{Uid, User};
use trunkline_client::Disposition::*;

use crate::harness::*;

const GATED: &str = "echo $TRUNKLINE_CLASS >> began; until [ -e go ]; do sleep 0.05; done";

async fn idle(node: &Node, class: &str) -> (usize, usize) {
    let processes = node.processes(class).await;
    (processes.iter().filter(|process| process.free_slots > 0).count(), processes.len())
}

#[tokio::test]
async fn min_idle_are_kept_ready_and_those_above_max_idle_retire() {
    let cluster = Cluster::of(2).await;
    cluster.class("gated --min-idle 1 --max-idle 2 --max 6 --idle-timeout 1h", GATED).await;
    for node in &cluster.nodes {
        until(async || idle(node, "gated").await == (1, 1)).await;
    }
    let client = cluster[1].client().await;
    let mut calls = vec![client.call("gated@n2", "").no_wait().start()];
    until(async || idle(&cluster[2], "gated").await == (1, 2)).await;
    calls.extend((0..5).map(|_| client.call("gated@n2", "").start()));
    until(async || idle(&cluster[2], "gated").await == (0, 6)).await;

    cluster.files.write("go", "");
    try_join_all(calls).await.unwrap();
    until(async || idle(&cluster[2], "gated").await == (2, 2)).await;
    cluster.class("gated --min-idle 1 --idle-timeout 100ms", GATED).await;
    until(async || idle(&cluster[2], "gated").await == (1, 1)).await;
    cluster[1].run("class rm gated").await.ok();
    until(async || cluster[1].run("ps -o json").await.ok().trim() == "[]").await;
}

#[tokio::test]
async fn a_node_starts_no_more_than_its_limit_and_makes_way_for_other_classes() {
    let mut cluster = Cluster::plan(2, "");
    cluster[1].flags += " --no-launch";
    cluster[2].flags += " --max-processes 2";
    cluster.start().await;
    cluster.class("gated --idle-timeout 1h", GATED).await;
    cluster.class("where", "printf $TRUNKLINE_NODE").await;
    let client = cluster[1].client().await;
    let calls = [(); 4].map(|()| client.call("gated", "").start());
    until(async || cluster.files.lines("began").len() == 2).await;
    refused(client.call("where", "").timeout(BRIEFLY).await, NoResourcesToStart);
    assert_eq!(cluster.files.lines("began").len(), 2);

    let other = client.call("where", "").start();
    cluster.files.write("go", "");
    try_join_all(calls).await.unwrap();
    assert_eq!(other.await.unwrap().body, "n2");
    assert!(cluster[1].processes("").await.is_empty());
    assert!(cluster[2].processes("").await.len() <= 2);
}

#[tokio::test]
async fn a_start_that_fails_says_why() {
    let cluster = Cluster::of(2).await;
    let last_words = "seq 1000 >&2; echo 'no licence' >&2; exit 3";
    for mode in ["native", "tcp", "batch"] {
        cluster.class(&format!("{mode} --mode {mode} --on n2"), last_words).await;
        let outcome = cluster[1].run("connect").args([mode]).await;
        outcome.fails(3, &["START_FAILED", "n2", "status 3", "no licence"]);
    }
    for (row, words) in [
        ("-- no-such-program", "no-such-program"),
        ("--dir /no/such/folder -- cat", "/no/such/folder"),
        ("--run-as no-such-user -- cat", "no-such-user"),
    ] {
        cluster[1].run(&format!("class add bad --replace --on n2 {row}")).await.ok();
        cluster[1].run("call bad x").await.fails(3, &["START_FAILED", words]);
    }
    cluster.class("bad --on n2", "cat").await;
    assert_eq!(cluster[1].run("call bad mended").await.ok(), "mended");
}

#[tokio::test]
async fn restarts_back_off() {
    let cluster = Cluster::of(1).await;
    let began = Instant::now();
    cluster.class("crashing --mode native --min-idle 1", "echo >> starts; exit 1").await;
    until(async || cluster.files.lines("starts").len() >= 5).await;
    // A slow machine only makes the pauses longer.
    assert!(began.elapsed() >= Duration::from_millis(100 + 200 + 400 + 800));
}

#[tokio::test]
async fn a_command_gets_its_environment_directory_and_user() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    let folder = cluster.files.path("work");
    fs::create_dir(&folder).unwrap();
    let add = node.run("class add placed --env A=1 --env B=$HOME=x --dir").args([&folder]);
    add.script("echo $A $B $(pwd -P) ${XDG_CONFIG_HOME:-clean}").await.ok();
    let expected = format!("1 $HOME=x {} clean\n", folder.canonicalize().unwrap().display());
    assert_eq!(node.run("call placed").await.ok(), expected);

    if Uid::effective().is_root() {
        cluster.class("humble --run-as nobody --dir /", "echo $(id -u) $(id -G) $USER").await;
        let User { uid, gid, .. } = User::from_name("nobody").unwrap().unwrap();
        assert_eq!(node.run("call humble").await.ok(), format!("{uid} {gid} nobody\n"));
    } else {
        cluster.class("proud --run-as root", "id -u").await;
        node.run("call proud").await.fails(3, &["START_FAILED", "only root"]);
    }
}

#[tokio::test]
async fn what_workers_log_is_readable_from_any_node() {
    let cluster = Cluster::of(2).await;
    cluster.class("noisy --on n2", r#"printf 'got %s \033[2J\n' "$(cat)" >&2"#).await;
    let worker = cluster[1].client().await.call("noisy", "first").await.unwrap().process;
    let logs = cluster[1].run("logs noisy --follow").spawn();
    logs.says(&format!("{worker} got first")).await;
    cluster[1].run("call noisy second").await.ok();
    logs.says("got second").await;
    assert_eq!(logs.stdout().matches("got first").count(), 1);
    assert!(!logs.stdout().contains('\x1b'));
    mentions(cluster[2].run("logs noisy -o json").await.ok(), &[r#""node":"n2""#, "got second"]);
}

#[tokio::test]
async fn changing_a_class_under_load_fails_no_call() {
    let cluster = Cluster::of(2).await;
    let change = async |version: usize| match version % 2 {
        0 => cluster.class("versioned --max 2", &format!("echo {version}")).await,
        _ => {
            let script = format!("while read -r line; do echo {version}; done");
            cluster.class("versioned --max 2 --mode lines", &script).await;
        }
    };
    change(0).await;
    let (latest, enough) = (Cell::new(0), Cell::new(false));
    let load = async |node: &Node| {
        let (client, mut workers) = (node.client().await, BTreeSet::new());
        while !enough.get() {
            let reply = client.call("versioned", "").await.unwrap();
            latest.set(str::from_utf8(&reply.body).unwrap().trim().parse().unwrap());
            workers.insert(reply.process);
        }
        workers
    };
    let changes = async {
        for version in 1..=8 {
            change(version).await;
            until(async || latest.get() == version).await;
        }
        enough.set(true);
    };
    let (workers, ()) =
        tokio::join!(join_all(cluster.nodes.iter().cycle().take(8).map(load)), changes);
    assert!(workers.into_iter().flatten().collect::<BTreeSet<_>>().len() >= 8);
    for node in &cluster.nodes {
        assert_eq!(node.run("call versioned").await.ok(), "8\n");
    }
}

#[tokio::test]
async fn a_batch_class_submits_and_its_process_attaches_later() {
    let cluster = Cluster::of(2).await;
    let submit = "echo $TRUNKLINE_SERVER $TRUNKLINE_TOKEN >> queue";
    cluster.class("job --mode batch --on n2 --max 1 --idle-timeout 200ms", submit).await;
    let mut call = cluster[1].run("call job later").spawn();
    let submitted = cluster.files.line("queue").await;
    until(async || cluster[1].run("logs job").await.ok().contains("submitted")).await;

    // The test is the other scheduler.
    let (server, token) = submitted.split_once(' ').unwrap();
    let job = cluster.files.command("serve job -- tr a-z A-Z");
    let mut job = job.env("TRUNKLINE_SERVER", server).env("TRUNKLINE_TOKEN", token).spawn();
    assert_eq!(call.finish().await.ok(), "LATER");
    job.finish().await.ok();
    mentions(job.stderr(), &["idle_timeout"]);
    assert_eq!(cluster.files.lines("queue").len(), 1);

    cluster.class("lost --mode batch --on n2 --start-timeout 300ms", "true").await;
    cluster[1].run("call lost x").await.fails(3, &["START_FAILED", "start_timeout"]);
}
