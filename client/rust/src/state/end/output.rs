//! What this end sends, and the window that it must fit.

use std::{collections::VecDeque, mem};

use trunkline_proto::v1::{self, Attention, Mark, signal::Kind};

use super::{End, illegal};
use crate::{
    Acknowledgement, Block, ConnectionType, Delivered, Disposition, Error, Progress, Terms,
};

/// The largest block that is cut from written bytes.
const STREAM_BLOCK_BYTES: usize = 64 << 10;

/// How many acknowledgements of tagged blocks are kept unread. Past it, the oldest go.
const KEPT_ACKNOWLEDGEMENTS: usize = 65_536;

#[derive(Default)]
pub(super) struct Output {
    window_blocks: usize,
    window_bytes: usize,
    largest_block: usize,
    /// The length and tag of each block in the window.
    unacknowledged: VecDeque<(usize, Option<u64>)>,
    unacknowledged_bytes: usize,
    /// Written bytes that gather into one block. They always fit the window.
    tail: Vec<u8>,
    acknowledgements: VecDeque<Acknowledgement>,
    delivered: u64,
    discarded: u64,
    messages: u64,
    /// Whether the unfinished message, if there is one, is qualified.
    pub(super) open_message: Option<bool>,
    pub(super) attention_unread: bool,
    /// The end of data has been sent.
    pub(super) ended: bool,
    /// The connection ended with data unacknowledged.
    pub(super) cut_short: bool,
}

impl Output {
    pub(super) fn new(terms: &Terms, largest_block: usize) -> Self {
        let window_bytes = terms.window_bytes.max(1) as usize;
        Self {
            window_blocks: terms.window_blocks.max(1) as usize,
            window_bytes,
            largest_block: window_bytes.min(largest_block).max(1),
            ..Self::default()
        }
    }

    /// Once half of the window's blocks are used, the rest are kept for full ones.
    pub(super) fn is_tail_due(&self) -> bool {
        !self.tail.is_empty() && self.unacknowledged.len() * 2 < self.window_blocks
    }

    fn free_bytes(&self) -> Option<usize> {
        (self.unacknowledged.len() < self.window_blocks)
            .then(|| self.window_bytes.saturating_sub(self.unacknowledged_bytes))
    }

    pub(super) fn acknowledge(&mut self, blocks: usize, delivered: Delivered) {
        for (length, tag) in self.unacknowledged.drain(..blocks.min(self.unacknowledged.len())) {
            self.unacknowledged_bytes -= length;
            self.delivered += u64::from(delivered == Delivered::Yes);
            self.discarded += u64::from(delivered == Delivered::No);
            if let Some(tag) = tag {
                if self.acknowledgements.len() == KEPT_ACKNOWLEDGEMENTS {
                    self.acknowledgements.pop_front();
                }
                self.acknowledgements.push_back(Acknowledgement { tag, delivered });
            }
        }
    }

    /// No more acknowledgements will come.
    pub(super) fn give_up(&mut self, delivered: Delivered) {
        self.cut_short |= !mem::take(&mut self.tail).is_empty() || !self.unacknowledged.is_empty();
        self.acknowledge(usize::MAX, delivered);
    }
}

