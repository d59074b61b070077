//! The one task behind a client: it reads the stream, replaces it when it breaks, and keeps time.
//!
//! It ends when the client has ended for good, or when the last of its processes is gone.

use std::{
    hash::{BuildHasher, RandomState},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant},
};

use futures_util::Stream;
use tokio::time::sleep;
use tonic::Streaming;
use trunkline_proto::v1::{
    AttachRequest, AttachResponse, NodeFrame, node_frame::Kind,
    switch_service_client::SwitchServiceClient,
};

use crate::{Disposition, Error, Options, Transport, state::Shared};

const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Attaches to a node, and leaves a task to keep the client attached.
pub(crate) async fn start(shared: Arc<Shared>, options: Arc<Options>) -> Result<(), Error> {
    let driver = Driver { shared, options };
    let (server, stream) = driver.attach(0).await?;
    tokio::spawn(async move {
        tokio::select! {
            biased;
            error = driver.stay_attached(server, stream) => driver.shared.with(|s| s.end(&error)),
            () = driver.keep_time() => {}
        }
    });
    Ok(())
}

struct Driver {
    shared: Arc<Shared>,
    options: Arc<Options>,
}

impl Driver {
    async fn attach(&self, start: usize) -> Result<(usize, Streaming<AttachResponse>), Error> {
        self.options.first_to_answer(start, |transport| self.greet(transport)).await
    }

    async fn greet(&self, transport: Transport) -> Result<Streaming<AttachResponse>, Error> {
        let epoch = self.shared.with(|state| state.next_epoch());
        let batches = Batches { shared: self.shared.clone(), epoch };
        let mut switch =
            SwitchServiceClient::new(transport.clone()).max_decoding_message_size(usize::MAX);
        let mut stream = switch.attach(batches).await?.into_inner();
        let mut frames = stream.message().await?.unwrap_or_default().frames.into_iter();
        let Some(NodeFrame { kind: Some(Kind::Welcome(welcome)) }) = frames.next() else {
            return Err(Error::refused(Disposition::TransmissionError, "it sent no welcome"));
        };
        self.shared.with(|state| {
            state.connected(welcome, transport);
            state.receive(frames.collect());
        });
        Ok(stream)
    }

    /// Returns why the client must end for good.
    async fn stay_attached(
        &self,
        mut server: usize,
        mut stream: Streaming<AttachResponse>,
    ) -> Error {
        let mut pause = Duration::ZERO;
        loop {
            let since = Instant::now();
            let cause = self.read(stream).await;
            let address = &self.options.servers()[server];
            let moved = self.shared.with(|state| state.has_left());
            let lost = match moved {
                true => format!("the node at {address} has been drained"),
                false => format!("the stream to {address} broke ({})", cause.message()),
            };
            self.shared.with(|state| state.disconnected(&lost));
            if cause.disposition() == Disposition::NotPermitted {
                return cause;
            }
            if !self.options.reconnect || self.shared.with(|state| state.is_finished()) {
                return Error::refused(Disposition::NoPath, format!("{lost}; connect again"));
            }
            if !moved {
                tracing::warn!(server = address, %cause, "lost the node; reconnecting");
            }
            // A node that drops every stream at once must not be dialled in a tight loop.
            if moved || since.elapsed() > LONGEST_PAUSE {
                pause = Duration::ZERO;
            }
            (server, stream) = loop {
                if !pause.is_zero() {
                    sleep(jittered(pause)).await;
                }
                pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
                match self.attach(server + 1).await {
                    Ok(attached) => break attached,
                    Err(error) if error.is_retryable() => {
                        self.shared.with(|state| state.still_disconnected(error));
                    }
                    Err(error) => return error,
                }
            };
            tracing::info!(server = self.options.servers()[server], "reconnected");
        }
    }

    /// Returns why the stream ended.
    async fn read(&self, mut stream: Streaming<AttachResponse>) -> Error {
        loop {
            match stream.message().await {
                Ok(Some(batch)) => self.shared.with(|state| state.receive(batch.frames)),
                Ok(None) => return Error::refused(Disposition::ShuttingDown, "the node ended it"),
                Err(status) => return status.into(),
            }
        }
    }

    /// Sweeps while any request is pending, and sleeps otherwise.
    async fn keep_time(&self) {
        let bell = self.shared.with(|state| state.bell.clone());
        while let Some(period) = self.shared.with(|s| (!s.is_finished()).then(|| s.sweep_period()))
        {
            sleep(period).await;
            if !self.shared.with(|state| state.sweep(Instant::now())) {
                bell.notified().await;
            }
        }
    }
}

impl Drop for Driver {
    /// The runtime may shut down under a client that is still used from another.
    fn drop(&mut self) {
        let error = Error::refused(Disposition::NoPath, "the client has stopped; connect again");
        self.shared.with(|state| state.end(&error));
    }
}

/// Between half of `pause` and all of it, so that a node's clients do not all come back at once.
fn jittered(pause: Duration) -> Duration {
    let random = RandomState::new().hash_one(()) % 500;
    pause.mul_f64(0.5 + random as f64 / 1000.0)
}

/// The client's half of one stream.
struct Batches {
    shared: Arc<Shared>,
    epoch: u64,
}

impl Stream for Batches {
    type Item = AttachRequest;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<AttachRequest>> {
        self.shared.with(|state| state.poll_batch(self.epoch, cx))
    }
}
