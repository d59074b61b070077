//! Ordered messages. A *path* leads from one process to another. Once an ordered message fails, its
//! path stays shut until the sender resyncs.
//!
//! The origin decides this alone. A destination never drops one message and takes the next: it
//! holds both. So whatever is behind a failed message is either still here, or will come back
//! with a `hold`, or follows a message that did arrive.

use trunkline_proto::{
    name::SpecificName,
    v1::{self as api, Delivered, Disposition, Failure, Order},
};

use super::Origin;
use crate::{
    base::{Instance, Op, OpId, SeededMap, Target},
    context::Context,
};

/// Past this many shut paths, a process forgets those to processes that are gone for good. If
/// there are none, it may send no more ordered messages.
const SHUT_PATHS: usize = 4096;

/// The shut paths of one sender.
#[derive(Default)]
pub(crate) struct Paths(SeededMap<SpecificName, Shut>);

struct Shut {
    /// The gravest kind of message that has failed.
    by: Order,
    /// The receiver is gone, or may no longer be called.
    for_good: bool,
}

/// Whether the failure of a message of one order stops a later one of another.
pub(super) fn stops(failed: Order, later: Order) -> bool {
    failed == Order::StreamMarker || (failed == Order::Sequenced && later != Order::Unspecified)
}

pub(super) fn must_resync(target: &str) -> Failure {
    let message = format!(
        "an earlier ordered message to {target} failed; resync the path, then send again from there"
    );
    Failure::refused(Disposition::MustResync, message)
}

impl Paths {
    pub(crate) fn shut(&self) -> impl Iterator<Item = &SpecificName> {
        self.0.keys()
    }

    pub(super) fn check(&self, to: &str, order: Order) -> Result<(), Failure> {
        if !self.0.is_empty()
            && let Some(shut) = to.parse().ok().and_then(|name| self.0.get(&name))
            && stops(shut.by, order)
        {
            return Err(must_resync(to));
        }
        if order != Order::Unspecified && self.is_full() {
            let message = format!("{SHUT_PATHS} paths of this process are shut; resync some");
            return Err(Failure::refused(Disposition::LimitReached, message));
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.0.len() >= SHUT_PATHS && !self.0.values().any(|shut| shut.for_good)
    }

    fn fail(&mut self, to: &SpecificName, order: Order, failure: &Failure) {
        use Disposition::{BadHost, BadIncarnation, BadInstance, NotPermitted, ProcessDied};
        if order == Order::Unspecified {
            return;
        }
        if self.0.len() >= SHUT_PATHS {
            self.0.retain(|_, shut| !shut.for_good);
            // What is refused for want of room here shuts nothing more, so this stays bounded.
            if self.0.len() >= SHUT_PATHS && failure.disposition() == Disposition::LimitReached {
                return;
            }
        }
        let shut = self.0.entry(to.clone()).or_insert(Shut { by: order, for_good: false });
        shut.by = shut.by.max(order);
        shut.for_good |= [BadHost, BadIncarnation, BadInstance, NotPermitted, ProcessDied]
            .contains(&failure.disposition());
    }
}

impl Origin {
    /// Shuts the path of a send that was refused before it became an op.
    pub(crate) fn on_refusal(&mut self, sender: Instance, send: &api::Send, failure: &Failure) {
        if let Ok(name) = send.to.parse() {
            self.sender_mut(sender).paths.fail(&name, send.order(), failure);
        }
    }

    /// Shuts the path of an op that has failed. Returns the later ops on that path.
    pub(super) fn shut_path(&mut self, op: &Op, failure: &Failure) -> Vec<OpId> {
        let Target::Process { name, .. } = &op.target else { return Vec::new() };
        // A message that arrived leaves no gap, and one behind an earlier gap adds none.
        if op.order <= op.behind || failure.delivered() == Delivered::Yes {
            return Vec::new();
        }
        self.sender_mut(op.sender.instance).paths.fail(name, op.order, failure);
        let later = self.select(|other| {
            other.id > op.id
                && other.sender.instance == op.sender.instance
                && matches!(&other.target, Target::Process { name: to, .. } if to == name)
        });
        for &id in &later {
            let other = self.op_mut(id);
            other.behind = other.behind.max(op.order);
        }
        later
    }

    /// Fails an op if it is still here, and an earlier failure on its path stops it.
    pub(super) fn fail_behind_gap(&mut self, id: OpId, cx: &mut Context) {
        if let Some(op) = self.op(id).filter(|op| op.is_waiting() && stops(op.behind, op.order)) {
            self.fail(id, must_resync(&cx.catalog.describe(&op.target)), cx);
        }
    }

    pub(crate) fn resync(&mut self, sender: Instance, to: &str) {
        if let Ok(name) = to.parse() {
            self.sender_mut(sender).paths.0.remove(&name);
        }
    }
}
