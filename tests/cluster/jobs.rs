//! Jobs and queued files.

use std::fs;

use trunkline_client::{Disposition, JobState, Submission};

use crate::harness::*;

/// Waits until the test has made the file `go`. Jobs find the sandbox as their scratch folder's parent.
const GATED: &str = "echo $TRUNKLINE_NODE $$ >> ../runs; echo began; until [ -e ../go ]; do sleep 0.02; done; echo ended";

/// n1 runs no jobs, and each other node so many.
async fn with_slots(size: usize, slots: usize, flags: &str) -> Cluster {
    let mut cluster = Cluster::plan(size, &format!("--dead-after 2s {flags}"));
    for node in &mut cluster.nodes[1..] {
        node.flags += &format!(" --jobs {slots} --job-user {}", nix::unistd::geteuid());
    }
    cluster.start().await;
    cluster
}

async fn submit(node: &Node, arguments: &str, script: &str) -> String {
    node.run(&format!("job submit {arguments} -")).stdin(script).await.ok().trim().into()
}

async fn reaches(node: &Node, id: &str, state: &str) -> serde_json::Value {
    eventually(async || {
        Some(node.run(&format!("job status {id} -o json")).await.json())
            .filter(|job| job["state"] == state)
    })
    .await
}

#[tokio::test]
async fn a_job_runs_in_a_scratch_folder_and_its_output_and_status_come_back() {
    let cluster = with_slots(2, 2, "--job-time 1h").await;
    let here = &cluster[1];
    cluster[2].process().says("jobs can read the cluster key").await;
    cluster.files.write("my données", "input\n");
    cluster.files.write("script", "pwd > ../where; echo $TRUNKLINE_NODE \"$1\" ${TRUNKLINE_KEY:-keyless}; cat my*; echo oops >&2; exit 7");
    let run =
        here.run("job submit n2 script --wait --input").args(["my données", "--", "a b"]).await;
    run.fails(1, &["WORKER_FAILED", "status 7"]);
    assert_eq!(run.stdout, b"n2 a b keyless\ninput\n");
    mentions(&run.stderr, &["oops\n"]);
    assert!(!std::path::Path::new(&cluster.files.line("where").await).exists());
    assert_eq!(cluster[2].column("job ls", "exit_code").await, ["7"]);

    let wait = |flags: &str, script: &str| {
        here.run(&format!("job submit n2 - --wait {flags}")).stdin(script)
    };
    assert_eq!(wait("", "#!/usr/bin/env cat\r\nhello").await.ok(), "#!/usr/bin/env cat\r\nhello");
    assert_eq!(wait("", "").await.ok(), "");
    wait("", "#!/no/such").await.fails(1, &["cannot run"]);
    wait("--time-limit 50ms", "sleep 600").await.fails(1, &["ran out of its time"]);
    wait("--time-limit 2h", "").await.fails(3, &["refused", "--job-time is 1h"]);
    assert!(here.column("accounting", "match").await.iter().all(|verdict| verdict == "both"));
    here.run("job purge --ended").await.ok();
    assert_eq!(here.column("job ls", "id").await.len(), 0);
    until(async || {
        ["n1/spool", "n2/jobs"]
            .iter()
            .all(|dir| fs::read_dir(cluster.files.path(dir)).unwrap().count() == 0)
    })
    .await;
}

#[tokio::test]
async fn the_handbooks_mfqueue_example_and_a_file_that_comes_back() {
    let mut cluster = Cluster::plan(2, "");
    fs::create_dir(cluster.files.path("punch")).unwrap();
    cluster.files.write("printer", "cat > printed; echo $TRUNKLINE_USER $TRUNKLINE_FILE");
    cluster[2].flags += " --punch-queue punch --config n2.toml";
    cluster.files.write("n2.toml", "print-queue = \"|sh printer\"");
    cluster.start().await;
    let here = &cluster[1];
    here.run("lid add xr7 n2").await.ok();
    let token = here.user("xyz", "--queue-files").await;
    let job =
        |line: &str| here.run_anonymously(&format!("job {line}")).env("TRUNKLINE_TOKEN", &token);
    cluster.files.write("CARDS", "HELLO\n");
    let id = job("submit xr7 CARDS --type punch --charge CHAR32 --project PROJ61").await.ok();
    reaches(here, id.trim(), "done").await;
    assert_eq!(cluster.files.lines(&format!("punch/{}-CARDS", id.trim())), ["HELLO"]);
    let record = here.run("accounting -o json").await.json()[0].take();
    let facts = ["type", "user", "charge", "project", "lid", "from", "to", "match"]
        .map(|key| record[key].as_str().unwrap());
    assert_eq!(facts, ["PU", "xyz", "CHAR32", "PROJ61", "xr7", "n1", "n2", "both"]);

    assert_eq!(job("submit xr7 CARDS --type print --wait").await.ok(), "xyz CARDS\n");
    assert_eq!(cluster.files.lines("printed"), ["HELLO"]);
    job("submit xr7 CARDS").await.fails(3, &["NOT_PERMITTED", "`jobs`"]);
    job("submit nowhere CARDS --type print").await.fails(3, &["BAD_HOST"]);
    job("off").await.fails(3, &["NOT_PERMITTED"]);
    let id = job("submit xr7 CARDS --type special").await.ok();
    mentions(
        &reaches(here, id.trim(), "refused").await["reason"],
        &["n2: it has no special queue"],
    );
    assert_eq!(job(&format!("output {id} --submitted")).await.ok(), "HELLO\n");

    let other = here.client_as(&here.user("other", "--jobs --queue-files").await).await.remote();
    assert!(other.jobs().await.unwrap().items.is_empty());
    refused(other.submitted(id.trim(), cluster.files.path("x")).await, Disposition::NotPermitted);
    refused(other.purge(id.trim()).await, Disposition::NotPermitted);
}

