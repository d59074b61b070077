//! `drain`, `dump`, `events` and `history`: running a cluster.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Map, Value, json};
use trunkline_client::Disposition;
use trunkline_proto::{
    name,
    v1::{DrainRequest, Event, EventsRequest, ProcessStatus, Revision},
};

use super::{
    inspect::{process_json, status_json, warn_of},
    nad::path_json,
};
use crate::{
    Connect, duration, exit,
    output::{self, Format, Table, note, one_line},
    tables::{self, Shown},
};

#[derive(clap::Args)]
pub struct Drain {
    /// Its name, as `trunkline status` lists it
    #[arg(value_parser = name::place)]
    node: String,
    /// How long work in hand may take to finish [default: the node's --drain-timeout]
    #[arg(long, alias = "deadline", value_name = "TIME", value_parser = duration::timeout)]
    timeout: Option<Duration>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Drain {
    pub(crate) async fn run(self) -> Result<()> {
        let timeout_ms = self.timeout.map_or(0, |timeout| timeout.as_millis() as u32);
        let request = DrainRequest { node: self.node.clone(), timeout_ms };
        let report = self.connect.admin().await?.drain(&request).await?;
        if self.format.is_json() {
            let cut_off: Value = report.cut_off.iter().map(process_json).collect();
            let object =
                json!({ "node": self.node, "took_ms": report.took_ms, "cut_off": cut_off });
            return output::line(format!("{object:#}")).await;
        }
        let mut text =
            format!("{} has stopped, after {:?}", self.node, Duration::from_millis(report.took_ms));
        if report.cut_off.is_empty() {
            text += "; nothing was cut off";
        }
        for ProcessStatus { name, working, pending, connections, .. } in &report.cut_off {
            text += &format!(
                "\ncut off {}: {working} in hand, {pending} sends pending, {connections} connections",
                one_line(name)
            );
        }
        output::line(text).await
    }
}

#[derive(clap::Args)]
pub struct Dump {
    /// Its name, as `trunkline status` lists it
    #[arg(value_parser = name::place)]
    node: String,
    /// A dump is always JSON
    #[arg(short, long = "output", value_name = "FORMAT", value_parser = ["json"], hide = true)]
    _output: Option<String>,
    #[command(flatten)]
    connect: Connect,
}

impl Dump {
    pub(crate) async fn run(self) -> Result<()> {
        let dump = self.connect.admin().await?.dump(self.node.clone()).await?;
        let rows = tables::rows(&dump.tables.unwrap_or_default())
            .map(|row| Shown::of(&row))
            .collect::<Vec<_>>();
        let status = status_json(&dump.status.unwrap_or_default());
        let object = json!({
            "node": self.node,
            "cluster_id": status["cluster_id"],
            "leader": status["leader"],
            "status": status["nodes"][0],
            "internals": dump.internals,
            "tables": rows.iter().map(|row| (row.path(), row.json())).collect::<Map<_, _>>(),
            "processes": dump.processes.iter().map(process_json).collect::<Value>(),
            "paths": dump.paths.iter().map(path_json).collect::<Value>(),
            "events": dump.events.iter().map(event_json).collect::<Value>(),
        });
        output::line(format!("{object:#}")).await
    }
}

#[derive(clap::Args)]
pub struct Events {
    /// Print what has happened so far, and exit
    #[arg(long)]
    no_follow: bool,
    /// Follow, as without it
    #[arg(short, long = "follow", hide = true, conflicts_with = "no_follow")]
    _follow: bool,
    /// Only events of these kinds
    #[arg(long, value_name = "KIND,...", value_delimiter = ',', value_parser = KINDS.to_vec())]
    kind: Vec<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

const KINDS: &[&str] = &[
    "node", "leader", "member", "trunk", "path", "table", "process", "drain", "queue", "admin",
    "refusal",
];

fn is_forbidden(error: &anyhow::Error) -> bool {
    exit::failure(error).is_some_and(|failure| failure.disposition() == Disposition::NotPermitted)
}

impl Events {
    const POLL: Duration = Duration::from_millis(250);

    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let (mut request, mut unreachable) = (EventsRequest::default(), Vec::new());
        let mut read = admin.events(&request).await?;
        loop {
            if read.unreachable != unreachable {
                unreachable = read.unreachable;
                warn_of(&unreachable, "events");
            }
            read.events.retain(|event| self.kind.is_empty() || self.kind.contains(&event.kind));
            output::write(read.events.iter().map(|event| self.show(event)).collect::<String>())
                .await?;
            if self.no_follow {
                return Ok(());
            }
            request.after = read.after;
            let mut lost = false;
            read = loop {
                tokio::time::sleep(Self::POLL).await;
                match admin.events(&request).await {
                    Ok(read) => break read,
                    Err(error) if is_forbidden(&error) => return Err(error),
                    Err(error) if !std::mem::replace(&mut lost, true) => {
                        note(format!("lost the cluster, and will keep trying: {error:#}"));
                    }
                    Err(_) => {}
                }
            };
        }
    }

    fn show(&self, event: &Event) -> String {
        let Event { unix_ms, node, kind, text } = event;
        match self.format.is_json() {
            true => format!("{}\n", event_json(event)),
            false => one_line(&format!("{} {node} {kind:7} {text}", output::time(*unix_ms))) + "\n",
        }
    }
}

fn event_json(Event { unix_ms, node, kind, text }: &Event) -> Value {
    json!({ "time": output::time(*unix_ms), "node": node, "kind": kind, "text": text })
}

#[derive(clap::Args)]
pub struct History {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl History {
    pub(crate) async fn run(self) -> Result<()> {
        let (mut objects, mut lines) = (Vec::new(), Vec::new());
        for entry in self.connect.admin().await?.history().await? {
            let Revision { revision, unix_ms, user, author, node, summary } = entry;
            let time = output::time(unix_ms);
            objects.push(json!({
                "revision": revision,
                "time": time,
                "user": user,
                "author": author,
                "node": node,
                "summary": summary,
            }));
            lines.push([revision.to_string(), time, user, author, node, summary]);
        }
        let table = Table::new(["REVISION", "TIME", "USER", "AUTHOR", "NODE", "CHANGE"], lines);
        self.format.list(objects, table, "no changes").await
    }
}
