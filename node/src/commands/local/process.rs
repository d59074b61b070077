//! Child node processes, which never outlive the command that started them.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    process::{Child, ChildStdout, Command},
    time::timeout,
};

const READY_WITHIN: Duration = Duration::from_secs(60);

/// This program again, with none of the caller's choice of cluster or settings of a node.
pub(super) fn trunkline() -> Result<Command> {
    let program = std::env::current_exe().context("cannot find this program")?;
    let mut command = trunkline_worker::command(program);
    for (variable, _) in std::env::vars_os() {
        if variable.as_encoded_bytes().starts_with(b"TRUNKLINE_") && variable != "TRUNKLINE_LOG" {
            command.env_remove(variable);
        }
    }
    command.stdin(Stdio::null()).kill_on_drop(true);
    Ok(command)
}

/// A process group whose leader kills it when the pipe from us closes, as after `kill -9`.
/// It also keeps a terminal's Ctrl-C from reaching the nodes before we do.
pub(super) struct Group(Child);

impl Group {
    pub(super) fn new() -> Result<Self> {
        let mut leader = trunkline_worker::command("/bin/sh");
        leader.args(["-c", "trap '' HUP INT TERM; read -r line; kill -s KILL 0"]).process_group(0);
        leader.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self(leader.spawn().context("cannot run /bin/sh")?))
    }

    /// Kills whatever is left in the group.
    pub(super) async fn end(&mut self) {
        // Waiting closes the pipe first. An error means that the leader is already gone.
        let _ = self.0.wait().await;
    }
}

/// Where a node listens.
#[derive(Clone, Copy)]
pub(super) struct Addresses {
    pub(super) listen: SocketAddr,
    pub(super) http: SocketAddr,
    pub(super) nad: SocketAddr,
    pub(super) telnet: Option<SocketAddr>,
}

impl Addresses {
    fn from_ready_line(line: &str) -> Option<Self> {
        let words = line.strip_prefix("ready ")?.split_whitespace();
        let value = |key| words.clone().find_map(|word| word.strip_prefix(key))?.parse().ok();
        Some(Self {
            listen: value("listen=")?,
            http: value("http=")?,
            nad: value("nad=")?,
            telnet: value("telnet="),
        })
    }
}

pub(super) struct Node {
    pub(super) name: String,
    pub(super) pid: i32,
    /// As asked for, and once it is ready, as bound.
    pub(super) addresses: Addresses,
    pub(super) log: PathBuf,
    ready: bool,
    child: Child,
    stdout: Lines<BufReader<ChildStdout>>,
}

impl Node {
    /// Runs `command`, a `trunkline node` that lacks only its name, data and addresses.
    pub(super) fn spawn(
        mut command: Command,
        name: String,
        addresses: Addresses,
        dir: &Path,
        group: &Group,
    ) -> Result<Self> {
        let log = dir.join(format!("{name}.log"));
        let stderr = fs::File::options().create(true).append(true).open(&log);
        let stderr = stderr.with_context(|| format!("cannot write {}", log.display()))?;
        let Addresses { listen, http, nad, telnet } = addresses;
        command.args(telnet.map(|address| format!("--telnet={address}")));
        command.args(["--name", &name, "--data"]).arg(dir.join(&name));
        for (flag, address) in [("--listen", listen), ("--http", http), ("--nad", nad)] {
            command.arg(flag).arg(address.to_string());
        }
        command.stdout(Stdio::piped()).stderr(stderr).process_group(pid(&group.0)?);
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        let stdout = BufReader::new(child.stdout.take().context("no pipe from a node")?).lines();
        Ok(Self { name, pid: pid(&child)?, addresses, log, ready: false, child, stdout })
    }

    pub(super) async fn ready(&mut self) -> Result<()> {
        if self.ready {
            return Ok(());
        }
        let Ok(line) = timeout(READY_WITHIN, self.stdout.next_line()).await else {
            bail!(self.trouble(&format!("is not ready after {READY_WITHIN:?}")).await);
        };
        let Some(line) = line? else {
            let status = self.exit().await?;
            bail!(self.trouble(&format!("did not start ({status})")).await);
        };
        self.addresses = Addresses::from_ready_line(&line)
            .ok_or_else(|| anyhow!("{} printed {line:?} instead of its addresses", self.name))?;
        self.ready = true;
        Ok(())
    }

    /// Says what happened, with the node's last words.
    pub(super) async fn trouble(&self, what: &str) -> String {
        let log = tokio::fs::read(&self.log).await.unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let last = log.lines().next_back().unwrap_or("nothing");
        format!("{} {what}; the last line of {} is: {last}", self.name, self.log.display())
    }

    pub(super) fn signal(&self, signal: Signal) {
        // Until it has been reaped the id is still its own, and signalling it cannot fail.
        if self.child.id().is_some() {
            let _ = kill(Pid::from_raw(self.pid), signal);
        }
    }

    pub(super) async fn exit(&mut self) -> Result<ExitStatus> {
        Ok(self.child.wait().await?)
    }
}

fn pid(child: &Child) -> Result<i32> {
    Ok(child.id().context("a child process ended at once")?.try_into()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ready_line_gives_the_real_ports() {
        let line = "ready listen=127.0.0.1:1 http=127.0.0.1:2 nad=127.0.0.1:3";
        let Addresses { listen, http, nad, .. } = Addresses::from_ready_line(line).unwrap();
        assert_eq!([listen, http, nad].map(|address| address.port()), [1, 2, 3]);
        assert!(Addresses::from_ready_line("ready listen=127.0.0.1:1").is_none());
    }

    #[tokio::test]
    async fn a_group_dies_when_its_pipe_closes() {
        use std::os::unix::process::ExitStatusExt;

        let group = Group::new().unwrap();
        let mut sleep = Command::new("sleep");
        let mut member = sleep.arg("600").process_group(pid(&group.0).unwrap()).spawn().unwrap();
        drop(group);
        assert_eq!(member.wait().await.unwrap().signal(), Some(9));
    }
}
