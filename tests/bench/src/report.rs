//! The results, as Markdown or JSON.

use std::{fs, time::Duration};

use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::stats::Figure;

/// What a line has to reach, and whether its median does.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Bound {
    text: String,
    met: bool,
}

impl Bound {
    pub(crate) fn at_least(value: f64, bound: f64) -> Self {
        Self { text: format!("≥ {bound}"), met: value >= bound }
    }

    pub(crate) fn at_most(value: f64, bound: f64) -> Self {
        Self { text: format!("≤ {bound}"), met: value <= bound }
    }

    pub(crate) fn under(value: f64, bound: f64) -> Self {
        Self { text: format!("< {bound}"), met: value < bound }
    }

    /// Says what is bounded, where that is not the line's result.
    pub(crate) fn of(self, what: &str) -> Self {
        Self { text: format!("{} {what}", self.text), ..self }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Line {
    pub(crate) key: String,
    /// The quantity and its unit.
    pub(crate) measure: &'static str,
    /// For each system or size.
    pub(crate) figures: Vec<(String, Figure)>,
    /// What the figures come to; in a comparison, the ratio.
    pub(crate) result: Option<Figure>,
    pub(crate) floor: Option<Bound>,
    pub(crate) aim: Option<Bound>,
}

impl Line {
    fn json(&self) -> (String, Value) {
        let figures = self.figures.iter().map(|(name, figure)| (name.clone(), json!(figure)));
        let Self { measure, result, floor, aim, .. } = self;
        let figures: Map<_, _> = figures.collect();
        let line = json!({
            "measure": measure, "figures": figures, "result": result, "floor": floor, "aim": aim,
        });
        (self.key.clone(), line)
    }

    fn figure(&self, name: &str) -> String {
        spread(self.figures.iter().find(|figure| figure.0 == name).map(|figure| figure.1))
    }

    fn figures_but(&self, names: &[&str]) -> String {
        let others = self.figures.iter().filter(|figure| !names.contains(&&*figure.0));
        let others = others.map(|(name, figure)| format!("{name}: {}", spread(Some(*figure))));
        others.collect::<Vec<_>>().join("; ")
    }
}

pub(crate) struct Report {
    runs: usize,
    length: Duration,
    pub(crate) comparisons: Vec<Line>,
    pub(crate) growth: Vec<Line>,
    /// The rows that could not be measured, and why.
    pub(crate) errors: Vec<(String, String)>,
}

impl Report {
    pub(crate) fn new(runs: usize, length: Duration) -> Self {
        Self { runs, length, comparisons: Vec::new(), growth: Vec::new(), errors: Vec::new() }
    }

    pub(crate) fn json(&self) -> Value {
        let judged = self.comparisons.iter().filter(|line| line.floor.is_some());
        let ratios = judged.filter_map(|line| Some((line.key.clone(), json!(line.result?.median))));
        let errors = self.errors.iter().map(|(key, why)| (key.clone(), json!(why)));
        json!({
            "ratios": ratios.collect::<Map<_, _>>(),
            "comparisons": self.comparisons.iter().map(Line::json).collect::<Map<_, _>>(),
            "growth": self.growth.iter().map(Line::json).collect::<Map<_, _>>(),
            "errors": errors.collect::<Map<_, _>>(),
            "runs": self.runs,
            "seconds": self.length.as_secs_f64(),
            "machine": machine(),
        })
    }

    pub(crate) fn markdown(&self) -> String {
        let mut text = format!(
            "Medians (least-most) of {} runs of {:?}, on loopback; {}.\n\n",
            self.runs,
            self.length,
            machine()
        );
        let comparisons = self.comparisons.iter().map(|line| {
            [
                format!("`{}`", line.key),
                line.measure.into(),
                line.figure("trunkline"),
                line.figure("nats"),
                line.figures_but(&["trunkline", "nats"]),
                spread(line.result),
                verdict(&line.floor),
                verdict(&line.aim),
            ]
        });
        let heading = ["Row", "Measure", "Trunkline", "NATS", "Also", "Ratio", "Floor", "Aim"];
        text += &table(heading, comparisons);
        if !self.comparisons.is_empty() {
            text += "A ratio above 1 means that Trunkline is ahead of NATS with async-nats. \
                     \"bare\" is NATS with a minimal socket client.\n\n";
        }
        let growth = self.growth.iter().map(|line| {
            let (key, figures) = (format!("`{}`", line.key), line.figures_but(&[]));
            [key, line.measure.into(), figures, spread(line.result), verdict(&line.floor)]
        });
        text += &table(["Row", "Measure", "Figures", "Result", "Bound"], growth);
        for (key, why) in &self.errors {
            text += &format!("- `{key}` could not be measured: {why}\n");
        }
        text
    }
}

fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: String = rows.map(|row| format!("| {} |\n", row.join(" | "))).collect();
    if rows.is_empty() {
        return rows;
    }
    format!("| {} |\n|{}\n{rows}\n", heading.join(" | "), "---|".repeat(N))
}

fn verdict(bound: &Option<Bound>) -> String {
    let word = |met| if met { "met" } else { "**missed**" };
    bound.as_ref().map(|bound| format!("{}: {}", bound.text, word(bound.met))).unwrap_or_default()
}

fn spread(figure: Option<Figure>) -> String {
    match figure {
        None => String::new(),
        Some(Figure { median, min, max }) if min == max => number(median),
        Some(Figure { median, min, max }) => {
            format!("{} ({}-{})", number(median), number(min), number(max))
        }
    }
}

/// To about three digits.
pub(crate) fn number(value: f64) -> String {
    match value.abs() {
        f64::INFINITY => value.to_string(),
        999_500.0.. => format!("{}M", number(value / 1e6)),
        9_995.0.. => format!("{}k", number(value / 1e3)),
        99.95.. => format!("{value:.0}"),
        9.995.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

fn machine() -> String {
    let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    format!("{cores} cores of {}", model.map_or(std::env::consts::ARCH, |model| model.1))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits() {
        let numbers = [0.456, 12.34, 999.6, 12_345.0, 999_900.0].map(number);
        assert_eq!(numbers, ["0.46", "12.3", "1000", "12.3k", "1.00M"]);
    }

    #[test]
    fn only_rows_with_a_floor_are_among_the_ratios() {
        let result = Some(Figure::of(&[1.0, 1.2, 3.0]));
        let line = |key: &str, floor| Line { key: key.into(), result, floor, ..Line::default() };
        let mut report = Report::new(3, Duration::from_secs(1));
        report.comparisons = vec![line("a", Some(Bound::at_least(1.2, 1.5))), line("b", None)];
        assert_eq!(report.json()["ratios"], json!({"a": 1.2}));
        assert!(report.markdown().contains("| 1.20 (1.00-3.00) | ≥ 1.5: **missed** |"));
    }
}