#[tokio::test]
async fn a_job_waits_for_its_destination_through_restarts_of_both_ends() {
    let mut cluster = with_slots(2, 1, "").await;
    cluster[2].kill().await;
    let id = submit(&cluster[1], "n2", GATED).await;
    cluster[1].restart().await;
    until(async || {
        reaches(&cluster[1], &id, "queued").await["reason"] == "n2 cannot be reached now"
    })
    .await;
    cluster[2].start().await;
    reaches(&cluster[1], &id, "running").await;
    until(async || cluster[1].run(&format!("job output {id}")).await.ok() == "began\n").await;
    cluster[1].kill().await;
    cluster.files.write("go", "");
    until(async || cluster[2].column("job controls --node n2", "active").await == ["0"]).await;
    cluster[2].restart().await;
    cluster[1].start().await;
    assert_eq!(cluster[2].run(&format!("job output {id} --wait")).await.ok(), "began\nended\n");
    assert_eq!(cluster.files.lines("runs").len(), 1);
}

#[tokio::test]
async fn a_job_that_a_crash_cuts_off_is_run_again_only_if_asked() {
    let mut cluster = with_slots(2, 2, "").await;
    let (plain, eager) =
        (submit(&cluster[1], "n2", GATED).await, submit(&cluster[1], "n2 --rerun", GATED).await);
    until(async || cluster.files.lines("runs").len() == 2).await;
    let first = cluster.files.lines("runs");
    cluster[2].restart().await;
    until(async || first.iter().all(|run| is_dead(&run[3..]))).await;
    cluster.files.write("go", "");
    let here = &cluster[1];
    here.run(&format!("job output {plain} --wait"))
        .await
        .fails(4, &["interrupted", "n2 crashed", "job rerun"]);
    assert_eq!(reaches(here, &eager, "done").await["attempt"], 2);
    assert_eq!(cluster.files.lines("runs").len(), 3);
    here.run(&format!("job rerun {plain}")).await.ok();
    assert_eq!(here.run(&format!("job output {plain} --wait")).await.ok(), "began\nended\n");
    let left = fs::read_dir(cluster.files.path("")).unwrap().flatten();
    assert!(
        left.into_iter()
            .all(|entry| !entry.file_name().to_string_lossy().starts_with("trunkline-job"))
    );
}

#[tokio::test]
async fn each_job_of_a_lid_runs_once_while_its_origin_and_links_fail() {
    let mut cluster = Cluster::plan(
        3,
        &format!("--dead-after 2s --jobs 2 --job-user {}", nix::unistd::geteuid()),
    );
    let proxy = Proxy::before(&mut cluster[3]).await;
    cluster.start().await;
    cluster[1].run("lid add pair n2 n3").await.ok();
    cluster[1].run("job off --node n1").await.ok();
    cluster.files.write("script", "echo $TRUNKLINE_JOB >> ../runs");
    let (remote, mut ids) = (cluster[1].client().await.remote(), Vec::new());
    for _ in 0..60 {
        ids.push(
            remote.submit(Submission::new("pair", cluster.files.path("script"))).await.unwrap().id,
        );
    }
    cluster[1].run("job on").await.ok();
    for step in 1..=5 {
        until(async || cluster.files.lines("runs").len() >= step * 8).await;
        proxy.cut();
        cluster[1].kill().await;
        proxy.mend();
        cluster[1].start().await;
    }
    let mut nodes = std::collections::BTreeSet::new();
    for id in &ids {
        let job = soon(remote.wait(id)).await.unwrap();
        assert_eq!(job.state(), JobState::Done, "{job:?}");
        nodes.insert(job.node);
    }
    let mut runs = cluster.files.lines("runs");
    runs.sort();
    ids.sort();
    assert_eq!(runs, ids);
    assert!(!nodes.contains("n1"));
}

