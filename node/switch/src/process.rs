//! Processes: how they attach, offer slots and leave.

use std::{sync::Arc, time::Instant};

use trunkline_proto::{
    name::{self, CLIENT_CLASS, SpecificName},
    v1::{self as api, Disposition, Failure, node_frame},
};

use crate::{
    Amount, Identity, Right, SessionId, Switch, Violation,
    alarm::Alarms,
    class::ClassId,
    debug::Debugger,
    destination::{Queue, QueueId},
    order::Paths,
};

/// A process's number within this incarnation. It is never reused, and never zero.
pub(crate) type Instance = u64;

/// What the record of a process counts for in the memory budget.
pub(crate) const PROCESS_BYTES: usize = 512;

pub(crate) struct Process {
    pub(crate) name: Arc<str>,
    /// None if it serves no class.
    pub(crate) class: Option<ClassId>,
    pub(crate) session: SessionId,
    /// Its number within the session.
    pub(crate) number: u32,
    pub(crate) launch: Option<u64>,
    pub(crate) attached_at: Instant,
    /// It has had the termination signal, or is leaving.
    pub(crate) stopping: bool,

    // As a sender:
    pub(crate) pending: Amount,
    pub(crate) paths: Paths,

    // As a receiver:
    pub(crate) free: u32,
    /// Slots that deliveries have used, and that it has not offered again.
    pub(crate) used: u32,
    /// What its class has been credited with.
    counted: Share,
    /// Deliveries that it has not answered.
    pub(crate) holding: u32,
    pub(crate) received: u64,
    pub(crate) inbox_open: bool,
    pub(crate) inbox: Amount,
    pub(crate) queue: Queue,
    pub(crate) alarms: Alarms,
    pub(crate) connections: usize,
    /// When it last had work.
    pub(crate) worked_at: Instant,
    pub(crate) debugger: Option<Box<Debugger>>,
}

/// What one process adds to its class's totals.
#[derive(Clone, Copy, Default, PartialEq)]
struct Share {
    serving: u32,
    slots: u64,
    free: u64,
}

impl Process {
    /// Whether it serves a class, other than the node's own.
    pub(crate) fn is_worker(&self) -> bool {
        self.class.is_some() && !name::is_built_in(self.class_name())
    }

    pub(crate) fn class_name(&self) -> &str {
        self.name.split_once('@').map_or("", |(class, _)| class)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.used > 0 || self.holding > 0 || self.connections > 0
    }

    /// Adds slots, or withdraws free ones.
    pub(crate) fn offer(&mut self, slots: i32) {
        self.free = self.free.saturating_add_signed(slots);
        self.used = self.used.saturating_sub(slots.try_into().unwrap_or(0));
    }
}

impl Switch {
    pub(crate) fn materialize(
        &mut self,
        session: SessionId,
        request: api::Materialize,
    ) -> Result<(), Violation> {
        let number = request.process;
        if self.instance(session, number).is_some() {
            return Err(Violation(format!("process {number} is already attached")));
        }
        let class_name = match self.admit_process(session, &request.class) {
            Ok(class_name) => class_name,
            Err(failure) => {
                let stopped = api::Stopped { process: number, failure: Some(failure) };
                self.emit(session, node_frame::Kind::Stopped(stopped));
                return Ok(());
            }
        };
        self.last_instance += 1;
        let instance = self.last_instance;
        let class = (class_name != CLIENT_CLASS).then(|| self.class_named(&class_name));
        let launch = match self.sessions[session].identity {
            Identity::Launched { launch, .. } if class.is_some() => Some(launch),
            _ => None,
        };
        let (node, incarnation) = (self.config.node.clone(), self.config.incarnation);
        let name = SpecificName { class: class_name, node, incarnation, instance };
        let process = Process {
            name: name.to_string().into(),
            class,
            session,
            number,
            launch,
            attached_at: self.now,
            stopping: false,
            pending: Amount::default(),
            paths: Paths::default(),
            free: request.slots,
            used: 0,
            counted: Share::default(),
            holding: 0,
            received: 0,
            inbox_open: request.open_inbox,
            inbox: Amount::default(),
            queue: Queue::default(),
            alarms: Alarms::default(),
            connections: 0,
            worked_at: self.now,
            debugger: None,
        };
        self.processes.insert(instance, process);
        self.sessions[session].processes.insert(number, instance);
        let account = self.account_mut(session);
        (account.processes, account.bytes) = (account.processes + 1, account.bytes + PROCESS_BYTES);
        let Some(class) = class else {
            self.emit_materialized(instance);
            return Ok(());
        };
        self.classes[class].attached += 1;
        if let Some(launch) = launch {
            self.launch_attached(launch, instance);
        }
        self.recount(instance);
        self.announce_process(class, instance);
        Ok(())
    }

