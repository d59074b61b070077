//! The rows that set Trunkline beside NATS, each on a cluster of three.

use anyhow::Result;

use super::Key;
use crate::{
    Settings, arrivals,
    cluster::Cluster,
    report::{Bound, Line, number},
    role::Shape,
    stats::{Figure, percentile},
    system::Kind,
    trial::{BUSY, Sample, Trial, interleave},
    work::{LARGE, MEGABYTE, SMALL},
};

/// A 99th percentile needs more calls than a run of the usual length has at this rate.
const UNEVEN_LENGTHS: u32 = 3;

/// One quantity that a plan's runs yield.
struct Quantity {
    key: &'static str,
    measure: &'static str,
    value: fn(&Sample) -> f64,
    more_is_better: bool,
    floor: Option<f64>,
    aim: Option<f64>,
}

impl Quantity {
    fn gain(key: &'static str, measure: &'static str, value: fn(&Sample) -> f64) -> Self {
        Self { key, measure, value, more_is_better: true, floor: None, aim: None }
    }

    fn cost(key: &'static str, measure: &'static str, value: fn(&Sample) -> f64) -> Self {
        Self { more_is_better: false, ..Self::gain(key, measure, value) }
    }

    fn goals(self, floor: f64, aim: f64) -> Self {
        Self { floor: Some(floor), aim: Some(aim), ..self }
    }

    fn line(&self, kinds: &[Kind], samples: &[Vec<Sample>]) -> Line {
        let values = |kind| {
            let runs = &samples[kinds.iter().position(|&known| known == kind)?];
            Some(runs.iter().map(self.value).collect::<Vec<_>>())
        };
        let figure = |&kind: &Kind| Some((kind.name().into(), Figure::of(&values(kind)?)));
        let result = values(Kind::Trunkline).zip(values(Kind::Nats)).map(|(ours, theirs)| {
            if self.more_is_better {
                Figure::ratio(&ours, &theirs)
            } else {
                Figure::ratio(&theirs, &ours)
            }
        });
        let judge = |bound: Option<f64>| Some(Bound::at_least(result?.median, bound?));
        Line {
            key: self.key.into(),
            measure: self.measure,
            figures: kinds.iter().filter_map(figure).collect(),
            result,
            floor: judge(self.floor),
            aim: judge(self.aim),
        }
    }
}

pub(super) struct Plan {
    shape: Shape,
    /// The node of each worker.
    workers: Vec<usize>,
    /// Of each worker. Without it, there are more than the load can fill.
    slots: Option<u32>,
    /// Programs that each make the whole load.
    callers: usize,
    /// The node of each of a caller's connections.
    entries: Vec<usize>,
    quantities: Vec<Quantity>,
}

/// So many nodes' numbers, which go round all three.
fn spread(count: usize) -> Vec<usize> {
    (0..count).map(|index| index % 3).collect()
}

fn small_calls(in_flight: usize) -> Shape {
    Shape::Calls { in_flight, size: SMALL }
}

impl Plan {
    /// One caller at the first node, and one worker at the second.
    fn across(shape: Shape, quantities: impl Into<Vec<Quantity>>) -> Self {
        let quantities = quantities.into();
        Self { shape, workers: vec![1], slots: None, callers: 1, entries: vec![0], quantities }
    }

    pub(super) fn of(key: Key) -> Option<Self> {
        let (gain, cost) = (Quantity::gain, Quantity::cost);
        let calls = |key| gain(key, "calls/s", |sample| sample.per_second);
        Some(match key {
            Key::CallsSameNode => Self {
                workers: vec![0],
                ..Self::across(BUSY, [calls("calls_same_node").goals(1.5, 2.5)])
            },
            Key::CallsCrossNode => {
                let cpu = cost("cpu_per_call", "server µs", |sample| sample.cpu_micros_each);
                Self::across(BUSY, [calls("calls_cross_node").goals(2.5, 3.2), cpu.goals(1.5, 4.0)])
            }
            Key::OneWay => {
                let rate = gain("one_way", "messages/s", |sample| sample.per_second);
                Self::across(Shape::OneWay, [rate.goals(1.0, 1.8)])
            }
            Key::LatencyP50 => {
                let p50 = cost("latency_p50", "µs", |sample| sample.p50 * 1e6).goals(1.0, 1.4);
                let p99 = cost("latency_p99", "µs", |sample| sample.p99 * 1e6);
                Self::across(small_calls(1), [p50, p99])
            }
            Key::UnevenP99 => {
                let p99 = cost("uneven_p99", "ms", |sample| sample.p99 * 1e3);
                let p99 = Quantity { floor: Some(5.0), ..p99 };
                Self {
                    workers: spread(arrivals::WORKERS),
                    slots: Some(1),
                    entries: spread(3),
                    ..Self::across(Shape::Uneven { seed: 0 }, [p99])
                }
            }
            Key::LargeBodies => {
                let bytes = |sample: &Sample| sample.per_second * LARGE as f64 / 1e6;
                let bytes = gain("large_bodies", "MB/s each way", bytes).goals(1.0, 2.0);
                Self::across(Shape::Calls { in_flight: 64, size: LARGE }, [bytes])
            }
            Key::MegabyteBodies => {
                let bytes = gain("megabyte_bodies", "MB/s each way", |sample| sample.per_second);
                Self::across(Shape::Calls { in_flight: 8, size: MEGABYTE }, [bytes.goals(1.2, 2.0)])
            }
            // One program would have only one core for all its callers.
            Key::ManyCallers => Self {
                workers: spread(6),
                callers: 2,
                entries: spread(100),
                ..Self::across(small_calls(100), [calls("many_callers").goals(1.5, 2.0)])
            },
            Key::OneSlotWorkers => Self {
                workers: spread(24),
                slots: Some(1),
                entries: spread(3),
                ..Self::across(small_calls(300), [calls("one_slot_workers").goals(0.8, 1.2)])
            },
            Key::DistantSlots => Self {
                workers: [1, 2].repeat(4),
                slots: Some(4),
                ..Self::across(BUSY, [calls("distant_slots").goals(1.2, 2.0)])
            },
            _ => return None,
        })
    }
}

