//! `convert`, and the local end of a transfer: standard streams, and text mode.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, IsTerminal},
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;
use tokio::io::AsyncReadExt;

use crate::{
    Usage,
    codes::{Code, Conversion, LineEnds},
    input, output,
};

#[derive(clap::Args, Default)]
#[command(next_help_heading = "Text")]
pub(super) struct Text {
    /// It is text: check that, and end its lines with LF. The flags below imply text too
    #[arg(long)]
    text: bool,
    /// The code set that it is in [default: utf-8]
    #[arg(long, value_name = "CODE", ignore_case = true)]
    from: Option<Code>,
    /// The code set that it is to be in [default: utf-8]
    #[arg(long, value_name = "CODE", ignore_case = true, hide_possible_values = true)]
    to: Option<Code>,
    /// How its lines are to end [default: lf with --text, or else keep]
    #[arg(long, value_name = "END", ignore_case = true)]
    line_ends: Option<LineEnds>,
}

/// A file that a transfer reads or writes. If the user's will not do, it is a temporary one.
pub(super) struct Local {
    pub(super) path: PathBuf,
    folder: Option<TempDir>,
}

impl Local {
    pub(super) fn temporary() -> Result<Self> {
        let folder = tempfile::tempdir().context("cannot make a temporary folder; set TMPDIR")?;
        Ok(Self { path: folder.path().join("file"), folder: Some(folder) })
    }

    /// Copies it to standard output.
    pub(super) async fn print(&self) -> Result<()> {
        let (mut file, mut chunk) = (tokio::fs::File::open(&self.path).await?, vec![0; 1 << 20]);
        while let length @ 1.. = file.read(&mut chunk).await? {
            let bytes = &chunk[..length];
            if io::stdout().is_terminal() {
                output::write(output::for_terminal(bytes)).await?
            } else {
                output::write(bytes).await?
            }
        }
        Ok(())
    }
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

async fn copy(conversion: Option<Conversion>, from: PathBuf, to: File) -> Result<()> {
    let name =
        if is_standard(&from) { "standard input".into() } else { from.display().to_string() };
    let copy = move || {
        let mut input: Box<dyn io::Read> =
            if is_standard(&from) { Box::new(io::stdin()) } else { Box::new(File::open(from)?) };
        match conversion {
            Some(conversion) => conversion.run(BufReader::new(input), BufWriter::new(to)),
            None => io::copy(&mut input, &mut &to).map(drop),
        }
    };
    tokio::task::spawn_blocking(copy).await?.map_err(|error| match error.kind() {
        io::ErrorKind::InvalidData => Usage(format!("{name}, {error}")).into(),
        _ => anyhow::Error::new(error).context(format!("cannot copy {name}")),
    })
}

impl Text {
    fn conversion(&self) -> Option<Conversion> {
        let line_ends =
            self.line_ends.unwrap_or(if self.text { LineEnds::Lf } else { LineEnds::Keep });
        let wanted = self.text || self.from.or(self.to).is_some() || self.line_ends.is_some();
        wanted.then(|| Conversion {
            from: self.from.unwrap_or(Code::Utf8),
            to: self.to.unwrap_or(Code::Utf8),
            line_ends,
        })
    }

    /// What to send for a path that the user gave.
    pub(super) async fn source(&self, path: &Path) -> Result<Local> {
        let unusable =
            |why: &dyn std::fmt::Display| Usage(format!("cannot read {}: {why}", path.display()));
        if is_standard(path) {
            input::prompt("the file");
        } else {
            let known = tokio::fs::metadata(path)
                .await
                .map_err(|error| unusable(&format!("{error}; check the path")))?;
            if known.is_dir() {
                bail!(unusable(&"it is a folder; send its files one by one, or an archive"));
            }
            // Files under /proc seem to be empty.
            if known.is_file() && known.len() > 0 && self.conversion().is_none() {
                return Ok(Local { path: path.into(), folder: None });
            }
        }
        let copied = Local::temporary()?;
        copy(self.conversion(), path.into(), File::create(&copied.path)?).await.map(|()| copied)
    }

    /// Where to receive what is meant for a path. Give it to `deliver` afterwards.
    pub(super) fn target(&self, path: &Path) -> Result<Local> {
        if !std::path::absolute(path)?.parent().is_some_and(Path::is_dir) {
            bail!(Usage(format!(
                "cannot write {}: its folder does not exist; create it",
                path.display()
            )));
        }
        let is_plain =
            !is_standard(path) && (path.is_file() || !path.exists()) && self.conversion().is_none();
        if is_plain { Ok(Local { path: path.into(), folder: None }) } else { Local::temporary() }
    }

    pub(super) async fn deliver(&self, received: Local, path: &Path) -> Result<()> {
        if received.folder.is_none() {
            return Ok(());
        }
        let converted = self.source(&received.path).await?;
        if is_standard(path) {
            return converted.print().await;
        }
        let unwritable = || format!("cannot write {}", path.display());
        if path.exists() && !path.is_file() {
            return copy(
                None,
                converted.path.clone(),
                File::options().write(true).open(path).with_context(unwritable)?,
            )
            .await;
        }
        let whole = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let permissions = whole
            .metadata()
            .map_or(std::os::unix::fs::PermissionsExt::from_mode(0o666), |old| old.permissions());
        let draft = tempfile::Builder::new()
            .permissions(permissions)
            .tempfile_in(whole.parent().unwrap_or(&whole))
            .with_context(unwritable)?;
        copy(None, converted.path.clone(), draft.reopen()?).await?;
        draft.as_file().sync_all()?;
        draft.persist(&whole).map(drop).with_context(unwritable)
    }
}

#[derive(clap::Args)]
pub struct Convert {
    /// The file to read
    #[arg(default_value = "-")]
    input: PathBuf,
    /// The file to write, which may be the same. It appears whole, or not at all
    #[arg(default_value = "-")]
    output: PathBuf,
    #[command(flatten)]
    text: Text,
}

impl Convert {
    pub(crate) async fn run(mut self) -> Result<()> {
        self.text.from.get_or_insert(Code::Utf8);
        self.text.target(&self.output)?;
        Text::default().deliver(self.text.source(&self.input).await?, &self.output).await
    }
}
