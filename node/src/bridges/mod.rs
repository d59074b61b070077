//! The tasks that join the switch to the other nodes, to the journal, and to the built-in classes.

pub(crate) mod journal;
pub(crate) mod relay;
pub(crate) mod services;
pub(crate) mod trunks;
