//! Call and serve programs by name through a Trunkline cluster.
//!
//! ```no_run
//! # async fn example() -> Result<(), trunkline_client::Error> {
//! let client = trunkline_client::connect("127.0.0.1:7400,127.0.0.1:7401").await?;
//!
//! let worker = client.serve("upper").slots(8);
//! tokio::spawn(worker.run(|request| async move { Ok(request.body.to_ascii_uppercase()) }));
//!
//! let reply = client.call("upper", "hello").await?;
//! assert_eq!(reply.body, "HELLO");
//! # Ok(())
//! # }
//! ```
//!
//! An address is `class` (any process of the class), `class@place` (any on that node or LID) or
//! a specific name, `class@node/incarnation/instance`.
//!
//! | To | Use |
//! |---|---|
//! | Choose servers and credentials | [`Options`] |
//! | Call, or send one way | [`Process::call`], [`Process::send`] |
//! | Serve with a function | [`Client::serve`] |
//! | Serve with a loop of your own | [`Client::materialize`], [`Process::next`], [`Request`] |
//! | Send to, work and replay audited classes | [`Outgoing::id`], [`Request::audit`], [`Client::replay`] |
//! | Stream bytes or blocks | [`Process::connect_to`], [`Connection`], [`ConnectionList`] |
//! | Move files, and run jobs | [`Client::remote`] |
//! | Serve and control terminals | [`Client::terminals`], [`Client::open_stations`] |
//!
//! # Traces
//!
//! A trace's context travels in the header `traceparent`. With the feature `opentelemetry`, a send
//! continues from the current `tracing` span, and a handler runs in a span of its message's trace.
//!
//! # When a node goes away
//!
//! The client moves to the next address by itself. Each process attaches again, under a new name,
//! and offers its slots again. Connections abort.
//!
//! A request that had left fails with `TRANSMISSION_ERROR`, since it may have run; only
//! [`Outgoing::retry`] repeats it. One that had not left, or is for an audited class, waits for the next node, until its
//! deadline. An ordered message does not: it fails, and so does its path until
//! [`Process::resync`].

#![warn(missing_docs)]

mod client;
mod connection;
mod driver;
mod error;
mod options;
mod process;
mod remote;
mod replay;
mod request;
mod send;
mod serve;
mod state;
mod terminals;
#[cfg(feature = "opentelemetry")]
mod trace;

pub use bytes::Bytes;
pub use trunkline_proto::{
    Headers,
    v1::{
        AccountingRecord, Audit, Characteristics, ConnectionType, Delivered, Denial, Disposition,
        FileChange, HostTypeResponse as HostType, Job, JobState, JobType, JournalEntry, Order,
        Permit, RemoteFile, StationAction, StationChange, StationEvent, StationEventKind,
        StationFileKind, StationRequest, Terms,
    },
};

#[doc(hidden)]
pub use crate::remote::stream;
pub use crate::{
    client::{Client, Materialize},
    connection::{
        Acknowledgement, Block, Connection, ConnectionId, ConnectionList, Discard, Event, HandOver,
        HandOverError, Meet, Progress, ReadHalf, WriteHalf,
    },
    error::Error,
    options::{Credential, Options, Transport},
    process::{Alarm, Process, Receive},
    remote::{Gathered, Notice, Remote, Submission},
    replay::{Replay, Restored},
    request::Request,
    send::{Outgoing, Pending, Receipt, Reply, SendAlarm},
    serve::{HandlerError, Serve},
    terminals::{StationFile, TerminalEvent, Terminals},
};

/// Connects, with no credential, to the first of the comma-separated `servers` that answers.
///
/// [`Options`] has the other settings.
pub async fn connect(servers: impl AsRef<str>) -> Result<Client, Error> {
    Options::new(servers).connect().await
}
