//! Makes children die with their parent, however the parent ends.
//!
//! A small shell process is told each child's process group over a pipe. When the parent dies the
//! pipe closes, and the shell kills the groups that are left. A descendant that leaves its group on
//! purpose, as a daemon does, is not followed.

use std::{
    collections::BTreeSet,
    io::{self, PipeWriter, Write},
    process::Stdio,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

/// Reads `+WARD` and `-WARD` lines. A ward is a process group, or `pINODE` for a child that is
/// being started: its id is not known yet, but /proc shows who has that pipe as standard error.
const SCRIPT: &str = r#"trap '' HUP INT QUIT TERM
wards=' '
while read -r line; do
  ward=${line#?}
  case $line in
    +*) wards="$wards$ward " ;;
    -*) wards="${wards%% $ward *} ${wards#* $ward }" ;;
  esac
done
for ward in $wards; do
  case $ward in
    p*) for fd in $(find /proc/[0-9]*/fd/2 -lname "pipe:?${ward#p}?"); do
          pid=${fd#/proc/}; kill -s KILL -- "-${pid%%/*}"
        done ;;
    *) kill -s KILL -- "-$ward" ;;
  esac
done"#;

/// Kills a program's children and their descendants when that program ends, even by `kill -9`.
///
/// Clones share one helper process, which starts with the first child and ends with the last clone.
#[derive(Clone, Debug, Default)]
pub struct Keeper(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    wards: BTreeSet<String>,
    shell: Option<Shell>,
}

#[derive(Debug)]
struct Shell {
    process: tokio::process::Child,
    orders: PipeWriter,
}

/// Something in the keeper's care, until this is dropped.
#[derive(Debug)]
pub(crate) struct Ward {
    keeper: Keeper,
    name: String,
}

impl Keeper {
    /// A keeper with no children yet.
    pub fn new() -> Self {
        Self::default()
    }

    pub(crate) fn keep_group(&self, group: u32) -> io::Result<Ward> {
        self.keep(group.to_string())
    }

    /// Covers a child from before it exists, by the pipe that will be its standard error.
    pub(crate) fn keep_writer_of(&self, pipe_inode: u64) -> io::Result<Ward> {
        self.keep(format!("p{pipe_inode}"))
    }

    fn keep(&self, name: String) -> io::Result<Ward> {
        let mut state = self.state();
        if state.wards.insert(name.clone())
            && let Err(error) = state.tell('+', &name)
        {
            state.wards.remove(&name);
            return Err(io::Error::other(format!("its keeper, /bin/sh, did not start: {error}")));
        }
        Ok(Ward { keeper: self.clone(), name })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    /// Reports a change that `wards` already shows. A shell that is dead or stuck is replaced.
    fn tell(&mut self, change: char, ward: &str) -> io::Result<()> {
        if let Some(shell) = &mut self.shell {
            if shell.orders.write_all(format!("{change}{ward}\n").as_bytes()).is_ok() {
                return Ok(());
            }
            // It must be dead before its pipe closes, or it would take the children with it.
            let _ = shell.process.start_kill();
            self.shell = None;
        }
        if !self.wards.is_empty() {
            self.shell = Some(Shell::start(&self.wards)?);
        }
        Ok(())
    }
}

impl Shell {
    fn start(wards: &BTreeSet<String>) -> io::Result<Self> {
        let (input, mut orders) = io::pipe()?;
        fcntl(&orders, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let known: String = wards.iter().map(|ward| format!("+{ward}\n")).collect();
        orders.write_all(known.as_bytes())?;
        let process = crate::command("/bin/sh")
            .args(["-c", r#"eval "$script""#, "trunkline-keeper"])
            .env_clear()
            .env("script", SCRIPT)
            .env("PATH", "/usr/bin:/bin")
            .current_dir("/")
            .stdin(input)
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()?;
        Ok(Self { process, orders })
    }
}

impl Drop for Ward {
    fn drop(&mut self) {
        let mut state = self.keeper.state();
        if state.wards.remove(&self.name)
            && let Err(error) = state.tell('-', &self.name)
        {
            tracing::warn!(%error, "no keeper: until one starts, children would outlive a kill");
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;

    use super::*;

    fn sleeper(stderr: impl Into<Stdio>) -> tokio::process::Child {
        let mut command = crate::command("sleep");
        command.arg("600").stderr(stderr).process_group(0).kill_on_drop(true).spawn().unwrap()
    }

    /// Closes the shell's pipe, as the parent's death would, and waits for it to act.
    async fn abandon(keeper: &Keeper) {
        let Shell { mut process, orders } = keeper.state().shell.take().unwrap();
        drop(orders);
        process.wait().await.unwrap();
    }

    #[tokio::test]
    async fn only_groups_still_in_its_care_are_killed() {
        let keeper = Keeper::new();
        let mut children = [(); 3].map(|()| sleeper(Stdio::null()));
        let [_first, second, _third] =
            children.each_ref().map(|child| keeper.keep_group(child.id().unwrap()).unwrap());
        drop(second);
        abandon(&keeper).await;
        assert_eq!(children[0].wait().await.unwrap().signal(), Some(9));
        assert_eq!(children[2].wait().await.unwrap().signal(), Some(9));
        assert_eq!(children[1].try_wait().unwrap(), None);
    }

    #[cfg(target_os = "linux")]
    #[tokio::test]
    async fn a_child_is_covered_before_its_id_is_known() {
        let keeper = Keeper::new();
        let (reader, writer) = io::pipe().unwrap();
        let _ward = keeper.keep_writer_of(nix::sys::stat::fstat(&reader).unwrap().st_ino).unwrap();
        let mut child = sleeper(writer);
        abandon(&keeper).await;
        assert_eq!(child.wait().await.unwrap().signal(), Some(9));
    }

    #[tokio::test]
    async fn a_killed_shell_is_replaced_and_told_everything() {
        let keeper = Keeper::new();
        let mut children = [(); 2].map(|()| sleeper(Stdio::null()));
        let _first = keeper.keep_group(children[0].id().unwrap()).unwrap();
        let mut shell = keeper.state().shell.take().unwrap();
        shell.process.kill().await.unwrap();
        // A child that another test is starting may hold the pipe open for a moment.
        while shell.orders.write_all(b"\n").is_ok() {
            tokio::task::yield_now().await;
        }
        keeper.state().shell = Some(shell);
        let _second = keeper.keep_group(children[1].id().unwrap()).unwrap();
        abandon(&keeper).await;
        for child in &mut children {
            assert_eq!(child.wait().await.unwrap().signal(), Some(9));
        }
    }
}
