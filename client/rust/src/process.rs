//! A process: a name in the cluster, which sends and receives.

use std::{fmt, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::sync::{Notify, watch};
use trunkline_proto::name::SpecificName;

use crate::{
    Bytes, Connection, Disposition, Error, Meet, Outgoing, Receipt, Reply, Request, SendAlarm,
    state::{Shared, State, Wanted},
};

/// Keeps a process attached. Its pending sends, requests and connections each hold one.
pub(crate) struct Handle {
    pub(crate) shared: Arc<Shared>,
    pub(crate) number: u32,
    changed: Arc<Notify>,
}

impl Handle {
    /// Tries `attempt` at each change of the process, until it yields something.
    async fn wait<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            let result = self.shared.with(|state| {
                let result = attempt(state);
                if result.is_none() {
                    state.watch(self.number);
                }
                result
            });
            match result {
                Some(result) => return result,
                None => changed.await,
            }
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.shared.with(|state| state.release(self.number));
    }
}

/// What the clones of a [`Process`] share. Only they can receive.
struct Receiver {
    handle: Arc<Handle>,
    name: watch::Receiver<String>,
}

impl Drop for Receiver {
    fn drop(&mut self) {
        let Handle { shared, number, .. } = &*self.handle;
        shared.with(|state| state.adjust_intake(*number, |intake| intake.deaf = true));
    }
}

/// A process, made by [`Client::materialize`](crate::Client::materialize). Clones share it.
///
/// When the last clone is dropped, the process takes no more messages. It stops as soon as its
/// pending sends, requests and connections are gone too.
///
/// ```no_run
/// # async fn example(client: trunkline_client::Client) -> Result<(), trunkline_client::Error> {
/// let process = client.materialize("upper").slots(1).await?;
/// while let Some(request) = process.next().await {
///     let upper = request.body.to_ascii_uppercase();
///     request.reply(upper);
/// }
/// process.stop().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Process(Arc<Receiver>);

/// A code that has overtaken all queued messages.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Alarm {
    /// The sender's specific name.
    pub from: String,
    /// As [`Request::user`].
    pub user: String,
    /// What it means is up to the two programs.
    pub code: i16,
}

impl Process {
    pub(crate) fn new(shared: Arc<Shared>, class: String, slots: u32, open_inbox: bool) -> Self {
        let (number, changed, name) =
            shared.with(|state| state.materialize(class, slots, open_inbox));
        Self(Arc::new(Receiver { handle: Arc::new(Handle { shared, number, changed }), name }))
    }

    pub(crate) fn handle(&self) -> &Arc<Handle> {
        &self.0.handle
    }

    fn with<T>(&self, change: impl FnOnce(&mut State, u32) -> T) -> T {
        self.handle().shared.with(|state| change(state, self.handle().number))
    }

    async fn wait<T>(&self, mut attempt: impl FnMut(&mut State, u32) -> Option<T>) -> T {
        self.handle().wait(|state| attempt(state, self.handle().number)).await
    }

    pub(crate) async fn attached(&self, timeout: Duration) -> Result<(), Error> {
        let attached = self.wait(|state, process| state.attachment(process));
        let result = tokio::time::timeout(timeout, attached).await;
        result.unwrap_or_else(|_| Err(self.with(|state, _| state.unattached())))
    }

    /// The specific name, such as `upper@n2/7/31`. It changes when the client reconnects.
    pub fn name(&self) -> String {
        self.0.name.borrow().clone()
    }

    /// Follows the specific name. The present one counts as seen.
    pub fn names(&self) -> watch::Receiver<String> {
        let mut names = self.0.name.clone();
        names.mark_unchanged();
        names
    }

    /// Sends a message and waits for its reply.
    pub fn call(&self, to: impl Into<String>, body: impl Into<Bytes>) -> Outgoing<Reply> {
        Outgoing::call(self.handle().clone(), to.into(), body.into())
    }

    /// Sends a message one way. It succeeds when a process has taken it or, if the class is audited,
    /// when a quorum has stored it.
    pub fn send(&self, to: impl Into<String>, body: impl Into<Bytes>) -> Outgoing<Receipt> {
        Outgoing::one_way(self.handle().clone(), to.into(), body.into())
    }

    /// Sends an alarm to a specific name. It overtakes queued messages and ignores flow control.
    pub fn alarm(&self, to: impl Into<String>, code: i16) -> SendAlarm {
        SendAlarm::new(self.handle().clone(), to.into(), code)
    }

    /// Reopens the path to a specific name after an ordered message has failed, for the sends
    /// that start from now on.
    pub fn resync(&self, to: impl AsRef<str>) -> Result<(), Error> {
        let to = (to.as_ref().parse::<SpecificName>())
            .map_err(|bad| Error::refused(Disposition::BadGenericName, bad.to_string()))?;
        self.with(|state, process| state.resync(process, &to))
    }

    /// Offers a connection to an address. It is allocated like a message.
    pub fn connect_to(&self, to: impl Into<String>) -> Outgoing<Connection> {
        Outgoing::connection(self.handle().clone(), to.into())
    }

    /// Opens a connection with a specific process that names this one and the same `rendezvous`.
    pub fn meet(&self, to: impl Into<String>, rendezvous: u32) -> Meet {
        Meet::new(self.handle().clone(), to.into(), rendezvous)
    }

