//! The user table, tokens and passwords, and where secrets must not show.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use futures_util::future::join_all;
use serde_json::json;

use crate::harness::*;

async fn whoami(node: &Node, token: &str) -> Finished {
    node.run_anonymously(&format!("whoami -o json --token {token}")).await
}

#[tokio::test]
async fn credentials_outlast_restarts_and_edits_but_not_their_user() {
    let mut cluster = Cluster::with(2, "--snapshot-every 3").await;
    let token = cluster[1].user("Ann", "--call a").await;
    cluster[1].run("user passwd ann").stdin("open sésame\r\n").await.ok();
    let exported = cluster[1].run("export").await.ok();
    cluster[2].run("apply -f - --prune").stdin(exported.replace("\"a\"", "\"b\"")).await.ok();
    let session = cluster[1].run_anonymously("login ann").stdin("open sésame").await.ok();

    // The one that is left has no quorum.
    cluster[1].kill().await;
    cluster[2].restart().await;
    for token in [&token, &session] {
        assert_eq!(whoami(&cluster[2], token).await.json()["call"], json!(["b"]));
    }
    cluster[1].start().await;
    let node = &cluster[2];
    let listed = node.run("user list -o json").await.json();
    assert_eq!((&listed[0]["tokens"], &listed[0]["has_password"]), (&json!(1), &json!(true)));

    node.run("user passwd ann").stdin("another").await.ok();
    whoami(node, &session).await.fails(3, &["NOT_PERMITTED"]);
    whoami(node, &token).await.ok();
    node.run("user rm ann").await.ok();
    node.run("user add ann").await.ok();
    whoami(node, &token).await.fails(3, &["NOT_PERMITTED"]);
    node.run_anonymously("login ann").stdin("another").await.fails(3, &["NOT_PERMITTED"]);
}

#[tokio::test]
async fn a_restore_brings_credentials_back_but_revives_none_that_was_revoked() {
    let (old, new) = (Cluster::of(1).await, Cluster::of(1).await);
    let token = old[1].user("ann", "").await;
    let backup = old[1].run("backup -").await.stdout;
    new[1].run("restore -").stdin(&backup).await.ok();
    whoami(&new[1], &token).await.ok();
    new[1].run("user revoke ann").await.ok();
    new[1].run("restore - --replace").stdin(&backup).await.ok();
    whoami(&new[1], &token).await.fails(3, &["NOT_PERMITTED"]);
}

#[tokio::test]
async fn mistakes_are_told_with_their_cure() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    node.run("user add ann").await.ok();
    for (line, words) in [
        ("user token bob", "user add bob"),
        ("user token admin", "--admin"),
        ("user token anonymous", "without a credential"),
        ("user add admin", "cluster key"),
        ("user add anonymous --admin", "run commands"),
        ("user add bob --call a@b", "not a valid pattern"),
        ("user revoke ann", "user tokens"),
    ] {
        node.run(line).await.fails(2, &[words]);
    }
    node.run("user passwd ann").stdin("\n").await.fails(2, &["not empty"]);
    node.run("apply -f -").stdin("[user.ann]\npassword = 'x'").await.fails(2, &["user passwd"]);
}

#[tokio::test]
async fn failed_logins_are_all_alike_and_soon_refused() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    for user in ["ann", "off"] {
        node.run(&format!("user add {user} --call *")).await.ok();
        node.run(&format!("user passwd {user}")).stdin("right").await.ok();
    }
    node.run("user disable off").await.ok();
    let login = async |user: &str, password: &str| {
        let body = json!({ "user": user, "password": password }).to_string();
        node.http("POST /v1/login", &[], body.as_bytes()).await
    };
    let session: serde_json::Value =
        serde_json::from_slice(&login("ANN", "right").await.body).unwrap();
    assert_eq!(whoami(node, session["token"].as_str().unwrap()).await.json()["name"], "ann");

    let wrong = login("ann", "wrong").await;
    assert_eq!(wrong.verdict(), (401, "NOT_PERMITTED"));
    for (user, password) in [("nobody", "right"), ("off", "right"), ("admin", "")] {
        let other = login(user, password).await;
        assert_eq!((other.status, &other.body), (wrong.status, &wrong.body), "{user}");
    }
    let guesses = join_all((0..30).map(|_| login("ann", "guess"))).await;
    let tried = guesses.iter().filter(|answer| answer.status == 401).count();
    assert!(tried < 10 && guesses.iter().all(|answer| [401, 429].contains(&answer.status)));
    mentions(node.process().stderr(), &["refused a login", "as ann", "ann at 127.0.0.1"]);
}

