//! Starts, kills and questions nodes.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::{net::TcpSocket, runtime::Runtime};
use tonic::{
    Status,
    service::Routes,
    transport::{Channel, Endpoint, Server, server::TcpIncoming},
};
use trunkline_control_plane::{Config, ControlPlane, Error, Identity, SNAPSHOT_EVERY};
use trunkline_proto::v1::{
    ApplyRequest, ApplyResponse, Change, Class, Disposition, Failure, GetTablesRequest, Row,
    Tables, change, control_service_client::ControlServiceClient, row,
};

/// Far longer than anything should take, even on a loaded machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) data: TempDir,
    pub(crate) bootstrap: bool,
    pub(crate) join: Vec<String>,
    pub(crate) snapshot_every: u64,
    /// Keeps the port while the node is down. It does not listen, so callers are refused.
    port: TcpSocket,
    /// Each node has its own runtime, so that all its sockets can vanish at once.
    running: Option<(ControlPlane, Runtime)>,
}

impl Node {
    /// A node that founds a cluster if `join` is empty.
    pub(crate) fn new(name: &str, join: &[&Node]) -> Self {
        Self {
            name: name.into(),
            data: tempfile::tempdir().unwrap(),
            bootstrap: join.is_empty(),
            join: join.iter().map(|node| node.address()).collect(),
            snapshot_every: SNAPSHOT_EVERY,
            port: bound(([127, 0, 0, 1], 0).into()),
            running: None,
        }
    }

    pub(crate) fn address(&self) -> String {
        self.port.local_addr().unwrap().to_string()
    }

    pub(crate) fn move_to_new_address(&mut self) {
        self.port = bound(([127, 0, 0, 1], 0).into());
    }

    pub(crate) fn config(&self) -> Config {
        Config {
            name: self.name.clone(),
            data: self.data.path().into(),
            bootstrap: self.bootstrap,
            join: self.join.clone(),
            nads: vec![self.address()],
            dialer: Arc::new(dial),
            snapshot_every: self.snapshot_every,
            tick: trunkline_control_plane::TICK,
            max_level: trunkline_proto::level::LEVEL,
        }
    }

    /// Opens the directory and listens.
    pub(crate) async fn open(&mut self) {
        let plane = ControlPlane::open(self.config()).await.unwrap();
        let routes = plane.control_routes(plane.peer_routes(Routes::default()));
        let admin = trunkline_control_plane::Caller { user: "admin".into(), admin: true };
        let routes = Routes::from(routes.into_axum_router().layer(axum::Extension(admin)));
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).enable_all().build().unwrap();
        let listener = {
            let _within = runtime.enter();
            bound(self.port.local_addr().unwrap()).listen(128).unwrap()
        };
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        runtime.spawn(Server::builder().add_routes(routes).serve_with_incoming(incoming));
        self.running = Some((plane, runtime));
    }

    /// Calls `start`, and drops the call if it has not returned in time.
    pub(crate) async fn start_within(&self, time: Duration) -> Option<Result<Identity, Error>> {
        let (plane, runtime) = self.running.as_ref().unwrap();
        let plane = plane.clone();
        let start = async move {
            let identity = plane.start().await?;
            plane.catch_up().await;
            Ok(identity)
        };
        let start = async move { tokio::time::timeout(time, start).await.ok() };
        runtime.spawn(start).await.unwrap()
    }

    pub(crate) async fn try_start(&mut self) -> Result<Identity, Error> {
        if self.running.is_none() {
            self.open().await;
        }
        self.start_within(PATIENCE).await.unwrap_or_else(|| panic!("{} is not ready", self.name))
    }

    pub(crate) async fn start(&mut self) -> Identity {
        self.try_start().await.unwrap()
    }

    /// Cuts the node off without a word. The future then releases its directory.
    pub(crate) async fn cut_off(&mut self) -> impl Future<Output = ()> + use<> {
        let (plane, runtime) = self.running.take().unwrap();
        tokio::task::spawn_blocking(|| drop(runtime)).await.unwrap();
        async move { plane.shutdown().await }
    }

    pub(crate) async fn kill(&mut self) {
        self.cut_off().await.await;
    }

    pub(crate) fn plane(&self) -> &ControlPlane {
        &self.running.as_ref().unwrap().0
    }

    pub(crate) fn client(&self) -> ControlServiceClient<Channel> {
        ControlServiceClient::new(dial(&self.address())).max_decoding_message_size(64 << 20)
    }

    pub(crate) async fn try_apply(&self, request: ApplyRequest) -> Result<ApplyResponse, Status> {
        Ok(self.client().apply(request).await?.into_inner())
    }

    /// Applies a request, repeating it if a loaded machine costs the cluster its quorum.
    pub(crate) async fn apply(&self, request: ApplyRequest) -> ApplyResponse {
        patiently(async || self.try_apply(request.clone()).await).await
    }

    pub(crate) async fn try_read(&self, local: bool) -> Result<Tables, Status> {
        Ok(self.client().get_tables(GetTablesRequest { local }).await?.into_inner().tables.unwrap())
    }

    /// A linearizable read.
    pub(crate) async fn read(&self) -> Tables {
        patiently(async || self.try_read(false).await).await
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some((_, runtime)) = self.running.take() {
            runtime.shutdown_background();
        }
    }
}

