//! Simulated clients. They keep the protocol, but do so at random and at their own pace.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use trunkline_proto::Runs;
use trunkline_proto::v1::{
    self as api, Disposition, Order, client_frame::Kind as Say, node_frame::Kind as Hear,
};
use trunkline_switch::{Identity, SessionId};

use crate::{
    Broken, Checked, ensure,
    history::{Kind, Message, ProcessRecord},
    stream::Ends,
    world::{LID, MANUAL, POOLED, ROWLESS, World},
};

/// The body of a connection that is handed over, which is no client's message.
pub(crate) const HANDED_OVER: &[u8] = b"handed";

/// A client numbers its processes and requests by their index in the history.
pub(crate) struct Client {
    pub(crate) node: usize,
    pub(crate) session: SessionId,
    pub(crate) launched: bool,
    /// It serves nothing, and its sends are the journal's. Its process has the client's number.
    pub(crate) dispatcher: bool,
    /// The switch has said that there are frames to take.
    pub(crate) woken: bool,
    /// It neither reads nor acts.
    pub(crate) stalled: bool,
    unsent: VecDeque<Say>,
    pub(crate) processes: Vec<Process>,
    pub(crate) ends: Ends,
}

pub(crate) struct Process {
    pub(crate) index: usize,
    /// The fewest slots that the switch has for it, once all frames have arrived.
    pub(crate) free: i32,
    /// The most generic messages that the switch may yet deliver.
    offered: i32,
    pub(crate) inbox_open: bool,
    pub(crate) terminated: bool,
    /// What it has been given and has not answered, in order.
    pub(crate) held: Vec<api::Deliver>,
}

impl Client {
    fn new(node: usize, session: SessionId) -> Self {
        Self {
            node,
            session,
            launched: false,
            dispatcher: false,
            woken: true,
            stalled: false,
            unsent: VecDeque::new(),
            processes: Vec::new(),
            ends: Ends::default(),
        }
    }

    pub(crate) fn dispatcher(node: usize, session: SessionId) -> Self {
        Self { dispatcher: true, ..Self::new(node, session) }
    }

    pub(crate) fn say(&mut self, frame: Say) {
        self.unsent.push_back(frame);
    }

    fn process(&mut self, number: u32) -> Option<&mut Process> {
        self.processes.iter_mut().find(|process| process.index == number as usize)
    }
}

fn message_of(body: &[u8]) -> Option<usize> {
    body.first_chunk().map(|index| u64::from_le_bytes(*index) as usize)
}

impl World {
    pub(crate) fn client(&mut self, id: usize) -> &mut Client {
        self.clients.get_mut(&id).expect("only live clients act")
    }

    /// Connects a client with a process for each class, and returns its number.
    pub(crate) fn attach(
        &mut self,
        node: usize,
        identity: Identity,
        classes: &[&str],
    ) -> Result<Option<usize>, Broken> {
        let launched = identity != Identity::Admin;
        let Some(Ok(session)) =
            self.with(node, |switch, now| switch.open_session(now, identity))?
        else {
            return Ok(None);
        };
        let id = self.history.processes.len();
        let mut client = Client { launched, ..Client::new(node, session) };
        for &class in classes {
            let index = self.history.processes.len();
            let slots = if launched { 1 } else { self.dice.below(3) as i32 };
            let (process, inbox_open) = (index as u32, !self.dice.one_in(4));
            client.say(Say::Materialize(api::Materialize {
                follows_windows: !index.is_multiple_of(3),
                id_prefix: String::new(),
                process,
                class: class.into(),
                slots: slots as u32,
                open_inbox: inbox_open,
                reads_runs: self.dice.one_in(2),
            }));
            client.processes.push(Process {
                index,
                free: slots,
                offered: slots,
                inbox_open,
                terminated: false,
                held: Vec::new(),
            });
            self.history.processes.push(ProcessRecord::new(node, class));
        }
        self.clients.insert(id, client);
        Ok(Some(id))
    }

    pub(crate) fn kill(&mut self, id: usize) -> Checked {
        let Some(client) = self.clients.remove(&id) else { return Ok(()) };
        self.note(|| format!("client {id} dies"));
        for process in &client.processes {
            self.history.processes[process.index].gone = true;
        }
        self.history.processes[id].gone |= client.dispatcher;
        self.with(client.node, |switch, now| switch.close_session(now, client.session)).map(drop)
    }

