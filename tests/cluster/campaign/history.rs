//! What the clients of a campaign saw, and what the cluster held at its end.

use std::{collections::BTreeMap, fmt, time::Instant};

use trunkline_client::{Delivered, Error};

/// One request: the `number`th of its kind, about a row, key, class or file.
#[derive(Debug, Clone)]
pub(super) struct Op {
    pub(super) subject: String,
    pub(super) number: u64,
    pub(super) began: Instant,
    pub(super) ended: Instant,
    pub(super) result: Result<String, Error>,
}

impl Op {
    /// What it writes or sends, which nothing else of its kind does.
    pub(super) fn text(&self) -> String {
        text(&self.subject, self.number)
    }

    /// Whether it was said to have had no effect.
    pub(super) fn was_refused(&self) -> bool {
        self.result.as_ref().is_err_and(|error| error.delivered() == Delivered::No)
    }
}

pub(super) fn text(subject: &str, number: u64) -> String {
    format!("{subject} {number}")
}

#[derive(Default, Clone)]
pub(super) struct History {
    pub(super) writes: Vec<Op>,
    /// Each gives the text of a write, or nothing.
    pub(super) reads: Vec<Op>,
    /// Audited messages. Each gives its sequence number.
    pub(super) sends: Vec<Op>,
    /// Plain messages. A call gives its reply.
    pub(super) calls: Vec<Op>,
    pub(super) appends: Vec<Op>,
    /// The texts of the audited messages that workers got, and of the plain ones, in order.
    pub(super) worked: Vec<String>,
    pub(super) ran: Vec<String>,
    /// Each node's own copy, as sequence numbers and texts.
    pub(super) journals: Vec<Vec<(u64, String)>>,
    pub(super) files: BTreeMap<String, String>,
}

impl History {
    pub(super) fn kinds(&self) -> [(&'static str, &[Op]); 5] {
        [
            ("writes", &self.writes),
            ("reads", &self.reads),
            ("sends", &self.sends),
            ("calls", &self.calls),
            ("appends", &self.appends),
        ]
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kinds().iter().try_for_each(|(kind, ops)| {
            let done = ops.iter().filter(|op| op.result.is_ok()).count();
            let refused = ops.iter().filter(|op| op.was_refused()).count();
            write!(f, "{kind} {done} done {refused} refused {} other; ", ops.len() - done - refused)
        })
    }
}
