//! The client against a scripted node: what it puts on the wire, and when.

#[macro_use]
mod node;

mod connections;
mod sending;
mod serving;
