//! Every RPC and every HTTP route, with no credential, a wrong one and an insufficient one.

use futures_util::stream;
use prost_reflect::DescriptorPool;
use tonic::{Code, Request, Status};
use trunkline_client::Options;
use trunkline_key::ClusterKey;
use trunkline_proto::v1::{self as api, Disposition, Failure};

use crate::harness::*;

/// What needs less than an admin. A new RPC is expected to need one, until it is listed here.
const OPEN: &[&str] = &["Login"];
const FOR_USERS: &[&str] = &["WhoAmI", "Call", "Attach", "HostType", "Resolve"];
const FOR_OBSERVERS: &[&str] = &[
    "GetTables",
    "Watch",
    "History",
    "ListCredentials",
    "Status",
    "ListProcesses",
    "Logs",
    "ListPaths",
    "Events",
    "Dump",
    "ListQueues",
    "Stats",
    "FindSpans",
];

/// Makes a request of an empty message, and gives the status if that is not OK at first.
async fn ask(options: &Options, path: &str) -> Option<Status> {
    let mut grpc =
        tonic::client::Grpc::new(options.channel_to(&options.servers()[0]).await.unwrap());
    grpc.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    soon(grpc.streaming(Request::new(stream::iter([()])), path.parse().unwrap(), codec)).await.err()
}

/// The code of the guard's refusal, if it was one.
fn turned_away(status: Option<Status>) -> Option<Code> {
    let failure = Failure::from_status(status.as_ref()?)?;
    assert!(
        failure.disposition() != Disposition::NotPermitted
            || failure.delivered() == api::Delivered::No
    );
    (failure.disposition() == Disposition::NotPermitted).then_some(status?.code())
}

/// Credentials that no node of the cluster may take.
async fn wrong_tokens(node: &Node) -> Vec<String> {
    let (revoked, disabled) =
        (node.user("gone", "--admin").await, node.user("off", "--admin").await);
    node.run(&format!("user revoke {revoked}")).await.ok();
    node.run("user disable off").await.ok();
    let good = node.user("root", "--admin").await;
    let altered = format!("{}{}", &good[..good.len() - 1], if good.ends_with('0') { 1 } else { 0 });
    let other = ClusterKey::parse(ClusterKey::generate().unwrap().as_bytes(), "".as_ref()).unwrap();
    vec!["guess".into(), revoked, disabled, altered, other.admin_token()]
}

#[tokio::test]
async fn every_rpc_needs_its_right() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    let mut strangers = vec![Options::new(node.listen.to_string())];
    strangers.extend(wrong_tokens(node).await.iter().map(|token| node.options_as(token)));
    let user = node.options_as(&node.user("user", "--call other --serve other").await);
    let observer = node.options_as(&node.user("observer", "--observe").await);
    let admin = node.options_as(&node.user("root", "--admin").await);

    let pool = DescriptorPool::decode(trunkline_proto::DESCRIPTOR).unwrap();
    let methods: Vec<_> =
        pool.services().flat_map(|service| service.methods().collect::<Vec<_>>()).collect();
    for listed in [OPEN, FOR_USERS, FOR_OBSERVERS].concat() {
        assert!(methods.iter().any(|method| method.name() == listed), "{listed} is no RPC");
    }
    for method in methods.iter().filter(|method| !OPEN.contains(&method.name())) {
        let (name, service) = (method.name(), method.parent_service().full_name().to_owned());
        let path = format!("/{service}/{name}");
        for stranger in &strangers {
            assert_eq!(
                turned_away(ask(stranger, &path).await),
                Some(Code::Unauthenticated),
                "{path}"
            );
        }
        let for_users = FOR_USERS.contains(&name);
        let for_observers = for_users || FOR_OBSERVERS.contains(&name);
        for (options, allowed) in [(&user, for_users), (&observer, for_observers), (&admin, true)] {
            let expected = (!allowed).then_some(Code::PermissionDenied);
            assert_eq!(turned_away(ask(options, &path).await), expected, "{path}");
        }
    }

    // What nodes say to each other is served to no client, whatever its credential.
    let join = "/trunkline.peer.v1.RaftService/Join";
    assert_eq!(ask(&admin, join).await.unwrap().code(), Code::Unimplemented);
    for scheme in ["http", "https"] {
        let options = Options::new(format!("{scheme}://{}", node.nad));
        let options = options.key_file(cluster.files.path("key")).unwrap();
        let Ok(channel) = options.channel_to(&options.servers()[0]).await else { continue };
        let mut inspect = api::inspect_service_client::InspectServiceClient::new(channel);
        assert!(inspect.status(api::StatusRequest::default()).await.is_err(), "{scheme}");
    }
}

