//! `class`, `lid`, `nad` and `user`: the tables, a row at a time.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::Value;
use trunkline_proto::{
    name,
    v1::{
        ApplyRequest, ApplyResponse, Change, Class, Lid, Mode, Row, RowKey, Table, change,
        row::Kind,
    },
};

use crate::{
    Admin, Connect, Usage,
    admin::Refusal,
    duration,
    output::{self, Format, shell_words},
    tables::{self, Shown},
};

/// A table and what to do with it. `A` is how one of its rows is given on the command line.
#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Noun<A: Args> {
    #[command(subcommand)]
    action: Action<A>,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Subcommand)]
pub(super) enum Action<A: Args> {
    /// List them
    #[command(visible_alias = "ls")]
    List {
        /// Read the asked node's own copy, which needs no quorum but may be out of date
        #[arg(long)]
        local: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Add one; adding the same again is harmless
    Add {
        #[command(flatten)]
        row: A,
        /// If a different row has this name, replace the whole of it
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Remove some
    #[command(alias = "remove")]
    Rm(Names),
    /// Put some back in service
    Enable(Names),
    /// Take some out of service
    Disable(Names),
}

#[derive(Args)]
pub(super) struct Names {
    #[arg(value_name = "NAME", required = true, value_parser = name::class)]
    names: Vec<String>,
    #[command(flatten)]
    format: Format,
}

impl Names {
    fn each(self, table: Table, edit: fn(RowKey) -> change::Kind) -> (Vec<change::Kind>, Format) {
        let key = |name| edit(RowKey { table: table.into(), name });
        (self.names.into_iter().map(key).collect(), self.format)
    }
}

/// What differs from one table to the next.
pub(crate) trait NewRow: Args {
    const TABLE: Table;
    /// What to say when the table is empty.
    const EMPTY: &str;

    fn row(self) -> Kind;

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)>;
}

pub(crate) async fn run<A: NewRow>(Noun { action, connect }: Noun<A>) -> Result<()> {
    act(connect.admin().await?, action).await
}

pub(super) async fn act<A: NewRow>(admin: Admin, action: Action<A>) -> Result<()> {
    let (edits, format) = match action {
        Action::List { local, format } => {
            let (objects, table) = A::list(&admin, local).await?;
            return format.list(objects, table, A::EMPTY).await;
        }
        Action::Add { row, replace, format } => {
            let applied = add(&admin, Row { kind: Some(row.row()) }, replace).await?;
            return super::tables::show(&applied, false, &format).await;
        }
        Action::Rm(names) => names.each(A::TABLE, change::Kind::Remove),
        Action::Enable(names) => names.each(A::TABLE, change::Kind::Enable),
        Action::Disable(names) => names.each(A::TABLE, change::Kind::Disable),
    };
    super::tables::show(&admin.apply(request(edits, false)).await?, false, &format).await
}

pub(super) fn request(
    edits: impl IntoIterator<Item = change::Kind>,
    dry_run: bool,
) -> ApplyRequest {
    let changes = edits.into_iter().map(|edit| Change { kind: Some(edit) }).collect();
    ApplyRequest { changes, dry_run, ..ApplyRequest::default() }
}

pub(super) async fn add(admin: &Admin, row: Row, replace: bool) -> Result<ApplyResponse> {
    let put = change::Kind::Put(row.clone());
    if replace {
        return admin.apply(request([put], false)).await;
    }
    let refused = match admin.apply(request([change::Kind::Add(row)], false)).await {
        Err(error) if error.is::<Refusal>() => error,
        other => return other,
    };
    // If replacing would be allowed, all that stands in the way is the row of that name.
    let trial = admin.apply(request([put], true)).await?;
    let Some(difference) = trial.differences.first() else { return Err(refused) };
    let change = tables::describe(difference, true);
    bail!(Usage(format!("a different row already exists with that name; --replace {change}")))
}

pub(super) fn as_json<T: Clone>(rows: &[T], kind: fn(T) -> Kind) -> Vec<Value> {
    rows.iter().map(|row| Shown::of(&kind(row.clone())).json()).collect()
}

pub(super) fn state(disabled: bool) -> String {
    if disabled { "disabled" } else { "enabled" }.into()
}

const TERMINALS: &str = "Terminals";
const AUDITED: &str = "Audited classes";

#[derive(Args)]
#[command(after_help = "\
Modes:
  exec    Run the command for each message or connection: standard input in, standard output back
  lines   Keep it running: one line in, one line back
  native  It attaches by itself, through a client library
  tcp     It listens on $PORT, and connections to the class are joined to it
  batch   It submits a job to another scheduler, and a process attaches later

Examples:
  trunkline class add upper -- tr a-z A-Z
  trunkline class add upper --replace --on n2 --max 8 -- tr a-z A-Z
  trunkline class add web --mode tcp -- sh -c 'exec python3 -m http.server $PORT'")]
pub struct NewClass {
    /// The name that programs will call
    #[arg(value_parser = name::class)]
    name: String,
    /// How the command serves: exec, lines, native, tcp or batch [default: exec]
    #[arg(long, value_parser = tables::mode)]
    mode: Option<Mode>,
    /// Start it only on this node, or on the nodes of this LID [default: every node]
    #[arg(long, value_name = "PLACE", value_parser = name::place)]
    on: Option<String>,
    /// The most processes to start on each node [default: 4]
    #[arg(long, value_name = "N")]
    max: Option<u32>,
    /// Idle processes to keep ready on each node
    #[arg(long, value_name = "N", default_value_t = 0)]
    min_idle: u32,
    /// Retire idle processes above this number at once [default: as --max]
    #[arg(long, value_name = "N")]
    max_idle: Option<u32>,
    /// Retire a process that has been idle this long [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = duration::millis)]
    idle_timeout: Option<u64>,
    /// Give up on a process that is not ready after this long [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = duration::millis)]
    start_timeout: Option<u64>,
    /// Add a variable to the command's environment; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = super::pair)]
    env: Vec<(String, String)>,
    /// The command's working directory on the nodes [default: the node's]
    #[arg(long)]
    dir: Option<String>,
    /// The operating system user that runs the command [default: the node's]
    #[arg(long, value_name = "USER")]
    run_as: Option<String>,
    /// The classes that its processes may send to; * stands for any run of characters [default: none]
    #[arg(long, value_name = "PATTERN,...", value_delimiter = ',')]
    call: Vec<String>,
    /// Store its messages, and deliver each until a worker finishes it
    #[arg(long, help_heading = AUDITED)]
    audited: bool,
    /// Park a message that has failed this often [default: 5]
    #[arg(long, value_name = "N", help_heading = AUDITED)]
    max_attempts: Option<u32>,
    /// Count an attempt as failed if its worker holds it this long [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = duration::millis, help_heading = AUDITED)]
    lease: Option<u64>,
    /// Wait this long after a message's first failure, and twice as long after the next [default: 500ms]
    #[arg(long, value_name = "TIME", value_parser = duration::millis, help_heading = AUDITED)]
    retry_delay: Option<u64>,
    /// Recognize a repeated --id for this long [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = duration::millis, help_heading = AUDITED)]
    id_window: Option<u64>,
    /// Keep finished messages for this long [default: 7d]
    #[arg(long, value_name = "TIME", value_parser = duration::millis, help_heading = AUDITED)]
    max_age: Option<u64>,
    /// Keep this much; when all of it is unfinished, refuse new messages [default: 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = tables::size, help_heading = AUDITED)]
    max_bytes: Option<u64>,
    /// Keep the workers' replies in the history too
    #[arg(long, help_heading = AUDITED)]
    audit_replies: bool,
    /// From 0 to 99. A terminal's user may choose it only if that is in the user's range
    #[arg(long, value_name = "N", help_heading = TERMINALS)]
    level: Option<u32>,
    /// Let a user have it at one terminal at a time
    #[arg(long, help_heading = TERMINALS)]
    one_terminal: bool,
    /// The stations that its processes may send to, read from and control [default: none]
    #[arg(long, value_name = "PATTERN,...", value_delimiter = ',', help_heading = TERMINALS)]
    stations: Vec<String>,
    #[arg(hide = true, value_name = "CMD", value_parser = super::stray_command)]
    _stray: Vec<String>,
    /// The command and its arguments; leave it out if you start the processes yourself
    #[arg(last = true, value_name = "CMD")]
    command: Vec<String>,
}

impl NewRow for NewClass {
    const TABLE: Table = Table::Class;
    const EMPTY: &str = "no classes; add one, as with `trunkline class add upper -- tr a-z A-Z`";

