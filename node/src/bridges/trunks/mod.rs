//! Gives the switch's trunks their connections. What is said on them is the switch's business.
//!
//! `paths` says which paths there are, `dial` keeps each trunk on the best that works, and this
//! module answers the nodes that dial.

mod dial;
mod paths;

use std::{sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, stream, stream::BoxStream};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Request, Response, Status, Streaming};
use trunkline_proto::{
    Parcel,
    peer::{
        Batch, ProbeRequest, ProbeResponse,
        trunk_service_server::{TrunkService, TrunkServiceServer},
    },
};

pub(crate) use self::{
    dial::{dial_all, glance, survey},
    paths::dialled_by,
};
use crate::{driver::hub::OpenLink, state::Node};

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
        let hello = hello.unwrap_or_default().0;
        let route = hello.hello.as_ref().and_then(|hello| hello.route.clone()).unwrap_or_default();
        paths::admit(&self.0.plane.tables(), &self.0.name, &route)
            .map_err(Status::failed_precondition)?;
        let accepted = hub.with(|switch, now| switch.accept(now, &hello));
        let (link, answer) = accepted.map_err(|refusal| Status::failed_precondition(refusal.0))?;
        let Some(link) = link else {
            return Ok(Response::new(stream::iter([Ok(Parcel(answer.into()))]).boxed()));
        };
        let link = Arc::new(OpenLink { hub, link });
        let parcels = outgoing(answer, link.clone());
        let reader = AbortOnDropHandle::new(tokio::spawn(read(link, incoming, |_| {})));
        let parcels = parcels.map(move |parcel| {
            let _owned = &reader;
            Ok(parcel)
        });
        Ok(Response::new(parcels.boxed()))
    }

    async fn probe(
        &self,
        request: Request<ProbeRequest>,
    ) -> Result<Response<ProbeResponse>, Status> {
        // A node is in the tables a moment before it has its switch.
        _ = tokio::time::timeout(HELLO_TIMEOUT / 2, self.0.hub.wait()).await;
        self.0.hub().map_err(|failure| Status::unavailable(failure.message))?;
        let route = request.into_inner().route.unwrap_or_default();
        paths::admit(&self.0.plane.tables(), &self.0.name, &route)
            .map_err(Status::failed_precondition)?;
        Ok(Response::new(ProbeResponse {}))
    }
}

fn outgoing(hello: Batch, link: Arc<OpenLink>) -> impl Stream<Item = Parcel> + Send + use<> {
    stream::iter([Parcel(hello.into())]).chain(stream::poll_fn(move |cx| link.poll_take(cx)))
}

/// Feeds a link's parcels to the switch until the connection or the link ends, and says why.
async fn read(
    link: Arc<OpenLink>,
    mut incoming: Streaming<Parcel>,
    count: impl Fn(&Parcel),
) -> String {
    let reading = async {
        loop {
            match incoming.message().await {
                Ok(Some(parcel)) => {
                    count(&parcel);
                    if let Err(ended) = link.give(parcel) {
                        return ended.0;
                    }
                }
                Ok(None) => return "the other node ended the link".into(),
                Err(status) => return cause(status),
            }
        }
    };
    tokio::select! {
        biased;
        why = reading => {
            link.close();
            why
        }
        () = link.ended() => "it fell silent".into(),
    }
}

/// The innermost cause, which is the one that helps.
fn cause(status: Status) -> String {
    let first = std::error::Error::source(&status);
    let root = std::iter::successors(first, |&error| error.source()).last();
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
