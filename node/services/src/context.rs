//! What the services share, and what they need of their node.

use std::{
    net::IpAddr,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use futures_util::future::BoxFuture;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use trunkline_client::{Client, Delivered, Disposition, Error, Options};
use trunkline_proto::v1::{Failure, Tables, User};
use trunkline_switch::Right;

use crate::{Login, accounting::Ledger, incoming::Incoming, serve::Shares};

/// The node, as its services see it.
pub trait Host: Send + Sync {
    fn tables(&self) -> Arc<Tables>;
    /// The rights of the user whom a request names.
    fn user(&self, name: &str) -> Arc<User>;
    /// Whether a node is this one, or has a working trunk to it.
    fn reaches(&self, node: &str) -> bool;
    /// Resolves once the node has tables of a later revision.
    fn tables_past(&self, revision: u64) -> BoxFuture<'_, ()>;
    /// Whether everybody is the admin.
    fn is_insecure(&self) -> bool;
    /// Checks a password, at the pace of every other login.
    fn login(&self, from: Option<IpAddr>, user: String, password: String) -> BoxFuture<'_, Login>;
    /// How to attach to the node as a user, until what comes with it is dropped.
    fn attach_as(&self, user: &str) -> (Options, Box<dyn Send + Sync>);
}

pub(crate) struct Context {
    pub(crate) node: String,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) client: Client,
    pub(crate) incoming: Incoming,
    pub(crate) ledger: Ledger,
    pub(crate) requests: Shares,
    pub(crate) transfers: Shares,
    pub(crate) tasks: TaskTracker,
    /// Nothing new is taken.
    pub(crate) stopping: CancellationToken,
    /// What is left is dropped.
    pub(crate) stopped: CancellationToken,
}

impl Context {
    pub(crate) fn new(host: Arc<dyn Host>, client: Client, data: &Path) -> Self {
        Self {
            node: client.node(),
            host,
            client,
            incoming: Incoming::new(data.join("incoming")),
            ledger: Ledger::new(data.join("accounting")),
            requests: Shares::new("requests", 1024),
            transfers: Shares::new("transfers", 64),
            tasks: TaskTracker::new(),
            stopping: CancellationToken::new(),
            stopped: CancellationToken::new(),
        }
    }

    pub(crate) fn require(&self, user: &str, right: Right<'_>) -> Result<(), Error> {
        Ok(trunkline_switch::check(&self.host.user(user), right)?)
    }

    pub(crate) fn may(&self, user: &str, right: Right<'_>) -> bool {
        self.require(user, right).is_ok()
    }

    pub(crate) fn check_running(&self) -> Result<(), Error> {
        let stopping = || {
            Failure::refused(
                Disposition::ShuttingDown,
                format!("{} is stopping; try later", self.node),
            )
        };
        if self.stopping.is_cancelled() { Err(stopping().into()) } else { Ok(()) }
    }

    /// Work that a draining node waits for.
    pub(crate) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopped.clone().run_until_cancelled_owned(work));
    }
}

/// A request that cannot be met as it stands.
pub(crate) fn cannot(message: impl Into<String>) -> Error {
    Failure::new(Disposition::WorkerFailed, Delivered::Yes, message).into()
}

/// One that can be met a little later.
pub(crate) fn busy(message: impl Into<String>) -> Error {
    Failure::refused(Disposition::LimitReached, message).into()
}

/// One that needs room, which waiting does not make.
pub(crate) fn full(message: impl Into<String>) -> Error {
    Failure { retryable: false, ..Failure::refused(Disposition::LimitReached, message) }.into()
}

pub(crate) fn forbidden(message: impl Into<String>) -> Error {
    Failure::refused(Disposition::NotPermitted, message).into()
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The node in a process's specific name.
pub(crate) fn node_of(process: &str) -> &str {
    process.split(['@', '/']).nth(1).unwrap_or_default()
}
