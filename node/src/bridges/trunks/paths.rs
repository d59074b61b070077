//! Which paths the NAD table gives, and which is best. It is a pure function of the table.

use std::{cmp::Reverse, collections::BTreeMap};

use trunkline_proto::{
    peer::Route,
    v1::{Nad, PathState, PathStatus, Tables},
};

/// The code that a NAD sends when asked to send `asked`: its own nonzero digits prevail.
fn sends(own: u32, asked: u32) -> u32 {
    digits().map(|digit| if own & digit == 0 { asked & digit } else { own & digit }).sum()
}

/// A zero digit in the receiver's code accepts anything in that place.
fn accepts(own: u32, code: u32) -> bool {
    digits().all(|digit| own & digit == 0 || own & digit == code & digit)
}

fn digits() -> impl Iterator<Item = u32> {
    [0xf000, 0xf00, 0xf0, 0xf].into_iter()
}

/// The path between two NADs that share a trunk. One that may be used has no state yet.
fn between(near: &Nad, far: &Nad) -> Option<PathStatus> {
    let is_on = |nad: &Nad, trunk| nad.trunks.is_empty() || nad.trunks.contains(trunk);
    let named = if near.trunks.is_empty() { &far.trunks } else { &near.trunks };
    let trunks: Vec<_> = named.iter().filter(|trunk| is_on(far, *trunk)).cloned().collect();
    (!trunks.is_empty() || named.is_empty()).then(|| PathStatus { trunks, ..ends(near, far) })
}

/// What two NADs make of any path between them. A relay gets around a missing trunk, but not around
/// a NAD that is disabled or a code that differs.
fn ends(near: &Nad, far: &Nad) -> PathStatus {
    let access_code = sends(near.access_code, far.access_code);
    let state = if near.disabled || far.disabled {
        PathState::Disabled
    } else if !accepts(far.access_code, access_code) {
        PathState::Barred
    } else if near.address.is_empty() || far.address.is_empty() {
        PathState::Unregistered
    } else {
        PathState::Unspecified
    };
    PathStatus {
        from_node: near.node.clone(),
        from_nad: near.name.clone(),
        to_node: far.node.clone(),
        to_nad: far.name.clone(),
        address: far.address.clone(),
        priority: u64::from(near.priority) + u64::from(far.priority),
        access_code,
        state: state.into(),
        ..PathStatus::default()
    }
}

/// The best path that may be used from one node's NADs to another's, by dialling one NAD of a relay.
/// The far node dials the relay for itself, at any of `relay_nads`.
fn through(via: &Nad, relay_nads: &[&Nad], near: &[&Nad], far: &[&Nad]) -> Option<PathStatus> {
    let leg = |from: &Nad, to: &Nad| between(from, to).filter(is_usable);
    let reaches_relay = |nad: &&&Nad| relay_nads.iter().any(|relay| leg(nad, relay).is_some());
    let pairs =
        far.iter().filter(reaches_relay).flat_map(|far| near.iter().map(move |near| (near, far)));
    let paths = pairs.filter_map(|(near, far)| {
        let first_leg = match near.node == via.node {
            true => leg(far, via).filter(|_| near.name == via.name)?,
            false => leg(near, via)?,
        };
        let path = Some(ends(near, far)).filter(is_usable)?;
        Some(PathStatus {
            via: via.name.clone(),
            address: via.address.clone(),
            trunks: first_leg.trunks,
            priority: path.priority + u64::from(via.priority),
            ..path
        })
    });
    paths.min_by_key(|path| Reverse(path.priority))
}

/// The paths that a node dials, by the node that they lead to, and the best first: the direct ones,
/// then those on which it is the relay itself, and then the rest.
pub(crate) fn dialled_by(tables: &Tables, node: &str) -> Vec<PathStatus> {
    let mut by_node = BTreeMap::<&str, Vec<&Nad>>::new();
    tables.nads.iter().for_each(|nad| by_node.entry(&nad.node).or_default().push(nad));
    let own = by_node.get(node).cloned().unwrap_or_default();
    let relays: Vec<_> =
        by_node.iter().filter(|(_, nads)| nads.iter().any(|nad| nad.relay)).collect();
    let mut paths = Vec::new();
    for (peer, theirs) in by_node.iter().filter(|(peer, _)| **peer > node) {
        let direct = own.iter().flat_map(|near| theirs.iter().filter_map(|far| between(near, far)));
        paths.extend(direct);
        for (_, nads) in relays.iter().filter(|(relay, _)| *relay != peer) {
            paths.extend(nads.iter().filter_map(|via| through(via, nads, &own, theirs)));
        }
    }
    paths.sort_by_cached_key(|path| {
        let (is_relayed, has_third_node) = (!path.via.is_empty(), path.via != path.from_nad);
        (path.to_node.clone(), is_relayed, has_third_node, Reverse(path.priority))
    });
    paths
}

pub(super) fn is_usable(path: &PathStatus) -> bool {
    path.state() == PathState::Unspecified
}

