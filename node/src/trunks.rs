//! Gives the switch's trunks their connections: dials the nodes that it should, and answers
//! the others. What is said on them is the switch's business.

use std::{collections::BTreeMap, error::Error, sync::Arc, time::Duration};

use anyhow::{Context, anyhow};
use futures_util::{Stream, StreamExt, stream, stream::BoxStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Request, Response, Status, Streaming};
use trunkline_proto::{
    Parcel,
    peer::{
        Batch,
        trunk_service_client::TrunkServiceClient,
        trunk_service_server::{TrunkService, TrunkServiceServer},
    },
    v1::Tables,
};
use trunkline_switch::Lane;

use crate::{
    hub::{Hub, OpenLink},
    node::Node,
};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(400);
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);

/// Nodes may have different body limits, and trust each other to keep to their own.
const NO_LIMIT: usize = usize::MAX;

pub(crate) struct Trunks(Arc<Node>);

pub(crate) fn service(node: &Arc<Node>) -> TrunkServiceServer<Trunks> {
    TrunkServiceServer::new(Trunks(node.clone())).max_decoding_message_size(NO_LIMIT)
}

#[tonic::async_trait]
impl TrunkService for Trunks {
    type LinkStream = BoxStream<'static, Result<Parcel, Status>>;

    async fn link(
        &self,
        request: Request<Streaming<Parcel>>,
    ) -> Result<Response<Self::LinkStream>, Status> {
        let hub = self.0.hub()?.clone();
        let mut incoming = request.into_inner();
        let hello = tokio::time::timeout(HELLO_TIMEOUT, incoming.message()).await;
        let hello = hello.map_err(|_| Status::deadline_exceeded("no Hello came"))??;
        let accepted = hub.with(|switch, now| switch.accept(now, &hello.unwrap_or_default().0));
        let (link, answer) = accepted.map_err(|refusal| Status::failed_precondition(refusal.0))?;
        let Some(link) = link else {
            return Ok(Response::new(stream::iter([Ok(Parcel(answer.into()))]).boxed()));
        };
        let link = Arc::new(OpenLink { hub, link });
        let parcels = outgoing(answer, link.clone());
        let reader = AbortOnDropHandle::new(tokio::spawn(read(link, incoming)));
        let parcels = parcels.map(move |parcel| {
            let _owned = &reader;
            Ok(parcel)
        });
        Ok(Response::new(parcels.boxed()))
    }
}

fn outgoing(hello: Batch, link: Arc<OpenLink>) -> impl Stream<Item = Parcel> + Send + use<> {
    stream::iter([Parcel(hello.into())]).chain(stream::poll_fn(move |cx| link.poll_take(cx)))
}

/// Feeds a link's parcels to the switch until the connection or the link ends.
async fn read(link: Arc<OpenLink>, mut incoming: Streaming<Parcel>) {
    let reading = async {
        while let Ok(Some(parcel)) = incoming.message().await
            && link.give(parcel).is_ok()
        {}
    };
    tokio::select! {
        biased;
        () = reading => link.close(),
        () = link.ended() => {}
    }
}

/// The innermost cause, which is the one that helps.
fn cause(status: Status) -> anyhow::Error {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    anyhow!(root.map_or_else(|| status.message().to_owned(), ToString::to_string))
}

/// The addresses that messages may use between this node and each that it dials.
fn paths(hub: &Hub, here: &str, tables: &Tables) -> BTreeMap<String, Vec<String>> {
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    let enabled = || tables.nads.iter().filter(|nad| !nad.disabled);
    if enabled().any(|nad| nad.node == here) {
        for nad in enabled().filter(|nad| hub.with(|switch, _| switch.dials(&nad.node))) {
            paths.entry(nad.node.clone()).or_default().push(nad.address.clone());
        }
    }
    paths
}

/// Keeps every lane to every such node linked, as the NAD table changes.
pub(crate) async fn dial_all(
    node: Arc<Node>,
    hub: Arc<Hub>,
    mut tables: watch::Receiver<Arc<Tables>>,
) {
    let mut diallers = BTreeMap::new();
    loop {
        let current = tables.borrow_and_update().clone();
        let paths = paths(&hub, &node.name, &current);
        diallers.retain(|(peer, addresses), _| paths.get(peer) == Some(addresses));
        for path in paths {
            diallers.entry(path).or_insert_with_key(|(peer, addresses)| {
                Lane::ALL.map(|lane| {
                    let dialler =
                        Dialler { node: node.clone(), hub: hub.clone(), peer: peer.clone(), lane };
                    AbortOnDropHandle::new(tokio::spawn(dialler.run(addresses.clone())))
                })
            });
        }
        if tables.changed().await.is_err() {
            return;
        }
    }
}

struct Dialler {
    node: Arc<Node>,
    hub: Arc<Hub>,
    peer: String,
    lane: Lane,
}

impl Dialler {
    async fn run(self, addresses: Vec<String>) {
        let mut retry = FIRST_RETRY;
        let mut last_problems = vec![String::new(); addresses.len()];
        for (index, address) in addresses.iter().enumerate().cycle() {
            let problem = match self.link(address).await {
                Ok(()) => {
                    retry = FIRST_RETRY;
                    String::new()
                }
                Err(error) => error.to_string(),
            };
            // One lane speaks for the three, and says each thing once.
            if self.lane == Lane::Urgent && !problem.is_empty() && problem != last_problems[index] {
                tracing::info!(
                    "cannot link to {} at {address}, and will keep trying: {problem}",
                    self.peer
                );
            }
            last_problems[index] = problem;
            tokio::time::sleep(retry.mul_f32(rand::random_range(0.5..1.0))).await;
            retry = LONGEST_RETRY.min(retry * 2);
        }
    }

    /// Carries the lane over one connection. It is an error only if that never worked.
    async fn link(&self, address: &str) -> anyhow::Result<()> {
        let (link, hello) = self.hub.with(|switch, now| switch.dial(now, &self.peer, self.lane));
        let link = Arc::new(OpenLink { hub: self.hub.clone(), link });
        // The connection keeps the outgoing stream, and may outlive this call.
        let _closing = OpenLink { hub: self.hub.clone(), link: link.link };
        let channel = self.node.security.dial(address);
        let mut client = TrunkServiceClient::new(channel).max_decoding_message_size(NO_LIMIT);
        let greeting = async {
            let mut incoming = client.link(outgoing(hello, link.clone())).await?.into_inner();
            Ok((incoming.message().await?, incoming))
        };
        let greeted = tokio::time::timeout(HELLO_TIMEOUT, greeting).await;
        let (answer, incoming) = greeted.context("it does not answer")?.map_err(cause)?;
        link.give(answer.unwrap_or_default()).map_err(|ended| anyhow!(ended.0))?;
        read(link, incoming).await;
        Ok(())
    }
}
