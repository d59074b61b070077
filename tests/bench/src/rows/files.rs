//! A large `put` across two nodes: beside a copy through two plain relays, what it does to small
//! calls, and over a long link.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use tempfile::NamedTempFile;
use tokio::{task::spawn_blocking, time::sleep};

use crate::{
    Settings,
    child::{Child, resident_megabytes},
    cluster::{ANY_PORT, Cluster},
    report::{Bound, Line, number},
    role::Role,
    stats::{Figure, percentile},
    system::Access,
    trial::interleave,
};

const MIB: usize = 1 << 20;
const PROBE_EVERY: Duration = Duration::from_millis(2);

fn pump(mut from: impl Read, mut to: impl Write) -> io::Result<()> {
    let mut chunk = vec![0; MIB / 4];
    while let length @ 1.. = from.read(&mut chunk)? {
        to.write_all(&chunk[..length])?;
    }
    Ok(())
}

/// Copies a file over a socket, through so many relays, and syncs the copy. Gives the seconds.
async fn plain_copy(source: &Path, relays: usize) -> Result<f64> {
    let listener = TcpListener::bind(ANY_PORT)?;
    let (mut to, mut children) = (listener.local_addr()?.to_string(), Vec::new());
    for _ in 0..relays {
        let (relay, address) = Child::ready(&Role::Relay { to }).await?;
        children.push(relay);
        to = address;
    }
    let source = File::open(source)?;
    spawn_blocking(move || copy(source, &to, &listener)).await?
}

fn copy(source: File, to: &str, listener: &TcpListener) -> Result<f64> {
    let (copy, began) = (tempfile::tempfile()?, Instant::now());
    let socket = TcpStream::connect(to)?;
    let sender = thread::spawn(move || pump(source, socket));
    pump(listener.accept()?.0, &copy)?;
    copy.sync_all()?;
    sender.join().map_err(|_| anyhow!("the sender panicked"))??;
    Ok(began.elapsed().as_secs_f64())
}

