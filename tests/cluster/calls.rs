//! Calls and one-way messages, from end to end.

use serde_json::json;
use trunkline_client::{Delivered, Disposition::*};
use trunkline_proto::v1::{self as api, client_frame::Kind};

use crate::harness::*;

#[tokio::test]
async fn a_call_starts_a_worker_on_another_node() {
    let cluster = Cluster::of(3).await;
    cluster[2].run("class add upper --on n3 -- tr a-z A-Z").await.ok();
    assert_eq!(cluster[1].run("ps -o json").await.json(), json!([]));

    assert_eq!(cluster[1].run("call upper hello").await.ok(), "HELLO");
    let listed = cluster[2].run("ps -o json").await.json();
    let [worker] = &listed.as_array().unwrap()[..] else { panic!("{listed}") };
    assert_eq!((&worker["class"], &worker["node"]), (&json!("upper"), &json!("n3")));

    let name = worker["name"].as_str().unwrap();
    for address in [name, &name.to_uppercase(), "UPPER", "Upper@N3"] {
        assert_eq!(cluster[2].run("call").args([address]).stdin("again").await.ok(), "AGAIN");
    }
    let status = cluster[1].run("status -o json").await.json();
    assert_eq!(status["leader"], format!("n{}", cluster.leader().await));
    assert_eq!(status["nodes"][2]["incarnation"], parts(name).incarnation);
    for (n, node) in (1..=3).zip(status["nodes"].as_array().unwrap()) {
        assert_eq!(node["name"], format!("n{n}"));
        assert_eq!((&node["up"], &node["voter"]), (&json!(true), &json!(true)));
    }
}

fn unary(body: impl Into<bytes::Bytes>) -> api::CallRequest {
    api::CallRequest { address: "echo".into(), body: body.into(), ..Default::default() }
}

#[tokio::test]
async fn binary_bodies_come_back_unchanged_by_every_way_in() {
    let cluster = Cluster::of(2).await;
    cluster.class("echo --on n2", "cat").await;
    let (client, mut switch) = (cluster[1].client().await, cluster[1].switch().await);
    for body in [noise(0), b"\0\xff\r\n\x1b\n"[..].into(), noise(8 * MIB)] {
        let printed = cluster[1].run("call echo").stdin(&body).await;
        assert!(printed.code == Some(0) && printed.stdout == body, "{}", printed.stderr);
        assert!(client.call("echo", body.clone()).await.unwrap().body == body);
        assert!(switch.call(unary(body.clone())).await.unwrap().into_inner().body == body);
        assert!(cluster[1].post("echo", &body).await.body == body);
    }
}

#[tokio::test]
async fn a_body_over_the_limit_is_too_long_by_every_way_in() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    cluster.class("echo", "cat").await;
    let body = noise(8 * MIB + 1);
    node.run("call echo").stdin(&body).await.fails(3, &["MESSAGE_TOO_LONG", "8388608"]);
    let client = node.client().await;
    refused(client.call("echo", body.clone()).await, MessageTooLong);
    refused(client.call("echo", "").header("h", "x".repeat(64 * KIB)).await, MessageTooLong);
    refused(node.switch().await.call(unary(body.clone())).await, MessageTooLong);
    assert_eq!(node.post("echo", &body).await.verdict(), (413, "MESSAGE_TOO_LONG"));
    let mut raw = Raw::attach(node).await;
    raw.send(Kind::Send(api::Send { to: "echo".into(), body, ..Default::default() })).await;
    refused(raw.result().await, MessageTooLong);

    cluster.class("chatty", "head -c 8388609 /dev/zero").await;
    failed(client.call("chatty", "").await, MessageTooLong, Delivered::Yes);
    assert_eq!(client.call("echo", "still here").await.unwrap().body, "still here");
}

#[tokio::test]
async fn a_unary_call_far_over_the_limit_is_too_long() {
    let cluster = Cluster::with(1, "--max-body 64KiB").await;
    cluster.class("echo", "cat").await;
    refused(cluster[1].switch().await.call(unary(noise(2 * MIB))).await, MessageTooLong);
}

#[tokio::test]
async fn a_worker_sees_sender_headers_and_deadline() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, worker) = (here.client().await, there.attach("desk", 1).await);
        let call = caller.call("desk", "question").header("k", "é").timeout(PATIENCE).start();
        let request = next(&worker).await;
        assert_eq!((request.from(), &*request.headers["k"]), (&*caller.name(), "é"));
        assert!(!request.is_one_way() && !request.is_specific());
        let left = request.deadline() - std::time::Instant::now();
        assert!(!left.is_zero() && left <= PATIENCE, "{left:?}");
        request.reply_with("answer", [("r".into(), "1".into())].into());
        let reply = call.await.unwrap();
        assert_eq!((&*reply.body, &*reply.headers["r"]), (&b"answer"[..], "1"));
        assert_eq!(reply.process, worker.name());

        let mut send = here.run("send desk note -H a=b=c").spawn();
        let request = next(&worker).await;
        assert!(request.is_one_way());
        assert_eq!((&*request.body, &*request.headers["a"]), (&b"note"[..], "b=c"));
        assert_eq!(send.finish().await.ok(), worker.name() + "\n");
    })
    .await;
}

#[tokio::test]
async fn bench_counts_every_call_to_its_own_workers() {
    let cluster = Cluster::of(2).await;
    for kind in ["", "--one-way"] {
        let far = &cluster[2].listen;
        let verb = format!("bench --count 500 --worker-server {far} -o json {kind}");
        let report = cluster[1].run(&verb).await.json();
        let counts = ["succeeded", "failed", "wrong_replies"].map(|key| report[key].as_u64());
        assert_eq!(counts, [Some(500), Some(0), Some(0)], "{report}");
    }
}
