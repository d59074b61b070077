//! Measures a trunk's round trip from its heartbeats, with no frames of its own and no common clock.

use std::time::{Duration, Instant};

use trunkline_proto::peer as wire;

use crate::{
    base::NodeId,
    context::{Context, Event},
};

/// A stall makes one sample long, so the shortest of the last few counts.
const SAMPLES: usize = 4;

/// A longer round trip counts as this one. Waiting longer for a node would only delay the others.
const LONGEST: Duration = Duration::from_millis(500);

pub(super) struct RoundTrip {
    /// When this side's clock showed one.
    epoch: Instant,
    last_stamp: Option<Stamp>,
    samples: [Duration; SAMPLES],
}

/// A reading of the other node's clock.
struct Stamp {
    sent_at_us: u64,
    received_at: Instant,
}

fn micros_since(earlier: Instant, now: Instant) -> u64 {
    now.saturating_duration_since(earlier).as_micros() as u64
}

impl RoundTrip {
    pub(super) fn new(now: Instant) -> Self {
        Self { epoch: now, last_stamp: None, samples: [LONGEST; SAMPLES] }
    }

    pub(super) fn stamp(&self, batch: &mut wire::Batch, now: Instant) {
        batch.sent_at_us = 1 + micros_since(self.epoch, now);
        if let Some(stamp) = &self.last_stamp {
            batch.echo_us = stamp.sent_at_us.saturating_add(micros_since(stamp.received_at, now));
        }
    }

    pub(super) fn read(&mut self, node: NodeId, batch: &wire::Batch, cx: &mut Context) {
        if batch.sent_at_us != 0 {
            self.last_stamp = Some(Stamp { sent_at_us: batch.sent_at_us, received_at: cx.now });
        }
        if batch.echo_us != 0 {
            let clock = 1 + micros_since(self.epoch, cx.now);
            self.samples.rotate_right(1);
            self.samples[0] = Duration::from_micros(clock.saturating_sub(batch.echo_us));
            let time = self.samples.into_iter().fold(LONGEST, Duration::min);
            cx.out.event(Event::RoundTrip { node, time });
        }
    }
}
