//! Connections between nodes. Like TCP, each keeps order, may stall, and may break with data
//! in flight; each side learns of a break by itself.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use trunkline_proto::peer::Batch;
use trunkline_switch::{Lane, Link};

use crate::{
    Broken, Checked,
    world::{Dice, World},
};

#[derive(Default)]
pub(crate) struct Network {
    wires: Vec<Wire>,
    /// Nothing passes from the first node to the second.
    pub(crate) cuts: BTreeSet<(usize, usize)>,
}

/// The first side dialled.
struct Wire {
    lane: Lane,
    sides: [Side; 2],
}

#[derive(Default)]
struct Side {
    node: usize,
    link: Option<Link>,
    /// The switch has said that there is a batch to take. Taking only then finds lost wake-ups.
    woken: bool,
    closed: bool,
    /// What it has sent. `None` is the end of the connection.
    sent: VecDeque<Option<Arc<Batch>>>,
}

impl Side {
    fn close(&mut self) {
        if !std::mem::replace(&mut self.closed, true) {
            self.sent.push_back(None);
        }
    }
}

impl Network {
    fn side(&mut self, node: usize, link: Link) -> Option<&mut Side> {
        let mut sides = self.wires.iter_mut().flat_map(|wire| &mut wire.sides);
        sides.find(|side| !side.closed && (side.node, side.link) == (node, Some(link)))
    }

    pub(crate) fn wake(&mut self, node: usize, link: Link) {
        self.side(node, link).into_iter().for_each(|side| side.woken = true);
    }

    pub(crate) fn hang_up(&mut self, node: usize, link: Link) {
        self.side(node, link).into_iter().for_each(Side::close);
    }

    /// Resets a connection: some of what is in flight still arrives.
    pub(crate) fn break_one(&mut self, dice: &mut Dice) {
        for side in dice.any(&mut self.wires).into_iter().flat_map(|wire| &mut wire.sides) {
            side.sent.truncate(dice.below(side.sent.len() + 1));
            side.sent.push_back(None);
        }
    }

    pub(crate) fn crash(&mut self, node: usize, resets: bool) {
        for wire in &mut self.wires {
            // A dial that nobody has accepted is refused, or times out.
            let resets = resets || wire.sides[1].link.is_none();
            for side in wire.sides.iter_mut().filter(|side| side.node == node) {
                if resets {
                    side.close();
                }
                side.closed = true;
            }
        }
    }

    pub(crate) fn is_cut(&self, a: usize, b: usize) -> bool {
        self.cuts.contains(&(a, b)) || self.cuts.contains(&(b, a))
    }

    /// The driver gives up on a Hello that gets no answer, and on a connection that takes no data.
    pub(crate) fn time_out_half_open(&mut self) {
        for wire in &mut self.wires {
            for side in wire.sides.iter_mut().filter(|side| side.closed && side.sent.is_empty()) {
                side.sent.push_back(None);
            }
        }
    }
}

impl World {
    /// Moves one batch, or dials.
    pub(crate) fn network_step(&mut self) -> Checked {
        let wires = self.network.wires.iter().enumerate();
        let sides =
            wires.flat_map(|(index, wire)| [0, 1].map(|side| (index, side, &wire.sides[side])));
        let busy = sides.filter(|(.., side)| side.woken || !side.sent.is_empty());
        let busy = self.dice.any(busy.map(|(wire, side, _)| (wire, side)));
        match busy {
            Some((wire, side)) if !self.dice.one_in(10) => {
                self.transmit(wire, side)?;
                if !self.dice.one_in(3) {
                    self.receive(wire, side)?;
                }
                Ok(())
            }
            _ => self.redial(),
        }
    }

    /// Moves all that can move now, and says whether anything did.
    pub(crate) fn flush_network(&mut self) -> Result<bool, Broken> {
        let mut moved = false;
        for wire in 0..self.network.wires.len() {
            for side in [0, 1] {
                while self.transmit(wire, side)? | self.receive(wire, side)? {
                    moved = true;
                }
            }
        }
        Ok(moved)
    }

