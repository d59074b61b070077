//! Audited messages, on their way into the journal and out of it.
//!
//! The switch does not know the journal. A send to an audited class waits here until the driver
//! takes it and says what became of it; and the journal's courier is a client whose sends carry
//! an `Audit` and their first sender's names.

use std::{
    collections::BTreeSet,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::{
    MAX_AUDITED_BYTES,
    v1::{self as api, Delivered, Disposition, Failure, node_frame},
};

use crate::{
    Effect, Identity, Lane, Right, SessionId, Switch, Violation, check,
    class::ClassId,
    origin::{Op, OpId, Purpose, Stage, Target},
    sorted,
    timers::Timer,
};

const LABEL_BYTES: usize = 128;

/// The driver takes about this much at a time.
const BATCH_BYTES: usize = 1 << 20;

/// What an entry takes beside its message, roughly.
const ENTRY_BYTES: usize = 160;

#[derive(Default)]
pub(crate) struct Audited {
    /// The ops that the driver has yet to take.
    pub(crate) unstored: BTreeSet<OpId>,
    /// The calls that wait for their messages to end, by class and sequence number.
    pub(crate) awaiting: BTreeSet<(ClassId, u64, OpId)>,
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
    /// Its sequence number, and whether an earlier message with its id has that.
    Stored(u64, bool),
    Full,
}

/// What a courier's send says in place of its own names.
pub(crate) struct Relayed {
    pub(crate) audit: api::Audit,
    pub(crate) from: String,
    pub(crate) user: String,
}

impl Switch {
    /// Whether a send must go through the journal. If so, checks it and gives it an id.
    pub(crate) fn admit_audited(
        &self,
        session: SessionId,
        send: &mut api::Send,
        target: &Target,
        size: usize,
    ) -> Result<bool, Failure> {
        let Target::Class { class, .. } = target else { return Ok(false) };
        let session = &self.sessions[session];
        let is_audited = self.classes[*class].row.as_ref().is_some_and(|row| row.audited);
        if !is_audited || session.courier || send.connect.is_some() {
            return Ok(false);
        }
        let too_long = |message| Err(Failure::refused(Disposition::MessageTooLong, message));
        if size > MAX_AUDITED_BYTES {
            return too_long(format!(
                "the journal takes {MAX_AUDITED_BYTES} bytes; send a reference to the data"
            ));
        }
        let label = send.label.get_or_insert_default();
        if [&label.id, &label.key]
            .iter()
            .any(|text| text.len() > LABEL_BYTES || text.contains(char::is_control))
        {
            return too_long(format!(
                "an id or a key is at most {LABEL_BYTES} bytes, with no control characters; change it"
            ));
        }
        if label.id.is_empty() {
            label.id = match session.id_prefix.as_str() {
                "" => format!(
                    "{}-{:x}-{:x}",
                    self.config.node,
                    self.config.incarnation,
                    self.serial + 1
                ),
                prefix => format!("{prefix}-{:x}", send.id),
            };
        }
        Ok(true)
    }

    pub(crate) fn post(&mut self, id: OpId, tried: bool) {
        self.origin.op(id).stage = Stage::Unstored { tried };
        if self.audited.unstored.is_empty() {
            self.effects.push_back(Effect::Postings);
        }
        self.audited.unstored.insert(id);
    }

    /// Fails the messages that wait to be stored, for lack of room.
    pub fn refuse_postings(&mut self, now: Instant, lack: &str) {
        self.input(now, |switch| {
            while let Some(id) = switch.audited.unstored.pop_first() {
                let delivered = switch.origin.op(id).delivered();
                switch.fail(id, Failure::new(Disposition::LimitReached, delivered, lack));
            }
        });
    }

    /// The oldest messages that wait to be stored. Give them back to [`Self::posted`].
    /// After none, [`Effect::Postings`] tells of the next.
    pub fn take_postings(&mut self) -> Postings {
        let (mut postings, mut bytes) = (Postings::default(), 0);
        while bytes < BATCH_BYTES
            && let Some(id) = self.audited.unstored.pop_first()
        {
            self.origin.op(id).stage = Stage::Storing;
            let op = &self.origin.ops[&id];
            let Target::Class { class, within } = &op.target else { continue };
            let (class, label) =
                (&self.classes[*class], op.label.as_deref().cloned().unwrap_or_default());
            let at = postings
                .classes
                .iter()
                .position(|(row, _)| row.name == *class.name)
                .unwrap_or_else(|| {
                    // A message that was taken for audited stays so, even if the row has gone since.
                    let bare = || {
                        api::Class { name: class.name.to_string(), ..api::Class::default() }.into()
                    };
                    postings.classes.push((class.row.clone().unwrap_or_else(bare), Vec::new()));
                    postings.ops.push(Vec::new());
                    postings.ops.len() - 1
                });
            postings.ops[at].push(id);
            postings.classes[at].1.push(api::JournalEntry {
                id: label.id,
                key: label.key,
                body: op.body.clone(),
                headers: op.headers.clone(),
                from: self.processes[&op.sender].name.as_ref().into(),
                user: self.account(op.session).user.name.clone(),
                place: within.as_ref().into(),
                call: op.purpose == Purpose::Call,
                ..api::JournalEntry::default()
            });
            bytes += op.size + ENTRY_BYTES;
        }
        postings
    }

    /// Takes the results, in the postings' own shape. With none, they are to be tried again.
    /// Gives the calls that now wait for their messages to end, as class and sequence number.
    pub fn posted(
        &mut self,
        now: Instant,
        postings: &Postings,
        results: Option<impl Iterator<Item = Posted>>,
    ) -> Vec<(String, u64)> {
        self.input(now, |switch| {
            let ops = postings.ops.iter().flatten().copied();
            let Some(results) = results else {
                for id in ops {
                    if switch.origin.ops.contains_key(&id) {
                        switch.post(id, true);
                    }
                }
                return Vec::new();
            };
            let (mut calls, mut receipts) = (Vec::new(), Vec::<(SessionId, api::Stored)>::new());
            for (id, result) in ops.zip(results) {
                if let (Posted::Stored(sequence, _), true) =
                    (result, switch.origin.ops.contains_key(&id))
                {
                    switch.trace_commit(id, sequence);
                }
                let Some(op) = switch.origin.ops.get_mut(&id) else { continue };
                let &Target::Class { class, .. } = &op.target else { continue };
                let name = &switch.classes[class].name;
                match result {
                    Posted::Full => {
                        let message = format!(
                            "the journal of {name:?} is full of unfinished messages; add workers, \
                             see `trunkline queue list`, or raise its max_bytes"
                        );
                        switch
                            .fail(id, Failure::refused(Disposition::DestinationQueueFull, message));
                    }
                    Posted::Stored(sequence, _) if op.purpose == Purpose::Call => {
                        op.stage = Stage::Stored(sequence);
                        switch.audited.awaiting.insert((class, sequence, id));
                        calls.push((name.to_string(), sequence));
                        switch.unload(id);
                    }
                    Posted::Stored(sequence, repeated) => {
                        let Some(op) = switch.end(id, None) else { continue };
                        if receipts.last().is_none_or(|(session, _)| *session != op.session) {
                            receipts.push((op.session, api::Stored::default()));
                        }
                        let last = receipts.len() - 1;
                        let stored = &mut receipts[last].1;
                        stored.ids.push(op.id);
                        stored.sequences.push(sequence);
                        stored.repeated.extend(repeated.then_some(op.id));
                    }
                }
            }
            for (session, stored) in receipts {
                switch.emit(session, node_frame::Kind::Stored(stored.into()));
            }
            calls
        })
    }

    /// Ends the calls that wait for these messages, with what `result` gives for each.
    pub fn messages_ended(
        &mut self,
        now: Instant,
        class: &str,
        sequences: Range<u64>,
        result: impl Fn(u64) -> Result<api::JournalEntry, Failure>,
    ) {
        let Some(class) = self.classes.find(class) else { return };
        let calls =
            self.audited.awaiting.range((class, sequences.start, 0)..(class, sequences.end, 0));
        let calls: Vec<_> = calls.copied().collect();
        self.input(now, |switch| {
            for (_, sequence, id) in calls {
                match result(sequence) {
                    Ok(api::JournalEntry { from: by, body, headers, .. }) => {
                        switch.answer(
                            id,
                            api::Answered { id: 0, by, body, headers, run: None, sequence },
                        );
                    }
                    Err(failure) => switch.fail(id, failure),
                }
            }
        });
    }

    /// The failure of an op that has run out of time on its way through the journal.
    pub(crate) fn why_unfinished(&self, op: &Op) -> Option<Failure> {
        let cure = "see `trunkline status`, and send it again with the same id";
        let (disposition, message) = match op.stage {
            Stage::Unstored { tried: false } => (
                Disposition::NoQuorum,
                format!("the journal did not take it in time, so it is not stored; {cure}"),
            ),
            Stage::Unstored { .. } | Stage::Storing => (
                Disposition::NoQuorum,
                format!("no quorum confirmed it in time, so it may or may not be stored; {cure}"),
            ),
            Stage::Stored(sequence) => (
                Disposition::TimeoutExceeded,
                format!(
                    "it is stored as message {sequence} of {}, and will be worked, but has no reply \
                     yet; call again with the same id to wait for that",
                    self.describe(&op.target)
                ),
            ),
            _ => return None,
        };
        Some(Failure::new(disposition, op.delivered(), message))
    }

    /// Tells a client which of its sends are safe to repeat, if that has changed.
    pub(crate) fn tell_audited_classes(&mut self, id: SessionId) {
        let (session, user) = (&self.sessions[id], &self.account(id).user);
        let callable =
            self.directory.audited.iter().filter(|class| check(user, Right::Call(class)).is_ok());
        if !session.id_prefix.is_empty() && !callable.clone().eq(&session.audited) {
            let classes: Vec<_> = callable.cloned().collect();
            self.sessions[id].audited.clone_from(&classes);
            self.emit_urgent(id, node_frame::Kind::AuditedClasses(api::AuditedClasses { classes }));
        }
    }

    pub(crate) fn set_id_prefix(&mut self, id: SessionId, prefix: &str) -> Result<(), Violation> {
        if prefix.len() > LABEL_BYTES / 2 || prefix.contains(char::is_control) {
            return Err(Violation(format!(
                "an id_prefix is at most {} bytes of text",
                LABEL_BYTES / 2
            )));
        }
        if self.sessions[id].id_prefix.is_empty() {
            self.sessions[id].id_prefix = prefix.into();
            self.tell_audited_classes(id);
        }
        Ok(())
    }

    /// Opens the session of a courier. It has one process, whose number is zero.
    pub fn open_courier(&mut self, now: Instant) -> Result<SessionId, Failure> {
        let session = self.open_session(now, Identity::Admin)?;
        self.sessions[session].courier = true;
        // Should it be refused, each of its sends says so.
        _ = self.input(now, |switch| switch.materialize(session, api::Materialize::default()));
        Ok(session)
    }

    pub fn has_couriers(&self) -> bool {
        self.sessions.values().any(|session| session.courier)
    }

    /// How many slots a class has, as far as this node knows.
    pub fn slots_of(&self, class: &str) -> usize {
        let servers =
            self.classes.find(class).into_iter().flat_map(|class| &self.classes[class].servers);
        servers.map(|server| server.stock.slots as usize).sum()
    }

    /// Sends audited messages to the workers of the class `to`, each under its sequence number.
    pub fn relay(
        &mut self,
        now: Instant,
        courier: SessionId,
        (row, to): (&api::Class, &str),
        attempts: impl Iterator<Item = (api::JournalEntry, u32)>,
    ) -> Result<(), Violation> {
        let lease_ms = row.lease().as_millis().try_into().unwrap_or(u32::MAX);
        self.input(now, |switch| {
            for (entry, attempt) in attempts {
                let api::JournalEntry {
                    sequence, id, key, body, headers, from, user, place, ..
                } = entry;
                let audit =
                    api::Audit { class: row.name.clone(), sequence, attempt, id, key, lease_ms };
                let to = if place.is_empty() { to.into() } else { format!("{to}@{place}") };
                // It may wait for a slot as long as it takes. The lease counts from its delivery.
                let send = api::Send {
                    id: sequence,
                    to,
                    body,
                    headers,
                    timeout_ms: u32::MAX,
                    ..api::Send::default()
                };
                switch.send(courier, send, Some(Relayed { audit, from, user }.into()))?;
                switch.pump();
                // Otherwise it keeps its message for a moment, in which most find a slot.
                if switch.memory() > switch.config.limits.unloading_bytes()
                    && let Some(&id) = switch.sessions[courier].ops.get(&sequence)
                {
                    switch.unload(id);
                }
            }
            Ok(())
        })
    }

    /// Rescinds those of a courier's sends that no worker can have begun.
    pub fn recall_waiting(&mut self, now: Instant, courier: SessionId) {
        self.input(now, |switch| {
            for id in sorted(switch.sessions[courier].ops.values().copied()) {
                if switch.origin.ops.get(&id).is_some_and(|op| op.is_waiting()) {
                    switch.withdraw(id, Disposition::Rescinded, String::new());
                }
            }
        });
    }

    /// Starts, renews or ends the lease of a delivery.
    pub(crate) fn set_lease(&mut self, id: u64, lease: Option<Duration>) {
        let Some(delivery) = self.destination.deliveries.get_mut(&id) else { return };
        let until = lease.map(|lease| self.now + lease);
        if let Some(set) = std::mem::replace(&mut delivery.leased_until, until) {
            self.timers.clear(set, Timer::Lease(id));
        }
        until.inspect(|&until| self.timers.set(until, Timer::Lease(id)));
    }

    pub(crate) fn extend(
        &mut self,
        session: SessionId,
        extend: api::Extend,
    ) -> Result<(), Violation> {
        if let Some(delivery) =
            self.delivery_of(session, extend.delivery)?.filter(|d| d.leased_until.is_some())
        {
            let lease_ms = if extend.lease_ms == 0 { delivery.lease_ms } else { extend.lease_ms };
            self.set_lease(extend.delivery, Some(Duration::from_millis(lease_ms.into())));
        }
        Ok(())
    }

    pub(crate) fn lease_expired(&mut self, id: u64) {
        let Some(delivery) = self.destination.deliveries.get(&id) else { return };
        let (Some((node, op)), name) = (delivery.op, &self.processes[&delivery.process].name)
        else {
            return;
        };
        let message = format!(
            "{name} did not finish within its lease; extend that, or raise the class's `lease`"
        );
        self.cancel_delivery((node, op));
        let failure = Failure::new(Disposition::TimeoutExceeded, Delivered::Yes, message);
        self.tell_undone(node, Lane::Messages, op, failure);
    }
}
