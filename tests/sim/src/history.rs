//! What clients have done and seen, and the checks on each disposition.

use std::{collections::BTreeMap, time::Instant};

use trunkline_proto::{
    peer,
    v1::{Delivered, Disposition, Failure, Order},
};

use crate::{Checked, ensure, world::ROWLESS};

/// How often each thing happened, so that a test can tell that the runs reach it.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally(pub BTreeMap<&'static str, u64>);

impl Tally {
    pub(crate) fn count(&mut self, what: &'static str) {
        *self.0.entry(what).or_default() += 1;
    }

    /// Counts the frames by which slots are allocated, at either level.
    pub(crate) fn count_frame(&mut self, frame: &peer::Frame) {
        use peer::frame::Kind;
        match &frame.kind {
            Some(Kind::Grant(_)) => self.count("grants"),
            Some(Kind::Returned(_)) => self.count("returns"),
            Some(Kind::Room(_)) => self.count("notices-of-room"),
            Some(Kind::Demand(demand)) if demand.unused_grants > 0 => self.count("unused-grants"),
            Some(Kind::Start(_)) => self.count("level-1-starts"),
            Some(Kind::NoRoom(_)) => self.count("level-1-refusals"),
            _ => {}
        }
    }
}

/// Messages and processes are known by their index here. A body starts with its message's.
#[derive(Default)]
pub(crate) struct History {
    pub(crate) messages: Vec<Message>,
    pub(crate) processes: Vec<ProcessRecord>,
    /// For each direction of each connection: blocks sent, and blocks read.
    pub(crate) streams: Vec<(u64, u64)>,
    /// How many processes there were when all trunks were last found sound, if they still are.
    pub(crate) calm_since: Option<usize>,
    pub(crate) tally: Tally,
}

#[derive(Debug)]
pub(crate) struct ProcessRecord {
    pub(crate) node: usize,
    pub(crate) class: String,
    pub(crate) name: Option<String>,
    /// How many messages there were when it learnt its name.
    pub(crate) named_at: usize,
    /// It has stopped or died.
    pub(crate) gone: bool,
    pub(crate) resyncs: usize,
}

impl ProcessRecord {
    /// A process that has no name yet.
    pub(crate) fn new(node: usize, class: &str) -> Self {
        Self { node, class: class.into(), name: None, named_at: 0, gone: false, resyncs: 0 }
    }
}

#[derive(Debug)]
pub(crate) struct Message {
    pub(crate) sender: usize,
    pub(crate) to: String,
    /// The process that a specific address names.
    pub(crate) target: Option<usize>,
    pub(crate) kind: Kind,
    pub(crate) order: Order,
    /// Its sender's resyncs before it.
    pub(crate) resyncs: usize,
    /// These two are set when the switch gets it.
    pub(crate) sent_at: Instant,
    pub(crate) deadline: Instant,
    pub(crate) rescinded: bool,
    /// The process that has been handed it, and has not declined it.
    pub(crate) holder: Option<usize>,
    pub(crate) arrived: bool,
    pub(crate) begun_by: Option<usize>,
    pub(crate) ended: Option<Result<(), Failure>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Call,
    OneWay,
    Connect,
    Alarm,
    Meet,
}

impl History {
    /// A message has come in on its receiver's stream.
    pub(crate) fn arrive(&mut self, index: usize, receiver: usize) -> Checked {
        let message = &self.messages[index];
        let class = message.to.split('@').next().unwrap_or_default();
        let named = self.processes[receiver].class == class || class == "client";
        ensure!(
            named && message.target.is_none_or(|to| to == receiver),
            TrueDisposition,
            "misdelivered: {message:?}"
        );
        ensure!(message.holder.is_none(), NoDuplicate, "delivered twice: {message:?}");
        let same_path = |other: &Message| {
            other.target.is_some()
                && (other.sender, other.target) == (message.sender, message.target)
                && !matches!(other.kind, Kind::Alarm | Kind::Meet)
        };
        for (at, other) in self.messages.iter().enumerate().filter(|(_, other)| same_path(other)) {
            ensure!(at <= index || !other.arrived, Order, "{at} overtook {index}: {message:?}");
            let bars = other.order == Order::StreamMarker
                || (other.order == Order::Sequenced && message.order != Order::Unspecified);
            let gap = at < index && bars && !other.arrived && other.resyncs == message.resyncs;
            ensure!(!gap, Order, "{index} arrived without {at}: {other:?}");
        }
        let message = &mut self.messages[index];
        (message.holder, message.arrived) = (Some(receiver), true);
        Ok(())
    }

