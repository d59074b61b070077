//! The HTTP routes: calls, logins, probes, metrics and the console.

use std::{collections::BTreeMap, sync::Arc};

use axum::{
    Extension, Json, Router,
    body::{Body, HttpBody},
    extract::{Path, Query, State},
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header},
    middleware::from_fn_with_state,
    response::{IntoResponse, Response},
    routing::{MethodRouter, get, post},
};
use bytes::Bytes;
use futures_util::StreamExt;
use serde_json::json;
use tokio::time::timeout;
use trunkline_proto::{
    Headers,
    name::Address,
    v1::{self as api, Disposition, Failure},
};

use crate::{
    access::{self, Admitted, Need, Rejection, bad_request, grpc, listener::Peer},
    api::{
        attach::TRACE_HEADERS,
        console,
        terminals::{self, Keyboards},
    },
    state::{Node, Phase},
};

/// HTTP headers with this prefix are a message's headers, both ways.
const HEADER_PREFIX: &str = "trunkline-header-";

/// `grpc` is the gRPC listener's routes, which the console uses.
pub(crate) fn routes(node: &Arc<Node>, grpc: Router) -> Router {
    let guarded = |need, handler: MethodRouter<Arc<Node>>| {
        handler.route_layer(from_fn_with_state((node.clone(), need), access::guard_http))
    };
    // The probes and files tell nothing, and a prober may know the node by any name.
    let routes = [
        (
            "POST /v1/call/{*address}",
            guarded(Need::User, post(call).layer(Extension(OneWay(false)))),
        ),
        (
            "POST /v1/send/{*address}",
            guarded(Need::User, post(call).layer(Extension(OneWay(true)))),
        ),
        ("POST /v1/login", guarded(Need::Nothing, post(login))),
        ("GET /metrics", guarded(Need::Nearness, get(metrics))),
        ("GET /", guarded(Need::Nothing, get(console::page))),
        ("GET /console/{file}", get(console::file)),
        (
            "POST /console-rpc/{service}/{method}",
            guarded(Need::User, post(console::rpc).layer(Extension(grpc))),
        ),
        ("POST /console-call/{class}/{node}", guarded(Need::Observe, post(console::call))),
        (
            "POST /console-terminal/{name}",
            guarded(Need::Observe, post(terminals::console).layer(Extension(Keyboards::default()))),
        ),
        ("GET /healthz", get(async || "ok\n")),
        ("GET /readyz", get(ready)),
    ];
    let list = routes.iter().map(|(route, _)| format!("  {}\n", route.replace('*', "")));
    let list = Bytes::from(format!("Trunkline serves:\n{}", list.collect::<String>()));
    let listing = |status| {
        let list = list.clone();
        async move || (status, [(header::CONTENT_TYPE, "text/plain")], list)
    };
    let add = |router: Router<_>, (route, handler): (&str, _)| {
        router.route(route.trim_start_matches(|c| c != '/'), handler)
    };
    (routes.into_iter().fold(Router::new(), add))
        .method_not_allowed_fallback(listing(StatusCode::METHOD_NOT_ALLOWED))
        .fallback(listing(StatusCode::NOT_FOUND))
        .with_state(node.clone())
}

async fn metrics(State(node): State<Arc<Node>>) -> Result<Response, Rejection> {
    let text = crate::api::metrics::render(&node).await?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}

async fn ready(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    match *node.phase.borrow() {
        Phase::Ready => (StatusCode::OK, "ready\n"),
        Phase::Starting => (StatusCode::SERVICE_UNAVAILABLE, "starting\n"),
        Phase::Stopping | Phase::Stopped => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n"),
    }
}

async fn login(
    State(node): State<Arc<Node>>,
    Extension(peer): Extension<Arc<Peer>>,
    body: Body,
) -> Result<Response, Rejection> {
    #[derive(serde::Deserialize)]
    struct Login {
        user: String,
        password: String,
    }
    // The parser's own error might quote the password.
    let form = r#"send JSON, such as {"user": "ann", "password": "..."}"#;
    let body = axum::body::to_bytes(body, grpc::SMALL_REQUEST_BYTES).await.ok();
    let login = body.and_then(|body| serde_json::from_slice(&body).ok());
    let Login { user, password } = login.ok_or_else(|| bad_request(form.into()))?;
    let session = access::login(&node, &peer, api::LoginRequest { user, password }).await?;
    let session = json!({ "token": session.token, "expires_unix_ms": session.expires_unix_ms });
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(session)).into_response())
}

