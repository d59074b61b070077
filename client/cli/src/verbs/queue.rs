//! `queue`: the unfinished messages of audited classes, and their repair.

use std::time::Duration;

use anyhow::{Result, bail};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use trunkline_proto::{
    name, unix_ms,
    v1::{
        ChangeQueueRequest, ListQueuesRequest, PeekRequest, QueueAction, QueueStatus, Unfinished,
    },
};

use super::journal::{body_line, entry_json};
use crate::{
    Admin, Connect, Usage,
    admin::{journal, request_id},
    output::{self, Format, Table, age, note},
};

#[derive(Args)]
pub struct Queues {
    #[command(subcommand)]
    verb: Option<Verb>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Args)]
struct Class {
    /// An audited class
    #[arg(value_parser = name::class)]
    class: String,
}

#[derive(Args)]
struct Oldest {
    /// An audited class
    #[arg(value_parser = name::class)]
    class: String,
    /// Parked messages, and not those that wait
    #[arg(long)]
    parked: bool,
    /// How many, from the oldest on [default: 10 for peek, and 1 for recall]
    #[arg(short = 'n', long, visible_alias = "limit", value_name = "N")]
    count: Option<u64>,
    /// As many as there are
    #[arg(long, conflicts_with = "count")]
    all: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Subcommand)]
enum Verb {
    /// Show each queue's depth, age and state
    #[command(visible_alias = "ls")]
    List {
        /// Only this class's
        #[arg(value_parser = name::class)]
        class: Option<String>,
        /// Read the asked node's own copy, which needs no quorum but may be out of date
        #[arg(long)]
        local: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Print the oldest unfinished messages, with why they have failed, and leave them
    Peek(Oldest),
    /// Go on storing a class's messages, and stop delivering them; work that has begun may finish
    Pause(Class),
    /// Deliver them again
    Resume(Class),
    /// Give a class's messages, old and new, to another's workers; or, with no TO, to its own again
    Divert {
        /// An audited class
        #[arg(value_parser = name::class)]
        class: String,
        /// The class whose workers are to get them
        #[arg(value_parser = name::class)]
        to: Option<String>,
    },
    /// Print the oldest unfinished messages, and then remove them
    ///
    /// Pause the queue first, or a worker may get them meanwhile.
    Recall(Oldest),
    /// Finish messages with no work done; they stay in the history
    #[command(visible_alias = "rm")]
    Remove {
        /// An audited class
        #[arg(value_parser = name::class)]
        class: String,
        /// Their sequence numbers
        #[arg(value_name = "SEQ", required_unless_present_any = ["all", "parked"])]
        sequences: Vec<u64>,
        /// Every parked message
        #[arg(long)]
        parked: bool,
        /// Every unfinished message, parked or not
        #[arg(long, conflicts_with = "parked")]
        all: bool,
    },
    /// Give parked messages a new set of attempts
    Retry {
        /// An audited class
        #[arg(value_parser = name::class)]
        class: String,
        /// Their sequence numbers [default: all that are parked]
        #[arg(value_name = "SEQ")]
        sequences: Vec<u64>,
        /// All that are parked, as without it
        #[arg(long = "all", hide = true, conflicts_with = "sequences")]
        _all: bool,
    },
}

fn request(class: &str, action: QueueAction) -> ChangeQueueRequest {
    ChangeQueueRequest {
        class: class.into(),
        action: action.into(),
        request_id: request_id(),
        ..Default::default()
    }
}

/// Makes a change, and gives how many messages it touched.
async fn change(admin: &Admin, request: ChangeQueueRequest) -> Result<u64> {
    Ok(admin.ask(async |node| journal(node).change_queue(request.clone()).await).await?.messages)
}

impl Queues {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let verb =
            self.verb.unwrap_or(Verb::List { class: None, local: false, format: self.format });
        let done = match verb {
            Verb::List { class, local, format } => {
                return list(&admin, class, local, &format).await;
            }
            Verb::Peek(oldest) => return oldest.print(&admin, false).await,
            Verb::Recall(oldest) => return oldest.print(&admin, true).await,
            Verb::Pause(Class { class }) => {
                change(&admin, request(&class, QueueAction::Pause)).await?;
                format!("paused {class}")
            }
            Verb::Resume(Class { class }) => {
                change(&admin, request(&class, QueueAction::Resume)).await?;
                format!("resumed {class}")
            }
            Verb::Divert { class, to } => {
                let to = to.unwrap_or_default();
                change(
                    &admin,
                    ChangeQueueRequest { to: to.clone(), ..request(&class, QueueAction::Divert) },
                )
                .await?;
                format!(
                    "the messages of {class} go to {}",
                    if to.is_empty() { "its own workers" } else { &to }
                )
            }
            Verb::Remove { class, sequences, parked, all } => {
                let (all_parked, all_waiting) = (parked || all, all);
                let chosen = ChangeQueueRequest {
                    sequences,
                    all_parked,
                    all_waiting,
                    ..request(&class, QueueAction::Remove)
                };
                format!("removed {}", repair(&admin, chosen, "unfinished").await?)
            }
            Verb::Retry { class, sequences, .. } => {
                let all_parked = sequences.is_empty();
                let chosen = ChangeQueueRequest {
                    sequences,
                    all_parked,
                    ..request(&class, QueueAction::Retry)
                };
                format!("retrying {}", repair(&admin, chosen, "parked").await?)
            }
        };
        output::line(done).await
    }
}

