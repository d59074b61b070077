//! What each user has in use on this node. None but an admin may have more than a share of any
//! limit, so that one user cannot crowd the others out.

use std::{collections::BTreeMap, sync::Arc};

use slotmap::SlotMap;
use trunkline_proto::v1::{self as api, Disposition, Failure};

use crate::{Identity, SessionId, Switch};

slotmap::new_key_type! { pub(crate) struct AccountId; }

#[derive(Default)]
pub(crate) struct Accounts {
    pub(crate) all: SlotMap<AccountId, Account>,
    by_name: BTreeMap<String, AccountId>,
}

/// It lasts as long as the user has a session.
pub(crate) struct Account {
    pub(crate) identity: Identity,
    pub(crate) user: Arc<api::User>,
    sessions: usize,
    pub(crate) processes: usize,
    pub(crate) sends: usize,
    /// Its sends and processes, and what its clients have not read.
    pub(crate) bytes: usize,
    pub(crate) window_bytes: usize,
}

impl Switch {
    pub(crate) fn open_account(&mut self, identity: &Identity) -> AccountId {
        let user = self.user(identity);
        let Accounts { all, by_name } = &mut self.accounts;
        let id = *by_name.entry(user.name.clone()).or_insert_with(|| {
            all.insert(Account {
                identity: identity.clone(),
                user,
                sessions: 0,
                processes: 0,
                sends: 0,
                bytes: 0,
                window_bytes: 0,
            })
        });
        all[id].sessions += 1;
        id
    }

    pub(crate) fn close_account(&mut self, id: AccountId) {
        let account = &mut self.accounts.all[id];
        account.sessions -= 1;
        if account.sessions == 0 {
            let left = (account.processes, account.sends, account.bytes, account.window_bytes);
            debug_assert_eq!(left, (0, 0, 0, 0), "a user with no session has nothing in use");
            self.accounts.by_name.remove(&account.user.name);
            self.accounts.all.remove(id);
        }
    }

    pub(crate) fn account(&self, session: SessionId) -> &Account {
        &self.accounts.all[self.sessions[session].account]
    }

    pub(crate) fn account_mut(&mut self, session: SessionId) -> &mut Account {
        &mut self.accounts.all[self.sessions[session].account]
    }

    /// How much of a limit of the node the session's user may have.
    pub(crate) fn share(&self, session: SessionId, limit: usize) -> usize {
        self.config.limits.share(&self.account(session).user, limit)
    }

    /// Refuses to let a session's user, or the node, pass a limit. `wanted` is what each would have.
    pub(crate) fn check_limit(
        &self,
        session: SessionId,
        (by_user, by_node): (usize, usize),
        limit: usize,
        (disposition, what, flag): (Disposition, &str, &str),
    ) -> Result<(), Failure> {
        if by_user <= self.share(session, limit) && by_node <= limit {
            return Ok(());
        }
        let (node, user) = (&self.config.node, &self.account(session).user.name);
        let message = match by_node > limit {
            true => format!("{node} has no room for more {what}; try later, or raise its {flag}"),
            false => format!(
                "{user} has used its share of the {what} of {node}; try later, or raise the \
                 node's {flag} or --user-share"
            ),
        };
        Err(Failure::refused(disposition, message))
    }
}
