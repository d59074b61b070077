//! Applies commands to the journal's queues, alike on every replica.

use std::{
    collections::{BTreeSet, HashMap},
    ops::Range,
};

use trunkline_proto::{
    level::{FIRST_LEVEL, Feature},
    v1::{ChangeQueueRequest, QueueAction},
};

use super::{
    Ending, Storage,
    files::{Disk, FileId},
    ids::Ids,
    records::{Action, Command, Image, Moment, PastChange, Queue, Reel, Seating, Step, Verdicts},
};
use crate::base::Error;

/// Operators' changes that are remembered by their ids.
const CHANGES: usize = 256;

const EVERYTHING: Range<u64> = 0..u64::MAX;

/// How a step went.
#[derive(Debug, PartialEq)]
pub(super) enum Receipt {
    Appended(Vec<Storage>),
    /// How many messages it touched.
    Done(u64),
    /// Cause and cure.
    Refused(String),
}

/// What has happened since it was last taken.
#[derive(Default)]
pub(super) struct News {
    pub(super) endings: Vec<(String, Range<u64>, Ending)>,
    /// The classes that have something new to deliver or read.
    pub(super) touched: BTreeSet<String>,
    /// There are new queues, or others than before may be paused or diverted.
    pub(super) everything: bool,
}

pub(super) struct State {
    pub(super) image: Image,
    pub(super) ids: HashMap<String, Ids>,
    pub(super) disk: Disk,
    pub(super) news: News,
}

impl Image {
    pub(super) fn reels(&self) -> impl Iterator<Item = &Reel> {
        let staged = self.staged.values().flat_map(|staged| [&staged.history, &staged.aside]);
        self.queues.values().flat_map(|queue| [&queue.history, &queue.aside]).chain(staged)
    }

    pub(super) fn new_reel(&mut self) -> Reel {
        self.last_reel += 1;
        Reel { id: self.last_reel, ..Reel::default() }
    }

    /// A class, and those that its messages are diverted to, one after another.
    pub(super) fn route<'a>(&'a self, class: &'a str) -> impl Iterator<Item = &'a str> {
        let next = |class: &&'a str| {
            Some(self.queues.get(*class)?.diverted_to.as_str()).filter(|next| !next.is_empty())
        };
        // A restored queue may close a loop, which no diversion can.
        std::iter::successors(Some(class), next).take(self.queues.len() + 1)
    }

    /// The level that a node must support in order to read it.
    pub(super) fn format(&self) -> u32 {
        if self.moment.is_some() { Feature::STEADY_TIME.level } else { FIRST_LEVEL }
    }

    /// Whether no other replica must come to the same state.
    pub(super) fn is_alone(&self) -> bool {
        self.members.len() <= 1
    }

    /// The moment at which a command counts: its own, unless a later one has overtaken it.
    fn advance(&mut self, proposed: Moment) -> Moment {
        let latest = self.moment.and_then(|latest| latest.steady_ms);
        if proposed.steady_ms.is_some() && proposed.steady_ms >= latest {
            self.moment = Some(proposed);
        }
        self.moment.unwrap_or(proposed)
    }

    fn seat(&mut self, Seating { raft_id, votes, revision, alone }: Seating) {
        let others_vote = self.members.iter().any(|(&id, &votes)| id != raft_id && votes);
        if alone {
            (self.members, self.members_revision) = ([(raft_id, true)].into(), 0);
        } else if revision >= self.members_revision && (others_vote || votes == Some(true)) {
            self.members_revision = revision;
            self.members.remove(&raft_id);
            self.members.extend(votes.map(|votes| (raft_id, votes)));
        }
        self.serials.retain(|origin, _| self.members.contains_key(origin));
    }
}

impl State {
    pub(super) fn new(disk: Disk) -> Self {
        Self { image: Image::default(), ids: HashMap::new(), disk, news: News::default() }
    }

