//! Starting and stopping a node, and what it says when it cannot start.

use nix::sys::signal::Signal;
use trunkline_client::Disposition::*;

use crate::harness::*;

#[tokio::test]
async fn a_port_in_use_is_named() {
    let cluster = Cluster::of(1).await;
    let (files, taken) = (&cluster.files, cluster[1].http.to_string());
    for flag in ["--listen", "--http", "--nad"] {
        let addresses = ["--listen", "--http", "--nad"]
            .map(|each| [each, if each == flag { &taken } else { "127.0.0.1:0" }]);
        let node = files.command("node --name n2 --data n2 --key key --bootstrap");
        node.args(addresses.concat()).await.fails(1, &[&taken, "already in use", flag]);
    }
    assert!(!files.path("n2").exists());
}

#[tokio::test]
async fn a_data_directory_that_is_not_this_nodes_is_refused_and_left_alone() {
    let mut cluster = Cluster::of(1).await;
    cluster.class("kept", "cat").await;
    let files = cluster.files.clone();
    let attempt = async |name, flags: &str| Node::new(&files, name, flags).command().await;
    attempt("n1", "--bootstrap").await.fails(1, &["\"n1\"", "in use", "--data"]);

    cluster[1].stop().await;
    attempt("n2", "--data n1 --bootstrap").await.fails(2, &["belongs to node n1", "--name n1"]);
    attempt("n2", "--data . --bootstrap").await.fails(2, &["not a node's data directory"]);
    attempt("n2", "").await.fails(2, &["no cluster yet", "--bootstrap", "--join"]);

    let mut stranger = Node::new(&files, "stranger", "--bootstrap");
    stranger.start().await;
    let join = format!("--join {}", stranger.nad);
    attempt("n1", &join).await.fails(2, &["another cluster", "--join"]);

    cluster[1].start().await;
    assert_eq!(cluster[1].run("call kept intact").await.ok(), "intact");
}

#[tokio::test]
async fn a_key_from_keygen_runs_a_node_on_the_ports_that_it_prints() {
    let files = Sandbox::new();
    let node = "node --name solo --data solo --key made --bootstrap \
                --listen 127.0.0.1:0 --http 127.0.0.1:0 --nad 127.0.0.1:0";
    files.command(node).await.fails(2, &["made"]);
    files.write("made", "not a key\n");
    files.command(node).await.fails(2, &["made", "keygen"]);

    files.write("made", files.command("keygen").await.ok());
    let mut node = files.command(node).spawn();
    let ready = node.first_line().await;
    let listen = ready.split(' ').find_map(|word| word.strip_prefix("listen=")).unwrap();
    let status = files.command(&format!("status -o json --key made --server {listen}")).await;
    assert_eq!(status.json()["leader"], "solo");
    node.end_with(Signal::SIGINT).await.ok();
}

#[tokio::test]
async fn a_stopping_node_finishes_its_work_and_takes_no_more() {
    let mut cluster = Cluster::of(2).await;
    cluster.class("echo", "cat").await;
    let worker = cluster[2].attach("desk", 1).await;
    let call = cluster[1].client().await.call("desk", "").start();
    let request = next(&worker).await;
    let mut switch = cluster[2].switch().await;

    cluster[2].process().signal(Signal::SIGTERM);
    until(async || cluster[2].http("GET /readyz", &[], b"").await.status == 503).await;
    assert_eq!(cluster[2].http("GET /healthz", &[], b"").await.status, 200);
    let late = trunkline_proto::v1::CallRequest { address: "echo".into(), ..Default::default() };
    refused(switch.call(late).await, ShuttingDown);
    let moved = cluster[2].run("call echo moved --server").args([cluster.servers(&[2, 1])]);
    assert_eq!(moved.await.ok(), "moved");

    request.reply("finished");
    assert_eq!(call.await.unwrap().body, "finished");
    cluster[2].exit().await.ok();
}
