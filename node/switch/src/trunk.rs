//! A trunk: three lanes of numbered frames between two nodes, which outlive their links.
//!
//! A *link* is one connection that carries one lane. When it breaks, the next resumes where it
//! left off, so nothing is lost, repeated or reordered. A *life* of the trunk ends when either
//! node restarts, or after the dead time; nothing of an ended life is ever sent again.
//! Of each pair of nodes, the one whose name sorts first dials.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::{Runs, peer as wire};

use crate::{
    Effect, Switch,
    outbox::{Outbox, weight},
    peer::NodeIx,
    timers::Timer,
};

const VERSION: u32 = 1;

const HEARTBEAT: Duration = Duration::from_millis(500);

/// The longest time between checks of the trunks, and so the longest that an acknowledgement waits.
pub(crate) const CHECK: Duration = Duration::from_millis(250);

/// After two missed heartbeats the links are dropped, and work goes elsewhere. That leaves time to
/// be on another path within two seconds.
const SILENCE: Duration = Duration::from_millis(1250);

/// Having received this much, a lane acknowledges it without waiting for traffic of its own.
const ACK_BYTES: usize = 256 << 10;

/// Each lane has a connection of its own, so none waits behind another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Lane {
    /// Alarms and heartbeats.
    Urgent,
    Messages,
    /// Connections.
    Bulk,
}

impl Lane {
    pub const ALL: [Self; 3] = [Self::Urgent, Self::Messages, Self::Bulk];
}

/// One connection that carries a lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Link {
    node: NodeIx,
    lane: Lane,
    serial: u64,
}

/// The switch has no more use for a link; close its connection.
#[derive(Debug)]
pub struct LinkEnded(pub String);

pub(crate) struct Trunk {
    /// As the dialler counts them.
    life: u64,
    pub(crate) alive: bool,
    lanes: [LaneState; 3],
    /// When the peer was last heard, and last heard with all lanes linked.
    heard_at: Instant,
    whole_at: Instant,
}

#[derive(Default)]
struct LaneState {
    link: Option<Link>,
    /// The link has had the peer's Hello.
    greeted: bool,
    outbox: Outbox<wire::Frame>,
    /// Batches that the peer has not acknowledged, with their bytes; and how many of them
    /// this link has carried.
    unacknowledged: VecDeque<(Arc<wire::Batch>, usize)>,
    carried: usize,
    /// Frames that the peer has acknowledged, and that it has sent here.
    acknowledged: u64,
    received: u64,
    /// Bytes received since this side last said how many frames it has.
    untold_bytes: usize,
    /// A batch is due, even an empty one.
    must_speak: bool,
    woken: bool,
}

impl Trunk {
    pub(crate) fn new(now: Instant) -> Self {
        Self { life: 0, alive: false, lanes: Default::default(), heard_at: now, whole_at: now }
    }

    /// Whether every lane has a working link.
    pub(crate) fn is_whole(&self) -> bool {
        self.alive && self.lanes.iter().all(|lane| lane.greeted)
    }

    pub(crate) fn outbox(&mut self, lane: Lane) -> Option<&mut Outbox<wire::Frame>> {
        self.alive.then(|| &mut self.lanes[lane as usize].outbox)
    }

    pub(crate) fn has_undelivered(&self) -> bool {
        let owes = |lane: &LaneState| !lane.outbox.is_empty() || !lane.unacknowledged.is_empty();
        self.is_whole() && self.lanes.iter().any(owes)
    }

    pub(crate) fn describe(&self) -> String {
        let lanes = Lane::ALL.iter().zip(&self.lanes).map(|(name, lane)| {
            let LaneState { greeted, received, acknowledged, .. } = lane;
            format!(
                "; {name:?}: linked {greeted}, {received} frames received, {acknowledged} \
                 acknowledged, {} batches unacknowledged, {} bytes unsent",
                lane.unacknowledged.len(),
                lane.outbox.bytes
            )
        });
        format!("life {}, alive {}{}", self.life, self.alive, lanes.collect::<String>())
    }
}

