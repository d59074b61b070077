//! `connect` and `forward`: a connection joined to a local stream.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use anyhow::{Context, Result};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use trunkline_client::{Client, Connection, Outgoing};
use trunkline_worker::{splice, splice_tcp};

use crate::{
    Connect, Signals, duration, input,
    output::{self, for_terminal, note},
};

const CHUNK_BYTES: usize = 64 << 10;
/// Further sockets wait in the listener's backlog.
const SOCKETS_MAX: usize = 1024;

#[derive(Clone, clap::Args)]
struct Service {
    /// The service: CLASS, CLASS@NODE, CLASS@LID, or the name of one process
    #[arg(value_name = "ADDR", value_parser = super::address)]
    to: String,
    /// How long to wait for a process to accept; an open connection has no time limit
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration::timeout)]
    timeout: Duration,
}

impl Service {
    fn open(&self, client: &Client) -> Outgoing<Connection> {
        client.connect_to(&self.to).timeout(self.timeout)
    }
}

#[derive(clap::Args)]
pub struct Join {
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    connect: Connect,
}

impl Join {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.connect.client().await?;
        let connection = self.service.open(&client).await?;
        if io::stdin().is_terminal() {
            note(format!("connected to {}; end with Ctrl-D", connection.peer()));
        }
        // All that has arrived is printed, even if the connection then aborts.
        let (writer, arrived) = tokio::io::duplex(CHUNK_BYTES);
        let spliced = async { Ok(splice(&connection, input::stdin(), writer).await) };
        Ok(tokio::try_join!(spliced, print(arrived))?.0?)
    }
}

/// Copies a stream to standard output: byte for byte, unless a terminal would show it.
async fn print(mut stream: impl AsyncRead + Unpin) -> Result<()> {
    let terminal = io::stdout().is_terminal();
    let mut buffer = Vec::with_capacity(CHUNK_BYTES);
    loop {
        let ended = stream.read_buf(&mut buffer).await? == 0;
        if terminal {
            // A character may be split between two reads.
            let split = buffer.utf8_chunks().last().filter(|_| !ended);
            let whole = buffer.len() - split.map_or(0, |chunk| chunk.invalid().len());
            output::write(for_terminal(&buffer[..whole])).await?;
            buffer.drain(..whole);
        } else {
            output::write(&buffer).await?;
            buffer.clear();
        }
        if ended {
            return Ok(());
        }
    }
}

#[derive(clap::Args)]
pub struct Forward {
    /// Where to listen: on loopback unless a host is given, and on any free port if 0
    #[arg(value_name = "[HOST:]PORT", value_parser = listen_address)]
    listen: String,
    #[command(flatten)]
    service: Service,
    #[command(flatten)]
    connect: Connect,
}

fn listen_address(text: &str) -> Result<String, &'static str> {
    let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
    let port: u16 =
        port.parse().map_err(|_| "give a port from 0 to 65535, as in 8080 or 0.0.0.0:8080")?;
    Ok(format!("{}:{port}", if host.is_empty() { "127.0.0.1" } else { host }))
}

impl Forward {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.connect.client().await?;
        let listener = TcpListener::bind(&self.listen).await.map_err(|error| {
            anyhow::anyhow!("cannot listen on {}: {error}; choose another port, or 0", self.listen)
        })?;
        let (mut signals, address) = (Signals::catch()?, listener.local_addr()?);
        output::line(address.to_string()).await?;
        note(format!("forwarding {address} to {}; Ctrl-C ends it", self.service.to));
        let mut sockets = JoinSet::new();
        loop {
            tokio::select! {
                accepted = listener.accept(), if sockets.len() < SOCKETS_MAX => match accepted {
                    Ok((socket, from)) => {
                        let forwarded = forward(socket, self.service.open(&client));
                        sockets.spawn(async move { forwarded.await.with_context(|| format!("from {from}")) });
                    }
                    Err(error) => {
                        note(format!("warning: cannot accept a connection: {error}"));
                        tokio::time::sleep(Duration::from_millis(250)).await;
                    }
                },
                Some(ended) = sockets.join_next() => {
                    if let Err(error) = ended? {
                        note(format!("warning: connection {error:#}"));
                    }
                }
                () = signals.next() => break,
            }
        }
        sockets.shutdown().await;
        Ok(())
    }
}

async fn forward(socket: TcpStream, opening: Outgoing<Connection>) -> Result<()> {
    match opening.await {
        Ok(connection) => Ok(splice_tcp(&connection, socket).await?),
        Err(error) => {
            // A reset tells the peer that this is no empty answer.
            let _ = socket.set_zero_linger();
            Err(error.into())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_port_means_loopback() {
        for (text, address) in [("80", "127.0.0.1:80"), (":0", "127.0.0.1:0"), ("[::]:1", "[::]:1")]
        {
            assert_eq!(listen_address(text).as_deref(), Ok(address));
        }
        assert!(listen_address("65536").is_err());
    }
}
