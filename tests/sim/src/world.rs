//! The simulated cluster, and what may happen to it next.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use trunkline_proto::{
    level::{FIRST_LEVEL, LEVEL},
    v1 as api,
};
use trunkline_switch::{Amount, Config, Effect, Identity, Limits, Switch};

use crate::{
    Broken, Checked, Plant, Tally, client::Client, ensure, history::History, network::Network,
};

const STEPS: usize = 2500;

/// Served only by hand: one has no row, and one a row without a command.
pub(crate) const ROWLESS: &str = "rowless";
pub(crate) const MANUAL: &str = "manual";
/// Started on demand.
pub(crate) const POOLED: [&str; 2] = ["pooled", "spare"];
pub(crate) const POOL_MAX: u32 = 2;
/// The first two nodes.
pub(crate) const LID: &str = "east";

pub(crate) struct Dice(Xoshiro256PlusPlus);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        self.0.random_range(0..bound)
    }

    pub(crate) fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub(crate) fn pick<T: Copy>(&mut self, items: &[T]) -> T {
        items[self.below(items.len())]
    }

    pub(crate) fn any<T>(&mut self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items: Vec<T> = items.into_iter().collect();
        (!items.is_empty()).then(|| items.swap_remove(self.below(items.len())))
    }
}

pub(crate) struct Node {
    pub(crate) name: String,
    pub(crate) incarnation: u64,
    /// None while it is down.
    pub(crate) switch: Option<Switch>,
    pub(crate) launches: BTreeMap<u64, Launch>,
    /// Its tables are not the latest.
    pub(crate) lagging: bool,
}

pub(crate) struct Launch {
    class: String,
    client: Option<usize>,
    stopped: bool,
}

pub(crate) struct World {
    pub(crate) dice: Dice,
    pub(crate) born: Instant,
    pub(crate) now: Instant,
    pub(crate) limits: Limits,
    pub(crate) tables: api::Tables,
    pub(crate) nodes: Vec<Node>,
    pub(crate) network: Network,
    pub(crate) clients: BTreeMap<usize, Client>,
    pub(crate) history: History,
    pub(crate) plant: Option<Plant>,
    pub(crate) verbose: bool,
    /// A node that starts may speak only the first level, as one does that has not been upgraded.
    is_mixed: bool,
    /// A fault strikes one step in so many.
    fault_odds: usize,
    pub(crate) last_fault_at: Instant,
    /// Commands start, and processes answer, as they should.
    pub(crate) mending: bool,
}

impl World {
    pub(crate) fn new(seed: u64, plant: Option<Plant>, verbose: bool) -> Self {
        let mut dice = Dice::new(seed);
        let mut amount = |counts: &[usize]| Amount {
            count: dice.pick(counts),
            bytes: dice.pick(&[6 << 10, 32 << 10]),
        };
        let limits = Limits {
            body_bytes: 4 << 10,
            pending: amount(&[4, 16, 64]),
            inbox: amount(&[1, 2, 8]),
            held: amount(&[2, 8, 64]),
            memory_bytes: dice.pick(&[256 << 10, 1 << 20]),
            connections: 4,
            launches: dice.pick(&[1, 3, 8]),
            inactive_after: Duration::from_secs(5),
            ..Limits::default()
        };
        let names: Vec<_> =
            (1..=dice.pick(&[2, 2, 3, 3, 4, 4, 7])).map(|number| format!("n{number}")).collect();
        let class = |name: &str| api::Class { name: name.into(), ..api::Class::default() };
        let mut classes = vec![class(MANUAL)];
        classes.extend(POOLED.map(|name| api::Class {
            command: vec!["work".into()],
            call: vec!["*".into()],
            on: dice.pick(&["", "", LID, "n2"]).into(),
            max: Some(POOL_MAX),
            min_idle: (limits.launches > 1 && dice.one_in(3)).into(),
            max_idle: Some(dice.pick(&[1, 2])),
            idle_timeout_ms: Some(dice.pick(&[50, 2000])),
            start_timeout_ms: Some(1500),
            ..class(name)
        }));
        let tables = api::Tables {
            nodes: names
                .iter()
                .map(|name| api::Node { name: name.clone(), ..api::Node::default() })
                .collect(),
            lids: vec![api::Lid { name: LID.into(), nodes: names[..2].into(), disabled: false }],
            classes,
            ..api::Tables::default()
        };
        let node = |name| Node {
            name,
            incarnation: 0,
            switch: None,
            launches: BTreeMap::new(),
            lagging: false,
        };
        let now = Instant::now();
        Self {
            fault_odds: dice.pick(&[usize::MAX, 600, 200, 60]),
            is_mixed: dice.one_in(4),
            dice,
            born: now,
            last_fault_at: now,
            now,
            limits,
            tables,
            nodes: names.into_iter().map(node).collect(),
            network: Network::default(),
            clients: BTreeMap::new(),
            history: History::default(),
            plant,
            verbose,
            mending: false,
        }
    }

