//! `backup` and `restore`. Both stream, since a journal may be far larger than memory.

use std::{
    cell::Cell,
    io::{self, IsTerminal},
    path::{Path, PathBuf},
    pin::Pin,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::{
    fs::File,
    io::{AsyncRead, AsyncWriteExt},
};
use tokio_util::io::ReaderStream;
use tonic::{Status, Streaming};
use trunkline_client::Error;
use trunkline_proto::v1::{BackupRequest, BackupResponse, RestoreRequest};

use super::tables::show;
use crate::{
    Connect, Usage,
    admin::{Refusal, author, control, or_local, request_id},
    input,
    output::{self, Format, note, one_line},
};

const PIECE_BYTES: usize = 1 << 20;

#[derive(clap::Args)]
pub struct Backup {
    /// The file to write, or - for standard output
    file: PathBuf,
    /// Save the asked node's own copy, which needs no quorum but may be out of date
    #[arg(long)]
    local: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

async fn next(pieces: &mut Streaming<BackupResponse>) -> Result<Option<BackupResponse>> {
    pieces.message().await.map_err(Error::from).context("the backup broke off")
}

impl Backup {
    pub(crate) async fn run(self) -> Result<()> {
        let piped = self.file == Path::new("-");
        if piped && io::stdout().is_terminal() {
            bail!(Usage("a backup is not text; name a file, or redirect the output".into()));
        }
        let (admin, request) = (self.connect.admin().await?, BackupRequest { local: self.local });
        let mut pieces =
            admin.ask(async |node| control(node).backup(request).await).await.map_err(or_local)?;
        if piped {
            output::keep_output_private();
            while let Some(piece) = next(&mut pieces).await? {
                output::write(piece.backup).await?;
            }
            return Ok(());
        }
        let file = self.file.display().to_string();
        let (revision, bytes) =
            save(&self.file, pieces).await.with_context(|| format!("cannot write {file}"))?;
        if self.format.is_json() {
            let object = json!({ "file": file, "revision": revision, "bytes": bytes });
            return output::line(format!("{object:#}")).await;
        }
        output::line(one_line(&format!("saved revision {revision} and the journal in {file}")))
            .await
    }
}

/// Writes a private file, whole or not at all, so that a failure spares the last backup.
/// Gives the tables' revision, and its size.
async fn save(path: &Path, mut pieces: Streaming<BackupResponse>) -> Result<(u64, usize)> {
    if path.metadata().is_ok_and(|found| !found.is_file()) {
        bail!("it is not a plain file; name one, or - for standard output");
    }
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let directory = File::open(folder).await?;
    let (draft, name) = tempfile::NamedTempFile::new_in(folder)?.into_parts();
    let (mut draft, mut saved) = (File::from_std(draft), (0, 0));
    while let Some(piece) = next(&mut pieces).await? {
        draft.write_all(&piece.backup).await?;
        saved = (piece.revision, saved.1 + piece.backup.len());
    }
    draft.flush().await?;
    draft.sync_all().await?;
    name.persist(path)?;
    directory.sync_all().await?;
    Ok(saved)
}

#[derive(clap::Args)]
pub struct Restore {
    /// What `trunkline backup` wrote, or - for standard input
    file: PathBuf,
    /// Go ahead even if that changes or removes LIDs, classes or users that the cluster has
    #[arg(long, alias = "force")]
    replace: bool,
    /// Show what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl Restore {
    pub(crate) async fn run(self) -> Result<()> {
        let (name, source): (_, Pin<Box<dyn AsyncRead + Send>>) = if self.file == Path::new("-") {
            input::prompt("a backup");
            ("standard input".into(), Box::pin(input::stdin()))
        } else {
            let name = self.file.display().to_string();
            let unreadable = |error| Usage(format!("cannot read {name}: {error}; name a backup"));
            let file = File::open(&self.file).await.map_err(unreadable)?;
            (name, Box::pin(file))
        };
        let (replace, dry_run, request_id, author) =
            (self.replace, self.dry_run, request_id(), author());
        let first =
            RestoreRequest { backup: Default::default(), replace, dry_run, request_id, author };
        // A read that fails ends the stream, which the node then finds to be cut short.
        let pieces = ReaderStream::with_capacity(source, PIECE_BYTES).filter_map(async |piece| {
            Some(RestoreRequest { backup: piece.ok()?, ..RestoreRequest::default() })
        });
        let requests = Cell::new(Some(stream::iter([first]).chain(pieces).boxed()));
        let admin = self.connect.admin().await?;
        let restored = admin.ask_within(Duration::MAX, async |node| match requests.take() {
            Some(requests) => control(node).restore(requests).await,
            None => Err(Status::aborted("the node went away; run the command again")),
        });
        let restored = restored.await.map_err(|error| match error.is::<Refusal>() {
            true => error.context(format!("cannot restore {name}")),
            false => error,
        })?;
        for class in &restored.journals_restored {
            note(format!(
                "{} the messages of {class}",
                if dry_run { "would restore" } else { "restored" }
            ));
        }
        for class in &restored.journals_kept {
            note(format!(
                "warning: {class} already has messages here, so it keeps those, and gets none"
            ));
        }
        show(&restored.applied.unwrap_or_default(), dry_run, &self.format).await
    }
}
