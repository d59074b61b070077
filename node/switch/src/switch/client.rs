//! The inputs of clients, and the results of their requests.

use std::{sync::Arc, time::Instant};

use trunkline_proto::{
    Runs, message_size,
    name::{self, SpecificName},
    v1::{self as api, Delivered, Disposition, Failure, Order, client_frame, node_frame, signal},
};

use super::Switch;
use crate::{
    base::{
        AccountId, EndId, Identity, Instance, Op, Outcome, Process, Purpose, Relayed, Right,
        SMALL_REPLY_BYTES, SessionId, Target, Violation, bad_address,
    },
    connection::{Wish, offer_withdrawn},
    observe::Subject,
    origin::Origin,
};

/// Stands for the process of a frame that concerns none. No instance is zero.
const NO_PROCESS: Instance = 0;

impl Switch {
    pub fn open_session(&mut self, now: Instant, identity: Identity) -> Result<SessionId, Failure> {
        self.check_welcome(&identity)?;
        Ok(self
            .input(now, |switch| switch.clients.open(identity, false, &mut switch.shared.lend())))
    }

    /// Ends a session, and its processes die. Closing one twice is harmless.
    pub fn close_session(&mut self, now: Instant, session: SessionId) {
        self.input(now, |switch| switch.end_session(session));
    }

    /// Handles a batch from a client.
    pub fn client_frames(
        &mut self,
        now: Instant,
        session: SessionId,
        frames: Vec<api::ClientFrame>,
    ) -> Result<(), Violation> {
        self.input(now, |switch| {
            let result = frames.into_iter().try_for_each(|run| {
                if !run.has_sound_run() {
                    return Err(Violation(
                        "a run needs a valid address, and a body for each id".into(),
                    ));
                }
                run.split(|frame| {
                    let result = switch.on_client_frame(session, frame);
                    switch.drain_output();
                    result
                })
            });
            result.inspect_err(|_| switch.end_session(session))
        })
    }

    /// The session's next batch. After `None`, [`Effect::Session`](crate::Effect) tells of the next.
    pub fn take_frames(&mut self, now: Instant, session: SessionId) -> Option<Vec<api::NodeFrame>> {
        self.input(now, |switch| switch.clients.take_frames(session, &mut switch.shared.lend()))
    }

    /// Whether a session's latest traffic has been audited.
    pub fn uses_journal(&self, session: SessionId) -> bool {
        self.clients.find_session(session).is_some_and(|session| session.uses_journal)
    }

    fn on_client_frame(&mut self, id: SessionId, frame: api::ClientFrame) -> Result<(), Violation> {
        use client_frame::Kind;
        let cx = &mut self.shared.lend();
        let session = self
            .clients
            .find_session(id)
            .ok_or_else(|| Violation("the stream has ended".into()))?;
        if self.clients.is_slow_consumer(id, cx) {
            return Err(Violation("the client sends but does not read its stream".into()));
        }
        let Some(kind) = frame.kind else {
            let message = "a frame is empty, or of a kind that this node's version lacks";
            return Err(Violation(message.into()));
        };
        let instance = |number| session.process(number).map(|process| process.instance);
        let end_owner =
            |number| Some(self.connections.owner(self.connections.find(id, number)?)?.instance);
        let find = |subject| match subject {
            Subject::Process(number) => instance(number),
            Subject::Delivery(delivery) => self.destination.holder(delivery),
            Subject::Id(number) => self
                .origin
                .find_request(id, number)
                .map(|op| op.sender.instance)
                .or_else(|| end_owner(number)),
        };
        self.observer.debuggers.on_client_frame(id, &kind, find, cx.now);

        match kind {
            Kind::Send(send) => self.send(id, send, None)?,
            Kind::Reply(reply) => self.reply(id, reply)?,
            Kind::Taken(taken) => {
                for delivery in taken.deliveries {
                    self.observer.tracer.on_answer(id, delivery, cx);
                    self.destination.taken(id, delivery, cx)?;
                }
            }
            Kind::Refuse(refuse) => self.destination.refuse(id, &refuse, cx)?,
            Kind::Extend(extend) => self.destination.extend(id, extend, cx)?,
            Kind::Offer(offer) => instance(offer.process)
                .into_iter()
                .for_each(|it| self.destination.offer(it, &offer, cx)),
            Kind::Signal(signal) => {
                let connection = signal.connection;
                let owner = end_owner(connection).unwrap_or(NO_PROCESS);
                if let Err(failure) = self.connections.signal(id, signal, cx) {
                    let illegal =
                        api::Signal { connection, kind: Some(signal::Kind::Illegal(failure)) };
                    self.tell(id, owner, node_frame::Kind::Signal(illegal));
                }
            }
            Kind::Materialize(request) => self.materialize(id, &request)?,
            Kind::StopMe(stop) => {
                if let Some(process) = session.process(stop.process).cloned() {
                    self.stop(process, stop.decline_unanswered, None);
                }
            }
            Kind::Rescind(rescind) => {
                match self.origin.find_request(id, rescind.id).map(|op| op.id) {
                    Some(op) => self.origin.withdraw(
                        op,
                        Disposition::Rescinded,
                        "the sender withdrew it",
                        cx,
                    ),
                    None => self.connections.rescind(id, rescind.id, cx),
                }
            }
            Kind::Resync(resync) => instance(resync.process)
                .into_iter()
                .for_each(|it| self.origin.resync(it, &resync.to)),
            Kind::SendAlarm(alarm) => self.send_alarm(id, &alarm)?,
            Kind::ArmAlarms(arm) => instance(arm.process)
                .into_iter()
                .for_each(|it| self.destination.arm_alarms(it, arm.armed)),
            Kind::AlarmRead(read) => {
                instance(read.process).into_iter().for_each(|it| self.destination.alarm_read(it))
            }
            Kind::Meet(meet) => self.meet(id, &meet)?,
        }
        Ok(())
    }

