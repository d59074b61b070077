//! What the debugger records: one event for each frame to or from a process.

use bytes::Bytes;
use trunkline_proto::v1::{self as api, Failure, Order, client_frame, node_frame, signal};

use crate::base::{Outcome, reason};

#[derive(Clone, Default)]
pub(super) struct Event {
    pub(super) name: String,
    pub(super) detail: String,
    pub(super) flags: Vec<&'static str>,
    /// It carries or acknowledges a payload.
    pub(super) is_data: bool,
    pub(super) is_error: bool,
    pub(super) connection: Option<u64>,
    pub(super) body: Option<Bytes>,
}

/// How a client's frame names the process that it concerns.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Process(u32),
    /// The number of a request or of a connection.
    Id(u64),
    Delivery(u64),
}

impl Event {
    pub(super) fn new(name: &str, detail: String) -> Self {
        Self { name: name.into(), detail, ..Self::default() }
    }

    fn data(self, body: Option<&Bytes>) -> Self {
        Self { is_data: true, body: body.cloned(), ..self }
    }

    fn failure(self, failure: Option<&Failure>) -> Self {
        let Some(failure) = failure else { return self };
        Self { is_error: true, detail: format!("{} {failure}", self.detail), ..self }
    }

    fn flag(mut self, set: bool, name: &'static str) -> Self {
        self.flags.extend(set.then_some(name));
        self
    }

    fn message(self, one_way: bool, order: Order, connect: bool) -> Self {
        self.flag(one_way, "one-way")
            .flag(order == Order::Sequenced, "sequenced")
            .flag(order == Order::StreamMarker, "marker")
            .flag(connect, "connect")
    }

    fn on(self, connection: u64) -> Self {
        Self { connection: Some(connection), ..self }
    }
}

pub(super) fn from_client(kind: &client_frame::Kind) -> Vec<(Subject, Event)> {
    use Subject::{Delivery, Id, Process};
    use client_frame::Kind;
    let new = Event::new;
    vec![match kind {
        Kind::Send(send) => {
            let event =
                new("send", format!("id {} to {}", send.id, send.to)).data(Some(&send.body));
            let event = event.message(send.one_way, send.order(), send.connect.is_some());
            (Process(send.process), event.flag(send.no_wait, "no-wait"))
        }
        Kind::Reply(reply) => {
            let event = new("reply", format!("delivery {}", reply.delivery));
            (
                Delivery(reply.delivery),
                event.data(Some(&reply.body)).flag(reply.connection != 0, "accept"),
            )
        }
        Kind::Taken(taken) => {
            let event = |&id| (Delivery(id), new("taken", format!("delivery {id}")).data(None));
            return taken.deliveries.iter().map(event).collect();
        }
        Kind::Refuse(refuse) => {
            let failure = Failure::refused(refuse.disposition(), reason(&refuse.message));
            let event = new("refuse", format!("delivery {}", refuse.delivery));
            (Delivery(refuse.delivery), event.failure(Some(&failure)))
        }
        Kind::Extend(extend) => {
            (Delivery(extend.delivery), new("extend", format!("delivery {}", extend.delivery)))
        }
        Kind::Offer(offer) => {
            let event = new("offer", format!("{:+} slots", offer.slots));
            (Process(offer.process), event.flag(offer.open_inbox, "inbox"))
        }
        Kind::Signal(signal) => (Id(signal.connection), from_signal(signal, "out")),
        Kind::Rescind(rescind) => (Id(rescind.id), new("rescind", format!("id {}", rescind.id))),
        Kind::Resync(resync) => {
            (Process(resync.process), new("resync", format!("to {}", resync.to)))
        }
        Kind::SendAlarm(alarm) => {
            let detail = format!("id {} to {} code {}", alarm.id, alarm.to, alarm.code);
            (Process(alarm.process), new("send-alarm", detail))
        }
        Kind::ArmAlarms(arm) => (Process(arm.process), new("arm-alarms", arm.armed.to_string())),
        Kind::AlarmRead(read) => (Process(read.process), new("alarm-read", String::new())),
        Kind::Meet(meet) => {
            let detail = format!("id {} to {} rendezvous {}", meet.id, meet.to, meet.rendezvous);
            (Process(meet.process), new("meet", detail))
        }
        // A debugger begins after the one, and ends with the other.
        Kind::Materialize(_) | Kind::StopMe(_) => return Vec::new(),
    }]
}

