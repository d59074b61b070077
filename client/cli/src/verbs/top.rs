//! `top` and `log-level`: watching the cluster as it runs.

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use anyhow::Result;
use serde_json::{Value, json};
use trunkline_proto::{
    name,
    v1::{
        ClassStats, Histogram, ListQueuesRequest, SetLogLevelRequest, StatsRequest, StatsResponse,
    },
};

use super::inspect::{status_text, warn_of};
use crate::{
    Admin, Connect,
    admin::{inspect, journal},
    duration,
    output::{self, Format, Table, micros},
};

/// Moves a terminal's cursor home, and clears all below.
const CLEAR: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
pub struct Top {
    /// How long each picture covers
    #[arg(short = 'd', long, value_name = "TIME", default_value = "1s", value_parser = duration::timeout)]
    interval: Duration,
    /// How many pictures to show [default: until Ctrl-C at a terminal, and otherwise one]
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

/// One class, over all nodes and one interval.
#[derive(Default)]
struct Row {
    sends: u64,
    failures: u64,
    duration: Histogram,
    wait: Histogram,
    waiting: u64,
    processes: u32,
    slots: u64,
    busy: u64,
}

fn rows(before: &StatsResponse, now: &StatsResponse) -> BTreeMap<String, Row> {
    let (mut rows, none) = (BTreeMap::<_, Row>::new(), ClassStats::default());
    for node in &now.nodes {
        // Of a node that was not there before, or has restarted, no rate is known yet.
        let earlier = before
            .nodes
            .iter()
            .find(|old| (&old.node, old.incarnation) == (&node.node, node.incarnation));
        for class in &node.classes {
            let old = earlier.map_or(class, |old| {
                old.classes.iter().find(|old| old.class == class.class).unwrap_or(&none)
            });
            let row = rows.entry(class.class.clone()).or_default();
            for (disposition, count) in &class.sends {
                let new = count.saturating_sub(old.sends.get(disposition).copied().unwrap_or(0));
                row.sends += new;
                row.failures += if disposition == "SUCCESSFUL" { 0 } else { new };
            }
            let times = |times: &Option<Histogram>| times.clone().unwrap_or_default();
            row.duration.add_since(&times(&class.duration), &times(&old.duration));
            row.wait.add_since(&times(&class.wait), &times(&old.wait));
            row.waiting += u64::from(class.waiting);
            row.processes += class.processes;
            row.slots += class.slots;
            row.busy += class.slots.saturating_sub(class.free_slots);
        }
    }
    rows.retain(|class, row| row.sends > 0 || !trunkline_proto::name::is_built_in(class));
    rows
}

async fn stats(admin: &Admin) -> Result<(Instant, StatsResponse)> {
    Ok((
        Instant::now(),
        admin.ask(async |node| inspect(node).stats(StatsRequest { local: false }).await).await?,
    ))
}

impl Top {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let is_live = io::stdout().is_terminal() && !self.format.is_json();
        let mut before = stats(&admin).await?;
        for _ in 0..self.count.unwrap_or(if is_live { u64::MAX } else { 1 }) {
            tokio::time::sleep(self.interval).await;
            let now = stats(&admin).await?;
            let (mut rows, seconds) = (rows(&before.1, &now.1), (now.0 - before.0).as_secs_f64());
            let queues = admin.ask(async |node| {
                journal(node).list_queues(ListQueuesRequest { local: true }).await
            });
            for queue in queues.await?.queues {
                let row = rows.entry(queue.class).or_default();
                row.waiting = row.waiting.max(queue.depth.saturating_sub(row.busy));
            }
            let mut rows = Vec::from_iter(rows);
            rows.sort_by_key(|(_, row)| std::cmp::Reverse((row.sends, row.waiting)));
            before = now;
            if self.format.is_json() {
                let classes = rows.iter().map(|(class, row)| row.json(class, seconds));
                output::line(classes.collect::<Value>().to_string()).await?;
                continue;
            }
            let heading = [
                "CLASS",
                "SENDS/S",
                "FAILED/S",
                "P50",
                "P99",
                "WAIT-P99",
                "WAITING",
                "PROCESSES",
                "BUSY",
            ];
            let table =
                Table::new(heading, rows.iter().map(|(class, row)| row.cells(class, seconds)));
            let (clear, status) =
                (if is_live { CLEAR } else { "" }, status_text(&admin.status(false).await?));
            output::write(format!("{clear}{status}\n{}", table.render())).await?;
        }
        Ok(())
    }
}

impl Row {
    fn json(&self, class: &str, seconds: f64) -> Value {
        json!({
            "class": class,
            "sends_per_second": self.sends as f64 / seconds,
            "failures_per_second": self.failures as f64 / seconds,
            "p50_us": self.duration.quantile(0.5),
            "p99_us": self.duration.quantile(0.99),
            "wait_p99_us": self.wait.quantile(0.99),
            "waiting": self.waiting,
            "processes": self.processes,
            "slots": self.slots,
            "busy_slots": self.busy,
        })
    }

    fn cells(&self, class: &str, seconds: f64) -> [String; 9] {
        let rate = |count: u64| {
            format!("{:.*}", usize::from((count as f64) < 100.0 * seconds), count as f64 / seconds)
        };
        let time = |times: &Histogram, share| times.quantile(share).map(micros).unwrap_or_default();
        [
            class.into(),
            rate(self.sends),
            rate(self.failures),
            time(&self.duration, 0.5),
            time(&self.duration, 0.99),
            time(&self.wait, 0.99),
            self.waiting.to_string(),
            self.processes.to_string(),
            format!("{}/{}", self.busy, self.slots),
        ]
    }
}

#[derive(clap::Args)]
pub struct LogLevel {
    /// error, warn, info, debug or trace, or a filter such as trunkline=info,h2=debug [default: only show it]
    level: Option<String>,
    /// Only at this node [default: every node]
    #[arg(long, value_parser = name::place)]
    node: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl LogLevel {
    pub(crate) async fn run(self) -> Result<()> {
        let request = SetLogLevelRequest {
            node: self.node.unwrap_or_default(),
            filter: self.level.unwrap_or_default(),
        };
        let admin = self.connect.admin().await?;
        let set =
            admin.ask(async |node| inspect(node).set_log_level(request.clone()).await).await?;
        warn_of(&set.unreachable, "levels");
        let objects = set
            .filters
            .iter()
            .map(|(node, filter)| json!({ "node": node, "filter": filter }))
            .collect();
        let table =
            Table::new(["NODE", "FILTER"], set.filters.into_iter().map(<[String; 2]>::from));
        self.format.list(objects, table, "no node answered").await
    }
}
