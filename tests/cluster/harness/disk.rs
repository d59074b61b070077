//! What can happen to a node's machine: a loss of power, damage, a full disk and a wrong clock.

use std::{
    fs,
    os::unix::fs::FileExt,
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

    /// Lets its clock be set and its disk be filled, from its next start.
    pub(crate) fn stand_in_for_machine(&mut self) {
        let library = Path::new(TRUNKLINE).with_file_name("examples/libpreload.so");
        assert!(library.exists(), "run `cargo build --example preload` first");
        let [clock, full] = ["clock", "full"].map(|name| self.data().with_extension(name));
        self.variables = vec![("LD_PRELOAD", library), ("CLOCK", clock), ("DISK_FULL", full)];
    }

    /// As that, and has its syncs followed too, so that it can lose power.
    pub(crate) fn follow_syncs(&mut self) {
        self.stand_in_for_machine();
        fs::create_dir(self.shadow()).unwrap();
        self.variables.push(("SHADOW", self.shadow()));
    }

    /// Makes its clock so many days fast.
    pub(crate) fn set_clock(&self, days: i64) {
        self.sandbox.write(&format!("{}.clock", self.name), (days * 86_400).to_string());
    }

    pub(crate) fn fill_disk(&self) {
        self.sandbox.write(&format!("{}.full", self.name), "");
    }

    pub(crate) fn make_room(&self) {
        _ = fs::remove_file(self.data().with_extension("full"));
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

    /// Flips a bit so far into a file, which a running node may be adding to, or have removed.
    pub(crate) fn flip_in_place(file: &Path, fraction: f64) {
        let Ok(file) = fs::File::options().read(true).write(true).open(file) else { return };
        let (at, mut byte) = ((file.metadata().unwrap().len() as f64 * fraction) as u64, [0]);
        if file.read_exact_at(&mut byte, at).is_ok() {
            file.write_all_at(&[byte[0] ^ 0x10], at).unwrap();
        }
    }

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
