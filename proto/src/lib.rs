//! Trunkline's wire types, and the few rules about them that every side must share.
//!
//! The `.proto` files are the API reference. Items that this documentation hides are shared among
//! Trunkline's own crates, and may change in any release.

mod bounded;
mod codec;
mod failure;
mod histogram;
#[doc(hidden)]
pub mod level;
pub mod name;
mod parcel;
mod rows;
mod runs;
#[doc(hidden)]
pub mod trace;

#[doc(hidden)]
pub use bounded::decode_bounded;
pub use generated::v1;
#[doc(hidden)]
pub use parcel::Parcel;
#[doc(hidden)]
pub use runs::Runs;

/// What nodes say to each other. It is private, and may change in any release.
#[doc(hidden)]
pub use generated::peer::v1 as peer;

#[allow(clippy::all, missing_docs, unreachable_pub)]
mod generated {
    pub mod v1 {
        tonic::include_proto!("trunkline.v1");
    }
    pub mod peer {
        pub mod v1 {
            tonic::include_proto!("trunkline.peer.v1");
        }
    }
}

/// The public API's encoded `FileDescriptorSet`, for gRPC reflection.
pub const DESCRIPTOR: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptor.bin"));

/// The deadline of a primitive that names none.
pub const DEFAULT_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);

/// The most that one message's headers may count for.
pub const MAX_HEADER_BYTES: usize = 64 << 10;

/// The largest message or reply that the journal keeps, whatever a node's own limit.
pub const MAX_AUDITED_BYTES: usize = 32 << 20;

/// What a header counts for beside its key and value, since even an empty one takes memory.
const HEADER_BYTES: usize = 64;

/// The time, as the API's `unix_ms` fields have it.
#[doc(hidden)]
pub fn unix_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// A message's headers.
pub type Headers = std::collections::BTreeMap<String, String>;

/// What a message counts for in limits by bytes.
pub fn message_size(body: &[u8], headers: &Headers) -> usize {
    if headers.is_empty() {
        return body.len();
    }
    let sizes = headers.iter().map(|(key, value)| key.len() + value.len() + HEADER_BYTES);
    body.len() + sizes.sum::<usize>()
}
