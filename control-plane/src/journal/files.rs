//! The files that hold messages. Every replica writes the same bytes at the same offsets, so one
//! can be completed from another's, and a write that a crash has torn is simply made again.
//!
//! A record is its length and a CRC-32, then its kind, sequence number, time and the fingerprint
//! of its id, then an encoded `JournalEntry`. Numbers are big-endian. The checksum covers the
//! record's offset too, so a record in the wrong place does not pass.
//!
//! Whoever reads a damaged record gets an error, and the file is noted as a suspect, for `mending`.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::{Buf, BufMut, Bytes};
use nix::errno::Errno;
use prost::Message;
use tokio::sync::watch;
use trunkline_proto::v1::JournalEntry;

use super::{heads::Heads, ids::Fingerprint};
use crate::{
    Error,
    disk::{Room, sealed},
};

/// How much is read at a time, by whatever goes through whole files.
pub(super) const CHUNK_BYTES: usize = 1 << 20;

const PREFIX_BYTES: usize = 4 + 4;
const HEAD_BYTES: usize = PREFIX_BYTES + 1 + 8 + 8 + size_of::<Fingerprint>();

/// What a disk fails to read at a time.
const BLOCK_BYTES: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Message = 0,
    /// Kept only to answer a repeated call.
    Reply = 1,
    AuditedReply = 2,
}

impl Kind {
    pub(super) fn of(number: u8) -> Option<Self> {
        [Self::Message, Self::Reply, Self::AuditedReply].get(usize::from(number)).copied()
    }
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Record {
    pub(super) offset: u64,
    pub(super) kind: Kind,
    pub(super) sequence: u64,
    pub(super) unix_ms: u64,
    pub(super) fingerprint: Fingerprint,
    pub(super) entry: Bytes,
}

fn checksum(offset: u64, covered: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_be_bytes());
    hasher.update(covered);
    hasher.finalize()
}

/// The size of the record at the start of these bytes.
fn declared_size(bytes: &[u8]) -> Option<usize> {
    Some(HEAD_BYTES + u32::from_be_bytes(*bytes.first_chunk()?) as usize)
}

impl Record {
    pub(super) fn size_of(entry: &[u8]) -> u64 {
        (HEAD_BYTES + entry.len()) as u64
    }

    pub(super) fn end(&self) -> u64 {
        self.offset + Self::size_of(&self.entry)
    }

    pub(super) fn decode(&self) -> Result<JournalEntry, Error> {
        let entry = JournalEntry::decode(self.entry.clone()).map_err(Error::internal)?;
        let (sequence, unix_ms, reply) = (self.sequence, self.unix_ms, self.kind != Kind::Message);
        Ok(JournalEntry { sequence, unix_ms, reply, ..entry })
    }

    fn write_to(&self, bytes: &mut Vec<u8>) {
        let start = bytes.len();
        bytes.put_u32(self.entry.len() as u32);
        bytes.put_u32(0);
        bytes.put_u8(self.kind as u8);
        bytes.put_u64(self.sequence);
        bytes.put_u64(self.unix_ms);
        bytes.put_slice(&self.fingerprint);
        bytes.put_slice(&self.entry);
        let sum = checksum(self.offset, &bytes[start + PREFIX_BYTES..]);
        bytes[start + 4..start + PREFIX_BYTES].copy_from_slice(&sum.to_be_bytes());
    }

    /// The record at the start of `bytes`, which lie at `offset`, if it is whole and sound.
    fn parse(offset: u64, bytes: &Bytes) -> Option<Self> {
        let whole = bytes.get(..declared_size(bytes)?)?;
        let mut head = &whole[4..HEAD_BYTES];
        if head.get_u32() != checksum(offset, &whole[PREFIX_BYTES..]) {
            return None;
        }
        let kind = Kind::of(head.get_u8())?;
        let (sequence, unix_ms) = (head.get_u64(), head.get_u64());
        let (fingerprint, entry) = (head.try_into().ok()?, bytes.slice(HEAD_BYTES..whole.len()));
        Some(Self { offset, kind, sequence, unix_ms, fingerprint, entry })
    }
}

/// A quick test, which spares most places in a damaged file their checksum.
fn may_begin_record(bytes: &[u8]) -> bool {
    let Some(mut head) = bytes.get(PREFIX_BYTES..HEAD_BYTES) else { return false };
    let likely = 1..1 << 48;
    Kind::of(head.get_u8()).is_some()
        && likely.contains(&head.get_u64())
        && likely.contains(&head.get_u64())
}

/// Records that have been checked, and their bytes.
#[derive(Default)]
pub(super) struct Chunk {
    pub(super) records: Vec<Record>,
    pub(super) bytes: Bytes,
}

