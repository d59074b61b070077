//! One run of a command: its pipes, its exit, and the end of all that it started.

use std::{
    fmt,
    io::{self, PipeReader},
    os::unix::process::ExitStatusExt,
    pin::Pin,
    process::{ExitStatus, Stdio},
    task::{Context, Poll},
    time::Duration,
};

use nix::sys::{signal::Signal, stat::fstat};
use tokio::{
    io::{AsyncRead, AsyncReadExt, ReadBuf},
    net::unix::pipe,
    process::Command,
    sync::watch,
    time::timeout,
};
use tokio_util::{
    sync::{CancellationToken, WaitForCancellationFutureOwned},
    task::AbortOnDropHandle,
};

use crate::{
    Error, Keeper, Log, Program,
    group::Group,
    log::{Tail, Transcript},
    program::Runnable,
};

/// How long the descendants of a command that has exited may go on writing its output.
const LINGER: Duration = Duration::from_millis(250);

/// A running command, in a process group of its own. Dropping it kills the group.
#[derive(Debug)]
pub struct Child {
    state: watch::Receiver<State>,
    stop: CancellationToken,
    _supervisor: AbortOnDropHandle<()>,
}

#[derive(Debug, Default)]
struct State {
    exited: bool,
    status: Option<ExitStatus>,
    stderr: Tail,
    /// All its output has reached the log.
    logged: bool,
    /// Its group is empty.
    gone: bool,
}

/// What becomes of the descendants of a command that exits with status 0.
#[derive(Clone, Copy, PartialEq)]
enum Descendants {
    End,
    Stay,
}

impl Child {
    /// Starts a program with no input, and both outputs going to `log`. Its descendants end with it.
    pub async fn start(keeper: &Keeper, program: Program, log: Log) -> Result<Self, Error> {
        Self::logged(keeper, program, log, Descendants::End).await
    }

    /// As [`start`](Self::start), but if the program succeeds, what it leaves in the background
    /// runs on until [`stop`](Self::stop).
    pub async fn submit(keeper: &Keeper, program: Program, log: Log) -> Result<Self, Error> {
        Self::logged(keeper, program, log, Descendants::Stay).await
    }

    /// Starts a program whose standard output and standard error belong to the caller.
    pub async fn capture(
        keeper: &Keeper,
        program: Program,
        input: Stdio,
    ) -> Result<(Self, [impl AsyncRead + Unpin + use<>; 2]), Error> {
        let runnable = program.resolve().await?;
        let mut command = runnable.command();
        command.stdin(input);
        let spawned = Spawned::new(keeper, command).await.map_err(|e| runnable.explain(e))?;
        let Spawned { group, stdout, stderr, finished } = spawned;
        let child =
            Self::supervise(group, None, None, finished, Log::new(|_, _| ()), Descendants::End);
        Ok((child, [stdout, stderr]))
    }

    async fn logged(
        keeper: &Keeper,
        program: Program,
        log: Log,
        descendants: Descendants,
    ) -> Result<Self, Error> {
        let runnable = program.resolve().await?;
        let mut command = runnable.command();
        command.stdin(Stdio::null());
        let spawned = Spawned::new(keeper, command).await.map_err(|e| runnable.explain(e))?;
        let Spawned { group, stdout, stderr, finished } = spawned;
        Ok(Self::supervise(group, Some(stdout), Some(stderr), finished, log, descendants))
    }

    /// Starts a program whose standard input and output belong to the caller.
    pub(crate) async fn piped(
        keeper: &Keeper,
        runnable: &Runnable,
        env: &[(&str, String)],
        log: Log,
    ) -> Result<(Self, pipe::Sender, Output), Error> {
        let start = async {
            let (input, stdin) = io::pipe()?;
            let stdin = pipe::Sender::from_owned_fd(stdin.into())?;
            let mut command = runnable.command();
            command.stdin(input).envs(env.iter().cloned());
            let Spawned { group, stdout, stderr, finished } = Spawned::new(keeper, command).await?;
            let child = Self::supervise(group, None, Some(stderr), finished, log, Descendants::End);
            Ok((child, stdin, stdout))
        };
        start.await.map_err(|error| runnable.explain(error))
    }

    fn supervise(
        mut group: Group,
        stdout: Option<Output>,
        stderr: Option<Output>,
        finished: CancellationToken,
        log: Log,
        descendants: Descendants,
    ) -> Self {
        let (report, state) = watch::channel(State::default());
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let supervisor = tokio::spawn(async move {
            let life = async {
                let exited = |status| {
                    report.send_modify(|state| (state.exited, state.status) = (true, status));
                };
                if let Some(status) = stopped.run_until_cancelled(group.leader_exited()).await {
                    exited(status);
                    if descendants == Descendants::Stay && status.is_some_and(|s| s.success()) {
                        if stopped.run_until_cancelled(group.emptied()).await.is_some() {
                            report.send_modify(|state| state.gone = true);
                        }
                        // A daemon that has left the group may still write to the log.
                        stopped.cancelled().await;
                    } else {
                        let _ = timeout(LINGER, group.emptied()).await;
                        finished.cancel();
                    }
                }
                group.terminate().await;
                exited(group.leader_exited().await);
                finished.cancel();
                drop(group);
                report.send_modify(|state| state.gone = true);
            };
            let logging = async {
                let keep = |bytes: &[u8]| report.send_modify(|state| state.stderr.push(bytes));
                tokio::join!(Output::log(stderr, &log, keep), Output::log(stdout, &log, |_| ()));
                report.send_modify(|state| state.logged = true);
            };
            tokio::join!(life, logging);
        });
        Self { state, stop, _supervisor: AbortOnDropHandle::new(supervisor) }
    }

