//! A node that does only what its test tells it to, frame by frame.

use std::{collections::VecDeque, time::Duration};

use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Server, server::TcpIncoming},
};
use trunkline_client::{Client, Disposition, Options, Process};
use trunkline_proto::v1::{
    self, AttachRequest, AttachResponse, Failure, NodeFrame, signal,
    switch_service_server::{SwitchService, SwitchServiceServer},
};
pub(crate) use trunkline_proto::v1::{client_frame::Kind as Up, node_frame::Kind as Down};

pub(crate) const MAX_BODY: usize = 1000;

/// Reads the client's next frame, which must be of this kind.
macro_rules! next {
    ($wire:expr, $kind:ident) => {
        match $wire.next().await {
            crate::node::Up::$kind(frame) => frame,
            other => panic!("expected {}, got {other:?}", stringify!($kind)),
        }
    };
}

pub(crate) async fn soon<T>(future: impl IntoFuture<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(30), future).await.expect("it took too long")
}

struct Switch(mpsc::Sender<Wire>);

#[tonic::async_trait]
impl SwitchService for Switch {
    async fn resolve(
        &self,
        _: tonic::Request<trunkline_proto::v1::ResolveRequest>,
    ) -> Result<tonic::Response<trunkline_proto::v1::ResolveResponse>, tonic::Status> {
        Err(tonic::Status::unimplemented("no script has it"))
    }

    type AttachStream = ReceiverStream<Result<AttachResponse, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<AttachRequest>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        if request.metadata().get("authorization").is_some_and(|token| token == "Bearer bad") {
            return Err(Failure::refused(Disposition::NotPermitted, "wrong token").into());
        }
        let (down, frames) = mpsc::channel(1024);
        let wire = Wire { up: request.into_inner(), down, unread: VecDeque::new() };
        let (node, max_body_bytes) = ("n1".into(), MAX_BODY as u32);
        let (max_pending, max_pending_bytes) = (2, 1500);
        let welcome = v1::Welcome {
            node,
            incarnation: 1,
            max_body_bytes,
            max_pending,
            max_pending_bytes,
            reads_runs: false,
        };
        wire.send(Down::Welcome(welcome));
        self.0.send(wire).await.map_err(|_| Status::unavailable("the test is over"))?;
        Ok(Response::new(ReceiverStream::new(frames)))
    }

    async fn call(
        &self,
        _: Request<v1::CallRequest>,
    ) -> Result<Response<v1::CallResponse>, Status> {
        Err(Status::unimplemented("not scripted"))
    }

    async fn host_type(
        &self,
        _: Request<v1::HostTypeRequest>,
    ) -> Result<Response<v1::HostTypeResponse>, Status> {
        Ok(Response::new(v1::HostTypeResponse::default()))
    }
}

pub(crate) struct Node {
    pub(crate) address: String,
    wires: mpsc::Receiver<Wire>,
    _server: JoinSet<Result<(), tonic::transport::Error>>,
}

impl Node {
    pub(crate) async fn start() -> Self {
        Self::start_on(Server::builder()).await
    }

    pub(crate) async fn start_on(builder: Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a free port");
        let address = listener.local_addr().expect("an address").to_string();
        let (sender, wires) = mpsc::channel(8);
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let mut server = JoinSet::new();
        server
            .spawn(builder.serve_with_incoming(SwitchServiceServer::new(Switch(sender)), incoming));
        Self { address, wires, _server: server }
    }

    /// The next stream, with the client's own process attached.
    pub(crate) async fn accept(&mut self) -> Wire {
        let mut wire = soon(self.wires.recv()).await.expect("a stream");
        assert_eq!(wire.attach("client@n1/1/1").await.class, "");
        wire
    }

    pub(crate) async fn client(&mut self, options: Options) -> (Client, Wire) {
        let options = options.connect_timeout(Duration::from_secs(30));
        let (client, wire) = tokio::join!(options.connect(), self.accept());
        (client.expect("a client"), wire)
    }
}

/// A node, a client of it, and the stream between them.
pub(crate) async fn pair() -> (Node, Client, Wire) {
    let mut node = Node::start().await;
    let (client, wire) = node.client(Options::new(&node.address)).await;
    (node, client, wire)
}

/// The node's side of one stream. Dropping it ends the stream.
pub(crate) struct Wire {
    up: Streaming<AttachRequest>,
    down: mpsc::Sender<Result<AttachResponse, Status>>,
    unread: VecDeque<Up>,
}

impl Wire {
    pub(crate) async fn try_next(&mut self) -> Option<Up> {
        while self.unread.is_empty() {
            let batch = soon(self.up.message()).await.ok()??;
            self.unread.extend(batch.frames.into_iter().filter_map(|frame| frame.kind));
        }
        self.unread.pop_front()
    }

    pub(crate) async fn next(&mut self) -> Up {
        self.try_next().await.expect("a frame")
    }

    pub(crate) fn send(&self, kind: Down) {
        let batch = AttachResponse { frames: vec![NodeFrame { kind: Some(kind) }] };
        self.down.try_send(Ok(batch)).expect("an open stream");
    }

    pub(crate) async fn attach(&mut self, name: &str) -> v1::Materialize {
        let request = next!(self, Materialize);
        self.send(Down::Materialized(v1::Materialized {
            process: request.process,
            name: name.into(),
        }));
        request
    }

    /// Attaches a process of the class `work`, and returns its number too.
    pub(crate) async fn worker(&mut self, client: &Client, slots: u32) -> (Process, u32) {
        let process = client.materialize("work").slots(slots).open_inbox();
        let (process, request) = tokio::join!(process, self.attach("work@n1/1/2"));
        (process.expect("a process"), request.process)
    }

    /// Shows that the client has sent nothing more, and makes it take in all that it was sent.
    pub(crate) async fn assert_quiet(&mut self, client: &Client) {
        for _ in 0..2 {
            let alarm = client.alarm("probe@n1/1/9", 0).start();
            let id = next!(self, SendAlarm).id;
            self.succeed(id);
            soon(alarm).await.expect("a receipt");
        }
        assert_eq!(self.unread, []);
    }

    pub(crate) fn succeed(&self, id: u64) {
        self.send(Down::Succeeded(v1::Succeeded { ids: vec![id], by: "work@n1/1/2".into() }));
    }

    pub(crate) fn fail(&self, id: u64, failure: Failure) {
        self.send(Down::Failed(v1::Failed { id, failure: Some(failure) }));
    }

    pub(crate) fn signal(&self, connection: u64, kind: signal::Kind) {
        self.send(Down::Signal(v1::Signal { connection, kind: Some(kind) }));
    }

    pub(crate) async fn next_signal(&mut self) -> signal::Kind {
        next!(self, Signal).kind.expect("a kind of signal")
    }
}
