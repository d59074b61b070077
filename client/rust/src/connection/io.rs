//! A connection as a byte stream.

use std::{
    io,
    ops::Deref,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Connection;

impl Connection {
    /// A reader and a writer of bytes that can be used at the same time.
    pub fn split(&self) -> (&Self, &Self) {
        (self, self)
    }

    /// A reader and a writer of bytes for separate tasks. The connection is dropped with the last.
    pub fn into_split(self) -> (ReadHalf, WriteHalf) {
        let connection = Arc::new(self);
        (ReadHalf(connection.clone()), WriteHalf(connection))
    }
}

/// The reader from [`Connection::into_split`]. It has all the connection's methods too.
#[derive(Debug)]
pub struct ReadHalf(Arc<Connection>);

/// The writer from [`Connection::into_split`]. It has all the connection's methods too.
#[derive(Debug)]
pub struct WriteHalf(Arc<Connection>);

impl Deref for ReadHalf {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

impl Deref for WriteHalf {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.0
    }
}

macro_rules! readers {
    ($($reader:ty),*) => {$(
        impl AsyncRead for $reader {
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buffer: &mut ReadBuf<'_>,
            ) -> Poll<io::Result<()>> {
                Connection::poll(&self, cx, |end| end.read(buffer)).map_err(Into::into)
            }
        }
    )*};
}

macro_rules! writers {
    ($($writer:ty),*) => {$(
        impl AsyncWrite for $writer {
            fn poll_write(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                bytes: &[u8],
            ) -> Poll<io::Result<usize>> {
                Connection::poll(&self, cx, |end| end.write(bytes)).map_err(Into::into)
            }

            fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(self.with(|end| end.flush())?))
            }

            fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
                Poll::Ready(Ok(self.end_data()?))
            }
        }
    )*};
}

readers!(Connection, &Connection, ReadHalf);
writers!(Connection, &Connection, WriteHalf);
