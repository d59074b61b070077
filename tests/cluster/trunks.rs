//! Trunks that break, resume and end.

use std::cell::{Cell, RefCell};

use futures_util::future::join_all;
use nix::sys::signal::Signal;
use trunkline_client::{Delivered, Disposition::*};

use crate::harness::*;

#[tokio::test]
async fn a_trunk_cut_under_load_loses_no_call_and_runs_none_twice() {
    let mut cluster = Cluster::plan(2, "--dead-after 1m");
    let proxy = Proxy::before(&mut cluster[2]).await;
    cluster.start().await;
    let (client, worker) = (cluster[1].client().await, cluster[2].attach("desk", 16).await);
    let (ran, made, enough) = (RefCell::new(Vec::new()), Cell::new(0u32), Cell::new(false));

    let serve = async {
        while let Some(request) = worker.next().await {
            let body = request.body.clone();
            ran.borrow_mut().push(u32::from_be_bytes(body[..4].try_into().unwrap()));
            request.reply(body);
        }
    };
    let padding = noise(8 * KIB);
    let call = async |address: String| {
        while !enough.get() {
            let number = made.replace(made.get() + 1);
            let body =
                [&number.to_be_bytes(), &padding[..number as usize % padding.len()]].concat();
            assert!(client.call(&address, body.clone()).await.unwrap().body == body);
        }
    };
    let callers = (0..32).map(|n| call(if n % 2 == 0 { "desk".into() } else { worker.name() }));
    let sabotage = async {
        for _ in 0..8 {
            let goal = made.get() + 300;
            until(async || made.get() > goal).await;
            proxy.cut();
            until(async || cluster[1].status().await.trunks.is_empty()).await;
            proxy.mend();
        }
        enough.set(true);
    };
    tokio::select! {
        () = serve => panic!("the worker has ended"),
        _ = async { tokio::join!(join_all(callers), sabotage) } => {}
    }
    let mut ran = ran.take();
    ran.sort();
    assert!(ran.into_iter().eq(0..made.get()));
}

#[tokio::test]
async fn a_trunk_that_stays_cut_ends_and_settles_everything() {
    let mut cluster = Cluster::plan(2, "--dead-after 2s");
    let proxy = Proxy::before(&mut cluster[2]).await;
    cluster.start().await;
    let (client, worker) = (cluster[1].client().await, cluster[2].attach("desk", 1).await);
    let call = client.call("desk", "first").start();
    let request = next(&worker).await;

    proxy.cut();
    failed(call.await, DestinationHostDied, Delivered::Unknown);
    soon(request.cancelled()).await;
    request.reply("too late");
    // The class is out of reach, which is not the same as unknown.
    refused(client.call("desk", "").timeout(BRIEFLY).await, NoPath);
    refused(client.call(worker.name(), "").timeout(BRIEFLY).await, NoPath);
    refused(client.alarm(worker.name(), 1).await, NoPath);

    let patient = client.call("desk", "second").start();
    proxy.mend();
    let request = next(&worker).await;
    assert_eq!(request.body, "second");
    request.reply("healed");
    assert_eq!(patient.await.unwrap().body, "healed");
}

#[tokio::test]
async fn calls_in_a_node_that_restarts_or_freezes_end_as_host_died() {
    let mut cluster = Cluster::with(3, "--dead-after 2s").await;
    cluster.class("stuck", "echo >> $TRUNKLINE_NODE.began; exec sleep 600").await;
    let mut restarted = cluster[1].run("call stuck@n2 x").spawn();
    let mut frozen = cluster[1].run("call stuck@n3 x").spawn();
    cluster.files.line("n2.began").await;
    cluster.files.line("n3.began").await;

    cluster[2].restart().await;
    restarted.finish().await.fails(4, &["DESTINATION_HOST_DIED", "n2"]);
    cluster[3].process().signal(Signal::SIGSTOP);
    frozen.finish().await.fails(4, &["DESTINATION_HOST_DIED", "n3"]);
    cluster[3].process().signal(Signal::SIGCONT);
    cluster.linked().await;
    until(async || cluster[3].processes("stuck").await[0].working == 0).await;
}

#[tokio::test]
async fn messages_move_to_another_nad_and_keep_off_disabled_ones() {
    let mut cluster = Cluster::plan(2, "--dead-after 1m");
    let port = Port::reserve();
    let (main, spare) = (Proxy::before(&mut cluster[2]).await, Proxy::to(&port).await);
    cluster[2].flags += &format!(" --nad {port} --advertise {}", spare.address);
    cluster.start().await;
    cluster.class("echo --on n2", "cat").await;
    for (broken, whole) in [(&spare, &main), (&main, &spare)] {
        whole.mend();
        broken.cut();
        assert_eq!(cluster[1].run("call echo detour").await.ok(), "detour");
    }

    let nads = cluster[1].run("nad list -o json").await.json();
    let nad = nads.as_array().unwrap().iter().find(|nad| nad["address"] == spare.address);
    let name = nad.unwrap()["name"].as_str().unwrap();
    cluster[1].run("nad disable").args([name]).await.ok();
    until(async || cluster[1].status().await.trunks.is_empty()).await;
    cluster[1].run("call echo x --timeout 300ms").await.fails(3, &["NO_PATH"]);
    cluster[1].run("nad enable").args([name]).await.ok();
    assert_eq!(cluster[1].run("call echo again").await.ok(), "again");
}
