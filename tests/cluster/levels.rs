//! The cluster's level. `--max-level` stands in for an earlier release here;
//! `tests/outside/upgrade` has the real one.

use std::fs;

use prost::Message;
use trunkline_proto::v1 as api;

use crate::harness::*;

/// The formats of a node's two snapshots. An earlier release refuses a later format by name.
fn formats(node: &Node) -> [u8; 2] {
    let format = |file| fs::read(node.data().join(file)).map_or(0, |sealed| sealed[11]);
    ["tables.snapshot", "journal/journal.snapshot"].map(format)
}

#[tokio::test]
async fn the_level_rises_with_the_last_node_and_until_then_refusals_name_it() {
    let newer = Cluster::of(1).await;
    newer.class("upper", "tr a-z A-Z").await;
    let backup = newer[1].run("backup -").await.stdout;

    let mut cluster = Cluster::with(3, "--snapshot-every 1 --max-level 1").await;
    cluster.audited("orders").await;
    for n in [1, 3] {
        cluster[n].flags = cluster[n].flags.replace("--max-level 1", "");
        cluster[n].stop().await;
        cluster[n].start().await;
        for _ in 0..9 {
            cluster[n].run("send orders x").await.ok();
        }
    }
    mentions(cluster[1].run("status").await.ok(), &["stays at level 1 until", "and up: n2\n"]);
    let refusal = cluster[3].run("restore - --replace").stdin(&backup).await;
    refusal.fails(2, &["needs level 2", "at level 1", "upgrade n2"]);
    cluster[2].stop().await;
    cluster[3].run("restore - --replace").stdin(&backup).await.fails(2, &["start or remove n2"]);
    for node in &cluster.nodes {
        assert_eq!(formats(node), [1, 1], "{} can still be rolled back", node.name);
    }

    cluster[2].flags = cluster[2].flags.replace("--max-level 1", "");
    cluster[2].start().await;
    for node in &cluster.nodes {
        until(async || node.view().await.level == 2 && formats(node) == [2, 2]).await;
        assert_eq!(node.history("orders").await.len(), 18);
    }
    mentions(cluster[1].run("history").await.ok(), &["raised the cluster to level 2"]);
    cluster[3].run("restore - --replace").stdin(&backup).await.ok();

    // It never falls, and no earlier release gets in.
    cluster[2].flags += " --max-level 1";
    cluster[2].restart().await;
    assert_eq!(cluster[2].run("status -o json").await.json()["level"], 2);
    let flags = format!("--join {} --max-level 1", cluster[1].nad);
    let late = Node::new(&cluster.files, "n4", &flags);
    late.command().await.fails(1, &["it is at level 2", "supports level 1", "newer release"]);
}

#[tokio::test]
async fn a_level_that_the_release_lacks_is_a_bad_setting() {
    for level in [0, 3] {
        let cluster = Cluster::plan(1, &format!("--max-level {level}"));
        cluster[1].command().await.fails(2, &["--max-level", "levels 1 to 2"]);
    }
}

#[tokio::test]
async fn a_row_with_a_field_of_a_later_release_is_refused_and_not_stored_without_it() {
    #[derive(Clone, PartialEq, prost::Message)]
    struct Wrapped {
        #[prost(bytes, tag = "1")]
        inner: Vec<u8>,
    }
    let class = api::Class { name: "newer".into(), ..Default::default() };
    let mut row = api::Row { kind: Some(api::row::Kind::Class(class)) }.encode_to_vec();
    // The class is the row's one field, so what is added to its length and its end is the class's.
    let unknown = [0xf8, 0x07, 1];
    row[1] += unknown.len() as u8;
    row.extend(unknown);
    let request = Wrapped { inner: Wrapped { inner: row }.encode_to_vec() };
    let known = api::ApplyRequest::decode(&request.encode_to_vec()[..]).unwrap();

    let cluster = Cluster::of(1).await;
    let mut grpc = tonic::client::Grpc::new(cluster[1].transport().await);
    grpc.ready().await.unwrap();
    let path = "/trunkline.v1.ControlService/Apply".parse().unwrap();
    let codec = tonic_prost::ProstCodec::<_, api::ApplyResponse>::default();
    let refusal = grpc.unary(tonic::Request::new(request), path, codec).await.unwrap_err();
    mentions(refusal.message(), &["field 127 of Class", "upgrade the cluster"]);
    assert!(cluster[1].column("class list", "name").await.is_empty());
    cluster[1].control().await.apply(known).await.unwrap();
    assert_eq!(cluster[1].column("class list", "name").await, ["newer"]);
}
