//! How Trunkline grows. Each size has a cluster of its own, and their runs are interleaved.

use std::time::Instant;

use anyhow::Result;
use tokio::time::sleep;
use trunkline_proto::v1::Class;

use super::Key;
use crate::{
    Settings,
    child::Child,
    cluster::{ANY_PORT, Cluster},
    report::{Bound, Line, number},
    role::{Role, Shape},
    stats::Figure,
    stream::Path,
    system::{Kind, Service, class_name},
    trial::{self, BUSY, Sample, Trial, fresh_name, interleave},
    work::SMALL,
};

/// CPU time comes in ticks of 10 ms, so an idle node is watched for several runs' length.
const IDLE_LENGTHS: u32 = 8;

/// The runs of two cases.
pub(super) struct Pair {
    names: [String; 2],
    samples: Vec<Vec<Sample>>,
}

impl Pair {
    pub(super) async fn run(
        settings: &Settings,
        names: [String; 2],
        run: impl AsyncFn(usize) -> Result<Sample>,
    ) -> Result<Self> {
        let run = async |_, case: usize| {
            let sample = run(case).await?;
            eprintln!("{:>16} {}/s", names[case], number(sample.per_second));
            Ok(sample)
        };
        let samples = interleave(settings.runs(), 2, run).await?;
        Ok(Self { names, samples })
    }

    /// Its result is the second case over the first.
    pub(super) fn line(
        &self,
        key: String,
        measure: &'static str,
        value: fn(&Sample) -> f64,
    ) -> Line {
        let values = [0, 1].map(|case| self.samples[case].iter().map(value).collect::<Vec<_>>());
        let figures = [0, 1].map(|case| (self.names[case].clone(), Figure::of(&values[case])));
        let result = Some(Figure::ratio(&values[1], &values[0]));
        Line { key, measure, figures: figures.into(), result, ..Line::default() }
    }
}

fn bounded(line: Line, bound: fn(f64, f64) -> Bound, limit: f64) -> Line {
    Line { floor: line.result.map(|result| bound(result.median, limit)), ..line }
}

/// A line of figures that are each taken once.
fn once(key: String, measure: &'static str, figures: &[(&str, f64)], result: f64) -> Line {
    let figures = figures.iter().map(|&(name, value)| (name.into(), Figure::of(&[value])));
    let result = Some(Figure::of(&[result]));
    Line { key, measure, figures: figures.collect(), result, ..Line::default() }
}

/// The work of `calls_cross_node`, with one and ten times as many of what `key` names.
pub(super) async fn tenfold(settings: &Settings, key: Key) -> Result<Vec<Line>> {
    let sizes = match key {
        Key::Nodes => [3, 30],
        Key::Clients => [10, 100],
        _ => [1000, 10_000],
    };
    let (mut lines, mut clusters, name) = (Vec::new(), Vec::new(), key.name());
    for size in sizes {
        let nodes = if key == Key::Nodes { size } else { 3 };
        clusters.push(Cluster::trunkline(settings, nodes, &[]).await?);
    }
    if key == Key::Nodes {
        lines.extend(idle(settings, &clusters).await?);
    }
    // With nodes, what grows is the number of peers, so only a node alone is empty.
    let empty = match key {
        Key::Nodes => Cluster::trunkline(settings, 1, &[]).await?.resident_megabytes()?,
        _ => clusters[0].resident_megabytes()?,
    };
    let mut trials = Vec::new();
    for (cluster, size) in clusters.iter().zip(sizes) {
        trials.push(populate(cluster, key, size).await?);
    }
    let run = async |case: usize| {
        let connections = if key == Key::Clients { sizes[case] } else { 1 };
        trials[case].run(1, &vec![0; connections], settings.length()).await
    };
    let pair = Pair::run(settings, sizes.map(|size| size.to_string()), run).await?;

    let cpu = pair.line(format!("{name}_cpu"), "server µs a call; ratio", |s| s.cpu_micros_each);
    lines.push(bounded(cpu, Bound::at_most, 1.3));
    lines.push(pair.line(format!("{name}_rate"), "calls/s; ratio", |sample| sample.per_second));
    let (small, large) = (clusters[0].resident_megabytes()?, clusters[1].resident_megabytes()?);
    let memory = once(
        format!("{name}_memory"),
        "MB of the largest node, after the runs; ratio of the growth from empty",
        &[("empty", empty), (&pair.names[0], small), (&pair.names[1], large)],
        (large - empty) / (small - empty).max(0.0),
    );
    lines.push(bounded(memory, Bound::at_most, 10.0));
    if key == Key::Clients {
        lines.push(clients_alike(settings, &clusters, sizes).await?);
    }
    Ok(lines)
}

