//! Tests of whole clusters: real `trunkline node` processes, reached through the command, the
//! library, gRPC and HTTP. They need Linux, `sh` and coreutils.

#![cfg(test)]

mod harness;

mod allocation;
mod calls;
mod credentials;
mod faults;
mod grpc;
mod http;
mod launcher;
mod local;
mod reconnection;
mod startup;
mod tables;
mod trunks;
