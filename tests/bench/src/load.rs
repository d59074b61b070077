//! The load loops, which every system shares. Each checks all that it sends, or fails the run.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{
    arrivals::{self, Arrival},
    stats::percentile,
    system::{Caller, STRIDE, Sender},
    work::{self, SMALL, Tally},
};

/// One-way messages that may be unconfirmed: a node's default limit on a process's pending sends.
pub(crate) const WINDOW: u64 = 4096;

const REACHED_WITHIN: Duration = Duration::from_secs(10);

/// What a run measured. Times are in seconds.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Outcome {
    /// Of replies, messages or bytes.
    pub(crate) count: u64,
    pub(crate) seconds: f64,
    /// The median and the 99th percentile, where calls were timed.
    pub(crate) latency: Option<(f64, f64)>,
}

impl Outcome {
    pub(crate) fn new(count: u64, began: Instant, latencies: &[f64]) -> Self {
        let seconds = began.elapsed().as_secs_f64();
        let latency = || (percentile(latencies, 0.5), percentile(latencies, 0.99));
        Self { count, seconds, latency: (!latencies.is_empty()).then(latency) }
    }
}

/// Waits until a class answers, since NATS spreads the news of a worker in the background.
pub(crate) async fn reach(caller: &impl Caller, class: &'static str) -> Result<()> {
    let began = Instant::now();
    loop {
        let answer = timeout(Duration::from_secs(1), caller.call(class, Bytes::new())).await;
        match answer.context("no answer").flatten() {
            Err(_) if began.elapsed() < REACHED_WITHIN => sleep(Duration::from_millis(10)).await,
            answer => return answer.map(drop).context("cannot reach the worker"),
        }
    }
}

async fn echo(caller: &impl Caller, class: &'static str, number: u64, size: usize) -> Result<()> {
    let reply = caller.call(class, work::body(number, size)).await?;
    ensure!(work::number(&reply, size) == Some(number), "call {number} got the wrong reply");
    Ok(())
}

/// Keeps so many calls in flight, spread over the callers and the classes.
///
/// Each of them is one task for the whole run. Only a call that is alone in flight is timed.
pub(crate) async fn closed(
    callers: &[Arc<impl Caller>],
    classes: &'static [&'static str],
    in_flight: usize,
    size: usize,
    length: Duration,
) -> Result<Outcome> {
    let (began, over) = (Instant::now(), Arc::new(AtomicBool::new(false)));
    let mut lanes = JoinSet::new();
    for lane in 0..in_flight {
        let (caller, over) = (callers[lane % callers.len()].clone(), over.clone());
        lanes.spawn(async move {
            let (mut count, mut latencies) = (0, Vec::new());
            while !over.load(Relaxed) {
                let number = count * in_flight + lane;
                let sent = (in_flight == 1).then(Instant::now);
                echo(&*caller, classes[number % classes.len()], number as u64, size).await?;
                latencies.extend(sent.map(|sent| sent.elapsed().as_secs_f64()));
                count += 1;
            }
            anyhow::Ok((count as u64, latencies))
        });
    }
    sleep(length).await;
    over.store(true, Relaxed);
    let (mut count, mut latencies) = (0, Vec::new());
    while let Some(lane) = lanes.join_next().await {
        let (calls, times) = lane??;
        count += calls;
        latencies.extend(times);
    }
    Ok(Outcome::new(count, began, &latencies))
}

/// Makes each call at its time, by the callers in turn, and counts its latency from that time.
pub(crate) async fn open(
    callers: &[Arc<impl Caller>],
    class: &'static str,
    arrivals: &[Arrival],
) -> Result<Outcome> {
    let (began, mut calls) = (Instant::now(), JoinSet::new());
    for (index, arrival) in arrivals.iter().enumerate() {
        let (caller, due) = (callers[index % callers.len()].clone(), began + arrival.at);
        let number = work::timed(index, arrival.work);
        arrivals::sleep_until(due).await;
        calls.spawn(async move {
            echo(&*caller, class, number, SMALL).await.map(|()| due.elapsed().as_secs_f64())
        });
    }
    let latencies = calls.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
    Ok(Outcome::new(latencies.len() as u64, began, &latencies))
}

/// Sends one way, and stops the clock when the receiver's tally is `sent`, which it adds to.
pub(crate) async fn one_way(
    sender: &mut impl Sender,
    class: &'static str,
    sent: &mut Tally,
    length: Duration,
) -> Result<Outcome> {
    let (began, before) = (Instant::now(), sent.count);
    let mut confirmed = before;
    while began.elapsed() < length {
        for place in 1..=STRIDE {
            while sent.count - confirmed >= WINDOW {
                confirmed += sender.confirm().await?;
            }
            sender.send(class, work::body(sent.count, SMALL), place == STRIDE).await?;
            sent.add(sent.count);
        }
    }
    while confirmed < sent.count {
        confirmed += sender.confirm().await?;
    }
    // The question follows the messages to their one receiver, which takes them in order.
    let arrived = sender.call(class, Bytes::new()).await?;
    ensure!(arrived == sent.to_bytes(), "the receiver's tally is not the {} sent", sent.count);
    Ok(Outcome::new(sent.count - before, began, &[]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::system::Access;

    /// Echoes, or else answers every call as if it were the first.
    struct Fake {
        honest: bool,
    }

    impl Caller for Fake {
        async fn connect(_: &Access) -> Result<Self> {
            Ok(Self { honest: true })
        }

        async fn call(&self, _: &'static str, body: Bytes) -> Result<Bytes> {
            tokio::task::yield_now().await;
            Ok(if self.honest { body } else { work::body(0, SMALL) })
        }
    }

    #[tokio::test]
    async fn a_reply_to_another_call_fails_the_run() {
        let arrivals = [Arrival { at: Duration::ZERO, work: Duration::ZERO }; 3];
        let run = async |honest| open(&[Arc::new(Fake { honest })], "a", &arrivals).await;
        assert_eq!(run(true).await.unwrap().count, 3);
        assert!(run(false).await.unwrap_err().to_string().contains("wrong reply"));
    }
}
