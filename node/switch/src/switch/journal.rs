//! The inputs of the journal: what it has stored, how its messages have ended, and its dispatchers.

use std::{ops::Range, time::Instant};

use trunkline_proto::v1::{self as api, Disposition, Failure};

use super::Switch;
use crate::{
    base::{Identity, Purpose, Relayed, SessionId, Violation, saturate},
    origin::{Posted, Postings},
};

impl Switch {
    /// The oldest messages that wait to be stored. Give them back to [`Self::posted`].
    /// After none, [`Effect::Postings`](crate::Effect) tells of the next.
    pub fn take_postings(&mut self) -> Postings {
        self.origin.take_postings(&self.shared.lend())
    }

    /// Fails the messages that wait to be stored, for lack of room.
    pub fn refuse_postings(&mut self, now: Instant, lack: &str) {
        self.input(now, |switch| switch.origin.refuse_postings(lack, &mut switch.shared.lend()));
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
            let cx = &mut switch.shared.lend();
            let mut calls = Vec::new();
            let Some(results) = results else {
                postings.ops().for_each(|id| switch.origin.post(id, true, cx));
                return calls;
            };
            for (id, result) in postings.ops().zip(results) {
                if let (Some(op), Posted::Stored { sequence, .. }) = (switch.origin.op(id), result)
                {
                    switch.observer.tracer.on_stored(op, sequence, cx);
                    if op.purpose == Purpose::Call {
                        calls.push((cx.catalog.class_name(&op.target).into(), sequence));
                    }
                }
                switch.origin.on_posted(id, result, cx);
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
        let Some(class) = self.shared.catalog.find_class(class) else { return };
        self.input(now, |switch| {
            switch.origin.on_messages_ended(class, sequences, result, &mut switch.shared.lend())
        });
    }

    /// Opens the session of a dispatcher. It has one process, whose number is zero.
    pub fn open_dispatcher(&mut self, now: Instant) -> Result<SessionId, Failure> {
        self.check_welcome(&Identity::Admin)?;
        Ok(self.input(now, |switch| {
            let session = switch.clients.open(Identity::Admin, true, &mut switch.shared.lend());
            // Should the process be refused, each of its sends says so.
            _ = switch.materialize(session, &api::Materialize::default());
            session
        }))
    }

    pub fn has_dispatchers(&self) -> bool {
        self.clients.sessions().any(|(_, session)| session.is_dispatcher)
    }

    /// Whether dispatchers may read more. Half of the budget is never theirs.
    pub fn has_room_for_dispatchers(&self) -> bool {
        self.shared.budget.queued_bytes() <= self.shared.budget.limits().memory_bytes / 2
    }

    /// How many slots a class has, as far as this node knows.
    pub fn slots_of(&self, class: &str) -> usize {
        let catalog = &self.shared.catalog;
        let servers =
            catalog.find_class(class).into_iter().flat_map(|class| &catalog.class(class).servers);
        servers.map(|server| server.stock.slots as usize).sum()
    }

    /// Sends audited messages to the workers of the class `to`, each under its sequence number.
    pub fn relay(
        &mut self,
        now: Instant,
        dispatcher: SessionId,
        row: &api::Class,
        to: &str,
        attempts: impl Iterator<Item = (api::JournalEntry, u32)>,
    ) -> Result<(), Violation> {
        let lease_ms = saturate(row.lease().as_millis());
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
                    ..Default::default()
                };
                switch.send(dispatcher, send, Some(Relayed { audit, from, user }.into()))?;
                switch.drain_output();
                // Otherwise it keeps its message for a moment, in which most find a slot.
                let cx = &mut switch.shared.lend();
                if cx.budget.memory() > cx.budget.limits().unloading_bytes()
                    && let Some(op) = switch.origin.find_request(dispatcher, sequence)
                {
                    switch.origin.unload(op.id, cx);
                }
            }
            Ok(())
        })
    }

    /// Rescinds those of a dispatcher's sends that no worker can have begun.
    pub fn recall_waiting(&mut self, now: Instant, dispatcher: SessionId) {
        self.input(now, |switch| {
            for op in switch.origin.select(|op| op.sender.session == dispatcher && op.is_waiting())
            {
                switch.origin.withdraw(op, Disposition::Rescinded, "", &mut switch.shared.lend());
            }
        });
    }

    /// The sequence numbers of the messages that a dispatcher must give to [`Self::supply`].
    /// After none, [`Effect::Session`](crate::Effect) tells of the next.
    pub fn take_wanted(&mut self, dispatcher: SessionId) -> Vec<u64> {
        self.origin.take_wanted(dispatcher)
    }

    /// Sends a message that was wanted on to the node whose grant it holds.
    pub fn supply(&mut self, now: Instant, dispatcher: SessionId, entry: api::JournalEntry) {
        self.input(now, |switch| {
            switch.origin.supply(dispatcher, entry, &mut switch.shared.lend())
        });
    }
}
