//! The Control service: reads, changes, watches and backs up the tables, and changes members.

use std::sync::Arc;

use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::watch;
use tonic::{Request, Response, Status};
use trunkline_proto::{
    name,
    peer::Envelope,
    v1::{
        self as api, ApplyRequest, ApplyResponse, Delivered, Disposition, Failure,
        GetTablesRequest, GetTablesResponse, Tables, WatchRequest, WatchResponse,
        control_service_server::{ControlService, ControlServiceServer},
    },
};

use crate::{
    MESSAGE_BYTES,
    group::{Kind, NoQuorum},
    membership::{self, Setback},
    shared::Shared,
    tables::{self, Action, Receipt, Refusal, View, backup},
};

/// Request ids and authors are remembered, so their size is bounded.
const LABEL_BYTES: usize = 128;

pub(crate) struct Control(Arc<Shared>);

impl Control {
    pub(crate) fn server(shared: Arc<Shared>) -> ControlServiceServer<Self> {
        ControlServiceServer::new(Self(shared)).max_decoding_message_size(MESSAGE_BYTES)
    }

    /// This node's envelope, if it can take part in a quorum.
    fn me(&self) -> Result<&Envelope, Status> {
        if self.0.tasks.is_ending() {
            return Err(shutting_down());
        }
        self.0.envelope.get().ok_or_else(|| {
            let message = "this node has not joined its cluster yet; wait, or ask another node";
            Failure::refused(Disposition::NoQuorum, message).into()
        })
    }

    /// The tables, with every change that was made before the call.
    async fn latest(&self) -> Result<View, Status> {
        self.me()?;
        self.0.group.catch_up().await.map_err(|failure| self.no_quorum(failure))?;
        Ok(self.0.view.borrow().clone())
    }

    async fn preview(&self, request: ApplyRequest) -> Result<ApplyResponse, Status> {
        let view = self.latest().await?;
        let revision = view.tables.revision;
        let differences = compute(move || tables::plan(&view, request)).await?.map_err(refused)?;
        Ok(ApplyResponse { revision, differences, lagging: Vec::new() })
    }

    async fn change(&self, action: Action) -> Result<ApplyResponse, Status> {
        self.me()?;
        let node = self.0.member.name.clone();
        let command = compute(move || action.into_command(&node)).await?;
        let receipt = self.0.group.write(Kind::Ordinary, command).await;
        self.confirmed(receipt.map_err(|failure| self.no_quorum(failure))?).await
    }

    async fn confirmed(&self, receipt: Receipt) -> Result<ApplyResponse, Status> {
        if let Some(refusal) = receipt.refusal {
            return Err(refused(refusal));
        }
        let lagging = self.0.peers.confirm(self.me()?, receipt.revision).await;
        Ok(ApplyResponse { revision: receipt.revision, differences: receipt.differences, lagging })
    }

    fn setback(&self, setback: Setback) -> Status {
        match setback {
            Setback::NoQuorum(failure) => self.no_quorum(failure),
            Setback::Refused(refusal) => refused(refusal),
        }
    }

    fn no_quorum(&self, NoQuorum { proposed }: NoQuorum) -> Status {
        let (delivered, effect) = match proposed {
            true => (Delivered::Unknown, "the change may or may not take effect"),
            false => (Delivered::No, "nothing was changed"),
        };
        let tables = self.0.tables();
        let voters = tables.nodes.iter().filter(|node| node.voter).map(|node| node.name.as_str());
        let message = format!(
            "{} got no answer from a majority of the voters ({}), and {effect}; start or \
             reconnect those that `trunkline status` shows as down, then try again",
            self.0.member.name,
            voters.collect::<Vec<_>>().join(", "),
        );
        Failure::new(Disposition::NoQuorum, delivered, message).into()
    }
}

#[tonic::async_trait]
impl ControlService for Control {
    type WatchStream = BoxStream<'static, Result<WatchResponse, Status>>;

    async fn get_tables(
        &self,
        request: Request<GetTablesRequest>,
    ) -> Result<Response<GetTablesResponse>, Status> {
        let local = request.get_ref().local;
        let tables = if local { self.0.tables() } else { self.latest().await?.tables };
        let tables = Some(compute(move || Tables::clone(&tables)).await?);
        Ok(Response::new(GetTablesResponse { tables }))
    }

    async fn apply(
        &self,
        request: Request<ApplyRequest>,
    ) -> Result<Response<ApplyResponse>, Status> {
        let mut request = request.into_inner();
        label(&mut request.request_id, &request.author)?;
        let answer = match request.dry_run {
            true => self.preview(request).await,
            false => self.change(Action::Edit(request)).await,
        };
        answer.map(Response::new)
    }

    async fn history(
        &self,
        request: Request<api::HistoryRequest>,
    ) -> Result<Response<api::HistoryResponse>, Status> {
        let revisions = self.0.view.borrow().history_after(request.get_ref().after);
        Ok(Response::new(api::HistoryResponse { revisions }))
    }

