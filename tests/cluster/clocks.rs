//! Clocks that are wrong, or are set.

use trunkline_proto::unix_ms;

use crate::harness::*;

const DAY_MS: u64 = 86_400_000;

/// A cluster whose class `orders` has one finished message, with the id `first`.
async fn with_history(size: usize) -> Cluster {
    let mut cluster = Cluster::plan(size, "");
    cluster.nodes.iter_mut().for_each(Node::stand_in_for_machine);
    cluster.start().await;
    cluster.class("orders --audited --max-age 7d", "cat").await;
    cluster[1].run("call orders tea --id first").await.ok();
    cluster
}

/// Sends a message, checks that nothing older is gone, and gives the new one's date.
async fn send_and_lose_nothing(node: &Node) -> u64 {
    let sequence: usize = node.run("send orders more").await.ok().trim().parse().unwrap();
    assert_eq!(node.run("send orders again --id first").await.ok(), "1\n");
    let history = node.history("orders").await;
    assert_eq!((history.len(), &*history[0].id), (sequence, "first"));
    history[sequence - 1].unix_ms
}

fn days_ahead(date: u64) -> i64 {
    ((date as f64 - unix_ms() as f64) / DAY_MS as f64).round() as i64
}

#[tokio::test]
async fn one_wrong_clock_of_three_changes_nothing_and_is_shown() {
    let cluster = with_history(3).await;
    cluster[1].run("user add ann --call orders").await.ok();
    let token = cluster[1].run("user token ann --expires 1h").await.ok();
    let leader = cluster.journal_leader().await;
    for (n, days, shown) in [(leader % 3 + 1, 8, " +"), (leader, 8, " +"), (leader, -8, " -")] {
        let node = &cluster[n];
        node.set_clock(days);
        let skew = async || node.metric("clock_skew_seconds").await.unwrap() / 86_400.0;
        until(async || skew().await.round() as i64 == days).await;
        assert_eq!(days_ahead(send_and_lose_nothing(node).await), 0);
        node.client_as(token.trim()).await.call("orders", "tea").await.unwrap();
        let status = cluster[1].run("status").await.ok();
        mentions(
            status.lines().find(|line| line.starts_with(&format!("n{n}  "))).unwrap(),
            &[shown],
        );
        node.set_clock(0);
        // The others keep their last readings of it until they ask again.
        let others = cluster.nodes.iter().filter(|other| other.name != node.name);
        for other in others {
            other.set_clock(1);
            until(async || other.status().await.clock_skew_ms > DAY_MS as i64 / 2).await;
            other.set_clock(0);
        }
    }
}

#[tokio::test]
async fn a_follower_of_events_and_logs_goes_on_when_a_fast_clock_is_set_right() {
    let mut cluster = with_history(2).await;
    cluster.class("noisy --on n2", "cat >&2").await;
    let followers = ["events", "logs noisy -f"].map(|verb| cluster[1].run(verb).spawn());
    for (days, word) in [(8, "ahead"), (0, "right")] {
        cluster[2].set_clock(days);
        cluster[2].restart().await;
        cluster.linked().await;
        cluster[1].run(&format!("call noisy {word}")).await.ok();
        cluster[2]
            .run(&format!("queue {} orders", if days == 0 { "resume" } else { "pause" }))
            .await
            .ok();
        followers[0].says(if days == 0 { "resume of orders" } else { "pause of orders" }).await;
        followers[1].says(word).await;
    }
}

#[tokio::test]
async fn a_lone_clock_may_be_set_either_way_and_nothing_is_deleted_or_stalled() {
    let mut cluster = with_history(1).await;
    cluster.audited("brief --max-age 1s --retry-delay 100ms").await;
    cluster[1].run("user add ann --call orders").await.ok();
    let token = cluster[1].run("user token ann --expires 1h").await.ok();
    for (days, restarts) in [(8, false), (0, false), (-400, true), (400, true), (0, false)] {
        cluster[1].set_clock(days);
        if restarts {
            cluster[1].restart().await;
        }
        let node = &cluster[1];
        assert_eq!(days_ahead(send_and_lose_nothing(node).await), days);
        node.run("user token ann").await.ok();

        // A retry comes at its time, and retention drops what is really old.
        let worker = node.attach("brief", 1).await;
        node.run("send brief x").await.ok();
        next(&worker).await.fail("not yet");
        next(&worker).await.reply("");
        node.queue_has("brief", "bytes", 0).await;
    }
    let node = &cluster[1];
    node.client_as(token.trim()).await.call("orders", "tea").await.unwrap();
    let since = node.run("journal replay orders --since 1h").await.ok();
    let numbers: Vec<_> = since.lines().map(|line| &line[..1]).collect();
    assert_eq!(numbers, ["1", "2", "3", "5", "6", "7"], "the fourth is dated long ago");
}
