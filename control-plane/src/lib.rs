//! Trunkline's control plane: the tables of nodes, LIDs, NADs, classes and users, and the journal
//! of audited messages, each kept by Raft.
//!
//! A write is acknowledged only once a quorum has synced it. Without a quorum a node keeps the
//! tables that it has, and refuses to change them.
//!
//! A node calls [`ControlPlane::open`], serves [`ControlPlane::peer_routes`] on its NADs, and then
//! calls [`ControlPlane::start`]. It is ready after [`ControlPlane::catch_up`].
//!
//! Inside, `group` runs Raft for any state machine, `tables` and `journal` are the machines, `peer`
//! carries Raft between nodes, `admission` gets a node into a cluster, `membership` changes who is in it,
//! `repair` replaces damaged files, and `control` is the public service. `roll_call` asks the
//! members how they are, and from the answers `level` raises the cluster's level, `clock` agrees on
//! the time, and `copies` tells who holds the journal.
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

mod admission;
mod backup;
mod clock;
mod control;
mod copies;
mod disk;
mod error;
mod group;
mod journal;
mod level;
mod membership;
mod peer;
mod plane;
mod recovery;
mod repair;
mod roll_call;
mod shared;
mod tables;
mod tasks;

use std::{
    env::consts::{ARCH, OS},
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use trunkline_proto::level::{FIRST_LEVEL, LEVEL};

pub use clock::Clock;
pub use error::Error;
pub use group::RaftStats;
pub use journal::{Attempt, Dispatcher, Ending, FileStats, Journal, Room, Round, Storage};
pub use plane::ControlPlane;
pub use recovery::recover;
pub use tables::secrets::password_matches;

/// Makes a lazy channel to a NAD's `host:port`. It supplies TLS, a connect timeout, and the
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

impl Config {
    /// Checks the settings, and folds names and addresses to lower case.
    fn checked(mut self) -> Result<Self, Error> {
        let name = trunkline_proto::name::place(&self.name);
        self.name = name.map_err(|error| Error::Config(format!("--name: {error}")))?;
        for (flag, addresses) in [("--join", &mut self.join), ("--advertise", &mut self.nads)] {
            for address in addresses {
                let checked = tables::address(address);
                *address = checked.map_err(|error| Error::Config(format!("{flag}: {error}")))?;
            }
        }
        if self.nads.is_empty() {
            return Err(Error::Config("the node has no NAD; give it a --nad".into()));
        }
        if self.snapshot_every == 0 {
            return Err(Error::Config("snapshots cannot be 0 entries apart; use 1 or more".into()));
        }
        if !(FIRST_LEVEL..=LEVEL).contains(&self.max_level) {
            let cure =
                format!("this release has levels {FIRST_LEVEL} to {LEVEL}; give one of those");
            return Err(Error::Config(format!("--max-level: {cure}")));
        }
        Ok(self)
    }
}

/// Who makes a request. The node, having checked the right, puts it in the request's extensions.
#[derive(Debug, Clone, Default)]
pub struct Caller {
    pub user: String,
    pub admin: bool,
}

impl Caller {
    fn of<T>(request: &tonic::Request<T>) -> Self {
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

fn platform() -> String {
    format!("{OS}-{ARCH}")
}

/// Locks a mutex even if a holder has panicked, which the driver reports by itself.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For property tests, which must do the same in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
