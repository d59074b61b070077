//! Which paths the NAD table gives, and which is best. It is a pure function of the table.

use std::cmp::Reverse;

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
    if trunks.is_empty() && !named.is_empty() {
        return None;
    }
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
    Some(PathStatus {
        from_node: near.node.clone(),
        from_nad: near.name.clone(),
        to_node: far.node.clone(),
        to_nad: far.name.clone(),
        address: far.address.clone(),
        trunks,
        priority: u64::from(near.priority) + u64::from(far.priority),
        access_code,
        state: state.into(),
        ..PathStatus::default()
    })
}

/// The paths that a node dials, by the node that they lead to, and the best first.
pub(crate) fn dialled_by(tables: &Tables, node: &str) -> Vec<PathStatus> {
    let own = tables.nads.iter().filter(|nad| nad.node == node);
    let others = || tables.nads.iter().filter(|nad| nad.node.as_str() > node);
    let paths = own.flat_map(|near| others().filter_map(|far| between(near, far)));
    let mut paths: Vec<_> = paths.collect();
    paths.sort_by_cached_key(|path| (path.to_node.clone(), Reverse(path.priority)));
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
        if choices.iter().all(|better| better.address != path.address) {
            choices.push(path.clone());
        }
    }
    choices
}

pub(super) fn route(path: &PathStatus) -> Option<Route> {
    let (from_nad, to_nad) = (path.from_nad.clone(), path.to_nad.clone());
    Some(Route { from_nad, to_nad, access_code: path.access_code })
}

/// The receiving side's check. It may not have heard yet of the NAD of a node that has just joined.
pub(super) fn admit(tables: &Tables, here: &str, route: &Route) -> Result<(), String> {
    let Route { from_nad, to_nad, access_code } = route;
    let find = |name| tables.nads.iter().find(|nad| nad.name == name);
    let Some(own) = find(to_nad.as_str()).filter(|nad| nad.node == here) else {
        return Err(format!("{here} listens there, and has no NAD {to_nad:?}"));
    };
    let is_path = |near| between(near, own).is_some_and(|path| is_usable(&path));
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
        Nad { name: name.into(), node, address, trunks, priority, access_code, disabled: false }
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
}
