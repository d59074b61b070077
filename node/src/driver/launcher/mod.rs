//! Runs the commands of the class table.
//!
//! The switch decides when a process starts and stops; the launcher acts, and reports each end.
//! Every launch has a random token, by which the node knows its process when that attaches.

mod launch;
mod logs;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError, atomic::Ordering},
};

use tokio_util::{sync::CancellationToken, task::TaskTracker};
use trunkline_client::Options;
use trunkline_proto::v1::{Class, LogLine};
use trunkline_switch::Identity;
use trunkline_worker::Keeper;

use self::{launch::Launch, logs::Logs};
use crate::base::security::Security;

/// How launched processes reach their node.
pub(crate) struct Config {
    pub(crate) node: String,
    /// The node's client address.
    pub(crate) server: String,
    /// Where the authorities to trust come from, if that address speaks TLS.
    pub(crate) tls: Option<Arc<Security>>,
}

impl Config {
    fn authorities(&self) -> Option<String> {
        Some(self.tls.as_ref()?.keys()?.authorities.clone())
    }

    fn options(&self) -> Options {
        self.authorities().into_iter().fold(Options::new(&self.server), Options::ca_pem)
    }
}

/// Dropping it stops every launch, without waiting.
pub(crate) struct Launcher {
    shared: Arc<Shared>,
    tasks: TaskTracker,
}

struct Shared {
    config: Config,
    logs: Arc<Logs>,
    live: Mutex<Live>,
    on_end: Box<dyn Fn(u64, String) + Send + Sync>,
}

#[derive(Default)]
struct Live {
    by_id: HashMap<u64, Arc<Launch>>,
    by_token: HashMap<String, Arc<Launch>>,
    keeper: Keeper,
}

impl Launcher {
    /// `on_end` is called once for each launch, from its own task, after its children are reaped.
    /// It gets a clause that says how the launch ended, such as `exited with status 3`.
    pub(crate) fn new(
        config: Config,
        on_end: impl Fn(u64, String) + Send + Sync + 'static,
    ) -> Self {
        let logs = Arc::new(Logs::new(config.node.clone()));
        let shared = Shared { config, logs, live: Mutex::default(), on_end: Box::new(on_end) };
        Self { shared: Arc::new(shared), tasks: TaskTracker::new() }
    }

    /// Begins to start a process of `class`.
    pub(crate) fn start(&self, launch: u64, class: Arc<Class>) {
        let launch = Arc::new(Launch::new(launch, class));
        let keeper = self.shared.live().add(&launch);
        if self.tasks.is_closed() {
            launch.stop.cancel();
        }
        let shared = self.shared.clone();
        self.tasks.spawn(async move {
            let (id, class) = (launch.id, &launch.class.name);
            tracing::debug!(event = "process", "starting {class}, as launch {id}");
            let report = launch.run(&shared.config, keeper, &shared.logs).await;
            // What the command wrote follows the first clause, and stays in its class's log.
            let brief = report.split(';').next().unwrap_or_default();
            tracing::debug!(event = "process", "launch {id} of {class} has ended: {brief}");
            shared.live().remove(&launch);
            (shared.on_end)(launch.id, report);
        });
    }

    /// How a client in this process reaches the node.
    pub(crate) fn options(&self) -> Options {
        self.shared.config.options()
    }

    /// Begins to end a launch, if it has not ended.
    pub(crate) fn stop(&self, launch: u64) {
        if let Some(launch) = self.shared.live().by_id.get(&launch) {
            launch.stop.cancel();
        }
    }

    /// The launch that a token belongs to, and what is cancelled when that has ended.
    pub(crate) fn identify(&self, token: &str) -> Option<(Identity, CancellationToken)> {
        let live = self.shared.live();
        let launch = live.by_token.get(token)?;
        launch.token_used.store(true, Ordering::Relaxed);
        let identity = Identity::Launched { launch: launch.id, class: launch.class.name.clone() };
        Some((identity, launch.ended.clone()))
    }

    /// The lines of a class's log whose sequence numbers are above `after`, oldest first.
    pub(crate) fn logs(&self, class: &str, after: u64) -> Vec<LogLine> {
        self.shared.logs.read(class, after)
    }

    /// Stops every launch, and waits for them to end.
    pub(crate) async fn shutdown(&self) {
        self.stop_all();
        self.tasks.wait().await;
    }

    fn stop_all(&self) {
        self.tasks.close();
        self.shared.live().by_id.values().for_each(|launch| launch.stop.cancel());
    }
}

impl Drop for Launcher {
    fn drop(&mut self) {
        self.stop_all();
    }
}

impl Shared {
    fn live(&self) -> MutexGuard<'_, Live> {
        self.live.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Live {
    fn add(&mut self, launch: &Arc<Launch>) -> Keeper {
        self.by_id.insert(launch.id, launch.clone());
        self.by_token.insert(launch.token.clone(), launch.clone());
        self.keeper.clone()
    }

    fn remove(&mut self, launch: &Launch) {
        self.by_id.remove(&launch.id);
        self.by_token.remove(&launch.token);
        launch.ended.cancel();
        if self.by_id.is_empty() {
            // The old keeper's helper ends, so that an idle node has no child at all.
            self.keeper = Keeper::new();
        }
    }
}

#[cfg(test)]
mod tests;
