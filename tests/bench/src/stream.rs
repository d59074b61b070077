//! A stream of bytes, through a Trunkline connection or through plain TCP relays.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, copy_bidirectional_with_sizes},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::mpsc,
    task::JoinSet,
};

use crate::{arrivals::sleep_until, cluster::ANY_PORT, load::Outcome, role, system::Access};

const CHUNK: usize = 64 << 10;

/// More than any window lets a node have on its way.
const CHUNKS_IN_FLIGHT: usize = 4096;

/// Where a stream goes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Path {
    Switched { access: Access, class: String },
    Tcp(String),
}

/// Warms up, and then measures when told to.
pub(crate) async fn source(path: Path, length: Duration) -> Result<Outcome> {
    match path {
        Path::Switched { access, class } => {
            let client = access.options()?.connect().await?;
            let run = async |length| pour(client.connect_to(&class).await?, length).await;
            role::warm_then_measure(length, run).await
        }
        Path::Tcp(address) => {
            let run = async |length| pour(dial(&address).await?, length).await;
            role::warm_then_measure(length, run).await
        }
    }
}

/// Takes streams one after another. Its first line is its address, where it has one.
pub(crate) async fn sink(path: Path) -> Result<()> {
    match path {
        Path::Switched { access, class } => {
            let client = access.options()?.connect().await?;
            let process = client.materialize(class).slots(1).await?;
            role::say(process.name())?;
            while let Some(request) = process.next().await {
                let mut connection = request.accept().await?;
                drain(&mut connection).await?;
                // The source judges the run, by the count that it gets.
                let _ = connection.close().await;
            }
            Ok(())
        }
        Path::Tcp(address) => {
            let listener = listen(&address).await?;
            loop {
                drain(accept(&listener).await?).await?;
            }
        }
    }
}

pub(crate) async fn relay(to: String) -> Result<()> {
    let listener = listen(ANY_PORT).await?;
    loop {
        let (mut near, mut far) = (accept(&listener).await?, dial(&to).await?);
        copy_bidirectional_with_sizes(&mut near, &mut far, CHUNK, CHUNK).await?;
    }
}

/// Stands for a long link, with no limit on its rate. Its first line is its address.
pub(crate) async fn delay(to: String, delay: Duration) -> Result<()> {
    let listener = listen(ANY_PORT).await?;
    let mut connections = JoinSet::new();
    loop {
        let near = accept(&listener).await?;
        // The node behind it may not be listening yet, and its peers then dial again.
        let Ok(far) = dial(&to).await else { continue };
        let (from_near, to_near) = near.into_split();
        let (from_far, to_far) = far.into_split();
        connections.spawn(copy_late(from_near, to_far, delay));
        connections.spawn(copy_late(from_far, to_near, delay));
        while connections.try_join_next().is_some() {}
    }
}

async fn copy_late(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, delay: Duration) {
    let (sender, mut receiver) = mpsc::channel(CHUNKS_IN_FLIGHT);
    let read = async move {
        let mut buffer = vec![0; CHUNK];
        while let Ok(length @ 1..) = from.read(&mut buffer).await
            && sender.send((Instant::now() + delay, buffer[..length].to_vec())).await.is_ok()
        {
        }
    };
    let write = async move {
        while let Some((due, chunk)) = receiver.recv().await {
            sleep_until(due).await;
            to.write_all(&chunk).await.ok()?;
        }
        Some(())
    };
    tokio::join!(read, write);
}

async fn listen(address: &str) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await?;
    role::say(listener.local_addr()?)?;
    Ok(listener)
}

async fn accept(listener: &TcpListener) -> Result<TcpStream> {
    let socket = listener.accept().await?.0;
    socket.set_nodelay(true)?;
    Ok(socket)
}

pub(crate) async fn dial(address: &str) -> Result<TcpStream> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    Ok(socket)
}

/// Writes for so long, and stops the clock when the far end has counted it all.
async fn pour(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    length: Duration,
) -> Result<Outcome> {
    let (began, chunk, mut sent) = (Instant::now(), vec![b'x'; CHUNK], 0);
    while began.elapsed() < length {
        stream.write_all(&chunk).await?;
        sent += CHUNK as u64;
    }
    stream.shutdown().await?;
    let arrived = stream.read_u64().await?;
    ensure!(arrived == sent, "{arrived} bytes arrived, of {sent}");
    Ok(Outcome::new(sent, began, &[]))
}

async fn drain(mut stream: impl AsyncRead + AsyncWrite + Unpin) -> Result<()> {
    let (mut chunk, mut arrived) = (vec![0; CHUNK], 0);
    while let read @ 1.. = stream.read(&mut chunk).await? {
        arrived += read as u64;
    }
    stream.write_u64(arrived).await?;
    Ok(stream.shutdown().await?)
}
