//! The ids of a class's latest messages, by which a repeat is recognized. It is all in the history
//! too, so it is rebuilt from there, by way of `heads`, and is no part of a snapshot.

use std::{collections::VecDeque, ops::Range};

use hashbrown::HashTable;
use ring::digest::{Context, SHA256};

use super::{
    files::{CHUNK_BYTES, Disk, FileId, Kind, Span},
    heads::Head,
    records::Queue,
};
use crate::base::Error;

/// So many ids are remembered at most, whatever the class's window.
pub(super) const MOST: usize = 2_000_000;

/// A table that grows stops the world while it does, so there are many small ones.
const SHARDS: usize = 64;

/// Stands for a user's id. Users cannot repeat, or so read the replies to, each other's messages.
pub(super) type Fingerprint = [u8; 16];

pub(super) fn fingerprint(user: &str, id: &str) -> Fingerprint {
    let mut digest = Context::new(&SHA256);
    [user, " ", id].iter().for_each(|part| digest.update(part.as_bytes()));
    *digest.finish().as_ref().first_chunk().expect("a digest is longer")
}

pub(super) struct Known {
    fingerprint: Fingerprint,
    pub(super) unix_ms: u64,
    /// The offset of its reply in the history. None is at zero, since its message comes first.
    reply: u64,
}

#[derive(Default)]
pub(super) struct Ids {
    /// The sequence number of the first that is known.
    first: u64,
    known: VecDeque<Known>,
    /// The low bits of sequence numbers, by fingerprint.
    shards: Vec<HashTable<u32>>,
}

fn hash(fingerprint: &Fingerprint) -> u64 {
    u128::from_le_bytes(*fingerprint) as u64
}

fn shard(fingerprint: &Fingerprint) -> usize {
    usize::from(fingerprint[15]) % SHARDS
}

fn place(first: u64, low: u32) -> usize {
    low.wrapping_sub(first as u32) as usize
}

impl Ids {
    pub(super) fn len(&self) -> u64 {
        self.known.len() as u64
    }

    pub(super) fn newest(&self) -> Option<&Known> {
        self.known.back()
    }

    pub(super) fn find(&self, fingerprint: &Fingerprint) -> Option<u64> {
        let is_it = |&low: &u32| self.known[place(self.first, low)].fingerprint == *fingerprint;
        let low = self.shards.get(shard(fingerprint))?.find(hash(fingerprint), is_it)?;
        Some(self.first + place(self.first, *low) as u64)
    }

    /// Keeps the places of messages whose ids are lost, up to the one that comes next.
    pub(super) fn skip_to(&mut self, sequence: u64) {
        while let Some(last) = self.known.back().filter(|_| self.first + self.len() < sequence) {
            let (fingerprint, unix_ms) = (Fingerprint::default(), last.unix_ms);
            self.known.push_back(Known { fingerprint, unix_ms, reply: 0 });
        }
    }

    /// Forgets the ids of messages that are lost, so that they can be sent again.
    pub(super) fn lose(&mut self, sequences: Range<u64>) {
        for sequence in sequences.start.max(self.first)..sequences.end.min(self.first + self.len())
        {
            let fingerprint = self.known[(sequence - self.first) as usize].fingerprint;
            self.unlist(sequence, &fingerprint);
        }
    }

    /// Messages must come in order.
    pub(super) fn add(&mut self, sequence: u64, fingerprint: Fingerprint, unix_ms: u64) {
        self.skip_to(sequence);
        if self.known.is_empty() {
            (self.first, self.shards) = (sequence, vec![HashTable::new(); SHARDS]);
        }
        self.known.push_back(Known { fingerprint, unix_ms, reply: 0 });
        let (first, known) = (self.first, &self.known);
        let rehash = |&low: &u32| hash(&known[place(first, low)].fingerprint);
        self.shards[shard(&fingerprint)].insert_unique(hash(&fingerprint), sequence as u32, rehash);
        while self.known.len() > MOST {
            self.forget_oldest();
        }
    }

    pub(super) fn set_reply(&mut self, sequence: u64, offset: u64) {
        if let Some(known) =
            sequence.checked_sub(self.first).and_then(|at| self.known.get_mut(at as usize))
        {
            known.reply = offset;
        }
    }

