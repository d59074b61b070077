//! The one way to start a child process.

use std::{ffi::OsStr, sync::Once};

use tokio::process::Command;

/// The first descriptor after standard input, output and error.
const FIRST_OTHER: i32 = 3;

/// A command whose process gets its three standard streams, and no other open file.
///
/// All that this program opens is closed on `exec`, and this marks what it has inherited likewise.
/// Closing them in the child would take a `fork`, which more than doubles the time of a start.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    static MARKED: Once = Once::new();
    MARKED.call_once(|| close_fds::set_fds_cloexec_threadsafe(FIRST_OTHER, &[]));
    Command::new(program)
}
