//! The web console: its files, which are in the binary, and its way to the gRPC API.
//!
//! That way is the console's own, and no public API. It turns JSON into a unary request, and
//! passes that through the same guard as any other.

use std::sync::{Arc, LazyLock};

use axum::{
    Extension, Router,
    body::Body,
    extract::{Path, Request},
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use http_body_util::BodyExt;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MessageDescriptor, SerializeOptions};
use tonic::{Code, Status};
use tower::ServiceExt;
use trunkline_proto::{
    name,
    trace::{self, Context},
    v1::{CallRequest, Failure},
};

use crate::access::{Admitted, Rejection, bad_request, grpc, listener::Peer};

macro_rules! files {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../console/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = files![
    "index.html",
    "icon.svg",
    "style.css",
    "main.js",
    "api.js",
    "dom.js",
    "format.js",
    "chart.js",
    "series.js",
    "overview.js",
    "classes.js",
    "processes.js",
    "tables.js",
    "queues.js",
    "events.js",
    "traces.js",
    "call.js",
    "jobs.js",
    "terminal.js"
];

/// The nodes' own classes, and their requests and responses.
const CLASSES: &[(&str, [&str; 2])] = &[
    (name::FILES, ["FileRequest", "FileResponse"]),
    (name::JOBS, ["JobRequest", "JobResponse"]),
    (name::TERMINALS, ["StationRequest", "StationEvent"]),
];

/// Nothing runs or loads but those files, so text that slipped into the page as markup could do nothing.
const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(crate) static API: LazyLock<DescriptorPool> = LazyLock::new(|| {
    DescriptorPool::decode(trunkline_proto::DESCRIPTOR).expect("the build made it")
});

pub(crate) async fn page() -> Response {
    file(Path("index.html".into())).await
}

pub(crate) async fn file(Path(name): Path<String>) -> Response {
    let Some((_, text)) = FILES.iter().find(|(known, _)| *known == name) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let kind = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, *text).into_response()
}

pub(crate) async fn rpc(
    Extension(routes): Extension<Router>,
    Extension(peer): Extension<Arc<Peer>>,
    Extension(admitted): Extension<Admitted>,
    Path((service, method)): Path<(String, String)>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Rejection> {
    let found = API.get_service_by_name(&format!("trunkline.v1.{service}"));
    let found = found.and_then(|service| service.methods().find(|known| known.name() == method));
    let found =
        found.filter(|method| !method.is_client_streaming() && !method.is_server_streaming());
    let found =
        found.ok_or_else(|| bad_request("there is no such method; reload the page".into()))?;
    let message = from_json(found.input(), body).await?;

    let mut request = Request::post(format!("/trunkline.v1.{service}/{method}")).extension(peer);
    if let Some(credential) = headers.get(header::AUTHORIZATION) {
        request = request.header(header::AUTHORIZATION, credential);
    }
    let request = request.body(Body::from(grpc::framed(&message.encode_to_vec())));
    let Ok(response) =
        routes.oneshot(request.map_err(|error| bad_request(error.to_string()))?).await;
    let answer = match answer(response).await {
        Ok(answer) => answer,
        Err(status) => {
            let plain =
                || Ok((StatusCode::BAD_REQUEST, format!("{}\n", status.message())).into_response());
            return Failure::from_status(&status).map_or_else(plain, |failure| Err(failure.into()));
        }
    };
    respond(&admitted, found.output(), answer).await
}

/// Calls one of a node's own classes, as the user.
pub(crate) async fn call(
    Extension(admitted): Extension<Admitted>,
    Path((class, node)): Path<(String, String)>,
    body: Body,
) -> Result<Response, Rejection> {
    let known = CLASSES.iter().find(|(known, _)| *known == class);
    let kind = |which: usize| API.get_message_by_name(&format!("trunkline.v1.{}", known?.1[which]));
    let (input, output) =
        kind(0).zip(kind(1)).ok_or_else(|| bad_request("there is no such class".into()))?;
    // The console's own polls are not worth tracing.
    let unsampled = Context { trace_id: rand::random(), span_id: 1, sampled: false };
    let request = CallRequest {
        address: format!("{class}@{node}"),
        body: from_json(input, body).await?.encode_to_vec().into(),
        headers: [(trace::HEADER.into(), unsampled.to_string())].into(),
        no_wait: true,
        ..CallRequest::default()
    };
    let reply = crate::api::attach::call(&admitted, request).await?.body;
    trunkline_client::stream::decode::<()>(&reply).map_err(Failure::from)?;
    respond(&admitted, output, reply).await
}

async fn from_json(kind: MessageDescriptor, body: Body) -> Result<DynamicMessage, Rejection> {
    let json = axum::body::to_bytes(body, grpc::SMALL_REQUEST_BYTES).await;
    let json = json.map_err(|_| {
        bad_request("the request is too large for the console; use the command".into())
    })?;
    let json = if json.is_empty() { Bytes::from("{}") } else { json };
    let message =
        DynamicMessage::deserialize(kind, &mut serde_json::Deserializer::from_slice(&json));
    message.map_err(|error| bad_request(format!("the request does not fit: {error}")))
}

async fn respond(
    admitted: &Admitted,
    kind: MessageDescriptor,
    message: Bytes,
) -> Result<Response, Rejection> {
    let json = tokio::task::spawn_blocking(move || to_json(kind, message)).await.ok().flatten();
    let json =
        json.ok_or_else(|| bad_request("the answer cannot be shown; use the command".into()))?;
    let headers = [(header::CONTENT_TYPE, "application/json"), (header::CACHE_CONTROL, "no-store")];
    Ok((headers, admitted.counted(json.into())?).into_response())
}

/// The encoded message of a unary gRPC response.
async fn answer(response: Response) -> Result<Bytes, Status> {
    let (head, body) = response.into_parts();
    let body = body.collect().await.map_err(|error| Status::internal(error.to_string()))?;
    match Status::from_header_map(body.trailers().unwrap_or(&head.headers)) {
        Some(status) if status.code() != Code::Ok => Err(status),
        _ => Ok(body.to_bytes().slice(grpc::PREFIX_BYTES..)),
    }
}

fn to_json(kind: MessageDescriptor, message: Bytes) -> Option<Vec<u8>> {
    let options =
        SerializeOptions::new().skip_default_fields(false).stringify_64_bit_integers(false);
    let mut json = serde_json::Serializer::new(Vec::new());
    DynamicMessage::decode(kind, message).ok()?.serialize_with_options(&mut json, &options).ok()?;
    Some(json.into_inner())
}
