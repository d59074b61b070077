//! Sending to audited classes, and working their messages.

use std::time::Duration;

use futures_util::future::join_all;
use trunkline_client::{Delivered, Disposition::*, Restored};

use crate::harness::*;

#[tokio::test]
async fn a_message_is_worked_after_a_restart_and_with_its_sender_gone() {
    let mut cluster = Cluster::of(3).await;
    cluster.audited("orders").await;
    let token = cluster[1].user("ann", "--call orders").await;
    for (node, sequence) in cluster.nodes.iter().zip(["1\n", "2\n", "3\n"]) {
        let send = node.run_anonymously(&format!("send orders {} --token {token}", node.name));
        assert_eq!(send.await.ok(), sequence);
    }
    join_all(cluster.nodes.iter_mut().map(Node::kill)).await;
    join_all(cluster.nodes.iter_mut().map(Node::start)).await;

    let script = r#"echo "$TRUNKLINE_SEQUENCE $TRUNKLINE_ATTEMPT $TRUNKLINE_USER $(cat)" >> done"#;
    cluster.class("orders --audited --on n2", script).await;
    cluster[3].queue_has("orders", "depth", 0).await;
    let mut done = cluster.files.lines("done");
    done.sort();
    assert_eq!(done, ["1 1 ann n1", "2 1 ann n2", "3 1 ann n3"]);
}

#[tokio::test]
async fn a_repeated_id_gets_the_first_number_and_the_stored_reply() {
    let mut cluster = Cluster::with(2, "--snapshot-every 1").await;
    cluster.class("orders --audited", "echo ran >> runs; tr a-z A-Z").await;
    let other = cluster[1].user("bob", "--call orders").await;
    assert_eq!(cluster[1].run("call orders tea --id one").await.ok(), "TEA");
    assert_eq!(cluster[1].run("send orders jam --id two").await.ok(), "2\n");
    for n in 0..10 {
        cluster[2].run(&format!("call orders {n}")).await.ok();
    }
    cluster[1].queue_has("orders", "depth", 0).await;
    cluster[2].restart().await;

    let node = &cluster[2];
    assert_eq!(node.run("call orders other --id one").await.ok(), "TEA");
    assert_eq!(node.run("send orders other --id one").await.ok(), "1\n");
    node.run("call orders other --id two").await.fails(4, &["message 2", "no reply"]);
    let again = node.http("POST /v1/send/orders?id=two", &[&node.authorization()], b"x").await;
    assert_eq!((again.status, &*again.body), (202, &b"2\n"[..]));
    assert_eq!(again.header("trunkline-repeated"), Some("true"));
    assert_eq!(cluster.files.lines("runs").len(), 12);
    let bobs = node.client_as(&other).await.call("orders", "mine").id("one").await.unwrap();
    assert_eq!((&*bobs.body, bobs.sequence), (&b"MINE"[..], Some(13)));
}

#[tokio::test]
async fn a_call_that_runs_out_of_time_is_still_worked() {
    let cluster = Cluster::of(1).await;
    cluster.audited("orders").await;
    let client = cluster[1].client().await;
    client.send("orders", "first").id("slow").await.unwrap();
    let impatient = client.call("orders", "").id("slower").timeout(BRIEFLY).await;
    assert_eq!(impatient.unwrap_err().delivered(), Delivered::Unknown);
    let patient = client.call("orders", "").id("slower").start();
    let worker = cluster[1].attach("orders", 1).await;
    for reply in ["ignored", "at last"] {
        next(&worker).await.reply(reply);
    }
    assert_eq!(patient.await.unwrap().body, "at last");
    refused(client.send("orders", "").id("a\nb").await, MessageTooLong);
}

