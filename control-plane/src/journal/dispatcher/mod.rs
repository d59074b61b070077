//! Decides which of a class's messages to deliver next. `verdicts` takes each attempt's end.
//!
//! Only the leader has dispatchers, and all that they know can be read again from the journal. A
//! message is the dispatcher's until its verdict is committed, so the next of its key never goes first.

mod verdicts;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, VecDeque, hash_map::Entry},
    hash::BuildHasher,
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::v1::{Class, Disposition, JournalEntry};

use super::{
    Journal,
    files::{Kind, Record},
    queue::Whereabouts,
    records::{Queue, Verdicts},
};
use crate::base::Error;

/// With so many messages parked or failing, no new one is tried, since each takes memory.
pub(super) const TROUBLES: usize = 20_000;

/// Messages that wait behind others of their keys. Past it, the dispatcher looks no further ahead.
const LINED_UP: usize = 1 << 20;

/// A round reads no more than this, so that results are not kept waiting.
const ROUND_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 256 << 10;

/// How much may be on its way beyond one message for each slot, and how much one write may hold.
const AHEAD_BYTES: usize = 4 << 20;

/// A dispatcher that has sent nothing for this long lets go of what it has read ahead.
const KEEP_AHEAD: Duration = Duration::from_millis(100);

/// How much the switch can take. With no `messages`, nothing is read at all.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Room {
    pub messages: usize,
    /// So many go whatever their size.
    pub slots: usize,
}

/// A message to deliver.
pub struct Attempt {
    pub entry: JournalEntry,
    pub number: u32,
}

/// What the switch should do now.
#[derive(Default)]
pub struct Round {
    /// The class whose workers get the messages; none while it is paused.
    pub to: Option<String>,
    pub attempts: Vec<Attempt>,
    /// Messages on their way that the switch has wanted again.
    pub supplies: Vec<JournalEntry>,
    /// Messages on their way that are no longer wanted.
    pub withdrawn: Vec<u64>,
    /// When to have another round, even if nothing happens.
    pub again_at: Option<Instant>,
}

/// A message that is first of its key, or has none.
struct Held {
    key: Option<u64>,
    /// Where it was found in the history.
    offset: Option<u64>,
    /// Set from its sending until its verdict is committed.
    out: Option<Out>,
}

struct Out {
    attempt: u32,
    /// The bytes of its stored entry.
    size: usize,
    /// The id, if a reply is to be kept.
    reply_to: Option<String>,
}

pub struct Dispatcher {
    journal: Journal,
    class: String,
    row: Arc<Class>,
    /// The history has been read up to here, and `ahead` is what is left of the last read.
    next_sequence: u64,
    next_offset: u64,
    ahead: VecDeque<Record>,
    keep_ahead_until: Option<Instant>,
    /// Messages on their way that the switch has let go of, and now has a slot for.
    wanted: BTreeSet<u64>,
    /// Until this time, no message that has a key and is older than the dispatcher is delivered.
    fence: Option<(Instant, Option<u64>)>,
    held: BTreeMap<u64, Held>,
    ready: BTreeSet<u64>,
    /// With whether it keeps its place among those on their way.
    resting: BTreeSet<(Instant, u64, bool)>,
    /// For each key that is held, what waits behind it, with its offset.
    lines: HashMap<u64, VecDeque<(u64, Option<u64>)>>,
    lined_up: usize,
    revived: BTreeSet<u64>,
    /// Those on their way, and their bytes.
    out: (usize, usize),
    edits: Option<u64>,
    verdicts: VecDeque<Verdicts>,
    /// Those whose verdicts have been committed since the last round.
    judged: Vec<u64>,
    /// The disposition of the last notice; unknown at first.
    noticed: Option<Option<Disposition>>,
}

