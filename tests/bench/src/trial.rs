//! One run: workers, callers, and the servers' CPU time while the callers measure.

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use futures_util::future::try_join_all;

use crate::{
    child::{Child, PATIENCE},
    cluster::Cluster,
    load::{Outcome, WINDOW},
    role::{Load, Role, Shape},
    system::{Kind, Service},
    work::{SMALL, Tally, Work},
};

pub(crate) const BUSY: Shape = Shape::Calls { in_flight: 256, size: SMALL };

/// What one run gave, over all its callers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sample {
    pub(crate) per_second: f64,
    pub(crate) cpu_micros_each: f64,
    /// The part of the servers' CPU time for which their switches were locked.
    pub(crate) lock_share: f64,
    /// What the slowest caller got done, against the fastest.
    pub(crate) least_to_most: f64,
    /// In seconds; NaN where calls were not timed.
    pub(crate) p50: f64,
    pub(crate) p99: f64,
}

/// A name that no earlier run has used, so that no worker of theirs is remembered.
pub(crate) fn fresh_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("bench{}", NEXT.fetch_add(1, Relaxed))
}

/// Workers that are attached to a cluster, and the load that suits them.
pub(crate) struct Trial<'a> {
    cluster: &'a Cluster,
    kind: Kind,
    service: Service,
    shape: Shape,
    _workers: Vec<Child>,
}

impl<'a> Trial<'a> {
    /// Starts a worker at each of `nodes`, all of one new class.
    pub(crate) async fn new(
        cluster: &'a Cluster,
        kind: Kind,
        shape: Shape,
        nodes: &[usize],
    ) -> Result<Self> {
        Self::with_slots(cluster, kind, shape, nodes, None).await
    }

    /// The same, where each worker has so many `slots`, and not more than the load can fill.
    pub(crate) async fn with_slots(
        cluster: &'a Cluster,
        kind: Kind,
        shape: Shape,
        nodes: &[usize],
        slots: Option<u32>,
    ) -> Result<Self> {
        let slots = slots.unwrap_or(2 * WINDOW as u32);
        let service = Service { name: fresh_name(), classes: 1, processes: 1, slots };
        Self::serving(cluster, kind, shape, nodes, service).await
    }

    pub(crate) async fn serving(
        cluster: &'a Cluster,
        kind: Kind,
        shape: Shape,
        nodes: &[usize],
        service: Service,
    ) -> Result<Self> {
        let work = match shape {
            Shape::Calls { .. } => Work::Echo,
            Shape::OneWay => Work::Count(Tally::default()),
            Shape::Uneven { .. } => Work::Sleep,
        };
        Self::working(cluster, kind, shape, nodes, service, work).await
    }

    /// Starts a Trunkline worker with one slot at each of `nodes`.
    pub(crate) async fn pool(
        cluster: &'a Cluster,
        shape: Shape,
        nodes: &[usize],
        work: Work,
    ) -> Result<Self> {
        let service = Service { name: fresh_name(), classes: 1, processes: 1, slots: 1 };
        Self::working(cluster, Kind::Trunkline, shape, nodes, service, work).await
    }

    async fn working(
        cluster: &'a Cluster,
        kind: Kind,
        shape: Shape,
        nodes: &[usize],
        service: Service,
        work: Work,
    ) -> Result<Self> {
        let mut workers = Vec::new();
        for &node in nodes {
            let (access, service) = (cluster.access(node), service.clone());
            workers.push(Child::ready(&Role::Worker { kind, access, service, work }).await?.0);
        }
        Ok(Self { cluster, kind, service, shape, _workers: workers })
    }

    /// Runs so many callers, each with a connection to each of `entries` and the whole load.
    pub(crate) async fn run(
        &self,
        callers: usize,
        entries: &[usize],
        length: Duration,
    ) -> Result<Sample> {
        measure(self.cluster, &vec![self.caller(entries, length); callers], length).await
    }

    /// Runs one caller at each of `entries`, each with the whole load.
    pub(crate) async fn run_apart(&self, entries: &[usize], length: Duration) -> Result<Sample> {
        let callers: Vec<_> = entries.iter().map(|&node| self.caller(&[node], length)).collect();
        measure(self.cluster, &callers, length).await
    }

    fn caller(&self, entries: &[usize], length: Duration) -> Role {
        let entries = entries.iter().map(|&node| self.cluster.access(node)).collect();
        let load = Load { entries, service: self.service.clone(), shape: self.shape, length };
        Role::Caller { kind: self.kind, load }
    }
}

/// Starts a child in each of these roles that make load, and lets them all measure at once.
pub(crate) async fn measure(cluster: &Cluster, roles: &[Role], length: Duration) -> Result<Sample> {
    let children = roles.iter().map(|role| Child::spawn(&mut role.command()?));
    let mut children = children.collect::<Result<Vec<_>>>()?;
    let within = length + PATIENCE;
    try_join_all(children.iter_mut().map(|child| child.line(within))).await?;

    let locked_before = cluster.locked_seconds().await?;
    let before = cluster.cpu_seconds()?;
    children.iter_mut().for_each(Child::release);
    let lines = try_join_all(children.iter_mut().map(|child| child.line(within))).await?;
    let cpu_seconds = cluster.cpu_seconds()? - before;
    let locked_seconds = cluster.locked_seconds().await? - locked_before;

    let outcomes = lines.iter().map(|line| serde_json::from_str(line));
    let outcomes = outcomes.collect::<Result<Vec<Outcome>, _>>()?;
    let count = outcomes.iter().map(|outcome| outcome.count).sum::<u64>() as f64;
    let seconds = outcomes.iter().map(|outcome| outcome.seconds).fold(0.0, f64::max);
    let (p50, p99) = outcomes[0].latency.unwrap_or((f64::NAN, f64::NAN));
    let counts = outcomes.iter().map(|outcome| outcome.count as f64);
    let least_to_most = counts.clone().fold(f64::MAX, f64::min) / counts.fold(0.0, f64::max);
    Ok(Sample {
        per_second: count / seconds,
        cpu_micros_each: 1e6 * cpu_seconds / count,
        lock_share: locked_seconds / cpu_seconds,
        least_to_most,
        p50,
        p99,
    })
}

/// Runs every contender once in each round, a different one first, and gives the results of each.
pub(crate) async fn interleave<T>(
    rounds: usize,
    contenders: usize,
    mut run: impl AsyncFnMut(usize, usize) -> Result<T>,
) -> Result<Vec<Vec<T>>> {
    let mut results: Vec<Vec<T>> = (0..contenders).map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for contender in (0..contenders).map(|turn| (round + turn) % contenders) {
            results[contender].push(run(round, contender).await?);
        }
    }
    Ok(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn nobody_always_goes_first() {
        let mut turns = 0..;
        let results = interleave(3, 3, async |_, _| Ok(turns.next().unwrap())).await.unwrap();
        assert_eq!(results, [[0, 5, 7], [1, 3, 8], [2, 4, 6]]);
    }
}
