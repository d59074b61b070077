//! How a message or a reply lies in a file.
//!
//! A record is its length and a CRC-32, then its kind, sequence number, time and the fingerprint
//! of its id, then an encoded `JournalEntry`. Numbers are big-endian. The checksum covers the
//! record's offset too, so a record in the wrong place does not pass.

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use trunkline_proto::v1::JournalEntry;

use crate::{base::Error, journal::ids::Fingerprint};

const PREFIX_BYTES: usize = 4 + 4;
pub(super) const HEAD_BYTES: usize = PREFIX_BYTES + 1 + 8 + 8 + size_of::<Fingerprint>();

#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::journal) enum Kind {
    Message = 0,
    /// Kept only to answer a repeated call.
    Reply = 1,
    AuditedReply = 2,
}

impl Kind {
    pub(in crate::journal) fn of(number: u8) -> Option<Self> {
        [Self::Message, Self::Reply, Self::AuditedReply].get(usize::from(number)).copied()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(in crate::journal) struct Record {
    pub(in crate::journal) offset: u64,
    pub(in crate::journal) kind: Kind,
    pub(in crate::journal) sequence: u64,
    pub(in crate::journal) unix_ms: u64,
    pub(in crate::journal) fingerprint: Fingerprint,
    pub(in crate::journal) entry: Bytes,
}

fn checksum(offset: u64, covered: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_be_bytes());
    hasher.update(covered);
    hasher.finalize()
}

/// The size of the record at the start of these bytes.
pub(super) fn declared_size(bytes: &[u8]) -> Option<usize> {
    Some(HEAD_BYTES + u32::from_be_bytes(*bytes.first_chunk()?) as usize)
}

impl Record {
    pub(in crate::journal) fn size_of(entry: &[u8]) -> u64 {
        (HEAD_BYTES + entry.len()) as u64
    }

    pub(in crate::journal) fn end(&self) -> u64 {
        self.offset + Self::size_of(&self.entry)
    }

    pub(in crate::journal) fn decode(&self) -> Result<JournalEntry, Error> {
        let entry = JournalEntry::decode(self.entry.clone()).map_err(Error::internal)?;
        let (sequence, unix_ms, reply) = (self.sequence, self.unix_ms, self.kind != Kind::Message);
        Ok(JournalEntry { sequence, unix_ms, reply, ..entry })
    }

    pub(super) fn write_to(&self, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.put_u32(self.entry.len() as u32);
        bytes.put_u32(0);
        bytes.put_u8(self.kind as u8);
        bytes.put_u64(self.sequence);
        bytes.put_u64(self.unix_ms);
        bytes.put_slice(&self.fingerprint);
        bytes.put_slice(&self.entry);
        let sum = checksum(self.offset, &bytes[start + PREFIX_BYTES..]);
        bytes[start + 4..start + PREFIX_BYTES].copy_from_slice(&sum.to_be_bytes());
    }

    /// The record at the start of `bytes`, which lie at `offset`, if it is whole and sound.
    pub(super) fn parse(offset: u64, bytes: &Bytes) -> Option<Self> {
        let whole = bytes.get(..declared_size(bytes)?)?;
        let mut head = &whole[4..HEAD_BYTES];
        if head.get_u32() != checksum(offset, &whole[PREFIX_BYTES..]) {
            return None;
        }
        let kind = Kind::of(head.get_u8())?;
        let (sequence, unix_ms) = (head.get_u64(), head.get_u64());
        let (fingerprint, entry) = (head.try_into().ok()?, bytes.slice(HEAD_BYTES..whole.len()));
        Some(Self { offset, kind, sequence, unix_ms, fingerprint, entry })
    }
}

/// A quick test, which spares most places in a damaged file their checksum.
pub(super) fn may_begin_record(bytes: &[u8]) -> bool {
    let Some(mut head) = bytes.get(PREFIX_BYTES..HEAD_BYTES) else { return false };
    let likely = 1..1 << 48;
    Kind::of(head.get_u8()).is_some()
        && likely.contains(&head.get_u64())
        && likely.contains(&head.get_u64())
}

/// Records that have been checked, and their bytes.
#[derive(Default)]
pub(in crate::journal) struct Chunk {
    pub(in crate::journal) records: Vec<Record>,
    pub(in crate::journal) bytes: Bytes,
}

impl Chunk {
    /// The sound records at the start of `bytes`, which lie at `offset`.
    pub(in crate::journal) fn parse(offset: u64, bytes: &Bytes) -> Self {
        let (mut records, mut length) = (Vec::new(), 0);
        while let Some(record) = Record::parse(offset + length as u64, &bytes.slice(length..)) {
            length = (record.end() - offset) as usize;
            records.push(record);
        }
        Self { records, bytes: bytes.slice(..length) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn records_read_back_up_to_the_first_damage(
            entries in vec(vec(any::<u8>(), 0..40), 1..6),
            (start, at, mask, cut) in (0..1u64 << 40, any::<Index>(), any::<u8>(), any::<bool>()),
        ) {
            let (mut records, mut bytes) = (Vec::new(), Vec::new());
            for (sequence, entry) in (1..).zip(entries) {
                let (offset, kind, entry) = (start + bytes.len() as u64, Kind::Reply, entry.into());
                records.push(Record { offset, kind, sequence, unix_ms: 7, fingerprint: [9; 16], entry });
                records[records.len() - 1].write_to(&mut bytes);
            }
            prop_assert!(Chunk::parse(start + 1, &bytes.clone().into()).records.is_empty());
            let at = at.index(bytes.len());
            if cut { bytes.truncate(at) } else { bytes[at] ^= mask }
            records.retain(|record| (!cut && mask == 0) || record.end() <= start + at as u64);
            prop_assert_eq!(Chunk::parse(start, &bytes.into()).records, records);
        }
    }
}
