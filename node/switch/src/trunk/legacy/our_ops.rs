//! This node's messages, for a destination at level 1.
//!
//! A grant names no message, so the tickets here name none either. They have numbers of their own,
//! and a message travels under the number of the ticket that it uses.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use rustc_hash::FxHashMap;
use trunkline_proto::peer::{self as wire, frame::Kind};

use super::Translated;
use crate::base::{OpId, saturate};

type Ticket = u64;

/// No op has this bit, so a ticket is never taken for one.
const TICKET_BIT: u64 = 1 << 63;

#[derive(Default)]
pub(super) struct OurOps {
    last_ticket: Ticket,
    classes: BTreeMap<String, Queue>,
    /// The class of every ticket that is in use.
    class_of: FxHashMap<Ticket, String>,
    /// The messages that are at the other node, both ways round.
    op_of: FxHashMap<Ticket, OpId>,
    ticket_of: FxHashMap<OpId, Ticket>,
}

/// One class's tickets at the other node.
#[derive(Default)]
struct Queue {
    waiting: VecDeque<Ticket>,
    /// Those of them for which it has been asked to start a process.
    starting: BTreeSet<Ticket>,
    /// Tickets that have become grants.
    granted: VecDeque<Ticket>,
    demand: wire::Demand,
}

impl OurOps {
    fn new_ticket(&mut self, class: &str) -> Ticket {
        self.last_ticket += 1;
        self.class_of.insert(TICKET_BIT | self.last_ticket, class.into());
        TICKET_BIT | self.last_ticket
    }

    fn cancel_ticket(&mut self, ticket: Ticket, out: &mut Translated) {
        self.class_of.remove(&ticket);
        out.to_peer.push(Kind::Cancel(ticket));
    }

    pub(super) fn transfer(&mut self, mut transfer: wire::Transfer, out: &mut Translated) {
        let queue = self.classes.get_mut(&transfer.class).filter(|_| transfer.granted);
        let granted = queue.and_then(|queue| queue.granted.pop_front());
        let ticket = granted.unwrap_or_else(|| self.new_ticket(&transfer.class));
        self.op_of.insert(ticket, transfer.op);
        self.ticket_of.insert(transfer.op, ticket);
        transfer.op = ticket;
        transfer.granted = false;
        out.to_peer.push(Kind::Transfer(transfer));
    }

    pub(super) fn cancel(&mut self, op: OpId, out: &mut Translated) {
        let ticket = self.ticket_of.get(&op).copied();
        out.to_peer.push(Kind::Cancel(ticket.unwrap_or(op)));
        if let Some(ticket) = ticket {
            self.settle(ticket);
        }
    }

    /// Forgets a message that has been answered, and gives its op. Other numbers stay as they are.
    fn settle(&mut self, ticket: Ticket) -> OpId {
        let Some(op) = self.op_of.remove(&ticket) else { return ticket };
        self.ticket_of.remove(&op);
        self.class_of.remove(&ticket);
        op
    }

