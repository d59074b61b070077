//! Frames that wait to be sent, already cut into batches.

use std::collections::VecDeque;

use trunkline_proto::{Runs, message_size, peer as wire, v1 as api};

/// Large enough to spread the cost of a write; small enough that an alarm soon gets its turn.
const BATCH_BYTES: usize = 256 << 10;

/// What a frame takes in memory beside its payload.
const FRAME_BYTES: usize = 192;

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
    /// An emptied batch, kept for its allocation.
    spare: Vec<F>,
    /// The length of the last batch: the best guess at the next.
    last_length: usize,
    pub(crate) bytes: usize,
    /// Its reader takes runs.
    pub(crate) runs: bool,
}

impl<F> Default for Outbox<F> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), spare: Vec::new(), last_length: 0, bytes: 0, runs: false }
    }
}

impl<F: Payload + Runs> Outbox<F> {
    /// Returns the bytes added.
    pub(crate) fn push(&mut self, mut frame: F) -> usize {
        let bytes = weight(&frame);
        self.bytes += bytes;
        match self.chunks.back_mut() {
            Some(chunk) if chunk.bytes + bytes <= BATCH_BYTES => {
                if !(self.runs && chunk.frames.last_mut().is_some_and(|last| last.join(&mut frame)))
                {
                    chunk.frames.push(frame);
                }
                chunk.bytes += bytes;
            }
            _ => {
                let mut frames = std::mem::take(&mut self.spare);
                frames.reserve(self.last_length);
                frames.push(frame);
                self.chunks.push_back(Chunk { frames, bytes });
            }
        }
        bytes
    }

    /// Adds an id to the last frame, if that lists ids `by` the same process; else pushes a
    /// frame that starts such a list. Returns the bytes added.
    pub(crate) fn push_id(&mut self, id: u64, by: &str) -> usize {
        if let Some(chunk) = self.chunks.back_mut().filter(|chunk| chunk.bytes < BATCH_BYTES)
            && let Some(ids) = chunk.frames.last_mut().and_then(|frame| frame.ids_by(by))
        {
            ids.push(id);
            chunk.bytes += size_of::<u64>();
            self.bytes += size_of::<u64>();
            return size_of::<u64>();
        }
        self.push(F::listing(id, by))
    }

    pub(crate) fn take(&mut self) -> Option<Chunk<F>> {
        let chunk = self.chunks.pop_front()?;
        self.bytes -= chunk.bytes;
        self.last_length = chunk.frames.len();
        Some(chunk)
    }

    pub(crate) fn recycle(&mut self, frames: Vec<F>) {
        self.spare = frames;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }
}

/// What an outbox needs to know of a frame.
pub(crate) trait Payload {
    fn payload(&self) -> usize;
    fn listing(id: u64, by: &str) -> Self;
    fn ids_by(&mut self, by: &str) -> Option<&mut Vec<u64>>;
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

    fn listing(id: u64, by: &str) -> Self {
        let succeeded = api::Succeeded { ids: vec![id], by: by.into() };
        Self { kind: Some(api::node_frame::Kind::Succeeded(succeeded)) }
    }

    fn ids_by(&mut self, by: &str) -> Option<&mut Vec<u64>> {
        match &mut self.kind {
            Some(api::node_frame::Kind::Succeeded(list)) if list.by == by => Some(&mut list.ids),
            _ => None,
        }
    }
}

impl Payload for wire::Frame {
    fn payload(&self) -> usize {
        use wire::frame::Kind;
        match &self.kind {
            Some(Kind::Transfer(transfer)) => message_size(&transfer.body, &transfer.headers),
            Some(Kind::Done(done)) => message_size(&done.body, &done.headers),
            Some(Kind::Undone(undone)) => failure_payload(undone.failure.as_ref()),
            Some(Kind::Relay(relay)) => relay.signal.as_ref().map_or(0, signal_payload),
            _ => 0,
        }
    }

    fn listing(id: u64, by: &str) -> Self {
        Self { kind: Some(wire::frame::Kind::Took(wire::Took { ops: vec![id], by: by.into() })) }
    }

    fn ids_by(&mut self, by: &str) -> Option<&mut Vec<u64>> {
        match &mut self.kind {
            Some(wire::frame::Kind::Took(list)) if list.by == by => Some(&mut list.ops),
            _ => None,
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
