//! How the messages of a run ended, and its report.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, bail};
use bytesize::ByteSize;
use hdrhistogram::Histogram;
use serde_json::{Map, Value, json};
use trunkline_client::{Delivered, Error};

use super::load::Load;
use crate::output::Table;

const PERCENTILES: [(&str, f64); 6] =
    [("min", 0.0), ("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

const BAR_WIDTH: u64 = 40;

/// No deadline is longer.
const LONGEST_MICROS: u64 = u32::MAX as u64 * 1000;

pub(super) struct Tally {
    /// Of the messages that succeeded, in microseconds.
    latencies: Histogram<u64>,
    /// Their bodies and their replies.
    bytes: u64,
    wrong_replies: u64,
    /// By disposition, with the first of each.
    failures: BTreeMap<&'static str, (u64, Error)>,
    /// Whether a message has ended in any other way than a lasting refusal.
    has_hope: bool,
    sent: u64,
    elapsed: Duration,
}

impl Tally {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            latencies: Histogram::new_with_max(LONGEST_MICROS, 3)?,
            bytes: 0,
            wrong_replies: 0,
            failures: BTreeMap::new(),
            has_hope: false,
            sent: 0,
            elapsed: Duration::ZERO,
        })
    }

    pub(super) fn succeeded(&mut self, latency: Duration, bytes: usize) {
        self.latencies.saturating_record(latency.as_micros() as u64);
        self.bytes += bytes as u64;
        self.has_hope = true;
    }

    pub(super) fn wrong_reply(&mut self) {
        self.wrong_replies += 1;
        self.has_hope = true;
    }

    pub(super) fn failed(&mut self, error: Error) {
        self.has_hope |= error.is_retryable() || error.delivered() != Delivered::No;
        self.failures.entry(error.disposition().name()).or_insert((0, error)).0 += 1;
    }

    /// Whether there have been only lasting refusals, as for a class that does not exist.
    pub(super) fn is_hopeless(&self) -> bool {
        !self.has_hope && !self.failures.is_empty()
    }

    pub(super) fn finish(self, sent: u64, elapsed: Duration) -> Self {
        Self { sent, elapsed, ..self }
    }

    fn failed_count(&self) -> u64 {
        self.failures.values().map(|(count, _)| count).sum()
    }

    /// Those that were still in flight when the user gave up.
    fn abandoned(&self) -> u64 {
        self.sent - self.latencies.len() - self.wrong_replies - self.failed_count()
    }

    fn per_second(&self, amount: u64) -> u64 {
        (amount as f64 / self.elapsed.as_secs_f64()).round() as u64
    }

    fn percentiles(&self) -> impl Iterator<Item = (&str, u64)> {
        let known = PERCENTILES.iter().filter(|_| !self.latencies.is_empty());
        known.map(|&(name, share)| (name, self.latencies.value_at_quantile(share)))
    }

    /// Counts up to 1, 2, 5, 10, 20... microseconds, from the first that has any to the last.
    fn buckets(&self) -> Vec<(u64, u64)> {
        let mut limits = (0..15).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power)));
        let mut buckets: Vec<(u64, u64)> = Vec::new();
        for recorded in self.latencies.iter_recorded() {
            let value = self.latencies.lowest_equivalent(recorded.value_iterated_to());
            while buckets.last().is_none_or(|&(limit, _)| limit < value) {
                buckets.push((limits.next().unwrap_or(u64::MAX), 0));
            }
            if let Some((_, count)) = buckets.last_mut() {
                *count += recorded.count_at_value();
            }
        }
        buckets.into_iter().skip_while(|&(_, count)| count == 0).collect()
    }

    pub(super) fn json(&self, load: &Load) -> Value {
        let latency = self.percentiles().map(|(name, micros)| (name.into(), micros.into()));
        let buckets = self.buckets().into_iter();
        let buckets = buckets.map(|(limit, count)| json!({"up_to_us": limit, "count": count}));
        let failures = self.failures.iter().map(|(&name, (count, _))| (name.into(), json!(count)));
        json!({
            "address": load.to,
            "one_way": load.one_way,
            "size": load.size,
            "in_flight": load.in_flight,
            "seconds": self.elapsed.as_secs_f64(),
            "sent": self.sent,
            "succeeded": self.latencies.len(),
            "failed": self.failed_count(),
            "wrong_replies": self.wrong_replies,
            "abandoned": self.abandoned(),
            "per_second": self.per_second(self.latencies.len()),
            "bytes_per_second": self.per_second(self.bytes),
            "latency_us": latency.collect::<Map<_, _>>(),
            "histogram": buckets.collect::<Vec<_>>(),
            "failures": failures.collect::<Map<_, _>>(),
        })
    }

    pub(super) fn text(&self, load: &Load) -> String {
        let (noun, good) = (load.noun(), self.latencies.len());
        let mut text = format!(
            "{good} of {} {noun} succeeded in {:.2?}: {} {noun}/s, {}/s{}\n",
            self.sent,
            self.elapsed,
            self.per_second(good),
            ByteSize(self.per_second(self.bytes)),
            if load.one_way { "" } else { " with the replies" },
        );
        if good > 0 {
            let each = self.percentiles().map(|(name, micros)| format!("{name} {}", time(micros)));
            text += &format!("latency: {}\n\n", each.collect::<Vec<_>>().join(", "));
            let buckets = self.buckets();
            let most = buckets.iter().map(|&(_, count)| count).max().unwrap_or(1);
            let rows = buckets.into_iter().map(|(limit, count)| {
                let bar = "#".repeat((count * BAR_WIDTH).div_ceil(most) as usize);
                let share = format!("{:5.1}% {bar}", 100.0 * count as f64 / good as f64);
                [format!("{:?}", Duration::from_micros(limit)), count.to_string(), share]
            });
            text += &Table::new(["UP TO", "COUNT", "SHARE"], rows).render();
        }
        let failures = self.failures.iter().map(|(&name, (count, e))| (name, *count, e.message()));
        let others = [
            ("wrong reply", self.wrong_replies, "the reply was not the body that was sent"),
            ("abandoned", self.abandoned(), "still in flight at the second interrupt"),
        ];
        let rows = failures.chain(others).filter(|&(_, count, _)| count > 0);
        let rows = rows.map(|(name, count, why)| [name.into(), count.to_string(), why.into()]);
        if good < self.sent {
            text +=
                &format!("\n{}", Table::new(["FAILURE", "COUNT", "FIRST CAUSE"], rows).render());
        }
        text
    }

    /// An error unless every message succeeded. A run that was refused outright ends as a call would.
    pub(super) fn verdict(mut self) -> Result<()> {
        let is_refused = self.is_hopeless() && self.abandoned() == 0;
        if let Some((_, (_, refusal))) = self.failures.pop_first().filter(|_| is_refused) {
            return Err(refusal.into());
        }
        match self.sent - self.latencies.len() {
            0 => Ok(()),
            bad => bail!("{bad} of {} did not succeed; the report says why", self.sent),
        }
    }
}

