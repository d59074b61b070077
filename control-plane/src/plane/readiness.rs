//! When a node is ready, and when it may stop. Both depend on the journal as well as the tables.

use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::{CATCH_UP, ControlPlane};
use crate::cluster::copies::Copies;

const LOOK_EVERY: Duration = Duration::from_millis(50);

/// How often a node that is catching up says how far it has got.
const REPORT_EVERY: Duration = Duration::from_secs(2);

impl ControlPlane {
    /// Waits, after [`Self::start`], until this node has the journal, and any vote that it is due.
    /// It logs how far it has got.
    ///
    /// It gives up if a group has no leader, or the disk no room. The node is still of use then,
    /// and goes on catching up by itself.
    pub async fn catch_up(&self) {
        let shared = &self.0.shared;
        let keep_reporting = async {
            loop {
                sleep(REPORT_EVERY).await;
                let progress = Copies::glance(shared).await.progress(&shared.member.name);
                tracing::info!("{progress} of the journal");
            }
        };
        tokio::select! {
            () = self.0.seated.cancelled() => {}
            () = self.cannot_catch_up() => {}
            never = keep_reporting => never,
        }
    }

    async fn cannot_catch_up(&self) {
        let mut give_up_at = self.0.seek_leaders_until.get().copied().unwrap_or_else(Instant::now);
        loop {
            if self.raft_stats().iter().all(|group| group.has_leader) {
                give_up_at = give_up_at.max(Instant::now() + CATCH_UP);
            }
            if Instant::now() >= give_up_at || self.lack_of_room().await.is_some() {
                return;
            }
            sleep(LOOK_EVERY).await;
        }
    }

    /// Whether this node lacks part of the journal that the others have.
    pub fn is_catching_up(&self) -> bool {
        !self.0.seated.is_cancelled() || self.journal().is_copying()
    }

    /// Refuses, with cause and cure, while other nodes need this one in order to catch up.
    pub async fn check_stopping(&self) -> Result<(), String> {
        let shared = &self.0.shared;
        if self.0.failure.borrow().is_some() {
            return Ok(());
        }
        Copies::check(shared, |copies| copies.allow_stopping(&shared.member.name)).await
    }
}
