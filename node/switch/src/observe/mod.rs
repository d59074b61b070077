//! Counts, spans and the debugger.
//!
//! **Promises.** No rule of the switch depends on anything here. It is shown the frames and events
//! that pass between the other parts, and changes only a message's `traceparent` header. A message
//! that is neither traced nor debugged pays for a few counters.
//!
//! **Owns.** Each class's counts, the spans that have begun, and each process's debugger.
//!
//! **Example.** A call is sampled, so [`Observer::on_send`] gives it a span and a header. As its
//! `Transfer` goes by, the span of the trunk begins; as the `Deliver` goes by at the other node, the
//! worker's does. [`Observer::on_ended`] counts the disposition, and puts the finished spans in the
//! output. Had the call failed unsampled, its span would have been made then, from the op's own times.

mod debug;
mod stats;
#[cfg(test)]
mod tests;
mod trace;

use std::time::Instant;

use trunkline_proto::{
    name,
    v1::{self as api, Disposition, Failure},
};

pub(crate) use self::debug::{Debuggers, ProcessReport, Subject};
pub use self::{debug::Orders, trace::Sampling};
use self::{stats::Stats, trace::Tracer};
use crate::{
    base::{AccountId, ClassId, LaunchId, Op, Outcome, Purpose},
    context::Context,
};

pub(crate) struct Observer {
    pub(crate) stats: Stats,
    pub(crate) tracer: Tracer,
    pub(crate) debuggers: Debuggers,
}

impl Observer {
    pub(crate) fn new(now: Instant) -> Self {
        Self { stats: Stats::default(), tracer: Tracer::new(now), debuggers: Debuggers::default() }
    }

    /// A send has been admitted.
    pub(crate) fn on_send(&mut self, op: &mut Op, cx: &Context) {
        let tally = self.stats.tally_for(&op.target, cx.catalog);
        self.tracer.on_send(op, &mut tally.sampling, cx);
    }

    /// A send has been refused, and never became an op.
    pub(crate) fn on_refusal(
        &mut self,
        account: AccountId,
        send: &api::Send,
        failure: &Failure,
        cx: &mut Context,
    ) {
        let class = send.to.split('@').next().and_then(|class| name::class(class).ok());
        let class = class.unwrap_or_else(|| "(invalid)".into());
        self.stats.tally_named(&class, cx.catalog).count_refusal(failure.disposition());
        self.tracer.on_refusal(account, send, &class, failure, cx);
    }

    pub(crate) fn on_ended(&mut self, op: &Op, outcome: &Outcome, cx: &mut Context) {
        if matches!(op.purpose, Purpose::Alarm | Purpose::HandOver(_)) {
            return;
        }
        let disposition = outcome.failure().map_or(Disposition::Successful, Failure::disposition);
        self.stats.tally_for(&op.target, cx.catalog).count_end(op, disposition, cx.now);
        self.tracer.on_ended(op, outcome, cx);
    }

    pub(crate) fn on_launching(
        &mut self,
        launch: LaunchId,
        class: ClassId,
        traceparent: &str,
        cx: &Context,
    ) {
        self.stats.tally_of(class, cx.catalog).starts += 1;
        self.tracer.on_launching(launch, traceparent, cx);
    }

    pub(crate) fn on_launched(
        &mut self,
        launch: LaunchId,
        class: ClassId,
        failure: Option<&Failure>,
        cx: &mut Context,
    ) {
        self.stats.tally_of(class, cx.catalog).failed_starts += u64::from(failure.is_some());
        self.tracer.on_launched(launch, class, failure, cx);
    }
}
