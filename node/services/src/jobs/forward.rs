//! Gets each spooled job to one node, and its result back.
//!
//! A node starts a job only on the origin's word, and the origin gives that only once it has synced
//! the node's name. It then tries no other, unless that node says that it never heard the word.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::seq::SliceRandom;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};
use trunkline_client::{
    Connection, Disposition, Error,
    stream::{self, blocking},
};
use trunkline_proto::{
    name, unix_ms,
    v1::{Job, JobAction, JobResponse, JobState, TransferStep},
};

use super::{
    KEPT, OUTPUTS,
    controls::Controls,
    end, record,
    spool::{Sent, Spool},
};
use crate::context::{Context, busy, cannot, lock};

/// The pause between offers of a job grows with its wait, within these.
const PAUSES_MS: (u64, u64) = (50, 2000);
const ASK_AGAIN: Duration = Duration::from_millis(250);
const ATTEMPTS: u32 = 3;

/// Jobs of one type for one destination go in order.
type Line = (i32, String);

fn line(job: &Job) -> Line {
    (job.r#type, job.destination.clone())
}

pub(super) struct Forwarder {
    context: Arc<Context>,
    spool: Arc<Spool>,
    controls: Arc<Controls>,
    traffic: Mutex<Traffic>,
    wake: Notify,
}

#[derive(Default)]
struct Traffic {
    /// The jobs that have a task, and how many of those are on their way to a node.
    carried: HashSet<String>,
    transfers: usize,
    /// Lines that stand still: until a time, or else until their first job's offer is answered.
    held: HashMap<Line, Option<Instant>>,
}

impl Forwarder {
    pub(super) fn new(
        context: &Arc<Context>,
        spool: &Arc<Spool>,
        controls: &Arc<Controls>,
    ) -> Self {
        let (traffic, wake) = Default::default();
        Self {
            context: context.clone(),
            spool: spool.clone(),
            controls: controls.clone(),
            traffic,
            wake,
        }
    }

    pub(super) fn transfers(&self) -> usize {
        lock(&self.traffic).transfers
    }

    /// Something may have made room.
    pub(super) fn wake(&self) {
        lock(&self.traffic).held.retain(|_, until| until.is_none());
        self.wake.notify_one();
    }

    pub(super) async fn run(self: &Arc<Self>) {
        let mut changes = self.spool.shelf.changes();
        while !self.context.stopping.is_cancelled() {
            let next = self.dispatch();
            tokio::select! {
                _ = changes.changed() => {}
                () = self.wake.notified() => {}
                () = sleep_until(next.unwrap_or_else(Instant::now)), if next.is_some() => {}
            }
        }
    }

    /// Starts a task for each job that can use one. Says when a line's pause ends.
    fn dispatch(self: &Arc<Self>) -> Option<Instant> {
        let (mut traffic, now) = (lock(&self.traffic), Instant::now());
        traffic.held.retain(|_, until| until.is_none_or(|until| until > now));
        let mut due: Vec<(u64, Sent)> = self.spool.shelf.look(|all| {
            let idle = all.values().filter(|(_, sent)| {
                !sent.job.has_ended() && !traffic.carried.contains(&sent.job.id)
            });
            let (out, queued): (Vec<_>, Vec<_>) = idle.partition(|(_, sent)| sent.is_out());
            let mut firsts = HashMap::new();
            for item in queued {
                let first =
                    firsts.entry((item.1.job.r#type, &item.1.job.destination)).or_insert(item);
                *first = if item.0 < first.0 { item } else { *first };
            }
            out.into_iter().chain(firsts.into_values()).cloned().collect()
        });
        due.sort_by_key(|(number, _)| *number);
        for (_, sent) in due {
            if !sent.is_out() {
                if self.controls.is_off(&sent.job) {
                    self.explain(
                        &sent.job,
                        format!(
                            "{} has turned it off; see `trunkline job controls`",
                            self.context.node
                        ),
                    );
                    continue;
                }
                if traffic.held.contains_key(&line(&sent.job))
                    || traffic.transfers >= self.controls.get().transfers as usize
                {
                    continue;
                }
                traffic.held.insert(line(&sent.job), None);
                traffic.transfers += 1;
            }
            traffic.carried.insert(sent.job.id.clone());
            self.context.spawn(self.clone().carry(sent));
        }
        traffic.held.values().flatten().min().copied()
    }

    fn explain(&self, job: &Job, reason: String) {
        self.spool.shelf.annotate(&job.id, |sent| {
            if sent.job.state() == JobState::Queued {
                sent.job.reason = reason;
            }
        });
    }

    async fn carry(self: Arc<Self>, sent: Sent) {
        let job = &sent.job;
        if sent.is_out() {
            if let Err(error) = self.follow(&sent).await {
                tracing::debug!("no news of the job {}: {error}", job.id);
                self.context.stopping.run_until_cancelled(sleep(ASK_AGAIN)).await;
            }
        } else {
            let mut holds_line = true;
            let placed = self.place(&sent, &mut holds_line).await;
            let pause = (unix_ms().saturating_sub(job.submitted_unix_ms) / 4)
                .clamp(PAUSES_MS.0, PAUSES_MS.1);
            let until =
                Instant::now() + Duration::from_millis(if placed.is_ok() { 0 } else { pause });
            if let Err(error) = placed {
                self.explain(job, error.message().into());
            }
            let mut traffic = lock(&self.traffic);
            traffic.transfers -= 1;
            if holds_line || !traffic.held.contains_key(&line(job)) {
                traffic.held.insert(line(job), Some(until));
            }
        }
        lock(&self.traffic).carried.remove(&job.id);
        self.wake.notify_one();
    }

    /// Changes a job that is still as it was when its task began.
    async fn update(&self, before: &Job, change: impl FnOnce(&mut Sent)) -> Result<Sent, Error> {
        let change = |sent: &mut Sent| {
            if sent.job.attempt != before.attempt || sent.job.has_ended() {
                return Err(cannot("the job has been cancelled"));
            }
            change(sent);
            Ok(())
        };
        self.spool.shelf.update(&before.id, change).await
    }

    /// Offers a job to each node of its destination, until one takes it. An error is why it waits.
    async fn place(&self, sent: &Sent, holds_line: &mut bool) -> Result<(), Error> {
        let (job, tables) = (&sent.job, self.context.host.tables());
        let give_back = async |reason: String| {
            self.update(job, |sent| end(&mut sent.job, JobState::Refused, reason)).await.map(drop)
        };
        let mut nodes = match tables.members(&job.destination) {
            Ok(nodes) => tables.check_enabled(&job.destination).map(|()| nodes)?,
            Err(failure) => return give_back(failure.message).await,
        };
        nodes.shuffle(&mut rand::rng());
        let (mut refusals, mut delay) = (Vec::new(), None);
        for node in nodes {
            let raft_id = tables.nodes.iter().find(|row| row.name == node).map(|row| row.raft_id);
            let Some(raft_id) = raft_id.filter(|_| self.context.host.reaches(&node)) else {
                delay = Some(busy(format!("{node} cannot be reached now")));
                continue;
            };
            match self.converse(sent, &node, JobAction::Submit).await {
                Ok(connection) => {
                    *holds_line = false;
                    lock(&self.traffic).held.remove(&line(job));
                    self.wake.notify_one();
                    return self.hand_over(sent, connection, (node, raft_id)).await;
                }
                Err(error)
                    if matches!(
                        error.disposition(),
                        Disposition::NotPermitted | Disposition::WorkerFailed
                    ) =>
                {
                    refusals.push(format!("{node}: {}", error.message()));
                }
                Err(error) => delay = Some(error),
            }
        }
        refusals.sort();
        refusals.truncate(5);
        match delay {
            None if !refusals.is_empty() => give_back(refusals.join("; ")).await,
            delay => Err(delay.unwrap_or_else(|| busy("its destination has no nodes"))),
        }
    }

    async fn converse(
        &self,
        sent: &Sent,
        node: &str,
        action: JobAction,
    ) -> Result<Connection, Error> {
        let ((greeting, headers), to) = (sent.request(action), format!("{}@{node}", name::JOBS));
        let connection = self
            .context
            .client
            .connect_to(to)
            .greeting(greeting)
            .headers(headers)
            .no_wait()
            .await?;
        stream::read::<JobResponse>(&connection).await.map(|_| connection)
    }

    async fn hand_over(
        &self,
        Sent { job, .. }: &Sent,
        to: Connection,
        (node, raft_id): (String, u64),
    ) -> Result<(), Error> {
        for (index, listed) in job.files.iter().enumerate() {
            let file = match self.spool.shelf.read(&job.id, &index.to_string()).await {
                Ok((_, file, length)) if length == listed.size => file,
                Err(error)
                    if self.spool.shelf.get(&job.id).is_some_and(|sent| sent.job.has_ended()) =>
                {
                    return Err(error);
                }
                _ => {
                    let reason =
                        format!("{:?} cannot be read from the spool; submit it again", listed.name);
                    return self
                        .update(job, |sent| end(&mut sent.job, JobState::Failed, reason))
                        .await
                        .map(drop);
                }
            };
            stream::send(&to, &file, (listed.size, None), &|_, _| ()).await?;
        }
        self.update(job, |sent| {
            (sent.job.node, sent.job.reason, sent.raft_id, sent.bound_unix_ms) =
                (node, String::new(), raft_id, unix_ms())
        })
        .await?;
        stream::write(&to, &TransferStep::default()).await?;
        stream::read::<JobResponse>(&to).await.map(drop)
    }

    /// Waits for news from a job's node, and acts on it.
    async fn follow(&self, sent: &Sent) -> Result<(), Error> {
        let (job, node) = (&sent.job, &sent.job.node);
        let is_member =
            self.context.host.tables().nodes.iter().any(|row| row.raft_id == sent.raft_id);
        let lost = || {
            let mut job = job.clone();
            end(
                &mut job,
                JobState::Interrupted,
                format!("{node} has lost it, with its disk or its place in the cluster"),
            );
            job
        };
        if !is_member {
            return self.conclude(sent, lost(), None).await;
        }
        if !self.context.host.reaches(node) {
            return Err(busy("its node cannot be reached"));
        }
        let asking =
            self.spool.ask(sent, if sent.cancel { JobAction::Cancel } else { JobAction::Wait });
        let news = tokio::select! {
            news = asking => news?,
            () = self.spool.shelf.until(&job.id, |now| now.cancel != sent.cancel) => return Ok(()),
            () = self.context.stopping.cancelled() => return Ok(()),
        };
        match news {
            None if job.state() == JobState::Running
                || sent.bound_unix_ms + (KEPT.as_millis() as u64) < unix_ms() =>
            {
                self.conclude(sent, lost(), None).await
            }
            None => {
                let unbind = |sent: &mut Sent| {
                    sent.job.node.clear();
                    if sent.cancel {
                        end(&mut sent.job, JobState::Cancelled, "it was cancelled before it began");
                    }
                };
                self.update(job, unbind).await.map(drop)
            }
            Some(there) if job.state() == JobState::Queued => {
                let begin = |sent: &mut Sent| {
                    (sent.job.state, sent.job.started_unix_ms) =
                        (JobState::Running.into(), there.started_unix_ms)
                };
                self.update(job, begin).await?;
                self.context.account(record(job, true, None)).await;
                Ok(())
            }
            Some(there) if there.has_ended() => {
                let output_bytes =
                    if job.stay { None } else { Some(self.fetch_output(sent).await?) };
                self.conclude(sent, there, output_bytes).await
            }
            Some(_) => Ok(()),
        }
    }

    async fn fetch_output(&self, sent: &Sent) -> Result<u64, Error> {
        let mut total = 0;
        for (part, name) in OUTPUTS {
            let path = self.spool.shelf.folder(&sent.job.id)?.join(name);
            let file = blocking(move || stream::open_partial(&path, 0o600)).await?;
            let from = self.converse(sent, &sent.job.node, part).await?;
            let (bytes, _) = stream::receive(&from, &file, 0..=u64::MAX, &|_, _| ()).await?;
            stream::finish(from, Ok(())).await;
            if bytes > 0 {
                self.context.account(record(&sent.job, true, Some((name, bytes)))).await;
            }
            total += bytes;
        }
        Ok(total)
    }

    async fn conclude(
        &self,
        sent: &Sent,
        ended: Job,
        output_bytes: Option<u64>,
    ) -> Result<(), Error> {
        let conclude = |sent: &mut Sent| {
            (sent.job, sent.output_bytes) = (ended, output_bytes);
            if sent.job.state() == JobState::Interrupted
                && sent.job.rerun
                && !sent.cancel
                && sent.job.attempt < ATTEMPTS
            {
                sent.queue_again();
            }
        };
        let Sent { job, .. } = self.update(&sent.job, conclude).await?;
        if !(job.stay && job.has_ended()) {
            self.spool.release(sent).await;
        }
        self.wake();
        let (folder, needless) = (
            self.spool.shelf.folder(&job.id)?,
            if job.state() == JobState::Done { job.files.len() } else { 0 },
        );
        blocking(move || {
            (0..needless).try_for_each(|index| std::fs::remove_file(folder.join(index.to_string())))
        })
        .await
    }
}
