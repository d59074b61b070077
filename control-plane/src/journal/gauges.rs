//! How this node's copy of the journal is doing. Nothing here waits for the disk.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use trunkline_proto::peer::JournalCopy;

use super::{Journal, records::Reel};
use crate::base::lock;

#[derive(Default)]
pub(super) struct Gauges {
    /// The size of the files, when it could last be read.
    stored_bytes: AtomicU64,
    /// Snapshots whose files are being fetched, and how much of the latest is here.
    copies: AtomicUsize,
    copied_bytes: AtomicU64,
    pub(super) scrubbed_bytes: AtomicU64,
    pub(super) mended_bytes: AtomicU64,
}

/// Lasts while the files of a snapshot are fetched.
pub(super) struct Copying<'a>(&'a Gauges);

impl Gauges {
    pub(super) fn begin_copy(&self) -> Copying<'_> {
        self.copies.fetch_add(1, Relaxed);
        self.copied_bytes.store(0, Relaxed);
        Copying(self)
    }
}

impl Copying<'_> {
    pub(super) fn add(&self, bytes: u64) {
        self.0.copied_bytes.fetch_add(bytes, Relaxed);
    }
}

impl Drop for Copying<'_> {
    fn drop(&mut self) {
        self.0.copies.fetch_sub(1, Relaxed);
    }
}

/// The files of messages at one node.
pub struct FileStats {
    pub bytes: u64,
    /// Files in which damage has been found, and not yet mended.
    pub damaged: u32,
    /// What has been checked in the background since the start.
    pub scrubbed_bytes: u64,
    /// What has been replaced from other nodes since the start.
    pub mended_bytes: u64,
}

impl Journal {
    pub(crate) fn is_copying(&self) -> bool {
        self.0.gauges.copies.load(Relaxed) > 0
    }

    pub(crate) fn has_vote(&self, raft_id: u64) -> bool {
        self.0.store.members.borrow().get(&raft_id) == Some(&true)
    }

    pub fn file_stats(&self) -> FileStats {
        let (store, gauges) = (&self.0.store, &self.0.gauges);
        if let Some(state) = store.state_if_free() {
            gauges.stored_bytes.store(state.image.reels().map(Reel::bytes).sum(), Relaxed);
        }
        let copied = if self.is_copying() { gauges.copied_bytes.load(Relaxed) } else { 0 };
        FileStats {
            bytes: gauges.stored_bytes.load(Relaxed).max(copied),
            damaged: store.folder.suspects().borrow().len() as u32,
            scrubbed_bytes: gauges.scrubbed_bytes.load(Relaxed),
            mended_bytes: gauges.mended_bytes.load(Relaxed),
        }
    }

    /// What this node tells the others.
    pub(crate) fn copy(&self) -> JournalCopy {
        let FileStats { bytes, damaged: damaged_files, .. } = self.file_stats();
        let votes = self.0.me.get().is_some_and(|&me| self.has_vote(me));
        JournalCopy { votes, applied: lock(&self.0.group.stats).applied, bytes, damaged_files }
    }
}
