//! The inputs of the node itself: new tables, commands that have ended, and operators' orders.
//!
//! A *draining* node takes no new work and no new clients, and tells its clients to move. It still
//! takes the sends of the clients that it has: work in hand may need them to finish, and a send that
//! crossed the order to move must not fail.

use std::{sync::Arc, time::Instant};

use trunkline_proto::{
    name::SpecificName,
    v1::{self as api, Disposition, Failure, node_frame},
};

use super::Switch;
use crate::{
    base::{ClassId, Identity, Process, Purpose, Right, check, sorted},
    observe::Sampling,
};

impl Switch {
    /// Routes by these tables from now on.
    pub fn set_tables(&mut self, now: Instant, tables: &api::Tables) {
        self.input(now, |switch| {
            let shared = &mut switch.shared;
            switch.pools.on_tables(&shared.catalog.set_tables(tables));
            if shared.budget.update_users(|identity| shared.catalog.user(identity)) {
                switch.end_forbidden();
            }
            for session in sorted(switch.clients.sessions().map(|(id, _)| id)) {
                switch.clients.tell_audited_classes(session, &mut switch.shared.lend());
            }
            switch.review_all();
        });
    }

    /// The rights that the tables give an identity now. A user with no row counts as disabled.
    pub fn user(&self, identity: &Identity) -> Arc<api::User> {
        self.shared.catalog.user(identity)
    }

    /// Ends whatever was begun under a right that has been taken away.
    fn end_forbidden(&mut self) {
        for process in self.clients.oldest_first() {
            let verdict =
                check(self.shared.budget.user(process.account), Right::Serve(process.class_name()));
            if let (Some(_), Err(failure)) = (process.class, verdict) {
                self.stop(process, false, Some(failure));
            }
        }
        let cx = &mut self.shared.lend();
        for id in self.origin.select(|op| op.purpose != Purpose::Alarm) {
            let Some(op) = self.origin.op(id) else { continue };
            let right = Right::Call(cx.catalog.class_name(&op.target));
            if let Err(failure) = check(cx.budget.user(op.sender.account), right) {
                self.origin.withdraw(id, Disposition::NotPermitted, &failure.message, cx);
            }
        }
        self.drain_output();
        self.connections.abort_forbidden(&mut self.shared.lend());
    }

    /// A launch is over, and its children are reaped. `report` says how it ended.
    pub fn launch_ended(&mut self, now: Instant, launch: u64, report: &str) {
        self.input(now, |switch| switch.pools.on_ended(launch, report, &mut switch.shared.lend()));
        self.observer.tracer.forget_launch(launch);
    }

    /// The process of this node that a specific name means.
    pub(super) fn find_process(&mut self, name: &SpecificName) -> Result<Arc<Process>, Failure> {
        self.shared.catalog.locate(name)?;
        self.clients.find_process(&name.class, name.instance, &self.shared.lend()).cloned()
    }

    /// Sends the termination signal to the process of this name.
    pub fn stop_process(&mut self, now: Instant, name: &SpecificName) -> Result<(), Failure> {
        let process = self.find_process(name)?.instance;
        let reason = "an operator asked it to stop";
        self.input(now, |switch| {
            switch.destination.terminate(process, reason, &mut switch.shared.lend())
        });
        Ok(())
    }

    /// Begins to sample. `seed` must be random.
    pub fn set_sampling(&mut self, sampling: Sampling, seed: u64) {
        self.observer.tracer.set_sampling(sampling, seed);
    }

    /// Says what the wall clock shows. Spans' times follow it.
    pub fn set_clock(&mut self, now: Instant, unix_us: u64) {
        self.observer.tracer.set_clock(now, unix_us);
    }

    /// Begins to drain. Doing so again changes nothing.
    pub fn drain(&mut self, now: Instant) {
        if self.is_draining() {
            return;
        }
        self.input(now, |switch| {
            switch.shared.catalog.set_draining();
            let cx = &mut switch.shared.lend();
            for process in switch.clients.oldest_first() {
                let is_stopping = switch.destination.receiver(process.instance).is_stopping;
                if process.launch.is_some() {
                    switch.destination.terminate(process.instance, "its node is draining", cx);
                } else if let Some(class) = process.class.filter(|_| !is_stopping) {
                    switch.announcer.set_moving(class);
                }
                switch.destination.recount(process.instance, cx);
            }
            let movable =
                switch.clients.sessions().filter(|(_, session)| !session.identity.is_resident());
            for session in sorted(movable.map(|(id, _)| id)) {
                switch.clients.push(session, node_frame::Kind::Move(api::Move {}), cx);
            }
            switch.review_all();
        });
        // The adverts are out by now, so this follows them.
        self.input(now, |switch| switch.announcer.announce_drain(&mut switch.shared.lend()));
    }

    pub fn is_draining(&self) -> bool {
        self.shared.catalog.is_draining()
    }

    /// Whether a draining node has no work in hand, and none is on its way to it.
    pub fn is_drained(&self) -> bool {
        self.announcer.is_drain_confirmed(&self.shared.catalog)
            && self.origin.pending() == 0
            && self.destination.is_idle()
            && !self.connections.has_ends()
            && self.is_flushed()
    }

    /// Whether clients have taken, and other nodes acknowledged, all that was meant for them.
    pub fn is_flushed(&self) -> bool {
        self.clients.sessions().all(|(_, session)| session.unread_bytes() == 0)
            && self.trunks.is_flushed()
    }

    pub fn has_clients(&self) -> bool {
        self.clients.sessions().next().is_some()
    }

    /// Refuses newcomers to a draining node. What it started cannot go elsewhere.
    pub(super) fn check_welcome(&self, identity: &Identity) -> Result<(), Failure> {
        if self.is_draining() && !identity.is_resident() {
            Err(self.shutting_down())
        } else {
            Ok(())
        }
    }

    /// Fails the waiting messages that nothing elsewhere is about to serve, since their clients cannot
    /// move until they end. A client with work in hand could not move anyway.
    pub(super) fn give_back_stranded(&mut self, class: ClassId) {
        for id in self.origin.stranded(class, &self.shared.lend()) {
            let Some(op) = self.origin.op(id) else { continue };
            let session = self.clients.session(op.sender.session);
            let has_work = |process| self.destination.receiver(process).holding > 0;
            if !session.identity.is_resident() && !session.instances().into_iter().any(has_work) {
                self.origin.fail(id, self.shutting_down(), &mut self.shared.lend());
            }
        }
        self.drain_output();
    }

    fn shutting_down(&self) -> Failure {
        let message = format!("{} is stopping; use another node", self.shared.catalog.here().name);
        Failure::refused(Disposition::ShuttingDown, message)
    }
}
