//! A socket that is made of two streams of bytes, such as those of a relay's `Splice`.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use tokio::io::DuplexStream;
use tokio_util::io::{ReaderStream, StreamReader};
use tonic::{Status, transport::Channel};
use trunkline_proto::peer::{
    SpliceRequest, relay_service_client::RelayServiceClient, splice_request::Kind,
};

use crate::base::transport::Socket;

/// What may have been written and not yet sent on. It is also the largest message of a tunnel.
const BUFFER_BYTES: usize = 64 << 10;

/// What one end of a tunnel sends.
pub(crate) type Flow = BoxStream<'static, io::Result<Bytes>>;

/// A writer, and all that it is given until it is dropped.
pub(super) fn outgoing() -> (DuplexStream, ReaderStream<DuplexStream>) {
    let (writer, reader) = tokio::io::duplex(BUFFER_BYTES);
    (writer, ReaderStream::with_capacity(reader, BUFFER_BYTES))
}

pub(super) fn socket(incoming: Flow, writer: DuplexStream) -> Box<dyn Socket> {
    Box::new(tokio::io::join(StreamReader::new(incoming), writer))
}

/// Has a relay join this node to another.
pub(super) async fn splice(relay: Channel, with: Kind) -> io::Result<Box<dyn Socket>> {
    let (writer, written) = outgoing();
    // A pipe in memory never fails.
    let data = written.map(|data| Kind::Data(data.unwrap_or_default()));
    let requests = stream::iter([with]).chain(data).map(|kind| SpliceRequest { kind: Some(kind) });
    let failed = |status| io::Error::other(format!("at the relay: {}", cause(status)));
    let answers = RelayServiceClient::new(relay).splice(requests).await.map_err(failed)?;
    Ok(socket(answers.into_inner().map_ok(|answer| answer.data).map_err(failed).boxed(), writer))
}

/// The innermost cause, which is the one that helps.
pub(crate) fn cause(status: Status) -> String {
    let first = std::error::Error::source(&status);
    let root = std::iter::successors(first, |&error| error.source()).last();
    root.map_or_else(|| status.message().to_owned(), ToString::to_string)
}
