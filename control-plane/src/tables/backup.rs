//! Backups: the tables' part of one, and the edit that brings them back.

use prost::Message;
use trunkline_proto::v1::{
    ApplyRequest, Change, Difference, Nad, Pid, Row, Table, Tables, change, row::Kind,
};

use super::{
    Refusal, UNSEEN_JOINS, View, members,
    records::{Image, Restoration},
    rows::{self, Record, find},
    secrets::Secrets,
    state::State,
};
use crate::disk::{STARTS_PER_ID, known};

pub(crate) fn write(view: &View) -> Vec<u8> {
    let image = Image {
        tables: Some(Tables::clone(&view.tables)),
        last_raft_id: view.last_raft_id,
        members: (*view.members).clone(),
        ancestors: view.ancestors,
        incarnation_base: view.incarnation_base,
        secrets: Some(Secrets::clone(&view.secrets)),
        ..Image::default()
    };
    image.encode_to_vec()
}

/// The edit that gives the cluster `here` the rows of a backup.
pub(crate) fn read(here: &View, backup: &[u8]) -> Result<Restoration, Refusal> {
    let image = known::decode::<Image>(backup, "the backup");
    let saved = State::new(image.map_err(|error| Refusal::new("", error.to_string()))?).view;
    let tables = &saved.tables;
    let put = |key| {
        let row = match rows::get(tables, &key)?.kind? {
            Kind::Node(node) => {
                let known = find(&here.tables.nodes, &node.name).is_some()
                    || find(&tables.pids, &node.name).is_some();
                (!known).then_some(Pid { name: node.name })?.into_row()
            }
            // Where a node listens is for the node to say.
            Kind::Nad(nad)
                if [here, &saved].iter().any(|v| members::registered(v, &nad.name).is_some()) =>
            {
                let nad = Nad { address: String::new(), ..nad };
                (nad.has_settings() || find(&here.tables.nads, &nad.name).is_some())
                    .then(|| nad.into_row())?
            }
            kind => Row { kind: Some(kind) },
        };
        Some(Change { kind: Some(change::Kind::Put(row)) })
    };
    let changes = rows::keys(tables).filter_map(put).collect();
    // Where this cluster's base is the lower, further Raft ids make up for it.
    let lag = saved.incarnation_base.saturating_sub(here.incarnation_base).div_ceil(STARTS_PER_ID);
    let ancestors = [saved.ancestors, saved.last_raft_id, UNSEEN_JOINS, lag];
    Ok(Restoration {
        request: ApplyRequest { changes, prune: true, ..ApplyRequest::default() },
        ancestors: ancestors.into_iter().fold(0, u64::saturating_add),
        secrets: Secrets::clone(&saved.secrets),
    })
}

/// Refuses differences that would lose a LID, class or user as it stands.
pub(crate) fn check_harmless(differences: &[Difference]) -> Result<(), Refusal> {
    let mut lost = differences.iter().filter_map(|change| rows::key(change.before.as_ref()?));
    lost.find(|(table, _)| *table != Table::Nad).map_or(Ok(()), |(table, name)| {
        let cause = format!("it would change or remove {} {name}", rows::noun(table));
        Err(Refusal::new("replace", format!("{cause}; see --dry-run, then add --replace")))
    })
}
