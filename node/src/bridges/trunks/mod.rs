//! Gives the switch's trunks their connections. What is said on them is the switch's business.
//!
//! `paths` says which paths there are, `dial` keeps each trunk on the best that works, `link` carries
//! one lane, and this module answers the nodes that dial.

mod dial;
mod link;
mod paths;

use std::{sync::Arc, time::Duration};

use axum::{Router, body::Body, extract::State, response::Response, routing::post};
use futures_util::{StreamExt, stream};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use trunkline_proto::{
    Parcel,
    peer::{ProbeRequest, ProbeResponse, Route},
};

pub(crate) use self::{
    dial::{dial_all, glance, survey},
    paths::dialled_by,
};
use crate::{
    access::grpc::{self, Messages, SMALL_REQUEST_BYTES},
    driver::hub::OpenLink,
    state::Node,
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(3);

/// `TrunkService`.
pub(crate) fn routes(node: &Arc<Node>) -> Router {
    let accept =
        async |State(node), body| accept(node, body).await.unwrap_or_else(Status::into_http);
    let probe = async |State(node), body| grpc::unary(probe(node, body).await);
    Router::new()
        .route(link::PATH, post(accept))
        .route("/trunkline.peer.v1.TrunkService/Probe", post(probe))
        .with_state(node.clone())
}

fn admit(node: &Node, route: Option<Route>) -> Result<(), Status> {
    paths::admit(&node.plane.tables(), &node.name, &route.unwrap_or_default())
        .map_err(Status::failed_precondition)
}

async fn accept(node: Arc<Node>, body: Body) -> Result<Response, Status> {
    let (hub, mut incoming) = (node.hub()?.clone(), link::parcels(body));
    let hello = timeout(HELLO_TIMEOUT, incoming.next_trusted::<Parcel>()).await;
    let hello = hello.map_err(|_| Status::deadline_exceeded("no Hello came"))??;
    let hello = hello.unwrap_or_default().0;
    admit(&node, hello.hello.as_ref().and_then(|hello| hello.route.clone()))?;
    let accepted = hub.with(|switch, now| switch.accept(now, &hello));
    let (link, answer) = accepted.map_err(|refusal| Status::failed_precondition(refusal.0))?;
    let Some(link) = link else {
        return Ok(grpc::unary(Ok(grpc::encoded(&Parcel(answer.into())))));
    };
    let link = Arc::new(OpenLink { hub, link });
    let frames = link::outgoing(answer, link.clone()).flat_map(grpc::data_frames);
    let reader = AbortOnDropHandle::new(tokio::spawn(link::read(link, incoming, |_| {})));
    let end = stream::once(async move {
        drop(reader);
        grpc::trailers(&Status::ok(""))
    });
    Ok(grpc::streaming(frames.chain(end)))
}

async fn probe(node: Arc<Node>, body: Body) -> Result<bytes::Bytes, Status> {
    let request: ProbeRequest = Messages::new(body, SMALL_REQUEST_BYTES, None).only().await?;
    // A node is in the tables a moment before it has its switch.
    _ = timeout(HELLO_TIMEOUT / 2, node.hub.wait()).await;
    node.hub().map_err(|failure| Status::unavailable(failure.message))?;
    admit(&node, request.route)?;
    Ok(grpc::encoded(&ProbeResponse {}))
}
