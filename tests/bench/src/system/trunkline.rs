//! Trunkline, through its public Rust client.

use std::{collections::VecDeque, mem};

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use trunkline_client::{Client, Pending, Process, Receipt};

use super::{Access, Attached, Caller, Sender, Service, Worker, class_name};
use crate::work::Work;

const ATTACHING_AT_ONCE: usize = 1000;

pub(crate) struct Trunkline {
    client: Client,
    unconfirmed: VecDeque<Pending<Receipt>>,
}

impl Caller for Trunkline {
    async fn connect(access: &Access) -> Result<Self> {
        Ok(Self { client: access.options()?.connect().await?, unconfirmed: VecDeque::new() })
    }

    async fn call(&self, to: &'static str, body: Bytes) -> Result<Bytes> {
        Ok(self.client.call(to, body).await?.body)
    }
}

impl Sender for Trunkline {
    async fn send(&mut self, to: &'static str, body: Bytes, _: bool) -> Result<()> {
        self.unconfirmed.push_back(self.client.send(to, body).start());
        Ok(())
    }

    async fn confirm(&mut self) -> Result<u64> {
        self.unconfirmed.pop_front().context("nothing is unconfirmed")?.await?;
        Ok(1)
    }
}

impl Worker for Trunkline {
    async fn attach(access: &Access, service: &Service) -> Result<Vec<impl Attached>> {
        let client = access.options()?.connect().await?;
        let processes = stream::iter(0..service.classes * service.processes).map(|index| {
            let class = class_name(&service.name, index % service.classes);
            client.materialize(class).slots(service.slots).into_future()
        });
        Ok(processes.buffer_unordered(ATTACHING_AT_ONCE).try_collect::<Vec<Process>>().await?)
    }
}

impl Attached for Process {
    async fn serve(self, mut work: Work) -> Result<()> {
        while let Some(mut request) = self.next().await {
            let answer = work.answer(mem::take(&mut request.body)).await;
            request.reply(answer);
        }
        Ok(self.failure().map_or(Ok(()), Err)?)
    }
}
