//! The client verbs of the `trunkline` command, built on the client library and the public API.
//!
//! This crate is a part of that command: its Rust interface may change in any release.

mod admin;
mod bench;
mod codes;
mod connect;
mod context;
mod duration;
mod exit;
mod import;
mod input;
mod output;
mod signals;
mod tables;
mod verbs;

pub use admin::Admin;
pub use connect::Connect;
pub use context::{Context, Starting, user_folder};
pub use exit::{Usage, report};
pub use output::{keep_output_private, note};
pub use signals::Signals;
pub use tables::SettingsFile;
pub use verbs::Verb;

/// For property tests, which must do the same in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
