//! The rules of one class's queue: what is stored, what is unfinished, and what may be dropped.

use std::ops::Range;

use bytes::Bytes;

use super::{
    Ending, Storage,
    files::{Disk, Folder, Kind, Record, Span},
    ids::{Fingerprint, Ids},
    ranges,
    records::{FailedAttempt, Postings, Queue, Reply, Trouble},
    reel::MARK_BYTES,
};
use crate::base::Error;

/// The failures of a message that are remembered.
const REASONS: usize = 5;

/// Where to read from, and for what.
#[derive(Clone, Copy)]
pub(super) struct Whereabouts {
    pub(super) span: Span,
    pub(super) sequence: u64,
}

impl Whereabouts {
    /// Damage to other records on the way does not keep the message from being read.
    pub(super) fn read(mut self, folder: &Folder) -> Result<Record, Error> {
        let mut damage = None;
        while self.span.from < self.span.to {
            let chunk = match folder.read(self.span, MARK_BYTES as usize) {
                Err(error @ Error::Mending { .. }) => {
                    damage = Some(error);
                    self.span.from = folder.next_sound(self.span)?;
                    continue;
                }
                read => read?,
            };
            self.span.from += chunk.bytes.len() as u64;
            let mut messages = chunk.records.into_iter().filter(|r| r.kind == Kind::Message);
            if let Some(record) = messages.find(|record| record.sequence == self.sequence) {
                return Ok(record);
            }
        }
        let misplaced = format!("message {} is not where the index says", self.sequence);
        Err(damage.unwrap_or_else(|| Error::internal(misplaced)))
    }
}

impl Queue {
    /// The oldest message that the history still has, or the next to come.
    pub(super) fn first_sequence(&self) -> u64 {
        self.history.last_mark(|_| false).map_or(self.last_sequence, |mark| mark.after) + 1
    }

    pub(super) fn bytes(&self) -> u64 {
        self.history.bytes() + self.aside.bytes()
    }

    /// The first of `waiting` from a sequence number on.
    pub(super) fn next_waiting(&self, from: u64) -> Option<u64> {
        ranges::next(&self.waiting, from)
    }

    pub(super) fn is_waiting(&self, sequence: u64) -> bool {
        self.next_waiting(sequence) == Some(sequence)
    }

    /// Whether it is unfinished, and not parked.
    pub(super) fn is_due(&self, sequence: u64) -> bool {
        self.troubles.get(&sequence).map_or_else(|| self.is_waiting(sequence), |t| !t.parked)
    }

    /// The messages that were parked, and that an operator has had retried.
    pub(super) fn revived(&self) -> impl Iterator<Item = u64> {
        let revived = self.troubles.iter().filter(|(_, t)| t.aside.is_some() && !t.parked);
        revived.map(|(sequence, _)| *sequence)
    }

    /// Where an unfinished message is.
    pub(super) fn whereabouts(&self, sequence: u64) -> Option<Whereabouts> {
        let span = match self.troubles.get(&sequence).and_then(|trouble| trouble.aside) {
            Some(offset) => self.aside.span_at(offset),
            None => {
                let mark = self.history.last_mark(|mark| mark.after < sequence)?;
                let passed = self.history.holes.iter().rfind(|hole| hole.through < sequence);
                self.history.span_from(mark.offset.max(passed.map_or(0, |hole| hole.to)))
            }
        };
        Some(Whereabouts { span: span?, sequence })
    }

