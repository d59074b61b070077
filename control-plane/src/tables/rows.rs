//! Treats the tables alike: finds, lists, compares and replaces rows.

use std::collections::BTreeMap;

use trunkline_proto::v1::{
    Class, Difference, Lid, Nad, Node, Pid, Row, Station, Table, Tables, Trancode, User, row::Kind,
};

/// Names a row.
pub(super) type Key = (Table, String);

/// The row type of one table.
pub(super) trait Record: Clone + PartialEq {
    fn name(&self) -> &str;
    fn into_row(self) -> Row;
}

/// Writes all that must be said once for each table.
macro_rules! tables {
    ($($kind:ident in $field:ident),*) => {
        $(impl Record for $kind {
            fn name(&self) -> &str {
                &self.name
            }

            fn into_row(self) -> Row {
                Row { kind: Some(Kind::$kind(self)) }
            }
        })*

        pub(super) fn key(row: &Row) -> Option<Key> {
            Some(match row.kind.as_ref()? {
                $(Kind::$kind(row) => (Table::$kind, row.name.clone()),)*
            })
        }

        pub(super) fn get(tables: &Tables, (table, name): &Key) -> Option<Row> {
            match table {
                $(Table::$kind => find(&tables.$field, name).cloned().map(Record::into_row),)*
                Table::Unspecified => None,
            }
        }

        /// The key of every row.
        pub(super) fn keys(tables: &Tables) -> impl Iterator<Item = Key> {
            std::iter::empty()
                $(.chain(tables.$field.iter().map(|row| (Table::$kind, row.name.clone()))))*
        }

        /// What turns `old` into `new`.
        pub(crate) fn differences(old: &Tables, new: &Tables) -> Vec<Difference> {
            let mut all = Vec::new();
            $(compare(&old.$field, &new.$field, &mut all);)*
            all
        }

        /// Makes the differences, which name each row at most once.
        pub(super) fn patch(tables: &mut Tables, differences: &[Difference]) {
            $(let mut $field = BTreeMap::new();)*
            for Difference { before, after } in differences {
                match after.as_ref().or(before.as_ref()).and_then(|row| row.kind.as_ref()) {
                    $(Some(Kind::$kind(row)) => {
                        $field.insert(row.name(), after.is_some().then_some(row));
                    })*
                    None => {}
                }
            }
            $(replace(&mut tables.$field, $field);)*
        }

        /// Tables that hold only this row.
        pub(super) fn alone(row: Row) -> Tables {
            let mut tables = Tables::default();
            match row.kind {
                $(Some(Kind::$kind(row)) => tables.$field.push(row),)*
                None => {}
            }
            tables
        }
    };
}

tables!(Node in nodes, Lid in lids, Nad in nads, Class in classes, User in users, Pid in pids, Station in stations, Trancode in trancodes);

pub(super) fn find<'a, R: Record>(rows: &'a [R], name: &str) -> Option<&'a R> {
    rows.binary_search_by(|row| row.name().cmp(name)).ok().map(|at| &rows[at])
}

/// The difference between two versions of a row, if there is one.
pub(super) fn difference<R: Record>(before: Option<&R>, after: Option<&R>) -> Option<Difference> {
    let row = |row: Option<&R>| row.cloned().map(Record::into_row);
    (before != after).then(|| Difference { before: row(before), after: row(after) })
}

fn compare<R: Record>(old: &[R], new: &[R], differences: &mut Vec<Difference>) {
    let (mut old, mut new) = (old.iter().peekable(), new.iter().peekable());
    while let Some(name) = old.peek().into_iter().chain(new.peek()).map(|&row| row.name()).min() {
        let before = old.next_if(|row| row.name() == name);
        differences.extend(difference(before, new.next_if(|row| row.name() == name)));
    }
}

/// Puts or removes rows by name, in one pass over those from the first edit on.
fn replace<R: Record>(rows: &mut Vec<R>, edits: BTreeMap<&str, Option<&R>>) {
    let Some(first) = edits.keys().next() else { return };
    let start = rows.partition_point(|row| row.name() < *first);
    let mut rest = rows.split_off(start).into_iter();
    for (name, after) in edits {
        let earlier = rest.as_slice().partition_point(|row| row.name() < name);
        rows.extend(rest.by_ref().take(earlier));
        if rest.as_slice().first().is_some_and(|row| row.name() == name) {
            rest.next();
        }
        rows.extend(after.cloned());
    }
    rows.extend(rest);
}

/// What people call a row of the table.
pub(super) fn noun(table: Table) -> &'static str {
    match table {
        Table::Node => "node",
        Table::Lid => "LID",
        Table::Nad => "NAD",
        Table::Class => "class",
        Table::User => "user",
        Table::Pid => "PID",
        Table::Station => "station",
        Table::Trancode => "trancode",
        Table::Unspecified => "row",
    }
}
