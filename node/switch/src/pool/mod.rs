//! Pools: when this node starts a class's command, and when it retires what it started.
//!
//! **Promises.** No class passes its `max`, and the node does not pass its own limit. A busy process
//! is never retired for being spare. Starts that fail are tried again ever more slowly. Nothing here
//! reacts to single events: each look compares what there is with what there should be, so a missed
//! or repeated event cannot leave a pool wrong.
//!
//! **Owns.** The launches, and each class's record of failures. It is given demand and idleness as
//! plain values, and knows nothing of messages or slots.
//!
//! **Example.** Three messages count on this node, one launch is still starting, and `max` is two.
//! [`Pools::tend`] starts one more, and marks the pool *blocked*. The advert says so, and the origin
//! asks another node for the third. When a process has been idle for its `idle_timeout`, a later look
//! retires it; if it has not left five seconds after that, its command is stopped.

mod launch;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use slotmap::SecondaryMap;
use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    v1::{self as api, Disposition, Failure},
};

pub(crate) use self::launch::Activity;
use self::launch::{Launch, State};
use crate::{
    base::{ClassId, Deadlines, HERE, Instance, LaunchId, saturate, sorted},
    catalog::Stock,
    context::{Context, Effect, Event},
};

/// The wait after a failed start. It doubles with each failure, up to the longest.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// Failures further apart than this have nothing to do with each other.
const FAILURE_MEMORY: Duration = Duration::from_secs(30);

const COMMAND_ENDED: &str = "the command that started it has ended";

#[derive(Default)]
pub(crate) struct Pools {
    launches: BTreeMap<LaunchId, Launch>,
    last_launch: LaunchId,
    pools: SecondaryMap<ClassId, Pool>,
    /// Classes that want a process, and wait for the node's own limit.
    starved: BTreeSet<ClassId>,
    deadlines: Deadlines<ClassId>,
}

#[derive(Default)]
struct Pool {
    launches: Vec<LaunchId>,
    /// From its last demand.
    promised: usize,
    /// A start was refused or has failed, and another is not yet possible.
    is_blocked: bool,
    failures: Option<Failures>,
}

/// The starts that have failed in a row.
#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    last_at: Instant,
}

/// What is asked of a pool.
#[derive(Default)]
pub(crate) struct Demand {
    /// Waiting messages that each count on a new process.
    pub(crate) starts: usize,
    /// The context of one of them, or nothing.
    pub(crate) traceparent: String,
    /// Messages that are on their way to a slot. Their processes only look idle.
    pub(crate) promised: usize,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Clone, Copy)]
struct Idle {
    since: Instant,
    launch: LaunchId,
}

impl Pool {
    fn note_failure(&mut self, now: Instant) {
        let recent = self.failures.filter(|failures| now < failures.last_at + FAILURE_MEMORY);
        let count = recent.map_or(1, |failures| failures.count + 1);
        self.failures = Some(Failures { count, last_at: now });
        self.is_blocked = true;
    }

    fn retry_at(&self) -> Option<Instant> {
        let Failures { count, last_at } = self.failures?;
        Some(last_at + LONGEST_BACKOFF.min(FIRST_BACKOFF * (1 << (count - 1).min(16))))
    }
}

impl Pools {
    pub(crate) fn launches(&self) -> usize {
        self.launches.len()
    }

    /// A pool's part of its class's advert.
    pub(crate) fn stock(&self, class: ClassId) -> Stock {
        let Some(pool) = self.pools.get(class) else { return Stock::default() };
        Stock {
            launched: saturate(pool.launches.len()),
            starting: saturate(self.count(class, State::Starting)),
            blocked: pool.is_blocked,
            ..Stock::default()
        }
    }

    pub(crate) fn forget(&mut self, class: ClassId) {
        self.pools.remove(class);
        self.starved.remove(&class);
        self.deadlines.clear(class);
    }

    /// New tables may have removed the cause of a refusal, and a changed row that of its failures.
    pub(crate) fn on_tables(&mut self, changed_rows: &[ClassId]) {
        self.pools.values_mut().for_each(|pool| pool.is_blocked = false);
        for &class in changed_rows {
            self.pools.get_mut(class).into_iter().for_each(|pool| pool.failures = None);
        }
    }