impl LaneState {
    /// Lets go of the batches that the peer has. Returns their bytes.
    fn acknowledge(&mut self, received: u64) -> usize {
        let mut freed = 0;
        while let Some((batch, bytes)) = self.unacknowledged.front()
            && self.acknowledged + batch.frames.len() as u64 <= received
        {
            self.acknowledged += batch.frames.len() as u64;
            freed += bytes;
            self.unacknowledged.pop_front();
            self.carried = self.carried.saturating_sub(1);
        }
        freed
    }
}

fn replaced() -> LinkEnded {
    LinkEnded("the link was dropped or replaced".into())
}

impl Switch {
    /// Whether this node is the one that dials the trunk to `node`.
    pub fn dials(&self, node: &str) -> bool {
        self.config.node.as_str() < node
    }

    /// Begins a link on a new connection. Send the batch first; give the answer to `link_batch`.
    pub fn dial(&mut self, now: Instant, node: &str, lane: Lane) -> (Link, wire::Batch) {
        self.input(now, |switch| {
            let node = switch.peer_named(node);
            let link = switch.new_link(node, lane);
            (link, switch.hello(node, lane, switch.peers[node].trunk.life, false))
        })
    }

    /// Handles the first batch of a connection that another node dialled. Send the answer
    /// first; if there is no link, send nothing else.
    pub fn accept(
        &mut self,
        now: Instant,
        batch: &wire::Batch,
    ) -> Result<(Option<Link>, wire::Batch), LinkEnded> {
        self.input(now, |switch| {
            let (hello, lane) = switch.check_hello(batch)?;
            if hello.from >= switch.config.node {
                return Err(LinkEnded(format!("{} is not the one to dial", hello.from)));
            }
            let node = switch.peer_named(&hello.from);
            let peer = &switch.peers[node];
            let (theirs, ours) =
                ((hello.incarnation, hello.life), (peer.incarnation, peer.trunk.life));
            let with_us = [0, switch.config.incarnation].contains(&hello.peer_incarnation);
            if with_us && theirs > ours {
                switch.end_life(node, "has ended: the other node began anew");
                switch.peers[node].trunk.life = hello.life;
                switch.begin_life(node, hello.incarnation);
            } else if !(with_us && theirs == ours && peer.trunk.alive) {
                return Ok((None, switch.hello(node, lane, hello.life, true)));
            }
            let link = switch.new_link(node, lane);
            let answer = switch.hello(node, lane, hello.life, false);
            switch.resume(link, batch.received);
            Ok((Some(link), answer))
        })
    }

    /// Handles a batch that came in on a link.
    pub fn link_batch(
        &mut self,
        now: Instant,
        link: Link,
        batch: wire::Batch,
    ) -> Result<(), LinkEnded> {
        self.input(now, |switch| {
            if !switch.lane(link)?.greeted {
                return switch.answered(link, &batch);
            }
            switch.heard(link.node);
            let lane = switch.lane(link)?;
            let freed = lane.acknowledge(batch.received);
            lane.received += batch.frames.len() as u64;
            switch.queued_bytes -= freed;
            let mut bytes = 0;
            for frames in batch.frames {
                frames.for_each(|frame| {
                    bytes += weight(&frame);
                    switch.peer_frame(link.node, frame);
                    switch.pump();
                });
            }
            let lane = switch.lane(link)?;
            lane.untold_bytes += bytes;
            if lane.untold_bytes >= ACK_BYTES {
                lane.must_speak = true;
                switch.wake_lane(link.node, link.lane);
            }
            Ok(())
        })
    }

