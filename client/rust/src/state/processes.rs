//! The lives of a client's processes, across its streams.

use std::{collections::VecDeque, mem, sync::Arc};

use tokio::sync::{Notify, watch};
use trunkline_proto::v1::{
    self, AlarmRead, ArmAlarms, Materialize, StopMe, Welcome, client_frame::Kind,
};

use super::{Link, State, deliveries::Intake, ops::Stage, outbox::Item, paths::Paths};
use crate::{Alarm, Delivered, Disposition, Error};

#[derive(Clone, Copy, PartialEq, Default)]
pub(super) enum Life {
    /// Waiting for a stream.
    #[default]
    Detached,
    Attaching,
    Attached,
    Stopping,
    Ended,
}

/// One process.
#[derive(Default)]
pub(super) struct Entry {
    class: String,
    pub(super) life: Life,
    /// Why it ended, unless it was asked to.
    failure: Option<Error>,
    pub(super) terminated: Option<String>,
    name: watch::Sender<String>,
    changed: Arc<Notify>,
    /// Whether anybody may be waiting on `changed`.
    watched: bool,
    /// No handle is left, so the entry goes once the process has ended.
    released: bool,
    /// Sends that may not leave yet, and the resyncs among them.
    pub(super) held: VecDeque<Item>,
    pub(super) quota: Quota,
    pub(super) paths: Paths,
    pub(super) intake: Intake,
    armed: bool,
    /// At most one for each stream, with that stream's epoch.
    alarms: VecDeque<(Alarm, u64)>,
}

impl Entry {
    pub(super) fn is_on_stream(&self) -> bool {
        matches!(self.life, Life::Attaching | Life::Attached)
    }

    pub(super) fn is_running(&self) -> bool {
        !matches!(self.life, Life::Stopping | Life::Ended)
    }

    pub(super) fn notify(&mut self) {
        if mem::take(&mut self.watched) {
            self.changed.notify_waiters();
        }
    }
}

/// What a process has pending under N1.
#[derive(Default)]
pub(super) struct Quota {
    count: u32,
    bytes: u64,
}

impl Quota {
    pub(super) fn take(&mut self, size: u64, limits: &Welcome) -> bool {
        let fits = self.count == 0
            || self.count < limits.max_pending && self.bytes + size <= limits.max_pending_bytes;
        if fits {
            self.count += 1;
            self.bytes += size;
        }
        fits
    }

    pub(super) fn give_back(&mut self, size: u64) {
        self.count -= 1;
        self.bytes -= size;
    }
}

fn stopped() -> Error {
    Error::refused(Disposition::MyProcessNameBad, "this process has stopped; materialize another")
}

impl State {
    /// Returns the new process's number, its bell and its name.
    pub(crate) fn materialize(
        &mut self,
        class: String,
        slots: u32,
        open_inbox: bool,
    ) -> (u32, Arc<Notify>, watch::Receiver<String>) {
        self.last_process = self.last_process.wrapping_add(1);
        while self.processes.contains_key(&self.last_process) {
            self.last_process = self.last_process.wrapping_add(1);
        }
        let process = self.last_process;
        let entry = Entry { class, intake: Intake::new(slots, open_inbox), ..Entry::default() };
        let handle = (process, entry.changed.clone(), entry.name.subscribe());
        self.processes.insert(process, entry);
        match &self.link {
            Link::Up(_) => self.attach(process),
            Link::Ended(error) => self.retire(process, Some(error.clone())),
            Link::New | Link::Down(_) => {}
        }
        handle
    }

    pub(crate) fn process_numbers(&self) -> Vec<u32> {
        let mut numbers: Vec<_> = self.processes.keys().copied().collect();
        numbers.sort_unstable();
        numbers
    }

    /// The process, unless it has stopped or is stopping.
    pub(super) fn running(&self, process: u32) -> Result<&Entry, Error> {
        match self.processes.get(&process) {
            Some(entry) if entry.is_running() => Ok(entry),
            _ => Err(self.failure(process).unwrap_or_else(stopped)),
        }
    }

    pub(crate) fn failure(&self, process: u32) -> Option<Error> {
        self.processes.get(&process)?.failure.clone()
    }

    /// Asks for the process's bell to be rung at its next change.
    pub(crate) fn watch(&mut self, process: u32) {
        if let Some(entry) = self.processes.get_mut(&process) {
            entry.watched = true;
        }
    }

