//! Ordered messages: once one fails, its path stays shut until the sender resyncs.
//!
//! The origin decides this alone. A destination never drops one message and takes the next: it
//! holds both. So whatever is behind a failed message is either still here, or will come back
//! with a `hold`, or follows a message that did arrive.

use trunkline_proto::{
    name::SpecificName,
    v1::{self as api, Delivered, Disposition, Failure, Order},
};

use crate::{
    SeededMap, SessionId, Switch,
    origin::{Op, OpId, Target},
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
    for_good: bool,
}

/// Whether the failure of a message of one order stops a later one of another.
pub(crate) fn stops(failed: Order, later: Order) -> bool {
    failed == Order::StreamMarker || (failed == Order::Sequenced && later != Order::Unspecified)
}

pub(crate) fn must_resync(target: &str) -> Failure {
    let message = format!(
        "an earlier ordered message to {target} failed; resync the path, then send again from there"
    );
    Failure::refused(Disposition::MustResync, message)
}

impl Paths {
    pub(crate) fn shut(&self) -> impl Iterator<Item = &SpecificName> {
        self.0.keys()
    }

    pub(crate) fn check(&self, to: &str, order: Order) -> Result<(), Failure> {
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

    pub(crate) fn fail(&mut self, to: &SpecificName, order: Order, failure: &Failure) {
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

impl Switch {
    /// Shuts the path of an op that has failed, and fails what waits behind it.
    pub(crate) fn break_path(&mut self, id: OpId, op: &Op, failure: &Failure) {
        let Target::Process { name, .. } = &op.target else { return };
        // A message that arrived leaves no gap, and one behind an earlier gap adds none.
        if op.order <= op.behind || failure.delivered() == Delivered::Yes {
            return;
        }
        self.process(op.sender).paths.fail(name, op.order, failure);
        let mut later = self.origin.select(|other| {
            other.sender == op.sender
                && matches!(&other.target, Target::Process { name: to, .. } if to == name)
        });
        later.retain(|&other| other > id);
        for &other in &later {
            let other = self.origin.op(other);
            other.behind = other.behind.max(op.order);
        }
        for other in later {
            let stopped = |other: &Op| other.is_waiting() && stops(other.behind, other.order);
            if self.origin.ops.get(&other).is_some_and(|other| stopped(other)) {
                self.fail(other, must_resync(&name.to_string()));
            }
        }
    }

    pub(crate) fn resync(&mut self, session: SessionId, resync: &api::Resync) {
        if let Some(instance) = self.instance(session, resync.process)
            && let Ok(name) = resync.to.parse()
        {
            self.process(instance).paths.0.remove(&name);
        }
    }
}
