//! Runs the switch: the `hub` gives it inputs and carries out its effects, of which the `launcher`
//! takes those that start and stop commands.

pub(crate) mod hub;
pub(crate) mod launcher;
mod load;