#[tokio::test]
async fn a_message_that_kills_each_worker_is_parked_and_other_work_goes_on() {
    let cluster = Cluster::of(2).await;
    let script = r#"while read -r line; do [ "$line" = poison ] && [ ! -e cure ] && { echo ugh >&2; kill -9 $$; }
        echo "$line" >> done; echo ok; done"#;
    cluster
        .class("orders --audited --mode lines --max-attempts 3 --retry-delay 10ms", script)
        .await;
    let node = &cluster[2];
    node.run("call orders poison")
        .await
        .fails(1, &["parked after attempt 3", "queue retry orders 1"]);
    node.run("send orders --lines").stdin("a\npoison\nb\n").await.ok();
    node.queue_has("orders", "parked", 2).await;
    node.queue_has("orders", "depth", 0).await;
    assert_eq!(cluster.files.lines("done").len(), 2);
    let parked = node.run("queue peek orders --parked -o json").await.json();
    assert_eq!((&parked[1]["seq"], &parked[1]["attempts"]), (&3.into(), &3.into()));
    assert_eq!(parked[1]["reasons"].as_array().unwrap().len(), 3);
    mentions(&parked[1]["reasons"][2], &["PROCESS_DIED", "ugh"]);

    cluster.files.write("cure", "");
    mentions(node.run("queue retry orders").await.ok(), &["2 messages"]);
    node.queue_has("orders", "depth", 0).await;
    assert_eq!(cluster.files.lines("done")[2..], ["poison"; 2]);
}

#[tokio::test]
async fn failure_death_and_an_expired_lease_each_bring_a_retry() {
    let cluster = Cluster::of(2).await;
    cluster.audited("orders --lease 1s --retry-delay 10ms --max-attempts 50").await;
    let client = cluster[1].client().await;
    let call = client.call("orders", "").id("x").key("k").start();
    let doomed = cluster[2].attach("orders", 1).await;
    next(&doomed).await.fail("no");
    let held = next(&doomed).await;
    soon(held.cancelled()).await;
    held.reply("too late");
    let held = next(&doomed).await;
    doomed.stop().await;
    drop(held);

    let worker = cluster[2].attach("orders", 2).await;
    let mut request = next(&worker).await;
    request.extend_lease(PATIENCE);
    let audit = request.audit().unwrap().clone();
    assert_eq!((audit.sequence, &*audit.id, &*audit.key), (1, "x", "k"));
    let reasons = cluster[1].run("queue peek orders").await.ok();
    mentions(reasons, &["WORKER_FAILED", "within its lease", "PROCESS_DIED"]);
    assert!(audit.attempt >= 4);

    // Another message's lease is the clock that shows the first's to have been extended.
    client.send("orders", "").await.unwrap();
    soon(next(&worker).await.cancelled()).await;
    assert!(!request.is_cancelled());
    request.reply("done");
    assert_eq!(call.await.unwrap().body, "done");
}

#[tokio::test]
async fn a_class_that_cannot_start_holds_its_messages_and_says_why() {
    let cluster = Cluster::of(1).await;
    cluster
        .class("orders --audited --mode native --max-attempts 1", "echo broken >&2; exit 1")
        .await;
    let node = &cluster[1];
    node.run("send orders tea").await.ok();
    let queue =
        eventually(async || Some(node.queue("orders").await).filter(|q| q["trouble"].is_string()))
            .await;
    mentions(&queue["trouble"], &["START_FAILED", "broken"]);
    assert_eq!((&queue["depth"], &queue["parked"]), (&1.into(), &0.into()));
    cluster.class("orders --audited", "cat").await;
    node.queue_has("orders", "depth", 0).await;
}

#[tokio::test]
async fn messages_of_a_key_are_worked_one_at_a_time_in_order() {
    let cluster = Cluster::of(2).await;
    cluster.audited("orders --retry-delay 1ms").await;
    let client = cluster[2].client().await;
    let sends =
        (0..300).map(|n| client.send("orders", n.to_string()).key((n % 3).to_string()).start());
    assert!(join_all(sends.collect::<Vec<_>>()).await.iter().all(Result::is_ok));

    // The three keys go side by side, and no second message of any while its first is out.
    let worker = cluster[2].attach("orders", 16).await;
    for round in 0..100 {
        let mut requests = [next(&worker).await, next(&worker).await, next(&worker).await];
        if round % 10 == 0 {
            let [failing, b, c] = requests;
            failing.fail("again");
            requests = [next(&worker).await, b, c];
        }
        let mut seen =
            requests.each_ref().map(|r| str::from_utf8(&r.body).unwrap().parse::<u32>().unwrap());
        seen.sort_unstable();
        assert_eq!(seen, [0, 1, 2].map(|key| 3 * round + key));
        requests.into_iter().for_each(|request| request.reply(""));
    }
    cluster[1].queue_has("orders", "depth", 0).await;
}

