//! Messages in several pieces, so that their large bodies need not be copied on the way in or out.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut, buf::UninitSlice};
use prost::Message;

use super::PREFIX_BYTES;

/// A body of this size is a piece of its own. Copying a smaller one costs less than a further write.
const OWN_PIECE_BYTES: usize = 32 << 10;

/// No batch has much more than this outside its large bodies.
const COPIED_BYTES: usize = 256 << 10;

/// A message, as it stands in a body. Each piece travels as one HTTP/2 frame, if it fits.
pub(crate) fn in_pieces(message: &impl Message) -> Vec<Bytes> {
    let length = message.encoded_len();
    let open = BytesMut::with_capacity(PREFIX_BYTES + length.min(COPIED_BYTES));
    let mut writer = Writer { finished: Vec::new(), open };
    writer.put_u8(0);
    writer.put_u32(length as u32);
    message.encode_raw(&mut writer);
    let Writer { mut finished, open } = writer;
    finished.extend((!open.is_empty()).then(|| open.freeze()));
    finished
}

struct Writer {
    finished: Vec<Bytes>,
    open: BytesMut,
}

// SAFETY: the three required methods are those of one `BytesMut`, which keeps the trait's contract.
#[expect(unsafe_code, reason = "prost writes only to a BufMut, which is an unsafe trait")]
unsafe impl BufMut for Writer {
    #[inline]
    fn remaining_mut(&self) -> usize {
        self.open.remaining_mut()
    }

    #[inline]
    unsafe fn advance_mut(&mut self, count: usize) {
        // SAFETY: the caller has written so much of what `chunk_mut` gave it.
        unsafe { self.open.advance_mut(count) }
    }

    #[inline]
    fn chunk_mut(&mut self) -> &mut UninitSlice {
        self.open.chunk_mut()
    }

    #[inline]
    fn put_slice(&mut self, bytes: &[u8]) {
        self.open.put_slice(bytes);
    }

    /// Prost writes a `bytes` field through this, as a `Bytes`.
    #[inline]
    fn put<T: Buf>(&mut self, mut field: T) {
        if field.remaining() < OWN_PIECE_BYTES {
            return self.open.put(field);
        }
        self.finished.push(self.open.split().freeze());
        self.finished.push(field.copy_to_bytes(field.remaining()));
    }
}

/// The pieces in which a message has arrived. A field that lies within one is not copied.
#[derive(Default)]
pub(super) struct Pieces {
    /// None is empty.
    pieces: VecDeque<Bytes>,
    length: usize,
}

impl Pieces {
    pub(super) fn push(&mut self, piece: Bytes) {
        self.length += piece.len();
        self.pieces.extend((!piece.is_empty()).then_some(piece));
    }
}

impl Buf for Pieces {
    #[inline]
    fn remaining(&self) -> usize {
        self.length
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        self.pieces.front().map_or(&[], |piece| piece)
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        self.length -= count;
        while let Some(passed) = self.pieces.pop_front_if(|piece| piece.len() <= count) {
            count -= passed.len();
        }
        if let Some(piece) = self.pieces.front_mut() {
            piece.advance(count);
        }
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        if let Some(piece) = self.pieces.front().filter(|piece| length <= piece.len()) {
            let field = piece.slice(..length);
            self.advance(length);
            return field;
        }
        let mut field = BytesMut::with_capacity(length);
        field.put(self.take(length));
        field.freeze()
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};
    use trunkline_proto::v1::Run;

    use super::{super::encoded, *};

    fn bodies(sizes: &[usize]) -> Run {
        let body = |(index, &size): (usize, &usize)| Bytes::from(vec![index as u8; size]);
        Run { ids: vec![u64::MAX], bodies: sizes.iter().enumerate().map(body).collect() }
    }

    #[test]
    fn a_large_body_is_never_copied() {
        let sent = bodies(&[10, OWN_PIECE_BYTES, 10]);
        let mut pieces = Pieces::default();
        in_pieces(&sent).into_iter().for_each(|piece| pieces.push(piece));
        pieces.advance(PREFIX_BYTES);
        let received = Run::decode(pieces).unwrap();
        assert_eq!(received.bodies[1].as_ptr(), sent.bodies[1].as_ptr());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn pieces_add_up_to_the_message_however_they_are_cut(
            sizes in vec(prop_oneof![0..200usize, OWN_PIECE_BYTES - 1..OWN_PIECE_BYTES + 2], 0..5),
            cut in 1..2 * OWN_PIECE_BYTES,
        ) {
            let message = bodies(&sizes);
            let wire = in_pieces(&message).concat();
            prop_assert_eq!(&wire, &encoded(&message));
            let mut pieces = Pieces::default();
            wire[PREFIX_BYTES..].chunks(cut).for_each(|piece| pieces.push(piece.to_vec().into()));
            prop_assert_eq!(Run::decode(pieces).unwrap(), message);
        }
    }
}
