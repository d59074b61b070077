//! The gRPC API, with no client library.

use futures_util::{StreamExt, stream};
use tonic::{Code, Request, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};
use trunkline_client::Disposition::*;
use trunkline_proto::v1::{self as api, client_frame::Kind};

use crate::harness::*;

#[tokio::test]
async fn health_and_reflection_need_no_credential() {
    let cluster = Cluster::of(1).await;
    let endpoint = Channel::from_shared(format!("http://{}", cluster[1].listen)).unwrap();
    let channel = endpoint.connect().await.unwrap();
    let health = HealthClient::new(channel.clone()).check(HealthCheckRequest::default()).await;
    assert_eq!(health.unwrap().get_ref().status(), ServingStatus::Serving);

    let mut reflection = ServerReflectionClient::new(channel);
    let mut ask = async |question| {
        let request = ServerReflectionRequest { host: "".into(), message_request: Some(question) };
        let mut answers = reflection.server_reflection_info(stream::iter([request])).await.unwrap();
        soon(answers.get_mut().message()).await.unwrap().unwrap().message_response.unwrap()
    };
    let listed = ask(MessageRequest::ListServices(String::new())).await;
    for service in ["Switch", "Control", "Inspect"].map(|s| format!("trunkline.v1.{s}Service")) {
        mentions(format!("{listed:?}"), &[&service]);
        let file = ask(MessageRequest::FileContainingSymbol(service)).await;
        assert!(matches!(file, MessageResponse::FileDescriptorResponse(_)), "{file:?}");
    }
    assert!(!format!("{listed:?}").contains("trunkline.peer"));
}

#[tokio::test]
async fn a_unary_call_is_answered_refused_or_withdrawn() {
    let cluster = Cluster::of(2).await;
    let worker = cluster[2].attach("desk", 1).await;
    let switch = cluster[1].switch().await;
    let call = async |address: &str| {
        let headers = [("k".into(), "v".into())].into();
        let request = api::CallRequest { address: address.into(), headers, ..Default::default() };
        switch.clone().call(request).await.map(tonic::Response::into_inner)
    };
    let answer = async {
        let request = next(&worker).await;
        let headers = request.headers.clone();
        request.reply_with("answer", headers);
    };
    let reply = tokio::join!(call("desk"), answer).0.unwrap();
    assert_eq!((&*reply.body, &*reply.headers["k"]), (&b"answer"[..], "v"));
    assert_eq!(reply.process, worker.name());

    let unknown = call("nobody").await;
    assert_eq!(unknown.as_ref().unwrap_err().code(), Code::NotFound);
    refused(unknown, BadGenericName);

    let abandoned = tokio::select! {
        result = call("desk") => panic!("{result:?}"),
        request = next(&worker) => request,
    };
    soon(abandoned.cancelled()).await;
}

#[tokio::test]
async fn a_call_that_a_drain_cuts_off_has_no_code_that_clients_retry() {
    let cluster = Cluster::of(2).await;
    let worker = cluster[1].attach("desk", 1).await;
    let mut switch = cluster[2].switch().await;
    let call = switch.call(api::CallRequest { address: "desk".into(), ..Default::default() });
    let drain = async {
        let unanswered = next(&worker).await;
        cluster[1].run("drain n2 --timeout 100ms").await.ok();
        unanswered
    };
    let (result, _unanswered) = tokio::join!(call, drain);
    assert_eq!(result.as_ref().unwrap_err().code(), Code::Aborted);
    failed(result, ShuttingDown, api::Delivered::Unknown);
}

#[tokio::test]
async fn a_malformed_frame_ends_only_its_own_stream() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    let (client, worker) = (node.client().await, node.attach("desk", 1).await);
    let call = client.call("desk", "").start();
    let request = next(&worker).await;

    let waiting = Kind::Send(api::Send { id: 1, to: "desk".into(), ..Default::default() });
    for frame in [
        None,
        Some(waiting.clone()),
        Some(Kind::Materialize(api::Materialize::default())),
        Some(Kind::SendAlarm(api::SendAlarm { id: 2, code: 1 << 20, ..Default::default() })),
    ] {
        let mut raw = Raw::attach(node).await;
        raw.send(waiting.clone()).await;
        raw.send(frame.clone()).await;
        assert_eq!(raw.next().await.unwrap_err().code(), Code::InvalidArgument, "{frame:?}");
    }

    // Read as a batch, this message holds a frame that is not Protocol Buffers.
    let garbage = api::HostTypeRequest { node: "\x7f\x7f\x7f".into() };
    let batches = Request::new(stream::iter([garbage]).chain(stream::pending()));
    let mut grpc = tonic::client::Grpc::new(node.transport().await);
    grpc.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<_, api::AttachResponse>::default();
    let path = "/trunkline.v1.SwitchService/Attach".parse().unwrap();
    let answers = grpc.streaming(batches, path, codec).await.unwrap().into_inner();
    let ending = soon(answers.collect::<Vec<_>>()).await.pop().unwrap();
    assert_eq!(ending.unwrap_err().code(), Code::InvalidArgument);

    request.reply("undisturbed");
    assert_eq!(call.await.unwrap().body, "undisturbed");
    assert_eq!(node.status().await.pending, 0);
}
