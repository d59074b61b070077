//! Works out what a request changes, and checks the rules between rows on the result.
//!
//! It is a pure function of the tables and the request, so every replica decides alike. Only what
//! the request touches is checked, because the rest kept the rules already.

use std::collections::BTreeMap;

use prost::Message;
use trunkline_proto::{
    name,
    v1::{ApplyRequest, Change, Difference, Nad, Row, RowKey, Station, Table, change, row::Kind},
};

use super::{
    Refusal, View, members,
    rows::{self, Key, noun},
    rules::{self, in_field, require},
};

/// The most that all rows may add up to, so that the old and the new fit in one gRPC message.
const TABLES_BYTES: usize = 24 << 20;

/// The differences that the request would make, by table and name.
pub(crate) fn plan(view: &View, request: ApplyRequest) -> Result<Vec<Difference>, Refusal> {
    let mut draft = Draft { view, edits: BTreeMap::new() };
    let mut named = Vec::new();
    for (index, change) in (0..).zip(request.changes) {
        let at = |refusal| Refusal { change: Some(index), ..refusal };
        named.push(draft.add(change).map_err(at)?);
    }
    if request.prune {
        let prunable = |key: &Key| {
            matches!(
                key.0,
                Table::Lid | Table::Class | Table::User | Table::Station | Table::Trancode
            )
        };
        for key in rows::keys(&view.tables).filter(prunable) {
            draft.edits.entry(key).or_insert(None);
        }
    }
    // A pruned row needs no check of its own: whatever could refer to it is named, or pruned too.
    for (index, key) in (0..).zip(&named) {
        draft
            .check(key)
            .map_err(|refusal| Refusal { change: Some(index), ..about(key, refusal) })?;
    }

    let differences = draft.edits.into_iter().filter_map(|(key, after)| {
        let before = rows::get(&view.tables, &key);
        (before != after).then_some(Difference { before, after })
    });
    let differences: Vec<_> = differences.collect();
    let bytes = bytes_after(view.bytes, &differences);
    if bytes > TABLES_BYTES.max(view.bytes) {
        let cause = format!("the tables would take {bytes} bytes, and the limit is {TABLES_BYTES}");
        return Err(Refusal::new("", format!("{cause}; remove rows, or shorten them")));
    }
    Ok(differences)
}

/// The size of the rows once the differences are made.
pub(super) fn bytes_after(bytes: usize, differences: &[Difference]) -> usize {
    let size = |row: &Option<Row>| row.as_ref().map_or(0, Row::encoded_len);
    differences
        .iter()
        .fold(bytes, |bytes, change| bytes + size(&change.after) - size(&change.before))
}

/// Names the row in a refusal's message.
fn about((table, name): &Key, refusal: Refusal) -> Refusal {
    Refusal { message: format!("{} {name}: {}", noun(*table), refusal.message), ..refusal }
}

/// The tables, with edits laid over them.
struct Draft<'a> {
    view: &'a View,
    edits: BTreeMap<Key, Option<Row>>,
}

