//! Relays: this node as one, and as a listener at each of the others.
//!
//! Every node keeps a line open to every relay. When another node cannot dial it, the relay rings
//! on that line, and the node dials back. So a node behind a NAT is reached like any other.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, TryStreamExt, future::select_ok, stream::BoxStream};
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};
use tonic::{Request, Response, Status, Streaming};
use trunkline_control_plane::relay_delay;
use trunkline_proto::{
    peer::{
        Envelope, ListenRequest, ListenResponse, RelayList, RelayNode, SpliceRequest,
        SpliceResponse,
        relay_service_client::RelayServiceClient,
        relay_service_server::{RelayService, RelayServiceServer},
        splice_request::Kind,
    },
    v1::Tables,
};

use crate::{
    access::listener::Server,
    base::network::{Traffic, cause},
    state::Node,
};

/// How long the other side of a call has to say its first word.
const FIRST_WORD_TIMEOUT: Duration = Duration::from_secs(3);

/// The pause before a relay is dialled again doubles from the first to the second.
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Relay(Arc<Node>);

pub(crate) fn service(node: &Arc<Node>) -> RelayServiceServer<Relay> {
    RelayServiceServer::new(Relay(node.clone()))
}

fn is_relay(tables: &Tables, node: &str) -> bool {
    tables.nads.iter().any(|nad| nad.relay && nad.node == node)
}

impl Relay {
    /// The tables, if they make this node a relay.
    fn on_duty(&self) -> Result<Arc<Tables>, Status> {
        let (tables, name) = (self.0.plane.tables(), &self.0.name);
        match is_relay(&tables, name) {
            true => Ok(tables),
            false => {
                Err(Status::failed_precondition(format!("{name} listens there, and is no relay")))
            }
        }
    }

    /// Ends a response when this node ceases to be a relay.
    fn while_on_duty<T>(
        &self,
        messages: impl Stream<Item = Result<T, Status>> + Send + 'static,
    ) -> Response<BoxStream<'static, Result<T, Status>>> {
        let node = self.0.clone();
        let off_duty = async move {
            while let tables = node.plane.tables()
                && is_relay(&tables, &node.name)
            {
                node.plane.past(tables.revision).await;
            }
        };
        Response::new(messages.take_until(off_duty).boxed())
    }
}

#[tonic::async_trait]
impl RelayService for Relay {
    type ListenStream = BoxStream<'static, Result<ListenResponse, Status>>;
    type SpliceStream = BoxStream<'static, Result<SpliceResponse, Status>>;

    async fn listen(
        &self,
        request: Request<ListenRequest>,
    ) -> Result<Response<Self::ListenStream>, Status> {
        let tables = self.on_duty()?;
        let Envelope { cluster_id, from, .. } = request.into_inner().envelope.unwrap_or_default();
        let from = from.unwrap_or_default();
        if cluster_id != tables.cluster_id {
            return Err(Status::failed_precondition("it belongs to another cluster"));
        }
        if tables.nodes.iter().any(|row| row.name == from.name && row.raft_id > from.raft_id) {
            return Err(Status::failed_precondition("another node has taken this one's place"));
        }
        let tickets = ReceiverStream::new(self.0.network.switchboard.listen(&from.name));
        Ok(self.while_on_duty(tickets.map(|ticket| Ok(ListenResponse { ticket }))))
    }

    async fn splice(
        &self,
        request: Request<Streaming<SpliceRequest>>,
    ) -> Result<Response<Self::SpliceStream>, Status> {
        self.on_duty()?;
        let mut requests = request.into_inner();
        let first = timeout(FIRST_WORD_TIMEOUT, requests.message()).await.unwrap_or(Ok(None))?;
        let node = self.0.clone();
        let sent = requests.map(move |request| match request {
            Ok(SpliceRequest { kind: Some(Kind::Data(data)) }) => {
                node.paths.count_relayed(data.len());
                Ok(data)
            }
            Ok(_) => Err(io::Error::other("the other node sent something that is no data")),
            Err(status) => Err(io::Error::other(cause(status))),
        });
        let switchboard = &self.0.network.switchboard;
        let from_other = match first.and_then(|first| first.kind) {
            Some(Kind::Node(node)) => switchboard.call(&node, sent.boxed()).await,
            Some(Kind::Ticket(ticket)) => switchboard.answer(ticket, sent.boxed()),
            _ => return Err(Status::invalid_argument("it names neither a node nor a ticket")),
        };
        let unavailable = |error: io::Error| Status::unavailable(error.to_string());
        let answers = from_other.map_err(unavailable)?.map_ok(|data| SpliceResponse { data });
        Ok(self.while_on_duty(answers.map_err(unavailable)))
    }
}

