//! The files that hold messages. Every replica writes the same bytes at the same offsets, so one
//! can be completed from another's, and a write that a crash has torn is simply made again.
//!
//! Whoever reads a damaged record gets an error, and the file is noted as a suspect, for `mending`.

mod record;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use nix::errno::Errno;
use tokio::sync::watch;

pub(super) use self::record::{Chunk, Kind, Record};
use self::record::{HEAD_BYTES, declared_size, may_begin_record};
use super::heads::Heads;
use crate::{
    base::Error,
    disk::{Room, sealed},
};

/// How much is read at a time, by whatever goes through whole files.
pub(super) const CHUNK_BYTES: usize = 1 << 20;

/// What a disk fails to read at a time.
const BLOCK_BYTES: usize = 4096;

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
