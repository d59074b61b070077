//! Audited messages from end to end: stored, worked and acknowledged, beside synced JetStream.
//!
//! Each of three nodes has a sender and a worker, which are connections of this process. The clock
//! stops when the servers say that no message is left unfinished.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Result, anyhow, ensure};
use async_nats::jetstream::{
    self,
    consumer::{PullConsumer, pull},
};
use futures_util::{StreamExt, future::try_join_all};
use tokio::task::JoinSet;
use trunkline_client::Transport;
use trunkline_proto::v1::{ListQueuesRequest, journal_service_client::JournalServiceClient};

use super::audited::{BUSY, Sender, audited_cluster};
use crate::{
    Settings,
    cluster::{Cluster, until},
    report::{Bound, Line, number},
    stats::Figure,
    trial::interleave,
    work::SMALL,
};

/// The messages that each sender sends, for each second of a run's length.
const SENT_EACH_SECOND: f64 = 10_000.0;

/// The senders and workers of one system.
struct Pipeline {
    senders: Vec<Sender>,
    /// How many whole messages the workers have been given.
    worked: Arc<AtomicUsize>,
    queue: Queue,
    _workers: JoinSet<Result<()>>,
}

enum Queue {
    Trunkline(JournalServiceClient<Transport>),
    JetStream(Box<PullConsumer>),
}

impl Queue {
    async fn unfinished(&self) -> Result<u64> {
        Ok(match self {
            Self::Trunkline(journal) => {
                let listed = journal.clone().list_queues(ListQueuesRequest::default()).await?;
                listed.get_ref().queues.iter().map(|queue| queue.depth).sum()
            }
            Self::JetStream(consumer) => {
                let info = consumer.get_info().await?;
                info.num_pending + info.num_ack_pending as u64
            }
        })
    }
}

impl Pipeline {
    async fn trunkline(cluster: &Cluster) -> Result<Self> {
        let (mut senders, mut workers) = (Vec::new(), JoinSet::new());
        let worked = Arc::<AtomicUsize>::default();
        for node in 0..3 {
            let options = cluster.access(node).options()?;
            senders.push(Sender::Trunkline(options.connect().await?));
            let worker = options.connect().await?.materialize("orders").slots(BUSY as u32).await?;
            let worked = worked.clone();
            workers.spawn(async move {
                while let Some(request) = worker.next().await {
                    worked.fetch_add((request.body.len() == SMALL).into(), Relaxed);
                    request.reply("");
                }
                Ok(())
            });
        }
        let journal = JournalServiceClient::new(cluster.access(0).options()?.channel().await?);
        Ok(Self { senders, worked, queue: Queue::Trunkline(journal), _workers: workers })
    }

    async fn jetstream(cluster: &Cluster) -> Result<Self> {
        Sender::jetstream(cluster).await?;
        let connect = async |node| {
            anyhow::Ok(jetstream::new(async_nats::connect(cluster.access(node).server).await?))
        };
        let consumer = async |node| {
            let stream = connect(node).await?.get_stream("orders").await?;
            let config = pull::Config { durable_name: Some("all".into()), ..Default::default() };
            anyhow::Ok(stream.get_or_create_consumer("all", config).await?)
        };
        let (mut senders, mut workers) = (Vec::new(), JoinSet::new());
        let worked = Arc::<AtomicUsize>::default();
        for node in 0..3 {
            senders.push(Sender::JetStream(connect(node).await?.into()));
            let consumer = consumer(node).await?;
            let mut messages = consumer.stream().max_messages_per_batch(BUSY).messages().await?;
            let worked = worked.clone();
            workers.spawn(async move {
                while let Some(message) = messages.next().await.transpose()? {
                    worked.fetch_add((message.payload.len() == SMALL).into(), Relaxed);
                    message.ack().await.map_err(|error| anyhow!(error))?;
                }
                Ok(())
            });
        }
        let queue = Queue::JetStream(consumer(0).await?.into());
        Ok(Self { senders, worked, queue, _workers: workers })
    }

    /// Has each sender send so many, and gives the messages finished in a second.
    async fn rate(&self, each: usize) -> Result<f64> {
        let (began, all) = (Instant::now(), each * self.senders.len());
        self.worked.store(0, Relaxed);
        try_join_all(self.senders.iter().map(|sender| sender.rate("orders", BUSY, |n| n < each)))
            .await?;
        until(async || Ok(self.worked.load(Relaxed) >= all)).await?;
        until(async || Ok(self.queue.unfinished().await? == 0)).await?;
        let (seconds, worked) = (began.elapsed().as_secs_f64(), self.worked.load(Relaxed));
        ensure!(worked == all, "{worked} messages were worked, of {all}");
        Ok(all as f64 / seconds)
    }
}

pub(super) async fn compare(settings: &Settings) -> Result<Vec<Line>> {
    let ours = audited_cluster(settings, &["orders"]).await?;
    let theirs = Cluster::nats(settings, Some(", sync_interval: always")).await?;
    let pipelines = [Pipeline::trunkline(&ours).await?, Pipeline::jetstream(&theirs).await?];
    let names = ["trunkline", "nats"];
    let each = (SENT_EACH_SECOND * settings.length().as_secs_f64()) as usize;
    let run = async |_, contender: usize| {
        pipelines[contender].rate(each / 5).await?;
        let rate = pipelines[contender].rate(each).await?;
        eprintln!("{:>16} {} messages/s", names[contender], number(rate));
        Ok(rate)
    };
    let rates = interleave(settings.runs(), pipelines.len(), run).await?;
    let result = Figure::ratio(&rates[0], &rates[1]);
    let figures = names.iter().zip(&rates).map(|(&name, rates)| (name.into(), Figure::of(rates)));
    Ok(vec![Line {
        key: "audited_worked".into(),
        measure: "finished/s",
        figures: figures.collect(),
        result: Some(result),
        floor: Some(Bound::at_least(result.median, 3.0)),
        aim: Some(Bound::at_least(result.median, 5.0)),
    }])
}
