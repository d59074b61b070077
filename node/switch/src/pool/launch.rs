//! One run of a class's command, from its start to its end.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::v1 as api;

use crate::{
    base::{ClassId, Instance, LaunchId},
    context::{Context, Effect, Event},
};

/// How long a process that was asked to stop, and has no work, gets to do so by itself.
const RETIRE_GRACE: Duration = Duration::from_secs(5);

pub(super) struct Launch {
    pub(super) id: LaunchId,
    pub(super) class: ClassId,
    /// The row from which it was started.
    pub(super) row: Arc<api::Class>,
    pub(super) state: State,
    started_at: Instant,
    /// What the command has attached.
    processes: BTreeMap<Instance, Activity>,
    /// When one of them last had work.
    worked_at: Instant,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Starting,
    Running,
    /// Its processes have had the termination signal.
    Retiring,
    /// The launcher has been told to end it.
    Stopped,
    /// The same, since it did not attach in time.
    Overdue,
}

/// What a pool needs to know of a process.
#[derive(Clone, Copy, Default)]
pub(crate) struct Activity {
    pub(crate) is_busy: bool,
    pub(crate) is_stopping: bool,
}

/// Whether a process started from one row is what the other would start.
fn is_same_program(a: &api::Class, b: &api::Class) -> bool {
    a.command == b.command
        && a.mode == b.mode
        && a.env == b.env
        && a.dir == b.dir
        && a.run_as == b.run_as
}

impl Launch {
    pub(super) fn new(id: LaunchId, class: ClassId, row: Arc<api::Class>, now: Instant) -> Self {
        let processes = BTreeMap::new();
        Self { id, class, row, state: State::Starting, started_at: now, processes, worked_at: now }
    }

    /// None if it has work, or no process.
    pub(super) fn idle_since(&self) -> Option<Instant> {
        let is_busy = self.processes.values().any(|process| process.is_busy);
        (!is_busy && !self.processes.is_empty()).then_some(self.worked_at)
    }

    /// Whether it is about to end, and so to count against the node's limit no longer.
    pub(super) fn is_leaving(&self) -> bool {
        match self.state {
            State::Starting | State::Running => false,
            State::Retiring => self.idle_since().is_some(),
            State::Stopped | State::Overdue => true,
        }
    }

    /// Moves it along, given what the node should be running. Returns when to do so again.
    pub(super) fn advance(
        &mut self,
        row: Option<&api::Class>,
        cx: &mut Context,
    ) -> Option<Instant> {
        let is_current = row.is_some_and(|row| is_same_program(row, &self.row));
        let is_stopping = self.processes.values().all(|process| process.is_stopping);
        if self.state == State::Running && (!is_current || is_stopping) {
            self.retire("its class has changed, or no longer runs on this node", cx);
        }
        let (deadline, then) = match self.state {
            State::Starting if !is_current => (cx.now, State::Stopped),
            State::Starting => (self.started_at + self.row.start_timeout(), State::Overdue),
            State::Retiring => (self.idle_since()? + RETIRE_GRACE, State::Stopped),
            _ => return None,
        };
        if cx.now < deadline {
            return Some(deadline);
        }
        self.stop(then, cx);
        None
    }

    pub(super) fn retire(&mut self, reason: &'static str, cx: &mut Context) {
        self.state = State::Retiring;
        self.worked_at = cx.now;
        self.tell_to_stop(reason, cx);
    }

    pub(super) fn tell_to_stop(&self, reason: &'static str, cx: &mut Context) {
        for &process in self.processes.keys() {
            cx.out.event(Event::Retire { process, reason });
        }
    }

    fn stop(&mut self, state: State, cx: &mut Context) {
        self.state = state;
        cx.out.effect(Effect::Stop { launch: self.id });
    }

    pub(super) fn attach(&mut self, process: Instance, cx: &mut Context) {
        self.processes.insert(process, Activity::default());
        self.worked_at = cx.now;
        cx.out.review(self.class);
        match self.state {
            State::Starting => {
                self.state = State::Running;
                cx.out.event(Event::Launched { launch: self.id, class: self.class, failure: None });
            }
            State::Running => {}
            _ => {
                let reason = "the command that started it is being stopped";
                cx.out.event(Event::Retire { process, reason });
            }
        }
    }

    pub(super) fn set_activity(&mut self, process: Instance, activity: Activity, cx: &mut Context) {
        self.processes.entry(process).and_modify(|known| *known = activity);
        self.worked_at = cx.now;
        cx.out.review(self.class);
    }

    pub(super) fn detach(&mut self, process: Instance, cx: &mut Context) {
        self.processes.remove(&process);
        cx.out.review(self.class);
        if self.processes.is_empty() && matches!(self.state, State::Running | State::Retiring) {
            self.stop(State::Stopped, cx);
        }
    }
}