#[tokio::test]
async fn jobs_are_cancelled_held_back_and_left_where_they_ran() {
    let mut cluster = with_slots(2, 1, "").await;
    let here = &cluster[1];
    let (running, queued) = (submit(here, "n2", GATED).await, submit(here, "n2", GATED).await);
    let run = cluster.files.line("runs").await;
    here.run(&format!("job purge {running}")).await.fails(1, &["cancel it first"]);
    for id in [&queued, &running] {
        assert_eq!(
            here.run(&format!("job cancel {id}")).await.ok(),
            format!("{id} is cancelled\n")
        );
    }
    assert!(is_dead(&run[3..]) && cluster.files.lines("runs").len() == 1);

    here.run("job off --type run --lid n2 --node n2").await.ok();
    here.run("job controls --transfers 2").await.ok();
    cluster[2].restart().await;
    let here = &cluster[1];
    let (kept, dropped) = (submit(here, "n2 --stay", GATED).await, submit(here, "n2", GATED).await);
    until(async || {
        reaches(here, &kept, "queued").await["reason"].to_string().contains("n2 has turned it off")
    })
    .await;
    assert_eq!(here.column("job controls", "off").await, ["[]", r#"["run@n2"]"#]);
    here.run(&format!("job purge {dropped}")).await.ok();
    here.run("job on").await.ok();
    reaches(here, &kept, "running").await;
    let mut idle = here.run("job idle --node n2").spawn();
    until(async || here.column("job controls --node n2", "off").await == [r#"["all"]"#]).await;
    assert_eq!(idle.stdout(), "");
    cluster.files.write("go", "");
    idle.finish().await.ok();
    assert_eq!(here.run(&format!("job output {kept} --wait")).await.ok(), "began\nended\n");
    cluster[2].stop().await;
    cluster[1]
        .run(&format!("job output {kept} --no-wait"))
        .await
        .fails(3, &["n2 cannot be reached"]);
}

#[tokio::test]
async fn a_draining_node_lets_its_job_finish_and_a_wiped_one_is_not_trusted() {
    let mut cluster = with_slots(3, 1, "").await;
    let (drained, lost) =
        (submit(&cluster[1], "n2", GATED).await, submit(&cluster[1], "n3", GATED).await);
    reaches(&cluster[1], &lost, "running").await;
    cluster[3].wipe_and_restart().await;
    mentions(&reaches(&cluster[1], &lost, "interrupted").await["reason"], &["n3 has lost it"]);
    reaches(&cluster[1], &drained, "running").await;
    cluster[2].process().signal(nix::sys::signal::Signal::SIGTERM);
    cluster[2].process().says("draining").await;
    cluster.files.write("go", "");
    cluster[2].exit().await.ok();
    cluster[2].start().await;
    reaches(&cluster[1], &drained, "done").await;
}

#[tokio::test]
async fn jobs_and_workers_get_their_three_streams_and_no_other_file() {
    let mut cluster = with_slots(2, 1, "").await;
    // The node itself inherits one, from the shell that starts it.
    cluster[2].ulimit = Some("-c 0 && exec 7</dev/null");
    cluster[2].restart().await;
    cluster.linked().await;
    // The shell opens files of its own, so a program that it starts shows what is inherited.
    let script = "exec ls /proc/self/fd";
    // `ls` itself opens the fourth, to read the folder.
    let only_streams = "0\n1\n2\n3\n";
    cluster.class("files --on n2", script).await;
    assert_eq!(cluster[1].run("call files x").await.ok(), only_streams);
    assert_eq!(cluster[1].run("job submit n2 - --wait").stdin(script).await.ok(), only_streams);
}

#[tokio::test]
async fn a_node_runs_jobs_only_as_a_user_that_is_named() {
    for (flags, words) in [
        ("--jobs 1", "--job-user"),
        ("--jobs 1 --job-user no-such", "no user"),
        ("--jobs 1 --job-user root --no-launch", "--no-launch"),
    ] {
        Cluster::plan(1, flags)[1].command().await.fails(2, &[words]);
    }
    let cluster = Cluster::of(1).await;
    cluster[1].run("job submit n1 key --wait").await.fails(3, &["n1: it runs no jobs"]);
}
