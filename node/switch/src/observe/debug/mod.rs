//! MSGBUG: a debugger for each process, which taps the frames of its stream.
//!
//! While no process is being debugged, each frame pays for one test of an empty map.

mod event;
mod orders;
mod report;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use rustc_hash::FxHashMap;
use trunkline_proto::v1::{self as api, client_frame};

pub(crate) use self::event::Subject;
pub use self::orders::Orders;
use self::{
    event::Event,
    orders::{Filter, RingOrder},
};
use crate::base::{Amount, Instance, Op, Outcome, Process, SessionId};

/// The live log keeps this many events for its readers, who are told of any that they miss.
const LOG_EVENTS: usize = 1000;

/// Past this many connection rings, or this many events in them, the oldest ring goes.
const CONNECTION_RINGS: usize = 100;
const CONNECTION_EVENTS: usize = 20_000;

/// An event's own words are cut to this many bytes.
const DETAIL_BYTES: usize = 512;

#[derive(Default)]
pub(crate) struct Debuggers {
    all: FxHashMap<Instance, Debugger>,
    /// The processes whose events somebody wants, and their sessions.
    recording: FxHashMap<Instance, SessionId>,
}

/// How a process stands, in lines of text.
#[derive(Default)]
pub(crate) struct ProcessReport {
    pub(crate) summary: Vec<String>,
    /// Its sends, deliveries and connections.
    pub(crate) pending: Vec<String>,
}

struct Debugger {
    /// The times that it prints count from here.
    attached_at: Instant,
    verbose: bool,
    data: bool,
    control: bool,
    length: usize,
    filter: Filter<Instant>,
    last_event: u64,
    log: Option<Ring>,
    trace: Option<Ring>,
    trace_size: usize,
    traces_connections: bool,
    connection_size: usize,
    /// Oldest first. A ring outlives its connection.
    connections: VecDeque<TracedConnection>,
    stats: Option<Counts>,
}

/// The last events, oldest first.
struct Ring {
    size: usize,
    entries: VecDeque<Entry>,
}

struct TracedConnection {
    connection: u64,
    ring: Ring,
}

struct Counts {
    since: Instant,
    by_event: BTreeMap<String, Amount>,
}

#[derive(Clone)]
struct Entry {
    number: u64,
    at: Instant,
    /// Its body is only an excerpt.
    event: Event,
    size: usize,
}

impl Ring {
    fn new(size: usize) -> Self {
        Self { size, entries: VecDeque::new() }
    }

    fn push(&mut self, entry: &Entry) {
        if self.entries.len() >= self.size {
            self.entries.pop_front();
        }
        self.entries.push_back(entry.clone());
    }
}

impl Debugger {
    fn new(attached_at: Instant) -> Self {
        Self {
            attached_at,
            verbose: true,
            data: true,
            control: true,
            length: 40,
            filter: Filter::default(),
            last_event: 0,
            log: None,
            trace: None,
            trace_size: 20,
            traces_connections: false,
            connection_size: 20,
            connections: VecDeque::new(),
            stats: None,
        }
    }

    fn is_recording(&self) -> bool {
        let has_rings = self.traces_connections || !self.connections.is_empty();
        self.log.is_some() || self.trace.is_some() || self.stats.is_some() || has_rings
    }

    fn record(&mut self, now: Instant, mut event: Event) {
        let size = event.body.as_ref().map_or(0, |body| body.len());
        if let Some(stats) = &mut self.stats {
            stats.by_event.entry(event.name.clone()).or_default().add(size);
        }
        if let Some(connection) =
            event.connection.filter(|_| self.traces_connections && event.name == "opened")
        {
            self.connections
                .push_back(TracedConnection { connection, ring: Ring::new(self.connection_size) });
            while self.connections.len() > CONNECTION_RINGS
                || self.connections.iter().map(|it| it.ring.size).sum::<usize>() > CONNECTION_EVENTS
            {
                self.connections.pop_front();
            }
        }
        if event.name != "note" && !(if event.is_data { self.data } else { self.control }) {
            return;
        }
        self.last_event += 1;
        event.body = event.body.map(|body| body[..size.min(self.length)].to_vec().into());
        event.detail = event.detail[..event.detail.floor_char_boundary(DETAIL_BYTES)].into();
        let mut connections = self.connections.iter_mut().rev();
        let own_ring =
            connections.find(|it| Some(it.connection) == event.connection).map(|it| &mut it.ring);
        let entry = Entry { number: self.last_event, at: now, event, size };
        [self.log.as_mut(), self.trace.as_mut(), own_ring]
            .into_iter()
            .flatten()
            .for_each(|ring| ring.push(&entry));
    }

