//! Which nodes an origin asks to start processes, and what follows when a start fails.
//!
//! Each waiting message counts on at most one start, at the node that runs the fewest of its class.
//! It is not bound to that process: it takes whichever slot comes free first.

use std::time::{Duration, Instant};

use trunkline_proto::v1::{Disposition, Failure, Mode};

use super::{
    Origin,
    demand::Want,
    route::{Peer, Queue},
};
use crate::{
    base::{ClassId, HERE, NodeId, OpId, saturate},
    context::Context,
};

/// How long nodes that seem to have a free slot get to say so, beside their round trip, before a
/// process is started.
const START_GRACE: Duration = Duration::from_millis(20);

impl Queue {
    /// Finds a start for each message that can have one. Returns when to try again, if it is too soon.
    pub(super) fn choose_starts(
        &mut self,
        class: ClassId,
        since: Instant,
        peers: &[Peer],
        wants: &mut [Want],
        cx: &Context,
    ) -> Option<Instant> {
        let mut unprovided = saturate(self.backlog.len());
        self.starts.retain(|&node, starts| {
            let stock = cx.catalog.class(class).stock_at(node);
            let possible = if stock.blocked { stock.starting } else { u32::MAX };
            *starts =
                if can_start(class, &self.place, node, cx) { possible.min(*starts) } else { 0 };
            *starts = unprovided.min(*starts);
            unprovided -= *starts;
            wants[node].starts += *starts;
            *starts > 0
        });
        if unprovided == 0 {
            return None;
        }
        let row = cx.catalog.class(class).startable_row()?;

        let may_be_free = cx.catalog.serving(class, &self.place).filter(|server| {
            let peer = &peers[server.node];
            server.node != HERE && peer.sent < server.stock.slots && peer.returns_seen == 0
        });
        let answer_time = may_be_free.map(|server| cx.catalog.node(server.node).answer_time).max();
        let too_soon_until = answer_time.map(|time| since + START_GRACE + 2 * time);
        if too_soon_until.is_some_and(|until| cx.now < until) {
            return too_soon_until;
        }
        // One TCP server takes many connections, so all that wait can share one start.
        if row.mode() == Mode::Tcp {
            let mut servers = cx.catalog.reachable(class, &self.place);
            unprovided =
                (self.starts.is_empty() && servers.all(|server| server.stock.starting == 0)).into();
        }

        let mut stocks = vec![Default::default(); wants.len()];
        cx.catalog
            .class(class)
            .servers
            .iter()
            .for_each(|server| stocks[server.node] = server.stock);
        let mut nodes: Vec<_> = cx.catalog.nodes().filter(|&node| !stocks[node].blocked).collect();
        nodes.retain(|&node| can_start(class, &self.place, node, cx));
        for _ in 0..unprovided {
            // The starts that a node has already made for this origin are in its advert.
            let load = |node: NodeId| {
                stocks[node].launched + wants[node].starts.saturating_sub(stocks[node].starting)
            };
            let least_loaded = nodes.iter().copied().min_by_key(|&node| load(node));
            let node = least_loaded.filter(|&node| load(node) < row.most())?;
            wants[node].starts += 1;
            *self.starts.entry(node).or_default() += 1;
        }
        None
    }
}

fn can_start(class: ClassId, place: &str, node: NodeId, cx: &Context) -> bool {
    cx.catalog.is_up(node) && cx.catalog.includes(place, node) && cx.catalog.may_start(class, node)
}

impl Origin {
    /// Fails the messages whose only hope was a start that has failed.
    pub(crate) fn on_start_failed(
        &mut self,
        node: NodeId,
        class: ClassId,
        message: &str,
        cx: &mut Context,
    ) {
        let Some(route) = self.routes.get_mut(class) else { return };
        let mut hopeless = Vec::new();
        for queue in route.queues.iter_mut().filter(|queue| cx.catalog.includes(&queue.place, node))
        {
            if cx.catalog.serving(class, &queue.place).next().is_some() {
                continue;
            }
            let starts_there = queue.starts.remove(&node).unwrap_or(0) as usize;
            let starts_elsewhere = queue.starts.values().sum::<u32>() as usize;
            let mut servers = cx.catalog.reachable(class, &queue.place);
            let count = match servers.any(|server| server.node != node && server.stock.launched > 0)
            {
                true => starts_there,
                false => queue.backlog.len().saturating_sub(starts_elsewhere),
            };
            hopeless.extend(queue.backlog.ops.iter().take(count));
        }
        route.plan_soon(class, cx);
        for id in hopeless {
            self.fail(id, Failure::refused(Disposition::StartFailed, message), cx);
        }
    }

    /// The waiting messages of a class that no other node serves, or is about to.
    pub(crate) fn stranded(&self, class: ClassId, cx: &Context) -> Vec<OpId> {
        let has_hope = |queue: &Queue| {
            let mut others =
                cx.catalog.reachable(class, &queue.place).filter(|server| server.node != HERE);
            !queue.starts.is_empty()
                || others.any(|server| server.stock.slots > 0 || server.stock.launched > 0)
        };
        let queues = self.routes.get(class).into_iter().flat_map(|route| &route.queues);
        queues
            .filter(|queue| !has_hope(queue))
            .flat_map(|queue| queue.backlog.ops.iter().copied())
            .collect()
    }
}
