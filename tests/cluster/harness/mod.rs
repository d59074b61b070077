//! Real clusters for tests.
//!
//! Every wait is bounded. Every child ends with its test, and at the latest with the test process.
//! A test that fails prints what its children wrote to standard error.

mod check;
mod cluster;
mod command;
mod connection;
mod disk;
mod http;
mod journal;
mod load;
mod node;
mod port;
mod proxy;
mod raw;
mod sandbox;
mod shadow;

pub(crate) use self::{
    check::*, cluster::Cluster, command::*, connection::*, disk::Damage, load::Load, node::Node,
    port::Port, proxy::Proxy, raw::Raw, sandbox::Sandbox,
};
