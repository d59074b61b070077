//! What a disk would keep if the power failed now: of each file and folder, what was last synced.
//!
//! A shadow folder has one entry for each inode. A file's is its bytes; a folder's, its listing.

use std::{
    fs::{self, File, Metadata},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::Path,
    time::UNIX_EPOCH,
};

use nix::unistd::{Whence, lseek};

/// An inode's number is soon used again, so its time of birth is part of the name.
pub(crate) fn name_of(inode: &Metadata) -> String {
    let born = inode.created().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let kind = if inode.is_dir() { 'd' } else { 'f' };
    format!("{kind}{}-{}", inode.ino(), born.unwrap_or_default().as_nanos())
}

/// Notes that a file or folder has been synced.
pub(crate) fn remember(shadow: &Path, path: &Path) -> io::Result<()> {
    let (source, inode) = (File::open(path)?, fs::metadata(path)?);
    let copy = shadow.join(name_of(&inode));
    if inode.is_dir() {
        let line = |entry: fs::DirEntry| {
            Some(format!("{} {}\n", name_of(&entry.metadata().ok()?), entry.file_name().display()))
        };
        let listing: String = fs::read_dir(path)?.flatten().filter_map(line).collect();
        return fs::write(shadow.join("draft"), listing)
            .and_then(|()| fs::rename(shadow.join("draft"), copy));
    }
    // In place, so that a process that is killed here leaves a torn write, as a real disk may.
    let copy = File::options().write(true).create(true).truncate(false).open(copy)?;
    let mut end = 0;
    while let Ok(start) = lseek(&source, end, Whence::SeekData) {
        end = lseek(&source, start, Whence::SeekHole)?;
        let mut bytes = vec![0; (end - start) as usize];
        source.read_exact_at(&mut bytes, start as u64)?;
        copy.write_all_at(&bytes, start as u64)?;
    }
    copy.set_len(source.metadata()?.len())
}