    /// The class under which a session may attach a process.
    fn admit_process(&mut self, session: SessionId, class: &str) -> Result<String, Failure> {
        self.check_welcome(&self.sessions[session].identity)?;
        let wanted = (self.account(session).processes + 1, self.processes.len() + 1);
        let refusal = (Disposition::LimitReached, "processes", "--max-attached");
        self.check_limit(session, wanted, self.config.limits.attached, refusal)?;
        self.check_memory_of(session, PROCESS_BYTES)?;
        if class.is_empty() {
            return Ok(CLIENT_CLASS.into());
        }
        let bad = |message| Failure::refused(Disposition::MyProcessNameBad, message);
        let class = name::class(class).map_err(|error| bad(error.to_string()))?;
        if class == CLIENT_CLASS {
            return Err(bad(format!("{class:?} names processes with no class; choose another")));
        }
        self.require(session, Right::Serve(&class))?;
        Ok(class)
    }

    pub(crate) fn emit_materialized(&mut self, instance: Instance) {
        let Some(process) = self.processes.get(&instance) else { return };
        let frame = api::Materialized { process: process.number, name: process.name.to_string() };
        self.emit(process.session, node_frame::Kind::Materialized(frame));
    }

    pub(crate) fn offer(&mut self, session: SessionId, offer: api::Offer) {
        let Some(instance) = self.instance(session, offer.process) else { return };
        let process = self.process(instance);
        process.offer(offer.slots);
        process.used = process.used.saturating_sub(offer.given_up);
        if offer.open_inbox {
            process.inbox_open = true;
            self.grant(QueueId::Inbox(instance));
        }
        self.recount(instance);
    }

    /// A process that is known to be attached.
    pub(crate) fn process(&mut self, instance: Instance) -> &mut Process {
        self.processes.get_mut(&instance).expect("a process outlives all that refers to it")
    }

    /// The process that a specific name at this node means.
    pub(crate) fn find_process(
        &self,
        class: &str,
        instance: Instance,
    ) -> Result<&Process, Failure> {
        let found = self.processes.get(&instance).filter(|process| process.class_name() == class);
        found.ok_or_else(|| {
            let (node, incarnation) = (&self.config.node, self.config.incarnation);
            not_attached(&format!("{class}@{node}/{incarnation}/{instance}"))
        })
    }

