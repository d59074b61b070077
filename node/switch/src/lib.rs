//! The message switch, as a state machine: inputs and the time go in, effects come out.
//! It has no sockets, threads, clock or disk, so a simulator can run it as a node does.
//!
//! Each switch plays two parts. As an *origin* it owns the sends of its own processes until
//! each has its disposition. As a *destination* it owns their slots and inboxes. The two parts
//! talk only in trunk frames, also within one node, so a local message and a remote one follow
//! the same rules.
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

mod account;
mod advert;
mod alarm;
mod allocate;
mod audited;
mod class;
mod connection;
mod debug;
mod destination;
mod directory;
mod drain;
mod inspect;
mod limits;
mod order;
mod origin;
mod outbox;
mod peer;
mod pool;
mod process;
mod rights;
mod session;
mod stats;
mod timers;
mod trace;
mod trunk;
mod unloading;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Instant,
};

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use trunkline_proto::{peer as wire, v1 as api};

pub use crate::{
    audited::{Posted, Postings},
    debug::Orders,
    inspect::Load,
    limits::{Amount, Limits},
    rights::{Identity, Right, check, is_in_range, suits_station},
    session::{SessionId, Violation},
    trace::Sampling,
    trunk::{Lane, Link, LinkEnded},
};
use crate::{
    class::{ClassId, Classes},
    connection::Connections,
    destination::Destination,
    directory::Directory,
    origin::Origin,
    peer::{HERE, Peer},
    pool::Launches,
    process::{Instance, Process},
    session::Session,
    timers::{Timer, Timers},
};

/// What a switch is.
#[derive(Debug, Clone)]
pub struct Config {
    pub node: String,
    pub incarnation: u64,
    pub cluster_id: String,
    pub limits: Limits,
}

/// Something for the driver to do.
#[derive(Debug)]
pub enum Effect {
    /// The session has frames to take; or, if it is a courier's, messages are wanted of it.
    Session(SessionId),
    /// The link has a batch to take.
    Link(Link),
    /// Close the link's connection.
    LinkEnded(Link),
    /// Start the class's command, and later call [`Switch::launch_ended`] once.
    Launch { launch: u64, class: Arc<api::Class> },
    /// End what was started.
    Stop { launch: u64 },
    /// There are messages for the journal to take.
    Postings,
    /// Record a span that is over.
    Span(Box<api::Span>),
    /// Log that a client lacked a right.
    Refused(api::Failure),
    /// Tell the operator how the trunk to a node has changed.
    Trunk { node: Arc<str>, news: &'static str, healthy: bool },
}

/// One node's switch.
pub struct Switch {
    config: Config,
    now: Instant,
    /// When the switch was made, and `now` in microseconds since, which is cheaper to reckon with.
    born: Instant,
    micros: u64,
    stats: stats::Stats,
    tracer: trace::Tracer,
    /// The last number given to an op, a place, a delivery, a link or a connection's end.
    serial: u64,
    /// Set by a drain: the `sync` by which other nodes confirm that they send no more work.
    farewell: Option<u64>,
    directory: Directory,
    users: rights::Users,
    accounts: account::Accounts,
    classes: Classes,
    sessions: SlotMap<SessionId, Session>,
    processes: FxHashMap<Instance, Process>,
    last_instance: Instance,
    /// This node, then the others in the order in which it heard of them.
    peers: Vec<Peer>,
    /// Frames from this node to itself.
    loopback: outbox::Outbox<wire::Frame>,
    origin: Origin,
    audited: audited::Audited,
    destination: Destination,
    connections: Connections,
    launches: Launches,
    announcements: advert::Announcements,
    /// Classes to look over once the present input has been handled.
    dirty: BTreeSet<ClassId>,
    /// Bytes that sessions and trunks have yet to send, or to have acknowledged.
    queued_bytes: usize,
    /// When heartbeats are next due.
    beat_at: Instant,
    timers: Timers,
    effects: VecDeque<Effect>,
}

impl Switch {
    pub fn new(now: Instant, mut config: Config) -> Self {
        config.limits = config.limits.fitted();
        let mut timers = Timers::default();
        timers.set(now + trunk::CHECK, Timer::Trunks);
        Self {
            peers: vec![Peer::here(now, &config)],
            config,
            now,
            born: now,
            micros: 0,
            stats: stats::Stats::default(),
            tracer: trace::Tracer::default(),
            serial: 0,
            farewell: None,
            directory: Directory::default(),
            users: rights::Users::new(),
            accounts: account::Accounts::default(),
            classes: Classes::default(),
            sessions: SlotMap::default(),
            processes: FxHashMap::default(),
            last_instance: 0,
            loopback: outbox::Outbox::default(),
            origin: Origin::default(),
            audited: audited::Audited::default(),
            destination: Destination::default(),
            connections: Connections::default(),
            launches: Launches::default(),
            announcements: advert::Announcements::default(),
            dirty: BTreeSet::new(),
            queued_bytes: 0,
            beat_at: now,
            timers,
            effects: VecDeque::new(),
        }
    }

