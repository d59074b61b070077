//! Child processes, which never outlive their handles, and what they use of the machine.

use std::{
    fs,
    os::unix::process::CommandExt,
    process::{self, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use nix::unistd::{SysconfVar, sysconf};
use tokio::{
    io::{AsyncBufReadExt, BufReader, Lines},
    process::ChildStdout,
    time::timeout,
};

use crate::role::Role;

/// How long anything may take to start, or to finish beyond its planned time.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) struct Child {
    process: process::Child,
    stdout: Lines<BufReader<ChildStdout>>,
}

impl Child {
    pub(crate) fn spawn(command: &mut process::Command) -> Result<Self> {
        // A group of its own keeps a terminal's Ctrl-C for the conductor.
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).process_group(0);
        let mut process = command.spawn().context("cannot start a child")?;
        let stdout = process.stdout.take().context("a child has no output")?;
        Ok(Self { process, stdout: BufReader::new(ChildStdout::from_std(stdout)?).lines() })
    }

    /// Starts a role, and waits for its first line, which says that it is ready.
    pub(crate) async fn ready(role: &Role) -> Result<(Self, String)> {
        let mut child = Self::spawn(&mut role.command()?)?;
        let line = child.line(PATIENCE).await?;
        Ok((child, line))
    }

    pub(crate) fn id(&self) -> u32 {
        self.process.id()
    }

    pub(crate) async fn line(&mut self, within: Duration) -> Result<String> {
        let line = timeout(within, self.stdout.next_line()).await;
        let line = line.with_context(|| format!("a child said nothing for {within:?}"))?;
        line?.context("a child ended early")
    }

    /// Closes its standard input, which is a caller's signal to start.
    pub(crate) fn release(&mut self) {
        self.process.stdin = None;
    }

    /// Its user and system time so far, in seconds, over all threads.
    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.id()))?;
        let per_second = sysconf(SysconfVar::CLK_TCK)?.context("the clock tick is unknown")?;
        Ok(ticks(&stat).context("cannot read a child's CPU time")? as f64 / per_second as f64)
    }

    pub(crate) fn resident_megabytes(&self) -> Result<f64> {
        resident_megabytes(self.id())
    }
}

pub(crate) fn resident_megabytes(pid: u32) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{}/status", pid))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<f64>().ok());
    Ok(kibibytes.context("a server has died")? * 1024.0 / 1e6)
}

impl Drop for Child {
    fn drop(&mut self) {
        // Either fails only if the child is gone already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Fields 14 and 15 of a `stat` file. The second is a name in brackets, which may hold anything.
fn ticks(stat: &str) -> Option<u64> {
    let mut fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11);
    Some(fields.next()?.parse::<u64>().ok()? + fields.next()?.parse::<u64>().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_time_is_user_plus_system() {
        assert_eq!(ticks("7 (a) b) S 1 7 7 0 -1 4194304 90 0 0 0 120 34 5 6 20 0"), Some(154));
        assert_eq!(ticks("7 (a) S 1"), None);
    }
}
