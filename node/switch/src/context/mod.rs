//! What a part is lent for one call, and the output in which it answers.
//!
//! No part calls another. It changes its own state, and adds to the [`Output`]. The switch then
//! passes each event to the parts that it concerns. So a part's test needs only a context, and reads
//! the same output that the switch would.

#[cfg(test)]
pub(crate) mod fixture;

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    v1::{self as api, Failure, node_frame},
};

use crate::{
    base::{
        AccountId, ClassId, Config, DeliveryId, EndId, HERE, Instance, Lane, LaunchId, Link,
        NodeId, Op, OpKey, Outcome, Process, Right, SessionId, check,
    },
    budget::Budget,
    catalog::Catalog,
};

/// Something for the driver to do.
#[derive(Debug)]
pub enum Effect {
    /// The session has frames to take; or, if it is a dispatcher's, messages are wanted of it.
    Session(SessionId),
    /// The link has a batch to take.
    Link(Link),
    /// Close the link's connection.
    LinkEnded(Link),
    /// Start the class's command, and later call `Switch::launch_ended` once.
    Launch { launch: u64, class: Arc<api::Class> },
    /// End what was started.
    Stop { launch: u64 },
    /// There are messages for the journal to take.
    Postings,
    /// Record a span that is over.
    Span(Box<api::Span>),
    /// Log that a client lacked a right.
    Refused(Failure),
    /// Tell the operator how the trunk to a node has changed.
    Trunk { node: Arc<str>, news: &'static str, healthy: bool },
}

/// Something that one part has decided, and that others must act on.
/// Frames are large and an event is moved several times, so they are boxed.
#[derive(Debug)]
pub(crate) enum Event {
    /// A frame for a process's client.
    ToProcess {
        session: SessionId,
        process: Instance,
        frame: Box<api::NodeFrame>,
    },
    /// A frame for another node.
    ToNode {
        node: NodeId,
        lane: Lane,
        frame: Box<wire::Frame>,
    },
    /// A process took a one-way message or an alarm. Neighbours of these share one frame.
    Took {
        key: OpKey,
        lane: Lane,
        by: Arc<str>,
    },
    /// A send is over.
    Ended {
        op: Box<Op>,
        outcome: Outcome,
    },
    /// A delivery will get no reply. There is no failure if its process declined it.
    DeliveryFailed {
        delivery: DeliveryId,
        failure: Option<Failure>,
    },
    /// A process that this node started has become busy or idle, or has begun to stop.
    Activity(Arc<Process>),
    /// A session's client has fallen behind with its reading, or has caught up.
    Clogged {
        session: SessionId,
        clogged: bool,
    },
    /// A pool wants a process to finish its work and stop.
    Retire {
        process: Instance,
        reason: &'static str,
    },
    /// A command is being started, for a message with this context if there is one.
    Launching {
        launch: LaunchId,
        class: ClassId,
        traceparent: String,
    },
    /// Its first process has attached, or it has failed to start.
    Launched {
        launch: LaunchId,
        class: ClassId,
        failure: Option<Failure>,
    },
    /// The far end of a connection asks to be replaced, so this end must be offered anew.
    HandOver {
        end: EndId,
        request: Box<api::HandOver>,
    },
    /// An end is gone, so its offer to a new process must be withdrawn.
    HandOverCancelled(EndId),
    TrunkBegan {
        node: NodeId,
        incarnation: u64,
    },
    /// Every lane of a trunk now has a link, or one has lost its link.
    TrunkLinked {
        node: NodeId,
        linked: bool,
    },
    TrunkEnded {
        node: NodeId,
        news: &'static str,
    },
    RoundTrip {
        node: NodeId,
        time: Duration,
    },
}

/// A frame that this node has yet to handle.
#[derive(Debug)]
pub(crate) struct Inbound {
    pub(crate) from: NodeId,
    pub(crate) frame: Box<Kind>,
}

/// All that the parts have asked for, and that has not yet been done.
#[derive(Default)]
pub(crate) struct Output {
    pub(crate) events: VecDeque<Event>,
    /// Mostly frames from this node to itself.
    pub(crate) inbound: VecDeque<Inbound>,
    /// Classes to review at the end of the input. That is where the work is done that would cost
    /// too much for each message.
    pub(crate) changed: BTreeSet<ClassId>,
    pub(crate) effects: VecDeque<Effect>,
}

/// What the switch owns on behalf of all parts.
pub(crate) struct Shared {
    pub(crate) now: Instant,
    pub(crate) catalog: Catalog,
    pub(crate) budget: Budget,
    pub(crate) out: Output,
}

/// A part's view of that.
pub(crate) struct Context<'a> {
    pub(crate) now: Instant,
    pub(crate) catalog: &'a Catalog,
    pub(crate) budget: &'a mut Budget,
    pub(crate) out: &'a mut Output,
}

