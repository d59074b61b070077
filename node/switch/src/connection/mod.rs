//! Connections. Each has two ends, and each end belongs to the switch of its process.
//!
//! A switch polices what its own end sends, keeps it until it is acknowledged, and relays it
//! on the bulk lane. Windows are reserved when an end is made, so relaying never has to wait.

mod hand_over;
mod meet;
mod open;
mod relay;

use std::{
    collections::{BTreeMap, VecDeque},
    time::Instant,
};

use rustc_hash::FxHashMap;
use trunkline_proto::{
    Headers,
    peer::{self as wire, frame::Kind},
    v1::{self as api, Delivered, Disposition, Failure, node_frame, signal},
};

pub(crate) use self::open::offer_withdrawn;
use self::{
    hand_over::Rebinding,
    meet::{Meeting, Rendezvous},
};
use crate::{
    Lane, Right, SessionId, Switch, check, peer::NodeIx, process::Instance, sorted, timers::Timer,
};

/// An end's number at its node. It is never zero.
pub(crate) type EndId = u64;

#[derive(Default)]
pub(crate) struct Connections {
    pub(crate) ends: FxHashMap<EndId, End>,
    pub(crate) meetings: BTreeMap<Rendezvous, Meeting>,
    pub(crate) reserved_bytes: usize,
}

pub(crate) struct End {
    pub(crate) process: Instance,
    session: SessionId,
    /// The client's number for it.
    id: u64,
    terms: api::Terms,
    /// Its process asked for the connection, and so needs the right to call the other's class.
    dialled: bool,
    /// What its offer said of a terminal. Each process that takes the other end is told the same.
    station_headers: Headers,
    /// The other end and its process's name, once the connection is open.
    far: Option<(NodeIx, EndId)>,
    peer: String,
    /// How it was opened, if by rendezvous.
    rendezvous: Option<(NodeIx, Rendezvous)>,
    /// Its deadline while it waits for a rendezvous; later, its next check for inactivity.
    timer: Option<Instant>,
    active_at: Instant,
    unacknowledged: VecDeque<api::Block>,
    unacknowledged_bytes: usize,
    /// Whether the message that it is in the middle of sending is qualified.
    unfinished: Option<bool>,
    /// Blocks that it was sent and has not acknowledged.
    owed: u32,
    /// Of those, the ones from a process that has since handed its end over.
    owed_to_nobody: u32,
    outgoing: Direction,
    incoming: Direction,
    /// It has asked to be handed over.
    leaving: bool,
    /// The other end has.
    rebinding: Option<Box<Rebinding>>,
}

/// What has been said in one direction.
#[derive(Default)]
struct Direction {
    ended: bool,
    closed: bool,
    /// The code of an attention that has not been read.
    attention: Option<i32>,
    /// A break that waits for its reset.
    broken: bool,
}

impl End {
    /// One line, for the debugger.
    pub(crate) fn describe(&self) -> String {
        if self.far.is_none() {
            return format!("connection {}: not yet open", self.id);
        }
        let (terms, out, incoming) = (&self.terms, &self.outgoing, &self.incoming);
        let states = [
            (out.ended, ", sent end of data"),
            (incoming.ended, ", got end of data"),
            (out.closed, ", closed here"),
            (incoming.closed, ", closed there"),
            (out.broken || incoming.broken, ", waits for a reset"),
            (self.leaving || self.rebinding.is_some(), ", being handed over"),
        ];
        format!(
            "connection {}: with {}, {} of {} blocks and {} of {} bytes unacknowledged, {} blocks unread{}",
            self.id,
            self.peer,
            self.unacknowledged.len(),
            terms.window_blocks,
            self.unacknowledged_bytes,
            terms.window_bytes,
            self.owed,
            states.iter().filter_map(|&(holds, text)| holds.then_some(text)).collect::<String>()
        )
    }
}

impl Switch {
    fn connection_end(&mut self, id: EndId) -> &mut End {
        self.connections.ends.get_mut(&id).expect("an end is only used while it lasts")
    }

    pub(crate) fn remove_end(&mut self, id: EndId) -> Option<End> {
        self.set_end_timer(id, None);
        let end = self.connections.ends.remove(&id)?;
        self.connections.reserved_bytes -= end.terms.window_bytes as usize;
        self.account_mut(end.session).window_bytes -= end.terms.window_bytes as usize;
        self.sessions[end.session].ends.remove(&end.id);
        self.process(end.process).connections -= 1;
        self.recount(end.process);
        if let Some((_, rendezvous)) = &end.rendezvous {
            self.change_meeting(rendezvous, |meeting| meeting.near = None);
        }
        if let Some(rebinding) = &end.rebinding {
            self.withdraw(rebinding.op, Disposition::Rescinded, String::new());
        }
        Some(end)
    }

