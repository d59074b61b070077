//! Asks members how they are. The answers are soft state: nothing here is stored.

use std::time::Duration;

use futures_util::future::{TryFutureExt, join_all, select_ok};
use tokio::time::timeout;
use trunkline_proto::{level::stated_level, peer::GreetResponse, v1::Node};

use crate::{level, shared::Shared};

/// How often a node reads the voters' clocks.
const SURVEY_EVERY: Duration = Duration::from_secs(5);

/// How often a leader looks whether the last member has been upgraded.
const UPGRADE_SURVEY_EVERY: Duration = Duration::from_secs(1);

/// A clock that is further out than this is logged.
const NOTABLE_SKEW_MS: u64 = 5000;

/// A member, and what it said.
pub(crate) struct Answer {
    pub(crate) node: Node,
    /// Absent if it did not answer.
    pub(crate) greeting: Option<GreetResponse>,
}

impl Answer {
    /// The highest level that the member supports, if it answered.
    pub(crate) fn level(&self) -> Option<u32> {
        self.greeting.as_ref().map(|greeting| stated_level(greeting.level))
    }
}

impl Shared {
    /// What this node says of itself to whoever asks.
    pub(crate) fn greeting(&self) -> GreetResponse {
        GreetResponse {
            name: self.member.name.clone(),
            directory_id: self.member.directory_id.clone(),
            cluster_id: self.cluster_id.get().cloned().unwrap_or_default(),
            bootstrap: self.bootstrap,
            run_id: self.run_id.clone(),
            level: self.level(),
            unix_ms: trunkline_proto::unix_ms(),
            journal: Some(self.journal.copy()),
            ..GreetResponse::default()
        }
    }

    /// Asks the chosen members, this node among them, all at once.
    pub(crate) async fn roll_call(&self, chosen: impl Fn(&Node) -> bool) -> Vec<Answer> {
        let tables = self.tables();
        let ask = async |node: &Node| Answer { node: node.clone(), greeting: self.ask(node).await };
        let chosen: Vec<_> = tables.nodes.iter().filter(|node| chosen(node)).collect();
        join_all(chosen.into_iter().map(ask)).await
    }

    async fn ask(&self, node: &Node) -> Option<GreetResponse> {
        let directory_id = self.view.borrow().members.get(&node.raft_id)?.directory_id.clone();
        if directory_id == self.member.directory_id {
            return Some(self.greeting());
        }
        let addresses = self.peers.addresses(node.raft_id);
        let ask_at = async |address: &String| {
            let greeting = self.peers.greet(address, None).await.map_err(drop)?;
            // The address of a node that is down may have passed to another.
            if greeting.directory_id == directory_id { Ok(greeting) } else { Err(()) }
        };
        let asks: Vec<_> = addresses.iter().map(|address| Box::pin(ask_at(address))).collect();
        if asks.is_empty() {
            return None;
        }
        let (greeting, _) = select_ok(asks).await.ok()?;
        if node.voter && greeting.unix_ms != 0 {
            self.clock.hear(node.raft_id, greeting.unix_ms);
        }
        Some(greeting)
    }
}

/// Keeps reading the voters' clocks, and raises the cluster's level when that is due.
pub(crate) async fn survey(shared: &Shared, me: u64) {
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