    pub(super) fn materialize(
        &mut self,
        id: SessionId,
        request: &api::Materialize,
    ) -> Result<(), Violation> {
        self.clients.configure(id, request, &mut self.shared.lend())?;
        let session = self.clients.session(id);
        let is_clogged = session.is_clogged;
        if session.process(request.process).is_some() {
            return Err(Violation(format!("process {} is already attached", request.process)));
        }
        let welcome = self.check_welcome(&session.identity);
        let class = match welcome
            .and_then(|()| self.clients.admit(id, &request.class, &mut self.shared.lend()))
        {
            Ok(class) => class.map(|class| self.shared.catalog.class_named(&class)),
            Err(failure) => {
                let stopped = api::Stopped { process: request.process, failure: Some(failure) };
                self.tell(id, NO_PROCESS, node_frame::Kind::Stopped(stopped));
                return Ok(());
            }
        };
        let cx = &mut self.shared.lend();
        let process = self.clients.attach(id, request, class, cx);
        self.origin.attach(process.instance);
        if let Some(launch) = process.launch {
            self.pools.on_attached(launch, process.instance, cx);
        }
        self.destination.attach(process.clone(), request, is_clogged, cx);
        // The client's next frame may already be a call to this class.
        if let Some(class) = class.filter(|&class| !self.announcer.is_known(class)) {
            self.advertise(class);
        }
        self.announcer.name_when_known(process, &mut self.shared.lend());
        Ok(())
    }

    /// Detaches one process, and tells its client.
    pub(super) fn stop(&mut self, process: Arc<Process>, declined: bool, failure: Option<Failure>) {
        self.detach(std::slice::from_ref(&process), declined);
        let stopped = api::Stopped { process: process.number, failure };
        self.tell(process.session, NO_PROCESS, node_frame::Kind::Stopped(stopped));
        self.drain_output();
    }

    fn end_session(&mut self, id: SessionId) {
        let Some(session) = self.clients.find_session(id) else { return };
        let instances = session.instances().into_iter();
        let processes: Vec<_> =
            instances.filter_map(|instance| self.clients.process(instance).cloned()).collect();
        self.detach(&processes, false);
        self.clients.close(id, &mut self.shared.lend());
    }

    /// Removes processes, given oldest first, and settles all that they sent or were sent.
    /// Each part's output is passed on before the next forgets them, since it may still refer to them.
    fn detach(&mut self, processes: &[Arc<Process>], declined: bool) {
        let instances: Vec<Instance> = processes.iter().map(|process| process.instance).collect();
        let cx = &mut self.shared.lend();
        instances.iter().for_each(|&instance| self.destination.close(instance, cx));
        self.origin.rescind_sends_of(&instances, cx);
        self.drain_output();
        self.connections.detach(processes, &mut self.shared.lend());
        self.drain_output();
        let cx = &mut self.shared.lend();
        for process in processes {
            if let Some(launch) = process.launch {
                let received = self.destination.receiver(process.instance).received;
                self.pools.on_detached(launch, process.instance, received, cx);
            }
            self.origin.detach(process.instance);
            self.announcer.detach(process.instance);
            self.observer.debuggers.detach(process.instance);
            self.clients.detach(process, cx);
        }
        self.destination.detach(&instances, declined, cx);
        self.drain_output();
    }

