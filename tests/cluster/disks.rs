//! Lost power, full disks, damaged logs, and files of another release.

use std::{fs, path::Path};

use futures_util::future::join_all;
use nix::sys::signal::Signal;

use crate::harness::*;

/// A cluster with an audited class whose messages wait, and with snapshots of both groups.
async fn filled(mut cluster: Cluster) -> Cluster {
    cluster.start().await;
    cluster.audited("orders").await;
    for _ in 0..3 {
        add(&cluster[1]).await;
    }
    cluster
}

/// Adds a class, and ten messages.
async fn add(node: &Node) {
    let (client, count) = (node.client().await, node.history("orders").await.len());
    node.run(&format!("class add c{count} -- true")).await.ok();
    for number in count..count + 10 {
        client.send("orders", format!("{number:500}")).await.unwrap();
    }
}

async fn has_everything(node: &Node, messages: usize) {
    let bodies: Vec<_> = node.history("orders").await.into_iter().map(|entry| entry.body).collect();
    assert_eq!(bodies, Vec::from_iter((0..messages).map(|number| format!("{number:500}"))));
    assert_eq!(node.column("class list", "name").await.len(), 1 + messages / 10);
}

#[tokio::test]
async fn all_that_was_acknowledged_outlasts_a_loss_of_power_on_every_node() {
    let mut cluster = Cluster::plan(3, "--snapshot-every 2");
    cluster.nodes.iter_mut().for_each(Node::follow_syncs);
    let mut cluster = filled(cluster).await;
    for messages in [40, 50] {
        add(&cluster[2]).await;
        cluster.files.write("report", noise(MIB + messages));
        cluster[1].run("file put report n3:report --replace").await.ok();
        cluster.files.write("n1/never-synced", "");
        cluster.nodes.iter().for_each(|node| node.process().signal(Signal::SIGKILL));
        join_all(cluster.nodes.iter_mut().map(Node::exit)).await;
        fs::write(cluster.files.path("n1/identity"), "overwritten, and never synced").unwrap();
        cluster.nodes.iter().for_each(Node::lose_unsynced_writes);
        assert!(fs::read(cluster.files.path("n1/identity")).unwrap().starts_with(b"TRUNKLN"));
        assert!(!cluster.files.path("n1/never-synced").exists());

        join_all(cluster.nodes.iter_mut().map(Node::start)).await;
        for node in &cluster.nodes {
            has_everything(node, messages).await;
            assert!(!node.process().stderr().contains("repairing"));
        }
        cluster[1].run("file get n3:report back").await.ok();
        assert!(fs::read(cluster.files.path("back")).unwrap() == noise(MIB + messages));
    }
}

#[tokio::test]
async fn jobs_and_a_log_of_several_files_outlast_a_loss_of_power() {
    let mut cluster = Cluster::plan(1, "");
    cluster[1].follow_syncs();
    cluster.start().await;
    cluster.audited("orders").await;
    let (node, mut jobs) = (&mut cluster[1], Vec::new());
    node.run("job off").await.ok();
    for round in 1..=2 {
        let client = node.client().await;
        for _ in 0..5 {
            client.send("orders", noise(4 * MIB)).await.unwrap();
        }
        jobs.push(node.run("job submit n1 -").stdin("true").await.ok().trim().to_owned());
        node.kill().await;
        node.lose_unsynced_writes();
        assert!(node.files("journal/log/").len() > 1);
        node.start().await;
        let history = node.history("orders").await;
        assert!(history.len() == 5 * round && history.iter().all(|e| e.body == noise(4 * MIB)));
        mentions(node.run("job ls").await.ok(), &Vec::from_iter(jobs.iter().map(String::as_str)));
    }
}

#[tokio::test]
async fn a_node_with_damaged_files_says_so_and_repairs_itself() {
    let mut cluster = filled(Cluster::plan(3, "--snapshot-every 2")).await;
    let places = ["log/", "journal/log/"];
    let cases = places.iter().flat_map(|place| Damage::ALL.map(|damage| (*place, damage)));
    let cases = cases.chain([("journal/journal.snapshot", Damage::FlippedBit)]);
    let mut messages = 30;
    for (n, (place, damage)) in (1..=3).cycle().zip(cases) {
        println!("{damage:?} in n{n}/{place}");
        let node = &mut cluster[n];
        until(async || node.files("journal/journal.snapshot").len() == 1).await;
        node.kill().await;
        damage.befall(&node.files(place)[0], if place.ends_with("log/") { 0.9 } else { 0.1 });
        node.start().await;
        mentions(node.process().stderr(), &["is damaged", "repairing this node"]);
        assert!(node.data().join("damaged/log").is_dir());
        add(node).await;
        messages += 10;
        has_everything(node, messages).await;
    }
    assert_eq!(cluster[1].column("member list", "name").await, ["n1", "n2", "n3"]);
}

#[tokio::test]
async fn a_log_that_is_cut_between_records_is_noticed_and_never_voted_from() {
    let mut cluster = filled(Cluster::plan(3, "")).await;
    let log = cluster[1].files("journal/log/").remove(0);
    cluster[3].kill().await;
    let before = fs::read(&log).unwrap();
    // Only n1 and n2 have these, and n1 then forgets them.
    add(&cluster[1]).await;
    cluster[1].kill().await;
    cluster[2].kill().await;
    fs::write(&log, before).unwrap();

    cluster[1].spawn();
    cluster[3].start().await;
    cluster[1].process().says("waits for a quorum").await;
    cluster[3].run("send orders late --timeout 1s").await.fails(3, &["NO_QUORUM"]);
    assert!(log.exists() && cluster[1].process().stdout().is_empty());
    cluster[2].start().await;
    cluster[1].ready().await;
    for node in &cluster.nodes {
        has_everything(node, 40).await;
    }
}

