//! Traces, metrics, logs and `top`. `tests/outside` has collectors, Prometheus and the browser.

use opentelemetry::trace::{TraceContextExt, TracerProvider};
use serde_json::Value;
use tracing::Instrument;
use tracing_opentelemetry::OpenTelemetrySpanExt;
use tracing_subscriber::prelude::*;
use trunkline_proto::v1::{Disposition::*, FindSpansRequest, Span};

use crate::harness::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";
const CALLER: &str = "00f067aa0ba902b7";

fn traceparent(flags: &str) -> String {
    format!("00-{TRACE}-{CALLER}-{flags}")
}

async fn find(node: &Node, wanted: FindSpansRequest) -> Vec<Span> {
    let wanted = FindSpansRequest { limit: 2000, ..wanted };
    node.inspect().await.find_spans(wanted).await.unwrap().into_inner().spans
}

async fn sends_to(node: &Node, class: &str) -> Vec<Span> {
    find(node, FindSpansRequest { class: class.into(), ..Default::default() }).await
}

/// Each span of a trace as "NAME at NODE < PARENT'S NAME", sorted.
async fn family(node: &Node, trace: &str) -> Vec<String> {
    let spans = find(node, FindSpansRequest { trace_id: trace.into(), ..Default::default() }).await;
    let line = |span: &Span| {
        let parent = spans.iter().find(|parent| parent.span_id == span.parent_id);
        format!("{} at {} < {}", span.name, span.node, parent.map_or("caller", |span| &span.name))
    };
    let mut lines: Vec<_> = spans.iter().map(line).collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn one_trace_follows_a_call_through_a_command_that_calls_on() {
    let cluster = Cluster::with(2, "--trace-rate 0").await;
    let inner = format!("{TRUNKLINE} call inner");
    cluster.class("outer --on n2 --call inner", &inner).await;
    let _inner = cluster[2].serve("inner", "cat").await;
    let call = cluster[1].run("call outer hello --trace").env("TRACEPARENT", traceparent("00"));
    let called = call.await;
    assert_eq!(called.ok(), "hello");
    mentions(&called.stderr, &[TRACE, "start outer", "process inner"]);
    let expected = [
        "call inner at n2 < process outer",
        "call outer at n1 < caller",
        "process inner at n2 < call inner",
        "process outer at n2 < trunk to n2",
        "reply from n2 at n1 < trunk to n2",
        "start outer at n2 < call outer",
        "trunk to n2 at n1 < call outer",
        "wait outer at n1 < call outer",
    ];
    assert_eq!(family(&cluster[2], TRACE).await, expected);
    mentions(cluster[2].run("trace 4bf92f").await.ok(), &["    process outer", "█"]);
    mentions(cluster[2].run("trace --class outer").await.ok(), &["4bf92f", "call outer"]);
    cluster[1].run("trace abcdef").await.fails(1, &["no node has a trace abcdef"]);
    mentions(cluster[1].run("trace xyz").await.stderr, &["hexadecimal"]);
}

#[tokio::test]
async fn callers_decide_what_is_traced_and_failures_are_kept() {
    let cluster = Cluster::with(1, "--trace-rate 0").await;
    let (node, client) = (&cluster[1], cluster[1].client().await);
    cluster.class("echo --mode lines", "cat").await;
    cluster.class("broken", "printf 'out of \\033[2Jink' >&2; exit 1").await;
    client.call("echo", "x").await.unwrap();
    client.call("echo", "x").header("traceparent", traceparent("00")).await.unwrap();
    assert_eq!(sends_to(node, "echo").await, []);
    for _ in 0..100 {
        client.call("echo", "x").header("traceparent", traceparent("01")).await.unwrap();
    }
    assert_eq!(sends_to(node, "echo").await.len(), 100);

    client.call("broken", "x").await.unwrap_err();
    let [failure] = &sends_to(node, "broken").await[..] else { panic!("no span of the failure") };
    assert_eq!(failure.attributes["error.type"], "WORKER_FAILED");
    let drawn = node.run("trace --failed --last").await.ok();
    assert!(drawn.contains("out of") && !drawn.contains('\x1b'), "{drawn}");
    node.process().says(&format!("trace_id={}", failure.trace_id)).await;
}

#[tokio::test]
async fn a_nodes_own_sampling_is_bounded() {
    let cluster = Cluster::with(1, "--trace-rate 1").await;
    cluster.class("echo --mode lines", "cat").await;
    let (client, began) = (cluster[1].client().await, std::time::Instant::now());
    for _ in 0..500 {
        client.call("echo", "x").await.unwrap();
    }
    let traced = sends_to(&cluster[1], "echo").await.len() as u64;
    assert!((1..=21 + began.elapsed().as_secs()).contains(&traced), "{traced}");
}

#[tokio::test]
async fn an_audited_messages_commit_and_retries_are_in_its_trace() {
    let cluster = Cluster::of(1).await;
    cluster.class("orders --audited --retry-delay 1ms", "[ $TRUNKLINE_ATTEMPT = 2 ]").await;
    let client = cluster[1].client().await;
    client.send("orders", "x").header("traceparent", traceparent("01")).await.unwrap();
    cluster[1].queue_has("orders", "depth", 0).await;
    let family = family(&cluster[1], TRACE).await;
    let count = |line| family.iter().filter(|known| *known == line).count();
    let lines = [
        "send orders at n1 < caller",
        "commit orders at n1 < send orders",
        "attempt orders at n1 < send orders",
        "process orders at n1 < attempt orders",
    ];
    assert_eq!(lines.map(count), [1, 1, 2, 2], "{family:?}");
}

#[tokio::test]
async fn the_library_joins_a_programs_spans_to_the_switchs() {
    // While there is only one subscriber, `tracing` lets whichever thread first reaches a span
    // decide for all threads whether it is wanted, and the other tests' threads want none.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let tracer = opentelemetry_sdk::trace::SdkTracerProvider::builder().build().tracer("test");
    let _tracing = tracing_subscriber::registry()
        .with(tracing_opentelemetry::layer().with_tracer(tracer))
        .set_default();
    let cluster = Cluster::with(1, "--trace-rate 0").await;
    let (client, worker) = (cluster[1].client().await, cluster[1].attach("desk", 1).await);
    let trace_of =
        |span: tracing::Span| span.context().span().span_context().trace_id().to_string();
    let checkout = tracing::info_span!("checkout");
    let call = async { client.call("desk", "").await }.instrument(checkout.clone());
    let serve = worker.run(move |_| async move { Ok(trace_of(tracing::Span::current())) });
    let reply = tokio::select! { reply = call => reply.unwrap(), _ = serve => unreachable!() };
    assert_eq!(reply.body, trace_of(checkout.clone()));
    let [sent] = &sends_to(&cluster[1], "desk").await[..] else { panic!("no span of the call") };
    assert_eq!(sent.parent_id, checkout.context().span().span_context().span_id().to_string());
}

#[tokio::test]
async fn metrics_and_top_count_sends_under_bounded_labels() {
    let cluster = Cluster::of(2).await;
    let (node, client) = (&cluster[1], cluster[1].client().await);
    cluster.class("echo --mode lines --on n2 --max 1", "cat").await;
    for n in 0..7 {
        client.call("echo", "x").await.unwrap();
        refused(client.call(format!("made-up-{n}"), "x").await, BadGenericName);
    }
    for (series, value) in [
        (r#"sends_total{class="echo",disposition="SUCCESSFUL"}"#, 7.0),
        (r#"sends_total{class="(unknown)",disposition="BAD_GENERIC_NAME"}"#, 7.0),
        (r#"service_seconds_count{class="echo"}"#, 7.0),
        (r#"trunk_up{peer="n2"}"#, 1.0),
        (r#"raft_has_leader{group="tables"}"#, 1.0),
    ] {
        assert_eq!(node.metric(series).await, Some(value), "{series}");
    }
    assert_eq!(cluster[2].metric(r#"process_starts_total{class="echo"}"#).await, Some(1.0));
    assert_eq!(node.metric(r#"processes{class="made-up-1"}"#).await, None);

    let mut load = Load::default();
    load.add(&client, "echo", 1);
    until(async || {
        let busiest = node.run("top -d 200ms -o json").await.json()[0].take();
        busiest["class"] == "echo" && busiest["sends_per_second"].as_f64() > Some(0.0)
    })
    .await;
    mentions(node.run("top -d 100ms").await.ok(), &["SENDS/S", "echo", "n2"]);
    load.finish().await;
}

#[tokio::test]
async fn logs_are_structured_and_their_level_changes_at_run_time() {
    let cluster = Cluster::with(2, "--log-format json").await;
    let (node, log) = (&cluster[2], || cluster[2].process().stderr());
    cluster[1].run("log-level loud").await.fails(2, &["not a log level", "debug"]);
    cluster[1].run("log-level error --node n2").await.ok();
    assert_eq!(
        cluster[1].column("log-level", "filter").await,
        ["trunkline=info,error", "trunkline=error,error"]
    );
    node.run("lid add quiet n1").await.ok();
    cluster[1].run("log-level info").await.ok();
    assert!(!log().contains("ControlService/Apply"));
    node.run("lid add loud n1").await.ok();
    node.process().says("ControlService/Apply").await;

    let log = log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).expect(line));
    let apply = lines.rev().find(|line| line["message"].to_string().contains("/Apply")).unwrap();
    let trace = apply["span"]["trace_id"].as_str().unwrap();
    assert_eq!(family(node, trace).await, ["ControlService/Apply at n2 < caller"]);
}

#[tokio::test]
async fn a_wrong_otel_variable_is_named() {
    let cluster = Cluster::plan(1, "");
    for (variable, value) in [
        ("OTEL_TRACES_SAMPLER", "sometimes"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "pigeon"),
        ("OTEL_BSP_MAX_QUEUE_SIZE", "0"),
    ] {
        let closed = format!("http://{}", Port::reserve());
        let node = cluster[1].command().env("OTEL_EXPORTER_OTLP_ENDPOINT", closed);
        node.env(variable, value).await.fails(2, &[&variable[..15]]);
    }
}