    /// Brings a class's totals up to date with one process, and gives out what came free.
    pub(crate) fn recount(&mut self, instance: Instance) {
        let Some(process) = self.processes.get_mut(&instance) else { return };
        let Some(id) = process.class else { return };
        let mut share = Share { serving: (!process.stopping).into(), ..Share::default() };
        if !(process.stopping || self.farewell.is_some()) {
            share.slots = u64::from(process.free) + u64::from(process.used);
            share.free =
                if self.sessions[process.session].clogged { 0 } else { process.free.into() };
        }
        let before = std::mem::replace(&mut process.counted, share);
        let class = &mut self.classes[id];
        class.serving = class.serving - before.serving + share.serving;
        class.slots = class.slots - before.slots + share.slots;
        class.free = class.free - before.free + share.free;
        if process.launch.is_some() {
            process.worked_at = self.now;
        }
        if process.launch.is_some()
            || (before.serving, before.slots) != (share.serving, share.slots)
        {
            self.dirty.insert(id);
        }
        match (before.free > 0, share.free > 0) {
            // A pool reuses its warmest process, so that the others can go idle and retire.
            (false, true) if process.launch.is_some() => class.ready.push_front(instance),
            (false, true) => class.ready.push_back(instance),
            (true, false) if class.ready.back() == Some(&instance) => _ = class.ready.pop_back(),
            (true, false) => class.ready.retain(|&ready| ready != instance),
            _ => {}
        }
        if share.free > before.free {
            self.grant(QueueId::Class(id));
        }
    }

    /// Sends the termination signal to the process of this name.
    pub fn stop_process(&mut self, now: Instant, name: &SpecificName) -> Result<(), Failure> {
        self.input(now, |switch| {
            switch.locate(name)?;
            switch.find_process(&name.class, name.instance)?;
            switch.terminate(name.instance, "an operator asked it to stop");
            Ok(())
        })
    }

    pub(crate) fn terminate(&mut self, instance: Instance, reason: &str) {
        let process = self.process(instance);
        if std::mem::replace(&mut process.stopping, true) {
            return;
        }
        let (session, process) = (process.session, process.number);
        let frame = api::Terminate { process, reason: reason.into() };
        self.emit(session, node_frame::Kind::Terminate(frame));
        self.recount(instance);
    }

    pub(crate) fn stop_me(&mut self, session: SessionId, stop: api::StopMe) {
        if let Some(instance) = self.instance(session, stop.process) {
            self.detach(&[instance], stop.decline_unanswered);
            let stopped = api::Stopped { process: stop.process, failure: None };
            self.emit(session, node_frame::Kind::Stopped(stopped));
        }
    }

    /// Removes processes, given in order, and settles all that they sent or were sent.
    pub(crate) fn detach(&mut self, instances: &[Instance], declined: bool) {
        let leaving = |instance: Instance| instances.binary_search(&instance).is_ok();
        let (mut sending, mut holding, mut awaited) = (false, false, false);
        for &instance in instances {
            let process = self.process(instance);
            process.stopping = true;
            process.inbox_open = false;
            sending |= process.pending.count > 0 || process.alarms.pending > 0;
            holding |= process.holding > 0;
            awaited |= process.queue.places > 0;
            self.recount(instance);
        }
        // Each of these searches a whole table, so it is skipped where it would find nothing.
        if sending {
            self.rescind_sends_of(leaving);
        }
        if holding {
            self.abandon_deliveries_to(leaving, declined);
        }
        if awaited {
            self.refuse_places_at(leaving);
        }
        self.abort_connections_of(instances);
        for instance in instances {
            let Some(process) = self.processes.remove(instance) else { continue };
            let session = &mut self.sessions[process.session];
            session.processes.remove(&process.number);
            session.taps.forget(*instance);
            let account = self.account_mut(process.session);
            account.processes -= 1;
            account.bytes -= PROCESS_BYTES;
            if let Some(class) = process.class {
                self.classes[class].attached -= 1;
                self.dirty.insert(class);
            }
            if let Some(launch) = process.launch {
                self.launch_detached(launch, *instance, process.received);
            }
        }
    }
}

pub(crate) fn not_attached(name: &str) -> Failure {
    let message = format!("{name} is not attached; {}", find_another(name));
    Failure::refused(Disposition::BadInstance, message)
}

/// The cure for a specific name that is out of date.
pub(crate) fn find_another(name: &str) -> String {
    match name.split_once('@') {
        Some((class, _)) if class != CLIENT_CLASS => format!("call {class:?} for a live process"),
        _ => "`trunkline ps --all` lists the live processes".into(),
    }
}
