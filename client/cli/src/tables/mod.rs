//! The cluster's tables as text: TOML in and out, JSON, and differences.

mod decode;
mod read;
mod settings;
mod show;
#[cfg(test)]
mod tests;

pub(crate) use decode::decode;
pub(crate) use read::{TableFile, access_code, mode, range, size};
pub use settings::SettingsFile;
pub(crate) use show::{Shown, describe, difference_json, export, mode_name, rows, toml};

/// What is wrong with a file, and on which line.
#[derive(Debug, PartialEq)]
pub(crate) struct Flaw {
    pub(crate) line: usize,
    pub(crate) message: String,
}

impl Flaw {
    pub(crate) fn in_file(self, file: &str) -> crate::Usage {
        crate::Usage(format!("{file}, line {}: {}", self.line, self.message))
    }
}
