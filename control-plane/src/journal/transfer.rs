//! A snapshot names files. Its receiver fetches what it lacks of them, before Raft sees it.
//!
//! Whatever is already on its disk and passes its checksums counts, so a transfer that was cut off
//! goes on where it stopped, and a node that was only behind fetches only the rest.

use std::collections::BTreeMap;

use futures_util::{Stream, stream};
use prost::Message;
use tonic::{Status, transport::Channel};
use trunkline_proto::peer::{
    Envelope, FetchRequest, FetchResponse, raft_service_client::RaftServiceClient,
};

use super::{
    Journal,
    files::{Chunk, FileId, Span},
    records::{Image, Reel},
};
use crate::{Error, peer::cause};

pub(super) const CHUNK_BYTES: usize = 1 << 20;

/// Gets every file of a snapshot onto this node's disk, synced. Returns how many bytes it fetched.
pub(crate) async fn fetch_files(
    journal: &Journal,
    snapshot: &[u8],
    mut source: RaftServiceClient<Channel>,
    envelope: &Envelope,
) -> Result<u64, String> {
    let image = Image::decode(snapshot).map_err(|error| error.to_string())?;
    let text = |error: Error| error.to_string();
    let applied = journal.blocking(|journal| {
        let state = journal.0.store.state();
        Ok(state.image.reels().flat_map(Reel::spans).map(|span| (span.file, span.to)).collect())
    });
    let (applied, mut fetched): (BTreeMap<FileId, u64>, _) = (applied.await.map_err(text)?, 0);
    for mut span in image.reels().flat_map(Reel::spans).collect::<Vec<_>>() {
        span.from = applied.get(&span.file).copied().unwrap_or(span.from);
        if span.from >= span.to {
            continue;
        }
        span.from =
            journal.blocking(move |journal| Ok(sound_until(journal, span))).await.map_err(text)?;
        let Span { file: file @ FileId { reel, start }, from, to } = span;
        let request =
            FetchRequest { envelope: Some(envelope.clone()), reel, segment: start, from, to };
        let mut chunks = source.fetch(request).await.map_err(|status| cause(&status))?.into_inner();
        while span.from < to {
            let next = chunks.message().await.map_err(|status| cause(&status))?;
            let (at, records) = (span.from, next.ok_or("a file ended early")?.records);
            let write = journal.blocking(move |journal| {
                let sound = Chunk::parse(at, &records).bytes;
                journal.0.store.folder.write(file, at, &sound).map(|()| sound.len() as u64)
            });
            let length = Some(write.await.map_err(text)?).filter(|&length| length > 0);
            span.from += length.ok_or("a record was damaged on its way")?;
        }
        fetched += to - from;
        journal.blocking(move |journal| journal.0.store.folder.sync([file])).await.map_err(text)?;
    }
    Ok(fetched)
}

/// How far this node's file already has the span.
fn sound_until(journal: &Journal, mut span: Span) -> u64 {
    // Near the end of what is there, only a smaller read can succeed.
    for budget in [CHUNK_BYTES, 0] {
        while span.from < span.to
            && let Ok(chunk) = journal.0.store.folder.read(span, budget)
        {
            span.from += chunk.bytes.len() as u64;
        }
    }
    span.from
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
        let read = journal.blocking(move |journal| journal.read(span, CHUNK_BYTES)).await;
        let records = read.map_err(|error| Status::internal(error.to_string()))?.bytes;
        if records.is_empty() {
            return Err(Status::aborted("retention has dropped a file of the snapshot"));
        }
        span.from += records.len() as u64;
        Ok(Some((FetchResponse { records }, (journal, span))))
    })
}
