//! What users and started programs may do, and how soon they may no longer.

use std::time::Duration;

use trunkline_client::{Delivered, Disposition::*};
use trunkline_proto::v1::{
    self as api, client_frame::Kind, control_service_client::ControlServiceClient,
};

use crate::harness::*;

#[tokio::test]
async fn one_forbidden_call_among_allowed_ones_fails_alone_and_at_once() {
    let cluster = Cluster::of(2).await;
    let (desk, vault) = (cluster[2].attach("desk", 2).await, cluster[2].attach("vault", 1).await);
    let token = cluster[2].user("ann", "--call de*").await;
    let client = cluster[1].client_as(&token).await;
    let [before, forbidden, after] =
        ["desk", "vault", "desk"].map(|to| client.call(to, "").start());
    mentions(refused(forbidden.await, NotPermitted), &["ann", "vault", "[user.ann]"]);
    for _ in 0..2 {
        next(&desk).await.reply("served");
    }
    assert_eq!([before.await.unwrap().body, after.await.unwrap().body], ["served"; 2]);

    let run = cluster[1].run_anonymously(&format!("call vault hi --token {token}"));
    run.await.fails(3, &["NOT_PERMITTED"]);
    cluster[1].process().says("ann may not call \"vault\"").await;
    assert_eq!(cluster[2].processes("vault").await[0].received, 0);
    drop(vault);
}

#[tokio::test]
async fn no_spelling_or_primitive_gets_around_a_right() {
    let cluster = Cluster::of(2).await;
    let vault = cluster[2].attach("vault", 1).await;
    vault.arm_alarms(true);
    let client =
        cluster[1].client_as(&cluster[1].user("ann", "--call desk --serve desk").await).await;
    for to in ["VAULT", "vault@n2", &vault.name(), &vault.name().to_uppercase()] {
        refused(client.call(to, "").await, NotPermitted);
        refused(client.send(to, "").await, NotPermitted);
        refused(client.connect_to(to).await, NotPermitted);
    }
    refused(client.alarm(vault.name(), 1).await, NotPermitted);
    refused(client.meet(vault.name(), 1).await, NotPermitted);
    refused(client.call(vault.name().replace("vault", "desk"), "").await, BadInstance);
    refused(client.materialize("Vault").await, NotPermitted);
    assert_eq!(cluster[2].processes("vault").await[0].received, 0);
}

#[tokio::test]
async fn a_receiver_learns_the_senders_user_and_only_it_can_answer() {
    Cluster::near_and_far("", async |here, there| {
        let desk = there.attach("desk", 1).await;
        desk.arm_alarms(true);
        let client = here.client_as(&here.user("ann", "--call desk").await).await;
        let call = client.call("desk", "").header("user", "admin").start();
        let request = next(&desk).await;
        assert_eq!(request.user(), "ann");

        // Deliveries are numbered upward, so one of these guesses is right.
        let mut thief = Raw::attach(there).await;
        let guesses = (0..200).map(|delivery| api::Reply { delivery, ..Default::default() });
        thief.send_all(guesses.map(Kind::Reply)).await;
        mentions(thief.next().await.unwrap_err().message(), &["not made on this stream"]);
        request.reply("true");
        assert_eq!(call.await.unwrap().body, "true");

        client.alarm(desk.name(), 1).await.unwrap();
        assert_eq!(soon(desk.receive_alarm()).await.unwrap().user, "ann");
    })
    .await;
}

#[tokio::test]
async fn revocation_ends_open_streams_on_every_node() {
    let cluster = Cluster::of(3).await;
    let desk = cluster[1].attach("desk", 8).await;
    for revoke in ["user revoke ann", "user disable ann", "user rm ann"] {
        let token = cluster[1].user("ann", "--call desk --serve own --observe").await;
        let mut open = Vec::new();
        for node in &cluster.nodes {
            let client = node.client_as(&token).await;
            let own = client.materialize("own").await.unwrap();
            let mut control =
                ControlServiceClient::new(node.options_as(&token).channel().await.unwrap());
            let watch = control.watch(api::WatchRequest {}).await.unwrap().into_inner();
            open.push((client.call("desk", "").start(), next(&desk).await, own, watch));
        }
        cluster[2].run(revoke).await.ok();
        for (call, request, own, mut watch) in open {
            assert!(soon(call).await.is_err());
            soon(request.cancelled()).await;
            assert!(soon(own.next()).await.is_none());
            assert_eq!(own.failure().unwrap().disposition(), NotPermitted, "{revoke}");
            let ended = eventually(async || watch.message().await.err()).await;
            failed(Err::<(), _>(ended), NotPermitted, Delivered::Unknown);
        }
        refused(cluster[3].options_as(&token).connect().await, NotPermitted);
    }
}

