//! The switch's driver. Streams take turns at the switch, a whole batch at a time, and the hub
//! carries out the effects: it wakes other streams, and starts and stops commands.

use std::{
    collections::HashMap,
    future::poll_fn,
    sync::{Arc, Mutex, MutexGuard, Weak},
    task::{Context, Poll, Waker},
    time::{Duration, Instant, UNIX_EPOCH},
};

use rustc_hash::FxBuildHasher;
use tokio::{runtime::Handle, sync::Notify};
use trunkline_proto::{Parcel, v1 as api};
use trunkline_switch::{Effect, Identity, Link, LinkEnded, SessionId, Switch, Violation};

use crate::{
    base::telemetry::Spans,
    driver::{
        launcher::{self, Launcher},
        load::Load,
    },
};

pub(crate) struct Hub {
    state: Mutex<State>,
    /// The switch has a deadline earlier than the one that `keep_time` sleeps for.
    earlier: Notify,
    /// The switch has messages for the journal.
    pub(crate) postings: Notify,
    pub(crate) launcher: Launcher,
    spans: Arc<Spans>,
    /// New tables arrive on Raft's thread, and may start commands.
    runtime: Handle,
}

struct State {
    switch: Switch,
    sessions: HashMap<SessionId, Waker, FxBuildHasher>,
    links: HashMap<Link, Waker, FxBuildHasher>,
    /// Those who wait for a link to end.
    watchers: HashMap<Link, Waker, FxBuildHasher>,
    sleeping_until: Option<Instant>,
    load: Load,
}

/// What a turn leaves until the lock is free. A task that was woken sooner would only wait for it.
#[derive(Default)]
struct Afterwards {
    wakers: Vec<Waker>,
    spans: Vec<api::Span>,
}

impl Hub {
    pub(crate) fn new(
        config: trunkline_switch::Config,
        launching: launcher::Config,
        spans: Arc<Spans>,
    ) -> Arc<Self> {
        Arc::new_cyclic(|hub: &Weak<Self>| {
            let hub = hub.clone();
            let launcher = Launcher::new(launching, move |launch, report| {
                if let Some(hub) = hub.upgrade() {
                    hub.with(|switch, now| switch.launch_ended(now, launch, &report));
                }
            });
            let state = State {
                switch: Switch::new(Instant::now(), config),
                sessions: HashMap::default(),
                links: HashMap::default(),
                watchers: HashMap::default(),
                sleeping_until: None,
                load: Load::default(),
            };
            Self {
                state: state.into(),
                earlier: Notify::new(),
                postings: Notify::new(),
                launcher,
                spans,
                runtime: Handle::current(),
            }
        })
    }

    /// Takes one turn at the switch.
    pub(crate) fn with<T>(&self, turn: impl FnOnce(&mut Switch, Instant) -> T) -> T {
        self.with_state(|state| turn(&mut state.switch, Instant::now()))
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        // A switch that panicked half way through a change can no longer tell the truth.
        self.state.lock().unwrap_or_else(|_| std::process::abort())
    }

    fn with_state<T>(&self, turn: impl FnOnce(&mut State) -> T) -> T {
        let mut afterwards = Afterwards::default();
        let mut state = self.lock();
        let timing = state.load.begin_turn();
        let result = turn(&mut state);
        while let Some(effect) = state.switch.next_effect() {
            self.carry_out(&mut state, effect, &mut afterwards);
        }
        let due = Some(state.switch.wake_at());
        let is_due_earlier = due < state.sleeping_until;
        if is_due_earlier {
            state.sleeping_until = due;
        }
        state.load.end_turn(timing);
        drop(state);

        afterwards.wakers.into_iter().for_each(Waker::wake);
        afterwards.spans.into_iter().for_each(|span| self.spans.record(span));
        if is_due_earlier {
            self.earlier.notify_one();
        }
        result
    }

    /// The CPU time that has been spent in turns at the switch. No two threads can share it.
    pub(crate) fn time_in_turns(&self) -> Duration {
        self.lock().load.total()
    }

    fn carry_out(&self, state: &mut State, effect: Effect, afterwards: &mut Afterwards) {
        let Afterwards { wakers, spans } = afterwards;
        match effect {
            Effect::Session(session) => wakers.extend(state.sessions.remove(&session)),
            Effect::Link(link) => wakers.extend(state.links.remove(&link)),
            Effect::LinkEnded(link) => {
                wakers.extend(state.links.remove(&link));
                wakers.extend(state.watchers.remove(&link));
            }
            Effect::Launch { launch, class } => {
                let _runtime = self.runtime.enter();
                self.launcher.start(launch, class);
            }
            Effect::Stop { launch } => self.launcher.stop(launch),
            Effect::Span(span) => spans.push(*span),
            Effect::Postings => self.postings.notify_one(),
            Effect::Refused(failure) => {
                crate::base::telemetry::refused(format_args!("a frame: {failure}"))
            }
            Effect::Trunk { node, news, healthy: true } => {
                tracing::info!(event = "trunk", "the trunk to {node} {news}")
            }
            Effect::Trunk { node, news, .. } => {
                tracing::warn!(event = "trunk", "the trunk to {node} {news}")
            }
        }
    }

