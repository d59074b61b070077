//! Dials other nodes, directly or through a relay.

mod switchboard;
mod tunnel;

use std::{io, sync::Arc, time::Duration};

use hyper_util::rt::TokioIo;
use socket2::{SockRef, TcpKeepalive};
use tokio::{net::TcpStream, time::timeout};
use tonic::transport::{Channel, Endpoint};
use trunkline_control_plane::split_relayed;
use trunkline_proto::peer::splice_request::Kind;

pub(crate) use self::{switchboard::Switchboard, tunnel::cause};
use crate::base::{
    security::Security,
    transport::{CLIENT_WINDOW, FRAME_BYTES, Socket, beneath_tls},
};

/// For each step of making a connection.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Finds a connection that has gone dead while others to the same node still work.
const KEEPALIVE: Duration = Duration::from_secs(5);

/// HTTP/2's own check of a connection that TCP watches. It finds one that a proxy has let die.
const RARE_KEEPALIVE: Duration = Duration::from_secs(15);

/// What a connection is for.
#[derive(Clone, Copy)]
pub(crate) enum Traffic {
    /// Raft and questions, whose readers may fall behind.
    Requests,
    /// A trunk's lane, or a tunnel. A node has so many that it leaves their keepalives to the kernel.
    Stream,
}

pub(crate) struct Network {
    security: Arc<Security>,
    /// HTTP/2's window for [`Traffic::Stream`].
    window: u32,
    /// The addresses at which other nodes dial this one.
    advertised: Vec<String>,
    /// The nodes that listen here, if this one is a relay.
    pub(crate) switchboard: Switchboard,
}

impl Network {
    pub(crate) fn new(security: Arc<Security>, window: u32, advertised: &[String]) -> Arc<Self> {
        let advertised = advertised.iter().map(|address| address.to_ascii_lowercase()).collect();
        Arc::new(Self { security, window, advertised, switchboard: Switchboard::default() })
    }

    /// A connection of its own to another node, made when first used, and again when it breaks,
    /// with the keys of that time.
    pub(crate) fn dial(self: &Arc<Self>, address: &str, traffic: Traffic) -> Channel {
        let (window, keepalive) = match traffic {
            Traffic::Requests => (CLIENT_WINDOW, KEEPALIVE),
            Traffic::Stream => (self.window, RARE_KEEPALIVE),
        };
        let endpoint = Endpoint::from_static("http://trunkline")
            .http2_keep_alive_interval(keepalive)
            .keep_alive_timeout(keepalive)
            .initial_stream_window_size(window)
            .initial_connection_window_size(2 * window)
            .max_frame_size(FRAME_BYTES);
        let (network, address) = (self.clone(), address.to_owned());
        endpoint.connect_with_connector_lazy(tower::service_fn(move |_| {
            let (network, address) = (network.clone(), address.clone());
            async move { network.connect(&address).await.map(TokioIo::new) }
        }))
    }

    async fn connect(self: &Arc<Self>, address: &str) -> io::Result<Box<dyn Socket>> {
        let socket: Box<dyn Socket> = match split_relayed(address) {
            Some((node, relay)) => self.tunnel_to(node, relay).await?,
            None => Box::new(beneath_tls(connect_tcp(address).await?)),
        };
        let Some(keys) = self.security.keys() else { return Ok(socket) };
        Ok(Box::new(timeout(CONNECT_TIMEOUT, keys.connect(socket)).await??))
    }

    async fn tunnel_to(self: &Arc<Self>, node: &str, relay: &str) -> io::Result<Box<dyn Socket>> {
        if !self.advertised.iter().any(|own| own == relay) {
            return self.splice(relay, Kind::Node(node.into())).await;
        }
        let (writer, written) = tunnel::outgoing();
        Ok(tunnel::socket(self.switchboard.call(node, Box::pin(written)).await?, writer))
    }

    /// Takes the connection for which a relay has rung.
    pub(crate) async fn answer(
        self: &Arc<Self>,
        relay: &str,
        ticket: u64,
    ) -> io::Result<Box<dyn Socket>> {
        self.splice(relay, Kind::Ticket(ticket)).await
    }

    async fn splice(self: &Arc<Self>, relay: &str, with: Kind) -> io::Result<Box<dyn Socket>> {
        let splicing = tunnel::splice(self.dial(relay, Traffic::Stream), with);
        timeout(CONNECT_TIMEOUT + switchboard::ANSWER_TIMEOUT, splicing).await?
    }
}

async fn connect_tcp(address: &str) -> io::Result<TcpStream> {
    let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??;
    socket.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 5);
    SockRef::from(&socket).set_tcp_keepalive(&keepalive)?;
    // Keepalives are sent only while no data waits for its acknowledgement.
    #[cfg(target_os = "linux")]
    SockRef::from(&socket).set_tcp_user_timeout(Some(2 * KEEPALIVE))?;
    Ok(socket)
}
