//! A control plane's life: starting its drivers, and shutting down.

mod opening;
mod readiness;
mod recovery;

use std::{
    panic::{self, AssertUnwindSafe},
    sync::{Arc, Mutex, OnceLock},
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use tokio::{
    runtime::Handle,
    sync::{OnceCell, oneshot, watch},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use trunkline_proto::{
    level::{FIRST_LEVEL, Feature},
    peer::{Contact, Envelope, RelayList},
    v1::{Revision, Tables, Token},
};

pub use self::recovery::recover;
use crate::{
    api::{JournalService, PeerService, control::Control},
    base::{Clock, Error, Identity, blocking, lock},
    cluster::{
        admission::{self, FOUNDER},
        level,
        membership::JOURNAL_FOLLOWS_WITHIN,
        shared::Shared,
        survey,
    },
    disk::{Directory, Stamp, room},
    group::{self, Event, Inbox, Machine, Replica},
    journal::{self, Journal, JournalMachine, Writer, members, mending, scrub},
    peer::{self, Links},
    tables::{Action, TableMachine, View},
};

/// How long a restarted node tries to catch up before it goes on with the tables that it has.
const CATCH_UP: Duration = Duration::from_secs(2);

/// How long a new node waits to hear from the journal's leader, before it is ready without.
const FIND_JOURNAL: Duration = Duration::from_secs(10);

/// A node's share of the replicated tables. It is a handle: clones are cheap, and all alike.
#[derive(Clone)]
pub struct ControlPlane(Arc<Inner>);

struct Inner {
    shared: Arc<Shared>,
    publisher: Arc<Publisher>,
    /// Used only on threads that may block. It is gone after `shutdown`.
    disk: Mutex<Option<Disk>>,
    identity: OnceCell<Identity>,
    /// Cancelled once this run has caught up with the tables, and registered.
    registered: CancellationToken,
    /// Cancelled once it has caught up with the journal too, and has any vote that it is due.
    seated: CancellationToken,
    /// Until when readiness waits for leaders to show up.
    seek_leaders_until: OnceLock<Instant>,
    tick: Duration,
    stop: CancellationToken,
    failure: watch::Sender<Option<Error>>,
}

struct Disk {
    /// What the drivers need, until they are started.
    idle: Option<(Idle<TableMachine>, Idle<JournalMachine>, Writer)>,
    drivers: Vec<JoinHandle<()>>,
    /// Last, so that its lock outlives the open files.
    directory: Directory,
}

type Idle<M> = (Replica<M>, Inbox<M>);

type Listener = Box<dyn Fn(&Arc<Tables>) + Send + Sync>;

/// Tells the node's listeners of new tables first, and everybody else after.
#[derive(Default)]
struct Publisher {
    listeners: Mutex<Vec<Listener>>,
    view: watch::Sender<View>,
}

impl Publisher {
    fn publish(&self, view: &View) {
        let listeners = lock(&self.listeners);
        listeners.iter().for_each(|listener| listener(&view.tables));
        self.view.send_replace(view.clone());
    }
}

impl ControlPlane {
    /// Cause and cure, if the disk has too little room for further audited messages.
    pub async fn lack_of_room(&self) -> Option<String> {
        self.0.shared.room.lack(room::FOR_MESSAGES).await
    }

    /// Adds the service for other nodes. Serve it on every NAD before calling [`Self::start`],
    /// and only to peers that have proved that they hold the cluster key.
    pub fn peer_routes(&self, routes: Routes) -> Routes {
        routes.add_service(PeerService::server(self.0.shared.clone()))
    }

    /// Adds the Control and Journal services. The node must check each request's right, and name its [`Caller`].
    ///
    /// [`Caller`]: crate::base::Caller
    pub fn control_routes(&self, routes: Routes) -> Routes {
        let shared = &self.0.shared;
        routes
            .add_service(Control::server(shared.clone()))
            .add_service(JournalService::server(shared.clone()))
    }

    /// Founds, joins or rejoins the cluster, and returns when the node has the tables.
    ///
    /// A new node waits as long as it takes; a restarted one for about two seconds at most. The
    /// future may be dropped at any point, and the call repeated.
    pub async fn start(&self) -> Result<Identity, Error> {
        tokio::select! {
            biased;
            () = self.0.stop.cancelled() => Err(Error::Stopped),
            error = self.failed() => Err(error),
            identity = self.0.identity.get_or_try_init(|| self.enter()) => identity.cloned(),
        }
    }

    async fn enter(&self) -> Result<Identity, Error> {
        let Inner { shared, registered, seek_leaders_until, .. } = &*self.0;
        let stamp = self.on_disk(|_, disk| Ok(disk.directory.stamp().clone())).await?;
        let place = match stamp.has_cluster() {
            true => admission::check_twin(shared, stamp.raft_id).await.map(|()| None)?,
            false => Some(admission::find_cluster(shared).await?),
        };
        let me = self.on_disk(|inner, disk| inner.launch(disk, place)).await?;
        let catch_up = async {
            if stamp.starts == 0 {
                registered.cancelled().await;
                seek_leaders_until.get_or_init(|| Instant::now() + FIND_JOURNAL);
            } else {
                seek_leaders_until.get_or_init(|| Instant::now() + CATCH_UP);
                _ = timeout(CATCH_UP, registered.cancelled()).await;
            }
            Ok(())
        };
        tokio::try_join!(admission::check_cluster(shared, &me, CATCH_UP), catch_up)?;
        let View { incarnation_base, ancestors, .. } = *shared.view.borrow();
        let incarnation = self
            .on_disk(move |_, disk| disk.directory.next_incarnation(incarnation_base, ancestors));
        let incarnation = incarnation.await?;
        let keep =
            opening::keep_peers(Arc::downgrade(&self.0), shared.view.clone(), peer::sender(&me));
        shared.tasks.spawn_on(keep, &Handle::current());
        Ok(Identity { cluster_id: me.cluster_id, incarnation })
    }

    /// Runs `work` to its end on a thread that may block, even if the caller goes away.
    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Inner, &mut Disk) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let inner = self.0.clone();
        blocking(move || work(&inner, lock(&inner.disk).as_mut().ok_or(Error::Stopped)?)).await
    }

    /// Calls `f` at once with the current tables, then with each newer version, in order, before
    /// this node shows or confirms that version to anybody, [`Self::tables`] included. Changes that
    /// are committed together come as one.
    ///
    /// `f` runs on Raft's thread, so it must be quick. It must not call `on_tables`.
    pub fn on_tables(&self, f: impl Fn(&Arc<Tables>) + Send + Sync + 'static) {
        let mut listeners = lock(&self.0.publisher.listeners);
        f(&self.tables());
        listeners.push(Box::new(f));
    }

    /// This node's copy of the tables. It is empty until the node has joined.
    pub fn tables(&self) -> Arc<Tables> {
        self.0.shared.tables()
    }

    /// Resolves once this node has tables of a later revision.
    pub async fn past(&self, revision: u64) {
        // The sender is in `self`, so the channel cannot close.
        _ = self.0.shared.view.clone().wait_for(|view| view.tables.revision > revision).await;
    }

    /// Who this node is to the others, once it has a place in a cluster.
    pub async fn envelope(&self) -> Envelope {
        self.0.shared.envelope.wait().await.clone()
    }

    /// Resolves once the relays are not these. A node hears of them before it has the tables.
    pub async fn relays_other_than(&self, known: &RelayList) -> RelayList {
        self.0.shared.peers.relays_other_than(known).await
    }

    /// What this node knows of the token with this secret. It may have expired.
    pub fn token(&self, secret: &str) -> Option<Token> {
        self.0.shared.view.borrow().secrets.token(secret).cloned()
    }

    /// The hash of a user's password, for [`password_matches`](crate::tables::secrets::password_matches).
    pub fn password_hash(&self, user: &str) -> Option<String> {
        self.0.shared.view.borrow().secrets.passwords.get(user).cloned()
    }

    /// The name of the node that leads, or `None` while this node is in touch with no quorum.
    pub fn leader(&self) -> Option<String> {
        self.0.shared.leader()
    }

    pub fn clock(&self) -> &Clock {
        &self.0.shared.clock
    }

    /// The highest level that this node says it supports.
    pub fn level(&self) -> u32 {
        self.0.shared.level()
    }

    pub fn journal(&self) -> &Journal {
        &self.0.shared.journal
    }

    /// As [`Self::leader`], for the journal.
    pub fn journal_leader(&self) -> Option<String> {
        self.0.shared.name_of(*self.journal().group().leader.borrow())
    }

    /// How the tables' Raft group, and the journal's, are doing here.
    pub fn raft_stats(&self) -> [crate::group::RaftStats; 2] {
        [&self.0.shared.group.stats, &self.journal().group().stats].map(|stats| lock(stats).clone())
    }

    /// The remembered revisions above `after`, oldest first.
    pub fn history(&self, after: u64) -> Vec<Revision> {
        self.0.shared.view.borrow().history_after(after)
    }

    /// Begins to hand the leadership of the tables, or of the `journal`, to another voter, if this
    /// node has it.
    pub async fn step_down(&self, journal: bool) {
        // A driver that has stopped leads nobody.
        let _ = self.0.shared.events(journal).send(Event::Transfer(None)).await;
    }

    /// The state of the tables' Raft group, or the `journal`'s, in words, for a bug report.
    pub async fn describe(&self, journal: bool) -> String {
        let (reply, answer) = oneshot::channel();
        let ask = async {
            self.0.shared.events(journal).send(Event::Describe(reply)).await.ok()?;
            answer.await.ok()
        };
        let answer = timeout(Duration::from_millis(500), ask).await.ok().flatten();
        answer.unwrap_or_else(|| "its thread does not answer".into())
    }

    /// Resolves if the driver stops on a fatal error, such as a broken disk, or the node is removed.
    pub async fn failed(&self) -> Error {
        let mut failure = self.0.failure.subscribe();
        let failure = failure.wait_for(Option::is_some).await;
        failure.ok().and_then(|failure| failure.clone()).unwrap_or(Error::Stopped)
    }

    /// Hands over leadership if that is quick, ends all streams and tasks, and releases the
    /// directory. Keep serving the peer routes until it returns, so that the handover can finish.
    pub async fn shutdown(&self) {
        let shared = &self.0.shared;
        let removed = |me: &u64| shared.view.borrow().has_removed(*me);
        if let Some(me) = shared.envelope.get().map(peer::sender).filter(removed) {
            // The journal may need this node's vote to remove it too.
            shared.journal.seats(&[me], JOURNAL_FOLLOWS_WITHIN).await;
        }
        self.0.stop.cancel();
        let inner = self.0.clone();
        let release = move || {
            let mut disk = lock(&inner.disk);
            for driver in disk.iter_mut().flat_map(|disk| disk.drivers.drain(..)) {
                // The thread reports its own failures.
                let _ = driver.join();
            }
            *disk = None;
            inner.shared.tasks.end();
        };
        let _ = tokio::task::spawn_blocking(release).await;
        self.0.shared.tasks.end();
        self.0.shared.tasks.ended().await;
        self.0.shared.peers.hang_up_all();
    }
}