    fn row(self) -> Kind {
        Kind::Class(Class {
            name: self.name,
            command: self.command,
            mode: self.mode.unwrap_or_default().into(),
            on: self.on.unwrap_or_default(),
            max: self.max,
            min_idle: self.min_idle,
            max_idle: self.max_idle,
            idle_timeout_ms: self.idle_timeout,
            start_timeout_ms: self.start_timeout,
            disabled: false,
            env: self.env.into_iter().collect(),
            dir: self.dir.unwrap_or_default(),
            run_as: self.run_as.unwrap_or_default(),
            call: self.call,
            audited: self.audited,
            max_attempts: self.max_attempts,
            lease_ms: self.lease,
            retry_delay_ms: self.retry_delay,
            id_window_ms: self.id_window,
            max_age_ms: self.max_age,
            max_bytes: self.max_bytes,
            level: self.level,
            one_terminal: self.one_terminal,
            stations: self.stations,
            audit_replies: self.audit_replies,
        })
    }

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)> {
        let classes = admin.tables(local).await?.classes;
        let rows = classes.iter().map(|class| {
            [
                class.name.clone(),
                state(class.disabled),
                tables::mode_name(class.mode()).to_owned()
                    + if class.audited { ",audited" } else { "" },
                if class.on.is_empty() { "*".into() } else { class.on.clone() },
                class.most().to_string(),
                shell_words(&class.command),
            ]
        });
        let table = output::Table::new(["NAME", "STATE", "MODE", "ON", "MAX", "COMMAND"], rows);
        Ok((as_json(&classes, Kind::Class), table))
    }
}

