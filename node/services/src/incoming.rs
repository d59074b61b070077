//! Files that are on their way in. They outlast their connections, so that transfers can resume.

use std::{
    collections::HashMap,
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use bytesize::ByteSize;
use ring::digest::{SHA256, digest};
use trunkline_client::{
    Bytes, Connection, Error,
    stream::{self, blocking},
};

use crate::{
    ages,
    context::{busy, full, lock},
    shelf::entries,
};

/// How long an unfinished transfer is kept.
const KEPT: Duration = Duration::from_secs(24 * 3600);

/// How many are kept for each user.
const KEPT_EACH: usize = 64;

/// Files leave this much of the disk to the Raft logs.
const RESERVE_BYTES: u64 = 64 << 20;

/// The folders in use, and how much each is to get.
type Claims = Arc<Mutex<HashMap<PathBuf, u64>>>;

pub(crate) struct Incoming {
    dir: PathBuf,
    claims: Claims,
}

/// The sole right to change one thing, and a folder for what is sent for it.
pub(crate) struct Claim {
    pub(crate) folder: PathBuf,
    claims: Claims,
}

impl Incoming {
    pub(crate) fn new(dir: PathBuf) -> Self {
        Self { dir, claims: Claims::default() }
    }

    /// `user` is whose quota it will count against, and `what` names it in errors.
    pub(crate) fn claim(&self, user: &str, what: &str) -> Result<Claim, Error> {
        let hash = |text: &str| hex::encode(&digest(&SHA256, text.as_bytes()).as_ref()[..16]);
        let claim = Claim::take(self.dir.join(hash(user)).join(hash(what)), &self.claims);
        claim.ok_or_else(|| busy(format!("{what} is being written; try later")))
    }

    /// Deletes the transfers that nobody has added to for too long.
    pub(crate) async fn sweep(&self, passed: Duration) -> Result<(), Error> {
        let (dir, claims) = (self.dir.clone(), self.claims.clone());
        blocking(move || {
            let mut folders = HashMap::new();
            for user in entries(&dir)? {
                for folder in entries(&user.path())?.iter().map(fs::DirEntry::path) {
                    // A transfer that has grown has a new key, and so is young again.
                    let (_, bytes) = measure(&folder)?;
                    folders.insert(format!("{} {bytes}", folder.display()), folder);
                }
            }
            let keys = folders.keys().cloned().collect();
            let expired = ages::expired(&dir.with_extension("ages"), keys, passed, KEPT)?;
            let expired = expired.iter().filter_map(|key| folders.remove(key));
            expired.filter_map(|folder| Claim::take(folder, &claims)).try_for_each(|c| c.clear())
        })
        .await
    }
}

/// A folder's bytes, and how long ago they last changed.
fn measure(folder: &Path) -> io::Result<(Duration, u64)> {
    let files = entries(folder)?.into_iter().filter_map(|entry| entry.metadata().ok());
    Ok(files.fold((Duration::MAX, 0), |(age, bytes), file| {
        let changed = file.modified().ok().and_then(|time| time.elapsed().ok());
        (age.min(changed.unwrap_or_default()), bytes + file.len())
    }))
}

/// Deletes a user's idle folders, but for the newest that fit in `room`.
fn prune(user: &Path, claims: &Claims, mut room: u64) -> io::Result<()> {
    let folders =
        entries(user)?.into_iter().map(|entry| Ok((measure(&entry.path())?, entry.path())));
    let mut folders = folders.collect::<io::Result<Vec<_>>>()?;
    folders.retain(|(_, folder)| !lock(claims).contains_key(folder));
    folders.sort();
    for (index, ((_, bytes), folder)) in folders.into_iter().enumerate() {
        if index < KEPT_EACH && bytes <= room {
            room -= bytes;
        } else if let Some(claim) = Claim::take(folder, claims) {
            claim.clear()?;
        }
    }
    Ok(())
}

impl Claim {
    fn take(folder: PathBuf, claims: &Claims) -> Option<Self> {
        let mut all = lock(claims);
        (!all.contains_key(&folder)).then(|| {
            all.insert(folder.clone(), 0);
            Self { folder, claims: claims.clone() }
        })
    }

    fn clear(&self) -> io::Result<()> {
        fs::remove_dir_all(&self.folder)
            .or_else(|error| if self.folder.exists() { Err(error) } else { Ok(()) })
    }

    /// Sees that `size` bytes fit on the disk, and in a quota of which `used` is taken.
    pub(crate) async fn reserve(&self, size: u64, used: u64, quota: u64) -> Result<(), Error> {
        let user = self.folder.parent().unwrap_or(&self.folder).to_owned();
        let room = {
            let mut claims = lock(&self.claims);
            let others: u64 = claims
                .iter()
                .filter(|(folder, _)| folder.starts_with(&user))
                .map(|(_, size)| size)
                .sum();
            let free = quota.saturating_sub(used).saturating_sub(others);
            let Some(room) = free.checked_sub(size) else {
                let [size, free, quota] = [size, free, quota].map(ByteSize);
                return Err(full(format!(
                    "{size} is more than the {free} that is left of a quota of {quota}; delete something, or have an admin raise `quota`"
                )));
            };
            claims.insert(self.folder.clone(), size);
            room
        };
        let (folder, claims) = (self.folder.clone(), self.claims.clone());
        let free = move || {
            prune(&user, &claims, room)?;
            fs::create_dir_all(&folder)?;
            Ok(free_bytes(&folder)? + measure(&folder)?.1)
        };
        let free = blocking(free).await?;
        if size > free {
            let [size, free] = [size, free].map(ByteSize);
            return Err(full(format!(
                "the node's disk is full: {size} is more than the {free} that it can spare; make room there"
            )));
        }
        Ok(())
    }

    /// Receives files of these sizes, as `0`, `1` and so on, and gives the hash of the last.
    pub(crate) async fn receive(&self, from: &Connection, sizes: Vec<u64>) -> Result<Bytes, Error> {
        let mut hash = Bytes::new();
        for (index, size) in sizes.into_iter().enumerate() {
            let path = self.folder.join(index.to_string());
            let file = blocking(move || stream::open_partial(&path, 0o600)).await?;
            match stream::receive(from, &file, size..=size, &|_, _| ()).await {
                Ok((_, blake3)) => hash = blake3,
                Err(error) if error.is_retryable() => return Err(error),
                // The disk may be full, and must not stay so.
                Err(error) => return self.discard().await.and(Err(error)),
            }
        }
        Ok(hash)
    }

    pub(crate) async fn discard(&self) -> Result<(), Error> {
        let folder = self.folder.clone();
        blocking(|| fs::remove_dir_all(folder)).await
    }
}

/// What a folder's disk can spare. It blocks.
pub(crate) fn free_bytes(folder: &Path) -> io::Result<u64> {
    let disk = nix::sys::statvfs::statvfs(folder)?;
    let free = u128::from(disk.blocks_available()) * u128::from(disk.fragment_size());
    Ok(u64::try_from(free).unwrap_or(u64::MAX).saturating_sub(RESERVE_BYTES))
}

impl Drop for Claim {
    fn drop(&mut self) {
        lock(&self.claims).remove(&self.folder);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn transfers_in_hand_count_against_the_quota_and_idle_ones_make_way() {
        let dir = tempfile::tempdir().unwrap();
        let incoming = Incoming::new(dir.path().into());
        let (first, second) =
            (incoming.claim("ann", "a").unwrap(), incoming.claim("ann", "b").unwrap());
        assert!(incoming.claim("ann", "a").is_err() && incoming.claim("bob", "a").is_ok());
        first.reserve(60, 0, 100).await.unwrap();
        let left = first.folder.join("0");
        fs::write(&left, [0; 50]).unwrap();
        assert!(
            second.reserve(60, 0, 100).await.unwrap_err().message().contains("40 B that is left")
        );
        drop(first);
        second.reserve(60, 0, 100).await.unwrap();
        assert!(!left.exists());
    }
}
