//! Reading an audited class's history, and what follows it.

use std::{
    collections::VecDeque,
    fmt,
    ops::RangeInclusive,
    time::{Duration, Instant, SystemTime},
};

use tonic::Streaming;
use trunkline_proto::{
    DEFAULT_TIMEOUT,
    v1::{
        AcknowledgeRequest, ReplayRequest, ReplayResponse,
        journal_service_client::JournalServiceClient,
    },
};

use crate::{Disposition, Error, JournalEntry, Options, Transport};

const PAUSE: Duration = Duration::from_millis(100);

/// What a [`Replay`] yields.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Restored {
    /// An entry that was stored before the replay began.
    Replayed(JournalEntry),
    /// The history is complete. It comes once.
    End,
    /// An entry that was stored since.
    Live(JournalEntry),
    /// These messages were damaged on disk, and no node has a sound copy. Only a replay that
    /// [skips them](Replay::skip_damaged) yields this.
    Damaged(RangeInclusive<u64>),
}

/// A reader of an audited class: its history, then [`Restored::End`], then, if it follows, what
/// comes. It moves to another node by itself, and neither misses an entry nor repeats one.
///
/// ```no_run
/// # async fn example(client: trunkline_client::Client) -> Result<(), trunkline_client::Error> {
/// use trunkline_client::Restored;
///
/// let mut orders = client.replay("orders").after(41).follow();
/// while let Some(next) = orders.next().await? {
///     if let Restored::Replayed(entry) | Restored::Live(entry) = next {
///         println!("{} {:?}", entry.sequence, entry.body);
///     }
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing is read until `next` is awaited"]
pub struct Replay {
    options: Options,
    request: ReplayRequest,
    node: Option<Transport>,
    stream: Option<Streaming<ReplayResponse>>,
    unread: VecDeque<Restored>,
    is_live: bool,
}

impl Replay {
    pub(crate) fn new(options: Options, class: String) -> Self {
        let request = ReplayRequest { class, ..ReplayRequest::default() };
        Self { options, request, node: None, stream: None, unread: VecDeque::new(), is_live: false }
    }

    /// Begins after this message, the reader's checkpoint, and not at the oldest that is kept.
    /// If retention has dropped any that it asks for, [`next`](Self::next) fails.
    pub fn after(mut self, sequence: u64) -> Self {
        self.request.after = Some(sequence);
        self
    }

    /// Skips what was stored before this time.
    pub fn since(mut self, time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.request.since_unix_ms = since.as_millis().try_into().unwrap_or(u64::MAX);
        self
    }

    /// Goes on after the end, for ever.
    pub fn follow(mut self) -> Self {
        self.request.follow = true;
        self
    }

    /// Reads the node's own copy, which needs no quorum but may end early.
    pub fn local(mut self) -> Self {
        self.request.local = true;
        self
    }

    /// Goes on past messages of which no node has a sound copy, with [`Restored::Damaged`] in
    /// their place. Without this, [`next`](Self::next) fails there.
    pub fn skip_damaged(mut self) -> Self {
        self.request.skip_damaged = true;
        self
    }

    /// The next thing, or `None` after the end unless it follows. Once it has begun, it tries
    /// for 30 seconds to find another node before it fails, and may be asked again after that.
    pub async fn next(&mut self) -> Result<Option<Restored>, Error> {
        let mut troubled_since = None;
        while self.unread.is_empty() && (self.request.follow || !self.is_live) {
            let Err(error) = self.read().await else { continue };
            (self.node, self.stream) = (None, None);
            let since = *troubled_since.get_or_insert_with(Instant::now);
            let has_begun = self.request.position.is_some() && self.options.reconnect;
            if !has_begun || !error.is_retryable() || since.elapsed() > DEFAULT_TIMEOUT {
                return Err(error);
            }
            tokio::time::sleep(PAUSE).await;
        }
        Ok(self.unread.pop_front())
    }

    async fn journal(&mut self) -> Result<JournalServiceClient<Transport>, Error> {
        let node = match self.node.take() {
            Some(node) => node,
            None => self.options.channel().await?,
        };
        Ok(JournalServiceClient::new(self.node.insert(node).clone())
            .max_decoding_message_size(usize::MAX))
    }

    async fn read(&mut self) -> Result<(), Error> {
        let stream = match self.stream.take() {
            Some(stream) => stream,
            None => self.journal().await?.replay(self.request.clone()).await?.into_inner(),
        };
        let response = self.stream.insert(stream).message().await?;
        let response = response.ok_or_else(|| {
            Error::refused(Disposition::ShuttingDown, "the node ended the replay")
        })?;
        self.request.position = Some(response.position);
        // A stream that is resumed has a history and an end of its own, which are not the reader's.
        if response.end && !std::mem::replace(&mut self.is_live, true) {
            self.unread.push_back(Restored::End);
        }
        self.unread.extend(response.damaged.map(|lost| Restored::Damaged(lost.first..=lost.last)));
        let mark = if self.is_live { Restored::Live } else { Restored::Replayed };
        self.unread.extend(response.entries.into_iter().map(mark));
        Ok(())
    }

    /// Finishes every message up to this one, but for parked ones. A program that takes its work
    /// from here, and has no workers, must do so for retention to drop them. It needs the right
    /// to serve the class, and is safe to repeat.
    pub async fn acknowledge(&mut self, through: u64) -> Result<(), Error> {
        let request = AcknowledgeRequest { class: self.request.class.clone(), through };
        let done = self.journal().await?.acknowledge(request).await;
        done.map(drop).inspect_err(|_| self.node = None).map_err(Error::from)
    }
}

impl fmt::Debug for Replay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replay").field("class", &self.request.class).finish_non_exhaustive()
    }
}
