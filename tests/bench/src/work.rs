//! The bodies of messages, and what workers do with them, in every system alike.

use std::time::{Duration, Instant};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::arrivals::sleep_until;

pub(crate) const SMALL: usize = 128;
pub(crate) const LARGE: usize = 64 << 10;

/// Just within what NATS takes by default.
pub(crate) const MEGABYTE: usize = 1_000_000;

static FILLER: [u8; MEGABYTE] = [b'x'; MEGABYTE];

/// A body that begins with its number.
pub(crate) fn body(number: u64, size: usize) -> Bytes {
    [&number.to_le_bytes(), &FILLER[8..size]].concat().into()
}

/// The number of a body, if it is whole.
pub(crate) fn number(body: &[u8], size: usize) -> Option<u64> {
    let (number, rest) = body.split_first_chunk()?;
    (*rest == FILLER[8..size]).then(|| u64::from_le_bytes(*number))
}

/// The number of a body that asks [`Work::Sleep`] for so much work.
pub(crate) fn timed(index: usize, work: Duration) -> u64 {
    (index as u64) << 32 | work.as_micros() as u64
}

/// The whole one-way messages that have arrived. The sum shows a loss that a duplicate would hide.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) count: u64,
    sum: u64,
}

impl Tally {
    pub(crate) fn add(&mut self, number: u64) {
        self.count += 1;
        self.sum = self.sum.wrapping_add(number);
    }

    pub(crate) fn to_bytes(self) -> Bytes {
        [self.count.to_le_bytes(), self.sum.to_le_bytes()].concat().into()
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Work {
    Echo,
    /// Echoes after the time that the body asks for.
    Sleep,
    /// Echoes after this time.
    Fixed(Duration),
    /// Counts messages, and answers an empty one with the count.
    Count(Tally),
}

impl Work {
    pub(crate) async fn answer(&mut self, body: Bytes) -> Bytes {
        match self {
            Self::Echo => body,
            Self::Sleep => {
                let micros = number(&body, SMALL).unwrap_or(0) & u64::from(u32::MAX);
                sleep_until(Instant::now() + Duration::from_micros(micros)).await;
                body
            }
            Self::Fixed(time) => {
                sleep_until(Instant::now() + *time).await;
                body
            }
            Self::Count(tally) if body.is_empty() => tally.to_bytes(),
            Self::Count(tally) => {
                if let Some(number) = number(&body, SMALL) {
                    tally.add(number);
                }
                Bytes::new()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_body_has_a_number() {
        let mut body = body(77, SMALL).to_vec();
        assert_eq!((body.len(), number(&body, SMALL)), (SMALL, Some(77)));
        assert_eq!(number(&body[..SMALL - 1], SMALL), None);
        body[SMALL - 1] ^= 1;
        assert_eq!(number(&body, SMALL), None);
    }

    #[tokio::test]
    async fn a_duplicate_does_not_make_up_for_a_loss() {
        let count = async |numbers: [u64; 3]| {
            let mut work = Work::Count(Tally::default());
            for number in numbers {
                work.answer(body(number, SMALL)).await;
            }
            work.answer(Bytes::new()).await
        };
        assert_eq!(count([0, 1, 2]).await, count([2, 0, 1]).await);
        assert_ne!(count([0, 1, 2]).await, count([0, 1, 1]).await);
    }
}
