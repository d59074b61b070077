//! Keeps ordered paths free of silent gaps.
//!
//! The node does the same, but it does not see a message that fails inside the client, and its
//! memory of a path ends with the stream.

use rustc_hash::FxHashMap;
use trunkline_proto::{
    name::SpecificName,
    v1::{Resync, Send, client_frame::Kind},
};

use super::{OpKey, State, ops::Stage, outbox::Item, processes::Life};
use crate::{Delivered, Disposition, Error, Order};

/// A process's broken paths: by lower-case name, the strongest order that has failed there.
#[derive(Default)]
pub(super) struct Paths(FxHashMap<String, Order>);

impl Paths {
    pub(super) fn check(&self, send: &Send) -> Result<(), Error> {
        if self.0.is_empty() {
            return Ok(());
        }
        match self.0.get(&send.to.to_ascii_lowercase()) {
            Some(&failed) if blocks(failed, send.order()) => Err(must_resync(&send.to)),
            _ => Ok(()),
        }
    }
}

fn blocks(failed: Order, later: Order) -> bool {
    failed == Order::StreamMarker || later != Order::Unspecified
}

fn must_resync(to: &str) -> Error {
    let message =
        format!("an earlier ordered message to {to} failed; resync, and go on from there");
    Error::refused(Disposition::MustResync, message)
}

impl State {
    /// If the failure of this request leaves a gap, fails the unsent ones that would follow it.
    pub(super) fn break_path(&mut self, key: OpKey, error: &Error) {
        let Some(op) = self.ops.get(key) else { return };
        let (Some(send), mut failed) = (op.send(), op.order()) else { return };
        if failed == Order::Unspecified
            || error.delivered() == Delivered::Yes
            || send.to.parse::<SpecificName>().is_err()
        {
            return;
        }
        let Some(entry) = self.processes.get_mut(&op.process) else { return };
        let to = send.to.to_ascii_lowercase();
        let mut followers = Vec::new();
        for item in self.outbox.bulk.iter().chain(&entry.held) {
            if let Item::Op(key) = item
                && let Some(later) = self.ops.get(*key)
                && matches!(later.stage, Stage::Held | Stage::Queued)
                && (later.process, later.resync) == (op.process, op.resync)
                && later.serial > op.serial
                && later.send().is_some_and(|send| send.to.eq_ignore_ascii_case(&to))
                && blocks(failed, later.order())
            {
                failed = failed.max(later.order());
                followers.push(*key);
            }
        }
        if op.resync.is_none() {
            let known = entry.paths.0.entry(to.clone()).or_default();
            *known = failed.max(*known);
        }
        for key in followers {
            self.fail_alone(key, must_resync(&to));
        }
    }

    pub(crate) fn resync(&mut self, process: u32, to: &SpecificName) -> Result<(), Error> {
        self.running(process)?;
        let (to, serial) = (to.to_string(), self.next_serial());
        for op in self.ops.values_mut().filter(|op| op.process == process) {
            if op.send().is_some_and(|send| send.to.eq_ignore_ascii_case(&to)) {
                op.resync.get_or_insert(serial);
            }
        }
        if let Some(entry) = self.processes.get_mut(&process) {
            entry.paths.0.remove(&to);
            // Otherwise the node needs to know only if earlier sends are still to reach it.
            if entry.life == Life::Attached || !entry.held.is_empty() {
                self.enqueue(process, Item::Frame(Kind::Resync(Resync { process, to })));
            }
        }
        Ok(())
    }
}
