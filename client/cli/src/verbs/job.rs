//! `job`: scripts and other files, queued for a node or a LID.

use std::{io::IsTerminal, path::PathBuf, time::Duration};

use anyhow::{Result, bail};
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;
use trunkline_client::{Job, JobState, JobType, Remote, Submission};
use trunkline_proto::{
    name,
    v1::{Delivered, Disposition, Failure, Gate, JobRequest, JobResponse},
};

use super::{
    convert::{Local, Text},
    inspect::warn_of,
    remote::Terms,
};
use crate::{
    duration, note,
    output::{self, Format, Table, one_line},
};

const IDLE_POLL: Duration = Duration::from_millis(250);

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Jobs {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    terms: Terms,
}

#[derive(Subcommand)]
enum Verb {
    /// Queue a script, or a file for an output queue, and print its id
    Submit(Submit),
    /// List jobs, from every node's spool
    #[command(visible_alias = "list")]
    Ls {
        /// Only those for this node or LID
        #[arg(value_name = "DEST", value_parser = name::place)]
        destination: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Describe a job
    Status {
        /// As `job submit` printed it
        #[arg(value_parser = id)]
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// Print a job's standard output and standard error, as far as they have come
    Output {
        /// As `job submit` printed it
        #[arg(value_parser = id)]
        id: String,
        /// Wait for its end first, and fail if it has failed
        #[arg(long)]
        wait: bool,
        /// Print the file that was submitted instead, as after a refusal
        #[arg(long, conflicts_with = "wait")]
        submitted: bool,
    },
    /// Take jobs out of the queue, or stop them
    Cancel(Ids),
    /// Queue jobs again that have failed, or were refused, cancelled or interrupted
    Rerun(Ids),
    /// Delete jobs that are not running, and their output
    #[command(alias = "rm")]
    Purge {
        /// As `job submit` printed it
        #[arg(value_name = "ID", value_parser = id, required_unless_present_any = ["ended", "lid"], conflicts_with_all = ["ended", "lid"])]
        ids: Vec<String>,
        /// All that have ended
        #[arg(long)]
        ended: bool,
        /// All for this node or LID, queued ones too
        #[arg(long, value_name = "DEST", value_parser = name::place)]
        lid: Option<String>,
    },
    /// Show what each node runs and has turned off, or set its parallel transfers
    Controls {
        /// How many jobs a node forwards at once
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=64))]
        transfers: Option<u32>,
        #[command(flatten)]
        at: At,
    },
    /// Have nodes neither forward nor take some jobs, which stay queued
    Off(Which),
    /// Undo `off` or `idle`
    On(Which),
    /// Turn everything off, and wait until what runs has ended
    Idle(At),
}

#[derive(Args)]
struct Submit {
    /// A node, or a LID of which one node will take it
    #[arg(value_name = "DEST", value_parser = name::place)]
    destination: String,
    /// The script, or - for standard input. Its #! line says what runs it, or else sh does
    file: PathBuf,
    /// Put this file beside the script; may be repeated
    #[arg(long, value_name = "FILE")]
    input: Vec<PathBuf>,
    /// Run it, or deliver it to an output queue
    #[arg(long = "type", value_name = "TYPE", default_value = "run", ignore_case = true)]
    kind: Kind,
    /// Stop it after this long [default: the node's --job-time]
    #[arg(long, value_name = "TIME", value_parser = duration::timeout)]
    time_limit: Option<Duration>,
    /// Leave its output at the node that runs it
    #[arg(long)]
    stay: bool,
    /// Run it again if a crash cuts it off, three times in all
    #[arg(long)]
    rerun: bool,
    /// Wait for its end, print its output, and fail if it has failed
    #[arg(long)]
    wait: bool,
    /// The script's arguments
    #[arg(last = true, value_name = "ARG")]
    arguments: Vec<String>,
    #[command(flatten)]
    text: Text,
}

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    #[value(aliases = ["job", "input"])]
    Run,
    Print,
    Punch,
    Special,
}

impl From<Kind> for JobType {
    fn from(kind: Kind) -> Self {
        [Self::Run, Self::Print, Self::Punch, Self::Special][kind as usize]
    }
}

#[derive(Args)]
struct Ids {
    /// As `job submit` printed it
    #[arg(value_name = "ID", value_parser = id, required = true)]
    ids: Vec<String>,
}

#[derive(Args)]
struct At {
    /// Only at this node, or the nodes of this LID [default: every node]
    #[arg(long, value_parser = name::place)]
    node: Option<String>,
    #[command(flatten)]
    format: Format,
}

#[derive(Args)]
struct Which {
    /// Only jobs of this type
    #[arg(long = "type", value_name = "TYPE", ignore_case = true)]
    kind: Option<Kind>,
    /// Only jobs for this node or LID
    #[arg(long, value_name = "DEST", value_parser = name::place)]
    lid: Option<String>,
    #[command(flatten)]
    at: At,
}

fn id(text: &str) -> Result<String, name::BadName> {
    let id = text.trim().to_ascii_lowercase();
    name::job_origin(&id).map(drop).map(|()| id)
}