    fn set_end_timer(&mut self, id: EndId, at: Option<Instant>) {
        let Some(end) = self.connections.ends.get_mut(&id) else { return };
        if let Some(set) = std::mem::replace(&mut end.timer, at) {
            self.timers.clear(set, Timer::End(id));
        }
        if let Some(at) = at {
            self.timers.set(at, Timer::End(id));
        }
    }

    pub(crate) fn end_timer(&mut self, id: EndId) {
        let (now, period) = (self.now, self.config.limits.inactive_after);
        let end = self.connection_end(id);
        if end.far.is_none() {
            let message =
                format!("{} did not open its end in time; allow a longer timeout", end.peer);
            return self.abort(id, Failure::refused(Disposition::TimeoutExceeded, message));
        }
        let inactive = end.active_at + period <= now;
        if inactive {
            end.active_at = now;
        }
        let next = end.active_at + period;
        self.set_end_timer(id, Some(next));
        if inactive {
            self.signal_near(id, signal::Kind::Inactive(api::Mark {}));
        }
    }

    /// Sends a signal to the end's own process.
    fn signal_near(&mut self, id: EndId, kind: signal::Kind) {
        let end = self.connection_end(id);
        let (session, signal) = (end.session, api::Signal { connection: end.id, kind: Some(kind) });
        self.emit(session, node_frame::Kind::Signal(signal));
    }

    /// Sends a signal to an end at any node.
    fn signal_far(&mut self, from_end: EndId, (node, to_end): (NodeIx, EndId), kind: signal::Kind) {
        let signal = Some(api::Signal { connection: to_end, kind: Some(kind) });
        self.tell(node, Lane::Bulk, Kind::Relay(wire::Relay { from_end, signal }));
    }

    /// Removes an end, and tells the other.
    fn abort_far(&mut self, id: EndId, failure: Failure) {
        let Some(end) = self.remove_end(id) else { return };
        // The other half of a rendezvous may not have become an end, so it is named by this one.
        let far = end.rendezvous.map(|(node, _)| (node, 0)).or(end.far);
        if let Some(far) = far {
            self.signal_far(id, far, signal::Kind::Abort(failure));
        }
    }

    /// Removes an end, and tells its process and the other end.
    fn abort(&mut self, id: EndId, failure: Failure) {
        let Some(end) = self.connections.ends.get(&id) else { return };
        if end.far.is_some() {
            self.signal_near(id, signal::Kind::Abort(failure.clone()));
        } else {
            self.emit_failed(end.session, end.id, failure.clone());
        }
        self.abort_far(id, aborted(failure.message));
    }

    fn select_ends(&self, test: impl Fn(&End) -> bool) -> Vec<EndId> {
        sorted(self.connections.ends.iter().filter(|(_, end)| test(end)).map(|(&id, _)| id))
    }

    /// Processes, given in order, are leaving.
    pub(crate) fn abort_connections_of(&mut self, instances: &[Instance]) {
        if instances.iter().any(|instance| self.processes[instance].connections > 0) {
            for id in self.select_ends(|end| instances.binary_search(&end.process).is_ok()) {
                let process = self.connection_end(id).process;
                let name = self.process(process).name.clone();
                self.abort(id, aborted(format!("{name} went away without closing the connection")));
            }
        }
        for &instance in instances {
            self.refuse_meetings_with(instance);
        }
    }

    pub(crate) fn abort_forbidden_connections(&mut self) {
        for id in self.select_ends(|end| end.dialled) {
            let Some(end) = self.connections.ends.get(&id) else { continue };
            // An offer that nobody has accepted has no peer yet, and is withdrawn as a send.
            if let Some((class, _)) = end.peer.split_once('@')
                && let Err(failure) = check(&self.account(end.session).user, Right::Call(class))
            {
                let delivered = if end.far.is_some() { Delivered::Unknown } else { Delivered::No };
                self.abort(id, Failure::new(Disposition::NotPermitted, delivered, failure.message));
            }
        }
    }

    pub(crate) fn abort_connections_to(&mut self, node: NodeIx) {
        let leads_there = |end: &End| {
            end.far.map(|(node, _)| node).or(end.rendezvous.as_ref().map(|(node, _)| *node))
                == Some(node)
        };
        for id in self.select_ends(leads_there) {
            let name = &self.peers[node].name;
            let message = format!("{name} restarted or fell silent; connect again");
            self.abort(
                id,
                Failure::new(Disposition::DestinationHostDied, Delivered::Unknown, message),
            );
        }
        self.forget_meetings(|far_node, _| far_node == node);
    }
}

fn aborted(message: impl Into<String>) -> Failure {
    Failure::new(Disposition::ConnectionAborted, Delivered::Unknown, message)
}
