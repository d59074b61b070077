//! `InspectService`. A node answers for itself, and asks the others over their NADs, where
//! they serve this same service.

mod dump;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::{FutureExt, join_all, select_ok};
use tonic::{Request, Response, Status, transport::Channel};
use trunkline_proto::{
    name::{self, SpecificName},
    v1::{
        self as api, Disposition, Failure,
        inspect_service_client::InspectServiceClient,
        inspect_service_server::{InspectService, InspectServiceServer},
    },
};

use crate::{events, node::Node, trunks};

/// How long another node has to answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// How long a reader of the live log waits for an event, and how often it looks.
const LOG_WAIT: Duration = Duration::from_millis(500);
const LOG_POLL: Duration = Duration::from_millis(25);

/// Where the position in the history of the tables is kept among those of the nodes' events.
const HISTORY: &str = "(tables)";

type Peer = InspectServiceClient<Channel>;

pub(crate) struct Inspector(Arc<Node>);

pub(crate) fn service(node: &Arc<Node>) -> InspectServiceServer<Inspector> {
    InspectServiceServer::new(Inspector(node.clone()))
}

impl Inspector {
    /// Asks one node, by whichever of its NADs answers.
    async fn ask<T, F>(&self, node: &str, question: impl Fn(Peer) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>> + Send,
    {
        let peer = self.reach(node).await?;
        let answer = tokio::time::timeout(PATIENCE, question(peer)).await;
        self.heard(node, answer.map_err(|_| self.no_path(node))?)
    }

    /// Finds a NAD that answers, so that a question, which may change something, goes only once.
    async fn reach(&self, node: &str) -> Result<Peer, Status> {
        let tables = self.0.plane.tables();
        let nads = tables.nads.iter().filter(|nad| nad.node == node && !nad.address.is_empty());
        let peers = nads.map(|nad| Peer::new(self.0.security.dial(&nad.address)));
        let mut attempts = Vec::new();
        for peer in peers {
            let mut probe = peer.max_decoding_message_size(usize::MAX);
            let attempt = async move {
                let status =
                    probe.status(api::StatusRequest { local: true }).await.map_err(drop)?;
                // The address of a node that is down may have passed to another.
                if status.get_ref().node == node { Ok(probe) } else { Err(()) }
            };
            attempts.push(attempt.boxed());
        }
        if attempts.is_empty() {
            let message = format!("no node is named {node:?}; see `trunkline status`");
            return Err(Failure::refused(Disposition::BadHost, message).into());
        }
        match tokio::time::timeout(PATIENCE, select_ok(attempts)).await {
            Ok(Ok((peer, _))) => Ok(peer),
            _ => Err(self.no_path(node)),
        }
    }

    /// Passes on another node's answer, or its own refusal.
    fn heard<T>(&self, node: &str, answer: Result<Response<T>, Status>) -> Result<T, Status> {
        match answer {
            Err(status) if std::error::Error::source(&status).is_some() => Err(self.no_path(node)),
            answer => answer.map(Response::into_inner),
        }
    }

    fn no_path(&self, node: &str) -> Status {
        let message = format!("{} cannot reach {node}; see `trunkline status`", self.0.name);
        Failure::refused(Disposition::NoPath, message).into()
    }

    /// Asks every other node, unless `local`. Returns the answers, and who gave none.
    async fn ask_others<T, F>(
        &self,
        local: bool,
        question: impl Fn(Peer) -> F,
    ) -> (Vec<T>, Vec<String>)
    where
        F: Future<Output = Result<Response<T>, Status>> + Send,
    {
        let tables = self.0.plane.tables();
        let others: Vec<_> =
            tables.nodes.iter().filter(|row| !local && row.name != self.0.name).collect();
        let results = join_all(others.iter().map(|row| self.ask(&row.name, &question))).await;
        let (mut answers, mut silent) = (Vec::new(), Vec::new());
        for (row, result) in others.into_iter().zip(results) {
            match result {
                Ok(answer) => answers.push(answer),
                Err(_) => silent.push(row.name.clone()),
            }
        }
        (answers, silent)
    }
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
        let tables = node.plane.tables();
        let mut nodes = vec![api::NodeStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            listen: node.listen.clone(),
            revision: tables.revision,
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
        let question = |mut peer: Peer| async move {
            peer.list_paths(api::ListPathsRequest { local: true }).await
        };
        let others = self.ask_others(request.get_ref().local, question);
        let (mut paths, (answers, unreachable)) = tokio::join!(trunks::survey(&self.0), others);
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
        let position = after.entry(self.0.name.clone()).or_default();
        let (mut events, last) = self.0.events.since(*position);
        *position = last.max(*position);
        if !local {
            let position = after.entry(HISTORY.into()).or_default();
            let revisions = self.0.plane.history(*position);
            *position = revisions.last().map_or(*position, |last| last.revision);
            events.extend(revisions.into_iter().map(events::of_revision));
        }
        for answer in answers {
            events.extend(answer.events);
            for (node, last) in answer.after {
                let position = after.entry(node).or_default();
                *position = last.max(*position);
            }
        }
        events.sort_by_key(|event| event.unix_ms);
        Ok(Response::new(api::EventsResponse { events, after, unreachable }))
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
            tracing::info!(event = "drain", "{name} is draining, as asked here");
            let answer = peer.drain(request).await;
            return self.heard(&name, answer).map(Response::new);
        }
        // A second request only waits for the drain that is under way.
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