    pub(super) fn attach(&mut self, process: u32) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        if entry.life != Life::Detached {
            return;
        }
        entry.life = Life::Attaching;
        let (slots, open_inbox) = match entry.terminated {
            None => entry.intake.first_offer(),
            Some(_) => (0, false),
        };
        let class = entry.class.clone();
        self.outbox.push_urgent(Kind::Materialize(Materialize {
            process,
            class,
            slots,
            open_inbox,
            reads_runs: true,
            follows_windows: true,
            id_prefix: self.id_prefix.clone(),
        }));
        if entry.armed {
            self.outbox.push_urgent(Kind::ArmAlarms(ArmAlarms { process, armed: true }));
        }
    }

    pub(super) fn materialized(&mut self, process: u32, name: String) {
        let Some(entry) = self.processes.get(&process) else { return };
        if entry.life != Life::Attaching {
            return;
        }
        // This node may take less than the one for which they were checked.
        let too_long: Vec<_> = (entry.held.iter())
            .filter_map(|item| {
                let Item::Op(key) = *item else { return None };
                let send = self.ops.get(key)?.send()?;
                Some((key, self.check_size(&send.body, &send.headers).err()?))
            })
            .collect();
        too_long.into_iter().for_each(|(key, error)| self.fail(key, error));

        let Some(entry) = self.processes.get_mut(&process) else { return };
        entry.life = Life::Attached;
        entry.name.send_replace(name);
        entry.notify();
        mem::take(&mut entry.held).into_iter().for_each(|item| self.enqueue(process, item));
    }

    pub(crate) fn attachment(&self, process: u32) -> Option<Result<(), Error>> {
        match self.running(process) {
            Ok(entry) => (entry.life == Life::Attached).then_some(Ok(())),
            Err(error) => Some(Err(error)),
        }
    }

    /// Why a process has not attached in time.
    pub(crate) fn unattached(&self) -> Error {
        match &self.link {
            Link::Down(error) => error.clone(),
            _ => {
                let message = "the node did not attach the process in time; check that it runs";
                Error::refused(Disposition::TimeoutExceeded, message)
            }
        }
    }

    /// Forgets what a process had on a stream that broke.
    pub(super) fn detach(&mut self, process: u32) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        entry.held.clear();
        entry.intake.reset();
        match entry.life {
            Life::Stopping => self.retire(process, None),
            Life::Ended => {}
            _ => entry.life = Life::Detached,
        }
    }

    pub(crate) fn stop(&mut self, process: u32) {
        let has_left = self.has_left();
        let Some(entry) = self.processes.get_mut(&process) else { return };
        if entry.life == Life::Detached && has_left {
            // Its last answers are known to have arrived only when the stream has ended.
            entry.life = Life::Stopping;
            self.wind_up(process, None);
        } else if entry.life == Life::Detached {
            self.retire(process, None);
        } else if entry.is_on_stream() {
            entry.life = Life::Stopping;
            self.wind_up(process, None);
            self.outbox.push(Kind::StopMe(StopMe { process, decline_unanswered: true }));
        }
    }

    pub(super) fn stopped(&mut self, process: u32, failure: Option<Error>) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        let node_is_stopping =
            failure.as_ref().is_some_and(|error| error.disposition() == Disposition::ShuttingDown);
        match entry.life {
            Life::Attaching if node_is_stopping && self.reconnects => entry.life = Life::Detached,
            Life::Stopping => self.retire(process, None),
            Life::Attaching | Life::Attached => self.retire(process, failure.or(Some(stopped()))),
            Life::Detached | Life::Ended => {}
        }
    }

    /// Ends a process that the node does not know, or no longer knows.
    pub(super) fn retire(&mut self, process: u32, failure: Option<Error>) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        if mem::replace(&mut entry.life, Life::Ended) == Life::Ended {
            return;
        }
        entry.failure.clone_from(&failure);
        let released = entry.released;
        self.wind_up(process, failure);
        if released {
            self.forget(process);
        }
    }

    /// Ends everything of a process that the node has not been given.
    fn wind_up(&mut self, process: u32, failure: Option<Error>) {
        let error = failure.unwrap_or_else(|| {
            Error::refused(Disposition::Rescinded, "its process stopped before it was sent")
        });
        for key in self.pending_ops(|op| op.process == process && op.stage != Stage::Sent) {
            self.fail_alone(key, error.clone());
        }
        self.drop_deliveries(process);
        let message = "this end's process has stopped";
        let aborted = Error::new(Disposition::ConnectionAborted, Delivered::Unknown, message);
        self.abort_connections(Some(process), &aborted);
        if let Some(entry) = self.processes.get_mut(&process) {
            entry.held.clear();
            entry.notify();
        }
    }

    pub(crate) fn has_ended(&self, process: u32) -> bool {
        self.processes.get(&process).is_none_or(|entry| entry.life == Life::Ended)
    }

    /// The last handle on a process is gone.
    pub(crate) fn release(&mut self, process: u32) {
        match self.processes.get_mut(&process) {
            Some(entry) if entry.life != Life::Ended => {
                entry.released = true;
                self.stop(process);
            }
            _ => self.forget(process),
        }
    }

    fn forget(&mut self, process: u32) {
        self.processes.remove(&process);
        if self.processes.is_empty() {
            self.bell.notify_one();
        }
    }

    pub(crate) fn terminate(&mut self, process: u32, reason: String) {
        if let Some(entry) = self.processes.get_mut(&process) {
            entry.terminated.get_or_insert(reason);
            entry.notify();
            self.adjust_intake(process, |_| {});
        }
    }

    pub(crate) fn termination(&self, process: u32) -> Option<String> {
        let reason = self.processes.get(&process).and_then(|entry| entry.terminated.clone());
        reason.or_else(|| Some(self.running(process).err()?.message().into()))
    }

    pub(crate) fn arm_alarms(&mut self, process: u32, armed: bool) {
        let Some(entry) = self.processes.get_mut(&process) else { return };
        if mem::replace(&mut entry.armed, armed) != armed && entry.is_on_stream() {
            self.outbox.push_urgent(Kind::ArmAlarms(ArmAlarms { process, armed }));
        }
    }

    pub(super) fn alarmed(&mut self, alarm: v1::Alarm) {
        if let Some(entry) = self.processes.get_mut(&alarm.process) {
            entry.alarms.push_back((
                Alarm { from: alarm.from, user: alarm.user, code: alarm.code as i16 },
                self.epoch,
            ));
            entry.notify();
        }
    }

    pub(crate) fn take_alarm(&mut self, process: u32) -> Option<Result<Alarm, Error>> {
        let entry = self.processes.get_mut(&process)?;
        let Some((alarm, epoch)) = entry.alarms.pop_front() else {
            return self.running(process).err().map(Err);
        };
        if epoch == self.epoch && entry.is_on_stream() {
            self.outbox.push_urgent(Kind::AlarmRead(AlarmRead { process }));
        }
        Some(Ok(alarm))
    }
}
