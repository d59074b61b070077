//! MSGBUG: a debugger for each process, which taps the frames of its stream.
//!
//! A stream with no debugger pays for one test of an empty map for each frame.

mod event;
mod orders;
mod report;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use rustc_hash::{FxHashMap, FxHashSet};
use trunkline_proto::{
    name::SpecificName,
    v1::{self as api, Failure, client_frame, node_frame},
};

pub use self::orders::Orders;
use self::{
    event::{About, Event},
    orders::{Filter, Ring},
};
use crate::{SessionId, Switch, process::Instance};

/// The live log keeps this many events for its readers, who are told of any that they miss.
const LOG_EVENTS: usize = 1000;

/// Past this many connection rings, or this many events in them, the oldest ring goes.
const CONNECTION_RINGS: usize = 100;
const CONNECTION_EVENTS: usize = 20_000;

/// An event's own words are cut to this many bytes.
const DETAIL_BYTES: usize = 512;

/// The debuggers of one session.
#[derive(Default)]
pub(crate) struct Taps {
    /// The processes whose events somebody wants.
    recording: FxHashSet<Instance>,
    /// Which of them each pending request belongs to: its op is gone when its result comes.
    requests: FxHashMap<u64, Instance>,
}

pub(crate) struct Debugger {
    verbose: bool,
    data: bool,
    control: bool,
    length: usize,
    filter: Filter<Instant>,
    /// The number of the last event.
    count: u64,
    log: Option<VecDeque<Entry>>,
    trace: Option<VecDeque<Entry>>,
    trace_size: usize,
    traces_connections: bool,
    connection_size: usize,
    /// Each traced connection, with its ring's size, oldest first. A ring outlives its connection.
    connections: VecDeque<(u64, usize, VecDeque<Entry>)>,
    /// Since when, and what.
    stats: Option<(Instant, Counts)>,
}

/// Each kind of event's count and bytes.
type Counts = BTreeMap<String, (u64, u64)>;

#[derive(Clone)]
struct Entry {
    number: u64,
    at: Instant,
    /// Its body is only an excerpt.
    event: Event,
    size: usize,
}

impl Default for Debugger {
    fn default() -> Self {
        Self {
            verbose: true,
            data: true,
            control: true,
            length: 40,
            filter: Filter::default(),
            count: 0,
            log: None,
            trace: None,
            trace_size: 20,
            traces_connections: false,
            connection_size: 20,
            connections: VecDeque::new(),
            stats: None,
        }
    }
}

fn push(ring: &mut VecDeque<Entry>, size: usize, entry: &Entry) {
    if ring.len() >= size {
        ring.pop_front();
    }
    ring.push_back(entry.clone());
}

impl Debugger {
    fn is_recording(&self) -> bool {
        let rings = self.traces_connections || !self.connections.is_empty();
        self.log.is_some() || self.trace.is_some() || self.stats.is_some() || rings
    }

    fn record(&mut self, now: Instant, mut event: Event) {
        let size = event.body.as_ref().map_or(0, |body| body.len());
        if let Some((_, counts)) = &mut self.stats {
            let (count, bytes) = counts.entry(event.name.clone()).or_default();
            (*count, *bytes) = (*count + 1, *bytes + size as u64);
        }
        if let (Some(connection), "opened", true) =
            (event.connection, &*event.name, self.traces_connections)
        {
            self.connections.push_back((connection, self.connection_size, VecDeque::new()));
            while self.connections.len() > CONNECTION_RINGS
                || self.connections.iter().map(|(_, size, _)| size).sum::<usize>()
                    > CONNECTION_EVENTS
            {
                self.connections.pop_front();
            }
        }
        if event.name != "note" && !(if event.is_data { self.data } else { self.control }) {
            return;
        }
        self.count += 1;
        event.body = event.body.map(|body| body[..size.min(self.length)].to_vec().into());
        event.detail = event.detail[..event.detail.floor_char_boundary(DETAIL_BYTES)].into();
        let entry = Entry { number: self.count, at: now, event, size };
        if let Some(log) = &mut self.log {
            push(log, LOG_EVENTS, &entry);
        }
        if let Some(trace) = &mut self.trace {
            push(trace, self.trace_size, &entry);
        }
        let mut rings = self.connections.iter_mut().rev();
        if let Some((_, size, ring)) = rings.find(|(id, ..)| Some(*id) == entry.event.connection) {
            push(ring, *size, &entry);
        }
    }

