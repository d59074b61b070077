//! What a part's tests lend it: a cluster of three nodes that are up, and one class.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use trunkline_proto::{
    level::LEVEL,
    peer::{self as wire, frame::Kind},
    v1::{self as api, node_frame},
};

use super::{Context, Effect, Event, Shared};
use crate::base::{ClassId, Config, Identity, Limits, NodeId, Process, SessionId};

pub(crate) const CLASS: &str = "embed";
pub(crate) const N2: NodeId = 1;
pub(crate) const N3: NodeId = 2;

pub(crate) struct Fixture {
    pub(crate) shared: Shared,
    pub(crate) config: Config,
    pub(crate) class: ClassId,
    last_instance: u64,
}

/// All that the output held, by kind.
#[derive(Debug, Default)]
pub(crate) struct Seen {
    pub(crate) to_nodes: Vec<(NodeId, Kind)>,
    pub(crate) to_clients: Vec<node_frame::Kind>,
    pub(crate) events: Vec<Event>,
    pub(crate) effects: Vec<Effect>,
}

impl Fixture {
    pub(crate) fn new() -> Self {
        Self::with("n1", Limits::default(), api::Class::default())
    }

    /// The first of `n1`, `n2` and `n3` that is not `here` has the id [`N2`].
    pub(crate) fn with(here: &str, limits: Limits, row: api::Class) -> Self {
        let config = Config {
            node: here.into(),
            incarnation: 1,
            cluster_id: "c".into(),
            level: LEVEL,
            limits,
        };
        let mut shared = Shared::new(Instant::now(), &config);
        shared.catalog.set_tables(&Self::tables(row));
        for node in [N2, N3] {
            shared.catalog.trunk_began(node, 1);
            shared.catalog.set_linked(node, true);
            shared.catalog.set_introduced(node);
        }
        let class = shared.catalog.class_named(CLASS);
        Self { shared, config, class, last_instance: 0 }
    }

    /// The LID `gpu` is `n2` and `n3`.
    fn tables(row: api::Class) -> api::Tables {
        let node = |name: &str| api::Node { name: name.into(), ..api::Node::default() };
        api::Tables {
            nodes: ["n1", "n2", "n3"].map(node).into(),
            lids: vec![api::Lid {
                name: "gpu".into(),
                nodes: vec!["n2".into(), "n3".into()],
                disabled: false,
            }],
            classes: vec![api::Class { name: CLASS.into(), ..row }],
            ..api::Tables::default()
        }
    }

    pub(crate) fn cx(&mut self) -> Context<'_> {
        self.shared.lend()
    }

    pub(crate) fn pass_ms(&mut self, milliseconds: u64) {
        self.shared.now += Duration::from_millis(milliseconds);
    }

    /// Has a node advertise one process of the class, with so many slots.
    pub(crate) fn advertise(&mut self, node: NodeId, slots: u32) {
        let advert =
            wire::Advert { class: CLASS.into(), processes: 1, slots, ..Default::default() };
        self.shared.catalog.set_advert(node, &advert);
    }

    /// A new process of the class, whose user is the admin.
    pub(crate) fn process(&mut self) -> Arc<Process> {
        self.last_instance += 1;
        let admin = self.shared.catalog.user(&Identity::Admin);
        Arc::new(Process {
            instance: self.last_instance,
            name: format!("{CLASS}@{}/1/{}", self.config.node, self.last_instance).into(),
            class: Some(self.class),
            session: SessionId::default(),
            number: self.last_instance as u32,
            account: self.shared.budget.open_account(&Identity::Admin, admin),
            launch: None,
            attached_at: self.shared.now,
            follows_windows: true,
        })
    }

    /// Empties the output.
    pub(crate) fn seen(&mut self) -> Seen {
        let out = std::mem::take(&mut self.shared.out);
        let to_nodes =
            out.inbound.into_iter().map(|inbound| (inbound.from, *inbound.frame)).collect();
        let mut seen = Seen { to_nodes, effects: out.effects.into(), ..Seen::default() };
        for event in out.events {
            match event {
                Event::ToNode { node, frame, .. } => {
                    seen.to_nodes.extend(frame.kind.map(|kind| (node, kind)))
                }
                Event::ToProcess { frame, .. } => seen.to_clients.extend(frame.kind),
                other => seen.events.push(other),
            }
        }
        seen
    }
}

impl Seen {
    /// The frames by which messages are allocated, in short: the node, and then what it is told.
    pub(crate) fn said(&self) -> Vec<String> {
        let short = |frame: &Kind| match frame {
            Kind::Transfer(it) if it.granted => format!("granted transfer {}", it.op),
            Kind::Transfer(it) => format!("transfer {}", it.op),
            Kind::Demand(it) => {
                let counts = [
                    (it.starts, "starts"),
                    (it.unused_grants, "unused"),
                    (it.returns_seen, "returns"),
                ];
                let more = counts.iter().filter(|(count, _)| *count > 0);
                let more: String = more.map(|(count, what)| format!(", {what} {count}")).collect();
                format!("demand {}{more}", it.waiting)
            }
            Kind::Grant(it) => format!("grant {}", it.count),
            Kind::Returned(it) => format!("returned {:?}", it.ops),
            Kind::Room(_) => "room".into(),
            Kind::Done(it) => format!("done {}", it.op),
            Kind::Enqueue(it) => format!("enqueue {}", it.op),
            Kind::Advert(it) => format!("advert of {} slots", it.slots),
            other => format!("{other:?}").to_lowercase(),
        };
        self.to_nodes
            .iter()
            .map(|(node, frame)| format!("n{}: {}", node + 1, short(frame)))
            .collect()
    }
}