/// The clusters that the rows share, each started when it is first needed.
#[derive(Default)]
pub(super) struct Field {
    trunkline: Option<Cluster>,
    nats: Option<Cluster>,
    /// Apart, so that core NATS pays nothing for it.
    jetstream: Option<Cluster>,
}

impl Field {
    async fn cluster(&mut self, settings: &Settings, kind: Kind) -> Result<&Cluster> {
        let place = match kind {
            Kind::Trunkline => &mut self.trunkline,
            Kind::Nats | Kind::Bare => &mut self.nats,
            Kind::Jetstream => &mut self.jetstream,
        };
        let cluster = match place.take() {
            Some(cluster) => cluster,
            None if kind == Kind::Trunkline => Cluster::trunkline(settings, 3, &[]).await?,
            None => Cluster::nats(settings, (kind == Kind::Jetstream).then_some("")).await?,
        };
        Ok(place.insert(cluster))
    }

    pub(super) async fn measure(&mut self, settings: &Settings, plan: Plan) -> Result<Vec<Line>> {
        let uneven = matches!(plan.shape, Shape::Uneven { .. });
        let (third, length) = match uneven {
            true => (Kind::Jetstream, settings.length() * UNEVEN_LENGTHS),
            false => (Kind::Bare, settings.length()),
        };
        let mut kinds = vec![Kind::Trunkline, Kind::Nats, third];
        kinds.retain(|kind| settings.systems.is_empty() || settings.systems.contains(kind));
        for &kind in &kinds {
            self.cluster(settings, kind).await?;
        }

        let run = async |round: usize, contender: usize| {
            let (kind, shown) = (kinds[contender], &plan.quantities[0]);
            let shape = if uneven { Shape::Uneven { seed: round as u64 } } else { plan.shape };
            let cluster = self.cluster(settings, kind).await?;
            let trial = Trial::with_slots(cluster, kind, shape, &plan.workers, plan.slots).await?;
            let sample = trial.run(plan.callers, &plan.entries, length).await?;
            eprintln!(
                "{:>16} {} {}, {} server µs each",
                kind.name(),
                number((shown.value)(&sample)),
                shown.measure,
                number(sample.cpu_micros_each)
            );
            Ok(sample)
        };
        let samples = interleave(settings.runs(), kinds.len(), run).await?;
        self.jetstream = None;

        let lines = plan.quantities.iter().map(|quantity| quantity.line(&kinds, &samples));
        let mut lines: Vec<_> = lines.collect();
        if kinds.first() == Some(&Kind::Trunkline) && !uneven {
            let shares: Vec<_> = samples[0].iter().map(|sample| sample.lock_share).collect();
            lines[0].figures.push(("under the lock".into(), Figure::of(&shares)));
        }
        if uneven {
            let ideal = |seed| arrivals::ideal(&arrivals::draw(seed, length), arrivals::WORKERS);
            let seeds = 0..settings.runs() as u64;
            let ideal: Vec<_> = seeds.map(|seed| 1e3 * percentile(&ideal(seed), 0.99)).collect();
            lines[0].figures.push(("ideal".into(), Figure::of(&ideal)));
            if kinds.first() == Some(&Kind::Trunkline) {
                let ours: Vec<_> = samples[0].iter().map(plan.quantities[0].value).collect();
                let excess = Figure::ratio(&ours, &ideal);
                lines[0].figures.push(("trunkline / ideal".into(), excess));
                lines[0].aim = Some(Bound::at_most(excess.median, 1.1).of("× ideal"));
            }
        }
        Ok(lines)
    }
}
