//! `status`, `ps`, `host`, `stop` and `logs`: the running cluster.

use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use serde_json::{Value, json};
use trunkline_proto::{
    level::stated_level,
    name::{self, SpecificName},
    v1::{LogLine, LogsRequest, NodeStatus, ProcessStatus, StatusResponse},
};

use crate::{
    Connect,
    output::{self, Format, Table, age, note, one_line},
};

#[derive(clap::Args)]
pub struct Status {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Status {
    pub(crate) async fn run(self) -> Result<()> {
        let status = self.connect.admin().await?.status(false).await?;
        if self.format.is_json() {
            output::line(format!("{:#}", status_json(&status))).await
        } else {
            output::write(status_text(&status)).await
        }
    }
}

/// How many voters are up, and how many there are.
fn voters(status: &StatusResponse) -> (usize, usize) {
    let voters = status.nodes.iter().filter(|node| node.voter);
    (voters.clone().filter(|node| node.up).count(), voters.count())
}

/// A leader takes a moment to notice that it is alone, so the voters are counted too.
fn has_quorum(status: &StatusResponse) -> bool {
    let (up, all) = voters(status);
    !status.leader.is_empty() && up * 2 > all
}

pub(super) fn status_json(status: &StatusResponse) -> Value {
    let node = |node: &NodeStatus| {
        json!({
            "name": node.name,
            "incarnation": node.incarnation,
            "up": node.up,
            "draining": node.draining,
            "voter": node.voter,
            "version": node.version,
            "level": node.up.then(|| stated_level(node.level)),
            "clock_skew_ms": (node.level != 0).then_some(node.clock_skew_ms),
            "disk_full": node.disk_full,
            "catching_up": node.catching_up,
            "journal_bytes": node.journal_bytes,
            "damaged_files": node.damaged_files,
            "listen": node.listen,
            "revision": node.revision,
            "trunks": node.trunks,
            "processes": node.processes,
            "pending": node.pending,
            "memory_bytes": node.memory_bytes,
            "memory_budget_bytes": node.memory_budget_bytes,
            "late_replies": node.late_replies,
        })
    };
    json!({
        "cluster_id": status.cluster_id,
        "node": status.node,
        "leader": Some(&status.leader).filter(|leader| !leader.is_empty()),
        "journal_leader": Some(&status.journal_leader).filter(|leader| !leader.is_empty()),
        "level": stated_level(status.level),
        "quorum": has_quorum(status),
        "nodes": status.nodes.iter().map(node).collect::<Value>(),
    })
}

pub(super) fn node_state(node: &NodeStatus) -> &'static str {
    match (node.up, node.draining) {
        (false, _) => "down",
        (true, false) => "up",
        (true, true) => "draining",
    }
}

pub(super) fn role(node: &NodeStatus, status: &StatusResponse) -> &'static str {
    match node.voter {
        true if node.up && node.name == status.leader => "leader",
        true => "voter",
        false => "learner",
    }
}

pub(super) fn status_text(status: &StatusResponse) -> String {
    let (up, all) = voters(status);
    let health = if has_quorum(status) {
        let journal = match status.journal_leader.as_str() {
            "" => "; the journal has no leader".into(),
            same if same == status.leader => String::new(),
            other => format!("; {other} leads the journal"),
        };
        format!("{} leads, and {up} of {all} voters are up{journal}", status.leader)
    } else {
        let why = if up * 2 > all { ", and an election is under way" } else { "" };
        format!(
            "no quorum: {up} of {all} voters are up{why}; messages flow, but the tables cannot change, and audited messages wait"
        )
    };
    let rows = status.nodes.iter().map(|node| {
        let known = |text: String| if node.up { text } else { String::new() };
        [
            node.name.clone(),
            node_state(node).into(),
            role(node, status).into(),
            node.incarnation.to_string(),
            node.listen.clone(),
            node.trunks.join(","),
            known(node.processes.to_string()),
            known(node.pending.to_string()),
            known(ByteSize(node.memory_bytes).to_string().replace(' ', "")),
            node.version.clone(),
            known(stated_level(node.level).to_string()),
            if node.level == 0 { String::new() } else { skew(node.clock_skew_ms) },
        ]
    });
    let heading = [
        "NODE",
        "STATE",
        "ROLE",
        "INCARNATION",
        "ADDRESS",
        "REACHES",
        "PROCESSES",
        "PENDING",
        "MEMORY",
        "VERSION",
        "LEVEL",
        "SKEW",
    ];
    let title = format!("Cluster {}, as {} sees it", status.cluster_id, status.node);
    let summary = [title, health].into_iter().chain(upgrade(status)).chain(troubles(status));
    let summary: String = summary.map(|line| one_line(&line) + "\n").collect();
    format!("{summary}\n{}", Table::new(heading, rows).render())
}