#[derive(Args)]
#[command(after_help = "Example:\n  trunkline lid add gpu n2 n3")]
pub struct NewLid {
    /// The name of the group
    #[arg(value_parser = name::place)]
    name: String,
    /// Its nodes, separated by spaces or commas
    #[arg(value_name = "NODE", required = true, value_parser = node_list)]
    nodes: Vec<NodeList>,
}

type NodeList = Vec<String>;

fn node_list(text: &str) -> Result<NodeList, name::BadName> {
    text.split([',', ' ']).filter(|node| !node.is_empty()).map(name::place).collect()
}

impl NewRow for NewLid {
    const TABLE: Table = Table::Lid;
    const EMPTY: &str = "no LIDs; name a group of nodes, as with `trunkline lid add gpu n2 n3`";

    fn row(self) -> Kind {
        Kind::Lid(Lid { name: self.name, nodes: self.nodes.concat(), disabled: false })
    }

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)> {
        let lids = admin.tables(local).await?.lids;
        let asked = admin.status(true).await?.node;
        let view = |lid: &Lid| if lid.nodes.contains(&asked) { "host" } else { "linked" };
        let mut objects = as_json(&lids, Kind::Lid);
        for (object, lid) in objects.iter_mut().zip(&lids) {
            object["view"] = view(lid).into();
            object["seen_from"] = asked.as_str().into();
        }
        let rows = lids.iter().map(|lid| {
            [lid.name.clone(), state(lid.disabled), view(lid).into(), lid.nodes.join(",")]
        });
        let heading = ["NAME", "STATE", &format!("VIEW({asked})"), "NODES"];
        Ok((objects, output::Table::new(heading, rows)))
    }
}
