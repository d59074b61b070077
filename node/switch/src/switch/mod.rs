//! Passes inputs to the parts, and their output on. It has no rules of its own.
//!
//! **Promises.** When an input returns, all that follows from it within this node has happened, and
//! only [`Effect`]s are left. The same inputs at the same times give the same effects.
//!
//! **Owns.** The parts. [`client`] has the inputs of clients, [`peer`] those of trunks, [`journal`]
//! those of the journal, and [`control`] those of the node itself. [`inspect`] only looks.
//!
//! **Example.** A client's `Send` goes to the origin, which puts a `Transfer` for this node in the
//! output. [`Switch::drain_output`] gives that to the destination, whose `Deliver` it then gives to
//! the worker's session. Had the message waited, its class would have been marked as changed, and
//! [`Switch::review`] would have had the origin plan, the destination grant, and the pool start a process.

mod client;
mod control;
mod inspect;
mod journal;
mod peer;

use std::time::Instant;

use trunkline_proto::v1::{NodeFrame, node_frame};

pub use self::inspect::Load;
use crate::{
    announcer::Announcer,
    base::{ClassId, Config, HERE, Instance, SessionId, saturate},
    catalog::Stock,
    clients::Clients,
    connection::Connections,
    context::{Effect, Event, Inbound, Shared},
    destination::Destination,
    observe::Observer,
    origin::Origin,
    pool::{self, Pools},
    trunk::Trunks,
};

/// One node's switch.
pub struct Switch {
    shared: Shared,
    clients: Clients,
    trunks: Trunks,
    origin: Origin,
    destination: Destination,
    pools: Pools,
    connections: Connections,
    announcer: Announcer,
    observer: Observer,
}

impl Switch {
    pub fn new(now: Instant, config: Config) -> Self {
        Self {
            shared: Shared::new(now, &config),
            clients: Clients::default(),
            trunks: Trunks::new(now, &config),
            origin: Origin::default(),
            destination: Destination::default(),
            pools: Pools::default(),
            connections: Connections::default(),
            announcer: Announcer::default(),
            observer: Observer::new(now),
        }
    }

    /// The next thing to do. Drain these after every input.
    pub fn next_effect(&mut self) -> Option<Effect> {
        self.shared.out.effects.pop_front()
    }

    /// When [`Self::tick`] is next due.
    pub fn wake_at(&self) -> Instant {
        let deadlines = [
            self.origin.wake_at(),
            self.destination.wake_at(),
            self.pools.wake_at(),
            self.connections.wake_at(),
        ];
        deadlines.into_iter().flatten().fold(self.trunks.wake_at(), Instant::min)
    }

    /// Acts on every deadline that has passed.
    pub fn tick(&mut self, now: Instant) {
        self.input(now, |switch| {
            let has_work = switch.origin.pending() + switch.destination.deliveries() > 0
                || switch.connections.has_ends();
            switch.trunks.tick(has_work, &mut switch.shared.lend());
            switch.pools.tick(&mut switch.shared.lend());
            loop {
                switch.drain_output();
                let cx = &mut switch.shared.lend();
                if !(switch.origin.tick(cx)
                    || switch.destination.tick(cx)
                    || switch.connections.tick(cx))
                {
                    break;
                }
            }
        });
    }

    /// Runs one input, then all that follows from it within this node.
    fn input<T>(&mut self, now: Instant, handle: impl FnOnce(&mut Self) -> T) -> T {
        // Threads read the clock before they take their turn, so time may seem to step back.
        self.shared.now = self.shared.now.max(now);
        let result = handle(self);
        self.drain_output();
        while let Some(class) = self.shared.out.changed.pop_first() {
            self.review(class);
        }
        self.announcer.flush(&mut self.shared.lend());
        self.drain_output();
        result
    }

    /// Passes the parts' output on, until there is none. Events go first, so that each frame that
    /// this node has sent to itself meets all the consequences of the one before.
    fn drain_output(&mut self) {
        loop {
            if let Some(event) = self.shared.out.events.pop_front() {
                self.on_event(event);
            } else if let Some(Inbound { from, mut frame }) = self.shared.out.inbound.pop_front() {
                if from == HERE {
                    self.observer.tracer.on_outgoing(HERE, &mut frame, &mut self.shared.lend());
                }
                self.on_peer_frame(from, *frame);
            } else {
                return;
            }
        }
    }

