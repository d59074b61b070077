//! The ids of a class's latest messages, by which a repeat is recognized. It is all in the history
//! too, so it is rebuilt from there, and is no part of a snapshot.

use std::collections::VecDeque;

use hashbrown::HashTable;
use ring::digest::{Context, SHA256};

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

    /// Each message must follow the last.
    pub(super) fn add(&mut self, sequence: u64, fingerprint: Fingerprint, unix_ms: u64) {
        if self.known.is_empty() {
            (self.first, self.shards) = (sequence, vec![HashTable::new(); SHARDS]);
        }
        self.known.push_back(Known { fingerprint, unix_ms, reply: 0 });
        let (first, known) = (self.first, &self.known);
        let rehash = |&low: &u32| hash(&known[place(first, low)].fingerprint);
        self.shards[shard(&fingerprint)].insert_unique(hash(&fingerprint), sequence as u32, rehash);
        if self.known.len() > MOST {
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
        let (table, oldest) = (&mut self.shards[shard(&fingerprint)], self.first as u32);
        if let Ok(entry) = table.find_entry(hash(&fingerprint), |&low| low == oldest) {
            entry.remove();
        }
        self.first += 1;
    }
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
