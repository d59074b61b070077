//! What a node knows of each class. A record lasts only while something refers to it.

use std::{
    collections::VecDeque,
    ops::{Index, IndexMut},
    sync::Arc,
    time::Instant,
};

use slotmap::SlotMap;
use trunkline_proto::v1 as api;

use crate::{
    SeededMap, Switch, advert::Stock, destination::Queue, origin::Backlog, peer::NodeIx,
    pool::Pool, process::Instance, timers::Timer,
};

slotmap::new_key_type! { pub(crate) struct ClassId; }

#[derive(Default)]
pub(crate) struct Class {
    pub(crate) name: Arc<str>,
    pub(crate) row: Option<Arc<api::Class>>,
    timer: Option<Instant>,
    /// Where its counts are, once that is settled.
    pub(crate) tally: Option<usize>,

    // As an origin:
    /// The nodes that have something of the class, this one included.
    pub(crate) servers: Vec<Server>,
    pub(crate) backlog: Backlog,
    /// Generic sends that have not ended.
    pub(crate) ops: usize,
    /// Something has changed that may matter to the backlog.
    pub(crate) review: bool,

    // As a destination:
    /// Attached processes, those that are stopping included.
    pub(crate) attached: usize,
    /// Of those, the ones that take generic work; their slots; and the free ones among these.
    pub(crate) serving: u32,
    pub(crate) slots: u64,
    pub(crate) free: u64,
    /// The processes that have a free slot, next to be used first.
    pub(crate) ready: VecDeque<Instance>,
    pub(crate) queue: Queue,
    pub(crate) pool: Pool,
    /// This node is draining, and processes of the class are to attach elsewhere. Its adverts go
    /// on counting one, so that the class is not taken for unknown while they are on their way.
    pub(crate) moving: bool,
    /// What the other nodes were last told.
    pub(crate) advertised: Stock,
    /// The announcement that first told them of a process.
    pub(crate) announced: u64,
}

/// One node's part in a class, as an origin sees it.
#[derive(Default)]
pub(crate) struct Server {
    pub(crate) node: NodeIx,
    pub(crate) stock: Stock,
    /// The advert is from an earlier life of the trunk.
    pub(crate) stale: bool,
    /// This origin's messages that are there now.
    pub(crate) sent: u32,
    /// Starts that it was asked for since its last advert.
    pub(crate) asked: u32,
}

impl Class {
    pub(crate) fn server(&self, node: NodeIx) -> Option<&Server> {
        self.servers.iter().find(|server| server.node == node)
    }

    pub(crate) fn server_mut(&mut self, node: NodeIx) -> &mut Server {
        let found = self.servers.iter().position(|server| server.node == node);
        let index = found.unwrap_or_else(|| {
            self.servers.push(Server { node, ..Server::default() });
            self.servers.len() - 1
        });
        &mut self.servers[index]
    }

    /// Whether a slot here is free, and not promised to a message on its way.
    pub(crate) fn has_free_slot(&self) -> bool {
        self.free > self.queue.reserved.count as u64
    }

    fn is_unused(&self) -> bool {
        self.row.is_none()
            && self.servers.is_empty()
            && self.ops == 0
            && self.attached == 0
            && self.queue.places == 0
            && self.pool.is_empty()
            && self.advertised == Stock::default()
    }
}

#[derive(Default)]
pub(crate) struct Classes {
    records: SlotMap<ClassId, Class>,
    by_name: SeededMap<Arc<str>, ClassId>,
}

impl Classes {
    pub(crate) fn get(&self, id: ClassId) -> Option<&Class> {
        self.records.get(id)
    }

    pub(crate) fn find(&self, name: &str) -> Option<ClassId> {
        self.by_name.get(name).copied()
    }

    /// Finds or makes a record. Whoever makes one marks it dirty, so that it goes if unused.
    pub(crate) fn named(&mut self, name: &str) -> ClassId {
        self.find(name).unwrap_or_else(|| {
            let name = Arc::<str>::from(name);
            let id = self.records.insert(Class { name: name.clone(), ..Class::default() });
            self.by_name.insert(name, id);
            id
        })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (ClassId, &Class)> {
        self.records.iter()
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut Class> {
        self.records.values_mut()
    }
}

impl Index<ClassId> for Classes {
    type Output = Class;

    fn index(&self, id: ClassId) -> &Class {
        &self.records[id]
    }
}

impl IndexMut<ClassId> for Classes {
    fn index_mut(&mut self, id: ClassId) -> &mut Class {
        &mut self.records[id]
    }
}

impl Switch {
    /// Finds or makes a class's record.
    pub(crate) fn class_named(&mut self, name: &str) -> ClassId {
        self.classes.find(name).unwrap_or_else(|| {
            let class = self.classes.named(name);
            self.dirty.insert(class);
            class
        })
    }

    /// Has the class's waiting messages considered again.
    pub(crate) fn review(&mut self, class: ClassId) {
        self.classes[class].review = true;
        self.dirty.insert(class);
    }

    pub(crate) fn review_all(&mut self) {
        for (id, class) in &mut self.classes.records {
            class.review = true;
            self.dirty.insert(id);
        }
    }

    /// Has the class looked over at `at`, or sooner. Each look asks again for what it still needs.
    pub(crate) fn review_at(&mut self, class: ClassId, at: Instant) {
        let timer = &mut self.classes[class].timer;
        if timer.is_none_or(|set| at < set) {
            if let Some(set) = timer.replace(at) {
                self.timers.clear(set, Timer::Class(class));
            }
            self.timers.set(at, Timer::Class(class));
        }
    }

    pub(crate) fn class_timer(&mut self, class: ClassId) {
        self.classes[class].timer = None;
        self.review(class);
    }

    /// Does the work that is too costly for each message, once for a whole input.
    pub(crate) fn look_over(&mut self, id: ClassId) {
        if !self.classes.records.contains_key(id) {
            return;
        }
        self.tend_pool(id);
        self.advertise(id);
        self.pump();
        if std::mem::take(&mut self.classes[id].review) {
            self.review_backlog(id);
            self.pump();
        }
        let class = &mut self.classes[id];
        class.servers.retain(|s| s.stock != Stock::default() || s.sent > 0 || s.asked > 0);
        if class.is_unused() {
            if let Some(at) = class.timer {
                self.timers.clear(at, Timer::Class(id));
            }
            let name = class.name.clone();
            self.classes.by_name.remove(&name);
            self.classes.records.remove(id);
        }
    }
}
