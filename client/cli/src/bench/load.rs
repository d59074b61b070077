//! The loop that keeps messages in flight, and checks how each ends.

use std::{
    cell::{Cell, RefCell},
    pin::pin,
    time::{Duration, Instant},
};

use anyhow::Result;
use futures_util::future::join_all;
use trunkline_client::{Bytes, Client, Error};

use super::tally::Tally;
use crate::{Signals, duration, note};

pub(super) struct Load {
    pub(super) to: String,
    pub(super) one_way: bool,
    pub(super) check_echo: bool,
    pub(super) size: usize,
    pub(super) in_flight: usize,
    /// If it is given, `duration` does not count.
    pub(super) count: Option<u64>,
    pub(super) duration: Duration,
    pub(super) timeout: Duration,
}

impl Load {
    pub(super) fn noun(&self) -> &'static str {
        if self.one_way { "messages" } else { "calls" }
    }

    pub(super) fn describe(&self) -> String {
        let Self { to, size, in_flight, .. } = self;
        let amount = match self.count {
            Some(count) => count.to_string(),
            None => format!("{} of", duration::spell(self.duration)),
        };
        format!("{amount} {} ({size} bytes, {in_flight} in flight) to {to}", self.noun())
    }

    /// A signal stops the sending, and a second one the wait for what has been sent.
    pub(super) async fn run(&self, client: &Client, signals: &mut Signals) -> Result<Tally> {
        let (tally, began) = (RefCell::new(Tally::new()?), Instant::now());
        let (sent, stopped) = (Cell::new(0), Cell::new(false));
        let next = |now: Instant| {
            let more = self.count.map_or(now - began < self.duration, |count| sent.get() < count);
            (more && !stopped.get()).then(|| sent.replace(sent.get() + 1))
        };
        let lane = async || {
            let mut now = Instant::now();
            while let Some(number) = next(now) {
                let result = self.exchange(client, body(number, self.size)).await;
                let (before, mut tally) = (now, tally.borrow_mut());
                now = Instant::now();
                match result {
                    Ok(Some(reply_bytes)) => tally.succeeded(now - before, self.size + reply_bytes),
                    Ok(None) => tally.wrong_reply(),
                    Err(error) => tally.failed(error),
                }
                stopped.set(stopped.get() || tally.is_hopeless());
            }
        };
        {
            // All lanes are one task, and tokio's budget for a task would have them polled in vain.
            let lanes = tokio::task::unconstrained(join_all((0..self.in_flight).map(|_| lane())));
            let mut lanes = pin!(lanes);
            for _ in 0..2 {
                tokio::select! {
                    _ = &mut lanes => break,
                    () = signals.next() => if !stopped.replace(true) {
                        note("waiting for what is in flight; interrupt again to give up on it");
                    }
                }
            }
        }
        Ok(tally.into_inner().finish(sent.get(), began.elapsed()))
    }

    /// Gives the size of the reply, or `None` if that is wrong.
    async fn exchange(&self, client: &Client, body: Bytes) -> Result<Option<usize>, Error> {
        let result = if self.one_way {
            client.send(&self.to, body).timeout(self.timeout).await.map(|_| Some(0))
        } else {
            let reply = client.call(&self.to, body.clone()).timeout(self.timeout).await;
            reply.map(|reply| (!self.check_echo || reply.body == body).then_some(reply.body.len()))
        };
        if result.is_err() {
            // The client may refuse at once, and a lane that never waits would shut out the rest.
            tokio::task::yield_now().await;
        }
        result
    }
}

/// Hexadecimal digits that end with the message's number, so that any worker can take them.
fn body(mut number: u64, size: usize) -> Bytes {
    let mut body = vec![b'0'; size];
    for digit in body.iter_mut().rev().take(16) {
        *digit = b"0123456789abcdef"[(number % 16) as usize];
        number /= 16;
    }
    body.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_has_its_size_and_as_much_of_its_number_as_fits() {
        assert_eq!(body(0x1af, 20), "000000000000000001af");
        assert_eq!(body(0x1af, 2), "af");
        assert_eq!(body(0x1af, 0), "");
    }
}
