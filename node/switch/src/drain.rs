//! Draining: a node takes no new work and no new clients, and tells its clients to move.
//!
//! It still takes the sends of the clients that it has. Work in hand may need them to finish, and
//! a send that crossed the order to move must not fail.

use std::time::Instant;

use trunkline_proto::v1::{self as api, Disposition, Failure, node_frame};

use crate::{Identity, Switch, class::ClassId, origin::Op, peer::HERE, sorted};

impl Switch {
    /// Begins to drain. Doing so again changes nothing.
    pub fn drain(&mut self, now: Instant) {
        if self.is_draining() {
            return;
        }
        self.input(now, |switch| {
            switch.farewell = Some(u64::MAX);
            for instance in sorted(switch.processes.keys().copied()) {
                let process = &switch.processes[&instance];
                match (process.class, process.launch) {
                    (_, Some(_)) => switch.terminate(instance, "its node is draining"),
                    (Some(class), None) => switch.classes[class].moving |= !process.stopping,
                    (None, None) => {}
                }
                switch.recount(instance);
            }
            for session in sorted(switch.sessions.keys()) {
                if !switch.sessions[session].identity.is_resident() {
                    switch.emit_urgent(session, node_frame::Kind::Move(api::Move {}));
                }
            }
            switch.review_all();
        });
        // The adverts are out by now, so this follows them.
        self.input(now, |switch| switch.farewell = Some(switch.sync_all()));
    }

    pub fn is_draining(&self) -> bool {
        self.farewell.is_some()
    }

    /// Whether a draining node has no work in hand, and none is on its way to it.
    pub fn is_drained(&self) -> bool {
        let confirmed = |sync| self.peers[1..].iter().all(|peer| !peer.up || peer.synced >= sync);
        self.farewell.is_some_and(confirmed)
            && self.origin.ops.is_empty()
            && !self.processes.values().any(|process| process.is_busy())
            && self.is_flushed()
    }

    /// Whether clients have taken, and other nodes acknowledged, all that was meant for them.
    pub fn is_flushed(&self) -> bool {
        self.sessions.values().all(|session| session.unread_bytes() == 0)
            && !self.peers.iter().any(|peer| peer.trunk.has_undelivered())
    }

    pub fn has_clients(&self) -> bool {
        !self.sessions.is_empty()
    }

    /// Refuses newcomers to a draining node. What it started cannot go elsewhere.
    pub(crate) fn check_welcome(&self, identity: &Identity) -> Result<(), Failure> {
        if self.is_draining() && !identity.is_resident() { Err(self.stopping()) } else { Ok(()) }
    }

    /// Whether a waiting op must be given back, since nothing elsewhere is about to serve it and
    /// its client cannot move until it ends. A client with work in hand could not move anyway.
    pub(crate) fn is_stranded(&self, op: &Op, class: ClassId, within: &str) -> bool {
        let has_hope = self.classes[class].servers.iter().any(|server| {
            (server.stock.slots > 0 || server.stock.launched > 0)
                && server.node != HERE
                && self.peers[server.node].up
                && self.directory.includes(within, server.node)
        });
        let mut processes = self.sessions[op.session].processes.values();
        !has_hope
            && op.sponsor.is_none()
            && !self.sessions[op.session].identity.is_resident()
            && processes.all(|process| self.processes[process].holding == 0)
    }

    pub(crate) fn stopping(&self) -> Failure {
        let message = format!("{} is stopping; use another node", self.config.node);
        Failure::refused(Disposition::ShuttingDown, message)
    }
}
