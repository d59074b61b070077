//! The node's memory of what has lately happened.
//!
//! An event is a log record with the field `event`, which gives its kind. Whatever the log's own
//! level, the latest of each kind are kept for `trunkline events`.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    sync::{Arc, Mutex, PoisonError},
};

use tracing::{Subscriber, field::Field};
use tracing_subscriber::{Layer, layer::Context};
use trunkline_proto::{
    unix_ms,
    v1::{Event, Revision},
};

/// Each kind has a ring of its own, so that a flood of one does not wash out the others.
const EVENTS_OF_A_KIND: usize = 512;
const TEXT_BYTES: usize = 512;

#[derive(Clone)]
pub(crate) struct Events {
    node: String,
    rings: Arc<Mutex<Rings>>,
}

#[derive(Default)]
struct Rings {
    by_kind: BTreeMap<String, VecDeque<(u64, Event)>>,
    sequence: u64,
}

impl Events {
    pub(super) fn new(node: &str) -> Self {
        Self { node: node.into(), rings: Arc::default() }
    }

    fn push(&self, mut event: Event) {
        event.text.truncate(event.text.floor_char_boundary(TEXT_BYTES));
        let mut rings = self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        // Following the clock keeps sequence numbers growing across restarts.
        let sequence = (rings.sequence + 1).max(event.unix_ms * 1000);
        rings.sequence = sequence;
        let ring = rings.by_kind.entry(event.kind.clone()).or_default();
        if ring.len() == EVENTS_OF_A_KIND {
            ring.pop_front();
        }
        ring.push_back((sequence, event));
    }

    /// The events since a position, oldest first, and the position after them.
    pub(crate) fn since(&self, position: u64) -> (Vec<Event>, u64) {
        let rings = self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        // A position that is yet to come is from before a restart, under a clock that was ahead.
        let position = if position > rings.sequence { 0 } else { position };
        let all = rings.by_kind.values().flatten();
        let new: BTreeMap<_, _> = all.filter(|(at, _)| *at > position).cloned().collect();
        (new.into_values().collect(), rings.sequence)
    }
}

impl<S: Subscriber> Layer<S> for Events {
    fn on_event(&self, record: &tracing::Event<'_>, _: Context<'_, S>) {
        let mut event = Event { unix_ms: unix_ms(), node: self.node.clone(), ..Event::default() };
        record.record(&mut |field: &Field, value: &dyn fmt::Debug| match field.name() {
            "event" => event.kind = format!("{value:?}").trim_matches('"').into(),
            "message" => event.text = format!("{value:?}"),
            _ => {}
        });
        self.push(event);
    }
}

/// A change of the tables, as an event.
pub(crate) fn of_revision(revision: Revision) -> Event {
    let Revision { revision, unix_ms, user, author, node, summary } = revision;
    let by = match (user.as_str(), author.as_str()) {
        ("", _) => String::new(),
        (user, "") => format!(" by {user}"),
        (user, author) => format!(" by {user} ({author})"),
    };
    let kind = if summary.contains(" node ") { "member" } else { "table" }.into();
    Event { unix_ms, node, kind, text: format!("revision {revision}{by}: {summary}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_kind_is_bounded_and_spares_the_others() {
        let events = Events::new("n1");
        let event = |kind: &str| Event { kind: kind.into(), ..Event::default() };
        events.push(event("leader"));
        (0..2 * EVENTS_OF_A_KIND).for_each(|_| events.push(event("process")));
        let (kept, position) = events.since(0);
        assert_eq!((kept.len(), &kept[0]), (EVENTS_OF_A_KIND + 1, &event("leader")));
        events.push(event("drain"));
        assert_eq!(events.since(position).0, [event("drain")]);
    }
}
