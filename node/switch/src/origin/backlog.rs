//! The messages that wait at their origin for one class in one place, or for one process.

use std::collections::BTreeSet;

use trunkline_proto::v1::{Disposition, Failure};

use crate::{
    base::{Amount, Op, OpId, Stage},
    context::Context,
};

/// Ops are numbered as they begin, so one that is returned goes back to its old position.
#[derive(Default)]
pub(super) struct Backlog {
    pub(super) ops: BTreeSet<OpId>,
    pub(super) amount: Amount,
}

impl Backlog {
    pub(super) fn insert(&mut self, op: &mut Op) {
        self.ops.insert(op.id);
        self.amount.add(op.size);
        op.stage = Stage::Waiting;
    }

    pub(super) fn remove(&mut self, op: &Op) {
        self.ops.remove(&op.id);
        self.amount.remove(op.size);
    }

    pub(super) fn head(&self) -> Option<OpId> {
        self.ops.first().copied()
    }

    pub(super) fn len(&self) -> usize {
        self.ops.len()
    }
}

/// Refuses an op if N3 lets no more wait for its target, beside what is `waiting`.
pub(super) fn check_room(waiting: Amount, op: &Op, cx: &Context) -> Result<(), Failure> {
    if waiting.admits(op.size, cx.budget.limits().held) {
        return Ok(());
    }
    let message = format!(
        "too much already waits for {}; slow down, add workers, or raise --max-held",
        cx.catalog.describe(&op.target)
    );
    Err(Failure::refused(Disposition::DestinationQueueFull, message))
}
