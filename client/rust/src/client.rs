//! A client: one stream to one node at a time, and the processes on it.

use std::{fmt, ops::Deref, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::time::timeout;
use trunkline_proto::{
    DEFAULT_TIMEOUT, name,
    v1::{HostTypeRequest, ResolveRequest, switch_service_client::SwitchServiceClient},
};

use crate::{
    Disposition, Error, HostType, Options, Process, Remote, Replay, Serve, Transport, driver,
    state::Shared,
};

/// An attachment to a cluster. Clones share it.
///
/// A client is also a [`Process`], of no class, so it can call, send and connect by itself.
#[derive(Clone)]
pub struct Client {
    process: Process,
    options: Arc<Options>,
}

impl Client {
    pub(crate) async fn connect(options: Options) -> Result<Self, Error> {
        let shared = Arc::new(Shared::new(options.reconnect));
        let options = Arc::new(options);
        let process = Process::new(shared.clone(), String::new(), 0, false);
        driver::start(shared, options.clone()).await?;
        process.attached(DEFAULT_TIMEOUT).await?;
        Ok(Self { process, options })
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.process.handle().shared
    }

    /// Serves a class with a function; see [`Serve::run`].
    pub fn serve(&self, class: impl Into<String>) -> Serve {
        Serve::new(self.materialize(class))
    }

    /// Attaches a new process of a class, or of none if `class` is empty.
    pub fn materialize(&self, class: impl Into<String>) -> Materialize {
        Materialize {
            client: self.clone(),
            class: class.into(),
            slots: 0,
            open_inbox: false,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// Reads an audited class's history, and what follows it.
    pub fn replay(&self, class: impl Into<String>) -> Replay {
        self.options.replay(class)
    }

    /// Moves files to and from nodes, and runs jobs there.
    pub fn remote(&self) -> Remote {
        Remote::new(self.clone())
    }

    /// Describes a node. An empty name means the one to which the client is attached.
    pub async fn host_type(&self, node: impl Into<String>) -> Result<HostType, Error> {
        let request = HostTypeRequest { node: node.into() };
        self.ask(|mut switch| async move { switch.host_type(request).await }).await
    }

    /// The nodes of a LID, whether or not they are up. An empty name means all.
    pub async fn nodes(&self, place: impl Into<String>) -> Result<Vec<String>, Error> {
        let request = ResolveRequest { place: place.into() };
        Ok(self.ask(|mut switch| async move { switch.resolve(request).await }).await?.nodes)
    }

    async fn ask<T, F>(
        &self,
        ask: impl FnOnce(SwitchServiceClient<Transport>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    {
        let transport = match self.shared().with(|state| state.transport()) {
            Some(transport) => transport,
            None => self.options.channel().await?,
        };
        let silent = "the node did not answer in time; check that it runs";
        let answer = timeout(DEFAULT_TIMEOUT, ask(SwitchServiceClient::new(transport))).await;
        Ok(answer.map_err(|_| Error::refused(Disposition::TimeoutExceeded, silent))??.into_inner())
    }

    /// The name of the node to which the client is attached, or last was.
    pub fn node(&self) -> String {
        self.shared().with(|state| state.welcome().node.clone())
    }

    /// The largest body that that node takes.
    pub fn max_body_bytes(&self) -> usize {
        self.shared().with(|state| state.welcome().max_body_bytes as usize)
    }

    /// Whether the client has a stream to a node at this moment.
    pub fn is_connected(&self) -> bool {
        self.shared().with(|state| state.transport().is_some())
    }

    /// Stops every process, as [`Process::stop`] does, and ends the client and all its clones.
    ///
    /// Await it before the program exits, so that answers already given reach the node.
    pub async fn close(&self) {
        let shared = self.shared();
        let own = self.process.handle().number;
        // The node takes frames in order, so the last answer stands for all.
        shared.with(|state| {
            let others = state.process_numbers().into_iter().filter(|process| *process != own);
            others.for_each(|process| state.stop(process));
        });
        self.process.stop().await;
        let error = Error::refused(Disposition::NoPath, "the client was closed; connect again");
        shared.with(|state| state.end(&error));
    }
}

impl Deref for Client {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.name()).finish()
    }
}

/// A process to be attached. Await it; by then, every connected node can reach the process.
#[derive(Debug)]
#[must_use = "nothing happens until it is awaited"]
pub struct Materialize {
    client: Client,
    class: String,
    slots: u32,
    open_inbox: bool,
    timeout: Duration,
}

impl Materialize {
    /// Begins with this many standing slots, and not with none; see [`Process::offer`].
    pub fn slots(mut self, slots: u32) -> Self {
        self.slots = slots;
        self
    }

    /// Begins with an open inbox; see [`Process::open_inbox`].
    pub fn open_inbox(mut self) -> Self {
        self.open_inbox = true;
        self
    }

    /// Gives up after this long, and not after 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }
}

impl IntoFuture for Materialize {
    type Output = Result<Process, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async move {
            if !self.class.is_empty() {
                name::class(&self.class).map_err(|bad| {
                    Error::refused(Disposition::MyProcessNameBad, bad.to_string())
                })?;
            }
            let shared = self.client.shared().clone();
            let process = Process::new(shared, self.class, self.slots, self.open_inbox);
            process.attached(self.timeout).await?;
            Ok(process)
        })
    }
}
