//! Keeps the command running, once for each slot: one line in, one line back.
//!
//! Nothing ties a line to its request but its turn. So a child that may be out of step is replaced:
//! after an abandoned call, and after any output that nobody asked for. A stray line that comes
//! only once the next request has been written cannot be told from that request's answer.

use std::{
    mem,
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use bytes::Buf;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::unix::pipe,
    task::JoinSet,
    time::{Instant, sleep_until, timeout},
};
use trunkline_client::{Disposition, Request};

use crate::{
    Child, Error,
    child::Output,
    log::Transcript,
    program::Runnable,
    worker::{Context, HALTED, Slot},
};

/// The silence wanted after a child's first answer, which shows up one that writes too many lines.
const PROBATION: Duration = Duration::from_millis(20);
/// How long a child may take to exit by itself once its pipes are closed.
const PARTING: Duration = Duration::from_millis(500);
const READ_BYTES: usize = 4 << 10;
const OUT_OF_STEP: &str = "the command wrote a line that nobody asked for, and is replaced; \
                           it must answer each line with one, and write all else to standard error";

#[derive(Debug)]
pub(crate) struct Lines {
    runnable: Runnable,
    /// At most one for each free slot. A missing one is started when it is needed.
    idle: Mutex<Vec<Talker>>,
}

#[derive(Debug)]
struct Talker {
    child: Child,
    stdin: pipe::Sender,
    stdout: Output,
    first_answer: Option<Instant>,
    /// It has written more than its answer.
    out_of_step: bool,
}

enum Fault {
    Died,
    TooLong,
    OutOfStep,
    Abandoned,
}

impl Lines {
    pub(crate) fn new(runnable: Runnable) -> Self {
        Self { runnable, idle: Mutex::default() }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Talker>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts the children ahead of their first calls.
    pub(crate) async fn warm(&self, context: &Context, slots: u32) {
        for _ in 0..slots {
            match self.start(context).await {
                Ok(talker) => self.idle().push(talker),
                Err(error) => return context.log.note(error),
            }
        }
    }

    async fn start(&self, context: &Context) -> Result<Talker, Error> {
        let (child, stdin, stdout) = context.spawn(&self.runnable, Vec::new()).await?;
        Ok(Talker { child, stdin, stdout, first_answer: None, out_of_step: false })
    }

    /// A child that is alive and in step.
    async fn talker(&self, context: &Context) -> Result<Talker, Error> {
        let Some(mut talker) = self.idle().pop() else { return self.start(context).await };
        if let Some(first_answer) = talker.first_answer.filter(|at| at.elapsed() < PROBATION) {
            sleep_until(first_answer + PROBATION).await;
        }
        // What a child writes before its first request is a greeting, and belongs to no caller.
        talker.out_of_step |= talker.log_unasked(context) && talker.first_answer.is_some();
        if talker.child.has_exited() {
            let exit = talker.child.stop().await.brief();
            context.log.note(format_args!("the command {exit}, and is replaced"));
        } else if talker.out_of_step {
            context.log.note(OUT_OF_STEP);
            talker.child.stop().await;
        } else {
            return Ok(talker);
        }
        self.start(context).await
    }

    pub(crate) async fn serve(&self, context: &Context, request: Request, _slot: Slot) {
        if request.is_connection() {
            return request.refuse("a class in lines mode takes no connections; call it instead");
        }
        let line = request.body.strip_suffix(b"\n").unwrap_or(&request.body);
        if line.contains(&b'\n') {
            let message = "the body has several lines, and a class in lines mode takes one; \
                           send each line by itself, or use exec mode";
            return context.fail(request, Disposition::WorkerFailed, message);
        }
        let mut talker = match self.talker(context).await {
            Ok(talker) => talker,
            Err(error) => return context.fail(request, Disposition::StartFailed, error),
        };
        let limit = context.client.max_body_bytes();
        let outcome = tokio::select! {
            biased;
            outcome = talker.ask(line, limit) => outcome,
            () = context.abandoned(&request) => Err(Fault::Abandoned),
        };
        let fault = match outcome {
            Ok(answer) => {
                self.idle().push(talker);
                return request.reply(answer);
            }
            Err(fault) => fault,
        };
        if let Fault::Died = fault {
            // Its pipes close just before it exits, and its own status says more than a signal.
            let _ = timeout(PARTING, talker.child.exited()).await;
        }
        let exit = talker.child.stop().await;
        let (disposition, message) = match fault {
            Fault::Died => {
                (Disposition::ProcessDied, format!("the command gave no whole line, and {exit}"))
            }
            Fault::TooLong => (
                Disposition::MessageTooLong,
                format!("the command wrote a line of more than {limit} bytes; use a connection"),
            ),
            Fault::OutOfStep => (Disposition::WorkerFailed, OUT_OF_STEP.into()),
            Fault::Abandoned => (Disposition::ProcessDied, HALTED.into()),
        };
        context.fail(request, disposition, message);
    }

    /// Closes each child's input, and stops those that do not take the hint.
    pub(crate) async fn end(&self) {
        let mut ending = JoinSet::new();
        for Talker { child, stdin, stdout, .. } in mem::take(&mut *self.idle()) {
            drop(stdin);
            ending.spawn(async move {
                let _ = timeout(PARTING, child.exited()).await;
                child.stop().await;
                drop(stdout);
            });
        }
        ending.join_all().await;
    }
}

impl Talker {
    /// Moves waiting output to the log, and says whether there was any.
    fn log_unasked(&self, context: &Context) -> bool {
        let mut transcript = Transcript::new(context.log.clone());
        let mut buffer = [0; READ_BYTES];
        let mut total = 0;
        while total < Output::PIPE_BYTES_MAX
            && let length @ 1.. = self.stdout.read_now(&mut buffer)
        {
            transcript.push(&buffer[..length]);
            total += length;
        }
        total > 0
    }

    async fn ask(&mut self, line: &[u8], limit: usize) -> Result<Vec<u8>, Fault> {
        let write = async {
            let mut line = Buf::chain(line, b"\n".as_slice());
            self.stdin.write_all_buf(&mut line).await.map_err(|_| Fault::Died)
        };
        let read = async {
            let mut answer = Vec::new();
            loop {
                let seen = answer.len();
                answer.reserve(READ_BYTES);
                let Ok(1..) = self.stdout.read_buf(&mut answer).await else {
                    return Err(Fault::Died);
                };
                match answer[seen..].iter().position(|&byte| byte == b'\n') {
                    Some(end) => return Ok((answer, seen + end)),
                    None if answer.len() > limit => return Err(Fault::TooLong),
                    None => {}
                }
            }
        };
        let ((), (mut answer, end)) = tokio::try_join!(write, read)?;
        self.out_of_step = answer.len() > end + 1;
        if self.out_of_step && self.first_answer.is_some() {
            // The first of these lines may be left over from the caller before.
            return Err(Fault::OutOfStep);
        }
        self.first_answer.get_or_insert_with(Instant::now);
        answer.truncate(end);
        Ok(answer)
    }
}
