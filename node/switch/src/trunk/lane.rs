//! One lane of a trunk: frames are counted, and kept until they are acknowledged.

use std::{collections::VecDeque, fmt, mem, sync::Arc};

use trunkline_proto::peer::{self as wire, frame::Kind};

use super::turns::Turns;
use crate::{
    base::{BATCH_BYTES, Lane, Link, OpId, Outbox, weight},
    context::{Context, Effect},
};

/// Having received this much, a lane acknowledges it without waiting for traffic of its own.
const ACK_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct LaneState {
    link: Option<Link>,
    /// The link has had the other node's Hello.
    is_linked: bool,
    outbox: Outbox<wire::Frame>,
    /// Blocks that wait for room in the lane's window.
    turns: Turns,
    unacknowledged: VecDeque<SentBatch>,
    unacknowledged_bytes: usize,
    /// How many of those the present link has carried.
    carried: usize,
    /// Frames that the other node has acknowledged.
    acknowledged: u64,
    /// Frames that it has sent here.
    received: u64,
    /// Bytes received since this side last said how many frames it has.
    unreported_bytes: usize,
    /// A batch is due, even an empty one.
    is_batch_due: bool,
    /// The driver knows that there is a batch to take.
    woken: bool,
}

struct SentBatch {
    batch: Arc<wire::Batch>,
    bytes: usize,
}

impl LaneState {
    pub(super) fn link(&self) -> Option<Link> {
        self.link
    }

    pub(super) fn is_linked(&self) -> bool {
        self.is_linked
    }

    pub(super) fn received(&self) -> u64 {
        self.received
    }

    pub(super) fn owes_acknowledgement(&self) -> bool {
        self.unreported_bytes > 0
    }

    /// What it has yet to send, or to have acknowledged.
    pub(super) fn held_bytes(&self) -> usize {
        self.let_out() + self.turns.bytes()
    }

    /// What has its place in the lane's order, and has not been acknowledged.
    fn let_out(&self) -> usize {
        self.outbox.bytes + self.unacknowledged_bytes
    }

    /// Takes a link, which carries nothing until [`Self::resume`].
    pub(super) fn set_link(&mut self, link: Link) {
        self.link = Some(link);
        self.outbox.runs = true;
    }

    pub(super) fn unlink(&mut self) -> Option<Link> {
        self.is_linked = false;
        self.woken = false;
        self.link.take()
    }

    /// Goes on after the frames that the other node's Hello says that it has.
    pub(super) fn resume(&mut self, received: u64, cx: &mut Context) {
        self.acknowledge(received, cx);
        self.is_linked = true;
        self.carried = 0;
        self.wake(cx);
    }

    pub(super) fn push(&mut self, frame: &mut wire::Frame, cx: &mut Context) {
        let held = self.turns.hold(frame, self.let_out());
        cx.budget.charge_frames(None, held.unwrap_or_else(|| self.outbox.push(frame)));
        self.wake(cx);
    }

    pub(super) fn push_took(&mut self, op: OpId, by: &str, cx: &mut Context) {
        let add = |last: &mut wire::Frame| match &mut last.kind {
            Some(Kind::Took(list)) if list.by == by => {
                list.ops.push(op);
                true
            }
            _ => false,
        };
        let new_list = || {
            let list = wire::Took { ops: vec![op], by: by.into() };
            wire::Frame { kind: Some(Kind::Took(list)) }
        };
        cx.budget.charge_frames(None, self.outbox.push_id(add, new_list));
        self.wake(cx);
    }

    pub(super) fn open_batch(&mut self, batch: &wire::Batch, cx: &mut Context) {
        self.acknowledge(batch.received, cx);
        self.received += batch.frames.len() as u64;
    }

    pub(super) fn count_received(&mut self, frame: &wire::Frame, cx: &mut Context) {
        self.unreported_bytes += weight(frame);
        if self.unreported_bytes >= ACK_BYTES {
            self.send_batch_soon(cx);
        }
    }

    pub(super) fn send_batch_soon(&mut self, cx: &mut Context) {
        self.is_batch_due = true;
        self.wake(cx);
    }

    /// The next batch to send: first those that an earlier link lost. `finish` sees only new ones.
    pub(super) fn take_batch(
        &mut self,
        finish: impl FnOnce(&mut wire::Batch),
    ) -> Option<Arc<wire::Batch>> {
        while self.outbox.bytes < BATCH_BYTES
            && let Some(mut frame) = self.turns.next(self.let_out())
        {
            self.outbox.push(&mut frame);
        }
        let lost = self.unacknowledged.get(self.carried);
        self.woken =
            self.is_linked && (lost.is_some() || self.is_batch_due || !self.outbox.is_empty());
        if !self.woken {
            return None;
        }
        if let Some(lost) = lost {
            self.carried += 1;
            return Some(lost.batch.clone());
        }
        self.is_batch_due = false;
        self.unreported_bytes = 0;
        let mut batch = wire::Batch { received: self.received, ..wire::Batch::default() };
        let mut bytes = 0;
        if let Some(chunk) = self.outbox.take() {
            batch.frames = chunk.frames;
            bytes = chunk.bytes;
        }
        finish(&mut batch);
        let batch = Arc::new(batch);
        if !batch.frames.is_empty() {
            self.unacknowledged.push_back(SentBatch { batch: batch.clone(), bytes });
            self.unacknowledged_bytes += bytes;
            self.carried += 1;
        }
        Some(batch)
    }

    /// Lets go of the batches that the other node has.
    fn acknowledge(&mut self, received: u64, cx: &mut Context) {
        let mut bytes = 0;
        while let Some(sent) = self.unacknowledged.front()
            && self.acknowledged + sent.batch.frames.len() as u64 <= received
        {
            self.acknowledged += sent.batch.frames.len() as u64;
            bytes += sent.bytes;
            self.unacknowledged.pop_front();
            self.carried = self.carried.saturating_sub(1);
        }
        cx.budget.release_frames(None, bytes);
        self.unacknowledged_bytes -= bytes;
        if let Some(link) = self.link.filter(|link| link.lane == Lane::Bulk && bytes > 0) {
            let answer_time = cx.catalog.node(link.node).answer_time;
            self.turns.on_acknowledged(bytes, self.let_out(), answer_time, cx.now);
            if self.turns.bytes() > 0 {
                self.wake(cx);
            }
        }
    }

    fn wake(&mut self, cx: &mut Context) {
        if self.is_linked && !mem::replace(&mut self.woken, true) {
            cx.out.effects.extend(self.link.map(Effect::Link));
        }
    }
}

impl fmt::Display for LaneState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { is_linked, received, acknowledged, .. } = self;
        write!(
            f,
            "linked {is_linked}, {received} frames received, {acknowledged} acknowledged, \
             {} batches unacknowledged, {} bytes unsent",
            self.unacknowledged.len(),
            self.outbox.bytes + self.turns.bytes()
        )?;
        match self.turns.bytes() {
            0 => Ok(()),
            _ => write!(f, ", behind a window of {}", self.turns.window()),
        }
    }
}
