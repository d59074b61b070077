//! The jobs that this node has taken. It keeps each until its origin has the result.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use trunkline_client::{
    Connection, Error,
    stream::{self, blocking},
};
use trunkline_proto::{
    name::NODE_USER,
    unix_ms,
    v1::{Job, JobAction, JobResponse, JobState, JobType, TransferStep},
};
use trunkline_switch::Right;

use super::{
    LONG_POLL, OUTPUTS, attempt_name, bytes,
    controls::Controls,
    described, end,
    execute::{self, JobSettings},
    record, right_for, send_file, sizes,
};
use crate::{
    context::{Context, busy, cannot, lock},
    incoming::Claim,
    shelf::{Item, Shelf},
};

const SAVE_AGAIN: Duration = Duration::from_secs(1);

impl Item for Job {
    fn key(&self) -> String {
        attempt_name(self)
    }
}

pub(super) struct Runner {
    context: Arc<Context>,
    controls: Arc<Controls>,
    settings: JobSettings,
    pub(super) shelf: Shelf<Job>,
    /// For each type that this node takes. An output queue delivers one file at a time.
    slots: HashMap<JobType, Arc<Semaphore>>,
    running: Mutex<HashMap<String, CancellationToken>>,
}

impl Runner {
    pub(super) async fn open(
        context: &Arc<Context>,
        dir: PathBuf,
        controls: &Arc<Controls>,
        settings: JobSettings,
    ) -> Result<Self, Error> {
        let shelf = Shelf::<Job>::open(dir).await?;
        for job in shelf.look(|all| {
            Vec::from_iter(all.values().map(|(_, job)| job.clone()).filter(|job| !job.has_ended()))
        }) {
            let reason = format!("{} crashed or was stopped while it ran", context.node);
            let interrupt = |job: &mut Job| {
                end(job, JobState::Interrupted, reason);
                Ok(())
            };
            shelf.update(&job.key(), interrupt).await?;
            execute::tidy_after(&job).await;
        }
        let counts = settings
            .outlets
            .iter()
            .map(|(kind, _)| (*kind, 1))
            .chain([(JobType::Run, settings.slots)]);
        let slots = counts
            .filter(|(_, count)| *count > 0)
            .map(|(kind, count)| (kind, Semaphore::new(count).into()))
            .collect();
        Ok(Self {
            context: context.clone(),
            controls: controls.clone(),
            settings,
            shelf,
            slots,
            running: Mutex::default(),
        })
    }

    /// How many jobs run, and how many scripts may.
    pub(super) fn load(&self) -> (usize, usize) {
        (lock(&self.running).len(), self.settings.slots)
    }

    /// It is held from an offer until the job is stored or the connection is gone.
    fn claim(&self, job: &Job) -> Result<Claim, Error> {
        self.context.incoming.claim(NODE_USER, &format!("the job {}", attempt_name(job)))
    }

