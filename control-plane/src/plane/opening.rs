//! From a data directory to a control plane that is ready to start, by way of a repair if need be.

use std::{
    ops::ControlFlow::{Break, Continue},
    sync::{Arc, Mutex, OnceLock, Weak},
};

use tokio::sync::{OnceCell, SetOnce, watch};
use tokio_util::sync::CancellationToken;

use trunkline_proto::level::{FIRST_LEVEL, LEVEL};

use super::{ControlPlane, Disk, Inner, Publisher};
use crate::{
    base::{Clock, Config, Error, blocking, tasks::Tasks},
    cluster::{repair, shared::Shared},
    disk::{Directory, Room, Stamp},
    group::{Group, Replica},
    journal::{self, Journal, JournalMachine},
    peer::Peers,
    tables::{self, Member, TableMachine, View},
};

impl ControlPlane {
    /// Creates, locks and checks the data directory, and loads the tables.
    ///
    /// If the files are damaged, it waits until the other nodes have agreed to replace them.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let mut config = config.checked()?;
        let Config { data, name, bootstrap, join, nads, .. } = config.clone();
        let may_be_new = bootstrap || !join.is_empty();
        // All nodes may be given one list, but a node is no peer to repair itself from.
        config.join.retain(|address| !nads.contains(address));
        let mut directory = blocking(move || Directory::open(&data, &name, may_be_new)).await?;
        // A caller that goes away must leave no thread waiting for room.
        let stop = CancellationToken::new();
        let stop_if_dropped = stop.clone().drop_guard();
        loop {
            directory = repair::mend(directory, &config).await?;
            let (config, stop) = (config.clone(), stop.clone());
            let room = Room::new(&config.name, &config.data, stop.clone());
            let load = move || match load(&config, directory.stamp(), &room) {
                Ok(loaded) => Ok(Break(Inner::new(config, directory, loaded, room, stop))),
                Err(error) => repair::condemn(&mut directory, &config.join, error)
                    .map(|()| Continue(directory)),
            };
            match blocking(load).await? {
                Break(inner) => {
                    stop_if_dropped.disarm();
                    return Ok(Self(Arc::new(inner)));
                }
                Continue(condemned) => directory = condemned,
            }
        }
    }

    /// Has the next [`Self::open`] repair the damage that [`Self::failed`] gave. Any other error
    /// comes back, and so does damage that no other node can make good.
    pub async fn condemn(&self, error: Error) -> Result<(), Error> {
        self.on_disk(|inner, disk| repair::condemn(&mut disk.directory, &inner.shared.join, error))
            .await
    }
}

/// What a directory holds.
type Loaded = (Arc<Publisher>, Replica<TableMachine>, Replica<JournalMachine>);

/// Reads and checks everything, before any of it is voted or served from.
fn load(
    Config { data, snapshot_every, .. }: &Config,
    stamp: &Stamp,
    room: &Room,
) -> Result<Loaded, Error> {
    let publisher = Arc::new(Publisher::default());
    let publish = {
        let publisher = publisher.clone();
        move |view: &View| publisher.publish(view)
    };
    let machine = TableMachine::open(data, &stamp.directory_id, publish)?;
    let replica = Replica::open(data, tables::GROUP, machine, *snapshot_every, room.clone())?;
    if replica.is_empty() && stamp.starts > 0 {
        return Err(Error::damaged(data, "its Raft log is gone"));
    }
    if stamp.starts > 0 && !data.join("journal").is_dir() {
        return Err(Error::damaged(data, "its journal is gone"));
    }
    Ok((publisher, replica, journal::open_replica(data, *snapshot_every, room.clone())?))
}

/// Keeps the other members' addresses in the stamp.
pub(super) async fn keep_peers(plane: Weak<Inner>, mut view: watch::Receiver<View>, raft_id: u64) {
    let mut kept = None;
    while let Some(plane) = plane.upgrade().map(ControlPlane) {
        let peers = repair::peers_of(&view.borrow_and_update(), raft_id);
        if kept.replace(peers.clone()).as_ref() != Some(&peers)
            && let Err(error) = plane.on_disk(|_, disk| disk.directory.record_peers(peers)).await
            && error != Error::Stopped
        {
            tracing::warn!("{error}");
            kept = None;
        }
        drop(plane);
        if view.changed().await.is_err() {
            return;
        }
    }
}

impl Inner {
    fn new(
        config: Config,
        directory: Directory,
        (publisher, replica, messages): Loaded,
        room: Room,
        stop: CancellationToken,
    ) -> Self {
        let Config { name, data, bootstrap, join, nads, dialer, max_level, tick, .. } = config;
        let clock = Arc::<Clock>::default();
        let stamp = directory.stamp().clone();
        let ((group, inbox), failure) = (Group::new(), watch::Sender::new(None));
        let (journal, journal_inbox, writer) =
            Journal::new(&messages, publisher.view.subscribe(), clock.clone());
        let idle = Some(((replica, inbox), (messages, journal_inbox), writer));
        let (directory_id, platform) = (stamp.directory_id.clone(), crate::base::platform());
        let peers = Arc::new(Peers::new(&name, dialer, publisher.view.subscribe()));
        let shared = Shared {
            member: Member { name, directory_id, addresses: nads, platform, level: max_level },
            run_id: uuid::Uuid::new_v4().to_string(),
            data,
            bootstrap,
            join,
            cluster_id: if stamp.has_cluster() { stamp.cluster_id.into() } else { OnceLock::new() },
            envelope: SetOnce::new(),
            group,
            journal,
            view: publisher.view.subscribe(),
            peers,
            clock,
            room,
            tasks: Tasks::default(),
        };
        Self {
            shared: Arc::new(shared),
            publisher,
            disk: Mutex::new(Some(Disk { idle, drivers: Vec::new(), directory })),
            identity: OnceCell::new(),
            registered: CancellationToken::new(),
            seated: CancellationToken::new(),
            seek_leaders_until: OnceLock::new(),
            tick,
            stop,
            failure,
        }
    }
}

impl Config {
    /// Checks the settings, and folds names and addresses to lower case.
    fn checked(mut self) -> Result<Self, Error> {
        let name = trunkline_proto::name::place(&self.name);
        self.name = name.map_err(|error| Error::Config(format!("--name: {error}")))?;
        for (flag, addresses) in [("--join", &mut self.join), ("--advertise", &mut self.nads)] {
            for address in addresses {
                let checked = tables::address(address);
                *address = checked.map_err(|error| Error::Config(format!("{flag}: {error}")))?;
            }
        }
        if self.nads.is_empty() {
            return Err(Error::Config("the node has no NAD; give it a --nad".into()));
        }
        if self.snapshot_every == 0 {
            return Err(Error::Config("snapshots cannot be 0 entries apart; use 1 or more".into()));
        }
        if !(FIRST_LEVEL..=LEVEL).contains(&self.max_level) {
            let cure =
                format!("this release has levels {FIRST_LEVEL} to {LEVEL}; give one of those");
            return Err(Error::Config(format!("--max-level: {cure}")));
        }
        Ok(self)
    }
}