/// Keeps a line to every other relay, for ever. `server` serves the tunnels, which are `connections`.
pub(crate) async fn listen_at_all(node: Arc<Node>, server: Arc<Server>, connections: TaskTracker) {
    let envelope = node.plane.envelope().await;
    let listener = Listener { node: node.clone(), envelope, server, connections };
    let (mut known, mut lines) = (RelayList::default(), BTreeMap::new());
    loop {
        let relays = node.plane.relays_other_than(&known).await;
        for gone in known.nodes.iter().filter(|old| !relays.nodes.contains(old)) {
            lines.remove(&gone.name);
        }
        for relay in relays.nodes.iter().filter(|relay| relay.name != node.name) {
            lines.entry(relay.name.clone()).or_insert_with(|| {
                AbortOnDropHandle::new(tokio::spawn(listener.clone().keep_line(relay.clone())))
            });
        }
        known = relays;
    }
}

#[derive(Clone)]
struct Listener {
    node: Arc<Node>,
    envelope: Envelope,
    server: Arc<Server>,
    connections: TaskTracker,
}

impl Listener {
    async fn keep_line(self, relay: RelayNode) {
        let (name, mut pause, mut has_warned) = (&relay.name, FIRST_RETRY, false);
        loop {
            match self.open_line(&relay).await {
                Ok((address, rings)) => {
                    tracing::info!(event = "path", "listening at the relay {name}, at {address}");
                    self.answer_all(address, rings).await;
                    (pause, has_warned) = (FIRST_RETRY, false);
                }
                // The first failures are routine: the relay may not yet know that it is one.
                Err(why) if pause == LONGEST_RETRY && !has_warned => {
                    tracing::warn!(event = "path", "cannot listen at the relay {name}: {why}");
                    has_warned = true;
                }
                Err(_) => {}
            }
            sleep(pause).await;
            pause = LONGEST_RETRY.min(pause * 2);
        }
    }

    /// Opens a line at the best of a relay's addresses that answers.
    async fn open_line<'a>(
        &self,
        relay: &'a RelayNode,
    ) -> Result<(&'a str, Streaming<ListenResponse>), String> {
        let attempts = relay.addresses.iter().enumerate().map(|(rank, address)| {
            Box::pin(async move {
                sleep(relay_delay(rank) - relay_delay(0)).await;
                let channel = self.node.network.dial(address, Traffic::Requests);
                let mut client = RelayServiceClient::new(channel);
                let request = ListenRequest { envelope: Some(self.envelope.clone()) };
                let answer = timeout(FIRST_WORD_TIMEOUT, client.listen(request)).await;
                let rings = answer.map_err(|_| "it does not answer")?.map_err(cause)?;
                Ok::<_, String>((address.as_str(), rings.into_inner()))
            })
        });
        if relay.addresses.is_empty() {
            return Err("it has no address yet".into());
        }
        Ok(select_ok(attempts).await?.0)
    }

    /// Dials back for each ring, until the line breaks. The relay limits how many wait.
    async fn answer_all(&self, relay: &str, mut rings: Streaming<ListenResponse>) {
        while let Ok(Some(ListenResponse { ticket })) = rings.message().await {
            let (network, server) = (self.node.network.clone(), self.server.clone());
            let relay = relay.to_owned();
            self.connections.spawn(async move {
                match network.answer(&relay, ticket).await {
                    Ok(tunnel) => server.serve_tunnel(tunnel).await,
                    Err(error) => tracing::debug!("cannot answer the relay at {relay}: {error}"),
                }
            });
        }
    }
}
