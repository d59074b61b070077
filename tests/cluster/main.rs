//! Tests of whole clusters: real `trunkline node` processes, reached through the command, the
//! library, gRPC and HTTP. They need Linux, `sh` and coreutils.

#![cfg(test)]

mod harness;

mod alarms;
mod allocation;
mod audited;
mod backlogs;
mod backup;
mod blocks;
mod calls;
mod campaign;
mod clocks;
mod connections;
mod credentials;
mod damage;
mod debugger;
mod disks;
mod dispositions;
mod drain;
mod events;
mod faults;
mod files;
mod flow;
mod grpc;
mod guard;
mod hand_over;
mod http;
mod jobs;
mod journal;
mod launcher;
mod layers;
mod levels;
mod limits;
mod lists;
mod local;
mod membership;
mod modes;
mod order;
mod paths;
mod pools;
mod primitives;
mod queues;
mod reconnection;
mod relays;
mod rights;
mod settings;
mod slow_links;
mod startup;
mod streams;
mod tables;
mod telemetry;
mod terminals;
mod tls;
mod trunks;
mod users;
mod windows;