impl Chunk {
    /// The sound records at the start of `bytes`, which lie at `offset`.
    pub(super) fn parse(offset: u64, bytes: &Bytes) -> Self {
        let (mut records, mut length) = (Vec::new(), 0);
        while let Some(record) = Record::parse(offset + length as u64, &bytes.slice(length..)) {
            length = (record.end() - offset) as usize;
            records.push(record);
        }
        Self { records, bytes: bytes.slice(..length) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId {
    pub(super) reel: u64,
    /// The offset of its first byte.
    pub(super) start: u64,
}

impl FileId {
    pub(super) fn name(self) -> String {
        format!("{}-{:020}", self.reel, self.start)
    }

    /// The files of a folder.
    pub(super) fn list(folder: &Path) -> Result<Vec<Self>, Error> {
        let entries = fs::read_dir(folder).map_err(|error| Error::disk(folder, error))?;
        let id = |entry: fs::DirEntry| {
            let name = entry.file_name().into_string().ok()?;
            let (reel, start) = name.split_once('-')?;
            Some(Self { reel: reel.parse().ok()?, start: start.parse().ok()? })
        };
        Ok(entries.flatten().filter_map(id).collect())
    }
}

/// Records of one file, from one offset up to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Span {
    pub(super) file: FileId,
    pub(super) from: u64,
    pub(super) to: u64,
}

/// The folder of all reels. Everything here blocks.
#[derive(Clone)]
pub(super) struct Folder {
    path: Arc<Path>,
    suspects: watch::Sender<BTreeSet<FileId>>,
}

impl Folder {
    pub(super) fn open(path: &Path) -> Result<Self, Error> {
        let made = sealed::private_folder(path).and_then(|()| sealed::sync_parent(path));
        made.map_err(|error| Error::disk(path, error))?;
        Ok(Self { path: path.into(), suspects: watch::Sender::default() })
    }

    pub(super) fn path(&self, file: FileId) -> PathBuf {
        self.path.join(file.name())
    }

    /// The files in which a read has met damage. This does not block.
    pub(super) fn suspects(&self) -> &watch::Sender<BTreeSet<FileId>> {
        &self.suspects
    }

    fn suspect(&self, file: FileId) {
        self.suspects.send_if_modified(|suspects| suspects.insert(file));
    }

    /// The first records of a span that is not empty: about `budget` bytes, and at least one.
    pub(super) fn read(&self, span: Span, budget: usize) -> Result<Chunk, Error> {
        let read = self.try_read(span, budget);
        if let Err(Error::Mending { .. }) = read {
            self.suspect(span.file);
        }
        read
    }

    /// How far the file has the span, whole and sound. It notes no suspect.
    pub(super) fn sound_until(&self, mut span: Span) -> Result<u64, Error> {
        while span.from < span.to {
            match self.try_read(span, CHUNK_BYTES) {
                Ok(chunk) => span.from += chunk.bytes.len() as u64,
                Err(Error::Mending { .. }) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(span.from)
    }

    fn try_read(&self, span: Span, budget: usize) -> Result<Chunk, Error> {
        let (path, left) = (self.path(span.file), (span.to - span.from) as usize);
        let read = |budget: usize| {
            let file = File::open(&path)?;
            let mut bytes = vec![0; left.min(budget.max(HEAD_BYTES))];
            file.read_exact_at(&mut bytes, span.from - span.file.start)?;
            if let Some(size) =
                declared_size(&bytes).filter(|size| (bytes.len() + 1..=left).contains(size))
            {
                bytes.resize(size, 0);
                file.read_exact_at(&mut bytes, span.from - span.file.start)?;
            }
            io::Result::Ok(Chunk::parse(span.from, &bytes.into()))
        };
        // Just before a bad block, or the end of a file that is cut short, one record may still be read.
        let cause = match read(budget).or_else(|_| read(0)) {
            Ok(chunk) if !chunk.records.is_empty() => return Ok(chunk),
            Ok(_) => {
                format!("the record at byte {} has a wrong checksum", span.from - span.file.start)
            }
            Err(error) => match error.kind() {
                io::ErrorKind::NotFound => "it is gone".into(),
                io::ErrorKind::UnexpectedEof => "it is too short".into(),
                _ if error.raw_os_error() == Some(Errno::EIO as i32) => error.to_string(),
                _ => return Err(Error::disk(&path, error)),
            },
        };
        Err(Error::Mending { path, cause })
    }

    /// A span's bytes as they are, with zeros for what cannot be read.
    pub(super) fn read_remains(&self, span: Span) -> Result<Bytes, Error> {
        let (path, mut bytes) = (self.path(span.file), vec![0; (span.to - span.from) as usize]);
        match File::open(&path) {
            Ok(file) => {
                let places = (span.from - span.file.start..).step_by(BLOCK_BYTES);
                for (block, at) in bytes.chunks_mut(BLOCK_BYTES).zip(places) {
                    _ = file.read_exact_at(block, at);
                }
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(Error::disk(&path, error)),
        }
        Ok(bytes.into())
    }

    /// Where the first sound record begins, after the damaged one at the span's start. If there is
    /// none, it is the span's end.
    pub(super) fn next_sound(&self, span: Span) -> Result<u64, Error> {
        let bytes = self.read_remains(span)?;
        let begins_record = |&at: &usize| {
            may_begin_record(bytes.get(at..).unwrap_or_default())
                && Record::parse(span.from + at as u64, &bytes.slice(at..)).is_some()
        };
        // The damage is most often in the body, and the length then still holds.
        let mut places = declared_size(&bytes).into_iter().chain(HEAD_BYTES..bytes.len());
        Ok(places.find(begins_record).map_or(span.to, |at| span.from + at as u64))
    }

    /// Notes a file that is gone, or ends before the span does.
    pub(super) fn check_length(&self, span: Span) {
        let length = fs::metadata(self.path(span.file)).map_or(0, |file| file.len());
        if length < span.to - span.file.start {
            self.suspect(span.file);
        }
    }

    pub(super) fn write(&self, file: FileId, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let path = self.path(file);
        let opened = sealed::private().open(&path);
        let written = opened.and_then(|opened| opened.write_all_at(bytes, offset - file.start));
        written.map_err(|error| Error::disk(&path, error))
    }

    pub(super) fn sync(&self, files: impl IntoIterator<Item = FileId>) -> Result<(), Error> {
        for path in files.into_iter().map(|file| self.path(file)).chain([self.path.to_path_buf()]) {
            match File::open(&path).and_then(|file| file.sync_all()) {
                // That is damage, which the next reader finds.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                synced => synced.map_err(|error| Error::disk(&path, error))?,
            }
        }
        Ok(())
    }

    pub(super) fn remove(&self, file: FileId) {
        // One that stays is found again at the next start.
        _ = fs::remove_file(self.path(file));
    }

    pub(super) fn list(&self) -> Result<Vec<FileId>, Error> {
        FileId::list(&self.path)
    }
}

/// The machine's way to the folder. It gathers neighbouring records into one write, and notes
/// what the next snapshot must sync, and may remove.
pub(super) struct Disk {
    pub(super) folder: Folder,
    pub(super) heads: Heads,
    room: Room,
    unwritten: Option<(FileId, u64)>,
    buffer: Vec<u8>,
    pub(super) unsynced: BTreeSet<FileId>,
    pub(super) dropped: Vec<FileId>,
}

impl Disk {
    pub(super) fn new(folder: Folder, heads: Heads, room: Room) -> Self {
        let (unsynced, dropped) = Default::default();
        Self { folder, heads, room, unwritten: None, buffer: Vec::new(), unsynced, dropped }
    }

    /// The record must follow the last one that was put in that file.
    pub(super) fn put(&mut self, file: FileId, record: &Record) -> Result<(), Error> {
        if self.unwritten.is_none_or(|(last, _)| last != file) {
            self.flush()?;
            self.unwritten = Some((file, record.offset));
        }
        record.write_to(&mut self.buffer);
        self.heads.note(file, record);
        Ok(())
    }

    /// Makes the record that was just put fail its checksum, so that it gets mended.
    pub(super) fn spoil_last(&mut self) {
        if let Some(last) = self.buffer.last_mut() {
            *last ^= 1;
        }
    }

    pub(super) fn flush(&mut self) -> Result<(), Error> {
        let Some((file, offset)) = self.unwritten.take() else { return Ok(()) };
        let buffer = std::mem::take(&mut self.buffer);
        self.write(file, offset, &buffer)
    }

    pub(super) fn write(&mut self, file: FileId, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        self.unsynced.insert(file);
        self.room.persist(bytes.len(), || self.folder.write(file, offset, bytes))
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn records_read_back_up_to_the_first_damage(
            entries in vec(vec(any::<u8>(), 0..40), 1..6),
            (start, at, mask, cut) in (0..1u64 << 40, any::<Index>(), any::<u8>(), any::<bool>()),
        ) {
            let (mut records, mut bytes) = (Vec::new(), Vec::new());
            for (sequence, entry) in (1..).zip(entries) {
                let (offset, kind, entry) = (start + bytes.len() as u64, Kind::Reply, entry.into());
                records.push(Record { offset, kind, sequence, unix_ms: 7, fingerprint: [9; 16], entry });
                records[records.len() - 1].write_to(&mut bytes);
            }
            prop_assert!(Chunk::parse(start + 1, &bytes.clone().into()).records.is_empty());
            let at = at.index(bytes.len());
            if cut { bytes.truncate(at) } else { bytes[at] ^= mask }
            records.retain(|record| (!cut && mask == 0) || record.end() <= start + at as u64);
            prop_assert_eq!(Chunk::parse(start, &bytes.into()).records, records);
        }
    }
}
