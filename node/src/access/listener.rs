//! Listening sockets, and the life of each connection that they accept.
//!
//! A connection is unauthenticated until it has shown a good credential. Such are few, get little
//! time, and make way for newer ones, so that they can keep nobody out.

use std::{
    collections::VecDeque,
    io,
    net::{Ipv4Addr, SocketAddr},
    pin::{Pin, pin},
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use anyhow::anyhow;
use axum::{Router, http::Extensions, response::IntoResponse};
use futures_util::{StreamExt, stream::FuturesUnordered};
use hyper::{
    body::Incoming,
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, SetOnce},
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::Status;
use tower::ServiceExt;
use trunkline_proto::v1::{Disposition, Failure};
use trunkline_switch::Right;

use super::{admitted::Seat, rejection::Rejection};
use crate::base::{
    security::{Audience, Keys, Security},
    settings::Capacity,
    telemetry::refused,
    transport::{FRAME_BYTES, SEALED_BYTES, Socket, beneath_tls, plain},
};

/// Each socket keeps a buffer for its largest frame, and clients have many sockets.
const CLIENT_FRAME_BYTES: u32 = 128 << 10;

/// Streams of one socket. HTTP/2 has the client hold back further ones.
const STREAMS: u32 = 1024;

/// A request's metadata, and an HTTP request's line and headers, which hold those of a message.
const METADATA_BYTES: u32 = 16 << 10;
const HEAD_BYTES: usize = 96 << 10;

/// Requests that need no credential, at once on one socket.
const OPEN_REQUESTS: usize = 8;

/// Frees what a vanished machine left behind, yet spares a process that is merely paused.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// An unauthenticated connection gets this long before it must make way for a newer one.
const TURN: Duration = Duration::from_millis(250);

/// How long a connection that must go gets to finish the requests that it has begun.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(10);

/// The first byte of every TLS connection, and of no HTTP one.
const TLS_HANDSHAKE: u8 = 0x16;

/// The other end of a connection.
pub(crate) struct Peer {
    pub(crate) address: SocketAddr,
    tls: OnceLock<()>,
    known: SetOnce<Known>,
    open_requests: Arc<Semaphore>,
    evicted: CancellationToken,
}

enum Known {
    Client(Seat),
    /// With its certificate, unless the cluster is insecure.
    Node(Option<CertificateDer<'static>>),
}

impl Peer {
    fn new(address: SocketAddr) -> Arc<Self> {
        Arc::new(Self {
            address,
            tls: OnceLock::new(),
            known: SetOnce::new(),
            open_requests: Semaphore::new(OPEN_REQUESTS).into(),
            evicted: CancellationToken::new(),
        })
    }

    pub(crate) fn of(extensions: &Extensions) -> Arc<Self> {
        extensions.get().cloned().expect("a listener gives each request its peer")
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.tls.get().is_some()
    }

    pub(crate) fn is_near(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    pub(crate) fn is_known(&self) -> bool {
        self.known.initialized()
    }

    pub(crate) fn seat(&self, seat: Seat) {
        // Of two first requests, either's will do.
        _ = self.known.set(Known::Client(seat));
    }

    /// Counts a request that needs no credential.
    pub(crate) fn open_request(&self) -> Result<OwnedSemaphorePermit, Failure> {
        self.open_requests.clone().try_acquire_owned().map_err(|_| {
            let message = format!("a socket may have {OPEN_REQUESTS} such requests; end some");
            Failure::refused(Disposition::LimitReached, message)
        })
    }

    /// Resolves when the connection must go, and says how long it may take about that.
    async fn unwelcome(&self, deadline: Instant, security: &Security) -> Duration {
        match timeout_at(deadline, self.known.wait()).await {
            Ok(Known::Client(seat)) => {
                seat.credential.revoked(Right::Enter).await;
                SHUTDOWN_GRACE
            }
            Ok(Known::Node(certificate)) => {
                security.distrusts(certificate.as_ref()).await;
                Duration::ZERO
            }
            Err(_) if self.open_requests.available_permits() < OPEN_REQUESTS => SHUTDOWN_GRACE,
            Err(_) => TURN,
        }
    }
}

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
}

impl Listener {
    /// `flag` is the one that gave the address, for the error.
    pub(crate) async fn bind(flag: &str, address: &str) -> anyhow::Result<Self> {
        let socket = TcpListener::bind(address).await.map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => anyhow!(
                "{address} is already in use; stop the program that listens there, or give {flag} \
                 another port"
            ),
            _ => anyhow!(
                "cannot listen on {address}: {error}; give {flag} an address of this machine"
            ),
        })?;
        Ok(Self { address: socket.local_addr()?, socket })
    }

    /// For a protocol that is not HTTP.
    pub(crate) fn into_socket(self) -> TcpListener {
        self.socket
    }

    /// Accepts for ever. The connections are `tasks`, and outlive the listener.
    pub(crate) async fn serve(self, server: Arc<Server>, tasks: TaskTracker) {
        let mut unauthenticated = Unauthenticated::default();
        loop {
            let (socket, address) = match self.socket.accept().await {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    let cure = "raise the limit on open files (ulimit -n)";
                    refused(format_args!("connections to {}: {error}; {cure}", self.address));
                    unauthenticated.keep_below(1).await;
                    sleep(TURN).await;
                    continue;
                }
            };
            unauthenticated.keep_below(server.capacity.unauthenticated).await;
            let peer = Peer::new(address);
            unauthenticated.0.push_back((Instant::now(), Arc::downgrade(&peer)));
            let server = server.clone();
            tasks.spawn(async move { server.serve(server.handshake(socket, &peer), &peer).await });
        }
    }
}

