//! Keeps the last relay for as long as voters need it. Without it there might be no quorum, and
//! then no edit could bring it back.

use std::collections::BTreeSet;

use trunkline_proto::v1::{Difference, Nad, Row, row::Kind};

use super::shared::Shared;
use crate::tables::Refusal;

fn relay_in(row: Option<&Row>) -> Option<&Nad> {
    match row?.kind.as_ref()? {
        Kind::Nad(nad) if nad.relay => Some(nad),
        _ => None,
    }
}

/// Refuses differences that would take away a last relay which is needed.
pub(crate) async fn check_edit(shared: &Shared, differences: &[Difference]) -> Result<(), Refusal> {
    if differences.iter().any(|change| relay_in(change.after.as_ref()).is_some()) {
        return Ok(());
    }
    let ended: Vec<_> = differences.iter().filter_map(|it| relay_in(it.before.as_ref())).collect();
    check(shared, |nad| ended.iter().any(|gone| gone.name == nad.name)).await
}

/// Refuses the same of a member's removal.
pub(crate) async fn check_removal(shared: &Shared, node: &str) -> Result<(), Refusal> {
    check(shared, |nad| nad.node == node).await
}

async fn check(shared: &Shared, goes: impl Fn(&Nad) -> bool) -> Result<(), Refusal> {
    let tables = shared.tables();
    let relays: Vec<_> = tables.nads.iter().filter(|nad| nad.relay).collect();
    if relays.is_empty() || !relays.into_iter().all(goes) {
        return Ok(());
    }
    let answers = shared.roll_call(|node| node.voter).await;
    let greetings = answers.iter().filter_map(|answer| answer.greeting.as_ref());
    let relayed: BTreeSet<_> = greetings.flat_map(|greeting| &greeting.relayed_ids).collect();
    let voters = tables.nodes.iter().filter(|node| node.voter && relayed.contains(&node.raft_id));
    let names: Vec<_> = voters.map(|node| node.name.as_str()).collect();
    if names.is_empty() {
        return Ok(());
    }
    let message = format!(
        "that would leave no relay, and voters are reached through it ({}); first make another node \
         a relay, or demote or remove those",
        names.join(", ")
    );
    Err(Refusal::new("relay", message))
}
