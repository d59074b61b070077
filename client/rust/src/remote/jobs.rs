//! Jobs and queued files.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use trunkline_proto::{
    name::{self, JOBS},
    v1::{Job, JobAction, JobFile, JobRequest, JobResponse, JobState, JobType},
};

use super::{Gathered, Remote, open, stream};
use crate::{Disposition, Error};

/// A file to be queued, for [`Remote::submit`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Submission {
    job: Job,
    files: Vec<(PathBuf, Option<String>)>,
}

impl Submission {
    /// A script, to be run on a node or on some node of a LID.
    pub fn new(destination: &str, file: impl Into<PathBuf>) -> Self {
        let job =
            Job { destination: destination.into(), r#type: JobType::Run.into(), ..Job::default() };
        Self { job, files: vec![(file.into(), None)] }
    }

    /// Delivers the file to an output queue, instead of running it.
    pub fn kind(mut self, kind: JobType) -> Self {
        self.job.set_type(kind);
        self
    }

    /// Puts a file beside the script.
    pub fn input(mut self, file: impl Into<PathBuf>) -> Self {
        self.files.push((file.into(), None));
        self
    }

    /// Gives the file that was added last another name than its own.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        if let Some((_, given)) = self.files.last_mut() {
            *given = Some(name.into());
        }
        self
    }

    /// Gives the script arguments.
    pub fn arguments(mut self, arguments: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.job.arguments.extend(arguments.into_iter().map(Into::into));
        self
    }

    /// Has it stopped after this long. A node whose own limit is lower refuses it.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.job.time_limit_ms = limit.as_millis().clamp(1, u64::MAX.into()) as u64;
        self
    }

    /// Leaves its output at the node that runs it.
    pub fn stay(mut self) -> Self {
        self.job.stay = true;
        self
    }

    /// Has it run again if a crash cuts it off.
    pub fn rerun(mut self) -> Self {
        self.job.rerun = true;
        self
    }
}

fn request(action: JobAction, job: Job) -> JobRequest {
    JobRequest { action: action.into(), job: Some(job), ..JobRequest::default() }
}

fn origin(id: &str) -> Result<&str, Error> {
    name::job_origin(id).map_err(|bad| Error::refused(Disposition::Unspecified, bad.to_string()))
}

impl Remote {
    /// Queues a job. When this returns, it is synced in the spool of the client's node.
    pub async fn submit(&self, Submission { mut job, files }: Submission) -> Result<Job, Error> {
        let mut opened = Vec::new();
        for (path, name) in files {
            let (file, size) = open(&path).await?;
            let own = || path.file_name().unwrap_or_default().to_string_lossy().into();
            job.files.push(JobFile { name: name.unwrap_or_else(own), size });
            opened.push((file, size));
        }
        let origin = self.client.node();
        job.id = format!("{origin}-{}", &uuid::Uuid::new_v4().simple().to_string()[20..]);
        job.billing = Some(self.billing.clone());
        let request = request(JobAction::Submit, job);
        let attempt = || async {
            let (connection, mut response): (_, JobResponse) =
                self.converse(JOBS, &origin, &request).await?;
            if response.job.is_none() {
                for (file, size) in &opened {
                    stream::send(&connection, file, (*size, None), &self.meter()).await?;
                }
                response = stream::read(&connection).await?;
            }
            Ok(response.job.unwrap_or_default())
        };
        self.persist(true, attempt).await
    }

    /// Lists the jobs in every node's spool: all of them for an observer, or else the user's own.
    pub async fn jobs(&self) -> Result<Gathered<Job>, Error> {
        let read = |node: String| async move {
            let mut all = Vec::new();
            loop {
                let request = JobRequest {
                    skip: all.len() as u32,
                    ..request(JobAction::List, Job::default())
                };
                match self.call::<JobResponse>(JOBS, &node, &request).await?.jobs {
                    none if none.is_empty() => return Ok(all),
                    more => all.extend(more),
                }
            }
        };
        let mut all = self.gather("", read).await?;
        all.items
            .sort_by(|a: &Job, b| (a.submitted_unix_ms, &a.id).cmp(&(b.submitted_unix_ms, &b.id)));
        // A job that is submitted meanwhile moves the pages.
        all.items.dedup_by(|a, b| a.id == b.id);
        Ok(all)
    }

    /// Describes a job.
    pub async fn job(&self, id: &str) -> Result<Job, Error> {
        self.ask(JobAction::Status, id).await
    }

    /// Waits until a job has ended, in whatever way.
    pub async fn wait(&self, id: &str) -> Result<Job, Error> {
        loop {
            let job = self.ask(JobAction::Wait, id).await?;
            if job.has_ended() {
                return Ok(job);
            }
        }
    }

    /// Takes a job out of the queue. If it runs, its node stops it as soon as it can be told.
    pub async fn cancel(&self, id: &str) -> Result<Job, Error> {
        self.ask(JobAction::Cancel, id).await
    }

    /// Queues a job again that has ended other than done.
    pub async fn rerun(&self, id: &str) -> Result<Job, Error> {
        self.ask(JobAction::Rerun, id).await
    }

    /// Deletes a job that is not running, and its output.
    pub async fn purge(&self, id: &str) -> Result<Job, Error> {
        self.ask(JobAction::Purge, id).await
    }

    /// Fetches a job's standard output, as far as it has come.
    pub async fn output(&self, id: &str, local: impl AsRef<Path>) -> Result<(), Error> {
        self.fetch(JobAction::Output, id, local.as_ref()).await
    }

    /// Fetches a job's standard error, as far as it has come.
    pub async fn errors(&self, id: &str, local: impl AsRef<Path>) -> Result<(), Error> {
        self.fetch(JobAction::Errors, id, local.as_ref()).await
    }

    /// Fetches the file that was submitted. It is kept unless the job is done.
    pub async fn submitted(&self, id: &str, local: impl AsRef<Path>) -> Result<(), Error> {
        self.fetch(JobAction::Submitted, id, local.as_ref()).await
    }

    /// Reads or changes the controls of each node of a place, or of the cluster. It is for the command.
    #[doc(hidden)]
    pub async fn control(
        &self,
        place: &str,
        mut change: JobRequest,
    ) -> Result<Gathered<(String, JobResponse)>, Error> {
        change.set_action(JobAction::Control);
        let change = &change;
        self.gather(place, |node| async move {
            Ok(vec![(node.clone(), self.call(JOBS, &node, change).await?)])
        })
        .await
    }

    async fn ask(&self, action: JobAction, id: &str) -> Result<Job, Error> {
        let (origin, request) =
            (origin(id)?, request(action, Job { id: id.into(), ..Job::default() }));
        let repeatable = !matches!(action, JobAction::Rerun | JobAction::Purge);
        let response: JobResponse =
            self.persist(repeatable, || self.call(JOBS, origin, &request)).await?;
        Ok(response.job.unwrap_or_default())
    }

    async fn fetch(&self, part: JobAction, id: &str, local: &Path) -> Result<(), Error> {
        let attempt = || async {
            let job = self.job(id).await?;
            let is_away = job.state() == JobState::Running || job.stay && job.started_unix_ms > 0;
            let node = if is_away && part != JobAction::Submitted {
                job.node.clone()
            } else {
                origin(id)?.into()
            };
            let (connection, JobResponse { .. }) =
                self.converse(JOBS, &node, &request(part, job)).await?;
            self.download(connection, local).await
        };
        self.persist(true, attempt).await
    }
}
