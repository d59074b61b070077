//! `dev` and `demo`: a cluster of real node processes on this machine.

mod cluster;
mod demo;
mod dev;
mod process;

pub(crate) use demo::Demo;
pub(crate) use dev::Dev;
