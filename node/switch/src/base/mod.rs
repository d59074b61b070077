//! The vocabulary that all parts share. Nothing here holds a switch's state.

mod ids;
mod limits;
mod meter;
mod op;
mod outbox;
mod rights;
mod time;

use trunkline_proto::{
    name::{BadName, CLIENT_CLASS},
    v1::{Disposition, Failure},
};

pub(crate) use self::{
    ids::*,
    meter::Meter,
    op::{Offer, Op, Outcome, Purpose, Relayed, Stage, Target, timeout},
    outbox::{BATCH_BYTES, Outbox, unpinned, weight},
    time::{Deadlines, Widening},
};
pub use self::{
    ids::{Lane, Link, SessionId},
    limits::{Amount, Limits},
    rights::{Identity, Right, check, is_in_range, suits_station},
};

/// A reply up to this size is passed on whatever the budget: a refusal would be no smaller.
pub(crate) const SMALL_REPLY_BYTES: usize = 1 << 10;

/// A process's own words are cut to this many bytes.
const REASON_BYTES: usize = 8 << 10;

/// What a switch is.
#[derive(Debug, Clone)]
pub struct Config {
    pub node: String,
    pub incarnation: u64,
    pub cluster_id: String,
    /// The highest level that its trunks may speak.
    pub level: u32,
    pub limits: Limits,
}

/// A client broke the protocol, and its session has been closed.
#[derive(Debug)]
pub struct Violation(pub String);

/// For keys that clients choose, and could otherwise choose to collide.
pub(crate) type SeededMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// Hash maps have no useful order, and the order of effects must be that of their causes.
pub(crate) fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort_unstable();
    items
}

/// A number for a 32-bit field of a frame.
pub(crate) fn saturate(number: impl TryInto<u32>) -> u32 {
    number.try_into().unwrap_or(u32::MAX)
}

/// A process's own words, cut to size.
pub(crate) fn reason(text: &str) -> &str {
    match text {
        "" => "it gave no reason",
        _ => &text[..text.floor_char_boundary(REASON_BYTES)],
    }
}

pub(crate) fn bad_address(error: BadName) -> Failure {
    Failure::refused(Disposition::BadGenericName, error.to_string())
}

pub(crate) fn not_attached(name: &str) -> Failure {
    let message = format!("{name} is not attached; {}", find_another(name));
    Failure::refused(Disposition::BadInstance, message)
}

/// The cure for a specific name that is out of date.
pub(crate) fn find_another(name: &str) -> String {
    match name.split_once('@') {
        Some((class, _)) if class != CLIENT_CLASS => format!("call {class:?} for a live process"),
        _ => "`trunkline ps --all` lists the live processes".into(),
    }
}
