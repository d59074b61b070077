//! `AccessService`: passwords for tokens, at a pace that makes guessing useless.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::{
    sync::Semaphore,
    time::{Instant, sleep_until},
};
use tonic::{Request, Response, Status};
use trunkline_control_plane::password_matches;
use trunkline_key::Pass;
use trunkline_proto::{
    name,
    v1::{
        self as api, Disposition, Failure,
        access_service_server::{AccessService, AccessServiceServer},
    },
};
use trunkline_switch::Identity;

use super::{Admitted, Refusal, credential::not_permitted, refused};
use crate::{grpc::SMALL_REQUEST_BYTES, listener::Peer, node::Node};

/// How long the token from a login is good for.
const SESSION: Duration = Duration::from_secs(12 * 3600);

/// A failure is told no sooner, whatever its cause.
const FAILURE_TAKES: Duration = Duration::from_millis(500);

/// After so many failures, the attempts of an address or on a name are spaced, ever further.
const FREE_FAILURES: u32 = 3;
const FIRST_GAP: Duration = Duration::from_millis(250);
const LONGEST_GAP: Duration = Duration::from_secs(4);

/// An attempt whose turn is further off than this is refused.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// Addresses and names that are remembered. Past it, those that failed longest ago are forgotten.
const SUSPECTS: usize = 8192;

/// Attempts that wait or run. The next is refused.
const ATTEMPTS: usize = 64;

pub(super) struct Logins {
    pace: Mutex<Pace>,
    attempts: Semaphore,
    /// One hash at a time, since each takes a core and 19 MiB.
    hashing: Arc<Semaphore>,
}

impl Default for Logins {
    fn default() -> Self {
        let (attempts, hashing) = (Semaphore::new(ATTEMPTS), Semaphore::new(1).into());
        Self { pace: Mutex::default(), attempts, hashing }
    }
}

#[derive(PartialEq, Eq, Hash, Clone)]
enum Suspect {
    Network(IpAddr),
    Name(String),
}

/// For each suspect, its failures and its next turn.
#[derive(Default)]
struct Pace(HashMap<Suspect, (u32, Instant)>);

impl Pace {
    /// Gives an attempt its turn, and counts it as a failure until it is forgiven.
    fn take_turn(&mut self, now: Instant, suspects: &[Suspect]) -> Option<Instant> {
        let turns = suspects.iter().filter_map(|suspect| Some(self.0.get(suspect)?.1));
        let turn = turns.fold(now, Instant::max);
        if turn > now + LONGEST_WAIT {
            return None;
        }
        if self.0.len() >= SUSPECTS {
            let mut turns: Vec<_> = self.0.values().map(|(_, turn)| *turn).collect();
            let median = *turns.select_nth_unstable(SUSPECTS / 2).1;
            self.0.retain(|_, (_, turn)| *turn > median);
        }
        for suspect in suspects {
            let (failures, next) = self.0.entry(suspect.clone()).or_insert((0, now));
            *failures = if now > *next + FORGOTTEN_AFTER { 1 } else { *failures + 1 };
            let gap = failures.checked_sub(FREE_FAILURES).map(|n| FIRST_GAP * (1 << n.min(8)));
            *next = turn + gap.unwrap_or_default().min(LONGEST_GAP);
        }
        Some(turn)
    }

    /// Takes back one failure only: a guesser may have a good password of its own, too.
    fn forgive(&mut self, suspects: &[Suspect]) {
        for suspect in suspects {
            self.0.entry(suspect.clone()).and_modify(|(n, _)| *n = n.saturating_sub(1));
        }
    }
}

/// One machine has a whole IPv6 network.
fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

