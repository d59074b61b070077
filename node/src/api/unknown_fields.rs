//! Refuses a change of the tables that has a field which this release lacks.
//!
//! Protobuf would skip such a field, and a newer client would be told that its row was stored.

use axum::{extract::Request, middleware::Next, response::Response};
use prost_reflect::{DynamicMessage, ReflectMessage, Value};
use tonic::Status;
use trunkline_control_plane::MESSAGE_BYTES;

use crate::{access::grpc, api::console::API};

const APPLY: &str = "/trunkline.v1.ControlService/Apply";

pub(crate) async fn refuse(request: Request, next: Next) -> Response {
    if request.uri().path() != APPLY {
        return next.run(request).await;
    }
    match checked(request).await {
        Ok(request) => next.run(request).await,
        Err(status) => status.into_http(),
    }
}

async fn checked(request: Request) -> Result<Request, Status> {
    let (request, bytes) = grpc::read_whole(request, MESSAGE_BYTES, grpc::ARRIVES_WITHIN).await?;
    // What cannot be decoded at all is refused by the service.
    let search = move || {
        let descriptor = API.get_message_by_name("trunkline.v1.ApplyRequest")?;
        in_message(&DynamicMessage::decode(descriptor, bytes).ok()?)
    };
    match tokio::task::spawn_blocking(search).await.ok().flatten() {
        None => Ok(request),
        Some(field) => Err(Status::invalid_argument(format!(
            "this node's release, {}, does not know {field}; upgrade the cluster, or leave that out",
            env!("CARGO_PKG_VERSION")
        ))),
    }
}

/// Names the first unknown field, at any depth.
fn in_message(message: &DynamicMessage) -> Option<String> {
    match message.unknown_fields().next() {
        Some(field) => Some(format!("field {} of {}", field.number(), message.descriptor().name())),
        None => message.fields().find_map(|(_, value)| in_value(value)),
    }
}

fn in_value(value: &Value) -> Option<String> {
    match value {
        Value::Message(message) => in_message(message),
        Value::List(values) => values.iter().find_map(in_value),
        Value::Map(values) => values.values().find_map(in_value),
        _ => None,
    }
}
