//! Files and jobs on other nodes.

mod files;
mod jobs;
pub mod stream;

use std::{
    fmt,
    fs::File,
    io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use futures_util::future::join_all;
use prost::Message;
use trunkline_proto::{
    name,
    v1::{AccountingRecord, AccountingRequest, AccountingResponse, Billing},
};

pub use self::jobs::Submission;
use self::stream::blocking;
use crate::{Client, Connection, Delivered, Disposition, Error};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

/// Moves files to and from nodes, and runs jobs there. It comes from [`Client::remote`].
///
/// A destination is a node or a LID. One that is down, disabled or busy is waited for, and a
/// transfer whose link breaks goes on from where it was.
///
/// ```no_run
/// # async fn example(client: trunkline_client::Client) -> Result<(), trunkline_client::Error> {
/// use trunkline_client::Submission;
///
/// let remote = client.remote().billing("lab", "survey");
/// remote.put("results.csv", "n2", "2026/results.csv").await?;
/// let job = remote.submit(Submission::new("gpu", "train.sh").input("results.csv")).await?;
/// let ended = remote.wait(&job.id).await?;
/// remote.output(&job.id, "train.log").await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Remote {
    client: Client,
    retries: u32,
    waits: bool,
    billing: Billing,
    owner: String,
    password: String,
    watcher: Arc<dyn Fn(Notice<'_>) + Send + Sync>,
    /// How far the present file has come.
    moved: Arc<AtomicU64>,
}

/// How a transfer is going.
#[derive(Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// So much of a file is at the other end, or on its way.
    Moved {
        /// Bytes, including those of earlier attempts.
        done: u64,
        /// The file's size.
        size: u64,
    },
    /// It will be tried again, after this.
    Delayed(&'a Error),
}

/// What several nodes have answered.
#[derive(Debug)]
#[non_exhaustive]
pub struct Gathered<T> {
    /// From the nodes that answered.
    pub items: Vec<T>,
    /// The other nodes.
    pub unreachable: Vec<String>,
}

impl fmt::Debug for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Remote").field("client", &self.client).finish_non_exhaustive()
    }
}

/// Whether the destination may take the same request later, and has done nothing with it yet.
fn is_unavailable(error: &Error) -> bool {
    use Disposition::{BadGenericName, LidDisabled};
    error.delivered() == Delivered::No
        && (error.is_retryable() || matches!(error.disposition(), LidDisabled | BadGenericName))
}

fn is_lost_link(error: &Error) -> bool {
    use Disposition::*;
    matches!(
        error.disposition(),
        ConnectionAborted
            | DestinationHostDied
            | ProcessDied
            | ProcessRequestedClose
            | ShuttingDown
            | TimeoutExceeded
            | TransmissionError
    )
}

/// Names the file in an error of this end.
fn naming(path: &Path) -> impl FnOnce(io::Error) -> io::Error + use<> {
    let path = path.to_owned();
    move |error| io::Error::new(error.kind(), format!("{path:?}: {error}"))
}

async fn open(path: &Path) -> Result<(Arc<File>, u64), Error> {
    let (named, path) = (naming(path), path.to_owned());
    let open = move || match std::fs::metadata(&path)? {
        known if known.is_file() => Ok((File::open(path)?.into(), known.len())),
        _ => Err(io::Error::other("it is not an ordinary file")),
    };
    blocking(move || open().map_err(named)).await
}

impl Remote {
    pub(crate) fn new(client: Client) -> Self {
        let (billing, owner, password, moved) = Default::default();
        Self {
            client,
            retries: 10,
            waits: true,
            billing,
            owner,
            password,
            watcher: Arc::new(|_| ()),
            moved,
        }
    }

    /// Tries again so often, and not ten times, after a lost link with no progress in between.
    pub fn retry(self, retries: u32) -> Self {
        Self { retries, ..self }
    }

    /// Fails, instead of waiting for a destination that is down, disabled or busy.
    pub fn no_wait(self) -> Self {
        Self { waits: false, ..self }
    }

    /// Has the accounts say what the transfers are for.
    pub fn billing(self, charge: impl Into<String>, project: impl Into<String>) -> Self {
        Self { billing: Billing { charge: charge.into(), project: project.into() }, ..self }
    }

