//! Messages for one process.
//!
//! They have one destination and must keep their order, so each that has to wait takes a ticket in
//! the queue of that inbox. The destination says `transmit` when the ticket's turn has come.

use std::sync::Arc;

use trunkline_proto::{
    name::SpecificName,
    peer::{self as wire, frame::Kind},
};

use super::{
    Origin,
    backlog::check_room,
    explain,
    order::{must_resync, stops},
};
use crate::{
    base::{HERE, NodeId, Op, OpId, Stage, Target, saturate},
    context::Context,
};

/// The `instance` by which a frame names its target.
pub(super) fn wire_instance(target: &Target, cx: &Context) -> u64 {
    match target {
        Target::Class { .. } => 0,
        Target::Process { node, name }
            if name.incarnation == cx.catalog.node(*node).incarnation =>
        {
            name.instance
        }
        // The node may have restarted since it was last heard. `u64::MAX` matches no process, so it
        // answers with a failure, and that proves which incarnation it is.
        Target::Process { .. } => u64::MAX,
    }
}

impl Origin {
    pub(super) fn dispatch_to_inbox(&mut self, id: OpId, node: NodeId, cx: &mut Context) {
        let op = &self.ops[&id];
        let Target::Process { name, .. } = &op.target else { return };
        // A message on a trunk outlasts its deadline there, and N1 no longer counts it.
        let is_congested = node != HERE
            && !op.no_wait
            && cx.budget.queued_bytes() > cx.budget.limits().congested_bytes();
        if cx.catalog.is_up(node) && !is_congested && !self.inboxes.contains_key(name) {
            self.transfer(id, node, false, cx);
        } else {
            self.wait_for_inbox(id, cx);
        }
    }

    /// Puts an op in its backlog, or refuses it.
    fn wait_for_inbox(&mut self, id: OpId, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&id) else { return };
        let Target::Process { node, name } = op.target.clone() else { return };
        let verdict = if stops(op.behind, op.order) {
            Err(must_resync(&name.to_string()))
        } else if op.no_wait {
            Err(explain::no_wait(op, cx.catalog))
        } else {
            let waiting = self.inboxes.get(&name).map(|backlog| backlog.amount);
            check_room(waiting.unwrap_or_default(), op, cx)
        };
        if let Err(failure) = verdict {
            return self.fail(id, failure, cx);
        }
        self.inboxes.entry(name).or_default().insert(op);
        if cx.catalog.is_up(node) {
            take_ticket(op, node, cx);
        }
    }

    pub(super) fn leave_inbox_backlog(&mut self, name: &Arc<SpecificName>, op: &Op) {
        let Some(backlog) = self.inboxes.get_mut(name) else { return };
        backlog.remove(op);
        if backlog.len() == 0 {
            self.inboxes.remove(name);
        }
    }

    /// The inbox was full, and its node has given the op a ticket.
    pub(crate) fn on_hold(&mut self, node: NodeId, id: OpId, cx: &mut Context) {
        let Some(op) = self.ops.get_mut(&id).filter(|op| op.stage == Stage::Sent(node)) else {
            return;
        };
        op.has_ticket = true;
        op.moved = cx.now;
        self.unroute(id, cx);
        self.wait_for_inbox(id, cx);
    }

    pub(crate) fn on_transmit(&mut self, node: NodeId, id: OpId, cx: &mut Context) {
        // If the op has no ticket, a `cancel` is already on its way to that node.
        let Some(op) = self.ops.get_mut(&id).filter(|op| op.has_ticket) else { return };
        op.has_ticket = false;
        self.unroute(id, cx);
        self.transfer(id, node, false, cx);
    }

    /// A node can be reached again: what waits for its processes takes its tickets, in order.
    pub(crate) fn on_node_up(&mut self, up: NodeId, cx: &mut Context) {
        let waits_there = |op: &Op| {
            op.is_waiting() && matches!(op.target, Target::Process { node, .. } if node == up)
        };
        for id in self.select(waits_there) {
            let Some(op) = self.ops.get_mut(&id) else { continue };
            let Target::Process { name, .. } = &op.target else { continue };
            match cx.catalog.locate(name) {
                Ok(_) => take_ticket(op, up, cx),
                Err(failure) => self.fail(id, failure, cx),
            }
        }
    }
}

fn take_ticket(op: &mut Op, node: NodeId, cx: &mut Context) {
    if !op.has_ticket {
        op.has_ticket = true;
        let enqueue = wire::Enqueue {
            op: op.id,
            class: cx.catalog.class_name(&op.target).into(),
            instance: wire_instance(&op.target, cx),
            size: saturate(op.size),
        };
        cx.out.send(node, Kind::Enqueue(enqueue));
    }
}
