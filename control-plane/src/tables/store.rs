//! Keeps the applied state in sled, so that a restart need not replay the log.
//!
//! sled does not sync the device, and its recovery can stop silently at damage. So each atomic batch
//! also stores the applied index and a checksum of everything, and a store that does not add up is
//! thrown away and rebuilt from snapshot and log. As it may be stale anyway, a thread of its own
//! writes it, and a large change does not hold up Raft's heartbeats. If a write fails, as on a full
//! disk, the store is left as it is until the next start.

use std::{
    collections::BTreeMap,
    fs, panic,
    path::{Path, PathBuf},
    sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TrySendError},
    thread,
    time::{Duration, Instant},
};

use prost::Message;

use super::{records::Image, state::Parts};
use crate::{
    base::Error,
    disk::{known, sealed},
    group::panic_text,
};

/// The layout of the store. What its parts hold follows the cluster's level.
const FORMAT: u32 = 1;

const SUMMARY: &[u8] = b"applied";

/// Batches that may wait for the writer. Raft waits when it is full.
const QUEUE: usize = 16;

/// sled can hang for good after a disk error, so nothing waits for the writer longer than this.
const STUCK: Duration = Duration::from_secs(30);

/// sled is flushed once nothing has come for this long. Its own flusher would sync an idle disk.
const QUIET: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Message)]
struct Summary {
    #[prost(uint64, tag = "1")]
    applied: u64,
    /// The sum of the seed and every part's checksum.
    #[prost(fixed64, tag = "2")]
    sum: u64,
}

/// What is stored all at once, or not at all.
struct Batch {
    applied: u64,
    parts: Parts,
    /// All other parts are removed.
    is_whole: bool,
}

pub(super) struct Store {
    path: PathBuf,
    applied: u64,
    /// The writer ends when this is dropped.
    queue: Option<SyncSender<Batch>>,
    /// Gets the writer's error, if it has one, and is disconnected once the writer has ended.
    end: Receiver<sled::Error>,
}

impl Store {
    /// Opens the store of the directory `owner`, and reads all that it holds.
    pub(super) fn open(path: &Path, owner: &str) -> Result<(Self, Image), Error> {
        // A store from another directory, or of another format, will not add up.
        let seed = checksum(owner.as_bytes(), &FORMAT.to_be_bytes());
        let loaded = panic::catch_unwind(|| Writer::load(path, seed))
            .unwrap_or_else(|panic| Err(panic_text(&*panic).into()));
        let rebuild = |cause| {
            tracing::warn!(
                "{path:?} cannot be read ({cause}); rebuilding it from snapshot and log"
            );
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }?;
            Writer::load(path, seed)
        };
        let (writer, image) = loaded.or_else(rebuild).map_err(|error| Error::disk(path, error))?;

        let (applied, (queue, batches)) = (writer.summary.applied, mpsc::sync_channel(QUEUE));
        let (report, end) = mpsc::sync_channel(1);
        let thread = thread::Builder::new().name("tables-store".into());
        thread.spawn(move || writer.run(&batches, &report)).map_err(Error::internal)?;
        Ok((Self { path: path.into(), applied, queue: Some(queue), end }, image))
    }

    pub(super) fn applied(&self) -> u64 {
        self.applied
    }

    #[cfg(test)]
    pub(super) fn is_abandoned(&self) -> bool {
        self.queue.is_none()
    }

    /// Stores the parts that have changed.
    pub(super) fn write(&mut self, applied: u64, parts: Parts) {
        if !parts.is_empty() || applied != self.applied {
            self.send(Batch { applied, parts, is_whole: false });
        }
    }

    /// Stores these parts in place of all others.
    pub(super) fn replace(&mut self, applied: u64, parts: Parts) {
        self.send(Batch { applied, parts, is_whole: true });
    }

    fn send(&mut self, batch: Batch) {
        self.applied = batch.applied;
        if let Err(cause) = self.enqueue(batch) {
            let path = &self.path;
            tracing::warn!("cannot write {path:?} ({cause}); the next start will rebuild it");
            self.queue = None;
        }
    }

    /// Fails if an earlier batch could not be written.
    fn enqueue(&self, mut batch: Batch) -> Result<(), String> {
        let Some(queue) = &self.queue else { return Ok(()) };
        let deadline = Instant::now() + STUCK;
        while let Err(TrySendError::Full(unsent) | TrySendError::Disconnected(unsent)) =
            queue.try_send(batch)
        {
            match self.end.recv_timeout(Duration::from_millis(1)) {
                Ok(error) => return Err(error.to_string()),
                Err(RecvTimeoutError::Timeout) if Instant::now() < deadline => batch = unsent,
                Err(_) => return Err("sled has stopped writing".into()),
            }
        }
        Ok(())
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        if self.queue.take().is_some() {
            // Whatever could not be written will be replayed from the log.
            let _ = self.end.recv_timeout(STUCK);
        }
    }
}

struct Writer {
    db: sled::Db,
    summary: Summary,
}

impl Writer {
    fn load(path: &Path, seed: u64) -> Result<(Self, Image), Box<dyn std::error::Error>> {
        sealed::private_folder(path)?;
        // The tables are served from memory, so sled needs next to no cache.
        let db =
            sled::Config::new().path(path).cache_capacity(1 << 20).flush_every_ms(None).open()?;
        let (mut image, mut sum) = (Image::default(), seed);
        let mut summary = Summary { applied: 0, sum };
        for pair in db.iter() {
            let (key, value) = pair?;
            if key == SUMMARY {
                summary = Summary::decode(&value[..])?;
            } else {
                known::decode::<Image>(&value[..], "a part")?;
                image.merge(&value[..])?;
                sum = sum.wrapping_add(checksum(&key, &value));
            }
        }
        if sum != summary.sum {
            return Err("its checksum is wrong".into());
        }
        Ok((Self { db, summary }, image))
    }

    fn run(mut self, batches: &Receiver<Batch>, report: &SyncSender<sled::Error>) {
        if let Err(error) = self.write_all(batches) {
            // Closing it would flush, which never returns after some failed writes.
            std::mem::forget(self);
            let _ = report.send(error);
        }
    }

    fn write_all(&mut self, batches: &Receiver<Batch>) -> sled::Result<()> {
        while let Ok(first) = batches.recv() {
            self.write(first)?;
            while let Ok(next) = batches.recv_timeout(QUIET) {
                self.write(next)?;
            }
            self.db.flush()?;
        }
        Ok(())
    }

    fn write(&mut self, Batch { applied, parts, is_whole }: Batch) -> sled::Result<()> {
        let mut parts = BTreeMap::from_iter(parts);
        if is_whole {
            for key in self.db.iter().keys() {
                parts.entry(key?.to_vec()).or_insert(None);
            }
            parts.remove(SUMMARY);
        }
        let (mut batch, mut sum) = (sled::Batch::default(), self.summary.sum);
        for (key, image) in parts {
            if let Some(old) = self.db.get(&key)? {
                sum = sum.wrapping_sub(checksum(&key, &old));
            }
            match image.map(|image| image.encode_to_vec()) {
                Some(value) => {
                    sum = sum.wrapping_add(checksum(&key, &value));
                    batch.insert(key, value);
                }
                None => batch.remove(key),
            }
        }
        self.summary = Summary { applied, sum };
        batch.insert(SUMMARY, self.summary.encode_to_vec());
        self.db.apply_batch(batch)
    }
}

fn checksum(key: &[u8], value: &[u8]) -> u64 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().into()
}
