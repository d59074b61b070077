//! `journal`: the history of an audited class.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::{Args, Subcommand};
use futures_util::FutureExt;
use serde_json::{Value, json};
use trunkline_client::{Disposition, JournalEntry, Restored};
use trunkline_proto::name;

use crate::{
    Connect, Usage,
    connect::unreached,
    duration,
    output::{self, Format, note, one_line},
};

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Journal {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Subcommand)]
enum Verb {
    /// Print a class's messages, oldest first, finished or not
    ///
    /// With -o json, each line is one object. A TIME is a moment in UTC, such as 2031-05-17T09:30:00Z
    /// or 2031-05-17, or how long ago, such as 10m.
    Replay(Replay),
}

#[derive(Args)]
struct Replay {
    /// An audited class
    #[arg(value_parser = name::class)]
    class: String,
    /// Begin at this sequence number [default: the oldest that is kept]
    #[arg(long, value_name = "SEQ")]
    from: Option<u64>,
    /// End with this sequence number
    #[arg(long, value_name = "SEQ")]
    to: Option<u64>,
    /// Skip what was stored before this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<SystemTime>,
    /// End at what was stored after this time
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<SystemTime>,
    /// Go on printing new messages, until Ctrl-C
    #[arg(short, long)]
    follow: bool,
    /// Read the asked node's own copy, which needs no quorum but may end early
    #[arg(long)]
    local: bool,
    #[command(flatten)]
    format: Format,
}

fn moment(text: &str) -> Result<SystemTime, String> {
    let ago = || SystemTime::now().checked_sub(Duration::from_millis(duration::millis(text).ok()?));
    let at = |text: &str| humantime::parse_rfc3339_weak(text).ok();
    (at(text).or_else(|| at(&format!("{text}T00:00:00Z"))).or_else(ago)).ok_or(
        "write a moment in UTC, such as 2031-05-17T09:30:00Z, or how long ago, such as 10m".into(),
    )
}

impl Journal {
    pub(crate) async fn run(self) -> Result<()> {
        let Verb::Replay(wanted) = self.verb;
        let mut replay = self
            .connect
            .options()
            .await?
            .replay(&wanted.class)
            .skip_damaged()
            .since(wanted.since.unwrap_or(UNIX_EPOCH));
        if let Some(after) = wanted.from.and_then(|from| from.checked_sub(1)) {
            replay = replay.after(after);
        }
        replay = if wanted.follow { replay.follow() } else { replay };
        replay = if wanted.local { replay.local() } else { replay };
        let (mut text, mut damaged) = (String::new(), 0);
        let ended = loop {
            let mut next = std::pin::pin!(replay.next());
            let ready = (&mut next).now_or_never();
            if ready.is_none() || text.len() >= 1 << 16 {
                output::write(std::mem::take(&mut text)).await?;
            }
            let next = match ready {
                Some(next) => next,
                None => next.await,
            };
            let (entry, replayed) = match next {
                Ok(Some(Restored::Replayed(entry))) => (entry, true),
                Ok(Some(Restored::Live(entry))) => (entry, false),
                Ok(Some(Restored::Damaged(lost))) => {
                    let (first, last) = lost.into_inner();
                    if wanted.to.is_some_and(|to| first > to) {
                        break Ok(None);
                    }
                    output::write(std::mem::take(&mut text)).await?;
                    note(match first == last {
                        true => format!("message {first} is damaged"),
                        false => format!("messages {first} to {last} are damaged"),
                    });
                    damaged += last - first + 1;
                    continue;
                }
                Ok(Some(_)) if wanted.follow => {
                    output::write(std::mem::take(&mut text)).await?;
                    note("that is the end of the journal; following it until Ctrl-C");
                    continue;
                }
                ended => break ended,
            };
            let is_late = wanted
                .until
                .is_some_and(|until| UNIX_EPOCH + Duration::from_millis(entry.unix_ms) > until);
            if is_late || wanted.to.is_some_and(|to| entry.sequence > to) {
                break Ok(None);
            }
            text += &wanted.show(&entry, replayed);
            if wanted.to == Some(entry.sequence) {
                break Ok(None);
            }
        };
        output::write(text).await?;
        if ended.is_ok() && damaged > 0 {
            anyhow::bail!(
                "left out {damaged} of the messages, which no node has a sound copy of; a backup \
                 may have them"
            );
        }
        ended.map(drop).map_err(|error| match error.disposition() {
            Disposition::Unspecified => Usage(error.message().into()).into(),
            _ => unreached(error),
        })
    }
}

impl Replay {
    fn show(&self, entry: &JournalEntry, replayed: bool) -> String {
        if self.format.is_json() {
            let mut object = entry_json(entry);
            object["replayed"] = replayed.into();
            return format!("{object}\n");
        }
        let (time, kind) =
            (output::time(entry.unix_ms), if entry.reply { "reply" } else { &entry.user });
        format!("{} {time} {} {}\n", entry.sequence, one_line(kind), body_line(&entry.body))
    }
}

/// Any bytes as one harmless line.
pub(super) fn body_line(body: &[u8]) -> String {
    one_line(&output::for_terminal(body.strip_suffix(b"\n").unwrap_or(body)))
}

pub(super) fn entry_json(entry: &JournalEntry) -> Value {
    let mut object = json!({
        "seq": entry.sequence,
        "id": entry.id,
        "kind": if entry.reply { "reply" } else if entry.call { "call" } else { "send" },
        "time": output::time(entry.unix_ms),
        "key": entry.key,
        "user": entry.user,
        "from": entry.from,
        "place": entry.place,
        "headers": entry.headers,
    });
    match str::from_utf8(&entry.body) {
        Ok(text) => object["body"] = text.into(),
        Err(_) => object["body_base64"] = BASE64_STANDARD.encode(&entry.body).into(),
    }
    object
}