impl Draft<'_> {
    fn add(&mut self, change: Change) -> Result<Key, Refusal> {
        use change::Kind::*;
        let empty = || Refusal::new("", "the change is empty; give a row, or the name of one");
        let change = change.kind.ok_or_else(empty)?;
        let key = self.checked_key(match &change {
            Put(row) | Add(row) => rows::key(row).ok_or_else(empty)?,
            Remove(key) | Enable(key) | Disable(key) => (RowKey::table(key), key.name.clone()),
        })?;
        let after = self.result_of(change, &key).map_err(|refusal| about(&key, refusal))?;
        self.edits.insert(key.clone(), after);
        Ok(key)
    }

    fn checked_key(&self, (table, text): Key) -> Result<Key, Refusal> {
        let no_table = "the change names no table; name the LID, NAD, class or user table";
        require(table != Table::Unspecified, "table", no_table)?;
        let nodes = "the node table cannot be edited; use --join, and `trunkline member`";
        require(table != Table::Node, "", nodes)?;
        let folded = text.to_ascii_lowercase();
        let name = match table {
            Table::Class => name::class(&text),
            Table::Trancode => name::place(&text).map(|code| code.to_ascii_uppercase()),
            // A node's own NADs have longer names than the node, so they may pass the usual limit.
            Table::Nad if members::registered(self.view, &folded).is_some() => Ok(folded),
            _ => name::place(&text),
        };
        Ok((table, name.map_err(in_field("name"))?))
    }

    /// The row as the change leaves it.
    fn result_of(&self, change: change::Kind, key: &Key) -> Result<Option<Row>, Refusal> {
        use change::Kind::*;
        let twice = "it is changed twice in one request (letter case does not count); keep one";
        require(!self.edits.contains_key(key), "name", twice)?;
        let before = || rows::get(&self.view.tables, key);
        let missing = || Refusal::new("name", "it does not exist; check the name against the list");
        let canonical = |row| rules::canonical(row, &key.1).map(|row| self.addressed(row));
        match change {
            Put(row) => canonical(row).map(Some),
            Add(row) => {
                let row = canonical(row)?;
                let taken = "it exists, with other settings; change it with `trunkline apply`, or \
                             remove it first";
                require(before().is_none_or(|before| before == row), "name", taken)?;
                Ok(Some(row))
            }
            Remove(_) => before().map(|_| None).ok_or_else(missing),
            Enable(_) | Disable(_) => {
                let fixed = "it cannot be enabled or disabled; change it, or remove it";
                require(key.0 != Table::Pid, "", fixed)?;
                let (mut row, disabled) =
                    (before().ok_or_else(missing)?, matches!(change, Disable(_)));
                match &mut row.kind {
                    Some(Kind::Lid(lid)) => lid.disabled = disabled,
                    Some(Kind::Nad(nad)) => nad.disabled = disabled,
                    Some(Kind::Class(class)) => class.disabled = disabled,
                    Some(Kind::User(user)) => user.disabled = disabled,
                    Some(Kind::Station(station)) => station.disabled = disabled,
                    Some(Kind::Trancode(code)) => code.disabled = disabled,
                    Some(Kind::Node(_) | Kind::Pid(_)) | None => {}
                }
                Ok(Some(row))
            }
        }
    }

    /// Gives a NAD that is put without an address the one that is known for it.
    fn addressed(&self, mut row: Row) -> Row {
        if let Some(Kind::Nad(nad)) = &mut row.kind
            && nad.address.is_empty()
        {
            let stored = rows::find(&self.view.tables.nads, &nad.name).map(|nad| &*nad.address);
            let registered = members::registered(self.view, &nad.name).map(|(_, address)| address);
            nad.address = registered.or(stored).unwrap_or_default().into();
        }
        row
    }

    /// Whether a member has the name, or it is declared for a node to come.
    fn has_node(&self, name: &str) -> bool {
        self.has(Table::Node, name) || self.has(Table::Pid, name)
    }

    fn has(&self, table: Table, name: &str) -> bool {
        let key = (table, name.to_owned());
        let stored = || rows::get(&self.view.tables, &key).is_some();
        self.edits.get(&key).map_or_else(stored, Option::is_some)
    }

    fn is_edited(&self, table: Table, name: &str) -> bool {
        self.edits.contains_key(&(table, name.to_owned()))
    }

    /// Checks an edited row against the others.
    fn check(&self, key: &Key) -> Result<(), Refusal> {
        let (table, name) = key;
        match self.edits[key].as_ref().and_then(|row| row.kind.as_ref()) {
            Some(Kind::Lid(lid)) => {
                let taken = "a node has that name; choose another";
                require(!self.has_node(name), "name", taken)?;
                let empty = "it has no nodes; name one or more, or remove the LID";
                require(lid.disabled || !lid.nodes.is_empty(), "nodes", empty)?;
                lid.nodes.iter().try_for_each(|node| self.check_node("nodes", node))?;
            }
            Some(Kind::Class(class)) if !class.on.is_empty() => {
                let on = &class.on;
                if !self.has(Table::Lid, on) && !self.has_node(on) {
                    let cure = "add that LID, or name one that exists";
                    return Err(Refusal::new("on", format!("{on} is no LID or node; {cure}")));
                }
            }
            Some(Kind::Nad(nad)) => self.check_nad(nad)?,
            Some(Kind::Station(station)) => self.check_station(station)?,
            Some(Kind::Pid(_)) => {
                require(
                    !self.has(Table::Lid, name),
                    "name",
                    "a LID has that name; choose another",
                )?;
            }
            None if *table == Table::Pid => {
                let rows = "other rows may name it; use `trunkline member rm`";
                require(self.has(Table::Node, name), "", rows)?;
            }
            None if *table == Table::Lid => self.check_unused(name)?,
            _ => {}
        }
        match rows::find(&self.view.tables.nads, name) {
            Some(before) if *table == Table::Nad && self.has(Table::Node, &before.node) => {
                self.check_has_nad(&before.node)
            }
            _ => Ok(()),
        }
    }

    fn check_node(&self, field: &str, node: &str) -> Result<(), Refusal> {
        let cure = format!("check the name, let it join first, or declare it with [pid.{node}]");
        require(self.has_node(node), field, format!("there is no node {node}; {cure}"))
    }

    fn check_nad(&self, nad: &Nad) -> Result<(), Refusal> {
        self.check_node("node", &nad.node)?;
        let Some((node, address)) = members::registered(self.view, &nad.name) else {
            return Ok(());
        };
        let message = format!(
            "{node} registers it itself, at {address}; to move it, restart {node} with another \
             --nad or --advertise, or add a NAD of another name"
        );
        require(nad.node == node, "node", &message)?;
        require(nad.address == address, "address", message)
    }

    fn check_station(&self, station: &Station) -> Result<(), Refusal> {
        let kept = self
            .view
            .tables
            .stations
            .iter()
            .filter(|other| !self.is_edited(Table::Station, &other.name));
        let put = self.edits.values().flatten().filter_map(|row| match &row.kind {
            Some(Kind::Station(other)) if other.name != station.name => Some(other),
            _ => None,
        });
        for other in kept.chain(put) {
            let taken = |what| format!("station {} has that {what}; choose another", other.name);
            require(
                station.number == 0 || station.number != other.number,
                "number",
                taken("number"),
            )?;
            require(
                station.address.is_empty() || station.address != other.address,
                "address",
                taken("address"),
            )?;
        }
        Ok(())
    }

    fn check_unused(&self, lid: &str) -> Result<(), Refusal> {
        let mut users = self.view.tables.classes.iter().filter(|class| class.on == lid);
        users.find(|class| !self.is_edited(Table::Class, &class.name)).map_or(Ok(()), |class| {
            let cure = "change or remove that class first";
            Err(Refusal::new("", format!("class {} is started on it; {cure}", class.name)))
        })
    }

    fn check_has_nad(&self, node: &str) -> Result<(), Refusal> {
        let serves = |nad: &Nad| nad.node == node && !nad.address.is_empty();
        let kept = |nad: &Nad| serves(nad) && !self.is_edited(Table::Nad, &nad.name);
        let put = |row: &Row| matches!(&row.kind, Some(Kind::Nad(nad)) if serves(nad));
        let has = self.view.tables.nads.iter().any(kept) || self.edits.values().flatten().any(put);
        require(has, "", format!("it is the last NAD of {node}; add another first, or disable it"))
    }
}
