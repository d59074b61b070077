//! Real switches under a steady load, with no faults, in simulated time.
//!
//! Links have a fixed delay and switches take no time, so the figures depend on the protocol alone,
//! and are the same on every machine.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::{
    Runs,
    level::LEVEL,
    peer::Batch,
    v1::{self as api, client_frame::Kind as Say, node_frame::Kind as Hear},
};
use trunkline_switch::{Config, Effect, Identity, Lane, Limits, Link, SessionId, Switch};

use crate::world::Dice;

const CLASS: &str = "work";

/// What a client takes to act on a frame.
const CLIENT_DELAY: Duration = Duration::from_micros(50);

/// A cluster, and the work that it is given.
#[derive(Debug, Clone)]
pub struct Scenario {
    /// How many one-slot workers each node has.
    pub workers: Vec<u32>,
    /// How many callers each node has. Each makes one call at a time.
    pub callers: Vec<u32>,
    pub round_trip: Duration,
    /// The mean time of a call's work. Each takes between half of it and one and a half.
    pub work: Duration,
    /// The mean time for which a caller rests between calls, drawn alike.
    pub rest: Duration,
    /// How long the load runs before it is measured, and then while it is.
    pub length: Duration,
    /// So many of the first nodes speak only level 1.
    pub old_nodes: usize,
    /// So many of the last nodes have workers that took a call of their own node, and never answer it.
    pub hung_nodes: usize,
}

/// What happened while a scenario was measured.
#[derive(Debug, Default)]
pub struct Figures {
    /// The calls that each node's callers had answered.
    pub calls: Vec<u64>,
    /// The frames that crossed a trunk, with each of a run counted.
    pub frames: u64,
    /// The part of their time for which the workers worked.
    pub utilization: f64,
    /// Of the whole run, the first calls included.
    pub slowest_call: Duration,
}

impl Figures {
    pub fn frames_per_call(&self) -> f64 {
        self.frames as f64 / self.calls.iter().sum::<u64>() as f64
    }

    /// The calls of the least served node, against the most. Nodes with no caller do not count.
    pub fn fairness(&self, scenario: &Scenario) -> f64 {
        let with_callers =
            self.calls.iter().zip(&scenario.callers).filter(|(_, callers)| **callers > 0);
        let each = with_callers.map(|(&calls, &callers)| calls as f64 / f64::from(callers));
        each.clone().fold(f64::MAX, f64::min) / each.fold(0.0, f64::max)
    }
}

enum Step {
    Batch { link: Link, batch: Arc<Batch> },
    Say(Say),
    Call,
    Tick,
}

struct Node {
    switch: Switch,
    session: SessionId,
    /// Where each of its links leads.
    far_ends: HashMap<Link, (usize, Link)>,
    tick_at: Option<Instant>,
    is_hung: bool,
}

struct Run<'a> {
    scenario: &'a Scenario,
    dice: Dice,
    now: Instant,
    nodes: Vec<Node>,
    /// What is to happen at which node, by time and then in the order in which it was caused.
    steps: BTreeMap<(Instant, u64), (usize, Step)>,
    last_number: u64,
    called_at: HashMap<u64, Instant>,
    figures: Figures,
}

impl Scenario {
    pub fn run(&self) -> Figures {
        let mut run = Run::new(self);
        run.link_all();
        // Heartbeats measure the round trips meanwhile.
        run.pass(Duration::from_millis(1200));
        for (node, &workers) in self.workers.iter().enumerate() {
            for process in 0..=workers {
                let (class, slots) = if process == 0 { ("", 0) } else { (CLASS, 1) };
                let request =
                    api::Materialize { process, class: class.into(), slots, ..Default::default() };
                run.schedule(Duration::ZERO, node, Step::Say(Say::Materialize(request)));
            }
        }
        run.pass(2 * self.round_trip + CLIENT_DELAY);
        for node in self.workers.len() - self.hung_nodes..self.workers.len() {
            run.nodes[node].is_hung = true;
            (0..self.workers[node]).for_each(|_| run.schedule(Duration::ZERO, node, Step::Call));
        }
        run.pass(CLIENT_DELAY);
        for (node, &callers) in self.callers.iter().enumerate() {
            for _ in 0..callers {
                let start = run.draw(self.work + self.rest);
                run.schedule(start, node, Step::Call);
            }
        }
        run.pass(self.length);
        run.figures.calls.fill(0);
        run.figures.frames = 0;
        run.pass(self.length);
        let calls = run.figures.calls.iter().sum::<u64>() as f64;
        let capacity =
            f64::from(self.workers.iter().sum::<u32>()) * self.length.div_duration_f64(self.work);
        Figures { utilization: calls / capacity, ..run.figures }
    }
}

fn name(node: usize) -> String {
    format!("n{node:03}")
}

