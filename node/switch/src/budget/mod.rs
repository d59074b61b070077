//! Every count of memory, and each user's share of the node's limits.
//!
//! **Promises.** Whatever is charged is released, so an idle switch counts zero. None but an admin
//! may have more than a share of any limit, so one user cannot crowd the others out. A refusal says
//! whose limit was met, and which flag raises it.
//!
//! **Owns.** The limits, an account for each user who has a session, and the node's totals. It holds
//! no message: the other parts tell it what they hold.
//!
//! **Example.** With a budget of 256 MiB and a share of 50%, a user has 127 MiB of sends pending.
//! [`Budget::admit_send`] refuses that user 2 MiB more, and names `--user-share`. It admits the same
//! from another user, whose send then counts from [`Budget::charge_send`] until it ends.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use slotmap::SlotMap;
use trunkline_proto::{
    MAX_HEADER_BYTES,
    v1::{self as api, Delivered, Disposition, Failure},
};

use crate::base::{AccountId, Config, Identity, Limits, saturate};

/// What the records of a process, or of a message, take beside any payload.
const RECORD_BYTES: usize = 512;

pub(crate) struct Budget {
    node: String,
    limits: Limits,
    accounts: SlotMap<AccountId, Account>,
    account_ids: BTreeMap<String, AccountId>,
    /// The sum of all accounts.
    total: Usage,
    /// What sessions and trunks have yet to send, or to have acknowledged.
    queued_bytes: usize,
    /// Messages that wait here for a slot.
    staged_bytes: usize,
}

/// It lasts as long as the user has a session.
struct Account {
    identity: Identity,
    user: Arc<api::User>,
    sessions: usize,
    usage: Usage,
    /// The user's part of `queued_bytes`: what its clients have not read.
    unread_bytes: usize,
}

#[derive(Debug, Default, PartialEq)]
struct Usage {
    processes: usize,
    sends: usize,
    /// Of its processes and sends.
    bytes: usize,
    window_bytes: usize,
    /// What its windows are stretched by, and how many of them are.
    stretch_bytes: usize,
    stretched: usize,
}

impl Usage {
    fn reserved(&self) -> usize {
        self.bytes + self.window_bytes + self.stretch_bytes
    }
}

/// One limit of the node, and the words for having met it.
struct Limit {
    most: usize,
    disposition: Disposition,
    what: &'static str,
    flag: &'static str,
}

