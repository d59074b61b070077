//! What to tell the sender of an op that can wait no longer: the cause, and the cure.

use trunkline_proto::v1::{
    Disposition::{self, *},
    Failure,
};

use crate::{
    base::{ClassId, Op, Purpose, Stage, Target},
    catalog::Catalog,
};

/// The failure of an op whose time is up, whatever its stage.
pub(super) fn timeout(op: &Op, catalog: &Catalog) -> Failure {
    let target = catalog.describe(&op.target);
    let resend = "see `trunkline status`, and send it again with the same id";
    let (disposition, message) = match (op.stage, &op.target) {
        (Stage::Sent(node), _) => {
            let node = &catalog.node(node).name;
            let answer = if op.purpose == Purpose::Call { "reply" } else { "take it" };
            let cure = "allow a longer timeout, or look at the worker";
            (TimeoutExceeded, format!("{target} on {node} did not {answer} in time; {cure}"))
        }
        (Stage::Unstored { tried: false }, _) => (
            NoQuorum,
            format!("the journal did not take it in time, so it is not stored; {resend}"),
        ),
        (Stage::Unstored { .. } | Stage::Storing, _) => {
            let cause = "no quorum confirmed it in time, so it may or may not be stored";
            (NoQuorum, format!("{cause}; {resend}"))
        }
        (Stage::Stored(sequence), _) => {
            let cause =
                format!("it is stored as message {sequence} of {target}, and will be worked");
            let cure = "call again with the same id to wait for that";
            (TimeoutExceeded, format!("{cause}, but has no reply yet; {cure}"))
        }
        (_, &Target::Process { node, .. }) if !catalog.is_up(node) => {
            let here = &catalog.here().name;
            let there = &catalog.node(node).name;
            (NoPath, format!("{here} cannot reach {there}; see `trunkline status`"))
        }
        (_, Target::Process { .. }) => {
            (TimeoutExceeded, format!("{target} is not reading its inbox; look at that process"))
        }
        (_, Target::Class { class, place }) => no_slot(*class, place, &target, catalog),
    };
    Failure::new(disposition, op.delivered(), message)
}

/// The failure of an op that would have to wait, and may not.
pub(super) fn no_wait(op: &Op, catalog: &Catalog) -> Failure {
    let failure = timeout(op, catalog);
    if failure.disposition() == NoPath {
        return failure;
    }
    let target = catalog.describe(&op.target);
    let message = format!("{target} is not ready for a message; send it again, or wait");
    Failure::refused(NoReceivePending, message)
}

/// Why a message has found no slot of a class. The likeliest cause comes first.
fn no_slot(id: ClassId, place: &str, target: &str, catalog: &Catalog) -> (Disposition, String) {
    let class = catalog.class(id);
    let name = &class.name;
    let could_serve = |&node: &_| {
        catalog.includes(place, node)
            && (class.stock_at(node).processes > 0 || catalog.may_start(id, node))
    };
    if catalog.serving(id, place).next().is_some() {
        let cure = "allow a longer timeout, or add workers";
        (TimeoutExceeded, format!("no slot of {target} came free in time; {cure}"))
    } else if catalog.reachable(id, place).any(|server| server.stock.launched > 0) {
        let cure = format!("allow a longer timeout, or see `trunkline logs {name}`");
        (TimeoutExceeded, format!("{target} was still starting; {cure}"))
    } else if let Some(node) = catalog.unreachable().find(could_serve) {
        let node = &catalog.node(node).name;
        (
            NoPath,
            format!("{target} runs on {node}, which cannot be reached; see `trunkline status`"),
        )
    } else if class.startable_row().is_some() {
        let cure = "check the class's `on`, the nodes' --no-launch and --max-processes";
        (
            NoResourcesToStart,
            format!("no node could start {target}; {cure}, and `trunkline logs {name}`"),
        )
    } else if !class.is_unknown() {
        let cure = format!("start one with `trunkline serve {name} -- COMMAND`");
        (TimeoutExceeded, format!("no process of {target} attached in time; {cure}"))
    } else if let Some(node) = catalog.unreachable().next() {
        let node = &catalog.node(node).name;
        let cure = "check the name, and see `trunkline status`";
        (NoPath, format!("no node within reach knows {name:?}, and {node} cannot be asked; {cure}"))
    } else {
        let cure =
            format!("check the name, or add it with `trunkline class add {name} -- COMMAND`");
        (BadGenericName, format!("no class or process is named {name:?}; {cure}"))
    }
}
