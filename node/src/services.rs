//! Starts the node's own services, as clients of its own listener.

use std::{path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use tokio::{sync::oneshot, task::JoinSet, time::timeout};
use trunkline_proto::v1::{Tables, User};
use trunkline_services::{Host, JobSettings, Services};
use trunkline_switch::Identity;

use crate::{hub::Hub, node::Node};

/// How long a starting node waits for the others to hear of its services.
const PATIENCE: Duration = Duration::from_secs(1);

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
}

pub(crate) async fn start(
    node: &Arc<Node>,
    data: PathBuf,
    jobs: JobSettings,
    tasks: &mut JoinSet<()>,
) -> anyhow::Result<()> {
    let (hub, pass) = (node.hub()?.clone(), node.access.passes.issue(Identity::Node));
    let client = hub.launcher.options().token(&pass.token).connect().await;
    let client = client.context("the node cannot reach its own --listen address")?;
    let services = Services::open(Arc::new(Here(node.clone(), hub)), client, data, jobs).await;
    let services = Arc::new(services.context("cannot read the node's files and jobs")?);
    _ = node.services.set(services.clone());
    let (tell, attached) = oneshot::channel();
    tasks.spawn(async move {
        let _good_until_the_end = pass;
        services.run(|| _ = tell.send(())).await;
    });
    _ = timeout(PATIENCE, attached).await;
    Ok(())
}
