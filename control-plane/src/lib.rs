//! Trunkline's control plane: the tables of nodes, LIDs, NADs, classes and users, and the journal
//! of audited messages, each kept by Raft.
//!
//! A write is acknowledged only once a quorum has synced it. Without a quorum a node keeps the
//! tables that it has, and refuses to change them.
//!
//! A node calls [`ControlPlane::open`], serves [`ControlPlane::peer_routes`] on its NADs, and then
//! calls [`ControlPlane::start`]. It is ready after [`ControlPlane::catch_up`].
//!
//! The folders are layers, and each imports only from the rows above its own:
//!
//! | Module | Owns |
//! |---|---|
//! | `base` | Settings, errors, the agreed clock, and the owner of tasks |
//! | `disk` | The data directory, sealed files, and what happens as the disk fills |
//! | `group` | Raft, for any state machine |
//! | `tables` | The tables, as one such machine |
//! | `peer` | Where the other nodes are, and the carrying of Raft's messages to them |
//! | `journal` | Audited messages, as the other machine |
//! | `cluster` | Joining, membership, repair and levels, which need both machines |
//! | `api` | The gRPC services, for operators and for other nodes |
//! | `plane` | A control plane's life: opening, starting, recovery and shutdown |
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

mod api;
mod base;
mod cluster;
mod disk;
mod group;
mod journal;
mod peer;
mod plane;
mod tables;

pub use base::{
    Caller, Clock, Config, Dialer, Error, Identity, MESSAGE_BYTES, SNAPSHOT_EVERY, TICK,
};
pub use group::RaftStats;
pub use journal::{Attempt, Dispatcher, Ending, FileStats, Journal, Room, Round, Storage};
pub use plane::{ControlPlane, recover};
pub use tables::secrets::password_matches;

/// For property tests, which must do the same in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
pub use peer::relays::{relay_delay, relayed, relayed_addresses, relays_of, split_relayed};