    /// Moves a batch each way between a client and its node. Says whether there was any.
    pub(crate) fn exchange(&mut self, id: usize) -> Result<bool, Broken> {
        let Some(client) = self.clients.get_mut(&id) else { return Ok(false) };
        let (node, session, reads) = (client.node, client.session, client.woken && !client.stalled);
        let count = client.unsent.len().min(1 + self.dice.below(8));
        let said: Vec<_> = client.unsent.drain(..count).collect();
        for frame in &said {
            self.note(|| format!("client {id} > {}: {frame:?}", self.nodes[node].name));
            let (message, timeout_ms) = match frame {
                Say::Send(send) => (send.id, send.timeout_ms),
                Say::SendAlarm(alarm) => (alarm.id, alarm.timeout_ms),
                Say::Meet(meet) => (meet.id, meet.timeout_ms),
                _ => continue,
            };
            let message = &mut self.history.messages[message as usize];
            message.sent_at = self.now;
            message.deadline = self.now + Duration::from_millis(timeout_ms.into());
        }
        if count > 0 {
            let mut frames: Vec<api::ClientFrame> = Vec::new();
            for mut frame in said.into_iter().map(|kind| api::ClientFrame { kind: Some(kind) }) {
                if !frames.last_mut().is_some_and(|last| last.join(&mut frame)) {
                    frames.push(frame);
                }
            }
            let result =
                self.with(node, |switch, now| switch.client_frames(now, session, frames))?;
            ensure!(matches!(result, Some(Ok(()))), Soundness, "client {id}: {result:?}");
        }
        if !reads {
            return Ok(count > 0);
        }
        if self.client(id).dispatcher && self.supply(id)? {
            return Ok(true);
        }
        let frames = self.with(node, |switch, now| switch.take_frames(now, session))?.flatten();
        self.client(id).woken = frames.is_some();
        let (runs, mut frames) = (frames.unwrap_or_default(), Vec::new());
        runs.into_iter().for_each(|run| run.for_each(|frame| frames.push(frame)));
        if let Some(plant) = self.plant {
            plant.on_stream(&mut frames, &mut self.dice);
        }
        for frame in frames.into_iter().filter_map(|frame| frame.kind) {
            self.note(|| format!("{} > client {id}: {frame:?}", self.nodes[node].name));
            self.hear(id, frame)?;
        }
        Ok(true)
    }

    fn hear(&mut self, id: usize, frame: Hear) -> Checked {
        match frame {
            Hear::Stored(_) | Hear::AuditedClasses(_) => unreachable!("no class is audited"),
            Hear::Materialized(_) | Hear::Stopped(_) if self.client(id).dispatcher => {}
            Hear::Materialized(frame) => {
                let named_at = self.history.messages.len();
                let record = &mut self.history.processes[frame.process as usize];
                (record.name, record.named_at) = (Some(frame.name), named_at);
            }
            Hear::Stopped(frame) => {
                self.history.processes[frame.process as usize].gone = true;
                self.client(id).processes.retain(|process| process.index != frame.process as usize);
            }
            Hear::Terminate(frame) => {
                self.client(id)
                    .process(frame.process)
                    .into_iter()
                    .for_each(|p| p.terminated = true);
            }
            Hear::Deliver(frame) => self.on_deliver(id, frame)?,
            Hear::Answered(frame) => {
                ensure!(
                    message_of(&frame.body) == Some(frame.id as usize),
                    TrueDisposition,
                    "another's reply"
                );
                self.history.succeed(frame.id as usize, &frame.by)?;
            }
            Hear::Succeeded(frame) => {
                frame
                    .ids
                    .iter()
                    .try_for_each(|&index| self.history.succeed(index as usize, &frame.by))?;
            }
            Hear::Failed(frame) if Ends::is_acceptance(frame.id) => {}
            Hear::Failed(frame) => {
                self.history.fail(frame.id as usize, frame.failure.unwrap_or_default(), self.now)?
            }
            Hear::Opened(frame) => {
                if !Ends::is_acceptance(frame.id) {
                    self.history.succeed(frame.id as usize, &frame.peer)?;
                }
                self.on_opened(id, *frame);
            }
            Hear::Signal(signal) => self.on_signal(id, signal)?,
            Hear::Alarm(alarm) => {
                self.client(id).say(Say::AlarmRead(api::AlarmRead { process: alarm.process }))
            }
            Hear::Cancel(_) => self.history.tally.count("cancellations"),
            // These clients stay to the end, which is the harder case for the switch.
            Hear::Welcome(_) | Hear::Move(_) => {}
        }
        Ok(())
    }

    fn on_deliver(&mut self, id: usize, frame: api::Deliver) -> Checked {
        let limit = self.limits.inbox;
        // A process that has said StopMe has declined all that is on its way.
        let Some(process) = self.client(id).process(frame.process) else { return Ok(()) };
        let (receiver, message) = (process.index, message_of(&frame.body));
        if frame.specific {
            let inbox = || process.held.iter().chain([&frame]).filter(|held| held.specific);
            let (count, bytes) =
                (inbox().count(), inbox().map(|held| held.body.len()).sum::<usize>());
            ensure!(
                process.inbox_open && count <= limit.count && bytes <= limit.bytes,
                Limits,
                "an inbox holds {count}, {bytes} bytes"
            );
        } else {
            (process.free, process.offered) = (process.free - 1, process.offered - 1);
            ensure!(
                process.offered >= 0,
                Limits,
                "process {receiver} got work for a slot that it never offered"
            );
        }
        process.held.push(frame);
        message.map_or(Ok(()), |message| self.history.arrive(message, receiver))
    }

