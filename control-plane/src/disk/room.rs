//! Refuses writes before the disk is full, since a write to the log that fails ends the node.

use std::path::Path;

/// What an audited message must leave free. The rest is for finishing those that are stored.
pub(crate) const FOR_MESSAGES: u64 = 64 << 20;

/// The tables go on for longer, since changing them may be the way to make room.
pub(crate) const FOR_TABLES: u64 = 8 << 20;

/// Cause and cure, if a node's disk has less than `needed` free.
pub(crate) async fn lack(node: &str, data: &Path, needed: u64) -> Option<String> {
    let data = data.to_owned();
    let look = tokio::task::spawn_blocking(move || nix::sys::statvfs::statvfs(&data));
    // A file system that does not tell its size is taken to have room.
    let disk = look.await.ok()?.ok().filter(|disk| disk.blocks() > 0)?;
    let free = u128::from(disk.blocks_available()) * u128::from(disk.fragment_size());
    (free < needed.into()).then(|| {
        let mib = needed >> 20;
        format!("{node}'s disk is full: it has under {mib} MiB free; make room, and try again")
    })
}