/// The connections that may still be unauthenticated, and when each came, oldest first.
#[derive(Default)]
struct Unauthenticated(VecDeque<(Instant, Weak<Peer>)>);

impl Unauthenticated {
    async fn keep_below(&mut self, limit: usize) {
        while self.0.len() >= limit {
            self.0.retain(|(_, peer)| peer.upgrade().is_some_and(|peer| !peer.is_known()));
            let Some((came, peer)) = self.0.front().filter(|_| self.0.len() >= limit) else {
                return;
            };
            if came.elapsed() < TURN {
                sleep_until((*came + TURN).min(Instant::now() + TURN / 25)).await;
                continue;
            }
            peer.upgrade().inspect(|peer| peer.evicted.cancel());
            self.0.pop_front();
        }
    }
}

/// What the connections of one audience share.
pub(crate) struct Server {
    pub(crate) routes: Router,
    pub(crate) audience: Audience,
    pub(crate) security: Arc<Security>,
    pub(crate) capacity: Capacity,
    /// HTTP/2's window for each stream.
    pub(crate) window: u32,
}

impl Server {
    /// Serves a node that has come through a relay, and so from no address.
    pub(crate) async fn serve_tunnel(&self, tunnel: Box<dyn Socket>) {
        let peer = Peer::new((Ipv4Addr::UNSPECIFIED, 0).into());
        self.serve(self.greet_node(tunnel, &peer), &peer).await;
    }

    async fn serve(
        &self,
        handshake: impl Future<Output = io::Result<Box<dyn Socket>>>,
        peer: &Arc<Peer>,
    ) {
        let deadline = Instant::now() + self.capacity.handshake_timeout;
        // Boxed, or its state would take room for as long as the connection lasts.
        let handshake = Box::pin(timeout_at(deadline, handshake));
        let socket = match peer.evicted.run_until_cancelled(handshake).await {
            Some(Ok(Ok(socket))) => TokioIo::new(socket),
            Some(Ok(Err(error))) if error.kind() == io::ErrorKind::InvalidData => {
                return refused(format_args!("a TLS handshake from {}: {error}", peer.address));
            }
            _ => return,
        };
        let routes = match peer.is_tls() || peer.is_near() || self.security.keys().is_none() {
            true => self.routes.clone(),
            false => ask_for_tls(self.audience, peer.address),
        };
        let shown = peer.clone();
        let service = service_fn(move |mut request: hyper::Request<Incoming>| {
            request.extensions_mut().insert(shown.clone());
            routes.clone().oneshot(request)
        });
        if self.audience == Audience::Http {
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(self.capacity.handshake_timeout.max(KEEPALIVE))
                .max_buf_size(HEAD_BYTES)
                .serve_connection(socket, service);
            return self
                .attend(connection, http1::Connection::graceful_shutdown, peer, deadline)
                .await;
        }
        let nodes = self.audience == Audience::Nodes;
        let connection = http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .auto_date_header(false)
            .initial_stream_window_size(self.window)
            .initial_connection_window_size(2 * self.window)
            .max_frame_size(if nodes { FRAME_BYTES } else { CLIENT_FRAME_BYTES })
            .max_concurrent_streams(STREAMS)
            .max_header_list_size(METADATA_BYTES)
            .keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .serve_connection(socket, service);
        self.attend(connection, http2::Connection::graceful_shutdown, peer, deadline).await;
    }