fn bound(address: SocketAddr) -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseport(address.port() != 0).unwrap();
    socket.bind(address).unwrap();
    // Set only now on a new port, or the system might pick one that another node holds.
    socket.set_reuseport(true).unwrap();
    socket
}

pub(crate) fn dial(address: &str) -> Channel {
    Endpoint::from_shared(format!("http://{address}")).unwrap().connect_lazy()
}

/// Running nodes n1, n2 and so on.
pub(crate) async fn cluster(size: usize, snapshot_every: u64) -> Vec<Node> {
    let mut nodes = vec![Node::new("n1", &[])];
    for number in 2..=size {
        nodes.push(Node::new(&format!("n{number}"), &[&nodes[0]]));
    }
    for node in &mut nodes {
        node.snapshot_every = snapshot_every;
        node.start().await;
    }
    nodes
}

pub(crate) async fn start_all(nodes: &mut [Node]) -> Vec<Identity> {
    join_all(nodes.iter_mut().map(Node::start)).await
}

pub(crate) async fn kill_all(nodes: &mut [Node]) {
    join_all(nodes.iter_mut().map(Node::kill)).await;
}

/// Takes the node that leads out of the list.
pub(crate) async fn take_leader(nodes: &mut Vec<Node>) -> Node {
    let leads = |node: &Node| node.plane().leader().as_ref() == Some(&node.name);
    let index = until("a leader", || nodes.iter().position(leads)).await;
    nodes.remove(index)
}

pub(crate) async fn until<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn patiently<T>(call: impl AsyncFn() -> Result<T, Status>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match call().await {
            Ok(answer) => return answer,
            Err(status) => {
                assert_eq!(failure(&status).disposition(), Disposition::NoQuorum);
                assert!(Instant::now() < deadline, "{status}");
            }
        }
    }
}

pub(crate) fn failure(status: &Status) -> Failure {
    Failure::from_status(status).unwrap_or_else(|| panic!("{status}"))
}

pub(crate) fn class(name: &str) -> Class {
    Class { name: name.into(), command: vec!["cat".into()], ..Class::default() }
}

/// A request with an id of its own.
pub(crate) fn put(classes: impl IntoIterator<Item = Class>) -> ApplyRequest {
    let rows = classes.into_iter().map(|class| Row { kind: Some(row::Kind::Class(class)) });
    let changes = rows.map(|row| Change { kind: Some(change::Kind::Put(row)) }).collect();
    ApplyRequest { changes, request_id: uuid::Uuid::new_v4().to_string(), ..Default::default() }
}

pub(crate) fn class_names(tables: &Tables) -> Vec<&str> {
    tables.classes.iter().map(|class| class.name.as_str()).collect()
}
