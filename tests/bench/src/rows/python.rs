//! Calls across nodes from Python, beside nats-py.

use std::process::Command;

use anyhow::Result;
use trunkline_key::ClusterKey;

use crate::{
    Settings,
    child::{Child, PATIENCE},
    cluster::Cluster,
    report::{Bound, Line},
    stats::Figure,
    trial::interleave,
};

const SYSTEMS: [&str; 2] = ["trunkline", "nats"];

pub(super) async fn compare(settings: &Settings) -> Result<Vec<Line>> {
    let clusters =
        [Cluster::trunkline(settings, 3, &[]).await?, Cluster::nats(settings, None).await?];
    let start = async |system: usize, role: &str, node| {
        let (access, mut command) = (clusters[system].access(node), Command::new(&settings.python));
        command.args(["-c", include_str!("../../calls.py"), SYSTEMS[system], role, &access.server]);
        command.arg(settings.length().as_secs_f64().to_string());
        let mut child = Child::spawn(
            command.env("TRUNKLINE_TOKEN", ClusterKey::read(&access.key)?.admin_token()),
        )?;
        anyhow::Ok((child.line(PATIENCE).await?, child))
    };
    let _workers = [start(0, "serve", 1).await?, start(1, "serve", 1).await?];
    let run = async |_, system| Ok(start(system, "call", 0).await?.0.parse()?);
    let rates = interleave(settings.runs(), SYSTEMS.len(), run).await?;
    let result = Figure::ratio(&rates[0], &rates[1]);
    Ok(vec![Line {
        key: "python_calls".into(),
        measure: "calls/s",
        figures: SYSTEMS
            .iter()
            .zip(&rates)
            .map(|(name, rates)| ((*name).into(), Figure::of(rates)))
            .collect(),
        result: Some(result),
        floor: Some(Bound::at_least(result.median, 1.0)),
        aim: None,
    }])
}