    fn on_event(&mut self, event: Event) {
        let cx = &mut self.shared.lend();
        match event {
            Event::ToProcess { session, process, mut frame } => {
                self.tell_frame(session, process, &mut frame)
            }
            Event::ToNode { node, lane, mut frame } => {
                frame
                    .kind
                    .iter_mut()
                    .for_each(|kind| self.observer.tracer.on_outgoing(node, kind, cx));
                self.trunks.send(node, lane, &mut frame, cx);
            }
            Event::Took { key, by, .. } if key.origin == HERE => {
                self.origin.on_took(key.op, by, cx)
            }
            Event::Took { key, lane, by } => self.trunks.send_took(key, lane, &by, cx),
            Event::Ended { op, outcome } => self.on_ended(&op, outcome),
            Event::DeliveryFailed { delivery, failure } => {
                self.observer.tracer.end_delivery(delivery, failure.as_ref(), cx);
            }
            Event::Activity(process) => {
                let (Some(launch), Some(receiver)) =
                    (process.launch, self.destination.find_receiver(process.instance))
                else {
                    return;
                };
                let is_busy = receiver.is_busy() || self.connections.count_of(process.instance) > 0;
                let activity = pool::Activity { is_busy, is_stopping: receiver.is_stopping };
                self.pools.on_activity(launch, process.instance, activity, cx);
            }
            Event::Clogged { session, clogged } => {
                for process in self.clients.session(session).instances() {
                    self.destination.set_clogged(process, clogged, cx);
                }
            }
            Event::Retire { process, reason } => self.destination.terminate(process, reason, cx),
            Event::Launching { launch, class, traceparent } => {
                self.observer.on_launching(launch, class, &traceparent, cx);
            }
            Event::Launched { launch, class, failure } => {
                self.observer.on_launched(launch, class, failure.as_ref(), cx);
            }
            Event::HandOver { end, request } => self.hand_over(end, *request),
            Event::HandOverCancelled(end) => self.cancel_hand_over(end),
            Event::TrunkBegan { node, incarnation } => self.on_trunk_began(node, incarnation),
            Event::TrunkLinked { node, linked } => {
                self.change_reach(node, |catalog| catalog.set_linked(node, linked));
            }
            Event::TrunkEnded { node, news } => self.on_trunk_ended(node, news),
            Event::RoundTrip { node, time } => self.shared.catalog.set_round_trip(node, time),
        }
    }

    /// Gives a frame to a process's client.
    #[inline]
    fn tell(&mut self, session: SessionId, process: Instance, kind: node_frame::Kind) {
        self.tell_frame(session, process, &mut NodeFrame { kind: Some(kind) });
    }

    fn tell_frame(&mut self, session: SessionId, process: Instance, frame: &mut NodeFrame) {
        let cx = &mut self.shared.lend();
        if let Some(node_frame::Kind::Deliver(deliver)) = &mut frame.kind
            && !deliver.headers.is_empty()
            && let Some(process) = self.clients.process(process)
        {
            self.observer.tracer.on_deliver(process, deliver, cx);
        }
        self.observer.debuggers.on_node_frame(process, frame, cx.now);
        self.clients.push_frame(session, frame, cx);
    }

    /// Does the work for a class that would cost too much for each message, once for a whole input.
    fn review(&mut self, class: ClassId) {
        if !self.shared.catalog.has_class(class) {
            return;
        }
        self.destination.allocate(class, &mut self.shared.lend());
        self.drain_output();
        self.origin.plan(class, &mut self.shared.lend());
        self.drain_output();
        // The pool must not start a process for a message that is about to get a slot.
        if self.shared.out.changed.contains(&class) {
            return;
        }
        let cx = &mut self.shared.lend();
        let demand = pool::Demand {
            starts: self.destination.starts_wanted(class, cx),
            traceparent: self.destination.take_traceparent(class),
            promised: self.destination.promised(class, cx.catalog),
        };
        self.pools.tend(class, demand, cx);
        self.drain_output();
        self.advertise(class);
        if self.shared.catalog.is_draining() {
            self.give_back_stranded(class);
        }
        self.forget_if_unused(class);
    }

    fn review_all(&mut self) {
        let cx = &mut self.shared.lend();
        for class in cx.catalog.classes() {
            self.origin.replan(class, cx);
            cx.out.review(class);
        }
    }

    fn advertise(&mut self, class: ClassId) {
        let totals = self.destination.totals(class);
        let stock = Stock {
            processes: totals.serving,
            slots: saturate(totals.slots),
            ..self.pools.stock(class)
        };
        self.announcer.advertise(class, stock, &mut self.shared.lend());
        self.drain_output();
    }

    /// A class's records last only while something refers to it.
    fn forget_if_unused(&mut self, class: ClassId) {
        let record = self.shared.catalog.class(class);
        let is_used = record.row.is_some()
            || !record.servers.is_empty()
            || self.origin.needs_class(class)
            || self.destination.needs_class(class)
            || self.shared.out.changed.contains(&class);
        if !is_used {
            self.origin.forget(class);
            self.destination.forget(class);
            self.pools.forget(class);
            self.announcer.forget(class);
            self.shared.catalog.remove_class(class);
        }
    }
}
