//! Making ends, and opening a connection by an offer.

use std::{sync::Arc, time::Duration};

use trunkline_proto::{
    Headers,
    name::STATION_HEADERS,
    peer::{self as wire, frame::Kind},
    v1::{self as api, ConnectionType, Disposition, Failure, node_frame, signal},
};

use super::{
    Connections, End, Far, Number, signal_far,
    window::{LARGEST_BASE, Window, opening_bytes},
};
use crate::{
    base::{EndId, Lane, NodeId, Offer, Process, saturate},
    context::{Context, Event},
};

const SMALLEST_BASE: usize = 16 << 10;

/// A file's base is smaller than the usual one, since calls that share its nodes wait behind its bytes.
const TRANSFER_BASE: u32 = 512 << 10;

/// The first release's library asks this for every file, whatever the link. It is taken as no wish.
const FIRST_TRANSFER_WINDOW: u32 = 256 << 10;

/// A window has so many blocks, or more if it is so wide that blocks of the second size would not fill it.
const WINDOW_BLOCKS: u32 = 256;
const SMALL_BLOCK_BYTES: u32 = 16 << 10;

/// More than a gateway's headers ever hold. An end keeps no longer one, since they take memory.
const STATION_HEADER_BYTES: usize = 256;

/// What a new end's window is made from.
pub(crate) struct Wish<'a> {
    pub(crate) terms: &'a api::Terms,
    /// That of the farthest node at which the other end may be.
    pub(crate) answer_time: Duration,
    /// It is for one of the nodes' own services, and so may well carry a file.
    pub(crate) is_transfer: bool,
}

/// How wide a new end's window is to be.
struct Width {
    base: u32,
    /// What it is stretched to, as far as there is room.
    wanted: u32,
    /// Nobody has asked for a certain width, so it may follow the link.
    is_free: bool,
}

fn most_blocks(window_bytes: u32) -> u32 {
    WINDOW_BLOCKS.max(window_bytes / SMALL_BLOCK_BYTES)
}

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
        wish: Wish,
        headers: &Headers,
        cx: &mut Context,
    ) -> Result<wire::Endpoint, Failure> {
        let asked = wish.terms;
        if asked.byte_size > 255 {
            let message =
                format!("a byte size of {} is not possible; use 1 to 255", asked.byte_size);
            return Err(Failure::refused(Disposition::ByteMismatch, message));
        }
        let terms = api::Terms {
            r#type: asked.r#type().into(),
            byte_size: if asked.byte_size == 0 { 8 } else { asked.byte_size },
            window_blocks: asked.window_blocks,
            ..api::Terms::default()
        };
        let is_file = wish.is_transfer && [0, FIRST_TRANSFER_WINDOW].contains(&asked.window_bytes);
        let is_free = is_file || asked.window_bytes == 0;
        let for_link = opening_bytes(wish.answer_time);
        let width = Width {
            base: within(
                if is_file { TRANSFER_BASE } else { asked.window_bytes },
                self.fair_base(cx),
            ),
            wanted: if is_free { for_link } else { for_link.min(asked.window_bytes) },
            is_free,
        };
        let id = self.new_end(process, number, terms, width, cx)?;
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
    fn fair_base(&self, cx: &Context) -> u32 {
        let share = cx.budget.limits().window_bytes() / (8 * self.ends.len().max(1));
        share.clamp(SMALLEST_BASE, LARGEST_BASE as usize) as u32
    }

    fn new_end(
        &mut self,
        process: &Arc<Process>,
        number: u64,
        mut terms: api::Terms,
        width: Width,
        cx: &mut Context,
    ) -> Result<EndId, Failure> {
        let limit = cx.budget.limits().connections;
        if self.count_of(process.instance) >= limit {
            let cure = "close some, or raise --max-connections";
            let message = format!("{} has {limit} connections; {cure}", process.name);
            return Err(Failure::refused(Disposition::NoResourcesForConn, message));
        }
        cx.budget.reserve_window(process.account, width.base)?;
        let window = Window::new(process.account, width.base, width.wanted, cx.budget);
        terms.window_bytes = window.bytes();
        terms.window_blocks = within(terms.window_blocks, most_blocks(window.bytes()));
        let mut end = End::new(process.clone(), number, terms, window, cx.now);
        end.widest_window = match (width.is_free, process.follows_windows) {
            (false, _) => 0,
            (true, false) => end.window.bytes(),
            (true, true) => end.window.bytes().max(saturate(cx.budget.limits().stretch_bytes())),
        };
        self.last_end += 1;
        self.ends.insert(self.last_end, end);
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
        let terms = Some(api::Terms { handed_over_by, ..end.terms.clone() });
        wire::Endpoint { end: id, terms, widest_window: end.widest_window }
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
        let bytes = within(theirs.window_bytes, end.terms.window_bytes);
        end.terms.window_bytes = bytes;
        end.terms.window_blocks = within(theirs.window_blocks, end.terms.window_blocks);
        end.widest_window = end.widest_window.min(far.widest_window);
        let widest = if end.process.follows_windows { end.widest_window } else { 0 };
        end.window.open(bytes, widest, cx.budget);
        end.far = Some(Far { node, end: far.end });
        end.peer.clone_from(&peer);
        end.active_at = cx.now;
        let opened = api::Opened {
            id: end.number,
            peer,
            terms: Some(end.terms.clone()),
            least_window_bytes: end.window.least().unwrap_or(0),
        };
        cx.out.tell(&end.process, node_frame::Kind::Opened(opened.into()));
        self.schedule_check(id, cx);
    }

    /// A process accepts an offer, and gives its end this number.
    pub(crate) fn accept(&mut self, offer: Offer, number: u64, cx: &mut Context) {
        let Offer { to: process, key, from, endpoint } = offer;
        let mut terms = endpoint.terms.clone().unwrap_or_default();
        terms.set_type(partner(terms.r#type()));
        // The end that stays in a hand-over is already using its window.
        let largest_base =
            if terms.handed_over_by.is_empty() { self.fair_base(cx) } else { LARGEST_BASE };
        let width = Width {
            base: within(terms.window_bytes, largest_base),
            wanted: opening_bytes(cx.catalog.node(key.origin).answer_time).min(terms.window_bytes),
            is_free: endpoint.widest_window > 0,
        };
        match self.new_end(&process, number, terms, width, cx) {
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
            Some((id, Some(_))) => {
                self.end(id).window.limit(endpoint.widest_window);
                self.rebind(id, far, by, cx);
            }
            None => signal_far(0, far, signal::Kind::Abort(offer_withdrawn()), cx),
        }
    }
}
