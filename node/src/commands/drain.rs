//! How a node stops, whatever the reason: it drains.

use std::time::{Duration, Instant};

use futures_util::FutureExt;
use trunkline_proto::v1::{DrainResponse, ListProcessesRequest, ProcessStatus};
use trunkline_switch::Switch;

use crate::{
    driver::hub::Hub,
    state::{Node, Phase},
};

/// How long a node with no work in hand waits for clients that do not move.
const LINGER: Duration = Duration::from_secs(2);

/// How long the failures of work that was cut off may take to reach other nodes.
const LAST_WORDS: Duration = Duration::from_secs(1);

pub(crate) async fn drain(node: &Node) -> DrainResponse {
    node.phase.send_replace(Phase::Stopping);
    let time_limit = node.drain.get().copied().unwrap_or(node.drain_timeout);
    if let Some(services) = node.services.get() {
        services.dismiss_terminals().await;
    }
    let services = async {
        if let Some(services) = node.services.get() {
            services.finish(time_limit).await;
        }
    };
    let (services, began) = (services.shared(), Instant::now());
    let switch = drain_switch(node, time_limit, services.clone());
    let (cut_off, (), ()) = tokio::join!(switch, services, let_others_catch_up(node, time_limit));
    node.plane.shutdown().await;
    DrainResponse { cut_off, took_ms: began.elapsed().as_millis() as u64 }
}

async fn drain_switch(
    node: &Node,
    time_limit: Duration,
    services: impl Future<Output = ()>,
) -> Vec<ProcessStatus> {
    let (began, mut cut_off) = (Instant::now(), Vec::new());
    if let Ok(hub) = node.hub() {
        tracing::info!(event = "drain", "draining: work in hand has {time_limit:?} to finish");
        hub.with(Switch::drain);
        _ = tokio::time::timeout(LAST_WORDS, node.plane.step_down(false)).await;
        // The journal's next leader makes again whatever attempts are unfinished.
        hub.until(time_limit / 2, |switch| !switch.has_dispatchers()).await;
        _ = tokio::time::timeout(LAST_WORDS, node.plane.step_down(true)).await;
        cut_off = finish_work(hub, time_limit.saturating_sub(began.elapsed())).await;
        for ProcessStatus { name, working, pending, connections, .. } in &cut_off {
            tracing::warn!(
                event = "drain",
                "cutting off {name}: {working} in hand, {pending} sends pending, {connections} \
                 connections"
            );
        }
        services.await;
        node.phase.send_replace(Phase::Stopped);
        hub.launcher.shutdown().await;
        hub.until(LAST_WORDS, |switch| !switch.has_clients() && switch.is_flushed()).await;
        tracing::info!(event = "drain", "drained; processes cut off: {}", cut_off.len());
    }
    node.phase.send_replace(Phase::Stopped);
    cut_off
}

/// A signal cannot be refused, as the verb can. So the node stays for as long as it may.
async fn let_others_catch_up(node: &Node, time_limit: Duration) {
    let wait = async {
        while let Err(why) = node.plane.check_stopping().await {
            tracing::warn!(event = "drain", "staying for up to {time_limit:?}, since {why}");
        }
    };
    // The verb has made the same check.
    if node.drain.get().is_none() {
        _ = tokio::time::timeout(time_limit, wait).await;
    }
}

/// Waits for the work to end and the clients to move. Gives the processes that still have work.
async fn finish_work(hub: &Hub, time_limit: Duration) -> Vec<ProcessStatus> {
    let mut busy_at = Instant::now();
    let done = |switch: &Switch| {
        let drained = switch.is_drained();
        if !drained {
            busy_at = Instant::now();
        }
        drained && (!switch.has_clients() || busy_at.elapsed() >= LINGER)
    };
    hub.until(time_limit, done).await;
    let everyone = ListProcessesRequest { all: true, ..ListProcessesRequest::default() };
    let mut processes = hub.with(|switch, now| switch.list_processes(now, &everyone));
    processes.retain(|process| process.working + process.pending + process.connections > 0);
    processes
}
