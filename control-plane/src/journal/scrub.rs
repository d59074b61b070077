//! Reads all stored messages slowly, again and again, so that damage is found while other nodes
//! still have sound copies. Any read that meets damage has it mended.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::time::{Instant, sleep};

use super::{
    Journal,
    files::{CHUNK_BYTES, Span},
    records::Reel,
};
use crate::base::Error;

const BYTES_PER_SECOND: f64 = (8 << 20) as f64;

/// A node first has other things to read.
const FIRST_PAUSE: Duration = Duration::from_secs(1);

/// The pause between passes is so many times the length of one, and no shorter than the least.
const PAUSE_PER_PASS: u32 = 10;
const LEAST_PAUSE: Duration = Duration::from_secs(30);

pub(crate) async fn run(journal: Journal) {
    sleep(FIRST_PAUSE).await;
    loop {
        let began = Instant::now();
        let mut spans = journal.blocking(|journal| Ok(list(journal))).await.unwrap_or_default();
        // A node that is often restarted must not always read the same files.
        let first = uuid::Uuid::new_v4().as_u64_pair().1 as usize % spans.len().max(1);
        spans.rotate_left(first);
        for span in spans {
            match read(&journal, span).await {
                Ok(()) | Err(Error::Mending { .. }) => {}
                Err(error) => tracing::warn!("cannot check the journal's files: {error}"),
            }
        }
        sleep(LEAST_PAUSE.max(began.elapsed() * PAUSE_PER_PASS)).await;
    }
}

/// All that is stored. A file that is gone, or cut short, is noticed at once.
fn list(journal: &Journal) -> Vec<Span> {
    let spans: Vec<_> = journal.0.store.state().image.reels().flat_map(Reel::spans).collect();
    spans.iter().for_each(|span| journal.0.store.folder.check_length(*span));
    spans
}

async fn read(journal: &Journal, mut span: Span) -> Result<(), Error> {
    while span.from < span.to {
        let chunk = journal.blocking(move |journal| journal.read(span, CHUNK_BYTES)).await?;
        let length = chunk.bytes.len() as u64;
        drop(chunk);
        if length == 0 {
            break;
        }
        span.from += length;
        journal.0.gauges.scrubbed_bytes.fetch_add(length, Relaxed);
        sleep(Duration::from_secs_f64(length as f64 / BYTES_PER_SECOND)).await;
    }
    Ok(())
}
