//! The one way to start a child process.

use std::ffi::OsStr;

use tokio::process::Command;

/// The first descriptor after standard input, output and error.
const FIRST_OTHER: i32 = 3;

/// A command whose process gets its three standard streams, and no other open file.
///
/// Not every library opens its files to be closed on `exec`: the one that keeps the Raft log does
/// not. This program may also have inherited such files itself.
#[expect(unsafe_code, reason = "only the child can change its descriptors without a race")]
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    // They are marked, and not closed, since one of them reports a failed `exec` to the parent.
    let mark = || {
        close_fds::set_fds_cloexec(FIRST_OTHER, &[]);
        Ok(())
    };
    // SAFETY: `set_fds_cloexec` is async-signal-safe: it makes system calls, and allocates nothing.
    unsafe { command.pre_exec(mark) };
    command
}
