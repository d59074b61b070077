//! The nodes, and whether each can be reached.

use std::{hash::BuildHasher, ops::Range, sync::Arc, time::Duration};

use foldhash::quality::FixedState;
use trunkline_proto::{
    name::SpecificName,
    v1::{self as api, Disposition, Failure},
};

use super::Catalog;
use crate::base::{Config, HERE, NodeId, find_another};

/// What the two switches may add to a round trip, between them, while they wait for a core.
const SCHEDULING_DELAY: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(crate) struct Node {
    pub(crate) name: Arc<str>,
    /// It is in the node table.
    pub(crate) member: bool,
    /// It was, and is no longer. Its trunk lasts while it drains, and gets no new link.
    pub(crate) removed: bool,
    /// The last that was heard of; zero if none.
    pub(crate) incarnation: u64,
    /// Every lane of its trunk has a working link.
    pub(crate) linked: bool,
    /// All its adverts have arrived in this life of the trunk.
    pub(crate) introduced: bool,
    /// How long its answer to a frame may take, with a margin. Zero for this node, and for one
    /// whose round trip has not been measured.
    pub(crate) answer_time: Duration,
    /// Decides between nodes that are otherwise equal. Each node ranks the others differently, so that
    /// they do not all choose the same one.
    pub(crate) rank: u64,
}

impl Node {
    pub(super) fn here(config: &Config) -> Self {
        Self {
            name: config.node.as_str().into(),
            member: true,
            incarnation: config.incarnation,
            linked: true,
            introduced: true,
            ..Self::default()
        }
    }

    /// Whether new work may go to it.
    pub(crate) fn is_up(&self) -> bool {
        self.linked && self.introduced
    }
}

impl Catalog {
    pub(crate) fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node]
    }

    pub(crate) fn here(&self) -> &Node {
        &self.nodes[HERE]
    }

    pub(crate) fn is_up(&self, node: NodeId) -> bool {
        self.nodes[node].is_up()
    }

    /// Every node, this one included.
    pub(crate) fn nodes(&self) -> Range<NodeId> {
        HERE..self.nodes.len()
    }

    pub(crate) fn other_nodes(&self) -> Range<NodeId> {
        HERE + 1..self.nodes.len()
    }

    /// The answer time of the farthest node.
    pub(crate) fn longest_answer_time(&self) -> Duration {
        self.nodes.iter().map(|node| node.answer_time).max().unwrap_or_default()
    }

    /// The members to which this node has no working trunk.
    pub(crate) fn unreachable(&self) -> impl Iterator<Item = NodeId> {
        self.nodes().filter(|&node| self.nodes[node].member && !self.is_up(node))
    }

    pub(crate) fn find_node(&self, name: &str) -> Option<NodeId> {
        self.nodes.iter().position(|node| &*node.name == name)
    }

    /// Finds or makes a node's record.
    pub(crate) fn node_named(&mut self, name: &str) -> NodeId {
        self.find_node(name).unwrap_or_else(|| {
            let rank = FixedState::default().hash_one((&self.here().name, name));
            self.nodes.push(Node { name: name.into(), rank, ..Node::default() });
            self.nodes.len() - 1
        })
    }

    pub(super) fn set_members(&mut self, rows: &[api::Node]) {
        for node in &mut self.nodes[HERE + 1..] {
            node.removed |= node.member;
            node.member = false;
        }
        for row in rows {
            let node = self.node_named(&row.name);
            self.nodes[node].member = true;
            self.nodes[node].removed = false;
        }
        self.drop_adverts_of_removed_nodes();
    }

    pub(crate) fn trunk_began(&mut self, node: NodeId, incarnation: u64) {
        self.nodes[node].incarnation = incarnation;
    }

    pub(crate) fn set_linked(&mut self, node: NodeId, linked: bool) {
        self.nodes[node].linked = linked;
    }

    pub(crate) fn set_round_trip(&mut self, node: NodeId, round_trip: Duration) {
        self.nodes[node].answer_time = round_trip * 5 / 4 + SCHEDULING_DELAY;
    }

    /// A node has sent all its adverts, so those left from an earlier life of its trunk are void.
    pub(crate) fn set_introduced(&mut self, node: NodeId) {
        self.nodes[node].introduced = true;
        for class in self.classes.values_mut() {
            class.servers.retain(|server| !(server.node == node && server.stale));
        }
    }

    /// Keeps a lost node's adverts, since its processes may only be out of reach.
    pub(crate) fn trunk_ended(&mut self, node: NodeId) {
        self.nodes[node].linked = false;
        self.nodes[node].introduced = false;
        self.nodes[node].answer_time = Duration::ZERO;
        for server in self.classes.values_mut().flat_map(|class| &mut class.servers) {
            server.stale |= server.node == node;
        }
        self.drop_adverts_of_removed_nodes();
    }

    fn drop_adverts_of_removed_nodes(&mut self) {
        for class in self.classes.values_mut() {
            class.servers.retain(|server| !(server.stale && self.nodes[server.node].removed));
        }
    }

    /// The node of a specific name, unless the name is known to be out of date.
    pub(crate) fn locate(&self, name: &SpecificName) -> Result<NodeId, Failure> {
        let is_known = |&node: &NodeId| self.nodes[node].member || self.is_up(node);
        let node = self.find_node(&name.node).filter(is_known);
        let node = node.ok_or_else(|| Failure::no_such_place(&name.node))?;
        // A later incarnation may be true of a node that has restarted and not yet been heard.
        let known = self.nodes[node].incarnation;
        if name.incarnation < known || (node == HERE && name.incarnation > known) {
            return Err(bad_incarnation(name, known));
        }
        Ok(node)
    }

    /// As `locate`, for what will not wait for a node to come back.
    pub(crate) fn locate_reachable(&self, name: &SpecificName) -> Result<NodeId, Failure> {
        let node = self.locate(name)?;
        if self.is_up(node) && self.nodes[node].incarnation == name.incarnation {
            return Ok(node);
        }
        let message = format!(
            "{} has no trunk to the node of {name}; check the name, and see `trunkline status`",
            self.here().name
        );
        Err(Failure::refused(Disposition::NoPath, message))
    }
}

pub(crate) fn bad_incarnation(name: &SpecificName, current: u64) -> Failure {
    let node = &name.node;
    let cure = find_another(&name.to_string());
    let message = if name.incarnation < current {
        format!("{node} has restarted since {name} attached; {cure}")
    } else {
        format!("{node} is at incarnation {current}, so there is no {name}; {cure}")
    };
    Failure::refused(Disposition::BadIncarnation, message)
}
