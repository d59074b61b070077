use std::time::Duration;

use tokio::net::TcpSocket;
use tonic::transport::{Identity, Server, ServerTlsConfig};
use trunkline_client::{Delivered, Disposition, Error, Options};
use trunkline_key::ClusterKey;
use trunkline_proto::v1::{Failure, Stopped};

use crate::node::{Down, MAX_BODY, Node, pair, soon};

const PEER: &str = "work@n1/1/2";

async fn fate<T>(request: impl IntoFuture<Output = Result<T, Error>>) -> (Disposition, Delivered) {
    let error = soon(request).await.err().expect("a failure");
    (error.disposition(), error.delivered())
}

#[tokio::test]
async fn the_first_connection_tries_each_address_once() {
    let closed = TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let closed = closed.local_addr().unwrap().to_string();
    let error = trunkline_client::connect(&closed).await.unwrap_err();
    assert_eq!(error.disposition(), Disposition::NoPath);
    assert!(error.message().contains(&closed) && error.message().contains("trunkline dev"));

    let mut node = Node::start().await;
    let both = Options::new(format!("{closed}, {}", node.address));
    let refused = both.clone().token("bad");
    assert_eq!(fate(refused.connect()).await, (Disposition::NotPermitted, Delivered::No));
    both.channel().await.unwrap();
    assert_eq!(node.client(both.token("good")).await.0.name(), "client@n1/1/1");
}

#[tokio::test]
async fn tls_trusts_only_the_authority_of_the_key() {
    let folder = tempfile::tempdir().unwrap();
    let [ours, theirs] = ["ours", "theirs"].map(|name| folder.path().join(name));
    for path in [&ours, &theirs] {
        std::fs::write(path, ClusterKey::generate().unwrap()).unwrap();
    }
    let signed = ClusterKey::read(&ours).unwrap().certify("n1", &[]).unwrap();
    let tls =
        ServerTlsConfig::new().identity(Identity::from_pem(signed.certificate, signed.private_key));
    let mut node = Node::start_on(Server::builder().tls_config(tls).unwrap()).await;

    let options = Options::new(format!("https://{}", node.address));
    let trustless = options.connect().await.unwrap_err();
    assert!(trustless.message().contains("TRUNKLINE_CA"), "{trustless}");
    let stranger = options.clone().key_file(theirs).unwrap().connect().await.unwrap_err();
    assert!(stranger.message().contains("certificate"), "{stranger}");
    assert!(node.client(options.key_file(ours).unwrap()).await.0.is_connected());
}

#[tokio::test]
async fn n1_holds_sends_back_in_order_and_lets_alarms_pass() {
    let (_node, client, mut wire) = pair().await;
    let _sends = [1, 2, 1000, 900, 3].map(|size| client.send("work", vec![0; size]).start());
    let (first, second) = (next!(wire, Send), next!(wire, Send));
    wire.assert_quiet(&client).await;

    wire.succeed(first.id);
    wire.succeed(second.id);
    let third = next!(wire, Send);
    assert_eq!(third.body.len(), 1000);
    // The fourth is over the limit in bytes, and the fifth must not overtake it.
    wire.assert_quiet(&client).await;
    wire.succeed(third.id);
    assert_eq!([next!(wire, Send).body.len(), next!(wire, Send).body.len()], [900, 3]);
}

#[tokio::test]
async fn dropping_rescinds_and_rescinding_yields_the_true_disposition() {
    let (_node, client, mut wire) = pair().await;
    let [dropped, raced, unsent] = [(); 3].map(|()| client.send("work", "").start());
    let ids = [next!(wire, Send).id, next!(wire, Send).id];
    drop(dropped);
    raced.rescind();
    unsent.rescind();
    assert_eq!([next!(wire, Rescind).id, next!(wire, Rescind).id], ids);
    wire.succeed(ids[1]);
    assert_eq!(soon(raced).await.unwrap().process(), PEER);
    assert_eq!(fate(unsent).await, (Disposition::Rescinded, Delivered::No));
    wire.assert_quiet(&client).await;
}