    /// Adds standing slots. Each takes one generic message at a time, for [`next`](Self::next),
    /// and is offered again when that [`Request`] is answered or dropped.
    pub fn offer(&self, slots: u32) {
        self.with(|state, process| {
            state.adjust_intake(process, |i| i.standing = i.standing.saturating_add(slots));
        });
    }

    /// Takes standing slots away, free ones first. Unread messages in them go to other processes.
    pub fn withdraw(&self, slots: u32) {
        self.with(|state, process| {
            state.adjust_intake(process, |i| i.standing = i.standing.saturating_sub(slots));
        });
    }

    /// Lets in messages sent to the specific name. Until then, they wait at their origins.
    pub fn open_inbox(&self) {
        self.with(|state, process| state.adjust_intake(process, |intake| intake.inbox_open = true));
    }

    /// The next message, generic or specific. It opens the inbox, and is safe to cancel.
    ///
    /// It is `None` once the process has been [terminated](Self::terminated) and nothing is left
    /// to hand out, or has stopped. [`failure`](Self::failure) tells if something went wrong.
    pub async fn next(&self) -> Option<Request> {
        self.take(Wanted::Any).await.ok()
    }

    pub(crate) async fn take(&self, wanted: Wanted) -> Result<Request, Error> {
        let (arrival, claim) = self.wait(|state, process| state.take(process, wanted)).await?;
        Ok(Request::new(self.handle().clone(), arrival, claim))
    }

    /// Offers one slot for one generic message. Giving up withdraws the slot, and a message that
    /// was already on its way goes to another process.
    pub fn receive_generic(&self) -> Receive<Request> {
        let process = self.clone();
        Receive::new(async move {
            let mut slot = OneShot::offer(&process);
            let request = process.take(Wanted::Generic).await?;
            slot.used = true;
            Ok(request)
        })
    }

    /// Waits for one message to the specific name. It opens the inbox.
    pub fn receive_specific(&self) -> Receive<Request> {
        let process = self.clone();
        Receive::new(async move { process.take(Wanted::Specific).await })
    }

    /// Says whether the process accepts alarms. At first it does not.
    pub fn arm_alarms(&self, armed: bool) {
        self.with(|state, process| state.arm_alarms(process, armed));
    }

    /// Waits for an alarm. While one is unread, others are refused.
    pub fn receive_alarm(&self) -> Receive<Alarm> {
        let process = self.clone();
        Receive::new(async move { process.wait(|state, process| state.take_alarm(process)).await })
    }

    /// Waits until the process is asked to finish, or has stopped, and gives the reason.
    pub async fn terminated(&self) -> String {
        self.wait(|state, process| state.termination(process)).await
    }

    /// Asks the process to finish, as the switch would: it gets no more generic work, and
    /// [`next`](Self::next) and [`run`](Self::run) end when they have dealt with what has come.
    pub fn terminate(&self, reason: impl Into<String>) {
        let reason = reason.into();
        self.with(|state, process| state.terminate(process, reason));
    }

    /// Why the process has ended unasked, as when its client has ended for good.
    pub fn failure(&self) -> Option<Error> {
        self.with(|state, process| state.failure(process))
    }

    /// Detaches the process, and waits until the node has all the answers given so far.
    ///
    /// Generic messages that the program has not received go to other processes. The senders of
    /// those it has received and not answered get `PROCESS_DIED`. Its own pending sends are
    /// rescinded, and its connections abort.
    pub async fn stop(&self) {
        self.with(|state, process| state.stop(process));
        self.wait(|state, process| state.has_ended(process).then_some(())).await;
    }
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Process").field(&self.name()).finish()
    }
}

/// A slot for one message, which is withdrawn unless it is used.
struct OneShot<'a> {
    process: &'a Process,
    used: bool,
}

impl<'a> OneShot<'a> {
    fn offer(process: &'a Process) -> Self {
        process.with(|state, process| state.adjust_intake(process, |intake| intake.one_shot += 1));
        Self { process, used: false }
    }
}

impl Drop for OneShot<'_> {
    fn drop(&mut self) {
        if !self.used {
            self.process.with(|state, process| state.adjust_intake(process, |i| i.one_shot -= 1));
        }
    }
}

/// A wait for one message or alarm. Await it; dropping it loses nothing.
#[must_use = "nothing happens until it is awaited"]
pub struct Receive<T>(BoxFuture<'static, Result<T, Error>>);

impl<T: Send + 'static> Receive<T> {
    fn new(future: impl Future<Output = Result<T, Error>> + Send + 'static) -> Self {
        Self(Box::pin(future))
    }

    /// Gives up after this long, with `TIMEOUT_EXCEEDED`. By default it waits for ever.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self::new(async move {
            tokio::time::timeout(timeout, self.0).await.unwrap_or_else(|_| {
                let message = format!("nothing arrived in {timeout:?}; receive again");
                Err(Error::refused(Disposition::TimeoutExceeded, message))
            })
        })
    }
}

impl<T> IntoFuture for Receive<T> {
    type Output = Result<T, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        self.0
    }
}

impl<T> fmt::Debug for Receive<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receive").finish_non_exhaustive()
    }
}