impl Dispatcher {
    /// An earlier leader's attempts may be running until `fence`.
    pub fn new(journal: &Journal, class: &str, fence: Option<Instant>) -> Self {
        Self {
            journal: journal.clone(),
            class: class.into(),
            row: Arc::default(),
            next_sequence: 0,
            next_offset: 0,
            ahead: VecDeque::new(),
            keep_ahead_until: None,
            wanted: BTreeSet::new(),
            fence: fence.map(|until| (until, None)),
            held: BTreeMap::new(),
            ready: BTreeSet::new(),
            resting: BTreeSet::new(),
            lines: HashMap::new(),
            lined_up: 0,
            revived: BTreeSet::new(),
            out: (0, 0),
            edits: None,
            verdicts: VecDeque::new(),
            judged: Vec::new(),
            noticed: None,
        }
    }

    fn look<T>(&self, look: impl FnOnce(&Queue) -> T) -> T {
        let state = self.journal.0.store.state();
        look(state.image.queues.get(&self.class).unwrap_or(&Queue::default()))
    }

    /// Works out what to deliver now. It blocks. `row` is the class's, or the defaults.
    pub fn round(&mut self, now: Instant, row: Arc<Class>, room: Room) -> Result<Round, Error> {
        self.row = row;
        let mut round = Round { to: self.destination(), ..Round::default() };
        for sequence in std::mem::take(&mut self.judged) {
            self.come_back(sequence);
            self.schedule(now, sequence);
        }
        self.follow_edits(now, &mut round)?;
        while let Some(&(_, sequence, placed)) = self.resting.first().filter(|(at, ..)| *at <= now)
        {
            self.resting.pop_first();
            self.out.0 -= usize::from(placed);
            self.ready.insert(sequence);
        }
        self.fence.take_if(|(until, _)| *until <= now);
        match self.fill(now, room, &mut round) {
            // What is already in the round counts as sent. The next round meets the error again.
            Err(_) if !round.attempts.is_empty() || !round.supplies.is_empty() => {
                round.again_at = Some(now)
            }
            filled => filled?,
        }
        let rewind_at = self.rewind_if_idle(now, &round);
        let rested = self.resting.first().map(|(at, ..)| *at);
        let due = [round.again_at, rewind_at, rested, self.fence.map(|(until, _)| until)];
        Ok(Round { again_at: due.into_iter().flatten().min(), ..round })
    }

    /// Notes that the switch wants these messages again. The next round has them.
    pub fn want(&mut self, sequences: Vec<u64>) {
        self.wanted.extend(sequences);
    }

    /// Frees what was read ahead, once the class has stalled. If it has not, says when to look again.
    fn rewind_if_idle(&mut self, now: Instant, round: &Round) -> Option<Instant> {
        if !round.attempts.is_empty() {
            self.keep_ahead_until = Some(now + KEEP_AHEAD);
        }
        let next = self.ahead.front()?;
        let until = self.keep_ahead_until.filter(|&until| now < until);
        if until.is_none() {
            (self.next_sequence, self.next_offset) = (next.sequence, next.offset);
            self.ahead = VecDeque::new();
        }
        until
    }

    /// Reads the messages that are wanted again, and says how many bytes that took.
    fn supply(&mut self, round: &mut Round) -> Result<usize, Error> {
        let mut read = 0;
        while let Some(&sequence) = self.wanted.first().filter(|_| read <= ROUND_BYTES) {
            if self.held.get(&sequence).is_some_and(|held| held.out.is_some()) {
                match self.read_held(sequence)? {
                    Some(record) => {
                        read += record.entry.len() + 64;
                        round.supplies.push(record.decode()?);
                    }
                    None => round.withdrawn.push(sequence),
                }
            }
            self.wanted.pop_first();
        }
        Ok(read)
    }

    fn fill(&mut self, now: Instant, room: Room, round: &mut Round) -> Result<(), Error> {
        let mut read = if room.messages > 0 { self.supply(round)? } else { 0 };
        if read > ROUND_BYTES {
            round.again_at = Some(now);
        }
        while round.to.is_some() && self.has_room(room) {
            if read > ROUND_BYTES {
                round.again_at = Some(now);
                break;
            }
            let (record, is_new) = match self.ready.pop_first() {
                Some(sequence) => (self.read_again(sequence)?, false),
                None => match self.read_on()? {
                    Some(record) => (Some(record), true),
                    None => break,
                },
            };
            let Some(record) = record else { continue };
            read += record.entry.len() + 64;
            let entry = record.decode()?;
            if is_new && self.is_fenced(&entry) {
                self.ahead.push_front(record);
                break;
            }
            if !is_new || self.admit(now, &entry, Some(record.offset)) {
                round.attempts.push(self.send(entry, record.entry.len()));
            }
        }
        Ok(())
    }

