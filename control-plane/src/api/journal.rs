//! The Journal service: replay, and the operator's view of the queues.

use std::sync::Arc;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::watch;
use tonic::{Request, Response, Status};
use trunkline_proto::{
    name,
    v1::{
        self as api, QueueAction,
        journal_service_server::{self, JournalServiceServer},
    },
};

use crate::{
    api::status::{label, shutting_down, unwritten},
    base::{Caller, Error},
    cluster::shared::Shared,
    journal::reading::{Cursor, Page},
};

/// How many messages one change may name.
const SEQUENCES: usize = 100_000;

pub(crate) struct JournalService(Arc<Shared>);

fn failed(error: Error) -> Status {
    match error {
        Error::Config(why) => Status::invalid_argument(why),
        error => Status::internal(error.to_string()),
    }
}

impl JournalService {
    pub(crate) fn server(shared: Arc<Shared>) -> JournalServiceServer<Self> {
        JournalServiceServer::new(Self(shared))
    }

    async fn catch_up(&self, local: bool) -> Result<(), Status> {
        if local {
            return Ok(());
        }
        self.0.journal.group().catch_up().await.map_err(|failure| self.0.no_quorum(failure))
    }

    /// A class's name, if it is audited or has been.
    fn audited(&self, class: &str) -> Result<String, Status> {
        let class =
            name::class(class).map_err(|error| Status::invalid_argument(error.to_string()))?;
        if self.0.journal.knows(&class) {
            return Ok(class);
        }
        Err(Status::invalid_argument(format!(
            "{class:?} is not an audited class; see `trunkline queue list`, or give it `audited = true`"
        )))
    }

    fn check(&self, request: &mut api::ChangeQueueRequest) -> Result<(), String> {
        let chooses = !request.sequences.is_empty() || request.all_parked || request.all_waiting;
        request.to.make_ascii_lowercase();
        let to = &request.to;
        match request.action() {
            QueueAction::Unspecified => Err("the request names no action; choose one".into()),
            QueueAction::Remove | QueueAction::Retry if !chooses => {
                Err("no message is chosen; name some, or choose all".into())
            }
            _ if request.sequences.len() > SEQUENCES => {
                Err(format!("a change may name {SEQUENCES} messages; make several"))
            }
            QueueAction::Divert if !to.is_empty() && self.0.tables().class(to).is_none() => {
                let to = name::class(to).map_err(|error| error.to_string())?;
                Err(format!("there is no class {to}; add it with `trunkline class add {to}`"))
            }
            _ => Ok(()),
        }
    }
}

#[tonic::async_trait]
impl journal_service_server::JournalService for JournalService {
    type ReplayStream = BoxStream<'static, Result<api::ReplayResponse, Status>>;

    async fn replay(
        &self,
        request: Request<api::ReplayRequest>,
    ) -> Result<Response<Self::ReplayStream>, Status> {
        let mut request = request.into_inner();
        self.catch_up(request.local).await?;
        request.class = self.audited(&request.class)?;
        let (bell, follows) = (self.0.journal.bell(&request.class), request.follow);
        let cursor = self.0.journal.patiently(move |journal| journal.seek(&request)).await;
        let cursor = cursor.map_err(failed)?;
        let replay = Replay { shared: self.0.clone(), cursor, bell, follows, is_live: false };
        let responses = stream::try_unfold(replay, async |mut replay| {
            Ok(replay.next().await?.map(|response| (response, replay)))
        });
        Ok(Response::new(responses.boxed()))
    }

    async fn acknowledge(
        &self,
        request: Request<api::AcknowledgeRequest>,
    ) -> Result<Response<api::AcknowledgeResponse>, Status> {
        let api::AcknowledgeRequest { class, through } = request.into_inner();
        let finished = self.0.journal.acknowledge(&self.audited(&class)?, through).await;
        let finished = finished.map_err(|error| unwritten(&self.0, error))?;
        Ok(Response::new(api::AcknowledgeResponse { finished }))
    }

    async fn peek(
        &self,
        request: Request<api::PeekRequest>,
    ) -> Result<Response<api::PeekResponse>, Status> {
        let mut request = request.into_inner();
        self.catch_up(request.local).await?;
        request.class = self.audited(&request.class)?;
        let messages = self.0.journal.patiently(move |journal| journal.peek(&request)).await;
        Ok(Response::new(api::PeekResponse { messages: messages.map_err(failed)? }))
    }

    async fn list_queues(
        &self,
        request: Request<api::ListQueuesRequest>,
    ) -> Result<Response<api::ListQueuesResponse>, Status> {
        self.catch_up(request.get_ref().local).await?;
        Ok(Response::new(api::ListQueuesResponse {
            queues: self.0.journal.queues().await.map_err(failed)?,
        }))
    }

    async fn change_queue(
        &self,
        request: Request<api::ChangeQueueRequest>,
    ) -> Result<Response<api::ChangeQueueResponse>, Status> {
        let (caller, mut request) = (Caller::of(&request), request.into_inner());
        let class = self.audited(&request.class)?;
        label(&mut request.request_id, "")?;
        self.check(&mut request).map_err(Status::invalid_argument)?;
        let action =
            request.action().as_str_name().trim_start_matches("QUEUE_ACTION_").to_ascii_lowercase();
        let messages = self.0.journal.change(&class, request).await;
        let messages = messages.map_err(|error| unwritten(&self.0, error))?;
        tracing::info!(
            event = "queue",
            "{action} of {class} by {}, for {messages} messages",
            caller.user
        );
        Ok(Response::new(api::ChangeQueueResponse { messages }))
    }
}

/// One replay. It reads from the disk as its reader asks, so a slow one builds no queue.
struct Replay {
    shared: Arc<Shared>,
    cursor: Cursor,
    bell: watch::Receiver<()>,
    follows: bool,
    /// The end has been announced.
    is_live: bool,
}

impl Replay {
    async fn next(&mut self) -> Result<Option<api::ReplayResponse>, Status> {
        loop {
            let position = self.cursor.offset;
            if !self.is_live && position >= self.cursor.end {
                self.is_live = true;
                return Ok(Some(api::ReplayResponse { end: true, position, ..Default::default() }));
            }
            if self.is_live && !self.follows {
                return Ok(None);
            }
            self.bell.mark_unchanged();
            let cursor = self.cursor.clone();
            let read = self.shared.journal.patiently(move |journal| {
                let mut cursor = cursor.clone();
                Ok((journal.read_on(&mut cursor)?, cursor))
            });
            let page;
            (page, self.cursor) = read.await.map_err(failed)?;
            let (replayed, position) = (!self.is_live, self.cursor.offset);
            let response = api::ReplayResponse { replayed, position, ..Default::default() };
            match page {
                Page::Entries(entries) if entries.is_empty() => {}
                Page::Entries(entries) => {
                    return Ok(Some(api::ReplayResponse { entries, ..response }));
                }
                Page::Damaged(damaged) => {
                    return Ok(Some(api::ReplayResponse { damaged: Some(damaged), ..response }));
                }
                Page::End => {
                    _ = self
                        .shared
                        .tasks
                        .unless_ended(self.bell.changed())
                        .await
                        .ok_or_else(shutting_down)?
                }
            }
        }
    }
}
