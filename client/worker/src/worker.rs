//! A process that does its work with a command: attaching, slots, and finishing.

use std::{fmt, future::pending, sync::Arc, time::Duration};

use tokio::{
    net::unix::pipe,
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
    time::sleep,
};
use tokio_util::sync::CancellationToken;
use trunkline_client::{Client, Disposition, Order, Process, Request};

use crate::{
    Child, Error, Keeper, Log, Program, child::Output, exec, lines::Lines, program::Runnable,
    tcp::Server,
};

/// How long what is already on its way may take to leave, once the worker must end.
const LAST_WORDS: Duration = Duration::from_secs(1);

/// How a command serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// It is run for each message or connection: standard input in, standard output back.
    Exec,
    /// It is kept running, once for each slot: one line in, one line back.
    Lines,
    /// It listens on 127.0.0.1 at `$PORT`, which is also replaced in its arguments, and connections
    /// are joined to it.
    Tcp,
}

/// A command, to be attached as a process.
#[derive(Debug)]
#[must_use = "nothing is served until it is attached and run"]
pub struct Worker {
    keeper: Keeper,
    program: Program,
    mode: Mode,
    slots: u32,
    log: Log,
    halt: CancellationToken,
}

impl Worker {
    /// It has one slot, or 64 for [`Mode::Tcp`].
    pub fn new(keeper: Keeper, program: Program, mode: Mode) -> Self {
        let slots = if mode == Mode::Tcp { 64 } else { 1 };
        Self { keeper, program, mode, slots, log: Log::default(), halt: CancellationToken::new() }
    }

    /// Works on up to this many messages and connections at once. Zero counts as one.
    pub fn slots(self, slots: u32) -> Self {
        Self { slots: slots.max(1), ..self }
    }

    /// Sends the command's standard error here, and the failures that no sender hears of.
    pub fn log(self, log: Log) -> Self {
        Self { log, ..self }
    }

    /// When `halt` is cancelled, gives up attaching or fails the work in hand, and ends its children.
    pub fn halt_on(self, halt: CancellationToken) -> Self {
        Self { halt: halt.child_token(), ..self }
    }

    /// Checks the command, waits for a TCP server to listen, and attaches.
    pub async fn attach(self, client: &Client, class: &str) -> Result<Attached, Error> {
        let Self { keeper, program, mode, slots, log, halt } = self;
        let program = program.env("TRUNKLINE_CLASS", class.to_lowercase());
        let service = match mode {
            Mode::Exec => Service::Exec(program.resolve().await?),
            Mode::Lines => Service::Lines(Lines::new(program.resolve().await?)),
            Mode::Tcp => {
                let program = program.env("TRUNKLINE_NODE", client.node());
                Service::Tcp(Server::start(&keeper, program, &log, &halt).await?)
            }
        };
        let attach = client.materialize(class).slots(slots).open_inbox().into_future();
        match halt.run_until_cancelled(attach).await {
            Some(Ok(process)) => {
                let context = Context { client: client.clone(), process, keeper, log, halt };
                Ok(Attached { context: Arc::new(context), service: Arc::new(service), slots })
            }
            failed => {
                service.end().await;
                Err(failed.and_then(Result::err).map_or(Error::Halted, Error::Client))
            }
        }
    }
}

/// A worker that can be reached. Dropping it, or its run, kills its children.
#[derive(Debug)]
#[must_use = "nothing is served until it is run"]
pub struct Attached {
    context: Arc<Context>,
    service: Arc<Service>,
    slots: u32,
}

impl Attached {
    /// The process, as the switch knows it.
    pub fn process(&self) -> &Process {
        &self.context.process
    }

