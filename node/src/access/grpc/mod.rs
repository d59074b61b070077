//! gRPC's framing, for trunks and for the RPCs that any user may make.
//!
//! Tonic sets aside whatever a message declares, copies it both ways, and has each stream keep its
//! largest buffer for good. Here a user's message is counted before it is read, and its buffer goes
//! with it.

mod pieces;

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    body::{Body, BodyDataStream},
    extract::Request,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use http_body_util::StreamBody;
use hyper::body::Frame;
use prost::Message;
use tokio::time::timeout;
use tonic::Status;
use trunkline_proto::v1::{Disposition, Failure};

use self::pieces::{Pieces, in_pieces};
use super::admitted::Admitted;
use crate::state::Ticket;

/// The largest request that holds no message and no table.
pub(crate) const SMALL_REQUEST_BYTES: usize = 32 << 10;

/// How long a request or a batch that has begun may take to arrive.
pub(crate) const ARRIVES_WITHIN: Duration = Duration::from_secs(60);

/// A flag for compression, and a length.
pub(crate) const PREFIX_BYTES: usize = 5;

/// The messages of one request.
pub(crate) struct Messages {
    chunks: BodyDataStream,
    /// What is left of the last chunk.
    rest: Bytes,
    limit: usize,
    /// Whose quota the buffers count against. Small requests need none.
    admitted: Option<Admitted>,
    /// Counts the last message until the next is asked for.
    buffer: Option<Ticket>,
}

impl Messages {
    pub(crate) fn new(body: Body, limit: usize, admitted: Option<Admitted>) -> Self {
        Self { chunks: body.into_data_stream(), rest: Bytes::new(), limit, admitted, buffer: None }
    }

    pub(crate) async fn next<T: Message + Default>(&mut self) -> Result<Option<T>, Status> {
        let message = self.next_encoded().await?.map(trunkline_proto::decode_bounded).transpose();
        message.map_err(Status::invalid_argument)
    }

    /// The one message of a unary request.
    pub(crate) async fn only<T: Message + Default>(mut self) -> Result<T, Status> {
        let message = timeout(ARRIVES_WITHIN, self.next()).await.map_err(|_| too_slow())??;
        message.ok_or_else(|| Status::invalid_argument("the request holds no message"))
    }

    /// The next message of another node, which is trusted with this node's memory and time.
    pub(crate) async fn next_trusted<T: Message + Default>(&mut self) -> Result<Option<T>, Status> {
        let Some(length) = self.next_length().await? else { return Ok(None) };
        let malformed = |error: prost::DecodeError| Status::invalid_argument(error.to_string());
        if length <= self.rest.len() {
            return T::decode(self.rest.split_to(length)).map(Some).map_err(malformed);
        }
        let mut pieces = Pieces::default();
        while pieces.remaining() < length {
            pieces.push(self.up_to(length - pieces.remaining()).await?);
        }
        T::decode(pieces).map(Some).map_err(malformed)
    }

    async fn next_length(&mut self) -> Result<Option<usize>, Status> {
        if !self.fill().await? {
            return Ok(None);
        }
        let mut prefix = self.take(PREFIX_BYTES).await?;
        if prefix.get_u8() != 0 {
            return Err(Status::unimplemented("the node reads no compressed messages"));
        }
        Ok(Some(prefix.get_u32() as usize))
    }

    async fn next_encoded(&mut self) -> Result<Option<Bytes>, Status> {
        self.buffer = None;
        let Some(length) = self.next_length().await? else { return Ok(None) };
        if length > self.limit {
            let message = format!(
                "a request of {length} bytes is over the limit of {}; use a connection, or raise \
                 --max-body",
                self.limit
            );
            return Err(Failure::refused(Disposition::MessageTooLong, message).into());
        }
        if let Some(admitted) = self.admitted.as_ref().filter(|_| length > self.rest.len()) {
            self.buffer = admitted.buffer(length).await?;
        }
        self.take(length).await.map(Some)
    }

    /// Sees that `rest` is not empty, unless the request has ended.
    async fn fill(&mut self) -> Result<bool, Status> {
        while self.rest.is_empty() {
            // Even empty, it would keep the last chunk's memory for as long as the client is idle.
            self.rest = Bytes::new();
            let Some(chunk) = self.chunks.next().await else { return Ok(false) };
            self.rest = chunk.map_err(|error| {
                let mut status = Status::cancelled(error.to_string());
                status.set_source(Arc::new(error));
                status
            })?;
        }
        Ok(true)
    }

    /// Some more of a message that has begun.
    async fn up_to(&mut self, most: usize) -> Result<Bytes, Status> {
        if !self.fill().await? {
            return Err(Status::invalid_argument("the request ends within a message"));
        }
        Ok(self.rest.split_to(most.min(self.rest.len())))
    }

