//! `nad`: the NAD table, and the paths that it gives.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use trunkline_proto::{
    name,
    v1::{Nad, PathError, PathState, PathStatus, Row, Table, row::Kind},
};

use super::{
    inspect::warn_of,
    rows::{self, Action, NewRow},
};
use crate::{
    Admin, Connect, Usage,
    output::{self, Format, one_line},
    tables,
};

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Nads {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Subcommand)]
enum Verb {
    #[command(flatten)]
    Row(Action<NewNad>),
    /// Change some settings of one, and keep the rest
    #[command(after_help = "\
Examples:
  trunkline nad set n2-1 --trunks fast --priority 10
  trunkline nad set n1-1 --relay        # nodes that cannot dial each other go through n1")]
    Set {
        #[arg(value_parser = name::class)]
        name: String,
        #[command(flatten)]
        settings: Settings,
        #[command(flatten)]
        format: Format,
    },
    /// Show each path between two nodes: its state, round trip, counters and errors
    #[command(after_help = "\
States:
  active        It carries the messages between its two nodes
  standby       It answers, and is not in use
  down          It does not answer
  disabled      One of its NADs is disabled
  barred        Its access codes do not agree
  unregistered  One of its NADs has no address yet
  unknown       The node that dials it did not answer

VIA names the NAD of a relay. Such a path is taken only while no direct one works.
SENT and RECEIVED count frames, since the start of the node that dials.")]
    Paths {
        /// Only the paths of this node
        #[arg(value_parser = name::place)]
        node: Option<String>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
struct Settings {
    /// The named networks that it is on; '' for all [default: all]
    #[arg(long, alias = "trunk", value_name = "NAME,...", value_delimiter = ',')]
    trunks: Option<Vec<String>>,
    /// Messages take the live path whose two NADs have the highest sum [default: 0]
    #[arg(long, value_name = "N")]
    priority: Option<u32>,
    /// Four hexadecimal digits, which must agree at both ends; a 0 agrees with any [default: 0000]
    #[arg(long, value_name = "CODE", value_parser = tables::access_code)]
    access_code: Option<u32>,
    /// Let its node pass traffic on, between nodes that cannot dial each other
    #[arg(long)]
    relay: bool,
    /// Take that back
    #[arg(long, conflicts_with = "relay")]
    no_relay: bool,
}

impl Settings {
    fn over(self, nad: Nad) -> Kind {
        let mut trunks = self.trunks.unwrap_or(nad.trunks);
        trunks.retain(|trunk| !trunk.is_empty());
        let priority = self.priority.unwrap_or(nad.priority);
        let access_code = self.access_code.unwrap_or(nad.access_code);
        let relay = self.relay || (nad.relay && !self.no_relay);
        Kind::Nad(Nad { trunks, priority, access_code, relay, ..nad })
    }
}

#[derive(Args)]
#[command(after_help = "Example:\n  trunkline nad add n1-spare --node n1 --address 10.1.0.1:7500")]
struct NewNad {
    /// The name of the row. A node's own listeners are NODE-1, NODE-2 and so on
    #[arg(value_parser = name::place)]
    name: String,
    /// The node that listens there
    #[arg(long, value_parser = name::place)]
    node: String,
    /// What other nodes dial; a node fills it in for its own listeners
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    #[command(flatten)]
    settings: Settings,
}

impl NewRow for NewNad {
    const TABLE: Table = Table::Nad;
    const EMPTY: &str = "no NADs; each node registers its own when it joins";

    fn row(self) -> Kind {
        let address = self.address.unwrap_or_default();
        self.settings.over(Nad { name: self.name, node: self.node, address, ..Nad::default() })
    }

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)> {
        let nads = admin.tables(local).await?.nads;
        let lines = nads.iter().map(|nad| {
            [
                nad.name.clone(),
                rows::state(nad.disabled),
                nad.node.clone(),
                nad.address.clone(),
                trunks(&nad.trunks),
                nad.priority.to_string(),
                format!("{:04X}", nad.access_code),
                if nad.relay { "yes" } else { "no" }.into(),
            ]
        });
        let heading = ["NAME", "STATE", "NODE", "ADDRESS", "TRUNKS", "PRIORITY", "CODE", "RELAY"];
        Ok((rows::as_json(&nads, Kind::Nad), output::Table::new(heading, lines)))
    }
}

impl Nads {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        match self.verb {
            Verb::Row(action) => rows::act(admin, action).await,
            Verb::Set { name, settings, format } => {
                let nad = admin.tables(false).await?.nads.into_iter().find(|nad| nad.name == name);
                let unknown = || Usage(format!("no NAD is named {name}; see `trunkline nad list`"));
                let row = Row { kind: Some(settings.over(nad.ok_or_else(unknown)?)) };
                super::tables::show(&rows::add(&admin, row, true).await?, false, &format).await
            }
            Verb::Paths { node, format } => list_paths(&admin, node, &format).await,
        }
    }
}

