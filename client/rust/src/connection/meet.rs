//! Opening a connection by rendezvous.

use std::{fmt, sync::Arc, time::Duration};

use trunkline_proto::{
    DEFAULT_TIMEOUT,
    v1::{self, client_frame::Kind},
};

use crate::{Connection, ConnectionType, Error, Pending, Terms, process::Handle, send::CONNECTION};

/// One side of a rendezvous, not yet sent. Await it, or [`start`](Self::start) it.
#[must_use = "nothing is sent until it is awaited or started"]
pub struct Meet {
    handle: Arc<Handle>,
    to: String,
    rendezvous: u32,
    terms: Terms,
    timeout: Duration,
}

impl Meet {
    pub(crate) fn new(handle: Arc<Handle>, to: String, rendezvous: u32) -> Self {
        Self { handle, to, rendezvous, terms: Terms::default(), timeout: DEFAULT_TIMEOUT }
    }

    /// Waits this long for the other process, and not 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Asks for this many unacknowledged blocks and bytes. Zero leaves either to the node.
    pub fn window(mut self, blocks: u32, bytes: u32) -> Self {
        (self.terms.window_blocks, self.terms.window_bytes) = (blocks, bytes);
        self
    }

    /// Says what this end will do; it must pair with the other's. By default, both ends send.
    pub fn kind(mut self, kind: ConnectionType) -> Self {
        self.terms.set_type(kind);
        self
    }

    /// Labels the connection with a byte size other than 8 bits. The ends must agree.
    pub fn byte_size(mut self, bits: u8) -> Self {
        self.terms.byte_size = bits.into();
        self
    }

    /// Sends it now, and leaves the result to be awaited later.
    pub fn start(self) -> Pending<Connection> {
        let Self { handle, to, rendezvous, terms, timeout } = self;
        let (process, terms) = (handle.number, Some(terms));
        let meet = v1::Meet { process, to, rendezvous, terms, ..v1::Meet::default() };
        Pending::submit(handle, Kind::Meet(Box::new(meet)), timeout, 0, CONNECTION)
    }
}

impl IntoFuture for Meet {
    type Output = Result<Connection, Error>;
    type IntoFuture = Pending<Connection>;

    fn into_future(self) -> Pending<Connection> {
        self.start()
    }
}

impl fmt::Debug for Meet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Meet").field("to", &self.to).finish_non_exhaustive()
    }
}
