//! Answers the other nodes. The listener has already checked that they hold the cluster key.

use std::{path::Path, sync::Arc};

use futures_util::stream::{self, BoxStream};
use protobuf::Message as _;
use raft::eraftpb::Message;
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};
use trunkline_proto::level::LEVEL;
use trunkline_proto::peer::{
    CarryRequest, CarryResponse, ConfirmRequest, ConfirmResponse, Envelope, FetchRequest,
    FetchResponse, GreetRequest, GreetResponse, InstallRequest, InstallResponse, JoinRequest,
    JoinResponse,
    raft_service_server::{RaftService, RaftServiceServer},
};

use crate::{
    cluster::{membership, shared::Shared},
    disk::{room, sealed},
    group::{Event, Kind},
    journal::transfer,
    peer::{
        CONFIRM_TIMEOUT, sender,
        stream::{Incoming, LARGEST_BYTES, size},
    },
    tables::{Action, Member, Replacement},
};

/// Well above the largest tables with their receipts.
const SNAPSHOT_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub(crate) struct PeerService(Arc<Shared>);

impl PeerService {
    pub(crate) fn server(shared: Arc<Shared>) -> RaftServiceServer<Self> {
        RaftServiceServer::new(Self(shared)).max_decoding_message_size(LARGEST_BYTES)
    }

    fn me(&self) -> Result<&Envelope, Status> {
        if self.0.tasks.is_ending() {
            return Err(stopping());
        }
        self.0.envelope.get().ok_or_else(|| Status::unavailable("it has not joined a cluster yet"))
    }

    /// Accepts only what a node of this cluster means for this node.
    fn admit(&self, envelope: Option<Envelope>) -> Result<(), Status> {
        let (envelope, me) = (envelope.unwrap_or_default(), self.me()?);
        check_version(envelope.version)?;
        if envelope.cluster_id != me.cluster_id {
            let message = format!("it belongs to another cluster, {}", me.cluster_id);
            return Err(Status::failed_precondition(message));
        }
        if envelope.to != sender(me) {
            let message = format!("another node, {}, listens there", self.0.member.name);
            return Err(Status::failed_precondition(message));
        }
        Ok(())
    }

    /// Hands a message to the driver, and waits while that is behind.
    async fn deliver(&self, journal: bool, message: Message) -> Result<(), Status> {
        self.0.events(journal).send(Event::Message(message.into())).await.map_err(|_| stopping())
    }

    /// Gets the files that a snapshot of the journal names, from the node that sent it.
    async fn fetch_files(&self, from: u64, snapshot: &[u8]) -> Result<(), Status> {
        if let Some(lack) = self.0.room.lack(room::FOR_TABLES).await {
            return Err(Status::resource_exhausted(lack));
        }
        let (peers, mut trouble) = (&self.0.peers, "no address is known for it".to_owned());
        for source in peers.sources(self.me()?, from) {
            match transfer::fetch_files(&self.0.journal, snapshot, source).await {
                Ok(bytes) => {
                    tracing::info!(
                        "fetched {bytes} bytes of the journal from {}",
                        peers.name(from)
                    );
                    return Ok(());
                }
                Err(cause) => trouble = cause,
            }
        }
        Err(Status::unavailable(format!("it cannot fetch the journal's files: {trouble}")))
    }

    /// Ends the work early if the control plane shuts down.
    async fn until_stopped<T>(
        &self,
        work: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        self.0.tasks.unless_ended(work).await.unwrap_or_else(|| Err(stopping()))
    }
}

#[tonic::async_trait]
impl RaftService for PeerService {
    type FetchStream = BoxStream<'static, Result<FetchResponse, Status>>;
    type CarryStream = BoxStream<'static, Result<CarryResponse, Status>>;

    async fn greet(
        &self,
        request: Request<GreetRequest>,
    ) -> Result<Response<GreetResponse>, Status> {
        let shared = &self.0;
        let mut answer = shared.greeting();
        if let Some(Envelope { cluster_id, from: Some(from), .. }) = request.into_inner().envelope
            && cluster_id == answer.cluster_id
        {
            answer.removed = shared.view.borrow().has_removed(from.raft_id);
            shared.peers.heard_from(from);
            answer.contacts = shared.peers.contacts();
            answer.relays = Some(shared.peers.relays());
        }
        Ok(Response::new(answer))
    }

    async fn join(&self, request: Request<JoinRequest>) -> Result<Response<JoinResponse>, Status> {
        let JoinRequest {
            version,
            name,
            directory_id,
            addresses,
            platform,
            cluster_id: theirs,
            replaces,
            level,
        } = request.into_inner();
        check_version(version)?;
        let cluster_id = self.me()?.cluster_id.clone();
        let member = Member { name: name.clone(), directory_id, addresses, platform, level };
        let action = match replaces {
            0 => membership::joining(&self.0, member).await,
            raft_id if theirs == cluster_id => Action::Replace(Replacement { member, raft_id }),
            _ => return Err(Status::unavailable("it belongs to another cluster")),
        };
        let joined = self.0.write(Kind::Membership, action).await;
        let receipt = joined.map_err(|_| Status::unavailable("its cluster has no quorum"))?;
        if let Some(refusal) = receipt.refusal {
            return Err(Status::failed_precondition(refusal.message));
        }
        let tables = self.0.tables();
        let node = tables.nodes.iter().find(|node| node.name == name);
        let raft_id = node.ok_or_else(|| Status::aborted("the node was removed again"))?.raft_id;
        Ok(Response::new(JoinResponse { cluster_id, raft_id, contacts: self.0.peers.contacts() }))
    }