    /// Runs a connection until it ends, or must.
    async fn attend<C: Future>(
        &self,
        connection: C,
        say_goodbye: fn(Pin<&mut C>),
        peer: &Peer,
        deadline: Instant,
    ) {
        let mut connection = pin!(connection);
        // In a set, it is polled only when it has been woken, and not for each read.
        let mut unwelcome = FuturesUnordered::from_iter([peer
            .evicted
            .run_until_cancelled(peer.unwelcome(deadline, &self.security))]);
        let grace = tokio::select! {
            _ = &mut connection => return,
            grace = unwelcome.next() => grace.flatten().unwrap_or_default(),
        };
        say_goodbye(connection.as_mut());
        peer.evicted.run_until_cancelled(timeout(grace, connection)).await;
    }

    /// A client's first byte says whether it speaks TLS.
    async fn handshake(&self, socket: TcpStream, peer: &Peer) -> io::Result<Box<dyn Socket>> {
        socket.set_nodelay(true)?;
        if self.audience == Audience::Nodes {
            return self.greet_node(Box::new(beneath_tls(socket)), peer).await;
        }
        let Some(keys) = self.security.keys() else { return Ok(Box::new(plain(socket))) };
        let mut first = [0];
        socket.peek(&mut first).await?;
        if first[0] != TLS_HANDSHAKE {
            return Ok(Box::new(plain(socket)));
        }
        self.accept_tls(&keys, Box::new(beneath_tls(socket)), peer).await
    }

    /// A node must speak TLS, unless the cluster is insecure.
    async fn greet_node(
        &self,
        socket: Box<dyn Socket>,
        peer: &Peer,
    ) -> io::Result<Box<dyn Socket>> {
        let Some(keys) = self.security.keys() else {
            _ = peer.known.set(Known::Node(None));
            return Ok(socket);
        };
        self.accept_tls(&keys, socket, peer).await
    }

    async fn accept_tls(
        &self,
        keys: &Keys,
        socket: Box<dyn Socket>,
        peer: &Peer,
    ) -> io::Result<Box<dyn Socket>> {
        let mut socket = keys.acceptor(self.audience).accept(socket).await?;
        if self.audience == Audience::Nodes {
            socket.get_mut().1.set_buffer_limit(Some(SEALED_BYTES));
        }
        _ = peer.tls.set(());
        if let Some([certificate, ..]) = socket.get_ref().1.peer_certificates() {
            _ = peer.known.set(Known::Node(Some(certificate.clone().into_owned())));
        }
        Ok(Box::new(socket))
    }
}

/// All that plain text from afar can reach. A port that a container publishes is afar too, though
/// its client has dialled loopback, so this is an easy slip.
fn ask_for_tls(audience: Audience, address: SocketAddr) -> Router {
    Router::new().fallback(async move || {
        refused(format_args!("plain text from {address}"));
        let message = "this node speaks only TLS beyond its own loopback; put https:// before its \
                       address, and trust what `trunkline ca` prints";
        let failure = Failure::refused(Disposition::NotPermitted, message);
        match audience {
            Audience::Http => Rejection::from(failure).into_response(),
            _ => Status::from(failure).into_http(),
        }
    })
}