    pub(crate) fn run(mut self) -> Result<Tally, Broken> {
        for node in 0..self.nodes.len() {
            self.start(node)?;
        }
        if !self.dice.one_in(4) {
            self.audit()?;
        }
        for _ in 0..STEPS {
            self.step()?;
        }
        self.finish()?;
        Ok(self.history.tally)
    }

    fn step(&mut self) -> Checked {
        if self.dice.one_in(self.fault_odds) {
            return self.fault();
        }
        let node = self.dice.below(self.nodes.len());
        let client = self.dice.any(self.clients.keys().copied());
        match (self.dice.below(400), client) {
            (0, _) => self.audit(),
            (1, _) => self.change_tables(),
            (2..=3, _) => self.mend(),
            (4..=9, _) | (_, None) => self.add_client(node),
            (10, _) => self.add_dispatcher(node),
            (11..=13, _) => self.catch_up(node),
            (14..=23, _) => self.run_launch(node),
            (24..=39, _) => {
                let milliseconds = self.dice.pick(&[0, 1, 1, 5, 5, 20, 100, 400]);
                self.pass(Duration::from_millis(milliseconds))
            }
            (40..=179, _) => self.network_step(),
            (180..=289, Some(client)) => self.exchange(client).map(drop),
            (_, Some(client)) => self.act(client),
        }
    }

    pub(crate) fn note(&self, what: impl FnOnce() -> String) {
        if self.verbose {
            println!("{:>9.3} {}", (self.now - self.born).as_secs_f64(), what());
        }
    }

    /// Gives a node's switch one input, and carries out the effects. None if the node is down.
    pub(crate) fn with<T>(
        &mut self,
        index: usize,
        input: impl FnOnce(&mut Switch, Instant) -> T,
    ) -> Result<Option<T>, Broken> {
        let Some(switch) = &mut self.nodes[index].switch else { return Ok(None) };
        let result = input(switch, self.now);
        for effect in std::iter::from_fn(|| switch.next_effect()).collect::<Vec<_>>() {
            self.carry_out(index, effect)?;
        }
        Ok(Some(result))
    }

    fn carry_out(&mut self, index: usize, effect: Effect) -> Checked {
        if !matches!(effect, Effect::Session(_) | Effect::Link(_)) {
            self.note(|| format!("{}: {effect:?}", self.nodes[index].name));
        }
        let launches = &mut self.nodes[index].launches;
        match effect {
            Effect::Session(session) => {
                let mut clients = self.clients.values_mut();
                if let Some(client) = clients.find(|c| (c.node, c.session) == (index, session)) {
                    client.woken = true;
                }
            }
            Effect::Link(link) => self.network.wake(index, link),
            Effect::LinkEnded(link) => self.network.hang_up(index, link),
            Effect::Launch { launch, class } => {
                launches.insert(
                    launch,
                    Launch { class: class.name.clone(), client: None, stopped: false },
                );
                let of_class =
                    launches.values().filter(|launch| launch.class == class.name).count();
                ensure!(
                    of_class <= POOL_MAX as usize,
                    Limits,
                    "{of_class} processes of {}",
                    class.name
                );
                ensure!(
                    launches.len() <= self.limits.launches,
                    Limits,
                    "{} processes",
                    launches.len()
                );
                self.history.tally.count("launches");
            }
            Effect::Stop { launch } => {
                launches.entry(launch).and_modify(|launch| launch.stopped = true);
            }
            Effect::Trunk { healthy: true, .. }
            | Effect::Refused(_)
            | Effect::Postings
            | Effect::Span(_) => {}
            Effect::Trunk { .. } => self.history.calm_since = None,
        }
        Ok(())
    }

    pub(crate) fn pass(&mut self, time: Duration) -> Checked {
        self.now += time;
        for node in 0..self.nodes.len() {
            self.with(node, |switch, now| {
                if switch.wake_at() <= now {
                    switch.tick(now);
                }
            })?;
        }
        Ok(())
    }

    pub(crate) fn start(&mut self, index: usize) -> Checked {
        let node = &mut self.nodes[index];
        node.incarnation += 1;
        let mut limits = self.limits.clone();
        if self.plant == Some(Plant::RoomierInbox) {
            limits.inbox.count += 1;
        }
        let config = Config {
            node: node.name.clone(),
            incarnation: node.incarnation,
            cluster_id: "sim".into(),
            level: if self.is_mixed && self.dice.one_in(2) { FIRST_LEVEL } else { LEVEL },
            limits,
        };
        node.switch = Some(Switch::new(self.now, config));
        node.lagging = true;
        self.catch_up(index)
    }

