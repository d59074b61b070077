//! Gives up records of which no node has a sound copy, alike on every replica.

use std::ops::Range;

use super::{
    files::Disk,
    ids::Ids,
    ranges,
    records::{Hole, Loss, Queue},
};

impl Hole {
    /// The messages that it held, if it is in a history.
    pub(super) fn sequences(&self) -> Range<u64> {
        self.after + 1..self.through + 1
    }
}

impl Queue {
    /// Makes the holes, and gives the unfinished messages that were in them.
    pub(super) fn lose(&mut self, loss: Loss, ids: &mut Ids, disk: &mut Disk) -> Vec<Range<u64>> {
        let (is_history, mut unfinished) = (loss.reel == self.history.id, Vec::new());
        for hole in loss.holes {
            let reel = if is_history { &mut self.history } else { &mut self.aside };
            // Retention, or another node that found the same, may have come first.
            let Some(span) = reel.span_at(hole.from).filter(|_| reel.id == loss.reel) else {
                continue;
            };
            let hole = Hole { to: hole.to.min(span.to), ..hole };
            reel.holes.insert(reel.holes.partition_point(|other| other.from < hole.from), hole);
            if is_history {
                ids.lose(hole.sequences());
                self.troubles.retain(|number, trouble| {
                    trouble.aside.is_some() || !hole.sequences().contains(number)
                });
                unfinished.extend(ranges::take(&mut self.waiting, &hole.sequences()));
            } else {
                let within = |offset| (hole.from..hole.to).contains(&offset);
                let lost = self.troubles.extract_if(.., |_, t| t.aside.is_some_and(within));
                unfinished.extend(lost.map(|(number, _)| number..number + 1));
                self.trim_aside(disk);
            }
        }
        self.damaged.extend(unfinished.iter().map(|range| (range.start, range.end)));
        unfinished
    }
}
