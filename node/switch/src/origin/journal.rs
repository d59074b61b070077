//! Audited messages, on their way into the journal and out of it.
//!
//! The switch does not know the journal. A send to an audited class waits here until the driver
//! takes it and says what became of it. The journal's dispatcher is a client, whose sends carry an
//! `Audit` and their first sender's names.
//!
//! A message that the journal has need not wait in memory. Its op is *unloaded*: it lets go of the
//! body, and keeps its position in the backlog. When a grant reaches it, the dispatcher is asked to
//! read the message again. So a backlog costs the same, however large its messages are.

use std::{collections::BTreeSet, mem, ops::Range, sync::Arc};

use trunkline_proto::{
    MAX_AUDITED_BYTES, trace,
    v1::{self as api, Disposition, Failure},
};

use super::Origin;
use crate::{
    base::{ClassId, NodeId, Op, OpId, Outcome, Purpose, SessionId, Stage, Target},
    context::{Context, Effect},
};

const LABEL_BYTES: usize = 128;

/// The driver takes about this much at a time.
const BATCH_BYTES: usize = 1 << 20;

/// What an entry takes beside its message, roughly.
const ENTRY_BYTES: usize = 160;

/// More than any valid context of a trace.
const TRACE_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct Journalled {
    /// The ops that the driver has yet to take.
    unstored: BTreeSet<OpId>,
    /// The calls that wait for their messages to end.
    awaiting: BTreeSet<Awaited>,
    /// The messages that dispatchers must read again.
    wanted: BTreeSet<Wanted>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Awaited {
    class: ClassId,
    sequence: u64,
    op: OpId,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Wanted {
    dispatcher: SessionId,
    sequence: u64,
}

/// Messages to store, by class.
#[derive(Default)]
pub struct Postings {
    pub classes: Vec<(Arc<api::Class>, Vec<api::JournalEntry>)>,
    /// In the same shape.
    ops: Vec<Vec<OpId>>,
}

/// What became of a message that was to be stored.
#[derive(Clone, Copy)]
pub enum Posted {
    /// If it is `repeated`, an earlier message with its id has that sequence number.
    Stored {
        sequence: u64,
        repeated: bool,
    },
    Full,
}

impl Postings {
    pub(crate) fn ops(&self) -> impl Iterator<Item = OpId> {
        self.ops.iter().flatten().copied()
    }
}

impl Journalled {
    pub(super) fn remove(&mut self, op: &Op) {
        self.unstored.remove(&op.id);
        if let (&Target::Class { class, .. }, Stage::Stored(sequence)) = (&op.target, op.stage) {
            self.awaiting.remove(&Awaited { class, sequence, op: op.id });
        }
    }
}

impl Origin {
    /// Checks a send to an audited class, and gives it the label under which it is to be stored.
    pub(crate) fn label(
        op: &Op,
        mut label: Box<api::Label>,
        id_prefix: &str,
        cx: &Context,
    ) -> Result<Box<api::Label>, Failure> {
        let too_long = |message| Err(Failure::refused(Disposition::MessageTooLong, message));
        if op.size > MAX_AUDITED_BYTES {
            let cure = "send a reference to the data";
            return too_long(format!("the journal takes {MAX_AUDITED_BYTES} bytes; {cure}"));
        }
        let is_bad = |text: &str| text.len() > LABEL_BYTES || text.contains(char::is_control);
        if is_bad(&label.id) || is_bad(&label.key) {
            return too_long(format!(
                "an id or a key is at most {LABEL_BYTES} bytes, with no control characters; change it"
            ));
        }
        let here = cx.catalog.here();
        if label.id.is_empty() {
            label.id = match id_prefix {
                "" => format!("{}-{:x}-{:x}", here.name, here.incarnation, op.id),
                prefix => format!("{prefix}-{:x}", op.request),
            };
        }
        Ok(label)
    }

    pub(crate) fn post(&mut self, id: OpId, tried: bool, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&id) else { return };
        op.stage = Stage::Unstored { tried };
        if self.journalled.unstored.is_empty() {
            cx.out.effect(Effect::Postings);
        }
        self.journalled.unstored.insert(id);
    }

    pub(crate) fn refuse_postings(&mut self, lack: &str, cx: &mut Context) {
        while let Some(id) = self.journalled.unstored.pop_first() {
            let delivered = self.ops[&id].delivered();
            self.fail(id, Failure::new(Disposition::LimitReached, delivered, lack), cx);
        }
    }

    pub(crate) fn take_postings(&mut self, cx: &Context) -> Postings {
        let mut postings = Postings::default();
        let mut bytes = 0;
        while bytes < BATCH_BYTES
            && let Some(id) = self.journalled.unstored.pop_first()
        {
            let op = self.op_mut(id);
            op.stage = Stage::Storing;
            let Target::Class { class, place } = &op.target else { continue };
            let class = cx.catalog.class(*class);
            let index = postings.classes.iter().position(|(row, _)| row.name == *class.name);
            let index = index.unwrap_or_else(|| {
                // A message that was taken for audited stays so, even if the row has gone since.
                let bare =
                    || api::Class { name: class.name.to_string(), ..Default::default() }.into();
                postings.classes.push((class.row.clone().unwrap_or_else(bare), Vec::new()));
                postings.ops.push(Vec::new());
                postings.ops.len() - 1
            });
            let label = op.label.as_deref().cloned().unwrap_or_default();
            postings.ops[index].push(id);
            postings.classes[index].1.push(api::JournalEntry {
                id: label.id,
                key: label.key,
                body: op.body.clone(),
                headers: op.headers.clone(),
                from: op.sender.name.as_ref().into(),
                user: cx.budget.user(op.sender.account).name.clone(),
                place: place.as_ref().into(),
                call: op.purpose == Purpose::Call,
                ..api::JournalEntry::default()
            });
            bytes += op.size + ENTRY_BYTES;
        }
        postings
    }

    /// Takes the result of a posting. A call goes on, and waits for its message to end.
    pub(crate) fn on_posted(&mut self, id: OpId, result: Posted, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&id) else { return };
        let Target::Class { class, .. } = op.target else { return };
        match result {
            Posted::Full => {
                let message = format!(
                    "the journal of {:?} is full of unfinished messages; add workers, \
                     see `trunkline queue list`, or raise its max_bytes",
                    cx.catalog.class(class).name
                );
                self.fail(id, Failure::refused(Disposition::DestinationQueueFull, message), cx);
            }
            Posted::Stored { sequence, .. } if op.purpose == Purpose::Call => {
                op.stage = Stage::Stored(sequence);
                self.journalled.awaiting.insert(Awaited { class, sequence, op: id });
                self.unload(id, cx);
            }
            Posted::Stored { sequence, repeated } => {
                self.end(id, Outcome::Stored { sequence, repeated }, cx);
            }
        }
    }

    /// Ends the calls that wait for these messages, with what `result` gives for each.
    pub(crate) fn on_messages_ended(
        &mut self,
        class: ClassId,
        sequences: Range<u64>,
        result: impl Fn(u64) -> Result<api::JournalEntry, Failure>,
        cx: &mut Context,
    ) {
        let first = |sequence| Awaited { class, sequence, op: 0 };
        let range = first(sequences.start)..first(sequences.end);
        let calls: Vec<_> = self.journalled.awaiting.extract_if(range, |_| true).collect();
        for Awaited { sequence, op, .. } in calls {
            let outcome = result(sequence).map_or_else(Outcome::Failed, |reply| {
                let api::JournalEntry { from: by, body, headers, .. } = reply;
                Outcome::Answered(api::Answered {
                    by,
                    body,
                    headers,
                    sequence,
                    ..Default::default()
                })
            });
            self.end(op, outcome, cx);
        }
    }

    /// Drops an op's message, if the op lasts, and takes it out of every count of bytes.
    pub(crate) fn unload(&mut self, id: OpId, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&id) else { return };
        let body_bytes = mem::take(&mut op.body).len();
        op.unloaded.get_or_insert(body_bytes);
        // The op's own span is not in the journal.
        op.headers.retain(|key, value| key == trace::HEADER && value.len() <= TRACE_BYTES);
        let size = mem::take(&mut op.size);
        if let (&Target::Class { class, .. }, Stage::Waiting) = (&op.target, op.stage) {
            self.routes[class].backlog(op).amount.bytes -= size;
        }
        cx.budget.release_message(op.sender.account, size);
        let sender = op.sender.instance;
        self.sender_mut(sender).pending.bytes -= size;
    }

    /// Transfers an op that has a grant, or first has its dispatcher read its message again.
    pub(super) fn use_grant(&mut self, id: OpId, class: ClassId, node: NodeId, cx: &mut Context) {
        let is_behind_others = self.route(class).peer(node).loading > 0;
        let op = self.op_mut(id);
        // One that still has its message must not overtake those that are being read.
        if op.unloaded.is_none() && !(is_behind_others && op.relayed.is_some()) {
            return self.transfer(id, node, true, cx);
        }
        op.stage = Stage::Loading(node);
        let wanted = Wanted { dispatcher: op.sender.session, sequence: op.request };
        cx.out.effect(Effect::Session(wanted.dispatcher));
        self.journalled.wanted.insert(wanted);
        self.route(class).peer(node).loading += 1;
        self.unload(id, cx);
    }

    /// Gives back the grant of a loading op, which waits again.
    pub(super) fn stop_loading(&mut self, id: OpId, cx: &mut Context) {
        let Target::Class { class, .. } = self.ops[&id].target else { return };
        self.unroute(id, cx);
        self.wait_for_class(id, class, cx);
    }

    pub(crate) fn take_wanted(&mut self, dispatcher: SessionId) -> Vec<u64> {
        let range = Wanted { dispatcher, sequence: 0 }..=Wanted { dispatcher, sequence: u64::MAX };
        self.journalled.wanted.extract_if(range, |_| true).map(|wanted| wanted.sequence).collect()
    }

    /// Transfers a message that was wanted. Its op stays unloaded.
    pub(crate) fn supply(
        &mut self,
        dispatcher: SessionId,
        entry: api::JournalEntry,
        cx: &mut Context,
    ) {
        let Some(op) = self.find_request(dispatcher, entry.sequence) else { return };
        let (Stage::Loading(node), &Target::Class { class, .. }) = (op.stage, &op.target) else {
            return;
        };
        let id = op.id;
        if !cx.catalog.is_up(node) {
            return self.stop_loading(id, cx);
        }
        let route = self.route(class);
        route.plan_soon(class, cx);
        route.peer(node).loading -= 1;
        route.peer(node).owes_demand = true;
        let op = self.op_mut(id);
        let own_headers = mem::replace(&mut op.headers, entry.headers);
        op.headers.extend(own_headers.clone());
        op.body = entry.body;
        self.transfer(id, node, true, cx);
        let op = self.op_mut(id);
        op.headers = own_headers;
        op.body = Default::default();
    }
}