impl Budget {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            node: config.node.clone(),
            limits: config.limits.clone().fitted(),
            accounts: SlotMap::default(),
            account_ids: BTreeMap::new(),
            total: Usage::default(),
            queued_bytes: 0,
            staged_bytes: 0,
        }
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.limits
    }

    /// All that counts against the memory budget.
    pub(crate) fn memory(&self) -> usize {
        self.total.reserved() + self.queued_bytes + self.staged_bytes
    }

    pub(crate) fn queued_bytes(&self) -> usize {
        self.queued_bytes
    }

    pub(crate) fn open_account(&mut self, identity: &Identity, user: Arc<api::User>) -> AccountId {
        let account = *self.account_ids.entry(user.name.clone()).or_insert_with(|| {
            let identity = identity.clone();
            let usage = Usage::default();
            self.accounts.insert(Account { identity, user, sessions: 0, usage, unread_bytes: 0 })
        });
        self.accounts[account].sessions += 1;
        account
    }

    pub(crate) fn close_account(&mut self, id: AccountId) {
        let account = &mut self.accounts[id];
        account.sessions -= 1;
        if account.sessions == 0 {
            debug_assert_eq!(account.usage, Usage::default(), "no session, so nothing in use");
            debug_assert_eq!(account.unread_bytes, 0, "no session, so nothing to read");
            self.account_ids.remove(&account.user.name);
            self.accounts.remove(id);
        }
    }

    pub(crate) fn user(&self, account: AccountId) -> &Arc<api::User> {
        &self.accounts[account].user
    }

    /// Looks every account's rights up again, and says whether any have changed.
    pub(crate) fn update_users(&mut self, look_up: impl Fn(&Identity) -> Arc<api::User>) -> bool {
        let mut changed = false;
        for account in self.accounts.values_mut() {
            let user = look_up(&account.identity);
            changed |= account.user != user;
            account.user = user;
        }
        changed
    }

    /// Makes the same change to an account's usage and to the node's.
    fn change(&mut self, account: AccountId, change: impl Fn(&mut Usage)) {
        change(&mut self.accounts[account].usage);
        change(&mut self.total);
    }

    pub(crate) fn admit_process(&self, account: AccountId) -> Result<(), Failure> {
        let limit = Limit {
            most: self.limits.attached,
            disposition: Disposition::LimitReached,
            what: "processes",
            flag: "--max-attached",
        };
        self.check_usage(account, &limit, |usage| usage.processes + 1)?;
        self.check_memory_of(account, RECORD_BYTES)
    }

    pub(crate) fn charge_process(&mut self, account: AccountId) {
        self.change(account, |usage| usage.processes += 1);
        self.change(account, |usage| usage.bytes += RECORD_BYTES);
    }

    pub(crate) fn release_process(&mut self, account: AccountId) {
        self.change(account, |usage| usage.processes -= 1);
        self.change(account, |usage| usage.bytes -= RECORD_BYTES);
    }

    pub(crate) fn admit_send(&self, account: AccountId, size: usize) -> Result<(), Failure> {
        let limit = Limit {
            most: self.limits.sends,
            disposition: Disposition::DestinationQueueFull,
            what: "pending sends",
            flag: "--max-sends",
        };
        self.check_usage(account, &limit, |usage| usage.sends + 1)?;
        self.check_memory_of(account, size + RECORD_BYTES)
    }

    pub(crate) fn charge_send(&mut self, account: AccountId, size: usize) {
        self.change(account, |usage| {
            usage.sends += 1;
            usage.bytes += size + RECORD_BYTES;
        });
    }

    pub(crate) fn release_send(&mut self, account: AccountId, size: usize) {
        self.change(account, |usage| {
            usage.sends -= 1;
            usage.bytes -= size + RECORD_BYTES;
        });
    }

    /// A send has let go of its message, and goes on without it.
    pub(crate) fn release_message(&mut self, account: AccountId, size: usize) {
        self.change(account, |usage| usage.bytes -= size);
    }

    /// Reserves a connection's window, or refuses to.
    pub(crate) fn reserve_window(&mut self, account: AccountId, bytes: u32) -> Result<(), Failure> {
        let limit = Limit {
            most: self.limits.window_bytes(),
            disposition: Disposition::NoResourcesForConn,
            what: "connections",
            flag: "--memory",
        };
        self.check_usage(account, &limit, |usage| usage.window_bytes + bytes as usize)?;
        self.change(account, |usage| usage.window_bytes += bytes as usize);
        Ok(())
    }

    pub(crate) fn release_window(&mut self, account: AccountId, bytes: u32) {
        self.change(account, |usage| usage.window_bytes -= bytes as usize);
    }

    /// The most that a window which is stretched by `held` bytes may be stretched by now. Windows
    /// share alike, and leave half a share for the next, which the others then make room for.
    pub(crate) fn most_stretch(&self, account: AccountId, held: u32) -> u32 {
        let (all, held) = (self.limits.stretch_bytes(), held as usize);
        let Account { user, usage, .. } = &self.accounts[account];
        let sharers = self.total.stretched + usize::from(held == 0);
        let fair = 2 * all / (2 * sharers + 1);
        let free = [
            all - self.total.stretch_bytes,
            self.limits.share(user, all).saturating_sub(usage.stretch_bytes),
            (self.limits.memory_bytes / 2).saturating_sub(self.memory()),
        ];
        saturate(free.into_iter().fold(fair, |most, free| most.min(held + free)))
    }

    /// Changes what one window is stretched by. It may grow only to [`Self::most_stretch`].
    pub(crate) fn restretch(&mut self, account: AccountId, from: u32, to: u32) {
        self.change(account, |usage| {
            usage.stretch_bytes = usage.stretch_bytes - from as usize + to as usize;
            usage.stretched = usage.stretched - usize::from(from > 0) + usize::from(to > 0);
        });
    }

    /// Counts frames that wait to be sent: to a client of this account, or else to a node.
    pub(crate) fn charge_frames(&mut self, reader: Option<AccountId>, bytes: usize) {
        self.queued_bytes += bytes;
        if let Some(account) = reader {
            self.accounts[account].unread_bytes += bytes;
        }
    }

    pub(crate) fn release_frames(&mut self, reader: Option<AccountId>, bytes: usize) {
        self.queued_bytes -= bytes;
        if let Some(account) = reader {
            self.accounts[account].unread_bytes -= bytes;
        }
    }

    /// How many more messages of this size may wait here for a slot.
    pub(crate) fn staging_room(&self, size: usize) -> usize {
        let own_room = self.limits.staged_bytes() - self.staged_bytes;
        let shared_room = (self.limits.memory_bytes / 2).saturating_sub(self.memory());
        own_room.min(shared_room) / (size + RECORD_BYTES)
    }

    /// Counts such a message, and says whether there was room for it.
    pub(crate) fn reserve_staged(&mut self, size: usize) -> bool {
        let fits = self.staging_room(size) > 0;
        if fits {
            self.staged_bytes += size + RECORD_BYTES;
        }
        fits
    }

    pub(crate) fn release_staged(&mut self, size: usize) {
        self.staged_bytes -= size + RECORD_BYTES;
    }

    /// By how much the user's sends, processes and unread frames are over its share of the memory.
    pub(crate) fn overdraft(&self, account: AccountId) -> usize {
        let account = &self.accounts[account];
        let share = self.limits.share(&account.user, self.limits.memory_bytes);
        (account.usage.bytes + account.unread_bytes).saturating_sub(share)
    }

    /// Refuses what would take the node past its budget.
    pub(crate) fn check_memory(&self, bytes: usize) -> Result<(), Failure> {
        if self.memory() + bytes <= self.limits.memory_bytes {
            return Ok(());
        }
        let node = &self.node;
        let message =
            format!("{node} has used its memory budget; try again later, or raise its --memory");
        Err(Failure::refused(Disposition::DestinationQueueFull, message))
    }

    /// Also refuses what would take the user past its share.
    pub(crate) fn check_memory_of(&self, account: AccountId, bytes: usize) -> Result<(), Failure> {
        self.check_memory(bytes)?;
        let Account { usage, unread_bytes, .. } = &self.accounts[account];
        // One message alone passes, however small the share.
        let counted = if usage.sends == 0 { 0 } else { bytes };
        let limit = Limit {
            most: self.limits.memory_bytes,
            disposition: Disposition::DestinationQueueFull,
            what: "memory budget",
            flag: "--memory",
        };
        self.check_share(account, &limit, usage.reserved() + unread_bytes + counted)
    }

    /// Refuses a message or a reply whose body or headers are too long.
    pub(crate) fn check_size(
        &self,
        what: &str,
        body: usize,
        size: usize,
        delivered: Delivered,
    ) -> Result<(), Failure> {
        let limit = self.limits.body_bytes;
        let message = if body > limit {
            format!(
                "the {what} has {body} bytes, and {} takes {limit}; use a connection, or raise \
                 --max-body",
                self.node
            )
        } else if size - body > MAX_HEADER_BYTES {
            format!("the {what}'s headers pass {MAX_HEADER_BYTES} bytes; move data to the body")
        } else {
            return Ok(());
        };
        Err(Failure::new(Disposition::MessageTooLong, delivered, message))
    }

    /// Refuses to let the node pass a limit, or the user its share. `wanted` gives what each would have.
    fn check_usage(
        &self,
        account: AccountId,
        limit: &Limit,
        wanted: impl Fn(&Usage) -> usize,
    ) -> Result<(), Failure> {
        if wanted(&self.total) <= limit.most {
            return self.check_share(account, limit, wanted(&self.accounts[account].usage));
        }
        let Limit { what, flag, .. } = limit;
        let node = &self.node;
        let message = format!("{node} has no room for more {what}; try later, or raise its {flag}");
        Err(Failure::refused(limit.disposition, message))
    }

    fn check_share(&self, account: AccountId, limit: &Limit, wanted: usize) -> Result<(), Failure> {
        let user = self.user(account);
        if wanted <= self.limits.share(user, limit.most) {
            return Ok(());
        }
        let message = format!(
            "{} has used its share of the {} of {}; try later, or raise the node's {} or --user-share",
            user.name, limit.what, self.node, limit.flag
        );
        Err(Failure::refused(limit.disposition, message))
    }
}
