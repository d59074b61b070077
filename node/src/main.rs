//! The `trunkline` command.
//!
//! The folders are layers, and each imports only from the rows above its own:
//!
//! | Module | Owns |
//! |---|---|
//! | `base` | Settings, keys and TLS, the dialling of nodes, logs and spans |
//! | `driver` | The switch's lock and clock, and the commands that it starts |
//! | `state` | `Node`: what every service of a running node shares |
//! | `access` | Listeners, credentials, and the guard that every request passes |
//! | `bridges` | The switch's trunks, relays, the journal, and the built-in classes |
//! | `api` | The gRPC and HTTP services, the console, metrics and terminals |
//! | `commands` | `node`, `dev`, `demo` and `recover` |

mod access;
mod api;
mod base;
mod bridges;
mod commands;
mod driver;
mod state;

use std::{io::Write, process::ExitCode};

use anyhow::Context;
use clap::{CommandFactory, FromArgMatches, Parser};
use tokio::runtime;
use trunkline_key::ClusterKey;

use crate::{
    base::settings,
    commands::{local, recover, run},
};

/// A node allocates and frees several small things for each message, and large buffers for each
/// batch, which the system's allocator hands back to the kernel and then faults in again.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Call any program by name, anywhere in a cluster.
///
/// Trunkline gives each message to a process that is free, starts one if there is none, and
/// tells the sender exactly how it ended.
#[derive(Parser)]
#[command(name = "trunkline", version, max_term_width = 100, after_help = AFTER_HELP)]
enum Command {
    /// Watch three nodes start a worker, share calls and survive a crash
    Demo(local::Demo),
    /// Run a local cluster that later commands find by themselves
    Dev(local::Dev),
    #[command(flatten)]
    Client(Box<trunkline_cli::Verb>),
    /// Run one node of a cluster
    #[command(after_help = settings::EXAMPLES)]
    Node(Box<settings::Settings>),
    /// Make a stopped node a cluster of its own, after the quorum is lost for good
    #[command(after_help = recover::HELP)]
    Recover(recover::Recover),
    /// Print a new cluster key
    ///
    /// Every node of a cluster needs the same key, and whoever has it is the admin. A file that
    /// it is written to is made private:  trunkline keygen > cluster.key
    Keygen,
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Manual { folder: std::path::PathBuf },
}

const AFTER_HELP: &str = "\
To begin:
  trunkline dev &
  trunkline class add upper -- tr a-z A-Z
  trunkline call upper hello

Exit codes:
  0  done
  1  the worker reported failure, or any other error
  2  bad usage, or a bad input file
  3  refused: certainly not delivered
  4  no result, and the work may have run";

fn main() -> ExitCode {
    match parse().and_then(run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => trunkline_cli::report(&blame_settings(error)),
    }
}

/// A bad setting is bad usage wherever it is found, so that a supervisor need not try again.
fn blame_settings(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref::<trunkline_control_plane::Error>() {
        Some(cause) if cause.is_bad_setting() => trunkline_cli::Usage(format!("{error:#}")).into(),
        _ => error,
    }
}

fn parse() -> anyhow::Result<Command> {
    let matches = settings::layers::apply(Command::command())?.get_matches();
    Ok(Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()))
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Demo(demo) => block_on(1, demo.run()),
        Command::Dev(dev) => block_on(1, dev.run()),
        Command::Client(verb) => block_on(1, (*verb).run()),
        Command::Node(settings) => block_on(settings.threads(), run::run(*settings)),
        Command::Recover(recover) => recover.run(),
        Command::Keygen => keygen(),
        Command::Manual { folder } => std::fs::create_dir_all(&folder)
            .and_then(|()| clap_mangen::generate_to(Command::command(), &folder))
            .with_context(|| format!("cannot write into {}", folder.display())),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Command::command(), "trunkline", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}

fn keygen() -> anyhow::Result<()> {
    trunkline_cli::keep_output_private();
    Ok(writeln!(std::io::stdout(), "{}", ClusterKey::generate()?)?)
}

fn block_on(threads: usize, work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = match threads {
        1 => runtime::Builder::new_current_thread().enable_all().build(),
        _ => runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build(),
    };
    let runtime = runtime.context("cannot start the runtime")?;
    let result = runtime.block_on(work);
    // A read of standard input cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// For property tests, which must do the same in every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
