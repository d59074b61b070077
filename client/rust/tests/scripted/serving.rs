use std::{future::pending, sync::Arc, time::Duration};

use tokio::sync::Barrier;
use trunkline_client::{Disposition, Options, Order};
use trunkline_proto::v1::{Cancel, Deliver, Stopped, Terminate};

use crate::node::{Down, MAX_BODY, Node, pair, soon};

fn call(process: u32, delivery: u64, body: &'static str) -> Deliver {
    Deliver { process, delivery, body: body.into(), ..Deliver::default() }
}

#[tokio::test]
async fn each_handler_succeeds_or_fails_alone() {
    let (_node, client, mut wire) = pair().await;
    let both = Arc::new(Barrier::new(2));
    let worker = tokio::spawn(client.serve("work").slots(2).run(move |request| {
        let both = both.clone();
        async move {
            match &request.body[..] {
                b"error" => Err("no good")?,
                b"panic" => panic!("oh dear"),
                b"huge" => return Ok(vec![0; MAX_BODY + 1].into()),
                b"endless" => pending().await,
                _ => both.wait().await,
            };
            Ok(request.body)
        }
    }));
    let process = wire.attach("work@n1/1/2").await.process;

    for (body, disposition, words) in [
        ("error", Disposition::WorkerFailed, "no good"),
        ("panic", Disposition::WorkerFailed, "oh dear"),
        ("huge", Disposition::MessageTooLong, "1001 bytes"),
        ("endless", Disposition::WorkerFailed, "cancelled"),
    ] {
        wire.send(Down::Deliver(call(process, 1, body)));
        if body == "endless" {
            wire.assert_quiet(&client).await;
            wire.send(Down::Cancel(Cancel { delivery: 1 }));
        }
        let refuse = next!(wire, Refuse);
        assert_eq!((refuse.disposition(), refuse.offer), (disposition, true));
        assert!(refuse.message.contains(words), "{refuse:?}");
    }

    // These two can only finish side by side, and a termination waits for them.
    wire.send(Down::Deliver(call(process, 2, "pair")));
    wire.send(Down::Deliver(call(process, 3, "pair")));
    wire.send(Down::Terminate(Terminate { process, reason: "drain".into() }));
    let mut replies = 0;
    loop {
        match wire.next().await {
            crate::node::Up::Reply(reply) => replies += usize::from(reply.body == "pair"),
            crate::node::Up::StopMe(_) => break,
            _ => {}
        }
    }
    assert_eq!(replies, 2);
    wire.send(Down::Stopped(Stopped { process, failure: None }));
    soon(worker).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_process_attaches_again_as_it_was() {
    let (mut node, client, mut wire) = pair().await;
    let (worker, process) = wire.worker(&client, 3).await;
    worker.arm_alarms(true);
    next!(wire, ArmAlarms);
    wire.send(Down::Deliver(call(process, 1, "old")));
    let (old, mut names) = (soon(worker.next()).await.unwrap(), worker.names());
    drop(wire);
    soon(old.cancelled()).await;

    let mut wire = node.accept().await;
    let again = wire.attach("work@n1/2/2").await;
    assert_eq!((&*again.class, again.slots, again.open_inbox), ("work", 2, true));
    assert!(next!(wire, ArmAlarms).armed);
    soon(names.changed()).await.unwrap();
    assert_eq!(worker.name(), "work@n1/2/2");

    // The new stream uses the same number, and the old answer must not reach it.
    wire.send(Down::Deliver(call(process, 1, "new")));
    let new = soon(worker.next()).await.unwrap();
    old.reply("old");
    assert_eq!(next!(wire, Offer).slots, 1);
    new.reply("new");
    assert_eq!(next!(wire, Reply).body, "new");
}

#[tokio::test]
async fn without_reconnection_a_worker_ends_with_its_stream() {
    let mut node = Node::start().await;
    let (client, mut wire) = node.client(Options::new(&node.address).reconnect(false)).await;
    let (worker, _) = wire.worker(&client, 1).await;
    drop(wire);
    let error = soon(worker.run(|request| async move { Ok(request.body) })).await.unwrap_err();
    assert_eq!(error.disposition(), Disposition::NoPath);
    assert_eq!(soon(client.call("work", "")).await.unwrap_err(), error);
}

#[tokio::test]
async fn a_message_that_crosses_a_withdrawal_is_declined() {
    let (_node, client, mut wire) = pair().await;
    let (worker, process) = wire.worker(&client, 0).await;
    tokio::select! {
        _ = worker.receive_generic().timeout(Duration::MAX).into_future() => panic!("nothing was sent"),
        offer = async { next!(wire, Offer) } => assert_eq!(offer.slots, 1),
    }
    assert_eq!(next!(wire, Offer).slots, -1);
    wire.send(Down::Deliver(call(process, 1, "")));
    let refuse = next!(wire, Refuse);
    assert_eq!((refuse.disposition(), refuse.offer), (Disposition::NoReceivePending, false));
}

#[tokio::test]
async fn cancel_drops_an_unread_message_unless_it_is_ordered() {
    let (_node, client, mut wire) = pair().await;
    let (worker, process) = wire.worker(&client, 0).await;
    for (delivery, order) in [(1, Order::Sequenced), (2, Order::Unspecified)] {
        let (order, message) = (order.into(), call(process, delivery, ""));
        wire.send(Down::Deliver(Deliver { specific: true, one_way: true, order, ..message }));
        wire.send(Down::Cancel(Cancel { delivery }));
    }
    assert_eq!(next!(wire, Refuse).delivery, 2);
    assert_eq!(soon(worker.next()).await.unwrap().order(), Order::Sequenced);
    assert_eq!(next!(wire, Taken).deliveries, [1]);
}

#[tokio::test]
async fn stopping_fails_what_was_begun_and_declines_the_rest() {
    let (_node, client, mut wire) = pair().await;
    let (worker, process) = wire.worker(&client, 2).await;
    wire.send(Down::Deliver(call(process, 1, "begun")));
    wire.send(Down::Deliver(call(process, 2, "unread")));
    let begun = soon(worker.next()).await.unwrap();
    tokio::join!(worker.stop(), async {
        let refuse = next!(wire, Refuse);
        assert_eq!((refuse.delivery, refuse.disposition()), (1, Disposition::ProcessDied));
        assert!(next!(wire, StopMe).decline_unanswered);
        wire.send(Down::Stopped(Stopped { process, failure: None }));
    });
    assert!(begun.is_cancelled() && worker.next().await.is_none());
    drop(begun);
    wire.assert_quiet(&client).await;
}
