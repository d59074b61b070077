//! The allocation rule, at the origin: where a message goes, and what it waits for.
//!
//! A message goes straight to a node that seems to have a free slot. If there is none, or the
//! node answers `hold`, the message stays here and takes a place in the queue of every node that
//! serves its class. The first to have a slot says `transmit`, and the other places are
//! cancelled. So a message is bound to a node only when that node can run it.

use std::time::Duration;

use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    trace,
    v1::{Disposition, Failure, Mode},
};

use crate::{
    Lane, Switch,
    class::{ClassId, Server},
    order::{must_resync, stops},
    origin::{Backlog, Op, OpId, Purpose, Stage, Target},
    peer::{HERE, NodeIx},
};

/// How long a message waits for word of its class: a worker may be restarting, or a trunk forming.
const ORPHAN_GRACE: Duration = Duration::from_secs(2);

/// How long nodes that seem to have a free slot get to say so, before a process is started.
const START_GRACE: Duration = Duration::from_millis(20);

impl Switch {
    /// Refuses a class or place that takes no new work.
    pub(crate) fn check_open(&self, class: ClassId, within: &str) -> Result<(), Failure> {
        self.directory.check(within)?;
        let class = &self.classes[class];
        let Some(row) = &class.row else { return Ok(()) };
        if row.disabled {
            let message = format!("{0:?} is disabled; run `trunkline class enable {0}`", row.name);
            return Err(Failure::refused(Disposition::ClassDisabled, message));
        }
        if class.servers.iter().any(|server| server.stock.processes > 0) {
            return Ok(());
        }
        self.directory.check(&row.on)
    }

    /// Sends an op on its way, or has it wait.
    pub(crate) fn route(&mut self, id: OpId) {
        let op = &self.origin.ops[&id];
        match self.likely_node(op) {
            Some(node) => self.transfer(id, node),
            None => self.wait(id, true),
        }
    }

    /// A node that can probably deliver the op at once.
    fn likely_node(&self, op: &Op) -> Option<NodeIx> {
        let (class, within) = match &op.target {
            Target::Class { class, within } => (&self.classes[*class], within),
            Target::Process { node, name } => {
                let clear = op.placed.is_empty() && !self.origin.backlogs.contains_key(name);
                // A message on a trunk outlasts its deadline there, and N1 no longer counts it.
                let congested = *node != HERE
                    && !op.no_wait
                    && self.queued_bytes > self.config.limits.congested_bytes();
                return (clear && !congested && self.peers[*node].up).then_some(*node);
            }
        };
        let untried = |node| !op.placed.contains(&node) && self.directory.includes(within, node);
        if class.has_free_slot() && untried(HERE) {
            return Some(HERE);
        }
        // While others wait, no node has a slot to spare.
        if !class.backlog.ops.is_empty() && !op.no_wait {
            return None;
        }
        let spare = |server: &Server| server.stock.slots.saturating_sub(server.sent);
        let others = class.servers.iter().filter(|s| s.node != HERE && self.peers[s.node].up);
        let likely = others.filter(|server| spare(server) > 0 && untried(server.node));
        likely.max_by_key(|server| spare(server)).map(|server| server.node)
    }

    fn transfer(&mut self, id: OpId, node: NodeIx) {
        let op = &self.origin.ops[&id];
        let is_traced = op.traced.is_some();
        let (class, instance) = self.wire_address(&op.target);
        let left = op.deadline.saturating_duration_since(self.now).as_millis();
        let (from, user, audit) = match &op.relayed {
            Some(first) => (&*first.from, &first.user, Some(first.audit.clone().into())),
            None => (&*self.processes[&op.sender].name, &self.account(op.session).user.name, None),
        };
        let mut transfer = wire::Transfer {
            op: id,
            class,
            instance,
            from: from.into(),
            user: user.clone(),
            audit,
            body: op.body.clone(),
            headers: op.headers.clone(),
            timeout_ms: left.max(1).try_into().unwrap_or(u32::MAX),
            one_way: op.purpose == Purpose::OneWay,
            order: op.order.into(),
            connect: match op.purpose {
                Purpose::Connect(end) | Purpose::HandOver(end) => Some(self.joint(end).into()),
                _ => None,
            },
            run: None,
        };
        if let Target::Class { class, .. } = op.target {
            self.classes[class].server_mut(node).sent += 1;
        }
        if is_traced && let Some(context) = self.trace_transfer(id, node) {
            transfer.headers.insert(trace::HEADER.into(), context);
        }
        let op = self.origin.op(id);
        (op.stage, op.moved) = (Stage::Sent(node), self.micros);
        self.tell(node, Lane::Messages, Kind::Transfer(transfer));
    }

