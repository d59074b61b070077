//! Decoding for messages from clients. Two bytes on the wire can be a whole frame in memory, so
//! a limit on a message's size alone does not bound what it decodes to.

use bytes::{Buf, Bytes};
use prost::Message;

/// A message up to this size may hold any number of fields.
const SMALL_BYTES: usize = 256 << 10;

/// A larger one may hold this many. A field takes at most three steps: tag, length and text.
const FIELDS: usize = 1 << 16;

/// Decodes a message, unless it has far more fields than any client sends.
pub fn decode_bounded<T: Message + Default>(bytes: Bytes) -> Result<T, String> {
    if bytes.len() <= SMALL_BYTES {
        return T::decode(bytes).map_err(|error| error.to_string());
    }
    let mut metered = Metered { bytes, steps_left: 3 * FIELDS };
    let message = T::decode(&mut metered);
    if metered.steps_left == 0 {
        return Err(format!(
            "a message over {SMALL_BYTES} bytes may hold {FIELDS} fields; send smaller batches"
        ));
    }
    message.map_err(|error| error.to_string())
}

/// Seems to end once it has been advanced too often.
struct Metered {
    bytes: Bytes,
    steps_left: usize,
}

impl Buf for Metered {
    fn remaining(&self) -> usize {
        self.chunk().len()
    }

    fn chunk(&self) -> &[u8] {
        if self.steps_left == 0 { &[] } else { &self.bytes }
    }

    fn advance(&mut self, count: usize) {
        self.steps_left = self.steps_left.saturating_sub(1);
        self.bytes.advance(count);
    }

    // The decoder calls these having checked what remains, which must not change meanwhile.
    fn get_u8(&mut self) -> u8 {
        self.bytes.get_u8()
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        self.bytes.copy_to_bytes(length)
    }
}
