//! What a node does as a member of a cluster.
//!
//! `roll_call` asks the members how they are. From the answers, `level` raises the cluster's level,
//! `copies` tells who holds the journal, `last_relay` who needs a relay, and `survey` agrees on the time.
//! `membership` changes who is in the cluster, `admission` gets this node into it, and
//! `repair` gets it back in with sound files.

pub(crate) mod admission;
pub(crate) mod copies;
pub(crate) mod last_relay;
pub(crate) mod level;
pub(crate) mod membership;
pub(crate) mod repair;
mod roll_call;
pub(crate) mod shared;
pub(crate) mod survey;
