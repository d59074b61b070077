//! `SwitchService`: clients' streams and single calls.

mod halves;

use std::{future::poll_fn, sync::Arc, task::Poll};

use axum::{Extension, Router, body::Body, http::HeaderMap, response::Response, routing::post};
use futures_util::{FutureExt, StreamExt, stream};
use tokio_util::task::AbortOnDropHandle;
use tonic::Status;
use trunkline_proto::{
    name,
    v1::{self as api, Delivered, Disposition, Failure, client_frame, node_frame},
};
use trunkline_switch::Right;

use crate::{
    access::{
        Admitted,
        grpc::{self, Messages, SMALL_REQUEST_BYTES},
    },
    base::transport::batch_bytes,
    driver::hub::Session,
    state::{Node, Phase},
};

pub(crate) fn routes() -> Router {
    Router::new()
        .route("/trunkline.v1.SwitchService/Attach", post(attach))
        .route("/trunkline.v1.SwitchService/Call", post(unary_call))
        .route("/trunkline.v1.SwitchService/HostType", post(host_type))
        .route("/trunkline.v1.SwitchService/Resolve", post(resolve))
}

fn messages(admitted: &Admitted, body: Body) -> Messages {
    Messages::new(body, batch_bytes(&admitted.node.limits), Some(admitted.clone()))
}

fn open_session(admitted: &Admitted) -> Result<Session, Failure> {
    admitted.node.hub()?.open_session(admitted.credential.identity.clone())
}

async fn attach(Extension(admitted): Extension<Admitted>, body: Body) -> Response {
    let session = match open_session(&admitted) {
        Ok(session) => Arc::new(session),
        Err(failure) => return grpc::unary(Err(failure.into())),
    };
    // A task of its own, so that the client is heard even while it is slow to listen.
    let reading = read(session.clone(), messages(&admitted, body), admitted);
    let mut reader = Some(AbortOnDropHandle::new(tokio::spawn(reading)));
    let batches = stream::poll_fn(move |cx| {
        let Some(running) = &mut reader else { return Poll::Ready(None) };
        if let Poll::Ready(frames) = session.poll_take(cx) {
            return Poll::Ready(Some(Ok(api::AttachResponse { frames })));
        }
        let ended = std::task::ready!(running.poll_unpin(cx));
        reader = None;
        Poll::Ready(Some(Err(ended.unwrap_or_else(|_| Status::internal("it failed")))))
    });
    grpc::streaming(batches.flat_map(|batch| match batch {
        Ok(batch) => grpc::data_frames(batch).left_stream(),
        Err(ended) => stream::iter([grpc::trailers(&ended)]).right_stream(),
    }))
}

/// Feeds a client's batches to the switch until either side is done, and says how it ended.
async fn read(session: Arc<Session>, mut batches: Messages, admitted: Admitted) -> Status {
    let give = |frames| session.give(frames).map_err(|fault| Status::invalid_argument(fault.0));
    let reading = async {
        while let Some(api::AttachRequest { mut frames }) = batches.next().await? {
            // The journal syncs once for all that it gets together, so its batches are best left whole.
            if halves::is_large(&frames) && !session.with(|switch, _, id| switch.uses_journal(id)) {
                let second_half = halves::split_off(&mut frames);
                give(std::mem::replace(&mut frames, second_half))?;
                // What the first half has led to is written meanwhile.
                tokio::task::yield_now().await;
            }
            give(frames)?;
        }
        Ok(Status::ok(""))
    };
    // Polled only when it has been woken, and not for each batch.
    let mut interruption = stream::FuturesUnordered::from_iter([async {
        tokio::select! {
            // The guard would notice only when the client reads.
            failure = admitted.credential.revoked(Right::Enter) => failure,
            () = admitted.node.reaches(Phase::Stopped) => cut_off(&admitted.node),
        }
    }]);
    let ended = tokio::select! {
        biased;
        Some(failure) = interruption.next() => Err(failure.into()),
        ended = reading => ended,
    };
    session.close();
    ended.unwrap_or_else(|status| status)
}

fn cut_off(node: &Node) -> Failure {
    let message = format!("{} has stopped; use another node", node.name);
    Failure::new(Disposition::ShuttingDown, Delivered::Unknown, message)
}

/// These are a message's headers as they stand, in gRPC's metadata and in HTTP alike.
pub(crate) const TRACE_HEADERS: [&str; 2] = ["traceparent", "tracestate"];

