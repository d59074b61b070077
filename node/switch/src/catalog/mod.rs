//! What this node knows of the cluster: the tables, which nodes are up, and who serves what.
//!
//! **Promises.** It only answers questions, and sends nothing. The other parts are lent it read-only,
//! so within one call they all see the same cluster.
//!
//! **Owns.** The nodes, the places (nodes and LIDs) that addresses may name, users and stations, and
//! a record of each class that is in use. That holds the class's row, and each node's last advert.
//!
//! **Example.** The tables say that the LID `gpu` is `n2` and `n3`, and `n2` advertises four slots of
//! `embed`. [`Catalog::resolve`] turns `embed@gpu` into a class and a place, and
//! [`Catalog::serving`] lists `n2` for them. If the trunk to `n2` breaks, the list is empty, but the
//! advert is kept. So a caller is told that `embed` is out of reach, and not that it is unknown.

mod classes;
mod nodes;
#[cfg(test)]
mod tests;

use std::{collections::BTreeMap, sync::Arc};

use rustc_hash::FxHashMap;
use slotmap::SlotMap;
use trunkline_proto::{
    name::Address,
    v1::{self as api, Disposition, Failure},
};

pub(crate) use self::{
    classes::{Class, Server, Stock},
    nodes::{Node, bad_incarnation},
};
use crate::base::{
    ClassId, Config, Identity, NodeId, Right, SeededMap, Target, bad_address, check, is_in_range,
    suits_station,
};

pub(crate) struct Catalog {
    /// This node, then the others in the order in which it heard of them.
    nodes: Vec<Node>,
    places: FxHashMap<String, Place>,
    classes: SlotMap<ClassId, Class>,
    class_ids: SeededMap<Arc<str>, ClassId>,
    /// The names of the audited classes, sorted.
    audited: Vec<String>,
    users: BTreeMap<String, Arc<api::User>>,
    stations: FxHashMap<String, api::Station>,
    draining: bool,
}

/// The nodes that a node's name or a LID stands for.
struct Place {
    nodes: Vec<NodeId>,
    disabled: bool,
}

