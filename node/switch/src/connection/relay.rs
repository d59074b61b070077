//! Signals on open connections: checked at the end that sends them, and passed on in order.

use trunkline_proto::{
    peer as wire,
    v1::{self as api, Disposition, Failure, signal::Kind},
};

use super::{Connections, Far, aborted, signal_far, window::REVIEW_EVERY};
use crate::{
    base::{EndId, NodeId, SessionId, reason, unpinned},
    context::Context,
};

/// A block under this size is copied to be kept, since many could each keep a whole batch alive.
const PINNING_BYTES: usize = 4 << 10;

impl Connections {
    /// Handles a signal from a client. An error says why that is illegal.
    pub(crate) fn signal(
        &mut self,
        session: SessionId,
        signal: api::Signal,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let open =
            self.find(session, signal.connection).and_then(|id| Some((id, self.ends[&id].far?)));
        let illegal = |objection| Err(Failure::refused(Disposition::TransmissionError, objection));
        match (open, signal.kind) {
            (Some((id, _)), Some(Kind::Abort(failure))) => {
                let message =
                    format!("{}: {}", self.ends[&id].process.name, reason(&failure.message));
                self.abort_far(id, aborted(message), cx);
            }
            (Some((id, _)), Some(Kind::WindowBytes(bytes))) => {
                let end = self.end(id);
                end.window.on_answer(bytes, end.unacknowledged_bytes, cx.budget);
            }
            (Some((id, far)), Some(kind)) => match self.ends[&id].objection(&kind) {
                Some(objection) => return illegal(objection),
                None => self.pass_on(id, far, kind, cx),
            },
            (Some(_), None) => return illegal("this node does not know that signal"),
            (None, Some(Kind::Block(_))) => {
                return Err(Failure::refused(
                    Disposition::NoSuchConnection,
                    "the connection is not open",
                ));
            }
            // Any other signal may well have crossed the connection's end, and loses no data.
            (None, _) => {}
        }
        Ok(())
    }

    fn pass_on(&mut self, id: EndId, far: Far, mut kind: Kind, cx: &mut Context) {
        let end = self.end(id);
        end.outgoing.note(&mut end.incoming, &kind);
        match &mut kind {
            Kind::Block(block) => {
                if block.data.len() < PINNING_BYTES {
                    block.data = unpinned(&block.data);
                }
                end.unfinished = (!block.end_of_message).then_some(block.qualified);
                end.unacknowledged_bytes += block.data.len();
                end.unacknowledged.push_back(block.clone());
                end.active_at = cx.now;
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
                if let Err(failure) = end.ask_hand_over(request, cx) {
                    return end.signal_near(Kind::HandOverFailed(failure), cx);
                }
            }
            _ => {}
        }
        if let Some(rebinding) = &mut end.rebinding {
            return rebinding.deferred.push(kind);
        }
        if end.is_finished() {
            self.remove(id, cx);
        }
        signal_far(id, far, kind, cx);
    }

    /// Handles a signal from the other end. `is_slow_consumer` says whether a session has stopped reading.
    pub(crate) fn on_relay(
        &mut self,
        node: NodeId,
        relay: wire::Relay,
        is_slow_consumer: impl Fn(SessionId, &Context) -> bool,
        cx: &mut Context,
    ) {
        let Some(api::Signal { connection: id, kind: Some(kind) }) = relay.signal else { return };
        let far = Far { node, end: relay.from_end };
        let end = self.ends.get_mut(&id);
        if let Kind::Abort(failure) = kind {
            return match end {
                // From zero, it comes from a node that has no end, such as one that refuses.
                Some(end) if far.end == 0 || end.far == Some(far) => self.abort(id, failure, cx),
                None if id == 0 => self.on_half_gone(far, &failure, cx),
                _ => {}
            };
        }
        let Some(end) = end.filter(|end| end.far == Some(far)) else { return };
        if matches!(kind, Kind::AttentionRead(_)) && end.outgoing.attention.is_none() {
            return;
        }
        end.incoming.note(&mut end.outgoing, &kind);
        match kind {
            Kind::Block(_) => {
                end.owed += 1;
                end.active_at = cx.now;
            }
            Kind::Ack(ack) => {
                let count = end.unacknowledged.len().min(ack.blocks as usize);
                let blocks = end.unacknowledged.drain(..count);
                let bytes = blocks.map(|block| block.data.len()).sum::<usize>();
                end.unacknowledged_bytes -= bytes;
                let answer_time = cx.catalog.node(node).answer_time;
                let wider = end.window.on_acknowledged(bytes, answer_time, cx.budget, cx.now);
                if let Some(wider) = wider {
                    end.signal_near(Kind::WindowBytes(wider), cx);
                    self.deadlines.set_no_later(id, cx.now + REVIEW_EVERY);
                }
            }
            Kind::HandOver(request) => return self.on_hand_over(id, far, request, cx),
            Kind::HandOverFailed(_) => end.is_leaving = false,
            _ => {}
        }
        if is_slow_consumer(end.process.session, cx) {
            return self.abort(id, aborted("a process has stopped reading its stream"), cx);
        }
        let is_finished = end.is_finished() || matches!(kind, Kind::HandedOver(_));
        end.signal_near(kind, cx);
        if is_finished {
            self.remove(id, cx);
        }
    }
}
