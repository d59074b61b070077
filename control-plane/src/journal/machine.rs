//! The journal as Raft's state machine, and what it shares with its readers.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, OnceLock},
};

use bytes::Bytes;
use prost::Message;
use tokio::sync::watch;
use trunkline_proto::level::FIRST_LEVEL;

use super::{
    Ending,
    files::{Disk, FileId, Folder},
    heads::Heads,
    records::{Command, Queue},
    state::{Receipt, State},
    time::Stopwatch,
};
use crate::{
    base::{Error, lock},
    disk::{Room, known},
    group::{Chores, Machine},
};

pub(super) type Listener = Box<dyn Fn(&[(String, Range<u64>, Ending)]) + Send + Sync>;

pub(crate) struct Store {
    /// Held while the disk is written, so only threads that may block take it.
    state: Mutex<State>,
    pub(super) folder: Folder,
    pub(super) stopwatch: Mutex<Stopwatch>,
    /// Rung for a class when it has something new.
    bells: Mutex<HashMap<String, watch::Sender<()>>>,
    /// The classes that have a queue.
    pub(super) classes: watch::Sender<BTreeSet<String>>,
    pub(super) members: watch::Sender<BTreeMap<u64, bool>>,
    pub(super) listener: OnceLock<Listener>,
    /// While anybody holds a clone of this, no file is removed.
    pub(super) pin: Arc<()>,
}

impl Store {
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The state, unless that would mean waiting.
    pub(super) fn state_if_free(&self) -> Option<MutexGuard<'_, State>> {
        self.state.try_lock().ok()
    }

    pub(super) fn bell(&self, class: &str) -> watch::Receiver<()> {
        lock(&self.bells).entry(class.into()).or_default().subscribe()
    }
}

pub(crate) struct JournalMachine {
    pub(super) store: Arc<Store>,
    applied: u64,
    format: u32,
    wants_snapshot: bool,
}

impl JournalMachine {
    /// A machine with nothing applied. Its files count for nothing until a snapshot names them.
    pub(super) fn open(directory: &Path, room: Room) -> Result<Self, Error> {
        let folder = Folder::open(&directory.join("messages"))?;
        let heads = Heads::open(&directory.join("heads"))?;
        let store = Store {
            state: State::new(Disk::new(folder.clone(), heads, room)).into(),
            folder,
            stopwatch: Stopwatch::new().into(),
            bells: Mutex::default(),
            classes: watch::Sender::default(),
            members: watch::Sender::default(),
            listener: OnceLock::new(),
            pin: Arc::default(),
        };
        Ok(Self { store: store.into(), applied: 0, format: FIRST_LEVEL, wants_snapshot: false })
    }

    fn is_pinned(&self) -> bool {
        Arc::strong_count(&self.store.pin) > 1
    }
}

fn publish<T: PartialEq + Clone>(channel: &watch::Sender<T>, value: &T) {
    if *channel.borrow() != *value {
        channel.send_replace(value.clone());
    }
}

/// A receipt for each step of a command, unless it had been applied before.
pub(crate) struct Receipts(pub(super) Option<Vec<Receipt>>);

impl Machine for JournalMachine {
    type Outcome = Receipts;

    const SNAPSHOT_BYTES: usize = 32 << 20;
    const LOG_FILE_BYTES: u64 = 16 << 20;

    fn applied(&self) -> u64 {
        self.applied
    }

    fn members(&self) -> BTreeMap<u64, bool> {
        self.store.state().image.members.clone()
    }

    fn apply(&mut self, command: &Bytes) -> Result<Receipts, Error> {
        let command: Command = known::decode(command.clone(), "a command of the journal's")?;
        self.store.state().apply(command).map(Receipts).map_err(Error::beyond_mending)
    }

    fn commit(&mut self, index: u64) -> Result<(), Error> {
        let (store, mut state) = (&self.store, self.store.state());
        let news = std::mem::take(&mut state.news);
        (self.applied, self.wants_snapshot) = (index, !state.disk.dropped.is_empty());
        self.format = state.image.format();
        if let Some(steady_ms) = state.image.moment.and_then(|latest| latest.steady_ms) {
            lock(&store.stopwatch).catch_up(steady_ms);
        }
        publish(&store.members, &state.image.members);
        if news.everything {
            publish(&store.classes, &state.image.queues.keys().cloned().collect());
        }
        drop(state);
        if let Some(listener) = store.listener.get().filter(|_| !news.endings.is_empty()) {
            listener(&news.endings);
        }
        let mut bells = lock(&store.bells);
        if news.everything {
            bells.retain(|_, bell| bell.send(()).is_ok());
        }
        news.touched
            .iter()
            .filter_map(|class| bells.get(class))
            .for_each(|bell| bell.send_replace(()));
        Ok(())
    }

    fn format(&self) -> u32 {
        self.format
    }

    fn snapshot(&self) -> Vec<u8> {
        self.store.state().image.encode_to_vec()
    }

    fn restore(&mut self, index: u64, snapshot: &[u8]) -> Result<(), Error> {
        self.applied = index;
        let image = known::decode(snapshot, "a snapshot of the journal")?;
        self.store.state().restore(image).map_err(Error::beyond_mending)
    }

    fn chores(&mut self) -> Option<Box<dyn Chores>> {
        // A backup pins first and looks at the state after, so it never sees what is taken here.
        let (pinned, mut state) = (self.is_pinned(), self.store.state());
        let unsynced = std::mem::take(&mut state.disk.unsynced);
        let dropped = if pinned { Vec::new() } else { std::mem::take(&mut state.disk.dropped) };
        self.wants_snapshot &= pinned;
        Some(Box::new(FileChores {
            folder: self.store.folder.clone(),
            unsynced,
            dropped,
            heads: state.disk.heads.split_off(),
            with_ids: state.image.queues.values().flat_map(Queue::files_with_ids).collect(),
        }))
    }

    fn wants_snapshot(&self) -> bool {
        self.wants_snapshot && !self.is_pinned()
    }
}

struct FileChores {
    folder: Folder,
    unsynced: BTreeSet<FileId>,
    dropped: Vec<FileId>,
    heads: Heads,
    /// The files whose heads the snapshot wants.
    with_ids: BTreeSet<FileId>,
}

impl Chores for FileChores {
    fn before(&self) -> Result<(), Error> {
        self.heads.write(|file| self.with_ids.contains(file));
        self.folder.sync(self.unsynced.iter().copied().filter(|file| !self.dropped.contains(file)))
    }

    fn after(&self) {
        self.dropped.iter().for_each(|file| self.folder.remove(*file));
        self.heads.keep_only(&self.with_ids);
    }
}
