//! The trunk's window for connections' blocks, and the turns that they take in it.
//!
//! A connection's own window may be far wider than a slow link needs. Were all of it let out, every
//! other connection would wait behind it, in buffers that the switch cannot reorder. So only about
//! twice what the link carries in a round trip is on its way, and the rest waits here, by connection.

use std::{
    collections::VecDeque,
    mem,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;
use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    v1::signal,
};

use crate::base::{EndId, Meter, weight};

/// It holds several acknowledgements' worth, so that a short link never waits for one.
const LEAST_WINDOW: usize = 1 << 20;

pub(super) struct Turns {
    window: usize,
    /// The window holds. With no round trip known, as at level 1, no connection's is stretched either.
    is_measured: bool,
    meter: Meter,
    /// The signals that wait, by the end that has sent them. None is empty.
    queues: FxHashMap<EndId, VecDeque<wire::Frame>>,
    /// Those ends, with the one whose turn it is first.
    order: VecDeque<EndId>,
    bytes: usize,
}

impl Default for Turns {
    fn default() -> Self {
        Self {
            window: LEAST_WINDOW,
            is_measured: true,
            meter: Meter::default(),
            queues: FxHashMap::default(),
            order: VecDeque::new(),
            bytes: 0,
        }
    }
}

impl Turns {
    /// What waits here.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn window(&self) -> usize {
        if self.is_measured { self.window } else { usize::MAX }
    }

    /// Takes a frame if it must wait, given what the lane has let out. Returns the bytes added.
    pub(super) fn hold(&mut self, frame: &mut wire::Frame, let_out: usize) -> Option<usize> {
        let Some(Kind::Relay(relay)) = &frame.kind else { return None };
        let kind = relay.signal.as_ref().and_then(|signal| signal.kind.as_ref());
        let is_block = matches!(kind, Some(signal::Kind::Block(_)));
        let is_full = let_out >= self.window() || !self.order.is_empty();
        // An end's other signals need no room, but keep their place behind its blocks.
        if !(is_block && is_full || self.queues.contains_key(&relay.from_end)) {
            return None;
        }
        let (end, bytes) = (relay.from_end, weight(frame));
        let queue = self.queues.entry(end).or_default();
        if queue.is_empty() {
            self.order.push_back(end);
        }
        queue.push_back(mem::take(frame));
        self.bytes += bytes;
        Some(bytes)
    }

    /// The next frame to let out, if the window has room.
    pub(super) fn next(&mut self, let_out: usize) -> Option<wire::Frame> {
        let has_room = let_out < self.window();
        let end = self.order.pop_front_if(|_| has_room)?;
        let queue = self.queues.get_mut(&end)?;
        let frame = queue.pop_front()?;
        match queue.is_empty() {
            true => _ = self.queues.remove(&end),
            false => self.order.push_back(end),
        }
        self.bytes -= weight(&frame);
        Some(frame)
    }

    /// So many bytes have been acknowledged, which leaves `let_out` on their way.
    pub(super) fn on_acknowledged(
        &mut self,
        bytes: usize,
        let_out: usize,
        answer_time: Duration,
        now: Instant,
    ) {
        self.is_measured = !answer_time.is_zero();
        if let Some(needed) = self.meter.count(bytes, answer_time, now) {
            // A sender that has little to send says nothing of the link.
            if needed > self.window || needed < let_out {
                self.window = needed.max(LEAST_WINDOW);
            }
        }
        if let_out + self.bytes == 0 {
            self.meter = Meter::default();
        }
    }
}

#[cfg(test)]
mod tests {
    use trunkline_proto::v1 as api;

    use super::*;

    const MIB: usize = 1 << 20;

    fn relay(from_end: EndId, kind: signal::Kind) -> wire::Frame {
        let signal = Some(api::Signal { connection: 1, kind: Some(kind) });
        wire::Frame { kind: Some(Kind::Relay(wire::Relay { from_end, signal })) }
    }

    fn block(from_end: EndId, data: &'static str) -> wire::Frame {
        relay(from_end, signal::Kind::Block(api::Block { data: data.into(), ..Default::default() }))
    }

    #[test]
    fn ends_take_turns_in_a_full_window_and_each_keeps_its_order() {
        let (mut turns, close) =
            (Turns::default(), |end| relay(end, signal::Kind::Close(api::Mark {})));
        assert_eq!(turns.hold(&mut block(1, "at once"), 0), None);
        for mut frame in [block(1, "a"), block(1, "b"), close(1), block(2, "c")] {
            assert!(turns.hold(&mut frame, MIB).is_some());
        }
        assert_eq!(turns.hold(&mut close(3), MIB), None);
        assert_eq!(turns.next(MIB), None);
        let let_out: Vec<_> = std::iter::from_fn(|| turns.next(0)).collect();
        assert_eq!(let_out, [block(1, "a"), block(2, "c"), block(1, "b"), close(1)]);
        assert_eq!(turns.bytes(), 0);
    }

    #[test]
    fn the_window_grows_with_its_link_and_shrinks_when_that_slows() {
        let (mut turns, mut now, round_trip) =
            (Turns::default(), Instant::now(), Duration::from_millis(70));
        let mut carry = |link_bytes: usize, to_send: usize| {
            for _ in 0..8 {
                now += round_trip;
                let let_out = turns.window.min(to_send);
                turns.on_acknowledged(let_out.min(link_bytes), let_out, round_trip, now);
            }
            turns.window
        };
        assert_eq!(carry(10 * MIB, usize::MAX), 20 * MIB);
        assert_eq!(carry(10 * MIB, 1000), 20 * MIB);
        assert_eq!(carry(2 * MIB, usize::MAX), 4 * MIB);
        assert_eq!(carry(1000, usize::MAX), LEAST_WINDOW);
    }

    #[test]
    fn the_window_holds_as_soon_as_the_round_trip_is_known() {
        let (mut turns, now) = (Turns::default(), Instant::now());
        turns.on_acknowledged(1, 0, Duration::ZERO, now);
        assert_eq!(turns.hold(&mut block(1, "a"), 100 * MIB), None);
        turns.on_acknowledged(1, 0, Duration::from_millis(70), now);
        assert!(turns.hold(&mut block(1, "b"), MIB).is_some());
    }
}
