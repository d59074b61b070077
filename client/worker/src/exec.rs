//! Runs the command once for each message or connection.

use std::{future::pending, pin::pin, time::Duration};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::unix::pipe,
    time::{sleep, timeout},
};
use trunkline_client::{Connection, Disposition, Request};
use trunkline_proto::trace;

use crate::{
    Child,
    child::Output,
    program::Runnable,
    splice::{aborted, copy, ended},
    worker::{Context, HALTED, Slot},
};

/// Output ends just before an exit, so the end of data waits this long: a failure must not look
/// like a complete answer.
const EXIT_NOTICE: Duration = Duration::from_millis(500);
/// How long a command may go on after the other end has closed and nobody reads its output.
const UNHEARD: Duration = Duration::from_secs(2);

/// What the command is told of a request. The sender chooses nothing here but a trace's context.
fn variables(request: &Request) -> Vec<(&'static str, String)> {
    let context = request.headers.get(trace::HEADER).and_then(|text| trace::Context::parse(text));
    let mut variables = vec![("TRUNKLINE_USER", request.user().into())];
    variables.extend(context.map(|context| ("TRACEPARENT", context.to_string())));
    if let Some(audit) = request.audit() {
        variables.push(("TRUNKLINE_SEQUENCE", audit.sequence.to_string()));
        variables.push(("TRUNKLINE_ATTEMPT", audit.attempt.to_string()));
    }
    variables
}

pub(crate) async fn serve(context: &Context, runnable: &Runnable, request: Request, slot: Slot) {
    let (child, stdin, stdout) = match context.spawn(runnable, variables(&request)).await {
        Ok(started) => started,
        Err(error) => return context.fail(request, Disposition::StartFailed, error),
    };
    let mut run = Run { context, child, stdin: Some(stdin), stdout };
    if !request.is_connection() {
        run.answer(request).await;
    } else if let Ok(connection) = request.accept().await {
        run.converse(&connection).await;
    } else {
        run.child.stop().await;
    }
    // Descendants that have outlived the command are ended without holding up the next request.
    drop(slot);
    run.child.gone().await;
}

struct Run<'a> {
    context: &'a Context,
    child: Child,
    /// Closed only after all the input, so that the command never takes a part for the whole.
    stdin: Option<pipe::Sender>,
    stdout: Output,
}

impl Run<'_> {
    async fn answer(&mut self, request: Request) {
        let Self { context, child, stdin, stdout } = self;
        let limit = context.client.max_body_bytes();
        let input = async {
            if let Some(pipe) = stdin {
                // A command need not read its input.
                let _ = pipe.write_all(&request.body).await;
            }
            *stdin = None;
            pending().await
        };
        let output = async {
            let mut reply = Vec::new();
            let read = match request.is_one_way() {
                true => io::copy(stdout, &mut io::sink()).await.map(drop),
                false => stdout.take(limit as u64 + 1).read_to_end(&mut reply).await.map(drop),
            };
            if let Err(error) = read {
                Err((Disposition::WorkerFailed, format!("cannot read the output: {error}")))
            } else if reply.len() > limit {
                let message = format!(
                    "the command wrote more than the {limit} bytes that a reply may hold; \
                     use a connection"
                );
                Err((Disposition::MessageTooLong, message))
            } else {
                Ok((child.exited().await, reply))
            }
        };
        let outcome = tokio::select! {
            biased;
            never = input => never,
            outcome = output => outcome,
            () = context.abandoned(&request) => Err((Disposition::ProcessDied, HALTED.into())),
        };
        match outcome {
            Ok((true, reply)) => request.reply(reply),
            Ok((false, _)) => {
                let message = format!("the command {}", child.exit().await);
                context.fail(request, Disposition::WorkerFailed, message);
            }
            Err((disposition, message)) => {
                child.stop().await;
                context.fail(request, disposition, message);
            }
        }
    }

    async fn converse(&mut self, connection: &Connection) {
        let Self { context, child, stdin, stdout } = self;
        let half_closed = tokio::sync::SetOnce::new();
        let input = async {
            if let Some(pipe) = stdin {
                // If the command does not read, the rest is dropped. An abort shows again below.
                if copy(connection, pipe).await.is_ok() {
                    *stdin = None;
                }
            }
            if ended(connection).await.is_ok() {
                sleep(UNHEARD).await;
                if half_closed.initialized() {
                    // The close was the answer to the command's own, and cut nothing short.
                    pending().await
                }
            }
        };
        let output = async {
            if copy(&mut *stdout, connection).await.is_err() {
                let _ = io::copy(stdout, &mut io::sink()).await;
            }
            let mut exited = pin!(child.exited());
            if let Ok(succeeded) = timeout(EXIT_NOTICE, &mut exited).await {
                return succeeded;
            }
            let _ = (connection.end_data(), half_closed.set(()));
            exited.await
        };
        let succeeded = tokio::select! {
            succeeded = output => Some(succeeded),
            () = input => None,
            () = aborted(connection) => None,
            () = context.halt.cancelled() => None,
        };
        match succeeded {
            Some(true) => drop(context.halt.run_until_cancelled(connection.close()).await),
            Some(false) => connection.abort(format_args!("the command {}", child.exit().await)),
            None => {
                connection.abort(HALTED);
                child.stop().await;
            }
        }
    }
}
