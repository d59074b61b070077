//! Keeps the applied state in sled, so that a restart need not replay the log.
//!
//! sled does not sync the device, and its recovery can stop silently at damage. So each atomic batch
//! also stores the applied index and a checksum of everything, and a store that does not add up is
//! thrown away and rebuilt from snapshot and log.

use std::{
    fs, panic,
    path::{Path, PathBuf},
};

use prost::Message;

use super::{records::Image, state::Parts};
use crate::{Error, disk::sealed::FORMAT, group::panic_text};

const SUMMARY: &[u8] = b"applied";

#[derive(Clone, Copy, PartialEq, Message)]
struct Summary {
    #[prost(uint64, tag = "1")]
    applied: u64,
    /// The sum of the seed and every part's checksum.
    #[prost(fixed64, tag = "2")]
    sum: u64,
}

pub(super) struct Store {
    db: sled::Db,
    path: PathBuf,
    summary: Summary,
}

impl Store {
    /// Opens the store of the directory `owner`, and reads all that it holds.
    pub(super) fn open(path: &Path, owner: &str) -> Result<(Self, Image), Error> {
        // A store from another directory, or of another format, will not add up.
        let seed = checksum(owner.as_bytes(), &FORMAT.to_be_bytes());
        let cause = match panic::catch_unwind(|| Self::load(path, seed)) {
            Ok(Ok(loaded)) => return Ok(loaded),
            Ok(Err(error)) => error.to_string(),
            Err(panic) => panic_text(&*panic).into(),
        };
        tracing::warn!("{path:?} cannot be read ({cause}); rebuilding it from snapshot and log");
        let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
        Self::load(path, seed)
            .map_err(|error| Error::disk(path, removed.err().map_or(error, Into::into)))
    }

    fn load(path: &Path, seed: u64) -> Result<(Self, Image), Box<dyn std::error::Error>> {
        // It is read only here, so it needs next to no cache.
        let config = sled::Config::new().path(path).cache_capacity(1 << 20);
        let db = config.flush_every_ms(Some(2000)).open()?;
        let (mut image, mut sum) = (Image::default(), seed);
        let mut summary = Summary { applied: 0, sum };
        for pair in db.iter() {
            let (key, value) = pair?;
            if key == SUMMARY {
                summary = Summary::decode(&value[..])?;
            } else {
                image.merge(&value[..])?;
                sum = sum.wrapping_add(checksum(&key, &value));
            }
        }
        if sum != summary.sum {
            return Err("its checksum is wrong".into());
        }
        Ok((Self { db, path: path.into(), summary }, image))
    }

    pub(super) fn applied(&self) -> u64 {
        self.summary.applied
    }

    /// Stores the parts and the applied index, all or none.
    pub(super) fn write(&mut self, applied: u64, parts: Parts) -> Result<(), Error> {
        if parts.is_empty() && applied == self.summary.applied {
            return Ok(());
        }
        let disk = |error| Error::disk(&self.path, error);
        let (mut batch, mut sum) = (sled::Batch::default(), self.summary.sum);
        for (key, image) in parts {
            if let Some(old) = self.db.get(&key).map_err(disk)? {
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
        self.db.apply_batch(batch).map_err(disk)
    }

    /// Like `write`, but removes all other parts.
    pub(super) fn replace(&mut self, applied: u64, parts: Parts) -> Result<(), Error> {
        let mut all: std::collections::BTreeMap<_, _> = parts.into_iter().collect();
        for key in self.db.iter().keys() {
            let key = key.map_err(|error| Error::disk(&self.path, error))?;
            if key != SUMMARY {
                all.entry(key.to_vec()).or_insert(None);
            }
        }
        self.write(applied, all.into_iter().collect())
    }
}

fn checksum(key: &[u8], value: &[u8]) -> u64 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().into()
}
