//! Why the control plane could not start, or had to stop.

use std::{
    fmt::Display,
    path::{Path, PathBuf},
};

/// Why the control plane could not start, or had to stop. Each message names cause and cure.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting cannot be used.
    #[error("{0}")]
    Config(String),
    /// Another process holds the data directory.
    #[error("the data directory {0:?} is in use by another node; stop it, or give another --data")]
    Locked(PathBuf),
    /// The directory holds somebody else's files.
    #[error("{0:?} is not empty and is not a node's data directory; give a new or empty --data")]
    NotOurs(PathBuf),
    /// The directory was made under another name.
    #[error(
        "the data directory {path:?} belongs to node {owner}; use --name {owner}, or another --data"
    )]
    OtherNode { path: PathBuf, owner: String },
    /// The nodes to join are not of the directory's cluster.
    #[error(
        "the data directory {path:?} belongs to cluster {ours}, but {peer} is in another cluster, \
         {theirs}; correct --join, or give an empty --data to join that cluster"
    )]
    OtherCluster { path: PathBuf, ours: String, peer: String, theirs: String },
    /// There is no cluster on disk, and no way to get one.
    #[error(
        "the data directory {0:?} holds no cluster yet; add --bootstrap to found one, or --join \
         with another node's NAD address"
    )]
    NoCluster(PathBuf),
    /// The cluster will not have this node.
    #[error("cannot join the cluster: {0}")]
    Refused(String),
    /// An operator has removed the node, or another has taken its name.
    #[error(
        "this node has been removed from its cluster, or replaced by one of the same name; to \
         join again, start it with an empty --data"
    )]
    Removed,
    /// The node already runs, on a copy of the directory.
    #[error(
        "this node is already running at {0}, from a copy of this data directory; stop one of \
         them, or give this one another --name and an empty --data"
    )]
    Twin(String),
    /// A later release wrote the file.
    #[error(
        "{path:?} has format {found}, and this release reads up to format {known}; run a newer \
         release of Trunkline"
    )]
    NewerFormat { path: PathBuf, found: u32, known: u32 },
    /// A later release wrote a command, a field or a level.
    #[error(
        "{0} holds something that this release does not know, and would lose; run a newer release \
         of Trunkline"
    )]
    Unknown(String),
    /// Something that was stored is lost or altered.
    #[error(
        "{path:?} is damaged: {cause}; no other node is known to repair it from, so start with an \
         empty --data, and --join a node that is left, or else --bootstrap and restore a backup"
    )]
    Damaged { path: PathBuf, cause: String },
    /// A file of messages is damaged. The node goes on, and mends it.
    #[error(
        "{path:?} is damaged: {cause}; the node is mending it, so try again, and see `trunkline \
         events` if this lasts"
    )]
    Mending { path: PathBuf, cause: String },
    /// The disk refused a read or a write.
    #[error("cannot use {path:?}: {cause}; check the path, its permissions and the free space")]
    Disk { path: PathBuf, cause: String },
    /// The count of starts no longer fits in an incarnation.
    #[error(
        "this node has been started {0} times, and has no incarnation left; join the cluster again \
         with an empty --data"
    )]
    TooManyStarts(u64),
    /// A fault in Trunkline itself.
    #[error("the control plane stopped on an internal fault: {0}; restart the node")]
    Internal(String),
    /// `shutdown` was called.
    #[error("the control plane has been shut down")]
    Stopped,
}

impl Error {
    /// Whether the node was given the wrong flags, which no restart mends.
    pub fn is_bad_setting(&self) -> bool {
        use Error::*;
        matches!(
            self,
            Config(_) | NotOurs(_) | OtherNode { .. } | OtherCluster { .. } | NoCluster(_)
        )
    }

    pub(crate) fn damaged(path: &Path, cause: impl Display) -> Self {
        Self::Damaged { path: path.into(), cause: cause.to_string() }
    }

    /// For work that cannot wait for a file to be mended: the node must be repaired as a whole.
    pub(crate) fn beyond_mending(self) -> Self {
        match self {
            Self::Mending { path, cause } => Self::Damaged { path, cause },
            other => other,
        }
    }

    pub(crate) fn disk(path: &Path, cause: impl Display) -> Self {
        Self::Disk { path: path.into(), cause: cause.to_string() }
    }

    pub(crate) fn internal(cause: impl Display) -> Self {
        Self::Internal(cause.to_string())
    }
}
