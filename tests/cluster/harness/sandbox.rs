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
        // A node may read it at any moment.
        let mut draft = tempfile::NamedTempFile::new_in(self.0.path()).unwrap();
        std::io::Write::write_all(&mut draft, contents.as_ref()).unwrap();
        draft.persist(self.path(file)).unwrap();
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
        self.isolate(tokio::process::Command::new(TRUNKLINE), arguments)
    }

    /// The same, under a limit such as `-n 64`, as `ulimit` takes it.
    pub(crate) fn command_within(&self, limit: &str, arguments: &str) -> Command {
        let mut shell = tokio::process::Command::new("sh");
        shell.args(["-c", &format!(r#"ulimit {limit} && exec "$0" "$@""#), TRUNKLINE]);
        self.isolate(shell, arguments)
    }

    fn isolate(&self, mut command: tokio::process::Command, arguments: &str) -> Command {
        command.current_dir(self.0.path()).env_clear().env("PATH", env::var_os("PATH").unwrap());
        for variable in ["HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_DATA_HOME"] {
            command.env(variable, self.0.path());
        }
        Command::new(command).args(arguments.split_whitespace())
    }
}