    /// Begins a request: checks its number, and finds its process or fails it.
    fn requester(
        &mut self,
        session: SessionId,
        id: u64,
        number: u32,
    ) -> Result<Option<Arc<Process>>, Violation> {
        self.check_unused(session, id)?;
        let process = self.clients.session(session).process(number).cloned();
        if process.is_none() {
            let message = format!("process {number} is not attached; materialize it first");
            self.tell_failed(
                session,
                NO_PROCESS,
                id,
                Failure::refused(Disposition::MyProcessNameBad, message),
            );
        }
        Ok(process)
    }

    fn check_unused(&self, session: SessionId, id: u64) -> Result<(), Violation> {
        if self.origin.find_request(session, id).is_some()
            || self.connections.find(session, id).is_some()
        {
            return Err(Violation(format!("the id {id} is still in use; give each its own")));
        }
        Ok(())
    }

    fn tell_failed(&mut self, session: SessionId, process: Instance, id: u64, failure: Failure) {
        self.tell(
            session,
            process,
            node_frame::Kind::Failed(api::Failed { id, failure: Some(failure) }),
        );
    }

    /// What an address means, if the user may send to it now.
    fn resolve(&mut self, account: AccountId, to: &str) -> Result<Target, Failure> {
        let target = self.shared.catalog.resolve(self.shared.budget.user(account), to);
        match &target {
            // Its record may be new, and must go again if nothing comes of this.
            &Ok(Target::Class { class, .. }) if self.shared.catalog.class(class).is_unknown() => {
                self.shared.out.review(class);
            }
            Err(failure) if failure.disposition() == Disposition::NotPermitted => {
                self.shared.out.log_refusal(failure);
            }
            _ => {}
        }
        target
    }

    /// A specific name, if the process may call its class.
    fn resolve_specific(&mut self, sender: &Process, to: &str) -> Result<SpecificName, Failure> {
        let name: SpecificName = to.parse().map_err(bad_address)?;
        self.shared.lend().require(sender.account, Right::Call(&name.class))?;
        Ok(name)
    }

    pub(super) fn send(
        &mut self,
        session: SessionId,
        mut send: api::Send,
        relayed: Option<Box<Relayed>>,
    ) -> Result<(), Violation> {
        let Some(sender) = self.requester(session, send.id, send.process)? else { return Ok(()) };
        let (instance, account) = (sender.instance, sender.account);
        match self.admit(sender, &mut send) {
            Ok(mut op) => {
                let cx = &mut self.shared.lend();
                op.body = send.body;
                op.headers = send.headers;
                op.relayed = relayed;
                self.observer.on_send(&mut op, cx);
                self.origin.start(op, cx);
            }
            Err(failure) => {
                self.observer.on_refusal(account, &send, &failure, &mut self.shared.lend());
                self.origin.on_refusal(instance, &send, &failure);
                self.tell_failed(session, instance, send.id, failure);
            }
        }
        Ok(())
    }

    /// Has each part check a send. Returns its op, which still lacks the message.
    fn admit(&mut self, sender: Arc<Process>, send: &mut api::Send) -> Result<Box<Op>, Failure> {
        let size = message_size(&send.body, &send.headers);
        self.origin.admit(&sender, send, size, &self.shared.lend())?;
        let target = self.resolve(sender.account, &send.to)?;
        let cx = &mut self.shared.lend();
        let mut op = Op::new(sender, send.id, target, cx.now, send.timeout_ms);
        op.id = self.origin.next_id();
        op.size = size;
        op.no_wait = send.no_wait;
        op.order = if matches!(op.target, Target::Process { .. }) {
            send.order()
        } else {
            Order::Unspecified
        };
        if let Some(terms) = &send.connect {
            let wish = Wish {
                terms,
                answer_time: cx.catalog.longest_answer_time(),
                is_transfer: name::is_built_in(cx.catalog.class_name(&op.target)),
            };
            let endpoint =
                self.connections.offer_end(&op.sender, send.id, wish, &send.headers, cx)?;
            op.purpose = Purpose::Connect(endpoint.into());
            return Ok(op);
        }
        if send.one_way {
            op.purpose = Purpose::OneWay;
        }
        let session = self.clients.session(op.sender.session);
        if cx.catalog.is_audited(&op.target) && !session.is_dispatcher {
            let label = send.label.take().unwrap_or_default();
            op.label = Some(Origin::label(&op, label, &session.id_prefix, cx)?);
        }
        Ok(op)
    }