    /// Starts and retires processes, until a class's pool is as its row and its demand would have it.
    pub(crate) fn tend(&mut self, class: ClassId, demand: Demand, cx: &mut Context) {
        let row = cx.catalog.class(class).row.as_ref();
        let is_wanted = demand.starts > 0 || row.is_some_and(|row| row.min_idle > 0);
        if !is_wanted && !self.pools.contains_key(class) {
            return;
        }
        let Some(entry) = self.pools.entry(class) else { return };
        let pool = entry.or_default();
        pool.promised = demand.promised;
        let row = row.filter(|_| cx.catalog.may_start(class, HERE));
        for id in &pool.launches {
            let launch = self.launches.get_mut(id).expect("a pool lists only launches that last");
            if let Some(at) = launch.advance(row.map(|row| &**row), cx) {
                self.deadlines.set_no_later(class, at);
            }
        }
        let idle = row.map_or(0, |row| self.shrink(class, row, cx));
        self.grow(class, row, idle, demand, cx);
        if idle > 0 {
            self.wake_starved(cx);
        }
    }

    fn count(&self, class: ClassId, state: State) -> usize {
        self.pools[class].launches.iter().filter(|id| self.launches[id].state == state).count()
    }

    /// A class's idle launches, longest idle first.
    fn idle(&self, class: ClassId) -> Vec<Idle> {
        let launches = self.pools[class].launches.iter().map(|id| &self.launches[id]);
        let running = launches.filter(|launch| launch.state == State::Running);
        sorted(
            running
                .filter_map(|launch| Some(Idle { since: launch.idle_since()?, launch: launch.id })),
        )
    }

    fn retire(&mut self, launch: LaunchId, reason: &'static str, cx: &mut Context) {
        self.launches.entry(launch).and_modify(|launch| launch.retire(reason, cx));
    }

    /// Retires the idle launches that the row does not want. Returns how many stay.
    fn shrink(&mut self, class: ClassId, row: &api::Class, cx: &mut Context) -> usize {
        let idle = self.idle(class);
        let promised = self.pools[class].promised.min(idle.len());
        let mut spare = idle.len() - promised;
        let mut running = self.count(class, State::Running);
        for &Idle { since, launch } in &idle[..spare] {
            let expires_at = since + row.idle_timeout();
            if spare > row.most_idle() as usize || running > row.most() as usize {
                self.retire(launch, "its pool has more processes than it needs", cx);
            } else if spare <= row.min_idle as usize {
                break;
            } else if expires_at <= cx.now {
                self.retire(launch, "it has been idle for its class's idle_timeout", cx);
            } else {
                self.deadlines.set_no_later(class, expires_at);
                break;
            }
            spare -= 1;
            running -= 1;
        }
        spare + promised
    }

    /// Starts a process for each message that counts on one and each idle one that is missing, as far
    /// as the limits allow. There is no row if the node may start none.
    fn grow(
        &mut self,
        class: ClassId,
        row: Option<&Arc<api::Class>>,
        idle: usize,
        mut demand: Demand,
        cx: &mut Context,
    ) {
        let pool = &self.pools[class];
        let retry_at = pool.retry_at().filter(|&at| at > cx.now);
        let class_room = match row {
            Some(row) if retry_at.is_none() => {
                (row.most() as usize).saturating_sub(pool.launches.len())
            }
            _ => 0,
        };
        let node_room = cx.budget.limits().launches.saturating_sub(self.launches.len());
        let room = class_room.min(node_room);
        let starting = self.count(class, State::Starting);
        let missing_idle = row.map_or(0, |row| (row.min_idle as usize).saturating_sub(idle));
        let wanted = (demand.starts + missing_idle).saturating_sub(starting);
        let started = wanted.min(room);
        for row in row.into_iter().cycle().take(started) {
            self.launch(class, row, mem::take(&mut demand.traceparent), cx);
        }
        if let Some(at) = retry_at {
            self.deadlines.set_no_later(class, at);
        }

        let is_refused = demand.starts > starting + started;
        let mut is_blocked = (self.pools[class].is_blocked || is_refused) && started == room;
        if class_room > node_room && (is_blocked || wanted > started) {
            self.starved.insert(class);
            match self.launch_to_make_way(cx) {
                Some(spare) if is_refused => {
                    self.retire(spare, "another class needs its place on the node", cx)
                }
                // Only the origins know whether a message still waits, so let them ask again.
                Some(_) => is_blocked = false,
                None => {}
            }
        }
        self.pools[class].is_blocked = is_blocked;
    }