/// The same with an equal load on each connection, which tells the cost of more connections from
/// that of smaller batches.
async fn clients_alike(
    settings: &Settings,
    clusters: &[Cluster],
    sizes: [usize; 2],
) -> Result<Line> {
    let run = async |case: usize| {
        let shape = Shape::Calls { in_flight: 25 * sizes[case], size: SMALL };
        let trial = Trial::new(&clusters[case], Kind::Trunkline, shape, &[1]).await?;
        trial.run(1, &vec![0; sizes[case]], settings.length()).await
    };
    let pair = Pair::run(settings, sizes.map(|size| size.to_string()), run).await?;
    let measure = "server µs a call, with 25 in flight on each; ratio";
    let line = pair.line("clients_alike_cpu".into(), measure, |sample| sample.cpu_micros_each);
    Ok(bounded(line, Bound::at_most, 1.3))
}

/// Attaches the workers, all to the second node.
async fn populate(cluster: &Cluster, key: Key, size: usize) -> Result<Trial<'_>> {
    let name = fresh_name();
    let service = match key {
        Key::Processes => Service { name, classes: 1, processes: size, slots: 1 },
        Key::Classes => {
            let row = |index| Class { name: class_name(&name, index), ..Class::default() };
            cluster.add_classes((0..size).map(row)).await?;
            Service { name, classes: size, processes: 1, slots: 8 }
        }
        _ => return Trial::new(cluster, Kind::Trunkline, BUSY, &[1]).await,
    };
    Trial::serving(cluster, Kind::Trunkline, BUSY, &[1], service).await
}

/// The busiest and the largest node of clusters that have had no work.
async fn idle(settings: &Settings, clusters: &[Cluster]) -> Result<[Line; 2]> {
    let read = |cluster: &Cluster| -> Result<Vec<f64>> {
        cluster.servers().iter().map(Child::cpu_seconds).collect()
    };
    // The last join still echoes for a moment.
    sleep(settings.length()).await;
    let (began, before) = (Instant::now(), clusters.iter().map(read).collect::<Result<Vec<_>>>()?);
    sleep(settings.length() * IDLE_LENGTHS).await;
    let (mut names, mut cpu, mut memory) = (Vec::new(), Vec::new(), Vec::new());
    for (cluster, before) in clusters.iter().zip(before) {
        let used = read(cluster)?.into_iter().zip(before).map(|(after, before)| after - before);
        names.push(format!("{} nodes", cluster.servers().len()));
        cpu.push(100.0 * used.fold(0.0, f64::max) / began.elapsed().as_secs_f64());
        memory.push(cluster.resident_megabytes()?);
    }
    let worst = |key: &str, measure, values: Vec<f64>| {
        let figures: Vec<_> = names.iter().map(String::as_str).zip(values).collect();
        once(key.into(), measure, &figures, figures.iter().map(|f| f.1).fold(0.0, f64::max))
    };
    Ok([
        bounded(worst("idle_memory", "MB of the largest node", memory), Bound::at_most, 25.0),
        bounded(worst("idle_cpu", "% of a core, of the busiest node", cpu), Bound::under, 1.0),
    ])
}

/// Bytes one way through two nodes, and through two relays that only copy.
pub(super) async fn connection(settings: &Settings) -> Result<Vec<Line>> {
    let (cluster, class) = (Cluster::trunkline(settings, 3, &[]).await?, fresh_name());
    let switched = |node| Path::Switched { access: cluster.access(node), class: class.clone() };
    let _sink = Child::ready(&Role::Sink { path: switched(1) }).await?;
    let (_tcp_sink, to) = Child::ready(&Role::Sink { path: Path::Tcp(ANY_PORT.into()) }).await?;
    let (_far_relay, to) = Child::ready(&Role::Relay { to }).await?;
    let (_near_relay, to) = Child::ready(&Role::Relay { to }).await?;

    let (paths, length) = ([Path::Tcp(to), switched(0)], settings.length());
    let run = async |case: usize| {
        let source = Role::Source { path: paths[case].clone(), length };
        trial::measure(&cluster, &[source], length).await
    };
    let pair = Pair::run(settings, ["TCP relays".into(), "connection".into()], run).await?;
    let line = pair.line("connection".into(), "MB/s; ratio", |sample| sample.per_second / 1e6);
    Ok(vec![bounded(line, Bound::at_least, 0.5)])
}

/// Four callers, with 256 calls in flight each, and two workers, all at one node.
pub(super) async fn threads(settings: &Settings) -> Result<Vec<Line>> {
    let clusters = [
        Cluster::trunkline(settings, 3, &["--threads", "1"]).await?,
        Cluster::trunkline(settings, 3, &["--threads", "2"]).await?,
    ];
    let run = async |case: usize| {
        let trial = Trial::new(&clusters[case], Kind::Trunkline, BUSY, &[0, 0]).await?;
        trial.run(4, &[0], settings.length()).await
    };
    let pair = Pair::run(settings, ["1 thread".into(), "2 threads".into()], run).await?;
    let cores = |sample: &Sample| sample.per_second * sample.cpu_micros_each / 1e6;
    Ok(vec![
        pair.line("threads_rate".into(), "calls/s; ratio", |sample| sample.per_second),
        pair.line("threads_cores".into(), "cores that the nodes keep busy; ratio", cores),
    ])
}
