//! One launch, from its start to its report.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use trunkline_client::Client;
use trunkline_proto::v1::{Class, Mode};
use trunkline_worker::{self as worker, Author, Child, Error, Keeper, Log, Program, Worker};

use super::{Config, logs::Logs};

/// How long a process that has attached may take to finish by itself, once it is stopped.
const COURTESY: Duration = Duration::from_secs(1);

pub(super) struct Launch {
    pub(super) id: u64,
    pub(super) class: Arc<Class>,
    pub(super) token: String,
    pub(super) token_used: AtomicBool,
    pub(super) stop: CancellationToken,
    pub(super) ended: CancellationToken,
    /// The process's specific name, which is known here only if the node attaches for it.
    process: Arc<OnceLock<String>>,
}

impl Launch {
    pub(super) fn new(id: u64, class: Arc<Class>) -> Self {
        Self {
            id,
            class,
            token: format!("tlp1-{}", uuid::Uuid::new_v4().simple()),
            token_used: AtomicBool::new(false),
            stop: CancellationToken::new(),
            ended: CancellationToken::new(),
            process: Arc::default(),
        }
    }

    /// Runs the class's command until it ends or is stopped, and tells how it ended.
    pub(super) async fn run(&self, config: &Config, keeper: Keeper, logs: &Arc<Logs>) -> String {
        let log = self.log(logs.clone());
        let program = self.program(config);
        let worker = |mode| Worker::new(keeper.clone(), program.clone(), mode).log(log.clone());
        let ended = match self.class.mode() {
            Mode::Unspecified | Mode::Exec => {
                self.serve(config, worker(worker::Mode::Exec), &log).await
            }
            Mode::Lines => self.serve(config, worker(worker::Mode::Lines), &log).await,
            Mode::Tcp => self.serve(config, worker(worker::Mode::Tcp), &log).await,
            Mode::Native | Mode::Batch => self.watch(&keeper, program, &log).await,
        };
        ended.unwrap_or_else(|error| {
            let report = match error.downcast_ref() {
                Some(Error::ServerExited(exit)) => exit.to_string(),
                Some(Error::NeverListened(exit)) => {
                    format!("never listened on 127.0.0.1 at $PORT, and {exit}")
                }
                _ => format!("{error:#}"),
            };
            log.note(&report);
            report
        })
    }

    fn log(&self, logs: Arc<Logs>) -> Log {
        let (class, process) = (self.class.clone(), self.process.clone());
        Log::new(move |author, text| {
            let process = process.get().map_or("", String::as_str);
            match author {
                Author::Child => logs.write(&class.name, process, text),
                Author::Worker => logs.write(&class.name, process, &format!("trunkline: {text}")),
            }
        })
    }

    fn program(&self, config: &Config) -> Program {
        let class = &self.class;
        let mut program = Program::new(&class.command).clean_env();
        for (name, value) in &class.env {
            program = program.env(name, value);
        }
        if !class.dir.is_empty() {
            program = program.dir(&class.dir);
        }
        if !class.run_as.is_empty() {
            program = program.run_as(&class.run_as);
        }
        if let Some(ca) = config.authorities() {
            program = program.env("TRUNKLINE_CA", ca);
        }
        program
            .env("TRUNKLINE_NODE", &config.node)
            .env("TRUNKLINE_CLASS", &class.name)
            .env("TRUNKLINE_SERVER", &config.server)
            .env("TRUNKLINE_TOKEN", &self.token)
    }

    /// Attaches on behalf of a command that knows nothing of the switch.
    async fn serve(&self, config: &Config, worker: Worker, log: &Log) -> anyhow::Result<String> {
        let Some(client) = self.stop.run_until_cancelled(self.connect(config)).await else {
            return Ok("was stopped before it started".into());
        };
        let client = client.context("could not reach its own node")?;
        let halt = CancellationToken::new();
        let work = async {
            let attached = worker.halt_on(halt.clone()).attach(&client, &self.class.name).await?;
            self.process.get_or_init(|| attached.process().name());
            log.note("started");
            attached.run(self.stop.clone()).await?;
            log.note("stopped");
            Ok("was stopped".into())
        };
        let insist = async {
            self.stop.cancelled().await;
            if self.process.get().is_some() {
                sleep(COURTESY).await;
            }
            halt.cancel();
            std::future::pending().await
        };
        tokio::select! {
            ended = work => ended,
            never = insist => never,
        }
    }

    async fn connect(&self, config: &Config) -> anyhow::Result<Client> {
        Ok(config.options().token(&self.token).reconnect(false).connect().await?)
    }

    /// Runs a command that attaches by itself, or has another scheduler start one that does.
    async fn watch(&self, keeper: &Keeper, program: Program, log: &Log) -> anyhow::Result<String> {
        let submits = self.class.mode() == Mode::Batch;
        let child = match submits {
            true => Child::submit(keeper, program, log.clone()).await?,
            false => Child::start(keeper, program, log.clone()).await?,
        };
        log.note("started");
        let succeeded = self.stop.run_until_cancelled(child.exited()).await;
        if submits && succeeded == Some(true) {
            log.note("submitted");
            self.stop.cancelled().await;
        }
        if self.stop.is_cancelled() && self.token_used.load(Ordering::Relaxed) {
            let _ = timeout(COURTESY, child.gone()).await;
        }
        let exit = child.stop().await;
        log.note(exit.brief());
        Ok(exit.to_string())
    }
}
