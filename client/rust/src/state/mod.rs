//! Everything that a client knows, behind one lock. Nothing here waits or touches a socket.
//!
//! The public types are handles on entries of [`State`]. The driver feeds it whole batches from
//! the node, and takes whole batches from it.

mod connections;
mod deliveries;
mod end;
mod moving;
mod ops;
mod outbox;
mod paths;
mod processes;
mod sweep;

use std::{
    mem,
    sync::{Arc, Mutex, PoisonError},
    task::Waker,
    time::Instant,
};

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use tokio::sync::Notify;
use trunkline_proto::{
    Headers, MAX_HEADER_BYTES, Runs, message_size,
    v1::{NodeFrame, Welcome, node_frame::Kind},
};

use self::{deliveries::Unanswered, moving::Moving, ops::Op, outbox::Outbox, processes::Entry};
pub(crate) use self::{
    deliveries::{Answer, Arrival, Claim, Wanted},
    end::End,
    ops::{OpKey, Outcome, millis},
};
use crate::{Delivered, Disposition, Error, Reply, Transport};

/// The state and its lock.
pub(crate) struct Shared(Mutex<State>);

impl Shared {
    pub(crate) fn new(reconnects: bool) -> Self {
        let id_prefix = uuid::Uuid::new_v4().simple().to_string().split_off(12);
        Self(Mutex::new(State { reconnects, id_prefix, ..State::default() }))
    }

    /// Runs `change` under the lock, and then wakes whoever it has given something to do.
    #[inline]
    pub(crate) fn with<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut state);
        let writer = state.outbox.writer_to_wake();
        let wakes = (!state.wakes.is_empty()).then(|| mem::take(&mut state.wakes));
        drop(state);
        if let Some(wakes) = wakes {
            wakes.into_iter().for_each(Waker::wake);
        }
        if let Some(writer) = writer {
            writer.wake();
        }
        result
    }
}

#[derive(Default)]
pub(crate) struct State {
    link: Link,
    reconnects: bool,
    /// Numbers the streams, so that nothing meant for one reaches the next.
    epoch: u64,
    /// The limits of the latest node.
    welcome: Welcome,
    /// With a request's number, this is the id of an audited message that has no other.
    id_prefix: String,
    /// The audited classes, sorted, as the latest node has them.
    audited: Vec<String>,
    outbox: Outbox,
    ops: SlotMap<OpKey, Op>,
    processes: FxHashMap<u32, Entry>,
    deliveries: FxHashMap<u64, Unanswered>,
    connections: FxHashMap<u64, End>,
    last_process: u32,
    /// Orders requests, resyncs and deliveries.
    serial: u64,
    /// To be woken once the lock is free.
    wakes: Vec<Waker>,
    /// Rouses the driver's clock, which sleeps unless `sweeping`.
    pub(crate) bell: Arc<Notify>,
    sweeping: bool,
    /// The node has said that it is stopping. Until then, sends are kept for the next node: one
    /// that crossed the end of the stream would have an unknown fate.
    paused_until: Option<Instant>,
    moving: Moving,
}

#[derive(Default)]
enum Link {
    #[default]
    New,
    Up(Box<Transport>),
    /// Holds the failure for requests that run out of time meanwhile.
    Down(Error),
    Ended(Error),
}

impl State {
    /// Ends the client's half of the current stream.
    pub(crate) fn next_epoch(&mut self) -> u64 {
        self.epoch += 1;
        self.wakes.extend(mem::take(&mut self.outbox).writer);
        self.epoch
    }

    pub(crate) fn connected(&mut self, welcome: Welcome, transport: Transport) {
        if matches!(self.link, Link::Ended(_)) {
            return;
        }
        self.link = Link::Up(Box::new(transport));
        (self.welcome, self.audited) = (welcome, Vec::new());
        self.paused_until = None;
        self.process_numbers().into_iter().for_each(|process| self.attach(process));
    }

    pub(crate) fn disconnected(&mut self, cause: &str) {
        if !matches!(self.link, Link::Up(_)) {
            return;
        }
        let message = format!("{cause}, and no other is up; check the nodes");
        self.link = Link::Down(Error::refused(Disposition::NoPath, message));
        self.next_epoch();
        for (_, delivery) in self.deliveries.drain() {
            self.wakes.extend(delivery.waiters.0);
        }
        let message = format!("{cause}; open the connection again");
        let aborted = Error::new(Disposition::ConnectionAborted, Delivered::Unknown, message);
        self.abort_connections(None, &aborted);
        self.process_numbers().into_iter().for_each(|process| self.detach(process));
        self.recall_ops(cause);
        self.moving = Moving::No;
    }

