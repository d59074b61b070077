//! Runs one script in a scratch folder, or delivers one file to an output queue.

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, Read},
    os::unix::{
        ffi::OsStringExt,
        fs::{PermissionsExt, chown},
    },
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio_util::sync::CancellationToken;
use trunkline_client::stream::blocking;
use trunkline_proto::v1::{Job, JobState, JobType};
use trunkline_worker::{Child, Keeper, Program};

use super::{OUTPUTS, attempt_name, end};
use crate::{incoming::free_bytes, shelf};

/// A job that writes more, to either stream, is stopped.
const OUTPUT_BYTES: u64 = 256 << 20;

/// What a node does with the files that are queued for it.
#[derive(Debug, Clone)]
pub struct JobSettings {
    /// Scripts that it runs at once.
    pub slots: usize,
    /// Whom scripts and the queues' commands run as: the name, and the ids of user and group.
    pub user: Option<(String, u32, u32)>,
    /// The longest that one may take.
    pub time: Duration,
    pub outlets: Vec<(JobType, Outlet)>,
}

/// Where an output queue's files go.
#[derive(Debug, Clone)]
pub enum Outlet {
    Folder(PathBuf),
    /// It gets each as its standard input.
    Command(Vec<String>),
}

fn scratch_prefix(job: &Job) -> String {
    format!("trunkline-job-{}-", attempt_name(job))
}

/// Deletes a job's scratch folder.
pub(super) async fn tidy_after(job: &Job) {
    let prefix = scratch_prefix(job);
    let tidy = move || {
        let mut all = shelf::entries(&std::env::temp_dir())?.into_iter();
        all.find(|entry| entry.file_name().to_string_lossy().starts_with(&prefix))
            .map_or(Ok(()), |own| fs::remove_dir_all(own.path()))
    };
    if let Err(error) = blocking(tidy).await {
        tracing::warn!("cannot delete the scratch folder of the job {}: {error}", job.id);
    }
}

/// Does the work, and sets how the job ended. Its files are in `folder`.
pub(super) async fn run(
    settings: &JobSettings,
    job: &mut Job,
    folder: &Path,
    cancel: &CancellationToken,
) {
    let outlet = settings
        .outlets
        .iter()
        .find(|(kind, _)| *kind == job.r#type())
        .map(|(_, outlet)| outlet.clone());
    let (own, source, ids) = (
        job.clone(),
        folder.to_owned(),
        settings.user.as_ref().map(|&(_, user, group)| (user, group)),
    );
    let prepare = move || match outlet {
        Some(Outlet::Folder(queue)) => deliver(&own, &source, &queue).map(|()| None),
        Some(Outlet::Command(words)) => {
            Ok(Some((Program::new(words), File::open(source.join("0"))?.into())))
        }
        None => unpack(&own, &source, ids).map(|program| Some((program, Stdio::null()))),
    };
    let outcome = match blocking(prepare).await {
        Ok(None) => Ok(()),
        Ok(Some((program, input))) => {
            supervise(settings, job, folder, (program, input), cancel).await
        }
        Err(error) => Err((JobState::Failed, error.message().into())),
    };
    if job.r#type() == JobType::Run {
        tidy_after(job).await;
    }
    let (state, reason) = outcome.err().unwrap_or((JobState::Done, String::new()));
    end(job, state, reason);
}

fn deliver(job: &Job, source: &Path, queue: &Path) -> io::Result<()> {
    let name = format!("{}-{}", job.id, job.files.first().map_or("", |file| &file.name));
    let mut draft = tempfile::Builder::new()
        .prefix(".")
        .permissions(PermissionsExt::from_mode(0o666))
        .tempfile_in(queue)?;
    io::copy(&mut File::open(source.join("0"))?, draft.as_file_mut())?;
    draft.as_file().sync_all()?;
    draft.persist(queue.join(&name[..name.floor_char_boundary(255)]))?;
    shelf::sync(queue)
}

/// Copies a job's files to a new scratch folder. That becomes its user's last of all, so nobody can meddle before.
fn unpack(job: &Job, source: &Path, ids: Option<(u32, u32)>) -> io::Result<Program> {
    let scratch = tempfile::Builder::new()
        .prefix(&scratch_prefix(job))
        .permissions(PermissionsExt::from_mode(0o700))
        .tempdir()?
        .keep();
    let give =
        |path: &Path| ids.map_or(Ok(()), |(user, group)| chown(path, Some(user), Some(group)));
    for (index, file) in job.files.iter().enumerate() {
        let path = scratch.join(&file.name);
        fs::copy(source.join(index.to_string()), &path)?;
        fs::set_permissions(&path, PermissionsExt::from_mode(0o700))?;
        give(&path)?;
    }
    give(&scratch)?;
    let mut head = Vec::new();
    File::open(source.join("0"))?.take(1024).read_to_end(&mut head)?;
    let script = format!("./{}", job.files.first().map_or("", |file| &file.name));
    let words = interpreter(&head)
        .into_iter()
        .chain([script].iter().chain(&job.arguments).map(Into::into))
        .collect::<Vec<_>>();
    Ok(Program::new(words).env("TMPDIR", &scratch).dir(scratch))
}

