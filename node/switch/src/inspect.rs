//! What operators and tests may see of a switch.

use std::time::Instant;

use trunkline_proto::v1 as api;

use crate::{Switch, peer::Peer, sorted};

/// How much a switch has in hand.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Load {
    pub processes: usize,
    /// Sends of its processes that have not ended.
    pub pending: usize,
    /// Places that it keeps for waiting messages.
    pub places: usize,
    /// Messages that its processes have not answered.
    pub deliveries: usize,
    /// Ends of connections, and halves of rendezvous.
    pub connections: usize,
    pub launches: usize,
    pub classes: usize,
    pub timers: usize,
    /// What counts against the memory budget.
    pub memory_bytes: usize,
}

impl Switch {
    pub fn load(&self) -> Load {
        Load {
            processes: self.processes.len(),
            pending: self.origin.ops.len(),
            places: self.destination.places.len(),
            deliveries: self.destination.deliveries.len(),
            connections: self.connections.ends.len() + self.connections.meetings.len(),
            launches: self.launches.all.len(),
            classes: self.classes.iter().count(),
            timers: self.timers.len(),
            memory_bytes: self.memory(),
        }
    }

    /// The inner state, in words, for a bug report. It holds nothing of any message.
    pub fn dump(&self) -> Vec<(String, String)> {
        let peers = self.peers[1..].iter().map(|peer| {
            let Peer { name, member, incarnation, up, trunk, .. } = peer;
            let state = format!("member {member}, up {up}, incarnation {incarnation}");
            (format!("trunk.{name}"), format!("{state}, {}", trunk.describe()))
        });
        let classes = self.classes.iter().map(|(_, class)| {
            let servers = class.servers.iter().map(|server| {
                let name = &self.peers[server.node].name;
                format!("; {name} has {:?}, and {} sent", server.stock, server.sent)
            });
            let (free, places, waiting) = (class.free, class.queue.places, class.backlog.amount);
            let state = format!("{free} free slots, {places} places, waiting {waiting:?}");
            (format!("class.{}", class.name), state + &servers.collect::<String>())
        });
        let own = [
            ("limits".into(), format!("{:?}", self.config.limits)),
            ("load".into(), format!("{:?}", self.load())),
        ];
        own.into_iter().chain(peers).chain(classes).collect()
    }

    /// The members to which this node has no working trunk.
    pub fn unreachable(&self) -> impl Iterator<Item = &str> {
        self.peers.iter().filter(|peer| peer.member && !peer.up).map(|peer| &*peer.name)
    }

    /// The last incarnation of a node that this one has heard; zero if none.
    pub fn incarnation_of(&self, node: &str) -> u64 {
        self.find_peer(node).map_or(0, |node| self.peers[node].incarnation)
    }

    /// This node's status, as far as the switch knows it.
    pub fn status(&self) -> api::NodeStatus {
        let trunks = self.peers[1..].iter().filter(|peer| peer.up);
        let serving = self.processes.values().filter(|process| process.is_worker());
        api::NodeStatus {
            name: self.config.node.clone(),
            incarnation: self.config.incarnation,
            up: true,
            trunks: sorted(trunks.map(|peer| peer.name.to_string())),
            processes: serving.count() as u32,
            pending: self.origin.ops.len() as u64,
            memory_bytes: self.memory() as u64,
            memory_budget_bytes: self.config.limits.memory_bytes as u64,
            draining: self.is_draining(),
            late_replies: self.destination.late_replies,
            ..api::NodeStatus::default()
        }
    }

    /// This node's processes, oldest first.
    pub fn list_processes(
        &self,
        now: Instant,
        wanted: &api::ListProcessesRequest,
    ) -> Vec<api::ProcessStatus> {
        let processes = sorted(self.processes.keys()).into_iter().map(|key| &self.processes[key]);
        processes
            .filter(|process| match wanted.class.as_str() {
                "" => wanted.all || process.is_worker(),
                class => {
                    let is_nodes = self.sessions[process.session].identity == crate::Identity::Node;
                    class.eq_ignore_ascii_case(process.class_name())
                        && (process.class.is_some() || !is_nodes)
                }
            })
            .map(|process| api::ProcessStatus {
                name: process.name.to_string(),
                class: process.class_name().into(),
                node: self.config.node.clone(),
                free_slots: process.free,
                working: process.holding.max(process.used),
                pending: process.pending.count as u32,
                connections: process.connections as u32,
                received: process.received,
                age_ms: now.saturating_duration_since(process.attached_at).as_millis() as u64,
                launched: process.launch.is_some(),
                stopping: process.stopping,
                user: self.account(process.session).user.name.clone(),
            })
            .collect()
    }
}
