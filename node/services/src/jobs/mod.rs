//! `trunkline.jobs`: scripts and other files, queued for a node or a LID.
//!
//! A job's origin keeps it in its `spool`, and drives it: `forward` offers it to nodes, and follows
//! it at the one that takes it. That node's `runner` only answers, and has `execute` do the work.

mod controls;
mod execute;
mod forward;
mod runner;
mod spool;

use std::{path::Path, sync::Arc, time::Duration};

use trunkline_client::{Connection, Error, Request, stream};
use trunkline_proto::{
    name::NODE_USER,
    v1::{AccountingRecord, Job, JobAction, JobRequest, JobResponse, JobState, JobType},
};
use trunkline_switch::Right;

pub use self::execute::{JobSettings, Outlet};
use self::{controls::Controls, forward::Forwarder, runner::Runner, spool::Spool};
use crate::{
    ages,
    context::{Context, cannot},
    serve,
    shelf::{Item, Shelf},
};

/// How long a job that has ended is kept.
const KEPT: Duration = Duration::from_secs(30 * 86_400);

/// How long a request waits for a job to change.
const LONG_POLL: Duration = Duration::from_secs(20);

/// The files of a job's output, in its folder. Those that were submitted are `0`, `1` and so on.
const OUTPUTS: [(JobAction, &str); 2] =
    [(JobAction::Output, "output"), (JobAction::Errors, "errors")];

pub(crate) struct Jobs {
    context: Arc<Context>,
    controls: Arc<Controls>,
    spool: Arc<Spool>,
    forwarder: Arc<Forwarder>,
    runner: Arc<Runner>,
}

impl Jobs {
    pub(crate) async fn open(
        context: &Arc<Context>,
        data: &Path,
        settings: JobSettings,
    ) -> Result<Self, Error> {
        let controls = Arc::new(Controls::open(data.join("controls")).await?);
        let spool = Arc::new(Spool::open(context, data.join("spool")).await?);
        let forwarder = Forwarder::new(context, &spool, &controls).into();
        let runner = Runner::open(context, data.join("jobs"), &controls, settings).await?.into();
        Ok(Self { context: context.clone(), controls, spool, forwarder, runner })
    }

    pub(crate) async fn handle(self: Arc<Self>, request: Request) {
        let mut wanted: JobRequest = match serve::decode(&request) {
            Ok(wanted) => wanted,
            Err(error) => return serve::refuse(request, error).await,
        };
        let (action, job, user) =
            (wanted.action(), wanted.job.take().unwrap_or_default(), request.user().to_owned());
        if request.is_connection() {
            let headers = request.headers.clone();
            let talk = async |peer: &Connection| match action {
                JobAction::Submit if user == NODE_USER => self.runner.take(peer, job).await,
                JobAction::Submit => self.spool.submit(peer, &user, job, headers).await,
                // The origin's copy is the last to appear.
                _ if user != NODE_USER && self.spool.has_file(&job, action) => {
                    self.spool.send(peer, &user, &job.id, action).await
                }
                _ => self.runner.send(peer, &user, &job, action).await,
            };
            return serve::converse(&self.context, request, talk).await;
        }
        let answer = async {
            let job = match action {
                _ if user == NODE_USER => self.runner.answer(action, &job).await?,
                JobAction::List => {
                    return Ok(JobResponse {
                        jobs: self.spool.list(&user, wanted.skip as usize),
                        ..self.state()
                    });
                }
                JobAction::Control => return self.control(&user, wanted).await,
                _ => Some(self.spool.answer(&user, action, &job.id).await?),
            };
            Ok(described(job))
        };
        let answer = tokio::select! {
            answer = answer => answer,
            () = request.cancelled(), if action == JobAction::Wait => return,
        };
        serve::reply(request, answer);
    }

    async fn control(&self, user: &str, change: JobRequest) -> Result<JobResponse, Error> {
        if change.transfers > 0 || change.off.is_some() || change.on.is_some() {
            self.context.require(user, Right::Admin)?;
            tracing::info!(event = "admin", "{user} changes the controls of jobs");
            self.controls.change(change).await?;
            self.forwarder.wake();
        }
        Ok(self.state())
    }

