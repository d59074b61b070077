//! What operators and readers see of the journal. Everything here blocks.

use trunkline_proto::v1::{self as api, Tables};

use super::{
    Journal,
    dispatcher::TROUBLES,
    files::Kind,
    queue::Whereabouts,
    ranges,
    records::{Hole, Policy, Queue, Reel},
    time::date_of,
};
use crate::base::Error;

const REPLAY_BYTES: usize = 128 << 10;
const PEEK_BYTES: usize = 4 << 20;
const PEEK_MESSAGES: u32 = 1000;

/// A reader's place in a class's history.
#[derive(Clone)]
pub(crate) struct Cursor {
    class: String,
    pub(crate) offset: u64,
    /// Where the history ended when the reader began.
    pub(crate) end: u64,
    /// Records are skipped up to and with this message, and before this time.
    skip_through: Option<u64>,
    since_unix_ms: u64,
    skips_damaged: bool,
}

/// What a reader finds next.
pub(crate) enum Page {
    /// The entries of one chunk, which may be none.
    Entries(Vec<api::JournalEntry>),
    Damaged(api::DamagedMessages),
    /// There is nothing more for now.
    End,
}

const DAMAGED: &str = "damaged on disk, with no sound copy on any node";

fn dropped(class: &str, queue: &Queue) -> Error {
    Error::Config(format!(
        "retention has dropped the messages of {class} before {0}; begin at {0}, and raise the \
         class's max_age or max_bytes to keep more",
        queue.first_sequence()
    ))
}

impl Cursor {
    /// Moves past a hole, unless the reader wants its messages and must not miss any.
    fn cross(&mut self, hole: Hole) -> Result<Page, Error> {
        let (first, last) = (hole.after.max(self.skip_through.unwrap_or(0)) + 1, hole.through);
        if first <= last && !self.skips_damaged {
            let messages = ranges::in_words(std::iter::once(first..last + 1));
            let (class, next) = (&self.class, last + 1);
            return Err(Error::Config(format!(
                "{messages} of {class}: {DAMAGED}; begin at {next}"
            )));
        }
        self.skip_through.take_if(|skipped| *skipped <= last);
        self.offset = hole.to;
        Ok(match first <= last {
            true => Page::Damaged(api::DamagedMessages { first, last }),
            false => Page::Entries(Vec::new()),
        })
    }
}

impl Journal {
    fn with_queue<T>(&self, class: &str, look: impl FnOnce(&Queue) -> T) -> T {
        look(self.0.store.state().image.queues.get(class).unwrap_or(&Queue::default()))
    }

    /// [`Error::Config`] is for a request that cannot be met, here and in [`Self::read_on`].
    pub(crate) fn seek(&self, request: &api::ReplayRequest) -> Result<Cursor, Error> {
        let (class, since_unix_ms) = (request.class.clone(), request.since_unix_ms);
        self.with_queue(&request.class, |queue| {
            let (history, last) = (&queue.history, queue.last_sequence);
            let (offset, skip_through) = match (request.position, request.after) {
                (Some(position), _) => (position, None),
                (None, Some(after)) if after < queue.first_sequence() - 1 => {
                    return Err(dropped(&class, queue));
                }
                (None, Some(after)) if after > last && !request.local => {
                    return Err(Error::Config(format!(
                        "{class} has had only {last} messages; check the number, and the cluster"
                    )));
                }
                (None, after) => {
                    let after = after.unwrap_or(0);
                    let since = queue.time_before(since_unix_ms);
                    let mark = history.last_mark(|mark| mark.after < after || mark.unix_ms < since);
                    let skips = mark.map_or(last, |mark| mark.after) < after;
                    (mark.map_or(history.end, |mark| mark.offset), skips.then_some(after))
                }
            };
            if request.position.is_some() && !self.is_between_records(history, offset)? {
                let cure = "that position is not one of this journal's; begin at a sequence number";
                return Err(Error::Config(cure.into()));
            }
            let skips_damaged = request.skip_damaged;
            Ok(Cursor {
                class,
                offset,
                end: history.end,
                skip_through,
                since_unix_ms,
                skips_damaged,
            })
        })
    }

    /// A reader may give any position, and a wrong one must not pass for damage.
    fn is_between_records(&self, history: &Reel, offset: u64) -> Result<bool, Error> {
        if history.hole_at(offset).is_some() {
            return Ok(true);
        }
        let mark = history.last_mark(|mark| mark.offset <= offset);
        let passed = history.holes.iter().rfind(|hole| hole.to <= offset);
        let start = mark.map_or(offset, |mark| mark.offset.min(offset));
        let mut at = start.max(passed.map_or(0, |hole| hole.to));
        while let Some(span) = history.span_at(at).filter(|_| at < offset) {
            let records = self.0.store.folder.read(span, REPLAY_BYTES)?.records;
            let mut ends = records.iter().map(|record| record.end());
            at = ends.clone().find(|&end| end >= offset).or(ends.next_back()).unwrap_or(u64::MAX);
        }
        Ok(at == offset)
    }