    pub(super) fn append(
        &mut self,
        postings: Postings,
        ids: &mut Ids,
        disk: &mut Disk,
    ) -> Result<Vec<Storage>, Error> {
        let (mut results, mut bytes, mut full) = (Vec::new(), self.bytes(), false);
        let (fingerprints, _) = postings.fingerprints.as_chunks::<{ size_of::<Fingerprint>() }>();
        for (entry, &fingerprint) in postings.entries.into_iter().zip(fingerprints) {
            if let Some(sequence) = ids.find(&fingerprint) {
                results.push(Storage::Repeated(sequence));
                continue;
            }
            let size = Record::size_of(&entry);
            if !full && bytes + size > self.policy.max_bytes {
                self.trim(size, ids, disk);
                bytes = self.bytes();
                // One alone always fits. None overtakes a refused one, however small it is.
                full = bytes > 0 && bytes + size > self.policy.max_bytes;
            }
            if full {
                results.push(Storage::Full);
                continue;
            }
            let (kind, sequence, unix_ms) = (Kind::Message, self.last_sequence + 1, self.unix_ms);
            let mut record = Record { offset: 0, kind, sequence, unix_ms, fingerprint, entry };
            self.history.append(&mut record, (sequence - 1, unix_ms), &self.policy, disk)?;
            match self.waiting.last_entry().filter(|last| *last.get() == sequence) {
                Some(mut last) => *last.get_mut() += 1,
                None => _ = self.waiting.insert(sequence, sequence + 1),
            }
            ids.add(sequence, fingerprint, unix_ms);
            (self.last_sequence, bytes) = (sequence, bytes + size);
            results.push(Storage::Stored(sequence));
        }
        Ok(results)
    }

    /// How many of the oldest files may go, for their age or to leave `room`.
    pub(super) fn expendable(&self, now: u64, room: u64) -> usize {
        let unfinished = self.waiting.first_key_value().map_or(u64::MAX, |(first, _)| *first);
        let mut bytes = self.bytes();
        let expendable = self.history.segments.iter().take_while(|segment| {
            let due = bytes + room > self.policy.max_bytes
                || segment.last_unix_ms.saturating_add(self.policy.max_age_ms) <= now;
            bytes -= segment.end - segment.start;
            due && segment.last_sequence < unfinished
        });
        expendable.count()
    }

    /// Applies the policy.
    pub(super) fn trim(&mut self, room: u64, ids: &mut Ids, disk: &mut Disk) {
        let mut expendable = 0..self.expendable(self.unix_ms, room);
        self.history.keep(disk, |_| expendable.next().is_none());
        ids.forget_before(
            self.first_sequence(),
            self.unix_ms.saturating_sub(self.policy.id_window_ms),
        );
    }

    /// Finishes the messages of a range that are due, or parked, or both, and says how many.
    pub(super) fn finish(
        &mut self,
        range: Range<u64>,
        (due, parked): (bool, bool),
        disk: &mut Disk,
    ) -> u64 {
        let chosen = |_: &u64, trouble: &mut Trouble| if trouble.parked { parked } else { due };
        let set_aside =
            self.troubles.extract_if(range.clone(), chosen).filter(|(_, t)| t.aside.is_some());
        let set_aside = set_aside.count() as u64;
        if set_aside > 0 {
            self.trim_aside(disk);
        }
        let count = |taken: Vec<Range<u64>>| taken.iter().map(|run| run.end - run.start).sum();
        let waiting = if due { count(ranges::take(&mut self.waiting, &range)) } else { 0 };
        let damaged = if parked { count(ranges::take(&mut self.damaged, &range)) } else { 0 };
        set_aside + waiting + damaged
    }

    /// Drops the files aside that hold no unfinished message.
    pub(super) fn trim_aside(&mut self, disk: &mut Disk) {
        let mut kept: Vec<_> = self.troubles.values().filter_map(|trouble| trouble.aside).collect();
        kept.sort_unstable();
        let any_in = |start, end| {
            kept.get(kept.partition_point(|&at| at < start)).is_some_and(|&at| at < end)
        };
        self.aside.keep(disk, |segment| any_in(segment.start, segment.end));
    }

    /// Keeps a reply, if its message is unfinished.
    pub(super) fn keep_reply(
        &mut self,
        reply: &Reply,
        ids: &mut Ids,
        disk: &mut Disk,
    ) -> Result<bool, Error> {
        if !self.is_due(reply.sequence) {
            return Ok(false);
        }
        let mut record = Record {
            offset: 0,
            kind: if reply.audited { Kind::AuditedReply } else { Kind::Reply },
            sequence: reply.sequence,
            unix_ms: self.unix_ms,
            fingerprint: Fingerprint::default(),
            entry: reply.entry.clone(),
        };
        self.history.append(&mut record, (self.last_sequence, self.unix_ms), &self.policy, disk)?;
        ids.set_reply(reply.sequence, record.offset);
        Ok(true)
    }