    /// Carries out the orders that come before the reports.
    fn set_up(&mut self, now: Instant, orders: &Orders) {
        self.verbose = orders.verbose.unwrap_or(self.verbose);
        self.data = orders.data.unwrap_or(self.data);
        self.control = orders.control.unwrap_or(self.control);
        self.length = orders.length.unwrap_or(self.length);
        if let Some(log) = orders.log {
            self.log = log.then(|| self.log.take().unwrap_or(Ring::new(LOG_EVENTS)));
        }
        match orders.connection_trace {
            Some(RingOrder::On(size)) => {
                self.traces_connections = true;
                self.connection_size = size.unwrap_or(self.connection_size);
            }
            Some(RingOrder::Off) => self.traces_connections = false,
            None => {}
        }
        let old = if orders.clear_filter { Filter::default() } else { self.filter.clone() };
        let new = orders.filter.clone();
        self.filter = Filter {
            connection: new.connection.or(old.connection),
            event: new.event.or(old.event),
            flag: new.flag.or(old.flag),
            errors: new.errors || old.errors,
            since: new.since.map_or(old.since, |ago| now.checked_sub(ago)),
            until: new.until.map_or(old.until, |ago| now.checked_sub(ago)),
            first: new.first.or(old.first),
        };
        if let Some(note) = &orders.note {
            self.record(now, Event::new("note", note.clone()));
        }
    }

    /// Carries out those that come after.
    fn restart(&mut self, now: Instant, orders: &Orders, lines: &mut Vec<String>) {
        match orders.trace {
            Some(RingOrder::On(size)) => {
                self.trace_size = size.unwrap_or(self.trace_size);
                self.trace = Some(Ring::new(self.trace_size));
            }
            Some(RingOrder::Off) => self.trace = None,
            None => {}
        }
        if orders.stats == Some(false) {
            self.stats_lines(now, lines);
        }
        if let Some(is_on) = orders.stats {
            self.stats = is_on.then(|| Counts { since: now, by_event: BTreeMap::new() });
        }
    }
}

impl Debuggers {
    /// Gives orders to a process's debugger, and reads its live log after `log_after`.
    pub(crate) fn order(
        &mut self,
        process: &Process,
        orders: &Orders,
        log_after: Option<u64>,
        report: ProcessReport,
        now: Instant,
    ) -> api::DebugResponse {
        let debugger =
            self.all.entry(process.instance).or_insert_with(|| Debugger::new(process.attached_at));
        let log_position = debugger.last_event;
        let mut lines = log_after.map(|after| debugger.log_lines(after)).unwrap_or_default();
        debugger.set_up(now, orders);
        debugger.report(orders, report, now, &mut lines);
        debugger.restart(now, orders, &mut lines);
        match debugger.is_recording() {
            true => self.recording.insert(process.instance, process.session),
            false => self.recording.remove(&process.instance),
        };
        api::DebugResponse {
            lines,
            logging: debugger.log.is_some(),
            log_position,
            leave: orders.leave,
        }
    }

    pub(crate) fn detach(&mut self, process: Instance) {
        self.all.remove(&process);
        self.recording.remove(&process);
    }

    /// Sees a frame from a client. `find` says which process a part of it concerns.
    pub(crate) fn on_client_frame(
        &mut self,
        session: SessionId,
        frame: &client_frame::Kind,
        find: impl Fn(Subject) -> Option<Instance>,
        now: Instant,
    ) {
        if self.recording.values().any(|&tapped| tapped == session) {
            for (subject, event) in event::from_client(frame) {
                let process =
                    find(subject).filter(|process| self.recording.get(process) == Some(&session));
                process
                    .into_iter()
                    .for_each(|process| self.record(process, || Some(event.clone()), now));
            }
        }
    }

    pub(crate) fn on_node_frame(
        &mut self,
        process: Instance,
        frame: &api::NodeFrame,
        now: Instant,
    ) {
        self.record(process, || event::from_node(frame.kind.as_ref()?), now);
    }

    pub(crate) fn on_outcome(&mut self, op: &Op, outcome: &Outcome, now: Instant) {
        self.record(op.sender.instance, || event::from_outcome(op.request, outcome), now);
    }

    #[inline]
    fn record(&mut self, process: Instance, event: impl FnOnce() -> Option<Event>, now: Instant) {
        if self.recording.contains_key(&process)
            && let Some(debugger) = self.all.get_mut(&process)
            && let Some(event) = event()
        {
            debugger.record(now, event);
        }
    }
}
