//! What the debugger prints. Whatever a process wrote is escaped.

use std::{collections::VecDeque, fmt::Write, time::Instant};

use super::{Debugger, Entry, Orders, orders::HELP};
use crate::{
    Switch,
    destination::QueueId,
    origin::{Purpose, Stage},
    process::Instance,
    sorted,
};

impl Debugger {
    fn shows(&self, entry: &Entry) -> bool {
        let (filter, event) = (&self.filter, &entry.event);
        filter.connection.is_none_or(|connection| event.connection == Some(connection))
            && filter.event.as_ref().is_none_or(|name| event.name == *name)
            && filter.flag.as_deref().is_none_or(|flag| event.flags.contains(&flag))
            && (event.is_error || !filter.errors)
            && filter.since.is_none_or(|since| entry.at >= since)
            && filter.until.is_none_or(|until| entry.at <= until)
            && filter.first.is_none_or(|first| entry.number >= first)
    }

    /// `born` is when the process attached; times count from then.
    fn line(&self, born: Instant, entry: &Entry) -> String {
        let (event, seconds) =
            (&entry.event, entry.at.saturating_duration_since(born).as_secs_f64());
        let mut line = format!("{:>6} {seconds:>10.3}s  {:<12}", entry.number, event.name);
        let detail: String = event.detail.trim().chars().map(escaped).collect();
        let parts = [
            event.connection.map(|connection| format!("connection {connection}")),
            (!detail.is_empty()).then_some(detail),
            (!event.flags.is_empty()).then(|| format!("[{}]", event.flags.join(" "))),
            event.body.as_ref().map(|_| format!("{} bytes", entry.size)),
            event.body.as_ref().filter(|body| self.verbose && !body.is_empty()).map(|body| {
                format!(
                    "\"{}\"{}",
                    body.escape_ascii(),
                    if body.len() < entry.size { "..." } else { "" }
                )
            }),
        ];
        for part in parts.into_iter().flatten() {
            _ = write!(line, " {part}");
        }
        line
    }

    fn newest_first<'a>(
        &'a self,
        born: Instant,
        ring: &'a VecDeque<Entry>,
    ) -> impl Iterator<Item = String> + 'a {
        ring.iter().rev().filter(|entry| self.shows(entry)).map(move |entry| self.line(born, entry))
    }

    pub(super) fn log_lines(&self, born: Instant, after: u64) -> Vec<String> {
        let new = self.log.iter().flatten().filter(|entry| entry.number > after);
        let missed = new.clone().next().map_or(0, |first| first.number - after - 1);
        let missed = (missed > 0).then(|| format!("({missed} events went by unread)"));
        missed
            .into_iter()
            .chain(new.filter(|entry| self.shows(entry)).map(|entry| self.line(born, entry)))
            .collect()
    }

    pub(super) fn stats_lines(&self, now: Instant, lines: &mut Vec<String>) {
        let Some((since, counts)) = &self.stats else {
            return lines.push("nothing is being counted; give STATS first".into());
        };
        lines.push(format!("counts over {:.3}s:", (now - *since).as_secs_f64()));
        lines.extend(counts.iter().map(|(name, (count, bytes))| match bytes {
            0 => format!("  {name:<16} {count:>8}"),
            _ => format!("  {name:<16} {count:>8}  {bytes} bytes"),
        }));
    }
}

fn escaped(c: char) -> String {
    if c.is_control() { c.escape_default().collect() } else { c.into() }
}

impl Switch {
    /// Carries out the orders that print.
    pub(super) fn report(
        &self,
        instance: Instance,
        debugger: &Debugger,
        orders: &Orders,
        lines: &mut Vec<String>,
    ) {
        let born = self.processes[&instance].attached_at;
        if orders.help {
            lines.extend(HELP.lines().map(String::from));
        }
        if orders.status {
            self.pending_lines(instance, lines);
        }
        match (orders.recent, &debugger.trace) {
            (Some(count), Some(trace)) => {
                let before = lines.len();
                lines.extend(debugger.newest_first(born, trace).take(count.unwrap_or(usize::MAX)));
                if lines.len() == before {
                    lines.push("no events".into());
                }
            }
            (Some(_), None) => lines.push("RECENT needs a trace; give TRACE first".into()),
            (None, _) => {}
        }
        if orders.snap {
            self.snapshot_lines(instance, debugger, lines);
        }
    }

