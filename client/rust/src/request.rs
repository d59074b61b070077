//! A message that a process has received, and the ways to answer it.

use std::{
    fmt,
    future::poll_fn,
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::DEFAULT_TIMEOUT;

use crate::{
    Audit, Bytes, Connection, Disposition, Error, Headers, Order, Pending, Terms,
    process::Handle,
    send::CONNECTION,
    state::{Answer, Arrival, Claim, millis},
};

/// A call, a one-way message or the offer of a connection.
///
/// Answering it frees its slot. Dropping it unanswered does too, and its sender gets
/// `WORKER_FAILED`. The sender of a one-way message has had its receipt already, so there the
/// answer goes nowhere.
pub struct Request {
    /// The message, or the greeting of a connection.
    pub body: Bytes,
    /// The sender's headers.
    pub headers: Headers,
    from: String,
    user: String,
    arrived: Instant,
    timeout_ms: u32,
    one_way: bool,
    specific: bool,
    order: Order,
    connect: Option<Box<Terms>>,
    audit: Option<Box<Audit>>,
    ticket: Ticket,
}

impl Request {
    pub(crate) fn new(handle: Arc<Handle>, arrival: Arrival, claim: Claim) -> Self {
        let deliver = arrival.deliver;
        Self {
            order: deliver.order(),
            body: deliver.body,
            headers: deliver.headers,
            from: deliver.from,
            user: deliver.user,
            arrived: arrival.at,
            timeout_ms: deliver.timeout_ms,
            one_way: deliver.one_way,
            specific: deliver.specific,
            connect: deliver.connect,
            audit: deliver.audit,
            ticket: Ticket { handle, claim, must_answer: true },
        }
    }

    /// Takes over the slot and the duty to answer. If the request answers first, that counts.
    pub(crate) fn take_ticket(&mut self) -> Ticket {
        let Ticket { handle, claim, must_answer } = &mut self.ticket;
        let ticket = Ticket { handle: handle.clone(), claim: *claim, must_answer: true };
        (claim.holds_slot, *must_answer) = (false, false);
        ticket
    }

    /// The sender's specific name, as the switch filled it in.
    pub fn from(&self) -> &str {
        &self.from
    }

    /// Whose credential the sender used, as the switch filled it in: a user's name, `admin`,
    /// `anonymous`, or `class:CLASS` for a program that a node has started.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// Which attempt at which message this is, if it comes from the journal. It is then finished
    /// only by a [`reply`](Self::reply), and may come again if the cluster does not hear of that.
    pub fn audit(&self) -> Option<&Audit> {
        self.audit.as_deref()
    }

    /// Renews an audited message's lease, for this long from now. It does nothing for any other.
    pub fn extend_lease(&mut self, lease: Duration) {
        if self.audit.is_some() {
            (self.arrived, self.timeout_ms) = (Instant::now(), millis(lease));
            self.ticket
                .handle
                .shared
                .with(|state| state.extend(self.ticket.claim, self.timeout_ms));
        }
    }

    /// When the sender will stop waiting, or an audited message's lease will end.
    pub fn deadline(&self) -> Instant {
        self.arrived
            + match self.timeout_ms {
                0 => DEFAULT_TIMEOUT,
                left => Duration::from_millis(left.into()),
            }
    }

    /// Whether the sender expects no reply.
    pub fn is_one_way(&self) -> bool {
        self.one_way
    }

    /// Whether it was sent to the process's specific name, and not to its class.
    pub fn is_specific(&self) -> bool {
        self.specific
    }

    /// Whether it is sequenced, a stream marker, or neither.
    pub fn order(&self) -> Order {
        self.order
    }

    /// Whether it offers a connection, to [`accept`](Self::accept) or [`refuse`](Self::refuse).
    pub fn is_connection(&self) -> bool {
        self.connect.is_some()
    }

    /// The sender's terms, if it offers a connection.
    pub fn terms(&self) -> Option<&Terms> {
        self.connect.as_deref()
    }

    /// The process that had this end of the connection, if it is being handed over.
    pub fn handed_over_by(&self) -> Option<&str> {
        Some(self.terms()?.handed_over_by.as_str()).filter(|name| !name.is_empty())
    }

    /// Waits until nobody wants the answer: the sender has rescinded the message, died or run out
    /// of time, or this process has stopped or lost its stream to the node.
    ///
    /// A one-way message that has been received is never cancelled.
    pub fn cancelled(&self) -> impl Future<Output = ()> + Send + Sync + Unpin + use<> {
        self.ticket.cancelled()
    }

    /// Whether [`cancelled`](Self::cancelled) is ready.
    pub fn is_cancelled(&self) -> bool {
        self.ticket.is_cancelled()
    }

    /// Answers a call. A reply over the node's limit fails that call with `MESSAGE_TOO_LONG`.
    pub fn reply(self, body: impl Into<Bytes>) {
        self.reply_with(body, Headers::new());
    }

    /// Answers a call, with headers.
    pub fn reply_with(self, body: impl Into<Bytes>, headers: Headers) {
        if self.is_connection() {
            return self.refuse("the process answers calls and takes no connections; call it");
        }
        self.ticket.answer(Answer::Reply(body.into(), headers));
    }

    /// Answers with `WORKER_FAILED` and this message.
    pub fn fail(self, message: impl fmt::Display) {
        self.fail_as(Disposition::WorkerFailed, message);
    }

    /// Answers with `WORKER_FAILED`, `PROCESS_DIED`, `START_FAILED` or `MESSAGE_TOO_LONG`.
    ///
    /// `NO_RECEIVE_PENDING` says that the work was not begun, so that a generic call is allocated
    /// again. Any other disposition counts as `WORKER_FAILED`.
    pub fn fail_as(self, disposition: Disposition, message: impl fmt::Display) {
        self.ticket.answer(Answer::Refuse(disposition, message.to_string()));
    }

    /// Accepts a connection. That frees the slot: to count an open connection against the
    /// process's slots, [`withdraw`](crate::Process::withdraw) one first.
    pub async fn accept(self) -> Result<Connection, Error> {
        if !self.is_connection() {
            self.fail("the process takes connections and no calls; connect to it");
            let message = "this request offers no connection; check `is_connection` first";
            return Err(Error::refused(Disposition::NoSuchConnection, message));
        }
        let mut ticket = self.ticket;
        ticket.must_answer = false;
        let key = ticket.handle.shared.with(|state| state.accept(ticket.claim));
        Pending::new(ticket.handle.clone(), key, CONNECTION).await
    }

    /// Refuses a connection, with `PROCESS_REQUESTED_CLOSE` and this reason.
    pub fn refuse(self, reason: impl fmt::Display) {
        match self.is_connection() {
            true => self.fail_as(Disposition::ProcessRequestedClose, reason),
            false => self.fail(reason),
        }
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("from", &self.from)
            .field("body", &self.body)
            .field("headers", &self.headers)
            .finish_non_exhaustive()
    }
}

/// The duty to answer. It is apart from [`Request`] so that the body can be moved out of that.
pub(crate) struct Ticket {
    handle: Arc<Handle>,
    claim: Claim,
    must_answer: bool,
}

impl Ticket {
    pub(crate) fn answer(mut self, answer: Answer) {
        self.must_answer = false;
        self.handle.shared.with(|state| state.answer(self.claim, answer));
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.handle.shared.with(|state| state.is_cancelled(self.claim))
    }

    pub(crate) fn cancelled(&self) -> impl Future<Output = ()> + Send + Sync + Unpin + use<> {
        let (shared, claim) = (self.handle.shared.clone(), self.claim);
        poll_fn(move |cx| shared.with(|state| state.poll_cancelled(claim, cx)))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.must_answer {
            self.handle.shared.with(|state| state.answer(self.claim, Answer::Dropped));
        }
    }
}
