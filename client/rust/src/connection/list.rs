//! Reading many connections in turn.

use std::{
    future::poll_fn,
    sync::atomic::{AtomicU64, Ordering},
    task::{Context, Poll, Waker},
};

use crate::{Connection, Error, Event};

/// Names a connection within this program, whichever list it is on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ConnectionId(u64);

impl ConnectionId {
    pub(super) fn next() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Ordering::Relaxed))
    }
}

/// Connections that are read in turn, in the order in which they joined, so that a busy one
/// cannot starve the rest.
///
/// The methods that take an id return `false` or `None` if it is not on the list.
#[derive(Debug, Default)]
pub struct ConnectionList {
    members: Vec<Member>,
    /// Whose turn it is.
    turn: usize,
}

#[derive(Debug)]
struct Member {
    connection: Connection,
    paused: bool,
    half_duplex: bool,
    /// While it awaits an answer in half duplex: how many messages had been sent before.
    unanswered: Option<u64>,
}

impl Member {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Event, Error>> {
        self.connection.poll(cx, |end| {
            self.unanswered.take_if(|sent| *sent != end.messages_sent());
            let event = end.next_event(!self.paused && self.unanswered.is_none())?;
            if self.half_duplex && matches!(&event, Ok(Event::Block(block)) if block.end_of_message)
            {
                self.unanswered = Some(end.messages_sent());
            }
            Some(event)
        })
    }
}

impl ConnectionList {
    /// An empty list.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a connection at the end.
    pub fn insert(&mut self, connection: Connection) -> ConnectionId {
        let id = connection.id();
        self.members.push(Member {
            connection,
            paused: false,
            half_duplex: false,
            unanswered: None,
        });
        id
    }

    /// A connection on the list, as to send on it.
    pub fn get(&self, id: ConnectionId) -> Option<&Connection> {
        Some(&self.members[self.position(id)?].connection)
    }

    /// The connections, in the order in which they joined.
    pub fn iter(&self) -> impl Iterator<Item = &Connection> {
        self.members.iter().map(|member| &member.connection)
    }

    /// How many connections are on the list.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Takes a connection off the list.
    pub fn remove(&mut self, id: ConnectionId) -> Option<Connection> {
        Some(self.take(self.position(id)?).connection)
    }

    /// Moves a connection to the end of another list, still paused or half-duplex if it was.
    pub fn move_to(&mut self, id: ConnectionId, other: &mut Self) -> bool {
        self.position(id).map(|index| other.members.push(self.take(index))).is_some()
    }

    /// Leaves a connection's data unread. Events that overtake data still come.
    pub fn pause(&mut self, id: ConnectionId) -> bool {
        self.change(id, |member| member.paused = true)
    }

    /// Reads a connection's data again, whether it was paused or awaited an answer.
    pub fn resume(&mut self, id: ConnectionId) -> bool {
        self.change(id, |member| (member.paused, member.unanswered) = (false, None))
    }

    /// In half duplex, a connection that has yielded a whole message is passed over until this
    /// end has sent one, or [resumes](Self::resume) it.
    pub fn set_half_duplex(&mut self, id: ConnectionId, half_duplex: bool) -> bool {
        self.change(id, |member| {
            member.half_duplex = half_duplex;
            member.unanswered.take_if(|_| !half_duplex);
        })
    }

    /// The next event of the next connection that has one; `None` if the list is empty.
    /// It is safe to cancel.
    ///
    /// A connection leaves the list when it has yielded [`Event::Closed`] or an error.
    pub async fn recv(&mut self) -> Option<(ConnectionId, Result<Event, Error>)> {
        poll_fn(|cx| self.poll(cx)).await
    }

    /// As [`recv`](Self::recv), but `None` also if no event is here already.
    pub fn try_recv(&mut self) -> Option<(ConnectionId, Result<Event, Error>)> {
        match self.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(next) => next,
            Poll::Pending => None,
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<(ConnectionId, Result<Event, Error>)>> {
        for index in (self.turn..self.len()).chain(0..self.turn) {
            let member = &mut self.members[index];
            if let Poll::Ready(event) = member.poll(cx) {
                let id = member.connection.id();
                self.turn = index + 1;
                if matches!(event, Ok(Event::Closed) | Err(_)) {
                    self.take(index);
                }
                return Poll::Ready(Some((id, event)));
            }
        }
        if self.is_empty() { Poll::Ready(None) } else { Poll::Pending }
    }

    fn position(&self, id: ConnectionId) -> Option<usize> {
        self.members.iter().position(|member| member.connection.id() == id)
    }

    fn change(&mut self, id: ConnectionId, change: impl FnOnce(&mut Member)) -> bool {
        self.position(id).map(|index| change(&mut self.members[index])).is_some()
    }

    fn take(&mut self, index: usize) -> Member {
        self.turn -= usize::from(index < self.turn);
        self.members.remove(index)
    }
}
