//! Raises the cluster's level, and refuses what it does not allow yet.
//!
//! What a member supports is asked each time, and never stored, since it may be rolled back.

use trunkline_proto::level::Feature;

use crate::{
    cluster::{roll_call::Answer, shared::Shared},
    group::Kind,
    tables::{Action, Raising, Refusal},
};

/// Proposes the lowest level of all members, if every one has answered and that is a rise.
pub(crate) async fn raise_if_supported(shared: &Shared, answers: &[Answer]) {
    let Some(level) = answers.iter().map(Answer::level).min().flatten() else { return };
    if level <= shared.tables().cluster_level() {
        return;
    }
    let members = answers.iter().map(|answer| answer.node.raft_id).collect();
    // The next survey tries again.
    _ = shared.write(Kind::Ordinary, Action::Raise(Raising { level, members })).await;
}

/// Refuses a feature that not every member knows, and names those that hold the cluster back.
pub(crate) async fn require(shared: &Shared, feature: Feature) -> Result<(), Refusal> {
    let tables = shared.tables();
    if tables.allows(feature) {
        return Ok(());
    }
    let answers = shared.roll_call(|_| true).await;
    Err(Refusal::new("", why_not(feature, tables.cluster_level(), &answers)))
}

fn why_not(feature: Feature, cluster_level: u32, answers: &[Answer]) -> String {
    let names = |chosen: &dyn Fn(Option<u32>) -> bool| {
        let chosen = answers.iter().filter(|answer| chosen(answer.level()));
        chosen.map(|answer| answer.node.name.as_str()).collect::<Vec<_>>().join(", ")
    };
    let old = names(&|level| level.is_some_and(|level| level < feature.level));
    let silent = names(&|level| level.is_none());
    let mut cures = Vec::new();
    if !old.is_empty() {
        cures.push(format!("upgrade {old}, and start it with no --max-level"));
    }
    if !silent.is_empty() {
        cures.push(format!("start or remove {silent}"));
    }
    if cures.is_empty() {
        cures.push("it is about to rise, so try again".into());
    }
    let Feature { name, level } = feature;
    format!(
        "{name} needs level {level}, and the cluster is at level {cluster_level}; {}",
        cures.join("; ")
    )
}