#[tokio::test]
async fn every_http_route_needs_its_right() {
    // `/metrics` is open only to loopback, which this is.
    let open = [
        "POST /v1/login",
        "GET /healthz",
        "GET /readyz",
        "GET /metrics",
        "GET /",
        "GET /console/{file}",
    ];
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    cluster.class("echo", "cat").await;
    let (wrong, weak) = (wrong_tokens(node).await, node.user("user", "--call other").await);
    let listing = String::from_utf8(node.http("GET /elsewhere", &[], b"").await.body).unwrap();
    let routes: Vec<_> = listing.lines().skip(1).map(str::trim).collect();
    assert!(open.iter().all(|route| routes.contains(route)) && routes.len() > open.len());

    for route in routes {
        let request =
            route.replace("{address}", "echo").replace("{file}", "main.js").replace("{name}", "x");
        let request = request
            .replace("{service}/{method}", "InspectService/Status")
            .replace("{class}/{node}", "trunkline.jobs/n1");
        let with = async |token: &str| {
            node.http(&request, &[&format!("authorization: Bearer {token}")], b"").await.status
        };
        if open.contains(&route) {
            assert_ne!(node.http(&request, &[], b"").await.status, 401, "{route}");
            continue;
        }
        let bare = node.http(&request, &[], b"").await;
        assert_eq!(
            (bare.verdict(), bare.header("www-authenticate")),
            ((401, "NOT_PERMITTED"), Some("Bearer"))
        );
        for token in &wrong {
            assert_eq!(with(token).await, 401, "{route}");
        }
        assert_eq!(with(&weak).await, 403, "{route}");
        let body = if route.contains("{class}") { r#"{"action": "JOB_ACTION_LIST"}"# } else { "" };
        let allowed = node.http(&request, &[&node.authorization()], body.as_bytes()).await;
        assert_eq!(allowed.status / 100, 2, "{route}");
    }
}

#[tokio::test]
async fn a_web_page_cannot_drive_a_node_that_anybody_may_call() {
    let cluster = Cluster::with(1, "--hostname switch.example").await;
    let node = &cluster[1];
    cluster.class("echo", "echo ran >> runs").await;
    node.run("user add anonymous --call *").await.ok();
    for headers in [
        &["origin: https://site.example"][..],
        &["origin: null"],
        &["origin: http://localhost:1"],
        &["host: rebound.example", "origin: http://rebound.example"],
        &["sec-fetch-site: cross-site", "sec-fetch-mode: no-cors"],
    ] {
        for request in ["POST /v1/call/echo", "POST /v1/login"] {
            assert_eq!(node.http(request, headers, b"").await.verdict(), (403, "NOT_PERMITTED"));
        }
    }
    assert_eq!(cluster.files.lines("runs").len(), 0);
    for headers in [&[][..], &["origin: http://localhost"], &["host: switch.example:7480"]] {
        assert_eq!(node.http("POST /v1/call/echo", headers, b"").await.status, 200);
    }
    assert_eq!(node.http("GET /readyz", &["host: any.example"], b"").await.status, 200);
}
