//! Faults planted on purpose, to show that each check can fail.

use trunkline_proto::{
    peer::{Batch, frame},
    v1::{Delivered, NodeFrame, node_frame::Kind, signal},
};

use crate::world::Dice;

/// A way in which a switch could be wrong. Each is made by changing frames or settings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Plant {
    LoseResult,
    RepeatResult,
    /// Says "not delivered" of what may have been.
    FalseRefusal,
    RepeatTransfer,
    SwapDeliveries,
    LoseBlock,
    RoomierInbox,
    /// Room in an inbox is promised to nobody.
    LoseTransmit,
    /// So is a free slot.
    LoseGrant,
    LoseStart,
    /// Other nodes are not told that a class's last process has gone.
    LoseLastAdvert,
}

impl Plant {
    pub(crate) fn on_trunk(self, batch: &mut Batch, dice: &mut Dice) {
        let mut last_transfer = None;
        for frame in &mut batch.frames {
            // Frames are changed in place, since a trunk counts them.
            match (self, &mut frame.kind) {
                (Self::LoseTransmit, Some(frame::Kind::Transmit(_)))
                | (Self::LoseGrant, Some(frame::Kind::Grant(_))) => frame.kind = None,
                (Self::LoseStart, Some(frame::Kind::Demand(demand))) => demand.starts = 0,
                (Self::LoseLastAdvert, Some(frame::Kind::Advert(advert)))
                    if advert.processes == 0 && advert.class == crate::world::ROWLESS =>
                {
                    frame.kind = None;
                }
                (Self::RepeatTransfer, Some(frame::Kind::Transfer(_))) => {
                    match last_transfer.take() {
                        Some(earlier) if dice.one_in(2) => frame.kind = Some(earlier),
                        _ => last_transfer = frame.kind.clone(),
                    }
                }
                _ => {}
            }
        }
    }

    pub(crate) fn on_stream(self, frames: &mut Vec<NodeFrame>, dice: &mut Dice) {
        let positions = |test: fn(&Kind) -> bool| -> Vec<usize> {
            (0..frames.len()).filter(|&at| frames[at].kind.as_ref().is_some_and(test)).collect()
        };
        let answers = positions(|kind| matches!(kind, Kind::Answered(_)));
        let specific = positions(|kind| matches!(kind, Kind::Deliver(deliver) if deliver.specific));
        let blocks = positions(
            |kind| matches!(kind, Kind::Signal(s) if matches!(s.kind, Some(signal::Kind::Block(_)))),
        );
        match (self, &*answers, &*specific, &*blocks) {
            _ if dice.one_in(2) => {}
            (Self::LoseResult, &[at, ..], ..) | (Self::LoseBlock, .., &[at, ..]) => {
                _ = frames.remove(at)
            }
            (Self::RepeatResult, &[at, ..], ..) => frames.push(frames[at].clone()),
            (Self::SwapDeliveries, _, &[a, b, ..], _) => frames.swap(a, b),
            (Self::FalseRefusal, ..) => {
                for frame in frames {
                    if let Some(Kind::Failed(failed)) = &mut frame.kind {
                        failed.failure.get_or_insert_default().set_delivered(Delivered::No);
                    }
                }
            }
            _ => {}
        }
    }
}