    /// The link's next batch. After `None`, [`Effect::Link`] tells of the next.
    pub fn take_batch(&mut self, link: Link) -> Result<Option<Arc<wire::Batch>>, LinkEnded> {
        let lane = self.lane(link)?;
        lane.woken = lane.greeted;
        if !lane.greeted {
            return Ok(None);
        }
        if let Some((batch, _)) = lane.unacknowledged.get(lane.carried) {
            lane.carried += 1;
            return Ok(Some(batch.clone()));
        }
        let chunk = lane.outbox.take();
        if chunk.is_none() && !lane.must_speak {
            lane.woken = false;
            return Ok(None);
        }
        (lane.must_speak, lane.untold_bytes) = (false, 0);
        let (frames, bytes) = chunk.map(|chunk| (chunk.frames, chunk.bytes)).unwrap_or_default();
        let batch = Arc::new(wire::Batch { hello: None, received: lane.received, frames });
        if !batch.frames.is_empty() {
            lane.unacknowledged.push_back((batch.clone(), bytes));
            lane.carried += 1;
        }
        Ok(Some(batch))
    }

    /// A link's connection has ended. The trunk lives on until the dead time.
    pub fn close_link(&mut self, now: Instant, link: Link) {
        self.input(now, |switch| {
            if switch.has_link(link) {
                switch.drop_link(link.node, link.lane);
                switch.update_reach(link.node);
            }
        });
    }

    pub fn has_link(&self, link: Link) -> bool {
        self.peers[link.node].trunk.lanes[link.lane as usize].link == Some(link)
    }

    fn lane(&mut self, link: Link) -> Result<&mut LaneState, LinkEnded> {
        let lane = &mut self.peers[link.node].trunk.lanes[link.lane as usize];
        if lane.link == Some(link) { Ok(lane) } else { Err(replaced()) }
    }

    fn new_link(&mut self, node: NodeIx, lane: Lane) -> Link {
        self.drop_link(node, lane);
        self.update_reach(node);
        let link = Link { node, lane, serial: self.next_serial() };
        self.peers[node].trunk.lanes[lane as usize].link = Some(link);
        link
    }

    fn drop_link(&mut self, node: NodeIx, lane: Lane) {
        let lane = &mut self.peers[node].trunk.lanes[lane as usize];
        (lane.greeted, lane.woken) = (false, false);
        self.effects.extend(lane.link.take().map(Effect::LinkEnded));
    }

    pub(crate) fn wake_lane(&mut self, node: NodeIx, lane: Lane) {
        let lane = &mut self.peers[node].trunk.lanes[lane as usize];
        if lane.greeted && !std::mem::replace(&mut lane.woken, true) {
            self.effects.extend(lane.link.map(Effect::Link));
        }
    }

    fn hello(&self, node: NodeIx, lane: Lane, life: u64, ended: bool) -> wire::Batch {
        let peer = &self.peers[node];
        let hello = wire::Hello {
            version: VERSION,
            cluster_id: self.config.cluster_id.clone(),
            from: self.config.node.clone(),
            incarnation: self.config.incarnation,
            to: peer.name.to_string(),
            lane: lane as u32,
            life,
            peer_incarnation: if peer.trunk.alive { peer.incarnation } else { 0 },
            ended,
            route: None,
        };
        let received = peer.trunk.lanes[lane as usize].received;
        wire::Batch { hello: Some(hello.into()), received, frames: Vec::new() }
    }