impl Catalog {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            nodes: vec![Node::here(config)],
            places: FxHashMap::default(),
            classes: SlotMap::default(),
            class_ids: SeededMap::default(),
            audited: Vec::new(),
            users: BTreeMap::new(),
            stations: FxHashMap::default(),
            draining: false,
        }
    }

    /// Follows new tables. Returns the classes whose rows have changed.
    pub(crate) fn set_tables(&mut self, tables: &api::Tables) -> Vec<ClassId> {
        self.set_members(&tables.nodes);
        let nodes =
            tables.nodes.iter().map(|row| (&row.name, std::slice::from_ref(&row.name), false));
        let lids = tables.lids.iter().map(|row| (&row.name, &row.nodes[..], row.disabled));
        let places = nodes.chain(lids).map(|(name, members, disabled)| {
            let nodes = members.iter().filter_map(|name| self.find_node(name)).collect();
            (name.clone(), Place { nodes, disabled })
        });
        self.places = places.collect();
        self.users =
            tables.users.iter().map(|row| (row.name.clone(), row.clone().into())).collect();
        self.stations = tables.stations.iter().map(|row| (row.name.clone(), row.clone())).collect();
        let audited = tables.classes.iter().filter(|row| row.audited);
        self.audited = audited.map(|row| row.name.clone()).collect();
        self.set_rows(&tables.classes)
    }

    pub(crate) fn set_draining(&mut self) {
        self.draining = true;
    }

    /// Whether this node is draining, and so takes no new work.
    pub(crate) fn is_draining(&self) -> bool {
        self.draining
    }

    pub(crate) fn audited_classes(&self) -> &[String] {
        &self.audited
    }

    /// Whether a message for this target goes through the journal.
    pub(crate) fn is_audited(&self, target: &Target) -> bool {
        let Target::Class { class, .. } = *target else { return false };
        self.class(class).row.as_ref().is_some_and(|row| row.audited)
    }

    /// Whether a place includes a node. The empty name includes all.
    pub(crate) fn includes(&self, place: &str, node: NodeId) -> bool {
        place.is_empty() || self.places.get(place).is_some_and(|place| place.nodes.contains(&node))
    }

    /// Refuses a place that does not exist, or takes no new work.
    fn check_place(&self, name: &str) -> Result<(), Failure> {
        if name.is_empty() {
            return Ok(());
        }
        match self.places.get(name) {
            None => Err(Failure::no_such_place(name)),
            Some(place) if place.disabled => Err(Failure::disabled_lid(name)),
            Some(_) => Ok(()),
        }
    }

    /// What an address means, if the user may send to it now. A class that is new here gets a record.
    pub(crate) fn resolve(&mut self, user: &api::User, to: &str) -> Result<Target, Failure> {
        // The usual address is the name of a known class, which needs no parsing.
        if let Some(class) = self.find_class(to) {
            check(user, Right::Call(to))?;
            self.check_open(class, "")?;
            return Ok(Target::Class { class, place: Box::default() });
        }
        match to.parse::<Address>().map_err(bad_address)? {
            Address::Generic { class, place } => {
                check(user, Right::Call(&class))?;
                let place: Box<str> = place.unwrap_or_default().into();
                self.check_place(&place)?;
                let class = self.class_named(&class);
                self.check_open(class, &place)?;
                Ok(Target::Class { class, place })
            }
            Address::Specific(name) => {
                check(user, Right::Call(&name.class))?;
                Ok(Target::Process { node: self.locate(&name)?, name: name.into() })
            }
        }
    }

    /// The class to which a target belongs.
    pub(crate) fn class_name<'a>(&'a self, target: &'a Target) -> &'a str {
        match target {
            Target::Class { class, .. } => &self.class(*class).name,
            Target::Process { name, .. } => &name.class,
        }
    }

    /// A target as the sender wrote it.
    pub(crate) fn describe(&self, target: &Target) -> String {
        let class = self.class_name(target);
        match target {
            Target::Class { place, .. } if place.is_empty() => format!("{class:?}"),
            Target::Class { place, .. } => format!("\"{class}@{place}\""),
            Target::Process { name, .. } => name.to_string(),
        }
    }

    /// The rights that the tables give an identity now. A user with no row counts as disabled.
    pub(crate) fn user(&self, identity: &Identity) -> Arc<api::User> {
        let named = || api::User { name: identity.user(), ..api::User::default() };
        Arc::new(match identity {
            Identity::Admin | Identity::Node => api::User { admin: true, ..named() },
            Identity::User(name) => match self.users.get(name) {
                Some(row) => return row.clone(),
                None => api::User { disabled: true, ..named() },
            },
            Identity::Launched { class, .. } => {
                let row = self.row_named(class);
                api::User {
                    call: row.map(|row| row.call.clone()).unwrap_or_default(),
                    stations: row.map(|row| row.stations.clone()).unwrap_or_default(),
                    serve: vec![class.clone()],
                    ..named()
                }
            }
        })
    }

    /// Refuses a class that the user could not have chosen at this station.
    pub(crate) fn check_station(
        &self,
        user: &api::User,
        station: &str,
        class: &str,
    ) -> Result<(), Failure> {
        let row = self.stations.get(station);
        let level = self.row_named(class).and_then(|row| row.level);
        let message = if !suits_station(row, class) {
            format!("the station {station} may not have {class:?}; hand over to another class")
        } else if !is_in_range(user, row, level) {
            format!(
                "the level of {class:?} is outside the range of {} at the station {station}; \
                 hand over to another class, or have an admin change `range`",
                user.name
            )
        } else {
            return Ok(());
        };
        Err(Failure::refused(Disposition::NotPermitted, message))
    }
}
