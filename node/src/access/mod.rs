//! Who gets in. Every request, over gRPC or HTTP, passes one guard, which finds out whose
//! credential it shows, asks the switch's `check` for the right, and counts it against the limits.

mod admitted;
mod credential;
pub(crate) mod grpc;
mod guard;
pub(crate) mod listener;
mod login;
mod needs;
mod origin;
mod rejection;

pub(crate) use self::{
    admitted::Admitted,
    guard::{guard_grpc, guard_http},
    login::{login, service, verify},
    needs::Need,
    rejection::{Rejection, bad_request},
};
