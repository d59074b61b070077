//! Who is let in: the key, `anonymous`, and nobody else.

use trunkline_client::{Disposition::*, Options};
use trunkline_key::ClusterKey;

use crate::harness::*;

#[tokio::test]
async fn every_request_needs_this_clusters_credential() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    cluster.class("echo", "cat").await;
    cluster.files.write("other", ClusterKey::generate().unwrap());
    for verb in ["call echo hello", "status", "class list", "class rm echo"] {
        for credential in ["", "--key other", "--token guess"] {
            let outcome = node.run_anonymously(&format!("{verb} {credential}")).await;
            outcome.fails(3, &["NOT_PERMITTED"]);
        }
    }
    refused(Options::new(node.listen.to_string()).connect().await, NotPermitted);
    for headers in [&[][..], &["authorization: Bearer guess"]] {
        let response = node.http("POST /v1/call/echo", headers, b"").await;
        assert_eq!(response.verdict(), (401, "NOT_PERMITTED"));
    }
    assert_eq!(node.run_anonymously("call echo hello --key key").await.ok(), "hello");
}

#[tokio::test]
async fn anonymous_may_do_what_its_row_says_and_no_more() {
    let cluster = Cluster::of(2).await;
    cluster.class("report-daily", "cat").await;
    cluster.class("payroll", "cat").await;
    let row = "[user.anonymous]\ncall = ['report-*']\nserve = ['guest']";
    cluster[1].run("apply -f -").stdin(row).await.ok();

    let node = &cluster[2];
    let client = Options::new(node.listen.to_string()).connect().await.unwrap();
    refused(client.call("payroll", "").await, NotPermitted);
    assert_eq!(client.call("report-daily", "open").await.unwrap().body, "open");
    refused(client.materialize("payroll").await, NotPermitted);
    assert_eq!(parts(&client.materialize("guest").await.unwrap().name()).class, "guest");
    assert_eq!(node.http("POST /v1/call/report-daily", &[], b"").await.status, 200);
    assert_eq!(node.http("POST /v1/call/payroll", &[], b"").await.status, 403);
    node.run_anonymously("class rm payroll").await.fails(3, &["NOT_PERMITTED"]);
    node.run_anonymously("call report-daily --token guess").await.fails(3, &["NOT_PERMITTED"]);

    cluster[1].run("apply -f -").stdin("[user.anonymous]").await.ok();
    refused(client.call("report-daily", "").await, NotPermitted);
}

#[tokio::test]
async fn a_node_with_the_wrong_key_cannot_join() {
    let mut cluster = Cluster::plan(2, "");
    cluster.files.write("other", ClusterKey::generate().unwrap());
    let right = cluster[2].flags.clone();
    cluster[2].flags += " --key other";
    cluster[1].start().await;
    cluster[2].spawn();
    cluster[2].process().says("cannot join").await;
    mentions(cluster[2].process().stderr(), &["key"]);
    assert_eq!(cluster[2].http("GET /readyz", &[], b"").await.status, 503);
    let status = cluster[1].run("status -o json").await.json();
    assert_eq!(status["nodes"].as_array().unwrap().len(), 1);

    cluster[2].flags = right;
    cluster[2].restart().await;
    cluster.linked().await;
}

#[tokio::test]
async fn an_insecure_cluster_warns_and_lets_anybody_in() {
    let mut cluster = Cluster::plan(2, "--insecure");
    cluster.start().await;
    mentions(cluster[1].process().stderr(), &["WARN", "--insecure"]);
    cluster[1].run_anonymously("class add echo --on n2 -- cat").await.ok();
    assert_eq!(cluster[1].run_anonymously("call echo open").await.ok(), "open");
}

#[tokio::test]
async fn a_client_that_speaks_tls_trusts_only_its_own_cluster() {
    let cluster = Cluster::of(1).await;
    cluster.class("echo", "cat").await;
    cluster.files.write("other", ClusterKey::generate().unwrap());
    let with_key = |key| {
        let options = Options::new(format!("https://{}", cluster[1].listen));
        options.key_file(cluster.files.path(key)).unwrap()
    };
    let client = with_key("key").connect().await.unwrap();
    assert_eq!(client.call("echo", "sealed").await.unwrap().body, "sealed");
    refused(with_key("other").connect().await, NoPath);
}
