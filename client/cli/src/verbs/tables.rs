//! `apply`, `export`, `import` and `watch`: the tables as a whole.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Result;
use serde_json::{Value, json};
use trunkline_proto::{
    name,
    v1::{ApplyRequest, ApplyResponse, Change, Difference, Row, WatchResponse, change, row},
};

use crate::{
    Connect, Usage,
    admin::Refusal,
    import, input,
    output::{self, Format, note, one_line},
    tables::{self, Shown, TableFile},
};

/// Far above any real file; it stops an endless input.
const FILE_BYTES_MAX: usize = 32 << 20;

#[derive(clap::Args)]
pub struct Apply {
    /// The TOML file, or - for standard input
    #[arg(short, long)]
    file: PathBuf,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Also remove every class, LID and user that the file does not name
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Apply {
    pub(crate) async fn run(self) -> Result<()> {
        let (name, bytes) = read(&self.file, "a TOML file").await?;
        let file = TableFile::parse(&name, &bytes)?;
        let put = |row| Change { kind: Some(change::Kind::Put(Row { kind: Some(row) })) };
        let changes: Vec<_> = file.rows().map(put).collect();
        // An empty file is more often a failed redirection than a wish for empty tables.
        let empty = changes.is_empty();
        let (dry_run, prune) = (self.dry_run || empty, self.prune);
        let request = ApplyRequest { changes, dry_run, prune, ..ApplyRequest::default() };
        let applied = self.connect.admin().await?.apply(request).await;
        let applied = applied.map_err(|error| match error.downcast::<Refusal>() {
            Ok(Refusal { change, field, why }) => file.blame(change, field.as_deref(), &why).into(),
            Err(error) => error,
        })?;
        if empty && !applied.differences.is_empty() {
            return Err(Usage(format!(
                "{name} has no rows, so --prune would remove every class, LID and user; if you \
                 mean that, remove them by name, as with `trunkline class rm`"
            ))
            .into());
        }
        if empty {
            note(format!("warning: {name} has no rows"));
        }
        show(&applied, self.dry_run, &self.format).await
    }
}

/// The name and contents of a file, or of standard input.
pub(super) async fn read(path: &Path, what: &str) -> Result<(String, Vec<u8>), Usage> {
    let (name, read) = if path == "-" {
        input::prompt(what);
        ("standard input".into(), input::at_most(FILE_BYTES_MAX, input::stdin()).await)
    } else {
        let read =
            async { input::at_most(FILE_BYTES_MAX, tokio::fs::File::open(path).await?).await };
        (path.display().to_string(), read.await)
    };
    match read {
        Ok(Some(bytes)) => Ok((name, bytes)),
        Ok(None) => Err(Usage(format!("{name} is over {} MiB; split it", FILE_BYTES_MAX >> 20))),
        Err(error) => Err(Usage(format!("cannot read {name}: {error}; name {what}"))),
    }
}

pub(super) fn warn_of_lag(applied: &ApplyResponse) {
    if !applied.lagging.is_empty() {
        note(format!(
            "warning: not yet confirmed by {}; a node keeps its old tables until it catches up",
            applied.lagging.join(", ")
        ));
    }
}

/// Prints what a change to the tables did.
pub(super) async fn show(applied: &ApplyResponse, dry_run: bool, format: &Format) -> Result<()> {
    warn_of_lag(applied);
    if format.is_json() {
        let object = json!({
            "revision": applied.revision,
            "dry_run": dry_run,
            "differences": as_json(&applied.differences),
            "lagging": applied.lagging,
        });
        return output::line(format!("{object:#}")).await;
    }
    if applied.differences.is_empty() {
        note("no changes");
    }
    output::write(as_text(&applied.differences, "", dry_run)).await
}

fn as_json(differences: &[Difference]) -> Value {
    differences.iter().map(tables::difference_json).collect()
}

fn as_text(differences: &[Difference], margin: &str, dry_run: bool) -> String {
    let line = |row| format!("{margin}{}\n", one_line(&tables::describe(row, dry_run)));
    differences.iter().map(line).collect()
}

#[derive(clap::Args)]
pub struct Export {
    /// Read the asked node's own copy, which needs no quorum but may be out of date
    #[arg(long)]
    local: bool,
    #[command(flatten)]
    connect: Connect,
}

impl Export {
    pub(crate) async fn run(self) -> Result<()> {
        let tables = self.connect.admin().await?.tables(self.local).await?;
        output::write(tables::export(&tables)).await
    }
}

#[derive(clap::Args)]
pub struct Import {
    /// The files, or - for standard input. HOST=FILE also says which host a file is from
    #[arg(value_name = "[HOST=]FILE", required_unless_present = "file")]
    files: Vec<PathBuf>,
    #[arg(short, long, hide = true)]
    file: Vec<PathBuf>,
    /// The host that the files are from, where they do not show it
    #[arg(long, value_name = "PID", value_parser = name::place)]
    host: Option<String>,
    /// Make the changes, instead of printing the TOML
    #[arg(long)]
    apply: bool,
    /// Show what --apply would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Import {
    pub(crate) async fn run(self) -> Result<()> {
        let mut files = Vec::new();
        for given in self.files.iter().chain(&self.file) {
            let pair =
                given.to_str().and_then(|text| text.split_once('=')).filter(|_| !given.exists());
            let pair =
                pair.and_then(|(host, path)| Some((name::place(host).ok()?, Path::new(path))));
            let (host, path) = pair.map_or((self.host.clone(), &**given), |(h, p)| (Some(h), p));
            let (name, bytes) = read(path, "an RHF table file").await?;
            files.push(import::File::parse(name, host, &bytes)?);
        }
        let (mut rows, notes) = import::rows(&files)?;
        notes.iter().for_each(|text| note(format!("note: {text}")));
        if self.apply || self.dry_run {
            let admin = self.connect.admin().await?;
            let known = admin.tables(false).await?.lids;
            // A file may disable a LID without saying which nodes it has.
            for row in &mut rows {
                if let row::Kind::Lid(lid) = row
                    && lid.nodes.is_empty()
                    && let Some(known) = known.iter().find(|known| known.name == lid.name)
                {
                    lid.nodes.clone_from(&known.nodes);
                }
            }
            let puts = rows.into_iter().map(|row| change::Kind::Put(Row { kind: Some(row) }));
            let applied = admin.apply(super::rows::request(puts, self.dry_run)).await?;
            return show(&applied, self.dry_run, &self.format).await;
        }
        if self.format.is_json() {
            let rows = rows.iter().map(Shown::of).map(|row| (row.path(), row.json()));
            return output::line(format!("{:#}", rows.collect::<Value>())).await;
        }
        let title = "# Imported RHF tables. Load them with `trunkline apply -f FILE`.\n";
        output::write(title.to_owned() + &rows.iter().map(tables::toml).collect::<String>()).await
    }
}

#[derive(clap::Args)]
pub struct Watch {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Watch {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let (mut known, mut first) = (Replica::default(), true);
        loop {
            let mut steps = admin.watch().await?;
            while let Ok(Some(step)) = steps.message().await {
                let revision = step.revision;
                let differences = known.follow(step);
                if self.format.is_json() && (first || !differences.is_empty()) {
                    let object =
                        json!({ "revision": revision, "differences": as_json(&differences) });
                    output::line(object.to_string()).await?;
                } else if first {
                    note(format!("watching from revision {revision}; Ctrl-C ends it"));
                } else {
                    let margin = format!("revision {revision}: ");
                    output::write(as_text(&differences, &margin, false)).await?;
                }
                first = false;
            }
            note("lost the node; looking for another");
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }
}

/// The rows that a watch has reported, so that it can go on at another node with no gap.
#[derive(Default)]
struct Replica {
    revision: u64,
    reported: BTreeMap<String, row::Kind>,
    /// As the present node has them.
    latest: BTreeMap<String, row::Kind>,
}

impl Replica {
    /// Takes in a step of any node's watch, and gives what is new in it.
    fn follow(&mut self, step: WatchResponse) -> Vec<Difference> {
        if let Some(tables) = &step.tables {
            self.latest = tables::rows(tables).map(|row| (Shown::of(&row).path(), row)).collect();
        }
        for Difference { before, after } in step.differences {
            if let Some(row) = before.and_then(|row| row.kind) {
                self.latest.remove(&Shown::of(&row).path());
            }
            self.latest
                .extend(after.and_then(|row| row.kind).map(|row| (Shown::of(&row).path(), row)));
        }
        // A node that lags behind the last one must not seem to undo changes.
        if step.revision < self.revision {
            return Vec::new();
        }
        self.revision = step.revision;
        let before = std::mem::replace(&mut self.reported, self.latest.clone());
        let paths: BTreeSet<_> = before.keys().chain(self.latest.keys()).collect();
        let row = |kind: Option<&row::Kind>| kind.map(|kind| Row { kind: Some(kind.clone()) });
        (paths.into_iter().map(|path| (before.get(path), self.latest.get(path))))
            .filter(|(before, after)| before != after)
            .map(|(before, after)| Difference { before: row(before), after: row(after) })
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use trunkline_proto::v1::{Class, Tables};

    use super::*;

    #[test]
    fn a_watch_goes_on_at_another_node_with_no_gap_or_repeat() {
        let class = |name: &str| Class { name: name.into(), ..Class::default() };
        let start = |revision, names: &[&str]| {
            let classes = names.iter().map(|name| class(name)).collect();
            let tables = Some(Tables { classes, ..Tables::default() });
            WatchResponse { revision, tables, differences: vec![] }
        };
        let add = |revision, name| {
            let after = Some(Row { kind: Some(row::Kind::Class(class(name))) });
            WatchResponse {
                revision,
                tables: None,
                differences: vec![Difference { before: None, after }],
            }
        };
        let mut known = Replica::default();
        let mut follow = |step| as_text(&known.follow(step), "", false);
        assert_eq!(follow(start(1, &["a"])), "added class.a\n");
        assert_eq!(follow(add(2, "b")), "added class.b\n");
        assert_eq!(follow(start(1, &["a"])), "", "a node that lags");
        assert_eq!(follow(add(2, "b")), "", "catches up");
        assert_eq!(follow(start(4, &["b", "c"])), "removed class.a\nadded class.c\n");
    }
}
