//! Raft over links on which one message takes longer than an election.

use crate::harness::*;

/// 50 Mbit/s.
const FAIR: usize = 6_250_000;

async fn behind_proxies(flags: &str) -> (Cluster, Vec<Proxy>) {
    // A busy machine alone can hold a heartbeat up for the usual 400 ms. These nodes wait five
    // times as long, which is still less than one of these messages takes.
    let flags = format!("--raft-tick 250ms {flags}");
    let (mut cluster, mut links) = (Cluster::plan(3, &flags), Vec::new());
    for node in &mut cluster.nodes {
        links.push(Proxy::before(node).await);
    }
    (cluster, links)
}

async fn terms(cluster: &Cluster) -> [Option<f64>; 2] {
    let term = async |group| cluster[1].metric(&format!(r#"raft_term{{group="{group}"}}"#)).await;
    [term("tables").await, term("journal").await]
}

#[tokio::test]
async fn a_large_message_crosses_each_slow_link_once_and_unseats_nobody() {
    let (mut cluster, links) = behind_proxies("").await;
    cluster.start().await;
    cluster.audited("orders").await;
    let (leader, before) = (cluster.journal_leader().await, terms(&cluster).await);
    // At the lower rate, the way to the leader and back takes longer than a quorum is waited for.
    for (sender, rate, crossings) in [(leader, FAIR, 2), (leader % 3 + 1, FAIR / 3, 3)] {
        for link in &links {
            link.mend();
            link.throttle(rate);
        }
        cluster[sender].client().await.send("orders", noise(8 * MIB)).await.unwrap();
        for node in &cluster.nodes {
            node.queue("orders").await;
        }
        let passed: usize = links.iter().map(Proxy::bytes_passed).sum();
        assert_eq!(passed / (8 * MIB), crossings);
    }
    assert_eq!(terms(&cluster).await, before);
}

#[tokio::test]
async fn the_only_copy_stays_until_the_nodes_that_join_have_the_journal() {
    let (mut cluster, links) = behind_proxies("--snapshot-every 1").await;
    cluster[1].start().await;
    cluster.audited("orders").await;
    let client = cluster[1].client().await;
    for _ in 0..40 {
        client.send("orders", noise(300 * KIB)).await.unwrap();
    }
    let before = terms(&cluster).await;
    links.iter().for_each(|link| link.throttle(100 * KIB));
    for n in [2, 3] {
        cluster[n].spawn();
        cluster[n].process().says("is still catching up, with").await;
    }

    for verb in ["member rm n1", "member demote n1", "drain n1"] {
        cluster[2].run(verb).await.fails(2, &["still needs n1", "n2 is still catching up", "n3"]);
    }
    cluster[1].run("member promote n2").await.fails(2, &["n2 is still catching up"]);
    mentions(cluster[1].run("status").await.ok(), &["n3 is catching up, with", "of 11.7 MiB"]);
    assert_eq!(cluster[2].http("GET /readyz", &[], b"").await.status, 503);
    assert_eq!(cluster[1].column("member list", "role").await, ["leader", "learner", "learner"]);
    cluster[1].run("send orders meanwhile").await.ok();

    links.iter().for_each(|link| link.throttle(FAIR));
    for n in [2, 3] {
        cluster[n].ready().await;
    }
    assert_eq!(terms(&cluster).await, before);
    cluster[2].run("member rm n1").await.ok();
    cluster[1].exit().await.ok();
    for node in &cluster.nodes[1..] {
        let history = node.history("orders").await;
        assert!(history.len() == 41 && history[39].body == noise(300 * KIB));
    }
}

#[tokio::test]
async fn a_signalled_node_stays_while_another_needs_it() {
    let (mut cluster, links) = behind_proxies("--drain-timeout 60s").await;
    cluster[1].start().await;
    cluster.audited("orders").await;
    cluster[1].client().await.send("orders", noise(8 * MIB)).await.unwrap();
    links.iter().for_each(|link| link.throttle(100 * KIB));
    cluster[2].spawn();
    cluster[2].process().says("is still catching up").await;
    cluster[1].process().signal(nix::sys::signal::Signal::SIGTERM);
    cluster[1].process().says("the journal still needs n1").await;
    links.iter().for_each(Proxy::mend);
    cluster[1].exit().await.ok();
    let copy = cluster[2].run("journal replay orders --local -o json").await.json();
    assert_eq!(copy["seq"], 1);
}