/// Checks a password, at its turn. A wrong one is nothing. A right one gives the user's name, the
/// hash, and whether the user is enabled.
pub(crate) async fn verify(
    node: &Node,
    from: IpAddr,
    user: &str,
    password: String,
) -> Result<Option<(String, String, bool)>, Failure> {
    node.started().await;
    let (hub, logins) = (node.hub()?, &node.access.logins);
    let user = name::place(user).unwrap_or_default();
    let suspects = [Suspect::Network(network(from)), Suspect::Name(user.clone())];
    let pace = || logins.pace.lock().unwrap_or_else(PoisonError::into_inner);
    let attempt = logins.attempts.try_acquire().ok();
    let Some(turn) = attempt.as_ref().and_then(|_| pace().take_turn(Instant::now(), &suspects))
    else {
        refused(format_args!("a login from {from}: too many attempts"));
        let message = "too many logins have failed or are waiting; try again in some seconds";
        return Err(Failure::refused(Disposition::LimitReached, message));
    };
    sleep_until(turn).await;

    let is_enabled = !hub.with(|switch, _| switch.user(&Identity::User(user.clone()))).disabled;
    let hash = node.plane.password_hash(&user);
    let (checked, hashing) = (hash.clone(), logins.hashing.clone().acquire_owned().await);
    let matches = tokio::task::spawn_blocking(move || {
        let _held_even_if_the_client_leaves = hashing;
        password_matches(&password, checked.as_deref())
    });
    let matches = matches.await.unwrap_or(false);
    if matches && is_enabled {
        pace().forgive(&suspects);
        tracing::info!(event = "admin", "{user} at {from} has logged in");
    } else {
        // A name that is no user's may be a password, typed in the wrong place.
        let who = if is_enabled { &user } else { "no enabled user" };
        refused(format_args!("a login from {from}, as {who}"));
        sleep_until(turn + FAILURE_TAKES).await;
    }
    Ok(hash.filter(|_| matches).map(|hash| (user, hash, is_enabled)))
}

pub(crate) async fn login(
    node: &Node,
    peer: &Peer,
    api::LoginRequest { user, password }: api::LoginRequest,
) -> Result<api::LoginResponse, Refusal> {
    let Some(keys) = node.security.keys() else {
        return Err(not_permitted("this node is --insecure, and needs no login".into()).into());
    };
    let Some((user, hash, true)) = verify(node, peer.address.ip(), &user, password).await? else {
        let message = "the user or the password is wrong; try again, or ask an admin";
        return Err(Refusal::of_stranger(not_permitted(message.into())));
    };
    let now = node.plane.clock().unix_ms();
    let pass = Pass { user, expires_unix_ms: now + SESSION.as_millis() as u64 };
    let token = keys.cluster.sign(&pass, &hash);
    Ok(api::LoginResponse { token, expires_unix_ms: pass.expires_unix_ms })
}

pub(crate) struct Service(Arc<Node>);

pub(crate) fn service(node: &Arc<Node>) -> AccessServiceServer<Service> {
    AccessServiceServer::new(Service(node.clone())).max_decoding_message_size(SMALL_REQUEST_BYTES)
}

#[tonic::async_trait]
impl AccessService for Service {
    async fn login(
        &self,
        request: Request<api::LoginRequest>,
    ) -> Result<Response<api::LoginResponse>, Status> {
        let peer = Peer::of(request.extensions());
        Ok(Response::new(login(&self.0, &peer, request.into_inner()).await?))
    }

    async fn who_am_i(
        &self,
        request: Request<api::WhoAmIRequest>,
    ) -> Result<Response<api::WhoAmIResponse>, Status> {
        let admitted = request.extensions().get::<Admitted>();
        let credential = &admitted.ok_or_else(|| Status::internal("it is unguarded"))?.credential;
        let user = Some(api::User::clone(&credential.user));
        Ok(Response::new(api::WhoAmIResponse { user, expires_unix_ms: credential.expires_unix_ms }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_space_attempts_by_address_and_by_name() {
        let (mut pace, now) = (Pace::default(), Instant::now());
        let from = |ip: &str, name: &str| {
            [Suspect::Network(network(ip.parse().unwrap())), Suspect::Name(name.into())]
        };
        let mut wait = |ip, name| Some((pace.take_turn(now, &from(ip, name))? - now).as_millis());
        let waits: Vec<_> = (0..8).map(|_| wait("2001:db8::1", "ann")).collect();
        let expected = [0, 0, 0, 250, 750, 1750, 3750].map(Some);
        assert_eq!(waits, [&expected[..], &[None]].concat());
        assert_eq!(wait("2001:db8::2", "bob"), None, "the same network");
        assert_eq!(wait("192.0.2.1", "ann"), None, "the same name");
        assert_eq!(wait("192.0.2.1", "bob"), Some(0));
        let later = now + 2 * FORGOTTEN_AFTER;
        let turns = [(); 2].map(|()| pace.take_turn(later, &from("2001:db8::1", "ann")));
        assert_eq!(turns, [Some(later); 2]);
    }

    #[test]
    fn the_memory_of_suspects_is_bounded() {
        let (mut pace, now) = (Pace::default(), Instant::now());
        for n in 0..3 * SUSPECTS as u64 {
            pace.take_turn(now + Duration::from_millis(n), &[Suspect::Name(n.to_string())]);
        }
        assert!(pace.0.len() <= SUSPECTS);
    }
}
