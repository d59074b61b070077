use std::{
    env,
    path::Path,
    sync::{Arc, Mutex},
};

use nix::unistd::Uid;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    time::sleep,
};

use super::*;

const PATIENCE: Duration = Duration::from_secs(60);

fn shell(script: &str) -> Program {
    Program::new(["sh", "-c", script])
}

async fn piped(program: Program) -> (Child, pipe::Sender, Output) {
    let runnable = program.resolve().await.unwrap();
    Child::piped(&Keeper::new(), &runnable, &[], Log::default()).await.unwrap()
}

async fn text(mut output: impl AsyncRead + Unpin) -> String {
    let mut text = String::new();
    timeout(PATIENCE, output.read_to_string(&mut text)).await.unwrap().unwrap();
    text
}

/// A named pipe for a script to hold open: it reads as ended only when all its holders are dead.
fn lifeline(dir: &Path) -> impl Future<Output = pipe::Receiver> + use<> {
    let path = dir.join("line");
    nix::unistd::mkfifo(&path, nix::sys::stat::Mode::S_IRWXU).unwrap();
    async move {
        let opened = tokio::task::spawn_blocking(|| std::fs::File::open(path));
        let file = timeout(PATIENCE, opened).await.unwrap().unwrap().unwrap();
        pipe::Receiver::from_file(file).unwrap()
    }
}

#[tokio::test]
async fn an_exit_tells_status_and_standard_error() {
    let (child, ..) = piped(shell("echo one >&2; printf two >&2; exit 3")).await;
    assert!(!child.exited().await);
    assert_eq!(child.exit().await.to_string(), "exited with status 3; standard error: one | two");
}

#[tokio::test]
async fn stopping_asks_first_and_then_insists() {
    for (prelude, expected) in [("", "15 (SIGTERM)"), ("trap '' TERM;", "9 (SIGKILL)")] {
        let (child, _, stdout) = piped(shell(&format!("{prelude} echo; exec sleep 600"))).await;
        BufReader::new(stdout).read_line(&mut String::new()).await.unwrap();
        assert_eq!(child.stop().await.to_string(), format!("was ended by signal {expected}"));
    }
}

#[tokio::test]
async fn a_straggler_holds_up_nothing_and_is_ended() {
    let dir = tempfile::tempdir().unwrap();
    let line = lifeline(dir.path());
    let script = "exec 3>line; trap '' TERM; sleep 600 & echo done";
    let (child, _, stdout) = piped(shell(script).dir(dir.path())).await;
    let line = line.await;
    assert_eq!(text(stdout).await, "done\n");
    assert_eq!(child.exit().await.to_string(), "exited with status 0");
    assert_eq!(text(line).await, "");
}

#[tokio::test]
async fn output_waits_for_a_slow_reader() {
    let (child, _, stdout) = piped(shell("echo kept")).await;
    child.gone().await;
    assert_eq!(text(stdout).await, "kept\n");
}

#[tokio::test]
async fn dropping_a_child_kills_its_descendants() {
    let dir = tempfile::tempdir().unwrap();
    let line = lifeline(dir.path());
    let (child, ..) = piped(shell("sleep 600 >line & wait").dir(dir.path())).await;
    let line = line.await;
    drop(child);
    assert_eq!(text(line).await, "");
}

#[tokio::test]
async fn what_a_submitter_leaves_runs_until_stopped() {
    let dir = tempfile::tempdir().unwrap();
    let line = lifeline(dir.path());
    let lines = Arc::new(Mutex::new(Vec::new()));
    let sink = lines.clone();
    let log = Log::new(move |_, line| sink.lock().unwrap().push(line.to_owned()));
    let program = shell("exec 3>line; (sleep 1; echo late; sleep 600) &").dir(dir.path());
    let child = Child::submit(&Keeper::new(), program, log).await.unwrap();
    let line = line.await;
    assert!(child.exited().await);
    let logged = async {
        while *lines.lock().unwrap() != ["late"] {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(PATIENCE, logged).await.unwrap();
    child.stop().await;
    assert_eq!(text(line).await, "");
}

#[tokio::test]
async fn a_command_runs_as_another_user_only_for_root() {
    let program = shell("id -un; id -G; echo $USER").run_as("nobody").dir("/");
    if Uid::effective().is_root() {
        let groups = Command::new("id").args(["-G", "nobody"]).output().await.unwrap().stdout;
        let (_child, _, stdout) = piped(program).await;
        assert_eq!(text(stdout).await, format!("nobody\n{}nobody\n", text(&groups[..]).await));
    } else {
        assert!(program.resolve().await.unwrap_err().to_string().contains("only root"));
    }
}

/// The test runs a copy of itself, which plays the parent.
#[tokio::test]
async fn descendants_die_when_the_parent_is_killed() {
    const ROLE: &str = "PARENT_IN_DIRECTORY";
    if let Some(dir) = env::var_os(ROLE) {
        let program = shell("trap '' TERM HUP; (sleep 600 >line & wait) & wait").dir(dir);
        let child = Child::start(&Keeper::new(), program, Log::default()).await.unwrap();
        panic!("the child ended first; success: {}", child.exited().await);
    }
    let dir = tempfile::tempdir().unwrap();
    let line = lifeline(dir.path());
    let mut parent = Command::new(env::current_exe().unwrap());
    parent.arg("descendants_die_when_the_parent_is_killed").env(ROLE, dir.path());
    let mut parent = parent.stdout(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let line = line.await;
    parent.kill().await.unwrap();
    assert_eq!(text(line).await, "");
}
