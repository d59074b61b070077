//! A pool of one-slot workers that is too small for its load, so that every call is allocated.

use std::time::Duration;

use anyhow::Result;

use super::growth::Pair;
use crate::{
    Settings,
    cluster::Cluster,
    report::{Bound, Line},
    role::Shape,
    stats::Figure,
    trial::Trial,
    work::{SMALL, Work},
};

/// Calls that take a quarter of a second need longer runs than the others.
const SLOW_LENGTHS: u32 = 4;

fn calls(in_flight: usize) -> Shape {
    Shape::Calls { in_flight, size: SMALL }
}

fn with_goals(line: Line, bound: fn(f64, f64) -> Bound, floor: f64, aim: f64) -> Line {
    let judge = |goal| line.result.map(|result| bound(result.median, goal));
    Line { floor: judge(floor), aim: judge(aim), ..line }
}

/// What a call costs the servers, with 18 workers on one node and spread over nine.
pub(super) async fn nodes(settings: &Settings) -> Result<Vec<Line>> {
    let sizes = [1, 9];
    let mut clusters = Vec::new();
    for size in sizes {
        clusters.push(Cluster::trunkline(settings, size, &[]).await?);
    }
    let in_turn = |count, size| (0..count).map(|index| index % size).collect::<Vec<usize>>();
    let mut trials = Vec::new();
    for (cluster, size) in clusters.iter().zip(sizes) {
        trials.push(Trial::pool(cluster, calls(288), &in_turn(18, size), Work::Echo).await?);
    }
    let mut lines = Vec::new();
    for (key, connections) in [("pool_nodes", 9), ("pool_nodes_one_caller", 1)] {
        let run = async |case: usize| {
            trials[case].run(1, &in_turn(connections, sizes[case]), settings.length()).await
        };
        let pair = Pair::run(settings, ["1 node".into(), "9 nodes".into()], run).await?;
        let cpu =
            pair.line(key.into(), "server µs a call; ratio", |sample| sample.cpu_micros_each);
        lines.push(with_goals(cpu, Bound::at_most, 3.0, 2.0));
        lines.push(pair.line(format!("{key}_rate"), "calls/s; ratio", |sample| sample.per_second));
    }
    Ok(lines)
}

/// Eight workers with 20 ms of work, on two nodes that are near their caller's or far from it.
pub(super) async fn distance(settings: &Settings) -> Result<Vec<Line>> {
    let mut clusters = Vec::new();
    for round_trip in [0, 70].map(Duration::from_millis) {
        clusters.push(Cluster::distant(settings, 3, round_trip).await?);
    }
    let mut trials = Vec::new();
    for cluster in &clusters {
        let work = Work::Fixed(Duration::from_millis(20));
        trials.push(Trial::pool(cluster, calls(96), &[1, 2].repeat(4), work).await?);
    }
    let run = async |case: usize| trials[case].run(1, &[0], settings.length() * SLOW_LENGTHS).await;
    let pair = Pair::run(settings, ["no delay".into(), "70 ms".into()], run).await?;
    let line = pair.line("pool_distance".into(), "calls/s; ratio", |sample| sample.per_second);
    Ok(vec![with_goals(line, Bound::at_least, 0.85, 0.95)])
}

/// A busy caller on each of three nodes, which have six workers, two and none.
pub(super) async fn fairness(settings: &Settings) -> Result<Vec<Line>> {
    let cluster = Cluster::trunkline(settings, 3, &[]).await?;
    let cases = [
        ("pool_fairness", Work::Fixed(Duration::from_millis(5))),
        ("pool_fairness_no_work", Work::Echo),
    ];
    let mut lines = Vec::new();
    for (key, work) in cases {
        let trial = Trial::pool(&cluster, calls(64), &[0, 0, 0, 0, 0, 0, 1, 1], work).await?;
        let mut shares = Vec::new();
        let mut rates = Vec::new();
        for _ in 0..settings.runs() {
            let sample = trial.run_apart(&[0, 1, 2], settings.length()).await?;
            eprintln!("{key:>24} {:.2}", sample.least_to_most);
            shares.push(sample.least_to_most);
            rates.push(sample.per_second);
        }
        let line = Line {
            key: key.into(),
            measure: "calls/s in all; the least served caller against the most",
            figures: vec![("3 callers".into(), Figure::of(&rates))],
            result: Some(Figure::of(&shares)),
            ..Line::default()
        };
        lines.push(with_goals(line, Bound::at_least, 0.7, 0.9));
    }
    Ok(lines)
}
