//! The switch as a destination: queues of places, and the deliveries that processes hold.
//!
//! A class and an inbox queue alike. They differ only in what room is: a free slot, or
//! space under the N2 limit. No message is ever stored here; it waits at its origin.

mod delivery;
mod queue;

use rustc_hash::FxHashMap;

use self::{delivery::Delivery, queue::Place};
pub(crate) use self::{
    delivery::reason,
    queue::{Queue, QueueId},
};
use crate::{Switch, origin::OpId, peer::NodeIx, sorted};

/// An op, as other nodes know it.
pub(crate) type OpKey = (NodeIx, OpId);

#[derive(Default)]
pub(crate) struct Destination {
    pub(crate) places: FxHashMap<OpKey, Place>,
    pub(crate) deliveries: FxHashMap<u64, Delivery>,
    /// The deliveries whose senders still wait.
    awaited: FxHashMap<OpKey, u64>,
    pub(crate) late_replies: u64,
}

impl Switch {
    pub(crate) fn on_cancel(&mut self, node: NodeIx, op: OpId) {
        match self.leave_place((node, op)) {
            Some(queue) => self.grant(queue),
            None => self.cancel_delivery((node, op)),
        }
    }

    /// A trunk has ended, and with it every op that came over it.
    pub(crate) fn cancel_work_from(&mut self, node: NodeIx) {
        let keys = self.destination.places.keys().chain(self.destination.awaited.keys());
        for (node, op) in sorted(keys.filter(|key| key.0 == node).copied()) {
            self.on_cancel(node, op);
        }
    }
}
