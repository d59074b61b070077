//! Whose credential a client shows, and for how long that stays true.

use std::{future::pending, sync::Arc, time::Duration};

use axum::http::{HeaderMap, header};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use trunkline_proto::{
    name::{ADMIN, ANONYMOUS},
    v1::{Disposition, Failure, User},
};
use trunkline_switch::{Identity, Right};

use crate::state::Node;

/// A program's last replies may arrive after the news of its exit.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// An expiry is by the wall clock, which may be set, so no wait for one is longer than this.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// A credential that was good when it was shown.
#[derive(Clone)]
pub(crate) struct Credential {
    node: Arc<Node>,
    token: Option<Arc<str>>,
    pub(crate) identity: Identity,
    /// Its rights at that time.
    pub(crate) user: Arc<User>,
    /// Zero for never.
    pub(crate) expires_unix_ms: u64,
    /// For a started program: cancelled when that has ended.
    launch: Option<CancellationToken>,
}

impl Credential {
    pub(super) fn shown(node: &Arc<Node>, headers: &HeaderMap) -> Result<Self, Failure> {
        let token = headers.get(header::AUTHORIZATION).map(|value| {
            let parts = value.to_str().ok().and_then(|value| value.split_once(' '));
            let bearer = parts.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
            bearer.map_or("", |(_, token)| token.trim())
        });
        let hub = node.hub()?;
        let (identity, expires_unix_ms, launch) = match token
            .and_then(|token| hub.launcher.identify(token))
        {
            Some((identity, ended)) => (identity, 0, Some(ended)),
            None => identify(node, token).map(|(identity, expires)| (identity, expires, None))?,
        };
        let user = hub.with(|switch, _| switch.user(&identity));
        trunkline_switch::check(&user, Right::Enter)?;
        let (node, token) = (node.clone(), token.map(Arc::from));
        Ok(Self { node, token, identity, user, expires_unix_ms, launch })
    }

    /// Resolves when the credential is no longer good, or no longer gives the right.
    pub(crate) async fn revoked(&self, right: Right<'_>) -> Failure {
        let mut keys = self.node.security.changes();
        let launch_ended = async {
            let Some(launch) = &self.launch else { return pending().await };
            launch.cancelled().await;
            sleep(LAST_WORDS).await;
            not_permitted("the program that this token was made for has ended".into())
        };
        let taken_away = async {
            loop {
                let revision = self.node.plane.tables().revision;
                if let Err(failure) = self.check(right) {
                    return failure;
                }
                let now = self.node.plane.clock().unix_ms();
                let left = Duration::from_millis(self.expires_unix_ms.saturating_sub(now));
                tokio::select! {
                    () = self.node.plane.past(revision) => {}
                    Ok(()) = keys.changed() => {}
                    () = sleep(left.min(LONGEST_WAIT)), if self.expires_unix_ms != 0 => {}
                }
            }
        };
        tokio::select! {
            failure = launch_ended => failure,
            failure = taken_away => failure,
        }
    }

    fn check(&self, right: Right<'_>) -> Result<(), Failure> {
        if self.launch.is_none() {
            identify(&self.node, self.token.as_deref())?;
        }
        let user = self.node.hub()?.with(|switch, _| switch.user(&self.identity));
        trunkline_switch::check(&user, right)
    }
}

/// Whose token it is, and when it expires.
fn identify(node: &Node, token: Option<&str>) -> Result<(Identity, u64), Failure> {
    if let Some(identity) = token.and_then(|token| node.access.passes.identify(token)) {
        return Ok((identity, 0));
    }
    let Some(keys) = node.security.keys() else { return Ok((Identity::Admin, 0)) };
    let Some(token) = token else { return Ok((Identity::User(ANONYMOUS.into()), 0)) };
    // The admin has no password, and signs its own passes with the key.
    let proof = |user: &str| node.plane.password_hash(user).or((user == ADMIN).then(String::new));
    let found = (node.plane.token(token).map(|known| (known.user, known.expires_unix_ms)))
        .or_else(|| keys.cluster.verify(token, proof).map(|pass| (pass.user, pass.expires_unix_ms)))
        .or_else(|| keys.cluster.admits(token).then(|| (ADMIN.into(), 0)));
    match found {
        None => Err(not_permitted(format!(
            "{} does not know this credential, which may have been revoked; use a token or the \
             key of this cluster",
            node.name
        ))),
        Some((user, expires)) if expires != 0 && expires <= node.plane.clock().unix_ms() => {
            Err(not_permitted(format!("this token of {user} has expired; get a new one")))
        }
        Some((user, expires)) if user == ADMIN => Ok((Identity::Admin, expires)),
        Some((user, expires)) => Ok((Identity::User(user), expires)),
    }
}

pub(super) fn not_permitted(message: String) -> Failure {
    Failure::refused(Disposition::NotPermitted, message)
}
