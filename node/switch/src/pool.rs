//! Pools: when this node starts a class's command, and when it retires what it started.
//!
//! Nothing here reacts to single events. Each look compares what there is with what there
//! should be, so a missed or repeated event cannot leave a pool wrong.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    trace::Context,
    v1::{self as api, Disposition, Failure},
};

use crate::{
    Effect, Lane, Switch, class::ClassId, destination::OpKey, peer::HERE, process::Instance,
    trace::Open,
};

/// The wait after a failed start. It doubles with each failure, up to the longest.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// Failures further apart than this have nothing to do with each other.
const FORGIVEN_AFTER: Duration = Duration::from_secs(30);

/// How long a process that was asked to stop, and has no work, gets to do so by itself.
const RETIRE_GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Launches {
    pub(crate) all: BTreeMap<u64, Launch>,
    last: u64,
    /// Classes that want a process, and wait for the node's own limit.
    starved: BTreeSet<ClassId>,
}

/// One run of a class's command.
pub(crate) struct Launch {
    class: ClassId,
    row: Arc<api::Class>,
    started_at: Instant,
    processes: Vec<Instance>,
    state: State,
    /// The span of its start, if the message that it is for is traced.
    span: Option<Open>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Starting,
    Running,
    /// Its processes have had the termination signal.
    Retiring,
    /// The launcher has been told to end it.
    Stopped,
    /// The same, since it did not attach in time.
    Overdue,
}

#[derive(Default)]
pub(crate) struct Pool {
    launches: Vec<u64>,
    /// The places whose origins asked this node for a process.
    pub(crate) sponsored: Vec<OpKey>,
    /// An origin has asked for a start, and waits for an advert.
    pub(crate) asked: bool,
    /// A start was refused or failed, and another is not yet possible.
    pub(crate) blocked: bool,
    /// How many starts in a row have failed, and when the last did.
    failures: Option<(u32, Instant)>,
}

impl Pool {
    pub(crate) fn launched(&self) -> u32 {
        self.launches.len().try_into().unwrap_or(u32::MAX)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.launches.is_empty()
    }

    /// New tables may have removed the cause of a refusal, and a new row that of the failures.
    pub(crate) fn tables_changed(&mut self, row_changed: bool) {
        self.blocked = false;
        if row_changed {
            self.failures = None;
        }
    }

    fn fail(&mut self, now: Instant) {
        let earlier = self.failures.filter(|&(_, at)| now < at + FORGIVEN_AFTER);
        self.failures = Some((earlier.map_or(1, |(count, _)| count + 1), now));
        self.blocked = true;
    }

    fn retry_at(&self) -> Option<Instant> {
        let (count, at) = self.failures?;
        Some(at + LONGEST_BACKOFF.min(FIRST_BACKOFF * (1 << (count - 1).min(16))))
    }
}

/// Whether a process started from one row is what the other would start.
fn same_program(a: &api::Class, b: &api::Class) -> bool {
    (&a.command, a.mode, &a.env, &a.dir, &a.run_as)
        == (&b.command, b.mode, &b.env, &b.dir, &b.run_as)
}

impl Switch {
    pub(crate) fn tend_pool(&mut self, id: ClassId) {
        let class = &self.classes[id];
        let pool = &class.pool;
        let keeps_some = class.row.as_ref().is_some_and(|row| row.min_idle > 0);
        if pool.is_empty() && pool.sponsored.is_empty() && !pool.blocked && !keeps_some {
            return;
        }
        let row = class.row.clone().filter(|_| self.may_start(id, HERE) && !self.is_draining());
        for launch in pool.launches.clone() {
            self.tend_launch(launch, row.as_deref());
        }
        let idle = row.as_ref().map_or(0, |row| self.shrink_pool(id, row));
        self.grow_pool(id, row, idle);
        if idle > 0 {
            self.wake_starved();
        }
    }

    /// A process has gone idle, and a class that was turned away may now have its place.
    fn wake_starved(&mut self) {
        let blocked = |&id: &ClassId| self.classes.get(id).is_some_and(|c| c.pool.blocked);
        let waking: Vec<_> = self.launches.starved.iter().copied().filter(blocked).collect();
        if !waking.is_empty() && self.could_make_way() {
            self.launches.starved.retain(|id| !waking.contains(id));
            self.dirty.extend(waking);
        }
    }

