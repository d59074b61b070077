//! Opening by rendezvous. Each process tells the other's node of its half, and each node opens
//! its end once it has both.

use trunkline_proto::{
    name::SpecificName,
    peer::{self as wire, frame::Kind},
    v1::{self as api, ConnectionType, Disposition, Failure, signal},
};

use super::{EndId, open::partner};
use crate::{
    Lane, Right, SessionId, Switch, Violation,
    origin::{bad_address, timeout},
    peer::NodeIx,
    process::{Instance, not_attached},
};

/// A process of this node, the name of the other, and the id that they agreed on.
pub(crate) type Rendezvous = (Instance, String, u32);

#[derive(Default)]
pub(crate) struct Meeting {
    /// It stays for the life of the connection, which keeps the id taken.
    pub(super) near: Option<EndId>,
    /// The other half, until it is paired.
    far: Option<(NodeIx, wire::Joint)>,
}

impl Switch {
    pub(crate) fn meet(&mut self, session: SessionId, meet: api::Meet) -> Result<(), Violation> {
        if let Some(instance) = self.requester(session, meet.id, meet.process)?
            && let Err(failure) = self.open_half(session, instance, &meet)
        {
            self.emit_failed(session, meet.id, failure);
        }
        Ok(())
    }

    fn open_half(
        &mut self,
        session: SessionId,
        instance: Instance,
        meet: &api::Meet,
    ) -> Result<(), Failure> {
        let name: SpecificName = meet.to.parse().map_err(bad_address)?;
        self.require(session, Right::Call(&name.class))?;
        let node = self.locate_reachable(&name)?;
        let rendezvous = (instance, name.to_string(), meet.rendezvous);
        if self.connections.meetings.get(&rendezvous).is_some_and(|meeting| meeting.near.is_some())
        {
            let message =
                format!("connection {} with {name} is in use; choose another id", meet.rendezvous);
            return Err(Failure::refused(Disposition::DuplicateConnection, message));
        }
        let id = self.offer_end(instance, meet.id, &meet.terms.clone().unwrap_or_default())?;
        let end = self.connection_end(id);
        (end.peer, end.rendezvous) = (name.to_string(), Some((node, rendezvous.clone())));
        self.set_end_timer(id, Some(self.now + timeout(meet.timeout_ms)));
        let meeting = wire::Meeting {
            from: self.process(instance).name.to_string(),
            class: name.class,
            instance: name.instance,
            rendezvous: meet.rendezvous,
            joint: Some(self.joint(id)),
        };
        self.tell(node, Lane::Bulk, Kind::Meeting(meeting.into()));
        self.change_meeting(&rendezvous, |meeting| meeting.near = Some(id));
        self.pair(&rendezvous);
        Ok(())
    }

    pub(crate) fn on_meeting(&mut self, node: NodeIx, meeting: wire::Meeting) {
        let joint = meeting.joint.unwrap_or_default();
        let rendezvous = (meeting.instance, meeting.from, meeting.rendezvous);
        let admitted = self.find_process(&meeting.class, meeting.instance).and_then(|process| {
            let awaited = self.connections.meetings.contains_key(&rendezvous);
            if awaited
                || self.meetings_of(meeting.instance).count() < self.config.limits.connections
            {
                return Ok(());
            }
            let message =
                format!("too many connections already wait for {}; try later", process.name);
            Err(Failure::refused(Disposition::NoResourcesForConn, message))
        });
        match admitted {
            Ok(()) => {
                self.change_meeting(&rendezvous, |meeting| meeting.far = Some((node, joint)));
                self.pair(&rendezvous);
            }
            Err(failure) => self.signal_far(0, (node, joint.end), signal::Kind::Abort(failure)),
        }
    }

    fn meetings_of(&self, instance: Instance) -> impl Iterator<Item = (&Rendezvous, &Meeting)> {
        let first = |instance| (instance, String::new(), 0);
        self.connections.meetings.range(first(instance)..first(instance + 1))
    }

    pub(super) fn change_meeting(
        &mut self,
        rendezvous: &Rendezvous,
        change: impl FnOnce(&mut Meeting),
    ) {
        let meeting = self.connections.meetings.entry(rendezvous.clone()).or_default();
        change(meeting);
        if meeting.near.is_none() && meeting.far.is_none() {
            self.connections.meetings.remove(rendezvous);
        }
    }

    /// Opens the near end, if both halves are here and agree. Both nodes reach the same verdict.
    fn pair(&mut self, rendezvous: &Rendezvous) {
        let Some(meeting) = self.connections.meetings.get_mut(rendezvous) else { return };
        let Some(id) = meeting.near.filter(|id| self.connections.ends[id].far.is_none()) else {
            return;
        };
        let Some((node, joint)) = meeting.far.take() else { return };
        let (ours, theirs) =
            (&self.connections.ends[&id].terms, joint.terms.clone().unwrap_or_default());
        let peer = &rendezvous.1;
        if theirs.r#type() != partner(ours.r#type()) {
            let (ours, theirs) = (type_name(ours.r#type()), type_name(theirs.r#type()));
            let message =
                format!("a {ours} end cannot pair with {peer}'s {theirs} end; change one");
            self.abort(id, Failure::refused(Disposition::TypeMismatch, message));
        } else if theirs.byte_size != ours.byte_size {
            let (ours, theirs) = (ours.byte_size, theirs.byte_size);
            let message =
                format!("this end's byte size is {ours}, and {peer}'s {theirs}; change one");
            self.abort(id, Failure::refused(Disposition::ByteMismatch, message));
        } else {
            self.open_end(id, node, peer.clone(), &joint);
        }
    }

    pub(crate) fn rescind_meeting(&mut self, session: SessionId, id: u64) {
        let end = self.sessions[session].ends.get(&id).copied();
        if let Some(end) = end.filter(|end| self.connections.ends[end].far.is_none()) {
            self.abort(end, Failure::refused(Disposition::Rescinded, "the process withdrew it"));
        }
    }

    /// The other half of a rendezvous is gone, whether or not it has been paired here.
    pub(super) fn on_half_gone(&mut self, far: (NodeIx, EndId), failure: &Failure) {
        self.forget_meetings(|node, end| (node, end) == far);
        for id in self.select_ends(|end| end.far == Some(far)) {
            self.abort(id, failure.clone());
        }
    }

    pub(super) fn forget_meetings(&mut self, gone: impl Fn(NodeIx, EndId) -> bool) {
        self.connections.meetings.retain(|_, meeting| {
            meeting.far.take_if(|(node, joint)| gone(*node, joint.end));
            meeting.near.is_some() || meeting.far.is_some()
        });
    }

    /// Tells those who wait to meet a process that it is leaving.
    pub(super) fn refuse_meetings_with(&mut self, instance: Instance) {
        let waiting: Vec<_> = self.meetings_of(instance).map(|(key, _)| key.clone()).collect();
        for rendezvous in waiting {
            if let Some((node, joint)) =
                self.connections.meetings.remove(&rendezvous).and_then(|m| m.far)
            {
                let failure = not_attached(&self.process(instance).name);
                self.signal_far(0, (node, joint.end), signal::Kind::Abort(failure));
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