    fn state(&self) -> JobResponse {
        let (running, slots) = self.runner.load();
        let active = (running + self.forwarder.transfers()) as u32;
        JobResponse {
            controls: Some(self.controls.get()),
            active,
            slots: slots as u32,
            ..JobResponse::default()
        }
    }

    pub(crate) async fn forward_all(&self) {
        self.forwarder.run().await;
    }

    pub(crate) async fn sweep(&self, passed: Duration) -> Result<(), Error> {
        expire(&self.spool.shelf, |sent| &sent.job, passed).await?;
        expire(&self.runner.shelf, |job| job, passed).await
    }

    pub(crate) fn load(&self) -> (usize, usize) {
        self.runner.load()
    }

    pub(crate) fn by_state(&self) -> Vec<(JobState, usize)> {
        let count = |state| {
            self.spool
                .shelf
                .look(|all| all.values().filter(|(_, sent)| sent.job.state() == state).count())
        };
        (1..)
            .map_while(|number| JobState::try_from(number).ok())
            .map(|state| (state, count(state)))
            .collect()
    }
}

async fn expire<T: Item>(
    shelf: &Shelf<T>,
    job: fn(&T) -> &Job,
    passed: Duration,
) -> Result<(), Error> {
    let has_ended = |item: &T| job(item).has_ended();
    let ended = shelf.look(|all| {
        all.values().filter(|(_, item)| has_ended(item)).map(|(_, item)| item.key()).collect()
    });
    let file = shelf.dir().with_extension("ages");
    for key in stream::blocking(move || ages::expired(&file, ended, passed, KEPT)).await? {
        let check =
            |item: &T| has_ended(item).then_some(()).ok_or_else(|| cannot("it is in use again"));
        shelf.remove(&key, check).await?;
    }
    Ok(())
}

fn described(job: Option<Job>) -> JobResponse {
    JobResponse { job, ..JobResponse::default() }
}

fn right_for(job: &Job) -> Right<'static> {
    if job.r#type() == JobType::Run { Right::Jobs } else { Right::QueueFiles }
}

fn sizes(job: &Job) -> Vec<u64> {
    job.files.iter().map(|file| file.size).collect()
}

fn bytes(job: &Job) -> u64 {
    sizes(job).into_iter().fold(0, u64::saturating_add)
}

/// The name of one attempt, at the node that has taken it.
fn attempt_name(job: &Job) -> String {
    format!("{}.{}", job.id, job.attempt)
}

fn end(job: &mut Job, state: JobState, reason: impl Into<String>) {
    job.set_state(state);
    (job.reason, job.ended_unix_ms) = (reason.into(), trunkline_proto::unix_ms());
}

/// Sends one of an item's files, as long as it is now, and gives that length.
async fn send_file<T: Item>(
    to: &Connection,
    shelf: &Shelf<T>,
    key: &str,
    file: &str,
) -> Result<u64, Error> {
    let (_, file, length) = shelf.read(key, file).await?;
    stream::write(to, &JobResponse::default()).await?;
    stream::send(to, &file, (length, None), &|_, _| ()).await.map(|()| length)
}

/// The record of a job's way to its node, or of one part of its output's way back.
fn record(job: &Job, at_origin: bool, output: Option<(&str, u64)>) -> AccountingRecord {
    let origin = trunkline_proto::name::job_origin(&job.id).unwrap_or_default();
    let (attempt, id) = (attempt_name(job), job.id.clone());
    let kind = match job.r#type() {
        JobType::Run if output.is_none() => "IN",
        JobType::Punch => "PU",
        JobType::Special => "SP",
        _ => "PR",
    };
    let transfer = output.map_or_else(|| attempt.clone(), |(part, _)| format!("{attempt}.{part}"));
    let (own, peer_job, pid) =
        if at_origin { (id, attempt, &*job.node) } else { (attempt, id, origin) };
    AccountingRecord {
        transfer,
        sent: at_origin == output.is_none(),
        user: job.user.clone(),
        billing: job.billing.clone(),
        job: own,
        peer_job,
        pid: pid.into(),
        lid: job.destination.clone(),
        r#type: kind.into(),
        bytes: output.map_or_else(|| bytes(job), |(_, bytes)| bytes),
        ..AccountingRecord::default()
    }
}
