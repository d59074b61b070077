//! `health`: a probe, for where there is no curl.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{Connect, output};

const PATIENCE: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub struct Health {
    #[command(flatten)]
    connect: Connect,
}

impl Health {
    pub(crate) async fn run(self) -> Result<()> {
        let options = self.connect.options().await?;
        let server = options.servers().first().context("no server is named; give --server")?;
        let mut health = HealthClient::new(options.channel_to(server).await?);
        let answer =
            tokio::time::timeout(PATIENCE, health.check(HealthCheckRequest::default())).await;
        let answer = answer.with_context(|| format!("{server} does not answer; see its log"))?;
        let status = answer.map_err(trunkline_client::Error::from)?.into_inner().status();
        ensure!(status == ServingStatus::Serving, "{server} is starting or stopping; see its log");
        output::line("ready".into()).await
    }
}
