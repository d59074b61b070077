//! Opens raft-engine's files through the standard library.
//!
//! Its own way leaves them open across `exec`, so every worker and job could write to the log.

use std::{
    fs::{self, File},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use raft_engine::env::{FileSystem, Handle, Permission, WriteExt};

use crate::disk::sealed;

pub(super) struct LogFiles;

pub(super) struct LogFile(File);

/// One reader's or writer's place in a file that several share.
pub(super) struct Cursor {
    file: Arc<LogFile>,
    position: u64,
}

impl FileSystem for LogFiles {
    type Handle = LogFile;
    type Reader = Cursor;
    type Writer = Cursor;

    fn create<P: AsRef<Path>>(&self, path: P) -> io::Result<LogFile> {
        sealed::private().open(path).map(LogFile)
    }

    fn open<P: AsRef<Path>>(&self, path: P, permission: Permission) -> io::Result<LogFile> {
        let writes = permission == Permission::ReadWrite;
        File::options().read(true).write(writes).open(path).map(LogFile)
    }

    fn delete<P: AsRef<Path>>(&self, path: P) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn rename<P: AsRef<Path>>(&self, from: P, to: P) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn new_reader(&self, file: Arc<LogFile>) -> io::Result<Cursor> {
        Ok(Cursor { file, position: 0 })
    }

    fn new_writer(&self, file: Arc<LogFile>) -> io::Result<Cursor> {
        self.new_reader(file)
    }
}

impl Handle for LogFile {
    fn truncate(&self, length: usize) -> io::Result<()> {
        self.0.set_len(length as u64)
    }

    fn file_size(&self) -> io::Result<usize> {
        self.0.metadata().map(|file| file.len() as usize)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

impl Read for Cursor {
    /// raft-engine takes a short read for the end of the file.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = (self.file.file_size()? as u64).saturating_sub(self.position);
        let length = buffer.len().min(left as usize);
        self.file.0.read_exact_at(&mut buffer[..length], self.position)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Write for Cursor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.0.write_all_at(bytes, self.position)?;
        self.position += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => (self.file.file_size()? as u64).checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl WriteExt for Cursor {
    fn truncate(&mut self, length: usize) -> io::Result<()> {
        self.position = length as u64;
        self.file.truncate(length)
    }

    /// A sync is quicker if the file need not grow. raft-engine goes on without, if this fails.
    #[cfg(target_os = "linux")]
    fn allocate(&mut self, offset: usize, length: usize) -> io::Result<()> {
        use nix::fcntl::{FallocateFlags, fallocate};
        match fallocate(&self.file.0, FallocateFlags::empty(), offset as i64, length as i64) {
            Err(nix::errno::Errno::EOPNOTSUPP) => Ok(()),
            allocated => Ok(allocated?),
        }
    }

    #[cfg(not(target_os = "linux"))]
    fn allocate(&mut self, _: usize, _: usize) -> io::Result<()> {
        Ok(())
    }
}
