//! Certificates, and changing them and the cluster key while nodes run.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use trunkline_client::{Disposition::*, Options};
use trunkline_key::ClusterKey;

use crate::harness::*;

/// Makes a new authority, has it certify `localhost` in `site.pem`, and gives its own certificate.
fn certify_site(files: &Sandbox) -> String {
    let key = || KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, uuid::Uuid::new_v4().to_string());
    let (authority, own) = (CertifiedIssuer::self_signed(params, key()).unwrap(), key());
    let params = CertificateParams::new(["localhost".into()]).unwrap();
    files.write("site.pem", params.signed_by(&own, &authority).unwrap().pem());
    files.write("site.key", own.serialize_pem());
    authority.pem()
}

fn over_tls(node: &Node, host: &str, token: &str) -> Options {
    let address = node.listen.to_string().replace("127.0.0.1", host);
    Options::new(format!("https://{address}")).token(token)
}

#[tokio::test]
async fn a_sites_certificate_is_served_beside_the_clusters_and_reloaded() {
    let mut cluster = Cluster::plan(1, "--tls-cert site.pem --tls-key site.key");
    let first = certify_site(&cluster.files);
    cluster.start().await;
    let node = &cluster[1];
    let (token, ours) = (node.user("ann", "").await, node.run("ca").await.ok());
    let connect = async |host, ca: &str| over_tls(node, host, &token).ca_pem(ca).connect().await;
    let client = connect("localhost", &first).await.unwrap();
    connect("127.0.0.1", &ours).await.unwrap();
    mentions(refused(connect("127.0.0.1", &first).await, NoPath), &["certificate"]);

    cluster.files.write("site.pem", "half a file");
    node.process().says("keeping the old keys").await;
    connect("localhost", &first).await.unwrap();

    let second = certify_site(&cluster.files);
    until(async || connect("localhost", &second).await.is_ok()).await;
    refused(connect("localhost", &first).await, NoPath);
    client.host_type("").await.unwrap();
}

#[tokio::test]
async fn a_bad_certificate_is_refused_at_the_start() {
    let cluster = Cluster::plan(1, "--tls-cert site.pem");
    cluster[1].command().await.fails(2, &["--tls-key"]);
    certify_site(&cluster.files);
    cluster.files.write("other.key", KeyPair::generate().unwrap().serialize_pem());
    for key in ["other.key", "key", "missing"] {
        cluster[1].command().args(["--tls-key", key]).await.fails(2, &[key]);
    }
}

#[tokio::test]
async fn the_cluster_key_is_rotated_node_by_node_with_no_call_failing() {
    let mut cluster = Cluster::plan(3, "");
    let old = fs::read_to_string(cluster.files.path("key")).unwrap();
    let new = ClusterKey::generate().unwrap();
    for node in &mut cluster.nodes {
        cluster.files.write(&format!("{}.key", node.name), &old);
        node.flags += &format!(" --key {}.key", node.name);
    }
    cluster.files.write("old.key", &old);
    cluster.start().await;
    cluster.class("echo --on n3 --mode lines", "cat").await;
    let client = cluster[1].client_as(&cluster[1].user("ann", "--call echo").await).await;
    let thief = cluster[2].client().await;

    let rotate = async {
        for (step, keys) in
            (1..).zip([format!("{old}\n{new}"), format!("{new}\n{old}"), new.clone()])
        {
            for node in &cluster.nodes {
                cluster.files.write(&format!("{}.key", node.name), &keys);
                until(async || node.process().stderr().matches("reloaded").count() == step).await;
            }
            cluster.files.write("key", &keys);
            cluster[2].run(&format!("class add step{step}")).await.ok();
        }
    };
    let call = async {
        for _ in 0..1_000_000 {
            assert_eq!(client.call("echo", "hi").await.unwrap().body.trim_ascii(), b"hi");
        }
        panic!("the rotation never ended");
    };
    tokio::select! { () = rotate => {}, () = call => {} }
    cluster.linked().await;
    client.call("echo", "hi").await.unwrap();
    assert!(soon(thief.next()).await.is_none());
    cluster[3].run("status --key old.key").await.fails(3, &["NOT_PERMITTED"]);

    let flags = format!("--join {} --key old.key", cluster[1].nad);
    let mut intruder = Node::new(&cluster.files, "n4", &flags);
    intruder.spawn();
    intruder.process().says("cannot join").await;
}
