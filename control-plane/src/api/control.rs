//! The Control service: reads, changes, watches and backs up the tables, and changes members
//! and credentials.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{
    Stream, StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};
use trunkline_proto::{
    level::Feature,
    name,
    peer::Envelope,
    v1::{
        self as api, ApplyRequest, ApplyResponse, Disposition, Failure, GetTablesRequest,
        GetTablesResponse, Tables, WatchRequest, WatchResponse,
        control_service_server::{ControlService, ControlServiceServer},
    },
};

use super::status::{LABEL_BYTES, check_length, label, refused, shutting_down, unwritten};
use crate::{
    api::backup::Reader,
    base::{Caller, MESSAGE_BYTES},
    cluster::{last_relay, level, membership, shared::Shared},
    disk::room,
    group::Kind,
    journal::archive::{Export, Import},
    tables::{
        self, Action, Receipt, Refusal, View, WriteError, backup,
        secrets::{self, HashedToken, Password, SecretChange, SecretRequest},
    },
};

const PASSWORD_BYTES: usize = 1024;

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
        self.0.group.catch_up().await.map_err(|failure| self.0.no_quorum(failure))?;
        Ok(self.0.view.borrow().clone())
    }

    async fn view(&self, local: bool) -> Result<View, Status> {
        if local { Ok(self.0.view.borrow().clone()) } else { self.latest().await }
    }

    async fn preview(&self, request: ApplyRequest) -> Result<ApplyResponse, Status> {
        let view = self.latest().await?;
        let revision = view.tables.revision;
        let differences = compute(move || tables::plan(&view, request)).await?.map_err(refused)?;
        Ok(ApplyResponse { revision, differences, lagging: Vec::new() })
    }

    /// Refuses a relay that not every node would know, and the loss of one that is needed.
    async fn check_relays(&self, request: &ApplyRequest) -> Result<(), Status> {
        if request.changes.iter().any(makes_a_relay) {
            return level::require(&self.0, Feature::RELAYS).await.map_err(refused);
        }
        let view = self.0.view.borrow().clone();
        if !view.tables.nads.iter().any(|nad| nad.relay) {
            return Ok(());
        }
        let request = request.clone();
        // A request that cannot be planned is refused when it is applied, unless it is a repeat.
        let differences = compute(move || tables::plan(&view, request)).await?.unwrap_or_default();
        last_relay::check_edit(&self.0, &differences).await.map_err(refused)
    }

    async fn change(&self, caller: Caller, action: Action) -> Result<ApplyResponse, Status> {
        self.me()?;
        let node = self.0.member.name.clone();
        if let Some(lack) = self.0.room.lack(room::FOR_TABLES).await {
            return Err(Failure::refused(Disposition::LimitReached, lack).into());
        }
        let now = self.0.clock.unix_ms();
        let command = compute(move || action.into_command_of(&caller.user, &node, now)).await?;
        let receipt = self.0.group.write(Kind::Ordinary, command).await;
        self.confirmed(receipt.map_err(|failure| self.0.no_quorum(failure))?).await
    }

    async fn change_secret(
        &self,
        caller: Caller,
        (mut request_id, author): (String, String),
        change: SecretChange,
    ) -> Result<Option<ApplyResponse>, Status> {
        label(&mut request_id, &author)?;
        let request = SecretRequest { request_id, author, change: Some(change) };
        self.change(caller, Action::Secret(request)).await.map(Some)
    }

    async fn confirmed(&self, receipt: Receipt) -> Result<ApplyResponse, Status> {
        if let Some(refusal) = receipt.refusal {
            return Err(refused(refusal));
        }
        let lagging = self.0.peers.confirm(self.me()?, receipt.revision).await;
        Ok(ApplyResponse { revision: receipt.revision, differences: receipt.differences, lagging })
    }

    /// Gives the journal's parts of a backup to an import.
    async fn import(
        &self,
        mut reader: Reader<impl Stream<Item = Bytes> + Unpin>,
        import: &mut Import,
    ) -> Result<(), WriteError> {
        while let Some(part) = reader.next().await.map_err(WriteError::Refused)? {
            import.take(part).await?;
        }
        Ok(())
    }
}

fn makes_a_relay(change: &api::Change) -> bool {
    use api::{Row, change::Kind::Put, row::Kind::Nad};
    matches!(&change.kind, Some(Put(Row { kind: Some(Nad(nad)) })) if nad.relay)
}

