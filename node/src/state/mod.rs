//! What every service of a running node shares.

mod access;
pub(crate) mod logins;
mod passes;
mod quota;
pub(crate) mod records;

use std::{sync::Arc, time::Duration};

use tokio::sync::{SetOnce, watch};
use trunkline_control_plane::ControlPlane;
use trunkline_proto::v1::{Disposition, DrainResponse, Failure};
use trunkline_switch::Limits;

pub(crate) use self::{access::Access, quota::Ticket, records::Records};
use crate::{
    base::{network::Network, security::Security, telemetry::Telemetry},
    driver::hub::Hub,
};

/// How long a request waits for a node that is starting, before it is sent elsewhere.
const STARTING_TIMEOUT: Duration = Duration::from_secs(1);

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
    pub(crate) limits: Limits,
    pub(crate) access: Access,
    pub(crate) security: Arc<Security>,
    pub(crate) network: Arc<Network>,
    pub(crate) plane: ControlPlane,
    /// There is no switch until the node has joined, and so has an incarnation.
    pub(crate) hub: SetOnce<Arc<Hub>>,
    pub(crate) services: SetOnce<Arc<trunkline_services::Services>>,
    pub(crate) phase: watch::Sender<Phase>,
    pub(crate) telemetry: Telemetry,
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

    /// Waits a moment for a node that is still starting.
    pub(crate) async fn started(&self) {
        if self.hub.get().is_none() {
            _ = tokio::time::timeout(STARTING_TIMEOUT, self.reaches(Phase::Ready)).await;
        }
    }
}