fn time(micros: u64) -> String {
    match Duration::from_micros(micros) {
        time if micros < 1000 => format!("{time:?}"),
        time => format!("{time:.2?}"),
    }
}

#[cfg(test)]
mod tests {
    use trunkline_client::Disposition;
    use trunkline_proto::v1::Failure;

    use super::*;

    fn tally(micros: &[u64]) -> Tally {
        let mut tally = Tally::new().unwrap();
        micros.iter().for_each(|&micros| tally.succeeded(Duration::from_micros(micros), 10));
        tally
    }

    fn unknown_class() -> Error {
        Failure::refused(Disposition::BadGenericName, "no such\nclass").into()
    }

    #[test]
    fn buckets_hold_their_limits_and_keep_the_gaps() {
        let buckets = tally(&[101, 200, 201, 5000]).buckets();
        assert_eq!(buckets, [(200, 2), (500, 1), (1000, 0), (2000, 0), (5000, 1)]);
        assert_eq!(tally(&[]).buckets(), []);
    }

    #[test]
    fn every_message_is_accounted_for() {
        let mut tally = tally(&[100, 300]);
        tally.wrong_reply();
        tally.failed(unknown_class());
        let (tally, second) = (tally.finish(5, Duration::from_secs(2)), Duration::from_secs(1));
        let load = Load {
            to: "a".into(),
            one_way: false,
            check_echo: true,
            size: 5,
            in_flight: 1,
            count: None,
            duration: second,
            timeout: second,
        };
        let json = tally.json(&load);
        let keys = ["succeeded", "failed", "wrong_replies", "abandoned", "bytes_per_second"];
        assert_eq!(keys.map(|key| json[key].as_u64().unwrap()), [2, 1, 1, 1, 10]);
        assert_eq!(json["failures"], json!({"BAD_GENERIC_NAME": 1}));
        assert_eq!(
            (&json["latency_us"]["p50"], &json["latency_us"]["max"]),
            (&100.into(), &300.into())
        );
        assert!(tally.text(&load).contains(r"BAD_GENERIC_NAME  1      no such\nclass"));
        assert!(tally.verdict().unwrap_err().to_string().starts_with("3 of 5"));
    }

    #[test]
    fn only_lasting_refusals_from_the_start_end_a_run() {
        let (mut fresh, mut begun) = (tally(&[]), tally(&[1]));
        assert!(!fresh.is_hopeless());
        fresh.failed(unknown_class());
        begun.failed(unknown_class());
        assert!(fresh.is_hopeless() && !begun.is_hopeless());
        assert!(fresh.finish(1, Duration::ZERO).verdict().unwrap_err().is::<Error>());
    }
}
