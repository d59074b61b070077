//! Relays: nodes that cannot dial each other, and a node that nobody can dial.

use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;

/// Waits until the trunk between two nodes is on a path with this `via`.
async fn takes(asked: &Node, [from, to]: [&str; 2], via: Option<&str>) {
    let is_it = |path: &Value| {
        path["from_node"] == from
            && path["to_node"] == to
            && path["state"] == "active"
            && path["via"].as_str() == via
    };
    until(async || {
        asked.run("nad paths -o json").await.json().as_array().unwrap().iter().any(is_it)
    })
    .await;
}

/// Has a node advertise a port on which nothing listens.
fn hide(node: &mut Node) -> Port {
    let closed = Port::reserve();
    node.flags += &format!(" --advertise {closed}");
    closed
}

#[tokio::test]
async fn a_relay_carries_messages_and_raft_until_the_direct_path_is_back() {
    let mut cluster = Cluster::plan(3, "--dead-after 1m");
    let (a, c) = (Proxy::before(&mut cluster[1]).await, Proxy::before(&mut cluster[3]).await);
    cluster.start().await;
    cluster[2].run("nad set n2-1 --relay").await.ok();
    cluster[2].run("member transfer n1").await.ok();
    takes(&cluster[2], ["n1", "n3"], None).await;
    let (client, worker) = (cluster[1].client().await, cluster[3].attach("desk", 1).await);
    let call = client.call("desk", "crossed").start();
    let request = next(&worker).await;
    let (mut near, mut far) = pair(&cluster[1], &cluster[3]).await;

    a.bar(&cluster[3]);
    c.bar(&cluster[1]);
    request.reply("answered");
    assert_eq!(call.await.unwrap().body, "answered");
    takes(&cluster[2], ["n1", "n3"], Some("n2-1")).await;
    let (body, mut read) = (noise(8 * MIB), Vec::new());
    let write = async { near.write_all(&body).await.and(near.shutdown().await) };
    soon(async { tokio::try_join!(write, far.read_to_end(&mut read)) }).await.unwrap();
    assert!(read == body);
    assert!(cluster[2].metric("relayed_bytes_total").await.unwrap() > body.len() as f64);
    // Whichever leads by now, both must hear of the other's changes.
    for (from, to, lid) in [(3, 1, "there"), (1, 3, "back")] {
        until(async || {
            cluster[from].run(&format!("lid add {lid} n1 --replace")).await.code == Some(0)
        })
        .await;
        until(async || cluster[to].column("lid list --local", "name").await.contains(&lid.into()))
            .await;
    }
    until(async || cluster[1].column("member list", "state").await == ["up"; 3]).await;

    a.mend();
    c.mend();
    takes(&cluster[2], ["n1", "n3"], None).await;
    // Raft leaves the relay too, so that changes pass with nothing relayed.
    until(async || {
        let before = cluster[2].metric("relayed_bytes_total").await;
        for node in [1, 3] {
            cluster[node].run(&format!("lid add turn n{node} --replace")).await.ok();
        }
        cluster[2].metric("relayed_bytes_total").await == before
    })
    .await;
}

#[tokio::test]
async fn nodes_that_can_only_dial_out_are_full_members() {
    let mut cluster = Cluster::plan(3, "");
    let _closed = [hide(&mut cluster[2]), hide(&mut cluster[3])];
    cluster[1].start().await;
    cluster[2].spawn();
    cluster[2].process().says("give the cluster a relay").await;
    cluster[1].run("nad set n1-1 --relay").await.ok();
    cluster[2].ready().await;
    cluster[3].start().await;
    cluster.linked().await;
    takes(&cluster[3], ["n1", "n2"], Some("n1-1")).await;
    takes(&cluster[3], ["n2", "n3"], Some("n1-1")).await;

    cluster.class("where", "printf $TRUNKLINE_NODE").await;
    for (from, to) in [(1, 3), (2, 3), (3, 2), (3, 1)] {
        assert_eq!(cluster[from].run(&format!("call where@n{to}")).await.ok(), format!("n{to}"));
    }
    cluster.audited("orders").await;
    cluster[2].run("member transfer n3").await.ok();
    cluster[2].run("send orders first").await.ok();

    // Without the relay there would be no quorum to bring it back.
    for verb in ["nad set n1-1 --no-relay", "member rm n1"] {
        cluster[1].run(verb).await.fails(2, &["would leave no relay", "n2, n3"]);
    }

    // Each comes back: the relay, a node with its tables, and one with none.
    cluster[1].restart().await;
    cluster.linked().await;
    cluster[2].restart().await;
    cluster.linked().await;
    cluster[3].wipe_and_restart().await;
    cluster.linked().await;
    cluster[3].run("send orders second").await.ok();
    for node in &cluster.nodes {
        until(async || node.history("orders").await.len() == 2).await;
    }
}

#[tokio::test]
async fn a_relay_joins_two_networks_for_as_long_as_its_row_says_so() {
    let cluster = Cluster::of(3).await;
    cluster.class("where", "printf $TRUNKLINE_NODE").await;
    let apply = async |relay: bool| {
        let rows = format!(
            "nad.n1-1 = {{ node = 'n1', trunks = ['red'] }}\n\
             nad.n2-1 = {{ node = 'n2', relay = {relay} }}\n\
             nad.n3-1 = {{ node = 'n3', trunks = ['blue'] }}"
        );
        cluster[1].run("apply -f -").stdin(rows).await.ok();
    };
    apply(false).await;
    until(async || cluster[1].status().await.trunks == ["n2"]).await;

    apply(true).await;
    assert_eq!(cluster[1].run("call where@n3").await.ok(), "n3");
    mentions(cluster[1].run("export").await.ok(), &["relay = true"]);

    // On a busy machine Raft may take the relay for a moment, which is then not given up.
    until(async || cluster[1].run("nad set n2-1 --no-relay").await.code == Some(0)).await;
    until(async || cluster[1].status().await.trunks == ["n2"]).await;
}

#[tokio::test]
async fn a_relay_waits_until_every_node_knows_of_relays() {
    let cluster = Cluster::with(1, "--max-level 1").await;
    cluster[1].run("nad set n1-1 --relay").await.fails(2, &["a relay needs level 2", "upgrade n1"]);
    cluster[1].run("nad set n1-1 --priority 3").await.ok();
}
