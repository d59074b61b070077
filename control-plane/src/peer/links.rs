//! Sends Raft's messages: two streams to each node that is spoken to, over any NAD that answers.
//! One carries entries, and the other everything else, so that a heartbeat never waits behind data.
//!
//! Messages may be lost, or overtake one another, which Raft allows for.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::{
    runtime::Handle,
    sync::mpsc,
    time::{sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use trunkline_proto::{
    level::Feature,
    peer::{CarryRequest, Envelope, InstallRequest},
};

use super::{Lane, Peers, answered, cause, pulse::Pulse, relays::split_relayed, stream::Outgoing};
use crate::{
    base::tasks::Tasks,
    disk::sealed,
    group::{Event, Outlet},
};

/// Messages that may wait for one stream; further ones are dropped. Raft's own window bounds their
/// bytes.
const QUEUE: usize = 2048;

/// A snapshot is sent in chunks of this size.
const CHUNK_BYTES: usize = 1 << 20;

/// The pause before a node is dialled again doubles from the first to the second. Hearing from
/// the node cuts it short.
const BACKOFF: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));

/// How often a stream that passes a relay looks for a direct way.
const DIRECT_EVERY: Duration = Duration::from_secs(3);

/// How long one chunk of a snapshot may take.
const CHUNK_TIMEOUT: Duration = Duration::from_secs(10);

/// The driver's way out. It never blocks.
pub(crate) struct Links {
    peers: Arc<Peers>,
    me: Envelope,
    events: mpsc::Sender<Event>,
    queues: HashMap<(u64, Lane), Queue>,
    pulse: Pulse,
    tasks: Tasks,
    runtime: Handle,
}

/// The driver's end of a [`Link`].
struct Queue {
    messages: mpsc::Sender<Message>,
    on_the_way: Arc<AtomicUsize>,
}

impl Links {
    /// Must be called within the runtime on which the links are to run.
    pub(crate) fn new(
        peers: Arc<Peers>,
        me: Envelope,
        events: mpsc::Sender<Event>,
        tasks: Tasks,
    ) -> Self {
        let (pulse, runtime) = (Pulse::default(), Handle::current());
        tasks.spawn_on(pulse.clone().run(), &runtime);
        Self { peers, me, events, queues: HashMap::new(), pulse, tasks, runtime }
    }

    fn data_lane(&self) -> Lane {
        if self.me.journal { Lane::Journal } else { Lane::Tables }
    }

    fn link(&self, to: u64, lane: Lane) -> Link {
        let envelope = Envelope { to, ..self.me.clone() };
        Link { peers: self.peers.clone(), envelope, lane, events: self.events.clone() }
    }

    fn start(&self, to: u64, lane: Lane) -> Queue {
        let ((messages, queued), on_the_way) =
            (mpsc::channel(QUEUE), Arc::<AtomicUsize>::default());
        self.tasks.spawn_on(self.link(to, lane).run(queued, on_the_way.clone()), &self.runtime);
        Queue { messages, on_the_way }
    }
}

impl Outlet for Links {
    fn send(&mut self, message: Message) {
        let lane = match message.msg_type {
            MessageType::MsgSnapshot => {
                let link = self.link(message.to, self.data_lane());
                return self.tasks.spawn_on(link.install(message), &self.runtime);
            }
            MessageType::MsgAppend | MessageType::MsgPropose => self.data_lane(),
            _ => Lane::Control,
        };
        let key = (message.to, lane);
        if !self.queues.contains_key(&key) {
            self.queues.insert(key, self.start(message.to, lane));
        }
        let queue = &self.queues[&key].messages;
        self.pulse.note(&message, queue);
        let _ = queue.try_send(message);
    }

    fn is_busy(&self, to: u64) -> bool {
        self.queues.get(&(to, self.data_lane())).is_some_and(|queue| {
            queue.messages.capacity() < QUEUE || queue.on_the_way.load(Relaxed) > 0
        })
    }

    fn set_at_disk(&mut self, at_disk: bool) {
        self.pulse.set_at_disk(at_disk);
    }
}

/// One way to one node.
struct Link {
    peers: Arc<Peers>,
    envelope: Envelope,
    lane: Lane,
    events: mpsc::Sender<Event>,
}

