//! What to run, and the checks that find a bad command before anybody calls it.

use std::{
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, Read},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use nix::{
    errno::Errno,
    unistd::{AccessFlags, access},
};
use tokio::process::Command;

use crate::{Error, account::Account};

/// Searched when the command's environment has no PATH.
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";
/// These describe one process or one call, so an inherited value would be false.
const NEVER_INHERITED: [&str; 8] = [
    "TRUNKLINE_SEQUENCE",
    "TRUNKLINE_ATTEMPT",
    "TRUNKLINE_NODE",
    "TRUNKLINE_CLASS",
    "TRUNKLINE_PROCESS",
    "TRUNKLINE_USER",
    "TRACEPARENT",
    "TRACESTATE",
];
/// What a clean environment keeps, beside `LC_*`.
const BASICS: [&str; 6] = ["PATH", "HOME", "USER", "LANG", "TZ", "TMPDIR"];

/// A command and its surroundings.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) command: Vec<OsString>,
    env: BTreeMap<OsString, OsString>,
    clean_env: bool,
    dir: Option<PathBuf>,
    run_as: Option<String>,
}

impl Program {
    /// `command` is an argument list; no shell reads it.
    pub fn new(command: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let command = command.into_iter().map(Into::into).collect();
        Self { command, env: BTreeMap::new(), clean_env: false, dir: None, run_as: None }
    }

    /// Sets a variable of the command's environment.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.env.insert(name.into(), value.into());
        self
    }

    /// Inherits only PATH, HOME, USER, LANG, LC_*, TZ and TMPDIR.
    pub fn clean_env(mut self) -> Self {
        self.clean_env = true;
        self
    }

    /// Sets the working directory.
    pub fn dir(mut self, dir: impl Into<PathBuf>) -> Self {
        self.dir = Some(dir.into());
        self
    }

    /// Runs the command with this user's id, groups, HOME and USER.
    pub fn run_as(mut self, user: impl Into<String>) -> Self {
        self.run_as = Some(user.into());
        self
    }

    pub(crate) fn cannot_run(&self, reason: String) -> Error {
        cannot_run(self.command.first().map_or(OsStr::new(""), OsString::as_os_str), reason)
    }

    /// Finds the user, the directory and the executable.
    pub(crate) async fn resolve(self) -> Result<Runnable, Error> {
        let name = self.command.first().cloned().unwrap_or_default();
        let resolved = tokio::task::spawn_blocking(move || self.resolve_blocking()).await;
        resolved
            .unwrap_or_else(|error| Err(error.to_string()))
            .map_err(|why| cannot_run(&name, why))
    }

    fn resolve_blocking(self) -> Result<Runnable, String> {
        let Some(name) = self.command.first().filter(|name| !name.is_empty()) else {
            return Err("the command is empty; name a program".into());
        };
        let account = self.run_as.as_deref().map(Account::find).transpose()?;
        if let Some(dir) = self.dir.as_ref().filter(|dir| !dir.is_dir()) {
            return Err(format!(
                "its working directory {dir:?} is not a directory here; create it, or change dir"
            ));
        }
        let mut env: BTreeMap<_, _> =
            env::vars_os().filter(|(var, _)| self.inherits(var)).collect();
        if let Some(Account { user, .. }) = &account {
            env.insert("HOME".into(), user.dir.clone().into());
            env.insert("USER".into(), user.name.clone().into());
        }
        env.extend(self.env);
        let search = env.get(OsStr::new("PATH")).map_or(DEFAULT_PATH.as_ref(), OsString::as_os_str);
        let path = locate(name, search, self.dir.as_deref().unwrap_or(Path::new("")))?;
        check_script(&path)?;
        Ok(Runnable { path, command: self.command, env, dir: self.dir, account })
    }

    fn inherits(&self, variable: &OsStr) -> bool {
        let variable = variable.to_str().unwrap_or_default();
        if self.clean_env {
            BASICS.contains(&variable) || variable.starts_with("LC_")
        } else {
            !NEVER_INHERITED.contains(&variable)
        }
    }
}

/// The executable's absolute path. Given one, the standard library need not fork to start it.
fn locate(name: &OsStr, search: &OsStr, dir: &Path) -> Result<PathBuf, String> {
    let is_path = name.as_encoded_bytes().contains(&b'/');
    let places = if is_path { vec![PathBuf::new()] } else { env::split_paths(search).collect() };
    let candidates =
        places.iter().flat_map(|place| std::path::absolute(dir.join(place).join(name)));
    let mut unusable = None;
    for path in candidates {
        if path.is_file() && access(&path, AccessFlags::X_OK).is_ok() {
            return Ok(path);
        } else if path.is_file() {
            unusable = Some(format!("{path:?} is not executable; allow it with chmod +x"));
        } else if is_path && path.is_dir() {
            unusable = Some(format!("{path:?} is a directory; name a program"));
        }
    }
    Err(unusable.unwrap_or_else(|| {
        let cause = if is_path { "no such file" } else { "not found in PATH" };
        let cure = if name.as_encoded_bytes().contains(&b' ') {
            "a command is a list of arguments: give each apart, or use sh -c for a shell line"
        } else {
            "install it, or give its full path"
        };
        format!("{cause}; {cure}")
    }))
}

