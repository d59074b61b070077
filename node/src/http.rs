//! The HTTP routes: calls, and probes.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Router,
    body::Body,
    extract::{Path, Query, State},
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use futures_util::StreamExt;
use trunkline_proto::{
    Headers,
    name::Address,
    v1::{self as api, Disposition, Failure},
};

use crate::{
    listener::Listener,
    node::{Node, Phase},
};

/// HTTP headers with this prefix are a message's headers, both ways.
const HEADER_PREFIX: &str = "trunkline-header-";

/// These are a message's headers as they stand.
const TRACE_HEADERS: [&str; 2] = ["traceparent", "tracestate"];

pub(crate) async fn serve(listener: Listener, node: Arc<Node>) {
    let routes = Router::new()
        .route("/v1/call/{*address}", post(call))
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .method_not_allowed_fallback(async || (StatusCode::METHOD_NOT_ALLOWED, ROUTES))
        .fallback(async || (StatusCode::NOT_FOUND, ROUTES))
        .with_state(node);
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the HTTP listener failed");
    }
}

const ROUTES: &str = "Trunkline serves POST /v1/call/{address}, GET /healthz and GET /readyz\n";

async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    match *node.phase.borrow() {
        Phase::Ready => (StatusCode::OK, "ready\n"),
        Phase::Starting => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        Phase::Stopping | Phase::Stopped => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
    }
}

/// A failure, with the status that fits it.
struct Refusal(StatusCode, Failure);

async fn call(
    State(node): State<Arc<Node>>,
    Path(address): Path<String>,
    Query(query): Query<BTreeMap<String, String>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Refusal> {
    let credential = headers.get(header::AUTHORIZATION).map(HeaderValue::as_bytes);
    // Before the body is read, so that a stranger cannot make the node keep one.
    node.admit(credential).await.map_err(|failure| match failure.disposition() {
        Disposition::NotPermitted => Refusal(StatusCode::UNAUTHORIZED, failure),
        _ => failure.into(),
    })?;
    if let Err(error) = address.parse::<Address>() {
        let failure = Failure::refused(Disposition::BadGenericName, error.to_string());
        return Err(Refusal(StatusCode::BAD_REQUEST, failure));
    }
    let mut request = api::CallRequest { address, ..api::CallRequest::default() };
    read_query(&query, &mut request)?;
    request.headers = message_headers(&headers)?;
    request.body = read_body(body, node.body_bytes).await?.into();

    let reply = crate::attach::call(&node, credential, request).await?;
    let own =
        reply.headers.into_iter().map(|(key, value)| (format!("{HEADER_PREFIX}{key}"), value));
    let mut response = reply.body.into_response();
    for (key, value) in own.chain([("trunkline-process".into(), reply.process)]) {
        // HTTP cannot carry every name and value that a message can.
        if let (Ok(key), Ok(value)) = (HeaderName::try_from(key), HeaderValue::try_from(value)) {
            _ = response.headers_mut().try_insert(key, value);
        }
    }
    Ok(([(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], response).into_response())
}

fn bad_request(message: String) -> Refusal {
    let failure = Failure::refused(Disposition::TransmissionError, message);
    Refusal(StatusCode::BAD_REQUEST, Failure { retryable: false, ..failure })
}

fn read_query(
    query: &BTreeMap<String, String>,
    request: &mut api::CallRequest,
) -> Result<(), Refusal> {
    for (key, value) in query {
        match (key.as_str(), value.as_str()) {
            ("timeout", _) => {
                let time = humantime::parse_duration(value).ok().filter(|time| !time.is_zero());
                let time = time.ok_or_else(|| {
                    bad_request(format!(
                        "{value:?} is not a timeout; write one such as 500ms or 30s"
                    ))
                })?;
                request.timeout_ms = time.as_millis().max(1).try_into().unwrap_or(u32::MAX);
            }
            ("no_wait", "" | "1" | "true") => request.no_wait = true,
            ("no_wait", "0" | "false") => {}
            _ => {
                return Err(bad_request(format!(
                    "{key:?}={value:?} is not known; use timeout=30s or no_wait=true"
                )));
            }
        }
    }
    Ok(())
}

fn message_headers(headers: &HeaderMap) -> Result<Headers, Refusal> {
    let ours = headers.iter().filter_map(|(key, value)| {
        let key = key.as_str();
        let key =
            key.strip_prefix(HEADER_PREFIX).or(TRACE_HEADERS.contains(&key).then_some(key))?;
        let value = str::from_utf8(value.as_bytes()).map_err(|_| {
            bad_request(format!("the header {key:?} is not text; encode it in UTF-8"))
        });
        Some(value.map(|value| (key.into(), value.into())))
    });
    ours.collect()
}

async fn read_body(body: Body, limit: usize) -> Result<Vec<u8>, Refusal> {
    let (mut chunks, mut body) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|error| bad_request(format!("the body broke off: {error}")))?;
        if body.len() + chunk.len() > limit {
            let message =
                format!("the body is over {limit} bytes; use a connection, or raise --max-body");
            return Err(Failure::refused(Disposition::MessageTooLong, message).into());
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        use Disposition::*;
        let status = match failure.disposition() {
            BadGenericName | BadHost => StatusCode::NOT_FOUND,
            BadIncarnation | BadInstance => StatusCode::GONE,
            NotPermitted => StatusCode::FORBIDDEN,
            MessageTooLong if failure.delivered() == api::Delivered::No => {
                StatusCode::PAYLOAD_TOO_LARGE
            }
            TimeoutExceeded => StatusCode::GATEWAY_TIMEOUT,
            // 429 and 503 invite a retry, so they are kept for what certainly did not run.
            _ if failure.delivered() != api::Delivered::No => StatusCode::BAD_GATEWAY,
            StartFailed => StatusCode::BAD_GATEWAY,
            DestinationQueueFull => StatusCode::TOO_MANY_REQUESTS,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self(status, failure)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let Self(status, failure) = self;
        let challenge =
            (status == StatusCode::UNAUTHORIZED).then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (status, challenge, failure.metadata(), format!("{failure}\n")).into_response()
    }
}
