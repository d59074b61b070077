//! What this program does as a child of the conductor.
//!
//! A child says one line when it is ready. One that makes load then waits for its standard input
//! to close, measures, and says its [`Outcome`].

use std::{
    env,
    fmt::Display,
    io::{self, Write},
    os::unix::process::CommandExt,
    path::PathBuf,
    process::Command,
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::{io::AsyncReadExt, task::JoinSet};
use trunkline_client::Options;

use crate::{
    arrivals::{self, Arrival},
    load::{self, Outcome},
    stream::{self, Path},
    system::{
        Access, Attached, Bare, Caller, JetStream, Kind, Nats, Sender, Service, Trunkline, Worker,
        class_name,
    },
    work::{Tally, Work},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Role {
    /// Becomes a server, which will die with the conductor.
    Server {
        program: PathBuf,
        args: Vec<String>,
    },
    Worker {
        kind: Kind,
        access: Access,
        service: Service,
        work: Work,
    },
    Caller {
        kind: Kind,
        load: Load,
    },
    Source {
        path: Path,
        length: Duration,
    },
    Relay {
        to: String,
    },
    /// Passes connections on, and holds all their bytes back for so long each way.
    Delay {
        to: String,
        delay: Duration,
    },
    Sink {
        path: Path,
    },
    /// An echo worker that takes its settings from the environment, as a node gives them.
    Native,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Load {
    /// One connection is made for each.
    pub(crate) entries: Vec<Access>,
    pub(crate) service: Service,
    pub(crate) shape: Shape,
    pub(crate) length: Duration,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Shape {
    Calls { in_flight: usize, size: usize },
    OneWay,
    Uneven { seed: u64 },
}

impl Role {
    pub(crate) fn words(&self) -> Result<Vec<String>> {
        let program =
            env::current_exe()?.to_str().context("this program's path is no text")?.into();
        Ok(vec![program, "--role".into(), serde_json::to_string(self)?])
    }

    pub(crate) fn command(&self) -> Result<Command> {
        let words = self.words()?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        for variable in ["TRUNKLINE_SERVER", "TRUNKLINE_KEY", "TRUNKLINE_TOKEN", "TRUNKLINE_CA"] {
            command.env_remove(variable);
        }
        Ok(command)
    }

    pub(crate) async fn play(self) -> Result<()> {
        #[cfg(target_os = "linux")]
        match self {
            // It ends with its node, which may be its parent.
            Self::Native => {}
            _ => nix::sys::prctl::set_pdeathsig(nix::sys::signal::SIGKILL)?,
        }
        match self {
            Self::Server { program, args } => {
                let error = Command::new(&program).args(args).exec();
                bail!("cannot run {}: {error}", program.display())
            }
            Self::Worker { kind, access, service, work } => {
                sharpen_sleeps()?;
                match kind {
                    Kind::Trunkline => serve::<Trunkline>(&access, &service, work).await,
                    Kind::Nats => serve::<Nats>(&access, &service, work).await,
                    Kind::Bare => serve::<Bare>(&access, &service, work).await,
                    Kind::Jetstream => serve::<JetStream>(&access, &service, work).await,
                }
            }
            Self::Caller { kind, load } => {
                sharpen_sleeps()?;
                let outcome = match kind {
                    Kind::Trunkline => load.any::<Trunkline>().await,
                    Kind::Nats => load.any::<Nats>().await,
                    Kind::Bare => load.any::<Bare>().await,
                    Kind::Jetstream => load.calls::<JetStream>().await,
                };
                say(serde_json::to_string(&outcome?)?)
            }
            Self::Source { path, length } => {
                say(serde_json::to_string(&stream::source(path, length).await?)?)
            }
            Self::Relay { to } => stream::relay(to).await,
            Self::Delay { to, delay } => stream::delay(to, delay).await,
            Self::Sink { path } => stream::sink(path).await,
            Self::Native => {
                let client = Options::from_env()?.reconnect(false).connect().await?;
                let worker = client.serve(env::var("TRUNKLINE_CLASS")?);
                Ok(worker.run(|request| async move { Ok(request.body) }).await?)
            }
        }
    }
}

/// Linux may otherwise let a sleep run 50 µs late.
fn sharpen_sleeps() -> Result<()> {
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_timerslack(1)?;
    Ok(())
}

pub(crate) fn say(line: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{line}")?)
}

async fn serve<W: Worker>(access: &Access, service: &Service, work: Work) -> Result<()> {
    let workers = W::attach(access, service).await?;
    // Each is a task, as a caller's lanes are, and so takes turns with its connection's task.
    let mut workers: JoinSet<_> = workers.into_iter().map(|worker| worker.serve(work)).collect();
    say("ready")?;
    workers.join_next().await.transpose()?.transpose()?;
    bail!("a worker lost its server")
}

/// Runs for a fifth of `length` unmeasured, and for all of it when the conductor says so.
pub(crate) async fn warm_then_measure(
    length: Duration,
    mut run: impl AsyncFnMut(Duration) -> Result<Outcome>,
) -> Result<Outcome> {
    run(length / 5).await?;
    say("ready")?;
    tokio::io::stdin().read_to_end(&mut Vec::new()).await?;
    run(length).await
}

impl Load {
    /// Leaked, because async-nats takes a subject without copying only if it lives for ever.
    fn classes(&self) -> &'static [&'static str] {
        let name = |index| &*class_name(&self.service.name, index).leak();
        (0..self.service.classes).map(name).collect::<Vec<_>>().leak()
    }

    async fn connect<C: Caller>(&self, entry: &Access) -> Result<C> {
        let caller = C::connect(entry).await?;
        load::reach(&caller, class_name(&self.service.name, 0).leak()).await?;
        Ok(caller)
    }

    async fn any<S: Sender>(self) -> Result<Outcome> {
        let Shape::OneWay = self.shape else { return self.calls::<S>().await };
        let mut sender: S = self.connect(&self.entries[0]).await?;
        let (class, mut sent) = (self.classes()[0], Tally::default());
        let run = async |length| load::one_way(&mut sender, class, &mut sent, length).await;
        warm_then_measure(self.length, run).await
    }

    async fn calls<C: Caller>(self) -> Result<Outcome> {
        let callers = try_join_all(self.entries.iter().map(|entry| self.connect::<C>(entry)));
        let callers: Vec<_> = callers.await?.into_iter().map(Arc::new).collect();
        let classes = self.classes();
        let run = async |length| match self.shape {
            Shape::Calls { in_flight, size } => {
                load::closed(&callers, classes, in_flight, size, length).await
            }
            Shape::Uneven { seed } => {
                let mut arrivals = arrivals::draw(seed, length);
                if length < self.length {
                    // Long work would only draw out the warm-up.
                    arrivals.iter_mut().for_each(|a| *a = Arrival { work: arrivals::SHORT, ..*a });
                }
                load::open(&callers, classes[0], &arrivals).await
            }
            Shape::OneWay => bail!("this system is measured with calls only"),
        };
        warm_then_measure(self.length, run).await
    }
}
