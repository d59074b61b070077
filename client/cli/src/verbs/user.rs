//! `user`, `login`, `whoami` and `ca`: who may do what, and how they prove it.

use std::io::{self, IsTerminal};

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use trunkline_proto::{
    name, unix_ms,
    v1::{self as api, Table, Token, User, row::Kind},
};

use super::{
    rows::{self, Action, NewRow},
    tables::warn_of_lag,
};
use crate::{
    Admin, Connect, Usage,
    admin::{access, author, control, request_id},
    duration, input,
    output::{self, Format, note, one_line},
    tables::Shown,
};

const PASSWORD_BYTES: usize = 1024;

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Users {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Subcommand)]
enum Verb {
    #[command(flatten)]
    Row(Action<NewUser>),
    /// Make a token for a user, and print it. It cannot be shown again
    Token {
        #[arg(value_parser = name::place)]
        name: String,
        /// End it after this long, such as 12h or 90days [default: never]
        #[arg(long, visible_alias = "ttl", value_name = "TIME", value_parser = lifetime)]
        expires: Option<u64>,
        /// What it is for, to tell it from the user's others
        #[arg(long, value_name = "TEXT")]
        label: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// List the tokens, without their secrets
    Tokens {
        /// Only those of this user
        #[arg(value_parser = name::place)]
        name: Option<String>,
        /// Read the asked node's own copy, which needs no quorum but may be out of date
        #[arg(long)]
        local: bool,
        #[command(flatten)]
        format: Format,
    },
    /// End tokens, and the streams that were opened with them
    Revoke {
        /// A token's id, the token itself, or a user's name for all of that user's
        #[arg(value_name = "ID|USER", required = true)]
        which: Vec<String>,
    },
    /// Set a user's password, from a prompt or standard input
    Passwd {
        #[arg(value_parser = name::place)]
        name: String,
        /// Leave the user with no password
        #[arg(long)]
        remove: bool,
    },
}

fn lifetime(text: &str) -> Result<u64, String> {
    Some(duration::millis(text)?).filter(|&ms| ms > 0).ok_or("give a time above zero".into())
}

impl Users {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        match self.verb {
            Verb::Row(action) => rows::act(admin, action).await,
            Verb::Token { name, expires, label, format } => {
                let (lifetime_ms, label) = (expires.unwrap_or(0), label.unwrap_or_default());
                let request =
                    api::CreateTokenRequest { user: name, lifetime_ms, label, author: author() };
                create_token(&admin, request, &format).await
            }
            Verb::Tokens { name, local, format } => list_tokens(&admin, name, local, &format).await,
            Verb::Revoke { which } => revoke(&admin, &which).await,
            Verb::Passwd { name, remove } => {
                let password = if remove { String::new() } else { password(&name, true).await? };
                let (user, request_id, author) = (name.clone(), request_id(), author());
                let request = api::SetPasswordRequest { user, password, request_id, author };
                let set = admin.ask(async |node| control(node).set_password(request.clone()).await);
                warn_of_lag(&set.await?.applied.unwrap_or_default());
                let done = if remove { "removed" } else { "set" };
                output::line(format!("{done} the password of {name}")).await
            }
        }
    }
}

fn expiry(unix_ms: u64) -> Option<String> {
    (unix_ms != 0).then(|| output::time(unix_ms))
}

fn token_json(token: &Token) -> Value {
    json!({
        "id": token.id,
        "user": token.user,
        "label": token.label,
        "created": output::time(token.created_unix_ms),
        "expires": expiry(token.expires_unix_ms),
    })
}

async fn create_token(
    admin: &Admin,
    request: api::CreateTokenRequest,
    format: &Format,
) -> Result<()> {
    let made = admin.ask(async |node| control(node).create_token(request.clone()).await).await?;
    warn_of_lag(&made.applied.unwrap_or_default());
    let token = made.token.unwrap_or_default();
    if format.is_json() {
        let mut object = token_json(&token);
        object["token"] = made.secret.into();
        return output::secret(format!("{object:#}")).await;
    }
    output::secret(one_line(&made.secret)).await?;
    let ends =
        expiry(token.expires_unix_ms).map_or("does not expire".into(), |t| format!("expires {t}"));
    note(format!(
        "token {} of {} {ends}; keep it, since it is not shown again",
        token.id, token.user
    ));
    Ok(())
}

