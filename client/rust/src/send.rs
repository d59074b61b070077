//! Requests on their way out, and their results.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use trunkline_proto::{
    DEFAULT_TIMEOUT,
    v1::{self, client_frame::Kind},
};

use crate::{
    Bytes, Connection, ConnectionType, Delivered, Disposition, Error, Headers, Order, Terms,
    process::Handle,
    state::{OpKey, Outcome},
};

/// The answer to a call.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// What the worker sent back.
    pub body: Bytes,
    /// The worker's headers.
    pub headers: Headers,
    /// The specific name of the process that answered.
    pub process: String,
    /// The call's sequence number, if its class is audited.
    pub sequence: Option<u64>,
}

/// Proof that a process has taken a one-way message or an alarm, or that the journal has stored it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Receipt(Taker);

#[derive(Debug, Clone, PartialEq, Eq)]
enum Taker {
    Process(Arc<str>),
    Journal { sequence: u64, repeated: bool },
}

impl Receipt {
    /// The specific name of the process that took it; empty if the journal did.
    pub fn process(&self) -> &str {
        match &self.0 {
            Taker::Process(name) => name,
            Taker::Journal { .. } => "",
        }
    }

    /// Its sequence number, if its class is audited.
    pub fn sequence(&self) -> Option<u64> {
        match self.0 {
            Taker::Process(_) => None,
            Taker::Journal { sequence, .. } => Some(sequence),
        }
    }

    /// Whether the journal already had a message with its id, whose sequence number this is.
    pub fn is_repeated(&self) -> bool {
        matches!(self.0, Taker::Journal { repeated: true, .. })
    }
}

/// Turns an outcome into the result that the request was made for.
type Finish<T> = fn(Outcome, &Arc<Handle>) -> Option<T>;

const REPLY: Finish<Reply> = |outcome, _| match outcome {
    Outcome::Answered(reply) => Some(reply),
    _ => None,
};

const RECEIPT: Finish<Receipt> = |outcome, _| match outcome {
    Outcome::Taken(by) => Some(Receipt(Taker::Process(by))),
    Outcome::Stored { sequence, repeated } => Some(Receipt(Taker::Journal { sequence, repeated })),
    _ => None,
};

pub(crate) const CONNECTION: Finish<Connection> = |outcome, handle| match outcome {
    Outcome::Opened(number) => Some(Connection::new(handle.clone(), number)),
    _ => None,
};

/// A call, a one-way message or the offer of a connection, not yet sent.
///
/// Await it, or [`start`](Self::start) it. Dropping the future rescinds it.
#[must_use = "nothing is sent until it is awaited or started"]
pub struct Outgoing<T> {
    handle: Arc<Handle>,
    send: v1::Send,
    timeout: Duration,
    retries: u32,
    finish: Finish<T>,
}

impl<T> Outgoing<T> {
    fn new(handle: Arc<Handle>, send: v1::Send, finish: Finish<T>) -> Self {
        let send = v1::Send { process: handle.number, ..send };
        Self { handle, send, timeout: DEFAULT_TIMEOUT, retries: 0, finish }
    }

    /// Gives up after this long, and not after 30 seconds. The receiver sees the deadline.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Adds a header.
    pub fn header(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.send.headers.insert(key.into(), value.into());
        self
    }

    /// Adds several headers.
    pub fn headers(mut self, headers: impl IntoIterator<Item = (String, String)>) -> Self {
        self.send.headers.extend(headers);
        self
    }

    /// For an audited class: a message that repeats a recent id is not stored or worked again,
    /// and gets the first one's sequence number or reply. With none, the client makes its own,
    /// which covers its moves between nodes but not a restart of the program.
    pub fn id(mut self, id: impl Into<String>) -> Self {
        self.send.label.get_or_insert_default().id = id.into();
        self
    }

    /// For an audited class: messages that share a key are worked one at a time, in order.
    pub fn key(mut self, key: impl Into<String>) -> Self {
        self.send.label.get_or_insert_default().key = key.into();
        self
    }

    /// Fails with `NO_RECEIVE_PENDING` unless a slot, or room in the inbox, is free.
    pub fn no_wait(mut self) -> Self {
        self.send.no_wait = true;
        self
    }

    /// Makes up to this many more attempts, within the one deadline, after failures that are
    /// [retryable](Error::is_retryable). **The work may then run more than once.**
    ///
    /// An ordered message is never repeated.
    pub fn retry(mut self, attempts: u32) -> Self {
        self.retries = attempts;
        self
    }

    /// If this message to a specific name fails, later sequenced ones and stream markers fail with
    /// `MUST_RESYNC`, until [`Process::resync`](crate::Process::resync).
    pub fn sequenced(mut self) -> Self {
        self.send.set_order(Order::Sequenced);
        self
    }

    /// If this message to a specific name fails, all later ones fail with `MUST_RESYNC`, until
    /// [`Process::resync`](crate::Process::resync).
    pub fn stream_marker(mut self) -> Self {
        self.send.set_order(Order::StreamMarker);
        self
    }

    /// Sends it now, behind those started before it, and leaves the result to be awaited later.
    /// That is how ordered messages are pipelined.
    ///
    /// Beyond the node's limit on a process's pending sends, it waits its turn in the client.
    pub fn start(self) -> Pending<T> {
        #[cfg_attr(not(feature = "opentelemetry"), expect(unused_mut))]
        let mut send = self.send;
        #[cfg(feature = "opentelemetry")]
        crate::trace::inject(&mut send.headers);
        Pending::submit(self.handle, Kind::Send(send), self.timeout, self.retries, self.finish)
    }
}

