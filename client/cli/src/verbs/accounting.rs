//! `accounting`: the records of both ends of each transfer, matched.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Value, json};
use trunkline_proto::{name, unix_ms, v1::AccountingRecord};

use super::inspect::warn_of;
use crate::{
    Connect, duration,
    output::{self, Table, one_line},
};

/// Records are read from this much earlier, so that a pair is not cut in two.
const MARGIN_MS: u64 = 3_600_000;

const COLUMNS: [&str; 13] = [
    "time", "transfer", "type", "user", "charge", "project", "lid", "from", "from_job", "to",
    "to_job", "bytes", "match",
];

#[derive(Clone, Copy, clap::ValueEnum)]
enum Style {
    #[value(alias = "table")]
    Text,
    Json,
    /// No cell is a formula to a spreadsheet
    Csv,
}

#[derive(clap::Args)]
pub struct Accounting {
    /// How far to look back
    #[arg(long, value_name = "TIME", default_value = "31d", value_parser = duration::millis)]
    since: u64,
    /// Only this user's
    #[arg(long, value_parser = name::place)]
    user: Option<String>,
    /// Only those whose two records do not agree, or that have one
    #[arg(long)]
    unmatched: bool,
    /// Print text for people, JSON for programs, or CSV for a spreadsheet
    #[arg(short, long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    output: Style,
    #[command(flatten)]
    connect: Connect,
}

/// One transfer, from the sender's record and the receiver's.
fn matched([sent, received]: [Option<AccountingRecord>; 2]) -> Option<(u64, Value)> {
    let facts = |record: &AccountingRecord| {
        (record.bytes, record.r#type.clone(), record.billing.clone(), record.lid.clone())
    };
    let verdict = match (&sent, &received) {
        (Some(a), Some(b)) if facts(a) == facts(b) && (&a.pid, &a.node) == (&b.node, &b.pid) => {
            "both"
        }
        (Some(_), Some(_)) => "differs",
        (Some(_), None) => "sender only",
        (None, _) => "receiver only",
    };
    // A client reports its own end, so the service's word counts for more.
    let record = sent.into_iter().chain(received).max_by_key(|record| {
        !record.job.starts_with(name::CLIENT_CLASS) || record.r#type != "PF"
    })?;
    let mut ends = [(&record.node, &record.job), (&record.pid, &record.peer_job)];
    ends.rotate_left(usize::from(!record.sent));
    let billing = record.billing.clone().unwrap_or_default();
    let [(from, from_job), (to, to_job)] = ends;
    let AccountingRecord { unix_ms, transfer, r#type, user, lid, bytes, .. } = &record;
    let cells = json!([
        output::time(*unix_ms),
        transfer,
        r#type,
        user,
        billing.charge,
        billing.project,
        lid,
        from,
        from_job,
        to,
        to_job,
        bytes,
        verdict
    ]);
    Some((*unix_ms, COLUMNS.into_iter().zip(cells.as_array()?.iter().cloned()).collect()))
}

fn cell(transfer: &Value, column: &str) -> String {
    transfer[column].as_str().map_or_else(|| transfer[column].to_string(), String::from)
}

/// A spreadsheet takes a cell that begins with one of these for a formula, and a quote mark stops that.
fn csv_cell(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) {
        "'"
    } else {
        ""
    };
    let text = format!("{guard}{}", one_line(text));
    if text.contains([',', ';', '"', ' ']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

impl Accounting {
    pub(crate) async fn run(self) -> Result<()> {
        let since = unix_ms().saturating_sub(self.since);
        let found = self
            .connect
            .client()
            .await?
            .remote()
            .accounting(since.saturating_sub(MARGIN_MS))
            .await?;
        warn_of(&found.unreachable, "records");
        let mut pairs = BTreeMap::<_, Vec<[Option<AccountingRecord>; 2]>>::new();
        for record in found
            .items
            .into_iter()
            .filter(|record| self.user.as_ref().is_none_or(|user| *user == record.user))
        {
            // A client chooses its transfers' ids, so one that it uses again must not hide anything.
            let (all, end) = (
                pairs.entry((record.user.clone(), record.transfer.clone())).or_default(),
                usize::from(!record.sent),
            );
            match all.iter_mut().find(|pair| pair[end].is_none()) {
                Some(pair) => pair[end] = Some(record),
                None => {
                    all.push(if record.sent { [Some(record), None] } else { [None, Some(record)] })
                }
            }
        }
        let mut transfers = Vec::from_iter(pairs.into_values().flatten().filter_map(matched));
        transfers.retain(|(time, transfer)| {
            *time >= since && !(self.unmatched && transfer["match"] == "both")
        });
        transfers.sort_by_key(|(time, _)| *time);
        let transfers = transfers.into_iter().map(|(_, transfer)| transfer);
        output::write(match self.output {
            Style::Json => format!("{:#}\n", transfers.collect::<Value>()),
            Style::Csv => {
                let rows = transfers.map(|transfer| {
                    COLUMNS.map(|column| csv_cell(&cell(&transfer, column))).join(",")
                });
                [COLUMNS.join(",")].into_iter().chain(rows).map(|row| row + "\r\n").collect()
            }
            Style::Text => {
                let heading = [
                    "TIME", "TYPE", "USER", "CHARGE", "PROJECT", "LID", "FROM", "TO", "BYTES",
                    "MATCH",
                ];
                Table::new(
                    heading,
                    transfers.map(|transfer| {
                        heading.map(|column| cell(&transfer, &column.to_ascii_lowercase()))
                    }),
                )
                .render()
            }
        })
        .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_is_a_formula_or_breaks_its_row() {
        let cells = ["12", "=1+1", " @x", "-2", "a;=1", "say \"hi\",\n=x"].map(csv_cell);
        assert_eq!(cells, ["12", "'=1+1", "\"' @x\"", "'-2", "\"a;=1\"", r#""say ""hi"",\n=x""#]);
    }
}
