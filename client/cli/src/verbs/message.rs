//! `call`, `send` and `alarm`.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, time::Duration};

use anyhow::{Context, Result, bail};
use trunkline_client::{Client, Disposition, Outgoing, Pending};
use trunkline_proto::{name::SpecificName, trace, v1::Failure};

use super::lines;
use crate::{
    Connect, Signals, Usage, duration, input,
    output::{self, note, one_line},
};

/// How to send, for calls and one-way messages alike.
#[derive(clap::Args)]
struct Terms {
    /// Give up after this long, such as 500ms or 2m
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration::timeout)]
    timeout: Duration,
    /// Fail at once unless a process is free: start none, and wait for none
    #[arg(long)]
    no_wait: bool,
    /// Try up to N more times after a passing failure, even if the work may then run twice
    #[arg(long, value_name = "N", default_value_t = 0)]
    retry: u32,
    /// Add a header; may be repeated
    #[arg(short = 'H', long = "header", value_name = "KEY=VALUE", value_parser = super::pair)]
    headers: Vec<(String, String)>,
    /// For an audited class: if this id has been sent lately, get that message's result instead
    #[arg(long, value_parser = label)]
    id: Option<String>,
    /// For an audited class: messages that share this are worked one at a time, in order
    #[arg(long, value_name = "KEY", value_parser = label)]
    order_key: Option<String>,
    /// Trace it, and draw where it spent its time, on standard error
    #[arg(long)]
    trace: bool,
}

fn label(text: &str) -> Result<String, &'static str> {
    let fits = (1..=128).contains(&text.len()) && !text.contains(char::is_control);
    fits.then(|| text.into()).ok_or("use 1 to 128 bytes, with no control characters")
}

impl Terms {
    /// Continues the trace in $TRACEPARENT, as a command that a node runs should; or begins one.
    fn join_trace(&mut self) -> Option<trace::Context> {
        let given = self
            .headers
            .iter()
            .find(|(name, _)| name == trace::HEADER)
            .map(|(_, value)| value.clone());
        let outer = given
            .or_else(|| std::env::var("TRACEPARENT").ok())
            .and_then(|text| trace::Context::parse(&text));
        let random = || uuid::Uuid::new_v4().as_u128();
        let own = || trace::Context { trace_id: random(), span_id: random() as u64, sampled: true };
        let context = if self.trace {
            Some(trace::Context { sampled: true, ..outer.unwrap_or_else(own) })
        } else {
            outer
        }?;
        self.headers.push((trace::HEADER.into(), context.to_string()));
        self.trace.then_some(context)
    }

    /// Says so if the class has ignored what only an audited one heeds.
    fn warn_unless_audited(&self, sequence: Option<u64>) {
        if sequence.is_none() && (self.id.is_some() || self.order_key.is_some()) {
            note("warning: the class is not audited, so --id and --order-key had no effect");
        }
    }

    fn on<T>(&self, message: Outgoing<T>) -> Outgoing<T> {
        let message = message.timeout(self.timeout).retry(self.retry).headers(self.headers.clone());
        let message = self.id.iter().fold(message, Outgoing::id);
        let message = self.order_key.iter().fold(message, Outgoing::key);
        if self.no_wait { message.no_wait() } else { message }
    }
}

#[derive(clap::Args)]
struct Message {
    /// Who gets it: CLASS, CLASS@NODE, CLASS@LID, or the name of one process
    #[arg(value_name = "ADDR", value_parser = super::address)]
    to: String,
    /// What to send, or - for standard input [default: -]
    #[arg(allow_negative_numbers = true)]
    body: Option<OsString>,
}

async fn body(argument: Option<OsString>, client: &Client) -> Result<Vec<u8>> {
    if let Some(argument) = argument.filter(|argument| argument != "-") {
        return Ok(argument.into_vec());
    }
    input::prompt("the body");
    let limit = client.max_body_bytes();
    let read = input::at_most(limit, input::stdin()).await.context("cannot read standard input")?;
    Ok(read.ok_or_else(|| too_long(limit))?)
}

