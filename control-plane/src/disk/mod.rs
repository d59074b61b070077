//! The data directory, and the one file format that is our own.

mod directory;
pub(crate) mod known;
pub(crate) mod room;
pub(crate) mod sealed;

pub(crate) use directory::{Directory, Repair, STARTS_PER_ID, Stamp};
pub(crate) use room::Room;