impl Link {
    async fn run(self, mut messages: mpsc::Receiver<Message>, on_the_way: Arc<AtomicUsize>) {
        let (to, mut pause, mut troubled) = (self.envelope.to, BACKOFF.0, false);
        let mut alive = self.peers.alive(to);
        // One of a node's links speaks for all in the log.
        let is_logged = self.lane == Lane::Control && !self.envelope.journal;
        let has_receipts = || self.peers.level() >= Feature::RECEIPTS.level;
        let arrived = |bytes| _ = self.events.try_send(Event::Moved { peer: to, bytes });
        while let Some(first) = messages.recv().await {
            alive.mark_unchanged();
            match self.open().await {
                Ok(mut open) => {
                    if std::mem::take(&mut troubled) {
                        tracing::info!("Raft reaches {} at {}", self.peers.name(to), open.address);
                    }
                    pause = BACKOFF.0;
                    let address = open.address.clone();
                    let carry =
                        open.carry(first, &mut messages, has_receipts, &on_the_way, arrived);
                    let ended = tokio::select! {
                        ended = carry => ended,
                        () = self.outdone(&address) => Err("a direct path is back".into()),
                    };
                    let Err(trouble) = ended else { return };
                    tracing::debug!("the Raft stream to {address} ended: {trouble}");
                }
                Err(trouble) => {
                    // The first failures are routine: the node may have joined a moment ago.
                    if pause == BACKOFF.1 && is_logged && !std::mem::replace(&mut troubled, true) {
                        tracing::warn!("Raft cannot reach {}: {trouble}", self.peers.name(to));
                    }
                    while messages.try_recv().is_ok() {}
                    let _ = timeout(pause, alive.changed()).await;
                    pause = BACKOFF.1.min(pause * 2);
                }
            }
            let _ = self.events.send(Event::Unreachable(to)).await;
        }
    }

    /// Opens a stream at whichever address accepts first.
    async fn open(&self) -> Result<Outgoing, String> {
        self.peers.first_answer(self.envelope.to, |address| self.open_at(address)).await
    }

    /// Resolves if the address in use is a relayed one, and the node answers at one of its own.
    async fn outdone(&self, in_use: &str) {
        if split_relayed(in_use).is_none() {
            return std::future::pending().await;
        }
        loop {
            sleep(DIRECT_EVERY).await;
            for address in self.peers.direct_addresses(self.envelope.to) {
                if self.open_at(address).await.is_ok() {
                    self.peers.set_relayed(self.envelope.to, false);
                    return self.peers.hang_up(in_use, self.lane);
                }
            }
        }
    }

    async fn open_at(&self, address: String) -> Result<Outgoing, String> {
        let (requests, rest) = mpsc::channel(1);
        let mut envelope = self.envelope.clone();
        // A node that was rolled back too late must get none of the journal's newer commands. It
        // does get the tables' commands, since the one that raises the level stops it.
        if envelope.journal {
            envelope.version = self.peers.level();
        }
        let first = CarryRequest { envelope: Some(envelope), ..CarryRequest::default() };
        let all = tokio_stream::once(first).chain(ReceiverStream::new(rest));
        let mut client = self.peers.client_of(&address, self.lane);
        match answered(client.carry(all)).await {
            Ok(answers) => Ok(Outgoing { address, requests, answers: answers.into_inner() }),
            Err(cause) => {
                self.peers.hang_up(&address, self.lane);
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
        let chunks = bytes.chunks(CHUNK_BYTES).enumerate().map(|(index, chunk)| InstallRequest {
            envelope: (index == 0).then(|| self.envelope.clone()),
            chunk: bytes.slice_ref(chunk),
        });
        let chunks: Vec<_> = chunks.collect();
        // The receiver of the journal's fetches files before it answers, however long that takes.
        let journal = self.envelope.journal;
        let time_limit = if journal { Duration::MAX } else { CHUNK_TIMEOUT * chunks.len() as u32 };
        let mut client = self.peers.client_of(&self.open().await?.address, self.lane);
        let sent = timeout(time_limit, client.install(tokio_stream::iter(chunks))).await;
        sent.map_err(|_| "it took too long")?.map_err(|status| cause(&status))?;
        Ok(bytes.len())
    }
}