#[tonic::async_trait]
impl ControlService for Control {
    type BackupStream = BoxStream<'static, Result<api::BackupResponse, Status>>;
    type WatchStream = BoxStream<'static, Result<WatchResponse, Status>>;

    async fn get_tables(
        &self,
        request: Request<GetTablesRequest>,
    ) -> Result<Response<GetTablesResponse>, Status> {
        let (caller, view) = (Caller::of(&request), self.view(request.get_ref().local).await?);
        let tables =
            Some(compute(move || Arc::unwrap_or_clone(shown(view.tables, &caller))).await?);
        Ok(Response::new(GetTablesResponse { tables }))
    }

    async fn apply(
        &self,
        request: Request<ApplyRequest>,
    ) -> Result<Response<ApplyResponse>, Status> {
        let (caller, mut request) = (Caller::of(&request), request.into_inner());
        label(&mut request.request_id, &request.author)?;
        self.check_relays(&request).await?;
        let answer = match request.dry_run {
            true => self.preview(request).await,
            false => self.change(caller, Action::Edit(request)).await,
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
        let (caller, mut request) = (Caller::of(&request), request.into_inner());
        label(&mut request.request_id, &request.author)?;
        request.node = checked_name("node", &request.node)?;
        let receipt = membership::change(&self.0, self.me()?, &caller.user, request).await;
        let applied = self.confirmed(receipt.map_err(|error| unwritten(&self.0, error))?).await?;
        Ok(Response::new(api::ChangeMemberResponse { applied: Some(applied) }))
    }

    async fn transfer_leader(
        &self,
        request: Request<api::TransferLeaderRequest>,
    ) -> Result<Response<api::TransferLeaderResponse>, Status> {
        let to = match request.get_ref().node.as_str() {
            "" => String::new(),
            node => checked_name("node", node)?,
        };
        let leader = membership::transfer(&self.0, self.me()?, &to).await;
        let leader = leader.map_err(|error| unwritten(&self.0, error))?;
        Ok(Response::new(api::TransferLeaderResponse { leader }))
    }

    async fn backup(
        &self,
        request: Request<api::BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        let (journal, local) = (&self.0.journal, request.get_ref().local);
        let view = self.view(local).await?;
        if !local {
            journal.group().catch_up().await.map_err(|failure| self.0.no_quorum(failure))?;
        }
        let export =
            Export::begin(journal).await.map_err(|error| Status::internal(error.to_string()))?;
        let revision = view.tables.revision;
        let format = view.tables.cluster_level().max(export.format);
        let tables = compute(move || backup::write(&view)).await?;
        let pieces = crate::api::backup::write(format, &tables, export);
        Ok(Response::new(
            pieces.map_ok(move |backup| api::BackupResponse { backup, revision }).boxed(),
        ))
    }

    async fn restore(
        &self,
        request: Request<Streaming<api::RestoreRequest>>,
    ) -> Result<Response<api::RestoreResponse>, Status> {
        let (caller, mut requests) = (Caller::of(&request), request.into_inner());
        let api::RestoreRequest { backup, replace, dry_run, mut request_id, author } =
            requests.message().await?.unwrap_or_default();
        label(&mut request_id, &author)?;
        // A stream that breaks is a file that is cut short.
        let rest = tokio_stream::StreamExt::map_while(requests, |next| Some(next.ok()?.backup));
        let (reader, saved) =
            Reader::begin(stream::iter([backup]).chain(rest)).await.map_err(refused)?;
        let view = self.latest().await?;
        let feature = Feature { level: reader.format, name: "restoring this backup" };
        level::require(&self.0, feature).await.map_err(refused)?;
        let mut restoration =
            compute(move || backup::read(&view, &saved)).await?.map_err(refused)?;
        (restoration.request.request_id, restoration.request.author) = (request_id, author);
        let mut applied = self.preview(restoration.request.clone()).await?;
        if !dry_run && !replace {
            backup::check_harmless(&applied.differences).map_err(refused)?;
        }
        last_relay::check_edit(&self.0, &applied.differences).await.map_err(refused)?;
        // The journal goes first, so that no message is sent to a class before it has its own.
        let mut import = Import::new(&self.0.journal, dry_run);
        let imported = self.import(reader, &mut import).await;
        let ended = import.end(imported.is_ok()).await;
        imported.and(ended).map_err(|error| unwritten(&self.0, error))?;
        if !dry_run {
            applied = self.change(caller, Action::Restore(restoration)).await?;
        }
        let Import { restored: journals_restored, kept: journals_kept, .. } = import;
        Ok(Response::new(api::RestoreResponse {
            applied: Some(applied),
            journals_restored,
            journals_kept,
        }))
    }

    async fn create_token(
        &self,
        request: Request<api::CreateTokenRequest>,
    ) -> Result<Response<api::CreateTokenResponse>, Status> {
        let caller = Caller::of(&request);
        let api::CreateTokenRequest { user, lifetime_ms, label, author } = request.into_inner();
        check_length("label", &label, LABEL_BYTES)?;
        let (user, now) = (checked_name("user", &user)?, self.0.clock.unix_ms());
        let expires_unix_ms = if lifetime_ms == 0 { 0 } else { now.saturating_add(lifetime_ms) };
        let token =
            api::Token { id: String::new(), user, label, created_unix_ms: now, expires_unix_ms };
        let (hashed, secret) = HashedToken::generate(token)
            .ok_or_else(|| Status::internal("the operating system gave no random bytes"))?;
        let (token, change) = (Some(hashed.token.clone()), SecretChange::AddToken(hashed));
        let applied = self.change_secret(caller, (String::new(), author), change).await?;
        Ok(Response::new(api::CreateTokenResponse { secret, token, applied }))
    }

    async fn revoke_token(
        &self,
        request: Request<api::RevokeTokenRequest>,
    ) -> Result<Response<api::RevokeTokenResponse>, Status> {
        let caller = Caller::of(&request);
        let api::RevokeTokenRequest { id, request_id, author } = request.into_inner();
        // Anything longer may be a whole token, which must not get into the log.
        check_length("id", &id, 16)?;
        let change = SecretChange::RevokeToken(id);
        let applied = self.change_secret(caller, (request_id, author), change).await?;
        Ok(Response::new(api::RevokeTokenResponse { applied }))
    }

    async fn set_password(
        &self,
        request: Request<api::SetPasswordRequest>,
    ) -> Result<Response<api::SetPasswordResponse>, Status> {
        let caller = Caller::of(&request);
        let api::SetPasswordRequest { user, password, request_id, author } = request.into_inner();
        check_length("password", &password, PASSWORD_BYTES)?;
        let user = checked_name("user", &user)?;
        let hash = match password.is_empty() {
            true => String::new(),
            false => compute(move || secrets::hash_password(&password))
                .await?
                .map_err(Status::internal)?,
        };
        let change = SecretChange::SetPassword(Password { user, hash });
        let applied = self.change_secret(caller, (request_id, author), change).await?;
        Ok(Response::new(api::SetPasswordResponse { applied }))
    }

    async fn list_credentials(
        &self,
        request: Request<api::ListCredentialsRequest>,
    ) -> Result<Response<api::ListCredentialsResponse>, Status> {
        let secrets = self.view(request.get_ref().local).await?.secrets;
        let mut tokens: Vec<_> = secrets.tokens.values().map(|known| known.token.clone()).collect();
        tokens.sort_by_key(|token| token.created_unix_ms);
        let users_with_password = secrets.passwords.keys().cloned().collect();
        Ok(Response::new(api::ListCredentialsResponse { tokens, users_with_password }))
    }

    async fn watch(
        &self,
        request: Request<WatchRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let (shared, caller) = (self.0.clone(), Caller::of(&request));
        let watcher = Watcher { view: shared.view.clone(), shared, caller, told: None };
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
    caller: Caller,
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
        let caller = self.caller.clone();
        compute(move || {
            let new = shown(new, &caller);
            let (tables, differences) = match told {
                Some(old) => (None, tables::differences(&shown(old, &caller), &new)),
                None => (Some(Tables::clone(&new)), Vec::new()),
            };
            WatchResponse { revision: new.revision, tables, differences }
        })
        .await
    }
}

/// The tables as a caller may see them.
fn shown(mut tables: Arc<Tables>, caller: &Caller) -> Arc<Tables> {
    if !caller.admin {
        Arc::make_mut(&mut tables).classes.iter_mut().for_each(api::Class::hide_secrets);
    }
    tables
}

fn checked_name(field: &str, text: &str) -> Result<String, Status> {
    name::place(text).map_err(|error| refused(Refusal::new(field, error.to_string())))
}

/// Does work that grows with the tables away from the runtime, which also switches messages.
async fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Status> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Status::internal(error.to_string()))
}