fn job_json(job: &Job) -> Value {
    let time = |unix_ms| (unix_ms > 0).then(|| output::time(unix_ms));
    let text = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    json!({
        "id": job.id,
        "user": job.user,
        "type": job.r#type().word(),
        "file": job.files.first().map(|file| &file.name),
        "destination": job.destination,
        "state": job.state().word(),
        "node": text(&job.node),
        "attempt": job.attempt,
        "exit_code": job.exit_code,
        "reason": text(&job.reason),
        "submitted": time(job.submitted_unix_ms),
        "started": time(job.started_unix_ms),
        "ended": time(job.ended_unix_ms),
    })
}

impl Jobs {
    pub(crate) async fn run(self) -> Result<()> {
        let remote = self.terms.remote().await?;
        let tell =
            async |job: Job| output::line(format!("{} is {}", job.id, job.state().word())).await;
        match self.verb {
            Verb::Submit(submit) => submit.run(&remote).await?,
            Verb::Ls { destination, format } => {
                let jobs = list(&remote, destination).await?;
                let row = |job: &Job| {
                    let (kind, state, time) = (
                        job.r#type().word(),
                        job.state().word(),
                        output::time(job.submitted_unix_ms),
                    );
                    let file = job.files.first().map_or("", |file| &file.name);
                    [
                        &*job.id,
                        &job.user,
                        &kind,
                        &job.destination,
                        &state,
                        &job.node,
                        &time,
                        file,
                        &job.reason,
                    ]
                    .map(String::from)
                };
                let table = Table::new(
                    ["ID", "USER", "TYPE", "DEST", "STATE", "NODE", "SUBMITTED", "FILE", "WHY"],
                    jobs.iter().map(row),
                );
                format
                    .list(
                        jobs.iter().map(job_json).collect(),
                        table,
                        "no jobs; queue one with `trunkline job submit DEST FILE`",
                    )
                    .await?;
            }
            Verb::Status { id, format } => {
                status(job_json(&remote.job(&id).await?), format).await?
            }
            Verb::Output { id, wait: true, .. } => conclude(&remote, &id).await?,
            Verb::Output { id, submitted: true, .. } => {
                let file = Local::temporary()?;
                remote.submitted(&id, &file.path).await?;
                file.print().await?;
            }
            Verb::Output { id, .. } => print_output(&remote, &id).await?,
            Verb::Cancel(Ids { ids }) => {
                for id in ids {
                    remote.cancel(&id).await?;
                    let ended =
                        tokio::time::timeout(Duration::from_secs(10), remote.wait(&id)).await;
                    match ended {
                        Ok(job) => tell(job?).await?,
                        Err(_) => {
                            output::line(format!(
                                "{id} will be stopped as soon as its node can be told"
                            ))
                            .await?
                        }
                    }
                }
            }
            Verb::Rerun(Ids { ids }) => {
                for id in ids {
                    tell(remote.rerun(&id).await?).await?;
                }
            }
            Verb::Purge { mut ids, ended, lid } => {
                if ids.is_empty() {
                    let fits = |job: &Job| job.has_ended() || !ended && job.node.is_empty();
                    let me = self
                        .terms
                        .connect
                        .admin()
                        .await?
                        .who_am_i()
                        .await?
                        .user
                        .unwrap_or_default();
                    let is_mine = |job: &Job| me.admin || job.user == me.name;
                    ids.extend(
                        list(&remote, lid)
                            .await?
                            .into_iter()
                            .filter(fits)
                            .filter(is_mine)
                            .map(|job| job.id),
                    );
                }
                for id in ids {
                    output::line(format!("purged {}", remote.purge(&id).await?.id)).await?;
                }
            }
            Verb::Controls { transfers, at } => {
                at.control(
                    &remote,
                    JobRequest { transfers: transfers.unwrap_or(0), ..Default::default() },
                )
                .await?
            }
            Verb::Off(which) => {
                which
                    .at
                    .control(&remote, JobRequest { off: which.gate(), ..Default::default() })
                    .await?
            }
            Verb::On(which) => {
                which
                    .at
                    .control(&remote, JobRequest { on: which.gate(), ..Default::default() })
                    .await?
            }
            Verb::Idle(at) => {
                let place = at.node.as_deref().unwrap_or_default();
                let mut nodes = remote
                    .control(place, JobRequest { off: Some(Gate::default()), ..Default::default() })
                    .await?;
                while nodes.items.iter().any(|(_, node)| node.active > 0) {
                    tokio::time::sleep(IDLE_POLL).await;
                    nodes = remote.control(place, JobRequest::default()).await?;
                }
                at.control(&remote, JobRequest::default()).await?;
            }
        }
        Ok(())
    }
}

async fn list(remote: &Remote, destination: Option<String>) -> Result<Vec<Job>> {
    let mut found = remote.jobs().await?;
    warn_of(&found.unreachable, "jobs");
    found.items.retain(|job| destination.as_ref().is_none_or(|wanted| *wanted == job.destination));
    Ok(found.items)
}

