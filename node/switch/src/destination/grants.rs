//! The demands of origins for one class, and whose turn is next.
//!
//! The origin whose oldest message has waited longest goes first. An origin reports that wait only
//! with a demand. Until its next, its oldest message is taken to be the same one, and so to grow older.
//!
//! When every node is busy, it is cheapest for each to serve its own callers. So two things count
//! against an origin that has workers of its own, while this node has messages waiting too:
//!
//! - It must have waited longer than they have, by the [`tolerance`].
//! - Its own workers may be keeping up, and then its oldest message is not growing older. So it is
//!   *trusted*: the longer it has been found no worse off than this node, the longer it goes unasked.
//!   If its workers fall far behind meanwhile, it says so by itself. Trust counts only where the
//!   work is short or the backlog deep. Elsewhere the order matters more than the cost of a trunk.

use std::{
    cmp::Reverse,
    time::{Duration, Instant},
};

use rustc_hash::FxHashMap;
use trunkline_proto::peer as wire;

use super::pace::Pace;
use crate::{
    base::{ClassId, HERE, NodeId, Widening},
    catalog::Catalog,
    context::Context,
};

/// This node's own messages are preferred by this part of their wait, and at least by this time.
const TOLERANCE_DIVISOR: u32 = 32;
const LEAST_TOLERANCE: Duration = Duration::from_millis(3);

/// The longest for which an origin is taken to keep up, without asking it.
const LONGEST_TRUST: Duration = Duration::from_secs(1);

/// An origin that has waited twice as long as this node, and this much more, has not merely stalled.
const FAR_BEHIND: Duration = Duration::from_millis(50);

/// Trust counts if a message takes less than this, or waits for this many others in each slot.
const SHORT_WORK: Duration = Duration::from_millis(3);
const DEEP_BACKLOG: u32 = 8;

/// This node's own callers count as busy for so long after they last had a message waiting.
const OWN_BACKLOG_MEMORY: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Grants {
    claims: Vec<Claim>,
    /// The trust of origins that have no claim now. A backlog that runs dry for a moment loses none.
    past_trust: FxHashMap<NodeId, Duration>,
    /// When this node last had a message of its own waiting.
    own_backlog_at: Option<Instant>,
    /// The size of the oldest message in the last demand that had one.
    message_size: usize,
    /// The context of the last message for which a process was asked.
    pub(super) traceparent: String,
    /// The spreading of the news that there is room.
    news: Option<Widening>,
}

/// What one origin has asked for, and been given. With nothing of either, it is only subscribed.
struct Claim {
    origin: NodeId,
    /// Its last demand, less the transfers since.
    waiting: u32,
    starts: u32,
    /// How long its oldest message had waited, and when it said so.
    age: Duration,
    reported_at: Instant,
    /// That demand was for something.
    has_backlog: bool,
    /// It is another node, and has slots of the class itself.
    has_own_workers: bool,
    /// For how long after a report its wait is taken not to grow.
    trust: Duration,
    /// Grants that it has neither used nor given back.
    granted: u32,
    /// `Returned` frames that it has not confirmed. It gets nothing meanwhile.
    unconfirmed_returns: u32,
}

/// What origins want of the slots. One that is out of reach holds none that another could use.
#[derive(Default, Clone, Copy)]
pub(super) struct Contention {
    /// Grants that are outstanding.
    pub(super) granted: u64,
    /// Some origin could fill more.
    pub(super) is_unmet: bool,
}

/// By how much this node's own messages are preferred, given how long they have waited.
fn tolerance(own_wait: Duration) -> Duration {
    LEAST_TOLERANCE.max(own_wait / TOLERANCE_DIVISOR)
}

impl Claim {
    fn is_unmet(&self) -> bool {
        self.waiting > self.granted && self.unconfirmed_returns == 0
    }

    fn is_only_subscribed(&self) -> bool {
        self.waiting == 0 && self.granted == 0 && self.unconfirmed_returns == 0
    }

