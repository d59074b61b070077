//! Audited sends: beside JetStream, through a leader's death, and behind a backlog.
//!
//! Each system has three replicas on one disk, nobody takes the messages, and the sender is this
//! process, at the leader.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use async_nats::jetstream::{self, stream};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use trunkline_client::Client;
use trunkline_proto::v1::Class;

use crate::{
    Settings,
    child::PATIENCE,
    cluster::Cluster,
    report::{Bound, Line, number},
    stats::Figure,
    trial::interleave,
    work::SMALL,
};

pub(super) const BUSY: usize = 256;
const BODY: Bytes = Bytes::from_static(&[b'x'; SMALL]);

pub(super) enum Sender {
    Trunkline(Client),
    JetStream(Box<jetstream::Context>),
}

pub(super) async fn audited_cluster(settings: &Settings, classes: &[&str]) -> Result<Cluster> {
    let cluster = Cluster::trunkline(settings, 3, &[]).await?;
    let row = |name: &&str| Class { name: (*name).into(), audited: true, ..Class::default() };
    cluster.add_classes(classes.iter().map(row)).await?;
    Ok(cluster)
}

async fn journal_leader(cluster: &Cluster) -> Result<usize> {
    let leader = cluster.admin()?.status(true).await?.journal_leader;
    Ok(leader.trim_start_matches('n').parse::<usize>().context("the journal has no leader")? - 1)
}

impl Sender {
    async fn trunkline(cluster: &Cluster) -> Result<Self> {
        Ok(Self::Trunkline(
            cluster.access(journal_leader(cluster).await?).options()?.connect().await?,
        ))
    }