    pub fn has_room(&self, room: Room) -> bool {
        self.out.0 < room.messages && (self.out.0 < room.slots || self.out.1 < AHEAD_BYTES)
    }

    fn destination(&self) -> Option<String> {
        let image = &self.journal.0.store.state().image;
        let is_paused = |class| image.queues.get(class).is_some_and(|queue: &Queue| queue.paused);
        let paused = image.route(&self.class).any(is_paused);
        image.route(&self.class).last().filter(|_| !paused).map(String::from)
    }

    fn is_fenced(&mut self, entry: &JournalEntry) -> bool {
        let Some((until, last)) = self.fence else { return false };
        let last = last.unwrap_or_else(|| self.look(|queue| queue.last_sequence));
        self.fence = Some((until, Some(last)));
        !entry.key.is_empty() && entry.sequence <= last
    }

    /// Notices what an operator or a reader has finished, or brought back.
    fn follow_edits(&mut self, now: Instant, round: &mut Round) -> Result<(), Error> {
        let edits = self.look(|queue| queue.edits);
        if self.edits == Some(edits) {
            return Ok(());
        }
        let (ended, revived) = self.look(|queue| {
            let ended = self.held.keys().filter(|&&sequence| !queue.is_due(sequence));
            (ended.copied().collect::<BTreeSet<_>>(), queue.revived().collect::<BTreeSet<_>>())
        });
        // What is out is released when its attempt has ended, and the rest when it is next read.
        round.withdrawn.extend(ended.iter().filter(|sequence| self.held[sequence].out.is_some()));
        let woken: Vec<_> =
            self.resting.extract_if(.., |(_, sequence, _)| ended.contains(sequence)).collect();
        self.resting.extend(woken.into_iter().map(|(_, sequence, placed)| (now, sequence, placed)));
        self.revived.retain(|sequence| revived.contains(sequence));
        for sequence in revived {
            if self.revived.contains(&sequence) || self.held.contains_key(&sequence) {
                continue;
            }
            let Some(record) = self.read(self.look(|queue| queue.whereabouts(sequence)))? else {
                continue;
            };
            self.revived.insert(sequence);
            self.admit(now, &record.decode()?, None);
        }
        self.edits = Some(edits);
        Ok(())
    }

    fn read(&self, whereabouts: Option<Whereabouts>) -> Result<Option<Record>, Error> {
        let Some(whereabouts) = whereabouts else { return Ok(None) };
        self.journal
            .unless_dropped(whereabouts.span, whereabouts.read(&self.journal.0.store.folder))
    }

    /// A held message, unless it is no longer due.
    fn read_held(&self, sequence: u64) -> Result<Option<Record>, Error> {
        let offset = self.held.get(&sequence).and_then(|held| held.offset);
        let (exact, whereabouts) = self.look(|queue| {
            let exact = offset
                .filter(|_| queue.is_waiting(sequence))
                .and_then(|at| queue.history.span_at(at));
            (exact, queue.whereabouts(sequence).filter(|_| queue.is_due(sequence)))
        });
        match exact {
            Some(span) => self.journal.read(span, 0).map(|mut chunk| chunk.records.pop()),
            None => self.read(whereabouts),
        }
    }

    /// A message that was ready. It is released if it is no longer due.
    fn read_again(&mut self, sequence: u64) -> Result<Option<Record>, Error> {
        let record = self.read_held(sequence);
        match &record {
            Ok(Some(_)) => {}
            Ok(None) => self.release(sequence),
            Err(_) => _ = self.ready.insert(sequence),
        }
        record
    }

