//! How long things have been kept, counted in sweeps.
//!
//! An age by the calendar would let one wrong clock delete everything. So each sweep adds the time
//! since the last one to all that it finds, and time in which the node is down does not count.

use std::{collections::BTreeMap, fs, io, path::Path, time::Duration};

use crate::shelf::{seal, unseal};

/// This is a stored format: never reuse a tag.
#[derive(Clone, PartialEq, prost::Message)]
struct Ages {
    #[prost(btree_map = "string, uint64", tag = "1")]
    seconds: BTreeMap<String, u64>,
}

/// Ages the things of these `keys` by what has `passed`, and gives those that have reached `limit`.
/// It blocks. The ages are kept in `file`; if that is lost, things are merely kept for longer.
pub(crate) fn expired(
    file: &Path,
    keys: Vec<String>,
    passed: Duration,
    limit: Duration,
) -> io::Result<Vec<String>> {
    let before: Ages = fs::read(file).ok().and_then(|bytes| unseal(&bytes)).unwrap_or_default();
    let age = |key: String| {
        let seconds = before.seconds.get(&key).map_or(0, |seconds| seconds + passed.as_secs());
        (key, seconds)
    };
    let after = Ages { seconds: keys.into_iter().map(age).collect() };
    if after != before {
        fs::write(file, seal(&after))?;
    }
    let old = after.seconds.into_iter().filter(|(_, seconds)| *seconds >= limit.as_secs());
    Ok(old.map(|(key, _)| key).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thing_ages_only_between_sweeps_that_both_find_it() {
        let folder = tempfile::tempdir().unwrap();
        let (file, hour) = (folder.path().join("ages"), Duration::from_secs(3600));
        let sweep = |keys: &[&str], passed| {
            let keys = keys.iter().map(|key| key.to_string()).collect();
            expired(&file, keys, passed, 2 * hour).unwrap()
        };
        assert!(sweep(&["a", "b"], 9 * hour).is_empty());
        assert!(sweep(&["a"], hour).is_empty());
        assert!(sweep(&["a", "b"], Duration::ZERO).is_empty());
        assert_eq!(sweep(&["a", "b"], hour), ["a"]);
    }
}
