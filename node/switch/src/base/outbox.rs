//! Frames that wait to be sent, already cut into batches.

use std::{collections::VecDeque, mem};

use trunkline_proto::{Runs, message_size, peer as wire, v1 as api};

/// Large enough to spread the cost of a write; small enough that an alarm soon gets its turn.
pub(crate) const BATCH_BYTES: usize = 256 << 10;

/// What a frame takes in memory beside its payload.
const FRAME_BYTES: usize = 192;

/// What one more entry of a list takes.
const ID_BYTES: usize = 16;

/// What a frame counts for in the memory budget.
pub(crate) fn weight(frame: &impl Payload) -> usize {
    frame.payload() + FRAME_BYTES
}

/// One batch.
pub(crate) struct Chunk<F> {
    pub(crate) frames: Vec<F>,
    pub(crate) bytes: usize,
}

pub(crate) struct Outbox<F> {
    chunks: VecDeque<Chunk<F>>,
    /// The length of the last batch: the best guess at the next.
    last_length: usize,
    pub(crate) bytes: usize,
    /// Its reader takes runs.
    pub(crate) runs: bool,
}

impl<F> Default for Outbox<F> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), last_length: 0, bytes: 0, runs: false }
    }
}

impl<F: Payload + Runs + Default> Outbox<F> {
    /// Takes a frame, and returns the bytes added. One that joins a run need not be moved.
    pub(crate) fn push(&mut self, frame: &mut F) -> usize {
        let bytes = weight(frame);
        self.bytes += bytes;
        match self.chunks.back_mut() {
            Some(chunk) if chunk.bytes + bytes <= BATCH_BYTES => {
                if !(self.runs && chunk.frames.last_mut().is_some_and(|last| last.join(frame))) {
                    chunk.frames.push(mem::take(frame));
                }
                chunk.bytes += bytes;
            }
            _ => {
                let mut frames = Vec::with_capacity(self.last_length);
                frames.push(mem::take(frame));
                self.chunks.push_back(Chunk { frames, bytes });
            }
        }
        bytes
    }

    /// Lets `add` put one more id into the last frame, if that is a list to which it belongs.
    /// Otherwise pushes `new_list`. Returns the bytes added.
    pub(crate) fn push_id(
        &mut self,
        add: impl FnOnce(&mut F) -> bool,
        new_list: impl FnOnce() -> F,
    ) -> usize {
        if let Some(chunk) = self.chunks.back_mut().filter(|chunk| chunk.bytes < BATCH_BYTES)
            && chunk.frames.last_mut().is_some_and(add)
        {
            chunk.bytes += ID_BYTES;
            self.bytes += ID_BYTES;
            return ID_BYTES;
        }
        self.push(&mut new_list())
    }

    pub(crate) fn take(&mut self) -> Option<Chunk<F>> {
        let chunk = self.chunks.pop_front()?;
        self.bytes -= chunk.bytes;
        self.last_length = chunk.frames.len();
        Some(chunk)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }
}

/// What an outbox needs to know of a frame.
pub(crate) trait Payload {
    fn payload(&self) -> usize;
}

fn signal_payload(signal: &api::Signal) -> usize {
    match &signal.kind {
        Some(api::signal::Kind::Block(block)) => block.data.len(),
        Some(api::signal::Kind::HandOver(hand_over)) => hand_over.body.len(),
        Some(api::signal::Kind::Abort(failure)) => failure.message.len(),
        _ => 0,
    }
}

fn failure_payload(failure: Option<&api::Failure>) -> usize {
    failure.map_or(0, |failure| failure.message.len())
}

impl Payload for api::NodeFrame {
    fn payload(&self) -> usize {
        use api::node_frame::Kind;
        match &self.kind {
            Some(Kind::Deliver(deliver)) => message_size(&deliver.body, &deliver.headers),
            Some(Kind::Answered(answer)) => message_size(&answer.body, &answer.headers),
            Some(Kind::Failed(failed)) => failure_payload(failed.failure.as_ref()),
            Some(Kind::Signal(signal)) => signal_payload(signal),
            _ => 0,
        }
    }
}

impl Payload for wire::Frame {
    fn payload(&self) -> usize {
        use wire::frame::Kind;
        match &self.kind {
            Some(Kind::Transfer(transfer)) => message_size(&transfer.body, &transfer.headers),
            Some(Kind::Done(done)) => message_size(&done.body, &done.headers),
            Some(Kind::Failed(failed)) => failure_payload(failed.failure.as_ref()),
            Some(Kind::Relay(relay)) => relay.signal.as_ref().map_or(0, signal_payload),
            _ => 0,
        }
    }
}

/// A payload fit to keep for long. A small one is a slice of the batch that it came in, and
/// would keep all of that alive, uncounted.
pub(crate) fn unpinned(payload: &bytes::Bytes) -> bytes::Bytes {
    if payload.len() < BATCH_BYTES {
        bytes::Bytes::copy_from_slice(payload)
    } else {
        payload.clone()
    }
}
