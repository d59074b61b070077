//! A node's whole state, without secrets.

use trunkline_proto::v1::{self as api, Failure};

use crate::{base::telemetry::events, bridges::trunks, state::Node};

pub(super) async fn dump(
    node: &Node,
    status: api::StatusResponse,
) -> Result<api::DumpResponse, Failure> {
    let (paths, raft, journal) =
        tokio::join!(trunks::survey(node), node.plane.describe(false), node.plane.describe(true));
    let everyone = api::ListProcessesRequest { all: true, ..Default::default() };
    let (processes, switch) =
        node.hub()?.with(|switch, now| (switch.list_processes(now, &everyone), switch.dump()));
    let own = [
        ("settings".into(), node.settings.clone()),
        ("raft".into(), raft),
        ("raft.journal".into(), journal),
    ];

    let mut tables = api::Tables::clone(&node.plane.tables());
    tables.classes.iter_mut().for_each(api::Class::hide_secrets);
    let (mut events, _) = node.telemetry.events.since(0);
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