    /// How long its first message without a grant has waited, if its messages came at even intervals.
    fn wait(&self, now: Instant) -> Duration {
        let age = match self.granted {
            0 => self.age,
            granted => self.age * self.waiting.saturating_sub(granted) / self.waiting.max(1),
        };
        age + now.saturating_duration_since(self.reported_at)
    }

    /// The wait by which it competes, given that of this node's own messages.
    fn priority(&self, own_wait: Option<Duration>, trust_counts: bool, now: Instant) -> Duration {
        let Some(own_wait) = own_wait.filter(|_| self.has_own_workers) else {
            return self.wait(now);
        };
        let trust = if trust_counts { self.trust } else { Duration::ZERO };
        self.wait(now).saturating_sub(tolerance(own_wait) + trust)
    }

    /// Weighs a new report of its wait. One bad report may be a moment's stall, so it only halves the trust.
    fn update_trust(&mut self, age: Duration, own_wait: Option<Duration>, now: Instant) {
        let Some(own_wait) = own_wait.filter(|_| self.has_own_workers && self.has_backlog) else {
            return;
        };
        self.trust = if age <= own_wait + tolerance(own_wait) {
            LONGEST_TRUST.min(self.trust + now.saturating_duration_since(self.reported_at))
        } else if age <= 2 * own_wait + FAR_BEHIND {
            self.trust / 2
        } else {
            Duration::ZERO
        };
    }
}

impl Grants {
    fn claim(&mut self, origin: NodeId, now: Instant) -> &mut Claim {
        let index = self.claims.iter().position(|claim| claim.origin == origin);
        let index = index.unwrap_or_else(|| {
            self.claims.push(Claim {
                origin,
                waiting: 0,
                starts: 0,
                age: Duration::ZERO,
                reported_at: now,
                has_backlog: false,
                has_own_workers: false,
                trust: self.past_trust.remove(&origin).unwrap_or_default(),
                granted: 0,
                unconfirmed_returns: 0,
            });
            self.claims.len() - 1
        });
        &mut self.claims[index]
    }

    /// How long this node's own oldest message has waited, if one does.
    fn own_wait(&self, now: Instant) -> Option<Duration> {
        let own = self.claims.iter().find(|claim| claim.origin == HERE);
        own.filter(|claim| claim.is_unmet()).map(|claim| claim.wait(now))
    }

    pub(super) fn on_demand(
        &mut self,
        origin: NodeId,
        class: ClassId,
        demand: wire::Demand,
        cx: &Context,
    ) {
        let age = Duration::from_micros(demand.age_us) + cx.catalog.node(origin).answer_time / 2;
        let own_wait = self.own_wait(cx.now);
        let claim = self.claim(origin, cx.now);
        claim.update_trust(age, own_wait, cx.now);
        claim.waiting = demand.waiting;
        claim.has_backlog = demand.waiting > 0;
        claim.starts = demand.starts;
        claim.age = age;
        claim.reported_at = cx.now;
        claim.has_own_workers =
            origin != HERE && cx.catalog.class(class).stock_at(origin).slots > 0;
        claim.granted = claim.granted.saturating_sub(demand.unused_grants);
        claim.unconfirmed_returns = claim.unconfirmed_returns.saturating_sub(demand.returns_seen);
        if demand.waiting > 0 {
            self.message_size = demand.size as usize;
            if origin == HERE {
                self.own_backlog_at = Some(cx.now);
            }
        }
        if !demand.traceparent.is_empty() {
            self.traceparent = demand.traceparent;
        }
    }

    /// A transfer has used one of an origin's grants.
    pub(super) fn on_used(&mut self, origin: NodeId, now: Instant) {
        let claim = self.claim(origin, now);
        claim.granted = claim.granted.saturating_sub(1);
        claim.waiting = claim.waiting.saturating_sub(1);
        claim.starts = claim.starts.saturating_sub(1);
    }

    pub(super) fn on_returned(&mut self, origin: NodeId, now: Instant) {
        self.claim(origin, now).unconfirmed_returns += 1;
    }

