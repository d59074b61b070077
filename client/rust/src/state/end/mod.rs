//! One end of a connection: how it lives and ends. Its two directions have a module each.

mod input;
mod output;

use std::mem;

use trunkline_proto::v1::{Failure, HandOver, Mark, signal::Kind};

use self::{input::Input, output::Output};
use super::{Waiters, clipped};
use crate::{ConnectionType, Delivered, Discard, Disposition, Error, Event, Terms};

pub(crate) struct End {
    pub(super) process: u32,
    pub(crate) peer: String,
    pub(crate) terms: Terms,
    input: Input,
    output: Output,
    sent_close: bool,
    got_close: bool,
    /// Set once the connection's number is free: nothing more may be sent.
    ending: Option<Result<(), Error>>,
    handing_over: bool,
    hand_over: Option<Result<String, Error>>,
    /// To be moved to the outbox.
    pub(super) signals: Vec<Kind>,
    /// Whether it is on the outbox's list.
    pub(super) listed: bool,
    /// Whether the waiters have anything new to look at.
    pub(super) changed: bool,
    pub(super) waiters: Waiters,
}

fn illegal(message: &str) -> Error {
    Error::refused(Disposition::TransmissionError, message)
}

impl End {
    pub(super) fn new(process: u32, peer: String, terms: Terms, largest_block: usize) -> Self {
        Self {
            process,
            peer,
            input: Input::default(),
            output: Output::new(&terms, largest_block),
            terms,
            sent_close: false,
            got_close: false,
            ending: None,
            handing_over: false,
            hand_over: None,
            signals: Vec::new(),
            listed: false,
            changed: false,
            waiters: Waiters::default(),
        }
    }

