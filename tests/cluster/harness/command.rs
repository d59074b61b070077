//! Running `trunkline`, to its end or in the background.

use std::{
    ffi::OsStr,
    fs,
    io::{Seek, Write},
    os::unix::process::CommandExt,
    process::{self, Stdio},
    sync::LazyLock,
};

use futures_util::{FutureExt, future::LocalBoxFuture};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::NamedTempFile;
use tokio::{io::AsyncWriteExt, process::Child};

use super::{eventually, mentions, soon, until};

pub(crate) const TRUNKLINE: &str = env!("CARGO_BIN_EXE_trunkline");

/// Leads the process group of all children, and kills it when its pipe from this process closes.
static UNDERTAKER: LazyLock<process::Child> = LazyLock::new(|| {
    let mut shell = process::Command::new("sh");
    shell.args(["-c", "trap '' HUP; read -r line; kill -s KILL 0"]).process_group(0);
    shell.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap()
});

/// Await it, or [`spawn`](Self::spawn) it.
#[must_use]
pub(crate) struct Command(tokio::process::Command);

impl Command {
    pub(super) fn new(mut command: tokio::process::Command) -> Self {
        command.stdin(Stdio::piped()).kill_on_drop(true);
        command.process_group(UNDERTAKER.id().cast_signed());
        Self(command)
    }

    pub(crate) fn args(mut self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.0.args(arguments);
        self
    }

    /// Ends the arguments with a shell script as the command to serve with.
    pub(crate) fn script(self, script: &str) -> Self {
        self.args(["--", "sh", "-c", script])
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.0.env(name, value);
        self
    }

    pub(crate) fn stdin(mut self, input: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
        self.0.stdin(file);
        self
    }

    pub(crate) fn spawn(mut self) -> Running {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        self.0.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        let arguments: Vec<_> = self.0.as_std().get_args().map(OsStr::to_string_lossy).collect();
        let title = format!("trunkline {}", arguments.join(" "));
        Running { title, child: self.0.spawn().unwrap(), stdout, stderr }
    }
}

impl IntoFuture for Command {
    type Output = Finished;
    type IntoFuture = LocalBoxFuture<'static, Finished>;

    fn into_future(self) -> Self::IntoFuture {
        async { self.spawn().finish().await }.boxed_local()
    }
}

/// A command in the background. Dropping it kills it.
pub(crate) struct Running {
    title: String,
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

fn text(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into()
}

impl Running {
    pub(crate) fn pid(&self) -> u32 {
        self.child.id().expect("it has ended")
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid().cast_signed()), signal).unwrap();
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub(crate) fn stdout(&self) -> String {
        text(&self.stdout)
    }

    pub(crate) fn stderr(&self) -> String {
        text(&self.stderr)
    }

    /// Waits for the first line of its standard output.
    pub(crate) async fn first_line(&mut self) -> String {
        eventually(async || {
            let ended = self.has_ended();
            let line = self.stdout().split_once('\n').map(|(line, _)| line.into());
            assert!(line.is_some() || !ended, "`{}` ended in silence", self.title);
            line
        })
        .await
    }

    /// Waits until it has written this, to either output.
    #[track_caller]
    pub(crate) fn says(&self, words: &str) -> impl Future<Output = ()> {
        until(async move || self.stdout().contains(words) || self.stderr().contains(words))
    }

    pub(crate) async fn type_in(&mut self, input: &str) {
        self.child.stdin.as_mut().unwrap().write_all(input.as_bytes()).await.unwrap();
    }

    /// Ends its input, and waits for its exit.
    pub(crate) async fn finish(&mut self) -> Finished {
        let code = soon(self.child.wait()).await.unwrap().code();
        Finished { code, stdout: fs::read(&self.stdout).unwrap(), stderr: self.stderr() }
    }

    pub(crate) async fn end_with(&mut self, signal: Signal) -> Finished {
        self.signal(signal);
        self.finish().await
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.child.start_kill();
        if std::thread::panicking() {
            eprintln!("---- {}\n{}", self.title, self.stderr());
        }
    }
}

pub(crate) struct Finished {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
}

impl Finished {
    /// Asserts success, and gives the standard output.
    #[track_caller]
    pub(crate) fn ok(&self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        String::from_utf8_lossy(&self.stdout).into()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// Asserts the exit code, and a last line of standard error that has these words.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        let last = self.stderr.lines().next_back().unwrap_or_default();
        assert!(last.starts_with("error: "), "{}", self.stderr);
        mentions(last, words);
    }
}
