//! Joins a connection to a byte stream.

use std::{future::pending, io, time::Duration};

use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::sleep,
};
use trunkline_client::{Connection, Disposition, Error, Event};

/// As much as a pipe holds.
const BUFFER_BYTES: usize = 64 << 10;

/// Copies `reader` to the connection and the connection to `writer`, each with its own end of data.
///
/// It closes the connection in order when both directions have ended, and returns early if the
/// other end closes. If the connection aborts, `writer` gets all that had arrived but is not shut
/// down, and the error holds the [`trunkline_client::Error`]. If the stream fails, the connection
/// is aborted.
pub async fn splice(
    connection: &Connection,
    reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let outbound = async {
        match copy(reader, connection).await {
            Ok(()) if connection.end_data().is_ok() => Ok(()),
            Err(error) if disposition(&error).is_none() => Err(error),
            // The other direction reports how the connection ended, after the last of its data.
            _ => pending().await,
        }
    };
    let inbound = async {
        copy(connection, &mut writer).await?;
        writer.shutdown().await
    };
    let copied = async {
        tokio::pin!(outbound, inbound);
        tokio::select! {
            sent = &mut outbound => {
                sent?;
                inbound.await
            }
            received = &mut inbound => {
                received?;
                tokio::select! {
                    sent = outbound => sent,
                    end = ended(connection) => Ok(end?),
                }
            }
        }
    };
    if let Err(error) = copied.await {
        connection.abort(format_args!("the stream at the other end failed: {error}"));
        // The first failure is the one to report.
        let _ = writer.flush().await;
        return Err(error);
    }
    match connection.close().await {
        // Like the reader of a pipe, the other end may leave input unread.
        Err(error) if error.disposition() != Disposition::ProcessRequestedClose => {
            Err(error.into())
        }
        _ => Ok(()),
    }
}

/// As [`splice`], for a socket. Any end but an orderly one resets the socket, as does dropping the
/// future, so that its peer never takes a part for the whole.
pub async fn splice_tcp(connection: &Connection, stream: TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut socket = Socket { stream, complete: false };
    let (reader, writer) = socket.stream.split();
    splice(connection, reader, writer).await?;
    socket.complete = true;
    Ok(())
}

struct Socket {
    stream: TcpStream,
    complete: bool,
}

impl Drop for Socket {
    fn drop(&mut self) {
        if !self.complete {
            // It fails only on a socket that is broken already.
            let _ = self.stream.set_zero_linger();
        }
    }
}

pub(crate) async fn copy(
    reader: impl AsyncRead + Unpin,
    mut writer: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut reader = BufReader::with_capacity(BUFFER_BYTES, reader);
    loop {
        let bytes = reader.fill_buf().await?;
        if bytes.is_empty() {
            return Ok(());
        }
        let length = bytes.len();
        writer.write_all(bytes).await?;
        // A prompt must show although no newline follows it.
        writer.flush().await?;
        reader.consume(length);
    }
}

/// The connection's own failure, if that is what `error` holds.
fn disposition(error: &io::Error) -> Option<Disposition> {
    Some(error.get_ref()?.downcast_ref::<Error>()?.disposition())
}

/// Drops whatever else arrives, until the connection has closed or aborted.
pub(crate) async fn ended(connection: &Connection) -> Result<(), Error> {
    while connection.recv().await? != Event::Closed {}
    Ok(())
}

/// Notices an abort within a second, even behind data that nobody reads.
pub(crate) async fn aborted(mut connection: &Connection) {
    loop {
        sleep(Duration::from_secs(1)).await;
        // An empty write sends nothing, but fails as a real one would.
        let refusal = connection.write(&[]).await.err().as_ref().and_then(disposition);
        let orderly = [Disposition::ProcessRequestedClose, Disposition::TypeMismatch];
        if refusal.is_some_and(|refusal| !orderly.contains(&refusal)) {
            return;
        }
    }
}
