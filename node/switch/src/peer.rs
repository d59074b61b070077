//! The other nodes: whether each can be reached, and the frames that pass between switches.

use std::{sync::Arc, time::Instant};

use trunkline_proto::{
    name::SpecificName,
    peer::{self as wire, frame::Kind},
    v1::{Delivered, Disposition, Failure},
};

use crate::{
    Config, Effect, Lane, Switch, origin::OpId, outbox::Outbox, process::find_another, trunk::Trunk,
};

/// A node's index among the peers.
pub(crate) type NodeIx = usize;

/// This node.
pub(crate) const HERE: NodeIx = 0;

pub(crate) struct Peer {
    pub(crate) name: Arc<str>,
    /// It is in the node table.
    pub(crate) member: bool,
    /// It was, and is no longer. Its trunk lasts while it drains, and gets no new link.
    pub(crate) removed: bool,
    /// The last that was heard of; zero if none.
    pub(crate) incarnation: u64,
    pub(crate) trunk: Trunk,
    /// All its adverts have arrived in this life of the trunk.
    pub(crate) introduced: bool,
    /// New work may go to it.
    pub(crate) up: bool,
    /// The last `sync` that it has answered.
    pub(crate) synced: u64,
}

impl Peer {
    fn new(now: Instant, name: &str) -> Self {
        let (name, trunk) = (name.into(), Trunk::new(now));
        Self {
            name,
            member: false,
            removed: false,
            incarnation: 0,
            trunk,
            introduced: false,
            up: false,
            synced: 0,
        }
    }

    pub(crate) fn here(now: Instant, config: &Config) -> Self {
        let incarnation = config.incarnation;
        Self { member: true, incarnation, up: true, ..Self::new(now, &config.node) }
    }
}

impl Switch {
    pub(crate) fn find_peer(&self, name: &str) -> Option<NodeIx> {
        self.peers.iter().position(|peer| &*peer.name == name)
    }

    pub(crate) fn peer_named(&mut self, name: &str) -> NodeIx {
        self.find_peer(name).unwrap_or_else(|| {
            self.peers.push(Peer::new(self.now, name));
            self.peers.len() - 1
        })
    }

    /// The node of a specific name, unless the name is known to be out of date.
    pub(crate) fn locate(&self, name: &SpecificName) -> Result<NodeIx, Failure> {
        let known = |&node: &NodeIx| self.peers[node].member || self.peers[node].up;
        let node = self.find_peer(&name.node).filter(known);
        let node = node.ok_or_else(|| Failure::no_such_place(&name.node))?;
        // A later incarnation may be true of a node that has restarted and not yet been heard.
        let known = self.peers[node].incarnation;
        if name.incarnation < known || (node == HERE && name.incarnation > known) {
            return Err(bad_incarnation(name, known));
        }
        Ok(node)
    }

    /// As `locate`, for what will not wait for a node to come back.
    pub(crate) fn locate_reachable(&self, name: &SpecificName) -> Result<NodeIx, Failure> {
        let node = self.locate(name)?;
        if self.peers[node].up && self.peers[node].incarnation == name.incarnation {
            return Ok(node);
        }
        let message = format!(
            "{} has no trunk to the node of {name}; check the name, and see `trunkline status`",
            self.config.node
        );
        Err(Failure::refused(Disposition::NoPath, message))
    }

    pub(crate) fn no_path(&self, node: NodeIx) -> Failure {
        let (here, there) = (&self.config.node, &self.peers[node].name);
        let message = format!("{here} cannot reach {there}; see `trunkline status`");
        Failure::refused(Disposition::NoPath, message)
    }

    pub(crate) fn host_died(&self, node: NodeIx) -> Failure {
        let message = format!(
            "{} restarted or fell silent before it answered; send again if that is safe",
            self.peers[node].name
        );
        Failure::new(Disposition::DestinationHostDied, Delivered::Unknown, message)
    }

    /// Sends a frame. If the trunk has ended, so has all that the frame could be about.
    pub(crate) fn tell(&mut self, node: NodeIx, lane: Lane, kind: Kind) {
        self.queue_for(node, lane, |outbox| outbox.push(wire::Frame { kind: Some(kind) }));
    }

