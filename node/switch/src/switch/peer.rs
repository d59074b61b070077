//! The inputs of trunks, and the frames that pass between switches.

use std::{sync::Arc, time::Instant};

use trunkline_proto::{
    Runs,
    peer::{self as wire, frame::Kind},
};

use super::Switch;
use crate::{
    base::{ClassId, Instance, Lane, Link, NodeId, OpKey},
    catalog::Catalog,
    context::Effect,
    trunk::LinkEnded,
};

impl Switch {
    /// Whether this node is the one that dials the trunk to `node`.
    pub fn dials(&self, node: &str) -> bool {
        &*self.shared.catalog.here().name < node
    }

    /// Begins a link on a new connection. Send the batch first; give the answer to `link_batch`.
    pub fn dial(&mut self, now: Instant, node: &str, lane: Lane) -> (Link, wire::Batch) {
        self.input(now, |switch| {
            let node = switch.shared.catalog.node_named(node);
            switch.trunks.dial(node, lane, &mut switch.shared.lend())
        })
    }

    /// Handles the first batch of a connection that another node dialled. Send the answer
    /// first; if there is no link, send nothing else.
    pub fn accept(
        &mut self,
        now: Instant,
        batch: &wire::Batch,
    ) -> Result<(Option<Link>, wire::Batch), LinkEnded> {
        let call = self.trunks.check_hello(batch, &self.shared.catalog)?;
        let from = &call.hello.from;
        if **from >= *self.shared.catalog.here().name {
            return Err(LinkEnded(format!("{from} is not the one to dial")));
        }
        Ok(self.input(now, |switch| {
            let node = switch.shared.catalog.node_named(from);
            switch.trunks.end_if_superseded(node, &call, &mut switch.shared.lend());
            switch.drain_output();
            switch.trunks.accept(node, &call, &mut switch.shared.lend())
        }))
    }

    /// Handles a batch that came in on a link.
    pub fn link_batch(
        &mut self,
        now: Instant,
        link: Link,
        batch: wire::Batch,
    ) -> Result<(), LinkEnded> {
        self.input(now, |switch| {
            for run in switch.trunks.open_batch(link, batch, &mut switch.shared.lend())? {
                run.for_each(|mut frame| {
                    switch.trunks.receive(link, &mut frame, &mut switch.shared.lend());
                    if let Some(frame) = frame.kind {
                        switch.on_peer_frame(link.node, frame);
                    }
                    switch.drain_output();
                });
            }
            Ok(())
        })
    }

    /// The link's next batch. After `None`, [`Effect::Link`] tells of the next.
    pub fn take_batch(
        &mut self,
        now: Instant,
        link: Link,
    ) -> Result<Option<Arc<wire::Batch>>, LinkEnded> {
        self.trunks.take_batch(link, now)
    }

    /// A link's connection has ended. The trunk lives on until the dead time.
    pub fn close_link(&mut self, now: Instant, link: Link) {
        self.input(now, |switch| switch.trunks.close_link(link, &mut switch.shared.lend()));
    }

    pub fn has_link(&self, link: Link) -> bool {
        self.trunks.has_link(link)
    }

    /// Finds or makes the record of a class that a frame names. A new one goes again unless it is needed.
    fn class_named(&mut self, name: &str) -> ClassId {
        self.shared.catalog.find_class(name).unwrap_or_else(|| {
            let class = self.shared.catalog.class_named(name);
            self.shared.out.review(class);
            class
        })
    }

    /// Whether the process that an op asks for is attached. If not, the op fails.
    fn is_attached(&mut self, class: &str, instance: Instance, lane: Lane, key: OpKey) -> bool {
        let cx = &mut self.shared.lend();
        let found = self.clients.find_process(class, instance, cx);
        found.map_err(|failure| cx.out.send_failed(lane, key, failure)).is_ok()
    }

