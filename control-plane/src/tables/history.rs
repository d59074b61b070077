//! What is remembered of each change: who made it, when, and to which rows.

use trunkline_proto::v1::{Difference, Node, row::Kind};

use super::rows;

/// How many revisions are remembered.
pub(super) const REVISIONS: usize = 1024;

/// How many rows a summary names.
const NAMED_ROWS: usize = 8;

/// Names what happened to which rows, and then `more`. It has no values, since those may be secret.
pub(super) fn summary(differences: &[Difference], more: Vec<String>) -> String {
    let all = differences.len() + more.len();
    let mut parts: Vec<_> =
        differences.iter().filter_map(clause).chain(more).take(NAMED_ROWS).collect();
    if all > NAMED_ROWS {
        parts.push(format!("and {} more", all - NAMED_ROWS));
    }
    parts.join(", ")
}

fn clause(Difference { before, after }: &Difference) -> Option<String> {
    let (table, name) = rows::key(after.as_ref().or(before.as_ref())?)?;
    let [before, after] = [before, after].map(|row| row.as_ref()?.kind.as_ref());
    let verb = match (before, after) {
        (None, _) => "added",
        (_, None) => "removed",
        (Some(Kind::Node(before)), Some(Kind::Node(after))) => reseated(before, after),
        _ => "changed",
    };
    Some(format!("{verb} {} {name}", rows::noun(table)))
}

fn reseated(before: &Node, after: &Node) -> &'static str {
    match (before.voter, after.voter) {
        _ if before.raft_id != after.raft_id => "replaced",
        (false, true) => "promoted",
        (true, false) => "demoted",
        _ => "changed",
    }
}
