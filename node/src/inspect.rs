//! `InspectService`. A node answers for itself, and asks the others over their NADs, where
//! they serve this same service.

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

use crate::node::Node;

/// How long another node has to answer.
const PATIENCE: Duration = Duration::from_secs(2);

/// How long a reader of the live log waits for an event, and how often it looks.
const LOG_WAIT: Duration = Duration::from_millis(500);
const LOG_POLL: Duration = Duration::from_millis(25);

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
        let tables = self.0.plane.tables();
        let nads = tables.nads.iter().filter(|nad| nad.node == node);
        let peers = nads.map(|nad| Peer::new(self.0.security.dial(&nad.address)));
        let mut attempts = Vec::new();
        for peer in peers {
            let mut probe = peer.max_decoding_message_size(usize::MAX);
            attempts.push(async move { probe.status(api::StatusRequest { local: true }).await.map(|_| probe) }.boxed());
        }
        if attempts.is_empty() {
            let message = format!("no node is named {node:?}; see `trunkline status`");
            return Err(Failure::refused(Disposition::BadHost, message).into());
        }
        // The question itself goes once, since it may change something.
        let asking = async { question(select_ok(attempts).await?.0).await };
        match tokio::time::timeout(PATIENCE, asking).await {
            Ok(Ok(answer)) => Ok(answer.into_inner()),
            Ok(Err(status)) if std::error::Error::source(&status).is_none() => Err(status),
            _ => {
                let message =
                    format!("{} cannot reach {node}; see `trunkline status`", self.0.name);
                Err(Failure::refused(Disposition::NoPath, message).into())
            }
        }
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
