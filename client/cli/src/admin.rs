//! Asks the Control and Inspect services, at whichever node answers.

use std::{cell::Cell, time::Duration};

use anyhow::Result;
use tokio::time::timeout;
use tonic::{Code, Response, Status, Streaming};
use trunkline_client::{Error, Options, Transport};
use trunkline_proto::{
    name::SpecificName,
    v1::{
        self as api, ApplyRequest, ApplyResponse, DebugRequest, DebugResponse, Delivered,
        Disposition, Failure, GetTablesRequest, HostTypeRequest, HostTypeResponse,
        ListProcessesRequest, ListProcessesResponse, LogsRequest, LogsResponse, StatusRequest,
        StatusResponse, StopProcessRequest, Tables, WatchRequest, WatchResponse,
        access_service_client::AccessServiceClient, control_service_client::ControlServiceClient,
        inspect_service_client::InspectServiceClient, journal_service_client::JournalServiceClient,
        switch_service_client::SwitchServiceClient,
    },
};

use crate::connect::unreached;

const RESPONSE_BYTES_MAX: usize = 64 << 20;
/// Longer than a node waits for a quorum, so that its own answer comes first.
const ANSWER_WITHIN: Duration = Duration::from_secs(30);

/// A request that breaks a rule of the tables. It means exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{why}")]
pub(crate) struct Refusal {
    /// The index of the change at fault.
    pub(crate) change: Option<usize>,
    pub(crate) field: Option<String>,
    pub(crate) why: String,
}

impl From<&Status> for Refusal {
    fn from(status: &Status) -> Self {
        let text = |key| status.metadata().get(key)?.to_str().ok();
        Self {
            change: text("trunkline-change").and_then(|index| index.parse().ok()),
            field: text("trunkline-field").map(String::from),
            why: status.message().into(),
        }
    }
}

/// The cluster, as its administrator sees it. It keeps to one node for as long as that one serves.
pub struct Admin {
    options: Options,
    node: Cell<Option<Transport>>,
}

pub(crate) fn access(node: Transport) -> AccessServiceClient<Transport> {
    AccessServiceClient::new(node)
}

pub(crate) fn control(node: Transport) -> ControlServiceClient<Transport> {
    ControlServiceClient::new(node).max_decoding_message_size(RESPONSE_BYTES_MAX)
}

pub(crate) fn journal(node: Transport) -> JournalServiceClient<Transport> {
    JournalServiceClient::new(node).max_decoding_message_size(RESPONSE_BYTES_MAX)
}

pub(crate) fn inspect(node: Transport) -> InspectServiceClient<Transport> {
    InspectServiceClient::new(node).max_decoding_message_size(RESPONSE_BYTES_MAX)
}

pub(crate) fn request_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

/// Who runs the command, for the history of the tables.
pub(crate) fn author() -> String {
    let mut names = ["TRUNKLINE_AUTHOR", "SUDO_USER", "USER"].into_iter().flat_map(std::env::var);
    names.find(|name| !name.is_empty()).unwrap_or_default()
}

/// Adds the cure that a read has, when there is no quorum.
pub(crate) fn or_local(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<Error>() {
        Some(cause) if cause.disposition() == Disposition::NoQuorum => {
            let message = format!("{}; or read this node's copy, with --local", cause.message());
            Failure::refused(Disposition::NoQuorum, message).into()
        }
        _ => error,
    }
}

impl Admin {
    pub fn new(options: Options) -> Self {
        Self { options, node: Cell::new(None) }
    }

    /// Reads the tables: linearizably, or else the node's `local` copy.
    pub async fn tables(&self, local: bool) -> Result<Tables> {
        let read =
            self.ask(async |node| control(node).get_tables(GetTablesRequest { local }).await);
        Ok(read.await.map_err(or_local)?.tables.unwrap_or_default())
    }

    /// Changes the tables, under one request id however often it has to ask.
    pub async fn apply(&self, request: ApplyRequest) -> Result<ApplyResponse> {
        let request = ApplyRequest { request_id: request_id(), author: author(), ..request };
        self.ask(async |node| control(node).apply(request.clone()).await).await
    }

    pub(crate) async fn client(&self) -> Result<trunkline_client::Client> {
        self.options.connect().await.map_err(unreached)
    }

    pub(crate) async fn who_am_i(&self) -> Result<api::WhoAmIResponse> {
        self.ask(async |node| access(node).who_am_i(api::WhoAmIRequest {}).await).await
    }

    pub(crate) async fn history(&self) -> Result<Vec<api::Revision>> {
        let all = api::HistoryRequest { after: 0 };
        Ok(self.ask(async |node| control(node).history(all).await).await?.revisions)
    }

