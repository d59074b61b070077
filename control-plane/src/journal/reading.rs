//! What operators and readers see of the journal. Everything here blocks.

use trunkline_proto::v1::{self as api, Tables};

use super::{
    Journal,
    courier::TROUBLES,
    files::Kind,
    records::{Policy, Queue},
    time::date_of,
};
use crate::Error;

const REPLAY_BYTES: usize = 128 << 10;
const PEEK_BYTES: usize = 4 << 20;
const PEEK_MESSAGES: u32 = 1000;

/// A reader's place in a class's history.
#[derive(Clone)]
pub(super) struct Cursor {
    class: String,
    pub(super) offset: u64,
    /// Where the history ended when the reader began.
    pub(super) end: u64,
    /// Records are skipped up to and with this message, and before this time.
    skip_through: Option<u64>,
    since_unix_ms: u64,
}

fn dropped(class: &str, queue: &Queue) -> String {
    format!(
        "retention has dropped the messages of {class} before {0}; begin at {0}, and raise the \
         class's max_age or max_bytes to keep more",
        queue.first_sequence()
    )
}

impl Journal {
    fn with_queue<T>(&self, class: &str, look: impl FnOnce(&Queue) -> T) -> T {
        look(self.0.store.state().image.queues.get(class).unwrap_or(&Queue::default()))
    }

    /// The error names cause and cure.
    pub(super) fn seek(&self, request: &api::ReplayRequest) -> Result<Cursor, String> {
        let (class, since_unix_ms) = (request.class.clone(), request.since_unix_ms);
        self.with_queue(&request.class, |queue| {
            let (history, last) = (&queue.history, queue.last_sequence);
            let (offset, skip_through) = match (request.position, request.after) {
                (Some(position), _) => (position, None),
                (None, Some(after)) if after < queue.first_sequence() - 1 => {
                    return Err(dropped(&class, queue));
                }
                (None, Some(after)) if after > last && !request.local => {
                    return Err(format!(
                        "{class} has had only {last} messages; check the number, and the cluster"
                    ));
                }
                (None, after) => {
                    let after = after.unwrap_or(0);
                    let since = queue.time_before(since_unix_ms);
                    let mark = history.last_mark(|mark| mark.after < after || mark.unix_ms < since);
                    let skips = mark.map_or(last, |mark| mark.after) < after;
                    (mark.map_or(history.end, |mark| mark.offset), skips.then_some(after))
                }
            };
            // A reader may give any position, and a wrong one must not pass for damage.
            let mark = history
                .last_mark(|mark| mark.offset <= offset)
                .filter(|_| request.position.is_some());
            let mut at = mark.map_or(offset, |mark| mark.offset.min(offset));
            while let Some(span) = history.span_at(at).filter(|_| at < offset) {
                let records = self
                    .0
                    .store
                    .folder
                    .read(span, REPLAY_BYTES)
                    .map_err(|e| e.to_string())?
                    .records;
                let mut ends = records.iter().map(|record| record.end());
                at = ends
                    .clone()
                    .find(|&end| end >= offset)
                    .or(ends.next_back())
                    .unwrap_or(u64::MAX);
            }
            if at != offset {
                return Err(
                    "that position is not one of this journal's; begin at a sequence number".into(),
                );
            }
            Ok(Cursor { class, offset, end: history.end, skip_through, since_unix_ms })
        })
    }

    /// The entries of the next chunk, which may be none, or `None` at the end of what there is.
    /// No chunk reaches across the cursor's end.
    pub(super) fn read_on(
        &self,
        cursor: &mut Cursor,
    ) -> Result<Option<Vec<api::JournalEntry>>, String> {
        let span =
            self.with_queue(&cursor.class, |queue| match queue.history.span_at(cursor.offset) {
                None if cursor.offset < queue.history.end => Err(dropped(&cursor.class, queue)),
                span => Ok(span),
            });
        let Some(mut span) = span? else { return Ok(None) };
        if cursor.offset < cursor.end {
            span.to = span.to.min(cursor.end);
        }
        let mut entries = Vec::new();
        let corrections = self.with_queue(&cursor.class, |queue| queue.corrections.clone());
        for mut record in self.read(span, REPLAY_BYTES).map_err(|error| error.to_string())?.records
        {
            record.unix_ms = date_of(&corrections, record.unix_ms);
            cursor.offset = record.end();
            let is_message = record.kind == Kind::Message;
            if cursor.skip_through.is_some() {
                cursor.skip_through.take_if(|last| is_message && record.sequence == *last);
            } else if record.kind != Kind::Reply && record.unix_ms >= cursor.since_unix_ms {
                entries.push(record.decode().map_err(|error| error.to_string())?);
            }
        }
        Ok(Some(entries))
    }

