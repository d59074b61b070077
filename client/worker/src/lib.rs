//! Runs ordinary commands as Trunkline processes.
//!
//! A [`Worker`] attaches under a class and does the class's work with a [`Program`], in one of three
//! [`Mode`]s. Commands are argument lists, never shell lines. Each run has a process group of its
//! own, is always reaped, and dies with this program, thanks to a [`Keeper`].
//!
//! ```no_run
//! # async fn example(client: trunkline_client::Client) -> Result<(), trunkline_worker::Error> {
//! use trunkline_worker::{Keeper, Mode, Program, Worker};
//!
//! let worker = Worker::new(Keeper::new(), Program::new(["tr", "a-z", "A-Z"]), Mode::Exec);
//! let attached = worker.slots(4).attach(&client, "upper").await?;
//! println!("{}", attached.process().name());
//! attached.run(tokio_util::sync::CancellationToken::new()).await
//! # }
//! ```
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

#![warn(missing_docs)]

mod account;
mod child;
mod exec;
mod group;
mod keeper;
mod lines;
mod log;
mod program;
mod spawn;
mod splice;
mod tcp;
mod worker;

pub use account::user_ids;
pub use child::{Child, Exit};
pub use keeper::Keeper;
pub use log::{Author, Log};
pub use program::Program;
pub use spawn::command;
pub use splice::{splice, splice_tcp};
pub use worker::{Attached, Mode, Worker};

/// Why a command does not serve, or no longer does.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The command could not be started.
    #[error("cannot run {program:?}: {reason}")]
    CannotRun {
        /// The first word of the command.
        program: String,
        /// Cause and cure.
        reason: String,
    },
    /// A TCP server ended, or was halted, before it accepted a connection.
    #[error("the server never listened on 127.0.0.1 at $PORT, and {0}")]
    NeverListened(Exit),
    /// A TCP server ended while it was attached.
    #[error("the server {0}")]
    ServerExited(Exit),
    /// The worker was halted before it had attached.
    #[error("the worker was halted before it attached")]
    Halted,
    /// The process could not attach, or has lost its node for good.
    #[error(transparent)]
    Client(#[from] trunkline_client::Error),
}