/// Reads a `#!` line as the kernel does. So the scratch folder need not allow programs to run.
fn interpreter(head: &[u8]) -> Vec<OsString> {
    let line =
        head.strip_prefix(b"\xef\xbb\xbf").unwrap_or(head).strip_prefix(b"#!").unwrap_or_default();
    let line = line.split(|&byte| byte == b'\n').next().unwrap_or_default().trim_ascii();
    let words = line
        .splitn(2, u8::is_ascii_whitespace)
        .map(<[u8]>::trim_ascii)
        .filter(|word| !word.is_empty());
    let words: Vec<_> = words.map(|word| OsString::from_vec(word.into())).collect();
    if words.is_empty() { vec!["sh".into()] } else { words }
}

async fn supervise(
    settings: &JobSettings,
    job: &mut Job,
    folder: &Path,
    (program, input): (Program, Stdio),
    cancel: &CancellationToken,
) -> Result<(), (JobState, String)> {
    let failed = |reason: String| (JobState::Failed, reason);
    let name = job.files.first().map_or("", |file| &file.name);
    let variables = [
        ("NODE", &*job.node),
        ("JOB", &job.id),
        ("USER", &job.user),
        ("FILE", name),
        ("ATTEMPT", &job.attempt.to_string()),
    ];
    let mut program = variables.iter().fold(program.clean_env(), |program, (name, value)| {
        program.env(format!("TRUNKLINE_{name}"), value)
    });
    if let Some((user, ..)) = &settings.user {
        program = program.run_as(user);
    }
    let (child, [output, errors]) = Child::capture(&Keeper::new(), program, input)
        .await
        .map_err(|error| failed(error.to_string()))?;
    let limit = if job.time_limit_ms == 0 {
        settings.time
    } else {
        Duration::from_millis(job.time_limit_ms)
    };
    let trouble = CancellationToken::new();
    let watching = async {
        let stopped = tokio::select! {
            () = child.gone() => None,
            () = trouble.cancelled() => None,
            () = cancel.cancelled() => Some((JobState::Cancelled, "it was cancelled".into())),
            () = tokio::time::sleep(limit) => Some(failed(format!("it ran out of its time, {}", humantime::format_duration(limit)))),
        };
        (stopped, child.stop().await)
    };
    let keep = async |stream, (_, name): (_, &str)| {
        keep(stream, folder.join(name)).await.inspect_err(|_| trouble.cancel())
    };
    let ((stopped, exit), output, errors) =
        tokio::join!(watching, keep(output, OUTPUTS[0]), keep(errors, OUTPUTS[1]));
    job.exit_code = exit.code().filter(|_| stopped.is_none());
    output.and(errors).map_err(|error| failed(format!("its output cannot be kept: {error}")))?;
    stopped
        .or_else(|| (exit.code() != Some(0)).then(|| failed(format!("it {exit}"))))
        .map_or(Ok(()), Err)
}

async fn keep(stream: impl AsyncRead + Unpin, path: PathBuf) -> io::Result<()> {
    let mut file = tokio::fs::File::create(&path).await?;
    let most = OUTPUT_BYTES.min(tokio::task::spawn_blocking(move || free_bytes(&path)).await?? / 2);
    let mut stream = stream.take(most);
    tokio::io::copy(&mut stream, &mut file).await?;
    file.flush().await?;
    file.sync_data().await?;
    match stream.into_inner().read(&mut [0]).await? {
        0 => Ok(()),
        _ => Err(io::Error::other(format!(
            "it is over {}, which is all that the node has room for",
            bytesize::ByteSize(most)
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_names_its_interpreter_or_gets_sh() {
        assert_eq!(
            interpreter(b"#! /usr/bin/env  -S python3 -u \r\nprint()"),
            ["/usr/bin/env", "-S python3 -u"]
        );
        assert_eq!(interpreter(b"#!/bin/bash"), ["/bin/bash"]);
        for plain in ["", "echo", "#!\n", "# !x"] {
            assert_eq!(interpreter(plain.as_bytes()), ["sh"]);
        }
    }
}
