//! A temporary directory in which commands run, cut off from the user's own settings.

use std::{env, fs, path::PathBuf};

use tempfile::TempDir;
use trunkline_key::ClusterKey;

use super::{Command, TRUNKLINE, eventually};

/// It holds a cluster key, in the file `key`.
pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn new() -> Self {
        let sandbox = Self(tempfile::tempdir().unwrap());
        sandbox.write("key", ClusterKey::generate().unwrap());
        sandbox
    }

    pub(crate) fn path(&self, file: &str) -> PathBuf {
        self.0.path().join(file)
    }

    pub(crate) fn write(&self, file: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(file), contents).unwrap();
    }

    /// The whole lines that a file has now.
    pub(crate) fn lines(&self, file: &str) -> Vec<String> {
        let text = fs::read_to_string(self.path(file)).unwrap_or_default();
        text.split_inclusive('\n')
            .filter_map(|line| Some(line.strip_suffix('\n')?.into()))
            .collect()
    }

    /// Waits for a script to write a file's first line.
    #[track_caller]
    pub(crate) fn line(&self, file: &str) -> impl Future<Output = String> {
        eventually(async move || self.lines(file).into_iter().next())
    }

    /// `trunkline` with these blank-separated arguments, and no server or credential.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = tokio::process::Command::new(TRUNKLINE);
        command.current_dir(self.0.path()).env_clear().env("PATH", env::var_os("PATH").unwrap());
        for variable in ["HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_DATA_HOME"] {
            command.env(variable, self.0.path());
        }
        Command::new(command).args(arguments.split_whitespace())
    }
}
