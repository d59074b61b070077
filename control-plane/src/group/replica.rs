//! A node's copy of a group: the log, a snapshot, and the machine that they add up to.
//!
//! The log is cut only behind a synced snapshot, so the machine's own store is never the only copy.

use std::{
    path::{Path, PathBuf},
    thread::{self, JoinHandle},
};

use protobuf::Message as _;
use raft::{
    GetEntriesContext, RaftState, StorageError,
    eraftpb::{ConfChange, ConfState, Entry, EntryType, HardState, Snapshot},
};
use trunkline_proto::level::FIRST_LEVEL;

use super::{
    Chores, Kind, Machine,
    log::{Log, Position, newest_file},
    panic_text,
};
use crate::{
    base::Error,
    disk::{Room, sealed},
};

pub(crate) struct Replica<M> {
    pub(super) log: Log,
    pub(super) machine: M,
    pub(super) room: Room,
    snapshot_path: PathBuf,
    snapshot_every: u64,
    /// Where the snapshot on disk was taken.
    snapshot_at: Position,
    /// The format of the latest snapshot. A rise is stored at once, since it is what makes an
    /// earlier release refuse the directory.
    snapshot_format: u32,
    bytes_since_snapshot: usize,
    /// A snapshot that is being stored meanwhile.
    storing: Option<Storing>,
}

/// It is waited for when dropped, so that nothing writes to a directory that has been released.
struct Storing(Option<JoinHandle<Result<Position, Error>>>);

impl Storing {
    fn wait(&mut self) -> Result<Position, Error> {
        let ended = self.0.take().ok_or(Error::Stopped)?.join();
        ended.unwrap_or_else(|panic| Err(Error::internal(panic_text(&*panic))))
    }
}

impl Drop for Storing {
    fn drop(&mut self) {
        // The log still has all that a snapshot which failed would have held.
        _ = self.wait();
    }
}

impl<M: Machine> Replica<M> {
    /// Opens the group's files in `directory`, and brings the machine up to what was committed.
    pub(crate) fn open(
        directory: &Path,
        (group, name): (u64, &str),
        machine: M,
        snapshot_every: u64,
        room: Room,
    ) -> Result<Self, Error> {
        let (log_path, synced) = (directory.join("log"), directory.join(format!("{name}.synced")));
        let snapshot_path = directory.join(format!("{name}.snapshot"));
        if snapshot_path.exists() && newest_file(&log_path).is_none() {
            return Err(Error::damaged(&log_path, "it is gone"));
        }
        let open = || {
            let mut replica = Self {
                log: Log::open(&log_path, group, &synced, M::LOG_FILE_BYTES, room.clone())?,
                machine,
                room,
                snapshot_path,
                snapshot_every,
                snapshot_at: Position::default(),
                snapshot_format: FIRST_LEVEL,
                bytes_since_snapshot: 0,
                storing: None,
            };
            replica.recover().map(|()| replica)
        };
        // raft-engine keeps the last block that a thread read, whichever log it came from, and
        // panics on some damage. A thread of its own contains both.
        thread::scope(|scope| scope.spawn(open).join())
            .unwrap_or_else(|panic| Err(Error::damaged(&log_path, panic_text(&*panic))))
    }

    fn recover(&mut self) -> Result<(), Error> {
        let base = self.log.base().index;
        let snapshot = match self.read_snapshot() {
            Ok(snapshot) => Some(snapshot),
            // The log, with or without the machine's store, may still tell everything.
            Err(Error::Damaged { path, cause }) if self.machine.applied() >= base => {
                tracing::warn!("{path:?} is damaged ({cause}), and will be written anew");
                None
            }
            Err(error) => return Err(error),
        };
        if let Some(snapshot) = &snapshot {
            self.snapshot_at = position(snapshot);
            if self.log.term(self.snapshot_at.index) != Some(self.snapshot_at.term) {
                // The node stopped between storing a leader's snapshot and cutting its log.
                self.log.compact(self.snapshot_at)?;
            }
            if self.machine.applied() < self.snapshot_at.index {
                self.machine.restore(self.snapshot_at.index, &snapshot.data)?;
            }
        }

        let applied = self.machine.applied();
        if applied > self.log.last_index() {
            let cause = format!("entry {applied} was applied, and is no longer there");
            return Err(Error::damaged(self.log.path(), cause));
        }
        // The commit index is not always synced, but whatever was applied was committed.
        let mut state = self.log.hard_state();
        state.commit = state.commit.max(applied);
        self.log.append(&[], &state, false)?;
        for index in applied + 1..=state.commit {
            self.apply(&self.log.entry(index)?)?;
        }
        self.machine.commit(state.commit)?;
        if snapshot.is_none() { self.store_snapshot(&self.snapshot_now()) } else { Ok(()) }
    }

