//! What a node tells its control plane.

use std::{path::PathBuf, sync::Arc, time::Duration};

/// Makes a lazy channel to a NAD's `host:port`, or to a [relayed](crate::relayed) address. It supplies TLS, a connect timeout, and the
/// keepalive by which a silent peer is noticed.
pub type Dialer = Arc<dyn Fn(&str) -> tonic::transport::Channel + Send + Sync>;

/// The usual [`Config::snapshot_every`].
pub const SNAPSHOT_EVERY: u64 = 1024;

/// The usual [`Config::tick`].
pub const TICK: Duration = Duration::from_millis(50);

/// The largest request that the Control service takes.
pub const MESSAGE_BYTES: usize = 64 << 20;

/// How to run a node's control plane.
#[derive(Clone)]
pub struct Config {
    /// The node's name.
    pub name: String,
    /// The data directory.
    pub data: PathBuf,
    /// Found a cluster, if the directory has none and every `join` peer answers that it has none.
    pub bootstrap: bool,
    /// NAD addresses of other nodes. They are dialled at every start, beside the stored ones.
    pub join: Vec<String>,
    /// The `host:port` at which other nodes reach each of this node's listeners.
    pub nads: Vec<String>,
    /// How to reach other nodes.
    pub dialer: Dialer,
    /// How many entries of the log lie between snapshots.
    pub snapshot_every: u64,
    /// Raft's unit of time. Heartbeats are two apart, and an election begins after eight or more.
    pub tick: Duration,
    /// The highest level that this node says it supports, and so lets its cluster rise to.
    pub max_level: u32,
}

/// Who makes a request. The node, having checked the right, puts it in the request's extensions.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub user: String,
    pub admin: bool,
}

impl Caller {
    pub(crate) fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get().cloned().unwrap_or_default()
    }
}

/// Who a node is in this run.
#[derive(Debug, Clone)]
pub struct Identity {
    /// The random id that the cluster got when it was founded.
    pub cluster_id: String,
    /// Never repeats for a node's name, not even in a cluster that is restored from a backup.
    pub incarnation: u64,
}