pub(super) fn too_long(limit: usize) -> Failure {
    let why =
        format!("the body is over the limit of {limit} bytes; stream it with `trunkline connect`");
    Failure::refused(Disposition::MessageTooLong, why)
}

/// Draws a send's trace, if it has one. A failure to do so is not the send's.
async fn draw(context: Option<trace::Context>, connect: &Connect) {
    let Some(id) = context.map(|context| format!("{:032x}", context.trace_id)) else { return };
    match async { super::trace::gather(&connect.admin().await?, &id).await }.await {
        Ok(spans) => super::trace::waterfall(&spans).into_iter().for_each(note),
        Err(error) => note(format!("warning: cannot draw trace {id}: {error:#}")),
    }
}

/// Waits for a result. A signal withdraws the request, and a second gives up on hearing how it ended.
async fn result<T>(message: Outgoing<T>) -> Result<T> {
    let mut signals = Signals::catch()?;
    let mut pending: Pending<T> = message.start();
    for _ in 0..2 {
        tokio::select! {
            result = &mut pending => return Ok(result?),
            () = signals.next() => pending.rescind(),
        }
    }
    bail!(lines::interrupted())
}

#[derive(clap::Args)]
pub struct Call {
    #[command(flatten)]
    message: Message,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    connect: Connect,
}

impl Call {
    pub(crate) async fn run(mut self) -> Result<()> {
        let traced = self.terms.join_trace();
        let client = self.connect.client().await?;
        let body = body(self.message.body, &client).await?;
        let reply = result(self.terms.on(client.call(self.message.to, body))).await;
        draw(traced, &self.connect).await;
        let reply = reply?;
        self.terms.warn_unless_audited(reply.sequence);
        output::body(&reply.body).await
    }
}

#[derive(clap::Args)]
pub struct Send {
    #[command(flatten)]
    message: Message,
    /// Send each line of standard input as a message, without waiting for the one before
    #[arg(long, conflicts_with_all = ["body", "id", "trace"])]
    lines: bool,
    /// If a message to one process fails, fail the sequenced ones behind it, so that it sees no gap
    #[arg(long, conflicts_with_all = ["marker", "retry"])]
    sequenced: bool,
    /// If a message to one process fails, fail every message behind it
    #[arg(long, conflicts_with = "retry")]
    marker: bool,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    connect: Connect,
}

impl Send {
    pub(crate) async fn run(mut self) -> Result<()> {
        let traced = self.terms.join_trace();
        let Message { to, body: argument } = self.message;
        if self.sequenced || self.marker {
            to.parse::<SpecificName>().map_err(|error| Usage(error.to_string()))?;
        }
        let client = self.connect.client().await?;
        let message = |body| match self.terms.on(client.send(&to, body)) {
            message if self.sequenced => message.sequenced(),
            message if self.marker => message.stream_marker(),
            message => message,
        };
        if self.lines {
            return lines::send(message, client.max_body_bytes(), self.terms.timeout).await;
        }
        let receipt = result(message(body(argument, &client).await?)).await;
        draw(traced, &self.connect).await;
        let receipt = receipt?;
        self.terms.warn_unless_audited(receipt.sequence());
        if receipt.is_repeated() {
            note("that id was stored before, and this is its sequence number");
        }
        output::line(lines::taker(&receipt)).await
    }
}

#[derive(clap::Args)]
pub struct Alarm {
    /// The process's name, as `trunkline ps` lists it
    process: SpecificName,
    /// From -32768 to 32767; its meaning is up to the process
    #[arg(allow_negative_numbers = true)]
    code: i16,
    /// Give up after this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration::timeout)]
    timeout: Duration,
    #[command(flatten)]
    connect: Connect,
}

impl Alarm {
    pub(crate) async fn run(self) -> Result<()> {
        let client = self.connect.client().await?;
        let receipt =
            client.alarm(self.process.to_string(), self.code).timeout(self.timeout).await?;
        output::line(one_line(receipt.process())).await
    }
}
