//! Sends Raft's messages: one stream to each node that is spoken to, over any NAD that answers.
//!
//! Messages may be lost, which Raft allows for.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::{
    runtime::Handle,
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::Streaming;
use trunkline_proto::peer::{CarryRequest, CarryResponse, Envelope, InstallRequest};

use super::{Peers, answered, cause};
use crate::{disk::sealed, group::Event, tasks::Tasks};

/// Messages that may wait for one node; further ones are dropped. Raft's own window bounds their
/// bytes.
const QUEUE: usize = 2048;

/// A batch takes no further message once it is this large. It is also a snapshot's chunk.
pub(super) const BATCH_BYTES: usize = 1 << 20;

/// The pause before a node is dialled again doubles from the first to the second. Hearing from
/// the node cuts it short.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));

/// How long one chunk of a snapshot may take.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(10);

/// The driver's way out. It never blocks.
pub(crate) struct Links {
    template: Link,
    queues: HashMap<u64, mpsc::Sender<Message>>,
    tasks: Tasks,
    runtime: Handle,
}

impl Links {
    /// Must be called within the runtime on which the links are to run.
    pub(crate) fn new(
        peers: Arc<Peers>,
        me: Envelope,
        events: mpsc::Sender<Event>,
        tasks: Tasks,
    ) -> Self {
        let template = Link { peers, envelope: me, events };
        Self { template, queues: HashMap::new(), tasks, runtime: Handle::current() }
    }

    pub(crate) fn send(&mut self, message: Message) {
        let link = || {
            let mut link = self.template.clone();
            link.envelope.to = message.to;
            link
        };
        if message.msg_type == MessageType::MsgSnapshot {
            return self.tasks.spawn_on(link().install(message), &self.runtime);
        }
        let queue = self.queues.entry(message.to).or_insert_with(|| {
            let (queue, messages) = mpsc::channel(QUEUE);
            self.tasks.spawn_on(link().run(messages), &self.runtime);
            queue
        });
        let _ = queue.try_send(message);
    }
}

/// The way to one node.
#[derive(Clone)]
struct Link {
    peers: Arc<Peers>,
    envelope: Envelope,
    events: mpsc::Sender<Event>,
}

/// An accepted stream.
struct Open {
    address: String,
    batches: mpsc::Sender<CarryRequest>,
    answer: Streaming<CarryResponse>,
}

impl Link {
    async fn run(self, mut messages: mpsc::Receiver<Message>) {
        let (to, mut pause, mut troubled) = (self.envelope.to, BACKOFF.0, false);
        let alive = self.peers.alive(to, self.envelope.journal);
        while let Some(first) = messages.recv().await {
            match self.open().await {
                Ok(mut open) => {
                    if std::mem::take(&mut troubled) {
                        tracing::info!("Raft reaches {} at {}", self.peers.name(to), open.address);
                    }
                    pause = BACKOFF.0;
                    let Err(trouble) = open.carry(first, &mut messages).await else { return };
                    tracing::debug!("the Raft stream to {} ended: {trouble}", open.address);
                }
                Err(trouble) => {
                    // The first failures are routine: the node may have joined a moment ago.
                    if pause == BACKOFF.1
                        && !self.envelope.journal
                        && !std::mem::replace(&mut troubled, true)
                    {
                        tracing::warn!("Raft cannot reach {}: {trouble}", self.peers.name(to));
                    }
                    while messages.try_recv().is_ok() {}
                    let _ = timeout(pause, alive.notified()).await;
                    pause = BACKOFF.1.min(pause * 2);
                }
            }
            let _ = self.events.send(Event::Unreachable(to)).await;
        }
    }

    /// Opens a stream at whichever address accepts first.
    async fn open(&self) -> Result<Open, String> {
        let addresses = self.peers.addresses(self.envelope.to);
        if addresses.is_empty() {
            return Err("no address is known for it".into());
        }
        let attempts = addresses.into_iter().map(|address| Box::pin(self.open_at(address)));
        Ok(futures_util::future::select_ok(attempts).await?.0)
    }

