//! The classes that every node serves by itself. They are ordinary processes on the client library.
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

mod accounting;
mod ages;
mod context;
mod files;
mod incoming;
mod jobs;
mod serve;
mod shelf;
mod terminals;

use std::{net::IpAddr, path::PathBuf, sync::Arc, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite};
use trunkline_client::{Client, Error};
use trunkline_proto::{name, v1::JobState};

use self::{context::Context, files::Files, jobs::Jobs, serve::serve, terminals::Terminals};
pub use self::{
    context::Host,
    jobs::{JobSettings, Outlet},
    terminals::{Login, Wire},
};

/// How often what has expired is deleted.
const SWEEP_EVERY: Duration = Duration::from_secs(3600);

pub struct Services {
    context: Arc<Context>,
    files: Arc<Files>,
    jobs: Arc<Jobs>,
    terminals: Arc<Terminals>,
}

/// For the node's metrics.
pub struct Counts {
    /// For each type of transfer and direction: how many have been completed, and their bytes.
    pub transfers: Vec<((String, bool), (u64, u64))>,
    /// The jobs in the spool.
    pub jobs: Vec<(JobState, usize)>,
    pub running: usize,
    pub slots: usize,
    /// Stations, files of stations, lines typed, and messages that were never shown.
    pub terminals: [u64; 4],
}

impl Services {
    /// Reads what is stored under `data`. `client` has the node's own credential.
    pub async fn open(
        host: Arc<dyn Host>,
        client: Client,
        data: PathBuf,
        jobs: JobSettings,
        most_stations: usize,
    ) -> Result<Self, Error> {
        let context = Arc::new(Context::new(host, client, &data));
        let files = Files::open(&context, &data).await?.into();
        Ok(Self {
            files,
            jobs: Jobs::open(&context, &data, jobs).await?.into(),
            terminals: Terminals::new(&context, most_stations).into(),
            context,
        })
    }

    /// Serves until [`finish`](Self::finish) is done. `attached` is called once all can be reached.
    pub async fn run(&self, attached: impl FnOnce()) {
        let Self { context, files, jobs, terminals } = self;
        let (accounts, attaching) = (context.clone(), tokio::sync::Semaphore::new(0));
        let serving = async {
            tokio::join!(
                serve(context, name::FILES, &attaching, |request| files.clone().handle(request)),
                serve(context, name::JOBS, &attaching, |request| jobs.clone().handle(request)),
                serve(context, name::ACCOUNTING, &attaching, |request| accounting::handle(
                    accounts.clone(),
                    request
                )),
                serve(context, name::TERMINALS, &attaching, |request| terminals
                    .clone()
                    .handle(request)),
                terminals.keep_up(),
                jobs.forward_all(),
                self.sweep(),
                async {
                    _ = attaching.acquire_many(4).await;
                    attached();
                },
            )
        };
        context.stopped.run_until_cancelled(serving).await;
    }

    async fn sweep(&self) {
        let mut passed = Duration::ZERO;
        loop {
            let swept = tokio::try_join!(
                self.context.incoming.sweep(passed),
                self.context.ledger.sweep(),
                self.jobs.sweep(passed)
            );
            if let Err(error) = swept {
                tracing::warn!("cannot delete what has expired: {error}");
            }
            tokio::time::sleep(SWEEP_EVERY).await;
            passed = SWEEP_EVERY;
        }
    }

    /// Serves a terminal, which has an address, or else a user who is vouched for.
    pub fn attend(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        wire: Wire,
        address: Option<IpAddr>,
        user: Option<String>,
    ) {
        let terminals = self.terminals.clone();
        self.context.spawn(async move { terminals.attend(socket, wire, address, user).await });
    }

    /// Sends the terminals away. Their programs need the switch for that, so it comes first.
    pub async fn dismiss_terminals(&self) {
        self.terminals.finish().await;
    }

    /// Takes nothing new, and gives transfers and jobs so long to end.
    pub async fn finish(&self, patience: Duration) {
        let context = &self.context;
        context.stopping.cancel();
        context.tasks.close();
        if tokio::time::timeout(patience, context.tasks.wait()).await.is_err() {
            tracing::warn!(
                event = "drain",
                "cutting off {} transfers and jobs",
                context.tasks.len()
            );
        }
        context.stopped.cancel();
        context.client.close().await;
    }

    pub fn counts(&self) -> Counts {
        let (running, slots) = self.jobs.load();
        Counts {
            transfers: self.context.ledger.totals(),
            jobs: self.jobs.by_state(),
            running,
            slots,
            terminals: self.terminals.counts(),
        }
    }
}
