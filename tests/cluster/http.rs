//! Calls and probes over HTTP.

use std::rc::Rc;

use crate::harness::*;

#[tokio::test]
async fn a_call_carries_headers_both_ways() {
    let cluster = Cluster::with(2, "--trace-rate 0").await;
    let worker = cluster[2].attach("desk", 1).await;
    let credential = cluster[1].authorization();
    let headers = [&credential, "Trunkline-Header-Colour: red", "traceparent: 00-1-2-01"];
    let answer = async {
        let request = next(&worker).await;
        let seen: Vec<_> = request.headers.iter().map(|(k, v)| format!("{k}={v}")).collect();
        assert_eq!(seen, ["colour=red", "traceparent=00-1-2-01"]);
        request.reply_with("answer", [("size".into(), "big".into())].into());
    };
    let request = format!("POST /v1/call/{}", worker.name());
    let (response, ()) = tokio::join!(cluster[1].http(&request, &headers, b"question"), answer);
    assert_eq!((response.status, &*response.body), (200, &b"answer"[..]));
    assert_eq!(response.header("trunkline-header-size"), Some("big"));
    assert_eq!(response.header("trunkline-process"), Some(&*worker.name()));
}

#[tokio::test]
async fn each_failure_has_a_fitting_status() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    cluster.class("broken", "echo sorry >&2; exit 7").await;
    cluster.class("stillborn --mode native", "exit 1").await;
    cluster.class("off", "cat").await;
    node.run("class disable off").await.ok();
    let _busy = node.attach("busy", 0).await;
    let gone = format!("busy@n1/{}/999", node.status().await.incarnation);
    for (address, verdict) in [
        ("nobody", (404, "BAD_GENERIC_NAME")),
        ("busy@nowhere", (404, "BAD_HOST")),
        ("not%20a%20name", (400, "BAD_GENERIC_NAME")),
        ("busy?timeout=soon", (400, "TRANSMISSION_ERROR")),
        (&gone, (410, "BAD_INSTANCE")),
        ("broken", (502, "WORKER_FAILED")),
        ("stillborn", (502, "START_FAILED")),
        ("off", (503, "CLASS_DISABLED")),
        ("busy?no_wait=true", (503, "NO_RECEIVE_PENDING")),
        ("busy?timeout=50ms", (504, "TIMEOUT_EXCEEDED")),
    ] {
        assert_eq!(node.post(address, b"").await.verdict(), verdict, "{address}");
    }
    let failure = node.post("broken", b"").await;
    assert_eq!(failure.header("trunkline-delivered"), Some("yes"));
    mentions(String::from_utf8_lossy(&failure.body), &["WORKER_FAILED", "status 7", "sorry"]);
    assert_eq!(node.http("GET /v1/call/busy", &[], b"").await.status, 405);
    assert_eq!(node.http("GET /elsewhere", &[], b"").await.status, 404);
}

#[tokio::test]
async fn a_node_is_alive_at_once_and_ready_when_it_has_joined() {
    let files = Rc::new(Sandbox::new());
    let mut first = Node::new(&files, "n1", "--bootstrap");
    let mut second = Node::new(&files, "n2", &format!("--join {}", first.nad));
    second.spawn();
    second.process().says("cannot join a cluster yet").await;
    assert_eq!(second.http("GET /healthz", &[], b"").await.status, 200);
    assert_eq!(second.http("GET /readyz", &[], b"").await.status, 503);
    assert_eq!(second.post("any", b"").await.verdict(), (503, "SHUTTING_DOWN"));

    first.start().await;
    second.ready().await;
    assert_eq!(second.http("GET /readyz", &[], b"").await.status, 200);
}
