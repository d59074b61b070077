//! Owns a data directory: locks it, and records whose it is.
//!
//! | Entry | Holds |
//! |---|---|
//! | `identity`, `identity.spare` | The [`Stamp`], twice, since a repair starts from it |
//! | `log/` | The tables' Raft log, in raft-engine's files |
//! | `tables.synced` | How far the tables' log has been synced |
//! | `tables.snapshot` | The tables at some index of the log |
//! | `tables.sled/` | The applied tables; it can be rebuilt |
//! | `journal/` | The journal's own `log/`, `journal.synced` and `journal.snapshot`, its `messages/`, and their `heads/` |
//! | `damaged/` | What the last repair has set aside, and in `messages/` what no node could mend |

use std::{
    fs::{self, File, Permissions, TryLockError},
    io,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use prost::Message;
use trunkline_proto::level::FIRST_LEVEL;

use super::{known, sealed};
use crate::base::Error;

const STAMP: &str = "identity";
const SPARE: &str = "identity.spare";

/// What other nodes have too, and where a repair puts it.
const REPLICATED: [&str; 5] = ["log", "tables.synced", "tables.snapshot", "tables.sled", "journal"];
const ASIDE: &str = "damaged";

/// What may lie in a directory that counts as empty.
const HARMLESS: [&str; 2] = ["identity.spare.new", "lost+found"];

/// An incarnation is the cluster's base, plus the Raft id times this, plus the count of starts.
pub(crate) const STARTS_PER_ID: u64 = 1_000_000;

/// Whose directory this is.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Stamp {
    #[prost(string, tag = "1")]
    pub(crate) name: String,
    /// Random, and stored before the first attempt to join, which makes attempts safe to repeat.
    #[prost(string, tag = "2")]
    pub(crate) directory_id: String,
    /// Empty until the node has founded or joined a cluster.
    #[prost(string, tag = "3")]
    pub(crate) cluster_id: String,
    #[prost(uint64, tag = "4")]
    pub(crate) raft_id: u64,
    /// How often the node has become ready.
    #[prost(uint64, tag = "5")]
    pub(crate) starts: u64,
    /// What is added to the Raft id in its incarnations, since a backup was restored.
    #[prost(uint64, tag = "6")]
    pub(crate) ancestors: u64,
    /// The other members' addresses, for when the tables cannot be read.
    #[prost(string, repeated, tag = "7")]
    pub(crate) peers: Vec<String>,
    /// Set from when damage is found until the files are set aside.
    #[prost(message, optional, tag = "8")]
    pub(crate) repair: Option<Repair>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Repair {
    /// What is damaged, and how.
    #[prost(string, tag = "1")]
    pub(crate) finding: String,
    /// The id under which the directory joins again.
    #[prost(string, tag = "2")]
    pub(crate) directory_id: String,
}

impl Stamp {
    pub(crate) fn has_cluster(&self) -> bool {
        !self.cluster_id.is_empty()
    }
}

pub(crate) struct Directory {
    path: PathBuf,
    stamp: Stamp,
    _lock: File,
}

impl Directory {
    /// Locks the directory for node `name`. One with no cluster is taken only if `may_be_new`.
    pub(crate) fn open(path: &Path, name: &str, may_be_new: bool) -> Result<Self, Error> {
        let disk = |error: io::Error| Error::disk(path, error);
        if !may_be_new && !path.try_exists().map_err(disk)? {
            return Err(Error::NoCluster(path.into()));
        }
        sealed::private_folder(path).map_err(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => Error::disk(path, "it is not a directory"),
            _ => disk(error),
        })?;
        // Locking the directory itself leaves no file behind in one that proves not to be ours.
        let lock = File::open(path).map_err(disk)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked(path.into()),
            TryLockError::Error(error) => disk(error),
        })?;

        let (stamp, is_sound) = read_stamp(path)?;
        if stamp.has_cluster() && stamp.name != name {
            return Err(Error::OtherNode { path: path.into(), owner: stamp.name });
        }
        if !stamp.has_cluster() && !may_be_new {
            return Err(Error::NoCluster(path.into()));
        }
        let mut directory = Self { path: path.into(), stamp, _lock: lock };
        // A directory whose join was refused may try again under another name.
        if directory.stamp.name != name {
            // A mounted volume may belong to another user, and is usable all the same.
            if let Err(error) = fs::set_permissions(path, Permissions::from_mode(0o700)) {
                tracing::warn!("cannot make {path:?} private: {error}");
            }
            let directory_id = uuid::Uuid::new_v4().to_string();
            directory.store(Stamp { name: name.into(), directory_id, ..Stamp::default() })?;
            if let Err(error) = sealed::sync_parent(path) {
                tracing::warn!("cannot sync the folder that holds {path:?}: {error}");
            }
        } else if !is_sound {
            directory.store(directory.stamp.clone())?;
        }
        Ok(directory)
    }

    pub(crate) fn stamp(&self) -> &Stamp {
        &self.stamp
    }

    pub(crate) fn record_cluster(&mut self, cluster_id: String, raft_id: u64) -> Result<(), Error> {
        self.store(Stamp { cluster_id, raft_id, repair: None, ..self.stamp.clone() })
    }

    pub(crate) fn record_peers(&mut self, peers: Vec<String>) -> Result<(), Error> {
        if peers == self.stamp.peers {
            return Ok(());
        }
        self.store(Stamp { peers, ..self.stamp.clone() })
    }

    /// Notes that the replicated files must not be used again.
    pub(crate) fn condemn(&mut self, finding: String) -> Result<(), Error> {
        let repair = Some(Repair { finding, directory_id: uuid::Uuid::new_v4().to_string() });
        self.store(Stamp { repair, ..self.stamp.clone() })
    }

    /// Sets the replicated files aside, and becomes a new member's. A crash leaves it condemned.
    pub(crate) fn renew(&mut self, directory_id: String, raft_id: u64) -> Result<PathBuf, Error> {
        let aside = self.path.join(ASIDE);
        let set_aside = || {
            sealed::private_folder(&aside)?;
            for name in REPLICATED.into_iter().filter(|name| self.path.join(name).exists()) {
                let older = aside.join(name);
                _ = fs::remove_dir_all(&older);
                fs::rename(self.path.join(name), older)?;
            }
            sealed::sync_parent(&aside.join(STAMP))?;
            sealed::sync_parent(&aside)
        };
        set_aside().map_err(|error: io::Error| Error::disk(&aside, error))?;
        self.store(Stamp { directory_id, raft_id, starts: 0, repair: None, ..self.stamp.clone() })?;
        Ok(aside)
    }

    /// Takes an incarnation that this node has never had.
    pub(crate) fn next_incarnation(&mut self, base: u64, ancestors: u64) -> Result<u64, Error> {
        let (starts, ancestors) = (self.stamp.starts + 1, self.stamp.ancestors.max(ancestors));
        let first = self.stamp.raft_id.saturating_add(ancestors).checked_mul(STARTS_PER_ID);
        let incarnation = first.and_then(|first| first.checked_add(base)?.checked_add(starts));
        let incarnation = incarnation.filter(|_| starts < STARTS_PER_ID);
        let incarnation = incarnation.ok_or(Error::TooManyStarts(self.stamp.starts))?;
        self.store(Stamp { starts, ancestors, ..self.stamp.clone() })?;
        Ok(incarnation)
    }

    fn store(&mut self, stamp: Stamp) -> Result<(), Error> {
        // The spare goes first, so that it is never the older.
        for name in [SPARE, STAMP] {
            sealed::write(&self.path.join(name), FIRST_LEVEL, &stamp.encode_to_vec())?;
        }
        self.stamp = stamp;
        Ok(())
    }
}