async fn credentials(admin: &Admin, local: bool) -> Result<api::ListCredentialsResponse> {
    let request = api::ListCredentialsRequest { local };
    admin.ask(async |node| control(node).list_credentials(request).await).await
}

async fn list_tokens(
    admin: &Admin,
    user: Option<String>,
    local: bool,
    format: &Format,
) -> Result<()> {
    let mut tokens = credentials(admin, local).await?.tokens;
    tokens.retain(|token| user.as_ref().is_none_or(|user| *user == token.user));
    let rows = tokens.iter().cloned().map(|token| {
        let ends = match token.expires_unix_ms {
            0 => "never".into(),
            at if at <= unix_ms() => "expired".into(),
            at => output::time(at),
        };
        [token.id, token.user, output::time(token.created_unix_ms), ends, token.label]
    });
    let table = output::Table::new(["ID", "USER", "CREATED", "EXPIRES", "LABEL"], rows);
    let empty = "no tokens; make one with `trunkline user token NAME`";
    format.list(tokens.iter().map(token_json).collect(), table, empty).await
}

async fn revoke(admin: &Admin, which: &[String]) -> Result<()> {
    let tokens = credentials(admin, false).await?.tokens;
    let names = |text: &str, token: &Token| {
        text.split('-').take(2).any(|part| part == token.id)
            || text.eq_ignore_ascii_case(&token.user)
    };
    // What is not found may be a secret, so it is named by its place.
    if let Some(at) = which.iter().position(|text| !tokens.iter().any(|token| names(text, token))) {
        let cause = format!("argument {} is no token, and no user who has one", at + 1);
        bail!(Usage(format!("{cause}; see `trunkline user tokens`")));
    }
    for token in tokens.iter().filter(|token| which.iter().any(|text| names(text, token))) {
        let (id, request_id, author) = (token.id.clone(), request_id(), author());
        let request = api::RevokeTokenRequest { id, request_id, author };
        let revoked = admin.ask(async |node| control(node).revoke_token(request.clone()).await);
        warn_of_lag(&revoked.await?.applied.unwrap_or_default());
        output::line(one_line(&format!("revoked token {} of {}", token.id, token.user))).await?;
    }
    Ok(())
}

/// Reads a password: unseen at a terminal, and twice if it is `new`; or else as one line.
async fn password(user: &str, new: bool) -> Result<String> {
    let password = if io::stdin().is_terminal() {
        let prompt = format!("{} for {user}: ", if new { "New password" } else { "Password" });
        let ask = move || -> Result<String> {
            let first = rpassword::prompt_password(prompt)?;
            if new && rpassword::prompt_password("Again: ")? != first {
                bail!(Usage("the two differ, so nothing was changed; try again".into()));
            }
            Ok(first)
        };
        tokio::task::spawn_blocking(ask).await??
    } else {
        let read = input::at_most(4 * PASSWORD_BYTES, input::stdin()).await;
        let bytes = read.context("cannot read standard input")?;
        let bytes = bytes.ok_or_else(|| Usage("the password is too long; shorten it".into()))?;
        let text = crate::tables::decode(&bytes).map_err(|flaw| flaw.in_file("standard input"))?;
        text.strip_suffix('\n').unwrap_or(&text).into()
    };
    if password.is_empty() || password.contains('\n') {
        bail!(Usage("a password is one line that is not empty; type it, or pipe it in".into()));
    }
    Ok(password)
}

#[derive(Args)]
#[command(after_help = "\
In a pattern, * stands for any run of characters; quote it, for the shell's sake.

Examples:
  trunkline user add ann --call 'report-*,upper' --observe
  trunkline user add anonymous --call upper      what anybody may do with no credential")]
pub(super) struct NewUser {
    #[arg(value_parser = name::place)]
    name: String,
    /// The classes that the user may send to
    #[arg(long, value_name = "PATTERN,...", value_delimiter = ',')]
    call: Vec<String>,
    /// The classes that the user may be a worker of
    #[arg(long, value_name = "PATTERN,...", value_delimiter = ',')]
    serve: Vec<String>,
    /// The audited classes whose messages the user may read; --serve allows that too
    #[arg(long, value_name = "PATTERN,...", value_delimiter = ',')]
    replay: Vec<String>,
    /// Let the user look at the cluster, but not at messages
    #[arg(long)]
    observe: bool,
    /// Let the user keep files on the nodes
    #[arg(long)]
    files: bool,
    /// Let the user run scripts on the nodes that take jobs
    #[arg(long)]
    jobs: bool,
    /// Let the user send files to the print, punch and special queues
    #[arg(long)]
    queue_files: bool,
    /// What the user may keep in each node's catalogue, and in its spool [default: 10GiB]
    #[arg(long, value_name = "SIZE", value_parser = crate::tables::size)]
    quota: Option<u64>,
    /// The stations that the user's programs may send to, read from and control
    #[arg(long, value_name = "PATTERN,...", value_delimiter = ',')]
    stations: Vec<String>,
    /// The levels of the codes and programs that the user may use at a terminal [default: all]
    #[arg(long, value_name = "LOW-HIGH", value_parser = crate::tables::range)]
    range: Option<api::LevelRange>,
    /// Give the user every right, which includes running commands on the nodes
    #[arg(long)]
    admin: bool,
}