    /// The next waiting message of the history.
    fn read_on(&mut self) -> Result<Option<Record>, Error> {
        loop {
            let front = self.ahead.front().map(|record| record.sequence);
            let next = self.look(|queue| {
                let next = queue.next_waiting(front.unwrap_or(self.next_sequence))?;
                let has_room =
                    queue.troubles.len() < TROUBLES || queue.troubles.contains_key(&next);
                let span = front.is_none().then(|| {
                    let mark = queue.history.last_mark(|mark| mark.after < next)?;
                    queue.history.span_from(mark.offset.max(self.next_offset))
                });
                (has_room && self.lined_up < LINED_UP).then_some((next, span.flatten()))
            });
            let Some((next, span)) = next else { return Ok(None) };
            if front.is_some() {
                match self.ahead.pop_front() {
                    Some(record) if record.sequence == next => return Ok(Some(record)),
                    _ => continue,
                }
            }
            let span = span
                .ok_or_else(|| Error::internal(format!("message {next} is not in the history")))?;
            for record in self.journal.read(span, READ_BYTES)?.records {
                self.next_offset = record.end();
                if record.kind == Kind::Message {
                    self.next_sequence = record.sequence + 1;
                    self.ahead.push_back(record);
                }
            }
        }
    }

    /// Takes charge of a message, and says whether it may be sent at once.
    fn admit(&mut self, now: Instant, entry: &JournalEntry, offset: Option<u64>) -> bool {
        let sequence = entry.sequence;
        // Two keys with one hash are merely worked one at a time.
        let key = (!entry.key.is_empty()).then(|| self.lines.hasher().hash_one(&entry.key));
        match key.map(|key| self.lines.entry(key)) {
            Some(Entry::Occupied(line)) => {
                let line = line.into_mut();
                line.insert(
                    line.partition_point(|(other, _)| *other < sequence),
                    (sequence, offset),
                );
                self.lined_up += 1;
                return false;
            }
            Some(Entry::Vacant(line)) => _ = line.insert(VecDeque::new()),
            None => {}
        }
        self.held.insert(sequence, Held { key, offset, out: None });
        let has_failed = self.look(|queue| queue.troubles.contains_key(&sequence));
        if has_failed {
            self.schedule(now, sequence);
        }
        !has_failed
    }

    /// Has a held message tried again at its time, or lets go of it.
    fn schedule(&mut self, now: Instant, sequence: u64) {
        let moment = self.journal.now();
        let retry_at = self.look(|queue| {
            let at = queue.troubles.get(&sequence).map_or(0, |trouble| trouble.retry_unix_ms);
            queue.is_due(sequence).then_some(at.saturating_sub(queue.time_at(moment)))
        });
        match retry_at {
            Some(left) => {
                _ = self.resting.insert((now + Duration::from_millis(left), sequence, false))
            }
            None => self.release(sequence),
        }
    }

    fn release(&mut self, sequence: u64) {
        self.revived.remove(&sequence);
        let Some(key) = self.held.remove(&sequence).and_then(|held| held.key) else { return };
        match self.lines.get_mut(&key).and_then(VecDeque::pop_front) {
            Some((next, offset)) => {
                self.lined_up -= 1;
                self.held.insert(next, Held { key: Some(key), offset, out: None });
                self.ready.insert(next);
            }
            None => _ = self.lines.remove(&key),
        }
    }

    fn send(&mut self, entry: JournalEntry, size: usize) -> Attempt {
        let failed =
            self.look(|queue| queue.troubles.get(&entry.sequence).map_or(0, |t| t.attempts));
        let reply_to = (entry.call || self.row.audit_replies).then(|| entry.id.clone());
        let out = Out { attempt: failed + 1, size, reply_to };
        self.out = (self.out.0 + 1, self.out.1 + out.size);
        self.held.entry(entry.sequence).and_modify(|held| held.out = Some(out));
        Attempt { entry, number: failed + 1 }
    }

    fn come_back(&mut self, sequence: u64) {
        if let Some(out) = self.held.get_mut(&sequence).and_then(|held| held.out.take()) {
            self.out = (self.out.0 - 1, self.out.1 - out.size);
        }
    }

    /// Whether no attempt is under way, or waits for its verdict to be committed.
    pub fn is_idle(&self) -> bool {
        self.held.values().all(|held| held.out.is_none())
    }
}