    /// A client does one thing.
    pub(crate) fn act(&mut self, id: usize) -> Checked {
        let (odds, launched) = (self.dice.below(200), self.client(id).launched);
        let count = self.client(id).processes.len();
        if odds < 2 || self.client(id).stalled {
            self.client(id).stalled = odds < 190;
            return Ok(());
        }
        if self.client(id).dispatcher && odds > 2 {
            return match odds {
                3..=20 => {
                    self.rescind(id, id);
                    Ok(())
                }
                21..=80 => self.relay(id),
                _ => Ok(()),
            };
        }
        if count == 0 || odds == 2 {
            return self.kill(id);
        }
        let slot = self.dice.below(count);
        let process = &self.client(id).processes[slot];
        let (index, finished) = (process.index, process.terminated && process.held.is_empty());
        match odds {
            3..=4 => self.stop_me(id, slot),
            _ if finished => self.stop_me(id, slot),
            5..=12 if !launched => self.offer(id, slot),
            13..=20 => self.rescind(id, index),
            21..=25 => self.resync(id, index),
            26..=28 => {
                let armed = !self.dice.one_in(4);
                self.client(id)
                    .say(Say::ArmAlarms(api::ArmAlarms { process: index as u32, armed }));
            }
            29..=74 if !launched => {
                (0..self.dice.pick(&[1, 1, 1, 2, 6])).for_each(|_| self.send_any(id, index))
            }
            75..=124 if self.use_connection(id) => {}
            _ => self.answer(id, slot),
        }
        Ok(())
    }

    pub(crate) fn stop_me(&mut self, id: usize, slot: usize) {
        let process = self.client(id).processes.remove(slot);
        self.history.processes[process.index].gone = true;
        // This client begins work only as it answers, so all that it holds may be declined.
        let decline_unanswered = self.dice.one_in(2);
        for message in process.held.iter().filter_map(|held| message_of(&held.body)) {
            self.history.messages[message].holder.take_if(|_| decline_unanswered);
        }
        self.client(id)
            .say(Say::StopMe(api::StopMe { process: process.index as u32, decline_unanswered }));
    }

    fn offer(&mut self, id: usize, slot: usize) {
        let (mut slots, open_inbox) = (self.dice.pick(&[1, 1, -1]), self.dice.one_in(3));
        let process = &mut self.client(id).processes[slot];
        if process.free + slots < 0 || process.free > 3 {
            slots = 0;
        }
        process.free += slots;
        process.offered += slots.max(0);
        process.inbox_open |= open_inbox;
        let process = process.index as u32;
        self.client(id).say(Say::Offer(api::Offer { process, slots, open_inbox, given_up: 0 }));
    }

    fn rescind(&mut self, id: usize, sender: usize) {
        let own = self
            .history
            .messages
            .iter_mut()
            .enumerate()
            .filter(|(_, m)| m.sender == sender && m.ended.is_none());
        if let Some((index, message)) = self.dice.any(own) {
            message.rescinded = true;
            self.client(id).say(Say::Rescind(api::Rescind { id: index as u64 }));
        }
    }

    fn resync(&mut self, id: usize, sender: usize) {
        let ordered = self
            .history
            .messages
            .iter()
            .filter(|m| m.sender == sender && m.order != Order::Unspecified);
        if let Some(to) = self.dice.any(ordered).map(|message| message.to.clone()) {
            self.history.processes[sender].resyncs += 1;
            self.client(id).say(Say::Resync(api::Resync { process: sender as u32, to }));
        }
    }

    /// A generic address.
    pub(crate) fn any_class(&mut self) -> String {
        let class = self.dice.pick(&[ROWLESS, MANUAL, MANUAL, POOLED[0], POOLED[0], POOLED[1]]);
        match self.dice.below(8) {
            0 => format!("{class}@{LID}"),
            1 => format!("{class}@n{}", 1 + self.dice.below(self.nodes.len())),
            _ => class.into(),
        }
    }

