//! Fetches records from another node's files, which hold the same bytes at the same offsets.
//!
//! A snapshot names files. Its receiver fetches what it lacks of them, before Raft sees it.
//! Whatever is already on its disk and passes its checksums counts, so a transfer that was cut off
//! goes on where it stopped, and a node that was only behind fetches only the rest.

use std::collections::BTreeMap;

use futures_util::{Stream, stream};
use tonic::{Code, Status};
use trunkline_proto::peer::{FetchRequest, FetchResponse};

use super::{
    Journal,
    files::{Chunk, FileId, Span},
    records::{Image, Reel},
};
use crate::{
    base::Error,
    disk::known,
    group::Event,
    peer::{Source, cause},
};

/// How much a response holds, beside a record that is larger.
const RESPONSE_BYTES: usize = 256 << 10;

/// With DATA_LOSS, the offset of the next record that the node has sound.
const SOUND_FROM: &str = "trunkline-sound-from";

/// Why records could not be fetched.
pub(super) enum Miss {
    /// The node has no sound copy of the next record, nor of any before this offset.
    NoCopy { sound_from: u64 },
    /// It may have one.
    Failed(String),
}

impl From<Status> for Miss {
    fn from(status: Status) -> Self {
        let offset = || status.metadata().get(SOUND_FROM)?.to_str().ok()?.parse().ok();
        match offset().filter(|_| status.code() == Code::DataLoss) {
            Some(sound_from) => Self::NoCopy { sound_from },
            None => Self::Failed(cause(&status)),
        }
    }
}

impl From<Error> for Miss {
    fn from(error: Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Gets every file of a snapshot onto this node's disk, synced. Returns how many bytes it fetched.
pub(crate) async fn fetch_files(
    journal: &Journal,
    snapshot: &[u8],
    mut source: Source,
) -> Result<u64, String> {
    fetch_spans(journal, snapshot, &mut source).await.map_err(|miss| match miss {
        Miss::NoCopy { .. } => "the sender is mending one of them, or has dropped it".into(),
        Miss::Failed(cause) => cause,
    })
}

async fn fetch_spans(journal: &Journal, snapshot: &[u8], source: &mut Source) -> Result<u64, Miss> {
    let image: Image = known::decode(snapshot, "a snapshot of the journal")?;
    let applied = journal.blocking(|journal| {
        let state = journal.0.store.state();
        Ok(state.image.reels().flat_map(Reel::spans).map(|span| (span.file, span.to)).collect())
    });
    let applied: BTreeMap<FileId, u64> = applied.await?;
    let (copying, peer, mut fetched) = (journal.0.gauges.begin_copy(), source.envelope.to, 0);
    let arrived = |bytes| {
        copying.add(bytes);
        _ = journal.0.group.events.try_send(Event::Moved { peer, bytes: bytes as usize });
    };
    for whole in image.reels().flat_map(Reel::spans).collect::<Vec<_>>() {
        let unapplied = applied.get(&whole.file).map_or(whole.from, |&to| to.max(whole.from));
        let mut span = Span { from: unapplied.min(whole.to), ..whole };
        if span.from < span.to {
            span.from = journal.blocking(move |j| j.0.store.folder.sound_until(span)).await?;
        }
        copying.add(span.from - whole.from);
        fetched += span.to - span.from;
        if unapplied < whole.to {
            fetch(journal, source, &mut span, &arrived).await?;
            journal.blocking(move |journal| journal.0.store.folder.sync([whole.file])).await?;
        }
    }
    Ok(fetched)
}

/// Writes a span's records to this node's file, unsynced, and moves the span's start past each.
pub(super) async fn fetch(
    journal: &Journal,
    source: &mut Source,
    span: &mut Span,
    arrived: &impl Fn(u64),
) -> Result<(), Miss> {
    let Span { file, from, to } = *span;
    if from >= to {
        return Ok(());
    }
    let envelope = Some(source.envelope.clone());
    let request = FetchRequest { envelope, reel: file.reel, segment: file.start, from, to };
    let mut responses = source.client.fetch(request).await?.into_inner();
    while span.from < to {
        let at = span.from;
        let records = responses.message().await?.unwrap_or_default().records;
        let write = journal.blocking(move |journal| {
            let sound = Chunk::parse(at, &records).bytes;
            journal.0.store.folder.write(file, at, &sound).map(|()| sound.len() as u64)
        });
        let length = write.await?;
        if length == 0 {
            return Err(Miss::Failed("a file ended early, or was damaged on its way".into()));
        }
        span.from += length;
        arrived(length);
    }
    Ok(())
}

/// The records that another node asks for.
pub(crate) fn serve(
    journal: Journal,
    request: &FetchRequest,
) -> impl Stream<Item = Result<FetchResponse, Status>> + use<> {
    let file = FileId { reel: request.reel, start: request.segment };
    let span = Span { file, from: request.from.max(file.start), to: request.to };
    stream::try_unfold((journal, span), async |(journal, mut span)| {
        if span.from >= span.to {
            return Ok(None);
        }
        let read = journal.blocking(move |journal| {
            let folder = &journal.0.store.folder;
            match folder.read(span, RESPONSE_BYTES) {
                Err(Error::Mending { .. }) => Ok(Err(no_copy(folder.next_sound(span)?))),
                read => read.map(Ok),
            }
        });
        let records = read.await.map_err(|error| Status::internal(error.to_string()))??.bytes;
        span.from += records.len() as u64;
        Ok(Some((FetchResponse { records }, (journal, span))))
    })
}

fn no_copy(sound_from: u64) -> Status {
    let mut status = Status::data_loss("a file is damaged here, or retention has dropped it");
    status.metadata_mut().insert(SOUND_FROM, sound_from.into());
    status
}
