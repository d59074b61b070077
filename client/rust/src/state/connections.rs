//! Joins the ends of connections to the stream.

use std::{
    mem,
    task::{Context, Poll},
};

use trunkline_proto::v1::{Opened, Signal, client_frame::Kind, signal};

use super::{End, OpKey, Outcome, State};
use crate::{Delivered, Disposition, Error};

impl State {
    pub(super) fn opened(&mut self, opened: Opened) {
        let (id, key) = (opened.id, OpKey::of(opened.id));
        let Some(op) = self.ops.get(key).filter(|op| op.awaits_connection()) else { return };
        let (process, awaited) = (op.process, op.is_awaited());
        if let Err(error) = self.running(process) {
            let error = Error::new(Disposition::ConnectionAborted, Delivered::Yes, error.message());
            return self.fail(key, error);
        }
        let largest = match opened.least_window_bytes {
            0 => self.welcome.max_body_bytes,
            least => least.min(self.welcome.max_body_bytes),
        } as usize;
        let end = End::new(process, opened.peer, opened.terms.unwrap_or_default(), largest);
        self.connections.insert(id, end);
        if awaited {
            self.succeed(key, Outcome::Opened(id));
        } else {
            self.with_end(id, End::leave);
            self.connections.remove(&id);
            self.fail(key, Error::refused(Disposition::Rescinded, "nobody waits for it"));
        }
    }

    pub(super) fn signalled(&mut self, signal: Signal) {
        // A signal for an unknown connection has crossed this end's Abort or Close.
        if let Some(kind) = signal.kind
            && self.connections.contains_key(&signal.connection)
        {
            self.with_end(signal.connection, |end| end.receive(kind));
        }
    }

    /// Changes an end, and passes on whatever it has to send and whomever it has to wake.
    ///
    /// The end must exist, as it does from `Opened` until it is released.
    pub(crate) fn with_end<T>(&mut self, connection: u64, change: impl FnOnce(&mut End) -> T) -> T {
        let end =
            self.connections.get_mut(&connection).expect("an end lasts as long as its handle");
        let result = change(end);
        for signal in end.signals.drain(..) {
            let urgent = matches!(
                signal,
                signal::Kind::Ack(_) | signal::Kind::Attention(_) | signal::Kind::AttentionRead(_)
            );
            let frame = Kind::Signal(Signal { connection, kind: Some(signal) });
            if urgent { self.outbox.push_urgent(frame) } else { self.outbox.push(frame) }
        }
        if end.has_news() && !mem::replace(&mut end.listed, true) {
            self.outbox.connections.push(connection);
        }
        if mem::take(&mut end.changed) {
            self.wakes.append(&mut end.waiters.0);
        }
        result
    }

    /// Runs `attempt` on an end. If it yields nothing, the task is woken at the end's next change.
    pub(crate) fn poll_end<T>(
        &mut self,
        connection: u64,
        cx: &mut Context<'_>,
        attempt: impl FnOnce(&mut End) -> Option<T>,
    ) -> Poll<T> {
        self.with_end(connection, |end| match attempt(end) {
            Some(result) => Poll::Ready(result),
            None => {
                end.waiters.add(cx.waker());
                Poll::Pending
            }
        })
    }

    pub(super) fn settle_connection(&mut self, connection: u64) {
        if let Some(end) = self.connections.get_mut(&connection) {
            end.listed = false;
            self.with_end(connection, End::send_news);
        }
    }

    /// The program has let go of an end.
    pub(crate) fn release_connection(&mut self, connection: u64) {
        self.with_end(connection, End::leave);
        self.connections.remove(&connection);
        self.ops.remove(OpKey::of(connection));
    }

    /// Marks the connections of one process, or of all, as gone. The node knows it by itself.
    pub(super) fn abort_connections(&mut self, process: Option<u32>, error: &Error) {
        for end in self.connections.values_mut() {
            if process.is_none_or(|process| process == end.process) {
                end.finish(Err(error.clone()));
                self.wakes.append(&mut end.waiters.0);
            }
        }
    }
}