/// The directory's stamp, or a blank one if it is empty; and whether both copies are sound.
fn read_stamp(directory: &Path) -> Result<(Stamp, bool), Error> {
    let read = |name| {
        let path = directory.join(name);
        let stamp = sealed::read(&path)?;
        stamp.map(|(_, bytes)| known::decode::<Stamp>(&bytes[..], &format!("{path:?}"))).transpose()
    };
    match (read(STAMP), read(SPARE)) {
        (Ok(Some(stamp)), Ok(Some(_))) => return Ok((stamp, true)),
        (Ok(Some(stamp)), Ok(None) | Err(Error::Damaged { .. }))
        | (Ok(None) | Err(Error::Damaged { .. }), Ok(Some(stamp))) => {
            tracing::warn!(
                "a copy of {:?} is damaged or gone; using the other",
                directory.join(STAMP)
            );
            return Ok((stamp, false));
        }
        (Err(error), _) | (_, Err(error)) => return Err(error),
        (Ok(None), Ok(None)) => {}
    }
    let disk = |error| Error::disk(directory, error);
    for entry in fs::read_dir(directory).map_err(disk)? {
        let name = entry.map_err(disk)?.file_name();
        if !HARMLESS.iter().any(|harmless| name == *harmless) {
            return Err(Error::NotOurs(directory.into()));
        }
    }
    Ok((Stamp::default(), true))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_directory_is_private_locked_and_keeps_its_owner() {
        let temp = tempfile::tempdir().unwrap();
        let path = temp.path().join("a/data");
        assert_eq!(Directory::open(&path, "n1", false).err(), Some(Error::NoCluster(path.clone())));
        drop(Directory::open(&path, "mistyped", true).unwrap());

        let mut directory = Directory::open(&path, "n1", true).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o700);
        assert_eq!(Directory::open(&path, "n1", true).err(), Some(Error::Locked(path.clone())));
        directory.record_cluster("c".into(), 3).unwrap();
        assert_eq!(directory.next_incarnation(0, 0), Ok(3_000_001));
        drop(directory);

        let other = Error::OtherNode { path: path.clone(), owner: "n1".into() };
        assert_eq!(Directory::open(&path, "n2", true).err(), Some(other));
        let next = |ancestors| Directory::open(&path, "n1", false)?.next_incarnation(0, ancestors);
        assert_eq!([next(0), next(7), next(0)], [Ok(3_000_002), Ok(10_000_003), Ok(10_000_004)]);
    }

    #[test]
    fn a_foreign_directory_is_left_untouched() {
        let temp = tempfile::tempdir().unwrap();
        fs::write(temp.path().join("thesis.txt"), "").unwrap();
        let error = Directory::open(temp.path(), "n1", true).err();
        assert_eq!(error, Some(Error::NotOurs(temp.path().into())));
        assert_eq!(fs::read_dir(temp.path()).unwrap().count(), 1);
    }

    #[test]
    fn incarnations_never_run_into_the_next_raft_id() {
        let temp = tempfile::tempdir().unwrap();
        let mut directory = Directory::open(temp.path(), "n1", true).unwrap();
        directory.stamp = Stamp { raft_id: 1, starts: 999_998, ..directory.stamp.clone() };
        assert_eq!(directory.next_incarnation(0, 0), Ok(1_999_999));
        assert_eq!(directory.next_incarnation(0, 0), Err(Error::TooManyStarts(999_999)));
    }
}