    /// No chunk reaches across the cursor's end.
    pub(crate) fn read_on(&self, cursor: &mut Cursor) -> Result<Page, Error> {
        let (hole, span, corrections) = self.with_queue(&cursor.class, |queue| {
            let history = &queue.history;
            if cursor.offset < history.end && history.segment_at(cursor.offset).is_none() {
                return Err(dropped(&cursor.class, queue));
            }
            let hole = history.hole_at(cursor.offset).copied();
            Ok((hole, history.span_at(cursor.offset), queue.corrections.clone()))
        })?;
        if let Some(hole) = hole {
            return cursor.cross(hole);
        }
        let Some(mut span) = span else { return Ok(Page::End) };
        if cursor.offset < cursor.end {
            span.to = span.to.min(cursor.end);
        }
        let mut entries = Vec::new();
        for mut record in self.read(span, REPLAY_BYTES)?.records {
            record.unix_ms = date_of(&corrections, record.unix_ms);
            cursor.offset = record.end();
            let is_message = record.kind == Kind::Message;
            if cursor.skip_through.is_some() {
                cursor.skip_through.take_if(|last| is_message && record.sequence == *last);
            } else if record.kind != Kind::Reply && record.unix_ms >= cursor.since_unix_ms {
                entries.push(record.decode()?);
            }
        }
        Ok(Page::Entries(entries))
    }

    pub(crate) fn peek(&self, request: &api::PeekRequest) -> Result<Vec<api::Unfinished>, Error> {
        let limit = if request.limit == 0 { 10 } else { request.limit.min(PEEK_MESSAGES) } as usize;
        let (mut messages, mut bytes, mut from) = (Vec::new(), 0, request.after.saturating_add(1));
        while messages.len() < limit && bytes < PEEK_BYTES {
            let (next, damaged) = self.with_queue(&request.class, |queue| {
                let waiting = queue.next_waiting(from).filter(|_| !request.parked);
                let mut troubles =
                    queue.troubles.range(from..waiting.unwrap_or(u64::MAX).max(from));
                let troubled = troubles.find(|(_, trouble)| trouble.parked == request.parked);
                let next = troubled.map(|(sequence, _)| *sequence).or(waiting).and_then(|next| {
                    let trouble = queue.troubles.get(&next).cloned().unwrap_or_default();
                    Some((queue.whereabouts(next)?, trouble))
                });
                (next, ranges::next(&queue.damaged, from).filter(|_| request.parked))
            });
            let comes_first =
                |&damaged: &u64| next.as_ref().is_none_or(|(n, _)| damaged < n.sequence);
            if let Some(sequence) = damaged.filter(comes_first) {
                messages.push(api::Unfinished {
                    entry: Some(api::JournalEntry { sequence, ..Default::default() }),
                    attempts: 0,
                    reasons: vec![DAMAGED.into()],
                    parked: true,
                    damaged: true,
                });
                from = sequence + 1;
                continue;
            }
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
                damaged: false,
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
            let depth = ranges::count(&queue.waiting) + queue.revived().count() as u64;
            let trouble = match queue.troubles.len() {
                _ if !queue.damaged.is_empty() && (depth == 0 || queue.notice.is_empty()) => {
                    let messages = ranges::in_words(queue.damaged.iter().map(|(&a, &b)| a..b));
                    format!("{messages}: {DAMAGED}; send again, then remove from the parked")
                }
                _ if depth == 0 => String::new(),
                TROUBLES.. => format!("{TROUBLES} messages are parked or failing, so no new one is tried; retry or remove some"),
                _ => queue.notice.clone(),
            };
            let status = api::QueueStatus {
                class: class.clone(),
                depth,
                retrying: (queue.troubles.len() - parked) as u64,
                parked: parked as u64 + ranges::count(&queue.damaged),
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
        let read = |at: Whereabouts| self.unless_dropped(at.span, at.read(&self.0.store.folder));
        match oldest.map_or(Ok(None), read) {
            Ok(None) => {}
            Ok(Some(record)) => {
                status.oldest_unix_ms = self.with_queue(&class, |q| q.date_of(record.unix_ms));
            }
            Err(damage @ Error::Mending { .. }) => status.trouble = damage.to_string(),
            Err(error) => return Err(error),
        }
        Ok(status)
    }
}
