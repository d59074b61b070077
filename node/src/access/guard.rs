//! The guard itself: it lets a request through to its handler, or refuses it.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use axum::{
    body::{Body, HttpBody},
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use hyper::body::{Frame, SizeHint};
use tonic::{Code, Status};
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use trunkline_control_plane::Caller;
use trunkline_proto::v1::{Delivered, Disposition, Failure};

use super::{
    admitted::{Admitted, Refusal, Seat},
    credential::{Credential, not_permitted},
    grpc,
    listener::Peer,
    needs::Need,
    origin,
    rejection::Rejection,
};
use crate::{base::telemetry::refused, state::Node};

pub(crate) async fn guard_grpc(
    State(node): State<Arc<Node>>,
    request: Request,
    next: Next,
) -> Response {
    let outcome = guard(&node, Need::of_rpc(request.uri().path()), request, next).await;
    outcome.unwrap_or_else(|refusal| Status::from(refusal).into_http())
}

pub(crate) async fn guard_http(
    State((node, need)): State<(Arc<Node>, Need)>,
    request: Request,
    next: Next,
) -> Response {
    guard(&node, need, request, next).await.map_err(Rejection::from).into_response()
}

/// The part of a request that names the class that it is about.
#[derive(prost::Message)]
struct AboutClass {
    #[prost(string, tag = "1")]
    class: String,
}

async fn guard(
    node: &Arc<Node>,
    need: Need,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    let peer = Peer::of(request.extensions());
    let uri = request.uri().clone();
    // A path is outside text, but can hold no blank and no control character.
    let path = &uri.path()[..uri.path().floor_char_boundary(160)];
    let log = |refusal: &Refusal| {
        if refusal.failure.disposition() != Disposition::ShuttingDown {
            refused(format_args!("{path} from {}: {}", peer.address, refusal.failure));
        }
    };
    let checked = origin::check(request.headers(), &node.access.hosts, peer.is_tls());
    checked.map_err(|why| Refusal::from(not_permitted(why))).inspect_err(log)?;
    if need == Need::Nothing || need == Need::Nearness && peer.is_near() {
        let turn = peer.open_request().map_err(Refusal::from).inspect_err(log)?;
        return Ok(next.run(request).await.map(|body| Guarded::new(body, turn, None)));
    }

    node.started().await;
    let admit = |headers| {
        let credential = Credential::shown(node, headers).map_err(Refusal::unauthenticated)?;
        let (access, user) = (&node.access, &credential.user);
        if !peer.is_known() {
            peer.seat(Seat {
                credential: credential.clone(),
                _ticket: access.clients.take(user, 1)?,
            });
        }
        let stream = access.streams.take(user, 1)?;
        Ok((credential, stream))
    };
    let (credential, stream) = admit(request.headers()).inspect_err(log)?;
    let mut class = String::new();
    if matches!(need, Need::Observe | Need::Replay | Need::Serve)
        && uri.path().starts_with("/trunkline.")
    {
        // Tonic would set aside as much as a request declares, up to what an admin may send.
        let message;
        (request, message) = match grpc::read_small(request).await {
            Ok(read) => read,
            Err(status) => return Ok(status.into_http()),
        };
        class = prost::Message::decode(message).map_or(class, |about: AboutClass| about.class);
        class.truncate(class.floor_char_boundary(128));
        class.make_ascii_lowercase();
    }
    trunkline_switch::check(&credential.user, need.right(&class))
        .map_err(Refusal::from)
        .inspect_err(log)?;
    let user = &credential.user;
    let _inquiry = match need {
        Need::Observe | Need::Replay => Some(node.access.inquiries.wait_for(user, 1).await?),
        _ => None,
    };
    request.extensions_mut().insert(Caller { user: user.name.clone(), admin: user.admin });
    request
        .extensions_mut()
        .insert(Admitted { node: node.clone(), credential: credential.clone() });

    let admin = (need == Need::Admin).then(|| user.name.clone());
    let mut revoked = async move {
        let failure = credential.revoked(need.right(&class)).await;
        refused(format_args!("{} from now on: {failure}", credential.user.name));
        Failure { delivered: Delivered::Unknown.into(), ..failure }
    }
    .boxed();
    let response = match admin {
        // An admin may remove its own credential, and must then still hear that it did.
        Some(admin) => administer(&admin, &peer, path, request, next).await,
        None => tokio::select! {
            biased;
            response = next.run(request) => response,
            failure = &mut revoked => return Err(failure.into()),
        },
    };
    Ok(response.map(|body| Guarded::new(body, stream, Some(revoked))))
}

/// Runs an admin's request, which is always logged and traced.
async fn administer(user: &str, peer: &Peer, path: &str, request: Request, next: Next) -> Response {
    let span = crate::base::telemetry::request_span(path, user, request.headers());
    span.in_scope(|| tracing::info!(event = "admin", "{user} at {} asks for {path}", peer.address));
    let response = next.run(request).instrument(span.clone()).await;
    if let Some(status) =
        Status::from_header_map(response.headers()).filter(|status| status.code() != Code::Ok)
    {
        // Its message may quote the request, which may be secret.
        span.set_status(opentelemetry::trace::Status::error(status.code().description()));
    }
    response
}

/// A response's body, which keeps its request counted, and is cut short if its credential is revoked.
struct Guarded<T> {
    body: Body,
    revoked: Option<BoxFuture<'static, Failure>>,
    /// Frames since `revoked` was last looked at.
    unchecked: u8,
    _count: T,
}

impl<T: Send + Unpin + 'static> Guarded<T> {
    #[expect(clippy::new_ret_no_self, reason = "it is only ever used as a body")]
    fn new(body: Body, count: T, revoked: Option<BoxFuture<'static, Failure>>) -> Body {
        Body::new(Self { body, revoked, unchecked: 0, _count: count })
    }
}

impl<T: Unpin> HttpBody for Guarded<T> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(cx);
        // A short answer that is ready goes out whole. Only what lasts is cut.
        self.unchecked = if frame.is_pending() { 0 } else { (self.unchecked + 1) % 4 };
        if self.unchecked == 0
            && let Some(Poll::Ready(failure)) = self.revoked.as_mut().map(|f| f.poll_unpin(cx))
        {
            (self.body, self.revoked) = (Body::empty(), None);
            return Poll::Ready(Some(Ok(grpc::trailers(&failure.into()))));
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