    /// Tells `watcher` how transfers are going. It must not block.
    pub fn watch(self, watcher: impl Fn(Notice<'_>) + Send + Sync + 'static) -> Self {
        Self { watcher: Arc::new(watcher), ..self }
    }

    /// Every node's records from this time on: all of them for an observer, or else the user's own.
    pub async fn accounting(
        &self,
        since_unix_ms: u64,
    ) -> Result<Gathered<AccountingRecord>, Error> {
        let read = |node: String| async move {
            let mut all = Vec::new();
            loop {
                let request =
                    AccountingRequest { report: None, since_unix_ms, skip: all.len() as u64 };
                match self
                    .call::<AccountingResponse>(name::ACCOUNTING, &node, &request)
                    .await?
                    .records
                {
                    none if none.is_empty() => return Ok(all),
                    more => all.extend(more),
                }
            }
        };
        self.gather("", read).await
    }

    fn meter(&self) -> impl Fn(u64, u64) + Sync {
        |done, size| {
            self.moved.store(done, Ordering::Relaxed);
            (self.watcher)(Notice::Moved { done, size });
        }
    }

    /// Makes attempts by the rules for waiting and retrying. Unless the work is `repeatable`, only
    /// while it certainly has not been done.
    async fn persist<T, F: Future<Output = Result<T, Error>>>(
        &self,
        repeatable: bool,
        attempt: impl Fn() -> F,
    ) -> Result<T, Error> {
        let (mut pause, mut retries, mut lost) = (FIRST_PAUSE, 0, None);
        let mut furthest = 0;
        loop {
            self.moved.store(0, Ordering::Relaxed);
            let error = match attempt().await {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            if self.moved.load(Ordering::Relaxed) > furthest {
                (furthest, pause, retries) = (self.moved.load(Ordering::Relaxed), FIRST_PAUSE, 0);
            }
            if !(is_unavailable(&error) && self.waits) {
                let again =
                    repeatable && is_lost_link(&error) || is_unavailable(&error) && lost.is_some();
                if !again || retries == self.retries {
                    return Err(error.after(lost.as_ref()));
                }
                retries += 1;
                lost.get_or_insert_with(|| error.clone());
            }
            if let Some(ended) = self.client.failure() {
                return Err(ended.after(lost.as_ref()));
            }
            (self.watcher)(Notice::Delayed(&error));
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    pub(crate) async fn call<R: Message + Default>(
        &self,
        class: &str,
        node: &str,
        request: &impl Message,
    ) -> Result<R, Error> {
        let call = self.client.call(format!("{class}@{node}"), request.encode_to_vec()).no_wait();
        stream::decode(&call.await.map_err(|error| absent(error, node))?.body)
    }

    /// Begins a conversation, and gives its first response.
    async fn converse<R: Message + Default>(
        &self,
        class: &str,
        node: &str,
        request: &impl Message,
    ) -> Result<(Connection, R), Error> {
        let offer =
            self.client.connect_to(format!("{class}@{node}")).greeting(request.encode_to_vec());
        let connection = offer.no_wait().await.map_err(|error| absent(error, node))?;
        let response = stream::read(&connection).await?;
        Ok((connection, response))
    }

    /// Asks each node of a place, or of the cluster, once.
    pub(crate) async fn gather<T, F: Future<Output = Result<Vec<T>, Error>>>(
        &self,
        place: &str,
        ask: impl Fn(String) -> F,
    ) -> Result<Gathered<T>, Error> {
        let nodes = self.client.nodes(place).await?;
        let answers = join_all(nodes.iter().cloned().map(ask)).await;
        let mut all = Gathered { items: Vec::new(), unreachable: Vec::new() };
        for (node, answer) in nodes.into_iter().zip(answers) {
            match answer {
                Ok(items) => all.items.extend(items),
                Err(error)
                    if error.disposition() == Disposition::NoPath || is_lost_link(&error) =>
                {
                    all.unreachable.push(node)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(all)
    }

    /// Receives a file, which appears at `local` whole and synced. What a broken link leaves lies
    /// beside it, for the next attempt.
    async fn download(&self, connection: Connection, local: &Path) -> Result<(), Error> {
        let (named, local) = (naming(local), local.to_owned());
        let prepare = move || {
            let local = local.canonicalize().or_else(|_| std::path::absolute(local))?;
            let Some(name) = local.file_name().filter(|_| local.is_file() || !local.exists())
            else {
                return Err(io::Error::other("it is not an ordinary file"));
            };
            let name = name.to_string_lossy();
            let partial = local
                .with_file_name(format!(".{}.partial", &name[..name.floor_char_boundary(240)]));
            let file = stream::open_partial(&partial, 0o666)?;
            file.try_lock().map_err(|_| io::Error::other("another transfer is writing it"))?;
            if let Ok(old) = local.metadata() {
                file.set_permissions(old.permissions())?;
            }
            Ok((file, partial, local))
        };
        let (file, partial, local) = blocking(move || prepare().map_err(named)).await?;
        let received =
            stream::receive(&connection, &file, 0..=u64::MAX, &self.meter()).await.map(drop);
        stream::finish(connection, received.clone()).await;
        let (whole, resumable) = (received.is_ok(), received.as_ref().is_err_and(is_lost_link));
        blocking(move || match (whole, local.parent()) {
            (true, Some(folder)) => {
                std::fs::rename(partial, &local).and_then(|()| File::open(folder)?.sync_all())
            }
            _ if resumable => file.unlock(),
            _ => std::fs::remove_file(partial),
        })
        .await?;
        received
    }
}

/// Says in a user's terms that a node's service cannot be had.
fn absent(error: Error, node: &str) -> Error {
    match error.disposition() {
        Disposition::NoPath | Disposition::NoReceivePending | Disposition::BadGenericName => {
            out_of_reach(node)
        }
        _ => error,
    }
}

fn out_of_reach(nodes: &str) -> Error {
    Error::refused(
        Disposition::NoPath,
        format!("{nodes} cannot be reached now; see `trunkline status`"),
    )
}
