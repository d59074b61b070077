//! Running a command as another operating system user.

use nix::unistd::{Gid, Uid, User};
use tokio::process::Command;

#[derive(Debug)]
pub(crate) struct Account {
    pub(crate) user: User,
    #[cfg(target_os = "linux")]
    groups: Vec<Gid>,
}

/// The ids of a user whom this program can run commands as, and of its group. It may block.
pub fn user_ids(name: &str) -> Result<(u32, u32), String> {
    Account::find(name).map(|Account { user, .. }| (user.uid.as_raw(), user.gid.as_raw()))
}

impl Account {
    /// Looks up a user by name or number, which may block. The error is a cause and a cure.
    pub(crate) fn find(name: &str) -> Result<Self, String> {
        let unknown = |error| format!("the user {name:?} cannot be looked up: {error}");
        let user = match (User::from_name(name).map_err(unknown)?, name.parse()) {
            (None, Ok(number)) => User::from_uid(Uid::from_raw(number)).map_err(unknown)?,
            (user, _) => user,
        };
        let user = user.ok_or_else(|| {
            format!("this machine has no user {name:?}; create the user, or name another")
        })?;
        if user.uid != Uid::effective() && !Uid::effective().is_root() {
            return Err(format!(
                "only root may run commands as the user {name:?}; \
                 run the node as root or as that user, or name another"
            ));
        }
        Ok(Self {
            #[cfg(target_os = "linux")]
            groups: {
                let name = std::ffi::CString::new(user.name.as_str()).unwrap_or_default();
                nix::unistd::getgrouplist(&name, user.gid).map_err(unknown)?
            },
            user,
        })
    }

    pub(crate) fn apply(&self, command: &mut Command) {
        if self.user.uid != Uid::effective() {
            self.switch(command, self.user.uid, self.user.gid);
        }
    }

    #[cfg(target_os = "linux")]
    #[expect(unsafe_code, reason = "the standard library cannot set supplementary groups")]
    fn switch(&self, command: &mut Command, uid: Uid, gid: Gid) {
        let groups = self.groups.clone();
        let switch = move || {
            nix::unistd::setgroups(&groups)?;
            nix::unistd::setgid(gid)?;
            Ok(nix::unistd::setuid(uid)?)
        };
        // SAFETY: between fork and exec the closure makes three system calls, and allocates nothing.
        unsafe { command.pre_exec(switch) };
    }

    /// The command gets no supplementary groups.
    #[cfg(not(target_os = "linux"))]
    fn switch(&self, command: &mut Command, uid: Uid, gid: Gid) {
        command.uid(uid.as_raw()).gid(gid.as_raw());
    }
}