    fn send_any(&mut self, id: usize, sender: usize) {
        let named = self.history.processes.iter().enumerate().filter(|(_, p)| p.name.is_some());
        let dead_too = self.dice.one_in(12);
        let mut named: Vec<_> =
            named.filter(|(_, p)| dead_too || !p.gone).map(|(index, _)| index).collect();
        // Few targets make for long paths, and for rendezvous that meet.
        if !self.dice.one_in(3) {
            named.truncate(2);
        }
        let target = self.dice.any(named).filter(|_| self.dice.one_in(2));
        let name = target.and_then(|target| self.history.processes[target].name.clone());
        let kind = match (self.dice.below(16), target) {
            (0, _) => Kind::Connect,
            (1, Some(_)) => Kind::Alarm,
            (2..=3, Some(_)) => Kind::Meet,
            (4..=9, _) => Kind::OneWay,
            _ => Kind::Call,
        };
        let to = name.unwrap_or_else(|| self.any_class());
        self.send(id, sender, to, target, kind);
    }

    pub(crate) fn send(
        &mut self,
        client: usize,
        sender: usize,
        to: String,
        target: Option<usize>,
        kind: Kind,
    ) {
        use Order::{Sequenced, StreamMarker, Unspecified};
        let (id, process, dice) =
            (self.history.messages.len() as u64, sender as u32, &mut self.dice);
        let ordered = target.is_some() && matches!(kind, Kind::Call | Kind::OneWay);
        let order = if ordered {
            dice.pick(&[Unspecified, Unspecified, Sequenced, Sequenced, StreamMarker])
        } else {
            Unspecified
        };
        let (timeout_ms, size, no_wait) = match self.mending {
            true => (60_000, 8, false),
            false => (
                dice.pick(&[10, 300, 3000, 20_000, 20_000, 20_000]),
                dice.pick(&[8, 8, 8, 8, 100, 100, 3000, 3000, 4096, 4097]),
                dice.one_in(10),
            ),
        };
        let mut body = id.to_le_bytes().to_vec();
        body.resize(size, 0);
        let terms = api::Terms {
            window_blocks: dice.pick(&[1, 3]),
            window_bytes: dice.pick(&[1024, 1024, 0]),
            ..api::Terms::default()
        };
        let address = to.clone();
        let frame = match kind {
            Kind::Alarm => Say::SendAlarm(api::SendAlarm { id, process, to, code: 1, timeout_ms }),
            Kind::Meet => Say::Meet(
                api::Meet { id, process, to, rendezvous: 1, terms: Some(terms), timeout_ms }.into(),
            ),
            _ => Say::Send(api::Send {
                id,
                process,
                to,
                body: body.into(),
                timeout_ms,
                one_way: kind == Kind::OneWay,
                no_wait,
                order: order.into(),
                connect: (kind == Kind::Connect).then(|| terms.into()),
                ..api::Send::default()
            }),
        };
        self.client(client).say(frame);
        self.history.messages.push(Message {
            sender,
            to: address,
            target,
            kind,
            order,
            resyncs: self.history.processes[sender].resyncs,
            sent_at: self.now,
            deadline: self.now,
            rescinded: false,
            holder: None,
            arrived: false,
            begun_by: None,
            ended: None,
        });
    }

    /// A process answers something that it holds: any generic message, or its inbox's oldest.
    pub(crate) fn answer(&mut self, id: usize, slot: usize) {
        let (chosen, odds) =
            (self.dice.below(16), if self.mending { 9 } else { self.dice.below(16) });
        let process = &mut self.client(id).processes[slot];
        let Some(chosen) = process.held.get(chosen % process.held.len().max(1)) else { return };
        let first = process.held.iter().position(|held| {
            held.delivery == chosen.delivery || (held.specific && chosen.specific)
        });
        let held = process.held.remove(first.unwrap_or_default());
        let (index, delivery, offer) = (process.index, held.delivery, !held.specific);
        (process.free, process.offered) =
            (process.free + i32::from(offer), process.offered + i32::from(offer));
        let message = message_of(&held.body);
        let refuse = |disposition: Disposition| {
            Say::Refuse(api::Refuse {
                delivery,
                disposition: disposition.into(),
                message: String::new(),
                offer,
            })
        };
        if odds == 0 && offer {
            message.into_iter().for_each(|message| self.history.messages[message].holder = None);
            self.history.tally.count("declines");
            return self.client(id).say(refuse(Disposition::NoReceivePending));
        }
        message.into_iter().for_each(|message| self.history.begin(message, index));
        let client = self.client(id);
        if odds == 1 {
            client.say(refuse(Disposition::WorkerFailed));
        } else if held.one_way {
            client.say(Say::Taken(api::Taken { deliveries: vec![delivery] }));
            client.say(Say::Offer(api::Offer {
                process: index as u32,
                slots: offer.into(),
                ..api::Offer::default()
            }));
        } else {
            let (connection, body) = match held.connect {
                Some(_) => (Ends::acceptance(delivery), Bytes::new()),
                None => (0, held.body),
            };
            client.say(Say::Reply(api::Reply {
                delivery,
                body,
                offer,
                connection,
                ..api::Reply::default()
            }));
        }
    }
}
