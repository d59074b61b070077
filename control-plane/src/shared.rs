//! What the services and tasks of one control plane have in common.

use std::sync::{Arc, OnceLock};

use tokio::sync::watch;
use trunkline_proto::{peer::Envelope, v1::Tables};

use crate::{
    group::Group,
    peer::Peers,
    tables::{Member, TableMachine, View},
    tasks::Tasks,
};

pub(crate) struct Shared {
    /// This node, as it registers itself.
    pub(crate) member: Member,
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
}
