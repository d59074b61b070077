//! Clients that lose their node.

use nix::sys::signal::Signal;
use trunkline_client::{Delivered, Disposition::*};

use crate::harness::*;

#[tokio::test]
async fn a_client_moves_along_its_list_and_offers_its_slots_again() {
    let mut cluster = Cluster::of(3).await;
    let client = cluster.client_of(&[1, 2, 3]).await;
    let worker = client.materialize("desk").slots(2).await.unwrap();
    let mut names = worker.names();
    let caller = cluster[3].client().await;
    for (dead, successor) in [(1, "n2"), (2, "n3")] {
        cluster[dead].kill().await;
        soon(names.changed()).await.unwrap();
        assert_eq!((&*client.node(), &*parts(&worker.name()).node), (successor, successor));
        until(async || cluster[3].status().await.trunks.len() == 2 - dead).await;
        let calls = [(); 2].map(|()| caller.call("desk", "").start());
        for request in [next(&worker).await, next(&worker).await] {
            request.reply("");
        }
        for call in calls {
            assert_eq!(call.await.unwrap().process, worker.name());
        }
    }
}

#[tokio::test]
async fn a_call_that_had_left_is_repeated_only_if_asked() {
    let mut cluster = Cluster::of(2).await;
    let (client, worker) = (cluster.client_of(&[1, 2]).await, cluster[2].attach("desk", 3).await);
    let plain = client.call("desk", "plain").start();
    let retried = client.call("desk", "retried").retry(1).start();
    let _in_hand = [next(&worker).await, next(&worker).await];
    cluster[1].kill().await;
    failed(plain.await, TransmissionError, Delivered::Unknown);
    let again = next(&worker).await;
    assert_eq!(again.body, "retried");
    again.reply("second time");
    assert_eq!(retried.await.unwrap().body, "second time");
}

#[tokio::test]
async fn a_call_made_while_no_node_is_up_waits_for_one() {
    let mut cluster = Cluster::of(1).await;
    cluster.class("echo", "cat").await;
    let client = cluster[1].client().await;
    cluster[1].kill().await;
    until(async || !client.is_connected()).await;
    refused(client.call("echo", "").timeout(BRIEFLY).await, NoPath);
    let patient = client.call("echo", "patient").start();
    cluster[1].start().await;
    assert_eq!(patient.await.unwrap().body, "patient");
}

#[tokio::test]
async fn the_command_passes_over_dead_addresses() {
    let mut cluster = Cluster::of(2).await;
    let closed = Port::reserve();
    let servers = format!("{closed},{}", cluster.servers(&[2, 1]));
    let (worker, name) = cluster[1].serve(&format!("echo --server {servers}"), "cat").await;
    assert_eq!(parts(&name).node, "n2");
    cluster[2].kill().await;
    worker.says("now serving as echo@n1/").await;
    let call = async |servers| cluster[1].run(&format!("call echo hi --server {servers}")).await;
    assert_eq!(call(servers).await.ok(), "hi");
    call(closed.to_string()).await.fails(3, &["NO_PATH", &closed.to_string()]);
}

#[tokio::test]
async fn a_worker_leaves_a_frozen_node() {
    let cluster = Cluster::of(2).await;
    let arguments = format!("echo --server {}", cluster.servers(&[2, 1]));
    let (worker, _) = cluster[1].serve(&arguments, "cat").await;
    cluster[2].process().signal(Signal::SIGSTOP);
    worker.says("now serving as echo@n1/").await;
    assert_eq!(cluster[1].run("call echo moved").await.ok(), "moved");
    cluster[2].process().signal(Signal::SIGCONT);
    until(async || cluster[2].processes("echo").await.is_empty()).await;
}

#[tokio::test]
async fn serve_outlasts_an_orderly_restart_of_its_node() {
    let mut cluster = Cluster::of(1).await;
    let (worker, _) = cluster[1].serve("echo", "cat").await;
    cluster[1].stop().await;
    cluster[1].start().await;
    worker.says("reconnected").await;
    assert_eq!(cluster[1].run("call echo back").await.ok(), "back");
}
