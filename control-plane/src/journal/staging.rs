//! A restore, as the replicas see it: queues are set aside, filled, and adopted all at once.

use super::{
    files::{Chunk, FileId, Span},
    records::{Adoption, Filling, Reel, Segment, Staged, Staging},
    state::{Receipt, State},
};
use crate::base::Error;

fn overtaken() -> Receipt {
    Receipt::Refused("another restore has begun meanwhile; let that end, and try again".into())
}

fn incomplete() -> Receipt {
    Receipt::Refused("its messages are not all there, in order; take another backup".into())
}

impl Reel {
    /// The records of `goal` that this reel is to be given next.
    fn next_to_fill(&self, goal: &Self) -> Option<Span> {
        let next = goal.spans().find(|span| span.to > self.end)?;
        Some(Span { from: next.from.max(self.end), ..next })
    }
}

impl State {
    /// Drops what is staged. The files go with the next snapshot.
    fn unstage(&mut self, staged: impl IntoIterator<Item = Staged>) {
        for mut reel in staged.into_iter().flat_map(|staged| [staged.history, staged.aside]) {
            reel.keep(&mut self.disk, |_| false);
        }
    }

    pub(super) fn stage(&mut self, class: String, Staging { restore, queue }: Staging) -> Receipt {
        if std::mem::replace(&mut self.image.restore, restore) != restore {
            let abandoned = std::mem::take(&mut self.image.staged);
            self.unstage(abandoned.into_values());
        }
        let history = Reel { holes: queue.history.holes.clone(), ..self.image.new_reel() };
        let aside = Reel { holes: queue.aside.holes.clone(), ..self.image.new_reel() };
        let replaced = self.image.staged.insert(class, Staged { goal: queue, history, aside });
        self.unstage(replaced);
        Receipt::Done(0)
    }

    pub(super) fn fill(&mut self, class: &str, filling: &Filling) -> Result<Receipt, Error> {
        let staged =
            self.image.staged.get_mut(class).filter(|_| self.image.restore == filling.restore);
        let Some(Staged { goal, history, aside }) = staged else { return Ok(overtaken()) };
        let (reel, goal) =
            if filling.aside { (aside, &goal.aside) } else { (history, &goal.history) };
        let end = filling.offset.saturating_add(filling.records.len() as u64);
        if end <= reel.end {
            return Ok(Receipt::Done(0));
        }
        let next =
            reel.next_to_fill(goal).filter(|next| next.from == filling.offset && end <= next.to);
        let sound =
            || Chunk::parse(filling.offset, &filling.records).bytes.len() == filling.records.len();
        let Some(Span { file: FileId { start, .. }, .. }) = next.filter(|_| sound()) else {
            return Ok(incomplete());
        };
        self.disk.write(FileId { reel: reel.id, start }, filling.offset, &filling.records)?;
        reel.segments.pop_if(|last| last.start == start);
        reel.segments.push(Segment { start, end, ..Segment::default() });
        reel.end = end;
        Ok(Receipt::Done(0))
    }

    /// A class that has got a message meanwhile refuses the whole, since that must not be lost.
    pub(super) fn adopt(
        &mut self,
        Adoption { restore, abandon }: Adoption,
    ) -> Result<Receipt, Error> {
        if self.image.restore != restore {
            return Ok(overtaken());
        }
        let staged = std::mem::take(&mut self.image.staged);
        let lacks = |s: &Staged| {
            s.history
                .next_to_fill(&s.goal.history)
                .or(s.aside.next_to_fill(&s.goal.aside))
                .is_some()
        };
        let is_used =
            |class: &&String| self.image.queues.get(*class).is_some_and(|q| q.last_sequence > 0);
        let refusal = match staged.keys().find(is_used) {
            _ if abandon => Some(Receipt::Done(0)),
            Some(class) => {
                Some(Receipt::Refused(format!("{class} has got a message meanwhile; try again")))
            }
            None => staged.values().any(lacks).then(incomplete),
        };
        if let Some(refusal) = refusal {
            self.unstage(staged.into_values());
            return Ok(refusal);
        }
        for (class, Staged { mut goal, history, aside }) in staged {
            (goal.history.id, goal.aside.id) = (history.id, aside.id);
            // The steady time of the backup's cluster says nothing here.
            goal.lead_ms = None;
            goal.edits = self.image.queues.get(&class).map_or(0, |unused| unused.edits) + 1;
            self.ids.insert(class.clone(), goal.recall_ids(&mut self.disk, self.image.is_alone())?);
            self.image.queues.insert(class, goal);
        }
        self.news.everything = true;
        Ok(Receipt::Done(0))
    }
}