    /// Dials every lane that has no connection.
    pub(crate) fn redial(&mut self) -> Checked {
        self.network.wires.retain(|wire| !wire.sides.iter().all(|side| side.closed));
        for to in 0..self.nodes.len() {
            for (from, lane) in (0..to).flat_map(|from| Lane::ALL.map(|lane| (from, lane))) {
                let linked =
                    self.network.wires.iter().any(|Wire { lane: carried, sides: [a, b] }| {
                        (*carried, a.node, b.node) == (lane, from, to) && !a.closed
                    });
                if linked || self.nodes[to].switch.is_none() || self.network.is_cut(from, to) {
                    continue;
                }
                let name = self.nodes[to].name.clone();
                if let Some((link, hello)) =
                    self.with(from, |switch, now| switch.dial(now, &name, lane))?
                {
                    let sent = [Some(hello.into())].into();
                    let dialler = Side { node: from, link: Some(link), sent, ..Side::default() };
                    self.network.wires.push(Wire {
                        lane,
                        sides: [dialler, Side { node: to, ..Side::default() }],
                    });
                }
            }
        }
        Ok(())
    }

    fn transmit(&mut self, wire: usize, side: usize) -> Result<bool, Broken> {
        let own = &mut self.network.wires[wire].sides[side];
        let (node, link) = (own.node, own.link.filter(|_| own.woken && !own.closed));
        own.woken = false;
        let Some(link) = link else { return Ok(false) };
        let batch = self
            .with(node, |switch, now| switch.take_batch(now, link))?
            .and_then(Result::ok)
            .flatten();
        let Some(batch) = batch else { return Ok(false) };
        let own = &mut self.network.wires[wire].sides[side];
        own.woken = true;
        own.sent.push_back(Some(batch));
        Ok(true)
    }

    /// Gives the next thing that `side` has sent to the other side.
    fn receive(&mut self, wire: usize, side: usize) -> Result<bool, Broken> {
        let Network { wires, cuts } = &mut self.network;
        let sides = &mut wires[wire].sides;
        let (from, node, link) = (sides[side].node, sides[1 - side].node, sides[1 - side].link);
        if cuts.contains(&(from, node)) {
            return Ok(false);
        }
        let Some(item) = sides[side].sent.pop_front() else { return Ok(false) };
        if sides[1 - side].closed {
            return Ok(true);
        }
        let mut batch = item.map(Arc::unwrap_or_clone);
        if let (Some(batch), Some(plant)) = (&mut batch, self.plant) {
            plant.on_trunk(batch, &mut self.dice);
        }
        for frame in batch.iter().flat_map(|batch| &batch.frames) {
            self.history.tally.count_frame(frame);
        }
        self.note(|| {
            format!(
                "{} > {} on wire {wire}: {batch:?}",
                self.nodes[from].name, self.nodes[node].name
            )
        });
        let open = match (batch, link) {
            (Some(batch), Some(link)) => self
                .with(node, |switch, now| switch.link_batch(now, link, batch))?
                .is_some_and(|r| r.is_ok()),
            (Some(hello), None) => {
                let accepted =
                    self.with(node, |switch, now| switch.accept(now, &hello))?.and_then(Result::ok);
                let own = &mut self.network.wires[wire].sides[1];
                accepted.is_some_and(|(link, answer)| {
                    own.sent.push_back(Some(answer.into()));
                    (own.link, own.woken) = (link, true);
                    link.is_some()
                })
            }
            (None, _) => false,
        };
        if !open {
            self.network.wires[wire].sides[1 - side].close();
            if let Some(link) = link {
                self.with(node, |switch, now| switch.close_link(now, link))?;
            }
        }
        Ok(true)
    }
}
