//! The jobs that were submitted at this node, and what their users ask about them.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use prost::Message;
use tokio::time::timeout;
use trunkline_client::{Connection, Error, Headers, Reply, stream};
use trunkline_proto::{
    name, trace, unix_ms,
    v1::{Job, JobAction, JobRequest, JobResponse, JobState, JobType},
};
use trunkline_switch::Right;

use super::{LONG_POLL, OUTPUTS, bytes, described, end, right_for, send_file, sizes};
use crate::{
    accounting,
    context::{Context, cannot, forbidden, full},
    shelf::{Item, Shelf},
};

const JOBS_EACH: usize = 10_000;
const FILES: usize = 64;
const JOB_BYTES: usize = 32 << 10;
const PAGE: usize = 500;

#[derive(Clone, Message)]
pub(super) struct Sent {
    /// Once it names a node, only that node may run this attempt, even if it is still queued here.
    #[prost(message, required, tag = "1")]
    pub(super) job: Job,
    /// That node's Raft id. It gets another if it loses its disk, and with that its memory of the job.
    #[prost(uint64, tag = "2")]
    pub(super) raft_id: u64,
    #[prost(uint64, tag = "3")]
    pub(super) bound_unix_ms: u64,
    /// Its node is to stop it.
    #[prost(bool, tag = "4")]
    pub(super) cancel: bool,
    /// Set if this attempt's output is here.
    #[prost(uint64, optional, tag = "5")]
    pub(super) output_bytes: Option<u64>,
    #[prost(string, optional, tag = "6")]
    traceparent: Option<String>,
}

impl Item for Sent {
    fn key(&self) -> String {
        self.job.id.clone()
    }
}

impl Sent {
    pub(super) fn is_out(&self) -> bool {
        !self.job.node.is_empty() && !self.job.has_ended()
    }

    pub(super) fn queue_again(&mut self) {
        let (node, reason, attempt) = (String::new(), String::new(), self.job.attempt + 1);
        self.job = Job {
            state: JobState::Queued.into(),
            node,
            attempt,
            exit_code: None,
            reason,
            started_unix_ms: 0,
            ended_unix_ms: 0,
            ..self.job.clone()
        };
        (self.cancel, self.output_bytes) = (false, None);
    }

    /// A request about it to another node, and the headers that keep that in its trace.
    pub(super) fn request(&self, action: JobAction) -> (Vec<u8>, Headers) {
        let request = JobRequest {
            action: action.into(),
            job: Some(self.job.clone()),
            ..JobRequest::default()
        };
        (
            request.encode_to_vec(),
            self.traceparent
                .iter()
                .map(|context| (trace::HEADER.into(), context.clone()))
                .collect(),
        )
    }
}

pub(super) struct Spool {
    context: Arc<Context>,
    pub(super) shelf: Shelf<Sent>,
}

/// Checks what a submitter has set.
fn check(job: &Job) -> Result<(), String> {
    if job.r#type() == JobType::Unspecified || job.files.is_empty() {
        return Err("the job has no type, or no file; give both".into());
    }
    if job.files.len() > FILES || job.encoded_len() > JOB_BYTES {
        return Err(format!(
            "a job may have {FILES} files, and 32 KiB of names and arguments; send an archive"
        ));
    }
    if job.r#type() != JobType::Run && job.files.len() + job.arguments.len() > 1 {
        return Err(
            "only a job that is run has inputs and arguments; queue each file by itself".into()
        );
    }
    if job.arguments.iter().any(|argument| argument.contains('\0')) {
        return Err("an argument holds a NUL character; remove it".into());
    }
    let mut names = BTreeSet::new();
    for name in job.files.iter().map(|file| &file.name) {
        name::file(name).map_err(|bad| bad.to_string())?;
        if name.contains('/') || !names.insert(name) {
            return Err(format!(
                "{name:?} has a \"/\", or is there twice; a job's files share one folder, so rename it"
            ));
        }
    }
    Ok(())
}

impl Spool {
    pub(super) async fn open(context: &Arc<Context>, dir: PathBuf) -> Result<Self, Error> {
        Ok(Self { context: context.clone(), shelf: Shelf::open(dir).await? })
    }

