//! What the debugger prints. Whatever a process wrote is escaped.

use std::{fmt::Write, time::Instant};

use super::{Debugger, Entry, Orders, ProcessReport, Ring, orders::HELP};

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

    fn line(&self, entry: &Entry) -> String {
        let event = &entry.event;
        let seconds = entry.at.saturating_duration_since(self.attached_at).as_secs_f64();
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

    fn newest_first<'a>(&'a self, ring: &'a Ring) -> impl Iterator<Item = String> + 'a {
        ring.entries.iter().rev().filter(|entry| self.shows(entry)).map(|entry| self.line(entry))
    }

    pub(super) fn log_lines(&self, after: u64) -> Vec<String> {
        let new = self.log.iter().flat_map(|log| &log.entries).filter(|entry| entry.number > after);
        let missed = new.clone().next().map_or(0, |first| first.number - after - 1);
        let missed = (missed > 0).then(|| format!("({missed} events went by unread)"));
        let shown = new.filter(|entry| self.shows(entry)).map(|entry| self.line(entry));
        missed.into_iter().chain(shown).collect()
    }

    pub(super) fn stats_lines(&self, now: Instant, lines: &mut Vec<String>) {
        let Some(stats) = &self.stats else {
            return lines.push("nothing is being counted; give STATS first".into());
        };
        lines.push(format!("counts over {:.3}s:", (now - stats.since).as_secs_f64()));
        lines.extend(stats.by_event.iter().map(|(name, total)| match total.bytes {
            0 => format!("  {name:<16} {:>8}", total.count),
            bytes => format!("  {name:<16} {:>8}  {bytes} bytes", total.count),
        }));
    }

    /// Carries out the orders that print.
    pub(super) fn report(
        &self,
        orders: &Orders,
        process: ProcessReport,
        now: Instant,
        lines: &mut Vec<String>,
    ) {
        if orders.help {
            lines.extend(HELP.lines().map(String::from));
        }
        if orders.status {
            lines.extend(process.pending.clone());
        }
        match (orders.recent, &self.trace) {
            (Some(count), Some(trace)) => {
                let recent: Vec<_> =
                    self.newest_first(trace).take(count.unwrap_or(usize::MAX)).collect();
                lines.extend(
                    recent.is_empty().then(|| "no events".into()).into_iter().chain(recent),
                );
            }
            (Some(_), None) => lines.push("RECENT needs a trace; give TRACE first".into()),
            (None, _) => {}
        }
        if !orders.snap {
            return;
        }
        lines.extend(process.summary.into_iter().chain(process.pending));
        if let Some(trace) = &self.trace {
            lines.push(format!("trace of {}:", trace.size));
            lines.extend(self.newest_first(trace));
        }
        for traced in &self.connections {
            lines.push(format!(
                "trace of {} for connection {}:",
                traced.ring.size, traced.connection
            ));
            lines.extend(self.newest_first(&traced.ring));
        }
        if self.stats.is_some() {
            self.stats_lines(now, lines);
        }
    }
}

fn escaped(c: char) -> String {
    if c.is_control() { c.escape_default().collect() } else { c.into() }
}