#[tokio::test]
async fn deadlines_hold_when_the_node_is_silent() {
    let (_node, client, mut wire) = pair().await;
    let call = |millis| client.call("work", "").timeout(Duration::from_millis(millis)).start();
    let (sent, _second) = (call(100), call(30_000));
    let id = next!(wire, Send).id;
    assert_eq!(fate(call(10)).await, (Disposition::TimeoutExceeded, Delivered::No));
    assert_eq!(fate(sent).await, (Disposition::TimeoutExceeded, Delivered::Unknown));
    next!(wire, Send);
    assert_eq!(next!(wire, Rescind).id, id);
}

#[tokio::test]
async fn a_broken_stream_fails_what_had_left_and_keeps_the_rest() {
    let (mut node, client, mut wire) = pair().await;
    let marker = client.send(PEER, "marker").stream_marker().start();
    let repeated = client.send("work", "repeated").retry(1).start();
    let behind_marker = client.send(PEER, "").start();
    let ordered = client.send("other@n1/1/3", "").sequenced().start();
    let waiting = client.send("work", "waiting").start();
    next!(wire, Send);
    next!(wire, Send);
    drop(wire);

    assert_eq!(fate(marker).await, (Disposition::TransmissionError, Delivered::Unknown));
    assert_eq!(fate(behind_marker).await, (Disposition::MustResync, Delivered::No));
    assert_eq!(fate(ordered).await, (Disposition::MustResync, Delivered::No));
    let mut wire = node.accept().await;
    let (first, second) = (next!(wire, Send), next!(wire, Send));
    assert_eq!([first.body, second.body], ["waiting", "repeated"]);
    wire.succeed(first.id);
    soon(waiting).await.unwrap();
    // The first attempt may have run, whatever the last one says.
    wire.fail(second.id, Failure::refused(Disposition::NoPath, ""));
    assert_eq!(fate(repeated).await, (Disposition::NoPath, Delivered::Unknown));
    assert_eq!(fate(client.send(PEER, "")).await.0, Disposition::MustResync);
}

#[tokio::test]
async fn sends_that_a_stopping_node_refuses_move_on_in_order() {
    let (mut old, mut new) = (Node::start().await, Node::start().await);
    let (client, mut wire) =
        old.client(Options::new(format!("{},{}", old.address, new.address))).await;
    let refused = client.send(PEER, "refused").start();
    let id = next!(wire, Send).id;
    wire.fail(id, Failure::refused(Disposition::ShuttingDown, ""));
    wire.assert_quiet(&client).await;
    let _later = client.send(PEER, "later").start();
    drop(wire);

    let mut wire = new.accept().await;
    let (first, second) = (next!(wire, Send), next!(wire, Send));
    assert_eq!([first.body, second.body], ["refused", "later"]);
    wire.succeed(first.id);
    soon(refused).await.unwrap();
}

#[tokio::test]
async fn a_local_failure_breaks_an_ordered_path_until_resync() {
    let (_node, client, mut wire) = pair().await;
    let too_long = client.send(PEER, vec![0; MAX_BODY + 1]).sequenced();
    assert_eq!(fate(too_long).await, (Disposition::MessageTooLong, Delivered::No));
    assert_eq!(
        fate(client.send(PEER.to_uppercase(), "").sequenced()).await.0,
        Disposition::MustResync
    );

    let _ordinary = client.send(PEER, "ordinary").start();
    client.resync(PEER).unwrap();
    let _sequenced = client.send(PEER, "sequenced").sequenced().start();
    assert_eq!(next!(wire, Send).body, "ordinary");
    assert_eq!(next!(wire, Resync).to, PEER);
    assert_eq!(next!(wire, Send).body, "sequenced");
}

#[tokio::test]
async fn the_stream_ends_with_the_last_handle() {
    let (_node, client, mut wire) = pair().await;
    let send = client.send("work", "").start();
    drop(client);
    let id = next!(wire, Send).id;
    wire.succeed(id);
    soon(send).await.unwrap();
    let process = next!(wire, StopMe).process;
    wire.send(Down::Stopped(Stopped { process, failure: None }));
    assert_eq!(wire.try_next().await, None);
}
