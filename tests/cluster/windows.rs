//! Connections' windows on a long link.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use trunkline_client::Connection;

use crate::harness::*;

/// Two nodes that know that they are 60 ms apart.
async fn far_apart() -> (Cluster, Proxy) {
    let mut cluster = Cluster::plan(2, "--raft-tick 250ms");
    let link = Proxy::before(&mut cluster[2]).await;
    cluster.start().await;
    link.lengthen(Duration::from_millis(60));
    until(async || window(&pair(&cluster[1], &cluster[2]).await.0) > 16 * MIB).await;
    (cluster, link)
}

fn window(end: &Connection) -> usize {
    end.terms().window_bytes as usize
}

async fn reserved(node: &Node) -> usize {
    node.status().await.memory_bytes as usize
}

#[tokio::test]
async fn a_window_opens_wide_shrinks_when_it_is_unused_and_loses_nothing() {
    let (cluster, _link) = far_apart().await;
    let (mut writer, mut reader) = eventually(async || {
        Some(pair(&cluster[1], &cluster[2]).await).filter(|ends| window(&ends.0) > 16 * MIB)
    })
    .await;
    // It takes all this with nobody reading. It then shrinks, but not below what it holds.
    let body = noise(12 * MIB);
    soon(writer.write_all(&body[..4 * MIB])).await.unwrap();
    until(async || reserved(&cluster[1]).await < 13 * MIB).await;
    assert!(reserved(&cluster[1]).await >= 4 * MIB);

    let mut read = Vec::new();
    let write = async { writer.write_all(&body[4 * MIB..]).await.and(writer.shutdown().await) };
    soon(async { tokio::try_join!(write, reader.read_to_end(&mut read)) }).await.unwrap();
    assert!(read == body);
    for node in &cluster.nodes {
        until(async || reserved(node).await < 3 * MIB).await;
    }
}

#[tokio::test]
async fn only_a_window_that_is_left_to_the_nodes_and_crosses_the_link_is_widened() {
    let (cluster, _link) = far_apart().await;
    assert_eq!(window(&pair(&cluster[1], &cluster[1]).await.0), 2 * MIB);
    let (caller, callee) = (cluster[1].client().await, cluster[2].attach("desk", 1).await);
    let (asked, _) = open(caller.connect_to("desk").window(0, 5000), &callee).await;
    assert_eq!(window(&asked), 5000);
}

#[tokio::test]
async fn a_small_connection_does_not_wait_behind_a_wide_one_on_a_slow_link() {
    let (cluster, link) = far_apart().await;
    let (mut bulk, _unread) = eventually(async || {
        Some(pair(&cluster[1], &cluster[2]).await).filter(|ends| window(&ends.0) > 16 * MIB)
    })
    .await;
    let (typist, shell) = pair(&cluster[1], &cluster[2]).await;
    link.throttle(2 * MIB);
    let before = link.bytes_passed();
    soon(bulk.write_all(&noise(16 * MIB))).await.unwrap();
    until(async || link.bytes_passed() > before + 2 * MIB).await;
    say(&typist, &["ls"]).await;
    hears(&shell, [block("ls")]).await;
    assert!(link.bytes_passed() < before + 12 * MIB);
}