    async fn carry(
        &self,
        request: Request<Streaming<CarryRequest>>,
    ) -> Result<Response<Self::CarryStream>, Status> {
        let mut requests = request.into_inner();
        let envelope = self.until_stopped(requests.message()).await?.unwrap_or_default().envelope;
        self.admit(envelope.clone())?;
        let envelope = envelope.unwrap_or_default();
        if let Some(from) = envelope.from.clone() {
            self.0.peers.heard_from(from);
        }
        // Reading is the work of the answers' stream, so it ends with the call.
        let reader =
            Reader { service: self.clone(), envelope, requests, incoming: Incoming::default() };
        let answers = stream::try_unfold(reader, |mut reader| async move {
            let service = reader.service.clone();
            let receipt = service.until_stopped(reader.read_to_receipt()).await?;
            Ok(receipt.map(|receipt| (receipt, reader)))
        });
        Ok(Response::new(Box::pin(answers)))
    }

    async fn install(
        &self,
        request: Request<Streaming<InstallRequest>>,
    ) -> Result<Response<InstallResponse>, Status> {
        let mut chunks = request.into_inner();
        let receive = async {
            let first = chunks.message().await?.unwrap_or_default();
            let envelope = first.envelope.unwrap_or_default();
            self.admit(Some(envelope.clone()))?;
            let mut bytes = first.chunk.to_vec();
            while let Some(next) = chunks.message().await? {
                if bytes.len() + next.chunk.len() > SNAPSHOT_BYTES {
                    return Err(Status::resource_exhausted("the snapshot is too large"));
                }
                bytes.extend_from_slice(&next.chunk);
            }
            let unseal = move || sealed::unseal(Path::new("snapshot"), &bytes).map(<[u8]>::to_vec);
            let message = tokio::task::spawn_blocking(unseal).await.map_err(malformed)?;
            let message = message.map_err(|_| malformed("the snapshot is not whole"))?;
            let message = Message::parse_from_bytes(&message).map_err(malformed)?;
            if envelope.journal {
                self.fetch_files(sender(&envelope), &message.get_snapshot().data).await?;
            }
            self.deliver(envelope.journal, message).await
        };
        self.until_stopped(receive).await?;
        Ok(Response::new(InstallResponse {}))
    }

    async fn fetch(
        &self,
        request: Request<FetchRequest>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        self.admit(request.get_ref().envelope.clone())?;
        Ok(Response::new(Box::pin(transfer::serve(self.0.journal.clone(), request.get_ref()))))
    }

    async fn confirm(
        &self,
        request: Request<ConfirmRequest>,
    ) -> Result<Response<ConfirmResponse>, Status> {
        let ConfirmRequest { envelope, revision } = request.into_inner();
        self.admit(envelope)?;
        let mut view = self.0.view.clone();
        let applied = view.wait_for(|view| view.tables.revision >= revision);
        match timeout(CONFIRM_TIMEOUT, applied).await {
            Ok(Ok(_)) => Ok(Response::new(ConfirmResponse {})),
            _ => Err(Status::unavailable("it has not applied that revision")),
        }
    }
}

/// Reads one stream of Raft's messages.
struct Reader {
    service: PeerService,
    envelope: Envelope,
    requests: Streaming<CarryRequest>,
    incoming: Incoming,
}

impl Reader {
    /// Delivers messages until the sender is owed a receipt, or has finished.
    async fn read_to_receipt(&mut self) -> Result<Option<CarryResponse>, Status> {
        let (peer, journal) = (sender(&self.envelope), self.envelope.journal);
        while let Some(request) = self.requests.message().await? {
            let (wants_receipt, bytes) = (request.wants_receipt, size(&request));
            for message in
                self.incoming.take(request).ok_or_else(|| malformed("it is too large"))?
            {
                let message = Message::parse_from_carllerche_bytes(&message).map_err(malformed)?;
                self.service.deliver(journal, message).await?;
            }
            if wants_receipt {
                _ = self.service.0.events(journal).try_send(Event::Moved { peer, bytes });
                return Ok(Some(CarryResponse { received_bytes: bytes as u64 }));
            }
        }
        Ok(None)
    }
}

fn check_version(theirs: u32) -> Result<(), Status> {
    if theirs <= LEVEL {
        return Ok(());
    }
    Err(Status::failed_precondition(format!(
        "it supports level {LEVEL}, and this node needs level {theirs}; upgrade it"
    )))
}

fn stopping() -> Status {
    Status::unavailable("it is shutting down")
}

fn malformed(cause: impl std::fmt::Display) -> Status {
    Status::invalid_argument(format!("malformed Raft message: {cause}"))
}
