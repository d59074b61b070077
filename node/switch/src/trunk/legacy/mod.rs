//! Speaks to a node at level 1, which allocates by tickets and knows no grants.
//!
//! There, each waiting message has a ticket at every node that serves its class. A node with a free
//! slot says `transmit` for its first ticket, and the origin cancels the others. This module turns
//! tickets into demands and back, so that no other part knows of them. When level 1 need no longer
//! be spoken, delete it, the `translator` of a trunk, and the frames `Start` and `no_room`.

mod our_ops;
mod their_ops;

use std::time::Instant;

use trunkline_proto::peer::{self as wire, frame::Kind};

use self::{our_ops::OurOps, their_ops::TheirOps};
use super::lane::LaneState;
use crate::{
    base::NodeId,
    context::{Context, Inbound},
};

/// The state of one life of a trunk at level 1.
#[derive(Default)]
pub(super) struct Translator {
    ours: OurOps,
    theirs: TheirOps,
}

/// What one frame has become. Either way, it may cause frames in both directions.
#[derive(Default)]
pub(super) struct Translated {
    to_peer: Vec<Kind>,
    to_switch: Vec<Kind>,
}

impl Translated {
    pub(super) fn pass_on(self, node: NodeId, lane: &mut LaneState, cx: &mut Context) {
        for kind in self.to_peer {
            lane.push(&mut wire::Frame { kind: Some(kind) }, cx);
        }
        for frame in self.to_switch {
            cx.out.inbound.push_back(Inbound { from: node, frame: frame.into() });
        }
    }
}

impl Translator {
    /// Translates a frame from this switch.
    pub(super) fn outgoing(&mut self, frame: Option<Kind>, now: Instant) -> Translated {
        let mut out = Translated::default();
        let Some(frame) = frame else { return out };
        match frame {
            Kind::Transfer(transfer) if transfer.instance == 0 => {
                self.ours.transfer(transfer, &mut out)
            }
            Kind::Cancel(op) => self.ours.cancel(op, &mut out),
            Kind::Demand(demand) => self.ours.demand(demand, &mut out),
            Kind::Grant(grant) => self.theirs.grant(grant, now, &mut out),
            Kind::Returned(returned) => self.theirs.returned(returned, now, &mut out),
            Kind::Advert(advert) => self.theirs.advert(advert, now, &mut out),
            // That node has a ticket here for every message that waits, so it needs no such news.
            Kind::Room(_) => {}
            other => out.to_peer.push(other),
        }
        out
    }

    /// Translates a frame from the other node.
    pub(super) fn incoming(&mut self, frame: Option<Kind>, now: Instant) -> Translated {
        let mut out = Translated::default();
        let Some(frame) = frame else { return out };
        match frame {
            Kind::Transfer(transfer) => self.theirs.on_transfer(transfer, now, &mut out),
            Kind::Enqueue(enqueue) if enqueue.instance == 0 => {
                self.theirs.on_enqueue(enqueue, now, &mut out)
            }
            Kind::Cancel(op) => self.theirs.on_cancel(op, now, &mut out),
            Kind::Start(start) => self.theirs.on_start(start, now, &mut out),
            other => self.ours.on_frame(other, &mut out),
        }
        out
    }
}