/// Every file under a folder, with whether a stranger could get at it.
fn files_under(folder: &Path, reachable: bool) -> Vec<(Vec<u8>, bool)> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| {
        let open = reachable && path.metadata().unwrap().permissions().mode() & 0o077 != 0;
        if path.is_dir() { files_under(&path, open) } else { vec![(fs::read(path).unwrap(), open)] }
    });
    files.collect()
}

#[tokio::test]
async fn no_secret_shows_anywhere_and_admins_deeds_do() {
    let mut cluster = Cluster::plan(1, "");
    cluster[1].start_verbose().await;
    let node = &cluster[1];
    let (root, observer) =
        (node.user("root", "--admin").await, node.user("eye", "--observe").await);
    let as_root = |line: &str| node.run_anonymously(line).env("TRUNKLINE_TOKEN", &root);
    as_root("user passwd eye").stdin("hunter2-password").await.ok();
    as_root("class add db --env PW=hunter2-variable -- echo hunter2-argument").await.ok();
    node.run_anonymously("login eye").stdin("hunter2-wrong").await.fails(3, &[]);
    node.run_anonymously("login hunter2-as-a-name").stdin("x").await.fails(3, &[]);

    let mut shown = whoami(node, &format!("{root}0")).await.stderr;
    shown += &node.run(&format!("user revoke {}", &root.replace("tlu1-", "tlu1-0"))).await.stderr;
    for verb in
        ["export", "dump n1", "history", "events --no-follow", "class list -o json", "user tokens"]
    {
        shown += &node.run_anonymously(verb).env("TRUNKLINE_TOKEN", &observer).await.ok();
    }
    mentions(&shown, &["by root", "set the password of eye", "root at 127.0.0.1", "SetPassword"]);
    shown += &node.process().stderr();
    let key = fs::read_to_string(cluster.files.path("key")).unwrap();
    let secrets = [&key, &root, &observer, &node.authorization()]
        .map(|text| text[text.len() - 40..].to_owned());
    for secret in secrets.iter().map(String::as_str).chain(["hunter2", "$argon2"]) {
        assert!(!shown.contains(secret), "{secret} is in:\n{shown}");
    }
    mentions(as_root("export").await.ok(), &["hunter2-variable"]);

    for (bytes, open) in files_under(&cluster.files.path("n1"), true) {
        let text = String::from_utf8_lossy(&bytes);
        assert!(!open && !text.contains("hunter2-password"));
        assert!(secrets.iter().all(|secret| !text.contains(secret)));
    }
    let script = format!("umask 0; {TRUNKLINE} keygen > new.key");
    let made = std::process::Command::new("sh")
        .args(["-c", &script])
        .current_dir(cluster.files.path(""))
        .status();
    assert!(made.unwrap().success());
    assert_eq!(
        cluster.files.path("new.key").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
}

#[tokio::test]
async fn verbs_that_follow_end_when_their_user_is_disabled() {
    let cluster = Cluster::of(1).await;
    let (node, token) = (&cluster[1], cluster[1].user("ann", "--observe --replay orders").await);
    cluster.class("orders --audited", "echo working >&2").await;
    node.run("call orders tea").await.ok();
    let mut followers = Vec::new();
    for (verb, words) in [
        ("events", "ann"),
        ("watch", "watching"),
        ("top -n 100 -d 1s -o json", "orders"),
        ("logs orders --follow", "working"),
        ("journal replay orders --follow", "tea"),
    ] {
        followers.push(node.run_anonymously(verb).env("TRUNKLINE_TOKEN", &token).spawn());
        followers[followers.len() - 1].says(words).await;
    }
    node.run("user disable ann").await.ok();
    // It is cut off in mid-stream, where the others are refused when they next ask.
    followers.pop().unwrap().finish().await.fails(4, &["NOT_PERMITTED"]);
    for follower in &mut followers {
        follower.finish().await.fails(3, &["NOT_PERMITTED"]);
    }
}
