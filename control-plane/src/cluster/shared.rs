//! What the services and tasks of one control plane have in common.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use tokio::sync::{SetOnce, mpsc, watch};
use tonic::Status;
use trunkline_proto::{
    peer::Envelope,
    v1::{Delivered, Disposition, Failure, Tables},
};

use crate::{
    base::{Clock, tasks::Tasks},
    disk::Room,
    group::{Event, Group, Kind, NoQuorum},
    journal::Journal,
    peer::Peers,
    tables::{Action, Member, Receipt, TableMachine, View},
};

pub(crate) struct Shared {
    /// This node, as it registers itself.
    pub(crate) member: Member,
    /// Random, and new at each start.
    pub(crate) run_id: String,
    pub(crate) data: PathBuf,
    pub(crate) bootstrap: bool,
    pub(crate) join: Vec<String>,
    /// Set once the data directory has a cluster.
    pub(crate) cluster_id: OnceLock<String>,
    /// What this node's messages carry. Set once the driver runs.
    pub(crate) envelope: SetOnce<Envelope>,
    pub(crate) group: Group<TableMachine>,
    pub(crate) journal: Journal,
    /// Changes only after the listeners of `on_tables` have seen the change.
    pub(crate) view: watch::Receiver<View>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) room: Room,
    pub(crate) tasks: Tasks,
}

impl Shared {
    pub(crate) fn tables(&self) -> Arc<Tables> {
        self.view.borrow().tables.clone()
    }

    pub(crate) fn leader(&self) -> Option<String> {
        self.name_of(*self.group.leader.borrow())
    }

    pub(crate) fn name_of(&self, raft_id: Option<u64>) -> Option<String> {
        self.view.borrow().members.get(&raft_id?).map(|member| member.name.clone())
    }

    /// The way to the journal's driver, or to the tables'.
    pub(crate) fn events(&self, journal: bool) -> &mpsc::Sender<Event> {
        if journal { &self.journal.group().events } else { &self.group.events }
    }

    pub(crate) fn no_quorum(&self, NoQuorum { proposed }: NoQuorum) -> Status {
        let (delivered, effect) = match proposed {
            true => (Delivered::Unknown, "the change may or may not take effect"),
            false => (Delivered::No, "nothing was changed"),
        };
        if self.room.is_awaited() {
            let node = &self.member.name;
            let message =
                format!("{node}'s disk is full, and {effect}; make room, or ask another node");
            return Failure::new(Disposition::LimitReached, delivered, message).into();
        }
        let tables = self.tables();
        let voters = tables.nodes.iter().filter(|node| node.voter).map(|node| node.name.as_str());
        let message = format!(
            "{} got no answer from a majority of the voters ({}), and {effect}; start or \
             reconnect those that `trunkline status` shows as down, then try again",
            self.member.name,
            voters.collect::<Vec<_>>().join(", "),
        );
        Failure::new(Disposition::NoQuorum, delivered, message).into()
    }

    /// Proposes an action in this node's name, and returns once it is applied here.
    pub(crate) async fn write(&self, kind: Kind, action: Action) -> Result<Receipt, NoQuorum> {
        self.group.write(kind, self.command("", action)).await
    }

    /// The command that this node proposes now, for a user.
    pub(crate) fn command(&self, user: &str, action: Action) -> Vec<u8> {
        action.into_command_of(user, &self.member.name, self.clock.unix_ms())
    }

    /// The highest level that this node says it supports. No setting takes back one that is reached.
    pub(crate) fn level(&self) -> u32 {
        self.member.level.max(self.tables().cluster_level())
    }
}
