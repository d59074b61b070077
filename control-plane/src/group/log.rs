//! A group's Raft log and vote, in raft-engine.
//!
//! raft-engine cannot tell a torn tail from damage: it drops all that follows a bad record. So each
//! write is numbered, and once it is synced its number is noted in a small file outside the log. A
//! log that opens with a lower number has lost something acknowledged, and is refused. The note
//! itself is synced only now and then: after a power loss it may be behind, but never ahead.

use std::{
    collections::VecDeque,
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use prost::Message as _;
use raft::eraftpb::{Entry, HardState};
use raft_engine::{Command, Engine, LogBatch, MessageExt, ReadableSize, RecoveryMode};

use super::log_files::LogFiles;
use crate::{
    base::Error,
    disk::{Room, sealed},
};

const HEAD: &[u8] = b"head";

/// The newest entries stay in memory up to this size, since Raft soon asks for them again.
const TAIL_BYTES: usize = 4 << 20;
const TAIL_ENTRIES: usize = 256;

/// An entry's place in the log.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(super) struct Position {
    pub(super) index: u64,
    pub(super) term: u64,
}

/// What the log should hold. It is part of every write.
#[derive(Clone, PartialEq, prost::Message)]
struct Head {
    #[prost(uint64, tag = "1")]
    writes: u64,
    #[prost(uint64, tag = "2")]
    term: u64,
    #[prost(uint64, tag = "3")]
    vote: u64,
    #[prost(uint64, tag = "4")]
    commit: u64,
    #[prost(uint64, tag = "5")]
    base_index: u64,
    #[prost(uint64, tag = "6")]
    base_term: u64,
    #[prost(uint64, tag = "7")]
    last_index: u64,
}

struct Entries;

impl MessageExt for Entries {
    type Entry = Entry;

    fn index(entry: &Entry) -> u64 {
        entry.index
    }
}

pub(super) struct Log {
    engine: Engine<LogFiles>,
    group: u64,
    path: PathBuf,
    room: Room,
    synced: File,
    head: Head,
    /// The term of each entry, which Raft asks for far more often than for the entry.
    terms: VecDeque<u64>,
    tail: VecDeque<Entry>,
    tail_bytes: usize,
}

impl Log {
    /// Opens the log in the folder `path`, and checks all of it against the note in `synced`.
    pub(super) fn open(
        path: &Path,
        group: u64,
        synced: &Path,
        file_bytes: u64,
        room: Room,
    ) -> Result<Self, Error> {
        sealed::private_folder(path).map_err(|error| Error::disk(path, error))?;
        let synced = sealed::private().open(synced).map_err(|error| Error::disk(synced, error))?;
        // Recovery cuts the newest file at its first bad record. If that proves to be damage, what
        // followed may be the only copy, so it is put back.
        let newest = newest_file(path).and_then(|file| Some((fs::read(&file).ok()?, file)));
        let log = Self::recover(path, group, synced, file_bytes, room);
        if let (Err(Error::Damaged { .. }), Some((bytes, file))) = (&log, newest) {
            fs::write(&file, bytes).map_err(|error| Error::disk(&file, error))?;
        }
        log
    }

    fn recover(
        path: &Path,
        group: u64,
        synced: File,
        file_bytes: u64,
        room: Room,
    ) -> Result<Self, Error> {
        let dir = path.to_str().ok_or_else(|| Error::disk(path, "the path is not UTF-8"))?;
        let config = raft_engine::Config {
            dir: dir.into(),
            recovery_mode: RecoveryMode::TolerateTailCorruption,
            recovery_threads: 1,
            target_file_size: ReadableSize(file_bytes),
            purge_threshold: ReadableSize(8 * file_bytes),
            // Entries are soon dropped, so compressing them would only cost time.
            batch_compression_threshold: ReadableSize(0),
            enable_log_recycle: false,
            ..Default::default()
        };
        let engine = Engine::open_with_file_system(config, LogFiles.into());
        let engine = engine.map_err(|error| read_error(path, error))?;
        // raft-engine does not sync the name of its first file.
        let named = File::open(path).and_then(|folder| folder.sync_all());
        named.and_then(|()| sealed::sync_parent(path)).map_err(|error| Error::disk(path, error))?;
        let head = Head::decode(&engine.get(group, HEAD).unwrap_or_default()[..]);
        let head = head.map_err(|error| Error::damaged(path, error))?;

        let noted = read_note(&synced).unwrap_or(0);
        if head.writes < noted {
            let cause = format!("it ends at write {}, but {noted} were synced", head.writes);
            return Err(Error::damaged(path, cause));
        }
        let (path, terms, tail) = (path.into(), VecDeque::new(), VecDeque::new());
        let mut log = Self { engine, group, path, room, synced, head, terms, tail, tail_bytes: 0 };
        // A flipped bit in an entry shows only when the entry is read.
        let terms = (log.base().index + 1..=log.last_index()).map(|i| Ok(log.entry(i)?.term));
        log.terms = terms.collect::<Result<_, Error>>()?;
        // A killed process may have left its last write unsynced, and Raft will now vouch for it.
        log.write(&[], None, true)?;
        log.sync_note().map(|()| log)
    }

