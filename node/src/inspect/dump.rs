//! A node's whole state, without secrets.

use trunkline_proto::v1::{self as api, Failure};

use crate::{events, node::Node, trunks};

const HIDDEN: &str = "(hidden)";

pub(super) async fn dump(
    node: &Node,
    status: api::StatusResponse,
) -> Result<api::DumpResponse, Failure> {
    let (paths, raft) = tokio::join!(trunks::survey(node), node.plane.describe());
    let everyone = api::ListProcessesRequest { all: true, ..Default::default() };
    let (processes, switch) =
        node.hub()?.with(|switch, now| (switch.list_processes(now, &everyone), switch.dump()));
    let own = [("settings".into(), node.settings.clone()), ("raft".into(), raft)];

    let mut tables = api::Tables::clone(&node.plane.tables());
    for class in &mut tables.classes {
        // Passwords are passed both ways.
        let values = class.command.iter_mut().skip(1).chain(class.env.values_mut());
        values.for_each(|value| *value = HIDDEN.into());
    }
    let (mut events, _) = node.events.since(0);
    events.extend(node.plane.history(0).into_iter().map(events::of_revision));
    events.sort_by_key(|event| event.unix_ms);
    let internals = own.into_iter().chain(switch).collect();
    Ok(api::DumpResponse {
        status: Some(status),
        tables: Some(tables),
        processes,
        paths,
        events,
        internals,
    })
}