    /// Takes on a snapshot's state. Any of its files that is not here gets mended later.
    pub(super) fn restore(&mut self, image: Image) -> Result<(), Error> {
        self.ids.clear();
        for (class, queue) in &image.queues {
            self.ids.insert(class.clone(), queue.recall_ids(&mut self.disk, image.is_alone())?);
        }
        // Files past the snapshot stay: the log, or a later snapshot, will want the same again.
        let reels: HashMap<_, _> = image.reels().map(|reel| (reel.id, reel)).collect();
        let is_past = |file: &FileId| match reels.get(&file.reel) {
            Some(reel) => file.start < reel.end && reel.segment_at(file.start).is_none(),
            None => file.reel <= image.last_reel,
        };
        self.disk.dropped = self.disk.folder.list()?.into_iter().filter(is_past).collect();
        (self.image, self.news.everything) = (image, true);
        Ok(())
    }

    /// Gives a receipt for each step; or none, if the command has been applied before.
    pub(super) fn apply(&mut self, command: Command) -> Result<Option<Vec<Receipt>>, Error> {
        let Command { seating, steps, origin, serial, unix_ms, steady_ms } = command;
        if let Some(seating) = seating {
            self.image.seat(seating);
            return Ok(None);
        }
        let last = self.image.serials.get(&origin);
        if last.is_some_and(|last| last.run == serial.run && last.number >= serial.number) {
            return Ok(None);
        }
        self.image.serials.insert(origin, serial);
        let now = self.image.advance(Moment { unix_ms, steady_ms });
        let receipts = steps.into_iter().map(|step| self.step(step, now));
        let receipts = receipts.collect::<Result<_, _>>()?;
        self.disk.flush().map(|()| Some(receipts))
    }

    fn step(
        &mut self,
        Step { class, policy, action }: Step,
        now: Moment,
    ) -> Result<Receipt, Error> {
        let action = match action {
            Some(Action::Stage(staging)) => return Ok(self.stage(class, *staging)),
            Some(Action::Fill(filling)) => return self.fill(&class, &filling),
            Some(Action::Adopt(adoption)) => return self.adopt(adoption),
            Some(Action::Change(request)) => match self.precheck(&class, &request) {
                Some(receipt) => return Ok(receipt),
                None => Some(Action::Change(request)),
            },
            other => other,
        };
        if !self.image.queues.contains_key(&class) {
            let Some(policy) = policy else { return Ok(Receipt::Done(0)) };
            let (history, aside) = (self.image.new_reel(), self.image.new_reel());
            self.image
                .queues
                .insert(class.clone(), Queue { history, aside, policy, ..Queue::default() });
            self.news.everything = true;
        }
        let Self { image, ids, disk, news } = self;
        let (queue, ids) =
            (image.queues.entry(class.clone()).or_default(), ids.entry(class.clone()).or_default());
        queue.policy = policy.unwrap_or(queue.policy);
        queue.advance(now);
        queue.trim(0, ids, disk);
        let mut at = At { queue, ids, disk, news, class: &class };
        let receipt = match action {
            Some(Action::Append(postings)) => {
                at.news.touched.insert(class.clone());
                Receipt::Appended(at.queue.append(postings, at.ids, at.disk)?)
            }
            Some(Action::Judge(verdicts)) => at.judge(verdicts).map(|()| Receipt::Done(0))?,
            Some(Action::Acknowledge(through)) => {
                at.edited();
                Receipt::Done(at.finish(0..through.saturating_add(1), (true, false)))
            }
            Some(Action::Change(request)) => {
                let messages = at.change(&request);
                image.changes.push(PastChange { request_id: request.request_id, messages });
                image.changes.drain(..image.changes.len().saturating_sub(CHANGES));
                Receipt::Done(messages)
            }
            Some(Action::Lose(loss)) => {
                at.edited();
                for range in at.queue.lose(loss, at.ids, at.disk) {
                    at.end(range, Ending::Damaged);
                }
                Receipt::Done(0)
            }
            _ => Receipt::Done(0),
        };
        at.queue.remembered = at.ids.len();
        Ok(receipt)
    }