impl<'a> Run<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let now = Instant::now();
        let size = scenario.workers.len();
        let rows = (0..size).map(|node| api::Node { name: name(node), ..Default::default() });
        let tables = api::Tables { nodes: rows.collect(), ..Default::default() };
        let node = |index| {
            let config = Config {
                node: name(index),
                incarnation: 1,
                cluster_id: "sim".into(),
                level: if index < scenario.old_nodes { 1 } else { LEVEL },
                limits: Limits::default(),
            };
            let mut switch = Switch::new(now, config);
            switch.set_tables(now, &tables);
            let session = switch.open_session(now, Identity::Admin).expect("nothing is draining");
            Node { switch, session, far_ends: HashMap::new(), tick_at: None, is_hung: false }
        };
        Self {
            scenario,
            dice: Dice::new(1),
            now,
            nodes: (0..size).map(node).collect(),
            steps: BTreeMap::new(),
            last_number: 0,
            called_at: HashMap::new(),
            figures: Figures { calls: vec![0; size], ..Figures::default() },
        }
    }

    fn link_all(&mut self) {
        for to in 0..self.nodes.len() {
            for (from, lane) in (0..to).flat_map(|from| Lane::ALL.map(|lane| (from, lane))) {
                let (near, hello) = self.nodes[from].switch.dial(self.now, &name(to), lane);
                let Ok((Some(far), answer)) = self.nodes[to].switch.accept(self.now, &hello) else {
                    panic!("a sound Hello was refused");
                };
                self.nodes[from].far_ends.insert(near, (to, far));
                self.nodes[to].far_ends.insert(far, (from, near));
                self.schedule(
                    Duration::ZERO,
                    from,
                    Step::Batch { link: near, batch: answer.into() },
                );
            }
        }
    }

    fn draw(&mut self, mean: Duration) -> Duration {
        mean.mul_f64((500 + self.dice.below(1001)) as f64 / 1000.0)
    }

    fn schedule(&mut self, after: Duration, node: usize, step: Step) {
        self.last_number += 1;
        self.steps.insert((self.now + after, self.last_number), (node, step));
    }

    fn pass(&mut self, time: Duration) {
        let until = self.now + time;
        (0..self.nodes.len()).for_each(|node| self.carry_out_effects(node));
        while let Some(next) = self.steps.first_entry().filter(|next| next.key().0 <= until) {
            let ((at, _), (node, step)) = next.remove_entry();
            self.now = at;
            self.take_step(node, step);
            self.carry_out_effects(node);
        }
        self.now = until;
    }

    fn take_step(&mut self, index: usize, step: Step) {
        let node = &mut self.nodes[index];
        let frame = match step {
            Step::Batch { link, batch } => {
                let batch = Arc::unwrap_or_clone(batch);
                return node.switch.link_batch(self.now, link, batch).expect("no link breaks");
            }
            Step::Tick => {
                node.tick_at.take_if(|at| *at <= self.now);
                return node.switch.tick(self.now);
            }
            Step::Say(frame) => frame,
            Step::Call => {
                self.last_number += 1;
                self.called_at.insert(self.last_number, self.now);
                Say::Send(api::Send {
                    id: self.last_number,
                    to: CLASS.into(),
                    ..Default::default()
                })
            }
        };
        let frames = vec![api::ClientFrame { kind: Some(frame) }];
        node.switch
            .client_frames(self.now, node.session, frames)
            .expect("the client keeps the protocol");
    }

    fn carry_out_effects(&mut self, index: usize) {
        while let Some(effect) = self.nodes[index].switch.next_effect() {
            match effect {
                Effect::Link(link) => self.transmit(index, link),
                Effect::Session(session) => {
                    while let Some(frames) = self.nodes[index].switch.take_frames(self.now, session)
                    {
                        frames
                            .into_iter()
                            .filter_map(|frame| frame.kind)
                            .for_each(|frame| self.hear(index, frame));
                    }
                }
                _ => {}
            }
        }
        let node = &mut self.nodes[index];
        let due = node.switch.wake_at();
        if node.tick_at.is_none_or(|at| due < at) {
            node.tick_at = Some(due);
            self.schedule(due.saturating_duration_since(self.now), index, Step::Tick);
        }
    }

    fn transmit(&mut self, index: usize, link: Link) {
        let (to, far_end) = self.nodes[index].far_ends[&link];
        while let Ok(Some(batch)) = self.nodes[index].switch.take_batch(self.now, link) {
            batch.frames.iter().for_each(|run| run.clone().for_each(|_| self.figures.frames += 1));
            self.schedule(self.scenario.round_trip / 2, to, Step::Batch { link: far_end, batch });
        }
    }

    fn hear(&mut self, node: usize, frame: Hear) {
        match frame {
            Hear::Deliver(_) if self.nodes[node].is_hung => {}
            Hear::Deliver(deliver) => {
                let reply =
                    api::Reply { delivery: deliver.delivery, offer: true, ..Default::default() };
                let work = self.draw(self.scenario.work);
                self.schedule(CLIENT_DELAY + work, node, Step::Say(Say::Reply(reply)));
            }
            Hear::Answered(answer) => {
                let called_at =
                    self.called_at.remove(&answer.id).expect("each call is answered once");
                self.figures.calls[node] += 1;
                self.figures.slowest_call = self.figures.slowest_call.max(self.now - called_at);
                let rest = self.draw(self.scenario.rest);
                self.schedule(CLIENT_DELAY + rest, node, Step::Call);
            }
            Hear::Failed(failed) => panic!("a call failed: {failed:?}"),
            _ => {}
        }
    }
}