    /// Moves one launch along. `row` is what the node should be running.
    fn tend_launch(&mut self, number: u64, row: Option<&api::Class>) {
        let launch = &self.launches.all[&number];
        let (class, current) =
            (launch.class, row.is_some_and(|row| same_program(row, &launch.row)));
        let stopping = launch.processes.iter().all(|process| self.processes[process].stopping);
        let deadline = match launch.state {
            State::Starting if !current => return self.stop_launch(number, State::Stopped),
            State::Starting => {
                Some((launch.started_at + launch.row.start_timeout(), State::Overdue))
            }
            State::Running if !current || stopping => {
                self.retire(number, "its class has changed, or no longer runs on this node");
                return self.tend_launch(number, row);
            }
            State::Retiring => {
                self.idle_since(launch).map(|at| (at + RETIRE_GRACE, State::Stopped))
            }
            _ => None,
        };
        match deadline {
            Some((at, state)) if at <= self.now => self.stop_launch(number, state),
            Some((at, _)) => self.review_at(class, at),
            None => {}
        }
    }

    fn idle_since(&self, launch: &Launch) -> Option<Instant> {
        let processes = launch.processes.iter().map(|process| &self.processes[process]);
        let idle = processes.map(|process| (!process.is_busy()).then_some(process.worked_at));
        idle.reduce(|a, b| a.zip(b).map(|(a, b)| a.max(b)))?
    }

    /// A class's idle launches, longest idle first.
    fn idle_launches(&self, class: ClassId) -> Vec<(Instant, u64)> {
        crate::sorted(self.classes[class].pool.launches.iter().filter_map(|&number| {
            let launch = &self.launches.all[&number];
            self.idle_since(launch).filter(|_| launch.state == State::Running).zip(Some(number))
        }))
    }

    fn count(&self, class: ClassId, state: State) -> usize {
        let launches = self.classes[class].pool.launches.iter();
        launches.filter(|number| self.launches.all[number].state == state).count()
    }

    /// Retires the idle launches that the row does not want. Returns how many stay.
    fn shrink_pool(&mut self, class: ClassId, row: &api::Class) -> usize {
        let idle = self.idle_launches(class);
        let mut left = idle.len();
        let mut running = self.count(class, State::Running);
        // A slot that is promised to a message only looks idle.
        let promised = self.classes[class].queue.reserved.count;
        for (since, launch) in idle.into_iter().rev().skip(promised).rev() {
            let spare = left - promised;
            let expires = since + row.idle_timeout();
            if spare > row.most_idle() as usize || running > row.most() as usize {
                self.retire(launch, "its pool has more processes than it needs");
            } else if spare <= row.min_idle as usize {
                break;
            } else if expires <= self.now {
                self.retire(launch, "it has been idle for its class's idle_timeout");
            } else {
                self.review_at(class, expires);
                break;
            }
            left -= 1;
            running -= 1;
        }
        left
    }

    /// Starts a process for each sponsored message and missing idle one, as far as limits allow.
    fn grow_pool(&mut self, id: ClassId, row: Option<Arc<api::Class>>, idle: usize) {
        let pool = &self.classes[id].pool;
        let missing = row.as_ref().map_or(0, |row| (row.min_idle as usize).saturating_sub(idle));
        let (sponsored, retry_at) =
            (pool.sponsored.len(), pool.retry_at().filter(|&at| at > self.now));
        let class_room = match (&row, retry_at) {
            (Some(row), None) => row.most().saturating_sub(pool.launched()) as usize,
            _ => 0,
        };
        let node_room = self.config.limits.launches.saturating_sub(self.launches.all.len());
        let starting = self.count(id, State::Starting);
        let wanted = (sponsored + missing).saturating_sub(starting);
        let room = class_room.min(node_room);
        let started = wanted.min(room);
        if let Some(row) = row {
            for index in starting..starting + started {
                let place = self.classes[id]
                    .pool
                    .sponsored
                    .get(index)
                    .and_then(|key| self.destination.places.get(key));
                self.launch(
                    id,
                    row.clone(),
                    place.and_then(|place| place.trace.as_deref().copied()),
                );
            }
        }
        if let Some(at) = retry_at {
            self.review_at(id, at);
        }
        let pool = &mut self.classes[id].pool;
        let refused = pool.sponsored.split_off(sponsored.min(starting + started));
        pool.blocked = (pool.blocked || !refused.is_empty()) && started == room;
        if class_room > node_room && (pool.blocked || wanted > started) {
            self.launches.starved.insert(id);
            if !refused.is_empty() {
                self.make_way();
            } else if self.could_make_way() {
                // Only the origins know whether a message still waits, so let them ask again.
                self.classes[id].pool.blocked = false;
            }
        }
        // The advert goes first, so that the origins do not ask again.
        self.advertise(id);
        for (node, op) in refused {
            self.tell(node, Lane::Messages, Kind::NoRoom(op));
        }
    }

    /// The node is at its limit and a message waits: retires the longest idle spare process.
    fn make_way(&mut self) {
        if let Some(launch) = self.spare_launch() {
            self.retire(launch, "another class needs its place on the node");
        }
    }