    fn wire_address(&self, target: &Target) -> (String, u64) {
        match target {
            Target::Class { class, .. } => (self.classes[*class].name.as_ref().into(), 0),
            Target::Process { node, name } if name.incarnation == self.peers[*node].incarnation => {
                (name.class.clone(), name.instance)
            }
            // Only an answer proves that the node has not restarted, so it is asked for nobody.
            Target::Process { name, .. } => (name.class.clone(), u64::MAX),
        }
    }

    /// Undoes the bookkeeping of an op's stage.
    pub(crate) fn leave_stage(&mut self, id: OpId, stage: Stage, target: &Target, size: usize) {
        match (stage, target) {
            (Stage::Sent(node), Target::Class { class, .. }) => {
                let server = self.classes[*class].server_mut(node);
                server.sent -= 1;
                if server.stock.processes == 0 {
                    self.dirty.insert(*class);
                }
            }
            (Stage::Unstored { .. }, _) => _ = self.audited.unstored.remove(&id),
            (Stage::Stored(sequence), Target::Class { class, .. }) => {
                self.audited.awaiting.remove(&(*class, sequence, id));
            }
            (Stage::Waiting, _) => {
                let backlog = self.backlog(target);
                backlog.ops.remove(&id);
                backlog.amount.remove(size);
                if let (true, Target::Process { name, .. }) = (backlog.ops.is_empty(), target) {
                    self.origin.backlogs.remove(name);
                }
            }
            _ => {}
        }
    }

    fn unroute(&mut self, id: OpId) {
        let op = self.origin.op(id);
        let stage = std::mem::replace(&mut op.stage, Stage::Unrouted);
        let (target, size) = (op.target.clone(), op.size);
        self.leave_stage(id, stage, &target, size);
    }

    pub(crate) fn backlog(&mut self, target: &Target) -> &mut Backlog {
        match target {
            Target::Class { class, .. } => &mut self.classes[*class].backlog,
            Target::Process { name, .. } => self.origin.backlogs.entry(name.clone()).or_default(),
        }
    }

    /// Puts an op that found no free slot in its backlog, or refuses it.
    fn wait(&mut self, id: OpId, new: bool) {
        let op = &self.origin.ops[&id];
        if let Some(failure) = self.refusal_to_wait(op, new) {
            return self.fail(id, failure);
        }
        let (target, size, doubtful) = (op.target.clone(), op.size, self.likely_node(op).is_some());
        let limit = self.config.limits.held;
        let backlog = self.backlog(&target);
        if !backlog.amount.admits(size, limit) {
            let message = format!(
                "too much already waits for {}; slow down, add workers, or raise --max-held",
                self.describe(&target)
            );
            return self.fail(id, Failure::refused(Disposition::DestinationQueueFull, message));
        }
        backlog.ops.insert(id);
        backlog.amount.add(size);
        self.origin.op(id).stage = Stage::Waiting;
        match target {
            Target::Process { node, .. } if self.peers[node].up => self.place(id, node),
            Target::Process { .. } => {}
            Target::Class { class, within } => {
                if doubtful {
                    self.review_at(class, self.now + START_GRACE);
                }
                self.consider(id, class, &within, !doubtful);
            }
        }
    }

    fn refusal_to_wait(&self, op: &Op, new: bool) -> Option<Failure> {
        if stops(op.behind, op.order) {
            return Some(must_resync(&self.describe(&op.target)));
        }
        if let Target::Class { class, .. } = op.target
            && (new || op.no_wait)
            && self.is_orphan(class)
            && self.unreachable_member(|_| true).is_none()
        {
            return Some(self.why_waiting(op));
        }
        op.no_wait.then(|| match self.why_waiting(op) {
            failure if failure.disposition() == Disposition::NoPath => failure,
            _ => {
                let target = self.describe(&op.target);
                let message =
                    format!("{target} is not ready for a message; send it again, or wait");
                Failure::refused(Disposition::NoReceivePending, message)
            }
        })
    }

    /// Sees that a waiting generic op has a place wherever it may be served, and a sponsor.
    fn consider(&mut self, id: OpId, class: ClassId, within: &str, may_start: bool) {
        for index in 0..self.classes[class].servers.len() {
            let server = &self.classes[class].servers[index];
            if self.serves(server, within) {
                self.place(id, server.node);
            }
        }
        let sponsor = self.origin.op(id).sponsor.filter(|&node| self.peers[node].up);
        self.origin.op(id).sponsor = sponsor;
        if may_start
            && sponsor.is_none()
            && let Some(node) = self.best_sponsor(class, within)
        {
            self.place(id, node);
            self.origin.op(id).sponsor = Some(node);
            self.classes[class].server_mut(node).asked += 1;
            let traced = self.origin.op(id).traced.as_ref();
            let traceparent =
                traced.map(|traced| traced.send.context.to_string()).unwrap_or_default();
            self.tell(node, Lane::Messages, Kind::Start(wire::Start { op: id, traceparent }));
        }
        if self.is_draining() && self.is_stranded(&self.origin.ops[&id], class, within) {
            return self.fail(id, self.stopping());
        }
        let (orphan, now) = (self.is_orphan(class), self.now);
        let op = self.origin.op(id);
        op.orphaned_at = orphan.then(|| op.orphaned_at.unwrap_or(now));
        match op.orphaned_at.map(|since| since + ORPHAN_GRACE) {
            Some(end) if end <= now => self.expire(id),
            Some(end) => self.review_at(class, end),
            None => {}
        }
    }

