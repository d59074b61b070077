//! The verbs that run nodes. `run` puts all the other layers together.

mod drain;
pub(crate) mod local;
pub(crate) mod recover;
pub(crate) mod run;
mod systemd;