async fn status(job: Value, format: Format) -> Result<()> {
    if format.is_json() {
        return output::line(format!("{job:#}")).await;
    }
    let fields = job.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    let line = |(key, value): (&String, &Value)| {
        format!("{key:<12} {}\n", one_line(&value.as_str().map_or(value.to_string(), String::from)))
    };
    output::write(fields.map(line).collect::<String>()).await
}

impl Submit {
    async fn run(self, remote: &Remote) -> Result<()> {
        let name = |path: &PathBuf| {
            path.file_name()
                .filter(|name| *name != "-")
                .map_or("stdin".into(), |name| name.to_string_lossy().into_owned())
        };
        let mut sources = vec![self.text.source(&self.file).await?];
        let mut job = Submission::new(&self.destination, &sources[0].path).named(name(&self.file));
        for path in &self.input {
            let source = Text::default().source(path).await?;
            job = job.input(&source.path).named(name(path));
            sources.push(source);
        }
        job = job.kind(self.kind.into()).arguments(self.arguments);
        job = self.time_limit.into_iter().fold(job, Submission::time_limit);
        job = if self.stay { job.stay() } else { job };
        let id = remote.submit(if self.rerun { job.rerun() } else { job }).await?.id;
        drop(sources);
        if !self.wait {
            return output::line(id).await;
        }
        note(format!("{id} is queued; it goes on if you stop waiting"));
        conclude(remote, &id).await
    }
}

async fn print_output(remote: &Remote, id: &str) -> Result<()> {
    let (output, errors) = (Local::temporary()?, Local::temporary()?);
    remote.output(id, &output.path).await?;
    remote.errors(id, &errors.path).await?;
    output.print().await?;
    let (mut errors, mut stderr) = (tokio::fs::read(&errors.path).await?, tokio::io::stderr());
    if std::io::stderr().is_terminal() {
        errors = output::for_terminal(&errors).into();
    }
    errors.extend(errors.last().filter(|last| **last != b'\n').map(|_| b'\n'));
    stderr.write_all(&errors).await?;
    Ok(stderr.flush().await?)
}

/// Waits for a job's end, prints its output, and ends as it did.
async fn conclude(remote: &Remote, id: &str) -> Result<()> {
    let job = remote.wait(id).await?;
    let printed = if job.started_unix_ms > 0 { print_output(remote, id).await } else { Ok(()) };
    let (disposition, delivered, cure) = match job.state() {
        JobState::Done => return printed,
        JobState::Refused => (
            Disposition::NoResourcesToStart,
            Delivered::No,
            format!("; then `trunkline job rerun {id}`"),
        ),
        JobState::Interrupted => (
            Disposition::ProcessDied,
            Delivered::Unknown,
            format!("; `trunkline job rerun {id}` runs it again"),
        ),
        _ => (Disposition::WorkerFailed, Delivered::Yes, String::new()),
    };
    if let Err(error) = printed {
        note(format!("warning: {error}"));
    }
    let state = if job.state() == JobState::Failed {
        "has failed".into()
    } else {
        format!("was {}", job.state().word())
    };
    bail!(Failure::new(
        disposition,
        delivered,
        format!("the job {id} {state}: {}{cure}", job.reason)
    ))
}

impl Which {
    fn gate(&self) -> Option<Gate> {
        let kind = self.kind.map(JobType::from).unwrap_or_default();
        Some(Gate { r#type: kind.into(), destination: self.lid.clone().unwrap_or_default() })
    }
}

impl At {
    async fn control(&self, remote: &Remote, change: JobRequest) -> Result<()> {
        let changes = change != JobRequest::default();
        let nodes = remote.control(self.node.as_deref().unwrap_or_default(), change).await?;
        let gate = |gate: &Gate| {
            let kind = if gate.r#type() == JobType::Unspecified {
                "all".into()
            } else {
                gate.r#type().word()
            };
            if gate.destination.is_empty() { kind } else { format!("{kind}@{}", gate.destination) }
        };
        let (mut objects, mut rows) = (Vec::new(), Vec::new());
        for (node, JobResponse { controls, active, slots, .. }) in nodes.items {
            let controls = controls.unwrap_or_default();
            let off = Vec::from_iter(controls.off.iter().map(gate));
            objects.push(json!({ "node": node, "slots": slots, "active": active, "transfers": controls.transfers, "off": off }));
            rows.push([
                node,
                slots.to_string(),
                active.to_string(),
                controls.transfers.to_string(),
                off.join(","),
            ]);
        }
        self.format
            .list(
                objects,
                Table::new(["NODE", "SLOTS", "ACTIVE", "TRANSFERS", "OFF"], rows),
                "no node answered",
            )
            .await?;
        if changes && !nodes.unreachable.is_empty() {
            bail!(
                "{} cannot be reached, and stays as it was; repeat this when it is back",
                nodes.unreachable.join(", ")
            );
        }
        warn_of(&nodes.unreachable, "controls");
        Ok(())
    }
}
