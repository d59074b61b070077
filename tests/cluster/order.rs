//! The order of specific messages, and what a failure does to those behind it.

use futures_util::future::try_join_all;
use trunkline_client::{Disposition::*, Order, Outgoing, Process, Receipt};

use crate::harness::*;

const ORDERS: [Order; 3] = [Order::Unspecified, Order::Sequenced, Order::StreamMarker];

fn ordered(message: Outgoing<Receipt>, order: Order) -> Outgoing<Receipt> {
    match order {
        Order::Unspecified => message,
        Order::Sequenced => message.sequenced(),
        Order::StreamMarker => message.stream_marker(),
    }
}

#[tokio::test]
async fn specific_messages_never_overtake_each_other() {
    Cluster::near_and_far("--max-inbox 8 --max-pending 64", async |here, there| {
        let (sender, receiver) = (here.client().await, there.attach("desk", 0).await);
        let padding = noise(300 * KIB);
        let send = |n: usize| {
            let body = padding.slice(..if n.is_multiple_of(50) { 300 * KIB } else { n });
            let message = sender.send(receiver.name(), body).header("n", n.to_string());
            ordered(message, ORDERS[n % 3]).start()
        };
        let sends: Vec<_> = (0..1000).map(send).collect();
        for n in 0..1000 {
            let message = next(&receiver).await;
            let order = ORDERS[n % 3];
            assert_eq!((&message.headers["n"], message.order()), (&n.to_string(), order));
        }
        try_join_all(sends).await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn ordered_messages_are_pipelined() {
    Cluster::near_and_far("", async |here, there| {
        let (sender, receiver) = (here.client().await, there.attach("desk", 0).await);
        let _sends = [(); 10].map(|()| sender.send(receiver.name(), "").sequenced().start());
        until(async || there.processes("desk").await[0].working == 10).await;
    })
    .await;
}

/// Sends one message of each order, after or behind one that fails. The first `passing` arrive.
async fn follow_a_failure(from: &Process, to: &Process, lost: Order, behind: bool, passing: usize) {
    let message = |order| ordered(from.send(to.name(), ""), order);
    let one_of_each = || ORDERS.map(|order| (order, message(order).start()));
    // The inbox is not yet open, so all that is sent to it waits.
    let lost = message(lost).timeout(BRIEFLY).start();
    let early = behind.then(one_of_each);
    refused(lost.await, TimeoutExceeded);
    let mut sends = Vec::from(early.unwrap_or_else(one_of_each));
    for (_, send) in sends.split_off(passing) {
        refused(send.await, MustResync);
    }
    // A marker that is refused has failed too.
    if passing < ORDERS.len() {
        refused(message(Order::Unspecified).await, MustResync);
    }

    from.resync(to.name()).unwrap();
    sends.extend(one_of_each());
    for (order, send) in sends {
        assert_eq!(next(to).await.order(), order);
        send.await.unwrap();
    }
}

#[tokio::test]
async fn a_failure_shuts_as_much_of_the_path_as_its_order_says_until_resync() {
    Cluster::near_and_far("", async |here, there| {
        let (sender, host) = (here.client().await, there.client().await);
        for (lost, passing) in ORDERS.into_iter().zip([3, 1, 0]) {
            for behind in [true, false] {
                let receiver = host.materialize("desk").await.unwrap();
                follow_a_failure(&sender, &receiver, lost, behind, passing).await;
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_shut_path_concerns_only_its_two_processes() {
    Cluster::near_and_far("--max-body 1KiB", async |here, there| {
        let (sender, other) = (here.client().await, here.client().await);
        let (first, second) = (there.attach("a", 0).await, there.attach("b", 0).await);
        refused(sender.send(first.name(), noise(2 * KIB)).stream_marker().await, MessageTooLong);
        refused(sender.send(first.name(), "").await, MustResync);
        for (from, to) in [(&other, &first), (&sender, &second)] {
            let send = from.send(to.name(), "").sequenced().start();
            assert_eq!(next(to).await.from(), from.name());
            send.await.unwrap();
        }
    })
    .await;
}

#[tokio::test]
async fn the_command_sends_lines_in_order_and_says_where_it_stopped() {
    Cluster::near_and_far("", async |here, there| {
        let receiver = there.attach("desk", 0).await;
        let lines: String = (1..=200).map(|n| format!("{n}\n")).collect();
        for (flag, order) in [("--sequenced", Order::Sequenced), ("--marker", Order::StreamMarker)]
        {
            let send = here.run(&format!("send {} --lines {flag}", receiver.name()));
            let mut send = send.stdin(&lines).spawn();
            for line in lines.lines() {
                let message = next(&receiver).await;
                assert_eq!((&*message.body, message.order()), (line.as_bytes(), order));
            }
            assert_eq!(send.finish().await.ok(), (receiver.name() + "\n").repeat(200));
        }
        let deaf = there.client().await.materialize("deaf").await.unwrap();
        let send = here.run(&format!("send {} --lines --sequenced --timeout 1s", deaf.name()));
        send.stdin(lines).await.fails(3, &["TIMEOUT_EXCEEDED", "line 1:", "no later line"]);
    })
    .await;
}
