//! What clients and operators reach: each module turns one protocol into calls on the node.

pub(crate) mod attach;
pub(crate) mod console;
pub(crate) mod http;
pub(crate) mod inspect;
pub(crate) mod metrics;
pub(crate) mod terminals;
pub(crate) mod unknown_fields;