    /// Takes or cancels tickets, until they say what the demand does.
    pub(super) fn demand(&mut self, mut demand: wire::Demand, out: &mut Translated) {
        let class = demand.class.clone();
        let mut queue = self.classes.remove(&class).unwrap_or_default();
        let unused = queue.granted.len().min(demand.unused_grants as usize);
        let mut cancelled: Vec<Ticket> = queue.granted.drain(..unused).collect();
        // A demand counts the messages that will use the grants that are outstanding.
        demand.waiting = demand.waiting.saturating_sub(saturate(queue.granted.len()));
        demand.starts = demand.starts.saturating_sub(saturate(queue.granted.len()));
        // The only way to take back the request for a start is to cancel its ticket.
        while queue.starting.len() > demand.starts as usize
            && let Some(ticket) = queue.starting.pop_last()
        {
            queue.waiting.retain(|&waiting| waiting != ticket);
            cancelled.push(ticket);
        }
        while queue.waiting.len() > demand.waiting as usize
            && let Some(ticket) = queue.waiting.pop_back()
        {
            queue.starting.remove(&ticket);
            cancelled.push(ticket);
        }
        // Waiting tickets go first, or a slot that is given back would be offered to each in turn.
        cancelled.into_iter().rev().for_each(|ticket| self.cancel_ticket(ticket, out));
        while queue.waiting.len() < demand.waiting as usize {
            let ticket = self.new_ticket(&class);
            queue.waiting.push_back(ticket);
            let enqueue = wire::Enqueue { op: ticket, class: class.clone(), instance: 0, size: 0 };
            out.to_peer.push(Kind::Enqueue(enqueue));
        }
        if demand.waiting == 0 {
            // That node will never say when it has room, so it must be asked whenever one waits.
            out.to_switch.push(Kind::Room(wire::Room { class: class.clone(), window: 0 }));
        }
        queue.demand = demand;
        queue.ask_for_starts(out);
        if !(queue.waiting.is_empty() && queue.granted.is_empty()) {
            self.classes.insert(class, queue);
        }
    }

    pub(super) fn on_frame(&mut self, mut frame: Kind, out: &mut Translated) {
        match &mut frame {
            Kind::Done(done) => done.op = self.settle(done.op),
            Kind::Failed(failed) => failed.op = self.settle(failed.op),
            Kind::Took(took) => took.ops.iter_mut().for_each(|op| *op = self.settle(*op)),
            &mut Kind::Hold(ticket) if ticket & TICKET_BIT != 0 => {
                return self.on_hold(ticket, out);
            }
            &mut Kind::Transmit(ticket) if ticket & TICKET_BIT != 0 => {
                return self.on_transmit(ticket, out);
            }
            &mut Kind::NoRoom(ticket) => {
                let queue =
                    self.class_of.get(&ticket).and_then(|class| self.classes.get_mut(class));
                queue.into_iter().for_each(|queue| _ = queue.starting.remove(&ticket));
                return;
            }
            Kind::Advert(advert) => {
                advert.starting = advert.launched.saturating_sub(advert.processes);
                if let Some(queue) = self.classes.get_mut(&advert.class).filter(|_| !advert.blocked)
                {
                    queue.ask_for_starts(out);
                }
            }
            _ => {}
        }
        out.to_switch.push(frame);
    }

    /// A message has come back, and its ticket stays in the other node's queue.
    fn on_hold(&mut self, ticket: Ticket, out: &mut Translated) {
        let Some(op) = self.op_of.remove(&ticket) else { return };
        self.ticket_of.remove(&op);
        let Some(class) = self.class_of.get(&ticket).cloned() else { return };
        self.classes.entry(class.clone()).or_default().waiting.push_front(ticket);
        out.to_switch.push(Kind::Returned(wire::Returned { class, ops: vec![op] }));
    }

    fn on_transmit(&mut self, ticket: Ticket, out: &mut Translated) {
        let Some(class) = self.class_of.get(&ticket) else { return };
        let Some(queue) = self.classes.get_mut(class) else { return };
        // A node repeats `transmit` after a break in the trunk.
        let Some(index) = queue.waiting.iter().position(|&waiting| waiting == ticket) else {
            return;
        };
        queue.waiting.remove(index);
        queue.granted.push_back(ticket);
        queue.starting.remove(&ticket);
        queue.demand.starts = queue.demand.starts.saturating_sub(1);
        out.to_switch.push(Kind::Grant(wire::Grant { class: class.clone(), count: 1, window: 0 }));
    }
}

impl Queue {
    fn ask_for_starts(&mut self, out: &mut Translated) {
        for &ticket in &self.waiting {
            if self.starting.len() < self.demand.starts as usize && self.starting.insert(ticket) {
                let traceparent = self.demand.traceparent.clone();
                out.to_peer.push(Kind::Start(wire::Start { op: ticket, traceparent }));
            }
        }
    }
}
