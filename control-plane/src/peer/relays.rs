//! Which nodes pass traffic on, and how an address through one is spelled: `NODE@HOST:PORT`.

use std::{cmp::Reverse, collections::BTreeSet, time::Duration};

use trunkline_proto::{
    peer::{RelayList, RelayNode},
    v1::Tables,
};

/// How long the direct addresses have to answer before a relay is tried, and each relay before the next.
const HEAD_START: Duration = Duration::from_millis(200);

/// The address of a node through the relay that listens at `relay`.
pub fn relayed(node: &str, relay: &str) -> String {
    format!("{node}@{relay}")
}

/// The node and the relay's address, if an address is a relayed one.
pub fn split_relayed(address: &str) -> Option<(&str, &str)> {
    address.split_once('@')
}

/// How long to wait before trying the relayed address of this rank, which counts from zero.
pub fn relay_delay(rank: usize) -> Duration {
    HEAD_START * (1 + rank.min(2) as u32)
}

/// The relays that the tables name. Raft uses disabled NADs too, but last.
pub fn relays_of(tables: &Tables) -> RelayList {
    let flagged = tables.nads.iter().filter(|nad| nad.relay);
    let names: BTreeSet<_> = flagged.map(|nad| &nad.node).collect();
    let nodes = names.into_iter().map(|name| {
        let own = tables.nads.iter().filter(|nad| nad.node == *name && !nad.address.is_empty());
        let mut nads: Vec<_> = own.collect();
        nads.sort_by_key(|nad| (nad.disabled, Reverse(nad.priority)));
        let addresses = nads.into_iter().map(|nad| nad.address.clone()).collect();
        RelayNode { name: name.clone(), addresses }
    });
    RelayList { revision: tables.revision, nodes: nodes.collect() }
}

/// Every relayed address by which one node may reach another, the best first. A node that is a
/// relay itself needs no third.
pub fn relayed_addresses(relays: &RelayList, from: &str, to: &str) -> Vec<String> {
    let mut usable: Vec<_> = relays.nodes.iter().filter(|relay| relay.name != to).collect();
    usable.sort_by_key(|relay| relay.name != from);
    let addresses = usable.into_iter().flat_map(|relay| &relay.addresses);
    addresses.map(|relay| relayed(to, relay)).collect()
}

#[cfg(test)]
mod tests {
    use trunkline_proto::v1::Nad;

    use super::*;

    #[test]
    fn a_node_is_reached_through_every_address_of_every_other_relay() {
        let nad = |name: &str, relay, priority| Nad {
            node: name[..1].into(),
            address: format!("{name}:1"),
            relay,
            priority,
            ..Nad::default()
        };
        let nads =
            vec![nad("a1", true, 0), nad("a2", false, 5), nad("b1", true, 0), nad("c1", false, 0)];
        let relays = relays_of(&Tables { nads, ..Tables::default() });
        assert_eq!(relayed_addresses(&relays, "b", "c"), ["c@b1:1", "c@a2:1", "c@a1:1"]);
        assert_eq!(relayed_addresses(&relays, "c", "a"), ["a@b1:1"]);
        assert_eq!(split_relayed("c@[::1]:1"), Some(("c", "[::1]:1")));
    }
}
