//! Works out what changes when a node joins, registers its addresses, or is promoted.

use trunkline_proto::{
    name,
    v1::{Difference, Nad, Node},
};

use super::{
    Member, Refusal, View,
    rows::{difference, find},
    rules::{self, in_field, require},
};

/// How many nodes vote. The rest are learners.
pub(crate) const VOTERS: usize = 5;

/// The name of a node's own NAD, for its listener at `index`.
fn nad_name(node: &str, index: usize) -> String {
    format!("{node}-{}", index + 1)
}

/// The node and address of the NAD, if a node registers one of this name.
pub(super) fn registered<'a>(view: &'a View, nad: &str) -> Option<(&'a str, &'a str)> {
    let (node, _) = nad.rsplit_once('-')?;
    let member = view.members.get(&find(&view.tables.nodes, node)?.raft_id)?;
    let index = (0..member.addresses.len()).find(|&index| nad_name(node, index) == nad)?;
    Some((&member.name, &member.addresses[index]))
}

/// The member's row as it stands, if it has joined from the same data directory before.
pub(super) fn known<'a>(view: &'a View, member: &Member) -> Result<Option<&'a Node>, Refusal> {
    let name = &member.name;
    let folded = name::place(name).map_err(in_field("name"))?;
    require(folded == *name, "name", "a node's name must be in lower case; fold it")?;
    let lid = format!("{name} is the name of a LID; choose another --name, or remove the LID");
    require(find(&view.tables.lids, name).is_none(), "name", lid)?;

    let Some(node) = find(&view.tables.nodes, name) else { return Ok(None) };
    let taken = format!(
        "it already has a node named {name}, with another data directory; start {name} with that \
         directory, or choose another --name"
    );
    let first = view.members.get(&node.raft_id);
    require(first.is_some_and(|first| first.directory_id == member.directory_id), "name", taken)?;
    Ok(Some(node))
}

/// The differences that give `node` its row, and a NAD for each of the member's addresses.
pub(super) fn register(
    view: &View,
    node: &Node,
    member: &Member,
) -> Result<Vec<Difference>, Refusal> {
    require(!member.addresses.is_empty(), "address", "the node has no NAD; give it a --nad")?;
    let tables = &view.tables;
    let row = Node { platform: member.platform.clone(), ..node.clone() };
    let mut differences = Vec::from_iter(difference(find(&tables.nodes, &node.name), Some(&row)));

    let had = view.members.get(&node.raft_id).map_or(0, |before| before.addresses.len());
    for index in 0..had.max(member.addresses.len()) {
        let name = nad_name(&node.name, index);
        let before = find(&tables.nads, &name);
        let taken = format!("its NAD's name, {name}, is in use for another node; remove that NAD");
        require(before.is_none_or(|nad| nad.node == node.name), "name", taken)?;
        let address = member.addresses.get(index).map(|address| rules::address(address));
        let address = address.transpose().map_err(|message| Refusal::new("address", message))?;
        // What an operator has set on the row stays.
        let kept = before.cloned().unwrap_or_default();
        let after = address.map(|address| Nad { name, node: node.name.clone(), address, ..kept });
        differences.extend(difference(before, after.as_ref()));
    }
    Ok(differences)
}

pub(super) fn promote(view: &View, raft_id: u64) -> Vec<Difference> {
    let nodes = &view.tables.nodes;
    let has_room = nodes.iter().filter(|node| node.voter).count() < VOTERS;
    let node = nodes.iter().find(|node| node.raft_id == raft_id && has_room);
    let voter = node.map(|node| Node { voter: true, ..node.clone() });
    Vec::from_iter(difference(node, voter.as_ref()))
}
