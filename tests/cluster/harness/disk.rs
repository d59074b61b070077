//! What can happen to a node's disk: a loss of power, and damage.

use std::{
    fs,
    path::{Path, PathBuf},
};

use super::{Node, TRUNKLINE, shadow};

impl Node {
    pub(crate) fn data(&self) -> PathBuf {
        self.sandbox.path(&self.name)
    }

    fn shadow(&self) -> PathBuf {
        self.data().with_extension("shadow")
    }

    /// Has its syncs followed, from its next start, so that it can lose power.
    pub(crate) fn follow_syncs(&mut self) {
        let library = Path::new(TRUNKLINE).with_file_name("examples/libpreload.so");
        assert!(library.exists(), "run `cargo build --example preload` first");
        fs::create_dir(self.shadow()).unwrap();
        self.variables = vec![("LD_PRELOAD", library), ("SHADOW", self.shadow())];
    }

    /// Leaves in a killed node's directory only what it had synced.
    pub(crate) fn lose_unsynced_writes(&self) {
        let Ok(root) = fs::metadata(self.data()) else { return };
        self.wipe();
        restore(&self.shadow(), &shadow::name_of(&root), &self.data());
        fs::remove_dir_all(self.shadow()).and_then(|()| fs::create_dir(self.shadow())).unwrap();
        for path in walk(&self.data()) {
            shadow::remember(&self.shadow(), &path).unwrap();
        }
    }

    /// Its files whose path within the directory begins so.
    pub(crate) fn files(&self, start: &str) -> Vec<PathBuf> {
        let start = self.data().join(start).display().to_string();
        let fits = |path: &PathBuf| {
            path.is_file() && !path.ends_with("LOCK") && path.to_string_lossy().starts_with(&start)
        };
        walk(&self.data()).into_iter().filter(fits).collect()
    }
}

fn restore(shadow: &Path, inode: &str, path: &Path) {
    let synced = fs::read(shadow.join(inode)).unwrap_or_default();
    if inode.starts_with('f') {
        return fs::write(path, synced).unwrap();
    }
    fs::create_dir(path).unwrap();
    for (inode, name) in str::from_utf8(&synced).unwrap().lines().filter_map(|l| l.split_once(' '))
    {
        restore(shadow, inode, &path.join(name));
    }
}

/// A path, and all that is under it, in order.
fn walk(path: &Path) -> Vec<PathBuf> {
    let inside = fs::read_dir(path).into_iter().flatten().flatten();
    let mut all: Vec<_> = inside.flat_map(|entry| walk(&entry.path())).collect();
    all.push(path.into());
    all.sort();
    all
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Damage {
    FlippedBit,
    CutShort,
    Gone,
}

impl Damage {
    pub(crate) const ALL: [Self; 3] = [Self::FlippedBit, Self::CutShort, Self::Gone];

    /// Does it, so far into what has been written of a file.
    pub(crate) fn befall(self, file: &Path, fraction: f64) {
        let mut bytes = fs::read(file).unwrap();
        let Some(last) = bytes.iter().rposition(|&byte| byte != 0) else { return };
        let at = (last as f64 * fraction) as usize;
        match self {
            Self::FlippedBit => bytes[at] ^= 0x10,
            Self::CutShort => bytes.truncate(at),
            Self::Gone => return fs::remove_file(file).unwrap(),
        }
        fs::write(file, bytes).unwrap();
    }
}
