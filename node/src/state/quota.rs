//! Limits of the node that lie outside the switch, each shared out among users in the same way.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use tokio::{sync::Notify, time::timeout};
use trunkline_proto::v1::{Disposition, Failure, User};
use trunkline_switch::Limits;

/// How long `wait_for` waits.
const WAIT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Quota {
    what: &'static str,
    /// The flag that raises it, if one does.
    flag: &'static str,
    pub(crate) limit: usize,
    shares: Limits,
    used: Mutex<Used>,
    freed: Notify,
    /// Counts those who wait, if any may.
    waiters: Option<Arc<Quota>>,
}

#[derive(Default)]
struct Used {
    all: usize,
    by_user: HashMap<String, usize>,
}

/// A part of a quota, given back when dropped.
pub(crate) struct Ticket {
    quota: Arc<Quota>,
    user: Arc<User>,
    amount: usize,
}

impl Quota {
    pub(crate) fn new(
        what: &'static str,
        flag: &'static str,
        limit: usize,
        waiters: usize,
        shares: &Limits,
    ) -> Arc<Self> {
        let waiters = (waiters > 0).then(|| Self::new(what, flag, waiters, 0, shares));
        let (shares, used, freed) = (shares.clone(), Mutex::default(), Notify::new());
        Arc::new(Self { what, flag, limit, shares, used, freed, waiters })
    }

    fn used(&self) -> MutexGuard<'_, Used> {
        self.used.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn in_use(&self) -> usize {
        self.used().all
    }

    pub(crate) fn take(
        self: &Arc<Self>,
        user: &Arc<User>,
        amount: usize,
    ) -> Result<Ticket, Failure> {
        let mut used = self.used();
        // An admin must be able to get in and mend things when users have filled the node.
        let limit = self.limit + if user.admin { self.limit.div_ceil(16) } else { 0 };
        let own = used.by_user.get(&user.name).copied().unwrap_or(0);
        let (what, name) = (self.what, &user.name);
        let cause = if used.all + amount > limit {
            format!("the node has no room for more {what}")
        } else if own > 0 && own + amount > self.shares.share(user, limit) {
            format!("{name} has used its share (--user-share) of the node's {what}")
        } else {
            used.all += amount;
            used.by_user.insert(name.clone(), own + amount);
            return Ok(Ticket { quota: self.clone(), user: user.clone(), amount });
        };
        let cure = match self.flag {
            "" => "try later".into(),
            flag => format!("try later, or raise the node's {flag}"),
        };
        Err(Failure::refused(Disposition::LimitReached, format!("{cause}; {cure}")))
    }

    /// As `take`, but waits a while for room.
    pub(crate) async fn wait_for(
        self: &Arc<Self>,
        user: &Arc<User>,
        amount: usize,
    ) -> Result<Ticket, Failure> {
        let (refusal, waiters) = match (self.take(user, amount), &self.waiters) {
            (Err(refusal), Some(waiters)) => (refusal, waiters),
            (taken, _) => return taken,
        };
        let _place = waiters.take(user, 1)?;
        let waiting = async {
            loop {
                let freed = self.freed.notified();
                match self.take(user, amount) {
                    Ok(ticket) => return ticket,
                    Err(_) => freed.await,
                }
            }
        };
        timeout(WAIT_TIMEOUT, waiting).await.map_err(|_| refusal)
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut used = self.quota.used();
        used.all -= self.amount;
        if let Some(own) = used.by_user.get_mut(&self.user.name) {
            *own -= self.amount;
            if *own == 0 {
                used.by_user.remove(&self.user.name);
            }
        }
        drop(used);
        self.quota.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn user(name: &str) -> Arc<User> {
        User { name: name.into(), admin: name == "admin", ..User::default() }.into()
    }

    #[tokio::test]
    async fn a_user_gets_a_share_and_an_admin_always_a_little() {
        let quota = Quota::new("chairs", "--chairs", 4, 2, &Limits::default());
        let ann = quota.take(&user("ann"), 2).unwrap();
        assert!(quota.take(&user("ann"), 1).err().unwrap().message.contains("ann has used"));
        let _bob = quota.take(&user("bob"), 2).unwrap();
        assert!(quota.take(&user("cy"), 1).err().unwrap().message.contains("no room"));
        assert!(quota.take(&user("admin"), 1).is_ok());

        let cy = user("cy");
        let mut waiting = Box::pin(quota.wait_for(&cy, 2));
        assert!((&mut waiting).now_or_never().is_none());
        assert!(quota.wait_for(&cy, 1).now_or_never().unwrap().is_err(), "too many wait");
        drop(ann);
        assert!(waiting.await.is_ok());
    }
}
