//! The client's own timekeeping: one periodic sweep, and no timer for any request.
//!
//! The node enforces deadlines. This covers the requests that it has not seen, and a frozen node.

use std::time::{Duration, Instant};

use super::{Link, Moving, OpKey, State, ops::Stage, outbox::Item};
use crate::{Delivered, Disposition, Error};

const SWEEP_PERIOD: Duration = Duration::from_millis(50);

/// How long after a deadline the node may take to report it, before the client does.
const GRACE: Duration = Duration::from_secs(1);

impl State {
    /// A sweep visits the whole slab, so a huge one is swept less often.
    pub(crate) fn sweep_period(&self) -> Duration {
        SWEEP_PERIOD + Duration::from_micros(self.ops.capacity() as u64)
    }

    /// Ends overdue requests and repeats rested ones. Says whether to sweep again.
    pub(crate) fn sweep(&mut self, now: Instant) -> bool {
        let mut due = Vec::new();
        if self.paused_until.take_if(|until| now >= *until).is_some() {
            self.process_numbers().into_iter().for_each(|process| self.admit(process));
        }
        if self.moving == Moving::Soon {
            self.hurry(now);
        }
        self.sweeping = self.paused_until.is_some() || self.moving == Moving::Soon;
        for (key, op) in self.ops.iter_mut().filter(|(_, op)| op.stage != Stage::Over) {
            self.sweeping = true;
            let deadline = op.deadline(now);
            let is_due = match op.stage {
                Stage::Sent => op.is_awaited() && now >= deadline + GRACE,
                Stage::Resting { until } => now >= until,
                _ => now >= deadline,
            };
            if is_due {
                due.push((op.serial, key));
            }
        }
        due.sort_unstable();
        due.iter().for_each(|(_, key)| self.attend(*key, now));
        // Ended requests leave their keys in a queue that does not move.
        for entry in
            self.processes.values_mut().filter(|entry| entry.held.len() > 2 * self.ops.len())
        {
            entry
                .held
                .retain(|item| !matches!(item, Item::Op(key) if !self.ops.contains_key(*key)));
        }
        self.sweeping
    }

    fn attend(&mut self, key: OpKey, now: Instant) {
        let Some(op) = self.ops.get_mut(key) else { return };
        let (process, timeout, in_time) = (op.process, op.timeout, now < op.deadline(now));
        match (op.stage, &self.link, op.last_failure.as_deref().cloned()) {
            (Stage::Over, ..) => {}
            (Stage::Sent, ..) => {
                let message = format!("the node said nothing for {timeout:?}; check that it runs");
                let error = Error::new(Disposition::TimeoutExceeded, Delivered::Unknown, message);
                self.rescind(key);
                self.break_path(key, &error);
                self.tell(key, Err(error));
            }
            (Stage::Resting { .. }, ..) if in_time => {
                op.stage = Stage::Held;
                self.enqueue(process, Item::Op(key));
            }
            (_, Link::Down(error), _) => self.fail(key, error.clone()),
            (_, _, Some(error)) => self.fail(key, error),
            _ => {
                let message = format!(
                    "it waited {timeout:?} behind this process's earlier sends, or for the node; \
                     send fewer at once, or allow more time"
                );
                self.fail(key, Error::refused(Disposition::TimeoutExceeded, message));
            }
        }
    }
}