    fn serves(&self, server: &Server, within: &str) -> bool {
        server.stock.processes > 0
            && self.peers[server.node].up
            && self.directory.includes(within, server.node)
    }

    /// Whether the class has no table row, and no process that this node has heard of.
    fn is_orphan(&self, class: ClassId) -> bool {
        let class = &self.classes[class];
        let known = |server: &Server| server.stock.processes > 0;
        class.row.is_none() && !class.servers.iter().any(known)
    }

    /// Whether the tables let a node start the class's command.
    pub(crate) fn may_start(&self, class: ClassId, node: NodeIx) -> bool {
        self.classes[class].row.as_ref().is_some_and(|row| {
            !row.command.is_empty()
                && !row.disabled
                && self.directory.includes(&row.on, node)
                && self.directory.check(&row.on).is_ok()
        })
    }

    /// The node with room that runs the fewest of the class; this one among equals.
    fn best_sponsor(&self, id: ClassId, within: &str) -> Option<NodeIx> {
        let class = &self.classes[id];
        let row = class.row.as_ref().filter(|row| !row.command.is_empty())?;
        let starting = |server: &Server| {
            server.stock.launched + server.asked > server.stock.processes
                && self.peers[server.node].up
                && self.directory.includes(within, server.node)
        };
        // One TCP server takes many connections, so all that wait can share one start.
        if row.mode() == Mode::Tcp && class.servers.iter().any(starting) {
            return None;
        }
        let willing = (0..self.peers.len()).filter(|&node| node != HERE || !self.is_draining());
        let eligible = willing.filter(|&node| {
            self.peers[node].up && self.directory.includes(within, node) && self.may_start(id, node)
        });
        let loads = eligible.filter_map(|node| match class.server(node) {
            Some(server) if server.stock.blocked => None,
            Some(server) => Some((server.stock.launched + server.asked, node)),
            None => Some((0, node)),
        });
        loads.min().filter(|&(load, _)| load < row.most()).map(|(_, node)| node)
    }

    fn place(&mut self, id: OpId, node: NodeIx) {
        let op = &self.origin.ops[&id];
        if !op.placed.contains(&node) {
            let (class, instance) = self.wire_address(&op.target);
            let size = op.size.try_into().unwrap_or(u32::MAX);
            self.origin.op(id).placed.push(node);
            self.tell(
                node,
                Lane::Messages,
                Kind::Place(wire::Place { op: id, class, instance, size }),
            );
        }
    }

    pub(crate) fn review_backlog(&mut self, class: ClassId) {
        for id in self.classes[class].backlog.ops.clone() {
            let Some(Target::Class { within, .. }) = self.origin.ops.get(&id).map(|op| &op.target)
            else {
                continue;
            };
            let within = within.clone();
            match self.check_open(class, &within) {
                Ok(()) => self.consider(id, class, &within, true),
                Err(failure) => self.fail(id, failure),
            }
        }
    }

    /// A node can be reached again: what waited for its processes takes its places, in order.
    pub(crate) fn place_specific_ops_at(&mut self, at: NodeIx) {
        let waits_there = |op: &Op| {
            op.is_waiting() && matches!(op.target, Target::Process { node, .. } if node == at)
        };
        for id in self.origin.select(waits_there) {
            let Some(Target::Process { name, .. }) = self.origin.ops.get(&id).map(|op| &op.target)
            else {
                continue;
            };
            match self.locate(name) {
                Ok(_) => self.place(id, at),
                Err(failure) => self.fail(id, failure),
            }
        }
    }

    pub(crate) fn on_hold(&mut self, node: NodeIx, id: OpId) {
        let Some(op) = self.origin.ops.get_mut(&id) else { return };
        op.placed.push(node);
        op.moved = self.micros;
        let no_wait = op.no_wait;
        self.trace_return(id, node, None);
        self.unroute(id);
        if no_wait {
            self.tell(node, Lane::Messages, Kind::Cancel(id));
            self.route(id);
        } else {
            self.wait(id, false);
        }
    }

