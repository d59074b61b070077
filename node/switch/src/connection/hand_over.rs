//! Handing one end of a live connection to another process.
//!
//! The node of the end that stays does the work. It offers the connection anew, in its own
//! process's name and with its rights, and replays to the taker what was not acknowledged. If
//! that end is a terminal's, the taker must be a class that its user could have chosen there.

use trunkline_proto::{
    Headers, message_size,
    name::{Address, STATION_HEADERS},
    v1::{self as api, Disposition, Failure, signal::Kind},
};

use super::EndId;
use crate::{
    Right, Switch,
    origin::{OpId, Purpose, Target, bad_address},
    peer::NodeIx,
};

const GREETING_BYTES: usize = 64 << 10;

/// More than a gateway's headers ever hold. An end keeps no longer one, since they take memory.
const STATION_HEADER_BYTES: usize = 256;

/// Well above the blocks and acknowledgements that two windows allow. The next is illegal.
const DEFERRED_SIGNALS: usize = 1024;

pub(super) struct Rebinding {
    pub(super) op: OpId,
    /// What the old holder was sent and has not dealt with.
    replay: Vec<Kind>,
    /// What the staying end has sent since.
    pub(super) deferred: Vec<Kind>,
}

impl Rebinding {
    pub(super) fn is_full(&self) -> bool {
        self.deferred.len() >= DEFERRED_SIGNALS
    }
}

impl Switch {
    pub(crate) fn keep_station_headers(&mut self, id: EndId, offered: &Headers) {
        let short = |(_, value): &(&String, &String)| value.len() <= STATION_HEADER_BYTES;
        let found = STATION_HEADERS.iter().filter_map(|key| offered.get_key_value(*key));
        let kept = found.filter(short).map(|(key, value)| (key.clone(), value.clone()));
        self.connection_end(id).station_headers = kept.collect();
    }

    /// Who may be offered the other end of this one.
    fn resolve_taker(&mut self, id: EndId, to: &str) -> Result<Target, Failure> {
        let session = self.connections.ends[&id].session;
        let target = self.resolve(session, to)?;
        let [station_header, ..] = STATION_HEADERS;
        if let Some(station) = self.connections.ends[&id].station_headers.get(station_header) {
            self.check_station(session, station, self.class_name(&target))?;
        }
        Ok(target)
    }

    /// An end's own process asks to give it away.
    pub(super) fn ask_hand_over(
        &mut self,
        id: EndId,
        request: &api::HandOver,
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
        let session = self.connection_end(id).session;
        self.require(session, Right::Call(&class))?;
        self.connection_end(id).leaving = true;
        Ok(())
    }

    /// The other end asks to be replaced.
    pub(super) fn on_hand_over(&mut self, id: EndId, far: (NodeIx, EndId), request: api::HandOver) {
        let end = &self.connections.ends[&id];
        let (ours, theirs) = (&end.outgoing, &end.incoming);
        let (session, process, number) = (end.session, end.process, end.id);
        let target = if ours.closed || theirs.ended || ours.broken || theirs.broken || end.leaving {
            let message =
                "the connection is closing, broken or being handed over; settle that first";
            Err(Failure::refused(Disposition::TransmissionError, message))
        } else {
            self.resolve_taker(id, &request.to)
        };
        let target = match target {
            Ok(target) => target,
            Err(failure) => return self.signal_far(id, far, Kind::HandOverFailed(failure)),
        };
        let mut op = self.new_op(
            session,
            process,
            number,
            Purpose::HandOver(id),
            target,
            request.timeout_ms,
        );
        op.headers = self.connections.ends[&id].station_headers.clone();
        op.size = message_size(&request.body, &op.headers);
        op.body = request.body;
        let op = self.begin(op);

        let end = self.connection_end(id);
        let mut blocks = end.unacknowledged.clone();
        if let Some(first) = blocks.front_mut() {
            first.data = first.data.slice(first.data.len().min(request.already_read as usize)..);
        }
        let replay = (blocks.into_iter().map(Kind::Block))
            .chain(end.outgoing.ended.then_some(Kind::EndOfData(api::Mark {})))
            .chain(end.outgoing.attention.map(|code| Kind::Attention(api::Attention { code })))
            .collect();
        end.rebinding = Some(Rebinding { op, replay, deferred: Vec::new() }.into());
        self.route(op);
    }

    /// Another process has accepted the far end.
    pub(super) fn rebind(&mut self, id: EndId, new: (NodeIx, EndId), name: String) {
        let end = self.connection_end(id);
        let (Some(rebinding), Some(old)) = (end.rebinding.take(), end.far.replace(new)) else {
            return;
        };
        (end.peer, end.owed_to_nobody) = (name.clone(), end.owed);
        if let Some((_, rendezvous)) = end.rendezvous.take() {
            self.change_meeting(&rendezvous, |meeting| meeting.near = None);
        }
        self.signal_far(id, old, Kind::HandedOver(api::Peer { name: name.clone() }));
        self.signal_near(id, Kind::PeerChanged(api::Peer { name }));
        for kind in rebinding.replay.into_iter().chain(rebinding.deferred) {
            // Answers were meant for the old holder.
            if !matches!(kind, Kind::Ack(_) | Kind::AttentionRead(_)) {
                self.signal_far(id, new, kind);
            }
        }
    }

    pub(crate) fn hand_over_failed(&mut self, id: EndId, failure: Failure) {
        let Some(end) = self.connections.ends.get_mut(&id) else { return };
        let (Some(rebinding), Some(far)) = (end.rebinding.take(), end.far) else { return };
        for kind in [Kind::HandOverFailed(failure)].into_iter().chain(rebinding.deferred) {
            self.signal_far(id, far, kind);
        }
    }
}
