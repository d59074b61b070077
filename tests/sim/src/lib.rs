//! A seeded simulator: several real switches, with their trunks, under delay, broken links,
//! partitions, restarts, and stalled and dying processes.
//!
//! Each step does one thing that could happen next, chosen by the seed, so a seed replays its run
//! exactly. The checks see only what clients see, and what a switch reports of its load.

mod audit;
mod client;
mod dispatcher;
mod history;
mod load;
mod network;
mod plant;
mod stream;
mod world;

use std::{fmt, panic};

pub use crate::{
    history::Tally,
    load::{Figures, Scenario},
    plant::Plant,
};

/// A promise of the switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    /// Each send ends exactly once, by its deadline.
    OneDisposition,
    /// What the sender is told is what happened.
    TrueDisposition,
    NoDuplicate,
    /// Specific messages keep their order, and ordered ones leave no gap.
    Order,
    /// A connection loses, repeats and reorders nothing.
    WholeStreams,
    Limits,
    /// No message waits beside a free slot.
    NoIdleWait,
    /// Once the faults are over, calls succeed.
    Recovery,
    NothingLeft,
    /// The switch neither panics nor blames a client that keeps the protocol.
    Soundness,
}

/// A broken promise.
#[derive(Debug)]
pub struct Broken {
    pub promise: Promise,
    pub detail: String,
}

impl fmt::Display for Broken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.promise, self.detail)
    }
}

type Checked = Result<(), Broken>;

/// Breaks off the run unless a condition holds.
macro_rules! ensure {
    ($condition:expr, $promise:ident, $($detail:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            let (promise, detail) = ($crate::Promise::$promise, format!($($detail)+));
            return Err($crate::Broken { promise, detail });
        }
    };
}
use ensure;

/// Runs one seed. `verbose` prints every frame.
pub fn run(seed: u64, plant: Option<Plant>, verbose: bool) -> Result<Tally, Broken> {
    panic::catch_unwind(|| world::World::new(seed, plant, verbose).run())
        .unwrap_or_else(|_| Err(Broken { promise: Promise::Soundness, detail: "panicked".into() }))
}
