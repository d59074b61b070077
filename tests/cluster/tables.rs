//! The tables: changing them, watching them, and keeping them through crashes.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use serde_json::json;
use trunkline_client::Disposition::*;
use trunkline_proto::v1::{self as api, change, row};

use crate::harness::*;

const SAMPLE: &str = r#"[lid.gpu]
nodes = ["n1"]

[class.upper]
command = ["tr", "a-z", "A-Z"]
on = "gpu"
idle_timeout = "90s"

[user.anonymous]
call = ["upper"]
"#;

fn add_echo(name: &str) -> api::ApplyRequest {
    let class = api::Class { name: name.into(), command: vec!["cat".into()], ..Default::default() };
    let row = api::Row { kind: Some(row::Kind::Class(class)) };
    let changes = vec![api::Change { kind: Some(change::Kind::Add(row)) }];
    api::ApplyRequest { changes, ..Default::default() }
}

#[tokio::test]
async fn a_write_succeeds_within_two_seconds_of_the_leaders_kill() {
    let mut cluster = Cluster::of(3).await;
    for round in 0..3 {
        let leader = cluster.leader().await;
        let mut control = cluster[leader % 3 + 1].control().await;
        let killed = Instant::now();
        cluster[leader].kill().await;
        control.apply(add_echo(&format!("c{round}"))).await.unwrap();
        assert!(killed.elapsed() < Duration::from_secs(2), "it took {:?}", killed.elapsed());

        cluster[leader].start().await;
        mentions(cluster[leader].run("export").await.ok(), &[&format!("[class.c{round}]")]);
    }
}

#[tokio::test]
async fn the_tables_are_intact_after_all_nodes_are_killed() {
    let mut cluster = Cluster::with(3, "--snapshot-every 8").await;
    cluster[2].run("apply -f -").stdin(SAMPLE).await.ok();
    let mut control = cluster[3].control().await;
    for n in 0..20 {
        control.apply(add_echo(&format!("c{n}"))).await.unwrap();
    }
    let before = cluster[1].run("export").await.ok();
    mentions(&before, &["[class.upper]", "[class.c19]"]);
    join_all(cluster.nodes.iter_mut().map(Node::kill)).await;
    join_all(cluster.nodes.iter_mut().map(Node::start)).await;
    for node in &cluster.nodes {
        assert_eq!(node.run("export").await.ok(), before);
        assert_eq!(node.run("call upper back").await.ok(), "BACK");
    }
}

#[tokio::test]
async fn without_a_quorum_calls_flow_and_writes_are_refused() {
    let mut cluster = Cluster::of(4).await;
    cluster.class("echo --on n2", "cat").await;
    cluster[3].kill().await;
    cluster[4].kill().await;
    let (write, read) = tokio::join!(
        cluster[1].run("class add late -- cat").into_future(),
        cluster[2].run("class list").into_future()
    );
    for outcome in [write, read] {
        assert_ne!(outcome.code, Some(0));
        mentions(outcome.stderr, &["error: NO_QUORUM"]);
    }
    assert_eq!(cluster[1].run("call echo flowing").await.ok(), "flowing");
    assert_eq!(cluster[1].run("status -o json").await.json()["quorum"], false);
    assert_eq!(cluster[1].run("ps -o json").await.json()[0]["node"], "n2");
    mentions(cluster[2].run("class list --local").await.ok(), &["echo"]);

    cluster[2].restart().await;
    assert_eq!(cluster[2].http("GET /readyz", &[], b"").await.status, 200);
    assert_eq!(cluster[1].run("call echo restarted").await.ok(), "restarted");

    cluster[3].start().await;
    until(async || cluster[2].run("class add late -- cat").await.code == Some(0)).await;
}

#[tokio::test]
async fn every_node_routes_by_a_change_as_soon_as_it_is_made() {
    let cluster = Cluster::of(3).await;
    let clients = join_all(cluster.nodes.iter().map(Node::client)).await;
    for round in 0..18 {
        let (class, client) = (format!("c{round}"), &clients[round / 3 % 3]);
        refused(client.call(&class, "").await, BadGenericName);
        let applied = cluster.nodes[round % 3].control().await.apply(add_echo(&class)).await;
        assert_eq!(applied.unwrap().into_inner().lagging, [""; 0]);
        assert_eq!(client.call(format!("{class}@n3"), "new").await.unwrap().body, "new");
    }
}

#[tokio::test]
async fn a_watch_streams_the_changes_made_anywhere() {
    let cluster = Cluster::of(2).await;
    cluster.class("old", "cat").await;
    let mut steps = cluster[2].control().await.watch(api::WatchRequest {}).await.unwrap();
    let mut step = async || soon(steps.get_mut().message()).await.unwrap().unwrap();
    assert_eq!(step().await.tables.unwrap().classes[0].name, "old");
    let watcher = cluster[2].run("watch").spawn();
    watcher.says("watching").await;

    let request = api::ApplyRequest { request_id: "once".into(), ..add_echo("new") };
    let applied = cluster[1].control().await.apply(request.clone()).await.unwrap().into_inner();
    let seen = step().await;
    assert_eq!((seen.revision, &seen.differences), (applied.revision, &applied.differences));
    watcher.says("added class.new").await;

    cluster[1].run("class rm new").await.ok();
    assert_eq!(step().await.differences[0].after, None);
    let repeated = cluster[2].control().await.apply(request).await.unwrap().into_inner();
    assert_eq!(repeated.revision, applied.revision);
    assert!(!cluster[2].run("export").await.ok().contains("class.new"));
}

#[tokio::test]
async fn a_wrong_file_changes_nothing_and_is_explained() {
    let cluster = Cluster::of(1).await;
    let before = cluster[1].run("export").await.ok();
    for (flaw, words) in [
        ("comand = [\"cat\"]", &["class.bad.comand", "did you mean \"command\"?"][..]),
        ("command = \"tr a b\"", &["class.bad.command", r#"["tr", "a", "b"]"#]),
        ("idle_timeout = 60", &["class.bad.idle_timeout", "\"60s\""]),
        ("mode = exec", &["mode"]),
        ("on = \"nowhere\"", &["class.bad.on", "nowhere"]),
    ] {
        cluster.files.write("tables.toml", format!("{SAMPLE}\n[class.bad]\n{flaw}\n"));
        let outcome = cluster[1].run("apply -f tables.toml").await;
        outcome.fails(2, &[&["tables.toml, line 13"], words].concat());
        assert_eq!(cluster[1].run("export").await.ok(), before);
    }
    cluster[1].run("apply -f missing.toml").await.fails(2, &["missing.toml"]);
    mentions(cluster[1].run("apply -f - --dry-run").stdin(SAMPLE).await.ok(), &["would add"]);
    assert_eq!(cluster[1].run("export").await.ok(), before);
}

#[tokio::test]
async fn encoding_line_ends_and_letter_case_make_no_difference() {
    let cluster = Cluster::of(1).await;
    cluster[1].run("apply -f -").stdin(SAMPLE).await.ok();
    let clean = cluster[1].run("export").await.ok();
    let marked = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
    let shouted = SAMPLE.replace("upper", "UPPER").replace("gpu", "Gpu").replace("n1", "N1");
    for file in [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into_bytes(),
        shouted.into_bytes(),
        clean.clone().into_bytes(),
    ] {
        cluster[1].run("apply -f - --prune").stdin("[class.other]").await.ok();
        assert_eq!(cluster[1].run("lid list -o json").await.json(), json!([]));
        cluster[1].run("apply -f - --prune").stdin(file).await.ok();
        assert_eq!(cluster[1].run("export").await.ok(), clean);
    }
}
