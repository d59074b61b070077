//! Measures Trunkline beside NATS, and as it grows. `tests/bench/run` builds and starts it.
//!
//! This process only conducts. Servers, workers and callers are its children, the last two being
//! this program again in a [`Role`]. It reads their use of the machine from Linux's `/proc`.

mod arrivals;
mod child;
mod cluster;
mod load;
mod report;
mod role;
mod rows;
mod stats;
mod stream;
mod system;
mod trial;
mod work;

use std::{io::Write, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use trunkline_cli::Signals;

use crate::{report::Report, role::Role, rows::Key, system::Kind};

/// Measures Trunkline beside NATS, and as it grows.
///
/// It exits with 1 if a row could not be measured. A floor that is missed shows only in the report.
#[derive(Parser)]
#[command(name = "tests/bench/run", max_term_width = 100)]
struct Settings {
    /// Make fewer and shorter runs
    #[arg(long)]
    quick: bool,
    /// Print JSON, and not Markdown
    #[arg(long)]
    json: bool,
    /// Measure only these rows
    #[arg(long, value_name = "KEY[,KEY]", value_delimiter = ',')]
    only: Vec<Key>,
    /// Runs of each system in each row [default: 5, or 3 with --quick]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    runs: Option<u16>,
    /// The length of a run, after its warm-up [default: 1.5, or 0.5 with --quick]
    #[arg(long, value_name = "S", value_parser = seconds)]
    seconds: Option<Duration>,
    /// Run only these in the rows that compare; ratios need trunkline and nats
    #[arg(long, value_name = "NAME[,NAME]", value_delimiter = ',')]
    systems: Vec<Kind>,
    /// The trunkline program [default: the one beside this program]
    #[arg(long, value_name = "FILE", env = "TRUNKLINE_BIN")]
    trunkline: Option<PathBuf>,
    /// The nats-server program
    #[arg(long, value_name = "FILE", env = "NATS_SERVER_BIN", default_value = "nats-server")]
    nats_server: PathBuf,
    /// A Python that has our package and nats-py
    #[arg(long, value_name = "FILE", env = "PYTHON_BIN", default_value = "python3")]
    python: PathBuf,
    #[arg(long, hide = true, value_parser = |text: &str| serde_json::from_str::<Role>(text))]
    role: Option<Role>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.05 to 600")
}

impl Settings {
    fn runs(&self) -> usize {
        self.runs.map_or(if self.quick { 3 } else { 5 }, usize::from)
    }

    fn length(&self) -> Duration {
        self.seconds.unwrap_or(Duration::from_millis(if self.quick { 500 } else { 1500 }))
    }

    fn wants(&self, key: Key) -> bool {
        self.only.is_empty() || self.only.contains(&key)
    }

    fn trunkline(&self) -> Result<PathBuf> {
        match &self.trunkline {
            Some(program) => Ok(program.clone()),
            None => Ok(std::env::current_exe()?.with_file_name("trunkline")),
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let mut settings = Settings::parse();
    let result = match settings.role.take() {
        Some(role) => role.play().await,
        None => conduct(&settings).await,
    };
    result.map_or_else(|error| trunkline_cli::report(&error), |()| ExitCode::SUCCESS)
}

async fn conduct(settings: &Settings) -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "the benchmark reads /proc; run it on Linux");
    let mut signals = Signals::catch()?;
    let mut report = Report::new(settings.runs(), settings.length());
    // Dropping the rows ends their children and removes their folders.
    tokio::select! {
        () = rows::measure(settings, &mut report) => {}
        () = signals.next() => bail!("interrupted"),
    }
    let text = if settings.json { format!("{:#}", report.json()) } else { report.markdown() };
    writeln!(std::io::stdout(), "{}", text.trim_end()).context("cannot print the report")?;
    ensure!(report.errors.is_empty(), "some rows could not be measured; the report says why");
    Ok(())
}