    pub(super) fn receive(&mut self, signal: Kind) {
        if self.ending.is_some() {
            return;
        }
        self.changed = true;
        match signal {
            Kind::Block(block) => self.block_arrived(block),
            Kind::Ack(ack) => {
                let delivered = if ack.discarded { Delivered::No } else { Delivered::Yes };
                self.output.acknowledge(ack.blocks as usize, delivered);
            }
            Kind::EndOfData(_) => self.input.end_of_data(),
            Kind::Close(_) => {
                self.got_close = true;
                self.output.give_up(Delivered::No);
                self.answer_close();
            }
            Kind::Abort(failure) => self.finish(Err(failure.into())),
            Kind::Attention(attention) => self.input.notice(Event::Attention(attention.code)),
            Kind::AttentionRead(_) => self.output.attention_unread = false,
            Kind::Break(signal) => self.break_arrived(signal),
            Kind::Reset(_) => self.input.awaits_reset = false,
            Kind::HandedOver(peer) => {
                let message = format!("the connection now belongs to {}", peer.name);
                self.hand_over = Some(Ok(peer.name));
                self.finish(Err(Error::refused(Disposition::NoSuchConnection, message)));
            }
            Kind::HandOverFailed(failure) => {
                self.handing_over = false;
                self.hand_over = Some(Err(failure.into()));
                self.answer_close();
            }
            Kind::PeerChanged(peer) => {
                self.peer.clone_from(&peer.name);
                self.input.notice(Event::PeerChanged(peer.name));
            }
            Kind::Inactive(_) => self.input.notice(Event::Inactive),
            Kind::Illegal(failure) => self.input.notice(Event::Illegal(failure.into())),
            Kind::WindowBytes(bytes) => self.resize_window(bytes),
            Kind::HandOver(_) => {}
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ending.is_some()
    }

    /// Whether anything but Abort may be sent now.
    fn may_signal(&self) -> bool {
        self.ending.is_none() && !self.sent_close && !self.handing_over
    }

    fn check_open(&self) -> Result<(), Error> {
        if let Some(Err(error)) = &self.ending {
            Err(error.clone())
        } else if self.got_close {
            let message = format!("{} has closed the connection", self.peer);
            Err(Error::refused(Disposition::ProcessRequestedClose, message))
        } else if self.sent_close {
            Err(Error::refused(Disposition::NoSuchConnection, "this end has closed the connection"))
        } else {
            Ok(())
        }
    }

    /// Whether the next batch should carry something of this end's.
    pub(super) fn has_news(&self) -> bool {
        self.may_signal() && (self.input.owes_acks() || self.output.is_tail_due())
    }

    pub(super) fn send_news(&mut self) {
        if self.may_signal() {
            self.send_acks();
            if self.output.is_tail_due() {
                self.send_tail();
            }
        }
    }

    pub(crate) fn send_break(&mut self, code: i32, discard: Discard) -> Result<(), Error> {
        self.check_open()?;
        let (discard_output, discard_input) = (discard.output(), discard.input());
        if discard_input && self.input.awaits_reset {
            return Err(illegal("the other end has not reset the last break; wait until it has"));
        }
        self.send_tail();
        if discard_output {
            self.output.open_message = None;
        }
        if discard_input {
            self.input.awaits_reset = true;
            self.input.discard_blocks();
        }
        let signal = trunkline_proto::v1::Break { code, discard_output, discard_input };
        self.signals.push(Kind::Break(signal));
        Ok(())
    }

    pub(crate) fn reset(&mut self) -> Result<(), Error> {
        self.check_open()?;
        if !self.send_owed_reset() {
            return Err(illegal(
                "no break awaits a reset; reset only after one that discards input",
            ));
        }
        Ok(())
    }

    fn send_owed_reset(&mut self) -> bool {
        let owed = self.check_open().is_ok() && mem::take(&mut self.input.owes_reset);
        if owed {
            self.send_tail();
            self.output.open_message = None;
            self.signals.push(Kind::Reset(Mark {}));
        }
        owed
    }

    /// Answers the other end's Close once all that it sent has been read.
    fn answer_close(&mut self) {
        if self.got_close && self.sent_close {
            self.finish(Ok(()));
        } else if self.got_close && !self.input.has_blocks() {
            self.send_close();
        }
    }

    fn send_close(&mut self) {
        if self.may_signal() {
            self.send_tail();
            self.send_acks();
            self.signals.push(Kind::Close(Mark {}));
            self.sent_close = true;
            self.answer_close();
        }
    }

    pub(crate) fn close(&mut self) {
        self.send_close();
        self.input.discard_blocks();
        self.changed = true;
    }

    /// How an orderly close came out, once it has.
    pub(crate) fn closed(&self) -> Option<Result<(), Error>> {
        Some(self.ending.clone()?.and_then(|()| {
            if !self.output.cut_short {
                return Ok(());
            }
            let message = format!("{} closed the connection before it had read all", self.peer);
            Err(Error::new(Disposition::ProcessRequestedClose, Delivered::Unknown, message))
        }))
    }

    pub(crate) fn abort(&mut self, reason: String) {
        if self.ending.is_some() {
            return;
        }
        if self.may_signal() {
            self.send_tail();
            self.send_acks();
        }
        let failure =
            Failure::new(Disposition::ConnectionAborted, Delivered::Unknown, clipped(reason));
        self.signals.push(Kind::Abort(failure.clone()));
        self.finish(Err(failure.into()));
    }

    /// The program has dropped this end.
    pub(super) fn leave(&mut self) {
        let receives_only = self.terms.r#type() == ConnectionType::Receive;
        let done = self.output.ended || self.got_close || receives_only && self.input.is_at_end();
        if done && !self.handing_over {
            self.send_close();
        } else if !self.sent_close {
            self.abort("the other end dropped the connection without closing it".into());
        }
    }

    pub(super) fn finish(&mut self, ending: Result<(), Error>) {
        if self.ending.is_none() {
            // Whatever befalls the other end after its Close, all that it sent is here.
            self.ending = Some(if self.got_close { Ok(()) } else { ending });
            self.output.give_up(Delivered::Unknown);
            self.changed = true;
        }
    }

    pub(crate) fn begin_hand_over(&mut self, mut request: HandOver) -> Result<(), Error> {
        self.check_open()?;
        // The next owner would not know that it is owed.
        self.send_owed_reset();
        self.send_tail();
        self.send_acks();
        request.already_read = self.input.already_read as u32;
        self.signals.push(Kind::HandOver(request));
        self.handing_over = true;
        Ok(())
    }

    /// How a hand-over came out, once it has.
    pub(crate) fn handed_over(&mut self) -> Option<Result<String, Error>> {
        let lost = self.ending.as_ref().and_then(|_| self.check_open().err());
        self.hand_over.take().or(lost.map(Err))
    }
}
