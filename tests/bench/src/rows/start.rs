//! What a call that starts a process adds to that process's own start.

use std::{process::Stdio, time::Instant};

use anyhow::{Context, Result, ensure};
use tokio::{io::AsyncWriteExt, process::Command, time::timeout};
use trunkline_client::Client;
use trunkline_key::ClusterKey;
use trunkline_proto::v1::{Class, Mode};

use crate::{
    Settings,
    child::{Child, PATIENCE},
    cluster::Cluster,
    report::{Bound, Line},
    role::Role,
    stats::Figure,
    system::class_name,
    trial::interleave,
    work::{self, SMALL},
};

/// One start is over in milliseconds, so each run stands for several.
const STARTS_PER_RUN: usize = 8;

const ECHO: &str = "cat";

pub(super) async fn measure(settings: &Settings) -> Result<Vec<Line>> {
    let cluster = Cluster::trunkline(settings, 3, &[]).await?;
    let (access, starts) = (cluster.access(0), settings.runs() * STARTS_PER_RUN);
    // A class for each start keeps every call cold. A call to a class with no command just waits.
    let launched = |mode: Mode, command| Class {
        command,
        mode: mode.into(),
        on: "n1".into(),
        ..Class::default()
    };
    for (name, row) in [
        ("native", launched(Mode::Native, Role::Native.words()?)),
        ("by-hand", Class::default()),
        ("exec", launched(Mode::Exec, vec![ECHO.into()])),
    ] {
        let row = |index| Class { name: class_name(name, index), ..row.clone() };
        cluster.add_classes((0..starts).map(row)).await?;
    }
    let client = access.options()?.connect().await?;
    let token = ClusterKey::read(&access.key)?.admin_token();

    let mut by_hand = Vec::new();
    let start = async |round, case| {
        let began = Instant::now();
        match case {
            0 => {
                let (class, mut command) = (class_name("by-hand", round), Role::Native.command()?);
                command.env("TRUNKLINE_SERVER", &access.server).env("TRUNKLINE_TOKEN", &token);
                by_hand.push(Child::spawn(command.env("TRUNKLINE_CLASS", &class))?);
                call(&client, class).await?;
            }
            1 => call(&client, class_name("native", round)).await?,
            2 => timeout(PATIENCE, run_directly()).await??,
            _ => call(&client, class_name("exec", round)).await?,
        }
        Ok(began.elapsed().as_secs_f64() * 1e3)
    };
    let times = interleave(starts, 4, start).await?;
    Ok(vec![line("start_native", &times[0], &times[1]), line("start_exec", &times[2], &times[3])])
}

async fn call(client: &Client, class: String) -> Result<()> {
    let body = work::body(1, SMALL);
    ensure!(client.call(class, body.clone()).await?.body == body, "a call got the wrong reply");
    Ok(())
}

async fn run_directly() -> Result<()> {
    let (body, mut command) = (work::body(1, SMALL), Command::new(ECHO));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().with_context(|| format!("cannot run {ECHO}"))?;
    child.stdin.take().context("a child has no input")?.write_all(&body).await?;
    ensure!(child.wait_with_output().await?.stdout == body, "{ECHO} gave the wrong output");
    Ok(())
}

fn line(key: &str, direct: &[f64], called: &[f64]) -> Line {
    let added = called.iter().zip(direct).map(|(called, direct)| called - direct);
    let added = Figure::of(&added.collect::<Vec<_>>());
    Line {
        key: key.into(),
        measure: "ms to the first answer; difference",
        figures: vec![("direct".into(), Figure::of(direct)), ("called".into(), Figure::of(called))],
        result: Some(added),
        floor: Some(Bound::at_most(added.median, 5.0)),
        aim: None,
    }
}
