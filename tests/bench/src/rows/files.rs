//! A large `put` across two nodes, beside a plain TCP copy, and what it does to small calls.

use std::{
    fs::File,
    io::{self, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use tokio::{task::spawn_blocking, time::sleep};

use crate::{
    Settings,
    child::{Child, resident_megabytes},
    cluster::{ANY_PORT, Cluster},
    report::{Bound, Line},
    stats::{Figure, percentile},
    system::Access,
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

/// Copies a file over a socket and syncs the copy. Gives the seconds.
fn plain_copy(source: &Path) -> Result<f64> {
    let (listener, copy) = (TcpListener::bind(ANY_PORT)?, tempfile::tempfile()?);
    let (began, socket, source) =
        (Instant::now(), TcpStream::connect(listener.local_addr()?)?, File::open(source)?);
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

pub(super) async fn put(settings: &Settings) -> Result<Vec<Line>> {
    let (cluster, mut source) =
        (Cluster::trunkline(settings, 2, &[]).await?, tempfile::NamedTempFile::new()?);
    let (mebibytes, block) = (
        if settings.quick { 256 } else { 1024 },
        Vec::from_iter((0..MIB).map(|_| rand::random::<u8>())),
    );
    (0..mebibytes).try_for_each(|_| source.write_all(&block))?;
    source.as_file().sync_all()?;
    let remote = cluster.access(0).options()?.connect().await?.remote();
    let memory = || {
        let nodes = cluster.servers().iter().map(Child::id);
        nodes.chain([std::process::id()]).map(resident_megabytes).sum::<Result<f64>>()
    };
    let (idle, mut most) = (memory()?, 0.0f64);
    let [mut ours, mut plain, mut quiet, mut busy] = [const { Vec::new() }; 4];
    for _ in 0..settings.runs() {
        let rate = |seconds: f64| (mebibytes * MIB) as f64 / 1e6 / seconds;
        let path = source.path().to_owned();
        plain.push(rate(spawn_blocking(move || plain_copy(&path)).await??));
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
    let (share, slowdown) = (Figure::ratio(&ours, &plain), Figure::ratio(&busy, &quiet));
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
            &[("put", &ours), ("TCP and sync", &plain)],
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