    /// Runs the switch's timers, for ever.
    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            let due = self.with_state(|state| {
                let (now, unix) = (Instant::now(), UNIX_EPOCH.elapsed().unwrap_or_default());
                state.switch.set_clock(now, unix.as_micros() as u64);
                state.switch.tick(now);
                *state.sleeping_until.insert(state.switch.wake_at())
            });
            _ = tokio::time::timeout_at(due.into(), self.earlier.notified()).await;
        }
    }

    /// Waits for the switch to reach a state, and says whether it did in time.
    pub(crate) async fn until(
        &self,
        time_limit: Duration,
        mut reached: impl FnMut(&Switch) -> bool,
    ) -> bool {
        let waiting = async {
            while !self.with(|switch, _| reached(switch)) {
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        };
        tokio::time::timeout(time_limit, waiting).await.is_ok()
    }

    pub(crate) fn open_session(
        self: &Arc<Self>,
        identity: Identity,
    ) -> Result<Session, api::Failure> {
        let id = self.with(|switch, now| switch.open_session(now, identity))?;
        Ok(Session { hub: self.clone(), id })
    }

    pub(crate) fn open_dispatcher(self: &Arc<Self>) -> Result<Session, api::Failure> {
        Ok(Session { hub: self.clone(), id: self.with(Switch::open_dispatcher)? })
    }
}

/// A session of the switch, closed when dropped.
pub(crate) struct Session {
    hub: Arc<Hub>,
    id: SessionId,
}

impl Session {
    /// Takes one turn at the switch.
    pub(crate) fn with<T>(&self, turn: impl FnOnce(&mut Switch, Instant, SessionId) -> T) -> T {
        self.hub.with(|switch, now| turn(switch, now, self.id))
    }

    pub(crate) fn give(&self, frames: Vec<api::ClientFrame>) -> Result<(), Violation> {
        self.with(|switch, now, id| switch.client_frames(now, id, frames))
    }

    pub(crate) fn poll_take(&self, cx: &Context<'_>) -> Poll<Vec<api::NodeFrame>> {
        self.hub.with_state(|state| {
            let frames = state.switch.take_frames(Instant::now(), self.id);
            if frames.is_none() {
                state.sessions.insert(self.id, cx.waker().clone());
            }
            frames.map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// The messages that the switch wants a dispatcher to read again.
    pub(crate) fn poll_wanted(&self, cx: &Context<'_>) -> Poll<Vec<u64>> {
        self.hub.with_state(|state| {
            let wanted = state.switch.take_wanted(self.id);
            if wanted.is_empty() {
                state.sessions.insert(self.id, cx.waker().clone());
                return Poll::Pending;
            }
            Poll::Ready(wanted)
        })
    }

    pub(crate) fn close(&self) {
        self.hub.with_state(|state| {
            state.sessions.remove(&self.id);
            state.switch.close_session(Instant::now(), self.id);
        });
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.close();
    }
}

/// A link of a trunk, closed when dropped.
pub(crate) struct OpenLink {
    pub(crate) hub: Arc<Hub>,
    pub(crate) link: Link,
}

impl OpenLink {
    pub(crate) fn give(&self, parcel: Parcel) -> Result<(), LinkEnded> {
        let batch = parcel.open();
        self.hub.with(|switch, now| switch.link_batch(now, self.link, batch))
    }

    /// The next parcel, or `None` once the link has ended.
    pub(crate) fn poll_take(&self, cx: &Context<'_>) -> Poll<Option<Parcel>> {
        self.hub.with_state(|state| match state.switch.take_batch(Instant::now(), self.link) {
            Ok(Some(batch)) => Poll::Ready(Some(Parcel(batch))),
            Ok(None) => {
                state.links.insert(self.link, cx.waker().clone());
                Poll::Pending
            }
            Err(_) => Poll::Ready(None),
        })
    }

    /// Resolves when the switch has dropped the link, which a stuck connection would not notice.
    pub(crate) async fn ended(&self) {
        poll_fn(|cx| {
            let mut state = self.hub.lock();
            if !state.switch.has_link(self.link) {
                return Poll::Ready(());
            }
            state.watchers.insert(self.link, cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    pub(crate) fn close(&self) {
        self.hub.with(|switch, now| switch.close_link(now, self.link));
    }
}

impl Drop for OpenLink {
    fn drop(&mut self) {
        self.close();
    }
}