/// A user's rights, in a line.
fn rights(user: &User) -> String {
    let patterns = [
        ("call", &user.call),
        ("serve", &user.serve),
        ("replay", &user.replay),
        ("stations", &user.stations),
    ];
    let patterns = patterns.into_iter().filter(|(_, list)| !list.is_empty());
    let flags = [
        ("observe", user.observe),
        ("files", user.files),
        ("jobs", user.jobs),
        ("queue_files", user.queue_files),
        ("admin", user.admin),
    ];
    let rights = (patterns.map(|(right, list)| format!("{right}={}", list.join(","))))
        .chain(flags.into_iter().filter(|(_, has)| *has).map(|(right, _)| right.into()));
    rights.collect::<Vec<_>>().join(" ")
}

impl NewRow for NewUser {
    const TABLE: Table = Table::User;
    const EMPTY: &str = "no users; add one, as with `trunkline user add ann --call upper`";

    fn row(self) -> Kind {
        let Self {
            name,
            call,
            serve,
            replay,
            observe,
            files,
            jobs,
            queue_files,
            quota: quota_bytes,
            stations,
            range,
            admin,
        } = self;
        Kind::User(User {
            name,
            call,
            serve,
            replay,
            observe,
            files,
            jobs,
            queue_files,
            quota_bytes,
            stations,
            range,
            admin,
            disabled: false,
        })
    }

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)> {
        let (users, known) = (admin.tables(local).await?.users, credentials(admin, local).await?);
        let (mut objects, mut lines) = (rows::as_json(&users, Kind::User), Vec::new());
        for (object, user) in objects.iter_mut().zip(&users) {
            let tokens = known.tokens.iter().filter(|token| token.user == user.name).count();
            let password = known.users_with_password.contains(&user.name);
            (object["tokens"], object["has_password"]) = (tokens.into(), password.into());
            let (state, password) =
                (rows::state(user.disabled), if password { "yes" } else { "no" });
            lines.push([
                user.name.clone(),
                state,
                tokens.to_string(),
                password.into(),
                rights(user),
            ]);
        }
        Ok((objects, output::Table::new(["NAME", "STATE", "TOKENS", "PASSWORD", "RIGHTS"], lines)))
    }
}

#[derive(Args)]
pub struct Login {
    #[arg(value_parser = name::place)]
    user: String,
    #[command(flatten)]
    connect: Connect,
}

impl Login {
    pub(crate) async fn run(self) -> Result<()> {
        let password = password(&self.user, false).await?;
        let (admin, request) =
            (self.connect.admin().await?, api::LoginRequest { user: self.user, password });
        let session = admin.ask(async |node| access(node).login(request.clone()).await).await?;
        output::secret(one_line(&session.token)).await
    }
}

#[derive(Args)]
pub struct WhoAmI {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

impl WhoAmI {
    pub(crate) async fn run(self) -> Result<()> {
        let me = self.connect.admin().await?.who_am_i().await?;
        let (user, ends) = (me.user.unwrap_or_default(), expiry(me.expires_unix_ms));
        if self.format.is_json() {
            let mut object = Shown::of(&Kind::User(user)).json();
            object["expires"] = ends.into();
            return output::line(format!("{object:#}")).await;
        }
        let row = [user.name.clone(), ends.unwrap_or("never".into()), rights(&user)];
        output::write(output::Table::new(["USER", "EXPIRES", "RIGHTS"], [row]).render()).await
    }
}

#[derive(Args)]
pub struct Ca {
    #[command(flatten)]
    connect: Connect,
}

impl Ca {
    pub(crate) async fn run(self) -> Result<()> {
        output::write(self.connect.cluster_key().await?.authorities()?).await
    }
}
