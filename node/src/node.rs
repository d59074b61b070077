//! What every service of a running node shares.

use std::{sync::Arc, time::Duration};

use tokio::sync::{SetOnce, watch};
use tonic::{Request, Status};
use trunkline_control_plane::ControlPlane;
use trunkline_proto::v1::{Disposition, DrainResponse, Failure};
use trunkline_switch::Identity;

use crate::{events::Events, hub::Hub, security::Security, trunks::Records};

/// How long a request waits for a node that is starting, before it is sent elsewhere.
const STARTING_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Phase {
    Starting,
    Ready,
    /// Work in hand may finish.
    Stopping,
    /// Streams end.
    Stopped,
}

pub(crate) struct Node {
    pub(crate) name: String,
    /// Its address for clients.
    pub(crate) listen: String,
    pub(crate) body_bytes: usize,
    pub(crate) security: Arc<Security>,
    pub(crate) plane: ControlPlane,
    /// There is no switch until the node has joined, and so has an incarnation.
    pub(crate) hub: SetOnce<Arc<Hub>>,
    pub(crate) phase: watch::Sender<Phase>,
    pub(crate) events: Events,
    pub(crate) paths: Records,
    /// How it was started, in words.
    pub(crate) settings: String,
    pub(crate) drain_timeout: Duration,
    /// How long work may take to finish, once an operator has asked for a drain.
    pub(crate) drain: SetOnce<Duration>,
    /// How the drain went.
    pub(crate) drained: SetOnce<DrainResponse>,
}

impl Node {
    pub(crate) fn hub(&self) -> Result<&Arc<Hub>, Failure> {
        self.hub.get().ok_or_else(|| {
            let message =
                format!("{} has not yet joined its cluster; wait, or see its log", self.name);
            Failure::refused(Disposition::ShuttingDown, message)
        })
    }

    pub(crate) async fn reaches(&self, phase: Phase) {
        // The sender is in `self`, so the channel cannot close.
        _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }

    /// Lets a client in to call or serve: says who it is, and gives it the switch.
    pub(crate) async fn admit(
        &self,
        authorization: Option<&[u8]>,
    ) -> Result<(&Arc<Hub>, Identity), Failure> {
        if self.hub.get().is_none() {
            _ = tokio::time::timeout(STARTING_PATIENCE, self.reaches(Phase::Ready)).await;
        }
        let hub = self.hub()?;
        let identity = self.identify(authorization)?;
        if identity == Identity::Anonymous && self.plane.tables().users.is_empty() {
            let message = "this cluster needs a credential; give --key FILE, or --token TOKEN";
            return Err(Failure::refused(Disposition::NotPermitted, message));
        }
        Ok((hub, identity))
    }

    /// Lets only the admin through.
    pub(crate) fn admit_admin(&self, request: Request<()>) -> Result<Request<()>, Status> {
        if self.identify(authorization(&request))? != Identity::Admin {
            let message = "only the admin may do this; give the cluster key with --key FILE";
            return Err(Failure::refused(Disposition::NotPermitted, message).into());
        }
        self.hub()?;
        Ok(request)
    }

    fn identify(&self, authorization: Option<&[u8]>) -> Result<Identity, Failure> {
        let token = authorization.map(|value| {
            let (scheme, token) = str::from_utf8(value).ok()?.split_once(' ')?;
            scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
        });
        let launched = token.flatten().and_then(|token| self.hub.get()?.launcher.identify(token));
        match (launched, self.security.key(), token) {
            (Some((launch, class)), ..) => Ok(Identity::Launched { launch, class }),
            (_, None, _) => Ok(Identity::Admin),
            (_, Some(_), None) => Ok(Identity::Anonymous),
            (_, Some(key), Some(Some(token))) if key.admits(token) => Ok(Identity::Admin),
            _ => Err(Failure::refused(
                Disposition::NotPermitted,
                format!(
                    "{} does not know this credential; use this cluster's key or token",
                    self.name
                ),
            )),
        }
    }

    /// The largest gRPC message that a client may send.
    pub(crate) fn batch_bytes(&self) -> usize {
        self.body_bytes + (1 << 20)
    }
}

pub(crate) fn authorization<T>(request: &Request<T>) -> Option<&[u8]> {
    request.metadata().get("authorization").map(|value| value.as_bytes())
}
