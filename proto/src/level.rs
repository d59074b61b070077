//! Levels: how nodes of different releases know what all of them understand.
//!
//! A release supports every level up to [`LEVEL`]. A cluster's level is in its tables. It rises
//! once every member supports the next, and never falls. Whatever an earlier release would not
//! understand, on the wire or on the disk, is a [`Feature`], and waits for its level.

use crate::v1::Tables;

/// The highest level that this release supports.
pub const LEVEL: u32 = 2;

/// The level of the first release, which states none.
pub const FIRST_LEVEL: u32 = 1;

/// Something that may be used only once the cluster has reached a level.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Feature {
    /// The level that brought it.
    pub level: u32,
    /// What a refusal calls it.
    pub name: &'static str,
}

impl Feature {
    /// The journal measures ages in running time, and no clock alone expires anything.
    pub const STEADY_TIME: Self = Self { level: 2, name: "measuring ages in running time" };
    /// Incarnations count on from the time at which a cluster last had one node.
    pub const INCARNATION_BASE: Self = Self { level: 2, name: "dating incarnations" };
    /// Large Raft messages travel in pieces, and each piece gets a receipt.
    pub const RECEIPTS: Self = Self { level: 2, name: "receipts for Raft's messages" };
    /// The journal goes on without records of which no node has a sound copy.
    pub const HOLES: Self = Self { level: 2, name: "setting damaged messages aside" };
    /// Slots are allocated by demands and grants. A trunk keeps nothing that a rollback could
    /// meet, so it uses this as soon as its own two ends support it.
    pub const GRANTS: Self = Self { level: 2, name: "allocating by grants" };
    /// A NAD's row may say that its node passes traffic on.
    pub const RELAYS: Self = Self { level: 2, name: "a relay" };
}

/// The level that a field states. The first release leaves every such field at zero.
pub fn stated_level(field: u32) -> u32 {
    field.max(FIRST_LEVEL)
}

impl Tables {
    /// The cluster's level.
    #[doc(hidden)]
    pub fn cluster_level(&self) -> u32 {
        stated_level(self.level)
    }

    /// Whether every member knows a feature.
    #[doc(hidden)]
    pub fn allows(&self, feature: Feature) -> bool {
        self.cluster_level() >= feature.level
    }
}
