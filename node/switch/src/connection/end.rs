//! One end of a connection, and the rules for what its process may send.

use std::{collections::VecDeque, fmt, sync::Arc, time::Instant};

use trunkline_proto::{
    Headers,
    v1::{self as api, ConnectionType, node_frame, signal::Kind},
};

use super::{Far, meet::Half, window::Window};
use crate::{base::Process, context::Context};

/// So many signals may wait for a hand-over, beyond the blocks and acknowledgements that two windows
/// allow. The next is illegal.
const DEFERRED_SIGNALS: usize = 512;

pub(super) struct End {
    pub(super) process: Arc<Process>,
    /// The client's own number for it.
    pub(super) number: u64,
    /// As they were when it opened.
    pub(super) terms: api::Terms,
    pub(super) window: Window,
    /// The most that it lets the other end's window grow to. Zero if neither may change.
    pub(super) widest_window: u32,
    /// Its process asked for the connection, and so needs the right to call the other's class.
    pub(super) is_caller: bool,
    /// What its offer said of a terminal. Each process that takes the other end is told the same.
    pub(super) station_headers: Headers,
    /// The other end and its process's name, once the connection is open.
    pub(super) far: Option<Far>,
    pub(super) peer: String,
    /// Set if it was opened by rendezvous.
    pub(super) half: Option<Half>,
    pub(super) active_at: Instant,
    pub(super) unacknowledged: VecDeque<api::Block>,
    pub(super) unacknowledged_bytes: usize,
    /// Whether the message that it is in the middle of sending is qualified.
    pub(super) unfinished: Option<bool>,
    /// Blocks that it was sent and has not acknowledged.
    pub(super) owed: u32,
    /// Of those, the ones from a process that has since handed its end over.
    pub(super) owed_to_nobody: u32,
    pub(super) outgoing: Direction,
    pub(super) incoming: Direction,
    /// It has asked to be handed over.
    pub(super) is_leaving: bool,
    /// Set while the other end is being handed over.
    pub(super) rebinding: Option<Box<Rebinding>>,
}

/// What has been said in one direction.
#[derive(Default)]
pub(super) struct Direction {
    pub(super) ended: bool,
    pub(super) closed: bool,
    /// The code of an attention that has not been read.
    pub(super) attention: Option<i32>,
    /// A break waits for its reset.
    pub(super) broken: bool,
}

pub(super) struct Rebinding {
    /// What the old holder was sent and has not dealt with.
    pub(super) replay: Vec<Kind>,
    /// What the staying end has sent since.
    pub(super) deferred: Vec<Kind>,
}

impl Direction {
    /// Notes a signal that goes this way. Some answer what went the other way.
    pub(super) fn note(&mut self, opposite: &mut Self, kind: &Kind) {
        match kind {
            Kind::EndOfData(_) => self.ended = true,
            Kind::Close(_) => self.closed = true,
            Kind::Attention(attention) => self.attention = Some(attention.code),
            Kind::AttentionRead(_) => opposite.attention = None,
            Kind::Break(signal) => self.broken |= signal.discard_input,
            Kind::Reset(_) => opposite.broken = false,
            _ => {}
        }
    }
}

impl End {
    pub(super) fn new(
        process: Arc<Process>,
        number: u64,
        terms: api::Terms,
        window: Window,
        now: Instant,
    ) -> Self {
        Self {
            process,
            number,
            terms,
            window,
            widest_window: 0,
            is_caller: false,
            station_headers: Headers::new(),
            far: None,
            peer: String::new(),
            half: None,
            active_at: now,
            unacknowledged: VecDeque::new(),
            unacknowledged_bytes: 0,
            unfinished: None,
            owed: 0,
            owed_to_nobody: 0,
            outgoing: Direction::default(),
            incoming: Direction::default(),
            is_leaving: false,
            rebinding: None,
        }
    }

    /// Sends a signal to the end's own process.
    pub(super) fn signal_near(&self, kind: Kind, cx: &mut Context) {
        let signal = api::Signal { connection: self.number, kind: Some(kind) };
        cx.out.tell(&self.process, node_frame::Kind::Signal(signal));
    }

    /// The rule, if any, that this end's process would break by sending a signal.
    pub(super) fn objection(&self, kind: &Kind) -> Option<&'static str> {
        let Self { outgoing: out, terms, .. } = self;
        let deferred = self.rebinding.as_ref().map_or(0, |rebinding| rebinding.deferred.len());
        let objection = match kind {
            _ if self.is_leaving => "the connection is being handed over; wait for the result",
            _ if deferred >= DEFERRED_SIGNALS + 2 * terms.window_blocks as usize => {
                "too many signals wait for a hand-over; send fewer"
            }
            Kind::Ack(ack) if ack.blocks == 0 || ack.blocks > self.owed => {
                "that is not a number of blocks that wait to be acknowledged"
            }
            Kind::Ack(_) => return None,
            _ if out.closed => "this end has closed",
            Kind::Block(_) | Kind::EndOfData(_) if out.ended => "this end has sent end of data",
            Kind::Block(_) if terms.r#type() == ConnectionType::Receive => "this end only receives",
            Kind::Block(block)
                if self.unacknowledged.len() >= terms.window_blocks as usize
                    || self.unacknowledged_bytes + block.data.len()
                        > self.window.bytes() as usize =>
            {
                "the block does not fit the window; wait for an acknowledgement"
            }
            Kind::Block(block) if self.unfinished == Some(!block.qualified) => {
                "qualified and ordinary blocks cannot share a message; end the message first"
            }
            Kind::Attention(_) if out.attention.is_some() => "the last attention is still unread",
            Kind::AttentionRead(_) if self.incoming.attention.is_none() => "no attention is unread",
            Kind::Break(signal) if signal.discard_input && out.broken => {
                "the last break still waits for its reset"
            }
            Kind::Reset(_) if !self.incoming.broken => "no break waits for a reset",
            Kind::HandedOver(_)
            | Kind::HandOverFailed(_)
            | Kind::PeerChanged(_)
            | Kind::Inactive(_)
            | Kind::Illegal(_) => "only a node sends that signal",
            _ => return None,
        };
        Some(objection)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.outgoing.closed && self.incoming.closed
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { number, peer, terms, outgoing, incoming, owed, .. } = self;
        if self.far.is_none() {
            return write!(f, "connection {number}: not yet open");
        }
        write!(
            f,
            "connection {number}: with {peer}, {} of {} blocks and {} of {} bytes unacknowledged, \
             {owed} blocks unread",
            self.unacknowledged.len(),
            terms.window_blocks,
            self.unacknowledged_bytes,
            self.window.bytes(),
        )?;
        let states = [
            (outgoing.ended, "sent end of data"),
            (incoming.ended, "got end of data"),
            (outgoing.closed, "closed here"),
            (incoming.closed, "closed there"),
            (outgoing.broken || incoming.broken, "waits for a reset"),
            (self.is_leaving || self.rebinding.is_some(), "being handed over"),
        ];
        states.iter().filter(|(holds, _)| *holds).try_for_each(|(_, state)| write!(f, ", {state}"))
    }
}
