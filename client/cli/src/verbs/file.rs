//! `file`: each user's catalogue on each node.

use std::path::PathBuf;

use anyhow::{Result, bail};
use bytesize::ByteSize;
use clap::{Args, Subcommand, ValueEnum};
use serde_json::{Value, json};
use trunkline_client::{FileChange, Permit, Remote, RemoteFile};
use trunkline_proto::name;

use super::{convert::Text, inspect::warn_of, remote::Terms};
use crate::{
    Usage,
    output::{self, Format, Table, one_line},
};

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Files {
    #[command(subcommand)]
    verb: Verb,
    /// Use this user's catalogue, as far as its permits allow
    #[arg(long, global = true, value_name = "USER", value_parser = name::place)]
    owner: Option<String>,
    /// The password of another user's file
    #[arg(long, global = true, env = "TRUNKLINE_FILE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    #[command(flatten)]
    terms: Terms,
}

#[derive(Subcommand)]
enum Verb {
    /// Store a file under a new name
    Put {
        /// Replace a file that has the name
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        upload: Upload,
    },
    /// Fetch a copy
    Get {
        /// A node or LID, and the file's name there
        #[arg(value_name = "DEST:NAME", value_parser = whole)]
        remote: Place,
        /// A file, a folder, or - for standard output
        #[arg(default_value = ".")]
        local: PathBuf,
        #[command(flatten)]
        text: Text,
    },
    /// Add to the end of a file, which is made if there is none
    Append(Upload),
    /// List files
    #[command(visible_alias = "list")]
    Ls {
        /// A node or a LID, and how the names begin [default: every node]
        #[arg(value_name = "DEST[:PREFIX]", value_parser = place)]
        remote: Option<Place>,
        #[command(flatten)]
        format: Format,
    },
    /// Rename a file, at its node
    Mv {
        /// A node or LID, and the file's name there
        #[arg(value_name = "DEST:NAME", value_parser = whole)]
        remote: Place,
        /// The new name
        name: String,
    },
    /// Say who else may use a file
    Permit {
        /// A node or LID, and the file's name there
        #[arg(value_name = "DEST:NAME", value_parser = whole)]
        remote: Place,
        /// Whose permit to set
        #[arg(value_parser = name::place, requires = "permit")]
        #[arg(required_unless_present_any = ["public", "private", "set_password"])]
        user: Option<String>,
        /// What the user may do
        #[arg(ignore_case = true)]
        permit: Option<Grant>,
        /// Let everybody who may use files read it
        #[arg(long, conflicts_with = "private")]
        public: bool,
        /// Let only those with a permit use it
        #[arg(long)]
        private: bool,
        /// Have other users give this password too; an empty one removes it
        #[arg(long, value_name = "PASSWORD")]
        set_password: Option<String>,
    },
    /// Delete files
    #[command(alias = "remove")]
    Rm {
        /// A node or LID, and the file's name there
        #[arg(value_name = "DEST:NAME", value_parser = whole, required = true)]
        remotes: Vec<Place>,
    },
}

#[derive(Args)]
struct Upload {
    /// A file, or - for standard input
    local: PathBuf,
    /// A node or a LID, and the name there. With nothing after the colon, the local name
    #[arg(value_name = "DEST:NAME", value_parser = with_colon)]
    remote: Place,
    #[command(flatten)]
    text: Text,
}

#[derive(Clone, Copy, ValueEnum)]
enum Grant {
    Read,
    /// Read, append, replace and delete
    Write,
    Append,
    /// Nothing, even if the file is public
    None,
    /// As everybody
    Default,
}

/// A destination, and a name.
type Place = (String, String);

fn place(text: &str) -> Result<Place, String> {
    let (place, name) = text.split_once(':').unwrap_or((text, ""));
    Ok((name::place(place).map_err(|bad| bad.to_string())?, name.into()))
}

fn with_colon(text: &str) -> Result<Place, String> {
    if text.contains(':') {
        place(text)
    } else {
        Err("write a node or a LID, a colon and a name, such as n2:notes.txt".into())
    }
}

fn whole(text: &str) -> Result<Place, String> {
    with_colon(text).and_then(|(place, name)| {
        name::file(&name).map_err(|bad| bad.to_string()).map(|()| (place, name))
    })
}

fn checked(name: String) -> Result<String, Usage> {
    name::file(&name).map_err(|bad| Usage(bad.to_string())).map(|()| name)
}

fn permits(file: &RemoteFile) -> impl Iterator<Item = (&String, String)> {
    let word = |permit| {
        Permit::try_from(permit).unwrap_or_default().as_str_name()["PERMIT_".len()..]
            .to_ascii_lowercase()
    };
    file.permits.iter().map(move |(user, &permit)| (user, word(permit)))
}

