//! Handing a live connection to another process.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use trunkline_client::{Block, Connection, Delivered, Disposition::*, Event, Process};

use crate::harness::*;

/// Gives an end to a process, by the name of its class.
async fn pass(end: Connection, to: &Process) -> Connection {
    let handed = async { end.hand_over(parts(&to.name()).class).await.unwrap() };
    let (owner, end) = tokio::join!(handed, async { next(to).await.accept().await.unwrap() });
    assert_eq!(owner, to.name());
    end
}

#[tokio::test]
async fn the_new_owner_gets_all_that_the_old_one_had_not_read() {
    let cluster = Cluster::of(3).await;
    for (round, [user_at, old_at, new_at]) in
        [[1, 1, 1], [1, 1, 2], [1, 2, 1], [1, 2, 2], [1, 2, 3]].into_iter().enumerate()
    {
        let class = format!("shell{round}");
        let user = cluster[user_at].client().await;
        let (old, new) =
            (cluster[old_at].attach("", 0).await, cluster[new_at].attach(&class, 1).await);
        let (near, mut far) = open(user.connect_to(old.name()), &old).await;
        say(&near, &["read", "login:ls"]).await;
        near.send_block(Block::new("unread").tagged(1)).await.unwrap();
        hears(&far, [block("read")]).await;
        soon(far.read_exact(&mut [0; 6])).await.unwrap();
        say(&far, &["goodbye"]).await;

        let handing = far.hand_over(&class).greeting("user=ada").into_future();
        let taking = async {
            let offer = next(&new).await;
            assert_eq!((offer.from(), offer.handed_over_by()), (&*user.name(), Some(&*old.name())));
            assert_eq!(offer.body, "user=ada");
            say(&near, &["meanwhile"]).await;
            offer.accept().await.unwrap()
        };
        let (owner, far) = tokio::join!(handing, taking);
        assert_eq!(owner.unwrap(), new.name());
        soon(old.stop()).await;

        hears(&far, [block("ls"), block("unread"), block("meanwhile")]).await;
        assert_eq!(soon(near.acknowledgement()).await.unwrap().delivered, Delivered::Yes);
        say(&far, &["welcome"]).await;
        hears(&near, [Event::PeerChanged(new.name()), block("goodbye"), block("welcome")]).await;
        assert_eq!((near.peer(), far.peer()), (new.name(), user.name()));
        soon(async { tokio::try_join!(near.close(), far.close()) }).await.unwrap();
    }
}

#[tokio::test]
async fn a_hand_over_that_fails_leaves_the_connection_as_it_was() {
    Cluster::near_and_far("", async |here, there| {
        let (near, mut far) = pair(here, there).await;
        let (picky, _busy) = (there.attach("picky", 1).await, there.attach("busy", 0).await);
        say(&near, &["kept"]).await;
        for (to, disposition) in [("absent", BadGenericName), ("busy", TimeoutExceeded)] {
            let timeout = if to == "busy" { BRIEFLY } else { PATIENCE };
            let failure = soon(far.hand_over(to).timeout(timeout)).await.unwrap_err();
            assert_eq!(failure.error.disposition(), disposition);
            far = failure.connection;
        }
        let refuse = async {
            let offer = next(&picky).await;
            say(&near, &["meanwhile"]).await;
            offer.refuse("not you");
        };
        let failure = tokio::join!(far.hand_over("picky").into_future(), refuse).0.unwrap_err();
        mentions(&failure, &["PROCESS_REQUESTED_CLOSE", "not you"]);

        hears(&failure.connection, [block("kept"), block("meanwhile")]).await;
        say(&failure.connection, &["still me"]).await;
        hears(&near, [block("still me")]).await;
    })
    .await;
}

#[tokio::test]
async fn a_stream_handed_round_three_nodes_loses_and_repeats_nothing() {
    let cluster = Cluster::of(3).await;
    let mut owners = Vec::new();
    for node in &cluster.nodes {
        owners.push(node.attach(&format!("on-{}", node.name), 1).await);
    }
    let (mut near, mut far) = open(cluster[1].client().await.connect_to("on-n3"), &owners[2]).await;
    let body = noise(6 * MIB);
    let write = async {
        near.write_all(&body).await.unwrap();
        near.shutdown().await.unwrap();
    };
    let read = async {
        let mut read = Vec::new();
        for owner in owners.iter().cycle().take(12) {
            (&mut far).take(500_001).read_to_end(&mut read).await.unwrap();
            far = pass(far, owner).await;
        }
        far.read_to_end(&mut read).await.unwrap();
        read
    };
    assert!(soon(async { tokio::join!(write, read) }).await.1 == body);
}

#[tokio::test]
async fn a_hand_over_starts_the_command_of_its_class() {
    let cluster = Cluster::of(3).await;
    cluster.class("upper --on n3", "tr a-z A-Z").await;
    let door = cluster[2].attach("door", 1).await;
    let mut user = cluster[1].run("connect door").stdin("secret\nlet me shout").spawn();
    let mut end = next(&door).await.accept().await.unwrap();
    soon(end.read_exact(&mut [0; 7])).await.unwrap();
    end.write_all(b"admitted\n").await.unwrap();
    assert_eq!(parts(&soon(end.hand_over("upper")).await.unwrap()).node, "n3");
    assert_eq!(user.finish().await.ok(), "admitted\nLET ME SHOUT");
}
