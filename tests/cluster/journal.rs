//! The journal through deaths, changes of members, snapshots and backups.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    fs,
};

use futures_util::{StreamExt, future::join_all, stream};
use nix::sys::signal::Signal;
use trunkline_client::Client;

use crate::harness::*;

async fn send_many(client: &Client, count: usize, size: usize) {
    let sends = (0..count).map(|_| client.send("orders", noise(size)).start());
    stream::iter(sends).buffered(8).for_each(async |sent| drop(sent.unwrap())).await;
}

#[tokio::test]
async fn nothing_acknowledged_is_lost_doubled_or_reordered_whatever_is_killed() {
    let mut cluster = Cluster::with(3, "--snapshot-every 4 --dead-after 2s").await;
    cluster.audited("orders --retry-delay 10ms --max-attempts 1000").await;
    let (client, servers) = (cluster.client_of(&[1, 2, 3]).await, cluster.servers(&[2, 3, 1]));
    let (acknowledged, enough) = (RefCell::new(Vec::new()), Cell::new(false));
    let send = async {
        let numbers = (0..1_000_000).take_while(|_| !enough.get());
        let send = |n: u64| client.send("orders", n.to_string()).timeout(PATIENCE).start();
        let record = |sent: Result<trunkline_client::Receipt, _>| {
            acknowledged.borrow_mut().push(sent.unwrap().sequence().unwrap());
            async {}
        };
        stream::iter(numbers.map(send)).buffered(4).for_each(record).await;
    };
    let files = cluster.files.clone();
    let serve = || {
        let serve =
            files.command(&format!("serve orders --lines --slots 4 --key key --server {servers}"));
        serve.script(r#"while read -r n; do echo "$n" >> done; echo; done"#).spawn()
    };
    let harm = async {
        let progress = async || {
            let (sent, done) = (acknowledged.borrow().len(), files.lines("done").len());
            until(async || {
                acknowledged.borrow().len() > sent + 20 && files.lines("done").len() > done
            })
            .await;
        };
        let mut worker = serve();
        for round in 0..6 {
            progress().await;
            if round % 3 == 2 {
                join_all(cluster.nodes.iter_mut().map(Node::kill)).await;
                join_all(cluster.nodes.iter_mut().map(Node::start)).await;
            } else {
                let leader = cluster.journal_leader().await;
                cluster[leader].kill().await;
                progress().await;
                cluster[leader].start().await;
            }
            progress().await;
            worker.end_with(Signal::SIGKILL).await;
            worker = serve();
        }
        enough.set(true);
        worker
    };
    let ((), _worker) = tokio::join!(send, harm);

    let acknowledged = acknowledged.into_inner();
    assert!(acknowledged.iter().copied().eq(1..=acknowledged.len() as u64));
    let bodies: Vec<_> = (0..acknowledged.len()).map(|n| n.to_string()).collect();
    for node in &cluster.nodes {
        assert!(
            node.history("orders").await.iter().map(|entry| &entry.body).eq(&bodies),
            "{}",
            node.name
        );
    }
    cluster[1].queue_has("orders", "depth", 0).await;
    assert_eq!(BTreeSet::from_iter(files.lines("done")), BTreeSet::from_iter(bodies));
}

#[tokio::test]
async fn a_node_that_joins_or_returns_gets_the_journal_by_snapshot() {
    let mut cluster = Cluster::plan(3, "--snapshot-every 1");
    cluster[1].start().await;
    cluster.audited("orders --max-attempts 1 --max-bytes 32MiB").await;
    let client = cluster[1].client().await;
    client.send("orders", "parked").id("first").await.unwrap();
    let worker = cluster[1].attach("orders", 1).await;
    next(&worker).await.fail("for good");
    worker.stop().await;
    send_many(&client, 200, 48 * KIB).await;

    // It may be cut off at any point of the transfer.
    cluster[2].spawn();
    until(async || {
        fs::read_dir(cluster.files.path("n2/journal/messages")).is_ok_and(|d| d.count() > 0)
    })
    .await;
    cluster[2].restart().await;
    cluster[3].start().await;
    cluster[3].process().says("bytes of the journal from n1").await;
    for n in [2, 3] {
        until(async || cluster[n].run("queue list").await.code == Some(0)).await;
    }

    cluster[3].kill().await;
    send_many(&client, 200, KIB).await;
    cluster[3].start().await;
    cluster[3].process().says("bytes of the journal").await;
    cluster[3].run("member rm n1").await.ok();
    cluster[1].exit().await.ok();
    for node in &cluster.nodes[1..] {
        let history = node.history("orders").await;
        assert!(history.len() == 401 && history[200].body == noise(48 * KIB));
        assert_eq!(node.column("queue peek orders --parked", "body").await, ["parked"]);
        assert_eq!(node.run("send orders again --id first").await.ok(), "1\n");
    }
}

#[tokio::test]
async fn the_journals_voters_follow_the_tables_down_to_one() {
    let mut cluster = Cluster::of(3).await;
    cluster.audited("orders").await;
    cluster[3].wipe_and_restart().await;
    for (sequence, node) in [(1, 1), (2, 3)] {
        assert_eq!(cluster[2].run("send orders x").await.ok(), format!("{sequence}\n"));
        cluster[2].run(&format!("member rm n{node}")).await.ok();
        cluster[node].exit().await.ok();
    }
    cluster[2].restart().await;
    assert_eq!(cluster[2].run("send orders x").await.ok(), "3\n");
}

#[tokio::test]
async fn a_drain_of_the_leader_lets_its_attempts_finish() {
    let mut cluster = Cluster::of(3).await;
    cluster.audited("orders").await;
    let leader = cluster.journal_leader().await;
    let other = leader % 3 + 1;
    let (client, worker) =
        (cluster[other].client().await, cluster[other].attach("orders", 1).await);
    send_many(&client, 2, 1).await;
    let first = next(&worker).await;
    cluster[leader].process().signal(Signal::SIGTERM);
    cluster[leader].process().says("draining").await;
    first.reply("");
    cluster[leader].exit().await.ok();
    let mut rest = Vec::new();
    until(async || {
        if let Ok(Some(request)) = tokio::time::timeout(BRIEFLY, worker.next()).await {
            rest.push(request.audit().unwrap().sequence);
            request.reply("");
        }
        cluster[other].queue("orders").await["depth"] == 0
    })
    .await;
    assert_eq!(rest, [2]);
}

#[tokio::test]
async fn a_backup_brings_the_journal_to_a_new_cluster_and_loses_none_of_its_own() {
    let (old, mut new) = (Cluster::of(1).await, Cluster::with(2, "--snapshot-every 1").await);
    old.class("orders --audited --max-attempts 1 --max-bytes 32MiB", "grep fine").await;
    old.audited("busy").await;
    old[1].run("call orders fine --id one").await.ok();
    old[1].run("call orders bad").await.fails(1, &["parked"]);
    old[1].run("queue pause orders").await.ok();
    old[1].run("send busy theirs").await.ok();
    send_many(&old[1].client().await, 120, 48 * KIB).await;
    let backup = old[1].run("backup -").await.stdout;

    new.audited("busy").await;
    new[1].run("send busy ours").await.ok();
    let mut damaged = backup.clone();
    damaged[backup.len() - 100 * KIB] ^= 1;
    for bad in [&damaged, &backup[..backup.len() - 100 * KIB]] {
        new[2].run("restore -").stdin(bad).await.fails(2, &["damaged"]);
    }
    new[2].run("restore - --dry-run").stdin(&backup).await.ok();
    assert_eq!(new[1].column("queue list", "class").await, ["busy"]);
    let restored = new[2].run("restore -").stdin(&backup).await;
    mentions(
        restored.ok() + &restored.stderr,
        &["restored the messages of orders", "busy already has"],
    );

    new[1].restart().await;
    assert!(new[1].history("orders").await == old[1].history("orders").await);
    assert_eq!(new[1].history("busy").await[0].body, "ours");
    assert_eq!(new[1].run("call orders other --id one").await.ok(), "fine\n");
    assert_eq!(new[1].column("queue peek orders --parked", "body").await, ["bad"]);
    assert_eq!(new[2].run("send orders next").await.ok(), "123\n");
}
