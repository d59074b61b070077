//! What a trunk's link carries.

use std::sync::Arc;

use bytes::{Buf, BufMut};
use prost::{
    DecodeError, Message,
    encoding::{self, DecodeContext, WireType},
};

use crate::peer::Batch;

/// `LinkRequest` and `LinkResponse`, written by hand so that a trunk can send a batch and keep
/// it for resending without a copy.
#[derive(Debug, Clone, Default)]
pub struct Parcel(pub Arc<Batch>);

const BATCH_FIELD: u32 = 1;

impl Parcel {
    pub fn open(self) -> Batch {
        Arc::unwrap_or_clone(self.0)
    }
}

impl Message for Parcel {
    fn encode_raw(&self, buf: &mut impl BufMut) {
        encoding::message::encode(BATCH_FIELD, &*self.0, buf);
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire_type: WireType,
        buf: &mut impl Buf,
        ctx: DecodeContext,
    ) -> Result<(), DecodeError> {
        match tag {
            BATCH_FIELD => {
                encoding::message::merge(wire_type, Arc::make_mut(&mut self.0), buf, ctx)
            }
            _ => encoding::skip_field(wire_type, tag, buf, ctx),
        }
    }

    fn encoded_len(&self) -> usize {
        encoding::message::encoded_len(BATCH_FIELD, &*self.0)
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}
