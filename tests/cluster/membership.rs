//! Nodes that join, vote, lead, leave and come back.

use nix::sys::signal::Signal;
use trunkline_client::Disposition::*;
use trunkline_proto::v1::GetTablesRequest;

use crate::harness::*;

/// The members, with a star for each that votes.
async fn members(node: &Node) -> String {
    let tables = node.control().await.get_tables(GetTablesRequest { local: true }).await.unwrap();
    let members = tables.into_inner().tables.unwrap().nodes.into_iter();
    let marked = members.map(|node| node.name + if node.voter { "*" } else { "" });
    marked.collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_cluster_grows_from_one_node_to_five_and_back_under_load() {
    let mut cluster = Cluster::plan(5, "");
    cluster[1].start().await;
    cluster.class("pooled --max 1", "cat").await;
    let mut load = Load::default();
    load.add(&cluster.client_of(&[1, 5]).await, "pooled", 2);
    let mut workers = Vec::new();
    for n in 2..=5 {
        cluster[n].start().await;
        let servers = cluster.servers(&[n, 5]);
        workers.push(cluster[n].serve(&format!("served --lines --server {servers}"), "cat").await);
        load.add(&cluster.client_of(&[n, 5]).await, "served", 1);
        cluster[n].run(&format!("lid add with-n{n} n{n} n1")).await.ok();
        load.goes_on().await;
    }
    assert_eq!(members(&cluster[1]).await, "n1* n2* n3* n4* n5*");

    // The founder goes too, and each goes while it leads.
    for n in 1..=4 {
        cluster[5].run(&format!("member transfer n{n}")).await.ok();
        cluster[if n % 2 == 0 { n } else { 5 }].run(&format!("member rm n{n}")).await.ok();
        let exit = cluster[n].exit().await;
        mentions(exit.ok() + &exit.stderr, &["removed from its cluster", "cut off: 0"]);
        load.goes_on().await;
    }
    load.finish().await;
    assert_eq!(members(&cluster[5]).await, "n5*");
    assert_eq!(cluster[5].column("nad list", "name").await, ["n5-1"]);
    cluster[5].run("member rm n5").await.fails(2, &["only voter"]);
    drop(workers);
    let client = cluster[5].client().await;
    let call = async || client.call("served", "").no_wait().await;
    until(async || call().await.is_err_and(|error| error.disposition() == BadGenericName)).await;
    cluster[5].restart().await;
    cluster[5].run("lid add alone n5").await.ok();
}

#[tokio::test]
async fn five_vote_and_a_learner_replaces_one_that_is_removed() {
    let mut cluster = Cluster::of(6).await;
    assert_eq!(members(&cluster[6]).await, "n1* n2* n3* n4* n5* n6");
    cluster[1].run("member promote n6").await.fails(2, &["5 nodes vote", "demote one"]);
    cluster[1].run("member transfer n6").await.fails(2, &["n6 is no voter"]);
    assert_eq!(cluster[6].run("member transfer n2").await.ok(), "n2\n");
    cluster[3].run("member demote n2").await.ok();
    cluster[2].restart().await;
    assert_eq!(cluster[2].column("member list", "demoted").await[1], "true");
    cluster[3].run("member promote n2").await.ok();

    cluster[4].kill().await;
    cluster[5].kill().await;
    for verb in ["rm", "demote"] {
        cluster[6].run(&format!("member {verb} n3")).await.fails(2, &["lose the quorum", "n4, n5"]);
    }
    cluster[6].run("member rm n5").await.ok();
    until(async || members(&cluster[1]).await == "n1* n2* n3* n4* n6*").await;

    // It was down when it was removed, and learns of it from the others.
    cluster[5].spawn();
    mentions(cluster[5].exit().await.stderr, &["removed from its cluster", "empty --data"]);
    cluster[5].wipe();
    cluster[5].start().await;
    assert_eq!(cluster[1].column("member list", "raft_id").await, ["1", "2", "3", "4", "7", "6"]);
}

#[tokio::test]
async fn a_wiped_founder_rejoins_under_its_name_and_founds_nothing() {
    let mut cluster = Cluster::of(3).await;
    cluster.class("echo --on n1", "cat").await;
    cluster[1].run("nad set n1-1 --priority 7").await.ok();
    let before = cluster[1].view().await;
    for n in 1..=3 {
        cluster[n].kill().await;
    }
    cluster[1].wipe();
    let peers = format!(" --join {},{}", cluster[2].nad, cluster[3].nad);
    cluster[1].flags += &peers;
    cluster[1].spawn();
    cluster[1].process().says("cannot join a cluster yet").await;
    cluster[2].start().await;
    cluster[3].start().await;
    cluster[1].ready().await;

    let after = cluster[1].view().await;
    assert_eq!(after.cluster_id, before.cluster_id);
    assert!(after.nodes[0].incarnation > before.nodes[0].incarnation);
    assert_eq!(members(&cluster[2]).await, "n1* n2* n3*");
    assert_eq!(cluster[2].column("member list", "raft_id").await, ["4", "2", "3"]);
    assert_eq!(cluster[2].column("nad list", "priority").await[0], "7");
    assert_eq!(cluster[3].run("call echo back").await.ok(), "back");
}

#[tokio::test]
async fn two_live_nodes_of_one_name_are_refused() {
    let mut cluster = Cluster::of(3).await;
    let (files, join) = (cluster.files.clone(), format!("--join {}", cluster[1].nad));
    let mut twin = Node::new(&files, "n3", &format!("--data twin {join}"));
    twin.command().await.fails(1, &["already has a node named n3", "running"]);

    cluster[3].stop().await;
    let copy = std::process::Command::new("cp")
        .arg("-a")
        .args(["n3", "copy"].map(|d| files.path(d)))
        .status();
    assert!(copy.unwrap().success());
    cluster[3].start().await;
    let copy = Node::new(&files, "n3", &format!("--data copy {join}"));
    copy.command().await.fails(1, &["already running", &cluster[3].nad.to_string()]);

    // One that does not answer is replaced, and stops when it finds that out.
    cluster[3].process().signal(Signal::SIGSTOP);
    twin.start().await;
    cluster[3].process().signal(Signal::SIGCONT);
    mentions(cluster[3].exit().await.stderr, &["replaced by one of the same name"]);
    cluster.nodes[2] = twin;
    cluster.linked().await;
}

#[tokio::test]
async fn nodes_start_in_any_order_and_come_back_at_other_addresses() {
    let mut cluster = Cluster::plan(3, "");
    for n in [3, 2, 1] {
        cluster[n].spawn();
        if n > 1 {
            cluster[n].process().says("cannot join a cluster yet").await;
        }
    }
    for node in &mut cluster.nodes {
        node.ready().await;
    }
    cluster.class("echo --on n3", "cat").await;
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    for host in ["localhost"].into_iter().chain(has_ipv6.then_some("[::1]")) {
        cluster[3].kill().await;
        let addresses = format!("--nad {host}:0 --listen 127.0.0.1:0 --http 127.0.0.1:0");
        let line = format!("node --name n3 --data n3 --key key {addresses}");
        let mut moved = cluster.files.command(&line).spawn();
        moved.first_line().await;
        assert_eq!(cluster[1].run("call echo moved").await.ok(), "moved");
        assert!(cluster[2].column("nad list", "address").await[2].starts_with(host));
        moved.end_with(Signal::SIGTERM).await.ok();
        cluster[3].start().await;
    }
}

#[tokio::test]
async fn a_node_killed_during_a_large_snapshot_catches_up() {
    let mut cluster = Cluster::plan(2, "--snapshot-every 2");
    let proxy = Proxy::before(&mut cluster[2]).await;
    cluster[1].start().await;
    for n in 0..8 {
        let row = format!("[class.big{n}]\ncommand = ['echo', '{}']", "x".repeat(700 * KIB));
        cluster[1].run("apply -f -").stdin(row).await.ok();
    }
    proxy.silence_after(2 * MIB);
    cluster[2].spawn();
    proxy.fallen_silent().await;
    cluster[2].kill().await;
    proxy.mend();
    cluster[1].process().says("cannot send n2 a snapshot").await;

    cluster[2].start().await;
    cluster[1].process().says("sent n2 a snapshot").await;
    let tables = cluster[2].run("export --local").await.ok();
    assert!(tables.len() > 5 * MIB && tables == cluster[1].run("export").await.ok());
    assert_eq!(cluster[1].column("member list", "voter").await, ["true", "true"]);
}