    fn pending_lines(&self, instance: Instance, lines: &mut Vec<String>) {
        let before = lines.len();
        for id in self.origin.select(|op| op.sender == instance) {
            let op = &self.origin.ops[&id];
            let what = match op.purpose {
                Purpose::Call => "call",
                Purpose::OneWay => "message",
                Purpose::Alarm => "alarm",
                Purpose::Connect(_) => "offer of a connection",
                Purpose::HandOver(_) => "hand-over",
            };
            let stage = match op.stage {
                Stage::Sent(node) => format!("sent to {}", self.peers[node].name),
                _ => "waiting for room".into(),
            };
            let left = op.deadline.saturating_duration_since(self.now).as_secs_f64();
            let (id, to, size) = (op.id, self.describe(&op.target), op.size);
            lines.push(format!("id {id}: {what} to {to}, {size} bytes, {stage}, {left:.3}s left"));
        }
        let held = self.destination.deliveries.iter().filter(|(_, held)| held.process == instance);
        for id in sorted(held.map(|(id, _)| id)) {
            let held = &self.destination.deliveries[id];
            let how = if matches!(held.queue, QueueId::Inbox(_)) { "specific" } else { "generic" };
            let from = held
                .op
                .map_or("cancelled".into(), |(node, _)| format!("from {}", self.peers[node].name));
            lines.push(format!("delivery {id}: {how}, {} bytes, {from}, not answered", held.size));
        }
        let ends = self.connections.ends.iter().filter(|(_, end)| end.process == instance);
        for id in sorted(ends.map(|(id, _)| id)) {
            lines.push(self.connections.ends[id].describe());
        }
        let process = &self.processes[&instance];
        if process.free > 0 {
            lines.push(format!("{} slots wait for work", process.free));
        }
        if process.queue.places > 0 {
            lines.push(format!("{} messages are held for its inbox", process.queue.places));
        }
        if process.alarms.unread {
            lines.push("an alarm is unread".into());
        }
        if lines.len() == before {
            lines.push("nothing is pending".into());
        }
    }

    fn snapshot_lines(&self, instance: Instance, debugger: &Debugger, lines: &mut Vec<String>) {
        let process = &self.processes[&instance];
        let (born, session) = (process.attached_at, &self.sessions[process.session]);
        let either = |on, yes, no| if on { yes } else { no };
        let (pending, inbox) = (process.pending, process.inbox);
        lines.extend([
            format!(
                "{}: {} {:.3}s ago{}",
                process.name,
                either(process.launch.is_some(), "started by the switch, attached", "attached"),
                (self.now - born).as_secs_f64(),
                either(process.stopping, ", asked to stop", "")
            ),
            format!(
                "slots: {} free, {} used; {} messages received",
                process.free, process.used, process.received
            ),
            format!(
                "inbox: {}, {} messages, {} bytes",
                either(process.inbox_open, "open", "not open"),
                inbox.count,
                inbox.bytes
            ),
            format!(
                "sends pending: {}, {} bytes; alarms {}",
                pending.count,
                pending.bytes,
                either(process.alarms.armed, "armed", "not armed")
            ),
            format!("its client has {} bytes to read", session.unread_bytes()),
        ]);
        lines.extend(
            sorted(process.paths.shut())
                .into_iter()
                .map(|to| format!("the path to {to} needs a resync")),
        );
        self.pending_lines(instance, lines);
        if let Some(trace) = &debugger.trace {
            lines.push(format!("trace of {}:", debugger.trace_size));
            lines.extend(debugger.newest_first(born, trace));
        }
        for (connection, size, ring) in &debugger.connections {
            lines.push(format!("trace of {size} for connection {connection}:"));
            lines.extend(debugger.newest_first(born, ring));
        }
        if debugger.stats.is_some() {
            debugger.stats_lines(self.now, lines);
        }
    }
}
