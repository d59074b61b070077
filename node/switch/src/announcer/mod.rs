//! Tells every node what this one has of each class.
//!
//! **Promises.** An advert gives totals, so it is sent when processes come and go, and never for a
//! message. A process hears `Materialized` only once every linked node knows that its class is
//! served. A draining node can learn that no other node will send it more work.
//!
//! **Owns.** What was last advertised of each class, and the `sync` frames by which other nodes
//! confirm that they have read the adverts before them.
//!
//! **Example.** The first process of `embed` attaches. Its advert goes to `n2` and `n3`, and `sync 7`
//! follows it. When both have answered `synced 7`, the process is told its name. A second process of
//! `embed` is told at once, since the class is already known.

#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use rustc_hash::FxHashMap;
use slotmap::SecondaryMap;
use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    v1::{self as api, node_frame},
};

use crate::{
    base::{ClassId, Instance, NodeId, Process},
    catalog::{Catalog, Stock},
    context::Context,
};

#[derive(Default)]
pub(crate) struct Announcer {
    classes: SecondaryMap<ClassId, Advertised>,
    /// The number of the last `sync` that was sent.
    last_sync: u64,
    /// The highest that any process waits for.
    needed_sync: u64,
    /// The last that each node has answered.
    confirmed: FxHashMap<NodeId, u64>,
    /// The processes that wait to hear their names.
    unnamed: BTreeMap<Instance, Unnamed>,
    /// Something has happened that may let one of them hear it.
    has_news: bool,
    /// The `sync` that followed the adverts of a drain.
    drain_sync: Option<u64>,
}

#[derive(Default)]
struct Advertised {
    stock: Stock,
    /// The `sync` that follows the advert of its first process.
    sync: u64,
    /// This node is draining, and the class's processes are to attach elsewhere. Its adverts go on
    /// counting one, so that the class is not taken for unknown while they are on their way.
    is_moving: bool,
}

struct Unnamed {
    process: Arc<Process>,
    sync: u64,
}

fn advert(class: ClassId, stock: Stock, catalog: &Catalog) -> Kind {
    let Stock { processes, slots, launched, starting, blocked } = stock;
    let class = catalog.class(class).name.to_string();
    Kind::Advert(wire::Advert { class, processes, slots, launched, starting, blocked })
}

impl Announcer {
    /// Sends a class's advert, if it has changed.
    pub(crate) fn advertise(&mut self, class: ClassId, mut stock: Stock, cx: &mut Context) {
        let Some(entry) = self.classes.entry(class) else { return };
        let advertised = entry.or_default();
        stock.processes = stock.processes.max(advertised.is_moving.into());
        if advertised.stock.processes == 0 {
            advertised.sync = self.last_sync + 1;
        }
        if advertised.stock != stock {
            advertised.stock = stock;
            cx.broadcast(&advert(class, stock, cx.catalog));
        }
    }

    /// Whether other nodes have been told that a process here serves the class.
    pub(crate) fn is_known(&self, class: ClassId) -> bool {
        self.classes.get(class).is_some_and(|advertised| advertised.stock.processes > 0)
    }

    /// Tells a process its name, as soon as its class is known everywhere. Advertise that first.
    pub(crate) fn name_when_known(&mut self, process: Arc<Process>, cx: &mut Context) {
        match process.class.and_then(|class| self.classes.get(class)) {
            Some(&Advertised { sync, .. }) => {
                self.unnamed.insert(process.instance, Unnamed { process, sync });
                self.needed_sync = self.needed_sync.max(sync);
                self.has_news = true;
            }
            None => tell_name(&process, cx),
        }
    }

    pub(crate) fn detach(&mut self, process: Instance) {
        self.unnamed.remove(&process);
    }

    /// Sends the `sync` that new processes need, and names those that are known everywhere.
    /// It runs once for each input, so that many new classes share one `sync`.
    pub(crate) fn flush(&mut self, cx: &mut Context) {
        if !std::mem::take(&mut self.has_news) {
            return;
        }
        if self.last_sync < self.needed_sync {
            self.sync_all(cx);
        }
        let linked = cx.catalog.other_nodes().filter(|&node| cx.catalog.node(node).linked);
        let known = linked.map(|node| self.confirmed_by(node)).min().unwrap_or(u64::MAX);
        for (_, unnamed) in self.unnamed.extract_if(.., |_, unnamed| unnamed.sync <= known) {
            tell_name(&unnamed.process, cx);
        }
    }

    fn sync_all(&mut self, cx: &mut Context) {
        self.last_sync += 1;
        for node in cx.catalog.other_nodes() {
            cx.out.send(node, Kind::Sync(self.last_sync));
        }
    }

    fn confirmed_by(&self, node: NodeId) -> u64 {
        self.confirmed.get(&node).copied().unwrap_or(0)
    }

    pub(crate) fn on_synced(&mut self, node: NodeId, sync: u64) {
        self.confirmed.insert(node, sync);
        self.has_news = true;
    }

    /// A trunk may have lost a link or ended, and then nobody need wait for its node.
    pub(crate) fn on_reach_changed(&mut self) {
        self.has_news = true;
    }

    /// Opens a life of a trunk: all adverts, then a `sync` that says that there are no more.
    pub(crate) fn introduce(&mut self, node: NodeId, cx: &mut Context) {
        self.confirmed.remove(&node);
        for (class, advertised) in &self.classes {
            if advertised.stock != Stock::default() {
                cx.out.send(node, advert(class, advertised.stock, cx.catalog));
            }
        }
        cx.out.send(node, Kind::Sync(self.last_sync));
    }

    /// Notes that a draining node's processes of this class will attach elsewhere.
    pub(crate) fn set_moving(&mut self, class: ClassId) {
        if let Some(advertised) = self.classes.get_mut(class) {
            advertised.is_moving = true;
        }
    }

    /// Asks every node to confirm the adverts of a drain, which have just been sent.
    pub(crate) fn announce_drain(&mut self, cx: &mut Context) {
        self.sync_all(cx);
        self.drain_sync = Some(self.last_sync);
    }

    /// Whether every node that is up has done so, and so sends no more work here.
    pub(crate) fn is_drain_confirmed(&self, catalog: &Catalog) -> bool {
        let mut up = catalog.other_nodes().filter(|&node| catalog.is_up(node));
        self.drain_sync.is_some_and(|sync| up.all(|node| self.confirmed_by(node) >= sync))
    }

    pub(crate) fn forget(&mut self, class: ClassId) {
        self.classes.remove(class);
    }
}

fn tell_name(process: &Process, cx: &mut Context) {
    let frame = api::Materialized { process: process.number, name: process.name.to_string() };
    cx.out.tell(process, node_frame::Kind::Materialized(frame));
}