    fn sync_note(&self) -> Result<(), Error> {
        self.synced.sync_data().map_err(|error| Error::disk(&self.path, error))
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The last entry that was compacted away.
    pub(super) fn base(&self) -> Position {
        Position { index: self.head.base_index, term: self.head.base_term }
    }

    pub(super) fn last_index(&self) -> u64 {
        self.head.last_index
    }

    /// The term of an entry, or of the base.
    pub(super) fn term(&self, index: u64) -> Option<u64> {
        match index.checked_sub(self.head.base_index)? {
            0 => Some(self.head.base_term),
            past => self.terms.get(past as usize - 1).copied(),
        }
    }

    pub(super) fn hard_state(&self) -> HardState {
        let Head { term, vote, commit, .. } = self.head;
        HardState { term, vote, commit, ..Default::default() }
    }

    pub(super) fn entry(&self, index: u64) -> Result<Entry, Error> {
        let back = self.tail.front().and_then(|first| index.checked_sub(first.index));
        if let Some(entry) = back.and_then(|back| self.tail.get(back as usize)) {
            return Ok(entry.clone());
        }
        let entry = self.engine.get_entry::<Entries>(self.group, index);
        let entry = entry.map_err(|error| read_error(&self.path, error))?;
        entry.ok_or_else(|| Error::damaged(&self.path, format!("entry {index} is missing")))
    }

    /// Stores the state, and the entries in place of any from the first one's index on.
    pub(super) fn append(
        &mut self,
        entries: &[Entry],
        state: &HardState,
        sync: bool,
    ) -> Result<(), Error> {
        if let (Some(first), Some(last)) = (entries.first(), entries.last()) {
            self.terms.truncate((first.index - self.head.base_index - 1) as usize);
            self.terms.extend(entries.iter().map(|entry| entry.term));
            self.head.last_index = last.index;
            self.keep_in_tail(first.index, entries);
        }
        (self.head.term, self.head.vote, self.head.commit) = (state.term, state.vote, state.commit);
        self.write(entries, None, sync)
    }

    fn keep_in_tail(&mut self, first: u64, entries: &[Entry]) {
        if self.tail.back().is_some_and(|last| last.index + 1 != first) {
            (self.tail, self.tail_bytes) = (VecDeque::new(), 0);
        }
        self.tail_bytes += entries.iter().map(|entry| entry.data.len()).sum::<usize>();
        self.tail.extend(entries.iter().cloned());
        while self.tail_bytes > TAIL_BYTES || self.tail.len() > TAIL_ENTRIES {
            self.tail_bytes -= self.tail.pop_front().map_or(0, |entry| entry.data.len());
        }
    }

    /// Drops the entries up to `base`, which a synced snapshot must cover. If the log does not
    /// hold that very entry, it is of another history, and all of it goes.
    pub(super) fn compact(&mut self, base: Position) -> Result<(), Error> {
        if self.term(base.index) == Some(base.term) {
            self.terms.drain(..(base.index - self.head.base_index) as usize);
        } else {
            self.terms.clear();
            (self.tail, self.tail_bytes) = (VecDeque::new(), 0);
            self.head.last_index = base.index;
        }
        (self.head.base_index, self.head.base_term) = (base.index, base.term);
        self.head.commit = self.head.commit.max(base.index);
        if self.head.term < base.term {
            (self.head.term, self.head.vote) = (base.term, raft::INVALID_ID);
        }
        self.write(&[], Some(base.index + 1), true)?;
        self.sync_note()?;
        let purge = || self.engine.purge_expired_files().map_err(|e| Error::disk(&self.path, e));
        self.room.persist(0, purge).map(drop)
    }

    /// Writes the head and the entries, and drops those before `keep_from`, all at once.
    fn write(
        &mut self,
        entries: &[Entry],
        keep_from: Option<u64>,
        sync: bool,
    ) -> Result<(), Error> {
        self.head.writes += 1;
        let write = || {
            let mut batch = LogBatch::default();
            batch.add_entries::<Entries>(self.group, entries)?;
            if let Some(index) = keep_from {
                batch.add_command(self.group, Command::Compact { index });
            }
            batch.put(self.group, HEAD.into(), self.head.encode_to_vec())?;
            self.engine.write(&mut batch, sync)
        };
        let bytes = entries.iter().map(|entry| entry.data.len()).sum();
        self.room.persist(bytes, || write().map_err(|error| Error::disk(&self.path, error)))?;
        if sync {
            let note = sealed::seal(&self.head.writes.to_be_bytes());
            self.synced.write_all_at(&note, 0).map_err(|error| Error::disk(&self.path, error))?;
        }
        Ok(())
    }
}

/// The number of the last write known to be synced. A power loss may leave no readable note.
fn read_note(file: &File) -> Option<u64> {
    let mut bytes = [0; 64];
    let length = file.read_at(&mut bytes, 0).ok()?;
    let number = sealed::unseal(Path::new(""), &bytes[..length]).ok()?;
    Some(u64::from_be_bytes(number.try_into().ok()?))
}

pub(super) fn newest_file(folder: &Path) -> Option<PathBuf> {
    let files = fs::read_dir(folder).ok()?.flatten().map(|entry| entry.path());
    files.filter(|file| file.extension().is_some_and(|extension| extension == "raftlog")).max()
}

fn read_error(path: &Path, error: raft_engine::Error) -> Error {
    match error {
        raft_engine::Error::Io(error) => Error::disk(path, error),
        raft_engine::Error::Other(error) => Error::disk(path, error),
        error => Error::damaged(path, error),
    }
}