/// Makes small calls from one node to the other until told to stop. Gives their p99, in milliseconds.
#[tokio::main(flavor = "current_thread")]
async fn probe(
    [near, far]: [Access; 2],
    mut stop: tokio::sync::oneshot::Receiver<()>,
) -> Result<f64> {
    let (caller, host) = (near.options()?.connect().await?, far.options()?.connect().await?);
    let (worker, mut times) = (host.materialize("echo").slots(1).await?, Vec::new());
    let calling = async {
        while stop
            .try_recv()
            .is_err_and(|error| error == tokio::sync::oneshot::error::TryRecvError::Empty)
        {
            let began = Instant::now();
            caller.call("echo", "x").await?;
            times.push(began.elapsed().as_secs_f64() * 1e3);
            sleep(PROBE_EVERY).await;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        called = calling => called?,
        served = worker.run(|request| async move { Ok(request.body) }) => served?,
    }
    Ok(percentile(&times, 0.99))
}

async fn probed<T>(cluster: &Cluster, work: impl Future<Output = Result<T>>) -> Result<(T, f64)> {
    let ((going, stop), ends) =
        (tokio::sync::oneshot::channel(), [0, 1].map(|index| cluster.access(index)));
    let probing = spawn_blocking(move || probe(ends, stop));
    let done = work.await;
    drop(going);
    Ok((done?, probing.await??))
}

fn random_file(mebibytes: usize) -> Result<NamedTempFile> {
    let mut file = NamedTempFile::new()?;
    let block = Vec::from_iter((0..MIB).map(|_| rand::random::<u8>()));
    (0..mebibytes).try_for_each(|_| file.write_all(&block))?;
    file.as_file().sync_all()?;
    Ok(file)
}

/// The same `put` between nodes that are near each other, and far apart.
pub(super) async fn distance(settings: &Settings) -> Result<Vec<Line>> {
    const MEBIBYTES: usize = 128;
    let (source, names) = (random_file(MEBIBYTES)?, ["2 ms", "70 ms"]);
    let (mut clusters, mut remotes) = (Vec::new(), Vec::new());
    for round_trip in [2, 70].map(Duration::from_millis) {
        let cluster = Cluster::distant(settings, 2, round_trip).await?;
        remotes.push(cluster.access(0).options()?.connect().await?.remote());
        clusters.push(cluster);
    }
    let run = async |_, case: usize| {
        let began = Instant::now();
        remotes[case].put(source.path(), "n2", "large").await?;
        let rate = (MEBIBYTES * MIB) as f64 / 1e6 / began.elapsed().as_secs_f64();
        eprintln!("{:>16} {} MB/s", names[case], number(rate));
        remotes[case].remove("n2", "large").await?;
        Ok(rate)
    };
    interleave(1, 2, run).await?;
    let rates = interleave(settings.runs(), 2, run).await?;
    let result = Figure::ratio(&rates[1], &rates[0]);
    let figures = names.iter().zip(&rates).map(|(&name, rates)| (name.into(), Figure::of(rates)));
    Ok(vec![Line {
        key: "file_distance".into(),
        measure: "MB/s; ratio",
        figures: figures.collect(),
        result: Some(result),
        floor: Some(Bound::at_least(result.median, 0.5)),
        aim: Some(Bound::at_least(result.median, 0.9)),
    }])
}

pub(super) async fn put(settings: &Settings) -> Result<Vec<Line>> {
    let cluster = Cluster::trunkline(settings, 2, &[]).await?;
    let mebibytes = if settings.quick { 256 } else { 1024 };
    let source = random_file(mebibytes)?;
    let remote = cluster.access(0).options()?.connect().await?.remote();
    let memory = || {
        let nodes = cluster.servers().iter().map(Child::id);
        nodes.chain([std::process::id()]).map(resident_megabytes).sum::<Result<f64>>()
    };
    let (idle, mut most) = (memory()?, 0.0f64);
    let [mut ours, mut relayed, mut direct, mut quiet, mut busy] = [const { Vec::new() }; 5];
    for _ in 0..settings.runs() {
        let rate = |seconds: f64| (mebibytes * MIB) as f64 / 1e6 / seconds;
        direct.push(rate(plain_copy(source.path(), 0).await?));
        relayed.push(rate(plain_copy(source.path(), 2).await?));
        let rest = async {
            sleep(2 * settings.length()).await;
            Ok(())
        };
        quiet.push(probed(&cluster, rest).await?.1);
        let transfer = async {
            let (began, mut put) =
                (Instant::now(), std::pin::pin!(remote.put(source.path(), "n2", "large")));
            loop {
                tokio::select! {
                    stored = &mut put => break Ok(stored.map(|_| began.elapsed().as_secs_f64())?),
                    () = sleep(Duration::from_millis(100)) => most = most.max(memory()?),
                }
            }
        };
        let (seconds, p99) = probed(&cluster, transfer).await?;
        ours.push(rate(seconds));
        busy.push(p99);
        remote.remove("n2", "large").await?;
    }
    let (share, slowdown) = (Figure::ratio(&ours, &relayed), Figure::ratio(&busy, &quiet));
    let line = |key: &str, measure, figures: &[(&str, &[f64])], result, floor| Line {
        key: key.into(),
        measure,
        figures: figures.iter().map(|(name, runs)| (name.to_string(), Figure::of(runs))).collect(),
        result: Some(result),
        floor: Some(floor),
        aim: None,
    };
    Ok(vec![
        line(
            "file_put",
            "MB/s",
            &[("put", &ours), ("TCP relays and sync", &relayed), ("one socket and sync", &direct)],
            share,
            Bound::at_least(share.median, 0.5),
        ),
        line(
            "file_put_memory",
            "MB added, by both nodes and the client",
            &[],
            Figure::of(&[most - idle]),
            Bound::at_most(most - idle, 67.0),
        ),
        line(
            "file_put_calls",
            "p99 in ms",
            &[("quiet", &quiet), ("during", &busy)],
            slowdown,
            Bound::at_most(slowdown.median, 5.0),
        ),
    ])
}
