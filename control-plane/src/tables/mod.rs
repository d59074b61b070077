//! The tables as a replicated state machine.
//!
//! `edit` and `rules` decide what a request changes, `members` does so for nodes that come and
//! register, `state` applies commands, and `store` keeps the result in sled.

mod edit;
mod members;
mod records;
mod rows;
mod rules;
mod state;
mod store;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, path::Path, sync::Arc};

use prost::Message;
use trunkline_proto::v1::Tables;

pub(crate) use self::{
    edit::plan,
    members::VOTERS,
    records::{Action, Member, Receipt, Refusal},
    rows::differences,
    rules::address,
};
use self::{
    records::{Command, Image},
    state::State,
    store::Store,
};
use crate::{Error, group::Machine};

/// The number and name of the tables' Raft group.
pub(crate) const GROUP: (u64, &str) = (1, "tables");

/// The tables at one revision. Cloning it is cheap.
#[derive(Clone, Default)]
pub(crate) struct View {
    pub(crate) tables: Arc<Tables>,
    /// What each node registered, by Raft id. No edit reaches this, so none can lock Raft out.
    pub(crate) members: Arc<BTreeMap<u64, Member>>,
    /// The encoded size of all rows.
    bytes: usize,
}

pub(crate) struct TableMachine {
    state: State,
    store: Store,
    publish: Box<dyn Fn(&View) + Send>,
    /// The revision last published.
    published: u64,
}

impl TableMachine {
    /// Loads what sled has for the directory `owner`, which may be stale or nothing.
    pub(crate) fn open(
        directory: &Path,
        owner: &str,
        publish: impl Fn(&View) + Send + 'static,
    ) -> Result<Self, Error> {
        let (store, image) = Store::open(&directory.join("tables.sled"), owner)?;
        Ok(Self { state: State::new(image), store, publish: Box::new(publish), published: 0 })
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

    fn apply(&mut self, command: &[u8]) -> Result<Receipt, Error> {
        // Skipping a command would make this replica differ from the others.
        let action = Command::decode(command).ok().and_then(|command| command.action);
        let unknown = "the cluster uses a command that this release lacks; run a newer release";
        Ok(self.state.apply(action.ok_or_else(|| Error::Config(unknown.into()))?))
    }

    fn commit(&mut self, index: u64) -> Result<(), Error> {
        self.store.write(index, self.state.take_changed())?;
        let revision = self.state.view.tables.revision;
        if std::mem::replace(&mut self.published, revision) != revision {
            (self.publish)(&self.state.view);
        }
        Ok(())
    }

    fn snapshot(&self) -> Vec<u8> {
        self.state.image().encode_to_vec()
    }

    fn restore(&mut self, index: u64, snapshot: &[u8]) -> Result<(), Error> {
        self.state = State::new(Image::decode(snapshot).map_err(Error::internal)?);
        self.store.replace(index, self.state.all_parts())
    }
}
