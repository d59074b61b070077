//! Works out what changes when a node joins, registers its addresses, changes its role, or goes.

use trunkline_proto::{
    name,
    v1::{Difference, Lid, MemberChange, Nad, Node, Pid},
};

use super::{
    Member, Refusal, Reseating, View,
    rows::{difference, find},
    rules::{self, in_field, require},
};

/// How many nodes vote. The rest are learners.
pub(crate) const VOTERS: usize = 5;

/// The node and address of the NAD, if a node registers one of this name.
pub(super) fn registered<'a>(view: &'a View, nad: &str) -> Option<(&'a str, &'a str)> {
    let (node, _) = nad.rsplit_once('-')?;
    let member = view.members.get(&find(&view.tables.nodes, node)?.raft_id)?;
    let index = (0..member.addresses.len()).find(|&index| Nad::own_name(node, index) == nad)?;
    Some((&member.name, &member.addresses[index]))
}

/// The member's row as it stands, if it has joined from the same data directory before.
/// Only the member with the Raft id `replaces` may have its name and another directory.
pub(super) fn known<'a>(
    view: &'a View,
    member: &Member,
    replaces: u64,
) -> Result<Option<&'a Node>, Refusal> {
    let name = &member.name;
    let folded = name::place(name).map_err(in_field("name"))?;
    require(folded == *name, "name", "a node's name must be in lower case; fold it")?;
    let lid = format!("{name} is the name of a LID; choose another --name, or remove the LID");
    require(find(&view.tables.lids, name).is_none(), "name", lid)?;

    let node = find(&view.tables.nodes, name).filter(|node| node.raft_id != replaces);
    let Some(node) = node else { return Ok(None) };
    let taken = format!(
        "it already has a node named {name}, which is running; choose another --name, or stop \
         that node first to take its place"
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

    let had = view.member(&node.name).map_or(0, |(_, before)| before.addresses.len());
    for index in 0..had.max(member.addresses.len()) {
        let name = Nad::own_name(&node.name, index);
        let before = find(&tables.nads, &name);
        let taken = format!("its NAD's name, {name}, is in use for another node; remove that NAD");
        require(before.is_none_or(|nad| nad.node == node.name), "name", taken)?;
        let address = member.addresses.get(index).map(|address| rules::address(address));
        let address = address.transpose().map_err(|message| Refusal::new("address", message))?;
        // What an operator has set on the row stays.
        let kept = before.cloned().unwrap_or_default();
        let address = address.or(kept.has_settings().then(String::new));
        let after = address.map(|address| Nad { name, node: node.name.clone(), address, ..kept });
        differences.extend(difference(before, after.as_ref()));
    }
    Ok(differences)
}

pub(super) fn promote(view: &View, raft_id: u64) -> Vec<Difference> {
    let nodes = &view.tables.nodes;
    let has_room = nodes.iter().filter(|node| node.voter).count() < VOTERS;
    let node = nodes.iter().find(|node| node.raft_id == raft_id && has_room && !node.demoted);
    let voter = node.map(|node| Node { voter: true, ..node.clone() });
    Vec::from_iter(difference(node, voter.as_ref()))
}

/// The differences that an operator's change of a member makes.
pub(crate) fn reseat(view: &View, reseating: &Reseating) -> Result<Vec<Difference>, Refusal> {
    let Reseating { request, live } = reseating;
    let (tables, name, change) = (&view.tables, &request.node, request.change());
    let Some(node) = find(&tables.nodes, name) else {
        let declared = find(&tables.pids, name).is_some() && change == MemberChange::Remove;
        let unknown = format!("no member is named {name}; see `trunkline member list`");
        require(declared, "node", unknown)?;
        let differences = remove(view, name);
        let used = format!("a class or LID has no node but {name}; change or remove that first");
        return require(!differences.is_empty(), "node", used).map(|()| differences);
    };
    let votes = match change {
        MemberChange::Promote => true,
        MemberChange::Demote | MemberChange::Remove => false,
        MemberChange::Unspecified => {
            return Err(Refusal::new("change", "it names no change; remove, promote or demote"));
        }
    };
    if votes != node.voter {
        let others = tables.nodes.iter().filter(|other| other.voter && other.name != *name);
        let voters: Vec<_> = others.chain(votes.then_some(node)).map(|n| n.name.clone()).collect();
        let full = format!("{VOTERS} nodes vote already; demote one first");
        require(voters.len() <= VOTERS, "node", full)?;
        let last = format!("{name} is the only voter; add or promote another first");
        require(!voters.is_empty(), "node", last)?;
        let silent = format!("{name} does not answer, or lags; start it, or let it catch up");
        require(!votes || live.contains(name), "node", silent)?;
        check_quorum(&voters, live)?;
    }
    if change == MemberChange::Remove {
        return Ok(remove(view, name));
    }
    let after = Node { voter: votes, demoted: !votes, ..node.clone() };
    Ok(Vec::from_iter(difference(Some(node), Some(&after))))
}

fn check_quorum(voters: &[String], live: &[String]) -> Result<(), Refusal> {
    let down: Vec<_> = voters.iter().filter(|voter| !live.contains(voter)).cloned().collect();
    let message = format!(
        "that would lose the quorum: the voters would be {}, with no answer from {}; first start \
         or remove those that are down",
        voters.join(", "),
        down.join(", ")
    );
    require(down.len() * 2 < voters.len(), "node", message)
}

/// Takes a node out of the tables. Its name stays as a PID if a class or LID has no other node.
fn remove(view: &View, name: &str) -> Vec<Difference> {
    let tables = &view.tables;
    let mut differences = Vec::from_iter(difference(find(&tables.nodes, name), None));
    let mut needed = tables.classes.iter().any(|class| class.on == name);
    for lid in &tables.lids {
        let nodes: Vec<_> = lid.nodes.iter().filter(|node| *node != name).cloned().collect();
        if nodes.is_empty() {
            needed |= !lid.nodes.is_empty();
        } else {
            differences.extend(difference(Some(lid), Some(&Lid { nodes, ..lid.clone() })));
        }
    }
    let nads = tables.nads.iter().filter(|nad| nad.node == name);
    differences.extend(nads.filter_map(|nad| difference(Some(nad), None)));
    let pid = needed.then(|| Pid { name: name.into() });
    differences.extend(difference(find(&tables.pids, name), pid.as_ref()));
    differences
}

/// Makes one node the only member. The others become PIDs, and find their rows if they rejoin.
pub(super) fn leave_alone(view: &View, survivor: &str) -> Vec<Difference> {
    let (tables, mut differences) = (&view.tables, Vec::new());
    for node in &tables.nodes {
        let voter = Node { voter: true, demoted: false, ..node.clone() };
        let survives = node.name == survivor;
        differences.extend(difference(Some(node), survives.then_some(&voter)));
        if !survives {
            let pid = Pid { name: node.name.clone() };
            differences.extend(difference(find(&tables.pids, &node.name), Some(&pid)));
        }
    }
    for nad in tables.nads.iter().filter(|nad| nad.node != survivor) {
        if registered(view, &nad.name).is_some() {
            let blank = Nad { address: String::new(), ..nad.clone() };
            differences.extend(difference(Some(nad), nad.has_settings().then_some(&blank)));
        }
    }
    differences
}
