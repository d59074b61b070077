//! A JetStream work queue, from which each worker pulls one message at a time.
//!
//! It is set up for speed alone: in memory, with one replica, and nobody waits for a message to be
//! stored. Replies go by core NATS, to the subject that a header names.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use async_nats::{
    Client, HeaderMap, Subject,
    jetstream::{
        self,
        consumer::{PullConsumer, pull},
        stream::{self, RetentionPolicy, StorageType},
    },
};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::{task::JoinSet, time::sleep};

use super::{Access, Attached, Caller, Service, Worker, class_name, nats, waiters::Waiters};
use crate::{child::PATIENCE, work::Work};

const REPLY_TO: &str = "Reply-To";

pub(crate) struct JetStream {
    client: Client,
    inbox: String,
    waiters: Arc<Waiters>,
    _reader: JoinSet<()>,
}

impl Caller for JetStream {
    async fn connect(access: &Access) -> Result<Self> {
        let client = nats::connect(access).await?;
        let (inbox, waiters) = (client.new_inbox(), Arc::<Waiters>::default());
        let mut replies = client.subscribe(format!("{inbox}.*")).await?;
        let (mut reader, answered) = (JoinSet::new(), waiters.clone());
        reader.spawn(async move {
            while let Some(reply) = replies.next().await {
                if let Err(error) = answered.answer(reply.subject.as_bytes(), reply.payload) {
                    return answered.abandon(&error);
                }
            }
        });
        Ok(Self { client, inbox, waiters, _reader: reader })
    }

    async fn call(&self, to: &'static str, body: Bytes) -> Result<Bytes> {
        let ((place, reply), mut headers) = (self.waiters.add(), HeaderMap::new());
        headers.insert(REPLY_TO, format!("{}.{place}", self.inbox));
        self.client.publish_with_headers(to, headers, body).await?;
        Ok(reply.await?)
    }
}

struct Puller {
    client: Client,
    consumer: PullConsumer,
}

async fn consumer(context: &jetstream::Context, class: &str) -> Result<PullConsumer> {
    let config = stream::Config {
        name: class.into(),
        subjects: vec![class.into()],
        retention: RetentionPolicy::WorkQueue,
        storage: StorageType::Memory,
        ..Default::default()
    };
    let stream = context.get_or_create_stream(config).await?;
    let config = pull::Config { durable_name: Some("workers".into()), ..Default::default() };
    Ok(stream.get_or_create_consumer("workers", config).await?)
}

impl Worker for JetStream {
    async fn attach(access: &Access, service: &Service) -> Result<Vec<impl Attached>> {
        let (client, class) = (nats::connect(access).await?, class_name(&service.name, 0));
        let (mut context, began) = (jetstream::new(client.clone()), Instant::now());
        context.set_timeout(Duration::from_secs(1));
        // A new cluster refuses, or says nothing, until it has a leader.
        loop {
            match consumer(&context, &class).await {
                Err(_) if began.elapsed() < PATIENCE / 2 => sleep(Duration::from_millis(50)).await,
                consumer => return Ok(vec![Puller { client, consumer: consumer? }]),
            }
        }
    }
}

impl Attached for Puller {
    async fn serve(self, mut work: Work) -> Result<()> {
        // One inbox for all pulls saves the subscription that `batch` would make for each.
        let inbox = Subject::from(self.client.new_inbox());
        let mut messages = self.client.subscribe(inbox.clone()).await?;
        loop {
            let one = pull::BatchConfig { batch: 1, ..Default::default() };
            self.consumer.request_batch(one, inbox.clone()).await?;
            let message = messages.next().await.context("the connection has closed")?;
            let reply_to = message.headers.as_ref().and_then(|headers| headers.get(REPLY_TO));
            let (Some(reply_to), Some(acknowledge)) = (reply_to, message.reply) else {
                // The server has turned the pull away, as it does until the consumer is known.
                sleep(Duration::from_millis(1)).await;
                continue;
            };
            let answer = work.answer(message.payload).await;
            self.client.publish(reply_to.to_string(), answer).await?;
            self.client.publish(acknowledge, Bytes::new()).await?;
        }
    }
}
