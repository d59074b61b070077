//! Matches replies to calls, for the clients whose library does not.

use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::sync::oneshot;

#[derive(Default)]
pub(super) struct Waiters(Mutex<Places>);

#[derive(Default)]
struct Places {
    all: Vec<Option<oneshot::Sender<Bytes>>>,
    free: Vec<usize>,
}

impl Waiters {
    fn places(&self) -> MutexGuard<'_, Places> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives the number with which the call's reply subject must end.
    pub(super) fn add(&self) -> (usize, oneshot::Receiver<Bytes>) {
        let (mut places, (sender, receiver)) = (self.places(), oneshot::channel());
        let place = places.free.pop().unwrap_or(places.all.len());
        match places.all.get_mut(place) {
            Some(free) => *free = Some(sender),
            None => places.all.push(Some(sender)),
        }
        (place, receiver)
    }

    pub(super) fn answer(&self, subject: &[u8], body: Bytes) -> Result<()> {
        let mut places = self.places();
        let place = decimal(subject.rsplit(|&byte| byte == b'.').next().unwrap_or_default())?;
        let waiter = places.all.get_mut(place).and_then(Option::take);
        places.free.push(place);
        // A probe may have given up.
        let _ = waiter.context("a reply came that no call waits for")?.send(body);
        Ok(())
    }

    /// Fails the calls that wait.
    pub(super) fn abandon(&self, why: &anyhow::Error) {
        eprintln!("error: {why:#}");
        *self.places() = Places::default();
    }
}

pub(super) fn decimal(digits: &[u8]) -> Result<usize> {
    Ok(str::from_utf8(digits)?.parse()?)
}
