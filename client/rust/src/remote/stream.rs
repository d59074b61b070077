//! Messages and files on a connection, as `transfer.proto` describes. The nodes' own services use
//! it too; it is no public API.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use prost::Message;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::spawn_blocking,
    time::timeout,
};
use trunkline_proto::v1::{Failure, TransferStep as Step};

use crate::{Block, Bytes, Connection, Delivered, Disposition, Error, Event};

const MESSAGE_BYTES: usize = 1 << 20;
const CHUNK_BYTES: u64 = 512 << 10;

/// The disk is told to catch up this often, so that it works while the network does, and other
/// syncs never find a great heap before them.
const SYNC_BYTES: u64 = 8 << 20;

/// How long the other end may be silent. It may be hashing a large file.
const STALL: Duration = Duration::from_secs(600);

/// Is told how much of a file has moved, and its size.
pub type Meter<'a> = &'a (dyn Fn(u64, u64) + Sync);

/// A fault of a file at this end.
pub fn disk(error: io::Error) -> Error {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    let (disposition, cure) = match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => {
            (Disposition::LimitReached, "make room, and try again")
        }
        _ => (Disposition::Unspecified, "check the file and its disk"),
    };
    Failure { retryable: false, ..Failure::refused(disposition, format!("{error}; {cure}")) }.into()
}

fn broken(message: impl Into<String>) -> Error {
    Error::new(Disposition::TransmissionError, Delivered::Unknown, message)
}

/// Does file work off the runtime.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    blocked(spawn_blocking(work)).await
}

async fn linked<T>(work: impl Future<Output = io::Result<T>>) -> Result<T, Error> {
    let done =
        timeout(STALL, work).await.map_err(|_| broken("the transfer has stalled; try again"))?;
    done.map_err(|error| {
        error.downcast().unwrap_or_else(|_| broken("the transfer broke off; try again"))
    })
}

/// Decodes a response, unless it is a failure.
pub fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, Error> {
    #[derive(Message)]
    struct Outcome {
        #[prost(message, optional, tag = "1")]
        failure: Option<Failure>,
    }
    let garbled = |_| garbled();
    Outcome::decode(bytes)
        .map_err(garbled)?
        .failure
        .map_or_else(|| M::decode(bytes).map_err(garbled), |failure| Err(failure.into()))
}

/// Reads the next message.
pub async fn read<M: Message + Default>(mut from: &Connection) -> Result<M, Error> {
    let length = linked(from.read_u32()).await? as usize;
    if length > MESSAGE_BYTES {
        return Err(garbled());
    }
    let mut bytes = vec![0; length];
    linked(from.read_exact(&mut bytes)).await?;
    decode(&bytes)
}

/// Writes a message.
pub async fn write(to: &Connection, message: &impl Message) -> Result<(), Error> {
    let length = (message.encoded_len() as u32).to_be_bytes();
    write_bytes(to, &[&length[..], &message.encode_to_vec()].concat()).await
}

async fn write_bytes(mut to: &Connection, bytes: &[u8]) -> Result<(), Error> {
    match linked(to.write_all(bytes)).await {
        // An end that has closed has said why.
        Err(closed) if closed.disposition() == Disposition::ProcessRequestedClose => {
            Err(Box::pin(read::<Step>(to)).await.err().unwrap_or(closed))
        }
        written => written,
    }
}

/// Ends a conversation, and tells the other end if it has failed.
pub async fn finish(connection: Connection, outcome: Result<(), Error>) {
    if let Err(error) = outcome {
        _ = write(&connection, &Step { failure: Some(error.into()), ..Step::default() }).await;
    }
    // Dropping it now closes it in order, and what was written stays readable.
    _ = connection.end_data();
}

/// Messages that are each a run of blocks, for a conversation that may be silent for long.
#[derive(Debug, Default)]
pub struct Messages(Vec<u8>);

impl Messages {
    /// Fits any window.
    const BLOCK_BYTES: usize = 4 << 10;

    /// Sends one. Only one task may do so at a time.
    pub async fn send(to: &Connection, message: &impl Message) -> Result<(), Error> {
        let mut rest = Bytes::from(message.encode_to_vec());
        while rest.len() > Self::BLOCK_BYTES {
            to.send_block(Block::new(rest.split_to(Self::BLOCK_BYTES)).more()).await?;
        }
        to.send_block(Block::new(rest)).await
    }

    /// The next, unless there are no more. It is safe to cancel.
    pub async fn recv<M: Message + Default>(
        &mut self,
        from: &Connection,
    ) -> Result<Option<M>, Error> {
        while self.0.len() <= MESSAGE_BYTES {
            match from.recv().await? {
                Event::Block(block) => {
                    self.0.extend_from_slice(&block.data);
                    if block.end_of_message {
                        return M::decode(&std::mem::take(&mut self.0)[..])
                            .map(Some)
                            .map_err(|_| garbled());
                    }
                }
                Event::EndOfData | Event::Closed => return Ok(None),
                _ => {}
            }
        }
        Err(garbled())
    }
}

fn garbled() -> Error {
    Error::refused(Disposition::TypeMismatch, "the other end speaks another protocol")
}

/// A file, and the hash of its start. SHA-256 would double the work on a CPU with no help for it.
struct Hashed {
    file: Arc<File>,
    hash: blake3::Hasher,
    at: u64,
}

impl Hashed {
    fn new(file: &Arc<File>) -> Self {
        Self { file: file.clone(), hash: blake3::Hasher::new(), at: 0 }
    }