impl Inner {
    /// Records the node's place in a cluster if it is new, and starts the drivers unless they run.
    fn launch(&self, disk: &mut Disk, place: Option<(String, u64)>) -> Result<Envelope, Error> {
        let shared = &self.shared;
        if let Some(me) = shared.envelope.get() {
            return Ok(me.clone());
        }
        if let Some((cluster_id, raft_id)) = place
            && !disk.directory.stamp().has_cluster()
        {
            disk.directory.record_cluster(cluster_id, raft_id)?;
        }
        let Stamp { cluster_id, raft_id, .. } = disk.directory.stamp().clone();
        shared.cluster_id.get_or_init(|| cluster_id.clone());
        let (mut tables, mut messages, writer) = disk.idle.take().ok_or(Error::Stopped)?;
        if raft_id == FOUNDER && tables.0.is_empty() {
            // The journal goes first, so that a founding that is cut short is made again.
            messages.0.found(journal::founding(raft_id))?;
            let founding = Action::found(cluster_id.clone(), shared.member.clone());
            tables.0.found(founding.into_command(&shared.member.name))?;
        }

        let (name, addresses) = (shared.member.name.clone(), shared.member.addresses.clone());
        let from = Some(Contact { raft_id, addresses, name });
        let me = Envelope { version: FIRST_LEVEL, cluster_id, from, to: 0, journal: false };
        shared.journal.set_raft_id(raft_id);
        disk.drivers.push(self.drive(tables, me.clone())?);
        disk.drivers.push(self.drive(messages, Envelope { journal: true, ..me.clone() })?);
        // The lock on the disk lets only one caller get this far.
        _ = shared.envelope.set(me.clone());

        let (shared, envelope) = (shared.clone(), me.clone());
        let (registered, seated) = (self.registered.clone(), self.seated.clone());
        let failure = self.failure.clone();
        let attend = async move {
            let settle = async {
                admission::register(&shared, &envelope).await;
                registered.cancel();
                admission::take_seat(&shared, &envelope).await;
                seated.cancel();
                admission::stand_in(&shared, &envelope).await;
                std::future::pending().await
            };
            tokio::select! {
                biased;
                () = admission::until_removed(&shared, &envelope) => {}
                () = settle => {}
            }
            failure.send_replace(Some(Error::Removed));
        };
        let (tasks, journal, runtime) =
            (&self.shared.tasks, &self.shared.journal, Handle::current());
        tasks.spawn_on(attend, &runtime);
        let shared = self.shared.clone();
        tasks.spawn_on(async move { survey::run(&shared, raft_id).await }, &runtime);
        let (shared, envelope) = (self.shared.clone(), me.clone());
        let mend = async move {
            let mender = mending::Mender {
                journal: &shared.journal,
                peers: &shared.peers,
                view: &shared.view,
                data: &shared.data,
                me: &envelope,
                may_give_up: || {
                    async { level::require(&shared, Feature::HOLES).await.map_err(|no| no.message) }
                        .boxed()
                },
            };
            mender.run().await;
        };
        tasks.spawn_on(mend, &runtime);
        tasks.spawn_on(scrub::run(journal.clone()), &runtime);
        tasks.spawn_on(writer.run(journal.clone(), raft_id), &runtime);
        tasks.spawn_on(members::follow_tables(journal.clone(), raft_id), &runtime);
        Ok(me)
    }

    /// Starts the driver of the group that `me` is for, on a thread of its own.
    fn drive<M: Machine>(
        &self,
        (replica, inbox): Idle<M>,
        me: Envelope,
    ) -> Result<JoinHandle<()>, Error> {
        let (shared, raft_id) = (&self.shared, peer::sender(&me));
        let name = if me.journal { "raft-journal" } else { "raft-tables" };
        let (peers, events) = (shared.peers.clone(), shared.events(me.journal).clone());
        let links = Links::new(peers, me, events, shared.tasks.clone());
        let (tick, stop, failure) = (self.tick, self.stop.clone(), self.failure.clone());
        let run = move || {
            let drive = || group::drive(raft_id, tick, replica, inbox, links, stop);
            let result = panic::catch_unwind(AssertUnwindSafe(drive))
                .unwrap_or_else(|panic| Err(Error::internal(group::panic_text(&*panic))));
            if let Err(error) = result {
                failure.send_replace(Some(error));
            }
        };
        thread::Builder::new().name(name.into()).spawn(run).map_err(Error::internal)
    }
}

/// Without `shutdown`, everything still ends once the last handle is gone.
impl Drop for Inner {
    fn drop(&mut self) {
        self.stop.cancel();
        self.shared.tasks.end();
    }
}
