//! The tables as a replicated state machine.
//!
//! `edit` and `rules` decide what a request changes, `members` does so for nodes that come and
//! go, `secrets` for credentials, `state` applies commands,
//! `history` notes who gave them, and `store` keeps the result in sled.

pub(crate) mod backup;
mod edit;
mod history;
mod members;
mod records;
mod rows;
mod rules;
pub(crate) mod secrets;
mod state;
mod store;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, path::Path, sync::Arc};

use prost::Message;
use trunkline_proto::{
    level::LEVEL,
    v1::{Revision, Tables},
};

pub(crate) use self::{
    edit::plan,
    members::{VOTERS, reseat},
    records::{Action, Member, Raising, Receipt, Refusal, Replacement, Reseating},
    rows::differences,
    rules::address,
};
use self::{
    records::{Command, Image},
    secrets::Secrets,
    state::State,
    store::Store,
};
use crate::{
    base::Error,
    disk::known,
    group::{Machine, NoQuorum},
};

/// The number and name of the tables' Raft group.
pub(crate) const GROUP: (u64, &str) = (1, "tables");

/// The tables at one revision. Cloning it is cheap.
#[derive(Clone, Default)]
pub(crate) struct View {
    pub(crate) tables: Arc<Tables>,
    /// What each node registered, by Raft id. No edit reaches this, so none can lock Raft out.
    pub(crate) members: Arc<BTreeMap<u64, Member>>,
    pub(crate) secrets: Arc<Secrets>,
    /// The latest revisions, by number.
    pub(crate) history: Arc<BTreeMap<u64, Revision>>,
    /// Above every Raft id of the clusters whose backups were restored here. Incarnations count
    /// on from it.
    pub(crate) ancestors: u64,
    /// What all incarnations count on from.
    pub(crate) incarnation_base: u64,
    last_raft_id: u64,
    /// The encoded size of all rows.
    bytes: usize,
}

/// How many nodes may have joined a cluster unseen by a backup of it, or by its survivor.
const UNSEEN_JOINS: u64 = 1000;

/// Why a change was not made.
pub(crate) enum WriteError {
    NoQuorum(NoQuorum),
    Refused(Refusal),
}

impl From<NoQuorum> for WriteError {
    fn from(failure: NoQuorum) -> Self {
        Self::NoQuorum(failure)
    }
}

impl View {
    /// Whether this Raft id was a member's, and is no longer.
    pub(crate) fn has_removed(&self, raft_id: u64) -> bool {
        raft_id <= self.last_raft_id && !self.members.contains_key(&raft_id)
    }

    pub(crate) fn history_after(&self, revision: u64) -> Vec<Revision> {
        self.history.range(revision.saturating_add(1)..).map(|(_, entry)| entry.clone()).collect()
    }

    /// The Raft id and registration of the member with this name.
    pub(crate) fn member(&self, name: &str) -> Option<(u64, &Member)> {
        self.members.iter().find(|(_, member)| member.name == name).map(|(&id, m)| (id, m))
    }
}

pub(crate) struct TableMachine {
    state: State,
    store: Store,
    publish: Box<dyn Fn(&View) + Send>,
    /// The revision, `ancestors` and `incarnation_base` last published.
    published: [u64; 3],
}

impl TableMachine {
    /// Loads what sled has for the directory `owner`, which may be stale or nothing.
    pub(crate) fn open(
        directory: &Path,
        owner: &str,
        publish: impl Fn(&View) + Send + 'static,
    ) -> Result<Self, Error> {
        let (store, image) = Store::open(&directory.join("tables.sled"), owner)?;
        let state = State::new(image);
        check_level(state.view.tables.cluster_level())?;
        Ok(Self { state, store, publish: Box::new(publish), published: [0; 3] })
    }
}

fn check_level(level: u32) -> Result<(), Error> {
    if level <= LEVEL {
        Ok(())
    } else {
        Err(Error::Unknown(format!("the cluster's level, {level},")))
    }
}

impl Machine for TableMachine {
    type Outcome = Receipt;

    fn applied(&self) -> u64 {
        self.store.applied()
    }

    fn members(&self) -> BTreeMap<u64, bool> {
        self.state.view.tables.nodes.iter().map(|node| (node.raft_id, node.voter)).collect()
    }

    fn apply(&mut self, command: &bytes::Bytes) -> Result<Receipt, Error> {
        // Skipping a command would make this replica differ from the others.
        let what = "a command of the cluster's";
        let Command { action, unix_ms, node, user } = known::decode(&command[..], what)?;
        let action = action.ok_or_else(|| Error::Unknown(what.into()))?;
        if let Action::Raise(Raising { level, .. }) = action {
            check_level(level)?;
        }
        Ok(self.state.apply_as(Revision { unix_ms, node, user, ..Revision::default() }, action))
    }

    fn commit(&mut self, index: u64) -> Result<(), Error> {
        self.store.write(index, self.state.take_changed());
        let view = &self.state.view;
        let version = [view.tables.revision, view.ancestors, view.incarnation_base];
        if std::mem::replace(&mut self.published, version) != version {
            (self.publish)(&self.state.view);
        }
        Ok(())
    }

    fn format(&self) -> u32 {
        self.state.view.tables.cluster_level()
    }

    fn snapshot(&self) -> Vec<u8> {
        self.state.image().encode_to_vec()
    }

    fn restore(&mut self, index: u64, snapshot: &[u8]) -> Result<(), Error> {
        self.state = State::new(known::decode::<Image>(snapshot, "a snapshot of the tables")?);
        check_level(self.format())?;
        self.store.replace(index, self.state.all_parts());
        Ok(())
    }
}
