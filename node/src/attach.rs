//! `SwitchService`: clients' streams and single calls.

use std::{future::poll_fn, sync::Arc, task::Poll};

use axum::{
    extract::State, middleware::map_response_with_state, response::Response as HttpResponse,
};
use futures_util::{FutureExt, StreamExt, stream, stream::BoxStream};
use tokio_util::task::AbortOnDropHandle;
use tonic::{Code, Request, Response, Status, Streaming, service::Routes};
use trunkline_proto::{
    name,
    v1::{
        self as api, Delivered, Disposition, Failure, client_frame, node_frame,
        switch_service_server::{SwitchService, SwitchServiceServer},
    },
};

use crate::{
    hub::Session,
    node::{Node, Phase, authorization},
};

struct Clients(Arc<Node>);

pub(crate) fn routes(node: &Arc<Node>) -> Routes {
    let service = SwitchServiceServer::new(Clients(node.clone()));
    let routes = Routes::new(service.max_decoding_message_size(node.batch_bytes()));
    let explain = map_response_with_state(node.body_bytes, explain_too_long);
    routes.into_axum_router().layer(explain).into()
}

/// Tonic refuses a request that is far too large before any handler sees it, with no disposition.
async fn explain_too_long(State(limit): State<usize>, response: HttpResponse) -> HttpResponse {
    match Status::from_header_map(response.headers()) {
        Some(status) if status.code() == Code::OutOfRange => {
            let message =
                format!("the body is over {limit} bytes; use a connection, or raise --max-body");
            Status::from(Failure::refused(Disposition::MessageTooLong, message)).into_http()
        }
        _ => response,
    }
}

#[tonic::async_trait]
impl SwitchService for Clients {
    type AttachStream = BoxStream<'static, Result<api::AttachResponse, Status>>;

    async fn attach(
        &self,
        request: Request<Streaming<api::AttachRequest>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let credential = authorization(&request).map(<[u8]>::to_vec);
        let (hub, identity) = self.0.admit(credential.as_deref()).await?;
        let session = Arc::new(hub.open_session(identity)?);
        // A task of its own, so that the client is heard even while it is slow to listen.
        let reading = read(self.0.clone(), session.clone(), request.into_inner());
        let mut reader = Some(AbortOnDropHandle::new(tokio::spawn(reading)));
        let batches = stream::poll_fn(move |cx| {
            let Some(running) = &mut reader else { return Poll::Ready(None) };
            if let Poll::Ready(frames) = session.poll_take(cx) {
                return Poll::Ready(Some(Ok(api::AttachResponse { frames })));
            }
            let ended = std::task::ready!(running.poll_unpin(cx));
            reader = None;
            Poll::Ready(ended.ok().and_then(Result::err).map(Err))
        });
        Ok(Response::new(batches.boxed()))
    }

    async fn call(
        &self,
        request: Request<api::CallRequest>,
    ) -> Result<Response<api::CallResponse>, Status> {
        let credential = authorization(&request).map(<[u8]>::to_vec);
        Ok(Response::new(call(&self.0, credential.as_deref(), request.into_inner()).await?))
    }

    async fn host_type(
        &self,
        request: Request<api::HostTypeRequest>,
    ) -> Result<Response<api::HostTypeResponse>, Status> {
        self.0.admit(authorization(&request)).await?;
        let bad_host = |message| Failure::refused(Disposition::BadHost, message);
        let node = match request.get_ref().node.as_str() {
            "" => self.0.name.clone(),
            node => name::place(node).map_err(|error| bad_host(error.to_string()))?,
        };
        let tables = self.0.plane.tables();
        let row = tables.nodes.iter().find(|row| row.name == node);
        let row = row.ok_or_else(|| {
            bad_host(format!("no node is named {node:?}; see `trunkline status`"))
        })?;
        let lids = tables.lids.iter().filter(|lid| lid.nodes.contains(&node));
        let lids = lids.map(|lid| lid.name.clone()).collect();
        Ok(Response::new(api::HostTypeResponse { platform: row.platform.clone(), node, lids }))
    }
}

/// Feeds a client's batches to the switch until either side is done.
async fn read(
    node: Arc<Node>,
    session: Arc<Session>,
    mut batches: Streaming<api::AttachRequest>,
) -> Result<(), Status> {
    let reading = async {
        while let Some(batch) = batches.message().await.map_err(malformed)? {
            session
                .give(batch.frames)
                .map_err(|violation| Status::invalid_argument(violation.0))?;
        }
        Ok(())
    };
    let ended = tokio::select! {
        ended = reading => ended,
        () = node.reaches(Phase::Stopped) => Err(cut_off(&node).into()),
    };
    session.close();
    ended
}

/// Tonic reports bytes that do not decode as the server's fault.
fn malformed(status: Status) -> Status {
    match status.code() {
        Code::Internal => Status::invalid_argument(status.message()),
        _ => status,
    }
}

fn cut_off(node: &Node) -> Failure {
    let message = format!("{} has stopped; use another node", node.name);
    Failure::new(Disposition::ShuttingDown, Delivered::Unknown, message)
}

/// Makes one call, as a process that lasts just as long. Dropping the future rescinds it.
pub(crate) async fn call(
    node: &Node,
    authorization: Option<&[u8]>,
    request: api::CallRequest,
) -> Result<api::CallResponse, Failure> {
    let (hub, identity) = node.admit(authorization).await?;
    let session = hub.open_session(identity)?;
    let api::CallRequest { address: to, body, headers, timeout_ms, no_wait } = request;
    let send = api::Send { to, body, headers, timeout_ms, no_wait, ..api::Send::default() };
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
                node_frame::Kind::Answered(api::Answered { by, body, headers, .. }) => {
                    return Ok(api::CallResponse { body, headers, process: by });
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
