//! The way out of a lost quorum: one survivor becomes a cluster of its own.

use std::{path::Path, sync::Arc};

use tokio::sync::watch;
use trunkline_proto::v1::Tables;

use crate::{
    base::{Error, SNAPSHOT_EVERY},
    disk::{Directory, Room},
    group::Replica,
    journal,
    tables::{self, Action, TableMachine, View},
};

/// Makes the stopped node `name` the only member of a new cluster, with the tables and the
/// journal that it has. The new id keeps the old members out, should they return. It blocks, and gives the tables.
pub fn recover(data: &Path, name: &str) -> Result<Arc<Tables>, Error> {
    let mut directory = Directory::open(data, name, false)?;
    let stamp = directory.stamp().clone();
    let (publish, view) = watch::channel(View::default());
    let publish = move |view: &View| drop(publish.send_replace(view.clone()));
    let machine = TableMachine::open(data, &stamp.directory_id, publish)?;
    let room = Room::impatient(data);
    let mut replica = Replica::open(data, tables::GROUP, machine, SNAPSHOT_EVERY, room.clone())?;
    let mut journal = journal::open_replica(data, SNAPSHOT_EVERY, room)?;
    let Some(survivor) = view.borrow().members.get(&stamp.raft_id).cloned() else {
        let cure = "recover another node, or restore a backup into a new cluster";
        return Err(Error::Config(format!("{name} is no member by its own tables; {cure}")));
    };
    // The id goes first: a node that is cut short after it merely has no quorum, as before.
    let cluster_id = uuid::Uuid::new_v4().to_string();
    directory.record_cluster(cluster_id.clone(), stamp.raft_id)?;
    journal.found(journal::founding(stamp.raft_id))?;
    replica.found(Action::recover(cluster_id, survivor).into_command(name))?;
    Ok(view.borrow().tables.clone())
}
