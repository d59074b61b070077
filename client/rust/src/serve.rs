//! Serving a class with a function.

use std::{
    any::Any,
    fmt,
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::Pin,
    task::{Context, Poll, Waker},
};

use tokio::task::JoinSet;

use crate::{
    Bytes, Disposition, Error, Headers, Materialize, Order, Process, Request,
    request::Ticket,
    state::{Answer, Wanted},
};

/// Why a handler failed. Anything that can be displayed converts to it, by `?` or `into()`.
#[derive(Debug)]
pub struct HandlerError(String);

impl<E: fmt::Display> From<E> for HandlerError {
    fn from(error: E) -> Self {
        Self(format!("{error:#}"))
    }
}

/// A worker to be [`run`](Self::run).
#[derive(Debug)]
#[must_use = "nothing is served until it is run"]
pub struct Serve(Materialize);

impl Serve {
    pub(crate) fn new(process: Materialize) -> Self {
        Self(process.slots(1).open_inbox())
    }

    /// Works on up to this many messages at once, and not on one. Zero counts as one.
    pub fn slots(self, slots: u32) -> Self {
        Self(self.0.slots(slots.max(1)))
    }

    /// Attaches a process and serves with it, as [`Process::run`] describes.
    pub async fn run<F, B>(self, handler: impl FnMut(Request) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<B, HandlerError>> + Send + 'static,
        B: Into<Bytes> + 'static,
    {
        self.0.await?.run(handler).await
    }
}

impl Process {
    /// Answers generic and specific messages with what `handler` returns, as many at once as the
    /// process has standing slots. Connections are refused.
    ///
    /// An error or a panic fails that call alone, with `WORKER_FAILED`. The handler's future is
    /// dropped if its call is [cancelled](Request::cancelled). To send headers back, the handler
    /// can answer its request itself; what it returns is then ignored.
    ///
    /// When the process is asked to finish, this completes the work in hand, stops the process and
    /// returns `Ok`. It returns an error if the client has ended for good.
    pub async fn run<F, B>(&self, mut handler: impl FnMut(Request) -> F) -> Result<(), Error>
    where
        F: Future<Output = Result<B, HandlerError>> + Send + 'static,
        B: Into<Bytes> + 'static,
    {
        #[cfg(feature = "opentelemetry")]
        let mut handler = |request: Request| {
            let span = request.span();
            tracing::Instrument::instrument(span.in_scope(|| handler(request)), span)
        };
        let mut waiting = JoinSet::new();
        // A handler that finishes at its first poll costs neither a task nor an allocation.
        let mut place = Box::pin(None);
        while let Ok(mut request) = self.take(Wanted::AnyInSlot).await {
            if request.is_connection() {
                request.refuse("the process answers calls and takes no connections; call it");
                continue;
            }
            let (ticket, order) = (request.take_ticket(), request.order());
            let first = match catch_unwind(AssertUnwindSafe(|| handler(request))) {
                Ok(work) => {
                    place.set(Some(work));
                    poll_work(place.as_mut(), &mut Context::from_waker(Waker::noop()))
                }
                Err(panic) => Poll::Ready(panicked(&*panic)),
            };
            if let Poll::Ready(answer) = first {
                ticket.answer(answer);
                continue;
            }
            while waiting.try_join_next().is_some() {}
            waiting.spawn(finish(std::mem::replace(&mut place, Box::pin(None)), ticket, order));
        }
        while waiting.join_next().await.is_some() {}
        self.stop().await;
        self.failure().map_or(Ok(()), Err)
    }
}

async fn finish<F, B>(mut work: Pin<Box<Option<F>>>, ticket: Ticket, order: Order)
where
    F: Future<Output = Result<B, HandlerError>>,
    B: Into<Bytes> + 'static,
{
    // An ordered message that was cancelled unread must still be seen, or it would leave a gap.
    let cancellable = order == Order::Unspecified || !ticket.is_cancelled();
    let answer = tokio::select! {
        biased;
        answer = poll_fn(|cx| poll_work(work.as_mut(), cx)) => answer,
        () = ticket.cancelled(), if cancellable => {
            Answer::Refuse(Disposition::WorkerFailed, "the work was cancelled".into())
        }
    };
    drop(work);
    ticket.answer(answer);
}

fn poll_work<F, B>(mut work: Pin<&mut Option<F>>, cx: &mut Context<'_>) -> Poll<Answer>
where
    F: Future<Output = Result<B, HandlerError>>,
    B: Into<Bytes> + 'static,
{
    let poll = || {
        let Some(future) = work.as_mut().as_pin_mut() else { return Poll::Pending };
        future.poll(cx).map(|result| match result {
            Ok(body) => Answer::Reply(body.into(), Headers::new()),
            Err(HandlerError(message)) => Answer::Refuse(Disposition::WorkerFailed, message),
        })
    };
    catch_unwind(AssertUnwindSafe(poll)).unwrap_or_else(|panic| Poll::Ready(panicked(&*panic)))
}

fn panicked(panic: &(dyn Any + Send)) -> Answer {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("see its log");
    Answer::Refuse(Disposition::WorkerFailed, format!("the worker panicked: {text}"))
}