/// Finds the usual faults of a script, which the system reports only as a missing or bad file.
fn check_script(path: &Path) -> Result<(), String> {
    let mut head = Vec::new();
    if File::open(path).and_then(|file| file.take(256).read_to_end(&mut head)).is_err() {
        // A program may be executable without being readable.
        return Ok(());
    }
    let Some(line) = head.strip_prefix(b"#!") else {
        let is_text = !head.contains(&0);
        return if is_text {
            Err("it has no #! line; add one, such as #!/bin/sh".into())
        } else {
            Ok(())
        };
    };
    let line = line.split(|&byte| byte == b'\n').next().unwrap_or_default();
    if line.ends_with(b"\r") {
        return Err("its #! line ends in a carriage return; give it Unix line endings".into());
    }
    let interpreter = line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty());
    match interpreter.map(|word| Path::new(OsStr::from_bytes(word))) {
        Some(missing) if missing.is_absolute() && !missing.exists() => {
            Err(format!("its interpreter {missing:?} is missing; install it, or mend the #! line"))
        }
        _ => Ok(()),
    }
}

fn cannot_run(name: &OsStr, reason: String) -> Error {
    Error::CannotRun { program: name.to_string_lossy().into_owned(), reason }
}

/// A program that has passed its checks.
#[derive(Debug)]
pub(crate) struct Runnable {
    path: PathBuf,
    command: Vec<OsString>,
    env: BTreeMap<OsString, OsString>,
    dir: Option<PathBuf>,
    account: Option<Account>,
}

impl Runnable {
    pub(crate) fn command(&self) -> Command {
        let mut command = crate::command(&self.path);
        command.arg0(&self.command[0]).args(&self.command[1..]).env_clear().envs(&self.env);
        if let Some(dir) = &self.dir {
            command.current_dir(dir);
        }
        if let Some(account) = &self.account {
            account.apply(&mut command);
        }
        command
    }

    /// Puts a cure to the system's refusal to start the program.
    pub(crate) fn explain(&self, error: io::Error) -> Error {
        let cure = match error.raw_os_error().map(Errno::from_raw) {
            Some(Errno::ENOENT) => "check that it, its loader and its working directory are there",
            Some(Errno::ENOEXEC) => "build it for this machine",
            Some(Errno::EACCES | Errno::EPERM) => "let its user read and execute it",
            Some(Errno::EAGAIN | Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM) => {
                "raise the limits on processes, open files and memory, or run fewer at once"
            }
            _ => "check the command and its environment",
        };
        cannot_run(&self.command[0], format!("{error}; {cure}"))
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[tokio::test]
    async fn a_bad_program_gets_a_cause_and_a_cure() {
        let dir = tempfile::tempdir().unwrap();
        std::fs::write(dir.path().join("plain"), "").unwrap();
        let script = |name: &str, text: &str| {
            let path = dir.path().join(name);
            std::fs::write(&path, text).unwrap();
            std::fs::set_permissions(&path, PermissionsExt::from_mode(0o755)).unwrap();
            Program::new([path])
        };
        for (program, expected) in [
            (script("bare", "echo\n"), "no #! line"),
            (script("dos", "#!/bin/sh\r\necho\r\n"), "carriage return"),
            (script("lost", "#! /no/such -x\n"), r#"interpreter "/no/such" is missing"#),
            (Program::new([""]), "the command is empty"),
            (Program::new(["no-such"]), r#"cannot run "no-such": not found in PATH; install"#),
            (Program::new(["tr a-z A-Z"]), "use sh -c"),
            (Program::new(["sh"]).env("PATH", dir.path()), "not found in PATH"),
            (Program::new(["./absent"]).dir(dir.path()), "no such file"),
            (Program::new(["./plain"]).dir(dir.path()), "chmod +x"),
            (Program::new([dir.path()]), "is a directory"),
            (Program::new(["sh"]).dir(dir.path().join("absent")), "create it, or change dir"),
            (Program::new(["sh"]).run_as("no-such-user"), "create the user"),
        ] {
            let error = program.resolve().await.unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_clean_environment_keeps_only_the_basics() {
        let inherited = |program: Program| {
            let mut names = vec!["PATH", "LC_TIME", "TRUNKLINE_KEY", "OTHER", "TRACEPARENT"];
            names.retain(|name| program.inherits(name.as_ref()));
            names
        };
        assert_eq!(inherited(Program::new(["sh"]).clean_env()), ["PATH", "LC_TIME"]);
        assert_eq!(inherited(Program::new(["sh"])), ["PATH", "LC_TIME", "TRUNKLINE_KEY", "OTHER"]);
    }
}
