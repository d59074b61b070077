//! Flow control: the limits N1, N2 and N3, the memory budget, and what still passes beside them.

use std::{cell::Cell, fs};

use futures_util::{
    StreamExt,
    future::{join_all, try_join_all},
    stream,
};
use nix::sys::signal::Signal;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use trunkline_client::{Disposition::*, Pending, Process, Receipt};
use trunkline_proto::v1::{self as api, client_frame::Kind};

use crate::harness::*;

/// Flags that let a limit hold four of the messages below: by their count, and by their bytes.
fn four(limit: &str) -> [String; 2] {
    // A traced message's header would count too.
    [format!("--max-{limit} 4"), format!("--max-{limit}-bytes 64KiB --trace-rate 0")]
}

fn numbered(sender: &Process, to: &str, count: u8) -> Vec<Pending<Receipt>> {
    (0..count).map(|n| sender.send(to, vec![n; 16 * KIB]).start()).collect()
}

async fn all_arrive(receiver: &Process, sends: Vec<Pending<Receipt>>) {
    for n in 0..sends.len() {
        assert_eq!(usize::from(next(receiver).await.body[0]), n);
    }
    try_join_all(sends).await.unwrap();
}

#[tokio::test]
async fn past_n1_a_send_waits_but_alarms_rescinds_replies_and_receives_pass() {
    for flags in four("pending") {
        Cluster::near_and_far(&flags, async |here, there| {
            let (sender, receiver) = (here.attach("busy", 1).await, there.attach("desk", 0).await);
            receiver.arm_alarms(true);
            heard(&receiver).await;
            let rescinded = sender.send("desk", noise(16 * KIB)).start();
            let sends = numbered(&sender, "desk", 10);
            sender.alarm(receiver.name(), 1).await.unwrap();
            let call = receiver.call("busy", "").start();
            next(&sender).await.reply("still answering");
            assert_eq!(call.await.unwrap().body, "still answering");
            assert_eq!(here.processes("busy").await[0].pending, 4);
            rescinded.rescind();
            refused(rescinded.await, Rescinded);

            let mut greedy = Raw::attach(here).await;
            for id in 1..=5 {
                let (to, body) = ("desk".into(), noise(16 * KIB));
                greedy.send(Kind::Send(api::Send { id, to, body, ..Default::default() })).await;
            }
            mentions(refused(greedy.result().await, DestinationQueueFull), &["--max-pending"]);
            drop(greedy);
            until(async || here.status().await.pending == 4).await;

            receiver.offer(1);
            all_arrive(&receiver, sends).await;
        })
        .await;
    }
}

#[tokio::test]
async fn past_n2_messages_are_held_at_their_origin_and_fetched_as_room_appears() {
    for flags in four("inbox") {
        Cluster::near_and_far(&flags, async |here, there| {
            let (sender, receiver) = (here.client().await, there.attach("desk", 0).await);
            receiver.arm_alarms(true);
            heard(&receiver).await;
            let sends = numbered(&sender, &receiver.name(), 20);
            refused(sender.send(receiver.name(), "").no_wait().await, NoReceivePending);
            until(async || there.processes("desk").await[0].working == 4).await;
            assert_eq!(here.status().await.pending, 20);

            sender.alarm(receiver.name(), 9).await.unwrap();
            assert_eq!(soon(receiver.receive_alarm()).await.unwrap().code, 9);
            assert_eq!(there.processes("desk").await[0].received, 4);
            all_arrive(&receiver, sends).await;
        })
        .await;
    }
}

#[tokio::test]
async fn past_n3_a_message_is_refused_for_a_process_or_a_class() {
    for flags in four("held") {
        Cluster::near_and_far(&flags, async |here, there| {
            let (sender, host) = (here.client().await, there.client().await);
            for specific in [true, false] {
                let receiver = host.materialize("desk").await.unwrap();
                let to = if specific { receiver.name() } else { "desk".into() };
                let mut sends = numbered(&sender, &to, 5);
                let error = refused(sends.pop().unwrap().await, DestinationQueueFull);
                assert!(error.is_retryable());
                let command = here.run(&format!("send {to} x")).await;
                command.fails(3, &["DESTINATION_QUEUE_FULL", "--max-held"]);
                assert_eq!(here.post(&to, b"x").await.status, 429);
                receiver.offer(1);
                all_arrive(&receiver, sends).await;
                soon(receiver.stop()).await;
            }
        })
        .await;
    }
}

