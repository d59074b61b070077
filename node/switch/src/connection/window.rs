//! An end's window: what is reserved for it, and how that follows the link.
//!
//! A window has a *base*, which is its fair share of the node's memory. On a long link it is
//! *stretched* beyond that. It opens as wide as a fast link of that length would need, since a short
//! transfer would be over before it had grown. From then on it follows what is acknowledged in a round
//! trip, if its client can be told.

use std::time::{Duration, Instant};

use crate::{
    base::{AccountId, Meter, saturate},
    budget::Budget,
};

/// No base is larger. It is enough for any link within one site.
pub(super) const LARGEST_BASE: u32 = 2 << 20;

/// A link that holds no more than this is short, and no window is stretched for it.
const SHORT_LINK_BYTES: u32 = 1 << 20;

/// The bytes a second for which a window opens: about what one core can seal and copy.
const OPENING_RATE: f64 = 400e6;

/// A stretched window is reviewed this often, and shrinks if it has been less than half used.
pub(super) const REVIEW_EVERY: Duration = Duration::from_secs(2);

pub(super) struct Window {
    account: AccountId,
    base: u32,
    stretch: u32,
    /// What its client has last been told. What is reserved stays larger until the blocks fit this.
    told: u32,
    /// The client has yet to answer that.
    awaits_answer: bool,
    /// The most that it may grow to. Zero if it never changes.
    widest: u32,
    meter: Meter,
    /// The most that it has needed since its last review.
    needed: u32,
}

/// The window that a fast link with this answer time needs, or zero if the link is short.
pub(super) fn opening_bytes(answer_time: Duration) -> u32 {
    let bytes = (OPENING_RATE * answer_time.as_secs_f64()) as u32;
    if bytes > SHORT_LINK_BYTES { bytes } else { 0 }
}

impl Window {
    /// Takes over a base that has been reserved, and stretches it towards `wanted` as far as there is room.
    pub(super) fn new(account: AccountId, base: u32, wanted: u32, budget: &mut Budget) -> Self {
        let stretch = wanted.saturating_sub(base).min(budget.most_stretch(account, 0));
        budget.restretch(account, 0, stretch);
        Self {
            account,
            base,
            stretch,
            told: base + stretch,
            awaits_answer: false,
            widest: 0,
            meter: Meter::default(),
            needed: 0,
        }
    }

    /// What is reserved, and so what may be unacknowledged.
    pub(super) fn bytes(&self) -> u32 {
        self.base + self.stretch
    }

    /// The least that it can become, if it can change.
    pub(super) fn least(&self) -> Option<u32> {
        (self.widest > 0).then_some(self.base)
    }

    /// Whether it has anything to give back.
    pub(super) fn needs_reviews(&self) -> bool {
        self.widest > 0 && self.stretch > 0
    }

    /// Settles on what the two ends have agreed, before the client is told of it.
    pub(super) fn open(&mut self, bytes: u32, widest: u32, budget: &mut Budget) {
        self.reserve(bytes, budget);
        budget.release_window(self.account, self.base.saturating_sub(bytes));
        self.base = self.base.min(bytes);
        self.told = bytes;
        self.widest = widest;
    }

    /// The other end has a new holder, which takes no more than this. It may have to take what is open.
    pub(super) fn limit(&mut self, widest: u32) {
        self.widest = self.widest.min(widest.max(self.base));
    }

    pub(super) fn release(&self, budget: &mut Budget) {
        budget.release_window(self.account, self.base);
        budget.restretch(self.account, self.stretch, 0);
    }

    fn reserve(&mut self, bytes: u32, budget: &mut Budget) {
        let stretch = bytes.saturating_sub(self.base);
        budget.restretch(self.account, self.stretch, stretch);
        self.stretch = stretch;
    }

    /// The nearest to `wanted` that it may be now.
    fn nearest(&self, wanted: u32, budget: &Budget) -> u32 {
        let most = self.base.saturating_add(budget.most_stretch(self.account, self.stretch));
        wanted.min(most).min(self.widest).max(self.base)
    }

    fn tell(&mut self, bytes: u32) -> u32 {
        self.awaits_answer = true;
        self.told = bytes;
        bytes
    }

