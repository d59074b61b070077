//! How connections open and end.

use nix::sys::signal::Signal;
use trunkline_client::{
    Block, ConnectionType as Type, Delivered, Disposition::*, Event, Meet, Process,
};

use crate::harness::*;

#[tokio::test]
async fn an_offer_is_accepted_or_refused_with_a_reason() {
    Cluster::near_and_far("", async |here, there| {
        let (caller, callee) = (here.client().await, there.attach("desk", 1).await);
        let offer = caller.connect_to("desk").greeting("let me in").start();
        let request = next(&callee).await;
        assert!(request.is_connection());
        assert_eq!((request.from(), &*request.body), (&*caller.name(), &b"let me in"[..]));
        request.refuse("we are closed");
        mentions(refused(offer.await, ProcessRequestedClose), &["we are closed"]);

        let mut command = here.run("connect desk").spawn();
        next(&callee).await.refuse("still closed");
        command.finish().await.fails(3, &["PROCESS_REQUESTED_CLOSE", "still closed"]);

        let offer = caller.connect_to("desk").kind(Type::Send).byte_size(36).window(3, 5000);
        let (near, far) = open(offer, &callee).await;
        assert_eq!((near.peer(), far.peer()), (callee.name(), caller.name()));
        let terms = far.terms();
        assert_eq!((terms.r#type(), terms.byte_size), (Type::Receive, 36));
        assert_eq!((terms.window_blocks, terms.window_bytes), (3, 5000));
        refused(far.send_block(Block::new("the wrong way")).await, TypeMismatch);

        let withdrawn = caller.connect_to("desk").start();
        let request = next(&callee).await;
        drop(withdrawn);
        soon(request.cancelled()).await;
        refused(request.accept().await, ConnectionAborted);
    })
    .await;
}

#[tokio::test]
async fn a_process_may_connect_to_itself_more_than_once() {
    let cluster = Cluster::of(1).await;
    let process = cluster[1].attach("desk", 1).await;
    let first = open(process.connect_to("desk"), &process).await;
    let second = open(process.connect_to(process.name()), &process).await;
    say(&first.0, &["first"]).await;
    say(&second.0, &["second"]).await;
    hears(&second.1, [block("second")]).await;
    hears(&first.1, [block("first")]).await;
}

#[tokio::test]
async fn a_process_has_a_limited_number_of_connections() {
    Cluster::near_and_far("--max-connections 3", async |here, there| {
        let (caller, other) = (here.client().await, here.client().await);
        let callee = there.attach("desk", 1).await;
        let mut three = Vec::new();
        for _ in 0..3 {
            three.push(open(caller.connect_to("desk"), &callee).await);
        }
        mentions(refused(caller.connect_to("desk").await, NoResourcesForConn), &[&caller.name()]);
        let fourth = other.connect_to("desk").start();
        refused(next(&callee).await.accept().await, NoResourcesForConn);
        mentions(refused(fourth.await, NoResourcesForConn), &[&callee.name()]);

        let (near, far) = three.pop().unwrap();
        soon(async { tokio::try_join!(near.close(), far.close()) }).await.unwrap();
        until(async || there.processes("desk").await[0].connections == 2).await;
        open(other.connect_to("desk"), &callee).await;
    })
    .await;
}

fn halves(a: &Process, b: &Process, id: u32) -> (Meet, Meet) {
    (a.meet(b.name(), id), b.meet(a.name(), id))
}

#[tokio::test]
async fn two_ends_with_the_same_id_meet() {
    Cluster::near_and_far("", async |here, there| {
        let (a, b) = (here.attach("a", 0).await, there.attach("b", 0).await);
        let ((a1, b1), (a2, b2)) = (halves(&a, &b, 1), halves(&a, &b, 2));
        let (a1, b2) = (a1.start(), b2.start());
        refused(a.meet(b.name(), 1).await, DuplicateConnection);
        let (a1, a2, b1, b2) = tokio::try_join!(a1, a2.start(), b1.start(), b2).unwrap();
        say(&a1, &["one"]).await;
        say(&b2, &["two"]).await;
        hears(&a2, [block("two")]).await;
        hears(&b1, [block("one")]).await;
        refused(b.meet(a.name(), 1).await, DuplicateConnection);

        soon(async { tokio::try_join!(a1.close(), b1.close()) }).await.unwrap();
        until(async || here.processes("a").await[0].connections == 1).await;
        until(async || there.processes("b").await[0].connections == 1).await;
        let (a1, b1) = halves(&a, &b, 1);
        tokio::try_join!(a1.start(), b1.start()).unwrap();

        refused(a.meet(b.name(), 3).timeout(BRIEFLY).await, TimeoutExceeded);
        let [rescinded, jilted] = [4, 5].map(|id| a.meet(b.name(), id).start());
        rescinded.rescind();
        refused(rescinded.await, Rescinded);
        soon(b.stop()).await;
        refused(jilted.await, BadInstance);
    })
    .await;
}

#[tokio::test]
async fn ends_that_meet_must_pair_in_type_and_agree_in_byte_size() {
    use Type::*;
    Cluster::near_and_far("", async |here, there| {
        let (a, b) = (here.client().await, there.client().await);
        let types = [Unspecified, Send, Receive, UserTelnet, ServerTelnet];
        let partners = [Unspecified, Receive, Send, ServerTelnet, UserTelnet];
        let mut ids = 0..;
        for (ours, partner) in types.into_iter().zip(partners) {
            for theirs in types {
                let (near, far) = halves(&a, &b, ids.next().unwrap());
                let (near, far) = tokio::join!(near.kind(ours).start(), far.kind(theirs).start());
                if theirs == partner {
                    let granted = [near, far].map(|end| end.unwrap().terms().r#type());
                    assert_eq!(granted, [ours, theirs]);
                } else {
                    refused(near, TypeMismatch);
                    refused(far, TypeMismatch);
                }
            }
        }
        let (near, far) = halves(&a, &b, 99);
        let (near, far) = tokio::join!(near.byte_size(36).start(), far.start());
        refused(near, ByteMismatch);
        refused(far, ByteMismatch);
    })
    .await;
}

#[tokio::test]
async fn end_of_data_closes_one_direction_and_a_close_delivers_all() {
    Cluster::near_and_far("", async |here, there| {
        let (near, far) = pair(here, there).await;
        say(&near, &["question"]).await;
        near.end_data().unwrap();
        refused(near.send_block(Block::new("more")).await, ProcessRequestedClose);
        hears(&far, [block("question"), Event::EndOfData]).await;

        say(&far, &["answer", "farewell"]).await;
        let read = hears(&near, [block("answer"), block("farewell"), Event::Closed]);
        soon(async { tokio::join!(far.close(), read) }).await.0.unwrap();
        assert_eq!((far.progress().delivered, far.progress().unacknowledged), (2, 0));
    })
    .await;
}

#[tokio::test]
async fn any_other_end_is_an_abort_behind_the_input_that_had_come() {
    Cluster::near_and_far("", async |here, there| {
        for (how, words) in [("abort", "changed my mind"), ("drop", ""), ("stop", "")] {
            let (caller, callee) = (here.client().await, there.attach("", 0).await);
            let (near, far) = open(caller.connect_to(callee.name()), &callee).await;
            near.send_block(Block::new("unread").tagged(1)).await.unwrap();
            arrived(&near, &far).await;
            say(&far, &["last", "words"]).await;
            match how {
                "abort" => far.abort(words),
                "drop" => drop(far),
                _ => soon(callee.stop()).await,
            }
            assert_eq!(soon(near.acknowledgement()).await.unwrap().delivered, Delivered::Unknown);
            hears(&near, [block("last"), block("words")]).await;
            let error = soon(near.recv()).await.unwrap_err();
            assert_eq!(error.disposition(), ConnectionAborted, "{how}: {error}");
            mentions(error, &[words]);
            assert!(near.send_block(Block::new("anybody?")).await.is_err());
        }
    })
    .await;
}

#[tokio::test]
async fn the_death_of_a_program_or_a_node_is_never_an_end_of_data() {
    let mut cluster = Cluster::with(2, "--dead-after 2s").await;
    let callee = cluster[2].attach("desk", 1).await;
    let mut command = cluster[1].run("connect desk").spawn();
    let far = next(&callee).await.accept().await.unwrap();
    command.type_in("half a").await;
    hears(&far, [block("half a")]).await;
    command.end_with(Signal::SIGKILL).await;
    assert_eq!(soon(far.recv()).await.unwrap_err().disposition(), ConnectionAborted);

    let (near, far) = pair(&cluster[1], &cluster[2]).await;
    cluster[2].kill().await;
    assert_eq!(soon(near.recv()).await.unwrap_err().disposition(), DestinationHostDied);
    assert_eq!(soon(far.recv()).await.unwrap_err().disposition(), ConnectionAborted);
}

#[tokio::test]
async fn an_idle_connection_is_told_so_again_and_again_and_stays_open() {
    Cluster::near_and_far("--inactive-after 200ms", async |here, there| {
        let (near, far) = pair(here, there).await;
        for end in [&near, &far] {
            hears(end, [Event::Inactive, Event::Inactive]).await;
        }
        say(&near, &["awake"]).await;
        let news =
            eventually(async || Some(far.recv().await).filter(|e| *e != Ok(Event::Inactive)));
        assert_eq!(news.await, Ok(block("awake")));
    })
    .await;
}