    pub(super) async fn submit(
        &self,
        from: &Connection,
        user: &str,
        job: Job,
        headers: Headers,
    ) -> Result<(), Error> {
        let (
            context,
            Job {
                id,
                destination,
                r#type,
                files,
                arguments,
                time_limit_ms,
                stay,
                rerun,
                billing,
                ..
            },
        ) = (&self.context, job);
        let destination = name::place(&destination).map_err(|bad| cannot(bad.to_string()))?;
        let (user, attempt, submitted_unix_ms) = (user.to_owned(), 1, unix_ms());
        let job = Job {
            id,
            destination,
            r#type,
            files,
            arguments,
            time_limit_ms,
            stay,
            rerun,
            billing,
            user,
            attempt,
            submitted_unix_ms,
            state: JobState::Queued.into(),
            ..Job::default()
        };
        context.require(&job.user, right_for(&job))?;
        context.check_running()?;
        check(&job).map_err(cannot)?;
        accounting::check(job.billing.as_ref(), &[])?;
        context.host.tables().members(&job.destination)?;
        if name::job_origin(&job.id) != Ok(&context.node) {
            return Err(cannot("the job's id is not one of this node; see jobs.proto"));
        }
        let _sole = context.incoming.claim("", &format!("the job {}", job.id))?;
        if self.shelf.get(&job.id).is_none() {
            let claim = context.incoming.claim(&job.user, &format!("the job {}", job.id))?;
            claim
                .reserve(
                    bytes(&job),
                    self.used_by(&job.user)?,
                    context.host.user(&job.user).quota(),
                )
                .await?;
            stream::write(from, &JobResponse::default()).await?;
            claim.receive(from, sizes(&job)).await?;
            let traceparent =
                headers.get(trace::HEADER).and_then(|text| trace::Context::parse(text));
            let sent = Sent {
                job: job.clone(),
                traceparent: traceparent.map(|context| context.to_string()),
                ..Sent::default()
            };
            self.shelf.put(Some(&claim.folder), sent).await?;
        }
        stream::write(from, &described(Some(self.own(&job.user, &job.id)?.job))).await
    }

    fn used_by(&self, user: &str) -> Result<u64, Error> {
        let (count, used) = self.shelf.look(|all| {
            all.values().filter(|(_, sent)| sent.job.user == user).fold(
                (0, 0),
                |(count, used), (_, sent)| {
                    let kept =
                        if sent.job.state() == JobState::Done { 0 } else { bytes(&sent.job) };
                    (count + 1, used + kept + sent.output_bytes.unwrap_or(0))
                },
            )
        });
        let many = || {
            full(format!(
                "{user} has {JOBS_EACH} jobs here, which is the limit; run `trunkline job purge --ended`"
            ))
        };
        if count < JOBS_EACH { Ok(used) } else { Err(many()) }
    }

    fn own(&self, user: &str, id: &str) -> Result<Sent, Error> {
        let missing =
            || cannot(format!("{} has no job {id:?}; see `trunkline job ls`", self.context.node));
        let sent = self.shelf.get(id).ok_or_else(missing)?;
        let allowed = sent.job.user == user || self.context.may(user, Right::Admin);
        allowed.then_some(sent).ok_or_else(|| {
            forbidden(format!("the job {id} is another user's; ask that user, or an admin"))
        })
    }

    /// An observer sees how far another user's job has come, and no more.
    fn status(&self, user: &str, id: &str) -> Result<Job, Error> {
        self.own(user, id).map(|sent| sent.job).or_else(|error| {
            let sent = self
                .shelf
                .get(id)
                .filter(|_| self.context.may(user, Right::Observe))
                .ok_or(error)?;
            Ok(Job { arguments: Vec::new(), reason: String::new(), ..sent.job })
        })
    }

    pub(super) fn list(&self, user: &str, skip: usize) -> Vec<Job> {
        let (observes, is_admin) =
            (self.context.may(user, Right::Observe), self.context.may(user, Right::Admin));
        self.shelf.look(|all| {
            let mut jobs =
                Vec::from_iter(all.values().filter(|(_, sent)| observes || sent.job.user == user));
            jobs.sort_unstable_by_key(|(number, _)| std::cmp::Reverse(*number));
            let brief = |(_, Sent { job, .. }): &(u64, Sent)| {
                let reason =
                    if is_admin || job.user == user { job.reason.clone() } else { String::new() };
                Job {
                    files: job.files.iter().take(1).cloned().collect(),
                    arguments: Vec::new(),
                    reason,
                    ..job.clone()
                }
            };
            jobs.into_iter().skip(skip).take(PAGE).map(brief).collect()
        })
    }