    /// Counts acknowledged bytes. Gives a wider window to tell the client of, if they call for one.
    pub(super) fn on_acknowledged(
        &mut self,
        bytes: usize,
        answer_time: Duration,
        budget: &mut Budget,
        now: Instant,
    ) -> Option<u32> {
        let needed =
            saturate(self.meter.count(bytes, answer_time, now).filter(|_| self.widest > 0)?);
        self.needed = self.needed.max(needed);
        let wider = self.nearest(needed, budget);
        // On a short link a wider window would only make others wait behind it.
        let is_short = opening_bytes(answer_time) == 0;
        if is_short || self.awaits_answer || wider <= self.told.saturating_add(self.told / 4) {
            return None;
        }
        self.reserve(wider.max(self.bytes()), budget);
        Some(self.tell(wider))
    }

    /// Gives a narrower window to tell the client of, if this one is unused or more than its share.
    pub(super) fn review(&mut self, unacknowledged: usize, budget: &mut Budget) -> Option<u32> {
        let needed = std::mem::take(&mut self.needed);
        if self.awaits_answer {
            return None;
        }
        self.give_back(unacknowledged, budget);
        let narrower =
            self.nearest(if needed < self.told / 2 { needed } else { self.told }, budget);
        (narrower < self.told).then(|| self.tell(narrower))
    }

    /// The client keeps to the window that it names, from here on.
    pub(super) fn on_answer(&mut self, bytes: u32, unacknowledged: usize, budget: &mut Budget) {
        if self.awaits_answer && bytes == self.told {
            self.awaits_answer = false;
            self.give_back(unacknowledged, budget);
        }
    }

    fn give_back(&mut self, unacknowledged: usize, budget: &mut Budget) {
        self.reserve(self.told.max(saturate(unacknowledged)), budget);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::fixture::Fixture;

    const MIB: u32 = 1 << 20;
    const ROUND_TRIP: Duration = Duration::from_millis(100);

    fn open(fixture: &mut Fixture, wanted: u32) -> Window {
        let (account, cx) = (fixture.process().account, fixture.cx());
        cx.budget.reserve_window(account, MIB).unwrap();
        let mut window = Window::new(account, MIB, wanted, cx.budget);
        window.open(window.bytes(), u32::MAX, cx.budget);
        window
    }

    /// Sends for a second, over a link that holds so many bytes in a round trip.
    fn send(window: &mut Window, fixture: &mut Fixture, link_bytes: u32) {
        for _ in 0..10 {
            fixture.pass_ms(100);
            let (cx, sent) = (fixture.cx(), window.told.min(link_bytes) as usize);
            if let Some(wider) = window.on_acknowledged(sent, ROUND_TRIP, cx.budget, cx.now) {
                window.on_answer(wider, sent, cx.budget);
            }
        }
    }

    #[test]
    fn a_window_grows_to_fit_its_link_and_shrinks_once_that_is_unused() {
        let mut fixture = Fixture::new();
        let mut window = open(&mut fixture, 0);
        send(&mut window, &mut fixture, 4 * MIB);
        assert_eq!(window.bytes(), 8 * MIB);
        let budget = &mut fixture.shared.budget;
        assert_eq!(window.review(0, budget), None);
        assert_eq!(window.review(0, budget), Some(MIB));

        // Blocks may be on their way until the client answers, and are kept until they are acknowledged.
        assert_eq!(budget.memory(), 8 * MIB as usize);
        window.on_answer(MIB, 3 * MIB as usize, budget);
        assert_eq!(budget.memory(), 3 * MIB as usize);
        assert_eq!(window.review(0, budget), None);
        assert!(!window.needs_reviews());
        window.release(budget);
        assert_eq!(budget.memory(), 0);
    }

    #[test]
    fn windows_that_would_grow_without_end_come_to_share_a_sixth_of_the_budget() {
        let mut fixture = Fixture::new();
        let mut windows = [(); 4].map(|()| open(&mut fixture, u32::MAX));
        let all = fixture.shared.budget.limits().stretch_bytes();
        for _ in 0..4 {
            for window in &mut windows {
                send(window, &mut fixture, u32::MAX);
                let budget = &mut fixture.shared.budget;
                if let Some(narrower) = window.review(0, budget) {
                    window.on_answer(narrower, 0, budget);
                }
                assert!(budget.memory() <= 4 * MIB as usize + all);
            }
        }
        assert!(windows.iter().all(|window| window.stretch as usize > all / 6));
    }
}