    /// Counts a failed attempt, unless it has been counted. Says whether that parked the message.
    pub(super) fn fail(&mut self, failed: FailedAttempt, disk: &mut Disk) -> Result<bool, Error> {
        let FailedAttempt { sequence, attempt, reason, delay_ms, entry_bytes } = failed;
        let counted = self.troubles.get(&sequence).map_or(0, |trouble| trouble.attempts);
        if !self.is_due(sequence) || attempt != counted + 1 {
            return Ok(false);
        }
        let mut trouble = self.troubles.remove(&sequence).unwrap_or_default();
        trouble.reasons.push(reason);
        trouble.reasons.drain(..trouble.reasons.len().saturating_sub(REASONS));
        trouble.retry_unix_ms = self.unix_ms.saturating_add(delay_ms.unwrap_or(0));
        (trouble.attempts, trouble.parked) = (attempt, delay_ms.is_none());
        if trouble.parked && trouble.aside.is_none() {
            trouble.aside = Some(self.copy_aside(sequence, entry_bytes, disk)?);
            ranges::take(&mut self.waiting, &(sequence..sequence + 1));
        }
        self.troubles.insert(sequence, trouble);
        Ok(delay_ms.is_none())
    }

    /// Copies a message from the history to the reel aside, and gives its offset there.
    fn copy_aside(
        &mut self,
        sequence: u64,
        entry_bytes: Option<u64>,
        disk: &mut Disk,
    ) -> Result<u64, Error> {
        disk.flush()?;
        let whereabouts =
            self.whereabouts(sequence).ok_or_else(|| Error::internal("a lost message"))?;
        let (mut copy, is_sound) = match (whereabouts.read(&disk.folder), entry_bytes) {
            (Ok(copy), _) => (copy, true),
            (Err(Error::Mending { .. }), Some(bytes)) => {
                let (kind, entry) = (Kind::Message, vec![0; bytes as usize].into());
                let fingerprint = Fingerprint::default();
                (Record { offset: 0, kind, sequence, unix_ms: 0, fingerprint, entry }, false)
            }
            (Err(error), _) => return Err(error),
        };
        self.aside.append(&mut copy, (self.last_sequence, self.unix_ms), &self.policy, disk)?;
        if !is_sound {
            disk.spoil_last();
        }
        Ok(copy.offset)
    }

    /// Makes the parked messages of a range due again, and says how many there were.
    pub(super) fn retry(&mut self, range: Range<u64>) -> u64 {
        let parked = self.troubles.range_mut(range).filter(|(_, trouble)| trouble.parked);
        let revive = |(_, trouble): (_, &mut Trouble)| {
            (trouble.parked, trouble.attempts, trouble.retry_unix_ms) = (false, 0, 0);
        };
        parked.map(revive).fold(0, |count, ()| count + 1)
    }

    /// How a message has ended, if it has. A reply is read from the disk.
    pub(super) fn ending(
        &self,
        sequence: u64,
        ids: &Ids,
        folder: &Folder,
    ) -> Result<Option<Ending>, Error> {
        if let Some(trouble) = self.troubles.get(&sequence).filter(|trouble| trouble.parked) {
            return Ok(Some(trouble.ending()));
        }
        if ranges::next(&self.damaged, sequence) == Some(sequence) {
            return Ok(Some(Ending::Damaged));
        }
        if self.is_due(sequence) {
            return Ok(None);
        }
        let Some(span) = ids.reply(sequence).and_then(|offset| self.history.span_at(offset)) else {
            return Ok(Some(Ending::Unanswered));
        };
        let entry =
            folder.read(span, 0)?.records.pop().map_or_else(Bytes::new, |reply| reply.entry);
        Ok(Some(Ending::Replied(entry)))
    }
}

impl Trouble {
    pub(super) fn ending(&self) -> Ending {
        Ending::Parked {
            attempts: self.attempts,
            reason: self.reasons.last().cloned().unwrap_or_default(),
        }
    }
}