    /// The snapshot on disk. A log that was never cut needs none.
    fn read_snapshot(&mut self) -> Result<Snapshot, Error> {
        let path = &self.snapshot_path;
        let (format, bytes) = sealed::read(path)?.unwrap_or((FIRST_LEVEL, Vec::new()));
        self.snapshot_format = format;
        let snapshot = Snapshot::parse_from_bytes(&bytes);
        let snapshot = snapshot.map_err(|error| Error::damaged(path, error))?;
        if position(&snapshot).index < self.log.base().index {
            return Err(Error::damaged(path, "it is missing, or older than the log"));
        }
        Ok(snapshot)
    }

    pub(crate) fn machine(&self) -> &M {
        &self.machine
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.log.last_index() == 0
    }

    /// Commits, with no quorum, all that the log holds and then a command that makes this node
    /// the only voter. It begins a new group's history, or takes over that of a lost one.
    pub(crate) fn found(&mut self, command: Vec<u8>) -> Result<(), Error> {
        let (index, term) = (self.log.last_index() + 1, self.log.hard_state().term + 1);
        let last = Entry { index, term, ..entry(Kind::Membership, command.into())? };
        self.log.append(&[last], &HardState { term, commit: index, ..Default::default() }, true)?;
        let apply_all = || {
            for index in self.machine.applied() + 1..=index {
                self.apply(&self.log.entry(index)?)?;
            }
            self.machine.commit(index)
        };
        // On a thread of its own, for the reasons that `open` gives.
        thread::scope(|scope| scope.spawn(apply_all).join())
            .unwrap_or_else(|panic| Err(Error::internal(panic_text(&*panic))))
    }

    /// Applies a committed entry. Raft's own empty entries have no outcome.
    pub(super) fn apply(&mut self, entry: &Entry) -> Result<Option<M::Outcome>, Error> {
        self.bytes_since_snapshot += entry.data.len();
        let command = match entry.entry_type {
            EntryType::EntryNormal if entry.data.is_empty() => return Ok(None),
            EntryType::EntryNormal => entry.data.clone(),
            _ => ConfChange::parse_from_bytes(&entry.data).map_err(Error::internal)?.context,
        };
        self.machine.apply(&command).map(Some)
    }

    /// Whether a snapshot should be taken, or one has been stored meanwhile.
    pub(super) fn is_compaction_due(&self) -> bool {
        if let Some(Storing(Some(thread))) = &self.storing {
            return thread.is_finished();
        }
        self.machine.applied() - self.snapshot_at.index >= self.snapshot_every
            || self.bytes_since_snapshot >= M::SNAPSHOT_BYTES
            || self.machine.wants_snapshot()
            || self.machine.format() > self.snapshot_format
    }

    /// Takes a snapshot if one is due. The log is cut at the one before, so that a node which is
    /// a little behind still gets entries.
    pub(super) fn compact_if_due(&mut self) -> Result<(), Error> {
        if !self.is_compaction_due() {
            return Ok(());
        }
        if self.storing.is_some() {
            return self.finish_storing();
        }
        let previous = self.snapshot_at;
        let snapshot = self.snapshot_now();
        let Some(chores) = self.machine.chores() else {
            self.store_snapshot(&snapshot)?;
            return self.log.compact(previous);
        };
        let (path, format) = (self.snapshot_path.clone(), self.machine.format());
        let room = self.room.clone();
        let store = move || store(&path, format, &snapshot, Some(chores), &room);
        let thread = thread::Builder::new().name("snapshot".into()).spawn(store);
        self.storing = Some(Storing(Some(thread.map_err(Error::internal)?)));
        self.snapshot_format = format;
        self.bytes_since_snapshot = 0;
        Ok(())
    }

