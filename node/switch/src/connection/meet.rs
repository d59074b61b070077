//! Opening by rendezvous. Each process tells the other's node of its half, and each node opens
//! its end once it has both.

use std::sync::Arc;

use trunkline_proto::{
    Headers,
    name::SpecificName,
    peer::{self as wire, frame::Kind},
    v1::{self as api, ConnectionType, Disposition, Failure, signal},
};

use super::{Connections, Far, Wish, open::partner, signal_far};
use crate::{
    base::{EndId, Instance, Lane, NodeId, Process, SessionId, not_attached, timeout},
    context::Context,
};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rendezvous {
    /// The process of this node.
    process: Instance,
    /// The name of the other.
    peer: String,
    /// The id that they have agreed on.
    id: u32,
}

/// What an end knows of its rendezvous.
pub(super) struct Half {
    /// The other process's node.
    pub(super) node: NodeId,
    pub(super) rendezvous: Rendezvous,
}

#[derive(Default)]
pub(super) struct Meeting {
    /// It stays for the life of the connection, which keeps the id taken.
    pub(super) near: Option<EndId>,
    /// The other half, until it is paired.
    far: Option<FarHalf>,
}

struct FarHalf {
    at: Far,
    endpoint: wire::Endpoint,
}

impl Connections {
    /// Opens a process's half of a rendezvous with the process `name`.
    pub(crate) fn meet(
        &mut self,
        process: &Arc<Process>,
        name: SpecificName,
        meet: &api::Meet,
        cx: &mut Context,
    ) -> Result<(), Failure> {
        let node = cx.catalog.locate_reachable(&name)?;
        let rendezvous =
            Rendezvous { process: process.instance, peer: name.to_string(), id: meet.rendezvous };
        if self.meetings.get(&rendezvous).is_some_and(|meeting| meeting.near.is_some()) {
            let message =
                format!("connection {} with {name} is in use; choose another id", meet.rendezvous);
            return Err(Failure::refused(Disposition::DuplicateConnection, message));
        }
        let terms = meet.terms.clone().unwrap_or_default();
        let answer_time = cx.catalog.node(node).answer_time;
        let wish = Wish { terms: &terms, answer_time, is_transfer: false };
        let endpoint = self.offer_end(process, meet.id, wish, &Headers::new(), cx)?;
        let id = endpoint.end;
        self.end(id).peer = name.to_string();
        self.end(id).half = Some(Half { node, rendezvous: rendezvous.clone() });
        self.deadlines.set(id, cx.now + timeout(meet.timeout_ms));
        let meeting = wire::Meeting {
            from: process.name.to_string(),
            class: name.class,
            instance: name.instance,
            rendezvous: meet.rendezvous,
            endpoint: Some(endpoint),
        };
        cx.out.send_on(Lane::Bulk, node, Kind::Meeting(meeting.into()));
        self.change_meeting(&rendezvous, |meeting| meeting.near = Some(id));
        self.pair(&rendezvous, cx);
        Ok(())
    }

    /// Takes another process's half. `process` is the one that it asks for, if that is attached.
    pub(crate) fn on_meeting(
        &mut self,
        node: NodeId,
        meeting: wire::Meeting,
        process: Result<&Arc<Process>, Failure>,
        cx: &mut Context,
    ) {
        let endpoint = meeting.endpoint.unwrap_or_default();
        let at = Far { node, end: endpoint.end };
        let rendezvous =
            Rendezvous { process: meeting.instance, peer: meeting.from, id: meeting.rendezvous };
        let has_room = self.meetings.contains_key(&rendezvous)
            || self.rendezvous_of(meeting.instance).count() < cx.budget.limits().connections;
        let failure = match process {
            Ok(_) if has_room => {
                self.change_meeting(&rendezvous, |meeting| {
                    meeting.far = Some(FarHalf { at, endpoint })
                });
                return self.pair(&rendezvous, cx);
            }
            Ok(process) => {
                let message =
                    format!("too many connections already wait for {}; try later", process.name);
                Failure::refused(Disposition::NoResourcesForConn, message)
            }
            Err(failure) => failure,
        };
        signal_far(0, at, signal::Kind::Abort(failure), cx);
    }