#[tokio::test]
async fn past_the_memory_budget_sends_are_refused_and_nothing_accepted_is_lost() {
    Cluster::near_and_far("--memory 8MiB --max-body 1MiB", async |here, there| {
        let (client, host) = (here.client().await, there.client().await);
        let mut paths = Vec::new();
        for n in 0..12 {
            let receiver = host.materialize(format!("desk{n}")).await.unwrap();
            paths.push((client.materialize("").await.unwrap(), receiver, format!("desk{n}")));
        }
        // Each path is within its own limits, but only seven fit beside the node's records.
        let body = noise(MIB);
        let mut sends: Vec<_> =
            paths.iter().map(|(sender, _, to)| sender.send(to, body.clone()).start()).collect();
        for send in sends.split_off(7) {
            mentions(refused(send.await, DestinationQueueFull), &["memory budget", "--memory"]);
        }
        let status = here.status().await;
        assert!((7 * MIB..=8 * MIB).contains(&(status.memory_bytes as usize)), "{status:?}");
        assert_eq!(status.memory_budget_bytes as usize, 8 * MIB);

        for (send, (_, receiver, _)) in sends.into_iter().zip(&paths) {
            assert!(soon(receiver.receive_generic()).await.unwrap().body == body);
            send.await.unwrap();
        }
        until(async || here.status().await.memory_bytes < 64 * KIB as u64).await;
    })
    .await;
}

#[tokio::test]
async fn an_alarm_and_a_table_write_pass_while_large_messages_flow() {
    const AHEAD: usize = 32;
    let cluster = Cluster::of(2).await;
    let (sender, receiver) = (cluster[1].client().await, cluster[2].attach("sink", 4).await);
    receiver.arm_alarms(true);
    heard(&receiver).await;
    let (body, arrived) = (noise(4 * MIB), Cell::new(0));
    let flood = stream::repeat_with(|| sender.send("sink", body.clone()).start()).buffered(AHEAD);
    let drain = async {
        loop {
            assert!(next(&receiver).await.body == body);
            arrived.set(arrived.get() + 1);
        }
    };
    let pass = async {
        until(async || arrived.get() > 0).await;
        let before = arrived.get();
        sender.alarm(receiver.name(), 1).await.unwrap();
        soon(receiver.receive_alarm()).await.unwrap();
        assert!(arrived.get() - before < AHEAD / 2, "the alarm waited behind the messages");

        let leader = cluster.leader().await;
        for node in &cluster.nodes {
            let written = node.run(&format!("lid add via-{} n1 -o json", node.name)).await;
            assert_eq!(written.json()["lagging"], serde_json::json!([]));
        }
        assert_eq!(cluster.leader().await, leader);
    };
    tokio::select! {
        () = flood.for_each(async |sent| drop(sent.unwrap())) => unreachable!(),
        () = drain => unreachable!(),
        () = pass => {}
    }
}

/// The most memory that a node's process has ever had.
fn peak_bytes(node: &Node) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", node.process().pid())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.trim_end_matches("kB").trim().parse::<usize>().unwrap() * KIB
}

