//! Takes a class's requests, within each user's share, and answers them.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use prost::Message;
use tokio::sync::Semaphore;
use tracing::Instrument;
use trunkline_client::{Connection, Error, Request, stream};
use trunkline_proto::{name::NODE_USER, v1::TransferStep};

use crate::context::{Context, busy, cannot, lock};

const SLOTS: u32 = 2048;
const ATTACH_AGAIN: Duration = Duration::from_secs(1);

/// Serves a class for ever. `attached` gets a permit each time that it can be reached.
pub(crate) async fn serve<F>(
    context: &Context,
    class: &str,
    attached: &Semaphore,
    handle: impl Fn(Request) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    loop {
        match context.client.materialize(class).slots(SLOTS).await {
            Err(error) if !context.stopping.is_cancelled() => {
                tracing::warn!("cannot serve {class}: {error}")
            }
            Err(_) => {}
            Ok(process) => {
                attached.add_permits(1);
                while let Some(request) = process.next().await {
                    match context.requests.take(request.user()) {
                        Ok(share) => {
                            let work = handle(request);
                            context.spawn(async move {
                                work.await;
                                drop(share);
                            });
                        }
                        Err(error) => context.spawn(refuse(request, error)),
                    }
                }
            }
        }
        tokio::time::sleep(ATTACH_AGAIN).await;
    }
}

pub(crate) fn decode<M: Message + Default>(request: &Request) -> Result<M, Error> {
    M::decode(&request.body[..])
        .map_err(|_| cannot("this class takes the requests of Trunkline's `.proto` files"))
}

pub(crate) fn reply(request: Request, response: Result<impl Message, Error>) {
    // Every response has its failure in the same field.
    let failed = |error: Error| {
        TransferStep { failure: Some(error.into()), ..Default::default() }.encode_to_vec()
    };
    request.reply(response.map_or_else(failed, |response| response.encode_to_vec()));
}

pub(crate) async fn refuse(request: Request, error: Error) {
    if !request.is_connection() {
        reply(request, Err::<(), _>(error));
    } else if let Ok(connection) = request.accept().await {
        stream::finish(connection, Err(error)).await;
    }
}

/// Accepts a connection, and has `talk` hold the conversation, in a span of the request's trace.
pub(crate) async fn converse(
    context: &Context,
    request: Request,
    talk: impl AsyncFnOnce(&Connection) -> Result<(), Error>,
) {
    let _share = match context.transfers.take(request.user()) {
        Ok(share) => share,
        Err(error) => return refuse(request, error).await,
    };
    let span = tracing::info_span!(parent: None, "transfer", user.name = request.user(), otel.status_description = tracing::field::Empty);
    request.adopt(&span);
    let Ok(connection) = request.accept().await else { return };
    let outcome = talk(&connection).instrument(span.clone()).await;
    if let Some(error) = outcome.as_ref().err().filter(|error| !error.is_retryable()) {
        span.record("otel.status_description", error.disposition().name());
    }
    stream::finish(connection, outcome).await;
}

/// A limit, of which a user may have a quarter. The nodes' own requests are few, and not counted.
pub(crate) struct Shares {
    what: &'static str,
    limit: usize,
    used: Arc<Mutex<HashMap<String, usize>>>,
}

pub(crate) struct Share(Option<String>, Arc<Mutex<HashMap<String, usize>>>);

impl Shares {
    pub(crate) fn new(what: &'static str, limit: usize) -> Self {
        Self { what, limit, used: Arc::default() }
    }

    fn take(&self, user: &str) -> Result<Share, Error> {
        let (mut used, user) = (lock(&self.used), Some(user).filter(|user| *user != NODE_USER));
        if let Some(user) = user {
            if used.values().sum::<usize>() >= self.limit
                || used.get(user) >= Some(&(self.limit / 4))
            {
                return Err(busy(format!(
                    "the node has no room for more {} of {user}; try later",
                    self.what
                )));
            }
            *used.entry(user.into()).or_default() += 1;
        }
        Ok(Share(user.map(String::from), self.used.clone()))
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut used = lock(&self.1);
        if let Some(user) = self.0.take() {
            used.entry(user).and_modify(|count| *count -= 1);
        }
        used.retain(|_, count| *count > 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_gets_a_quarter_until_it_is_given_back() {
        let shares = Shares::new("chairs", 4);
        let taken = ["a", "b", "c"].map(|user| shares.take(user).unwrap());
        assert!(shares.take("a").is_err());
        let _last = shares.take("d").unwrap();
        assert!(shares.take("e").is_err() && shares.take(NODE_USER).is_ok());
        drop(taken);
        assert!(shares.take("a").is_ok());
    }
}