#[tokio::test]
async fn a_node_whose_disk_fills_stays_up_refuses_clearly_and_catches_up() {
    let mut cluster = Cluster::plan(3, "--snapshot-every 2");
    cluster.nodes.iter_mut().for_each(Node::stand_in_for_machine);
    let cluster = filled(cluster).await;
    let leader = cluster.journal_leader().await;
    let mut messages = 30;
    for (full, other) in [(leader % 3 + 1, leader), (leader, leader % 3 + 1)] {
        let (full, other) = (&cluster[full], &cluster[other]);
        let worker = full.attach("desk", 1).await;
        full.fill_disk();
        add(other).await;
        messages += 10;
        full.process().says("is full, so this node stores nothing").await;
        for verb in ["send orders x", "class add late", "queue pause orders"] {
            full.run(verb).await.fails(3, &["LIMIT_REACHED", "disk is full"]);
        }
        mentions(other.run("status").await.ok(), &[&format!("{}'s disk is full", full.name)]);
        let call = other.client().await.call("desk", "").start();
        next(&worker).await.reply("still here");
        assert_eq!(call.await.unwrap().body, "still here");

        full.make_room();
        full.process().says("has room again").await;
        until(async || full.run("queue list").await.code == Some(0)).await;
        until(async || full.run("class list").await.code == Some(0)).await;
        has_everything(full, messages).await;
    }
}

#[tokio::test]
async fn a_repair_does_not_bring_back_a_node_that_was_removed() {
    let mut cluster = filled(Cluster::plan(3, "")).await;
    cluster[3].kill().await;
    cluster[1].run("member rm n3").await.ok();
    Damage::CutShort.befall(&cluster[3].files("log/")[0], 0.5);
    cluster[3].command().await.fails(1, &["has been removed", "empty --data"]);
}

#[tokio::test]
async fn a_node_alone_refuses_a_damaged_log_and_leaves_it_as_it_is() {
    let mut cluster = filled(Cluster::plan(1, "--snapshot-every 2")).await;
    cluster[1].stop().await;
    let node = &mut cluster[1];
    let file = node.files("log/").remove(0);
    let sound = fs::read(&file).unwrap();
    Damage::FlippedBit.befall(&file, 0.9);
    node.command().await.fails(1, &["is damaged", "restore a backup"]);
    fs::write(&file, sound).unwrap();
    // These it can make good by itself.
    for file in ["identity", "tables.snapshot"] {
        Damage::FlippedBit.befall(&node.data().join(file), 0.5);
        node.start().await;
        mentions(node.process().stderr(), &[file, "is damaged"]);
        has_everything(node, 30).await;
        node.stop().await;
    }
}

/// A node on a copy of the directory that `tests/formats/write` made for a format.
fn stored(format: u32) -> Cluster {
    let mut cluster = Cluster::plan(1, "");
    cluster[1].flags.clear();
    let archive =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../tests/formats/{format}.tar.gz"));
    let mut tar = std::process::Command::new("tar");
    assert!(
        tar.arg("-xzf")
            .arg(archive)
            .current_dir(cluster.files.path(""))
            .status()
            .unwrap()
            .success()
    );
    cluster
}

#[tokio::test]
async fn a_directory_and_a_backup_of_format_1_open_whole() {
    opens_whole(1).await;
}

#[tokio::test]
async fn a_directory_and_a_backup_of_format_2_open_whole() {
    opens_whole(2).await;
}

async fn opens_whole(format: u32) {
    let mut old = stored(format);
    old.start().await;
    let new = Cluster::of(1).await;
    new[1].run("restore").args([old.files.path("backup")]).await.ok();
    let token = old.files.line("token").await;
    for node in [&old[1], &new[1]] {
        let tables = node.run("export").await.ok();
        let written = old.files.lines("tables.toml");
        mentions(tables, &Vec::from_iter(written.iter().map(String::as_str)));
        let as_ann =
            |arguments: &str| node.run_anonymously(arguments).env("TRUNKLINE_TOKEN", &token);
        assert_eq!(as_ann("call upper hello").await.ok(), "HELLO");
        node.run_anonymously("login ann").stdin("correct horse\n").await.ok();
        let bodies: Vec<_> = node.history("orders").await.into_iter().map(|e| e.body).collect();
        assert_eq!(bodies, ["tea", "poison", "waiting"]);
        let queue = node.queue("orders").await;
        assert_eq!((&queue["depth"], &queue["parked"]), (&1.into(), &1.into()));
        assert_eq!(node.history("orders").await[0].id, "first");
    }
    let node = &old[1];
    node.run("file get n1:notes.txt notes").await.ok();
    assert_eq!(old.files.lines("notes"), ["kept for good"]);
    let jobs = node.column("job ls", "id").await;
    assert_eq!(node.run("job output").args(&jobs).await.ok(), "done at n1\n");
    assert!(node.run("accounting -o json").await.json().as_array().unwrap().len() >= 2);
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name_and_left_alone() {
    let cluster = stored(1);
    let path = cluster[1].data().join("identity");
    let mut identity = fs::read(&path).unwrap();
    identity[8..12].copy_from_slice(&7u32.to_be_bytes());
    let checksum = crc32fast::hash(&[&identity[8..12], &identity[16..]].concat());
    identity[12..16].copy_from_slice(&checksum.to_be_bytes());
    fs::write(&path, &identity).unwrap();
    cluster[1].command().await.fails(1, &["has format 7", "up to format 2", "newer release"]);
    assert_eq!(fs::read(&path).unwrap(), identity);
}