/// A line for each thing that keeps a node from doing its part.
fn troubles(status: &StatusResponse) -> Vec<String> {
    let most = ByteSize(status.nodes.iter().map(|node| node.journal_bytes).max().unwrap_or(0));
    let mut lines = Vec::new();
    for node in &status.nodes {
        let name = &node.name;
        if node.catching_up && !status.journal_leader.is_empty() {
            let own = ByteSize(node.journal_bytes);
            lines.push(format!("{name} is catching up, with {own} of {most} of the journal"));
        }
        if node.damaged_files > 0 {
            let files = node.damaged_files;
            lines
                .push(format!("{name} is mending damaged files ({files}); see `trunkline events`"));
        }
        if node.disk_full {
            lines.push(format!("{name}'s disk is full, so it refuses audited messages; make room"));
        }
    }
    lines
}

/// What an upgrade waits for, if one is under way.
fn upgrade(status: &StatusResponse) -> Option<String> {
    let level = stated_level(status.level);
    let supports_more = |node: &&NodeStatus| node.level > level;
    status.nodes.iter().find(supports_more)?;
    let others = status.nodes.iter().filter(|node| !supports_more(node));
    let awaited = others.map(|node| node.name.as_str()).collect::<Vec<_>>().join(", ");
    Some(match awaited.as_str() {
        "" => format!("the cluster is at level {level}, and about to rise"),
        _ => {
            format!("the cluster stays at level {level} until these are upgraded and up: {awaited}")
        }
    })
}

/// How far a clock is ahead. Less than a second cannot be told from the time on the way.
fn skew(ms: i64) -> String {
    match ms {
        -999..=999 => "0s".into(),
        _ => format!(
            "{}{}",
            if ms > 0 { '+' } else { '-' },
            age(Duration::from_millis(ms.unsigned_abs()))
        ),
    }
}

