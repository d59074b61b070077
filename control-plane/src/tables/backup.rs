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

pub(crate) fn write(view: &View) -> Vec<u8> {
    let image = Image {
        tables: Some(Tables::clone(&view.tables)),
        last_raft_id: view.last_raft_id,
        members: (*view.members).clone(),
        ancestors: view.ancestors,
        secrets: Some(Secrets::clone(&view.secrets)),
        ..Image::default()
    };
    image.encode_to_vec()
}

/// The edit that gives the cluster `here` the rows of a backup.
pub(crate) fn read(here: &View, backup: &[u8]) -> Result<Restoration, Refusal> {
    let saved = State::new(Image::decode(backup).map_err(|_| crate::backup::damaged())?).view;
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
    Ok(Restoration {
        request: ApplyRequest { changes, prune: true, ..ApplyRequest::default() },
        ancestors: saved.ancestors.saturating_add(saved.last_raft_id).saturating_add(UNSEEN_JOINS),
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
