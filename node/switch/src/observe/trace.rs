//! Spans. The switch has no clock and is no task, so it notes when things happen, and gives the
//! driver each span once it is over. A failure can so be recorded although it was not sampled.
//!
//! Context travels in a message's `traceparent` header, which each step replaces with its own.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;
use trunkline_proto::{
    Headers, MAX_HEADER_BYTES,
    peer::frame::Kind,
    trace::{Context as SpanContext, HEADER},
    v1::{self as api, Disposition, Failure, SpanKind},
};

use crate::{
    base::{
        AccountId, ClassId, DeliveryId, HERE, LaunchId, NodeId, Op, OpId, Outcome, Process,
        Purpose, SessionId, Stage,
    },
    context::{Context, Effect},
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

/// Spaces events out. Its times are in microseconds.
#[derive(Clone, Copy, Default)]
pub(super) struct RateLimit {
    /// The time by which all events that have passed were due.
    due_at: u64,
}

impl RateLimit {
    fn allows(self, now: u64, gap: u64) -> bool {
        self.due_at <= now.saturating_add(gap.saturating_mul(BURST - 1))
    }

    fn pass(&mut self, now: u64, gap: u64) {
        self.due_at = self.due_at.max(now).saturating_add(gap);
    }
}

fn gap(per_second: f64) -> u64 {
    (1e6 / per_second) as u64
}

pub(crate) struct Tracer {
    /// When the switch was made, and what the wall clock showed then.
    born: Instant,
    born_unix_us: u64,
    /// None while the switch samples nothing by itself.
    rates: Option<Rates>,
    samples: RateLimit,
    failures: RateLimit,
    random: u64,
    sends: FxHashMap<OpId, TracedSend>,
    deliveries: FxHashMap<DeliveryId, TracedDelivery>,
    launches: FxHashMap<LaunchId, Open>,
}

#[derive(Clone, Copy)]
struct Rates {
    /// The microseconds between samples of the node, and of one class.
    node_gap: u64,
    class_gap: u64,
    /// The chance of each send, in 2^64.
    chance: u64,
}

/// A span that has begun.
#[derive(Clone, Copy)]
struct Open {
    context: SpanContext,
    parent: Option<u64>,
    began: Instant,
}

struct TracedSend {
    span: Open,
    /// When it began to wait, or last came back.
    waiting_since: Instant,
    /// The span of its present trip over a trunk.
    trip: Option<Open>,
}

struct TracedDelivery {
    span: Open,
    process: Arc<Process>,
}

/// What is said of a span when it is over.
#[derive(Default)]
struct Description<'a> {
    name: String,
    kind: SpanKind,
    attributes: Vec<(&'static str, String)>,
    failure: Option<&'a Failure>,
}

impl<'a> Description<'a> {
    fn named(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    /// In OpenTelemetry's conventions for messaging.
    fn messaging(
        operation: &str,
        kind: SpanKind,
        class: &str,
        failure: Option<&'a Failure>,
    ) -> Self {
        Self { name: format!("{operation} {class}"), kind, attributes: Vec::new(), failure }
            .with("messaging.system", "trunkline")
            .with("messaging.operation.name", operation)
            .with(
                "messaging.operation.type",
                if kind == SpanKind::Consumer { "process" } else { "send" },
            )
            .with("messaging.destination.name", class)
    }

    fn with(mut self, key: &'static str, value: impl ToString) -> Self {
        self.attributes.push((key, value.to_string()));
        self
    }
}

fn context_of(headers: &Headers) -> Option<SpanContext> {
    SpanContext::parse(headers.get(HEADER)?)
}

impl Tracer {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            born: now,
            born_unix_us: 0,
            rates: None,
            samples: RateLimit::default(),
            failures: RateLimit::default(),
            random: 0,
            sends: FxHashMap::default(),
            deliveries: FxHashMap::default(),
            launches: FxHashMap::default(),
        }
    }

    pub(crate) fn set_sampling(&mut self, Sampling { per_second, ratio }: Sampling, seed: u64) {
        let class_share = if ratio.is_some() { 1.0 } else { CLASS_SHARE };
        self.rates = (per_second > 0.0).then(|| Rates {
            node_gap: gap(per_second),
            class_gap: gap(per_second * class_share),
            chance: (ratio.unwrap_or(1.0) * u64::MAX as f64) as u64,
        });
        self.random = seed;
    }

    pub(crate) fn set_clock(&mut self, now: Instant, unix_us: u64) {
        self.born_unix_us = unix_us.saturating_sub(self.micros(now));
    }

    fn micros(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.born).as_micros() as u64
    }

    /// SplitMix64. Ids must differ, but need not be secret.
    fn draw(&mut self) -> u64 {
        self.random = self.random.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.random ^ (self.random >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (z ^ (z >> 31)).max(1)
    }

    /// A new span: the child of `parent`, or else a root.
    fn open(&mut self, parent: Option<SpanContext>, began: Instant) -> Open {
        let trace_id = match parent {
            Some(parent) => parent.trace_id,
            None => u128::from(self.draw()) << 64 | u128::from(self.draw()),
        };
        let context = SpanContext { trace_id, span_id: self.draw(), sampled: true };
        Open { context, parent: parent.map(|parent| parent.span_id), began }
    }

    fn close(&self, span: Open, ended: Instant, mut description: Description, cx: &mut Context) {
        let mut error = description.failure.map(Failure::to_string).unwrap_or_default();
        error.truncate(error.floor_char_boundary(ERROR_BYTES));
        if let Some(failure) = description.failure {
            description = description
                .with("error.type", failure.disposition().name())
                .with("trunkline.delivered", failure.delivered().name());
        }
        let attributes = description.attributes.into_iter().map(|(key, value)| (key.into(), value));
        cx.out.effect(Effect::Span(Box::new(api::Span {
            trace_id: format!("{:032x}", span.context.trace_id),
            span_id: format!("{:016x}", span.context.span_id),
            parent_id: span.parent.map(|parent| format!("{parent:016x}")).unwrap_or_default(),
            name: description.name,
            kind: description.kind.into(),
            node: cx.catalog.here().name.to_string(),
            start_unix_us: self.born_unix_us + self.micros(span.began),
            duration_us: self.micros(ended) - self.micros(span.began),
            attributes: attributes.collect(),
            error,
        })));
    }

    /// Records a step of a span that is over, and that had no steps of its own.
    fn step(
        &mut self,
        parent: Open,
        time: Range<Instant>,
        description: Description,
        cx: &mut Context,
    ) {
        let span = self.open(Some(parent.context), time.start);
        self.close(span, time.end, description, cx);
    }

    /// Decides whether to trace a new op. A sender that says not to is heeded.
    pub(super) fn on_send(&mut self, op: &mut Op, class_samples: &mut RateLimit, cx: &Context) {
        let parent = context_of(&op.headers);
        let is_sampled = parent.map_or_else(|| self.sample(class_samples, cx.now), |it| it.sampled);
        // A stored message is measured again when it is delivered, so a new header must fit.
        if is_sampled && (parent.is_some() || op.size - op.body.len() + 256 < MAX_HEADER_BYTES) {
            let span = self.open(parent, cx.now);
            op.headers.insert(HEADER.into(), span.context.to_string());
            self.sends.insert(op.id, TracedSend { span, waiting_since: cx.now, trip: None });
        }
    }

    fn sample(&mut self, class_samples: &mut RateLimit, now: Instant) -> bool {
        let Some(Rates { node_gap, class_gap, chance }) = self.rates else { return false };
        let now = self.micros(now);
        let is_taken = class_samples.allows(now, class_gap)
            && self.samples.allows(now, node_gap)
            && self.draw() <= chance;
        if is_taken {
            class_samples.pass(now, class_gap);
            self.samples.pass(now, node_gap);
        }
        is_taken
    }

    /// Sees a frame on its way to a node, which may be this one.
    pub(crate) fn on_outgoing(&mut self, node: NodeId, frame: &mut Kind, cx: &mut Context) {
        let transfer = match frame {
            // A traced message always has its header.
            Kind::Transfer(transfer) if !transfer.headers.is_empty() => transfer,
            _ => return,
        };
        let Some(&TracedSend { span, waiting_since, .. }) = self.sends.get(&transfer.op) else {
            return;
        };
        if waiting_since < cx.now {
            self.step(
                span,
                waiting_since..cx.now,
                Description::named(format!("wait {}", transfer.class)),
                cx,
            );
        }
        let trip = (node != HERE).then(|| self.open(Some(span.context), cx.now));
        self.sends.insert(transfer.op, TracedSend { span, waiting_since, trip });
        transfer.headers.insert(HEADER.into(), trip.unwrap_or(span).context.to_string());
    }

    /// Sees a frame from a node.
    pub(crate) fn on_incoming(&mut self, node: NodeId, frame: &Kind, cx: &mut Context) {
        match frame {
            Kind::Done(done) if done.replied_unix_us != 0 => {
                let Some(trip) = self.sends.get(&done.op).and_then(|send| send.trip) else {
                    return;
                };
                // The time of the reply is by the other node's clock, so it is kept within the trip.
                let ago_us =
                    (self.born_unix_us + self.micros(cx.now)).saturating_sub(done.replied_unix_us);
                let replied = cx.now - (cx.now - trip.began).min(Duration::from_micros(ago_us));
                let name = format!("reply from {}", cx.catalog.node(node).name);
                self.step(trip, replied..cx.now, Description::named(name), cx);
            }
            Kind::Hold(op) => self.on_back(*op, node, cx),
            Kind::Returned(returned) => {
                returned.ops.iter().for_each(|&op| self.on_back(op, node, cx))
            }
            _ => {}
        }
    }

    fn on_back(&mut self, op: OpId, node: NodeId, cx: &mut Context) {
        let Some(send) = self.sends.get_mut(&op) else { return };
        send.waiting_since = cx.now;
        if let Some(trip) = send.trip.take() {
            self.close_trip(trip, node, cx);
        }
    }

    fn close_trip(&self, trip: Open, node: NodeId, cx: &mut Context) {
        let peer = &cx.catalog.node(node).name;
        let description =
            Description::named(format!("trunk to {peer}")).with("trunkline.peer", peer);
        self.close(trip, cx.now, description, cx);
    }

    /// The journal has stored an op's message.
    pub(crate) fn on_stored(&mut self, op: &Op, sequence: u64, cx: &mut Context) {
        let Some(span) = self.sends.get(&op.id).map(|send| send.span) else { return };
        let name = format!("commit {}", cx.catalog.class_name(&op.target));
        self.step(
            span,
            span.began..cx.now,
            Description::named(name).with("trunkline.sequence", sequence),
            cx,
        );
    }

    /// The span of a send that has failed, and has none, if it is to have one.
    fn open_failed(
        &mut self,
        headers: &Headers,
        time: Range<Instant>,
        failure: &Failure,
    ) -> Option<Open> {
        let parent = context_of(headers);
        if !parent.is_some_and(|parent| parent.sampled) {
            let now = self.micros(time.end);
            let gap = gap(FAILURES_A_SECOND);
            if failure.disposition() == Disposition::Rescinded || !self.failures.allows(now, gap) {
                return None;
            }
            self.failures.pass(now, gap);
        }
        Some(self.open(parent, time.start))
    }

    pub(super) fn on_refusal(
        &mut self,
        account: AccountId,
        send: &api::Send,
        class: &str,
        failure: &Failure,
        cx: &mut Context,
    ) {
        let Some(span) = self.open_failed(&send.headers, cx.now..cx.now, failure) else { return };
        let description = match send.one_way {
            true => Description::messaging("send", SpanKind::Producer, class, Some(failure)),
            false => Description::messaging("call", SpanKind::Client, class, Some(failure)),
        };
        self.close(span, cx.now, description.with("user.name", &cx.budget.user(account).name), cx);
    }

    /// Records an op that has ended, if it is traced or has failed.
    pub(super) fn on_ended(&mut self, op: &Op, outcome: &Outcome, cx: &mut Context) {
        let traced = if op.headers.is_empty() { None } else { self.sends.remove(&op.id) };
        let afterwards = || self.open_failed(&op.headers, op.began..cx.now, outcome.failure()?);
        let Some(span) = traced.as_ref().map(|send| send.span).or_else(afterwards) else { return };
        let class = cx.catalog.class_name(&op.target);
        let wait = Description::named(format!("wait {class}"));
        match (op.stage, traced) {
            (Stage::Sent(node), Some(TracedSend { trip: Some(trip), .. })) => {
                self.close_trip(trip, node, cx)
            }
            (Stage::Sent(node), None) => {
                if op.began < op.moved {
                    self.step(span, op.began..op.moved, wait, cx);
                }
                let name = format!("at {}", cx.catalog.node(node).name);
                self.step(span, op.moved..cx.now, Description::named(name), cx);
            }
            _ if op.is_waiting() => self.step(span, op.moved..cx.now, wait, cx),
            _ => {}
        }

        let (operation, kind) = match op.purpose {
            _ if op.relayed.is_some() => ("attempt", SpanKind::Client),
            Purpose::OneWay => ("send", SpanKind::Producer),
            Purpose::Connect(_) => ("connect", SpanKind::Client),
            _ => ("call", SpanKind::Client),
        };
        let mut description = Description::messaging(operation, kind, class, outcome.failure())
            .with("messaging.message.body.size", op.unloaded.unwrap_or(op.body.len()));
        if let Some(label) = &op.label {
            description = description.with("messaging.message.id", &label.id);
        }
        description = match &op.relayed {
            Some(first) => description
                .with("messaging.message.id", &first.audit.id)
                .with("trunkline.sequence", first.audit.sequence)
                .with("trunkline.attempt", first.audit.attempt)
                .with("user.name", &first.user),
            None => description
                .with("messaging.client.id", &op.sender.name)
                .with("user.name", &cx.budget.user(op.sender.account).name),
        };
        self.close(span, cx.now, description, cx);
    }

    /// Begins a worker's span, if its message is traced, and has the worker continue from it.
    pub(crate) fn on_deliver(
        &mut self,
        process: &Arc<Process>,
        deliver: &mut api::Deliver,
        cx: &Context,
    ) {
        let Some(parent) = context_of(&deliver.headers).filter(|parent| parent.sampled) else {
            return;
        };
        let span = self.open(Some(parent), cx.now);
        deliver.headers.insert(HEADER.into(), span.context.to_string());
        self.deliveries.insert(deliver.delivery, TracedDelivery { span, process: process.clone() });
    }

    /// Ends a worker's span as its client answers. Gives the wall clock's time, or zero if it has none.
    pub(crate) fn on_answer(
        &mut self,
        session: SessionId,
        delivery: DeliveryId,
        cx: &mut Context,
    ) -> u64 {
        if self.deliveries.get(&delivery).is_none_or(|traced| traced.process.session != session) {
            return 0;
        }
        self.end_delivery(delivery, None, cx);
        self.born_unix_us + self.micros(cx.now)
    }

    pub(crate) fn end_delivery(
        &mut self,
        delivery: DeliveryId,
        failure: Option<&Failure>,
        cx: &mut Context,
    ) {
        let Some(TracedDelivery { span, process }) = self.deliveries.remove(&delivery) else {
            return;
        };
        let description =
            Description::messaging("process", SpanKind::Consumer, process.class_name(), failure);
        self.close(span, cx.now, description.with("messaging.client.id", &process.name), cx);
    }

    pub(super) fn on_launching(&mut self, launch: LaunchId, traceparent: &str, cx: &Context) {
        if let Some(message) = SpanContext::parse(traceparent).filter(|message| message.sampled) {
            let span = self.open(Some(message), cx.now);
            self.launches.insert(launch, span);
        }
    }

    pub(super) fn on_launched(
        &mut self,
        launch: LaunchId,
        class: ClassId,
        failure: Option<&Failure>,
        cx: &mut Context,
    ) {
        let Some(span) = self.launches.remove(&launch) else { return };
        let name = format!("start {}", cx.catalog.class(class).name);
        self.close(span, cx.now, Description { name, failure, ..Description::default() }, cx);
    }

    /// Drops the span of a launch that was stopped before it could attach or fail.
    pub(crate) fn forget_launch(&mut self, launch: LaunchId) {
        self.launches.remove(&launch);
    }
}
