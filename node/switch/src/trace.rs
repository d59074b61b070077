//! Spans. The switch has no clock and is no task, so it notes when things happen, and gives the
//! driver each span once it is over. A failure can so be recorded although it was not sampled.
//!
//! Context travels in a message's `traceparent` header, which each step replaces with its own.

use std::time::Instant;

use trunkline_proto::{
    Headers, MAX_HEADER_BYTES,
    trace::{Context, HEADER},
    v1::{self as api, Disposition, Failure, SpanKind},
};

use crate::{
    Effect, SessionId, Switch,
    origin::{Op, Purpose, Stage, Target},
    peer::{HERE, NodeIx},
    process::Instance,
};

/// Failures that were not sampled are recorded at up to this rate.
const FAILURES_A_SECOND: f64 = 20.0;

/// No class gets more than this part of the samples, so that a busy one leaves the others some.
const CLASS_SHARE: f64 = 0.25;

/// So many may come at once, after a quiet time.
const BURST: u64 = 20;

const ERROR_BYTES: usize = 1024;

/// Which sends to trace, beside those that their senders do.
#[derive(Debug, Clone, Copy)]
pub struct Sampling {
    pub per_second: f64,
    /// If set, that part of all sends is taken, as far as `per_second` allows, whatever the class.
    pub ratio: Option<f64>,
}

/// Spaces events out. It holds the time by which all that have passed were due.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pace(u64);

impl Pace {
    /// `gap` is in microseconds.
    fn allows(self, now: u64, gap: u64) -> bool {
        self.0 <= now.saturating_add(gap.saturating_mul(BURST - 1))
    }

    fn pass(&mut self, now: u64, gap: u64) {
        self.0 = self.0.max(now).saturating_add(gap);
    }
}

fn gap(per_second: f64) -> u64 {
    (1e6 / per_second) as u64
}

#[derive(Default)]
pub(crate) struct Tracer {
    /// The gaps between samples, of the node and of a class, and the chance of each in 2^64.
    /// None while the switch samples nothing by itself.
    sampling: Option<(u64, u64, u64)>,
    all: Pace,
    failures: Pace,
    random: u64,
    /// The wall clock at the switch's time zero.
    epoch_unix_us: u64,
}

impl Tracer {
    /// SplitMix64. Ids must differ, but need not be secret.
    fn draw(&mut self) -> u64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.random ^ (self.random >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (z ^ (z >> 31)).max(1)
    }

    /// A new span: the child of `parent`, or else a root.
    fn open(&mut self, parent: Option<Context>, began: u64) -> Open {
        let trace_id = parent.map_or_else(
            || u128::from(self.draw()) << 64 | u128::from(self.draw()),
            |p| p.trace_id,
        );
        let context = Context { trace_id, span_id: self.draw(), sampled: true };
        Open { context, parent: parent.map(|parent| parent.span_id), began }
    }
}

/// A span that has begun.
#[derive(Clone, Copy)]
pub(crate) struct Open {
    pub(crate) context: Context,
    parent: Option<u64>,
    began: u64,
}

/// A traced op: its own span, and that of its present trip over a trunk.
pub(crate) struct Traced {
    pub(crate) send: Open,
    trip: Option<Open>,
}

fn context(headers: &Headers) -> Option<Context> {
    Context::parse(headers.get(HEADER)?)
}

