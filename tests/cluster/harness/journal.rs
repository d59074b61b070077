//! Looking at a node's journal.

use serde_json::Value;
use trunkline_client::{JournalEntry, Restored};

use super::{Cluster, Node, eventually, soon, until};

impl Node {
    /// A class's row of `queue list`.
    pub(crate) async fn queue(&self, class: &str) -> Value {
        self.run(&format!("queue list {class} -o json")).await.json()[0].take()
    }

    /// Waits until a field of that row has a value.
    pub(crate) async fn queue_has(&self, class: &str, field: &str, value: u64) {
        until(async || self.queue(class).await[field] == value).await;
    }

    /// All that its journal has of a class.
    pub(crate) async fn history(&self, class: &str) -> Vec<JournalEntry> {
        let (mut replay, mut entries) = (self.options().replay(class), Vec::new());
        while let Some(Restored::Replayed(entry)) = soon(replay.next()).await.unwrap() {
            entries.push(entry);
        }
        entries
    }
}

impl Cluster {
    /// The number of the journal's leader, as the first node sees it.
    pub(crate) async fn journal_leader(&self) -> usize {
        eventually(async || self[1].view().await.journal_leader.strip_prefix('n')?.parse().ok())
            .await
    }

    /// Adds or replaces an audited class with no command.
    pub(crate) async fn audited(&self, arguments: &str) {
        self[1].run(&format!("class add --replace --audited {arguments}")).await.ok();
    }
}
