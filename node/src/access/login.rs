//! `AccessService`: passwords for tokens, at a pace that makes guessing useless.

use std::{
    net::IpAddr,
    sync::{Arc, PoisonError},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};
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

use super::{
    admitted::{Admitted, Refusal},
    credential::not_permitted,
    grpc::SMALL_REQUEST_BYTES,
    listener::Peer,
};
use crate::{
    base::telemetry::refused,
    state::{
        Node,
        logins::{Suspect, network},
    },
};

/// How long the token from a login is good for.
const SESSION: Duration = Duration::from_secs(12 * 3600);

/// A failure is told no sooner, whatever its cause.
const FAILURE_TAKES: Duration = Duration::from_millis(500);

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
        return Err(Refusal::unauthenticated(not_permitted(message.into())));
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
