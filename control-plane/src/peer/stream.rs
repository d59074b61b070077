//! One stream of Raft's messages, at both its ends: batches, pieces and receipts.
//!
//! On a slow link a large message takes longer than Raft waits. So it goes in pieces, and each
//! piece that arrives tells both ends that it is still on its way.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use bytes::{Bytes, BytesMut};
use protobuf::Message as _;
use raft::eraftpb::Message;
use tokio::sync::mpsc;
use tonic::Streaming;
use trunkline_proto::peer::{CarryRequest, CarryResponse};

use super::cause;
use crate::base::MESSAGE_BYTES;

/// A batch takes no further message once it is this large, and a larger message is cut to it.
pub(super) const PIECE_BYTES: usize = 256 << 10;

/// A smaller request is gone so soon that it needs no receipt.
const RECEIPT_BYTES: usize = 32 << 10;

/// The largest request to the Control service, with what Raft wraps it in.
pub(crate) const LARGEST_BYTES: usize = MESSAGE_BYTES + (2 << 20);

/// The sending end.
pub(super) struct Outgoing {
    pub(super) address: String,
    pub(super) requests: mpsc::Sender<CarryRequest>,
    pub(super) answers: Streaming<CarryResponse>,
}

impl Outgoing {
    /// Sends until the driver stops or the stream fails.
    ///
    /// `on_the_way` counts the large requests that are not known to have arrived, and `arrived` is
    /// told the bytes of each receipt.
    pub(super) async fn carry(
        &mut self,
        first: Message,
        messages: &mut mpsc::Receiver<Message>,
        has_receipts: impl Fn() -> bool,
        on_the_way: &AtomicUsize,
        arrived: impl Fn(usize),
    ) -> Result<(), String> {
        let send = async {
            let mut next = Some(first);
            while let Some(first) = next {
                let batch = batch(first, messages).map_err(|error| error.to_string())?;
                let has_receipts = size_of_all(&batch) >= RECEIPT_BYTES && has_receipts();
                for mut request in requests(batch, has_receipts) {
                    let is_large = size(&request) >= RECEIPT_BYTES;
                    request.wants_receipt = is_large && has_receipts;
                    on_the_way.fetch_add(is_large.into(), Relaxed);
                    self.requests.send(request).await.map_err(|_| "the stream was closed")?;
                    on_the_way.fetch_sub((is_large && !has_receipts).into(), Relaxed);
                }
                next = messages.recv().await;
            }
            Ok(())
        };
        let listen = async {
            loop {
                let answer = self.answers.message().await.map_err(|status| cause(&status))?;
                match answer.unwrap_or_default().received_bytes {
                    0 => return Err("it is stopping".into()),
                    bytes => arrived(bytes as usize),
                }
                on_the_way.fetch_sub(1, Relaxed);
            }
        };
        let ended = tokio::select! {
            ended = send => ended,
            ended = listen => ended,
        };
        on_the_way.store(0, Relaxed);
        ended
    }
}

/// Encodes what is ready. Only the last can be larger than a piece.
fn batch(
    first: Message,
    messages: &mut mpsc::Receiver<Message>,
) -> protobuf::ProtobufResult<Vec<Bytes>> {
    let (mut batch, mut bytes) = (Vec::new(), 0);
    for message in std::iter::once(first).chain(std::iter::from_fn(|| messages.try_recv().ok())) {
        let encoded = message.write_to_bytes()?;
        bytes += encoded.len();
        batch.push(encoded.into());
        if bytes >= PIECE_BYTES {
            break;
        }
    }
    Ok(batch)
}

fn requests(mut batch: Vec<Bytes>, may_cut: bool) -> Vec<CarryRequest> {
    let whole = |messages| CarryRequest { messages, ..CarryRequest::default() };
    let Some(mut large) = batch.pop_if(|last| may_cut && last.len() > PIECE_BYTES) else {
        return vec![whole(batch)];
    };
    let mut requests = Vec::from_iter((!batch.is_empty()).then(|| whole(batch)));
    while large.len() > PIECE_BYTES {
        requests.push(CarryRequest { piece: large.split_to(PIECE_BYTES), ..Default::default() });
    }
    requests.push(whole(vec![large]));
    requests
}

fn size_of_all(messages: &[Bytes]) -> usize {
    messages.iter().map(Bytes::len).sum()
}

pub(crate) fn size(request: &CarryRequest) -> usize {
    request.piece.len() + size_of_all(&request.messages)
}

/// The receiving end: the pieces of a message that is not yet whole.
#[derive(Default)]
pub(crate) struct Incoming(BytesMut);

impl Incoming {
    /// The encoded messages that a request completes. None if one grows beyond all reason.
    pub(crate) fn take(&mut self, request: CarryRequest) -> Option<Vec<Bytes>> {
        let CarryRequest { piece, mut messages, .. } = request;
        self.0.extend_from_slice(&piece);
        if let Some(end) = messages.first_mut().filter(|_| !self.0.is_empty()) {
            self.0.extend_from_slice(end);
            *end = std::mem::take(&mut self.0).freeze();
        }
        (self.0.len() <= LARGEST_BYTES).then_some(messages)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_arrives_as_it_left_whether_it_is_cut_or_not() {
        let sizes = [1, PIECE_BYTES, PIECE_BYTES + 1, 3 * PIECE_BYTES];
        for (size, may_cut) in sizes.into_iter().flat_map(|size| [(size, true), (size, false)]) {
            let large: Bytes = (0..size).map(|at| (at % 251) as u8).collect();
            let (batch, mut incoming) = (vec!["small".into(), large], Incoming::default());
            let requests = requests(batch.clone(), may_cut);
            assert_eq!(requests.len() > 1, may_cut && size > PIECE_BYTES);
            let arrived = requests.into_iter().flat_map(|request| incoming.take(request).unwrap());
            assert!(arrived.eq(batch));
        }
    }
}