    fn finish_storing(&mut self) -> Result<(), Error> {
        let Some(mut storing) = self.storing.take() else { return Ok(()) };
        let previous = std::mem::replace(&mut self.snapshot_at, storing.wait()?);
        self.log.compact(previous)
    }

    /// Replaces everything by the leader's snapshot.
    pub(super) fn install(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        self.store_snapshot(snapshot)?;
        self.log.compact(self.snapshot_at)?;
        self.machine.restore(self.snapshot_at.index, &snapshot.data)?;
        self.machine.commit(self.snapshot_at.index)
    }

    pub(super) fn snapshot_now(&self) -> Snapshot {
        let mut snapshot = Snapshot { data: self.machine.snapshot().into(), ..Default::default() };
        let metadata = snapshot.mut_metadata();
        metadata.index = self.machine.applied();
        metadata.term = self.log.term(metadata.index).expect("the log is cut behind the machine");
        metadata.set_conf_state(self.conf_state());
        snapshot
    }

    fn store_snapshot(&mut self, snapshot: &Snapshot) -> Result<(), Error> {
        self.finish_storing()?;
        let format = self.machine.format();
        let chores = self.machine.chores();
        self.snapshot_at = store(&self.snapshot_path, format, snapshot, chores, &self.room)?;
        self.snapshot_format = format;
        self.bytes_since_snapshot = 0;
        Ok(())
    }

    fn conf_state(&self) -> ConfState {
        let members = self.machine.members();
        let (voters, learners) = members.keys().partition(|id| members[id]);
        ConfState { voters, learners, ..Default::default() }
    }
}

fn store(
    path: &Path,
    format: u32,
    snapshot: &Snapshot,
    chores: Option<Box<dyn Chores>>,
    room: &Room,
) -> Result<Position, Error> {
    chores.iter().try_for_each(|chores| chores.before())?;
    let bytes = snapshot.write_to_bytes().map_err(Error::internal)?;
    room.persist(bytes.len(), || sealed::write(path, format, &bytes))?;
    chores.inspect(|chores| chores.after());
    Ok(position(snapshot))
}

/// The entry for a command. The machine decides what a membership command changes, so its
/// `ConfChange` is only a wrapper, which makes Raft take such commands one at a time.
pub(super) fn entry(kind: Kind, command: bytes::Bytes) -> Result<Entry, Error> {
    let (entry_type, data) = match kind {
        Kind::Ordinary => (EntryType::EntryNormal, command),
        Kind::Membership => {
            let wrapper = ConfChange { context: command, ..Default::default() };
            (EntryType::EntryConfChange, wrapper.write_to_bytes().map_err(Error::internal)?.into())
        }
    };
    Ok(Entry { entry_type, data, ..Default::default() })
}

fn position(snapshot: &Snapshot) -> Position {
    Position { index: snapshot.get_metadata().index, term: snapshot.get_metadata().term }
}

impl<M: Machine> raft::Storage for Replica<M> {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(self.log.hard_state(), self.conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.log.base().index {
            return Err(StorageError::Compacted.into());
        }
        let (max_size, mut size, mut entries) = (max_size.into().unwrap_or(u64::MAX), 0, vec![]);
        for index in low..high {
            let entry = self.log.entry(index).map_err(|error| StorageError::Other(error.into()))?;
            size += u64::from(entry.compute_size());
            if size > max_size && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        let compacted = index < self.log.base().index;
        let missing = if compacted { StorageError::Compacted } else { StorageError::Unavailable };
        Ok(self.log.term(index).ok_or(missing)?)
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.log.base().index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.log.last_index())
    }

    /// Only a placeholder. The driver puts in a fresh snapshot as it sends the message, because
    /// the one on disk may be older than its receiver's membership.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        snapshot.mut_metadata().index = self.machine.applied();
        Ok(snapshot)
    }
}

#[cfg(test)]
mod tests;
