//! What every other layer may use.

pub(crate) mod clock;
mod config;
mod error;
pub(crate) mod tasks;

use std::{
    env::consts::{ARCH, OS},
    sync::{Mutex, MutexGuard, PoisonError},
};

pub use self::{
    clock::Clock,
    config::{Caller, Config, Dialer, Identity, MESSAGE_BYTES, SNAPSHOT_EVERY, TICK},
    error::Error,
};

pub(crate) fn platform() -> String {
    format!("{OS}-{ARCH}")
}

/// Locks a mutex even if a holder has panicked, which the driver reports by itself.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs work that may wait for the disk away from the runtime.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(work).await.map_err(Error::internal)?
}
