//! `/metrics`, in Prometheus's text format. Everything is read when it is asked for.
//!
//! A label's value is a checked name, so none needs escaping.

use std::{
    collections::BTreeMap,
    fmt::{Display, Write},
};

use trunkline_proto::v1::{ClassStats, Failure, Histogram, PathState, PathStatus, QueueStatus};

use crate::{base::telemetry, bridges::trunks, state::Node};

/// Queues past this many are left out, as the switch leaves out classes.
const QUEUES: usize = 256;

#[derive(Default)]
struct Page(String);

impl Page {
    /// A counter if its name says so, and otherwise a gauge.
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        self.head(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn one(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn histogram<'a>(
        &mut self,
        name: &str,
        help: &str,
        all: impl IntoIterator<Item = (String, &'a Histogram)>,
    ) {
        self.head(name, "histogram", help);
        for (labels, times) in all {
            let (bucket, all) = (format!("{name}_bucket"), times.counts.iter().sum::<u64>());
            for (index, micros) in Histogram::bounds().enumerate() {
                let count: u64 = times.counts.iter().take(index + 1).sum();
                self.sample(&bucket, &format!(r#"{labels},le="{}""#, micros as f64 / 1e6), count);
            }
            self.sample(&bucket, &format!(r#"{labels},le="+Inf""#), all);
            self.sample(&format!("{name}_sum"), &labels, times.sum_us as f64 / 1e6);
            self.sample(&format!("{name}_count"), &labels, all);
        }
    }

    fn head(&mut self, name: &str, kind: &str, help: &str) {
        _ = writeln!(self.0, "# HELP trunkline_{name} {help}\n# TYPE trunkline_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        _ = match labels {
            "" => writeln!(self.0, "trunkline_{name} {value}"),
            _ => writeln!(self.0, "trunkline_{name}{{{labels}}} {value}"),
        };
    }
}

fn label(name: &str, value: &str) -> String {
    format!(r#"{name}="{value}""#)
}

pub(crate) async fn render(node: &Node) -> Result<String, Failure> {
    let mut page = Page::default();
    let (stats, status, load) =
        node.hub()?.with(|switch, _| (switch.stats(), switch.status(), switch.load()));
    let about =
        format!("{},{}", label("node", &node.name), label("version", env!("CARGO_PKG_VERSION")));
    page.family("info", "The node's name and release.", [(about, 1)]);
    page.one("draining", "Whether the node is draining.", u8::from(status.draining));
    page.one("memory_used_bytes", "What counts against the memory budget.", status.memory_bytes);
    page.one("memory_budget_bytes", "The memory budget.", status.memory_budget_bytes);
    page.one(
        "pending_sends",
        "Sends of this node's processes that have not ended.",
        status.pending,
    );
    page.one(
        "switch_seconds_total",
        "CPU time under the switch's lock, from a sample of its turns.",
        node.hub()?.time_in_turns().as_secs_f64(),
    );
    page.one("connections", "Ends of connections at this node.", load.connections);
    page.one(
        "late_replies_total",
        "Replies that came after their calls had ended.",
        status.late_replies,
    );
    page.one(
        "refusals_total",
        "Requests refused for their credentials, rights or limits.",
        telemetry::refusals(),
    );
    let quotas =
        node.access.quotas().map(|(name, used, limit)| (label("limit", name), used, limit));
    page.family(
        "limit_used",
        "What clients have of each of the node's limits.",
        quotas.clone().map(|q| (q.0, q.1)),
    );
    page.family("limit", "The node's limits on clients.", quotas.map(|q| (q.0, q.2)));
    let (recorded, lost) = node.telemetry.spans.counts();
    page.one("spans_total", "Spans recorded.", recorded);
    page.one("spans_lost_total", "Spans that did not reach the collector.", lost);

    let tables = node.plane.tables();
    page.one(
        "disk_full",
        "Whether the disk has too little room for further audited messages.",
        u8::from(node.plane.lack_of_room().await.is_some()),
    );
    page.one("cluster_level", "The cluster's level.", tables.cluster_level());
    page.one("supported_level", "The highest level that this node supports.", node.plane.level());
    page.one(
        "clock_skew_seconds",
        "How far this node's clock is ahead of the time that the voters agree on.",
        node.plane.clock().skew_ms() as f64 / 1000.0,
    );
    let peers = tables.nodes.iter().filter(|row| row.name != node.name);
    let trunks =
        peers.map(|row| (label("peer", &row.name), u8::from(status.trunks.contains(&row.name))));
    page.family("trunk_up", "Whether the trunk to another node works.", trunks);
    classes(&mut page, &stats.classes);
    paths(&mut page, &trunks::glance(node));
    page.one(
        "relayed_bytes_total",
        "Bytes that this node has passed on, as a relay.",
        node.paths.relayed_bytes(),
    );
    raft(&mut page, node);
    journal_files(&mut page, node);
    node.services.get().into_iter().for_each(|own| services(&mut page, &own.counts()));
    let mut all = node.plane.journal().queues().await.unwrap_or_default();
    all.truncate(QUEUES);
    queues(&mut page, &all, node.plane.clock().unix_ms());
    Ok(page.0)
}

fn classes(page: &mut Page, classes: &[ClassStats]) {
    let each = || classes.iter().map(|stats| (label("class", &stats.class), stats));
    let ends = |counts: fn(&ClassStats) -> &BTreeMap<String, u64>| {
        each().flat_map(move |(class, stats)| {
            counts(stats).iter().map(move |(name, count)| {
                (format!("{class},{}", label("disposition", name)), count)
            })
        })
    };
    page.family(
        "sends_total",
        "Sends that have ended, at their senders' nodes.",
        ends(|stats| &stats.sends),
    );
    page.family(
        "attempts_total",
        "Attempts at audited messages that have ended.",
        ends(|stats| &stats.attempts),
    );
    let times = |times: fn(&ClassStats) -> Option<&Histogram>| {
        each().filter_map(move |(class, stats)| Some((class, times(stats)?)))
    };
    page.histogram(
        "send_duration_seconds",
        "From a send until its disposition.",
        times(|s| s.duration.as_ref()),
    );
    page.histogram(
        "wait_seconds",
        "How long messages waited for a free slot.",
        times(|s| s.wait.as_ref()),
    );
    page.histogram(
        "service_seconds",
        "From leaving for a slot until the answer.",
        times(|s| s.service.as_ref()),
    );
    let value =
        |value: fn(&ClassStats) -> u64| each().map(move |(class, stats)| (class, value(stats)));
    page.family(
        "waiting_messages",
        "Messages that wait here for a slot.",
        value(|s| s.waiting.into()),
    );
    page.family("processes", "Attached processes.", value(|s| s.processes.into()));
    page.family(
        "launched_processes",
        "Processes that this node has started, and that run.",
        value(|s| s.launched.into()),
    );
    page.family("slots", "Slots of the processes here.", value(|s| s.slots));
    page.family("free_slots", "Slots that are free.", value(|s| s.free_slots));
    page.family(
        "process_starts_total",
        "Processes that this node began to start.",
        value(|s| s.starts),
    );
    page.family(
        "process_start_failures_total",
        "Started processes that never attached.",
        value(|s| s.failed_starts),
    );
}

fn paths(page: &mut Page, paths: &[PathStatus]) {
    let value = |value: fn(&PathStatus) -> u64| {
        paths.iter().map(move |path| {
            let mut labels = vec![label("from", &path.from_nad), label("to", &path.to_nad)];
            labels.extend((!path.via.is_empty()).then(|| label("via", &path.via)));
            (labels.join(","), value(path))
        })
    };
    page.family(
        "path_active",
        "Whether a path that this node dials is in use.",
        value(|p| (p.state() == PathState::Active).into()),
    );
    page.family(
        "path_failures_total",
        "How often it broke, or did not answer.",
        value(|p| p.failures),
    );
    page.family("path_sent_frames_total", "Frames sent over it.", value(|p| p.frames_sent));
    page.family(
        "path_received_frames_total",
        "Frames received over it.",
        value(|p| p.frames_received),
    );
}

fn raft(page: &mut Page, node: &Node) {
    let groups = node.plane.raft_stats();
    let each = || {
        ["tables", "journal"]
            .into_iter()
            .zip(&groups)
            .map(|(name, stats)| (label("group", name), stats))
    };
    let value = |value: fn(&trunkline_control_plane::RaftStats) -> u64| {
        each().map(move |(group, stats)| (group, value(stats)))
    };
    page.family(
        "raft_has_leader",
        "Whether this node is in touch with a leader.",
        value(|s| s.has_leader.into()),
    );
    page.family("raft_is_leader", "Whether this node leads.", value(|s| s.leads.into()));
    page.family("raft_term", "The term, which rises with each election.", value(|s| s.term));
    page.family(
        "raft_committed_index",
        "The last entry known to be committed.",
        value(|s| s.committed),
    );
    page.family("raft_applied_index", "The last entry applied.", value(|s| s.applied));
    page.histogram(
        "raft_sync_seconds",
        "Synced writes of the log.",
        each().map(|(group, stats)| (group, &stats.syncs)),
    );
}

fn journal_files(page: &mut Page, node: &Node) {
    let files = node.plane.journal().file_stats();
    page.one(
        "journal_catching_up",
        "Whether this node lacks part of the journal that the others have.",
        u8::from(node.plane.is_catching_up()),
    );
    page.one("journal_damaged_files", "Files with damage that is not yet mended.", files.damaged);
    page.one(
        "journal_scrubbed_bytes_total",
        "Stored bytes that have been checked in the background.",
        files.scrubbed_bytes,
    );
    page.one(
        "journal_mended_bytes_total",
        "Damaged bytes that have been replaced from other nodes.",
        files.mended_bytes,
    );
}

fn services(page: &mut Page, counts: &trunkline_services::Counts) {
    let transfers = counts.transfers.iter().map(|((kind, sent), totals)| {
        (
            format!(
                "{},{}",
                label("type", kind),
                label("direction", if *sent { "sent" } else { "received" })
            ),
            totals,
        )
    });
    page.family(
        "transfers_total",
        "Files and jobs that have been moved.",
        transfers.clone().map(|t| (t.0, t.1.0)),
    );
    page.family("transferred_bytes_total", "Their bytes.", transfers.map(|t| (t.0, t.1.1)));
    let jobs = counts.jobs.iter().map(|(state, count)| (label("state", &state.word()), count));
    page.family("jobs", "Jobs in this node's spool.", jobs);
    page.one("running_jobs", "Jobs that this node runs or delivers.", counts.running);
    page.one("job_slots", "Scripts that it may run at once.", counts.slots);
    let [stations, files, lines, lost] = counts.terminals;
    page.one("stations", "Terminals that are connected.", stations);
    page.one("station_files", "Files that programs have open for stations.", files);
    page.one("terminal_lines_total", "Lines that terminals have sent.", lines);
    page.one(
        "terminal_undelivered_total",
        "Messages whose stations went before they were shown.",
        lost,
    );
}

fn queues(page: &mut Page, queues: &[QueueStatus], unix_ms: u64) {
    let each = || queues.iter().map(|queue| (label("class", &queue.class), queue));
    let value =
        |value: fn(&QueueStatus) -> u64| each().map(move |(class, queue)| (class, value(queue)));
    let age = |queue: &QueueStatus| match queue.oldest_unix_ms {
        0 => 0,
        _ => unix_ms.saturating_sub(queue.oldest_unix_ms) / 1000,
    };
    page.family(
        "journal_stored_total",
        "Messages stored, which is the last sequence number.",
        value(|q| q.last_sequence),
    );
    page.family("journal_depth", "Unfinished messages that are not parked.", value(|q| q.depth));
    page.family("journal_retrying", "Those of them that have failed.", value(|q| q.retrying));
    page.family("journal_parked", "Parked messages.", value(|q| q.parked));
    page.family(
        "journal_oldest_age_seconds",
        "The age of the oldest that counts in the depth.",
        each().map(|(class, queue)| (class, age(queue))),
    );
    page.family("journal_paused", "Whether delivery is paused.", value(|q| q.paused.into()));
    page.family(
        "journal_size_bytes",
        "What the class has on this node's disk.",
        value(|q| q.bytes),
    );
    page.family("journal_limit_bytes", "The class's max_bytes.", value(|q| q.max_bytes));
}
