//! Listening sockets, and the TLS handshakes of what they accept.

use std::{io, net::SocketAddr, time::Duration};

use anyhow::anyhow;
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;
use tonic::{
    service::Routes,
    transport::{Server, server::Connected},
};

use crate::security::{Audience, Security};

// HTTP/2's own flow control only has to stay out of the way: ours is in the frames.
pub(crate) const STREAM_WINDOW: u32 = 4 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 8 << 20;
pub(crate) const FRAME_BYTES: u32 = 1 << 20;

/// Frees what a vanished machine left behind, yet spares a process that is merely paused.
const KEEPALIVE: Duration = Duration::from_secs(60);

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// Past this many unfinished handshakes, new connections wait in the kernel's queue.
const HANDSHAKES: usize = 1024;

/// The first byte of every TLS connection, and of no HTTP one.
const TLS_HANDSHAKE: u8 = 0x16;

pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

impl Connected for Box<dyn Socket> {
    type ConnectInfo = ();

    fn connect_info(&self) {}
}

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    audience: Audience,
    tls: Option<TlsAcceptor>,
    handshakes: JoinSet<io::Result<(Box<dyn Socket>, SocketAddr)>>,
}

impl Listener {
    /// `flag` is the one that gave the address, for the error.
    pub(crate) async fn bind(
        flag: &str,
        address: &str,
        audience: Audience,
        security: &Security,
    ) -> anyhow::Result<Self> {
        let socket = TcpListener::bind(address).await.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow!(
                "{address} is already in use; stop the program that listens there, or give {flag} \
                 another port"
            ),
            _ => anyhow!(
                "cannot listen on {address}: {error}; give {flag} an address of this machine"
            ),
        })?;
        let (address, tls) = (socket.local_addr()?, security.acceptor(audience)?);
        Ok(Self { socket, address, audience, tls, handshakes: JoinSet::new() })
    }

    pub(crate) async fn serve_grpc(self, routes: Routes) {
        let incoming = futures_util::stream::unfold(self, async |mut listener| {
            let (socket, _) = axum::serve::Listener::accept(&mut listener).await;
            Some((io::Result::Ok(socket), listener))
        });
        let server = Server::builder()
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_BYTES)
            .http2_keepalive_interval(Some(KEEPALIVE))
            .http2_keepalive_timeout(Some(KEEPALIVE))
            .add_routes(routes);
        if let Err(error) = server.serve_with_incoming(incoming).await {
            tracing::error!(%error, "a gRPC listener failed");
        }
    }
}

impl axum::serve::Listener for Listener {
    type Io = Box<dyn Socket>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        loop {
            // Axum's accept waits out errors such as having no file descriptors left.
            let accept = axum::serve::Listener::accept(&mut self.socket);
            tokio::select! {
                (socket, from) = accept, if self.handshakes.len() < HANDSHAKES => {
                    let handshake = handshake(socket, from, self.audience, self.tls.clone());
                    self.handshakes.spawn(async move {
                        Ok((tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await??, from))
                    });
                }
                Some(Ok(done)) = self.handshakes.join_next() => match done {
                    Ok(accepted) => return accepted,
                    Err(error) => tracing::debug!(%error, listener = %self.address, "a handshake failed"),
                },
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

/// Clients on loopback may speak plain text. Everybody else, and every node, speaks TLS.
async fn handshake(
    socket: TcpStream,
    from: SocketAddr,
    audience: Audience,
    tls: Option<TlsAcceptor>,
) -> io::Result<Box<dyn Socket>> {
    socket.set_nodelay(true)?;
    let Some(tls) = tls else { return Ok(Box::new(socket)) };
    if audience != Audience::Nodes && from.ip().to_canonical().is_loopback() {
        let mut first = [0];
        socket.peek(&mut first).await?;
        if first[0] != TLS_HANDSHAKE {
            return Ok(Box::new(socket));
        }
    }
    Ok(Box::new(tls.accept(beneath_tls(socket)).await?))
}

/// Rustls reads 4 KiB at a time, which would be as many system calls.
pub(crate) fn beneath_tls(socket: TcpStream) -> BufReader<TcpStream> {
    BufReader::with_capacity(32 << 10, socket)
}