    /// Whether there is a spare process, and none that is about to leave its place anyway.
    fn could_make_way(&self) -> bool {
        let leaving = |launch: &Launch| match launch.state {
            State::Starting | State::Running => false,
            State::Retiring => self.idle_since(launch).is_some(),
            State::Stopped | State::Overdue => true,
        };
        !self.launches.all.values().any(leaving) && self.spare_launch().is_some()
    }

    fn spare_launch(&self) -> Option<u64> {
        let classes: BTreeSet<_> = self.launches.all.values().map(|launch| launch.class).collect();
        let spare = classes.into_iter().filter_map(|id| {
            let (class, idle) = (&self.classes[id], self.idle_launches(id));
            let kept = class.row.as_ref().map_or(0, |row| row.min_idle as usize);
            (idle.len() > kept + class.queue.reserved.count).then(|| idle[0])
        });
        spare.min().map(|(_, launch)| launch)
    }

    fn launch(&mut self, class: ClassId, row: Arc<api::Class>, message: Option<Context>) {
        let (tally, span) =
            (self.tally_of(class), message.map(|message| self.trace_launch(message)));
        self.stats.tallies[tally].starts += 1;
        self.launches.last += 1;
        let (number, started_at) = (self.launches.last, self.now);
        self.review_at(class, started_at + row.start_timeout());
        self.effects.push_back(Effect::Launch { launch: number, class: row.clone() });
        let launch =
            Launch { class, row, started_at, processes: Vec::new(), state: State::Starting, span };
        self.launches.all.insert(number, launch);
        self.classes[class].pool.launches.push(number);
    }

    fn retire(&mut self, number: u64, reason: &str) {
        let Some(launch) = self.launches.all.get_mut(&number) else { return };
        launch.state = State::Retiring;
        for instance in launch.processes.clone() {
            self.terminate(instance, reason);
        }
    }

    fn stop_launch(&mut self, number: u64, state: State) {
        if let Some(launch) = self.launches.all.get_mut(&number) {
            launch.state = state;
            self.effects.push_back(Effect::Stop { launch: number });
        }
    }

    pub(crate) fn launch_attached(&mut self, number: u64, instance: Instance) {
        let Some(launch) = self.launches.all.get_mut(&number) else {
            return self.terminate(instance, "the command that started it has ended");
        };
        launch.processes.push(instance);
        let (span, row) = (launch.span.take(), launch.row.clone());
        match launch.state {
            State::Starting | State::Running => launch.state = State::Running,
            _ => self.terminate(instance, "the command that started it is being stopped"),
        }
        span.inspect(|&span| self.trace_launched(span, &row.name, None));
    }

    pub(crate) fn launch_detached(&mut self, number: u64, instance: Instance, received: u64) {
        let Some(launch) = self.launches.all.get_mut(&number) else { return };
        launch.processes.retain(|&process| process != instance);
        if launch.processes.is_empty() && matches!(launch.state, State::Running | State::Retiring) {
            // A program that attaches only to leave again must not be restarted in a tight loop.
            if launch.state == State::Running && received == 0 {
                self.classes[launch.class].pool.fail(self.now);
            }
            self.stop_launch(number, State::Stopped);
        }
    }

    /// A launch is over, and its children are reaped. `report` says how it ended.
    pub fn launch_ended(&mut self, now: Instant, number: u64, report: &str) {
        self.input(now, |switch| {
            let Some(launch) = switch.launches.all.remove(&number) else { return };
            let class = &mut switch.classes[launch.class];
            class.pool.launches.retain(|&other| other != number);
            switch.dirty.insert(launch.class);
            switch.dirty.append(&mut switch.launches.starved);
            let (name, node) = (class.name.to_string(), &switch.config.node);
            let problem = match launch.state {
                State::Starting => format!("could not start {name:?} on {node}: {report}"),
                State::Overdue => format!(
                    "{name:?} did not attach on {node} within its start_timeout of {:?}: {report}",
                    launch.row.start_timeout()
                ),
                _ => {
                    for instance in launch.processes {
                        switch.terminate(instance, "the command that started it has ended");
                    }
                    return;
                }
            };
            class.pool.fail(switch.now);
            let message =
                format!("{problem}; mend the class's command, and see `trunkline logs {name}`");
            let tally = switch.tally_of(launch.class);
            switch.stats.tallies[tally].failed_starts += 1;
            if let Some(span) = launch.span {
                switch.trace_launched(
                    span,
                    &name,
                    Some(&Failure::refused(Disposition::StartFailed, &message)),
                );
            }
            switch.broadcast(&Kind::StartFailed(wire::StartFailed { class: name, message }));
        });
    }
}
