//! One link: the two streams of parcels that carry a lane, in the node's own gRPC framing.

use std::{convert::Infallible, sync::Arc};

use axum::{
    body::Body,
    http::{Request, header},
};
use futures_util::{Stream, StreamExt, stream};
use http_body_util::StreamBody;
use tonic::{Code, Status, transport::Channel};
use tower::ServiceExt;
use trunkline_proto::{Parcel, peer::Batch};

use crate::{
    access::grpc::{self, Messages},
    base::network::cause,
    driver::hub::OpenLink,
};

pub(super) const PATH: &str = "/trunkline.peer.v1.TrunkService/Link";

/// Nodes may have different body limits, and trust each other to keep to their own.
pub(super) fn parcels(body: Body) -> Messages {
    Messages::new(body, usize::MAX, None)
}

pub(super) fn outgoing(
    hello: Batch,
    link: Arc<OpenLink>,
) -> impl Stream<Item = Parcel> + Send + use<> {
    stream::iter([Parcel(hello.into())]).chain(stream::poll_fn(move |cx| link.poll_take(cx)))
}

/// Begins to send parcels to another node, and gives those that it sends back.
pub(super) async fn call(
    channel: Channel,
    outgoing: impl Stream<Item = Parcel> + Send + 'static,
) -> Result<Messages, Status> {
    let frames = outgoing.flat_map(grpc::data_frames).map(Ok::<_, Infallible>);
    let request = Request::post(PATH)
        .header(header::CONTENT_TYPE, "application/grpc")
        .header(header::TE, "trailers")
        .body(tonic::body::Body::new(StreamBody::new(frames)))
        .map_err(|error| Status::from_error(error.into()))?;
    let response =
        channel.oneshot(request).await.map_err(|error| Status::from_error(error.into()))?;
    match Status::from_header_map(response.headers()) {
        Some(refusal) if refusal.code() != Code::Ok => Err(refusal),
        _ => Ok(parcels(Body::new(response.into_body()))),
    }
}

/// Feeds a link's parcels to the switch until the connection or the link ends, and says why.
pub(super) async fn read(
    link: Arc<OpenLink>,
    mut incoming: Messages,
    count: impl Fn(&Parcel),
) -> String {
    let reading = async {
        loop {
            match incoming.next_trusted().await {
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
    // Polled only when it has been woken, since each poll takes the switch's lock.
    let mut ended = stream::FuturesUnordered::from_iter([link.ended()]);
    tokio::select! {
        biased;
        why = reading => {
            link.close();
            why
        }
        _ = ended.next() => "it fell silent".into(),
    }
}
