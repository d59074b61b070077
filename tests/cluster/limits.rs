//! No client can take a node down, or crowd the others out.

use std::fs;

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, future::join_all, stream};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::Status;
use tower::ServiceExt;
use trunkline_client::{Client, Disposition::*, Transport};
use trunkline_proto::v1::switch_service_client::SwitchServiceClient;

use crate::harness::*;

async fn eve_and_ann(node: &Node) -> (String, String) {
    (node.user("eve", "--call * --serve * --observe").await, node.user("ann", "--call *").await)
}

/// Starts a worker of the class `echo`, which lasts as long as the test.
async fn echo(node: &Node) {
    let worker = node.attach("echo", 8).await;
    tokio::spawn(async move { worker.run(|request| async move { Ok(request.body) }).await });
}

async fn is_served(client: &Client) {
    assert_eq!(client.call("echo", noise(100 * KIB)).await.unwrap().body, noise(100 * KIB));
}

#[tokio::test]
async fn a_user_gets_a_share_of_the_sockets_and_streams() {
    let cluster = Cluster::with(1, "--max-clients 8 --max-streams 12").await;
    let node = &cluster[1];
    let (eve, ann) = eve_and_ann(node).await;
    echo(node).await;
    let mut clients = join_all((0..4).map(|_| node.client_as(&eve))).await;
    let full = refused(node.options_as(&eve).connect().await, LimitReached);
    mentions(full, &["eve", "sockets", "--max-clients"]);
    let bearer = format!("authorization: Bearer {eve}");
    assert_eq!(
        node.http("POST /v1/call/echo", &[&bearer], b"").await.verdict(),
        (429, "LIMIT_REACHED")
    );
    is_served(&node.client_as(&ann).await).await;

    clients.pop().unwrap().close().await;
    let mut switch = eventually(async || {
        Some(SwitchServiceClient::new(node.options_as(&eve).channel().await.ok()?))
    })
    .await;
    let mut streams = Vec::new();
    let refusal = loop {
        match switch.attach(stream::pending()).await {
            Ok(open) if streams.len() < 3 => streams.push(open),
            other => break other.map(drop),
        }
    };
    mentions(refused(refusal, LimitReached), &["eve", "--max-streams"]);
    is_served(&node.client_as(&ann).await).await;
}

#[tokio::test]
async fn a_user_gets_a_share_of_the_processes_sends_and_memory() {
    let cluster =
        Cluster::with(1, "--max-attached 40 --max-sends 20 --memory 4MiB --max-body 256KiB").await;
    let node = &cluster[1];
    let (eve, ann) = eve_and_ann(node).await;
    echo(node).await;
    let (eve, ann) = (node.client_as(&eve).await, node.client_as(&ann).await);
    let own = join_all((0..19).map(|n| eve.materialize(format!("own{n}")).into_future())).await;
    let own: Vec<_> = own.into_iter().map(Result::unwrap).collect();
    mentions(refused(eve.materialize("more").await, LimitReached), &["eve", "--max-attached"]);

    let calls: Vec<_> = (0..10).map(|_| eve.call("own0", "").start()).collect();
    mentions(refused(eve.call("own0", "").await, DestinationQueueFull), &["eve", "--max-sends"]);
    is_served(&ann).await;
    drop(calls);
    until(async || node.status().await.pending == 0).await;

    let large = |n: usize| own[n].call(format!("own{n}"), noise(250 * KIB)).start();
    let _calls: Vec<_> = (0..8).map(large).collect();
    mentions(refused(large(8).await, DestinationQueueFull), &["eve", "memory", "--user-share"]);
    is_served(&ann).await;
}