    pub(crate) fn on_transmit(&mut self, node: NodeIx, id: OpId) {
        // Otherwise a `cancel` or the message itself is already on its way to that node.
        let invited = |op: &&mut Box<Op>| op.is_waiting() && op.placed.contains(&node);
        let Some(op) = self.origin.ops.get_mut(&id).filter(invited) else { return };
        if op.unloaded.is_some() {
            return self.want(id, node);
        }
        (op.sponsor, op.orphaned_at) = (None, None);
        let placed = std::mem::take(&mut op.placed);
        self.unroute(id);
        self.transfer(id, node);
        for other in placed.into_iter().filter(|&other| other != node) {
            self.tell(other, Lane::Messages, Kind::Cancel(id));
        }
    }

    pub(crate) fn on_no_room(&mut self, node: NodeIx, id: OpId) {
        if let Some(op) = self.origin.ops.get_mut(&id).filter(|op| op.sponsor == Some(node))
            && let Target::Class { class, .. } = op.target
        {
            op.sponsor = None;
            self.review(class);
        }
    }

    /// Fails the messages whose only hope was the start that failed.
    pub(crate) fn on_start_failed(&mut self, node: NodeIx, failed: &wire::StartFailed) {
        let Some(class) = self.classes.find(&failed.class) else { return };
        for id in self.classes[class].backlog.ops.clone() {
            let Some(op) = self.origin.ops.get(&id) else { continue };
            let Target::Class { within, .. } = &op.target else { continue };
            let starting = |server: &Server| {
                server.node != node
                    && server.stock.launched > 0
                    && self.peers[server.node].up
                    && self.directory.includes(within, server.node)
            };
            let servers = &self.classes[class].servers;
            let relied =
                op.sponsor.map_or(!servers.iter().any(starting), |sponsor| sponsor == node);
            if relied
                && self.directory.includes(within, node)
                && !servers.iter().any(|server| self.serves(server, within))
            {
                self.fail(id, Failure::refused(Disposition::StartFailed, &failed.message));
            }
        }
    }

    fn unreachable_member(&self, test: impl Fn(NodeIx) -> bool) -> Option<NodeIx> {
        (0..self.peers.len()).find(|&n| self.peers[n].member && !self.peers[n].up && test(n))
    }

    /// The failure of an op that can wait no longer.
    pub(crate) fn why_waiting(&self, op: &Op) -> Failure {
        use Disposition::{BadGenericName, NoPath, NoResourcesToStart, TimeoutExceeded};
        let target = self.describe(&op.target);
        let (id, within) = match &op.target {
            Target::Class { class, within } => (*class, &**within),
            Target::Process { node, .. } if !self.peers[*node].up => return self.no_path(*node),
            Target::Process { .. } => {
                let message = format!("{target} is not reading its inbox; look at that process");
                return Failure::refused(TimeoutExceeded, message);
            }
        };
        let class = &self.classes[id];
        let name = &class.name;
        let inside = |node| self.directory.includes(within, node);
        let reachable = || class.servers.iter().filter(|s| self.peers[s.node].up && inside(s.node));
        let could_serve = |node| {
            let has = class.server(node).is_some_and(|server| server.stock.processes > 0);
            inside(node) && (has || self.may_start(id, node))
        };
        let (disposition, message) = if reachable().any(|server| server.stock.processes > 0) {
            (
                TimeoutExceeded,
                format!(
                    "no slot of {target} came free in time; allow a longer timeout, or add workers"
                ),
            )
        } else if reachable().any(|server| server.stock.launched > 0) {
            (
                TimeoutExceeded,
                format!(
                    "{target} was still starting; allow a longer timeout, or see `trunkline logs {name}`"
                ),
            )
        } else if let Some(node) = self.unreachable_member(could_serve) {
            let node = &self.peers[node].name;
            (
                NoPath,
                format!("{target} runs on {node}, which cannot be reached; see `trunkline status`"),
            )
        } else if class.row.as_ref().is_some_and(|row| !row.command.is_empty()) {
            (
                NoResourcesToStart,
                format!(
                    "no node could start {target}; check the class's `on`, the nodes' --no-launch and --max-processes, and `trunkline logs {name}`"
                ),
            )
        } else if !self.is_orphan(id) {
            (
                TimeoutExceeded,
                format!(
                    "no process of {target} attached in time; start one with `trunkline serve {name} -- COMMAND`"
                ),
            )
        } else if let Some(node) = self.unreachable_member(|_| true) {
            let node = &self.peers[node].name;
            (
                NoPath,
                format!(
                    "no node within reach knows {name:?}, and {node} cannot be asked; check the name, and see `trunkline status`"
                ),
            )
        } else {
            (
                BadGenericName,
                format!(
                    "no class or process is named {name:?}; check the name, or add it with `trunkline class add {name} -- COMMAND`"
                ),
            )
        };
        Failure::refused(disposition, message)
    }
}