    /// The receipt of a change that has been made before, or must not be.
    fn precheck(&self, class: &str, request: &ChangeQueueRequest) -> Option<Receipt> {
        if let Some(past) =
            self.image.changes.iter().find(|past| past.request_id == request.request_id)
        {
            return Some(Receipt::Done(past.messages));
        }
        let loops = request.action() == QueueAction::Divert
            && self.image.route(&request.to).any(|further| further == class);
        loops.then(|| {
            let mut route: Vec<_> =
                self.image.route(&request.to).take_while(|next| *next != class).collect();
            route.push(class);
            let route = route.join(" -> ");
            Receipt::Refused(format!(
                "{class} -> {route} would be a loop; end one of those diversions first"
            ))
        })
    }
}

/// One queue, with all that changing it takes.
struct At<'a> {
    class: &'a str,
    queue: &'a mut Queue,
    ids: &'a mut Ids,
    disk: &'a mut Disk,
    news: &'a mut News,
}

impl At<'_> {
    fn end(&mut self, range: Range<u64>, ending: Ending) {
        self.news.endings.push((self.class.into(), range, ending));
    }

    fn edited(&mut self) {
        self.queue.edits += 1;
        self.news.touched.insert(self.class.into());
    }

    fn finish(&mut self, range: Range<u64>, (due, parked): (bool, bool)) -> u64 {
        // The callers of parked messages have been told already.
        if due {
            self.end(
                range.start..range.end.min(self.queue.last_sequence + 1).max(range.start),
                Ending::Unanswered,
            );
        }
        self.queue.finish(range, (due, parked), self.disk)
    }

    fn judge(
        &mut self,
        Verdicts { finished, replies, failures, notice }: Verdicts,
    ) -> Result<(), Error> {
        for reply in replies {
            if self.queue.keep_reply(&reply, self.ids, self.disk)? {
                self.news.touched.extend(reply.audited.then(|| self.class.into()));
                self.end(reply.sequence..reply.sequence + 1, Ending::Replied(reply.entry));
            }
        }
        for range in ranges(finished) {
            self.finish(range, (true, false));
        }
        for setback in failures {
            let sequence = setback.sequence;
            if self.queue.fail(setback, self.disk)? {
                self.end(sequence..sequence + 1, self.queue.troubles[&sequence].ending());
            }
        }
        if let Some(notice) = notice {
            self.queue.notice = notice;
        }
        Ok(())
    }

    fn change(&mut self, request: &ChangeQueueRequest) -> u64 {
        let named = ranges(request.sequences.clone());
        self.edited();
        match request.action() {
            QueueAction::Remove => {
                let all = self.finish(EVERYTHING, (request.all_waiting, request.all_parked));
                return all
                    + named.into_iter().map(|range| self.finish(range, (true, true))).sum::<u64>();
            }
            QueueAction::Retry => {
                let chosen = named.into_iter().chain(request.all_parked.then_some(EVERYTHING));
                return chosen.map(|range| self.queue.retry(range)).sum();
            }
            QueueAction::Pause => self.queue.paused = true,
            QueueAction::Resume => self.queue.paused = false,
            QueueAction::Divert => self.queue.diverted_to.clone_from(&request.to),
            QueueAction::Unspecified => {}
        }
        self.news.everything = true;
        0
    }
}

/// Sequence numbers as the fewest ranges.
fn ranges(mut sequences: Vec<u64>) -> Vec<Range<u64>> {
    sequences.sort_unstable();
    let runs = sequences.chunk_by(|a, b| b - a <= 1);
    runs.map(|run| run[0]..run[run.len() - 1].saturating_add(1)).collect()
}