async fn unary_call(
    Extension(admitted): Extension<Admitted>,
    metadata: HeaderMap,
    body: Body,
) -> Response {
    let answer = async {
        let mut request: api::CallRequest = messages(&admitted, body).only().await?;
        for name in TRACE_HEADERS {
            if let Some(value) = metadata.get(name).and_then(|value| value.to_str().ok()) {
                request.headers.entry(name.into()).or_insert_with(|| value.into());
            }
        }
        let reply = call(&admitted, request).await?;
        Ok(admitted.counted(grpc::encoded(&reply))?)
    };
    grpc::unary(answer.await)
}

/// Makes one call, as a process that lasts just as long. Dropping the future rescinds it.
pub(crate) async fn call(
    admitted: &Admitted,
    request: api::CallRequest,
) -> Result<api::CallResponse, Failure> {
    let (node, session) = (&admitted.node, open_session(admitted)?);
    let api::CallRequest { address: to, body, headers, timeout_ms, no_wait, one_way, label } =
        request;
    let label = label.map(Box::new);
    let send = api::Send {
        to,
        body,
        headers,
        timeout_ms,
        no_wait,
        one_way,
        label,
        ..api::Send::default()
    };
    let frames =
        [client_frame::Kind::Materialize(Default::default()), client_frame::Kind::Send(send)];
    session
        .give(frames.map(|kind| api::ClientFrame { kind: Some(kind) }).into())
        .map_err(|violation| Failure::refused(Disposition::TransmissionError, violation.0))?;
    loop {
        let frames = tokio::select! {
            biased;
            frames = poll_fn(|cx| session.poll_take(cx)) => frames,
            () = node.reaches(Phase::Stopped) => return Err(cut_off(node)),
        };
        for kind in frames.into_iter().filter_map(|frame| frame.kind) {
            match kind {
                node_frame::Kind::Answered(api::Answered {
                    by, body, headers, sequence, ..
                }) => {
                    return Ok(api::CallResponse {
                        body,
                        headers,
                        process: by,
                        sequence,
                        repeated: false,
                    });
                }
                node_frame::Kind::Succeeded(api::Succeeded { by, .. }) => {
                    return Ok(api::CallResponse { process: by, ..Default::default() });
                }
                node_frame::Kind::Stored(stored) => {
                    let (sequence, repeated) = (stored.sequences[0], !stored.repeated.is_empty());
                    return Ok(api::CallResponse { sequence, repeated, ..Default::default() });
                }
                node_frame::Kind::Failed(api::Failed { failure, .. })
                | node_frame::Kind::Stopped(api::Stopped { failure, .. }) => {
                    return Err(failure.unwrap_or_default());
                }
                _ => {}
            }
        }
    }
}

async fn host_type(Extension(admitted): Extension<Admitted>, body: Body) -> Response {
    let answer = async {
        let request = Messages::new(body, SMALL_REQUEST_BYTES, None).only().await?;
        Ok(grpc::encoded(&describe(&admitted.node, &request)?))
    };
    grpc::unary(answer.await)
}

async fn resolve(Extension(admitted): Extension<Admitted>, body: Body) -> Response {
    let answer = async {
        let request: api::ResolveRequest =
            Messages::new(body, SMALL_REQUEST_BYTES, None).only().await?;
        let (tables, place) = (admitted.node.plane.tables(), request.place.to_ascii_lowercase());
        tables.check_enabled(&place)?;
        Ok(grpc::encoded(&api::ResolveResponse { nodes: tables.members(&place)? }))
    };
    grpc::unary(answer.await)
}

fn describe(here: &Node, request: &api::HostTypeRequest) -> Result<api::HostTypeResponse, Failure> {
    let bad_host = |message| Failure::refused(Disposition::BadHost, message);
    let node = match request.node.as_str() {
        "" => here.name.clone(),
        node => name::place(node).map_err(|error| bad_host(error.to_string()))?,
    };
    let tables = here.plane.tables();
    let row = tables.nodes.iter().find(|row| row.name == node);
    let row =
        row.ok_or_else(|| bad_host(format!("no node is named {node:?}; see `trunkline status`")))?;
    let lids = tables.lids.iter().filter(|lid| lid.nodes.contains(&node));
    let lids = lids.map(|lid| lid.name.clone()).collect();
    Ok(api::HostTypeResponse { platform: row.platform.clone(), node, lids })
}