    /// Waits until the command itself has exited and been reaped, and tells if it succeeded.
    pub async fn exited(&self) -> bool {
        self.reached(|state| state.exited).await;
        self.state.borrow().status.is_some_and(|status| status.success())
    }

    /// Waits until the command and all its descendants are gone.
    pub async fn gone(&self) {
        self.reached(|state| state.gone).await;
    }

    /// Ends whatever is left, with SIGTERM and after two seconds SIGKILL, and waits for that.
    pub async fn stop(&self) -> Exit {
        self.stop.cancel();
        self.gone().await;
        self.exit().await
    }

    pub(crate) fn has_exited(&self) -> bool {
        self.state.borrow().exited
    }

    /// Waits for the command's exit and its last words, but not for its descendants.
    pub(crate) async fn exit(&self) -> Exit {
        self.reached(|state| state.exited && state.logged).await;
        let state = self.state.borrow();
        Exit { status: state.status, stderr: state.stderr.text() }
    }

    async fn reached(&self, condition: impl FnMut(&State) -> bool) {
        // The supervisor goes away early only with the runtime.
        let _ = self.state.clone().wait_for(condition).await;
    }
}

struct Spawned {
    group: Group,
    stdout: Output,
    stderr: Output,
    /// Tells both outputs that nothing more is worth waiting for.
    finished: CancellationToken,
}

impl Spawned {
    async fn new(keeper: &Keeper, mut command: Command) -> io::Result<Self> {
        let keeper = keeper.clone();
        // Spawning returns only once the child has been scheduled and has loaded its program.
        let spawn = move || {
            let finished = CancellationToken::new();
            let ((stdout, out), (stderr, err)) = (io::pipe()?, io::pipe()?);
            let _starting = keeper.keep_writer_of(fstat(&stderr)?.st_ino)?;
            let (stdout, stderr) =
                (Output::new(stdout, &finished)?, Output::new(stderr, &finished)?);
            command.stdout(out).stderr(err);
            Ok(Self { group: Group::start(&keeper, command)?, stdout, stderr, finished })
        };
        tokio::task::spawn_blocking(spawn).await?
    }
}

/// A child's output. It ends soon after the child does, even if a descendant holds the pipe open.
#[derive(Debug)]
pub(crate) struct Output {
    pipe: pipe::Receiver,
    finished: Pin<Box<WaitForCancellationFutureOwned>>,
    /// Once the child has finished: how much more may be read.
    allowance: Option<usize>,
}

impl Output {
    /// No pipe holds more, so any more comes from a descendant that will not stop.
    pub(crate) const PIPE_BYTES_MAX: usize = 1 << 20;

    fn new(pipe: PipeReader, finished: &CancellationToken) -> io::Result<Self> {
        let pipe = pipe::Receiver::from_owned_fd(pipe.into())?;
        Ok(Self { pipe, finished: Box::pin(finished.clone().cancelled_owned()), allowance: None })
    }

    /// Reads what is in the pipe now, which the runtime may not have noticed yet.
    pub(crate) fn read_now(&self, buffer: &mut [u8]) -> usize {
        nix::unistd::read(&self.pipe, buffer).unwrap_or(0)
    }

    async fn log(output: Option<Self>, log: &Log, mut observe: impl FnMut(&[u8])) {
        let Some(mut output) = output else { return };
        let mut transcript = Transcript::new(log.clone());
        let mut buffer = vec![0; 4 << 10];
        while let Ok(length @ 1..) = output.read(&mut buffer).await {
            observe(&buffer[..length]);
            transcript.push(&buffer[..length]);
            // A child that floods its log must not starve the other tasks of this thread.
            tokio::task::yield_now().await;
        }
    }
}

impl AsyncRead for Output {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.allowance.is_none() && self.finished.as_mut().poll(context).is_ready() {
            self.allowance = Some(Self::PIPE_BYTES_MAX);
        }
        let Some(allowance) = self.allowance else {
            return Pin::new(&mut self.pipe).poll_read(context, buffer);
        };
        let length =
            self.read_now(buffer.initialize_unfilled_to(allowance.min(buffer.remaining())));
        buffer.advance(length);
        self.allowance = Some(allowance - length);
        Poll::Ready(Ok(()))
    }
}

/// How a command ended. It prints as a clause: `exited with status 3; standard error: no input`.
#[derive(Clone, Debug)]
pub struct Exit {
    status: Option<ExitStatus>,
    stderr: String,
}

impl Exit {
    /// Its exit status, unless a signal ended it.
    pub fn code(&self) -> Option<i32> {
        self.status?.code()
    }

    /// The same without standard error, for a log that has it already.
    pub fn brief(&self) -> Self {
        Self { status: self.status, stderr: String::new() }
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.status.and_then(|s| s.code()), self.status.and_then(|s| s.signal())) {
            (Some(code), _) => write!(f, "exited with status {code}")?,
            (_, Some(number)) => match Signal::try_from(number) {
                Ok(name) => write!(f, "was ended by signal {number} ({name})")?,
                Err(_) => write!(f, "was ended by signal {number}")?,
            },
            (None, None) => f.write_str("ended with an unknown status")?,
        }
        if !self.stderr.is_empty() {
            write!(f, "; standard error: {}", self.stderr)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
