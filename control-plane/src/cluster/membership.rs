//! Changes of who is in the cluster and who leads it. The rules are in `tables`; this finds out
//! who answers and who holds the journal, and moves the leadership out of the way.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use trunkline_proto::{
    peer::{Envelope, GreetResponse},
    v1::{ChangeMemberRequest, MemberChange},
};

use crate::{
    cluster::{copies::Copies, last_relay, shared::Shared},
    group::{Event, Kind, NoQuorum},
    tables::{self, Action, Member, Receipt, Refusal, Replacement, Reseating, WriteError},
};

/// Raft gives a transfer up after an election timeout, so it is asked for this often.
const TRANSFER_TRIES: usize = 4;
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(1);

/// How long the journal is given to make the same change. It makes it later if not.
pub(crate) const JOURNAL_FOLLOWS_WITHIN: Duration = Duration::from_secs(3);

/// A busy node may miss one call, which may also have had to connect to it.
const ROLL_CALLS: usize = 3;

/// The members that answer and have the latest tables.
async fn live(shared: &Shared, me: &Envelope) -> Result<Vec<String>, NoQuorum> {
    shared.group.catch_up().await?;
    let tables = shared.tables();
    let mut silent = shared.peers.confirm(me, tables.revision).await;
    for _ in 1..ROLL_CALLS {
        if !silent.is_empty() {
            let still = shared.peers.confirm(me, tables.revision).await;
            silent.retain(|name| still.contains(name));
        }
    }
    let names = tables.nodes.iter().map(|node| node.name.clone());
    Ok(names.filter(|name| !silent.contains(name)).collect())
}

pub(crate) async fn change(
    shared: &Shared,
    me: &Envelope,
    user: &str,
    request: ChangeMemberRequest,
) -> Result<Receipt, WriteError> {
    let allow = |copies: &Copies| match request.change() {
        MemberChange::Promote => copies.allow_promotion(&request.node),
        _ => copies.allow_leaving(&request.node),
    };
    Copies::check(shared, allow)
        .await
        .map_err(|why| WriteError::Refused(Refusal::new("node", why)))?;
    if request.change() == MemberChange::Remove {
        last_relay::check_removal(shared, &request.node).await.map_err(WriteError::Refused)?;
    }
    let reseating = Reseating { live: live(shared, me).await?, request };
    let allowed = tables::reseat(&shared.view.borrow(), &reseating).is_ok();
    if allowed
        && reseating.request.change() != MemberChange::Promote
        && shared.leader().as_ref() == Some(&reseating.request.node)
    {
        transfer_among(shared, "", &reseating.live).await?;
        // A leader tells a node nothing once it has removed it. So if that is this node, entries
        // must already flow from the new leader, or it would never hear how its request ended.
        shared.group.catch_up().await?;
    }
    let command = shared.command(user, Action::Reseat(reseating));
    let everyone: Vec<_> = shared.tables().nodes.iter().map(|node| node.raft_id).collect();
    let receipt = shared.group.write(Kind::Membership, command).await?;
    // The operator may stop a node as soon as this returns.
    shared.journal.seats(&everyone, JOURNAL_FOLLOWS_WITHIN).await;
    Ok(receipt)
}

/// Makes the named voter the leader, or any other if the name is empty. Returns its name.
pub(crate) async fn transfer(
    shared: &Shared,
    me: &Envelope,
    to: &str,
) -> Result<String, WriteError> {
    transfer_among(shared, to, &live(shared, me).await?).await
}

async fn transfer_among(shared: &Shared, to: &str, live: &[String]) -> Result<String, WriteError> {
    let refuse = |message: String| Err(WriteError::Refused(Refusal::new("node", message)));
    let (tables, leader) = (shared.tables(), shared.leader());
    let mut fit = tables.nodes.iter().filter(|node| node.voter && live.contains(&node.name));
    let chosen = match to {
        "" => fit.find(|node| Some(&node.name) != leader.as_ref()),
        _ => fit.find(|node| node.name == to),
    };
    let Some(node) = chosen else {
        let who = if to.is_empty() { "there is no other".into() } else { format!("{to} is no") };
        return refuse(format!("{who} voter that answers; see `trunkline member list`"));
    };
    let mut leader = shared.group.leader.clone();
    for _ in 0..TRANSFER_TRIES {
        // A driver that has stopped shows as a transfer that does not happen.
        let _ = shared.group.events.send(Event::Transfer(Some(node.raft_id))).await;
        let leads = leader.wait_for(|leader| *leader == Some(node.raft_id));
        if timeout(TRANSFER_TIMEOUT, leads).await.is_ok_and(|led| led.is_ok()) {
            return Ok(node.name.clone());
        }
    }
    refuse(format!("{} did not take over in time; try again, or name another voter", node.name))
}

/// How a node joins: in place of the member of its name, if that has been wiped or is gone.
pub(crate) async fn joining(shared: &Shared, member: Member) -> Action {
    let old = shared.view.borrow().member(&member.name).map(|(id, old)| (id, old.clone()));
    let Some((raft_id, old)) = old.filter(|(_, old)| old.directory_id != member.directory_id)
    else {
        return Action::Join(member);
    };
    let addresses = shared.peers.addresses(raft_id);
    let answers = join_all(addresses.iter().map(|address| shared.peers.greet(address, None))).await;
    let is_old = |directory_id: &String| *directory_id == old.directory_id;
    let answered = |answer: &GreetResponse| is_old(&answer.directory_id);
    if is_old(&shared.member.directory_id) || answers.iter().flatten().any(answered) {
        // This is refused, by the rule that gives each name to one node.
        return Action::Join(member);
    }
    Action::Replace(Replacement { member, raft_id })
}