    /// Carries out the orders that come before the reports.
    fn set_up(&mut self, now: Instant, orders: &Orders) {
        self.verbose = orders.verbose.unwrap_or(self.verbose);
        self.data = orders.data.unwrap_or(self.data);
        self.control = orders.control.unwrap_or(self.control);
        self.length = orders.length.unwrap_or(self.length);
        if let Some(log) = orders.log {
            self.log = log.then(|| self.log.take().unwrap_or_default());
        }
        if let Some(ring) = orders.connection_trace {
            self.traces_connections = matches!(ring, Ring::On(_));
            if let Ring::On(Some(size)) = ring {
                self.connection_size = size;
            }
        }
        let old = if orders.clear_filter { Filter::default() } else { self.filter.clone() };
        let (new, ago) = (orders.filter.clone(), |time| now.checked_sub(time));
        self.filter = Filter {
            connection: new.connection.or(old.connection),
            event: new.event.or(old.event),
            flag: new.flag.or(old.flag),
            errors: new.errors || old.errors,
            since: new.since.map_or(old.since, ago),
            until: new.until.map_or(old.until, ago),
            first: new.first.or(old.first),
        };
        if let Some(note) = &orders.note {
            self.record(now, Event::new("note", note.clone()));
        }
    }

    fn set_trace(&mut self, ring: Ring) {
        self.trace = matches!(ring, Ring::On(_)).then(VecDeque::new);
        if let Ring::On(Some(size)) = ring {
            self.trace_size = size;
        }
    }
}

impl Taps {
    pub(crate) fn is_on(&self) -> bool {
        !self.recording.is_empty()
    }

    pub(crate) fn forget(&mut self, instance: Instance) {
        if self.recording.remove(&instance) {
            self.requests.retain(|_, owner| *owner != instance);
        }
    }
}

impl Switch {
    /// Gives orders to a process's debugger, and reads its live log after `log_after`.
    pub fn debug(
        &mut self,
        now: Instant,
        name: &SpecificName,
        orders: &Orders,
        log_after: Option<u64>,
    ) -> Result<api::DebugResponse, Failure> {
        self.locate(name)?;
        self.find_process(&name.class, name.instance)?;
        self.now = self.now.max(now);
        let instance = name.instance;
        let mut debugger = self.process(instance).debugger.take().unwrap_or_default();
        let (log_position, born) = (debugger.count, self.process(instance).attached_at);
        let mut lines = log_after.map(|after| debugger.log_lines(born, after)).unwrap_or_default();
        debugger.set_up(self.now, orders);
        self.report(instance, &debugger, orders, &mut lines);
        if let Some(ring) = orders.trace {
            debugger.set_trace(ring);
        }
        if let Some(on) = orders.stats {
            if !on {
                debugger.stats_lines(self.now, &mut lines);
            }
            debugger.stats = on.then(|| (self.now, BTreeMap::new()));
        }
        let logging = debugger.log.is_some();
        self.set_tap(instance, debugger.is_recording());
        self.process(instance).debugger = Some(debugger);
        Ok(api::DebugResponse { lines, logging, log_position, leave: orders.leave })
    }

    fn set_tap(&mut self, instance: Instance, on: bool) {
        let session = self.process(instance).session;
        let session = &mut self.sessions[session];
        if !on {
            session.taps.forget(instance);
        } else if session.taps.recording.insert(instance) {
            let own = session.ops.iter().filter(|(_, op)| self.origin.ops[op].sender == instance);
            session.taps.requests.extend(own.map(|(&id, _)| (id, instance)));
        }
    }

    #[cold]
    pub(crate) fn tap_client(&mut self, session: SessionId, kind: &client_frame::Kind) {
        let request = match kind {
            client_frame::Kind::Send(send) => Some((send.id, send.process)),
            client_frame::Kind::SendAlarm(alarm) => Some((alarm.id, alarm.process)),
            client_frame::Kind::Meet(meet) => Some((meet.id, meet.process)),
            _ => None,
        };
        if let Some((id, process)) = request
            && let Some(instance) = self.instance(session, process)
            && self.sessions[session].taps.recording.contains(&instance)
        {
            self.sessions[session].taps.requests.insert(id, instance);
        }
        self.tap(session, event::from_client(kind));
    }

    #[cold]
    pub(crate) fn tap_node(&mut self, session: SessionId, kind: &node_frame::Kind) {
        self.tap(session, event::from_node(kind));
    }

    fn tap(&mut self, id: SessionId, events: Vec<(About, Event)>) {
        for (about, event) in events {
            let session = &mut self.sessions[id];
            let instance = match about {
                About::Process(process) => session.processes.get(&process).copied(),
                About::Delivery(id) => {
                    self.destination.deliveries.get(&id).map(|held| held.process)
                }
                About::Id(id, ends) => {
                    let requests = &mut session.taps.requests;
                    let request =
                        if ends { requests.remove(&id) } else { requests.get(&id).copied() };
                    request.or_else(|| Some(self.connections.ends[session.ends.get(&id)?].process))
                }
            };
            let instance = instance.filter(|instance| session.taps.recording.contains(instance));
            if let Some(process) = instance.and_then(|instance| self.processes.get_mut(&instance))
                && let Some(debugger) = &mut process.debugger
            {
                debugger.record(self.now, event);
            }
        }
    }
}
