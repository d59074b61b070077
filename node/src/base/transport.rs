//! Sizes that listeners and diallers share.

use tokio::{io::BufReader, net::TcpStream};
use trunkline_switch::Limits;

// HTTP/2's own flow control only has to stay out of the way: ours is in the frames.
pub(crate) const STREAM_WINDOW: u32 = 4 << 20;
pub(crate) const CONNECTION_WINDOW: u32 = 8 << 20;
pub(crate) const FRAME_BYTES: u32 = 1 << 20;

/// The largest gRPC message that a client may send.
pub(crate) fn batch_bytes(limits: &Limits) -> usize {
    limits.body_bytes + (1 << 20)
}

/// Rustls reads 4 KiB at a time, which would be as many system calls.
pub(crate) fn beneath_tls(socket: TcpStream) -> BufReader<TcpStream> {
    BufReader::with_capacity(32 << 10, socket)
}