    async fn change_member(
        &self,
        request: Request<api::ChangeMemberRequest>,
    ) -> Result<Response<api::ChangeMemberResponse>, Status> {
        let mut request = request.into_inner();
        label(&mut request.request_id, &request.author)?;
        request.node = node_name(&request.node)?;
        let receipt = membership::change(&self.0, self.me()?, request).await;
        let applied = self.confirmed(receipt.map_err(|setback| self.setback(setback))?).await?;
        Ok(Response::new(api::ChangeMemberResponse { applied: Some(applied) }))
    }

    async fn transfer_leader(
        &self,
        request: Request<api::TransferLeaderRequest>,
    ) -> Result<Response<api::TransferLeaderResponse>, Status> {
        let to = match request.get_ref().node.as_str() {
            "" => String::new(),
            node => node_name(node)?,
        };
        let leader = membership::transfer(&self.0, self.me()?, &to).await;
        let leader = leader.map_err(|setback| self.setback(setback))?;
        Ok(Response::new(api::TransferLeaderResponse { leader }))
    }

    async fn backup(
        &self,
        request: Request<api::BackupRequest>,
    ) -> Result<Response<api::BackupResponse>, Status> {
        let local = request.get_ref().local;
        let view = if local { self.0.view.borrow().clone() } else { self.latest().await? };
        let revision = view.tables.revision;
        let backup = compute(move || backup::write(&view)).await?.into();
        Ok(Response::new(api::BackupResponse { backup, revision }))
    }

    async fn restore(
        &self,
        request: Request<api::RestoreRequest>,
    ) -> Result<Response<api::RestoreResponse>, Status> {
        let api::RestoreRequest { backup, replace, dry_run, mut request_id, author } =
            request.into_inner();
        label(&mut request_id, &author)?;
        let view = self.latest().await?;
        let read = compute(move || backup::read(&view, &backup)).await?;
        let mut restoration = read.map_err(refused)?;
        (restoration.request.request_id, restoration.request.author) = (request_id, author);
        let mut applied = self.preview(restoration.request.clone()).await?;
        if !dry_run {
            if !replace {
                backup::check_harmless(&applied.differences).map_err(refused)?;
            }
            applied = self.change(Action::Restore(restoration)).await?;
        }
        Ok(Response::new(api::RestoreResponse { applied: Some(applied) }))
    }

    async fn watch(&self, _: Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let watcher = Watcher { shared: self.0.clone(), view: self.0.view.clone(), told: None };
        let steps = stream::try_unfold(watcher, |mut watcher| async move {
            Ok(Some((watcher.next().await?, watcher)))
        });
        Ok(Response::new(steps.boxed()))
    }
}

/// One watch. It keeps only what its reader was last told, so a slow reader builds no queue.
struct Watcher {
    shared: Arc<Shared>,
    view: watch::Receiver<View>,
    told: Option<Arc<Tables>>,
}

impl Watcher {
    async fn next(&mut self) -> Result<WatchResponse, Status> {
        let told = self.told.take();
        let is_news =
            |view: &View| told.as_ref().is_none_or(|t| t.revision != view.tables.revision);
        let news = async { Some(self.view.wait_for(is_news).await.ok()?.tables.clone()) };
        let new = self.shared.tasks.unless_ended(news).await.flatten().ok_or_else(shutting_down)?;
        self.told = Some(new.clone());
        compute(move || {
            let (tables, differences) = match told {
                Some(old) => (None, tables::differences(&old, &new)),
                None => (Some(Tables::clone(&new)), Vec::new()),
            };
            WatchResponse { revision: new.revision, tables, differences }
        })
        .await
    }
}

/// Checks a request's id and author, and gives it an id if it has none.
fn label(request_id: &mut String, author: &str) -> Result<(), Status> {
    for (field, text) in [("request_id", request_id.as_str()), ("author", author)] {
        if text.len() > LABEL_BYTES {
            let message = format!("{field} is over {LABEL_BYTES} bytes long; shorten it");
            return Err(refused(Refusal::new(field, message)));
        }
    }
    if request_id.is_empty() {
        *request_id = uuid::Uuid::new_v4().to_string();
    }
    Ok(())
}

fn node_name(text: &str) -> Result<String, Status> {
    name::place(text).map_err(|error| refused(Refusal::new("node", error.to_string())))
}

/// Does work that grows with the tables away from the runtime, which also switches messages.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}

fn refused(refusal: Refusal) -> Status {
    let mut status = Status::invalid_argument(refusal.message);
    if let Some(change) = refusal.change {
        status.metadata_mut().insert("trunkline-change", change.into());
    }
    if let Some(field) = refusal.field.parse().ok().filter(|_| !refusal.field.is_empty()) {
        status.metadata_mut().insert("trunkline-field", field);
    }
    status
}

fn shutting_down() -> Status {
    Failure::refused(Disposition::ShuttingDown, "this node is stopping; ask another").into()
}