pub(super) fn from_node(kind: &node_frame::Kind) -> Option<Event> {
    use node_frame::Kind;
    let new = Event::new;
    Some(match kind {
        Kind::Deliver(deliver) => {
            new("deliver", format!("delivery {} from {}", deliver.delivery, deliver.from))
                .message(deliver.one_way, deliver.order(), deliver.connect.is_some())
                .data(Some(&deliver.body))
                .flag(deliver.specific, "specific")
        }
        Kind::Answered(answer) => {
            new("answered", format!("id {} by {}", answer.id, answer.by)).data(Some(&answer.body))
        }
        Kind::Failed(failed) => {
            new("failed", format!("id {}", failed.id)).failure(failed.failure.as_ref())
        }
        Kind::Signal(signal) => from_signal(signal, "in"),
        Kind::Cancel(cancel) => new("cancel", format!("delivery {}", cancel.delivery)),
        Kind::Alarm(alarm) => new("alarm", format!("from {} code {}", alarm.from, alarm.code)),
        Kind::Terminate(signal) => new("terminate", signal.reason.clone()),
        Kind::Opened(opened) => new("opened", format!("with {}", opened.peer)).on(opened.id),
        // Lists may concern several processes, so `from_outcome` makes their events.
        Kind::Succeeded(_) | Kind::Stored(_) => return None,
        Kind::Welcome(_)
        | Kind::AuditedClasses(_)
        | Kind::Move(_)
        | Kind::Materialized(_)
        | Kind::Stopped(_) => return None,
    })
}

pub(super) fn from_outcome(id: u64, outcome: &Outcome) -> Option<Event> {
    let event = match outcome {
        Outcome::Taken(by) => Event::new("succeeded", format!("id {id} by {by}")),
        Outcome::Stored { sequence, .. } => Event::new("stored", format!("id {id} as {sequence}")),
        _ => return None,
    };
    Some(event.data(None))
}

/// `way` is "out" of the process, or "in" to it.
fn from_signal(signal: &api::Signal, way: &str) -> Event {
    use signal::Kind;
    let new = |name, detail| Event::new(&format!("{name}-{way}"), detail).on(signal.connection);
    let mark = |name| new(name, String::new());
    match &signal.kind {
        Some(Kind::Block(block)) => {
            let event = mark("block").data(Some(&block.data));
            event.flag(block.end_of_message, "end-of-message").flag(block.qualified, "qualified")
        }
        Some(Kind::Ack(ack)) => {
            new("ack", format!("{} blocks", ack.blocks)).data(None).flag(ack.discarded, "discarded")
        }
        Some(Kind::EndOfData(_)) => mark("end-of-data"),
        Some(Kind::Close(_)) => mark("close"),
        Some(Kind::Abort(failure)) => mark("abort").failure(Some(failure)),
        Some(Kind::Attention(attention)) => new("attention", format!("code {}", attention.code)),
        Some(Kind::AttentionRead(_)) => mark("attention-read"),
        Some(Kind::Break(signal)) => new("break", format!("code {}", signal.code))
            .flag(signal.discard_input, "discard-input")
            .flag(signal.discard_output, "discard-output"),
        Some(Kind::Reset(_)) => mark("reset"),
        Some(Kind::HandOver(request)) => new("hand-over", format!("to {}", request.to)),
        Some(Kind::HandedOver(peer)) => new("handed-over", format!("to {}", peer.name)),
        Some(Kind::HandOverFailed(failure)) => mark("hand-over-failed").failure(Some(failure)),
        Some(Kind::PeerChanged(peer)) => new("peer-changed", format!("to {}", peer.name)),
        Some(Kind::Inactive(_)) => mark("inactive"),
        Some(Kind::Illegal(failure)) => mark("illegal").failure(Some(failure)),
        Some(Kind::WindowBytes(bytes)) => new("window", format!("{bytes} bytes")),
        None => mark("unknown"),
    }
}
