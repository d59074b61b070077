//! What operators and tests may see of a switch.

use std::time::Instant;

use trunkline_proto::{
    name::SpecificName,
    v1::{self as api, Failure},
};

use super::Switch;
use crate::{
    base::{Identity, Op, Process, Purpose, Stage, saturate, sorted},
    catalog::{Catalog, Node},
    observe::{Orders, ProcessReport},
};

/// How much a switch has in hand.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Load {
    pub processes: usize,
    /// Sends of its processes that have not ended.
    pub pending: usize,
    /// The tickets, demands and staged messages that it keeps for origins.
    pub waiting: usize,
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
            processes: self.clients.processes().len(),
            pending: self.origin.pending(),
            waiting: self.destination.waiting(),
            deliveries: self.destination.deliveries(),
            connections: self.connections.len(),
            launches: self.pools.launches(),
            classes: self.shared.catalog.classes().len(),
            timers: self.origin.timers()
                + self.destination.timers()
                + self.pools.timers()
                + self.connections.timers(),
            memory_bytes: self.shared.budget.memory(),
        }
    }

    /// The inner state, in words, for a bug report. It holds nothing of any message.
    pub fn dump(&self) -> Vec<(String, String)> {
        let catalog = &self.shared.catalog;
        let mut lines = vec![
            ("limits".into(), format!("{:?}", self.shared.budget.limits())),
            ("load".into(), format!("{:?}", self.load())),
        ];
        for id in catalog.other_nodes() {
            let Node { name, member, incarnation, answer_time, .. } = catalog.node(id);
            let state = format!(
                "member {member}, up {}, incarnation {incarnation}, answers within {answer_time:?}, {}",
                catalog.is_up(id),
                self.trunks.describe(id)
            );
            lines.push((format!("trunk.{name}"), state));
        }
        for id in catalog.classes() {
            let mut state = format!(
                "{:?}, {} promised, waiting {:?}",
                self.destination.totals(id),
                self.destination.promised(id, catalog),
                self.origin.waiting_for(id)
            );
            for server in &catalog.class(id).servers {
                let name = &catalog.node(server.node).name;
                let sent = self.origin.sent_to(id, server.node);
                state += &format!("; {name} has {:?}, and {sent} sent", server.stock);
            }
            lines.push((format!("class.{}", catalog.class(id).name), state));
        }
        lines
    }

    /// The members to which this node has no working trunk.
    pub fn unreachable(&self) -> impl Iterator<Item = &str> {
        self.shared.catalog.unreachable().map(|node| &*self.shared.catalog.node(node).name)
    }

    /// The last incarnation of a node that this one has heard; zero if none.
    pub fn incarnation_of(&self, node: &str) -> u64 {
        self.shared
            .catalog
            .find_node(node)
            .map_or(0, |node| self.shared.catalog.node(node).incarnation)
    }

    /// This node's status, as far as the switch knows it.
    pub fn status(&self) -> api::NodeStatus {
        let catalog = &self.shared.catalog;
        let up = catalog.other_nodes().filter(|&node| catalog.is_up(node));
        api::NodeStatus {
            name: catalog.here().name.to_string(),
            incarnation: catalog.here().incarnation,
            up: true,
            trunks: sorted(up.map(|node| catalog.node(node).name.to_string())),
            processes: saturate(
                self.clients.processes().filter(|process| process.is_worker()).count(),
            ),
            pending: self.origin.pending() as u64,
            memory_bytes: self.shared.budget.memory() as u64,
            memory_budget_bytes: self.shared.budget.limits().memory_bytes as u64,
            draining: self.is_draining(),
            late_replies: self.origin.late_replies() + self.destination.late_replies(),
            ..api::NodeStatus::default()
        }
    }

    pub fn stats(&mut self) -> api::NodeStats {
        let catalog = &self.shared.catalog;
        let classes = self.observer.stats.report(catalog, |class, stats| {
            let totals = self.destination.totals(class);
            stats.waiting += saturate(self.origin.waiting_for(class).count);
            stats.processes += totals.attached;
            stats.launched += self.pools.stock(class).launched;
            stats.slots += totals.slots;
            stats.free_slots += totals.free;
        });
        api::NodeStats {
            node: catalog.here().name.to_string(),
            incarnation: catalog.here().incarnation,
            classes,
        }
    }

    /// This node's processes, oldest first.
    pub fn list_processes(
        &self,
        now: Instant,
        wanted: &api::ListProcessesRequest,
    ) -> Vec<api::ProcessStatus> {
        let is_wanted = |process: &Process| match wanted.class.as_str() {
            "" => wanted.all || process.is_worker(),
            class => {
                let is_nodes = self.clients.session(process.session).identity == Identity::Node;
                class.eq_ignore_ascii_case(process.class_name())
                    && (process.class.is_some() || !is_nodes)
            }
        };
        let describe = |process: &Process| {
            let receiver = self.destination.receiver(process.instance);
            api::ProcessStatus {
                name: process.name.to_string(),
                class: process.class_name().into(),
                node: self.shared.catalog.here().name.to_string(),
                free_slots: receiver.free,
                working: receiver.holding.max(receiver.used),
                pending: saturate(self.origin.sender(process.instance).pending.count),
                connections: saturate(self.connections.count_of(process.instance)),
                received: receiver.received,
                age_ms: now.saturating_duration_since(process.attached_at).as_millis() as u64,
                launched: process.launch.is_some(),
                stopping: receiver.is_stopping,
                user: self.shared.budget.user(process.account).name.clone(),
            }
        };
        let all = self.clients.oldest_first();
        all.iter().filter(|process| is_wanted(process)).map(|process| describe(process)).collect()
    }

    /// Gives orders to a process's debugger, and reads its live log after `log_after`.
    pub fn debug(
        &mut self,
        now: Instant,
        name: &SpecificName,
        orders: &Orders,
        log_after: Option<u64>,
    ) -> Result<api::DebugResponse, Failure> {
        let process = self.find_process(name)?;
        self.shared.now = self.shared.now.max(now);
        let report = match orders.asks_for_state() {
            true => ProcessReport {
                summary: self.summary_of(&process),
                pending: self.pending_of(&process),
            },
            false => ProcessReport::default(),
        };
        Ok(self.observer.debuggers.order(&process, orders, log_after, report, self.shared.now))
    }

    fn summary_of(&self, process: &Process) -> Vec<String> {
        let receiver = self.destination.receiver(process.instance);
        let sender = self.origin.sender(process.instance);
        let either = |holds, yes, no| if holds { yes } else { no };
        let mut lines = vec![
            format!(
                "{}: {} {:.3}s ago{}",
                process.name,
                either(process.launch.is_some(), "started by the switch, attached", "attached"),
                (self.shared.now - process.attached_at).as_secs_f64(),
                either(receiver.is_stopping, ", asked to stop", "")
            ),
            format!(
                "slots: {} free, {} used; {} messages received",
                receiver.free, receiver.used, receiver.received
            ),
            format!(
                "inbox: {}, {} messages, {} bytes",
                either(receiver.inbox.is_open, "open", "not open"),
                receiver.inbox.unanswered.count,
                receiver.inbox.unanswered.bytes
            ),
            format!(
                "sends pending: {}, {} bytes; alarms {}",
                sender.pending.count,
                sender.pending.bytes,
                either(receiver.alarms_armed, "armed", "not armed")
            ),
            format!(
                "its client has {} bytes to read",
                self.clients.session(process.session).unread_bytes()
            ),
        ];
        let shut = sorted(sender.paths.shut()).into_iter();
        lines.extend(shut.map(|to| format!("the path to {to} needs a resync")));
        lines
    }

    fn pending_of(&self, process: &Process) -> Vec<String> {
        let instance = process.instance;
        let catalog = &self.shared.catalog;
        let ops = self.origin.select(|op| op.sender.instance == instance).into_iter();
        let ops = ops.filter_map(|id| self.origin.op(id));
        let mut lines: Vec<_> = ops.map(|op| describe_op(op, catalog, self.shared.now)).collect();
        lines.extend(self.destination.describe_deliveries(instance, catalog));
        lines.extend(self.connections.describe(instance));
        let receiver = self.destination.receiver(instance);
        if receiver.free > 0 {
            lines.push(format!("{} slots wait for work", receiver.free));
        }
        if receiver.inbox.tickets() > 0 {
            lines.push(format!("{} messages are held for its inbox", receiver.inbox.tickets()));
        }
        if receiver.has_unread_alarm {
            lines.push("an alarm is unread".into());
        }
        if lines.is_empty() {
            lines.push("nothing is pending".into());
        }
        lines
    }
}

fn describe_op(op: &Op, catalog: &Catalog, now: Instant) -> String {
    let what = match op.purpose {
        Purpose::Call => "call",
        Purpose::OneWay => "message",
        Purpose::Alarm => "alarm",
        Purpose::Connect(_) => "offer of a connection",
        Purpose::HandOver(_) => "hand-over",
    };
    let stage = match op.stage {
        Stage::Sent(node) => format!("sent to {}", catalog.node(node).name),
        _ => "waiting for room".into(),
    };
    let to = catalog.describe(&op.target);
    let left = op.deadline.saturating_duration_since(now).as_secs_f64();
    format!("id {}: {what} to {to}, {} bytes, {stage}, {left:.3}s left", op.request, op.size)
}
