//! A TCP proxy to put before a node's NAD, so that its trunks can be cut.

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use super::{Node, Port};

/// The node with the lower name dials, so this carries the trunks from all nodes before its own.
pub(crate) struct Proxy {
    pub(crate) address: String,
    open: watch::Sender<bool>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    /// Has a node advertise a new proxy, from its next start.
    pub(crate) async fn before(node: &mut Node) -> Self {
        let proxy = Self::to(&node.nad).await;
        node.flags += &format!(" --advertise {}", proxy.address);
        proxy
    }

    pub(crate) async fn to(target: &Port) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let open = watch::Sender::new(true);
        let task = tokio::spawn(relay(listener, target.to_string(), open.subscribe()));
        Self { address, open, _task: AbortOnDropHandle::new(task) }
    }

    /// Breaks every connection, losing what is on its way, and lets no new one through.
    pub(crate) fn cut(&self) {
        self.open.send_replace(false);
    }

    pub(crate) fn mend(&self) {
        self.open.send_replace(true);
    }
}

async fn relay(listener: TcpListener, target: String, mut open: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Ok(()) = open.changed() => connections.shutdown().await,
            Ok((near, _)) = listener.accept() => {
                if *open.borrow() {
                    connections.spawn(join(near, target.clone()));
                }
            }
        }
    }
}

async fn join(mut near: TcpStream, target: String) -> std::io::Result<(u64, u64)> {
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    copy_bidirectional(&mut near, &mut far).await
}
