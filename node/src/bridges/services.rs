//! Starts the node's own services, as clients of its own listener.

use std::{
    net::{IpAddr, Ipv4Addr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{sync::oneshot, task::JoinSet, time::timeout};
use trunkline_client::Options;
use trunkline_proto::v1::{Tables, User};
use trunkline_services::{Host, JobSettings, Login, Services};
use trunkline_switch::Identity;

use crate::{access, driver::hub::Hub, state::Node};

/// How long a starting node waits for the others to hear of its services.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(1);

struct Here(Arc<Node>, Arc<Hub>);

impl Host for Here {
    fn tables(&self) -> Arc<Tables> {
        self.0.plane.tables()
    }

    fn user(&self, name: &str) -> Arc<User> {
        self.1.with(|switch, _| switch.user(&Identity::of_user(name)))
    }

    fn reaches(&self, node: &str) -> bool {
        self.1.with(|switch, _| switch.unreachable().all(|other| other != node))
    }

    fn tables_past(&self, revision: u64) -> BoxFuture<'_, ()> {
        self.0.plane.past(revision).boxed()
    }

    fn is_insecure(&self) -> bool {
        self.0.security.keys().is_none()
    }

    fn login(&self, from: Option<IpAddr>, user: String, password: String) -> BoxFuture<'_, Login> {
        Box::pin(async move {
            match access::verify(
                &self.0,
                from.unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
                &user,
                password,
            )
            .await
            {
                Ok(Some((user, _, true))) => Login::Accepted(user),
                Ok(Some(_)) => Login::Disabled,
                Ok(None) => Login::Wrong,
                Err(failure) => Login::Refused(failure.message),
            }
        })
    }

    fn attach_as(&self, user: &str) -> (Options, Box<dyn Send + Sync>) {
        let pass = self.0.access.passes.issue(Identity::of_user(user));
        (self.1.launcher.options().token(&pass.token), Box::new(pass))
    }
}

pub(crate) async fn start(
    node: &Arc<Node>,
    data: PathBuf,
    jobs: JobSettings,
    most_stations: usize,
    tasks: &mut JoinSet<()>,
) -> anyhow::Result<()> {
    let (hub, pass) = (node.hub()?.clone(), node.access.passes.issue(Identity::Node));
    let client = hub.launcher.options().token(&pass.token).connect().await;
    let client = client.context("the node cannot reach its own --listen address")?;
    let services =
        Services::open(Arc::new(Here(node.clone(), hub)), client, data, jobs, most_stations).await;
    let services = Arc::new(services.context("cannot read the node's files and jobs")?);
    _ = node.services.set(services.clone());
    let (tell, attached) = oneshot::channel();
    tasks.spawn(async move {
        let _good_until_the_end = pass;
        services.run(|| _ = tell.send(())).await;
    });
    _ = timeout(ATTACH_TIMEOUT, attached).await;
    Ok(())
}