    pub(super) fn awaits_confirmation(&self, origin: NodeId) -> bool {
        self.claims.iter().any(|claim| claim.origin == origin && claim.unconfirmed_returns > 0)
    }

    pub(super) fn forget(&mut self, origin: NodeId) {
        self.claims.retain(|claim| claim.origin != origin);
    }

    /// How many origins have a demand or a subscription.
    pub(super) fn origins(&self) -> usize {
        self.claims.len()
    }

    /// Whether this node's own callers want its slots, even if none has a message waiting just now.
    pub(super) fn has_busy_callers(&self, now: Instant) -> bool {
        self.own_backlog_at.is_some_and(|at| now < at + OWN_BACKLOG_MEMORY)
    }

    pub(super) fn message_size(&self) -> usize {
        self.message_size
    }

    fn active<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = &'a Claim> {
        self.claims
            .iter()
            .filter(|claim| !claim.is_only_subscribed() && catalog.is_up(claim.origin))
    }

    pub(super) fn contention(&self, except: Option<NodeId>, catalog: &Catalog) -> Contention {
        let mut contention = Contention::default();
        for claim in self.active(catalog).filter(|claim| Some(claim.origin) != except) {
            contention.granted += u64::from(claim.granted);
            contention.is_unmet |= claim.is_unmet();
        }
        contention
    }

    /// How many messages count on this node to start a process, and have no grant.
    pub(super) fn starts(&self, catalog: &Catalog) -> usize {
        self.active(catalog).map(|claim| claim.starts.saturating_sub(claim.granted) as usize).sum()
    }

    /// The longest that an origin with a demand takes to fill a grant.
    pub(super) fn answer_time(&self, catalog: &Catalog) -> Duration {
        self.active(catalog)
            .map(|claim| catalog.node(claim.origin).answer_time)
            .max()
            .unwrap_or_default()
    }

    /// Makes one grant, to the origin whose turn it is. Returns that origin.
    pub(super) fn grant(&mut self, pace: &Pace, now: Instant, catalog: &Catalog) -> Option<NodeId> {
        let own_wait = self.own_wait(now);
        let trust_counts = own_wait
            .is_some_and(|wait| pace.is_quicker_than(SHORT_WORK.max(wait / DEEP_BACKLOG), now));
        let unmet =
            self.claims.iter_mut().filter(|claim| claim.is_unmet() && catalog.is_up(claim.origin));
        let next = unmet.max_by_key(|claim| {
            (claim.priority(own_wait, trust_counts, now), claim.origin == HERE)
        })?;
        next.granted += 1;
        Some(next.origin)
    }

    /// The origins that only wait to hear of room.
    pub(super) fn subscribers(&self) -> impl Iterator<Item = NodeId> {
        self.claims.iter().filter(|claim| claim.is_only_subscribed()).map(|claim| claim.origin)
    }

    /// Of the subscribers for which there is room, chooses those to tell now. The latest to have spoken
    /// come first, since they are the likeliest to have a message waiting.
    pub(super) fn end_subscriptions(
        &mut self,
        mut origins: Vec<NodeId>,
        now: Instant,
        catalog: &Catalog,
    ) -> Vec<NodeId> {
        let Some(round) = origins.iter().map(|&origin| catalog.node(origin).answer_time).max()
        else {
            self.news = None;
            return origins;
        };
        // Telling this node's own origin costs no frame, so that does not wait for a round.
        let width = self.news.get_or_insert(Widening::new(now)).advance(now, round)
            + usize::from(origins.contains(&HERE));
        if origins.len() <= width {
            self.news = None;
        } else {
            origins.sort_by_cached_key(|&origin| {
                (origin != HERE, Reverse(self.claim(origin, now).reported_at))
            });
            origins.truncate(width);
        }
        let ended = self.claims.extract_if(.., |claim| origins.contains(&claim.origin));
        self.past_trust.extend(ended.map(|claim| (claim.origin, claim.trust)));
        origins
    }

    /// When more subscribers are to be told, if any are left.
    pub(super) fn next_news_at(&self) -> Option<Instant> {
        self.news.map(|news| news.next_round_at)
    }
}