fn sharing(file: &RemoteFile) -> String {
    let flags = [
        Some(if file.public { "public" } else { "private" }),
        file.has_password.then_some("password"),
    ];
    let permits = permits(file).map(|(user, permit)| format!("{user}={permit}"));
    flags.into_iter().flatten().map(String::from).chain(permits).collect::<Vec<_>>().join(",")
}

fn file_json(file: &RemoteFile) -> Value {
    json!({
        "node": file.node,
        "owner": file.owner,
        "name": file.name,
        "size": file.size,
        "blake3": hex::encode(&file.blake3),
        "changed": output::time(file.changed_unix_ms),
        "public": file.public,
        "has_password": file.has_password,
        "permits": permits(file).collect::<Value>(),
    })
}

async fn tell(done: &str, file: &RemoteFile) -> Result<()> {
    output::line(one_line(&format!(
        "{done} {}:{}, {}, {}",
        file.node,
        file.name,
        ByteSize(file.size),
        sharing(file)
    )))
    .await
}

impl Upload {
    async fn run(
        self,
        send: impl AsyncFnOnce(&std::path::Path, &str, &str) -> Result<RemoteFile>,
    ) -> Result<()> {
        let (place, mut name) = self.remote;
        if name.is_empty() || name.ends_with('/') {
            name += &self
                .local
                .file_name()
                .filter(|name| *name != "-")
                .unwrap_or_default()
                .to_string_lossy();
        }
        let (name, source) = (checked(name)?, self.text.source(&self.local).await?);
        tell("stored", &send(&source.path, &place, &name).await?).await
    }
}

impl Files {
    pub(crate) async fn run(self) -> Result<()> {
        let (owner, password) = (self.owner.unwrap_or_default(), self.password.unwrap_or_default());
        let connect =
            async move || anyhow::Ok(self.terms.remote().await?.owner(owner).password(password));
        match self.verb {
            Verb::Put { upload, replace: false } => {
                upload
                    .run(async |path, at, name| Ok(connect().await?.put(path, at, name).await?))
                    .await
            }
            Verb::Put { upload, .. } => {
                upload
                    .run(async |path, at, name| {
                        Ok(connect().await?.replace(path, at, name).await?)
                    })
                    .await
            }
            Verb::Append(upload) => {
                upload
                    .run(async |path, at, name| Ok(connect().await?.append(path, at, name).await?))
                    .await
            }
            Verb::Get { remote: (place, name), mut local, text } => {
                if local.is_dir() {
                    local.push(name.rsplit('/').next().unwrap_or(&name));
                }
                let target = text.target(&local)?;
                connect().await?.get(&place, &name, &target.path).await?;
                text.deliver(target, &local).await
            }
            Verb::Ls { remote, format } => {
                list(&connect().await?, remote.unwrap_or_default(), format).await
            }
            Verb::Mv { remote: (place, old), name } => {
                let name = match name.split_once(':') {
                    Some((same, name)) if same.eq_ignore_ascii_case(&place) => name.into(),
                    Some((other, _)) if name::place(other).is_ok() => {
                        bail!(Usage(format!(
                            "a file is renamed at its own node; get it and put it, or write {place}:{name}"
                        )))
                    }
                    _ => name,
                };
                tell("renamed to", &connect().await?.rename(&place, &old, &checked(name)?).await?)
                    .await
            }
            Verb::Permit { remote: (place, name), user, permit, public, private, set_password } => {
                let permits = [
                    Permit::Read,
                    Permit::Write,
                    Permit::Append,
                    Permit::None,
                    Permit::Unspecified,
                ];
                let permits = user
                    .zip(permit.map(|grant| permits[grant as usize].into()))
                    .into_iter()
                    .collect();
                let change = FileChange {
                    name: None,
                    public: (public || private).then_some(public),
                    password: set_password,
                    permits,
                };
                tell("changed", &connect().await?.change(&place, &name, change).await?).await
            }
            Verb::Rm { remotes } => {
                let remote = connect().await?;
                for (place, name) in remotes {
                    tell("deleted", &remote.remove(&place, &name).await?).await?;
                }
                Ok(())
            }
        }
    }
}

async fn list(remote: &Remote, (place, prefix): Place, format: Format) -> Result<()> {
    let found = remote.list(&place, &prefix).await?;
    warn_of(&found.unreachable, "files");
    let row = |file: &RemoteFile| {
        [
            file.node.clone(),
            file.size.to_string(),
            output::time(file.changed_unix_ms),
            sharing(file),
            file.name.clone(),
        ]
    };
    let table =
        Table::new(["NODE", "BYTES", "CHANGED", "SHARING", "NAME"], found.items.iter().map(row));
    format
        .list(
            found.items.iter().map(file_json).collect(),
            table,
            "no files; store one with `trunkline file put FILE NODE:NAME`",
        )
        .await
}
