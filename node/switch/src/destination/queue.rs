//! Places: who is next for a slot or an inbox, first in, first out.

use std::collections::BTreeMap;

use trunkline_proto::{
    message_size,
    peer::{self as wire, frame::Kind},
    trace::Context,
    v1::Failure,
};

use super::OpKey;
use crate::{
    Amount, Lane, Switch,
    class::ClassId,
    peer::NodeIx,
    process::{Instance, not_attached},
    sorted,
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum QueueId {
    Class(ClassId),
    Inbox(Instance),
}

#[derive(Default)]
pub(crate) struct Queue {
    /// The places that wait their turn, by ticket.
    waiting: BTreeMap<u64, OpKey>,
    /// Room that is promised to messages on their way.
    pub(crate) reserved: Amount,
    /// All places, whatever their state.
    pub(crate) places: usize,
}

pub(crate) struct Place {
    pub(crate) queue: QueueId,
    ticket: u64,
    size: usize,
    state: State,
    /// Its message's span, if that is traced.
    pub(crate) trace: Option<Box<Context>>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Waiting,
    /// Its origin has been told to transmit.
    Reserved,
    /// Its origin cannot be reached, so it gets no slot that another could use.
    Parked,
}

impl Queue {
    fn enter(&mut self, key: OpKey, place: &Place) {
        self.places += 1;
        match place.state {
            State::Waiting => _ = self.waiting.insert(place.ticket, key),
            State::Reserved => self.reserved.add(place.size),
            State::Parked => {}
        }
    }

    fn leave(&mut self, place: &Place) {
        self.places -= 1;
        match place.state {
            State::Waiting => _ = self.waiting.remove(&place.ticket),
            State::Reserved => self.reserved.remove(place.size),
            State::Parked => {}
        }
    }
}

impl Switch {
    fn queue(&mut self, id: QueueId) -> &mut Queue {
        match id {
            QueueId::Class(class) => &mut self.classes[class].queue,
            QueueId::Inbox(instance) => &mut self.process(instance).queue,
        }
    }

    fn find_queue(&mut self, class: &str, instance: Instance) -> Result<QueueId, Failure> {
        if instance == 0 {
            return Ok(QueueId::Class(self.class_named(class)));
        }
        self.find_process(class, instance).map(|_| QueueId::Inbox(instance))
    }

    fn has_room(&self, queue: QueueId, size: usize) -> bool {
        match queue {
            QueueId::Class(class) => self.classes[class].has_free_slot(),
            QueueId::Inbox(instance) => {
                let process = &self.processes[&instance];
                let (inbox, reserved) = (process.inbox, process.queue.reserved);
                let (count, bytes) = (inbox.count + reserved.count, inbox.bytes + reserved.bytes);
                process.inbox_open && Amount { count, bytes }.admits(size, self.config.limits.inbox)
            }
        }
    }

    pub(crate) fn on_transfer(&mut self, node: NodeIx, transfer: wire::Transfer) {
        let key = (node, transfer.op);
        let queue = match self.find_queue(&transfer.class, transfer.instance) {
            Ok(queue) => queue,
            Err(failure) => return self.tell_undone(node, Lane::Messages, transfer.op, failure),
        };
        let size = message_size(&transfer.body, &transfer.headers);
        let place = self.destination.places.get(&key).map(|place| (place.ticket, place.state));
        if place.is_some() {
            self.leave_place(key);
        }
        let invited = matches!(place, Some((_, State::Reserved)));
        let deliverable = match queue {
            // A promised slot may have gone with its process; a promised inbox cannot shrink.
            QueueId::Class(class) if invited => self.classes[class].free > 0,
            QueueId::Class(_) => self.has_room(queue, size),
            QueueId::Inbox(_) => {
                invited || (self.queue(queue).places == 0 && self.has_room(queue, size))
            }
        };
        if deliverable {
            return self.deliver(node, queue, transfer, size);
        }
        let ticket = place.map_or_else(|| self.next_serial(), |(ticket, _)| ticket);
        self.hold(key, queue, ticket, size);
    }

    /// Gives a transferred message back to its origin, and keeps a place for it.
    pub(super) fn hold(&mut self, key: OpKey, queue: QueueId, ticket: u64, size: usize) {
        self.tell(key.0, Lane::Messages, Kind::Hold(key.1));
        self.take_place(key, queue, ticket, size);
    }

    pub(crate) fn on_place(&mut self, node: NodeIx, place: &wire::Place) {
        match self.find_queue(&place.class, place.instance) {
            Ok(queue) => {
                let ticket = self.next_serial();
                self.take_place((node, place.op), queue, ticket, place.size as usize);
            }
            Err(failure) => self.tell_undone(node, Lane::Messages, place.op, failure),
        }
    }

    fn take_place(&mut self, key: OpKey, queue: QueueId, ticket: u64, size: usize) {
        self.leave_place(key);
        let parked = matches!(queue, QueueId::Class(_)) && !self.peers[key.0].up;
        let state = if parked { State::Parked } else { State::Waiting };
        let place = Place { queue, ticket, size, state, trace: None };
        self.queue(queue).enter(key, &place);
        self.destination.places.insert(key, place);
        self.grant(queue);
    }

    /// Removes a place, and returns its queue.
    pub(super) fn leave_place(&mut self, key: OpKey) -> Option<QueueId> {
        let place = self.destination.places.remove(&key)?;
        self.queue(place.queue).leave(&place);
        if let QueueId::Class(id) = place.queue {
            let class = &mut self.classes[id];
            class.pool.sponsored.retain(|&sponsored| sponsored != key);
            if class.queue.places == 0 {
                self.dirty.insert(id);
            }
        }
        Some(place.queue)
    }

    fn set_state(&mut self, key: OpKey, state: State) {
        let Some(mut place) = self.destination.places.remove(&key) else { return };
        let queue = self.queue(place.queue);
        queue.leave(&place);
        place.state = state;
        queue.enter(key, &place);
        self.destination.places.insert(key, place);
    }

    /// Promises whatever room there is to the first in the queue.
    pub(crate) fn grant(&mut self, queue: QueueId) {
        while let Some((_, &key)) = self.queue(queue).waiting.first_key_value()
            && self.has_room(queue, self.destination.places[&key].size)
        {
            self.set_state(key, State::Reserved);
            if let QueueId::Class(class) = queue {
                self.classes[class].pool.sponsored.retain(|&sponsored| sponsored != key);
            }
            self.tell(key.0, Lane::Messages, Kind::Transmit(key.1));
        }
    }

    pub(crate) fn on_start(&mut self, node: NodeIx, wire::Start { op, traceparent }: wire::Start) {
        let Some(place) = self.destination.places.get_mut(&(node, op)) else { return };
        place.trace = Context::parse(&traceparent).map(Box::new);
        let QueueId::Class(class) = place.queue else { return };
        let pool = &mut self.classes[class].pool;
        if place.state != State::Reserved && !pool.sponsored.contains(&(node, op)) {
            pool.sponsored.push((node, op));
        }
        pool.asked = true;
        self.dirty.insert(class);
    }

    /// Takes a node's places for slots out of the running while it cannot be reached, or puts
    /// them back. Places for inboxes stay, since their order is promised.
    pub(crate) fn park_places_of(&mut self, node: NodeIx, parked: bool) {
        let places = self.destination.places.iter().filter_map(|(key, place)| match place.queue {
            QueueId::Class(class) if key.0 == node => Some((*key, class)),
            _ => None,
        });
        let places = sorted(places);
        for &(key, _) in &places {
            self.set_state(key, if parked { State::Parked } else { State::Waiting });
        }
        for (_, class) in places {
            self.grant(QueueId::Class(class));
        }
    }

    /// Tells the origins of all that is held for processes that are leaving.
    pub(crate) fn refuse_places_at(&mut self, leaving: impl Fn(Instance) -> bool) {
        let places = self.destination.places.iter().filter_map(|(key, place)| match place.queue {
            QueueId::Inbox(instance) if leaving(instance) => Some((*key, instance)),
            _ => None,
        });
        for ((node, op), instance) in sorted(places) {
            self.leave_place((node, op));
            let failure = not_attached(&self.process(instance).name);
            self.tell_undone(node, Lane::Messages, op, failure);
        }
    }
}
