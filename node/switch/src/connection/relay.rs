//! Signals on open connections: policed at the end that sends them, and passed on in order.

use trunkline_proto::{
    peer as wire,
    v1::{self as api, ConnectionType, Disposition, Failure, node_frame, signal::Kind},
};

use super::{Direction, End, EndId, aborted};
use crate::{SessionId, Switch, destination::reason, outbox::unpinned, peer::NodeIx};

/// A block under this size is copied to be kept, since many could each keep a whole batch alive.
const PINNING_BYTES: usize = 4 << 10;

impl Direction {
    /// Notes a signal that goes this way. Some answer what went the other way.
    fn note(&mut self, opposite: &mut Self, kind: &Kind) {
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
    /// The rule, if any, that this end's process would break by sending a signal.
    fn objection(&self, kind: &Kind) -> Option<&'static str> {
        let (out, terms) = (&self.outgoing, &self.terms);
        let objection = match kind {
            _ if self.leaving => "the connection is being handed over; wait for the result",
            _ if self.rebinding.as_ref().is_some_and(|rebinding| rebinding.is_full()) => {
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
                        > terms.window_bytes as usize =>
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

    fn is_finished(&self) -> bool {
        self.outgoing.closed && self.incoming.closed
    }
}

impl Switch {
    /// Handles a signal from a client.
    pub(crate) fn signal(&mut self, session: SessionId, signal: api::Signal) {
        let api::Signal { connection, kind } = signal;
        let id = self.sessions[session].ends.get(&connection).copied();
        let open = id.and_then(|id| Some((id, self.connections.ends[&id].far?)));
        let (disposition, objection) = match (open, kind) {
            (Some((id, _)), Some(Kind::Abort(failure))) => {
                let process = self.connection_end(id).process;
                let name = &self.process(process).name;
                let failure = aborted(format!("{name}: {}", reason(&failure.message)));
                return self.abort_far(id, failure);
            }
            (Some((id, far)), Some(kind)) => match self.connection_end(id).objection(&kind) {
                None => return self.pass_on(id, far, kind),
                Some(objection) => (Disposition::TransmissionError, objection),
            },
            (Some(_), None) => {
                (Disposition::TransmissionError, "this node does not know that signal")
            }
            // Only data is worth a word: the rest may well have crossed the connection's end.
            (None, Some(Kind::Block(_))) => {
                (Disposition::NoSuchConnection, "the connection is not open")
            }
            (None, _) => return,
        };
        let kind = Some(Kind::Illegal(Failure::refused(disposition, objection)));
        self.emit(session, node_frame::Kind::Signal(api::Signal { connection, kind }));
    }

    fn pass_on(&mut self, id: EndId, far: (NodeIx, EndId), mut kind: Kind) {
        let now = self.now;
        let end = self.connection_end(id);
        end.outgoing.note(&mut end.incoming, &kind);
        match &mut kind {
            Kind::Block(block) => {
                if block.data.len() < PINNING_BYTES {
                    block.data = unpinned(&block.data);
                }
                end.unfinished = (!block.end_of_message).then_some(block.qualified);
                end.unacknowledged_bytes += block.data.len();
                end.unacknowledged.push_back(block.clone());
                end.active_at = now;
            }
            Kind::Ack(ack) => {
                let unwanted = ack.blocks.min(end.owed_to_nobody);
                end.owed -= ack.blocks;
                end.owed_to_nobody -= unwanted;
                ack.blocks -= unwanted;
                if ack.blocks == 0 {
                    return;
                }
            }
            Kind::Break(api::Break { discard_output: true, .. }) | Kind::Reset(_) => {
                end.unfinished = None;
            }
            Kind::HandOver(request) => {
                if let Err(failure) = self.ask_hand_over(id, request) {
                    return self.signal_near(id, Kind::HandOverFailed(failure));
                }
            }
            _ => {}
        }
        let end = self.connection_end(id);
        if let Some(rebinding) = &mut end.rebinding {
            return rebinding.deferred.push(kind);
        }
        if end.is_finished() {
            self.remove_end(id);
        }
        self.signal_far(id, far, kind);
    }

    /// Handles a signal from the other end.
    pub(crate) fn on_relay(&mut self, node: NodeIx, relay: wire::Relay) {
        let Some(api::Signal { connection: id, kind: Some(kind) }) = relay.signal else { return };
        let (far, now) = ((node, relay.from_end), self.now);
        let end = self.connections.ends.get_mut(&id);
        if let Kind::Abort(failure) = &kind {
            // From zero, it comes from a node that has no end, such as one that refuses.
            match end {
                Some(end) if relay.from_end == 0 || end.far == Some(far) => {
                    self.abort(id, failure.clone())
                }
                None if id == 0 => self.on_half_gone(far, failure),
                _ => {}
            }
            return;
        }
        let Some(end) = end.filter(|end| end.far == Some(far)) else { return };
        if matches!(kind, Kind::AttentionRead(_)) && end.outgoing.attention.is_none() {
            return;
        }
        end.incoming.note(&mut end.outgoing, &kind);
        match kind {
            Kind::Block(_) => (end.owed, end.active_at) = (end.owed + 1, now),
            Kind::Ack(ack) => {
                let count = end.unacknowledged.len().min(ack.blocks as usize);
                let blocks = end.unacknowledged.drain(..count);
                end.unacknowledged_bytes -= blocks.map(|block| block.data.len()).sum::<usize>();
            }
            Kind::HandOver(request) => return self.on_hand_over(id, far, request),
            Kind::HandOverFailed(_) => end.leaving = false,
            _ => {}
        }
        let finished = end.is_finished() || matches!(kind, Kind::HandedOver(_));
        let session = end.session;
        if self.is_deaf(session) {
            return self.abort(id, aborted("a process has stopped reading its stream"));
        }
        self.signal_near(id, kind);
        if finished {
            self.remove_end(id);
        }
    }
}