    pub(crate) fn tell_took(&mut self, node: NodeIx, lane: Lane, op: OpId, by: &str) {
        self.queue_for(node, lane, |outbox| outbox.push_id(op, by));
    }

    pub(crate) fn tell_undone(&mut self, node: NodeIx, lane: Lane, op: OpId, failure: Failure) {
        self.tell(node, lane, Kind::Undone(wire::Undone { op, failure: Some(failure) }));
    }

    /// Sends a frame to every node, this one included.
    pub(crate) fn broadcast(&mut self, kind: &Kind) {
        for node in 0..self.peers.len() {
            self.tell(node, Lane::Messages, kind.clone());
        }
    }

    fn queue_for(
        &mut self,
        node: NodeIx,
        lane: Lane,
        push: impl FnOnce(&mut Outbox<wire::Frame>) -> usize,
    ) {
        if node == HERE {
            push(&mut self.loopback);
        } else if let Some(outbox) = self.peers[node].trunk.outbox(lane) {
            self.queued_bytes += push(outbox);
            self.wake_lane(node, lane);
        }
    }

    pub(crate) fn peer_frame(&mut self, node: NodeIx, frame: wire::Frame) {
        let Some(kind) = frame.kind else { return };
        match kind {
            Kind::Transfer(transfer) => self.on_transfer(node, transfer),
            Kind::Done(done) => self.on_done(node, done),
            Kind::Took(took) => took.ops.iter().for_each(|&op| self.on_took(op, &took.by)),
            Kind::Undone(undone) => self.on_undone(node, undone),
            Kind::Hold(op) => self.on_hold(node, op),
            Kind::Place(place) => self.on_place(node, &place),
            Kind::Transmit(op) => self.on_transmit(node, op),
            Kind::Cancel(op) => self.on_cancel(node, op),
            Kind::Start(start) => self.on_start(node, start),
            Kind::NoRoom(op) => self.on_no_room(node, op),
            Kind::StartFailed(failed) => self.on_start_failed(node, &failed),
            Kind::Advert(advert) => self.on_advert(node, &advert),
            Kind::Sync(number) => self.on_sync(node, number),
            Kind::Synced(number) => self.peers[node].synced = number,
            Kind::Ring(ring) => self.on_ring(node, ring),
            Kind::Relay(relay) => self.on_relay(node, relay),
            Kind::Meeting(meeting) => self.on_meeting(node, *meeting),
        }
    }

    /// Follows a change in a trunk's links: work goes only to nodes that can answer now.
    pub(crate) fn update_reach(&mut self, node: NodeIx) {
        let peer = &mut self.peers[node];
        let up = peer.introduced && peer.trunk.is_whole();
        if std::mem::replace(&mut peer.up, up) == up {
            return;
        }
        let news = if up { "is up" } else { "is broken" };
        self.effects.push_back(Effect::Trunk { node: peer.name.clone(), news, healthy: up });
        self.park_places_of(node, !up);
        if up {
            self.place_specific_ops_at(node);
        }
        self.review_all();
    }

    /// Settles everything that depended on a life of a trunk.
    pub(crate) fn trunk_ended(&mut self, node: NodeIx, news: &'static str) {
        let peer = &mut self.peers[node];
        (peer.up, peer.introduced, peer.synced) = (false, false, 0);
        self.effects.push_back(Effect::Trunk { node: peer.name.clone(), news, healthy: false });
        self.fail_ops_at(node);
        self.cancel_work_from(node);
        self.abort_connections_to(node);
        self.doubt_adverts(node);
        self.review_all();
    }
}

pub(crate) fn bad_incarnation(name: &SpecificName, current: u64) -> Failure {
    let (node, cure) = (&name.node, find_another(&name.to_string()));
    let message = if name.incarnation < current {
        format!("{node} has restarted since {name} attached; {cure}")
    } else {
        format!("{node} is at incarnation {current}, so there is no {name}; {cure}")
    };
    Failure::refused(Disposition::BadIncarnation, message)
}
