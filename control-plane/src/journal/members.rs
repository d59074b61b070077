//! Keeps the journal's members those of the tables, one change at a time.
//!
//! The journal's leader adds learners, and demotes and removes. A node promotes itself, since only
//! it knows when it has caught up, and a voter that has not would hold up every commit.

use std::{collections::BTreeMap, time::Duration};

use prost::Message;
use tokio::time::{sleep, timeout};

use super::{
    Journal,
    records::{Command, Seating},
};
use crate::{
    group::{Event, Kind},
    tables::View,
};

/// The pause before a change that has not happened is tried again.
const RETRY: Duration = Duration::from_millis(200);

/// The change that node `me` should ask for next.
fn next_change(
    view: &View,
    members: &BTreeMap<u64, bool>,
    me: u64,
    leads: bool,
) -> Option<(u64, Option<bool>)> {
    let nodes = &view.tables.nodes;
    if members.get(&me) == Some(&false) && nodes.iter().any(|node| node.raft_id == me && node.voter)
    {
        return Some((me, Some(true)));
    }
    let added = nodes.iter().filter(|node| !members.contains_key(&node.raft_id));
    let demoted =
        nodes.iter().filter(|node| !node.voter && members.get(&node.raft_id) == Some(&true));
    let removed = members.keys().filter(|&&id| view.has_removed(id)).map(|&id| (id, None));
    let changes = added.chain(demoted).map(|node| (node.raft_id, Some(false))).chain(removed);
    // Its own comes last, since it must hand over first.
    changes.filter(|_| leads).min_by_key(|(id, _)| *id == me)
}

/// Does this node's part, for ever.
pub(crate) async fn follow_tables(journal: Journal, me: u64) {
    let group = &journal.0.group;
    let (mut tables, mut leader) = (journal.0.tables.clone(), group.leader.clone());
    let mut members = journal.0.store.members.subscribe();
    loop {
        let (view, leads) =
            (tables.borrow_and_update().clone(), *leader.borrow_and_update() == Some(me));
        let change = next_change(&view, &members.borrow_and_update(), me, leads);
        match change {
            Some((id, _)) if id == me && leads => {
                _ = group.events.send(Event::Transfer(None)).await
            }
            Some((raft_id, votes)) if raft_id != me || group.catch_up().await.is_ok() => {
                let seating =
                    Some(Seating { raft_id, votes, revision: view.tables.revision, alone: false });
                _ = group
                    .write(
                        Kind::Membership,
                        Command { seating, ..Command::default() }.encode_to_vec(),
                    )
                    .await;
            }
            _ => {}
        }
        tokio::select! {
            Ok(()) = tables.changed() => {}
            Ok(()) = members.changed() => {}
            Ok(()) = leader.changed() => {}
            () = sleep(RETRY), if change.is_some() => {}
            else => return,
        }
    }
}

impl Journal {
    /// Waits, at most so long, until the journal gives these nodes the parts that the tables do.
    pub(crate) async fn seats(&self, raft_ids: &[u64], time_limit: Duration) {
        let tables = self.0.tables.borrow().tables.clone();
        let votes =
            |id: &u64| tables.nodes.iter().find(|node| node.raft_id == *id).map(|node| &node.voter);
        let mut members = self.0.store.members.subscribe();
        let agree =
            members.wait_for(|members| raft_ids.iter().all(|id| members.get(id) == votes(id)));
        _ = timeout(time_limit, agree).await;
    }
}
