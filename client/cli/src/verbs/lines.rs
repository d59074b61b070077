//! `send --lines`: a pipeline of messages, and a true account of it if one fails.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io,
    pin::pin,
    task::Poll,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use trunkline_client::{Delivered, Disposition, Outgoing, Pending, Receipt};
use trunkline_proto::v1::Failure;

use super::message::too_long;
use crate::{
    Signals, input,
    output::{self, Closed, one_line},
};

/// Each message's deadline runs while it waits behind the others. So few are sent ahead at
/// first, and more only while they are taken promptly.
const WINDOW_FIRST: usize = 4;
const WINDOW_MAX: usize = 1024;
/// No further line is read while this much is in flight.
const WINDOW_BYTES: usize = 16 << 20;

struct Sent {
    receipt: Pending<Receipt>,
    bytes: usize,
    at: Instant,
}

/// Sends each line of standard input, and prints who took it, until the end or a failure.
pub(super) async fn send(
    message: impl Fn(Vec<u8>) -> Outgoing<Receipt>,
    limit: usize,
    timeout: Duration,
) -> Result<()> {
    input::prompt("lines");
    let mut lines = pin!(stream::unfold(input::stdin(), async |mut input| {
        Some((next_line(&mut input, limit).await.transpose()?, input))
    }));
    let mut signals = Signals::catch()?;
    let (mut in_flight, mut bytes, mut window) = (VecDeque::<Sent>::new(), 0, WINDOW_FIRST);
    let (mut tally, mut takers) = (Tally::default(), String::new());
    let (mut reading, mut signalled, mut unsent) = (true, false, None);
    while reading || !in_flight.is_empty() || !takers.is_empty() {
        let has_room = in_flight.len() < window && bytes < WINDOW_BYTES;
        tokio::select! {
            biased;
            () = signals.next() => {
                if std::mem::replace(&mut signalled, true) {
                    bail!(interrupted());
                }
                in_flight.iter().for_each(|sent| sent.receipt.rescind());
                if std::mem::take(&mut reading) {
                    unsent = Some(Failure::refused(Disposition::Rescinded, "interrupted"));
                }
            }
            (sent, result) = oldest(&mut in_flight) => {
                bytes -= sent.bytes;
                let prompt = sent.at.elapsed() < timeout / 8;
                window = (if prompt { window + 1 } else { window - 1 }).clamp(1, WINDOW_MAX);
                match &result {
                    Ok(receipt) => takers += &(taker(receipt) + "\n"),
                    Err(_) => reading = false,
                }
                tally.count(result.err());
            }
            line = lines.next(), if reading && has_room && takers.len() < 1 << 16 => {
                match line.transpose().context("cannot read standard input")? {
                    Some(line) if line.len() <= limit => {
                        bytes += line.len();
                        let (bytes, at) = (line.len(), Instant::now());
                        in_flight.push_back(Sent { receipt: message(line).start(), bytes, at });
                    }
                    long => (reading, unsent) = (false, long.map(|_| too_long(limit))),
                }
            }
            () = std::future::ready(()), if !takers.is_empty() => {
                // The lines must go out even if nobody wants to hear who took them.
                let written = output::write(std::mem::take(&mut takers)).await;
                written.or_else(|error| error.downcast::<Closed>().map(drop))?;
            }
        }
    }
    if unsent.is_some() {
        tally.count(unsent);
    }
    Ok(tally.outcome()?)
}

/// Who took a message, or its number in the journal.
pub(super) fn taker(receipt: &Receipt) -> String {
    receipt.sequence().map_or_else(|| one_line(receipt.process()), |sequence| sequence.to_string())
}

pub(super) fn interrupted() -> Failure {
    let why = "interrupted before the node said how it ended";
    Failure::new(Disposition::Rescinded, Delivered::Unknown, why)
}

/// Waits for the result of the oldest message, and for ever if there is none.
async fn oldest(in_flight: &mut VecDeque<Sent>) -> (Sent, Result<Receipt, Failure>) {
    poll_fn(|cx| {
        let Some(mut sent) = in_flight.pop_front() else { return Poll::Pending };
        match sent.receipt.poll_unpin(cx) {
            Poll::Ready(result) => (sent, result.map_err(Failure::from)).into(),
            Poll::Pending => {
                in_flight.push_front(sent);
                Poll::Pending
            }
        }
    })
    .await
}

/// The next line, less its ending. Of one that is over `limit`, only enough is read to tell.
async fn next_line(
    input: &mut (impl AsyncBufRead + Unpin),
    limit: usize,
) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    if input.take(limit as u64 + 2).read_until(b'\n', &mut line).await? == 0 {
        return Ok(None);
    }
    if line.pop_if(|last| *last == b'\n').is_some() {
        line.pop_if(|last| *last == b'\r');
    }
    Ok(Some(line))
}

/// What became of the lines, in their order.
#[derive(Default)]
struct Tally {
    lines: usize,
    first_failure: Option<(usize, Failure)>,
    /// Lines after the first failure that reached a process, or may have.
    got_through: Vec<usize>,
}

impl Tally {
    fn count(&mut self, failure: Option<Failure>) {
        self.lines += 1;
        if self.first_failure.is_none() {
            self.first_failure = failure.map(|failure| (self.lines, failure));
        } else if failure.is_none_or(|failure| failure.delivered() != Delivered::No) {
            self.got_through.push(self.lines);
        }
    }

    fn outcome(self) -> Result<(), Failure> {
        let Some((line, mut failure)) = self.first_failure else { return Ok(()) };
        let runs = self.got_through.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
        let later = match runs.collect::<Vec<_>>().join(", ") {
            runs if runs.is_empty() => "no later line was delivered".into(),
            runs => format!("of later lines, only {runs} may have been delivered"),
        };
        let earlier = if line > 1 { "all earlier lines were taken; " } else { "" };
        failure.message = format!("line {line}: {} ({earlier}{later})", failure.message);
        // Sending the whole input again would repeat work.
        if line > 1 || !self.got_through.is_empty() {
            failure.set_delivered(Delivered::Unknown);
        }
        Err(failure)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn lines_lose_their_endings_and_nothing_else() {
        let mut input = &b"abc\r\n\n\xff \nlast"[..];
        for expected in [&b"abc"[..], b"", b"\xff ", b"last"] {
            assert_eq!(next_line(&mut input, 4).await.unwrap().unwrap(), expected);
        }
        assert_eq!(next_line(&mut input, 4).await.unwrap(), None);
        let mut endless = tokio::io::BufReader::new(tokio::io::repeat(0));
        assert!(next_line(&mut endless, 4).await.unwrap().unwrap().len() > 4);
    }

    #[test]
    fn a_failure_tells_which_lines_got_through() {
        let outcome = |taken: &str| {
            let mut tally = Tally::default();
            let failure = || Failure::refused(Disposition::NoPath, "why");
            taken.chars().for_each(|taken| tally.count((taken == 'n').then(failure)));
            tally.outcome().map_err(|failure| (failure.delivered(), failure.message))
        };
        assert_eq!(outcome("yy"), Ok(()));
        let none = "line 1: why (no later line was delivered)";
        assert_eq!(outcome("nn"), Err((Delivered::No, none.into())));
        let (delivered, message) = outcome("ynyyyny").unwrap_err();
        assert_eq!(delivered, Delivered::Unknown);
        assert!(
            message.starts_with("line 2: why") && message.contains("only 3-5, 7 may"),
            "{message}"
        );
    }
}
