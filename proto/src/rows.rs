//! The defaults of table rows.

use std::time::Duration;

use crate::v1::Class;

impl Class {
    /// How many processes each node may start.
    pub fn most(&self) -> u32 {
        self.max.unwrap_or(4)
    }

    /// How many idle processes each node may keep.
    pub fn most_idle(&self) -> u32 {
        self.max_idle.unwrap_or(self.most())
    }

    /// How long a started process may be idle.
    pub fn idle_timeout(&self) -> Duration {
        Duration::from_millis(self.idle_timeout_ms.unwrap_or(60_000))
    }

    /// How long a started process may take to attach.
    pub fn start_timeout(&self) -> Duration {
        Duration::from_millis(self.start_timeout_ms.unwrap_or(30_000))
    }
}
