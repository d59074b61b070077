//! Remote files.

use std::{
    fs,
    sync::{Arc, Mutex},
};

use nix::sys::signal::Signal;
use trunkline_client::{Disposition::*, Notice, Remote};

use crate::harness::*;

const MIB: usize = 1 << 20;

/// Also gives where each attempt began.
async fn watched(node: &Node) -> (Remote, Arc<Mutex<Vec<u64>>>) {
    let (starts, is_new) = (Arc::<Mutex<Vec<_>>>::default(), Mutex::new(true));
    let seen = starts.clone();
    let watch = move |notice: Notice<'_>| {
        let mut is_new = is_new.lock().unwrap();
        if let (true, Notice::Moved { done, .. }) = (*is_new, &notice) {
            seen.lock().unwrap().push(*done);
        }
        *is_new = matches!(notice, Notice::Delayed(_));
    };
    (node.client().await.remote().watch(watch), starts)
}

fn holds(cluster: &Cluster, file: &str, length: usize) -> bool {
    fs::read(cluster.files.path(file)).is_ok_and(|bytes| bytes == noise(length))
}

/// The bytes of the files under a folder.
fn size_of(path: std::path::PathBuf) -> u64 {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flatten().map(|entry| size_of(entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

#[tokio::test]
async fn the_handbooks_mflink_example() {
    let cluster = Cluster::of(2).await;
    let here = &cluster[1];
    here.run("lid add aaa n2").await.ok();
    let mut tokens = Vec::new();
    for user in ["abc", "cba", "dbm"] {
        tokens.push(here.user(user, "--files").await);
    }
    let file = |user: usize, line: &str| {
        here.run_anonymously(&format!("file {line}")).env("TRUNKLINE_TOKEN", &tokens[user])
    };
    file(1, "put - aaa:OLDFILE").stdin("old").await.ok();
    file(1, "permit aaa:OLDFILE abc read").await.ok();
    file(2, "put - aaa:ZEEFILE").stdin("zee").await.ok();
    file(2, "permit aaa:ZEEFILE abc write --set-password SECRET").await.ok();
    cluster.files.write("NEWFILE", "new");

    let billed = "--charge CHAR16 --project PROJ21";
    file(0, &format!("get aaa:OLDFILE MYFILE --owner cba {billed}")).await.ok();
    file(0, &format!("put NEWFILE aaa:NUFILE {billed}")).await.ok();
    file(0, "permit aaa:NUFILE --set-password DAVE").await.ok();
    file(0, "rm aaa:ZEEFILE --owner dbm").await.fails(3, &["NOT_PERMITTED", "password"]);
    file(0, "rm aaa:ZEEFILE --owner dbm --password SECRET").await.ok();
    assert_eq!(fs::read(cluster.files.path("MYFILE")).unwrap(), b"old");
    assert_eq!(file(2, "ls aaa -o json").await.json(), serde_json::json!([]));

    let own =
        here.run_anonymously("accounting -o csv").env("TRUNKLINE_TOKEN", &tokens[0]).await.ok();
    let rows: Vec<Vec<_>> = own.lines().skip(1).map(|row| row.split(',').collect()).collect();
    let facts =
        rows.iter().map(|row| [2, 3, 4, 5, 6, 7, 9, 11, 12].map(|column| row[column]).join(" "));
    assert_eq!(
        facts.collect::<Vec<_>>(),
        ["PF abc CHAR16 PROJ21 aaa n2 n1 3 both", "PF abc CHAR16 PROJ21 aaa n1 n2 3 both"]
    );
    assert_eq!(here.column("accounting", "match").await, ["both"; 4]);
}

#[tokio::test]
async fn files_of_any_name_and_size_are_stored_changed_and_kept() {
    let mut cluster = Cluster::of(2).await;
    let (name, spaced) = ("n2:résumé 2026/final ✓.txt", "n2:a b");
    let here = &cluster[1];
    for (length, flags) in [(0, ""), (3 * MIB + 1, "--replace")] {
        cluster.files.write("in", noise(length));
        here.run(&format!("file put in {flags}")).args([name]).await.ok();
        here.run("file get").args([name]).await.ok();
        assert!(holds(&cluster, "final ✓.txt", length));
        let listed = here.run("file ls n2 -o json").await.json();
        assert_eq!(listed[0]["blake3"], blake3::hash(&noise(length)).to_hex().as_str());
    }
    here.run("file put in").args([name]).await.fails(1, &["already has", "--replace"]);
    for part in ["one ", "", "two"] {
        here.run("file append - n2:log").stdin(part).await.ok();
    }
    here.run("file mv n2:log").args([name]).await.fails(1, &["already has"]);
    here.run("file mv n2:log").args([spaced]).await.ok();
    here.run("file get n2:log x").await.fails(1, &["has no file"]);
    here.run("file put absent n2:x").await.fails(2, &["cannot read absent"]);
    here.run("file put in nowhere:x").await.fails(3, &["BAD_HOST"]);
    assert!(!cluster.files.path("x").exists());

    cluster[2].restart().await;
    assert_eq!(cluster[1].run("file get").args([spaced, "-"]).await.ok(), "one two");
    cluster[1].run("file rm").args([name]).await.ok();
    assert_eq!(cluster[1].column("file ls", "name").await, ["a b"]);
    assert!(size_of(cluster.files.path("n2/files")) < 1000);
}

#[tokio::test]
async fn no_name_leaves_its_catalogue_and_only_permits_open_it() {
    use trunkline_proto::v1::{FileAction, FileRequest, FileResponse};
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    let client = async |name, rights| node.client_as(&node.user(name, rights).await).await;
    let (ann, bob) = (client("ann", "--files --quota 10").await, client("bob", "--files").await);
    let local = cluster.files.path("in");
    cluster.files.write("in", "1234");
    refused(
        client("cy", "--call * --jobs").await.remote().put(&local, "n1", "a").await,
        NotPermitted,
    );
    for name in ["../../key", "/etc/passwd", "a/../../b", "", "a\nb"] {
        assert_eq!(node.run("file put in").args([format!("n1:{name}/.")]).await.code, Some(2));
        let request = FileRequest {
            action: FileAction::Save.into(),
            name: name.into(),
            ..Default::default()
        };
        let connection = ann
            .connect_to("trunkline.files")
            .greeting(prost::Message::encode_to_vec(&request))
            .await
            .unwrap();
        mentions(
            trunkline_client::stream::read::<FileResponse>(&connection).await.unwrap_err(),
            &["not a valid file name"],
        );
    }
    refused(ann.materialize("trunkline.files").await, NotPermitted);

    let (ann, bob) = (ann.remote(), bob.remote().owner("ann"));
    ann.put(&local, "n1", "a").await.unwrap();
    refused(bob.put(&local, "n1", "b").await, NotPermitted);
    use trunkline_client::Permit;
    for (permit, allowed) in [
        (Permit::None, [false; 3]),
        (Permit::Read, [true, false, false]),
        (Permit::Append, [false, true, false]),
        (Permit::Write, [true; 3]),
    ] {
        ann.replace(&local, "n1", "a").await.unwrap();
        ann.permit("n1", "a", "bob", permit).await.unwrap();
        assert_eq!(
            bob.list("n1", "").await.unwrap().items.len(),
            usize::from(permit != Permit::None)
        );
        let results = [
            bob.get("n1", "a", cluster.files.path("out")).await,
            bob.append(&local, "n1", "a").await,
            bob.replace(&local, "n1", "a").await,
        ];
        assert_eq!(results.map(|result| result.is_ok()), allowed, "{permit:?}");
        refused(bob.rename("n1", "a", "b").await, NotPermitted);
    }
    bob.append(&local, "n1", "a").await.unwrap();
    mentions(refused(bob.append(&local, "n1", "a").await, LimitReached), &["quota of 10 B"]);

    // A link where the partial file would go is not followed.
    std::os::unix::fs::symlink("key", cluster.files.path(".trap.partial")).unwrap();
    ann.get("n1", "a", cluster.files.path("trap")).await.unwrap_err();
    node.run("status").await.ok();
}

#[tokio::test]
async fn a_transfer_goes_on_after_the_node_at_either_end_is_killed() {
    let mut cluster = Cluster::plan(2, "--dead-after 2s");
    let proxy = Proxy::before(&mut cluster[2]).await;
    cluster.start().await;
    cluster.files.write("in", noise(12 * MIB));
    let (local, copy) = (cluster.files.path("in"), cluster.files.path("out"));
    for (victim, fetching) in [(2, false), (1, false), (2, true), (1, true)] {
        let ((remote, starts), name) = (watched(&cluster[1]).await, format!("by {victim}"));
        proxy.silence_after(6 * MIB);
        let transfer = async {
            if fetching {
                remote.get("n2", &name, &copy).await
            } else {
                remote.append(&local, "n2", &name).await
            }
        };
        let fault = async {
            proxy.fallen_silent().await;
            assert!(
                !copy.exists()
                    && cluster[2].column("file ls n2", "name").await.contains(&name) == fetching
            );
            cluster[victim].kill().await;
            proxy.cut();
            proxy.mend();
            cluster[victim].start().await;
        };
        assert_eq!(
            soon(async { tokio::join!(transfer, fault) }).await.0.unwrap().size,
            12 * MIB as u64
        );
        assert!(starts.lock().unwrap().last() > Some(&(MIB as u64)), "{starts:?}");
        assert!(!fetching || holds(&cluster, "out", 12 * MIB) && fs::remove_file(&copy).is_ok());
    }
}

#[tokio::test]
async fn a_killed_command_goes_on_unless_its_file_has_changed() {
    let cluster = Cluster::of(1).await;
    let (node, proxy) = (&cluster[1], Proxy::to(&cluster[1].listen).await);
    for changed in [false, true] {
        cluster.files.write("in", if changed { vec![7; 8 * MIB].into() } else { noise(8 * MIB) });
        proxy.silence_after(4 * MIB);
        let mut put = node
            .run("file put in n1:big --replace")
            .env("TRUNKLINE_SERVER", &proxy.address)
            .spawn();
        proxy.fallen_silent().await;
        put.end_with(Signal::SIGKILL).await;
        proxy.cut();
        proxy.mend();
        cluster.files.write("in", noise(8 * MIB));
        let (remote, starts) = watched(node).await;
        soon(remote.replace(cluster.files.path("in"), "n1", "big")).await.unwrap();
        assert_eq!(starts.lock().unwrap()[0] == 0, changed);
        node.run("file get n1:big out").await.ok();
        assert!(holds(&cluster, "out", 8 * MIB));
    }

    proxy.silence_after(MIB);
    let mut put =
        node.run("file put in n1:other --retry 0").env("TRUNKLINE_SERVER", &proxy.address).spawn();
    proxy.fallen_silent().await;
    proxy.cut();
    assert_eq!(put.finish().await.code, Some(4));
}

#[tokio::test]
async fn a_lid_is_waited_for_and_its_files_are_found_at_any_of_its_nodes() {
    let cluster = Cluster::of(3).await;
    let here = &cluster[1];
    here.run("lid add pair n2 n3").await.ok();
    for node in ["n2", "n3"] {
        here.run(&format!("file put - {node}:at-{node}")).stdin(node).await.ok();
        here.run(&format!("file append - pair:at-{node}")).stdin("!").await.ok();
        assert_eq!(here.run(&format!("file get pair:at-{node} -")).await.ok(), format!("{node}!"));
    }
    here.run("lid disable pair").await.ok();
    here.run("file put key pair: --no-wait").await.fails(3, &["LID_DISABLED"]);
    let mut put = here.run("file put key pair:").spawn();
    put.says("waiting: LID_DISABLED").await;
    here.run("lid enable pair").await.ok();
    put.finish().await.ok();
    assert_eq!(here.column("file ls pair", "name").await.len(), 3);
}

#[tokio::test]
async fn a_full_disk_refuses_a_file_and_keeps_the_old_one() {
    let mut cluster = Cluster::plan(1, "");
    // Writes past 20 MiB fail, as they would with no room.
    cluster[1].ulimit = Some("-f 40960 && trap '' XFSZ");
    cluster.start().await;
    let node = &cluster[1];
    cluster.files.write("old", noise(12 * MIB));
    node.run("file put old n1:a").await.ok();
    node.run("file append old n1:a").await.fails(3, &["LIMIT_REACHED", "make room"]);
    for (length, words) in [(64 << 20, "make room"), (1 << 43, "disk is full")] {
        fs::File::create(cluster.files.path("large")).unwrap().set_len(length).unwrap();
        node.run("file put large n1:a --replace").await.fails(3, &["LIMIT_REACHED", words]);
    }
    assert_eq!(size_of(cluster.files.path("n1/incoming")), 0);
    node.run("file get n1:a out").await.ok();
    assert!(holds(&cluster, "out", 12 * MIB));
}

#[tokio::test]
async fn a_file_that_has_rotted_on_its_disk_is_not_handed_out() {
    let cluster = Cluster::of(1).await;
    cluster[1].run("file put - n1:a").stdin("sound").await.ok();
    cluster.files.write("n1/files/1/0", "sounD");
    cluster[1].run("file get n1:a out").await.fails(1, &["damaged"]);
    cluster[1].run("file append key n1:a").await.fails(3, &["damaged"]);
    assert!(!cluster.files.path("out").exists() && !cluster.files.path(".out.partial").exists());
}

#[tokio::test]
async fn text_is_converted_on_its_way_or_refused_whole() {
    let cluster = Cluster::of(1).await;
    let node = &cluster[1];
    node.run("file put - n1:t --text --from utf-16").stdin(b"\xff\xfe\xe9\0\r\0\n\0").await.ok();
    assert_eq!(node.run("file get n1:t -").await.ok(), "é\n");
    node.run("file get n1:t out --to ebcdic --line-ends crlf").await.ok();
    node.run("file get n1:t out --to display").await.fails(2, &["line 1, column 1", "é"]);
    assert_eq!(fs::read(cluster.files.path("out")).unwrap(), b"\x51\x0d\x25");
    node.run("convert --from ebcdic --to latin-1 out out").await.ok();
    assert_eq!(fs::read(cluster.files.path("out")).unwrap(), b"\xe9\r\n");
    node.run("file put out n1:u --text").await.fails(2, &["not utf-8", "--from"]);
}
