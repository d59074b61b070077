//! `InspectService`. A node answers for itself, and asks the others over their NADs, where
//! they serve this same service.

mod dump;
mod peers;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use tonic::{Request, Response, Status};
use trunkline_proto::{
    name::{self, SpecificName},
    v1::{
        self as api,
        inspect_service_server::{InspectService, InspectServiceServer},
    },
};

use self::peers::{Peer, Peers};
use crate::{
    base::telemetry::{Spans, Telemetry, events},
    bridges::trunks,
    state::{Node, Phase},
};

/// How long a reader of the live log waits for an event, and how often it looks.
const LOG_WAIT: Duration = Duration::from_millis(500);
const LOG_POLL: Duration = Duration::from_millis(25);

/// Where the position in the history of the tables is kept among those of the nodes' events.
const HISTORY: &str = "(tables)";

pub(crate) struct Inspector(Arc<Node>, Peers);

pub(crate) fn service(node: &Arc<Node>) -> InspectServiceServer<Inspector> {
    InspectServiceServer::new(Inspector(node.clone(), Peers::default()))
}

fn bad_name(error: name::BadName) -> Status {
    Status::invalid_argument(error.to_string())
}

#[tonic::async_trait]
impl InspectService for Inspector {
    async fn status(
        &self,
        request: Request<api::StatusRequest>,
    ) -> Result<Response<api::StatusResponse>, Status> {
        let (node, hub) = (&self.0, self.0.hub()?);
        let local = request.get_ref().local;
        let question =
            |mut peer: Peer| async move { peer.status(api::StatusRequest { local: true }).await };
        let (answers, silent) = self.ask_others(local, question).await;
        let files = node.plane.journal().file_stats();
        let disk_full = node.plane.lack_of_room().await.is_some();
        let tables = node.plane.tables();
        let mut nodes = vec![api::NodeStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            listen: node.listen.clone(),
            revision: tables.revision,
            level: node.plane.level(),
            disk_full,
            catching_up: node.plane.is_catching_up(),
            journal_bytes: files.bytes,
            damaged_files: files.damaged,
            clock_skew_ms: node.plane.clock().skew_ms(),
            ..hub.with(|switch, _| switch.status())
        }];
        nodes.extend(answers.into_iter().flat_map(|answer| answer.nodes));
        nodes.extend(silent.into_iter().map(|name| {
            let incarnation = hub.with(|switch, _| switch.incarnation_of(&name));
            api::NodeStatus { name, incarnation, ..api::NodeStatus::default() }
        }));
        for status in &mut nodes {
            status.voter = tables.nodes.iter().any(|row| row.name == status.name && row.voter);
        }
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(Response::new(api::StatusResponse {
            cluster_id: tables.cluster_id.clone(),
            node: node.name.clone(),
            leader: node.plane.leader().unwrap_or_default(),
            journal_leader: node.plane.journal_leader().unwrap_or_default(),
            level: tables.cluster_level(),
            nodes,
        }))
    }

    async fn list_processes(
        &self,
        request: Request<api::ListProcessesRequest>,
    ) -> Result<Response<api::ListProcessesResponse>, Status> {
        let wanted = request.into_inner();
        let question = |mut peer: Peer| {
            let wanted = api::ListProcessesRequest { local: true, ..wanted.clone() };
            async move { peer.list_processes(wanted).await }
        };
        let (answers, unreachable) = self.ask_others(wanted.local, question).await;
        let mut processes = self.0.hub()?.with(|switch, now| switch.list_processes(now, &wanted));
        processes.extend(answers.into_iter().flat_map(|answer| answer.processes));
        processes.sort_by(|a, b| (&a.class, &a.node).cmp(&(&b.class, &b.node)));
        Ok(Response::new(api::ListProcessesResponse { processes, unreachable }))
    }

    async fn stop_process(
        &self,
        request: Request<api::StopProcessRequest>,
    ) -> Result<Response<api::StopProcessResponse>, Status> {
        let request = request.into_inner();
        let name: SpecificName = request.process.parse().map_err(bad_name)?;
        if name.node == self.0.name {
            self.0.hub()?.with(|switch, now| switch.stop_process(now, &name))?;
            return Ok(Response::new(api::StopProcessResponse {}));
        }
        let question = |mut peer: Peer| {
            let request = request.clone();
            async move { peer.stop_process(request).await }
        };
        self.ask(&name.node, question).await.map(Response::new)
    }

    async fn logs(
        &self,
        request: Request<api::LogsRequest>,
    ) -> Result<Response<api::LogsResponse>, Status> {
        let wanted = request.into_inner();
        let class = name::class(&wanted.class).map_err(bad_name)?;
        let question = |mut peer: Peer| {
            let wanted = api::LogsRequest { local: true, ..wanted.clone() };
            async move { peer.logs(wanted).await }
        };
        let (answers, unreachable) = self.ask_others(wanted.local, question).await;
        let after = wanted.after.get(&self.0.name).copied().unwrap_or(0);
        let mut lines = self.0.hub()?.launcher.logs(&class, after);
        lines.extend(answers.into_iter().flat_map(|answer| answer.lines));
        lines.sort_by_key(|line| line.unix_ms);
        Ok(Response::new(api::LogsResponse { lines, unreachable }))
    }

    async fn list_paths(
        &self,
        request: Request<api::ListPathsRequest>,
    ) -> Result<Response<api::ListPathsResponse>, Status> {
        let quick = request.get_ref().quick;
        let question = |mut peer: Peer| async move {
            peer.list_paths(api::ListPathsRequest { local: true, quick }).await
        };
        let own =
            async { if quick { trunks::glance(&self.0) } else { trunks::survey(&self.0).await } };
        let others = self.ask_others(request.get_ref().local, question);
        let (mut paths, (answers, unreachable)) = tokio::join!(own, others);
        paths.extend(answers.into_iter().flat_map(|answer| answer.paths));
        if !request.get_ref().local {
            let tables = self.0.plane.tables();
            let declared = tables.pids.iter().map(|pid| &pid.name);
            let absent = declared.filter(|&name| tables.nodes.iter().all(|row| row.name != *name));
            let silent = unreachable.iter().chain(absent);
            paths.extend(silent.flat_map(|node| trunks::dialled_by(&tables, node)));
        }
        paths.sort_by(|a, b| a.from_node.cmp(&b.from_node));
        Ok(Response::new(api::ListPathsResponse { paths, unreachable }))
    }

    async fn events(
        &self,
        request: Request<api::EventsRequest>,
    ) -> Result<Response<api::EventsResponse>, Status> {
        let api::EventsRequest { local, mut after } = request.into_inner();
        let question = |mut peer: Peer| {
            let wanted = api::EventsRequest { local: true, after: after.clone() };
            async move { peer.events(wanted).await }
        };
        let (answers, unreachable) = self.ask_others(local, question).await;
        let asked = after.clone();
        let position = after.entry(self.0.name.clone()).or_default();
        let mut events;
        (events, *position) = self.0.telemetry.events.since(*position);
        if !local {
            let position = after.entry(HISTORY.into()).or_default();
            let revisions = self.0.plane.history(*position);
            *position = revisions.last().map_or(*position, |last| last.revision);
            events.extend(revisions.into_iter().map(events::of_revision));
        }
        for answer in answers {
            events.extend(answer.events);
            // Each node moves only its own position, and gives the others back as they were.
            after.extend(answer.after.into_iter().filter(|(node, at)| asked.get(node) != Some(at)));
        }
        events.sort_by_key(|event| event.unix_ms);
        Ok(Response::new(api::EventsResponse { events, after, unreachable }))
    }

    async fn stats(
        &self,
        request: Request<api::StatsRequest>,
    ) -> Result<Response<api::StatsResponse>, Status> {
        let question =
            |mut peer: Peer| async move { peer.stats(api::StatsRequest { local: true }).await };
        let mut nodes = vec![self.0.hub()?.with(|switch, _| switch.stats())];
        let (answers, unreachable) = self.ask_others(request.get_ref().local, question).await;
        nodes.extend(answers.into_iter().flat_map(|answer| answer.nodes));
        Ok(Response::new(api::StatsResponse { nodes, unreachable }))
    }

    async fn find_spans(
        &self,
        request: Request<api::FindSpansRequest>,
    ) -> Result<Response<api::FindSpansResponse>, Status> {
        let mut wanted = request.into_inner();
        wanted.trace_id.make_ascii_lowercase();
        wanted.class.make_ascii_lowercase();
        let question = |mut peer: Peer| {
            let wanted = api::FindSpansRequest { local: true, ..wanted.clone() };
            async move { peer.find_spans(wanted).await }
        };
        let (answers, unreachable) = self.ask_others(wanted.local, question).await;
        let mut spans = self.0.telemetry.spans.find(&wanted);
        spans.extend(answers.into_iter().flat_map(|answer| answer.spans));
        spans.sort_by_key(|span| std::cmp::Reverse(span.start_unix_us));
        spans.truncate(Spans::limit(&wanted));
        Ok(Response::new(api::FindSpansResponse { spans, unreachable }))
    }

    async fn set_log_level(
        &self,
        request: Request<api::SetLogLevelRequest>,
    ) -> Result<Response<api::SetLogLevelResponse>, Status> {
        let api::SetLogLevelRequest { node, filter } = request.into_inner();
        if !filter.is_empty() {
            Telemetry::check_log_level(&filter).map_err(Status::invalid_argument)?;
        }
        let (tables, mut answer) = (self.0.plane.tables(), api::SetLogLevelResponse::default());
        let nodes = match node.as_str() {
            "" => tables.nodes.iter().map(|row| row.name.clone()).collect(),
            node => vec![name::place(node).map_err(bad_name)?],
        };
        for name in nodes {
            if name == self.0.name {
                answer.filters.insert(
                    name,
                    self.0.telemetry.set_log_level(&filter).map_err(Status::internal)?,
                );
                continue;
            }
            let question = |mut peer: Peer| {
                let request =
                    api::SetLogLevelRequest { node: name.clone(), filter: filter.clone() };
                async move { peer.set_log_level(request).await }
            };
            match self.ask(&name, question).await {
                Ok(theirs) => answer.filters.extend(theirs.filters),
                Err(_) if node.is_empty() => answer.unreachable.push(name),
                Err(status) => return Err(status),
            }
        }
        Ok(Response::new(answer))
    }

    async fn drain(
        &self,
        request: Request<api::DrainRequest>,
    ) -> Result<Response<api::DrainResponse>, Status> {
        let (node, request) = (&self.0, request.into_inner());
        let name = name::place(&request.node).map_err(bad_name)?;
        if name != node.name {
            let mut peer = self.reach(&name).await?;
            // A node's own events end with it.
            tracing::info!(event = "drain", "{name} is asked here to drain");
            let answer = peer.drain(request).await;
            return self.heard(&name, answer).map(Response::new);
        }
        // A second request only waits for the drain that is under way.
        if *node.phase.borrow() < Phase::Stopping {
            node.plane.check_stopping().await.map_err(Status::invalid_argument)?;
        }
        _ = node.drain.set(match request.timeout_ms {
            0 => node.drain_timeout,
            ms => Duration::from_millis(ms.into()),
        });
        Ok(Response::new(node.drained.wait().await.clone()))
    }

    async fn dump(
        &self,
        request: Request<api::DumpRequest>,
    ) -> Result<Response<api::DumpResponse>, Status> {
        let request = request.into_inner();
        let name = name::place(&request.node).map_err(bad_name)?;
        if name != self.0.name {
            let answer = self.reach(&name).await?.dump(request).await;
            return self.heard(&name, answer).map(Response::new);
        }
        let status = self.status(Request::new(api::StatusRequest { local: true })).await?;
        Ok(Response::new(dump::dump(&self.0, status.into_inner()).await?))
    }

    async fn debug(
        &self,
        request: Request<api::DebugRequest>,
    ) -> Result<Response<api::DebugResponse>, Status> {
        let request = request.into_inner();
        let name: SpecificName = request.process.parse().map_err(bad_name)?;
        if name.node != self.0.name {
            let question = |mut peer: Peer| {
                let request = request.clone();
                async move { peer.debug(request).await }
            };
            return self.ask(&name.node, question).await.map(Response::new);
        }
        let orders: trunkline_switch::Orders =
            request.orders.parse().map_err(Status::invalid_argument)?;
        let (hub, until) = (self.0.hub()?, Instant::now() + LOG_WAIT);
        loop {
            let printed =
                hub.with(|switch, now| switch.debug(now, &name, &orders, request.log_after))?;
            let only_reads = request.log_after.is_some() && request.orders.trim().is_empty();
            if !(only_reads
                && printed.logging
                && printed.lines.is_empty()
                && Instant::now() < until)
            {
                return Ok(Response::new(printed));
            }
            tokio::time::sleep(LOG_POLL).await;
        }
    }
}
