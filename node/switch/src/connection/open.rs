//! Making ends, and opening a connection by an offer.

use std::sync::Arc;

use trunkline_proto::{
    Headers,
    name::STATION_HEADERS,
    peer::{self as wire, frame::Kind},
    v1::{self as api, ConnectionType, Disposition, Failure, node_frame, signal},
};

use super::{Connections, End, Far, Number, signal_far};
use crate::{
    base::{EndId, Lane, NodeId, Offer, Process},
    context::{Context, Event},
};

const LARGEST_WINDOW: usize = 1 << 20;
const SMALLEST_WINDOW: usize = 16 << 10;
const WINDOW_BLOCKS: u32 = 256;

/// More than a gateway's headers ever hold. An end keeps no longer one, since they take memory.
const STATION_HEADER_BYTES: usize = 256;

/// The type that pairs with another.
pub(super) fn partner(kind: ConnectionType) -> ConnectionType {
    match kind {
        ConnectionType::Unspecified => ConnectionType::Unspecified,
        ConnectionType::Send => ConnectionType::Receive,
        ConnectionType::Receive => ConnectionType::Send,
        ConnectionType::UserTelnet => ConnectionType::ServerTelnet,
        ConnectionType::ServerTelnet => ConnectionType::UserTelnet,
    }
}

pub(crate) fn offer_withdrawn() -> Failure {
    Failure::refused(Disposition::ConnectionAborted, "the other process withdrew its offer")
}

/// What was asked for, within what may be had. Zero asks for the most.
fn within(asked: u32, most: u32) -> u32 {
    if asked == 0 { most } else { asked.min(most) }
}

impl Connections {
    /// Makes an end that is not yet open, on the terms that its process asks for.
    pub(crate) fn offer_end(
        &mut self,
        process: &Arc<Process>,
        number: u64,
        asked: &api::Terms,
        headers: &Headers,
        cx: &mut Context,
    ) -> Result<wire::Endpoint, Failure> {
        if asked.byte_size > 255 {
            let message =
                format!("a byte size of {} is not possible; use 1 to 255", asked.byte_size);
            return Err(Failure::refused(Disposition::ByteMismatch, message));
        }
        let terms = api::Terms {
            r#type: asked.r#type().into(),
            byte_size: if asked.byte_size == 0 { 8 } else { asked.byte_size },
            window_blocks: within(asked.window_blocks, WINDOW_BLOCKS),
            window_bytes: within(asked.window_bytes, self.fair_window(cx)),
            handed_over_by: String::new(),
        };
        let id = self.new_end(process, number, terms, cx)?;
        let end = self.end(id);
        end.is_caller = true;
        for (key, value) in STATION_HEADERS.iter().filter_map(|key| headers.get_key_value(*key)) {
            if value.len() <= STATION_HEADER_BYTES {
                end.station_headers.insert(key.clone(), value.clone());
            }
        }
        Ok(self.endpoint(id))
    }

    /// Windows shrink as connections multiply, so that thousands fit where a few are fast.
    fn fair_window(&self, cx: &Context) -> u32 {
        let share = cx.budget.limits().window_bytes() / (8 * self.ends.len().max(1));
        share.clamp(SMALLEST_WINDOW, LARGEST_WINDOW) as u32
    }

    fn new_end(
        &mut self,
        process: &Arc<Process>,
        number: u64,
        terms: api::Terms,
        cx: &mut Context,
    ) -> Result<EndId, Failure> {
        let limit = cx.budget.limits().connections;
        if self.count_of(process.instance) >= limit {
            let cure = "close some, or raise --max-connections";
            let message = format!("{} has {limit} connections; {cure}", process.name);
            return Err(Failure::refused(Disposition::NoResourcesForConn, message));
        }
        cx.budget.reserve_window(process.account, terms.window_bytes)?;
        self.last_end += 1;
        self.ends.insert(self.last_end, End::new(process.clone(), number, terms, cx.now));
        self.numbers.insert(Number { session: process.session, number }, self.last_end);
        *self.counts.entry(process.instance).or_default() += 1;
        if process.launch.is_some() {
            cx.out.event(Event::Activity(process.clone()));
        }
        Ok(self.last_end)
    }

    /// An end, as the other node is told of it.
    pub(super) fn endpoint(&self, id: EndId) -> wire::Endpoint {
        let end = &self.ends[&id];
        let handed_over_by = if end.far.is_some() { end.peer.clone() } else { String::new() };
        wire::Endpoint { end: id, terms: Some(api::Terms { handed_over_by, ..end.terms.clone() }) }
    }

    /// Opens an end, with the smaller of the two ends' windows.
    pub(super) fn open(
        &mut self,
        id: EndId,
        node: NodeId,
        peer: String,
        far: &wire::Endpoint,
        cx: &mut Context,
    ) {
        let theirs = far.terms.clone().unwrap_or_default();
        let end = self.end(id);
        let reserved = end.terms.window_bytes;
        end.terms.window_bytes = within(theirs.window_bytes, reserved);
        end.terms.window_blocks = within(theirs.window_blocks, end.terms.window_blocks);
        end.far = Some(Far { node, end: far.end });
        end.peer.clone_from(&peer);
        end.active_at = cx.now;
        cx.budget.release_window(end.process.account, reserved - end.terms.window_bytes);
        let opened = api::Opened { id: end.number, peer, terms: Some(end.terms.clone()) };
        cx.out.tell(&end.process, node_frame::Kind::Opened(opened.into()));
        self.deadlines.set(id, cx.now + cx.budget.limits().inactive_after);
    }

    /// A process accepts an offer, and gives its end this number.
    pub(crate) fn accept(&mut self, offer: Offer, number: u64, cx: &mut Context) {
        let Offer { to: process, key, from, endpoint } = offer;
        let mut terms = endpoint.terms.clone().unwrap_or_default();
        terms.set_type(partner(terms.r#type()));
        // The end that stays in a hand-over is already using its window.
        if terms.handed_over_by.is_empty() {
            terms.window_bytes = within(terms.window_bytes, self.fair_window(cx));
        }
        match self.new_end(&process, number, terms, cx) {
            Ok(id) => {
                let accepted = Some(self.endpoint(id).into());
                self.open(id, key.origin, from, &endpoint, cx);
                let by = process.name.to_string();
                let done = wire::Done { op: key.op, by, accepted, ..wire::Done::default() };
                cx.out.send_on(Lane::Bulk, key.origin, Kind::Done(done));
            }
            Err(failure) => {
                cx.out.tell_failed(&process, number, failure.clone());
                cx.out.send_failed(Lane::Messages, key, failure);
            }
        }
    }

    /// The process `by` has accepted the offer of an end. There is none if it was withdrawn meanwhile.
    pub(crate) fn on_accepted(
        &mut self,
        id: Option<EndId>,
        node: NodeId,
        by: String,
        endpoint: &wire::Endpoint,
        cx: &mut Context,
    ) {
        let far = Far { node, end: endpoint.end };
        match id.and_then(|id| Some((id, self.ends.get(&id)?.far))) {
            Some((id, None)) => self.open(id, node, by, endpoint, cx),
            Some((id, Some(_))) => self.rebind(id, far, by, cx),
            None => signal_far(0, far, signal::Kind::Abort(offer_withdrawn()), cx),
        }
    }
}