    pub(crate) fn still_disconnected(&mut self, error: Error) {
        if let Link::Down(latest) = &mut self.link {
            *latest = error;
        }
    }

    /// Ends the client for good.
    pub(crate) fn end(&mut self, error: &Error) {
        if matches!(self.link, Link::Ended(_)) {
            // The driver may have begun another stream meanwhile, which would keep its socket.
            self.next_epoch();
            return;
        }
        self.disconnected("the client was closed");
        self.next_epoch();
        self.link = Link::Ended(error.clone());
        for process in self.process_numbers() {
            self.retire(process, Some(error.clone()));
        }
        self.bell.notify_one();
    }

    /// Whether the driver has nothing left to do.
    pub(crate) fn is_finished(&self) -> bool {
        self.processes.is_empty() || matches!(self.link, Link::Ended(_))
    }

    pub(crate) fn transport(&self) -> Option<Transport> {
        match &self.link {
            Link::Up(transport) => Some((**transport).clone()),
            _ => None,
        }
    }

    pub(crate) fn welcome(&self) -> &Welcome {
        &self.welcome
    }

    /// Takes in a batch from the node.
    pub(crate) fn receive(&mut self, frames: Vec<NodeFrame>) {
        let mut now = None;
        for kind in frames.into_iter().filter_map(|frame| frame.kind) {
            match kind {
                Kind::Deliver(deliver) => {
                    let now = *now.get_or_insert_with(Instant::now);
                    deliver.for_each(|deliver| self.delivered(deliver, now));
                }
                Kind::Answered(answers) => answers.for_each(|answered| {
                    let (body, headers, process) = (answered.body, answered.headers, answered.by);
                    let reply = Reply {
                        body,
                        headers,
                        process,
                        sequence: Some(answered.sequence).filter(|&n| n > 0),
                    };
                    self.succeed(OpKey::of(answered.id), Outcome::Answered(reply));
                }),
                Kind::Succeeded(succeeded) => {
                    let by = Arc::<str>::from(succeeded.by);
                    for id in succeeded.ids {
                        self.succeed(OpKey::of(id), Outcome::Taken(by.clone()));
                    }
                }
                Kind::Stored(stored) => {
                    let mut repeats = stored.repeated.iter().peekable();
                    for (id, &sequence) in stored.ids.iter().zip(&stored.sequences) {
                        let repeated = repeats.next_if_eq(&id).is_some();
                        self.succeed(OpKey::of(*id), Outcome::Stored { sequence, repeated });
                    }
                }
                Kind::AuditedClasses(list) => self.audited = list.classes,
                Kind::Failed(failed) => {
                    let error = failed.failure.unwrap_or_default().into();
                    self.attempt_failed(OpKey::of(failed.id), error);
                }
                Kind::Signal(signal) => self.signalled(signal),
                Kind::Opened(opened) => self.opened(*opened),
                Kind::Cancel(cancel) => self.cancelled(cancel.delivery),
                Kind::Materialized(done) => self.materialized(done.process, done.name),
                Kind::Stopped(done) => self.stopped(done.process, done.failure.map(Error::from)),
                Kind::Terminate(order) => self.terminate(order.process, order.reason),
                Kind::Alarm(alarm) => self.alarmed(alarm),
                Kind::Move(_) => self.told_to_move(),
                Kind::Welcome(_) => {}
            }
        }
        if self.moving == Moving::Soon {
            self.wakes.extend(self.outbox.writer.take());
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    /// Refuses what the node would. A frame far over its limit would even end the stream.
    fn check_size(&self, body: &[u8], headers: &Headers) -> Result<(), Error> {
        let (limit, header_bytes) = (self.welcome.max_body_bytes, message_size(&[], headers));
        let message = if body.len() > limit as usize {
            format!(
                "a body of {} bytes is over the node's limit of {limit}; send it over a connection",
                body.len()
            )
        } else if header_bytes > MAX_HEADER_BYTES {
            format!(
                "headers of {header_bytes} bytes are over the limit of {MAX_HEADER_BYTES}; move \
                 the data to the body"
            )
        } else {
            return Ok(());
        };
        Err(Error::refused(Disposition::MessageTooLong, message))
    }
}

/// The tasks that wait for one thing.
#[derive(Default)]
struct Waiters(Vec<Waker>);

impl Waiters {
    fn add(&mut self, waker: &Waker) {
        if !self.0.iter().any(|known| known.will_wake(waker)) {
            self.0.push(waker.clone());
        }
    }
}

/// Cuts a program's reason for a failure to a length that any node takes.
fn clipped(mut text: String) -> String {
    text.truncate(text.floor_char_boundary(16 << 10));
    text
}
