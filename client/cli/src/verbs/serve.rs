//! `serve`: a command as a worker, run from here.

use std::{convert::Infallible, ffi::OsString, future::pending, time::Duration};

use anyhow::{Result, bail};
use tokio_util::sync::CancellationToken;
use trunkline_client::{Client, Process};
use trunkline_proto::name;
use trunkline_worker::{Error, Keeper, Log, Mode, Program, Worker};

use crate::{
    Connect, Signals, Usage,
    output::{self, Closed, note, one_line},
};

#[derive(clap::Args)]
pub struct Serve {
    /// The name that callers use; it needs no row in the class table
    #[arg(value_parser = name::class)]
    class: String,
    /// How many requests to work on at once
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    slots: u16,
    /// Keep the command running: each request is one line in, and its reply one line back
    #[arg(long)]
    lines: bool,
    #[arg(hide = true, value_name = "CMD", value_parser = super::stray_command)]
    _stray: Vec<String>,
    /// The command and its arguments; no shell reads them
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
    #[command(flatten)]
    connect: Connect,
}

impl Serve {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.connect.client().await?;
        let (stop, halt) = (CancellationToken::new(), CancellationToken::new());
        let mode = if self.lines { Mode::Lines } else { Mode::Exec };
        let worker = Worker::new(Keeper::new(), Program::new(self.command), mode)
            .slots(self.slots.into())
            .log(Log::new(|_, line| note(line.replace('\t', "    "))))
            .halt_on(halt.clone());
        let attached = worker.attach(&client, &self.class).await.map_err(explain)?;
        let mut signals = Signals::catch()?;
        let process = attached.process().clone();
        process.arm_alarms(true);
        // The node takes frames in order, so once a later one is answered, alarms are armed.
        client.materialize("").await?.stop().await;
        let printed = output::line(one_line(&process.name())).await;
        printed.or_else(|error| error.downcast::<Closed>().map(drop))?;
        note(format!("serving {} through {}; Ctrl-C ends it", self.class, client.node()));

        let obey = async {
            signals.next().await;
            note("finishing the work in hand; signal again to stop at once");
            stop.cancel();
            signals.next().await;
            halt.cancel();
            pending().await
        };
        tokio::select! {
            biased;
            () = obey => {},
            never = report_alarms(&process) => match never {},
            never = report_moves(&client, &process) => match never {},
            served = attached.run(stop.clone()) => served.map_err(explain)?,
        }
        if halt.is_cancelled() {
            bail!("stopped at once; the work in hand was abandoned");
        }
        if !stop.is_cancelled() {
            note(format!("finished, as asked: {}", process.terminated().await));
        }
        Ok(())
    }
}

fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Client(error) => error.into(),
        Error::CannotRun { .. } => Usage(error.to_string()).into(),
        other => other.into(),
    }
}

async fn report_alarms(process: &Process) -> Infallible {
    while let Ok(alarm) = process.receive_alarm().await {
        note(format!("alarm {} from {}", alarm.code, alarm.from));
    }
    pending().await
}

async fn report_moves(client: &Client, process: &Process) -> Infallible {
    let (mut names, mut connected) = (process.names(), true);
    loop {
        tokio::select! {
            Ok(()) = names.changed() => {
                connected = true;
                note(format!("reconnected; now serving as {}", *names.borrow_and_update()));
            }
            () = tokio::time::sleep(Duration::from_millis(500)) => {
                if connected && !client.is_connected() {
                    connected = false;
                    note(format!("lost the node {}; trying again until one answers", client.node()));
                }
            }
        }
    }
}
