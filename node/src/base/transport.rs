//! Sizes and buffers that listeners and diallers share.

use std::{
    io,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    task::yield_now,
};
use tokio_util::io::poll_read_buf;
use trunkline_switch::Limits;

/// HTTP/2's window for a client's stream. Flow control is in our frames, and this only has to stay
/// out of its way.
pub(crate) const CLIENT_WINDOW: u32 = 4 << 20;

/// A body up to this size crosses a trunk in one frame of HTTP/2, and so is not copied together again.
pub(crate) const FRAME_BYTES: u32 = 1 << 20;

/// What rustls may have sealed and not yet written, which is the size of its writes.
pub(crate) const SEALED_BYTES: usize = 256 << 10;

const READ_AHEAD_BYTES: usize = 128 << 10;

/// Having read this much at a stretch, a connection lets the others have their turn.
const TURN_BYTES: usize = 128 << 10;

/// A connection of any kind: plain or sealed, direct or through a relay.
pub(crate) trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// The largest gRPC message that a client may send.
pub(crate) fn batch_bytes(limits: &Limits) -> usize {
    limits.body_bytes + (1 << 20)
}

/// HTTP/2's window for a stream between nodes. It sets no memory aside, since a trunk is always read.
/// So it is wider than all that the switch lets out, and TCP's own window follows the link.
pub(crate) fn node_window(limits: &Limits) -> u32 {
    (limits.memory_bytes / 4).clamp(CLIENT_WINDOW as usize, 512 << 20) as u32
}

/// A socket that carries HTTP/2 as it is.
pub(crate) fn plain(socket: TcpStream) -> impl Socket {
    let (reader, writer) = socket.into_split();
    tokio::io::join(InTurns { reader, read: 0 }, writer)
}

/// Rustls reads 4 KiB at a time, which would be as many system calls.
pub(crate) fn beneath_tls(socket: TcpStream) -> impl Socket {
    let (reader, writer) = socket.into_split();
    let reader = InTurns { reader, read: 0 };
    tokio::io::join(ReadAhead { reader, ahead: BytesMut::new(), is_streaming: false }, writer)
}

/// HTTP/2 reads for as long as there is data. A small call would wait behind all of it, and the first
/// bytes would have left the cache before they were passed on.
struct InTurns<R> {
    reader: R,
    /// The bytes since the last pause.
    read: usize,
}

impl<R: AsyncRead + Unpin> AsyncRead for InTurns<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = std::mem::take(&mut self.read);
        if read >= TURN_BYTES {
            // Its first poll has this task woken once the other sockets have been looked at.
            ready!(pin!(yield_now()).poll(cx));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buffer))?;
        self.read = read + buffer.filled().len() - before;
        Poll::Ready(Ok(()))
    }
}

/// Has a buffer only while data keeps coming, since a large cluster has many idle connections.
struct ReadAhead<R> {
    reader: R,
    ahead: BytesMut,
    /// The last read got all that it had room for.
    is_streaming: bool,
}

impl<R: AsyncRead + Unpin> AsyncRead for ReadAhead<R> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { reader, ahead, is_streaming } = self.get_mut();
        if ahead.is_empty() && !*is_streaming {
            ready!(Pin::new(reader).poll_read(cx, buffer))?;
            *is_streaming = buffer.remaining() == 0;
            return Poll::Ready(Ok(()));
        }
        if ahead.is_empty() {
            ahead.reserve(READ_AHEAD_BYTES);
            if poll_read_buf(Pin::new(reader), cx, ahead)?.is_pending() {
                (*ahead, *is_streaming) = (BytesMut::new(), false);
                return Poll::Pending;
            }
        }
        let count = ahead.len().min(buffer.remaining());
        buffer.put_slice(&ahead[..count]);
        ahead.advance(count);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn bytes_come_in_order_and_an_idle_reader_keeps_no_buffer() {
        let (mut writer, reader) = tokio::io::duplex(1 << 10);
        let mut reader = ReadAhead { reader, ahead: BytesMut::new(), is_streaming: false };
        let (sent, mut part) = (Vec::from_iter(0..=255), [0; 16]);
        writer.write_all(&sent).await.unwrap();
        for expected in sent.chunks(part.len()) {
            reader.read_exact(&mut part).await.unwrap();
            assert_eq!(part, expected);
        }
        assert!(reader.ahead.capacity() > 0);
        assert!(reader.read(&mut part).now_or_never().is_none());
        assert_eq!(reader.ahead.capacity(), 0);
        drop(writer);
        assert_eq!(reader.read(&mut part).await.unwrap(), 0);
    }

    #[tokio::test]
    async fn a_reader_that_always_has_data_pauses_and_is_woken_again() {
        let (mut reader, mut part) =
            (InTurns { reader: tokio::io::repeat(7), read: 0 }, vec![0; TURN_BYTES]);
        reader.read_exact(&mut part).await.unwrap();
        let mut next = pin!(reader.read_u8());
        assert!(futures_util::poll!(&mut next).is_pending());
        assert_eq!(next.await.unwrap(), 7);
    }
}
