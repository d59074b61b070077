//! Where a relay joins a node that calls to one that answers.
//!
//! Each gets the other's stream to read from. So the relay needs no task and no queue for a tunnel,
//! and a slow reader slows its writer.

use std::{
    collections::HashMap,
    io,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::tunnel::Flow;

/// How long a node has to dial back.
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Calls for one node that may be unanswered. The next is refused.
const CALLS_FOR_EACH: usize = 512;

#[derive(Default)]
pub(crate) struct Switchboard(Mutex<State>);

#[derive(Default)]
struct State {
    /// The way to ring each node that listens.
    lines: HashMap<String, mpsc::Sender<u64>>,
    /// By their tickets.
    calls: HashMap<u64, Call>,
}

struct Call {
    to: String,
    from_caller: Flow,
    answered: oneshot::Sender<Flow>,
}

/// Forgets a call whose caller has stopped waiting.
struct Ringing<'a> {
    switchboard: &'a Switchboard,
    ticket: u64,
}

impl Drop for Ringing<'_> {
    fn drop(&mut self) {
        self.switchboard.lock().calls.remove(&self.ticket);
    }
}

impl Switchboard {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The tickets of the calls for a node, from now on. Its earlier line ends.
    pub(crate) fn listen(&self, node: &str) -> mpsc::Receiver<u64> {
        let ((line, tickets), mut state) = (mpsc::channel(CALLS_FOR_EACH), self.lock());
        state.lines.retain(|_, line| !line.is_closed());
        state.lines.insert(node.into(), line);
        tickets
    }

    /// Rings a node, and gives what it sends once it has answered.
    pub(crate) async fn call(&self, node: &str, from_caller: Flow) -> io::Result<Flow> {
        let (answered, answer) = oneshot::channel();
        let ticket = self.ring(Call { to: node.into(), from_caller, answered })?;
        let _ringing = Ringing { switchboard: self, ticket };
        let answer = timeout(ANSWER_TIMEOUT, answer).await.ok().and_then(Result::ok);
        answer.ok_or_else(|| io::Error::other(format!("{node} does not answer its relay")))
    }

    fn ring(&self, call: Call) -> io::Result<u64> {
        // Tickets are random, so that an answer to an earlier run of this node meets no call.
        let (ticket, node, mut state) = (rand::random(), &call.to, self.lock());
        if state.calls.values().filter(|other| other.to == *node).count() >= CALLS_FOR_EACH {
            return Err(io::Error::other(format!("too many calls wait for {node}")));
        }
        if state.lines.get(node).is_none_or(|line| line.try_send(ticket).is_err()) {
            return Err(io::Error::other(format!("{node} is not connected to this relay")));
        }
        state.calls.insert(ticket, call);
        Ok(ticket)
    }

    /// Gives what the caller sends, if it still waits.
    pub(crate) fn answer(&self, ticket: u64, from_callee: Flow) -> io::Result<Flow> {
        let call = self.lock().calls.remove(&ticket);
        let joined = call.and_then(|Call { from_caller, answered, .. }| {
            answered.send(from_callee).is_ok().then_some(from_caller)
        });
        joined.ok_or_else(|| io::Error::other("the caller has stopped waiting"))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt, stream};

    use super::*;

    fn says(text: &'static str) -> Flow {
        stream::iter([Ok(text.into())]).boxed()
    }

    #[tokio::test]
    async fn each_side_hears_the_other_through_the_latest_line() {
        let board = Switchboard::default();
        let (mut old, mut line) = (board.listen("home"), board.listen("home"));
        let answer = async { board.answer(line.recv().await.unwrap(), says("pong")) };
        let (caller, callee) = tokio::join!(board.call("home", says("ping")), answer);
        assert_eq!(caller.unwrap().next().await.unwrap().unwrap(), "pong");
        assert_eq!(callee.unwrap().next().await.unwrap().unwrap(), "ping");
        assert_eq!(old.recv().await, None);
    }

    #[tokio::test]
    async fn nothing_is_kept_of_a_call_that_is_given_up_or_cannot_ring() {
        let board = Switchboard::default();
        let mut line = board.listen("home");
        assert!(board.call("home", says("")).now_or_never().is_none());
        assert!(board.answer(line.recv().await.unwrap(), says("")).is_err());
        drop(line);
        let refusal = board.call("home", says("")).await.err().unwrap();
        assert_eq!(refusal.to_string(), "home is not connected to this relay");
        assert!(board.lock().calls.is_empty());
    }
}
