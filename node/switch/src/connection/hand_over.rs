//! Handing one end of a live connection to another process.
//!
//! The node of the end that stays does the work. It offers the connection anew, in its own
//! process's name and with its rights, and replays to the taker what was not acknowledged. If
//! that end is a terminal's, the taker must be a class that its user could have chosen there.

use trunkline_proto::{
    message_size,
    name::{Address, STATION_HEADERS},
    v1::{self as api, Disposition, Failure, signal::Kind},
};

use super::{
    Connections, Far,
    end::{End, Rebinding},
    signal_far,
};
use crate::{
    base::{EndId, Op, Purpose, Right, Target, bad_address},
    context::{Context, Event},
};

const GREETING_BYTES: usize = 64 << 10;

impl End {
    /// Its own process asks to give it away.
    pub(super) fn ask_hand_over(
        &mut self,
        request: &api::HandOver,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        if request.body.len() > GREETING_BYTES {
            let message =
                format!("a hand-over's greeting may have {GREETING_BYTES} bytes; shorten it");
            return Err(Failure::refused(Disposition::MessageTooLong, message));
        }
        let class = match request.to.parse().map_err(bad_address)? {
            Address::Generic { class, .. } => class,
            Address::Specific(name) => name.class,
        };
        cx.require(self.process.account, Right::Call(&class))?;
        self.is_leaving = true;
        Ok(())
    }
}

impl Connections {
    /// The other end asks to be replaced. What this one sends is deferred from now on.
    pub(super) fn on_hand_over(
        &mut self,
        id: EndId,
        far: Far,
        request: api::HandOver,
        cx: &mut Context,
    ) {
        let end = self.end(id);
        let End { outgoing, incoming, is_leaving, .. } = &*end;
        if outgoing.closed || incoming.ended || outgoing.broken || incoming.broken || *is_leaving {
            let message =
                "the connection is closing, broken or being handed over; settle that first";
            let failure = Failure::refused(Disposition::TransmissionError, message);
            return signal_far(id, far, Kind::HandOverFailed(failure), cx);
        }
        let mut blocks = end.unacknowledged.clone();
        if let Some(first) = blocks.front_mut() {
            first.data = first.data.slice(first.data.len().min(request.already_read as usize)..);
        }
        let mut replay: Vec<Kind> = blocks.into_iter().map(Kind::Block).collect();
        replay.extend(outgoing.ended.then_some(Kind::EndOfData(api::Mark {})));
        replay.extend(outgoing.attention.map(|code| Kind::Attention(api::Attention { code })));
        end.rebinding = Some(Rebinding { replay, deferred: Vec::new() }.into());
        cx.out.event(Event::HandOver { end: id, request: request.into() });
    }

    /// The op that offers an end to the target of a hand-over, if that may have it.
    pub(crate) fn hand_over_op(
        &self,
        id: EndId,
        request: api::HandOver,
        target: Target,
        cx: &Context,
    ) -> Result<Box<Op>, Failure> {
        let end = &self.ends[&id];
        let [station_header, ..] = STATION_HEADERS;
        if let Some(station) = end.station_headers.get(station_header) {
            let user = cx.budget.user(end.process.account);
            cx.catalog.check_station(user, station, cx.catalog.class_name(&target))?;
        }
        let mut op = Op::new(end.process.clone(), end.number, target, cx.now, request.timeout_ms);
        op.purpose = Purpose::HandOver(self.endpoint(id).into());
        op.headers = end.station_headers.clone();
        op.size = message_size(&request.body, &op.headers);
        op.body = request.body;
        Ok(op)
    }

    /// Another process has accepted the far end.
    pub(super) fn rebind(&mut self, id: EndId, new: Far, name: String, cx: &mut Context) {
        let end = self.end(id);
        let (Some(rebinding), Some(old)) = (end.rebinding.take(), end.far.replace(new)) else {
            return;
        };
        end.peer.clone_from(&name);
        end.owed_to_nobody = end.owed;
        signal_far(id, old, Kind::HandedOver(api::Peer { name: name.clone() }), cx);
        end.signal_near(Kind::PeerChanged(api::Peer { name }), cx);
        if let Some(half) = end.half.take() {
            self.change_meeting(&half.rendezvous, |meeting| meeting.near = None);
        }
        for kind in rebinding.replay.into_iter().chain(rebinding.deferred) {
            // Answers were meant for the old holder.
            if !matches!(kind, Kind::Ack(_) | Kind::AttentionRead(_)) {
                signal_far(id, new, kind, cx);
            }
        }
    }

    /// Nobody took the far end, so its holder keeps it, and gets what was deferred.
    pub(crate) fn on_hand_over_failed(&mut self, id: EndId, failure: Failure, cx: &mut Context) {
        let Some(end) = self.ends.get_mut(&id) else { return };
        let (Some(rebinding), Some(far)) = (end.rebinding.take(), end.far) else { return };
        for kind in [Kind::HandOverFailed(failure)].into_iter().chain(rebinding.deferred) {
            signal_far(id, far, kind, cx);
        }
    }
}
