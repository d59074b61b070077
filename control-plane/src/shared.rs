//! What the services and tasks of one control plane have in common.

use std::sync::{Arc, OnceLock};

use tokio::sync::watch;
use trunkline_proto::{peer::Envelope, v1::Tables};

use crate::{
    group::{Group, Kind, NoQuorum},
    peer::Peers,
    tables::{Action, Member, Receipt, TableMachine, View},
    tasks::Tasks,
};

pub(crate) struct Shared {
    /// This node, as it registers itself.
    pub(crate) member: Member,
    /// Random, and new at each start.
    pub(crate) run_id: String,
    pub(crate) bootstrap: bool,
    pub(crate) join: Vec<String>,
    /// Set once the data directory has a cluster.
    pub(crate) cluster_id: OnceLock<String>,
    /// What this node's messages carry. Set once the driver runs.
    pub(crate) envelope: OnceLock<Envelope>,
    pub(crate) group: Group<TableMachine>,
    /// Changes only after the listeners of `on_tables` have seen the change.
    pub(crate) view: watch::Receiver<View>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) tasks: Tasks,
}

impl Shared {
    pub(crate) fn tables(&self) -> Arc<Tables> {
        self.view.borrow().tables.clone()
    }

    pub(crate) fn leader(&self) -> Option<String> {
        let id = (*self.group.leader.borrow())?;
        self.view.borrow().members.get(&id).map(|member| member.name.clone())
    }

    /// Proposes an action in this node's name, and returns once it is applied here.
    pub(crate) async fn write(&self, kind: Kind, action: Action) -> Result<Receipt, NoQuorum> {
        self.group.write(kind, action.into_command(&self.member.name)).await
    }
}