#[tokio::test]
async fn a_receiver_that_stops_reading_holds_up_only_its_own_senders() {
    const BUDGET: usize = 32 * MIB;
    let cluster = Cluster::with(2, "--memory 32MiB --max-body 1MiB").await;
    let (stalled, name) = cluster[2].serve("stalled", "wc -c").await;
    let _healthy = cluster[2].serve("echo", "cat").await;
    let client = cluster[1].client().await;
    let idle_peaks: Vec<_> = cluster.nodes.iter().map(peak_bytes).collect();
    stalled.signal(Signal::SIGSTOP);

    // Short deadlines keep fresh messages coming: eight times the budget in all.
    let body = noise(256 * KIB);
    let flood = async |_| {
        let sender = client.materialize("").await.unwrap();
        let sends =
            stream::repeat_with(|| sender.send(&name, body.clone()).timeout(BRIEFLY).start());
        let outcomes = sends.take(256).buffered(16);
        outcomes
            .for_each(async |sent| {
                let error = sent.unwrap_err();
                assert!(
                    matches!(error.disposition(), TimeoutExceeded | DestinationQueueFull),
                    "{error}"
                );
            })
            .await;
    };
    let answered = Cell::new(0);
    let others = async {
        loop {
            assert_eq!(client.call("echo", "unhindered").await.unwrap().body, "unhindered");
            answered.set(answered.get() + 1);
            for node in &cluster.nodes {
                assert!(node.status().await.memory_bytes as usize <= BUDGET);
            }
        }
    };
    tokio::select! {
        _ = join_all((0..4).map(flood)) => assert!(answered.get() > 1),
        () = others => unreachable!(),
    }
    for (node, idle) in cluster.nodes.iter().zip(idle_peaks) {
        let grown = peak_bytes(node) - idle;
        assert!(grown < 2 * BUDGET, "{} grew by {} MiB", node.name, grown / MIB);
    }
    stalled.signal(Signal::SIGCONT);
    assert_eq!(client.call(&name, "back").await.unwrap().body.trim_ascii(), b"4");
}

#[tokio::test]
async fn messages_that_expire_behind_a_slow_trunk_do_not_fill_the_budget() {
    let cluster = Cluster::with(2, "--memory 8MiB --max-body 1MiB --dead-after 1m").await;
    let (sender, receiver) = (cluster[1].client().await, cluster[2].attach("desk", 0).await);
    cluster[2].process().signal(Signal::SIGSTOP);
    let body = noise(MIB);
    for _ in 0..12 {
        let hurried = sender.send(receiver.name(), body.clone()).timeout(BRIEFLY / 5).await;
        assert!(matches!(hurried.unwrap_err().disposition(), TimeoutExceeded | NoPath));
    }
    let status = cluster[1].status().await;
    assert!(status.memory_bytes <= status.memory_budget_bytes / 2 + MIB as u64, "{status:?}");
}

#[tokio::test]
async fn unread_connections_block_nothing_else_and_resume_whole() {
    let cluster = Cluster::of(2).await;
    let (sender, receiver) = (cluster[1].client().await, cluster[2].attach("desk", 1).await);
    receiver.arm_alarms(true);
    let body = noise(3 * MIB);
    let (mut writers, mut readers) = (Vec::new(), Vec::new());
    for _ in 0..24 {
        let (mut writer, reader) =
            open(sender.connect_to("desk").window(0, MIB as u32), &receiver).await;
        let (first, rest) = body.split_at(writer.terms().window_bytes as usize);
        soon(writer.write_all(first)).await.unwrap();
        writers.push((writer, rest));
        readers.push(reader);
    }
    for ((writer, _), reader) in writers.iter().zip(&readers) {
        arrived(writer, reader).await;
        assert_eq!(writer.try_send_block(&trunkline_client::Block::new("x")), Ok(false));
    }

    let call = sender.call("desk", body.clone()).start();
    next(&receiver).await.reply("passed");
    assert_eq!(call.await.unwrap().body, "passed");
    sender.alarm(receiver.name(), 1).await.unwrap();
    cluster[2].run("lid add both n1 n2").await.ok();

    for ((mut writer, rest), mut reader) in writers.into_iter().zip(readers) {
        let mut read = Vec::new();
        let write = async { writer.write_all(rest).await.and(writer.shutdown().await) };
        soon(async { tokio::try_join!(write, reader.read_to_end(&mut read)) }).await.unwrap();
        assert!(read == body);
    }
}