    /// A process begins work on a message.
    pub(crate) fn begin(&mut self, index: usize, process: usize) {
        self.messages[index].begun_by = Some(process);
    }

    pub(crate) fn succeed(&mut self, index: usize, by: &str) -> Checked {
        let message = &self.messages[index];
        let worker = match message.kind {
            Kind::Alarm | Kind::Meet => message.target,
            _ => message.begun_by,
        };
        // A process may get work before it has heard its own name.
        let named = worker.is_some_and(|worker| {
            self.processes[worker].name.as_deref().is_none_or(|name| name == by)
        });
        ensure!(named, TrueDisposition, "{by} did not take {message:?}");
        self.tally.count("SUCCESSFUL");
        self.end(index, Ok(()))
    }

    pub(crate) fn fail(&mut self, index: usize, failure: Failure, now: Instant) -> Checked {
        let message = &self.messages[index];
        let gone =
            |process: Option<usize>| process.is_some_and(|process| self.processes[process].gone);
        let true_enough = match failure.disposition() {
            Disposition::TimeoutExceeded => now >= message.deadline,
            Disposition::Rescinded => message.rescinded || gone(Some(message.sender)),
            Disposition::BadInstance | Disposition::BadIncarnation => gone(message.target),
            Disposition::ProcessDied => self.processes.iter().any(|process| process.gone),
            Disposition::WorkerFailed => message.begun_by.is_some(),
            Disposition::BadGenericName => !self.was_known(index),
            Disposition::MustResync => self.messages[..index].iter().any(|earlier| {
                (earlier.sender, earlier.target) == (message.sender, message.target)
                    && earlier.order != Order::Unspecified
                    && earlier.ended.as_ref().is_some_and(Result::is_err)
            }),
            Disposition::Unspecified | Disposition::Successful => false,
            _ => true,
        };
        let delivered = failure.delivered() != Delivered::Yes || message.begun_by.is_some();
        ensure!(true_enough && delivered, TrueDisposition, "{failure} is not true of {message:?}");
        self.tally.count(failure.disposition().name());
        self.end(index, Err(failure))
    }

    /// Whether the message's class has a row, or had a process that every node must have known.
    fn was_known(&self, index: usize) -> bool {
        let class = self.messages[index].to.split('@').next().unwrap_or_default();
        let announced = &self.processes[self.calm_since.unwrap_or(self.processes.len())..];
        let serves = |p: &ProcessRecord| {
            p.class == class && p.name.is_some() && p.named_at <= index && !p.gone
        };
        class != ROWLESS || announced.iter().any(serves)
    }

    fn end(&mut self, index: usize, result: Result<(), Failure>) -> Checked {
        let message = &mut self.messages[index];
        ensure!(message.ended.is_none(), OneDisposition, "{result:?} after {message:?}");
        message.ended = Some(result);
        Ok(())
    }

    /// What was refused must never run, even later.
    pub(crate) fn check_refusals(&self) -> Checked {
        for message in &self.messages {
            let refused = matches!(&message.ended, Some(Err(failure)) if failure.delivered() == Delivered::No);
            // An acceptance that the node has no room for is the one thing that it undoes.
            let undone = message.kind == Kind::Connect;
            ensure!(
                !refused || undone || message.begun_by.is_none(),
                TrueDisposition,
                "it ran: {message:?}"
            );
        }
        Ok(())
    }
}