impl End {
    fn check_writable(&self, qualified: bool) -> Result<(), Error> {
        self.check_open()?;
        if self.terms.r#type() == ConnectionType::Receive {
            let message = "this end only receives; open a duplex connection to send";
            Err(Error::refused(Disposition::TypeMismatch, message))
        } else if self.output.ended {
            let message = "this end has sent its end of data, so it can only read";
            Err(Error::refused(Disposition::ProcessRequestedClose, message))
        } else if self.output.open_message.is_some_and(|open| open != qualified) {
            Err(illegal("a message cannot mix qualified and ordinary blocks; finish it first"))
        } else {
            Ok(())
        }
    }

    fn push_block(&mut self, block: Block) {
        let Block { data, end_of_message, qualified, tag } = block;
        let output = &mut self.output;
        output.unacknowledged.push_back((data.len(), tag));
        output.unacknowledged_bytes += data.len();
        output.open_message = (!end_of_message).then_some(qualified);
        self.signals.push(Kind::Block(v1::Block { data, end_of_message, qualified }));
    }

    pub(super) fn send_tail(&mut self) {
        if !self.output.tail.is_empty() {
            let block = Block::new(mem::take(&mut self.output.tail));
            self.push_block(block);
        }
    }

    /// The node keeps the old window open until it has the answer, so the tail goes first.
    pub(super) fn resize_window(&mut self, bytes: u32) {
        if self.may_signal() {
            self.send_tail();
            self.signals.push(Kind::WindowBytes(bytes));
        }
        self.output.window_bytes = (bytes as usize).max(self.output.largest_block);
    }

    /// Sends a block, or returns nothing if the window is too full for it.
    pub(crate) fn send_block(&mut self, block: &Block) -> Option<Result<(), Error>> {
        if self.may_signal() {
            self.send_tail();
        }
        if let Err(error) = self.check_writable(block.qualified) {
            return Some(Err(error));
        }
        let (length, largest) = (block.data.len(), self.output.largest_block);
        if length > largest {
            let message = format!(
                "a block of {length} bytes is over the limit of {largest}; send it in parts"
            );
            return Some(Err(Error::refused(Disposition::MessageTooLong, message)));
        }
        self.output.free_bytes().filter(|free| length <= *free)?;
        self.output.messages += u64::from(block.end_of_message);
        self.push_block(block.clone());
        Some(Ok(()))
    }

    /// Takes some of `bytes`, or returns nothing if the window is full.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> Option<Result<usize, Error>> {
        if let Err(error) = self.check_writable(false) {
            return Some(Err(error));
        }
        if bytes.is_empty() {
            return Some(Ok(0));
        }
        let output = &mut self.output;
        let full = (output.window_bytes / 4).clamp(1, STREAM_BLOCK_BYTES.min(output.largest_block));
        let limit = output.free_bytes().filter(|free| *free > 0)?.min(full);
        let count = bytes.len().min(limit - output.tail.len());
        output.tail.extend_from_slice(&bytes[..count]);
        output.messages += 1;
        if output.tail.len() == limit {
            self.send_tail();
        }
        Some(Ok(count))
    }

    /// Written bytes leave by themselves, so this only reports their loss.
    pub(crate) fn flush(&self) -> Result<(), Error> {
        if self.output.cut_short { self.check_open() } else { Ok(()) }
    }

    pub(crate) fn end_data(&mut self) -> Result<(), Error> {
        if self.output.ended || self.got_close || self.sent_close {
            return self.flush();
        }
        self.check_open()?;
        self.send_tail();
        self.output.ended = true;
        self.changed = true;
        if self.terms.r#type() != ConnectionType::Receive {
            self.signals.push(Kind::EndOfData(Mark {}));
        }
        Ok(())
    }

    pub(crate) fn attention(&mut self, code: i32) -> Result<(), Error> {
        self.check_open()?;
        if mem::replace(&mut self.output.attention_unread, true) {
            let message = "the other end has not read the last attention; wait until it has";
            return Err(Error::refused(Disposition::AlarmQueued, message));
        }
        self.signals.push(Kind::Attention(Attention { code }));
        Ok(())
    }

    pub(crate) fn attention_read(&self) -> Option<Result<(), Error>> {
        if self.output.attention_unread { self.check_open().err().map(Err) } else { Some(Ok(())) }
    }

    /// The next acknowledgement, or `Some(None)` if no tagged block awaits one.
    pub(crate) fn acknowledgement(&mut self) -> Option<Option<Acknowledgement>> {
        let next = self.output.acknowledgements.pop_front();
        let awaited = || self.output.unacknowledged.iter().any(|(_, tag)| tag.is_some());
        (next.is_some() || !awaited()).then_some(next)
    }

    pub(crate) fn progress(&self) -> Progress {
        let output = &self.output;
        let unacknowledged =
            output.unacknowledged.len() as u64 + u64::from(!output.tail.is_empty());
        Progress { delivered: output.delivered, discarded: output.discarded, unacknowledged }
    }

    /// Grows whenever the program finishes a message.
    pub(crate) fn messages_sent(&self) -> u64 {
        self.output.messages
    }
}
