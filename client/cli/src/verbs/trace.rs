//! `trace`: the latest traces, and the waterfall of one.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use serde_json::{Value, json};
use trunkline_proto::{
    name,
    v1::{FindSpansRequest, Span},
};

use super::inspect::warn_of;
use crate::{
    Admin, Connect, Usage,
    admin::inspect,
    duration,
    output::{self, Format, Table, micros, one_line},
};

const BAR_WIDTH: usize = 40;

/// As many spans as a node gives of one trace.
const SPANS: u32 = 2000;

#[derive(clap::Args)]
pub struct Trace {
    /// A trace's id, the start of one, or a whole traceparent [default: list the latest]
    #[arg(value_parser = trace_id, conflicts_with_all = ["last", "class", "failed", "slower_than"])]
    id: Option<String>,
    /// Draw the latest that fits, instead of listing them
    #[arg(long)]
    last: bool,
    /// Only sends to this class
    #[arg(long, value_parser = name::class)]
    class: Option<String>,
    /// Only failures
    #[arg(long)]
    failed: bool,
    /// Only those that took at least this long
    #[arg(long, value_name = "TIME", value_parser = duration::millis)]
    slower_than: Option<u64>,
    /// How many to list
    #[arg(short = 'n', long, value_name = "N", default_value_t = 20)]
    limit: u32,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

fn trace_id(text: &str) -> Result<String, &'static str> {
    let id = text.split('-').nth(1).unwrap_or(text).to_ascii_lowercase();
    let fits = (4..=32).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_hexdigit());
    fits.then_some(id).ok_or("give 4 to 32 hexadecimal digits, as `trunkline trace` lists them")
}

async fn find(admin: &Admin, wanted: FindSpansRequest) -> Result<Vec<Span>> {
    let found = admin.ask(async |node| inspect(node).find_spans(wanted.clone()).await).await?;
    warn_of(&found.unreachable, "spans");
    Ok(found.spans)
}

/// Every span of one trace, oldest first.
pub(super) async fn gather(admin: &Admin, id: &str) -> Result<Vec<Span>> {
    let mut spans =
        find(admin, FindSpansRequest { trace_id: id.into(), limit: SPANS, ..Default::default() })
            .await?;
    spans.sort_by_key(|span| (span.start_unix_us, std::cmp::Reverse(span.duration_us)));
    match spans.iter().map(|span| &span.trace_id).collect::<BTreeSet<_>>().len() {
        0 => {
            bail!("no node has a trace {id}; they keep only the latest, so look in your collector")
        }
        1 => Ok(spans),
        many => bail!(Usage(format!("{many} traces begin with {id}; give more of the id"))),
    }
}

impl Trace {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let empty = "no traces fit; make a call, as with `trunkline call upper hello --trace`";
        let id = match self.id {
            Some(id) => id,
            None => {
                let (class, failed, limit) =
                    (self.class.unwrap_or_default(), self.failed, self.limit.max(1));
                let min_duration_us = self.slower_than.unwrap_or(0).saturating_mul(1000);
                let latest = find(
                    &admin,
                    FindSpansRequest {
                        class,
                        failed,
                        min_duration_us,
                        limit,
                        ..Default::default()
                    },
                )
                .await?;
                match latest.first() {
                    Some(span) if self.last => span.trace_id.clone(),
                    None if self.last => bail!(empty),
                    _ => {
                        return self
                            .format
                            .list(latest.iter().map(span_json).collect(), listing(&latest), empty)
                            .await;
                    }
                }
            }
        };
        let spans = gather(&admin, &id).await?;
        match self.format.is_json() {
            true => {
                output::line(format!("{:#}", spans.iter().map(span_json).collect::<Value>())).await
            }
            false => {
                output::write(
                    waterfall(&spans).into_iter().map(|line| line + "\n").collect::<String>(),
                )
                .await
            }
        }
    }
}

fn listing(spans: &[Span]) -> Table {
    let rows = spans.iter().map(|span| {
        let result = span.attributes.get("error.type").cloned();
        let result = result.unwrap_or(if span.error.is_empty() { "ok" } else { "failed" }.into());
        let (id, time) =
            (span.trace_id.chars().take(16).collect(), output::time(span.start_unix_us / 1000));
        [id, time, span.node.clone(), micros(span.duration_us as f64), result, span.name.clone()]
    });
    Table::new(["TRACE", "TIME", "NODE", "TOOK", "RESULT", "WHAT"], rows)
}

