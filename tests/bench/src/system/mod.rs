//! What the load loops need of a system, and each system's way to give it.

mod bare;
mod jetstream;
mod nats;
mod trunkline;
mod waiters;

use std::path::PathBuf;

use anyhow::Result;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use trunkline_client::Options;

pub(crate) use self::{bare::Bare, jetstream::JetStream, nats::Nats, trunkline::Trunkline};
use crate::work::Work;

/// NATS confirms nothing, and drops what a slow receiver cannot take. So that a window can bound
/// its one-way messages too, one in this many asks the receiver for an empty reply.
pub(crate) const STRIDE: u64 = 256;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
pub(crate) enum Kind {
    /// Trunkline, with its Rust client
    Trunkline,
    /// Core NATS, with async-nats
    Nats,
    /// Core NATS, with a minimal socket client
    Bare,
    /// A JetStream pull consumer, with async-nats
    Jetstream,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Trunkline => "trunkline",
            Self::Nats => "nats",
            Self::Bare => "bare",
            Self::Jetstream => "jetstream",
        }
    }
}

/// One server, and the key of its cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Access {
    pub(crate) server: String,
    pub(crate) key: PathBuf,
}

impl Access {
    pub(crate) fn options(&self) -> Result<Options> {
        Ok(Options::new(&self.server).reconnect(false).key_file(&self.key)?)
    }
}

/// What one worker program offers. Only Trunkline is measured with several classes or processes.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Service {
    pub(crate) name: String,
    pub(crate) classes: usize,
    /// Of each class.
    pub(crate) processes: usize,
    /// Of each process.
    pub(crate) slots: u32,
}

/// One of a service's classes. In NATS it is a subject, and a queue group of the same name.
pub(crate) fn class_name(service: &str, index: usize) -> String {
    format!("{service}-{index}")
}

/// One client connection.
pub(crate) trait Caller: Sized + Send + Sync + 'static {
    async fn connect(access: &Access) -> Result<Self>;

    fn call(&self, to: &'static str, body: Bytes) -> impl Future<Output = Result<Bytes>> + Send;
}

pub(crate) trait Sender: Caller {
    /// Sends one way. Every [`STRIDE`]th message `ends_stride`.
    async fn send(&mut self, to: &'static str, body: Bytes, ends_stride: bool) -> Result<()>;

    /// Waits until some more of the oldest messages have been taken, and says how many.
    async fn confirm(&mut self) -> Result<u64>;
}

pub(crate) trait Worker {
    /// Attaches the service's processes, all on one connection.
    async fn attach(access: &Access, service: &Service) -> Result<Vec<impl Attached>>;
}

pub(crate) trait Attached: 'static {
    /// Answers messages, one after another, until the server goes away.
    fn serve(self, work: Work) -> impl Future<Output = Result<()>> + Send + 'static;
}