impl Outgoing<Reply> {
    pub(crate) fn call(handle: Arc<Handle>, to: String, body: Bytes) -> Self {
        Self::new(handle, v1::Send { to, body, ..v1::Send::default() }, REPLY)
    }
}

impl Outgoing<Receipt> {
    pub(crate) fn one_way(handle: Arc<Handle>, to: String, body: Bytes) -> Self {
        Self::new(handle, v1::Send { to, body, one_way: true, ..v1::Send::default() }, RECEIPT)
    }
}

impl Outgoing<Connection> {
    pub(crate) fn connection(handle: Arc<Handle>, to: String) -> Self {
        let send = v1::Send { to, connect: Some(Box::default()), ..v1::Send::default() };
        Self::new(handle, send, CONNECTION)
    }

    fn terms(&mut self) -> &mut Terms {
        self.send.connect.get_or_insert_default()
    }

    /// Gives the offer a body, which the other end sees before it accepts.
    pub fn greeting(mut self, body: impl Into<Bytes>) -> Self {
        self.send.body = body.into();
        self
    }

    /// Asks for this many unacknowledged blocks and bytes. Zero leaves either to the node.
    pub fn window(mut self, blocks: u32, bytes: u32) -> Self {
        (self.terms().window_blocks, self.terms().window_bytes) = (blocks, bytes);
        self
    }

    /// Says what this end will do. By default, both ends send.
    pub fn kind(mut self, kind: ConnectionType) -> Self {
        self.terms().set_type(kind);
        self
    }

    /// Labels the connection with a byte size other than 8 bits.
    pub fn byte_size(mut self, bits: u8) -> Self {
        self.terms().byte_size = bits.into();
        self
    }
}

impl<T> IntoFuture for Outgoing<T> {
    type Output = Result<T, Error>;
    type IntoFuture = Pending<T>;

    fn into_future(self) -> Pending<T> {
        self.start()
    }
}

impl<T> fmt::Debug for Outgoing<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outgoing").field("to", &self.send.to).finish_non_exhaustive()
    }
}

/// An alarm, not yet sent. Await it, or [`start`](Self::start) it.
#[must_use = "nothing is sent until it is awaited or started"]
pub struct SendAlarm {
    handle: Arc<Handle>,
    alarm: v1::SendAlarm,
    timeout: Duration,
    retries: u32,
}

impl SendAlarm {
    pub(crate) fn new(handle: Arc<Handle>, to: String, code: i16) -> Self {
        let (process, code) = (handle.number, code.into());
        let alarm = v1::SendAlarm { process, to, code, ..v1::SendAlarm::default() };
        Self { handle, alarm, timeout: DEFAULT_TIMEOUT, retries: 0 }
    }

    /// Gives up after this long, and not after 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// As [`Outgoing::retry`].
    pub fn retry(mut self, attempts: u32) -> Self {
        self.retries = attempts;
        self
    }

    /// Sends it now, and leaves the result to be awaited later.
    pub fn start(self) -> Pending<Receipt> {
        Pending::submit(
            self.handle,
            Kind::SendAlarm(self.alarm),
            self.timeout,
            self.retries,
            RECEIPT,
        )
    }
}

impl IntoFuture for SendAlarm {
    type Output = Result<Receipt, Error>;
    type IntoFuture = Pending<Receipt>;

    fn into_future(self) -> Pending<Receipt> {
        self.start()
    }
}

impl fmt::Debug for SendAlarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendAlarm").field("to", &self.alarm.to).finish_non_exhaustive()
    }
}

/// The result of a request that is on its way. Dropping it rescinds the request.
#[must_use = "dropping it rescinds the request"]
pub struct Pending<T> {
    handle: Arc<Handle>,
    /// Gone once the result has been returned.
    key: Option<OpKey>,
    finish: Finish<T>,
}

impl<T> Pending<T> {
    pub(crate) fn new(handle: Arc<Handle>, key: OpKey, finish: Finish<T>) -> Self {
        Self { handle, key: Some(key), finish }
    }

    pub(crate) fn submit(
        handle: Arc<Handle>,
        frame: Kind,
        timeout: Duration,
        retries: u32,
        finish: Finish<T>,
    ) -> Self {
        let key = handle.shared.with(|state| state.submit(handle.number, frame, timeout, retries));
        Self::new(handle, key, finish)
    }

    /// Withdraws the request; a worker that holds it is told to stop. The future still yields the
    /// true disposition: `RESCINDED`, or whatever came first.
    pub fn rescind(&self) {
        if let Some(key) = self.key {
            self.handle.shared.with(|state| state.rescind(key));
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(key) = self.key else { return Poll::Pending };
        let outcome = ready!(self.handle.shared.with(|state| state.poll_op(key, cx)));
        self.key = None;
        Poll::Ready((self.finish)(outcome?, &self.handle).ok_or_else(|| {
            let message = "the node's answer does not fit the request; check its version";
            Error::new(Disposition::TransmissionError, Delivered::Unknown, message)
        }))
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.handle.shared.with(|state| state.abandon(key));
        }
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