    /// The next thing to do. Drain these after every input.
    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// When [`Self::tick`] is next due.
    pub fn wake_at(&self) -> Option<Instant> {
        self.timers.first()
    }

    /// Acts on every deadline that has passed.
    pub fn tick(&mut self, now: Instant) {
        self.input(now, |switch| {
            while let Some(timer) = switch.timers.due(switch.now) {
                match timer {
                    Timer::Trunks => switch.check_trunks(),
                    Timer::YoungOps => switch.time_young_ops(),
                    Timer::Op(op) => switch.expire(op),
                    Timer::Class(class) => switch.class_timer(class),
                    Timer::Lease(delivery) => switch.lease_expired(delivery),
                    Timer::End(end) => switch.end_timer(end),
                }
                switch.pump();
            }
        });
    }

    /// Runs one input, then all that follows from it within this node.
    fn input<T>(&mut self, now: Instant, handle: impl FnOnce(&mut Self) -> T) -> T {
        // Threads read the clock before they take their turn, so time may seem to step back.
        self.now = self.now.max(now);
        self.micros = self.micros_at(self.now);
        let result = handle(self);
        self.pump();
        while let Some(class) = self.dirty.pop_first() {
            self.look_over(class);
        }
        self.announce();
        result
    }

    /// Handles the frames that this node has sent to itself.
    fn pump(&mut self) {
        while let Some(mut chunk) = self.loopback.take() {
            for frame in chunk.frames.drain(..) {
                self.peer_frame(HERE, frame);
            }
            self.loopback.recycle(chunk.frames);
        }
    }

    fn micros_at(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.born).as_micros() as u64
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// What counts against the memory budget.
    fn memory(&self) -> usize {
        let processes = self.processes.len() * process::PROCESS_BYTES;
        processes + self.origin.bytes + self.queued_bytes + self.connections.reserved_bytes
    }

    /// Refuses what would take the node past its budget, or the session's user past its share.
    fn check_memory_of(&self, session: SessionId, bytes: usize) -> Result<(), api::Failure> {
        self.check_memory(bytes)?;
        let account = self.account(session);
        // One message alone passes, however small the share.
        let held = if account.sends == 0 { 0 } else { bytes };
        let wanted = (account.bytes + account.window_bytes + held, 0);
        let refusal = (api::Disposition::DestinationQueueFull, "memory budget", "--memory");
        self.check_limit(session, wanted, self.config.limits.memory_bytes, refusal)
    }

    fn check_memory(&self, bytes: usize) -> Result<(), api::Failure> {
        if self.memory() + bytes <= self.config.limits.memory_bytes {
            return Ok(());
        }
        let message = format!(
            "{} has used its memory budget; try again later, or raise its --memory",
            self.config.node
        );
        Err(api::Failure::refused(api::Disposition::DestinationQueueFull, message))
    }
}

/// For keys that clients choose, and could otherwise choose to collide.
type SeededMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// Hash maps have no useful order, and the order of effects must be that of their causes.
fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort_unstable();
    items
}
