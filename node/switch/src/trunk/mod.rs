//! Trunks: three lanes of numbered frames to each other node, which outlive their connections.
//!
//! A *link* is one connection that carries one lane. A *life* of a trunk ends when either node
//! restarts, or after the dead time. Of each pair of nodes, the one whose name sorts first dials.
//!
//! **Promises.** Within a life, no frame of a lane is lost, repeated or reordered, however often its
//! link breaks. Nothing of an ended life is ever sent again. The other parts speak one protocol: for
//! a node of the first release, [`legacy`] translates it.
//!
//! **Owns.** Each lane's link, outbox and unacknowledged batches; heartbeats; and the round trip
//! to each node. It knows nothing of what the frames mean.
//!
//! **Example.** A link breaks with frames 8 to 12 unacknowledged, and the output says that the trunk
//! is not linked. The next link's Hello says that 10 have arrived, so [`Trunks::take_batch`] begins
//! again with 11. Had no link come within the dead time, the output would have had
//! [`Event::TrunkEnded`], and the other parts would have settled all that depended on it.

mod handshake;
mod lane;
mod legacy;
mod rest;
mod round_trip;
#[cfg(test)]
mod tests;
mod turns;

use std::{
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::peer as wire;

use self::{
    lane::LaneState,
    legacy::Translator,
    rest::{HEARTBEAT, Rest},
    round_trip::RoundTrip,
};
use crate::{
    base::{Config, Lane, Link, NodeId, OpKey},
    context::{Context, Effect, Event},
};

/// A node is idle once it has had no work, and sent no frame, for this long.
const IDLE_AFTER: Duration = Duration::from_secs(2);

/// The longest time between a busy node's checks of its trunks, and so the longest that an acknowledgement waits.
const CHECK: Duration = Duration::from_millis(250);

/// After two missed heartbeats the links are dropped, and work goes elsewhere. That leaves time to
/// be on another path within two seconds.
const SILENCE: Duration = Duration::from_millis(1250);

/// The switch has no more use for a link; close its connection.
#[derive(Debug)]
pub struct LinkEnded(pub String);

pub(crate) struct Trunks {
    cluster_id: String,
    level: u32,
    /// By node. There is none for a node that has been neither dialled nor heard.
    trunks: Vec<Trunk>,
    last_link: u64,
    heartbeat_at: Instant,
    /// Counts the heartbeats, sent or skipped.
    heartbeats: u32,
    /// This node needs one heartbeat in so many.
    stride: u32,
    busy_at: Instant,
    check_at: Instant,
}

struct Trunk {
    /// As the dialler counts them.
    life: u64,
    is_alive: bool,
    /// The other node's incarnation in the last life that began.
    incarnation: u64,
    lanes: [LaneState; 3],
    heard_at: Instant,
    /// When the other node was last heard with all lanes linked.
    linked_at: Instant,
    round_trip: RoundTrip,
    rest: Rest,
    /// Set if this life speaks level 1.
    translator: Option<Box<Translator>>,
}

impl Trunk {
    fn new(now: Instant) -> Self {
        Self {
            life: 0,
            is_alive: false,
            incarnation: 0,
            lanes: Default::default(),
            heard_at: now,
            linked_at: now,
            round_trip: RoundTrip::new(now),
            rest: Rest::new(now),
            translator: None,
        }
    }

    /// Whether every lane has a working link.
    fn is_linked(&self) -> bool {
        self.is_alive && self.lanes.iter().all(LaneState::is_linked)
    }

    fn drop_link(&mut self, node: NodeId, lane: Lane, cx: &mut Context) {
        if self.is_linked() {
            cx.out.event(Event::TrunkLinked { node, linked: false });
        }
        self.rest.end(cx.now);
        if let Some(link) = self.lanes[lane as usize].unlink() {
            cx.out.effect(Effect::LinkEnded(link));
        }
    }

    fn end_life(&mut self, node: NodeId, news: &'static str, cx: &mut Context) {
        for mut lane in mem::take(&mut self.lanes) {
            cx.budget.release_frames(None, lane.held_bytes());
            cx.out.effects.extend(lane.unlink().map(Effect::LinkEnded));
        }
        if cx.catalog.here().name < cx.catalog.node(node).name {
            self.life += 1;
        }
        self.translator = None;
        self.rest.end(cx.now);
        if mem::take(&mut self.is_alive) {
            cx.out.event(Event::TrunkEnded { node, news });
        }
    }
}

impl Trunks {
    pub(crate) fn new(now: Instant, config: &Config) -> Self {
        Self {
            cluster_id: config.cluster_id.clone(),
            level: config.level,
            trunks: Vec::new(),
            last_link: 0,
            heartbeat_at: now,
            heartbeats: 0,
            stride: 1,
            busy_at: now,
            check_at: now + CHECK,
        }
    }

    fn living(&mut self, node: NodeId) -> Option<&mut Trunk> {
        self.trunks.get_mut(node).filter(|trunk| trunk.is_alive)
    }

    /// Queues a frame. If the trunk has ended, so has all that the frame could be about.
    pub(crate) fn send(
        &mut self,
        node: NodeId,
        lane: Lane,
        frame: &mut wire::Frame,
        cx: &mut Context,
    ) {
        self.busy_at = cx.now;
        let Some(trunk) = self.living(node) else { return };
        let lane = &mut trunk.lanes[lane as usize];
        match &mut trunk.translator {
            None => lane.push(frame, cx),
            Some(translator) => {
                translator.outgoing(frame.kind.take(), cx.now).pass_on(node, lane, cx)
            }
        }
    }

    /// Queues the news that a process took an op's message.
    pub(crate) fn send_took(&mut self, key: OpKey, lane: Lane, by: &str, cx: &mut Context) {
        if let Some(trunk) = self.living(key.origin) {
            trunk.lanes[lane as usize].push_took(key.op, by, cx);
        }
    }

    /// Takes in what a batch says of its lane. Give each of its frames to [`Self::receive`].
    pub(crate) fn open_batch(
        &mut self,
        link: Link,
        batch: wire::Batch,
        cx: &mut Context,
    ) -> Result<Vec<wire::Frame>, LinkEnded> {
        if !self.lane(link)?.is_linked() {
            return self.on_answer(link, &batch, cx).map(|()| Vec::new());
        }
        let trunk = &mut self.trunks[link.node];
        trunk.heard_at = cx.now;
        if trunk.is_linked() {
            trunk.linked_at = cx.now;
        }
        if batch.sent_at_us != 0 {
            trunk.rest.on_heard(batch.heartbeat_stride, cx.now);
        }
        // An origin at level 1 cannot confirm a return, so what was granted ahead could lose its order.
        // With no round trip known, nothing is.
        if trunk.translator.is_none() {
            trunk.round_trip.read(link.node, &batch, cx);
        }
        trunk.lanes[link.lane as usize].open_batch(&batch, cx);
        Ok(batch.frames)
    }

    /// Counts a frame in. If it needs translating, it is taken, and what it becomes goes to the output.
    pub(crate) fn receive(&mut self, link: Link, frame: &mut wire::Frame, cx: &mut Context) {
        let trunk = &mut self.trunks[link.node];
        trunk.lanes[link.lane as usize].count_received(frame, cx);
        if let Some(translator) = &mut trunk.translator {
            let messages = &mut trunk.lanes[Lane::Messages as usize];
            translator.incoming(frame.kind.take(), cx.now).pass_on(link.node, messages, cx);
        }
    }

    /// The link's next batch. After `None`, [`Effect::Link`] tells of the next.
    pub(crate) fn take_batch(
        &mut self,
        link: Link,
        now: Instant,
    ) -> Result<Option<Arc<wire::Batch>>, LinkEnded> {
        self.lane(link)?;
        let stride = if self.trunks[link.node].is_linked() { self.stride } else { 1 };
        let Trunk { lanes, round_trip, rest, heard_at, .. } = &mut self.trunks[link.node];
        Ok(lanes[link.lane as usize].take_batch(|batch| {
            // The other lanes may have long queues, which are no part of the round trip.
            if link.lane == Lane::Urgent && batch.frames.is_empty() {
                round_trip.stamp(batch, now);
                batch.heartbeat_stride = stride;
                rest.on_stated(stride, *heard_at, now);
            }
        }))
    }

    /// A link's connection has ended. The trunk lives on until the dead time.
    pub(crate) fn close_link(&mut self, link: Link, cx: &mut Context) {
        if self.has_link(link) {
            self.trunks[link.node].drop_link(link.node, link.lane, cx);
        }
    }

    pub(crate) fn has_link(&self, link: Link) -> bool {
        self.trunks[link.node].lanes[link.lane as usize].link() == Some(link)
    }

    fn lane(&self, link: Link) -> Result<&LaneState, LinkEnded> {
        match self.has_link(link) {
            true => Ok(&self.trunks[link.node].lanes[link.lane as usize]),
            false => Err(LinkEnded("the link was dropped or replaced".into())),
        }
    }

    /// Whether every linked node has acknowledged all that was meant for it.
    pub(crate) fn is_flushed(&self) -> bool {
        let linked = self.trunks.iter().filter(|trunk| trunk.is_linked());
        linked.flat_map(|trunk| &trunk.lanes).all(|lane| lane.held_bytes() == 0)
    }

    pub(crate) fn wake_at(&self) -> Instant {
        self.check_at
    }

    /// Sends heartbeats and overdue acknowledgements, and notices silence. This node `has_work` if it
    /// holds anything whose fate another node's death could settle.
    pub(crate) fn tick(&mut self, has_work: bool, cx: &mut Context) {
        if cx.now < self.check_at {
            return;
        }
        if has_work {
            self.busy_at = cx.now;
        }
        let is_idle = cx.now >= self.busy_at + IDLE_AFTER;
        let living = self.trunks.iter().filter(|trunk| trunk.is_alive).count();
        self.stride = if is_idle { rest::idle_stride(living) } else { 1 };
        let is_heartbeat = cx.now >= self.heartbeat_at;
        if is_heartbeat {
            self.heartbeat_at = cx.now + HEARTBEAT;
            self.heartbeats = self.heartbeats.wrapping_add(1);
        }
        self.check_at = self.heartbeat_at.min(cx.now + if is_idle { HEARTBEAT } else { CHECK });
        for (node, trunk) in self.trunks.iter_mut().enumerate().filter(|(_, trunk)| trunk.is_alive)
        {
            let excused_until = trunk.rest.excused_until();
            if cx.now >= trunk.linked_at.max(excused_until) + cx.budget.limits().dead_after {
                trunk.end_life(node, "has ended: the other node fell silent", cx);
                continue;
            }
            let silent_at = trunk.heard_at.max(excused_until) + SILENCE;
            let is_silent = cx.now >= silent_at;
            if !is_silent {
                self.check_at = self.check_at.min(silent_at);
            }
            let is_heartbeat = is_heartbeat && trunk.rest.is_due(self.heartbeats, self.stride);
            for lane in Lane::ALL {
                let state = &mut trunk.lanes[lane as usize];
                if is_silent && state.is_linked() {
                    trunk.drop_link(node, lane, cx);
                } else if (lane == Lane::Urgent && is_heartbeat) || state.owes_acknowledgement() {
                    state.send_batch_soon(cx);
                }
            }
        }
    }

    /// One line, for a bug report.
    pub(crate) fn describe(&self, node: NodeId) -> String {
        let Some(trunk) = self.trunks.get(node) else { return "never linked".into() };
        let lanes = Lane::ALL.iter().zip(&trunk.lanes);
        let lanes: String = lanes.map(|(name, lane)| format!("; {name:?}: {lane}")).collect();
        let protocol = if trunk.translator.is_some() { ", at level 1" } else { "" };
        format!("life {}, alive {}{protocol}{lanes}", trunk.life, trunk.is_alive)
    }
}
