//! Tells every node what this one has of each class, and learns the same of them.
//!
//! Adverts give totals, which change when processes come and go. Which slots are free at the
//! moment is never broadcast: an origin guesses, and a wrong guess costs a `hold`.

use std::collections::BTreeSet;

use trunkline_proto::peer::{self as wire, frame::Kind};

use crate::{
    Lane, Switch,
    class::{Class, ClassId},
    peer::{HERE, NodeIx},
    process::Instance,
};

/// What a node has of a class.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stock {
    pub(crate) processes: u32,
    pub(crate) slots: u32,
    pub(crate) launched: u32,
    pub(crate) blocked: bool,
}

/// Holds back `Materialized` until every connected node knows of the process's class.
#[derive(Default)]
pub(crate) struct Announcements {
    /// The last `sync` that was sent, and the last that somebody needs.
    sent: u64,
    needed: u64,
    waiting: BTreeSet<(u64, Instance)>,
}

fn advert(class: &Class) -> Kind {
    let Stock { processes, slots, launched, blocked } = class.advertised;
    Kind::Advert(wire::Advert {
        class: class.name.to_string(),
        processes,
        slots,
        launched,
        blocked,
    })
}

impl Switch {
    /// Sends the class's advert, if it has changed or somebody waits for one.
    pub(crate) fn advertise(&mut self, id: ClassId) {
        let class = &mut self.classes[id];
        let stock = Stock {
            processes: class.serving.max(class.moving.into()),
            slots: class.slots.try_into().unwrap_or(u32::MAX),
            launched: class.pool.launched(),
            blocked: class.pool.blocked,
        };
        let asked = std::mem::take(&mut class.pool.asked);
        if std::mem::replace(&mut class.advertised, stock) != stock || asked {
            let advert = advert(class);
            self.broadcast(&advert);
        }
    }

    pub(crate) fn announce_process(&mut self, class: ClassId, instance: Instance) {
        if self.classes[class].advertised.processes == 0 {
            self.announcements.needed = self.announcements.sent + 1;
            self.classes[class].announced = self.announcements.needed;
            // The client's next frame may already be a call to this class.
            self.advertise(class);
        }
        self.announcements.waiting.insert((self.classes[class].announced, instance));
    }

    /// Sends the `sync` that new processes need, and releases those that are known everywhere.
    pub(crate) fn announce(&mut self) {
        if self.announcements.waiting.is_empty() {
            return;
        }
        if self.announcements.sent < self.announcements.needed {
            self.sync_all();
        }
        let connected = self.peers[1..].iter().filter(|peer| peer.trunk.is_whole());
        let known = connected.map(|peer| peer.synced).min().unwrap_or(u64::MAX);
        while let Some(&(needed, instance)) = self.announcements.waiting.first()
            && needed <= known
        {
            self.announcements.waiting.pop_first();
            self.emit_materialized(instance);
        }
    }

    /// Sends every other node a new `sync`, and returns its number.
    pub(crate) fn sync_all(&mut self) -> u64 {
        self.announcements.sent += 1;
        for node in 1..self.peers.len() {
            self.tell(node, Lane::Messages, Kind::Sync(self.announcements.sent));
        }
        self.announcements.sent
    }

    /// Opens a life of a trunk: all adverts, then a `sync` that says that there are no more.
    pub(crate) fn introduce(&mut self, node: NodeIx) {
        let stocked = self.classes.iter().filter(|(_, c)| c.advertised != Stock::default());
        for advert in stocked.map(|(_, class)| advert(class)).collect::<Vec<_>>() {
            self.tell(node, Lane::Messages, advert);
        }
        self.tell(node, Lane::Messages, Kind::Sync(self.announcements.sent));
    }

    pub(crate) fn on_advert(&mut self, node: NodeIx, advert: &wire::Advert) {
        let &wire::Advert { processes, slots, launched, blocked, .. } = advert;
        let stock = Stock { processes, slots, launched, blocked };
        let class = self.class_named(&advert.class);
        let server = self.classes[class].server_mut(node);
        let before = std::mem::replace(&mut server.stock, stock);
        server.stale = false;
        // The number of slots alone changes nothing for messages that already have places.
        if std::mem::take(&mut server.asked) > 0 || stock != (Stock { slots, ..before }) {
            self.review(class);
        }
        self.dirty.insert(class);
    }

    pub(crate) fn on_sync(&mut self, node: NodeIx, number: u64) {
        self.tell(node, Lane::Messages, Kind::Synced(number));
        if node != HERE && !std::mem::replace(&mut self.peers[node].introduced, true) {
            for class in self.classes.values_mut() {
                class.servers.retain(|server| !(server.node == node && server.stale));
            }
            self.update_reach(node);
            self.review_all();
        }
    }

    /// Keeps a lost node's adverts, since its processes may only be out of reach; but not
    /// those of a node that has been removed.
    pub(crate) fn doubt_adverts(&mut self, node: NodeIx) {
        let servers = self.classes.values_mut().flat_map(|class| &mut class.servers);
        for server in servers.filter(|server| server.node == node) {
            server.stale = true;
            server.asked = 0;
            if self.peers[node].removed {
                server.stock = Stock::default();
            }
        }
    }
}
