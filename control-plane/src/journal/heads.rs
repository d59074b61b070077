//! A cache of what the records of each file are, without their bodies.
//!
//! A node must know the ids of recent messages before it applies a command. With this it need not
//! read those messages at each start, and damage to one of them does not take its id away. The
//! cache is never synced: what it lacks is read from the messages' own files.
//!
//! Each entry has a fixed size and its own checksum, and they may come in any order, or twice.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use bytes::{Buf, BufMut};

use super::{
    files::{FileId, Kind, Record},
    ids::Fingerprint,
};
use crate::{base::Error, disk::sealed};

const CHECKSUM_BYTES: usize = 4;
const ENTRY_BYTES: usize = 8 + 4 + 1 + 8 + 8 + size_of::<Fingerprint>() + CHECKSUM_BYTES;

/// A record, less its entry.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Head {
    pub(super) offset: u64,
    pub(super) end: u64,
    pub(super) kind: Kind,
    pub(super) sequence: u64,
    pub(super) unix_ms: u64,
    pub(super) fingerprint: Fingerprint,
}

impl Head {
    pub(super) fn of(record: &Record) -> Self {
        let Record { offset, kind, sequence, unix_ms, fingerprint, .. } = *record;
        Self { offset, end: record.end(), kind, sequence, unix_ms, fingerprint }
    }

    fn write_to(&self, reel: u64, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.put_u64(self.offset);
        bytes.put_u32((self.end - self.offset) as u32);
        bytes.put_u8(self.kind as u8);
        bytes.put_u64(self.sequence);
        bytes.put_u64(self.unix_ms);
        bytes.put_slice(&self.fingerprint);
        bytes.put_u32(checksum(reel, &bytes[start..]));
    }

    fn parse(reel: u64, entry: &[u8; ENTRY_BYTES]) -> Option<Self> {
        let (mut fields, sum) = entry.split_last_chunk::<CHECKSUM_BYTES>()?;
        if u32::from_be_bytes(*sum) != checksum(reel, fields) {
            return None;
        }
        let offset = fields.get_u64();
        let end = offset + u64::from(fields.get_u32());
        let kind = Kind::of(fields.get_u8())?;
        let (sequence, unix_ms) = (fields.get_u64(), fields.get_u64());
        Some(Self { offset, end, kind, sequence, unix_ms, fingerprint: fields.try_into().ok()? })
    }
}

/// It covers the reel, so that a file under the wrong name does not pass.
fn checksum(reel: u64, fields: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(reel as u32);
    hasher.update(fields);
    hasher.finalize()
}

/// The cache's folder, and the entries that are not in it yet. Everything here blocks.
pub(super) struct Heads {
    folder: Arc<Path>,
    unwritten: BTreeMap<FileId, Vec<u8>>,
}

impl Heads {
    pub(super) fn open(folder: &Path) -> Result<Self, Error> {
        sealed::private_folder(folder).map_err(|error| Error::disk(folder, error))?;
        Ok(Self { folder: folder.into(), unwritten: BTreeMap::new() })
    }

    pub(super) fn note(&mut self, file: FileId, record: &Record) {
        Head::of(record).write_to(file.reel, self.unwritten.entry(file).or_default());
    }

    /// Moves what is unwritten to a handle of its own, for another thread to write.
    pub(super) fn split_off(&mut self) -> Self {
        Self { folder: self.folder.clone(), unwritten: std::mem::take(&mut self.unwritten) }
    }

    /// Writes what is unwritten of the wanted files.
    pub(super) fn write(&self, wanted: impl Fn(&FileId) -> bool) {
        for (file, entries) in self.unwritten.iter().filter(|(file, _)| wanted(file)) {
            let append = || {
                let opened = sealed::private().open(self.folder.join(file.name()))?;
                // A crash may have left part of an entry.
                let whole = opened.metadata()?.len() / ENTRY_BYTES as u64 * ENTRY_BYTES as u64;
                opened.write_all_at(entries, whole)
            };
            if let Err(error) = append() {
                tracing::debug!("cannot cache the heads of {}: {error}", file.name());
            }
        }
    }

    pub(super) fn keep_only(&self, wanted: &BTreeSet<FileId>) {
        let files = FileId::list(&self.folder).unwrap_or_default();
        for file in files.into_iter().filter(|file| !wanted.contains(file)) {
            _ = fs::remove_file(self.folder.join(file.name()));
        }
    }

    /// What is written of a file, by offset.
    pub(super) fn read(&self, file: FileId) -> Vec<Head> {
        let bytes = fs::read(self.folder.join(file.name())).unwrap_or_default();
        let entries = bytes.as_chunks().0.iter();
        let mut heads: Vec<_> = entries.filter_map(|entry| Head::parse(file.reel, entry)).collect();
        heads.sort_by_key(|head| head.offset);
        heads
    }
}
