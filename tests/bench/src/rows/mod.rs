//! The rows of the report, and the order in which they are measured.

mod audited;
mod compare;
mod files;
mod growth;
mod pool;
mod python;
mod start;
mod worked;

use std::time::Instant;

use anyhow::Result;
use clap::ValueEnum;

use crate::{
    Settings,
    report::{Line, Report},
};

#[derive(Debug, Clone, Copy, PartialEq, ValueEnum)]
#[value(rename_all = "snake_case")]
pub(crate) enum Key {
    /// Calls a second, 256 in flight, with the worker on the caller's node
    CallsSameNode,
    /// The same, with the worker on another node
    CallsCrossNode,
    /// The servers' CPU time in the runs of calls_cross_node
    CpuPerCall,
    /// One-way messages a second, across nodes
    OneWay,
    /// One call in flight, across nodes
    #[value(name = "latency_p50")]
    LatencyP50,
    /// Eight one-slot workers on three nodes, with work of very unequal lengths
    #[value(name = "uneven_p99")]
    UnevenP99,
    /// Calls with 64 KiB bodies, 64 in flight, across nodes
    LargeBodies,
    /// Calls with 1 MB bodies, 8 in flight, across nodes
    MegabyteBodies,
    /// 200 callers on three nodes with one call in flight each, and six workers
    ManyCallers,
    /// 24 one-slot workers on three nodes, 300 in flight
    OneSlotWorkers,
    /// Eight four-slot workers, all on other nodes, 256 in flight
    DistantSlots,
    /// Audited messages stored, worked and acknowledged, beside synced JetStream
    AuditedWorked,
    /// Audited sends a second, 256 in flight and one, beside JetStream with three replicas
    Audited,
    /// Calls a second from Python, 256 in flight, across nodes, beside nats-py
    PythonCalls,
    /// How long audited sends stop when the journal's leader is killed
    AuditedFailover,
    /// Memory and rate with ten million audited messages waiting; one million with --quick
    AuditedBacklog,
    /// A put of 1 GiB beside a copy through two TCP relays, with small calls on the same trunk
    FilePut,
    /// A put of 128 MiB at a 2 ms round trip, and at 70 ms
    FileDistance,
    /// The servers' CPU time a call, with 18 one-slot workers on one node and on nine
    PoolNodes,
    /// Calls a second to one-slot workers on other nodes, with no delay and a 70 ms round trip
    PoolDistance,
    /// How evenly callers on three nodes share a full pool
    PoolFairness,
    /// 1,000 and 10,000 processes of the class that is called
    Processes,
    /// 1,000 and 10,000 classes, called in turn
    Classes,
    /// 10 and 100 client connections that share one load
    Clients,
    /// 3 and 30 nodes, idle and then with calls between two
    Nodes,
    /// A connection across two nodes, and two TCP relays
    Connection,
    /// What the switch adds to the start of a process
    Start,
    /// Nodes with one thread and with two
    Threads,
}

impl Key {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }
}

/// Measures the rows that are wanted. One that fails is noted, and the rest go on.
pub(crate) async fn measure(settings: &Settings, report: &mut Report) {
    let (began, mut field) = (Instant::now(), compare::Field::default());
    for &key in Key::value_variants() {
        let for_cpu = key == Key::CallsCrossNode && settings.wants(Key::CpuPerCall);
        if key == Key::CpuPerCall || !(settings.wants(key) || for_cpu) {
            continue;
        }
        eprintln!("[{:3}s] {}", began.elapsed().as_secs(), key.name());
        let lines = match compare::Plan::of(key) {
            Some(plan) => (field.measure(settings, plan).await, &mut report.comparisons),
            None if key == Key::Audited => {
                field = compare::Field::default();
                (audited::compare(settings).await, &mut report.comparisons)
            }
            None if key == Key::AuditedWorked => {
                field = compare::Field::default();
                (worked::compare(settings).await, &mut report.comparisons)
            }
            None if key == Key::PythonCalls => {
                field = compare::Field::default();
                (python::compare(settings).await, &mut report.comparisons)
            }
            None => {
                field = compare::Field::default();
                (alone(settings, key).await, &mut report.growth)
            }
        };
        match lines {
            (Ok(lines), table) => table.extend(lines),
            (Err(error), _) => {
                eprintln!("error: {error:#}");
                report.errors.push((key.name(), format!("{error:#}")));
                field = compare::Field::default();
            }
        }
    }
    eprintln!("[{:3}s] done", began.elapsed().as_secs());
}

/// A row in which Trunkline is measured against itself, or against the bare machine.
async fn alone(settings: &Settings, key: Key) -> Result<Vec<Line>> {
    match key {
        Key::AuditedFailover => audited::failover(settings).await,
        Key::AuditedBacklog => audited::backlog(settings).await,
        Key::FilePut => files::put(settings).await,
        Key::FileDistance => files::distance(settings).await,
        Key::PoolNodes => pool::nodes(settings).await,
        Key::PoolDistance => pool::distance(settings).await,
        Key::PoolFairness => pool::fairness(settings).await,
        Key::Connection => growth::connection(settings).await,
        Key::Start => start::measure(settings).await,
        Key::Threads => growth::threads(settings).await,
        _ => growth::tenfold(settings, key).await,
    }
}