    pub(crate) fn catch_up(&mut self, node: usize) -> Checked {
        if std::mem::take(&mut self.nodes[node].lagging) {
            let tables = self.tables.clone();
            self.with(node, |switch, now| switch.set_tables(now, &tables))?;
        }
        Ok(())
    }

    fn change_tables(&mut self) -> Checked {
        let class = &mut self.tables.classes[1 + self.dice.below(POOLED.len())];
        match self.dice.below(6) {
            0 => class.disabled ^= true,
            1 => self.tables.lids[0].disabled ^= true,
            _ => class.command.push("again".into()),
        }
        self.nodes.iter_mut().for_each(|node| node.lagging = true);
        Ok(())
    }

    fn fault(&mut self) -> Checked {
        (self.last_fault_at, self.history.calm_since) = (self.now, None);
        let (a, b) = (self.dice.below(self.nodes.len()), self.dice.below(self.nodes.len()));
        match self.dice.below(7) {
            0 => return self.crash(a),
            6 => return self.with(a, Switch::drain).map(drop),
            1 => self.network.cuts.extend([(a, b), (b, a)]),
            2 => self.network.cuts.extend([(a, b)]),
            _ => self.network.break_one(&mut self.dice),
        }
        self.note(|| format!("a fault; cuts are {:?}", self.network.cuts));
        Ok(())
    }

    pub(crate) fn is_draining(&self, node: usize) -> bool {
        self.nodes[node].switch.as_ref().is_some_and(Switch::is_draining)
    }

    /// Stops the nodes that have drained, or `all` that are draining.
    pub(crate) fn end_drains(&mut self, all: bool) -> Checked {
        for node in 0..self.nodes.len() {
            let drained = self.nodes[node].switch.as_ref().is_some_and(Switch::is_drained);
            if drained {
                let clients = self.clients.values().filter(|client| client.node == node);
                let mut held = clients.flat_map(|client| &client.processes).flat_map(|p| &p.held);
                ensure!(held.next().is_none(), Soundness, "a node has drained with work in hand");
                self.history.tally.count("drains");
            }
            if drained || (all && self.is_draining(node)) {
                (self.last_fault_at, self.history.calm_since) = (self.now, None);
                self.crash(node)?;
            }
        }
        Ok(())
    }

    /// Ends one fault.
    fn mend(&mut self) -> Checked {
        self.end_drains(false)?;
        let down = (0..self.nodes.len()).filter(|&node| self.nodes[node].switch.is_none());
        match self.dice.any(down) {
            Some(node) => self.start(node)?,
            None => self.network.cuts.clear(),
        }
        Ok(())
    }

    fn crash(&mut self, node: usize) -> Checked {
        self.note(|| format!("{} crashes", self.nodes[node].name));
        self.nodes[node].switch = None;
        self.nodes[node].launches.clear();
        // A killed process's sockets are reset; a machine that loses power says nothing.
        self.network.crash(node, self.dice.one_in(2));
        let clients = self.clients.iter().filter(|(_, client)| client.node == node);
        clients.map(|(&id, _)| id).collect::<Vec<_>>().into_iter().try_for_each(|id| self.kill(id))
    }

    fn add_client(&mut self, node: usize) -> Checked {
        if self.clients.values().filter(|client| !client.launched).count() < 7 {
            let classes =
                [(); 2].map(|()| self.dice.pick(&["", ROWLESS, MANUAL, MANUAL, POOLED[0]]));
            let count = 1 + self.dice.below(2);
            self.attach(node, Identity::Admin, &classes[..count])?;
        }
        Ok(())
    }

    fn run_launch(&mut self, node: usize) -> Checked {
        match self.dice.any(self.nodes[node].launches.keys().copied()) {
            Some(launch) => self.advance_launch(node, launch),
            None => Ok(()),
        }
    }

    /// A started command attaches, fails or ends.
    pub(crate) fn advance_launch(&mut self, node: usize, number: u64) -> Checked {
        let Some(launch) = self.nodes[node].launches.get(&number) else { return Ok(()) };
        let (class, client) = (launch.class.clone(), launch.client);
        if launch.stopped || (!self.mending && self.dice.one_in(12)) {
            self.nodes[node].launches.remove(&number);
            // The node may hear of the exit or of the closed stream first.
            if let Some(client) = client.filter(|_| self.dice.one_in(2)) {
                self.kill(client)?;
            }
            self.with(node, |switch, now| switch.launch_ended(now, number, "it exited"))?;
            return client.map_or(Ok(()), |client| self.kill(client));
        }
        if client.is_none() {
            let client = self.attach(
                node,
                Identity::Launched { launch: number, class: class.clone() },
                &[&class],
            )?;
            self.nodes[node].launches.entry(number).and_modify(|launch| launch.client = client);
        }
        Ok(())
    }
}
