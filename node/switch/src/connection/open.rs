//! Making ends, and opening a connection by an offer, which is allocated like a message.

use std::collections::VecDeque;

use trunkline_proto::{
    Headers,
    peer::{self as wire, frame::Kind},
    v1::{self as api, ConnectionType, Disposition, Failure, node_frame, signal},
};

use super::{Direction, End, EndId};
use crate::{Lane, Switch, destination::OpKey, origin::Purpose, peer::NodeIx, process::Instance};

const LARGEST_WINDOW: usize = 1 << 20;
const SMALLEST_WINDOW: usize = 16 << 10;
const WINDOW_BLOCKS: u32 = 256;

/// The type that pairs with another.
pub(super) fn partner(kind: ConnectionType) -> ConnectionType {
    match kind {
        ConnectionType::Unspecified => ConnectionType::Unspecified,
        ConnectionType::Send => ConnectionType::Receive,
        ConnectionType::Receive => ConnectionType::Send,
        ConnectionType::UserTelnet => ConnectionType::ServerTelnet,
        ConnectionType::ServerTelnet => ConnectionType::UserTelnet,
    }
}

pub(crate) fn offer_withdrawn() -> Failure {
    Failure::refused(Disposition::ConnectionAborted, "the other process withdrew its offer")
}

/// What was asked for, within what may be had. Zero asks for the most.
fn granted(asked: u32, most: u32) -> u32 {
    if asked == 0 { most } else { asked.min(most) }
}

impl Switch {
    /// Makes an end that is not yet open, on terms of its process's asking.
    pub(crate) fn offer_end(
        &mut self,
        process: Instance,
        id: u64,
        asked: &api::Terms,
    ) -> Result<EndId, Failure> {
        if asked.byte_size > 255 {
            let message =
                format!("a byte size of {} is not possible; use 1 to 255", asked.byte_size);
            return Err(Failure::refused(Disposition::ByteMismatch, message));
        }
        let terms = api::Terms {
            r#type: asked.r#type().into(),
            byte_size: if asked.byte_size == 0 { 8 } else { asked.byte_size },
            window_blocks: granted(asked.window_blocks, WINDOW_BLOCKS),
            window_bytes: granted(asked.window_bytes, self.fair_window()),
            handed_over_by: String::new(),
        };
        self.new_end(process, id, terms).inspect(|&end| self.connection_end(end).dialled = true)
    }

    /// Windows shrink as connections multiply, so that thousands fit where a few are fast.
    fn fair_window(&self) -> u32 {
        let share = self.config.limits.window_bytes() / (8 * self.connections.ends.len().max(1));
        share.clamp(SMALLEST_WINDOW, LARGEST_WINDOW) as u32
    }

    fn new_end(
        &mut self,
        instance: Instance,
        id: u64,
        terms: api::Terms,
    ) -> Result<EndId, Failure> {
        let (limits, process) = (&self.config.limits, &self.processes[&instance]);
        let reserved = self.connections.reserved_bytes + terms.window_bytes as usize;
        let full = |message| Err(Failure::refused(Disposition::NoResourcesForConn, message));
        if process.connections >= limits.connections {
            let (name, limit) = (&process.name, limits.connections);
            return full(format!(
                "{name} has {limit} connections; close some, or raise --max-connections"
            ));
        }
        let session = process.session;
        let by_user = self.account(session).window_bytes + terms.window_bytes as usize;
        let refusal = (Disposition::NoResourcesForConn, "connections", "--memory");
        self.check_limit(session, (by_user, reserved), limits.window_bytes(), refusal)?;
        let end = End {
            process: instance,
            session,
            id,
            terms,
            dialled: false,
            station_headers: Headers::new(),
            far: None,
            peer: String::new(),
            rendezvous: None,
            timer: None,
            active_at: self.now,
            unacknowledged: VecDeque::new(),
            unacknowledged_bytes: 0,
            unfinished: None,
            owed: 0,
            owed_to_nobody: 0,
            outgoing: Direction::default(),
            incoming: Direction::default(),
            leaving: false,
            rebinding: None,
        };
        let end_id = self.next_serial();
        self.connections.reserved_bytes = reserved;
        self.account_mut(session).window_bytes = by_user;
        self.connections.ends.insert(end_id, end);
        self.sessions[session].ends.insert(id, end_id);
        self.process(instance).connections += 1;
        Ok(end_id)
    }

    /// An end, as the other node is told of it.
    pub(crate) fn joint(&self, id: EndId) -> wire::Joint {
        let end = &self.connections.ends[&id];
        let handed_over_by = if end.far.is_some() { end.peer.clone() } else { String::new() };
        wire::Joint { end: id, terms: Some(api::Terms { handed_over_by, ..end.terms.clone() }) }
    }

    /// Opens an end, with the smaller of the two ends' windows.
    pub(super) fn open_end(&mut self, id: EndId, node: NodeIx, peer: String, far: &wire::Joint) {
        let (now, theirs) = (self.now, far.terms.clone().unwrap_or_default());
        let end = self.connection_end(id);
        let reserved = end.terms.window_bytes;
        end.terms.window_bytes = granted(theirs.window_bytes, reserved);
        end.terms.window_blocks = granted(theirs.window_blocks, end.terms.window_blocks);
        (end.far, end.peer, end.active_at) = (Some((node, far.end)), peer.clone(), now);
        let (session, freed) = (end.session, reserved - end.terms.window_bytes);
        let opened = api::Opened { id: end.id, peer, terms: Some(end.terms.clone()) };
        self.connections.reserved_bytes -= freed as usize;
        self.account_mut(session).window_bytes -= freed as usize;
        self.set_end_timer(id, Some(now + self.config.limits.inactive_after));
        self.emit(session, node_frame::Kind::Opened(opened.into()));
    }

    /// A process accepts an offer, as its connection number `id`.
    pub(crate) fn accept_offer(
        &mut self,
        instance: Instance,
        id: u64,
        op: Option<OpKey>,
        (from, joint): (String, wire::Joint),
    ) {
        let session = self.process(instance).session;
        let Some((node, op)) = op else { return self.emit_failed(session, id, offer_withdrawn()) };
        let mut terms = joint.terms.clone().unwrap_or_default();
        terms.set_type(partner(terms.r#type()));
        // The end that stays in a hand-over is already using its window.
        if terms.handed_over_by.is_empty() {
            terms.window_bytes = granted(terms.window_bytes, self.fair_window());
        }
        match self.new_end(instance, id, terms) {
            Ok(end) => {
                let accepted = Some(self.joint(end).into());
                self.open_end(end, node, from, &joint);
                let by = self.process(instance).name.to_string();
                // On the lane of the signals, so that none of them can overtake it.
                let done = wire::Done { op, by, accepted, ..wire::Done::default() };
                self.tell(node, Lane::Bulk, Kind::Done(done));
            }
            Err(failure) => {
                self.emit_failed(session, id, failure.clone());
                self.tell_undone(node, Lane::Messages, op, failure);
            }
        }
    }

    /// An offer was accepted; `purpose` is None if its op had ended meanwhile.
    pub(crate) fn on_accepted(
        &mut self,
        node: NodeIx,
        purpose: Option<Purpose>,
        by: String,
        far: &wire::Joint,
    ) {
        match purpose {
            Some(Purpose::Connect(end)) => self.open_end(end, node, by, far),
            Some(Purpose::HandOver(end)) => self.rebind(end, (node, far.end), by),
            _ => self.signal_far(0, (node, far.end), signal::Kind::Abort(offer_withdrawn())),
        }
    }
}