/// Changes the chosen messages, which should be in this `state`, and says how many there were.
async fn repair(admin: &Admin, chosen: ChangeQueueRequest, state: &str) -> Result<String> {
    let (class, named) = (chosen.class.clone(), chosen.sequences.len() as u64);
    let count = change(admin, chosen).await?;
    if count == 0 && named > 0 {
        bail!(Usage(format!(
            "no such message of {class} is {state}; see `trunkline queue peek {class} --parked`"
        )));
    }
    if count < named {
        note(format!("warning: {} of those were not {state}", named - count));
    }
    Ok(format!("{count} message{} of {class}", if count == 1 { "" } else { "s" }))
}

async fn list(admin: &Admin, class: Option<String>, local: bool, format: &Format) -> Result<()> {
    let listed =
        admin.ask(async |node| journal(node).list_queues(ListQueuesRequest { local }).await);
    let mut queues = listed.await.map_err(crate::admin::or_local)?.queues;
    queues.retain(|queue| class.as_ref().is_none_or(|class| *class == queue.class));
    let oldest = |queue: &QueueStatus| {
        (queue.oldest_unix_ms > 0).then(|| unix_ms().saturating_sub(queue.oldest_unix_ms))
    };
    let object = |queue: &QueueStatus| {
        json!({
            "class": queue.class,
            "depth": queue.depth,
            "retrying": queue.retrying,
            "parked": queue.parked,
            "oldest_age_ms": oldest(queue),
            "first_seq": queue.first_sequence,
            "last_seq": queue.last_sequence,
            "bytes": queue.bytes,
            "max_bytes": queue.max_bytes,
            "paused": queue.paused,
            "diverted_to": Some(&queue.diverted_to).filter(|to| !to.is_empty()),
            "trouble": Some(&queue.trouble).filter(|trouble| !trouble.is_empty()),
        })
    };
    let size = |bytes| ByteSize(bytes).to_string().replace(' ', "");
    let rows = queues.iter().map(|queue| {
        let state = match (queue.paused, queue.diverted_to.as_str()) {
            (true, _) => "paused".into(),
            (false, "") => "active".into(),
            (false, to) => format!("to:{to}"),
        };
        [
            queue.class.clone(),
            state,
            queue.depth.to_string(),
            oldest(queue).map(|ms| age(Duration::from_millis(ms))).unwrap_or_default(),
            queue.retrying.to_string(),
            queue.parked.to_string(),
            queue.last_sequence.to_string(),
            format!("{}/{}", size(queue.bytes), size(queue.max_bytes)),
        ]
    });
    let table = Table::new(
        ["CLASS", "STATE", "DEPTH", "OLDEST", "RETRYING", "PARKED", "LAST", "SIZE"],
        rows,
    );
    let empty = "no queues; make one, as with `trunkline class add orders --audited -- COMMAND`";
    format.list(queues.iter().map(object).collect(), table, empty).await?;
    for queue in queues.iter().filter(|queue| !queue.trouble.is_empty() && !format.is_json()) {
        note(format!("warning: {} needs attention: {}", queue.class, queue.trouble));
    }
    Ok(())
}

impl Oldest {
    /// A recalled message is removed only once it has been written, so that none is lost unseen.
    async fn print(self, admin: &Admin, recall: bool) -> Result<()> {
        let wanted =
            if self.all { u64::MAX } else { self.count.unwrap_or(if recall { 1 } else { 10 }) };
        let (class, parked, mut count) = (self.class.clone(), self.parked, 0);
        let mut asked = PeekRequest { class, parked, ..PeekRequest::default() };
        while count < wanted {
            asked.limit = (wanted - count).try_into().unwrap_or(u32::MAX);
            let messages =
                admin.ask(async |node| journal(node).peek(asked.clone()).await).await?.messages;
            let sequences: Vec<_> =
                messages.iter().flat_map(|m| &m.entry).map(|entry| entry.sequence).collect();
            let Some(&last) = sequences.last() else { break };
            let shown = (count..).zip(&messages).map(|(index, message)| self.show(index, message));
            output::write(shown.collect::<String>()).await?;
            (asked.after, count) = (last, count + messages.len() as u64);
            if recall {
                change(
                    admin,
                    ChangeQueueRequest { sequences, ..request(&self.class, QueueAction::Remove) },
                )
                .await?;
            }
        }
        if self.format.is_json() {
            return output::write(if count == 0 { "[]\n" } else { "\n]\n" }).await;
        }
        if count == 0 {
            let (state, other) = if parked {
                ("parked", "")
            } else {
                ("waiting", "; --parked shows the parked ones")
            };
            note(format!("no message of {} is {state}{other}", self.class));
        }
        Ok(())
    }

    fn show(&self, index: u64, message: &Unfinished) -> String {
        let entry = message.entry.clone().unwrap_or_default();
        if self.format.is_json() {
            let mut object: Value = entry_json(&entry);
            (object["attempts"], object["parked"]) =
                (message.attempts.into(), message.parked.into());
            object["damaged"] = message.damaged.into();
            object["reasons"] = message.reasons.clone().into();
            return format!("{}\n  {object}", if index == 0 { "[" } else { "," });
        }
        if message.damaged {
            return format!("{} {}\n", entry.sequence, output::one_line(&message.reasons.concat()));
        }
        let reasons =
            message.reasons.iter().map(|why| format!("    failed: {}\n", output::one_line(why)));
        let (time, body) = (output::time(entry.unix_ms), body_line(&entry.body));
        format!(
            "{} {time} {} {body}\n{}",
            entry.sequence,
            output::one_line(&entry.user),
            reasons.collect::<String>()
        )
    }
}
