//! What the other end has sent and the program has not read. A block is acknowledged when read.

use std::{collections::VecDeque, mem};

use bytes::Buf;
use tokio::io::ReadBuf;
use trunkline_proto::v1::{self, Ack, Mark, signal::Kind};

use super::End;
use crate::{Block, Discard, Error, Event};

#[derive(Default)]
pub(super) struct Input {
    /// Blocks, break markers and the end of data. The window bounds it.
    ordered: VecDeque<Event>,
    /// Events that overtake data: the latest of each kind.
    notices: VecDeque<Event>,
    /// How much of the oldest block has been read as bytes.
    pub(super) already_read: usize,
    acks: Vec<Ack>,
    read_end_of_data: bool,
    /// This end's break discards all blocks until the other's Reset.
    pub(super) awaits_reset: bool,
    pub(super) owes_reset: bool,
}

impl Input {
    pub(super) fn notice(&mut self, event: Event) {
        self.notices.retain(|known| mem::discriminant(known) != mem::discriminant(&event));
        self.notices.push_back(event);
    }

    pub(super) fn end_of_data(&mut self) {
        self.ordered.push_back(Event::EndOfData);
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.read_end_of_data
    }

    pub(super) fn has_blocks(&self) -> bool {
        self.ordered.iter().any(|event| matches!(event, Event::Block(_)))
    }

    pub(super) fn owes_acks(&self) -> bool {
        !self.acks.is_empty()
    }

    fn acknowledge(&mut self, discarded: bool) {
        self.already_read = 0;
        match self.acks.last_mut() {
            Some(ack) if ack.discarded == discarded => ack.blocks += 1,
            _ => self.acks.push(Ack { blocks: 1, discarded }),
        }
    }

    pub(super) fn discard_blocks(&mut self) {
        for event in mem::take(&mut self.ordered) {
            match event {
                Event::Block(_) => self.acknowledge(true),
                Event::EndOfData => self.end_of_data(),
                _ => {}
            }
        }
    }

    fn pop(&mut self, discarded: bool) -> Option<Event> {
        let event = self.ordered.pop_front()?;
        match event {
            Event::Block(_) => self.acknowledge(discarded),
            Event::EndOfData => self.read_end_of_data = true,
            _ => {}
        }
        Some(event)
    }
}

impl End {
    pub(super) fn block_arrived(&mut self, block: v1::Block) {
        let v1::Block { data, end_of_message, qualified } = block;
        if self.input.awaits_reset {
            self.input.acknowledge(true);
        } else if !self.sent_close {
            let block = Block { data, end_of_message, qualified, tag: None };
            self.input.ordered.push_back(Event::Block(block));
        }
    }

    pub(super) fn break_arrived(&mut self, signal: v1::Break) {
        let (code, input) = (signal.code, &mut self.input);
        if signal.discard_output {
            input.discard_blocks();
        }
        input.owes_reset |= signal.discard_input;
        input.notice(Event::Break {
            code,
            discard: Discard::of(signal.discard_output, input.owes_reset),
        });
        input.ordered.pop_back_if(|event| matches!(event, Event::BreakMarker(_)));
        input.ordered.push_back(Event::BreakMarker(code));
    }

    pub(super) fn send_acks(&mut self) {
        self.signals.extend(self.input.acks.drain(..).map(Kind::Ack));
    }

    /// The next event. Without `data`, only one that overtakes data, or the connection's end.
    pub(crate) fn next_event(&mut self, data: bool) -> Option<Result<Event, Error>> {
        if let Some(event) = self.input.notices.pop_front() {
            if matches!(event, Event::Attention(_)) && self.may_signal() {
                self.signals.push(Kind::AttentionRead(Mark {}));
            }
            return Some(Ok(event));
        }
        if self.input.ordered.is_empty() {
            return Some(self.input_ending()?.map(|()| Event::Closed));
        }
        let event = data.then(|| self.input.pop(false))??;
        self.answer_close();
        Some(Ok(event))
    }

    /// Reads ordinary blocks as bytes. Reading none means the end of data.
    pub(crate) fn read(&mut self, buffer: &mut ReadBuf<'_>) -> Option<Result<(), Error>> {
        let room = buffer.remaining();
        while let Some(event) = self.input.ordered.front_mut().filter(|_| buffer.remaining() > 0) {
            let mut skipped = false;
            match event {
                Event::Block(block) if block.qualified => skipped = true,
                Event::Block(block) => {
                    let count = block.data.len().min(buffer.remaining());
                    buffer.put_slice(&block.data[..count]);
                    block.data.advance(count);
                    self.input.already_read += count;
                    if !block.data.is_empty() {
                        break;
                    }
                }
                Event::BreakMarker(_) => drop(self.send_owed_reset()),
                _ => {}
            }
            self.input.pop(skipped);
        }
        self.answer_close();
        if buffer.remaining() < room || room == 0 || self.input.read_end_of_data {
            return Some(Ok(()));
        }
        self.input_ending()
    }

    /// Why nothing more will arrive, if that is so.
    fn input_ending(&self) -> Option<Result<(), Error>> {
        self.ending.clone().or((self.got_close || self.sent_close).then_some(Ok(())))
    }
}
