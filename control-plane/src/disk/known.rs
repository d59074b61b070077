//! Decodes what a node has stored or replicated, and refuses what this release would lose.

use bytes::Buf;
use prost::Message;

use crate::base::Error;

/// Protobuf skips a field that it does not know, which would drop it from this node's copy.
///
/// Only Trunkline writes these messages, and always in their shortest form. So one that is shorter
/// once decoded has lost a field. `what` names it in the error.
pub(crate) fn decode<M: Message + Default>(bytes: impl Buf, what: &str) -> Result<M, Error> {
    let length = bytes.remaining();
    let whole = M::decode(bytes).ok().filter(|message| message.encoded_len() >= length);
    whole.ok_or_else(|| Error::Unknown(what.into()))
}

#[cfg(test)]
mod tests {
    use trunkline_proto::v1::{Class, Tables};

    use super::*;

    #[test]
    fn a_field_of_a_later_release_is_refused_at_any_depth() {
        let mut class = Class { name: "a".into(), ..Class::default() }.encode_to_vec();
        let tables = |class: &Vec<u8>| {
            let mut bytes = Vec::new();
            prost::encoding::bytes::encode(6, class, &mut bytes);
            decode::<Tables>(&bytes[..], "a row")
        };
        assert_eq!(tables(&class).unwrap().classes[0].name, "a");
        prost::encoding::uint32::encode(999, &1, &mut class);
        assert_eq!(tables(&class), Err(Error::Unknown("a row".into())));
    }
}