#[tokio::test]
async fn a_narrowed_right_ends_only_what_needed_it() {
    let cluster = Cluster::of(2).await;
    let (desk, pipe) = (cluster[1].attach("desk", 2).await, cluster[1].attach("pipe", 1).await);
    let token = cluster[1].user("ann", "--call * --serve *").await;
    let client = cluster[2].client_as(&token).await;
    let own = client.materialize("own").await.unwrap();
    let (kept, kept_request) = (client.call("desk", "").start(), next(&desk).await);
    let accept = async { next(&pipe).await.accept().await.unwrap() };
    let (connection, far_end) = tokio::join!(client.connect_to("pipe").into_future(), accept);
    let lost = client.call(pipe.name(), "").start();
    let _held = next(&pipe).await;

    cluster[1].run("user add ann --replace --call desk").await.ok();
    failed(lost.await, NotPermitted, Delivered::Unknown);
    assert!(soon(own.next()).await.is_none());
    assert_eq!(own.failure().unwrap().disposition(), NotPermitted);
    for mut end in [connection.unwrap(), far_end] {
        assert!(soon(tokio::io::AsyncReadExt::read_u8(&mut end)).await.is_err());
    }
    kept_request.reply("still");
    assert_eq!(kept.await.unwrap().body, "still");
}

#[tokio::test]
async fn a_token_that_expires_ends_its_stream() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    node.run("user add ann --serve own").await.ok();
    // On a slow machine it may have expired before it is used.
    let mut lifetime = Duration::from_secs(1);
    let (token, own) = eventually(async || {
        lifetime *= 2;
        let token = node.run(&format!("user token ann --expires {lifetime:?}")).await.ok();
        let client = node.options_as(&token).connect().await.ok()?;
        Some((token, client.materialize("own").await.ok()?))
    })
    .await;
    assert!(soon(own.next()).await.is_none());
    mentions(refused(node.options_as(&token).connect().await, NotPermitted), &["expired"]);
}

#[tokio::test]
async fn a_started_program_has_only_the_rights_of_its_row_while_it_runs() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    cluster.class("who", "printf %s \"$TRUNKLINE_USER\"").await;
    cluster.class("vault", "cat").await;
    cluster.class("leak --call who", "printf %s \"$TRUNKLINE_TOKEN\"").await;
    let token = node.run("call leak x").await.ok();
    let client = node.client_as(&token).await;
    assert_eq!(client.call("who", "").await.unwrap().body, "class:leak");
    mentions(refused(client.call("vault", "").await, NotPermitted), &["[class.leak]"]);
    refused(client.materialize("who").await, NotPermitted);
    node.run_anonymously(&format!("status --token {token}")).await.fails(3, &["NOT_PERMITTED"]);

    node.run("class disable leak").await.ok();
    assert!(soon(client.next()).await.is_none());
    refused(node.options_as(&token).connect().await, NotPermitted);
}

#[tokio::test]
async fn a_messages_text_reaches_a_command_only_as_its_input() {
    let cluster = Cluster::of(1).await;
    cluster.class("show", r#"printf '%s\n' "$0" "$@"; env"#).await;
    let text = "$(touch pwned); `touch pwned`";
    let call = cluster[1].client().await.call("show", text);
    let reply = call.header("traceparent", "$(touch${IFS}pwned)").header("PWNED", text).await;
    let shown = String::from_utf8(reply.unwrap().body.into()).unwrap();
    assert!(!shown.to_lowercase().contains("pwned") && !shown.contains("TRUNKLINE_KEY"), "{shown}");
    assert!(!cluster.files.path("pwned").exists());
}