    async fn open_at(&self, address: String) -> Result<Open, String> {
        let (batches, rest) = mpsc::channel(1);
        let mut envelope = self.envelope.clone();
        // A node that was rolled back too late must get none of the journal's newer commands. It
        // does get the tables' commands, since the one that raises the level stops it.
        if envelope.journal {
            envelope.version = self.peers.level();
        }
        let first = CarryRequest { envelope: Some(envelope), messages: Vec::new() };
        let requests = tokio_stream::once(first).chain(ReceiverStream::new(rest));
        let mut client = self.peers.client_of(&address, self.envelope.journal);
        match answered(client.carry(requests)).await {
            Ok(answer) => Ok(Open { address, batches, answer: answer.into_inner() }),
            Err(cause) => {
                self.peers.hang_up(&address, self.envelope.journal);
                Err(format!("{address}: {cause}"))
            }
        }
    }

    /// Sends a snapshot, and always tells Raft how that went.
    async fn install(self, message: Message) {
        let (to, name) = (self.envelope.to, self.peers.name(self.envelope.to));
        let group = if self.envelope.journal { "journal" } else { "tables" };
        let sent = self.send_snapshot(message).await;
        match &sent {
            Ok(bytes) => tracing::info!("sent {name} a snapshot of {bytes} bytes, of the {group}"),
            Err(cause) => {
                tracing::warn!("cannot send {name} a snapshot: {cause}");
                // Raft would make the next one at once.
                sleep(BACKOFF.1).await;
            }
        }
        let _ = self.events.send(Event::SnapshotSent { to, arrived: sent.is_ok() }).await;
    }

    async fn send_snapshot(&self, message: Message) -> Result<usize, String> {
        let format = self.peers.level();
        let seal = move || {
            message.write_to_bytes().map(|bytes| Bytes::from(sealed::seal_as(format, &bytes)))
        };
        let bytes = tokio::task::spawn_blocking(seal).await.map_err(|error| error.to_string())?;
        let bytes = bytes.map_err(|error| error.to_string())?;
        let chunks = bytes.chunks(BATCH_BYTES).enumerate().map(|(index, chunk)| InstallRequest {
            envelope: (index == 0).then(|| self.envelope.clone()),
            chunk: bytes.slice_ref(chunk),
        });
        let chunks: Vec<_> = chunks.collect();
        // The receiver of the journal's fetches files before it answers, however long that takes.
        let journal = self.envelope.journal;
        let patience = if journal { Duration::MAX } else { CHUNK_TIMEOUT * chunks.len() as u32 };
        let mut client = self.peers.client_of(&self.open().await?.address, journal);
        let sent = timeout(patience, client.install(tokio_stream::iter(chunks))).await;
        sent.map_err(|_| "it took too long")?.map_err(|status| cause(&status))?;
        Ok(bytes.len())
    }
}

impl Open {
    /// Sends batches until the driver stops or the stream fails.
    async fn carry(
        &mut self,
        first: Message,
        messages: &mut mpsc::Receiver<Message>,
    ) -> Result<(), String> {
        let send = async {
            let mut next = Some(first);
            while let Some(first) = next {
                let batch = batch(first, messages).map_err(|error| error.to_string())?;
                self.batches.send(batch).await.map_err(|_| "the stream was closed")?;
                next = messages.recv().await;
            }
            Ok(())
        };
        tokio::select! {
            sent = send => sent,
            end = self.answer.message() => {
                Err(end.map_or_else(|status| cause(&status), |_| "it is stopping".into()))
            }
        }
    }
}

/// Fills a batch from what is ready.
fn batch(
    first: Message,
    messages: &mut mpsc::Receiver<Message>,
) -> protobuf::ProtobufResult<CarryRequest> {
    let (mut batch, mut bytes) = (CarryRequest::default(), 0);
    for message in std::iter::once(first).chain(std::iter::from_fn(|| messages.try_recv().ok())) {
        let encoded = message.write_to_bytes()?;
        bytes += encoded.len();
        batch.messages.push(encoded.into());
        if bytes >= BATCH_BYTES {
            break;
        }
    }
    Ok(batch)
}
