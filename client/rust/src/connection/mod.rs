//! Connections: streams of blocks between two processes.

mod events;
mod hand_over;
mod io;
mod list;
mod meet;

use std::{
    fmt,
    future::poll_fn,
    sync::Arc,
    task::{Context, Poll},
};

pub use self::{
    events::{Acknowledgement, Block, Discard, Event, Progress},
    hand_over::{HandOver, HandOverError},
    io::{ReadHalf, WriteHalf},
    list::{ConnectionId, ConnectionList},
    meet::Meet,
};
use crate::{Error, Terms, process::Handle, state::End};

/// One end of a connection, from [`Process::connect_to`](crate::Process::connect_to),
/// [`Process::meet`](crate::Process::meet) or [`Request::accept`](crate::Request::accept).
///
/// Use it as a byte stream, through `AsyncRead` and `AsyncWrite`, or block by block. As a byte
/// stream, `shutdown` sends the end of data, and an abort is an error, never an end of file.
/// Reading bytes passes over qualified blocks, and over break markers, where it
/// [resets](Self::reset) if it must.
///
/// Dropping it is an orderly close after the end of data has been sent, and otherwise an abort.
///
/// All methods take `&self` and are safe to cancel, so one task can read while another writes.
/// For byte streams, there are [`split`](Self::split) and [`into_split`](Self::into_split).
///
/// ```no_run
/// # async fn example(client: trunkline_client::Client) -> Result<(), Box<dyn std::error::Error>> {
/// use tokio::io::{AsyncReadExt, AsyncWriteExt};
///
/// let mut connection = client.connect_to("echo").await?;
/// connection.write_all(b"hello").await?;
/// connection.shutdown().await?;
/// let mut echo = Vec::new();
/// connection.read_to_end(&mut echo).await?;
/// connection.close().await?;
/// # Ok(())
/// # }
/// ```
pub struct Connection {
    handle: Arc<Handle>,
    number: u64,
    id: ConnectionId,
}

impl Connection {
    pub(crate) fn new(handle: Arc<Handle>, number: u64) -> Self {
        Self { handle, number, id: ConnectionId::next() }
    }

    fn with<T>(&self, change: impl FnOnce(&mut End) -> T) -> T {
        self.handle.shared.with(|state| state.with_end(self.number, change))
    }

    fn poll<T>(
        &self,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(&mut End) -> Option<T>,
    ) -> Poll<T> {
        self.handle.shared.with(|state| state.poll_end(self.number, cx, attempt))
    }

    async fn wait<T>(&self, mut attempt: impl FnMut(&mut End) -> Option<T>) -> T {
        poll_fn(|cx| self.poll(cx, &mut attempt)).await
    }

    /// Tells it from every other connection in this program.
    pub fn id(&self) -> ConnectionId {
        self.id
    }

    /// The specific name of the process at the other end. A hand-over changes it.
    pub fn peer(&self) -> String {
        self.with(|end| end.peer.clone())
    }

    /// The terms granted to this end when it opened. A window that was left to the nodes may
    /// have changed since.
    pub fn terms(&self) -> Terms {
        self.with(|end| end.terms.clone())
    }

    /// Sends a block, as soon as the window has room for it.
    pub async fn send_block(&self, block: Block) -> Result<(), Error> {
        self.wait(|end| end.send_block(&block)).await
    }

    /// Sends a block if the window has room for it now, and says whether it had.
    pub fn try_send_block(&self, block: &Block) -> Result<bool, Error> {
        Ok(self.with(|end| end.send_block(block)).transpose()?.is_some())
    }

    /// Tells the other end that no more blocks will follow. This end can still read.
    pub fn end_data(&self) -> Result<(), Error> {
        self.with(End::end_data)
    }

    /// The next event. Receiving a block acknowledges it as delivered.
    ///
    /// When all else has been read, it yields [`Event::Closed`] after an orderly close, and an
    /// error after an abort, again and again.
    pub async fn recv(&self) -> Result<Event, Error> {
        self.wait(|end| end.next_event(true)).await
    }

    /// The next event, if one is here already.
    pub fn try_recv(&self) -> Result<Option<Event>, Error> {
        self.with(|end| end.next_event(true)).transpose()
    }

    /// As [`recv`](Self::recv), but it leaves blocks, markers and the end of data unread.
    /// Use it beside a reader of bytes.
    pub async fn recv_urgent(&self) -> Result<Event, Error> {
        self.wait(|end| end.next_event(false)).await
    }

    /// What became of the next [tagged](Block::tagged) block; `None` if none is outstanding.
    ///
    /// The latest 65,536 are kept for it.
    pub async fn acknowledgement(&self) -> Option<Acknowledgement> {
        self.wait(End::acknowledgement).await
    }

    /// What has become of all the blocks that this end has sent.
    pub fn progress(&self) -> Progress {
        self.with(|end| end.progress())
    }

    /// Sends a code that overtakes data and discards nothing. It fails with `ALARM_QUEUED` until
    /// the other program has read the last one.
    pub fn attention(&self, code: i32) -> Result<(), Error> {
        self.with(|end| end.attention(code))
    }

    /// Waits until the other program has read the last attention.
    pub async fn attention_read(&self) -> Result<(), Error> {
        self.wait(|end| end.attention_read()).await
    }

    /// Throws data away, and tells the other end, which sees an [`Event::Break`] at once and an
    /// [`Event::BreakMarker`] at the break's place among the blocks.
    pub fn send_break(&self, code: i32, discard: Discard) -> Result<(), Error> {
        self.with(|end| end.send_break(code, discard))
    }

    /// Answers a break that discards the other end's input: blocks sent from now on count again.
    pub fn reset(&self) -> Result<(), Error> {
        self.with(End::reset)
    }

    /// Closes in order, and waits until the other end has acknowledged all that this one sent.
    /// Whatever this end has not read is discarded.
    ///
    /// It fails if the connection aborts, or if the other end closed with blocks unread.
    pub async fn close(&self) -> Result<(), Error> {
        self.with(End::close);
        self.wait(|end| end.closed()).await
    }

    /// Ends the connection at once. The other end can read what was sent, and then gets
    /// `CONNECTION_ABORTED` with this reason.
    pub fn abort(&self, reason: impl fmt::Display) {
        let reason = reason.to_string();
        self.with(|end| end.abort(reason));
    }

    /// Offers this end, with all that it has not read, to another address.
    pub fn hand_over(self, to: impl Into<String>) -> HandOver {
        HandOver::new(self, to.into())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.handle.shared.with(|state| state.release_connection(self.number));
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection").field("peer", &self.peer()).finish_non_exhaustive()
    }
}