#[tokio::test]
async fn a_socket_that_shows_no_credential_is_closed() {
    let cluster = Cluster::with(1, "--handshake-timeout 2s").await;
    let node = &cluster[1];
    echo(node).await;
    let client = node.client().await;
    let beginnings: [&[u8]; 4] =
        [b"", b"\x16\x03\x01", b"POST /v1/call/echo HT", b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"];
    let stall = async |(port, beginning): (&Port, &[u8])| {
        let mut socket = TcpStream::connect(port.to_string()).await.unwrap();
        socket.write_all(beginning).await.unwrap();
        _ = soon(socket.read_to_end(&mut Vec::new())).await;
    };
    let ports = [&node.listen, &node.http, &node.nad].into_iter();
    join_all(ports.flat_map(|port| beginnings.map(|beginning| (port, beginning))).map(stall)).await;
    is_served(&client).await;
}

#[tokio::test]
async fn a_node_with_few_descriptors_outlasts_a_crowd() {
    let mut cluster = Cluster::plan(1, "--snapshot-every 2");
    cluster[1].ulimit = Some("-n 128");
    cluster.start().await;
    let node = &cluster[1];
    let (eve, ann) = eve_and_ann(node).await;
    echo(node).await;
    let mut crowd = Vec::new();
    for port in [&node.listen, &node.http, &node.nad] {
        crowd.extend(join_all((0..60).map(|_| TcpStream::connect(port.to_string()))).await);
    }
    let options = node.options_as(&eve).connect_timeout(PATIENCE);
    let clients = join_all((0..100).map(|_| options.connect())).await;
    assert!(clients.iter().flatten().count() <= 32);

    is_served(&node.client_as(&ann).await).await;
    for n in 0..4 {
        cluster.class(&format!("new{n}"), "cat").await;
    }
    assert_eq!(node.post("new0", b"started").await.body, b"started");
}

/// Makes a request of these bytes that never ends, and gives the status if it is refused at once.
async fn send_raw(transport: Transport, path: &str, bytes: Bytes) -> Result<impl Sized, Status> {
    let body = stream::iter([Ok::<_, Status>(bytes)]).chain(stream::pending());
    let request = axum::http::Request::post(format!("/trunkline.v1.{path}"));
    let request =
        request.header("content-type", "application/grpc").version(axum::http::Version::HTTP_2);
    let request = request.body(tonic::body::Body::new(Body::from_stream(body))).unwrap();
    let response =
        transport.oneshot(request).await.map_err(|error| Status::from_error(error.into()))?;
    Status::from_header_map(response.headers()).map_or(Ok(response), Err)
}

fn declaring(length: usize, bytes: &[u8]) -> Bytes {
    [&[0], &(length as u32).to_be_bytes()[..], bytes].concat().into()
}

#[tokio::test]
async fn over_limit_input_under_a_memory_cap_leaves_others_served() {
    let mut cluster = Cluster::plan(1, "--memory 32MiB --max-body 2MiB");
    cluster[1].ulimit = Some("-d 393216");
    cluster.start().await;
    let node = &cluster[1];
    let (eve, ann) = eve_and_ann(node).await;
    echo(node).await;
    let (ann, options) = (node.client_as(&ann).await, node.options_as(&eve));
    let send = async |path, bytes: &Bytes| {
        send_raw(options.channel().await.unwrap(), path, bytes.clone()).await
    };

    for path in ["SwitchService/Call", "SwitchService/HostType", "ControlService/GetTables"] {
        refused(send(path, &declaring(1 << 31, b"")).await.map(drop), MessageTooLong);
    }
    let bearer = format!("authorization: Bearer {eve}");
    assert_eq!(node.http("POST /v1/call/echo", &[&bearer], &noise(3 * MIB)).await.status, 413);
    let header = format!("trunkline-header-a: {}", "x".repeat(MIB));
    assert_eq!(node.http("POST /v1/call/echo", &[&bearer, &header], b"").await.status, 431);

    // Each of these would take the node past its cap: messages that lack their last byte, whole
    // ones on streams that then idle, and ones of nothing but empty frames.
    let unfinished = declaring(3 * MIB, &noise(3 * MIB - 1));
    let unknown_field = [&[0x7a, 0x80, 0x80, 0x80, 0x01], &noise(2 * MIB)[..]].concat();
    let whole = declaring(unknown_field.len(), &unknown_field);
    let tiny_frames = declaring(3 * MIB, &[0x0a, 0].repeat(3 * MIB / 2));
    let mut held = Vec::new();
    for _ in 0..200 {
        held.push(send("SwitchService/Attach", &whole).await);
    }
    // Decoding takes the node's one thread, for long in a debug build, so few have empty frames.
    for (bytes, streams) in [(&tiny_frames, 8), (&unfinished, 150)] {
        // All connect first, since a handshake that waits behind the flood may time out.
        let mut channels = Vec::new();
        for _ in 0..streams {
            channels.push(options.channel().await.unwrap());
        }
        let attach = |channel| send_raw(channel, "SwitchService/Attach", bytes.clone());
        let flood = join_all(channels.into_iter().map(attach));
        held.extend(tokio::join!(flood, is_served(&ann)).0);
    }
    node.process().says("eve has used its share").await;
    is_served(&ann).await;
    is_served(&node.client().await).await;
    let status = fs::read_to_string(format!("/proc/{}/status", node.process().pid())).unwrap();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap());
}