    fn read(&mut self, end: u64, chunk: &mut Vec<u8>) -> io::Result<()> {
        chunk.resize(CHUNK_BYTES.min(end - self.at) as usize, 0);
        self.file.read_exact_at(chunk, self.at).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("the file has become shorter"),
            _ => error,
        })?;
        self.count(chunk);
        Ok(())
    }

    fn write(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.file.write_all_at(chunk, self.at)?;
        self.count(chunk);
        Ok(())
    }

    fn count(&mut self, chunk: &[u8]) {
        self.hash.update(chunk);
        self.at += chunk.len() as u64;
    }

    fn up_to(mut self, end: u64) -> io::Result<Self> {
        let mut chunk = Vec::new();
        while self.at < end {
            self.read(end, &mut chunk)?;
        }
        Ok(self)
    }

    fn blake3(&self) -> Bytes {
        Bytes::copy_from_slice(self.hash.finalize().as_bytes())
    }
}

/// The hash of a file's first `size` bytes. It blocks.
pub fn blake3(file: &Arc<File>, size: u64) -> io::Result<Bytes> {
    Ok(Hashed::new(file).up_to(size)?.blake3())
}

/// Sends a file's first `size` bytes. If its hash is `known`, the other end checks against that.
pub async fn send(
    to: &Connection,
    file: &Arc<File>,
    (size, known): (u64, Option<Bytes>),
    meter: Meter<'_>,
) -> Result<(), Error> {
    let (had, start): (Step, _) = (read(to).await?, Hashed::new(file));
    let start = blocking(move || start.up_to(if had.size <= size { had.size } else { 0 })).await?;
    let mut source = if start.blake3() == had.blake3 { start } else { Hashed::new(file) };
    write(to, &Step { size, offset: source.at, ..Step::default() }).await?;
    // One chunk is read while the last is on its way.
    let (mut chunk, mut spare) = (Vec::new(), Vec::new());
    while source.at < size || !chunk.is_empty() {
        meter(source.at - chunk.len() as u64, size);
        let reading = blocking(move || source.read(size, &mut spare).map(|()| (source, spare)));
        let next;
        ((source, next), ()) = tokio::try_join!(reading, write_bytes(to, &chunk))?;
        spare = std::mem::replace(&mut chunk, next);
    }
    if known.is_some_and(|known| known != source.blake3()) {
        let message = "the stored file is damaged: its hash has changed; store it again";
        return Err(Error::new(Disposition::WorkerFailed, Delivered::Yes, message));
    }
    write(to, &Step { blake3: source.blake3(), ..Step::default() }).await?;
    meter(size, size);
    read::<Step>(to).await.map(drop)
}

/// Opens a file to receive into, which may hold the start of an earlier attempt. It blocks.
pub fn open_partial(path: &Path, mode: u32) -> io::Result<Arc<File>> {
    let mut options = File::options();
    let file = options
        .read(true)
        .write(true)
        .create(true)
        .mode(mode)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)?;
    Ok(file.into())
}

/// Receives a file whose size is within `sizes`, and syncs it. Gives its size and hash.
pub async fn receive(
    mut from: &Connection,
    file: &Arc<File>,
    sizes: std::ops::RangeInclusive<u64>,
    meter: Meter<'_>,
) -> Result<(u64, Bytes), Error> {
    let start = Hashed::new(file);
    let had =
        blocking(move || start.file.metadata().and_then(|known| start.up_to(known.len()))).await?;
    write(from, &Step { size: had.at, blake3: had.blake3(), ..Step::default() }).await?;
    let Step { size, offset, .. } = read(from).await?;
    let mut sink = if offset == had.at { had } else { Hashed::new(file) };
    if offset != sink.at || offset > size || !sizes.contains(&size) {
        return Err(Error::refused(
            Disposition::MessageTooLong,
            "the file's size is not what was announced",
        ));
    }
    let own = file.clone();
    blocking(move || own.set_len(offset)).await?;

    let sync = || {
        let file = file.clone();
        spawn_blocking(move || file.sync_data())
    };
    let (mut chunk, mut spare, mut syncing, mut synced) = (Vec::new(), Vec::new(), None, offset);
    while sink.at < size {
        meter(sink.at, size);
        spare.resize(CHUNK_BYTES.min(size - sink.at - chunk.len() as u64) as usize, 0);
        let writing = blocking(move || sink.write(&chunk).map(|()| (sink, chunk)));
        // A write must not outlive a failed read: the next attempt may have the file by then.
        let (written, read) = tokio::join!(writing, linked(from.read_exact(&mut spare)));
        ((sink, chunk), _) = (written?, read?);
        std::mem::swap(&mut chunk, &mut spare);
        if sink.at >= synced + SYNC_BYTES {
            // An error is reported to one sync only.
            if let Some(last) = syncing.take() {
                blocked(last).await?;
            }
            (syncing, synced) = (Some(sync()), sink.at);
        }
    }
    for sync in syncing.into_iter().chain([sync()]) {
        blocked(sync).await?;
    }
    if read::<Step>(from).await?.blake3 != sink.blake3() {
        return Err(broken("the file arrived with another hash than it left with; try again"));
    }
    meter(size, size);
    write(from, &Step::default()).await?;
    Ok((size, sink.blake3()))
}

async fn blocked<T>(work: tokio::task::JoinHandle<io::Result<T>>) -> Result<T, Error> {
    work.await.unwrap_or_else(|panic| Err(panic.into())).map_err(disk)
}