    pub(super) async fn answer(
        &self,
        user: &str,
        action: JobAction,
        id: &str,
    ) -> Result<Job, Error> {
        let status = || self.status(user, id);
        match action {
            JobAction::Status => status(),
            JobAction::Wait => {
                status()?;
                let ended = timeout(LONG_POLL, self.shelf.until(id, |sent| sent.job.has_ended()));
                self.context.stopping.run_until_cancelled(ended).await;
                status().and_then(|job| {
                    if job.has_ended() {
                        Ok(job)
                    } else {
                        self.context.check_running().map(|()| job)
                    }
                })
            }
            JobAction::Cancel => {
                Ok(self.shelf.update(&self.own(user, id)?.key(), cancel).await?.job)
            }
            JobAction::Rerun => {
                let before = self.own(user, id)?;
                self.context.require(user, right_for(&before.job))?;
                let queued = self.shelf.update(id, rerun).await?;
                self.release(&before).await;
                Ok(queued.job)
            }
            JobAction::Purge => {
                let running = || cannot(format!("the job {id} is running; cancel it first"));
                let sent = self
                    .shelf
                    .remove(&self.own(user, id)?.key(), |sent| {
                        if sent.is_out() { Err(running()) } else { Ok(()) }
                    })
                    .await?;
                self.release(&sent).await;
                Ok(sent.job)
            }
            _ => Err(cannot("there is no such action; see jobs.proto")),
        }
    }

    /// Whether it is for the spool, and not the runner, to send that part of a job, or to say why not.
    pub(super) fn has_file(&self, job: &Job, part: JobAction) -> bool {
        let is_away = |sent: Sent| {
            sent.job.state() == JobState::Running || sent.job.stay && sent.job.started_unix_ms > 0
        };
        part == JobAction::Submitted || self.shelf.get(&job.id).is_some_and(|sent| !is_away(sent))
    }

    pub(super) async fn send(
        &self,
        to: &Connection,
        user: &str,
        id: &str,
        part: JobAction,
    ) -> Result<(), Error> {
        let Sent { job, output_bytes, .. } = self.own(user, id)?;
        let file = match OUTPUTS.iter().find(|(action, _)| *action == part) {
            Some((_, file)) if output_bytes.is_some() => file,
            None if job.state() != JobState::Done => "0",
            Some(_) => {
                return Err(cannot(format!(
                    "the job {id} is {}, and has no output; see `trunkline job status {id}`",
                    job.state().word()
                )));
            }
            None => {
                return Err(cannot(format!("the job {id} is done, and its files are not kept")));
            }
        };
        send_file(to, &self.shelf, id, file).await.map(drop)
    }

    /// Asks the job's node.
    pub(super) async fn ask(&self, sent: &Sent, action: JobAction) -> Result<Option<Job>, Error> {
        let ((body, headers), to) =
            (sent.request(action), format!("{}@{}", name::JOBS, sent.job.node));
        let Reply { body, .. } =
            self.context.client.call(to, body).headers(headers).no_wait().await?;
        Ok(stream::decode::<JobResponse>(&body)?.job)
    }

    /// Lets the job's node delete it. If that is not told, it does so in time by itself.
    pub(super) async fn release(&self, sent: &Sent) {
        if !sent.job.node.is_empty() && self.context.host.reaches(&sent.job.node) {
            _ = self.ask(sent, JobAction::Purge).await;
        }
    }
}

fn cancel(sent: &mut Sent) -> Result<(), Error> {
    match sent.job.state() {
        _ if sent.is_out() => sent.cancel = true,
        JobState::Queued => {
            end(&mut sent.job, JobState::Cancelled, "it was cancelled before it began")
        }
        _ => {}
    }
    Ok(())
}

fn rerun(sent: &mut Sent) -> Result<(), Error> {
    if !sent.job.has_ended() || sent.job.state() == JobState::Done {
        let (id, state) = (&sent.job.id, sent.job.state().word());
        return Err(cannot(format!(
            "the job {id} is {state}; only one that has ended otherwise can be run again"
        )));
    }
    sent.queue_again();
    Ok(())
}