    /// Makes the stream `orders`, and connects to its leader.
    pub(super) async fn jetstream(cluster: &Cluster) -> Result<Self> {
        let connect = async |index| {
            anyhow::Ok(jetstream::new(async_nats::connect(cluster.access(index).server).await?))
        };
        let (mut context, began) = (connect(0).await?, Instant::now());
        context.set_timeout(Duration::from_secs(1));
        let (name, subjects) = ("orders".into(), vec!["orders".into()]);
        let config = stream::Config { name, subjects, num_replicas: 3, ..Default::default() };
        // A new cluster refuses, or says nothing, until it has a leader.
        while began.elapsed() < PATIENCE {
            let made = context.get_or_create_stream(config.clone()).await.ok();
            let leader = made.and_then(|stream| stream.cached_info().cluster.clone()?.leader);
            if let Some(index) = leader.and_then(|name| name.strip_prefix('s')?.parse().ok()) {
                return Ok(Self::JetStream(connect(index).await?.into()));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        bail!("the stream got no leader")
    }

    async fn send(&self, to: &'static str) -> Result<()> {
        match self {
            Self::Trunkline(client) => {
                _ = client.send(to, BODY).await?.sequence().context("it is not audited")?
            }
            Self::JetStream(context) => _ = context.publish(to, BODY).await?.await?,
        }
        Ok(())
    }

    /// Sends while `more` allows, given how many have been started. Gives how many a second.
    pub(super) async fn rate(
        &self,
        to: &'static str,
        in_flight: usize,
        more: impl Fn(usize) -> bool,
    ) -> Result<f64> {
        let began = Instant::now();
        let sends =
            futures_util::stream::iter((0..).take_while(|&n| more(n))).map(|_| self.send(to));
        let count = sends
            .buffer_unordered(in_flight)
            .try_fold(0u32, async |count, ()| Ok(count + 1))
            .await?;
        Ok(f64::from(count) / began.elapsed().as_secs_f64())
    }

    async fn rate_over(&self, length: Duration, to: &'static str, in_flight: usize) -> Result<f64> {
        let mut rate = 0.0;
        for length in [length / 5, length] {
            let began = Instant::now();
            rate = self.rate(to, in_flight, |_| began.elapsed() < length).await?;
        }
        Ok(rate)
    }
}

pub(super) async fn compare(settings: &Settings) -> Result<Vec<Line>> {
    let ours = audited_cluster(settings, &["orders"]).await?;
    let synced = Cluster::nats(settings, Some(", sync_interval: always")).await?;
    let unsynced = Cluster::nats(settings, Some("")).await?;
    let senders = [
        Sender::trunkline(&ours).await?,
        Sender::jetstream(&synced).await?,
        Sender::jetstream(&unsynced).await?,
    ];
    let names = ["trunkline", "nats", "unsynced"];
    let mut lines = Vec::new();
    for (key, in_flight, floor) in [("audited_256", BUSY, 1.5), ("audited_1", 1, 1.0)] {
        let run = async |_, contender: usize| {
            let rate = senders[contender].rate_over(settings.length(), "orders", in_flight).await?;
            eprintln!("{:>16} {} messages/s", names[contender], number(rate));
            Ok(rate)
        };
        let rates = interleave(settings.runs(), senders.len(), run).await?;
        let (result, beside_unsynced) =
            (Figure::ratio(&rates[0], &rates[1]), Figure::ratio(&rates[0], &rates[2]));
        let figures =
            names.iter().zip(&rates).map(|(name, rates)| ((*name).into(), Figure::of(rates)));
        lines.push(Line {
            key: key.into(),
            measure: "acknowledged/s",
            figures: figures.chain([("trunkline / unsynced".into(), beside_unsynced)]).collect(),
            result: Some(result),
            floor: Some(Bound::at_least(result.median, floor)),
            aim: (in_flight == BUSY)
                .then(|| Bound::at_least(beside_unsynced.median, 1.0).of("× unsynced")),
        });
    }
    Ok(lines)
}

/// The time from the kill until the next send is acknowledged, for a client that was at the leader.
pub(super) async fn failover(settings: &Settings) -> Result<Vec<Line>> {
    let mut seconds = Vec::new();
    for _ in 0..settings.runs() {
        let mut cluster = audited_cluster(settings, &["orders"]).await?;
        let leader = journal_leader(&cluster).await?;
        let sender =
            Sender::Trunkline(cluster.access_to_all().options()?.reconnect(true).connect().await?);
        sender.rate("orders", BUSY, |n| n < 10_000).await?;
        let killed = Instant::now();
        cluster.kill(leader);
        sender.send("orders").await?;
        seconds.push(killed.elapsed().as_secs_f64());
    }
    let result = Figure::of(&seconds);
    let floor = Some(Bound::at_most(result.max, 2.0).of("s in every run"));
    Ok(vec![Line {
        key: "audited_failover".into(),
        measure: "s",
        result: Some(result),
        floor,
        ..Line::default()
    }])
}

const REST: Duration = Duration::from_secs(10);
const RESTS: usize = 12;

pub(super) async fn backlog(settings: &Settings) -> Result<Vec<Line>> {
    let (full, empty) = (
        audited_cluster(settings, &["orders"]).await?,
        audited_cluster(settings, &["orders"]).await?,
    );
    let senders = [Sender::trunkline(&empty).await?, Sender::trunkline(&full).await?];
    let count = if settings.quick { 1_000_000 } else { 10_000_000 };
    let run =
        async |_, which: usize| senders[which].rate_over(settings.length(), "orders", BUSY).await;
    let rested = run(0, 0).await?;
    senders[1].rate("orders", 16 * BUSY, |n| n < count).await?;
    // The disk may be slow for a while after so much writing, which would hide any difference.
    for _ in 0..RESTS {
        tokio::time::sleep(REST).await;
        if run(0, 0).await? > 0.75 * rested {
            break;
        }
    }
    let rates = interleave(settings.runs(), senders.len(), run).await?;
    let (slowdown, megabytes) = (Figure::ratio(&rates[0], &rates[1]), full.resident_megabytes()?);
    let names = ["empty".into(), format!("{} waiting", number(count as f64))];
    Ok(vec![
        Line {
            key: "audited_backlog".into(),
            measure: "acknowledged/s",
            figures: names.into_iter().zip(rates.iter().map(|rates| Figure::of(rates))).collect(),
            result: Some(slowdown),
            floor: Some(Bound::at_most(slowdown.median, 1.3)),
            aim: None,
        },
        Line {
            key: "audited_backlog_memory".into(),
            measure: "MB of the largest node",
            result: Some(Figure::of(&[megabytes])),
            floor: Some(Bound::at_most(megabytes, 1073.0)),
            ..Line::default()
        },
    ])
}