    fn send_alarm(&mut self, session: SessionId, alarm: &api::SendAlarm) -> Result<(), Violation> {
        if i16::try_from(alarm.code).is_err() {
            return Err(Violation(format!("the alarm code {} does not fit 16 bits", alarm.code)));
        }
        let Some(sender) = self.requester(session, alarm.id, alarm.process)? else { return Ok(()) };
        let name = self.resolve_specific(&sender, &alarm.to);
        let cx = &mut self.shared.lend();
        if let Err(failure) = name.and_then(|name| self.origin.send_alarm(&sender, name, alarm, cx))
        {
            cx.out.tell_failed(&sender, alarm.id, failure);
        }
        Ok(())
    }

    fn meet(&mut self, session: SessionId, meet: &api::Meet) -> Result<(), Violation> {
        let Some(process) = self.requester(session, meet.id, meet.process)? else { return Ok(()) };
        let name = self.resolve_specific(&process, &meet.to);
        let cx = &mut self.shared.lend();
        if let Err(failure) = name.and_then(|name| self.connections.meet(&process, name, meet, cx))
        {
            cx.out.tell_failed(&process, meet.id, failure);
        }
        Ok(())
    }

    fn reply(&mut self, session: SessionId, reply: api::Reply) -> Result<(), Violation> {
        let connection = reply.connection;
        if connection != 0 {
            self.check_unused(session, connection)?;
        }
        let cx = &mut self.shared.lend();
        let replied_unix_us = self.observer.tracer.on_answer(session, reply.delivery, cx);
        match self.destination.reply(session, reply, replied_unix_us, cx)? {
            Some(offer) => self.connections.accept(*offer, connection, cx),
            None if connection != 0 => {
                self.tell_failed(session, NO_PROCESS, connection, offer_withdrawn())
            }
            None => {}
        }
        Ok(())
    }

    /// Gives an op's outcome to whoever waits for it.
    pub(super) fn on_ended(&mut self, op: &Op, mut outcome: Outcome) {
        let &Process { session, instance, .. } = &*op.sender;
        let cx = &mut self.shared.lend();
        if let Outcome::Answered(answer) = &outcome {
            let size = message_size(&answer.body, &answer.headers);
            if size > SMALL_REPLY_BYTES && !self.clients.has_room_for_reply(session, size, cx) {
                outcome = Outcome::Failed(reply_lost(&answer.by));
            }
        }
        self.observer.on_ended(op, &outcome, cx);
        self.observer.debuggers.on_outcome(op, &outcome, cx.now);
        match outcome {
            Outcome::Answered(answer) => {
                let answer = api::Answered { id: op.request, ..answer };
                self.tell(session, instance, node_frame::Kind::Answered(answer));
            }
            Outcome::Taken(by) => self.clients.push_succeeded(session, op.request, &by, cx),
            Outcome::Stored { sequence, repeated } => {
                self.clients.push_stored(session, op.request, sequence, repeated, cx)
            }
            Outcome::Accepted { node, by, endpoint } => {
                self.connections.on_accepted(op.end(), node, by, &endpoint, cx)
            }
            Outcome::Failed(failure) => {
                match &op.purpose {
                    Purpose::HandOver(staying) => {
                        return self.connections.on_hand_over_failed(staying.end, failure, cx);
                    }
                    Purpose::Connect(offered) => self.connections.remove(offered.end, cx),
                    _ => {}
                }
                self.tell_failed(session, instance, op.request, failure);
            }
        }
    }

    /// Offers the end that stays in a hand-over to the process that is to take the other.
    pub(super) fn hand_over(&mut self, end: EndId, request: api::HandOver) {
        let Some(account) = self.connections.owner(end).map(|process| process.account) else {
            return;
        };
        let target = self.resolve(account, &request.to);
        let cx = &mut self.shared.lend();
        match target.and_then(|target| self.connections.hand_over_op(end, request, target, cx)) {
            Ok(mut op) => {
                op.id = self.origin.next_id();
                self.origin.start(op, cx);
            }
            Err(failure) => self.connections.on_hand_over_failed(end, failure, cx),
        }
    }

    pub(super) fn cancel_hand_over(&mut self, end: EndId) {
        for op in self.origin.select(|op| op.end() == Some(end)) {
            self.origin.withdraw(op, Disposition::Rescinded, "", &mut self.shared.lend());
        }
    }
}

fn reply_lost(by: &str) -> Failure {
    let message = format!(
        "{by} replied, but this client has left too much unread for the node to keep more; make \
         fewer large calls at once, or raise the node's --memory"
    );
    Failure::new(Disposition::DestinationQueueFull, Delivered::Yes, message)
}
