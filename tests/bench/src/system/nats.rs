//! Core NATS, through async-nats. Its connection flushes by itself whenever it has no more to write.

use anyhow::{Context, Result, ensure};
use async_nats::{Client, Subject, Subscriber};
use bytes::Bytes;
use futures_util::StreamExt;

use super::{Access, Attached, Caller, STRIDE, Sender, Service, Worker, class_name};
use crate::work::Work;

pub(super) async fn connect(access: &Access) -> Result<Client> {
    // With no other server to move to, a client stays where the row has put it.
    let options = async_nats::ConnectOptions::new().ignore_discovered_servers();
    Ok(options.connect(&access.server).await?)
}

pub(crate) struct Nats {
    client: Client,
    inbox: Subject,
    confirmations: Subscriber,
}

impl Caller for Nats {
    async fn connect(access: &Access) -> Result<Self> {
        let client = connect(access).await?;
        let inbox = Subject::from(client.new_inbox());
        let confirmations = client.subscribe(inbox.clone()).await?;
        Ok(Self { client, inbox, confirmations })
    }

    async fn call(&self, to: &'static str, body: Bytes) -> Result<Bytes> {
        Ok(self.client.request(to, body).await?.payload)
    }
}

impl Sender for Nats {
    async fn send(&mut self, to: &'static str, body: Bytes, ends_stride: bool) -> Result<()> {
        match ends_stride {
            true => Ok(self.client.publish_with_reply(to, self.inbox.clone(), body).await?),
            false => Ok(self.client.publish(to, body).await?),
        }
    }

    async fn confirm(&mut self) -> Result<u64> {
        let reply = self.confirmations.next().await.context("the connection has closed")?;
        ensure!(reply.status.is_none(), "the receiver has gone");
        Ok(STRIDE)
    }
}

struct Member {
    client: Client,
    requests: Subscriber,
}

impl Worker for Nats {
    async fn attach(access: &Access, service: &Service) -> Result<Vec<impl Attached>> {
        let (client, class) = (connect(access).await?, class_name(&service.name, 0));
        let requests = client.queue_subscribe(class.clone(), class).await?;
        client.flush().await?;
        Ok(vec![Member { client, requests }])
    }
}

impl Attached for Member {
    async fn serve(mut self, mut work: Work) -> Result<()> {
        while let Some(request) = self.requests.next().await {
            let answer = work.answer(request.payload).await;
            if let Some(reply) = request.reply {
                self.client.publish(reply, answer).await?;
            }
        }
        Ok(())
    }
}
