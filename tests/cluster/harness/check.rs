//! Bounded waits, and assertions that many tests share.

use std::{fmt::Debug, fs, panic::Location, time::Duration};

use bytes::Bytes;
use tokio::time::{sleep, timeout};
use trunkline_client::{Delivered, Disposition, Error, Process, Request};
use trunkline_proto::name::SpecificName;

/// Only a failing test waits this long, so it can allow for a very busy machine.
pub(crate) const PATIENCE: Duration = Duration::from_secs(40);

/// A deadline that is meant to pass.
pub(crate) const BRIEFLY: Duration = Duration::from_millis(300);

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

/// Awaits something that has no deadline of its own.
#[track_caller]
pub(crate) fn soon<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    let at = Location::caller();
    async move { timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("{at}: waited in vain")) }
}

/// Asks until there is an answer.
#[track_caller]
pub(crate) fn eventually<T>(mut ask: impl AsyncFnMut() -> Option<T>) -> impl Future<Output = T> {
    soon(async move {
        loop {
            match ask().await {
                Some(answer) => return answer,
                None => sleep(Duration::from_millis(10)).await,
            }
        }
    })
}

/// Waits for a condition.
#[track_caller]
pub(crate) fn until(mut holds: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    eventually(async move || holds().await.then_some(()))
}

/// A process's next message.
#[track_caller]
pub(crate) fn next(process: &Process) -> impl Future<Output = Request> {
    let request = soon(process.next());
    async { request.await.expect("the process has ended") }
}

/// Asserts how something failed, and that it says why.
#[track_caller]
pub(crate) fn failed<T: Debug>(
    result: Result<T, impl Into<Error>>,
    disposition: Disposition,
    delivered: Delivered,
) -> Error {
    let error = result.map_err(Into::into).expect_err(disposition.name());
    assert_eq!((error.disposition(), error.delivered()), (disposition, delivered), "{error}");
    assert_ne!(error.message(), "");
    error
}

/// Asserts that something failed, and was certainly not delivered.
#[track_caller]
pub(crate) fn refused<T: Debug>(result: Result<T, impl Into<Error>>, why: Disposition) -> Error {
    failed(result, why, Delivered::No)
}

#[track_caller]
pub(crate) fn mentions(text: impl ToString, words: &[&str]) {
    let text = text.to_string();
    for word in words {
        assert!(text.contains(word), "{word:?} is missing from:\n{text}");
    }
}

pub(crate) fn parts(name: &str) -> SpecificName {
    name.trim().parse().unwrap()
}

/// Bytes of every value, with a period that no buffer size divides.
pub(crate) fn noise(length: usize) -> Bytes {
    let period: Vec<u8> = (0..65_521u32).map(|n| (n ^ (n >> 8)) as u8).collect();
    Bytes::from(period.repeat(length / period.len() + 1)).slice(..length)
}

/// Whether an operating system process has ended, reaped or not.
pub(crate) fn is_dead(pid: &str) -> bool {
    fs::read_to_string(format!("/proc/{pid}/stat")).map_or(true, |stat| stat.contains(") Z "))
}

pub(crate) fn is_reaped(pid: &str) -> bool {
    !fs::exists(format!("/proc/{pid}")).unwrap()
}

/// Returns when a process's node has dealt with all that the process has said so far.
pub(crate) async fn heard(process: &Process) {
    refused(process.call("nobody@nowhere", "").await, Disposition::BadHost);
}
