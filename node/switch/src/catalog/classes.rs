//! The classes: each one's row, and what every node has of it.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use trunkline_proto::{
    peer as wire,
    v1::{self as api, Disposition, Failure},
};

use super::Catalog;
use crate::base::{ClassId, HERE, NodeId};

#[derive(Default)]
pub(crate) struct Class {
    pub(crate) name: Arc<str>,
    pub(crate) row: Option<Arc<api::Class>>,
    /// The nodes that have something of the class, this one included.
    pub(crate) servers: Vec<Server>,
}

/// One node's last advert of a class.
pub(crate) struct Server {
    pub(crate) node: NodeId,
    pub(crate) stock: Stock,
    /// The advert is from an earlier life of the trunk.
    pub(super) stale: bool,
}

/// What a node has of a class. `Advert`, in the trunk's protocol, describes the fields.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Stock {
    pub(crate) processes: u32,
    pub(crate) slots: u32,
    pub(crate) launched: u32,
    pub(crate) starting: u32,
    pub(crate) blocked: bool,
}

impl Class {
    pub(crate) fn stock_at(&self, node: NodeId) -> Stock {
        let server = self.servers.iter().find(|server| server.node == node);
        server.map(|server| server.stock).unwrap_or_default()
    }

    /// Whether any node has advertised a process, even a node that is now out of reach.
    pub(crate) fn has_processes(&self) -> bool {
        self.servers.iter().any(|server| server.stock.processes > 0)
    }

    /// Whether the class has no row, and no process that this node has heard of.
    pub(crate) fn is_unknown(&self) -> bool {
        self.row.is_none() && !self.has_processes()
    }

    /// Its row, if that has a command.
    pub(crate) fn startable_row(&self) -> Option<&Arc<api::Class>> {
        self.row.as_ref().filter(|row| !row.command.is_empty())
    }
}

impl Catalog {
    pub(crate) fn class(&self, class: ClassId) -> &Class {
        &self.classes[class]
    }

    pub(crate) fn has_class(&self, class: ClassId) -> bool {
        self.classes.contains_key(class)
    }

    pub(crate) fn classes(&self) -> impl ExactSizeIterator<Item = ClassId> {
        self.classes.keys()
    }

    pub(crate) fn find_class(&self, name: &str) -> Option<ClassId> {
        self.class_ids.get(name).copied()
    }

    pub(super) fn row_named(&self, name: &str) -> Option<&api::Class> {
        self.classes[self.find_class(name)?].row.as_deref()
    }

    /// Finds or makes a class's record. The switch removes one that no part turns out to need.
    pub(crate) fn class_named(&mut self, name: &str) -> ClassId {
        self.find_class(name).unwrap_or_else(|| {
            let name = Arc::<str>::from(name);
            let class = self.classes.insert(Class { name: name.clone(), ..Class::default() });
            self.class_ids.insert(name, class);
            class
        })
    }

    pub(crate) fn remove_class(&mut self, class: ClassId) {
        if let Some(class) = self.classes.remove(class) {
            self.class_ids.remove(&class.name);
        }
    }

    pub(super) fn set_rows(&mut self, rows: &[api::Class]) -> Vec<ClassId> {
        for row in rows {
            self.class_named(&row.name);
        }
        let rows: FxHashMap<&str, _> = rows.iter().map(|row| (&*row.name, row)).collect();
        let mut changed = Vec::new();
        for (id, class) in &mut self.classes {
            let row = rows.get(&*class.name).copied();
            if class.row.as_deref() != row {
                class.row = row.cloned().map(Arc::new);
                changed.push(id);
            }
        }
        changed
    }

    pub(crate) fn set_advert(&mut self, node: NodeId, advert: &wire::Advert) -> ClassId {
        let &wire::Advert { processes, slots, launched, starting, blocked, .. } = advert;
        let stock = Stock { processes, slots, launched, starting, blocked };
        let class = self.class_named(&advert.class);
        let servers = &mut self.classes[class].servers;
        let server = Server { node, stock, stale: false };
        match servers.iter_mut().find(|known| known.node == node) {
            Some(known) => *known = server,
            None => servers.push(server),
        }
        servers.retain(|server| server.stock != Stock::default());
        class
    }

    /// The nodes of a place that are up, and have something of the class.
    pub(crate) fn reachable<'a>(
        &'a self,
        class: ClassId,
        place: &'a str,
    ) -> impl Iterator<Item = &'a Server> + Clone {
        let servers = self.classes[class].servers.iter();
        servers.filter(move |server| self.is_up(server.node) && self.includes(place, server.node))
    }

    /// Those of them that have a process.
    pub(crate) fn serving<'a>(
        &'a self,
        class: ClassId,
        place: &'a str,
    ) -> impl Iterator<Item = &'a Server> + Clone {
        self.reachable(class, place).filter(|server| server.stock.processes > 0)
    }

    /// Refuses a class or a place that takes no new work.
    pub(crate) fn check_open(&self, class: ClassId, place: &str) -> Result<(), Failure> {
        self.check_place(place)?;
        let class = &self.classes[class];
        let Some(row) = &class.row else { return Ok(()) };
        if row.disabled {
            let message = format!("{0:?} is disabled; run `trunkline class enable {0}`", row.name);
            return Err(Failure::refused(Disposition::ClassDisabled, message));
        }
        if class.has_processes() { Ok(()) } else { self.check_place(&row.on) }
    }

    /// Whether a node may start the class's command, as far as this one knows.
    pub(crate) fn may_start(&self, class: ClassId, node: NodeId) -> bool {
        self.classes[class].startable_row().is_some_and(|row| {
            !row.disabled
                && (node != HERE || !self.draining)
                && self.includes(&row.on, node)
                && self.check_place(&row.on).is_ok()
        })
    }
}
