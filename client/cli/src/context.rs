//! The saved context: the cluster that verbs use when nothing else names one.

use std::{
    env,
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Context as _, Result};
use serde::{Deserialize, Serialize};

use crate::{Usage, note, tables::decode};

/// The contents of `context.toml`.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Context {
    pub(crate) servers: Vec<String>,
    /// The path of the cluster key, which is used with these servers only.
    pub(crate) key: Option<PathBuf>,
}

/// While this is held, verbs that would use the saved context wait.
pub struct Starting {
    _lock: File,
}

/// The command's own folder under an XDG base directory, such as `XDG_DATA_HOME`.
pub fn user_folder(variable: &str, under_home: &str) -> Option<PathBuf> {
    let set = env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute());
    Some(set.or_else(|| Some(env::home_dir()?.join(under_home)))?.join("trunkline"))
}

fn path(file: &str) -> Option<PathBuf> {
    Some(user_folder("XDG_CONFIG_HOME", ".config")?.join(file))
}

/// A lock, not a mark, so that it cannot outlive a starter that is killed.
const STARTING: &str = "starting.lock";
const CONTEXT: &str = "context.toml";

impl Context {
    pub fn new(servers: Vec<String>, key: PathBuf) -> Self {
        Self { servers, key: Some(key) }
    }

    /// The saved context, which is empty if there is none.
    pub(crate) fn load() -> Result<Self, Usage> {
        let Some(path) = path(CONTEXT) else { return Ok(Self::default()) };
        let name = path.display().to_string();
        let bad = |why: &str| Usage(format!("cannot read {name}: {why}; mend it or remove it"));
        let text = match fs::read(&path) {
            Ok(bytes) => decode(&bytes).map_err(|flaw| flaw.in_file(&name))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            Err(error) => return Err(bad(&error.to_string())),
        };
        toml::from_str(&text).map_err(|error| bad(error.message()))
    }

    /// Replaces the saved context in one step, with a file that only its owner can read.
    /// Another cluster's context is set aside, not lost.
    pub fn save(&self) -> Result<()> {
        let path = Self::prepare(CONTEXT)?;
        let write = || -> Result<()> {
            if path.exists() && !Self::load().is_ok_and(|saved| saved.key == self.key) {
                let aside = path.with_extension("toml.old");
                fs::copy(&path, &aside)?;
                note(format!("the context that was saved before is now {}", aside.display()));
            }
            let mut file = tempfile::NamedTempFile::new_in(path.with_file_name(""))?;
            file.write_all(toml::to_string(self)?.as_bytes())?;
            file.persist(&path)?;
            Ok(())
        };
        write().with_context(|| format!("cannot save {}", path.display()))
    }

    /// Says that the context's cluster is being started.
    pub fn starting() -> Result<Starting> {
        let path = Self::prepare(STARTING)?;
        let lock = File::create(&path).and_then(|file| file.lock_shared().map(|()| file));
        Ok(Starting { _lock: lock.with_context(|| format!("cannot lock {}", path.display()))? })
    }

    pub(crate) fn is_starting() -> bool {
        let file = path(STARTING).and_then(|path| File::open(path).ok());
        file.is_some_and(|file| matches!(file.try_lock(), Err(TryLockError::WouldBlock)))
    }

    fn prepare(file: &str) -> Result<PathBuf> {
        let path = path(file).context("there is no home directory; set XDG_CONFIG_HOME")?;
        let folder = path.with_file_name("");
        fs::create_dir_all(&folder).with_context(|| {
            format!("cannot make {} (XDG_CONFIG_HOME names another place)", folder.display())
        })?;
        Ok(path)
    }
}