type Attributes = Vec<(&'static str, String)>;

fn messaging(operation: &str, kind: &str, class: &str) -> Attributes {
    vec![
        ("messaging.system", "trunkline".into()),
        ("messaging.operation.name", operation.into()),
        ("messaging.operation.type", kind.into()),
        ("messaging.destination.name", class.into()),
    ]
}

impl Switch {
    /// Begins to sample. `seed` must be random.
    pub fn set_sampling(&mut self, Sampling { per_second, ratio }: Sampling, seed: u64) {
        let share = if ratio.is_some() { 1.0 } else { CLASS_SHARE };
        let chance = (ratio.unwrap_or(1.0) * u64::MAX as f64) as u64;
        self.tracer.sampling =
            (per_second > 0.0).then(|| (gap(per_second), gap(per_second * share), chance));
        self.tracer.random = seed;
    }

    /// Says what the wall clock shows. Spans' times follow it.
    pub fn set_clock(&mut self, now: Instant, unix_us: u64) {
        self.tracer.epoch_unix_us = unix_us.saturating_sub(self.micros_at(now));
    }

    fn close(
        &mut self,
        open: Open,
        (name, kind): (String, SpanKind),
        attributes: Attributes,
        failure: Option<&Failure>,
    ) {
        self.close_at(self.micros, open, (name, kind), attributes, failure);
    }

    fn close_at(
        &mut self,
        end: u64,
        open: Open,
        (name, kind): (String, SpanKind),
        mut attributes: Attributes,
        failure: Option<&Failure>,
    ) {
        let mut error = failure.map(Failure::to_string).unwrap_or_default();
        error.truncate(error.floor_char_boundary(ERROR_BYTES));
        if let Some(failure) = failure {
            attributes.push(("error.type", failure.disposition().name().into()));
            attributes.push(("trunkline.delivered", failure.delivered().name().into()));
        }
        self.effects.push_back(Effect::Span(Box::new(api::Span {
            trace_id: format!("{:032x}", open.context.trace_id),
            span_id: format!("{:016x}", open.context.span_id),
            parent_id: open.parent.map(|parent| format!("{parent:016x}")).unwrap_or_default(),
            name,
            kind: kind.into(),
            node: self.config.node.clone(),
            start_unix_us: self.tracer.epoch_unix_us + open.began,
            duration_us: end - open.began,
            attributes: attributes.into_iter().map(|(key, value)| (key.into(), value)).collect(),
            error,
        })));
    }

    /// Records a step of a send that has just ended, and that had no steps of its own.
    fn step(&mut self, send: Open, name: String, (began, end): (u64, u64)) {
        let open = self.tracer.open(Some(send.context), began);
        self.close_at(end, open, (name, SpanKind::Unspecified), Vec::new(), None);
    }

    /// Decides whether to trace a new op. A sender that says not to is heeded.
    #[inline]
    pub(crate) fn trace_send(&mut self, op: &mut Op) {
        let parent = if op.headers.is_empty() { None } else { context(&op.headers) };
        if parent.map_or_else(|| self.samples(op.tally), |parent| parent.sampled) {
            let send = self.tracer.open(parent, self.micros);
            // A stored message is measured again when it is delivered.
            if parent.is_some() || op.size - op.body.len() + 256 < MAX_HEADER_BYTES {
                op.headers.insert(HEADER.into(), send.context.to_string());
                op.traced = Some(Traced { send, trip: None }.into());
            }
        }
    }

    #[inline]
    fn samples(&mut self, tally: usize) -> bool {
        let Some((node_gap, class_gap, chance)) = self.tracer.sampling else { return false };
        let (tracer, class, now) =
            (&mut self.tracer, &mut self.stats.tallies[tally].sampling, self.micros);
        let taken = class.allows(now, class_gap)
            && tracer.all.allows(now, node_gap)
            && tracer.draw() <= chance;
        if taken {
            class.pass(now, class_gap);
            tracer.all.pass(now, node_gap);
        }
        taken
    }

    /// A traced op leaves for a node. Gives the context for its header there.
    pub(crate) fn trace_transfer(&mut self, id: u64, node: NodeIx) -> Option<String> {
        let op = self.origin.op(id);
        let (send, since) = (op.traced.as_ref()?.send, op.moved);
        if since < self.micros {
            let class = self.class_name(&self.origin.ops[&id].target).to_owned();
            self.step(send, format!("wait {class}"), (since, self.micros));
        }
        let trip = (node != HERE).then(|| self.tracer.open(Some(send.context), self.micros));
        self.origin.op(id).traced.as_mut()?.trip = trip;
        Some(trip.unwrap_or(send).context.to_string())
    }

    /// A traced op is back from a node: held, or answered there at that time by its clock.
    pub(crate) fn trace_return(&mut self, id: u64, node: NodeIx, replied_unix_us: Option<u64>) {
        let Some(trip) =
            self.origin.ops.get_mut(&id).and_then(|op| op.traced.as_mut()?.trip.take())
        else {
            return;
        };
        if let Some(replied) = replied_unix_us {
            let began =
                replied.saturating_sub(self.tracer.epoch_unix_us).clamp(trip.began, self.micros);
            self.step(trip, format!("reply from {}", self.peers[node].name), (began, self.micros));
        }
        self.close_trip(trip, node);
    }

    fn close_trip(&mut self, trip: Open, node: NodeIx) {
        let peer = self.peers[node].name.to_string();
        self.close(
            trip,
            (format!("trunk to {peer}"), SpanKind::Unspecified),
            vec![("trunkline.peer", peer)],
            None,
        );
    }

    /// The journal has stored an op's message.
    pub(crate) fn trace_commit(&mut self, id: u64, sequence: u64) {
        let op = &self.origin.ops[&id];
        let Some(send) = op.traced.as_ref().map(|traced| traced.send) else { return };
        let name = (format!("commit {}", self.class_name(&op.target)), SpanKind::Unspecified);
        let open = self.tracer.open(Some(send.context), send.began);
        self.close(open, name, vec![("trunkline.sequence", sequence.to_string())], None);
    }

    /// The span of a send that has failed, and has none, if it is to have one.
    fn open_failed(&mut self, headers: &Headers, began: u64, failure: &Failure) -> Option<Open> {
        let (parent, gap) = (context(headers), gap(FAILURES_A_SECOND));
        if !parent.is_some_and(|parent| parent.sampled) {
            if failure.disposition() == Disposition::Rescinded
                || !self.tracer.failures.allows(self.micros, gap)
            {
                return None;
            }
            self.tracer.failures.pass(self.micros, gap);
        }
        Some(self.tracer.open(parent, began))
    }

    /// Records a send that was refused at once.
    pub(crate) fn trace_refusal(
        &mut self,
        session: SessionId,
        send: &api::Send,
        class: &str,
        failure: &Failure,
    ) {
        let Some(open) = self.open_failed(&send.headers, self.micros, failure) else { return };
        let (operation, kind) =
            if send.one_way { ("send", SpanKind::Producer) } else { ("call", SpanKind::Client) };
        let mut attributes = messaging(operation, "send", class);
        attributes.push(("user.name", self.account(session).user.name.clone()));
        self.close(open, (format!("{operation} {class}"), kind), attributes, Some(failure));
    }

    /// Records an op that has ended, if it is traced or has failed.
    pub(crate) fn trace_end(&mut self, op: &Op, failure: Option<&Failure>) {
        let (operation, kind) = match op.purpose {
            _ if op.relayed.is_some() => ("attempt", SpanKind::Client),
            Purpose::Call => ("call", SpanKind::Client),
            Purpose::OneWay => ("send", SpanKind::Producer),
            Purpose::Connect(_) => ("connect", SpanKind::Client),
            Purpose::Alarm | Purpose::HandOver(_) => return,
        };
        let sampled = op.traced.as_ref().map(|traced| traced.send);
        let Some(send) = sampled.or_else(|| self.open_failed(&op.headers, op.began, failure?))
        else {
            return;
        };
        let class = self.class_name(&op.target).to_owned();
        match (op.stage, op.traced.as_ref().and_then(|traced| traced.trip)) {
            (Stage::Sent(node), Some(trip)) => self.close_trip(trip, node),
            (Stage::Sent(node), None) if sampled.is_none() => {
                if op.moved > op.began {
                    self.step(send, format!("wait {class}"), (op.began, op.moved));
                }
                self.step(send, format!("at {}", self.peers[node].name), (op.moved, self.micros));
            }
            (Stage::Waiting, _) => {
                self.step(send, format!("wait {class}"), (op.moved, self.micros))
            }
            _ => {}
        }
        let mut attributes = messaging(operation, "send", &class);
        let body_bytes = op.unloaded.as_ref().map_or(op.body.len(), |gone| gone.body_bytes);
        attributes.push(("messaging.message.body.size", body_bytes.to_string()));
        attributes
            .extend(op.label.as_ref().map(|label| ("messaging.message.id", label.id.clone())));
        match &op.relayed {
            Some(first) => attributes.extend([
                ("messaging.message.id", first.audit.id.clone()),
                ("trunkline.sequence", first.audit.sequence.to_string()),
                ("trunkline.attempt", first.audit.attempt.to_string()),
                ("user.name", first.user.clone()),
            ]),
            None => attributes.extend([
                ("messaging.client.id", self.processes[&op.sender].name.to_string()),
                ("user.name", self.account(op.session).user.name.clone()),
            ]),
        }
        self.close(send, (format!("{operation} {class}"), kind), attributes, failure);
    }

    pub(crate) fn class_name<'a>(&'a self, target: &'a Target) -> &'a str {
        match target {
            Target::Class { class, .. } => &self.classes[*class].name,
            Target::Process { name, .. } => &name.class,
        }
    }

    /// Begins a worker's span, if its message is traced, and has the worker continue from it.
    #[inline]
    pub(crate) fn trace_delivery(&mut self, headers: &mut Headers) -> Option<Box<Open>> {
        let parent = Some(&*headers).filter(|headers| !headers.is_empty()).and_then(context)?;
        let open =
            self.tracer.open(Some(Some(parent).filter(|parent| parent.sampled)?), self.micros);
        headers.insert(HEADER.into(), open.context.to_string());
        Some(open.into())
    }

    /// Ends it, and gives the time.
    pub(crate) fn trace_answer(
        &mut self,
        open: Open,
        instance: Instance,
        failure: Option<&Failure>,
    ) -> u64 {
        let process = &self.processes[&instance];
        let mut attributes = messaging("process", "process", process.class_name());
        attributes.push(("messaging.client.id", process.name.to_string()));
        self.close(
            open,
            (format!("process {}", process.class_name()), SpanKind::Consumer),
            attributes,
            failure,
        );
        self.tracer.epoch_unix_us + self.micros
    }

    /// Begins the span of a process's start, for the message with this context.
    pub(crate) fn trace_launch(&mut self, message: Context) -> Open {
        self.tracer.open(Some(message), self.micros)
    }

    pub(crate) fn trace_launched(&mut self, open: Open, class: &str, failure: Option<&Failure>) {
        self.close(open, (format!("start {class}"), SpanKind::Unspecified), Vec::new(), failure);
    }
}