#[tokio::test]
async fn a_reader_gets_its_history_an_end_and_then_what_follows_across_nodes() {
    let mut cluster = Cluster::of(3).await;
    cluster.audited("orders").await;
    let sender = cluster.client_of(&[1, 2]).await;
    let send = |n: u64| sender.send("orders", noise(KIB + n as usize)).start();
    join_all((1..=400).map(send).collect::<Vec<_>>()).await;

    let mut replay = cluster.client_of(&[3, 2]).await.replay("orders").after(100).follow();
    let (mut expected, mut ended) = (101, false);
    while expected <= 600 {
        match soon(replay.next()).await.unwrap().unwrap() {
            Restored::End => assert!(!std::mem::replace(&mut ended, true) && expected == 401),
            ref all @ (Restored::Replayed(ref entry) | Restored::Live(ref entry)) => {
                assert_eq!((entry.sequence, matches!(all, Restored::Live(_))), (expected, ended));
                assert!(entry.body == noise(KIB + expected as usize));
                expected += 1;
            }
            other => panic!("{other:?}"),
        }
        if expected == 102 {
            join_all((401..=500).map(send).collect::<Vec<_>>()).await;
        } else if expected == 450 {
            cluster[3].kill().await;
            join_all((501..=600).map(send).collect::<Vec<_>>()).await;
        }
    }
    replay.acknowledge(590).await.unwrap();
    assert_eq!(cluster[1].queue("orders").await["depth"], 10);
}

#[tokio::test]
async fn replay_prints_by_number_and_time_with_replies_if_they_are_audited() {
    let cluster = Cluster::of(2).await;
    cluster.class("orders --audited --audit-replies", "tr a-z A-Z").await;
    let node = &cluster[2];
    node.run("call orders tea --id first").await.ok();
    node.run("call orders").stdin([0xff]).await.ok();
    let replay = async |flags: &str| {
        let lines = node.run(&format!("journal replay orders -o json {flags}")).await.ok();
        lines
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect::<Vec<serde_json::Value>>()
    };
    let all = replay("").await;
    let brief: Vec<_> =
        all.iter().map(|e| format!("{} {} {}", e["seq"], e["kind"], e["body"])).collect();
    assert_eq!(
        brief,
        [r#"1 "call" "tea""#, r#"1 "reply" "TEA""#, r#"2 "call" null"#, r#"2 "reply" null"#]
    );
    assert_eq!((&all[0]["id"], &all[2]["body_base64"]), (&"first".into(), &"/w==".into()));
    assert_eq!(replay("--from 1 --to 1").await, all[..1]);
    assert_eq!(replay("--from 2").await.last(), all.last());
    assert_eq!(replay(&format!("--since {}", all[2]["time"].as_str().unwrap())).await, all[2..]);
    assert_eq!(replay("--until 1h").await.len(), 0);
    node.run("journal replay orders --from 9").await.fails(2, &["only 2 messages"]);
    node.run("journal replay other").await.fails(2, &["not an audited class"]);

    let reader = node.user("ann", "--replay orders").await;
    let mut following =
        node.run_anonymously(&format!("journal replay orders --follow --token {reader}")).spawn();
    following.says("following").await;
    node.run("send orders later").await.ok();
    following.says("LATER").await;
    node.run("user add ann --replace").await.ok();
    following.finish().await.fails(4, &["NOT_PERMITTED"]);
}

#[tokio::test]
async fn with_no_quorum_a_send_is_refused_and_plain_calls_go_on() {
    let mut cluster = Cluster::of(2).await;
    cluster.audited("orders").await;
    cluster.class("echo", "cat").await;
    let client = cluster[1].client().await;
    client.send("orders", "kept").await.unwrap();
    cluster[2].kill().await;
    until(async || cluster[1].view().await.journal_leader.is_empty()).await;
    refused(client.send("orders", "never").timeout(Duration::from_secs(1)).await, NoQuorum);
    assert_eq!(client.call("echo", "hi").await.unwrap().body, "hi");
    mentions(cluster[1].run("journal replay orders --local").await.ok(), &["kept"]);

    let waiting = client.send("orders", "patient").start();
    cluster[2].start().await;
    assert_eq!(waiting.await.unwrap().sequence(), Some(2));
}