async fn list_paths(admin: &Admin, node: Option<String>, format: &Format) -> Result<()> {
    let mut listed = admin.paths().await?;
    warn_of(&listed.unreachable, "measurements");
    listed
        .paths
        .retain(|path| node.iter().all(|node| [&path.from_node, &path.to_node].contains(&node)));
    let lines = listed.paths.iter().map(|path| {
        [
            path.from_nad.clone(),
            path.to_nad.clone(),
            state(path),
            path.address.clone(),
            trunks(&path.trunks),
            path.priority.to_string(),
            path.round_trip_us.map(|us| format!("{:.2}ms", us as f64 / 1e3)).unwrap_or_default(),
            path.frames_sent.to_string(),
            path.frames_received.to_string(),
            path.uses.to_string(),
            path.failures.to_string(),
            path.via.clone(),
        ]
    });
    let heading = [
        "FROM", "TO", "STATE", "ADDRESS", "TRUNKS", "PRIORITY", "RTT", "SENT", "RECEIVED", "USES",
        "FAILURES", "VIA",
    ];
    let empty = "no paths; a path needs NADs of two nodes on one trunk";
    let objects = listed.paths.iter().map(path_json).collect();
    format.list(objects, output::Table::new(heading, lines), empty).await?;
    for path in listed.paths.iter().filter(|path| !path.errors.is_empty() && !format.is_json()) {
        let errors = path.errors.iter().map(|PathError { unix_ms, count, text }| {
            let times = if *count > 1 { format!(" ({count} times)") } else { String::new() };
            format!("  {} {}{times}\n", output::time(*unix_ms), one_line(text))
        });
        let via = if path.via.is_empty() { String::new() } else { format!(" via {}", path.via) };
        let title = one_line(&format!("Errors from {} to {}{via}:", path.from_nad, path.to_nad));
        output::write(format!("\n{title}\n{}", errors.collect::<String>())).await?;
    }
    Ok(())
}

fn trunks(trunks: &[String]) -> String {
    if trunks.is_empty() { "*".into() } else { trunks.join(",") }
}

fn state(path: &PathStatus) -> String {
    match path.state() {
        PathState::Unspecified => "unknown".into(),
        state => state.as_str_name().trim_start_matches("PATH_STATE_").to_ascii_lowercase(),
    }
}

pub(super) fn path_json(path: &PathStatus) -> Value {
    let error = |error: &PathError| json!({ "time": output::time(error.unix_ms), "count": error.count, "text": error.text });
    json!({
        "from_node": path.from_node,
        "from_nad": path.from_nad,
        "to_node": path.to_node,
        "to_nad": path.to_nad,
        "via": Some(&path.via).filter(|via| !via.is_empty()),
        "state": state(path),
        "address": path.address,
        "trunks": path.trunks,
        "priority": path.priority,
        "access_code": format!("{:04X}", path.access_code),
        "round_trip_us": path.round_trip_us,
        "frames_sent": path.frames_sent,
        "frames_received": path.frames_received,
        "uses": path.uses,
        "failures": path.failures,
        "errors": path.errors.iter().map(error).collect::<Value>(),
    })
}
