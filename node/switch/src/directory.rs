//! The switch's view of the tables: which names mean which nodes.

use std::{sync::Arc, time::Instant};

use rustc_hash::FxHashMap;
use trunkline_proto::v1::{self as api, Failure};

use crate::{Switch, peer::NodeIx};

#[derive(Default)]
pub(crate) struct Directory {
    /// Nodes and LIDs alike.
    places: FxHashMap<String, Area>,
    /// The names of the audited classes.
    pub(crate) audited: Vec<String>,
    /// The station table, by name.
    pub(crate) stations: FxHashMap<String, api::Station>,
}

/// The nodes that a PID or LID stands for.
struct Area {
    nodes: Vec<NodeIx>,
    disabled: bool,
}

impl Directory {
    /// Whether a place includes a node. The empty name includes all.
    pub(crate) fn includes(&self, place: &str, node: NodeIx) -> bool {
        place.is_empty() || self.places.get(place).is_some_and(|area| area.nodes.contains(&node))
    }

    /// Refuses a place that does not exist, or takes no new work.
    pub(crate) fn check(&self, place: &str) -> Result<(), Failure> {
        if place.is_empty() {
            return Ok(());
        }
        match self.places.get(place) {
            None => Err(Failure::no_such_place(place)),
            Some(area) if area.disabled => Err(Failure::disabled_lid(place)),
            Some(_) => Ok(()),
        }
    }
}

impl Switch {
    /// Routes by these tables from now on.
    pub fn set_tables(&mut self, now: Instant, tables: &api::Tables) {
        self.input(now, |switch| {
            switch.set_places(tables);
            switch.set_classes(&tables.classes);
            switch.set_users(&tables.users);
            let audited = tables.classes.iter().filter(|row| row.audited);
            switch.directory.audited = audited.map(|row| row.name.clone()).collect();
            let stations = tables.stations.iter().map(|row| (row.name.clone(), row.clone()));
            switch.directory.stations = stations.collect();
            for session in crate::sorted(switch.sessions.keys()) {
                switch.tell_audited_classes(session);
            }
            switch.review_all();
        });
    }

    fn set_places(&mut self, tables: &api::Tables) {
        let mut places = FxHashMap::default();
        for peer in &mut self.peers[1..] {
            peer.removed |= std::mem::take(&mut peer.member);
        }
        for row in &tables.nodes {
            let node = self.peer_named(&row.name);
            (self.peers[node].member, self.peers[node].removed) = (true, false);
            places.insert(row.name.clone(), Area { nodes: vec![node], disabled: false });
        }
        for lid in &tables.lids {
            let nodes = lid.nodes.iter().filter_map(|name| self.find_peer(name)).collect();
            places.insert(lid.name.clone(), Area { nodes, disabled: lid.disabled });
        }
        self.directory.places = places;
        for node in 1..self.peers.len() {
            if self.peers[node].removed && !self.peers[node].trunk.alive {
                self.doubt_adverts(node);
            }
        }
    }

    fn set_classes(&mut self, rows: &[api::Class]) {
        let mut rows: FxHashMap<&str, _> = rows.iter().map(|row| (&*row.name, row)).collect();
        for class in self.classes.values_mut() {
            let row = rows.remove(&*class.name);
            let changed = class.row.as_deref() != row;
            if changed {
                class.row = row.cloned().map(Arc::new);
            }
            class.pool.tables_changed(changed);
        }
        for (name, row) in rows {
            let class = self.classes.named(name);
            self.classes[class].row = Some(Arc::new(row.clone()));
        }
    }
}