    pub(crate) async fn change_member(
        &self,
        node: String,
        change: api::MemberChange,
    ) -> Result<ApplyResponse> {
        let (change, request_id, author) = (change.into(), request_id(), author());
        let request = api::ChangeMemberRequest { node, change, request_id, author };
        let changed = self.ask(async |node| control(node).change_member(request.clone()).await);
        Ok(changed.await?.applied.unwrap_or_default())
    }

    pub(crate) async fn transfer_leader(&self, node: String) -> Result<String> {
        let request = api::TransferLeaderRequest { node };
        Ok(self
            .ask(async |node| control(node).transfer_leader(request.clone()).await)
            .await?
            .leader)
    }

    pub(crate) async fn paths(&self) -> Result<api::ListPathsResponse> {
        let all = api::ListPathsRequest::default();
        self.ask(async |node| inspect(node).list_paths(all).await).await
    }

    pub(crate) async fn events(&self, request: &api::EventsRequest) -> Result<api::EventsResponse> {
        self.ask(async |node| inspect(node).events(request.clone()).await).await
    }

    /// It waits as long as the node's own deadline may be.
    pub(crate) async fn drain(&self, request: &api::DrainRequest) -> Result<api::DrainResponse> {
        self.ask_within(Duration::MAX, async |node| inspect(node).drain(request.clone()).await)
            .await
    }

    pub(crate) async fn dump(&self, node: String) -> Result<api::DumpResponse> {
        let request = api::DumpRequest { node };
        self.ask(async |node| inspect(node).dump(request.clone()).await).await
    }

    pub(crate) async fn watch(&self) -> Result<Streaming<WatchResponse>> {
        self.ask(async |node| control(node).watch(WatchRequest {}).await).await
    }

    /// Describes every node, or only the `local` one.
    pub async fn status(&self, local: bool) -> Result<StatusResponse> {
        self.ask(async |node| inspect(node).status(StatusRequest { local }).await).await
    }

    /// Lists the processes of a class, or of every class if it is empty.
    pub async fn processes(&self, class: &str, all: bool) -> Result<ListProcessesResponse> {
        let request = ListProcessesRequest { local: false, class: class.into(), all };
        self.ask(async |node| inspect(node).list_processes(request.clone()).await).await
    }

    pub(crate) async fn stop(&self, process: &SpecificName) -> Result<()> {
        let request = StopProcessRequest { process: process.to_string() };
        self.ask(async |node| inspect(node).stop_process(request.clone()).await).await.map(drop)
    }

    pub(crate) async fn logs(&self, request: &LogsRequest) -> Result<LogsResponse> {
        self.ask(async |node| inspect(node).logs(request.clone()).await).await
    }

    pub(crate) async fn debug(&self, request: &DebugRequest) -> Result<DebugResponse> {
        self.ask(async |node| inspect(node).debug(request.clone()).await).await
    }

    pub(crate) async fn host(&self, name: &str) -> Result<HostTypeResponse> {
        let request = HostTypeRequest { node: name.into() };
        self.ask(async |node| SwitchServiceClient::new(node).host_type(request.clone()).await).await
    }

    /// Makes a request that is safe to repeat, and repeats it elsewhere if its node goes away.
    pub(crate) async fn ask<T>(
        &self,
        request: impl AsyncFn(Transport) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        self.ask_within(ANSWER_WITHIN, request).await
    }

    pub(crate) async fn ask_within<T>(
        &self,
        patience: Duration,
        request: impl AsyncFn(Transport) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let mut moves_left = self.options.servers().len();
        let mut maybe_done = false;
        let mut failure = loop {
            let node = match self.node.take() {
                Some(node) => node,
                None => match self.options.channel().await {
                    Ok(node) => node,
                    Err(error) if maybe_done => break error.into(),
                    Err(error) => return Err(unreached(error)),
                },
            };
            let answer = timeout(patience, request(node.clone())).await.unwrap_or_else(|_| {
                Err(Status::deadline_exceeded("the node did not answer; try again, or another one"))
            });
            let failure = match answer {
                Ok(response) => {
                    self.node.set(Some(node));
                    return Ok(response.into_inner());
                }
                Err(status)
                    if matches!(status.code(), Code::InvalidArgument | Code::OutOfRange) =>
                {
                    return Err(Refusal::from(&status).into());
                }
                Err(status) => Failure::from(Error::from(status)),
            };
            let node_left = matches!(
                failure.disposition(),
                Disposition::TransmissionError | Disposition::ShuttingDown
            );
            if !node_left || moves_left == 0 {
                break failure;
            }
            maybe_done |= failure.delivered() != Delivered::No;
            moves_left -= 1;
        };
        if maybe_done {
            failure.set_delivered(Delivered::Unknown);
        }
        Err(Error::from(failure).into())
    }
}
