//! Files that are whole or refused: versioned, checksummed, synced, and renamed into place.
//!
//! The layout is the magic, the format and a CRC-32 (both big-endian), then the payload. The format
//! is the level that a reader must support.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::Path,
};

use trunkline_proto::level::{FIRST_LEVEL, LEVEL};

use crate::base::Error;

const MAGIC: &[u8; 8] = b"TRUNKLN\n";

/// The checksum covers the format, so that a flipped bit is not taken for a newer release.
fn checksum(format: u32, payload: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&format.to_be_bytes());
    hasher.update(payload);
    hasher.finalize()
}

pub(crate) fn seal_as(format: u32, payload: &[u8]) -> Vec<u8> {
    [MAGIC, &format.to_be_bytes()[..], &checksum(format, payload).to_be_bytes(), payload].concat()
}

/// Seals what every release can read.
pub(crate) fn seal(payload: &[u8]) -> Vec<u8> {
    seal_as(FIRST_LEVEL, payload)
}

/// The payload of what `seal` made. `path` names it in errors.
pub(crate) fn unseal<'a>(path: &Path, bytes: &'a [u8]) -> Result<&'a [u8], Error> {
    unseal_with_format(path, bytes).map(|(_, payload)| payload)
}

pub(crate) fn unseal_with_format<'a>(
    path: &Path,
    bytes: &'a [u8],
) -> Result<(u32, &'a [u8]), Error> {
    let parts = || {
        let (format, rest) = bytes.strip_prefix(MAGIC)?.split_first_chunk()?;
        let (sum, payload) = rest.split_first_chunk()?;
        let format = u32::from_be_bytes(*format);
        (u32::from_be_bytes(*sum) == checksum(format, payload)).then_some((format, payload))
    };
    match parts() {
        Some((format @ ..=LEVEL, payload)) => Ok((format, payload)),
        Some((found, _)) => Err(Error::NewerFormat { path: path.into(), found, known: LEVEL }),
        None => Err(Error::damaged(path, "its checksum is wrong")),
    }
}

/// The file's format and payload, if there is such a file.
pub(crate) fn read(path: &Path) -> Result<Option<(u32, Vec<u8>)>, Error> {
    match fs::read(path) {
        Ok(bytes) => {
            unseal_with_format(path, &bytes).map(|(format, payload)| Some((format, payload.into())))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::disk(path, error)),
    }
}

/// Replaces the file. After a crash or a power loss it is the old one or the new one.
pub(crate) fn write(path: &Path, format: u32, payload: &[u8]) -> Result<(), Error> {
    let replace = || {
        let draft = path.with_added_extension("new");
        let mut file = private().truncate(true).open(&draft)?;
        file.write_all(&seal_as(format, payload))?;
        file.sync_all()?;
        fs::rename(draft, path)?;
        sync_parent(path)
    };
    replace().map_err(|error| Error::disk(path, error))
}

/// Opens a file to read and write, and makes it, for its owner alone, if it is missing.
pub(crate) fn private() -> fs::OpenOptions {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).clone()
}

/// Makes a folder, for its owner alone, if it is missing.
pub(crate) fn private_folder(path: &Path) -> io::Result<()> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Makes the name of a file or folder durable.
pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_flipped_bit_or_cut_is_damage() {
        let (path, whole) = (Path::new("f"), seal(b"payload"));
        assert_eq!(unseal(path, &whole), Ok(&b"payload"[..]));
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 4;
            assert!(matches!(unseal(path, &flipped), Err(Error::Damaged { .. })), "{at}");
            assert!(matches!(unseal(path, &whole[..at]), Err(Error::Damaged { .. })), "{at}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_file_is_its_payload_or_is_refused(payload: Vec<u8>, at: proptest::sample::Index, mask: u8) {
            let mut file = seal(&payload);
            *at.get_mut(&mut file) ^= mask;
            assert_eq!(unseal(Path::new("f"), &file).ok(), (mask == 0).then_some(&payload[..]));
        }
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let error = unseal(Path::new("f"), &seal_as(7, b"")).unwrap_err().to_string();
        assert!(error.contains("has format 7"), "{error}");
    }
}
