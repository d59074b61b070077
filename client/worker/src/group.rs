//! A child's process group, which holds it and its descendants.

use std::{fs, io, process::ExitStatus, time::Duration};

use nix::{
    sys::{
        signal::{Signal, killpg},
        wait::{WaitPidFlag, WaitStatus, waitpid},
    },
    unistd::{Pid, getpgid},
};
use tokio::{
    process::Command,
    task::spawn_blocking,
    time::{sleep, timeout},
};

use crate::keeper::{Keeper, Ward};

/// The time between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

/// Dropping it kills whatever is left.
#[derive(Debug)]
pub(crate) struct Group {
    leader: tokio::process::Child,
    id: Pid,
    /// Once the group is seen to be empty its id may be reused, and must get no signal.
    empty: bool,
    ward: Option<Ward>,
}

impl Group {
    pub(crate) fn start(keeper: &Keeper, mut command: Command) -> io::Result<Self> {
        let leader = command.process_group(0).spawn()?;
        let id = leader.id().expect("a child has an id until it is waited for");
        let mut group = Self { leader, id: Pid::from_raw(id as i32), empty: false, ward: None };
        group.ward = Some(keeper.keep_group(id)?);
        Ok(group)
    }

    /// Reaps the leader. Its status is unknown only if other code has reaped it.
    pub(crate) async fn leader_exited(&mut self) -> Option<ExitStatus> {
        self.leader.wait().await.ok()
    }

    /// Waits until the leader and all its descendants are gone.
    pub(crate) async fn emptied(&mut self) {
        self.leader_exited().await;
        let mut pauses = Pauses::new();
        while !self.empty && self.has_orphans() {
            pauses.next().await;
        }
        self.empty = true;
        self.ward = None;
    }

    /// Waits until they are all dead, which may be long before process 1 reaps them.
    async fn dead(&mut self) {
        self.leader_exited().await;
        let (id, mut pauses) = (self.id, Pauses::new());
        while self.has_orphans() && !spawn_blocking(move || all_zombies(id)).await.unwrap_or(false)
        {
            pauses.next().await;
        }
    }

    fn has_orphans(&self) -> bool {
        // In a container this program may be process 1, which inherits them and must reap them.
        let members = Pid::from_raw(-self.id.as_raw());
        while waitpid(members, Some(WaitPidFlag::WNOHANG))
            .is_ok_and(|s| s != WaitStatus::StillAlive)
        {}
        killpg(self.id, None).is_ok()
    }

    /// Sends SIGTERM, and SIGKILL to whatever outlasts the grace.
    pub(crate) async fn terminate(&mut self) {
        if self.empty {
            return;
        }
        self.signal(Signal::SIGTERM);
        // A suspended process acts on SIGTERM only once it runs.
        self.signal(Signal::SIGCONT);
        let _ = timeout(GRACE, self.dead()).await;
        self.signal(Signal::SIGKILL);
        // A descendant may belong to another user, or be stuck in the kernel.
        let _ = timeout(GRACE, self.dead()).await;
    }

    fn signal(&self, signal: Signal) {
        if !self.empty {
            // It fails only if nobody is left who may be signalled.
            let _ = killpg(self.id, signal);
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.signal(Signal::SIGKILL);
    }
}

/// Whether /proc shows members of the group, and only dead ones.
fn all_zombies(group: Pid) -> bool {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let mut members = pids
        .filter(|&pid| getpgid(Some(Pid::from_raw(pid))) == Ok(group))
        .filter_map(|pid| fs::read_to_string(format!("/proc/{pid}/stat")).ok())
        .peekable();
    let is_zombie = |stat: String| stat.rsplit_once(") ").is_some_and(|(_, s)| s.starts_with('Z'));
    members.peek().is_some() && members.all(is_zombie)
}

/// Nothing announces that a group is empty, so it is polled: often at first, then less.
struct Pauses(Duration);

impl Pauses {
    fn new() -> Self {
        Self(Duration::from_millis(1))
    }

    async fn next(&mut self) {
        sleep(self.0).await;
        self.0 = (self.0 * 2).min(Duration::from_millis(200));
    }
}
