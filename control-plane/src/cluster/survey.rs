//! Calls the roll now and then, to agree on the time and to raise the cluster's level.

use std::time::Duration;

use futures_util::TryFutureExt;
use tokio::time::timeout;

use super::{level, shared::Shared};

/// How often a node reads the voters' clocks.
const SURVEY_EVERY: Duration = Duration::from_secs(5);

/// How often a leader looks whether the last member has been upgraded.
const UPGRADE_SURVEY_EVERY: Duration = Duration::from_secs(1);

/// A clock that is further out than this is logged.
const NOTABLE_SKEW_MS: u64 = 5000;

/// Keeps reading the voters' clocks, and raises the cluster's level when that is due.
pub(crate) async fn run(shared: &Shared, me: u64) {
    let (mut view, mut leader) = (shared.view.clone(), shared.group.leader.clone());
    let mut was_skewed = false;
    loop {
        let tables = view.borrow_and_update().tables.clone();
        let leads = *leader.borrow_and_update() == Some(me);
        let may_raise = leads && tables.cluster_level() < shared.level();
        let voters = tables.nodes.iter().filter(|node| node.voter).map(|node| node.raft_id);
        shared.clock.set_voters(&voters.collect::<Vec<_>>(), me);
        let answers = shared.roll_call(|node| node.voter || may_raise).await;
        if may_raise {
            level::raise_if_supported(shared, &answers).await;
        }
        was_skewed = report_skew(shared.clock.skew_ms(), was_skewed);
        shared.journal.count_time();

        let reseated = view.wait_for(|view| view.tables.nodes != tables.nodes).map_ok(drop);
        let news = async {
            tokio::select! {
                Ok(()) = reseated => {}
                Ok(()) = leader.changed() => {}
                else => std::future::pending().await,
            }
        };
        _ = timeout(if may_raise { UPGRADE_SURVEY_EVERY } else { SURVEY_EVERY }, news).await;
    }
}

/// Logs when this node's clock goes wrong, or comes right. Says whether it is wrong.
fn report_skew(skew_ms: i64, was_skewed: bool) -> bool {
    let is_skewed = skew_ms.unsigned_abs() > NOTABLE_SKEW_MS;
    let (seconds, way) = (skew_ms.unsigned_abs() / 1000, if skew_ms > 0 { "fast" } else { "slow" });
    match (was_skewed, is_skewed) {
        (false, true) => tracing::warn!(
            event = "node",
            "this node's clock is {seconds} s {way}, by the voters' clocks; set it, or run NTP"
        ),
        (true, false) => {
            tracing::info!(event = "node", "this node's clock agrees with the voters'")
        }
        _ => {}
    }
    is_skewed
}
