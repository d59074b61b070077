//! The message switch, as a state machine: inputs and the time go in, effects come out.
//! It has no sockets, threads, clock or disk, so a simulator can run it as a node does.
//!
//! Each switch has two roles. As an *origin* it owns the sends of its own processes until each has
//! its disposition. As a *destination* it owns their slots and inboxes. The two talk only in trunk
//! frames, also within one node, so a local message and a remote one follow the same rules.
//!
//! The modules are layers, and each imports only from the rows above its own:
//!
//! | Module | Owns |
//! |---|---|
//! | `base` | Ids, limits, rights and small containers |
//! | `catalog` | The tables, which nodes are up, and who serves what |
//! | `budget` | Every count of memory, and users' shares |
//! | `context` | What a part is lent for one call, and the output in which it answers |
//! | `clients` | Sessions, their processes, and the frames that they have yet to read |
//! | `trunk` | Lanes of numbered frames to each other node |
//! | `origin` | Sends, backlogs, order, deadlines and dispositions |
//! | `destination` | Slots, inboxes, grants and deliveries |
//! | `pool` | How many processes a class should have here, and which |
//! | `connection` | Opening, signals and hand-over |
//! | `announcer` | What the other nodes have been told of this one |
//! | `observe` | Counts, spans and the debugger, made from the other parts' output |
//! | `switch` | Passing inputs to the parts, and their output on |
//!
//! The parts from `clients` to `observe` do not import each other. To read their pages, run
//! `cargo doc -p trunkline-switch --document-private-items --open`.
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

mod announcer;
mod base;
mod budget;
mod catalog;
mod clients;
mod connection;
mod context;
mod destination;
mod observe;
mod origin;
mod pool;
mod switch;
mod trunk;

pub use crate::{
    base::{
        Amount, Config, Identity, Lane, Limits, Link, Right, SessionId, Violation, check,
        is_in_range, suits_station,
    },
    context::Effect,
    observe::{Orders, Sampling},
    origin::{Posted, Postings},
    switch::{Load, Switch},
    trunk::LinkEnded,
};