    pub(super) fn peek(&self, request: &api::PeekRequest) -> Result<Vec<api::Unfinished>, Error> {
        let limit = if request.limit == 0 { 10 } else { request.limit.min(PEEK_MESSAGES) } as usize;
        let (mut messages, mut bytes, mut from) = (Vec::new(), 0, request.after.saturating_add(1));
        while messages.len() < limit && bytes < PEEK_BYTES {
            let next = self.with_queue(&request.class, |queue| {
                let waiting = queue.next_waiting(from).filter(|_| !request.parked);
                let mut troubles =
                    queue.troubles.range(from..waiting.unwrap_or(u64::MAX).max(from));
                let troubled = troubles.find(|(_, trouble)| trouble.parked == request.parked);
                let next = troubled.map(|(sequence, _)| *sequence).or(waiting)?;
                Some((
                    queue.whereabouts(next)?,
                    queue.troubles.get(&next).cloned().unwrap_or_default(),
                ))
            });
            let Some((whereabouts, trouble)) = next else { break };
            from = whereabouts.sequence + 1;
            let record =
                self.unless_dropped(whereabouts.span, whereabouts.read(&self.0.store.folder))?;
            let Some(mut record) = record else { continue };
            // It would keep all that was read with it.
            record.entry = bytes::Bytes::copy_from_slice(&record.entry);
            record.unix_ms = self.with_queue(&request.class, |queue| queue.date_of(record.unix_ms));
            bytes += record.entry.len();
            let (attempts, reasons, parked) = (trouble.attempts, trouble.reasons, trouble.parked);
            messages.push(api::Unfinished {
                entry: Some(record.decode()?),
                attempts,
                reasons,
                parked,
            });
        }
        Ok(messages)
    }

    /// Describes each class that is audited, or has a queue, as this node has it.
    pub async fn queues(&self) -> Result<Vec<api::QueueStatus>, Error> {
        let tables = self.0.tables.borrow().tables.clone();
        let mut classes = self.0.store.classes.borrow().clone();
        classes.extend(tables.classes.iter().filter(|row| row.audited).map(|row| row.name.clone()));
        self.blocking(move |journal| {
            classes.into_iter().map(|class| journal.describe(class, &tables)).collect()
        })
        .await
    }

    fn describe(&self, class: String, tables: &Tables) -> Result<api::QueueStatus, Error> {
        let policy = tables.class(&class).filter(|row| row.audited).map(Policy::of);
        let (mut status, oldest) = self.with_queue(&class, |queue| {
            let parked = queue.troubles.values().filter(|trouble| trouble.parked).count();
            let waiting: u64 = queue.waiting.iter().map(|(first, past)| past - first).sum();
            let depth = waiting + queue.revived().count() as u64;
            let trouble = match queue.troubles.len() {
                _ if depth == 0 => String::new(),
                TROUBLES.. => format!("{TROUBLES} messages are parked or failing, so no new one is tried; retry or remove some"),
                _ => queue.notice.clone(),
            };
            let status = api::QueueStatus {
                class: class.clone(),
                depth,
                retrying: (queue.troubles.len() - parked) as u64,
                parked: parked as u64,
                oldest_unix_ms: 0,
                first_sequence: queue.first_sequence(),
                last_sequence: queue.last_sequence,
                bytes: queue.bytes(),
                max_bytes: policy.unwrap_or(queue.policy).max_bytes,
                paused: queue.paused,
                diverted_to: queue.diverted_to.clone(),
                trouble,
            };
            let oldest = queue.next_waiting(0).into_iter().chain(queue.revived().next()).min();
            (status, oldest.and_then(|oldest| queue.whereabouts(oldest)))
        });
        if let Some(oldest) = oldest {
            let record = self.unless_dropped(oldest.span, oldest.read(&self.0.store.folder))?;
            status.oldest_unix_ms = record
                .map_or(0, |record| self.with_queue(&class, |queue| queue.date_of(record.unix_ms)));
        }
        Ok(status)
    }
}
