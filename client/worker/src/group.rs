//! A child's process group, which holds it and its descendants.

use std::{io, process::ExitStatus, time::Duration};

use nix::{
    sys::{
        signal::{Signal, killpg},
        wait::{WaitPidFlag, WaitStatus, waitpid},
    },
    unistd::Pid,
};
use tokio::{
    process::Command,
    time::{sleep, timeout},
};

use crate::keeper::{Keeper, Ward};

/// The time between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
/// Nothing announces that a group is empty, so it is polled, at least this often.
const POLL_MAX: Duration = Duration::from_millis(200);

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
        let mut pause = Duration::from_millis(1);
        while !self.empty && self.has_orphans() {
            sleep(pause).await;
            pause = POLL_MAX.min(pause * 2);
        }
        self.empty = true;
        self.ward = None;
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
        self.signal(Signal::SIGTERM);
        // A suspended process acts on SIGTERM only once it runs.
        self.signal(Signal::SIGCONT);
        if timeout(GRACE, self.emptied()).await.is_err() {
            self.signal(Signal::SIGKILL);
            self.leader_exited().await;
            // Dead orphans count as members until process 1 reaps them, which may be never.
            let _ = timeout(POLL_MAX, self.emptied()).await;
        }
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
