//! Backups, and the way out of a lost quorum.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::harness::*;

const TABLES: &str = r#"
[lid.far]
nodes = ["n2"]
[class.upper]
command = ["tr", "a-z", "A-Z"]
on = "far"
[user.anonymous]
call = ["upper"]
[nad.n2-1]
node = "n2"
priority = 3
"#;

#[tokio::test]
async fn a_backup_is_restored_into_a_new_cluster() {
    let mut old = Cluster::of(2).await;
    old[1].run("apply -f -").stdin(TABLES).await.ok();
    mentions(old[2].run("backup saved").await.ok(), &["saved revision"]);
    assert_eq!(fs::metadata(old.files.path("saved")).unwrap().permissions().mode() & 0o077, 0);
    let (backup, last) = (fs::read(old.files.path("saved")).unwrap(), old[2].status().await);
    old[2].kill().await;
    assert_eq!(old[1].run("backup - --local").await.stdout, backup);
    old[1].run("backup nowhere/saved --local").await.fails(1, &["cannot write nowhere/saved"]);

    // It has another key and other addresses, and lacks a node at first.
    let mut new = Cluster::plan(2, "");
    new[1].start().await;
    new.files.write("saved", &backup);
    let mut flipped = backup.clone();
    flipped[backup.len() / 2] ^= 1;
    for bad in [&flipped, &backup[..backup.len() - 1], TABLES.as_bytes(), b""] {
        new[1].run("restore -").stdin(bad).await.fails(2, &["not a backup, or is damaged"]);
    }
    new.class("other", "cat").await;
    new[1].run("restore saved").await.fails(2, &["class other", "--replace"]);
    mentions(new[1].run("restore saved --dry-run").await.ok(), &["would remove class.other"]);
    assert_eq!(new[1].column("class list", "name").await, ["other"]);
    new[1].run("restore saved --replace").await.ok();
    assert_eq!(new[1].run("restore saved").await.ok(), "");

    new[2].start().await;
    assert_eq!(new[1].run_anonymously("call upper back").await.ok(), "BACK");
    assert_eq!(new[2].column("nad list", "priority").await, ["0", "3"]);
    new[1].restart().await;
    for node in &new.nodes {
        assert!(node.status().await.incarnation > last.incarnation);
    }
}

#[tokio::test]
async fn no_incarnation_repeats_after_a_backup_or_a_directory_is_restored() {
    let mut old = Cluster::of(1).await;
    old.audited("orders").await;
    // With no id of its own, a message gets one that is made from the incarnation.
    let send =
        async |node: &Node| node.http("POST /v1/send/orders", &[&bearer(node).await], b"").await;
    send(&old[1]).await;
    let backup = old[1].run("backup -").await.stdout;
    let mut seen = vec![old[1].status().await.incarnation];
    for _ in 0..2 {
        let new = Cluster::of(1).await;
        new[1].run("restore -").stdin(&backup).await.ok();
        send(&new[1]).await;
        assert_eq!(new[1].history("orders").await.len(), 2);
        seen.push(new[1].status().await.incarnation);
    }

    old[1].stop().await;
    let copy = |from: &str, to: &str| {
        let mut cp = std::process::Command::new("cp");
        assert!(
            cp.args(["-a", from, to]).current_dir(old.files.path("")).status().unwrap().success()
        );
    };
    copy("n1", "first");
    copy("n1", "second");
    for directory in ["first", "second"] {
        old[1].flags = format!("--data {directory}");
        old[1].start().await;
        seen.push(old[1].status().await.incarnation);
        old[1].stop().await;
    }
    assert!(seen.is_sorted_by(|earlier, later| earlier < later), "{seen:?}");
}

async fn bearer(node: &Node) -> String {
    format!("authorization: Bearer {}", node.user("ann", "--call orders").await)
}

#[tokio::test]
async fn one_survivor_recovers_from_a_lost_quorum() {
    let mut cluster = Cluster::of(3).await;
    cluster[1].run("apply -f -").stdin(TABLES).await.ok();
    let (files, last) = (cluster.files.clone(), cluster[2].status().await);
    cluster[1].kill().await;
    cluster[2].kill().await;
    let recover = |flags| files.command(&format!("recover --name n3 --data n3 {flags}"));
    recover("").await.fails(2, &["--force"]);
    recover("--force").await.fails(1, &["in use"]);
    cluster[3].stop().await;
    mentions(recover("--force").await.ok(), &["n3 is the only member"]);

    cluster[3].start().await;
    cluster[3].run("lid add after n3").await.ok();
    assert_eq!(cluster[3].column("member list", "state").await, ["up", "awaited", "awaited"]);
    let join = format!("--join {}", cluster[3].nad);
    for n in [1, 2] {
        cluster[n].flags.clone_from(&join);
        cluster[n].command().await.fails(2, &["another cluster", "empty --data"]);
        cluster[n].wipe();
        cluster[n].start().await;
    }
    assert_eq!(cluster[1].run_anonymously("call upper back").await.ok(), "BACK");
    assert_eq!(cluster[1].column("nad list", "priority").await, ["0", "3", "0"]);
    assert!(cluster[2].status().await.incarnation > last.incarnation);
    cluster[3].kill().await;
    cluster[1].run("lid rm after").await.ok();
}
