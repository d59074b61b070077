//! A message that the journal has need not wait in memory.
//!
//! Its op lets go of the body, and keeps its places. When one of those comes up, the courier is
//! asked to read the message again. So a backlog costs the same, however large its messages are.

use std::time::Instant;

use trunkline_proto::{trace, v1 as api};

use crate::{
    Effect, SessionId, Switch,
    origin::{OpId, Stage},
    peer::NodeIx,
};

/// More than any valid context of a trace.
const TRACE_BYTES: usize = 128;

/// What an op keeps in place of its message.
pub(crate) struct Unloaded {
    pub(crate) body_bytes: usize,
    /// The nodes that have asked for the message, and wait for it.
    pub(crate) invitations: Vec<NodeIx>,
}

impl Switch {
    /// Drops an op's message, if the op lasts, and takes it out of every count of bytes.
    pub(crate) fn unload(&mut self, id: OpId) {
        let Some(op) = self.origin.ops.get_mut(&id).filter(|op| op.unloaded.is_none()) else {
            return;
        };
        let body_bytes = std::mem::take(&mut op.body).len();
        op.unloaded = Some(Unloaded { body_bytes, invitations: Vec::new() }.into());
        // The op's own span is not in the journal.
        op.headers.retain(|key, value| key == trace::HEADER && value.len() <= TRACE_BYTES);
        let (size, sender, session) = (std::mem::take(&mut op.size), op.sender, op.session);
        if op.stage == Stage::Waiting {
            let target = op.target.clone();
            self.backlog(&target).amount.bytes -= size;
        }
        self.process(sender).pending.bytes -= size;
        self.account_mut(session).bytes -= size;
        self.origin.bytes -= size;
    }

    /// Notes that a node has a slot for an unloaded op, and tells its courier.
    pub(crate) fn want(&mut self, id: OpId, node: NodeIx) {
        let op = self.origin.op(id);
        let Some(unloaded) = op.unloaded.as_mut().filter(|u| !u.invitations.contains(&node)) else {
            return;
        };
        unloaded.invitations.push(node);
        let (session, sequence) = (op.session, op.id);
        self.sessions[session].wanted.insert(sequence);
        self.effects.push_back(Effect::Session(session));
    }

    /// The sequence numbers of the messages that a courier must give to [`Self::supply`].
    /// After none, [`Effect::Session`] tells of the next.
    pub fn take_wanted(&mut self, courier: SessionId) -> Vec<u64> {
        let wanted =
            self.sessions.get_mut(courier).map(|session| std::mem::take(&mut session.wanted));
        wanted.into_iter().flatten().collect()
    }

    /// Sends a message that was wanted on to the first node that asked. The op stays unloaded.
    pub fn supply(&mut self, now: Instant, courier: SessionId, entry: api::JournalEntry) {
        let op = self.sessions.get(courier).and_then(|session| session.ops.get(&entry.sequence));
        let Some(&id) = op else { return };
        self.input(now, |switch| {
            let op = switch.origin.op(id);
            let Some(mut unloaded) = op.unloaded.take() else { return };
            let own_headers = std::mem::replace(&mut op.headers, entry.headers);
            op.headers.extend(own_headers.clone());
            op.body = entry.body;
            for node in std::mem::take(&mut unloaded.invitations) {
                switch.on_transmit(node, id);
            }
            let op = switch.origin.op(id);
            (op.body, op.headers, op.unloaded) = (Default::default(), own_headers, Some(unloaded));
        });
    }

    /// Whether couriers may read more. Half of the budget is never theirs.
    pub fn has_room_for_couriers(&self) -> bool {
        self.queued_bytes <= self.config.limits.memory_bytes / 2
    }
}