    fn rendezvous_of(&self, process: Instance) -> impl Iterator<Item = &Rendezvous> {
        let first = Rendezvous { process, peer: String::new(), id: 0 };
        self.meetings
            .range(first..)
            .map(|(key, _)| key)
            .take_while(move |key| key.process == process)
    }

    pub(super) fn change_meeting(
        &mut self,
        rendezvous: &Rendezvous,
        change: impl FnOnce(&mut Meeting),
    ) {
        let meeting = self.meetings.entry(rendezvous.clone()).or_default();
        change(meeting);
        if meeting.near.is_none() && meeting.far.is_none() {
            self.meetings.remove(rendezvous);
        }
    }

    /// Opens the near end, if both halves are here and agree. Both nodes reach the same verdict.
    fn pair(&mut self, rendezvous: &Rendezvous, cx: &mut Context) {
        let Some(meeting) = self.meetings.get_mut(rendezvous) else { return };
        let Some(id) = meeting.near.filter(|id| self.ends[id].far.is_none()) else { return };
        let Some(FarHalf { at, endpoint }) = meeting.far.take() else { return };
        let peer = &rendezvous.peer;
        let ours = &self.ends[&id].terms;
        let theirs = endpoint.terms.clone().unwrap_or_default();
        if theirs.r#type() != partner(ours.r#type()) {
            let message = format!(
                "a {} end cannot pair with {peer}'s {} end; change one",
                type_name(ours.r#type()),
                type_name(theirs.r#type())
            );
            self.abort(id, Failure::refused(Disposition::TypeMismatch, message), cx);
        } else if theirs.byte_size != ours.byte_size {
            let message = format!(
                "this end's byte size is {}, and {peer}'s {}; change one",
                ours.byte_size, theirs.byte_size
            );
            self.abort(id, Failure::refused(Disposition::ByteMismatch, message), cx);
        } else {
            self.open(id, at.node, peer.clone(), &endpoint, cx);
        }
    }

    /// Withdraws a half that has not been paired.
    pub(crate) fn rescind(&mut self, session: SessionId, number: u64, cx: &mut Context) {
        if let Some(id) = self.find(session, number).filter(|id| self.ends[id].far.is_none()) {
            self.abort(id, Failure::refused(Disposition::Rescinded, "the process withdrew it"), cx);
        }
    }

    /// The other half of a rendezvous is gone, whether or not it has been paired here.
    pub(super) fn on_half_gone(&mut self, gone: Far, failure: &Failure, cx: &mut Context) {
        self.forget_far_halves(|far| far == gone);
        for id in self.select(|end| end.far == Some(gone)) {
            self.abort(id, failure.clone(), cx);
        }
    }

    pub(super) fn forget_far_halves(&mut self, is_gone: impl Fn(Far) -> bool) {
        self.meetings.retain(|_, meeting| {
            meeting.far.take_if(|half| is_gone(half.at));
            meeting.near.is_some() || meeting.far.is_some()
        });
    }

    /// Tells those who wait to meet a process that it is leaving.
    pub(super) fn refuse_meetings_with(&mut self, process: &Process, cx: &mut Context) {
        for rendezvous in self.rendezvous_of(process.instance).cloned().collect::<Vec<_>>() {
            if let Some(half) = self.meetings.remove(&rendezvous).and_then(|meeting| meeting.far) {
                signal_far(0, half.at, signal::Kind::Abort(not_attached(&process.name)), cx);
            }
        }
    }
}

fn type_name(kind: ConnectionType) -> &'static str {
    match kind {
        ConnectionType::Unspecified => "DUPLEX",
        other => other.as_str_name().trim_start_matches("CONNECTION_TYPE_"),
    }
}