/// The paths to try to a node, the best first. Paths to one address stand or fall together, so
/// only the best of those counts.
pub(super) fn choices(paths: &[PathStatus], node: &str) -> Vec<PathStatus> {
    let mut choices: Vec<PathStatus> = Vec::new();
    for path in paths.iter().filter(|path| path.to_node == node && is_usable(path)) {
        let is_alike = |better: &PathStatus| {
            better.address == path.address && better.via.is_empty() == path.via.is_empty()
        };
        if !choices.iter().any(is_alike) {
            choices.push(path.clone());
        }
    }
    choices
}

pub(super) fn route(path: &PathStatus) -> Option<Route> {
    let (from_nad, to_nad) = (path.from_nad.clone(), path.to_nad.clone());
    Some(Route { from_nad, to_nad, access_code: path.access_code, via: path.via.clone() })
}

/// The receiving side's check. It may not have heard yet of the NAD of a node that has just joined.
pub(super) fn admit(tables: &Tables, here: &str, route: &Route) -> Result<(), String> {
    let Route { from_nad, to_nad, access_code, via } = route;
    let find = |name| tables.nads.iter().find(|nad| nad.name == name);
    let Some(own) = find(to_nad.as_str()).filter(|nad| nad.node == here) else {
        return Err(format!("{here} listens there, and has no NAD {to_nad:?}"));
    };
    let is_path = |near| {
        let path = if via.is_empty() { between(near, own) } else { Some(ends(near, own)) };
        path.is_some_and(|path| is_usable(&path))
    };
    if !accepts(own.access_code, *access_code) {
        Err(format!("{to_nad} does not accept the access code {access_code:04X}"))
    } else if own.disabled || !find(from_nad.as_str()).is_none_or(is_path) {
        Err(format!("by the tables of {here}, {from_nad:?} and {to_nad} form no path"))
    } else {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nad(name: &str, trunks: &[&str], priority: u32, access_code: u32) -> Nad {
        let (node, address) = (name[..1].into(), format!("{name}:1"));
        let trunks = trunks.iter().map(|&trunk| trunk.into()).collect();
        Nad { name: name.into(), node, address, trunks, priority, access_code, ..Nad::default() }
    }

    #[test]
    fn access_codes_go_digit_by_digit() {
        assert!(!accepts(0xf0f0, 0x01f3) && accepts(0xf0f0, 0xf1f3) && accepts(0, 0x01f3));
        assert_eq!(sends(0xf0f0, 0x01f3), 0xf1f3);
    }

    #[test]
    fn paths_need_a_shared_trunk_and_agreeing_codes_and_go_by_priority() {
        let nads = vec![
            nad("a1", &["red"], 0, 0x1200),
            nad("a2", &["red", "blue"], 1, 0),
            nad("b1", &["green"], 9, 0),
            nad("b2", &["red"], 5, 0x1300),
            nad("b3", &[], 0, 0x0034),
            Nad { disabled: true, ..nad("b4", &["blue"], 9, 0) },
        ];
        let tables = Tables { nads, ..Tables::default() };
        let paths = dialled_by(&tables, "a");
        let name = |p: &PathStatus| format!("{} {} {:?}", p.from_nad, p.to_nad, p.state());
        let [best, spare] = ["a2 b2 Unspecified", "a2 b3 Unspecified"];
        let all = ["a2 b4 Disabled", best, "a1 b2 Barred", spare, "a1 b3 Unspecified"];
        assert_eq!(paths.iter().map(name).collect::<Vec<_>>(), all);
        assert_eq!(choices(&paths, "b").iter().map(name).collect::<Vec<_>>(), [best, spare]);
        assert_eq!((paths[4].access_code, dialled_by(&tables, "b")), (0x1234, vec![]));

        for path in &paths {
            assert_eq!(admit(&tables, "b", &route(path).unwrap()).is_ok(), is_usable(path));
            assert!(admit(&tables, "c", &route(path).unwrap()).is_err());
        }
    }

    #[test]
    fn a_relay_joins_trunks_but_not_codes_that_differ() {
        let nads = vec![
            nad("a1", &["red"], 0, 0x1000),
            Nad { relay: true, ..nad("b1", &["red"], 9, 0) },
            nad("b2", &["blue"], 0, 0),
            nad("c1", &["blue"], 0, 0),
            nad("d1", &["blue"], 0, 0x2000),
            nad("e1", &["green"], 0, 0),
            Nad { disabled: true, ..nad("f1", &["blue"], 0, 0) },
            nad("g1", &["red"], 0, 0),
        ];
        let tables = Tables { nads, ..Tables::default() };
        let tried = |from, to| {
            let name = |path: &PathStatus| format!("{} {}", path.address, path.via);
            choices(&dialled_by(&tables, from), to).iter().map(name).collect::<Vec<_>>()
        };
        assert_eq!(tried("a", "c"), ["b1:1 b1"]);
        assert_eq!(tried("a", "g"), ["g1:1 ", "b1:1 b1"]);
        assert_eq!(tried("b", "c"), ["c1:1 ", "b2:1 b2"]);
        assert_eq!(tried("a", "b"), ["b1:1 "]);
        assert!(["d", "e", "f"].iter().all(|to| tried("a", to).is_empty()));

        let relayed = route(&choices(&dialled_by(&tables, "a"), "c")[0]).unwrap();
        assert_eq!(admit(&tables, "c", &relayed), Ok(()));
        assert!(admit(&tables, "c", &Route { via: String::new(), ..relayed }).is_err());
    }
}
