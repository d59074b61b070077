//! Backups, written and read as streams.
//!
//! A backup is a run of parts, each sealed and preceded by its length in four bytes: the tables,
//! the journal's parts, and last their count, by which a file that was cut short is noticed. Each
//! is sealed with the level of its cluster as its format.

use std::path::Path;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use tonic::Status;

use crate::{
    base::{Error, MESSAGE_BYTES},
    disk::sealed,
    journal::archive::Export,
    tables::Refusal,
};

/// What a part's first byte says that it is.
const TABLES: u8 = b'T';
const JOURNAL: u8 = b'J';
const END: u8 = b'E';

/// Well below the size that gRPC clients take by default.
const PIECE_BYTES: usize = 1 << 20;

fn part(format: u32, kind: u8, payload: &[u8]) -> Bytes {
    let sealed = sealed::seal_as(format, &[&[kind], payload].concat());
    [&(sealed.len() as u32).to_be_bytes()[..], &sealed].concat().into()
}

/// The pieces of a backup.
pub(crate) fn write(
    format: u32,
    tables: &[u8],
    journal: Export,
) -> impl Stream<Item = Result<Bytes, Status>> + use<> {
    let rest = stream::unfold(Some((journal, 0u64)), move |state| async move {
        let (mut journal, count) = state?;
        Some(match journal.next().await {
            Ok(Some(next)) => (Ok(part(format, JOURNAL, &next)), Some((journal, count + 1))),
            Ok(None) => (Ok(part(format, END, &count.to_be_bytes())), None),
            Err(error) => (Err(Status::internal(error.to_string())), None),
        })
    });
    stream::iter([Ok(part(format, TABLES, tables))]).chain(rest).flat_map(|part| {
        stream::iter(match part {
            Ok(part) => part.chunks(PIECE_BYTES).map(|piece| Ok(part.slice_ref(piece))).collect(),
            Err(status) => vec![Err(status)],
        })
    })
}

fn damaged() -> Refusal {
    Refusal::new("", "it is not a backup, or is damaged; give a file that `trunkline backup` wrote")
}

/// Takes a backup apart, however it is cut into pieces.
pub(crate) struct Reader<S> {
    pieces: S,
    buffer: BytesMut,
    count: u64,
    /// The level that a cluster needs in order to take the backup.
    pub(crate) format: u32,
}

impl<S: Stream<Item = Bytes> + Unpin> Reader<S> {
    /// The reader of the rest, and the tables.
    pub(crate) async fn begin(pieces: S) -> Result<(Self, Bytes), Refusal> {
        let mut reader = Self { pieces, buffer: BytesMut::new(), count: 0, format: 0 };
        match reader.part().await? {
            (TABLES, tables) => Ok((reader, tables)),
            _ => Err(damaged()),
        }
    }

    /// The next of the journal's parts, or `None` at the true end.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Refusal> {
        match self.part().await? {
            (JOURNAL, part) => {
                self.count += 1;
                Ok(Some(part))
            }
            (END, count)
                if count[..] == self.count.to_be_bytes() && self.fill(1).await.is_err() =>
            {
                Ok(None)
            }
            _ => Err(damaged()),
        }
    }

    async fn fill(&mut self, length: usize) -> Result<(), Refusal> {
        while self.buffer.len() < length {
            self.buffer.put(self.pieces.next().await.ok_or_else(damaged)?);
        }
        Ok(())
    }

    async fn part(&mut self) -> Result<(u8, Bytes), Refusal> {
        self.fill(4).await?;
        let length = Some(self.buffer.get_u32() as usize).filter(|&length| length <= MESSAGE_BYTES);
        let length = length.ok_or_else(damaged)?;
        self.fill(length).await?;
        let sealed = self.buffer.split_to(length).freeze();
        match sealed::unseal_with_format(Path::new("the backup"), &sealed) {
            Ok((format, [kind, payload @ ..])) => {
                self.format = format;
                Ok((*kind, sealed.slice_ref(payload)))
            }
            Err(newer @ Error::NewerFormat { .. }) => Err(Refusal::new("", newer.to_string())),
            _ => Err(damaged()),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::{collection::vec, prelude::*, sample::Index};

    use super::*;

    async fn read(file: &[u8], piece: usize) -> Result<Vec<Bytes>, Refusal> {
        let pieces = stream::iter(file.chunks(piece).map(Bytes::copy_from_slice));
        let (mut reader, tables) = Reader::begin(pieces).await?;
        let mut parts = vec![tables];
        while let Some(part) = reader.next().await? {
            parts.push(part);
        }
        Ok(parts)
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_backup_reads_back_whole_or_not_at_all(
            payloads in vec(vec(any::<u8>(), 0..9), 1..4),
            (piece, at, damage) in (1..40usize, any::<Index>(), 0..5),
        ) {
            let kinds = [TABLES].into_iter().chain([JOURNAL; 3]);
            let mut parts: Vec<_> = kinds.zip(&payloads).map(|(kind, payload)| part(1, kind, payload)).collect();
            parts.push(part(1, END, &(payloads.len() as u64 - 1).to_be_bytes()));
            if damage == 1 {
                parts.remove(at.index(parts.len()));
            }
            let mut file = parts.concat();
            match damage {
                2 => *at.get_mut(&mut file) ^= 16,
                3 => file.truncate(at.index(file.len())),
                4 => file.push(0),
                _ => {}
            }
            let expected = (damage == 0).then(|| payloads.into_iter().map(Bytes::from).collect());
            prop_assert_eq!(read(&file, piece).now_or_never().unwrap().ok(), expected);
        }
    }
}
