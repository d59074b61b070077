//! W3C trace context, as the header `traceparent` carries it.

use std::fmt;

/// The name of the header, in messages, gRPC metadata and HTTP alike.
pub const HEADER: &str = "traceparent";

/// A span, and whether its trace is being recorded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Context {
    pub trace_id: u128,
    pub span_id: u64,
    pub sampled: bool,
}

impl Context {
    /// Reads a header's value. One of a later version is read as far as it is understood.
    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.splitn(5, '-');
        let mut number = |digits: usize| {
            let is_hex =
                |part: &&str| part.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
            u128::from_str_radix(
                parts.next().filter(|part| part.len() == digits).filter(is_hex)?,
                16,
            )
            .ok()
        };
        let (version, trace_id, span_id, flags) =
            (number(2)?, number(32)?, number(16)? as u64, number(2)?);
        let is_whole = version != 0xff && (version > 0 || parts.next().is_none());
        (is_whole && trace_id != 0 && span_id != 0).then_some(Self {
            trace_id,
            span_id,
            sampled: flags & 1 == 1,
        })
    }
}

impl fmt::Display for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "00-{:032x}-{:016x}-{:02x}", self.trace_id, self.span_id, u8::from(self.sampled))
    }
}
