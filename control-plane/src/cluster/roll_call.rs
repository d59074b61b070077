//! Asks members how they are. The answers are soft state: nothing here is stored.

use futures_util::future::join_all;
use trunkline_proto::{level::stated_level, peer::GreetResponse, v1::Node};

use super::shared::Shared;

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
            relayed_ids: self.peers.relayed_ids(),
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
        let directory_id = &directory_id;
        let ask_at = |address: String| async move {
            let greeting = self.peers.greet(&address, None).await?;
            // The address of a node that is down may have passed to another.
            match greeting.directory_id == *directory_id {
                true => Ok(greeting),
                false => Err("another node listens there".into()),
            }
        };
        let greeting = self.peers.first_answer(node.raft_id, ask_at).await.ok()?;
        if node.voter && greeting.unix_ms != 0 {
            self.clock.hear(node.raft_id, greeting.unix_ms);
        }
        Some(greeting)
    }
}
