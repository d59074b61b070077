//! Runs ordinary commands as Trunkline processes.
//!
//! A [`Worker`] attaches under a class and does the class's work with a [`Program`], in one of three
//! [`Mode`]s. Commands are argument lists, never shell lines. Each run has a process group of its
//! own, is always reaped, and dies with this program, thanks to a [`Keeper`].

mod account;
mod child;
mod group;
mod keeper;
mod log;
mod program;

pub use child::{Child, Exit};
pub use keeper::Keeper;
pub use log::{Author, Log};
pub use program::Program;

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
}