    /// An error that is `cannot` or `forbidden` is a refusal. After any other, the job waits.
    fn admit(&self, job: &Job) -> Result<OwnedSemaphorePermit, Error> {
        let node = &self.context.node;
        let slots = self.slots.get(&job.r#type()).ok_or_else(|| match job.r#type() {
            JobType::Run => cannot("it runs no jobs; start it with --jobs N --job-user USER"),
            kind => cannot(format!(
                "it has no {0} queue; start it with --{0}-queue FOLDER",
                kind.word()
            )),
        })?;
        self.context.require(&job.user, right_for(job))?;
        if Duration::from_millis(job.time_limit_ms) > self.settings.time {
            let most = humantime::format_duration(self.settings.time);
            return Err(cannot(format!("its --job-time is {most}; ask for a shorter time")));
        }
        self.context.check_running()?;
        if self.controls.is_off(job) {
            return Err(busy(format!("{node} has turned it off; see `trunkline job controls`")));
        }
        slots
            .clone()
            .try_acquire_owned()
            .map_err(|_| busy(format!("{node} is busy with other jobs")))
    }

    pub(super) async fn take(
        self: &Arc<Self>,
        from: &Connection,
        mut job: Job,
    ) -> Result<(), Error> {
        let (claim, slot) = (self.claim(&job)?, self.admit(&job)?);
        if self.shelf.get(&job.key()).is_some() {
            return Err(cannot("it has run this attempt before; use `trunkline job rerun`"));
        }
        claim.reserve(bytes(&job), 0, u64::MAX).await?;
        stream::write(from, &JobResponse::default()).await?;
        claim.receive(from, sizes(&job)).await?;
        let folder = claim.folder.clone();
        blocking(move || {
            OUTPUTS.iter().try_for_each(|(_, name)| std::fs::write(folder.join(name), ""))
        })
        .await?;
        stream::read::<TransferStep>(from).await?;

        job.set_state(JobState::Running);
        (job.node, job.started_unix_ms, job.reason) =
            (self.context.node.clone(), unix_ms(), String::new());
        self.shelf.put(Some(&claim.folder), job.clone()).await?;
        let cancel = lock(&self.running).entry(job.key()).or_default().clone();
        let span = tracing::info_span!(
            "job",
            trunkline.job = job.key(),
            otel.status_description = tracing::field::Empty
        );
        self.context.spawn(self.clone().run(job.clone(), slot, cancel).instrument(span));
        stream::write(from, &described(Some(job))).await
    }

    async fn run(
        self: Arc<Self>,
        mut job: Job,
        slot: OwnedSemaphorePermit,
        cancel: CancellationToken,
    ) {
        let key = job.key();
        self.context.account(record(&job, false, None)).await;
        if let Ok(folder) = self.shelf.folder(&key) {
            execute::run(&self.settings, &mut job, &folder, &cancel).await;
        }
        let state = job.state().word();
        tracing::debug!(event = "job", "the job {key} of {} is {state}", job.user);
        if job.state() != JobState::Done {
            tracing::Span::current().record("otel.status_description", state);
        }
        drop(slot);
        let save = |stored: &mut Job| {
            stored.clone_from(&job);
            Ok(())
        };
        while let Err(error) = self.shelf.update(&key, save).await {
            tracing::warn!("cannot store the end of the job {key}: {error}");
            sleep(SAVE_AGAIN).await;
        }
        lock(&self.running).remove(&key);
    }

    /// Answers the origin. None means that this node has not run the attempt, and now never will.
    pub(super) async fn answer(
        &self,
        action: JobAction,
        known: &Job,
    ) -> Result<Option<Job>, Error> {
        let key = known.key();
        if self.shelf.get(&key).is_none() {
            return self.claim(known).map(|_| self.shelf.get(&key));
        }
        if action == JobAction::Purge {
            let has_ended =
                |job: &Job| job.has_ended().then_some(()).ok_or_else(|| busy("it is running"));
            return self.shelf.remove(&key, has_ended).await.map(Some);
        }
        if let Some(cancel) = lock(&self.running).get(&key).filter(|_| action == JobAction::Cancel)
        {
            cancel.cancel();
        }
        let changed = timeout(LONG_POLL, self.shelf.until(&key, |job| job.state != known.state));
        self.context.stopping.run_until_cancelled(changed).await;
        let job = self.shelf.get(&key);
        if job.as_ref().is_some_and(|job| job.state == known.state) {
            self.context.check_running()?;
        }
        Ok(job)
    }

    pub(super) async fn send(
        &self,
        to: &Connection,
        user: &str,
        wanted: &Job,
        part: JobAction,
    ) -> Result<(), Error> {
        let job = self
            .shelf
            .get(&wanted.key())
            .filter(|job| job.user == user || self.context.may(user, Right::Admin));
        let (Some(job), Some((_, name))) =
            (job, OUTPUTS.into_iter().find(|(action, _)| *action == part))
        else {
            let message = format!(
                "{} has no output of the job {:?} for you; see `trunkline job status`",
                self.context.node, wanted.id
            );
            // It may have just ended, and gone to its origin.
            return Err(if wanted.state() == JobState::Running {
                busy(message)
            } else {
                cannot(message)
            });
        };
        let bytes = send_file(to, &self.shelf, &job.key(), name).await?;
        if user == NODE_USER && bytes > 0 {
            self.context.account(record(&job, false, Some((name, bytes)))).await;
        }
        Ok(())
    }
}
