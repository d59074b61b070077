//! Checks that need the cluster at rest.

use std::time::Duration;

use trunkline_switch::{Identity, Load};

use crate::{
    Checked, ensure,
    history::{Kind, Message},
    world::{LID, POOLED, World},
};

/// Longer than it takes to notice that a trunk has gone silent.
const NOTICE: Duration = Duration::from_millis(2250);

/// A message may wait beside a free slot for a few round trips. The network may have stalled just
/// before an audit, so the switches may take each of those for as long as they ever do.
const SEARCH: Duration = Duration::from_millis(2500);

/// The longest timeout that a message is given.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(20);

const TICK: Duration = Duration::from_millis(250);

impl World {
    /// Lets every frame arrive, with no time passing and no process doing any work.
    fn settle(&mut self) -> Checked {
        // A life that has ended takes a second dial to replace.
        for _ in 0..3 {
            self.redial()?;
            for round in 0.. {
                ensure!(round < 10_000, Soundness, "the frames never stop");
                let mut moved = self.flush_network()?;
                for id in self.clients.keys().copied().collect::<Vec<_>>() {
                    self.client(id).stalled = false;
                    moved |= self.exchange(id)?;
                }
                if !moved {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Lets time pass. If `working`, commands start and processes answer meanwhile.
    fn wait(&mut self, time: Duration, working: bool) -> Checked {
        for _ in 0..time.as_millis() / TICK.as_millis() {
            self.pass(TICK)?;
            self.network.time_out_half_open();
            if working {
                self.work()?;
            }
            self.settle()?;
        }
        Ok(())
    }

    fn work(&mut self) -> Checked {
        for node in 0..self.nodes.len() {
            for launch in self.nodes[node].launches.keys().copied().collect::<Vec<_>>() {
                self.advance_launch(node, launch)?;
            }
        }
        for id in self.clients.keys().copied().collect::<Vec<_>>() {
            for slot in 0..self.client(id).processes.len() {
                while !self.client(id).processes[slot].held.is_empty() {
                    self.answer(id, slot);
                }
            }
        }
        Ok(())
    }

    fn reaches(&self, from: usize, to: usize) -> bool {
        let up = |node: usize| self.nodes[node].switch.is_some();
        up(from) && up(to) && (from == to || !self.network.is_cut(from, to))
    }

    /// The sends whose clients still wait for them.
    fn pending(&self) -> impl Iterator<Item = &Message> {
        let listening = |message: &&Message| !self.history.processes[message.sender].gone;
        self.history.messages.iter().filter(|message| message.ended.is_none()).filter(listening)
    }

    pub(crate) fn audit(&mut self) -> Checked {
        self.settle()?;
        if self.history.calm_since.is_none() {
            self.wait(NOTICE, false)?;
        }
        let nodes = 0..self.nodes.len();
        if nodes.clone().all(|a| nodes.clone().all(|b| self.reaches(a, b))) {
            for switch in self.nodes.iter().flat_map(|node| &node.switch) {
                ensure!(
                    switch.unreachable().next().is_none(),
                    Recovery,
                    "a trunk did not come back"
                );
            }
            self.history.calm_since.get_or_insert(self.history.processes.len());
        }
        let overdue = self.pending().find(|message| self.now >= message.deadline);
        ensure!(overdue.is_none(), OneDisposition, "overdue: {overdue:?}");
        let searched_until = self.now + SEARCH;
        while self.check_all_waiting().is_err() && self.now < searched_until {
            self.wait(TICK, false)?;
        }
        self.check_all_waiting()?;
        for load in self.nodes.iter().flat_map(|node| &node.switch).map(|switch| switch.load()) {
            ensure!(load.memory_bytes <= self.limits.memory_bytes, Limits, "{load:?}");
        }
        self.history.check_refusals()
    }

    fn check_all_waiting(&self) -> Checked {
        self.pending().try_for_each(|message| self.check_waiting(message))
    }

    /// No process within reach is free for a message that has not been delivered.
    fn check_waiting(&self, message: &Message) -> Checked {
        if message.holder.is_some() || matches!(message.kind, Kind::Alarm | Kind::Meet) {
            return Ok(());
        }
        // One that went into a trunk just as it failed must wait for that trunk's end.
        let blind = message.sent_at < self.last_fault_at + NOTICE;
        let undecided = self.now < self.last_fault_at + self.limits.dead_after + NOTICE;
        if blind && undecided && self.history.calm_since.is_none() {
            return Ok(());
        }
        let (class, place) = message.to.split_once('@').unwrap_or((&message.to, ""));
        let origin = self.history.processes[message.sender].node;
        for process in self.clients.values().flat_map(|client| &client.processes) {
            let record = &self.history.processes[process.index];
            let inside = ["", &self.nodes[record.node].name].contains(&place)
                || (place == LID && record.node < 2);
            let free = match message.target {
                None => {
                    let willing = !process.terminated && !self.is_draining(record.node);
                    record.class == class && inside && process.free > 0 && willing
                }
                // An inbox keeps its order even for an origin that is out of reach.
                Some(target) => {
                    let empty = !process.held.iter().any(|held| held.specific);
                    target == process.index
                        && process.inbox_open
                        && empty
                        && self.history.calm_since.is_some()
                }
            };
            ensure!(
                !(free && self.reaches(origin, record.node)),
                NoIdleWait,
                "{message:?} waits beside {record:?}"
            );
        }
        Ok(())
    }

    /// Ends all faults, and expects service; then ends all work, and expects empty switches.
    pub(crate) fn finish(&mut self) -> Checked {
        self.mending = true;
        self.end_drains(true)?;
        self.network.cuts.clear();
        self.tables.lids[0].disabled = false;
        for class in &mut self.tables.classes {
            (class.disabled, class.min_idle) = (false, 0);
        }
        for node in 0..self.nodes.len() {
            self.nodes[node].lagging = true;
            match self.nodes[node].switch {
                Some(_) => self.catch_up(node)?,
                None => self.start(node)?,
            }
        }
        self.audit()?;
        self.work_until(LONGEST_TIMEOUT + TICK, |world| world.pending().next().is_none())?;
        self.audit()?;
        for id in self.clients.keys().copied().collect::<Vec<_>>() {
            self.kill(id)?;
        }
        self.call_every_pool()?;

        let loads = |world: &Self| -> Vec<Load> {
            world.nodes.iter().flat_map(|node| &node.switch).map(|switch| switch.load()).collect()
        };
        // The rows stay.
        let empty = Load { classes: self.tables.classes.len(), ..Load::default() };
        self.work_until(LONGEST_TIMEOUT, |world| loads(world).iter().all(|load| *load == empty))?;
        for load in loads(self) {
            ensure!(load == empty, NothingLeft, "{load:?}");
        }
        self.history.check_refusals()
    }

    fn work_until(&mut self, patience: Duration, done: impl Fn(&Self) -> bool) -> Checked {
        let until = self.now + patience;
        while !done(self) && self.now < until {
            self.wait(TICK, true)?;
        }
        Ok(())
    }

    fn call_every_pool(&mut self) -> Checked {
        // Commands that were killed just now must first be reaped.
        self.wait(NOTICE, true)?;
        let (node, first) = (self.dice.below(self.nodes.len()), self.history.messages.len());
        let Some(caller) = self.attach(node, Identity::Admin, &[""])? else { return Ok(()) };
        for class in POOLED {
            self.send(caller, caller, class.into(), None, Kind::Call);
        }
        self.work_until(LONGEST_TIMEOUT, |world| world.pending().next().is_none())?;
        for message in &self.history.messages[first..] {
            ensure!(message.ended == Some(Ok(())), Recovery, "{message:?}");
        }
        self.kill(caller)
    }
}
