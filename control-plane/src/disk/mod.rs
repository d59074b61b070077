//! The data directory, and the one file format that is our own.

mod directory;
pub(crate) mod room;
pub(crate) mod sealed;

pub(crate) use directory::{Directory, Repair, Stamp};