    fn check_hello<'a>(
        &self,
        batch: &'a wire::Batch,
    ) -> Result<(&'a wire::Hello, Lane), LinkEnded> {
        let hello = batch.hello.as_deref().ok_or_else(|| LinkEnded("no Hello came".into()))?;
        let (from, here) = (&hello.from, &self.config.node);
        let peer = self.find_peer(from).map(|node| &self.peers[node]);
        let known = peer.map_or(0, |peer| peer.incarnation);
        let problem = match Lane::ALL.get(hello.lane as usize) {
            _ if hello.version != VERSION => format!(
                "{from:?} speaks trunk protocol {}, and {here} {VERSION}; upgrade the older",
                hello.version
            ),
            _ if hello.cluster_id != self.config.cluster_id => {
                format!("{from:?} and {here} belong to different clusters; check the addresses")
            }
            _ if hello.to != *here => {
                format!("this address is {here}'s, not {:?}'s; check the NAD table", hello.to)
            }
            _ if peer.is_some_and(|peer| peer.removed) => {
                format!("{from:?} has been removed from the cluster; stop it")
            }
            _ if hello.incarnation < known => {
                format!("a later incarnation of {from:?} has been heard; stop the older one")
            }
            None => format!("there is no lane {}", hello.lane),
            Some(&lane) => return Ok((hello, lane)),
        };
        Err(LinkEnded(problem))
    }

    /// Handles the answer to this node's Hello.
    fn answered(&mut self, link: Link, batch: &wire::Batch) -> Result<(), LinkEnded> {
        let (hello, _) = self.check_hello(batch)?;
        let peer = &self.peers[link.node];
        if hello.ended || (peer.trunk.alive && hello.incarnation != peer.incarnation) {
            self.end_life(link.node, "has ended: the other node began anew");
            return Err(LinkEnded("that life of the trunk has ended".into()));
        }
        if !peer.trunk.alive {
            self.begin_life(link.node, hello.incarnation);
        }
        self.resume(link, batch.received);
        Ok(())
    }

    fn resume(&mut self, link: Link, received: u64) {
        let lane = &mut self.peers[link.node].trunk.lanes[link.lane as usize];
        self.queued_bytes -= lane.acknowledge(received);
        (lane.greeted, lane.carried) = (true, 0);
        self.peers[link.node].trunk.heard_at = self.now;
        self.wake_lane(link.node, link.lane);
        self.update_reach(link.node);
    }

    fn heard(&mut self, node: NodeIx) {
        let trunk = &mut self.peers[node].trunk;
        trunk.heard_at = self.now;
        if trunk.is_whole() {
            trunk.whole_at = self.now;
        }
    }

    fn begin_life(&mut self, node: NodeIx, incarnation: u64) {
        let peer = &mut self.peers[node];
        peer.incarnation = incarnation;
        (peer.trunk.alive, peer.trunk.whole_at) = (true, self.now);
        peer.trunk.lanes[Lane::Messages as usize].outbox.runs = true;
        self.introduce(node);
    }

    fn end_life(&mut self, node: NodeIx, news: &'static str) {
        for lane in Lane::ALL {
            self.drop_link(node, lane);
        }
        let dials = self.dials(&self.peers[node].name);
        let trunk = &mut self.peers[node].trunk;
        trunk.life += u64::from(dials);
        for lane in std::mem::take(&mut trunk.lanes) {
            let unacknowledged = lane.unacknowledged.iter().map(|(_, bytes)| bytes);
            self.queued_bytes -= lane.outbox.bytes + unacknowledged.sum::<usize>();
        }
        if std::mem::take(&mut trunk.alive) {
            self.trunk_ended(node, news);
        }
    }

    /// Sends heartbeats and overdue acknowledgements, and notices silence.
    pub(crate) fn check_trunks(&mut self) {
        let (beat, mut next) = (self.now >= self.beat_at, self.now + CHECK);
        if beat {
            self.beat_at = self.now + HEARTBEAT;
        }
        for node in 1..self.peers.len() {
            let trunk = &self.peers[node].trunk;
            if !trunk.alive {
                continue;
            }
            if self.now >= trunk.whole_at + self.config.limits.dead_after {
                self.end_life(node, "has ended: the other node fell silent");
                continue;
            }
            let silent = self.now >= trunk.heard_at + SILENCE;
            if !silent {
                next = next.min(trunk.heard_at + SILENCE);
            }
            for lane in Lane::ALL {
                let state = &mut self.peers[node].trunk.lanes[lane as usize];
                if silent && state.greeted {
                    self.drop_link(node, lane);
                } else if (lane == Lane::Urgent && beat) || state.untold_bytes > 0 {
                    state.must_speak = true;
                    self.wake_lane(node, lane);
                }
            }
            self.update_reach(node);
        }
        self.timers.set(next.min(self.beat_at), Timer::Trunks);
    }
}