    async fn take(&mut self, length: usize) -> Result<Bytes, Status> {
        if length <= self.rest.len() {
            return Ok(self.rest.split_to(length));
        }
        let gather = async {
            let mut whole = BytesMut::with_capacity(length);
            while whole.len() < length {
                whole.extend_from_slice(&self.up_to(length - whole.len()).await?);
            }
            Ok(whole.freeze())
        };
        timeout(ARRIVES_WITHIN, gather).await.map_err(|_| too_slow())?
    }
}

pub(crate) fn too_slow() -> Failure {
    let message = format!("the request did not arrive in {ARRIVES_WITHIN:?}; check the network");
    Failure::refused(Disposition::TimeoutExceeded, message)
}

/// The request again, and its one message, if that is small and has arrived.
pub(crate) async fn read_small(request: Request) -> Result<(Request, Bytes), Status> {
    read_whole(request, SMALL_REQUEST_BYTES, Duration::from_secs(5)).await
}

/// The request again, and its one message, if that keeps to these limits.
pub(crate) async fn read_whole(
    request: Request,
    most_bytes: usize,
    time_limit: Duration,
) -> Result<(Request, Bytes), Status> {
    let (head, body) = request.into_parts();
    let mut messages = Messages::new(body, most_bytes, None);
    let message = timeout(time_limit, messages.next_encoded()).await;
    let message =
        message.map_err(|_| Status::deadline_exceeded("the request did not arrive"))??;
    let message = message.unwrap_or_default();
    Ok((Request::from_parts(head, framed(&message).into()), message))
}

fn prefixed(length: usize) -> BytesMut {
    let mut bytes = BytesMut::with_capacity(PREFIX_BYTES + length);
    bytes.put_u8(0);
    bytes.put_u32(length as u32);
    bytes
}

/// An encoded message, as it stands in a body.
pub(crate) fn framed(message: &[u8]) -> Bytes {
    let mut bytes = prefixed(message.len());
    bytes.put(message);
    bytes.freeze()
}

/// A message, as it stands in a body.
pub(crate) fn encoded(message: &impl Message) -> Bytes {
    let mut bytes = prefixed(message.encoded_len());
    message.encode_raw(&mut bytes);
    bytes.freeze()
}

pub(crate) fn trailers(status: &Status) -> Frame<Bytes> {
    let mut trailers = HeaderMap::new();
    // It fails only on details that are not base64, and ours have none.
    _ = status.add_header(&mut trailers);
    Frame::trailers(trailers)
}

/// The frames of a message that may hold large bodies.
pub(crate) fn data_frames<M: Message>(message: M) -> impl Stream<Item = Frame<Bytes>> + use<M> {
    stream::iter(in_pieces(&message)).map(Frame::data)
}

/// A response of these frames, the last of which must be [`trailers`].
pub(crate) fn streaming(frames: impl Stream<Item = Frame<Bytes>> + Send + 'static) -> Response {
    let body = Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>)));
    ([(header::CONTENT_TYPE, "application/grpc")], body).into_response()
}

/// A response of one [`encoded`] message, or a failure.
pub(crate) fn unary(answer: Result<Bytes, Status>) -> Response {
    match answer {
        Ok(message) => streaming(stream::iter([Frame::data(message), trailers(&Status::ok(""))])),
        Err(status) => status.into_http(),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    /// The messages that a body yields when it comes in pieces of these sizes, and how it ends.
    fn read(wire: &[u8], sizes: &[usize]) -> (Vec<Bytes>, bool) {
        let (mut rest, mut chunks) = (Bytes::copy_from_slice(wire), Vec::new());
        for size in sizes.iter().chain([&usize::MAX]) {
            chunks.push(Ok::<_, Infallible>(rest.split_to(rest.len().min(*size))));
        }
        let mut messages = Messages::new(Body::from_stream(stream::iter(chunks)), 16, None);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let mut read = Vec::new();
        loop {
            match runtime.block_on(messages.next_encoded()) {
                Ok(Some(message)) => read.push(message),
                end => return (read, end.is_ok()),
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn messages_come_out_whole_however_they_are_cut(
            messages in vec(vec(any::<u8>(), 0..=16), 0..5),
            sizes in vec(0..9usize, 0..12),
        ) {
            let wire: Vec<u8> = messages.iter().flat_map(|message| framed(message)).collect();
            let expected = messages.into_iter().map(Bytes::from).collect();
            prop_assert_eq!(read(&wire, &sizes), (expected, true));
        }

        #[test]
        fn any_bytes_are_messages_or_an_error(
            wire in vec(prop_oneof![4 => Just(0u8), 1 => 0..20u8], 0..40),
            sizes in vec(0..9usize, 0..12),
        ) {
            let (messages, whole) = read(&wire, &sizes);
            let again: Vec<u8> = messages.iter().flat_map(|message| framed(message)).collect();
            prop_assert!(wire.starts_with(&again) && messages.iter().all(|m| m.len() <= 16));
            prop_assert_eq!(whole, again == wire);
        }
    }
}