#[derive(Clone, Copy)]
struct OneWay(bool);

async fn call(
    Extension(admitted): Extension<Admitted>,
    Extension(OneWay(one_way)): Extension<OneWay>,
    Path(address): Path<String>,
    Query(query): Query<BTreeMap<String, String>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Rejection> {
    if let Err(error) = address.parse::<Address>() {
        let failure = Failure::refused(Disposition::BadGenericName, error.to_string());
        return Err(Rejection(StatusCode::BAD_REQUEST, failure));
    }
    let mut request = api::CallRequest { address, one_way, ..api::CallRequest::default() };
    if let Some(id) = headers.get("idempotency-key") {
        request.label.get_or_insert_default().id = String::from_utf8_lossy(id.as_bytes()).into();
    }
    read_query(&query, &mut request)?;
    request.headers = message_headers(&headers)?;
    request.body = read_body(&admitted, body).await?;

    let reply = crate::api::attach::call(&admitted, request).await?;
    let own =
        reply.headers.into_iter().map(|(key, value)| (format!("{HEADER_PREFIX}{key}"), value));
    let sequence = (reply.sequence > 0).then(|| reply.sequence.to_string());
    let mut response = match one_way {
        true => {
            (StatusCode::ACCEPTED, format!("{}\n", sequence.as_ref().unwrap_or(&reply.process)))
                .into_response()
        }
        false => admitted.counted(reply.body)?.into_response(),
    };
    let process = Some(reply.process).filter(|process| !process.is_empty());
    let repeated = reply.repeated.then(|| "true".into());
    let facts = [("process", process), ("sequence", sequence), ("repeated", repeated)];
    let facts =
        facts.into_iter().filter_map(|(key, value)| Some((format!("trunkline-{key}"), value?)));
    for (key, value) in own.chain(facts) {
        // HTTP cannot carry every name and value that a message can.
        if let (Ok(key), Ok(value)) = (HeaderName::try_from(key), HeaderValue::try_from(value)) {
            _ = response.headers_mut().try_insert(key, value);
        }
    }
    Ok(([(header::X_CONTENT_TYPE_OPTIONS, "nosniff")], response).into_response())
}

fn read_query(
    query: &BTreeMap<String, String>,
    request: &mut api::CallRequest,
) -> Result<(), Rejection> {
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
            ("id", _) => request.label.get_or_insert_default().id.clone_from(value),
            ("key", _) => request.label.get_or_insert_default().key.clone_from(value),
            _ => {
                return Err(bad_request(format!(
                    "{key:?}={value:?} is not known; use timeout=30s, no_wait=true, id or key"
                )));
            }
        }
    }
    Ok(())
}

fn message_headers(headers: &HeaderMap) -> Result<Headers, Rejection> {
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

async fn read_body(admitted: &Admitted, body: Body) -> Result<Bytes, Rejection> {
    let limit = admitted.node.limits.body_bytes;
    let too_long = || {
        let message =
            format!("the body is over {limit} bytes; use a connection, or raise --max-body");
        Rejection::from(Failure::refused(Disposition::MessageTooLong, message))
    };
    let declared = body.size_hint().exact().map(|length| length as usize);
    if declared.is_some_and(|length| length > limit) {
        return Err(too_long());
    }
    let _counted = admitted.buffer(declared.unwrap_or(limit)).await?;
    let (mut chunks, mut body) =
        (body.into_data_stream(), Vec::with_capacity(declared.unwrap_or(0)));
    let read = async {
        while let Some(chunk) = chunks.next().await {
            let chunk =
                chunk.map_err(|error| bad_request(format!("the body broke off: {error}")))?;
            if body.len() + chunk.len() > limit {
                return Err(too_long());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.into())
    };
    let late = |_| Rejection(StatusCode::REQUEST_TIMEOUT, grpc::too_slow());
    timeout(grpc::ARRIVES_WITHIN, read).await.map_err(late)?
}
