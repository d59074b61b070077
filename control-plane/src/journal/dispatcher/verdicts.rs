//! What the end of an attempt means for its message, and how that is committed.

use std::time::{Duration, Instant};

use prost::Message;
use trunkline_proto::{
    MAX_AUDITED_BYTES,
    level::Feature,
    v1::{Answered, Delivered, Disposition, Failure, JournalEntry},
};

use super::{AHEAD_BYTES, Dispatcher, Out};
use crate::journal::records::{Action, FailedAttempt, Reply, Verdicts};

/// The pause after an attempt that reached no worker, which is not held against the message.
const UNHEARD: Duration = Duration::from_millis(500);

/// The pause between attempts doubles this often.
const DOUBLINGS: u32 = 6;

const REASON_BYTES: usize = 400;

impl Dispatcher {
    /// Takes the end of an attempt.
    pub fn ended(&mut self, now: Instant, sequence: u64, result: Result<Answered, Failure>) {
        let Some(Out { attempt, size, reply_to }) =
            self.held.get(&sequence).and_then(|held| held.out.as_ref())
        else {
            return;
        };
        let (attempt, size, reply_to) = (*attempt, *size, reply_to.clone());
        let failure = match result {
            Ok(answer) if answer.body.len() <= MAX_AUDITED_BYTES || reply_to.is_none() => {
                let (body, headers, from, audited) =
                    (answer.body, answer.headers, answer.by, self.row.audit_replies);
                let reply = reply_to.map(|id| JournalEntry {
                    id,
                    body,
                    headers,
                    from,
                    ..JournalEntry::default()
                });
                self.notice(None);
                let verdicts = self.verdicts();
                verdicts.replies.extend(reply.map(|reply| Reply {
                    sequence,
                    entry: reply.encode_to_vec().into(),
                    audited,
                }));
                return verdicts.finished.push(sequence);
            }
            Ok(_) => {
                let message = format!("the reply is over the journal's {MAX_AUDITED_BYTES} bytes");
                Failure::new(Disposition::MessageTooLong, Delivered::Yes, message)
            }
            Err(failure) => failure,
        };
        let hopeless =
            matches!(failure.disposition(), Disposition::MessageTooLong | Disposition::BadHost);
        if failure.disposition() == Disposition::Rescinded {
            self.come_back(sequence);
            self.ready.insert(sequence);
        } else if failure.delivered() == Delivered::No && !hopeless {
            self.notice(Some(&failure));
            self.come_back(sequence);
            self.out.0 += 1;
            self.resting.insert((now + UNHEARD, sequence, true));
        } else {
            self.notice(None);
            let delay = self.row.retry_delay() * (1 << (attempt - 1).min(DOUBLINGS));
            let delay_ms = (attempt < self.row.most_attempts()).then_some(delay.as_millis() as u64);
            if delay_ms.is_none() {
                let (class, how) = (&self.class, failure.disposition().name());
                tracing::warn!(
                    event = "queue",
                    "parking message {sequence} of {class}, after {how}"
                );
            }
            let reason = reason(&failure);
            let entry_bytes = self.journal.allows(Feature::HOLES).then_some(size as u64);
            let failed = FailedAttempt { sequence, attempt, reason, delay_ms, entry_bytes };
            self.verdicts().failures.push(failed);
        }
    }

    /// Tells operators why messages reach no worker, when that changes.
    fn notice(&mut self, failure: Option<&Failure>) {
        let disposition = failure.map(Failure::disposition);
        if self.noticed.replace(disposition) != Some(disposition) {
            self.verdicts().notice = Some(failure.map(reason).unwrap_or_default());
        }
    }

    fn verdicts(&mut self) -> &mut Verdicts {
        let is_full = |last: &Verdicts| {
            last.replies.len() > 1024
                || last.replies.iter().map(|r| r.entry.len()).sum::<usize>() > AHEAD_BYTES
        };
        if self.verdicts.back().is_none_or(is_full) {
            self.verdicts.push_back(Verdicts::default());
        }
        let last = self.verdicts.len() - 1;
        &mut self.verdicts[last]
    }

    /// Commits the next verdicts, if there are any. Give what it yields to [`Self::committed`].
    pub fn commit(&mut self) -> Option<impl Future<Output = Vec<u64>> + Send + use<>> {
        let (verdicts, journal, class) =
            (self.verdicts.pop_front()?, self.journal.clone(), self.class.clone());
        Some(async move {
            let failed = verdicts.failures.iter().map(|failure| failure.sequence);
            let judged = verdicts.finished.iter().copied().chain(failed).collect();
            while journal.step(&class, Action::Judge(verdicts.clone())).await.is_err() {
                tokio::time::sleep(UNHEARD).await;
            }
            judged
        })
    }

    pub fn committed(&mut self, judged: Vec<u64>) {
        self.judged.extend(judged);
    }
}

/// A failure, cut to size. The end of a long one is a command's last words, which tell the most.
fn reason(failure: &Failure) -> String {
    let text = failure.to_string();
    if text.len() <= REASON_BYTES {
        return text;
    }
    let (head, tail) = (
        text.floor_char_boundary(REASON_BYTES / 2),
        text.ceil_char_boundary(text.len() - REASON_BYTES / 2),
    );
    format!("{}...{}", &text[..head], &text[tail..])
}