impl Shared {
    pub(crate) fn new(now: Instant, config: &Config) -> Self {
        let catalog = Catalog::new(config);
        Self { now, catalog, budget: Budget::new(config), out: Output::default() }
    }

    pub(crate) fn lend(&mut self) -> Context<'_> {
        let Self { now, catalog, budget, out } = self;
        Context { now: *now, catalog, budget, out }
    }
}

impl Context<'_> {
    /// Checks a user's right, and reports a refusal for the log.
    pub(crate) fn require(&mut self, account: AccountId, right: Right<'_>) -> Result<(), Failure> {
        check(self.budget.user(account), right).inspect_err(|failure| self.out.log_refusal(failure))
    }

    /// Sends a frame to every node, this one included.
    pub(crate) fn broadcast(&mut self, frame: &Kind) {
        for node in self.catalog.nodes() {
            self.out.send(node, frame.clone());
        }
    }
}

impl Output {
    pub(crate) fn event(&mut self, event: Event) {
        self.events.push_back(event);
    }

    pub(crate) fn effect(&mut self, effect: Effect) {
        self.effects.push_back(effect);
    }

    pub(crate) fn review(&mut self, class: ClassId) {
        self.changed.insert(class);
    }

    /// Sends a frame on the lane of messages.
    #[inline]
    pub(crate) fn send(&mut self, node: NodeId, frame: Kind) {
        self.send_on(Lane::Messages, node, frame);
    }

    #[inline]
    pub(crate) fn send_on(&mut self, lane: Lane, node: NodeId, frame: Kind) {
        match node {
            HERE => self.inbound.push_back(Inbound { from: HERE, frame: Box::new(frame) }),
            _ => {
                let frame = Box::new(wire::Frame { kind: Some(frame) });
                self.event(Event::ToNode { node, lane, frame });
            }
        }
    }

    /// Tells an op's origin that it has failed here.
    pub(crate) fn send_failed(&mut self, lane: Lane, key: OpKey, failure: Failure) {
        let failed = wire::Failed { op: key.op, failure: Some(failure) };
        self.send_on(lane, key.origin, Kind::Failed(failed));
    }

    /// Gives a frame to a process's client.
    #[inline]
    pub(crate) fn tell(&mut self, to: &Process, frame: node_frame::Kind) {
        let frame = Box::new(api::NodeFrame { kind: Some(frame) });
        self.event(Event::ToProcess { session: to.session, process: to.instance, frame });
    }

    /// Fails one of a process's requests, by the client's own number for it.
    pub(crate) fn tell_failed(&mut self, to: &Process, id: u64, failure: Failure) {
        self.tell(to, node_frame::Kind::Failed(api::Failed { id, failure: Some(failure) }));
    }

    pub(crate) fn log_refusal(&mut self, failure: &Failure) {
        // A flood of refusals in one batch is one piece of news.
        if !matches!(self.effects.back(), Some(Effect::Refused(last)) if last == failure) {
            self.effect(Effect::Refused(failure.clone()));
        }
    }
}
