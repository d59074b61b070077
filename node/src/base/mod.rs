//! What every other layer may use. Nothing here knows of a running node.

pub(crate) mod network;
pub(crate) mod security;
pub(crate) mod settings;
pub(crate) mod telemetry;
pub(crate) mod transport;