    pub(super) fn reply(&self, sequence: u64) -> Option<u64> {
        let known = self.known.get(sequence.checked_sub(self.first)? as usize)?;
        (known.reply != 0).then_some(known.reply)
    }

    /// Forgets the messages before a sequence number, and those from before a time.
    pub(super) fn forget_before(&mut self, sequence: u64, unix_ms: u64) {
        while self
            .known
            .front()
            .is_some_and(|known| self.first < sequence || known.unix_ms < unix_ms)
        {
            self.forget_oldest();
        }
        if self.known.is_empty() {
            *self = Self::default();
        }
    }

    fn forget_oldest(&mut self) {
        let Some(Known { fingerprint, .. }) = self.known.pop_front() else { return };
        self.unlist(self.first, &fingerprint);
        self.first += 1;
    }

    fn unlist(&mut self, sequence: u64, fingerprint: &Fingerprint) {
        let table = &mut self.shards[shard(fingerprint)];
        if let Ok(entry) = table.find_entry(hash(fingerprint), |&low| low == sequence as u32) {
            entry.remove();
        }
    }
}

impl Queue {
    /// The last message whose id is no longer remembered.
    fn forgotten(&self) -> u64 {
        self.last_sequence.saturating_sub(self.remembered)
    }

    /// The files whose heads [`Self::recall_ids`] would want.
    pub(super) fn files_with_ids(&self) -> impl Iterator<Item = FileId> {
        let recent = self.history.segments.iter().filter(|s| s.last_sequence > self.forgotten());
        recent.map(|segment| self.history.file(segment))
    }

    /// Reads the ids that it remembers back from the disk.
    ///
    /// All replicas must remember the same. So only a node that `is_alone` may go on without those
    /// that neither the cache nor the file can give.
    pub(super) fn recall_ids(&self, disk: &mut Disk, is_alone: bool) -> Result<Ids, Error> {
        let (mut ids, forgotten) = (Ids::default(), self.forgotten());
        let mut take = |head: Head| match head.kind {
            _ if head.sequence <= forgotten => {}
            Kind::Message => ids.add(head.sequence, head.fingerprint, head.unix_ms),
            Kind::Reply | Kind::AuditedReply => ids.set_reply(head.sequence, head.offset),
        };
        let first = self.history.last_mark(|mark| mark.after <= forgotten);
        let start = first.filter(|_| self.remembered > 0).map_or(self.history.end, |m| m.offset);
        for span in self.history.spans().filter(|span| span.to > start) {
            read_heads(Span { from: span.from.max(start), ..span }, disk, is_alone, &mut take)?;
        }
        ids.skip_to(self.last_sequence + 1);
        Ok(ids)
    }
}

/// Gives the head of each record of a span, and caches those that it had to read from the file.
fn read_heads(
    mut span: Span,
    disk: &mut Disk,
    skips_damage: bool,
    take: &mut impl FnMut(Head),
) -> Result<(), Error> {
    let cached = disk.heads.read(span.file);
    while span.from < span.to {
        if let Ok(at) = cached.binary_search_by_key(&span.from, |head| head.offset) {
            take(cached[at]);
            span.from = cached[at].end;
            continue;
        }
        match disk.folder.read(span, CHUNK_BYTES) {
            Ok(chunk) => {
                for record in &chunk.records {
                    take(Head::of(record));
                    disk.heads.note(span.file, record);
                }
                span.from += chunk.bytes.len() as u64;
            }
            Err(Error::Mending { .. }) if skips_damage => {
                span.from = disk.folder.next_sound(span)?
            }
            Err(error) => return Err(error),
        }
    }
    disk.heads.split_off().write(|_| true);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_are_found_until_forgotten_even_where_the_low_bits_wrap() {
        let (mut ids, first) = (Ids::default(), u64::from(u32::MAX) - 500);
        let id = |n: u64| fingerprint("ann", &n.to_string());
        (0..1000).for_each(|n| ids.add(first + n, id(n), n));
        ids.forget_before(first + 100, 200);
        for n in 0..1100 {
            assert_eq!(ids.find(&id(n)), (200..1000).contains(&n).then_some(first + n));
        }
        assert_eq!(ids.find(&fingerprint("bob", "500")), None);
    }
}
