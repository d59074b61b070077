//! What a node does as its disk fills: it first refuses new work, and then waits for room.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use crate::base::Error;

/// What an audited message must leave free. The rest is for finishing those that are stored.
pub(crate) const FOR_MESSAGES: u64 = 64 << 20;

/// The tables go on for longer, since changing them may be the way to make room.
pub(crate) const FOR_TABLES: u64 = 8 << 20;

/// What Raft leaves free, whoever asked for the write. Its log grows by 2 MiB at a time.
const FOR_RAFT: u64 = 4 << 20;

/// How often a node that waits for room looks again.
pub(crate) const LOOK_EVERY: Duration = Duration::from_millis(200);

/// The free space of a node's data directory. It is a handle: clones are cheap, and all alike.
#[derive(Clone)]
pub(crate) struct Room(Arc<Inner>);

struct Inner {
    node: String,
    data: Box<Path>,
    /// Ends every wait.
    stop: CancellationToken,
    waiting: AtomicUsize,
}

/// Lasts as long as something waits for room.
pub(crate) struct Waiting(Room);

impl Room {
    pub(crate) fn new(node: &str, data: &Path, stop: CancellationToken) -> Self {
        Self(Inner { node: node.into(), data: data.into(), stop, waiting: 0.into() }.into())
    }

    /// For work that has nobody to wait for it: a write that fails is an error at once.
    pub(crate) fn impatient(data: &Path) -> Self {
        let stop = CancellationToken::new();
        stop.cancel();
        Self::new("this node", data, stop)
    }

    /// It blocks. A file system that does not tell its size is taken to have room.
    fn has(&self, needed: u64) -> bool {
        let disk = nix::sys::statvfs::statvfs(&*self.0.data).ok().filter(|disk| disk.blocks() > 0);
        disk.is_none_or(|disk| {
            u128::from(disk.blocks_available()) * u128::from(disk.fragment_size()) >= needed.into()
        })
    }

    /// Whether Raft may write so many bytes. It blocks.
    pub(crate) fn suffices_for(&self, bytes: usize) -> bool {
        self.has(FOR_RAFT + bytes as u64)
    }

    /// Cause and cure, if the disk has less than `needed` free.
    pub(crate) async fn lack(&self, needed: u64) -> Option<String> {
        let room = self.clone();
        let has_room = tokio::task::spawn_blocking(move || room.has(needed)).await.ok()?;
        let (node, mib) = (&self.0.node, needed >> 20);
        (!has_room).then(|| {
            format!("{node}'s disk is full: it has under {mib} MiB free; make room, and try again")
        })
    }

    /// Whether anything has stopped for lack of room.
    pub(crate) fn is_awaited(&self) -> bool {
        self.0.waiting.load(Relaxed) > 0
    }

    pub(crate) fn begin_wait(&self) -> Waiting {
        if self.0.waiting.fetch_add(1, Relaxed) == 0 {
            tracing::error!(
                event = "node",
                "the disk of {:?} is full, so this node stores nothing; make room, and it will \
                 catch up",
                self.0.data
            );
        }
        Waiting(self.clone())
    }

    /// Makes a write of about so many bytes, and again for as long as it fails for lack of room.
    ///
    /// Another program may fill the disk at any moment, so looking first is not enough. It blocks.
    pub(crate) fn persist<T>(
        &self,
        bytes: usize,
        mut write: impl FnMut() -> Result<T, Error>,
    ) -> Result<T, Error> {
        loop {
            let error = match write() {
                Err(error @ Error::Disk { .. }) => error,
                written => return written,
            };
            if self.suffices_for(bytes) {
                // The room may have come back a moment ago. Any other fault will show again.
                return write();
            }
            let _waiting = self.begin_wait();
            while !self.suffices_for(bytes) {
                if self.0.stop.is_cancelled() {
                    return Err(error);
                }
                thread::sleep(LOOK_EVERY);
            }
        }
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        let Inner { waiting, stop, .. } = &*self.0.0;
        if waiting.fetch_sub(1, Relaxed) == 1 && !stop.is_cancelled() {
            tracing::info!(event = "node", "the disk has room again");
        }
    }
}