    /// A process has gone idle, so a class that was turned away may now replace it.
    fn wake_starved(&mut self, cx: &mut Context) {
        let is_blocked = |class: &ClassId| self.pools[*class].is_blocked;
        if self.starved.iter().any(is_blocked) && self.launch_to_make_way(cx).is_some() {
            cx.out.changed.extend(self.starved.extract_if(.., is_blocked));
        }
    }

    /// The spare launch that has been idle longest, unless another is about to end anyway.
    fn launch_to_make_way(&self, cx: &Context) -> Option<LaunchId> {
        if self.launches.values().any(Launch::is_leaving) {
            return None;
        }
        let spare = self.pools.iter().filter_map(|(class, pool)| {
            let kept = cx.catalog.class(class).row.as_ref().map_or(0, |row| row.min_idle as usize);
            let idle = self.idle(class);
            (idle.len() > kept + pool.promised).then(|| idle[0])
        });
        spare.min().map(|idle| idle.launch)
    }

    fn launch(
        &mut self,
        class: ClassId,
        row: &Arc<api::Class>,
        traceparent: String,
        cx: &mut Context,
    ) {
        self.last_launch += 1;
        let launch = self.last_launch;
        self.launches.insert(launch, Launch::new(launch, class, row.clone(), cx.now));
        self.pools[class].launches.push(launch);
        self.deadlines.set_no_later(class, cx.now + row.start_timeout());
        cx.out.effect(Effect::Launch { launch, class: row.clone() });
        cx.out.event(Event::Launching { launch, class, traceparent });
    }

    pub(crate) fn on_attached(&mut self, launch: LaunchId, process: Instance, cx: &mut Context) {
        match self.launches.get_mut(&launch) {
            Some(launch) => launch.attach(process, cx),
            None => cx.out.event(Event::Retire { process, reason: COMMAND_ENDED }),
        }
    }

    pub(crate) fn on_activity(
        &mut self,
        launch: LaunchId,
        process: Instance,
        activity: Activity,
        cx: &mut Context,
    ) {
        if let Some(launch) = self.launches.get_mut(&launch) {
            launch.set_activity(process, activity, cx);
        }
    }

    /// A process has left, having been given so many messages.
    pub(crate) fn on_detached(
        &mut self,
        launch: LaunchId,
        process: Instance,
        received: u64,
        cx: &mut Context,
    ) {
        let Some(launch) = self.launches.get_mut(&launch) else { return };
        let was_running = launch.state == State::Running;
        launch.detach(process, cx);
        // A program that attaches only to leave again must not be restarted in a tight loop.
        if was_running && launch.state == State::Stopped && received == 0 {
            self.pools[launch.class].note_failure(cx.now);
        }
    }

    /// A launch is over, and its children are reaped. `report` says how it ended.
    pub(crate) fn on_ended(&mut self, id: LaunchId, report: &str, cx: &mut Context) {
        let Some(launch) = self.launches.remove(&id) else { return };
        let pool = &mut self.pools[launch.class];
        pool.launches.retain(|&other| other != id);
        cx.out.review(launch.class);
        cx.out.changed.append(&mut self.starved);
        let name = &launch.row.name;
        let node = &cx.catalog.here().name;
        let problem = match launch.state {
            State::Starting => format!("could not start {name:?} on {node}: {report}"),
            State::Overdue => format!(
                "{name:?} did not attach on {node} within its start_timeout of {:?}: {report}",
                launch.row.start_timeout()
            ),
            _ => return launch.tell_to_stop(COMMAND_ENDED, cx),
        };
        pool.note_failure(cx.now);
        let message =
            format!("{problem}; mend the class's command, and see `trunkline logs {name}`");
        let failure = Some(Failure::refused(Disposition::StartFailed, &message));
        cx.out.event(Event::Launched { launch: id, class: launch.class, failure });
        cx.broadcast(&Kind::StartFailed(wire::StartFailed { class: name.clone(), message }));
    }

    pub(crate) fn wake_at(&self) -> Option<Instant> {
        self.deadlines.first()
    }

    pub(crate) fn timers(&self) -> usize {
        self.deadlines.len()
    }

    pub(crate) fn tick(&mut self, cx: &mut Context) {
        while let Some(class) = self.deadlines.pop_due(cx.now) {
            cx.out.review(class);
        }
    }
}