    /// Serves until `stop` is cancelled or the switch asks the process to finish. Then it takes
    /// nothing new, finishes the work in hand, detaches, and ends its children.
    pub async fn run(self, stop: CancellationToken) -> Result<(), Error> {
        let Context { process, halt, .. } = &*self.context;
        let mut server_exit = None;
        let stopped = async {
            stop.cancelled().await;
            process.terminate("it was stopped");
            pending().await
        };
        let halted = async {
            halt.cancelled().await;
            process.terminate("it was halted");
            pending().await
        };
        let server_exited = async {
            if let Service::Tcp(server) = &*self.service {
                server_exit = Some(server.exit().await);
                process.terminate("its server exited");
                sleep(LAST_WORDS).await;
                halt.cancel();
            }
            pending().await
        };
        tokio::select! {
            biased;
            () = stopped => {}
            () = halted => {}
            () = server_exited => {}
            () = self.serve() => {}
        }
        let impatience = async {
            halt.cancelled().await;
            sleep(LAST_WORDS).await;
        };
        tokio::select! {
            () = process.stop() => {}
            () = impatience => {}
        }
        self.service.end().await;
        match (server_exit, process.failure()) {
            (Some(exit), _) => Err(Error::ServerExited(exit)),
            (None, failure) => failure.map_or(Ok(()), |failure| Err(failure.into())),
        }
    }

    async fn serve(&self) {
        let process = self.process();
        if let Service::Lines(lines) = &*self.service {
            lines.warm(&self.context, self.slots).await;
        }
        let slots = Arc::new(Semaphore::new(self.slots as usize));
        let mut jobs = JoinSet::new();
        loop {
            let permit = tokio::select! {
                biased;
                Ok(permit) = slots.clone().acquire_owned() => permit,
                _ = process.terminated() => break,
            };
            let Some(request) = process.next().await else { break };
            let slot = Slot::take(process, &request, permit);
            let (context, service) = (self.context.clone(), self.service.clone());
            while jobs.try_join_next().is_some() {}
            jobs.spawn(async move {
                match &*service {
                    Service::Exec(runnable) => exec::serve(&context, runnable, request, slot).await,
                    Service::Lines(lines) => lines.serve(&context, request, slot).await,
                    Service::Tcp(server) => server.serve(&context, request, slot).await,
                }
            });
        }
        while jobs.join_next().await.is_some() {}
    }
}

#[derive(Debug)]
enum Service {
    Exec(Runnable),
    Lines(Lines),
    Tcp(Server),
}

impl Service {
    async fn end(&self) {
        match self {
            Self::Exec(_) => {}
            Self::Lines(lines) => lines.end().await,
            Self::Tcp(server) => server.end().await,
        }
    }
}

/// The right to work on one request. The switch counts a slot as used until this is dropped.
pub(crate) struct Slot {
    /// Set if the request would not keep the slot used by itself.
    withdrawn_from: Option<Process>,
    _permit: OwnedSemaphorePermit,
}

impl Slot {
    fn take(process: &Process, request: &Request, permit: OwnedSemaphorePermit) -> Self {
        let withdrawn_from = (request.is_specific() || request.is_connection()).then(|| {
            process.withdraw(1);
            process.clone()
        });
        Self { withdrawn_from, _permit: permit }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let Some(process) = &self.withdrawn_from {
            process.offer(1);
        }
    }
}

/// What every mode needs to serve a request.
#[derive(Debug)]
pub(crate) struct Context {
    pub(crate) client: Client,
    process: Process,
    keeper: Keeper,
    pub(crate) log: Log,
    pub(crate) halt: CancellationToken,
}

impl Context {
    pub(crate) async fn spawn(
        &self,
        runnable: &Runnable,
        mut env: Vec<(&'static str, String)>,
    ) -> Result<(Child, pipe::Sender, Output), Error> {
        env.push(("TRUNKLINE_NODE", self.client.node()));
        env.push(("TRUNKLINE_PROCESS", self.process.name()));
        Child::piped(&self.keeper, runnable, &env, self.log.clone()).await
    }

    /// Waits until work on a request should end unfinished.
    pub(crate) async fn abandoned(&self, request: &Request) {
        // An ordered message that was cancelled unread must still be seen, or it would leave a gap.
        let cancellable = request.order() == Order::Unspecified || !request.is_cancelled();
        tokio::select! {
            () = request.cancelled(), if cancellable => {}
            () = self.halt.cancelled() => {}
        }
    }

    /// Tells the sender, or the log if the sender is not listening.
    pub(crate) fn fail(&self, request: Request, how: Disposition, message: impl fmt::Display) {
        if request.is_one_way() {
            self.log.note(format_args!("a message from {} failed: {message}", request.from()));
        }
        request.fail_as(how, message);
    }
}

/// Why work was abandoned, for a sender who is still there.
pub(crate) const HALTED: &str = "the worker was stopped before the command finished; try again";