fn span_json(span: &Span) -> Value {
    json!({
        "trace_id": span.trace_id,
        "span_id": span.span_id,
        "parent_id": Some(&span.parent_id).filter(|id| !id.is_empty()),
        "name": span.name,
        "node": span.node,
        "start_unix_us": span.start_unix_us,
        "duration_us": span.duration_us,
        "attributes": span.attributes,
        "error": Some(&span.error).filter(|error| !error.is_empty()),
    })
}

/// Each span under its parent, with its depth. One whose parent no node has is a root.
fn in_tree_order(spans: &[Span]) -> Vec<(usize, &Span)> {
    let is_root = |span: &&Span| spans.iter().all(|other| other.span_id != span.parent_id);
    let (mut order, mut stack) =
        (Vec::new(), Vec::from_iter(spans.iter().rev().filter(is_root).map(|root| (0, root))));
    while let Some((depth, span)) = stack.pop().filter(|_| order.len() < spans.len()) {
        order.push((depth, span));
        stack.extend(
            spans
                .iter()
                .rev()
                .filter(|child| child.parent_id == span.span_id)
                .map(|child| (depth + 1, child)),
        );
    }
    order
}

/// The lines of a picture of one trace's spans, which are in order of time.
pub(super) fn waterfall(spans: &[Span]) -> Vec<String> {
    let start = spans.iter().map(|span| span.start_unix_us).min().unwrap_or(0);
    let length = spans
        .iter()
        .map(|span| span.start_unix_us - start + span.duration_us)
        .max()
        .unwrap_or(0)
        .max(1);
    let column = |at: u64| (u128::from(at) * BAR_WIDTH as u128 / u128::from(length)) as usize;
    let order = in_tree_order(spans);
    let rows = order.iter().map(|(depth, span)| {
        let (offset, mark) =
            (span.start_unix_us - start, if span.error.is_empty() { "█" } else { "x" });
        let from = column(offset).min(BAR_WIDTH - 1);
        let width = column(offset + span.duration_us).saturating_sub(from).max(1);
        let bar = format!(
            "{}{}{}",
            "·".repeat(from),
            mark.repeat(width),
            "·".repeat(BAR_WIDTH - from - width)
        );
        let attempt =
            span.attributes.get("trunkline.attempt").map(|n| format!(" #{n}")).unwrap_or_default();
        [
            format!("{}{}{attempt}", "  ".repeat(*depth), span.name),
            span.node.clone(),
            micros(offset as f64),
            micros(span.duration_us as f64),
            bar,
        ]
    });
    let table = Table::new(["SPAN", "NODE", "AT", "TOOK", "TIMELINE"], rows).render();
    let title = format!(
        "trace {}, {}",
        spans.first().map_or("", |span| &span.trace_id),
        micros(length as f64)
    );
    let mut told = BTreeSet::new();
    let errors =
        order.iter().filter(|(_, span)| !span.error.is_empty() && told.insert(&span.error));
    let errors = errors.map(|(_, span)| one_line(&format!("{}: {}", span.name, span.error)));
    [one_line(&title)].into_iter().chain(table.lines().map(String::from)).chain(errors).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn children_are_drawn_under_their_parents_and_errors_as_text() {
        let span = |id: &str, parent: &str, start_unix_us, duration_us, error: &str| {
            let (span_id, parent_id, name, error) =
                (id.into(), parent.into(), id.into(), error.into());
            Span { span_id, parent_id, name, start_unix_us, duration_us, error, ..Span::default() }
        };
        let spans = [
            span("a", "caller", 0, 400, ""),
            span("b", "a", 0, 100, ""),
            span("c", "a", 100, 300, ""),
            span("d", "b", 400, 0, "\x1b[2J"),
        ];
        let lines = waterfall(&spans);
        let names: Vec<_> = lines[2..6].iter().map(|line| line[..5].trim_end()).collect();
        assert_eq!(names, ["a", "  b", "    d", "  c"]);
        assert!(
            lines[3].ends_with(&("█".repeat(10) + &"·".repeat(30))) && lines[4].ends_with("·x")
        );
        assert_eq!(lines[6], r"d: \u{1b}[2J");
    }
}
