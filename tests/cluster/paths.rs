//! Redundant paths: which is taken, and what happens when it fails.

use std::{
    rc::Rc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use trunkline_client::{Delivered, Disposition::*};
use trunkline_proto::v1::{ListPathsRequest, PathState};

use crate::harness::*;

/// Two nodes, with a better and a spare path between them.
struct Pair {
    cluster: Cluster,
    proxies: [Proxy; 2],
    _port: Port,
}

impl Pair {
    async fn new() -> Self {
        let (mut cluster, port) = (Cluster::plan(2, "--dead-after 1m"), Port::reserve());
        let spare = Proxy::before(&mut cluster[2]).await;
        let better = Proxy::beside(&mut cluster[2], &port).await;
        cluster.start().await;
        cluster[1].run("nad set n2-2 --priority 5").await.ok();
        let pair = Self { cluster, proxies: [better, spare], _port: port };
        pair.takes(0).await;
        pair
    }

    /// Waits until the trunk is on the path through this proxy.
    async fn takes(&self, proxy: usize) {
        let mut inspect = self.cluster[1].inspect().await;
        until(async || {
            let paths =
                inspect.list_paths(ListPathsRequest { local: true, quick: false }).await.unwrap();
            paths.get_ref().paths[proxy].state() == PathState::Active
        })
        .await;
        self.cluster.linked().await;
    }
}

/// Asserts that something can be done in time. A busy machine may spoil some attempts.
async fn within(limit: Duration, mut attempt: impl AsyncFnMut() -> Duration) {
    let mut times = Vec::new();
    while times.last().is_none_or(|time| *time > limit) {
        assert!(times.len() < 4, "it took {times:?}");
        times.push(attempt().await);
    }
    println!("it took {times:?}");
}

#[tokio::test]
async fn a_trunk_leaves_a_failed_path_within_two_seconds_and_returns_to_it() {
    let pair = Pair::new().await;
    let (n1, better) = (&pair.cluster[1], &pair.proxies[0]);
    let (client, worker) = (n1.client().await, pair.cluster[2].attach("desk", 1).await);
    for fail in [Proxy::cut, |proxy: &Proxy| proxy.silence_after(0)] {
        within(Duration::from_secs(2), async || {
            better.mend();
            pair.takes(0).await;
            let began = Instant::now();
            fail(better);
            let call = client.call("desk", "").start();
            next(&worker).await.reply("");
            call.await.unwrap();
            began.elapsed()
        })
        .await;
    }
    let paths = n1.run("nad paths -o json").await.json();
    assert_eq!([&paths[0]["state"], &paths[1]["state"]], ["down", "active"]);
    mentions(&paths[0]["errors"], &["it fell silent"]);
    for counter in ["round_trip_us", "frames_sent", "frames_received", "uses"] {
        assert!(paths[1][counter].as_u64().unwrap() > 0, "{counter}");
    }
    mentions(pair.cluster[2].run("nad paths").await.ok(), &["down", "Errors from n1-1 to n2-2"]);

    // A path is not taken back before it has been stable for a while.
    let mended = Instant::now();
    better.mend();
    pair.takes(0).await;
    assert!(mended.elapsed() >= Duration::from_secs(2));
}

#[tokio::test]
async fn a_silent_node_is_declared_dead_within_five_seconds() {
    let cluster = Cluster::of(2).await;
    let (client, worker) = (cluster[1].client().await, cluster[2].attach("desk", 4).await);
    within(Duration::from_secs(5), async || {
        cluster.linked().await;
        let call = client.call("desk", "").start();
        let _in_hand = next(&worker).await;
        let began = Instant::now();
        cluster[2].process().signal(Signal::SIGSTOP);
        failed(call.await, DestinationHostDied, Delivered::Unknown);
        cluster[2].process().signal(Signal::SIGCONT);
        began.elapsed()
    })
    .await;
}

/// Fails one path, and mends the other. Every other time, it fails in silence.
fn alternate(pair: &Pair, round: usize) {
    pair.proxies[1 - round % 2].mend();
    match round % 4 {
        0 | 3 => pair.proxies[round % 2].cut(),
        _ => pair.proxies[round % 2].silence_after(0),
    }
}

#[tokio::test]
async fn a_sequenced_stream_keeps_its_order_across_failing_paths() {
    const MESSAGES: usize = 10_000;
    let pair = Pair::new().await;
    let (sender, receiver) = (pair.cluster[1].client().await, pair.cluster[2].attach("", 0).await);
    let send = |n: usize| sender.send(receiver.name(), n.to_string()).sequenced().start();
    let sends = stream::iter(0..MESSAGES).map(send).buffered(200);
    let receive = async {
        for n in 0..MESSAGES {
            assert_eq!(next(&receiver).await.body, n.to_string());
            if n % 2000 == 1000 {
                alternate(&pair, n / 2000);
            }
        }
    };
    tokio::join!(sends.for_each(async |sent| drop(sent.unwrap())), receive);
    assert_eq!(pair.cluster[2].processes("client").await[0].received, MESSAGES as u64);
}

#[tokio::test]
async fn a_gibibyte_passes_whole_across_failing_paths() {
    const BLOCKS: usize = 1024;
    let paths = Pair::new().await;
    let (mut near, mut far) = pair(&paths.cluster[1], &paths.cluster[2]).await;
    let noise = noise(MIB + BLOCKS);
    let write = async {
        for n in 0..BLOCKS {
            soon(near.write_all(&noise[n..n + MIB])).await.unwrap();
        }
        near.shutdown().await.unwrap();
    };
    let read = async {
        let mut block = vec![0; MIB];
        for n in 0..BLOCKS {
            soon(far.read_exact(&mut block)).await.unwrap();
            assert!(block == noise[n..n + MIB], "block {n} differs");
            if n % 256 == 128 {
                alternate(&paths, n / 256);
            }
        }
        assert_eq!(soon(far.read(&mut block)).await.unwrap(), 0);
        far.shutdown().await.unwrap();
    };
    tokio::join!(write, read);
    let failures = paths.cluster[1].column("nad paths", "failures").await;
    assert!(failures.iter().all(|count| count.parse::<u64>().unwrap() >= 2), "{failures:?}");
}

/// A host's table: a line from each of its NADs to each NAD of the others.
fn table(own: &[u32], others: &[(&str, &[u32], &str)]) -> String {
    let mut lines = String::new();
    for (host, nads, masks) in others {
        for (local, remote) in own.iter().flat_map(|own| nads.iter().map(move |nad| (own, nad))) {
            lines += &format!("{host} CONF {local},{remote},{masks},0,1234\n");
        }
    }
    lines
}

/// The sample configuration of the Remote Host Facility's handbook.
#[tokio::test]
async fn three_hosts_run_by_their_imported_tables() {
    let files = Rc::new(Sandbox::new());
    files.write("a", table(&[40, 41], &[("MBB", &[3, 4, 5], "10,4"), ("MCC", &[6], "6,14")]));
    files.write("b", table(&[30, 31, 32], &[("MAA", &[1, 2], "4,10"), ("MCC", &[6], "14,14")]));
    files.write("c", table(&[50], &[("MAA", &[1, 2], "14,6"), ("MBB", &[3, 4, 5], "14,14")]));
    let ports = [(); 3].map(|()| Port::reserve());
    let mut maa = Node::new(&files, "maa", &format!("--bootstrap --nad {}", ports[0]));
    let join = format!("--join {}", maa.nad);
    let mut mbb =
        Node::new(&files, "mbb", &format!("{join} --nad {} --nad {}", ports[1], ports[2]));
    let mut mcc = Node::new(&files, "mcc", &join);

    maa.start().await;
    files.write("tables.toml", files.command("import a b c").await.ok());
    maa.run("apply -f tables.toml").await.ok();
    assert_eq!(maa.column("member list", "state").await, ["up", "awaited", "awaited"]);
    assert_eq!(maa.column("nad paths", "state").await, ["unregistered"; 11]);
    mbb.start().await;
    mcc.start().await;
    let states = async || maa.column("nad paths", "state").await.join(" ");
    let healthy =
        "active standby standby standby standby standby active standby active standby standby";
    until(async || states().await == healthy).await;
    assert_eq!(mcc.column("nad paths", "access_code").await, ["1234"; 11]);
    maa.run("class add where").script("printf $TRUNKLINE_NODE").await.ok();
    for (from, to) in [(&maa, "mbb"), (&mbb, "mcc"), (&mcc, "maa")] {
        assert_eq!(from.run(&format!("call where@{to}")).await.ok(), to);
    }
    files.write("again.toml", maa.run("export").await.ok());
    for verb in ["import a b c --apply", "apply -f again.toml --prune"] {
        assert_eq!(mbb.run(verb).await.ok(), "", "{verb}");
    }

    // A code that differs parts mcc from the others, but not from the tables. A zero agrees.
    maa.run("nad set mcc-1 --access-code 1235").await.ok();
    until(async || mcc.status().await.trunks.is_empty()).await;
    assert!(states().await.ends_with(&" barred".repeat(5)));
    maa.run("call where@mcc --timeout 300ms").await.fails(3, &["NO_PATH"]);
    mcc.run("nad set mbb-3 --access-code 1230").await.ok();
    assert_eq!(mcc.run("call where@mbb").await.ok(), "mbb");
    assert!(states().await.ends_with("barred barred barred barred active"));
    mcc.run("nad set mbb-3 --trunks maa-mbb").await.ok();
    until(async || mcc.status().await.trunks.is_empty()).await;
}

#[tokio::test]
async fn two_nodes_that_only_a_third_can_reach_unseat_no_leader_and_tell_the_truth() {
    let mut cluster = Cluster::plan(3, "");
    let (a, c) = (Proxy::before(&mut cluster[1]).await, Proxy::before(&mut cluster[3]).await);
    cluster.start().await;
    cluster.class("echo", "cat").await;
    let (client, worker) = (cluster[1].client().await, cluster[3].attach("desk", 1).await);
    let call = client.call("desk", "crossed").start();
    let request = next(&worker).await;
    cluster[2].run("member transfer n1").await.ok();
    let term = async || {
        let raft = cluster[2].run("dump n2").await.json()["internals"]["raft"].to_string();
        raft.split_once("in term ").unwrap().1.split_once(',').unwrap().0.parse::<u64>().unwrap()
    };
    let before = term().await;

    a.bar(&cluster[3]);
    c.bar(&cluster[1]);
    failed(call.await, DestinationHostDied, Delivered::Unknown);
    soon(request.cancelled()).await;
    drop(request);
    refused(client.call("desk", "never").timeout(BRIEFLY).await, NoPath);
    for (from, to) in [(1, 2), (2, 1), (2, 3), (3, 2)] {
        assert_eq!(cluster[from].run(&format!("call echo@n{to} hi")).await.ok(), "hi");
    }
    cluster[2].run("lid add meanwhile n1").await.ok();
    cluster[3].run("lid add lost n1").await.fails(3, &["NO_QUORUM"]);
    // By now n3 has stood for election some ten times. A busy machine may cost one leader.
    assert!(term().await <= before + 1);

    a.mend();
    c.mend();
    cluster.linked().await;
    for node in &cluster.nodes {
        until(async || node.column("lid list --local", "name").await == ["meanwhile"]).await;
        until(async || node.view().await.leader == format!("n{}", cluster.leader().await)).await;
    }
    let call = client.call("desk", "healed").start();
    let request = next(&worker).await;
    assert_eq!(request.body, "healed");
    request.reply("");
    call.await.unwrap();
}
