//! Loopback ports that stay a test's own while nothing listens on them.

use std::fmt;

use tokio::net::TcpSocket;

/// A socket that is bound and never listens. The kernel gives its port to nobody else and refuses
/// connections to it, but a server that names the port may listen there, again and again.
pub(crate) struct Port(TcpSocket);

impl Port {
    pub(crate) fn reserve() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self(socket)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.local_addr().unwrap().fmt(f)
    }
}