    pub(super) fn on_peer_frame(&mut self, node: NodeId, frame: Kind) {
        let key = |op| OpKey { origin: node, op };
        let cx = &mut self.shared.lend();
        self.observer.tracer.on_incoming(node, &frame, cx);
        match frame {
            // For the destination.
            Kind::Transfer(transfer) if transfer.instance == 0 => {
                let class = self.class_named(&transfer.class);
                self.destination.on_transfer(node, class, transfer, &mut self.shared.lend());
            }
            Kind::Transfer(transfer) => {
                if self.is_attached(
                    &transfer.class,
                    transfer.instance,
                    Lane::Messages,
                    key(transfer.op),
                ) {
                    self.destination.on_transfer_to_inbox(node, transfer, &mut self.shared.lend());
                }
            }
            Kind::Enqueue(wire::Enqueue { op, class, instance, size }) => {
                if self.is_attached(&class, instance, Lane::Messages, key(op)) {
                    self.destination.on_enqueue(
                        key(op),
                        instance,
                        size as usize,
                        &mut self.shared.lend(),
                    );
                }
            }
            Kind::Alarm(alarm) => {
                if self.is_attached(&alarm.class, alarm.instance, Lane::Urgent, key(alarm.op)) {
                    self.destination.on_alarm(node, alarm, &mut self.shared.lend());
                }
            }
            Kind::Demand(demand) => {
                let class = self.class_named(&demand.class);
                self.destination.on_demand(node, class, demand, &mut self.shared.lend());
            }
            Kind::Cancel(op) => self.destination.on_cancel(key(op), cx),

            // For the origin.
            Kind::Done(wire::Done { op, by, accepted: Some(endpoint), .. })
                if self.origin.op(op).is_none() =>
            {
                self.connections.on_accepted(None, node, by, &endpoint, cx);
            }
            Kind::Done(done) => self.origin.on_done(node, done, cx),
            Kind::Took(took) => {
                let by = Arc::<str>::from(took.by);
                took.ops.into_iter().for_each(|op| self.origin.on_took(op, by.clone(), cx));
            }
            Kind::Failed(failed) => self.origin.on_failed(node, failed, cx),
            Kind::Hold(op) => self.origin.on_hold(node, op, cx),
            Kind::Transmit(op) => self.origin.on_transmit(node, op, cx),
            Kind::Grant(grant) => {
                let class = self.class_named(&grant.class);
                self.origin.on_grant(node, class, &grant, &mut self.shared.lend());
            }
            Kind::Returned(returned) => {
                let class = self.class_named(&returned.class);
                self.origin.on_returned(node, class, &returned.ops, &mut self.shared.lend());
            }
            Kind::Room(room) => {
                if let Some(class) = cx.catalog.find_class(&room.class) {
                    self.origin.on_room(node, class, room.window, cx);
                }
            }
            Kind::StartFailed(failed) => {
                if let Some(class) = cx.catalog.find_class(&failed.class) {
                    self.origin.on_start_failed(node, class, &failed.message, cx);
                }
            }

            // For connections.
            Kind::Relay(relay) => {
                let clients = &self.clients;
                self.connections.on_relay(
                    node,
                    relay,
                    |session, cx| clients.is_slow_consumer(session, cx),
                    cx,
                );
            }
            Kind::Meeting(meeting) => {
                let process = self.clients.find_process(&meeting.class, meeting.instance, cx);
                self.connections.on_meeting(node, *meeting, process, cx);
            }

            // For the catalog and the announcer.
            Kind::Advert(advert) => {
                let class = self.shared.catalog.set_advert(node, &advert);
                self.shared.out.review(class);
                self.origin.replan(class, &mut self.shared.lend());
            }
            Kind::Sync(number) => {
                cx.out.send(node, Kind::Synced(number));
                if !cx.catalog.node(node).introduced {
                    self.change_reach(node, |catalog| catalog.set_introduced(node));
                    self.review_all();
                }
            }
            Kind::Synced(number) => self.announcer.on_synced(node, number),

            // Only a trunk at level 1 carries these, and it has translated them.
            Kind::Start(_) | Kind::NoRoom(_) => {}
        }
    }

    pub(super) fn on_trunk_began(&mut self, node: NodeId, incarnation: u64) {
        self.shared.catalog.trunk_began(node, incarnation);
        self.announcer.introduce(node, &mut self.shared.lend());
    }

    /// Makes a change that may bring a node up or down. Work goes only to nodes that can answer now.
    pub(super) fn change_reach(&mut self, node: NodeId, change: impl FnOnce(&mut Catalog)) {
        let was_up = self.shared.catalog.is_up(node);
        change(&mut self.shared.catalog);
        self.announcer.on_reach_changed();
        let cx = &mut self.shared.lend();
        let is_up = cx.catalog.is_up(node);
        if is_up == was_up {
            return;
        }
        let news = if is_up { "is up" } else { "is broken" };
        cx.out.effect(Effect::Trunk {
            node: cx.catalog.node(node).name.clone(),
            news,
            healthy: is_up,
        });
        if is_up {
            self.origin.on_node_up(node, cx);
        }
        self.review_all();
    }

    /// Settles everything that depended on a life of a trunk.
    pub(super) fn on_trunk_ended(&mut self, node: NodeId, news: &'static str) {
        self.shared.catalog.trunk_ended(node);
        self.announcer.on_reach_changed();
        let cx = &mut self.shared.lend();
        cx.out.effect(Effect::Trunk {
            node: cx.catalog.node(node).name.clone(),
            news,
            healthy: false,
        });
        self.origin.on_trunk_ended(node, cx);
        self.destination.on_trunk_ended(node, cx);
        self.drain_output();
        self.connections.on_trunk_ended(node, &mut self.shared.lend());
        self.review_all();
    }
}