#[derive(clap::Args)]
pub struct Ps {
    /// List only the processes of this class
    #[arg(value_parser = name::class)]
    class: Option<String>,
    /// Also list clients that only send
    #[arg(short, long)]
    all: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Ps {
    pub(crate) async fn run(self) -> Result<()> {
        let class = self.class.unwrap_or_default();
        let listed = self.connect.admin().await?.processes(&class, self.all).await?;
        warn_of(&listed.unreachable, "processes");
        let heading = [
            "NAME",
            "USER",
            "STATE",
            "STARTED",
            "FREE",
            "WORKING",
            "CONNECTIONS",
            "RECEIVED",
            "AGE",
        ];
        let table = Table::new(heading, listed.processes.iter().map(process_row));
        let of = if class.is_empty() { class } else { format!(" of {class}") };
        let empty = format!("no processes{of}; a call starts one, and so does `trunkline serve`");
        self.format.list(listed.processes.iter().map(process_json).collect(), table, &empty).await
    }
}

fn process_row(process: &ProcessStatus) -> [String; 9] {
    let state = if process.working + process.connections > 0 { "busy" } else { "idle" };
    [
        process.name.clone(),
        process.user.clone(),
        if process.stopping { "stopping" } else { state }.into(),
        if process.launched { "by-node" } else { "by-hand" }.into(),
        process.free_slots.to_string(),
        process.working.to_string(),
        process.connections.to_string(),
        process.received.to_string(),
        age(Duration::from_millis(process.age_ms)),
    ]
}

pub(super) fn process_json(process: &ProcessStatus) -> Value {
    json!({
        "name": process.name,
        "class": process.class,
        "node": process.node,
        "user": process.user,
        "free_slots": process.free_slots,
        "working": process.working,
        "pending": process.pending,
        "connections": process.connections,
        "received": process.received,
        "age_ms": process.age_ms,
        "launched": process.launched,
        "stopping": process.stopping,
    })
}

pub(super) fn warn_of(unreachable: &[String], missing: &str) {
    if !unreachable.is_empty() {
        note(format!(
            "warning: no answer from {}, whose {missing} are missing",
            unreachable.join(", ")
        ));
    }
}

#[derive(clap::Args)]
pub struct Host {
    /// The node to describe [default: the one that is asked]
    #[arg(value_parser = name::place)]
    node: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Host {
    pub(crate) async fn run(self) -> Result<()> {
        let host = self.connect.admin().await?.host(&self.node.unwrap_or_default()).await?;
        if self.format.is_json() {
            let object = json!({ "node": host.node, "platform": host.platform, "lids": host.lids });
            return output::line(format!("{object:#}")).await;
        }
        let row = [host.node, host.platform, host.lids.join(",")];
        output::write(Table::new(["NODE", "PLATFORM", "LIDS"], [row]).render()).await
    }
}

#[derive(clap::Args)]
pub struct Stop {
    /// The process's name, as `trunkline ps` lists it
    process: SpecificName,
    #[command(flatten)]
    connect: Connect,
}

impl Stop {
    pub(crate) async fn run(self) -> Result<()> {
        self.connect.admin().await?.stop(&self.process).await?;
        note(format!("asked {} to finish its work and stop", self.process));
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Logs {
    /// The class whose processes wrote the lines
    #[arg(value_parser = name::class)]
    class: String,
    /// Go on printing new lines, until Ctrl-C
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Logs {
    const POLL: Duration = Duration::from_millis(250);

    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let mut request = LogsRequest { class: self.class.clone(), ..LogsRequest::default() };
        let mut unreachable = Vec::new();
        loop {
            let mut logs = admin.logs(&request).await?;
            if logs.unreachable != unreachable {
                unreachable = logs.unreachable;
                warn_of(&unreachable, "lines");
            }
            output::write(logs.lines.iter().map(|line| self.show(line)).collect::<String>())
                .await?;
            if !self.follow {
                if logs.lines.is_empty() {
                    note(format!("no lines from processes that nodes started for {}", self.class));
                }
                return Ok(());
            }
            // A node's numbers start lower if its clock was set back before a restart.
            logs.lines.sort_by_key(|line| line.sequence);
            request.after.extend(logs.lines.into_iter().map(|line| (line.node, line.sequence)));
            tokio::time::sleep(Self::POLL).await;
        }
    }

    fn show(&self, line: &LogLine) -> String {
        let time = output::time(line.unix_ms);
        let LogLine { node, process, text, .. } = line;
        if self.format.is_json() {
            let object = json!({ "time": time, "node": node, "process": process, "text": text });
            return format!("{object}\n");
        }
        let source = if process.is_empty() { node } else { process };
        one_line(&format!("{time} {source} {}", text.replace('\t', "    "))) + "\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cluster(leader: &str, up: [bool; 3]) -> StatusResponse {
        let node =
            |(n, up)| NodeStatus { name: format!("n{n}"), up, voter: true, ..Default::default() };
        let nodes = (1..).zip(up).map(node).collect();
        StatusResponse { leader: leader.into(), nodes, ..Default::default() }
    }

    #[test]
    fn a_quorum_is_a_leader_and_most_voters() {
        let healthy = cluster("n1", [true, true, false]);
        assert_eq!(status_json(&healthy)["quorum"], true);
        assert_eq!(status_json(&healthy)["nodes"][2]["up"], false);
        assert!(status_text(&healthy).contains("n1 leads, and 2 of 3 voters are up"));

        let alone = cluster("n1", [true, false, false]);
        assert_eq!(status_json(&alone)["quorum"], false);
        assert!(status_text(&alone).contains("no quorum: 1 of 3"));

        let electing = status_json(&cluster("", [true; 3]));
        assert_eq!((&electing["leader"], &electing["quorum"]), (&Value::Null, &json!(false)));
    }
}
