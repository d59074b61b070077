//! What waits to go to the node, and how it is cut into batches.
//!
//! Each item stands for a pending request, an answered delivery or a block in a window, so the
//! limits on those bound the queues.

use std::{
    collections::VecDeque,
    mem,
    task::{Context, Poll, Waker},
    time::Instant,
};

use trunkline_proto::{
    Runs,
    v1::{AttachRequest, ClientFrame, Taken, client_frame::Kind},
};

use super::{Moving, OpKey, State};

/// Bounds how long an urgent frame waits behind bodies. A larger message goes alone.
const BATCH_BYTES: usize = 256 << 10;

/// Keeps a Taken frame well under [`BATCH_BYTES`].
const TAKEN_PER_FRAME: usize = 8192;

pub(super) enum Item {
    /// A request, whose frame is made when it leaves. It is skipped if it has ended by then.
    Op(OpKey),
    Frame(Kind),
}

#[derive(Default)]
pub(super) struct Outbox {
    /// Small frames that may overtake everything in `bulk`.
    pub(super) urgent: VecDeque<Item>,
    /// Bodies, and the frames that must keep their place among them.
    pub(super) bulk: VecDeque<Item>,
    pub(super) taken: Vec<u64>,
    /// Processes whose slots may differ from what the node has been told.
    pub(super) processes: Vec<u32>,
    /// Connections that may have acknowledgements or written bytes to send.
    pub(super) connections: Vec<u64>,
    pub(super) writer: Option<Waker>,
}

impl Outbox {
    pub(super) fn push_urgent(&mut self, frame: Kind) {
        self.urgent.push_back(Item::Frame(frame));
    }

    pub(super) fn push(&mut self, frame: Kind) {
        self.bulk.push_back(Item::Frame(frame));
    }

    #[inline]
    pub(super) fn writer_to_wake(&mut self) -> Option<Waker> {
        self.writer.as_ref()?;
        let idle = self.urgent.is_empty()
            && self.bulk.is_empty()
            && self.taken.is_empty()
            && self.processes.is_empty()
            && self.connections.is_empty();
        if idle { None } else { self.writer.take() }
    }

    fn pop(&mut self) -> Option<Item> {
        self.urgent.pop_front().or_else(|| self.bulk.pop_front())
    }
}

/// About what a frame takes on the wire. For the common ones, that is quicker than the truth.
fn size(frame: &Kind) -> usize {
    match frame {
        Kind::Send(send) if send.headers.is_empty() && send.label.is_none() => {
            send.body.len() + send.to.len() + 48
        }
        Kind::Reply(reply) if reply.headers.is_empty() => reply.body.len() + 48,
        _ => frame.encoded_len(),
    }
}

impl State {
    /// Takes whatever is ready for the stream numbered `epoch`.
    pub(crate) fn poll_batch(
        &mut self,
        epoch: u64,
        cx: &mut Context<'_>,
    ) -> Poll<Option<AttachRequest>> {
        if epoch != self.epoch {
            return Poll::Ready(None);
        }
        self.coalesce();
        let frames = self.cut_batch();
        if frames.is_empty() {
            match self.moving {
                Moving::Now => return Poll::Ready(None),
                Moving::Soon => {
                    if self.leave_if_free() {
                        return self.poll_batch(epoch, cx);
                    }
                }
                Moving::No => {}
            }
            self.outbox.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Some(AttachRequest { frames }))
    }

    /// Makes one frame of each kind of news that has gathered since the last batch.
    fn coalesce(&mut self) {
        for ids in mem::take(&mut self.outbox.taken).chunks(TAKEN_PER_FRAME) {
            self.outbox.push_urgent(Kind::Taken(Taken { deliveries: ids.into() }));
        }
        while let Some(process) = self.outbox.processes.pop() {
            self.settle_slots(process);
        }
        while let Some(connection) = self.outbox.connections.pop() {
            self.settle_connection(connection);
        }
    }

    fn cut_batch(&mut self) -> Vec<ClientFrame> {
        let mut frames: Vec<ClientFrame> = Vec::new();
        let (mut bytes, mut now) = (0, None);
        while let Some(item) = self.outbox.urgent.front().or(self.outbox.bulk.front()) {
            let frame = match item {
                Item::Op(key) => self.ops.get(*key).and_then(|op| op.queued_frame()),
                Item::Frame(frame) => Some(frame),
            };
            bytes += frame.map_or(0, size);
            if bytes > BATCH_BYTES && !frames.is_empty() {
                break;
            }
            let kind = match self.outbox.pop() {
                Some(Item::Op(key)) => {
                    self.hand_to_stream(key, *now.get_or_insert_with(Instant::now))
                }
                Some(Item::Frame(frame)) => Some(frame),
                None => None,
            };
            let mut frame = ClientFrame { kind };
            let last = frames.last_mut().filter(|_| self.welcome.reads_runs);
            if frame.kind.is_some() && !last.is_some_and(|last| last.join(&mut frame)) {
                frames.push(frame);
            }
        }
        frames
    }
}
