use std::{collections::BTreeMap, fs};

use raft::Storage;

use super::*;

/// Appends each command to a text, and stores nothing itself.
#[derive(Default)]
struct Tape {
    text: Vec<u8>,
    applied: u64,
}

impl Machine for Tape {
    type Outcome = ();

    fn applied(&self) -> u64 {
        self.applied
    }

    fn members(&self) -> BTreeMap<u64, bool> {
        [(1, true)].into()
    }

    fn apply(&mut self, command: &bytes::Bytes) -> Result<(), Error> {
        self.text.extend(command);
        Ok(())
    }

    fn commit(&mut self, index: u64) -> Result<(), Error> {
        self.applied = index;
        Ok(())
    }

    fn format(&self) -> u32 {
        1
    }

    fn snapshot(&self) -> Vec<u8> {
        self.text.clone()
    }

    fn restore(&mut self, index: u64, snapshot: &[u8]) -> Result<(), Error> {
        *self = Self { text: snapshot.into(), applied: index };
        Ok(())
    }
}

fn open(directory: &Path, snapshot_every: u64) -> Result<Replica<Tape>, Error> {
    Replica::open(
        directory,
        (1, "tape"),
        Tape::default(),
        snapshot_every,
        Room::impatient(directory),
    )
}

fn append(replica: &mut Replica<Tape>, command: &[u8], commit: bool) {
    let index = replica.log.last_index() + 1;
    let data = command.to_vec().into();
    let entry = Entry { index, term: 1, data, ..Default::default() };
    let committed = if commit { index } else { replica.machine.applied };
    let state = HardState { term: 1, commit: committed, ..Default::default() };
    replica.log.append(std::slice::from_ref(&entry), &state, true).unwrap();
    if commit {
        replica.apply(&entry).unwrap();
        replica.machine.commit(index).unwrap();
        replica.compact_if_due().unwrap();
    }
}

/// A closed directory with 20 commands, and the text that they make.
fn written(snapshot_every: u64) -> (tempfile::TempDir, Vec<u8>) {
    let directory = tempfile::tempdir().unwrap();
    let mut replica = open(directory.path(), snapshot_every).unwrap();
    (0..20).for_each(|n| append(&mut replica, format!("<{n}>").as_bytes(), true));
    (directory, replica.machine.text.clone())
}

fn log_file(directory: &Path) -> PathBuf {
    newest_file(&directory.join("log")).unwrap()
}

fn is_damaged(directory: &Path) -> bool {
    matches!(open(directory, 1000).err(), Some(Error::Damaged { .. }))
}

#[test]
fn the_state_is_rebuilt_from_snapshot_and_log() {
    let (directory, text) = written(6);
    let replica = open(directory.path(), 6).unwrap();
    assert_eq!(replica.machine.text, text);
    assert_eq!((replica.snapshot_at.index, replica.first_index()), (18, Ok(13)));
    assert_eq!(replica.term(11), Err(StorageError::Compacted.into()));
}

#[test]
fn a_torn_tail_is_dropped() {
    let (directory, text) = written(1000);
    let note = directory.path().join("tape.synced");
    let mut replica = open(directory.path(), 1000).unwrap();
    let before = fs::read(&note).unwrap();
    append(&mut replica, b"never synced", true);
    drop(replica);

    fs::write(note, before).unwrap();
    let mut bytes = fs::read(log_file(directory.path())).unwrap();
    bytes.truncate(bytes.len() - 9);
    bytes.extend([0; 4096]);
    fs::write(log_file(directory.path()), bytes).unwrap();
    assert_eq!(open(directory.path(), 1000).unwrap().machine.text, text);
}

#[test]
fn damage_in_the_log_is_refused_and_left_as_it_was() {
    let (directory, text) = written(1000);
    let file = log_file(directory.path());
    let whole = fs::read(&file).unwrap();
    let payload = whole.windows(4).position(|window| window == b"<10>").unwrap();
    // In the file's header, an entry, the record around it, and the last synced record.
    for at in [2, payload, payload + 12, whole.len() - 12] {
        let mut flipped = whole.clone();
        flipped[at] ^= 1;
        fs::write(&file, &flipped).unwrap();
        assert!(is_damaged(directory.path()), "{at}");
        assert_eq!(fs::read(&file).unwrap(), flipped, "{at}");
    }
    fs::write(&file, whole).unwrap();
    assert_eq!(open(directory.path(), 1000).unwrap().machine.text, text);
}

#[test]
fn a_log_cut_between_records_or_gone_is_refused() {
    let (directory, _) = written(1000);
    let shorter = fs::read(log_file(directory.path())).unwrap();
    append(&mut open(directory.path(), 1000).unwrap(), b"acknowledged", true);
    fs::write(log_file(directory.path()), shorter).unwrap();
    assert!(is_damaged(directory.path()));
    fs::remove_dir_all(directory.path().join("log")).unwrap();
    assert!(is_damaged(directory.path()));
}

#[test]
fn a_damaged_snapshot_is_refused_unless_the_machine_can_replace_it() {
    let (directory, text) = written(6);
    fs::write(directory.path().join("tape.snapshot"), "junk").unwrap();
    assert!(is_damaged(directory.path()));

    let stored = Tape { text: text.clone(), applied: 20 };
    let room = Room::impatient(directory.path());
    drop(Replica::open(directory.path(), (1, "tape"), stored, 6, room).unwrap());
    assert_eq!(open(directory.path(), 6).unwrap().machine.text, text);
}

#[test]
fn a_leaders_snapshot_replaces_another_history_even_if_cut_short() {
    for finished in [true, false] {
        let (directory, _) = written(1000);
        let mut replica = open(directory.path(), 1000).unwrap();
        (0..5).for_each(|_| append(&mut replica, b"never committed", false));
        let mut snapshot = Snapshot { data: "theirs".into(), ..Default::default() };
        (snapshot.mut_metadata().index, snapshot.mut_metadata().term) = (22, 3);
        let step = if finished { Replica::install } else { Replica::store_snapshot };
        step(&mut replica, &snapshot).unwrap();
        drop(replica);

        let mut replica = open(directory.path(), 1000).unwrap();
        assert_eq!((replica.last_index(), replica.log.hard_state().term), (Ok(22), 3));
        append(&mut replica, b"+next", true);
        drop(replica);
        assert_eq!(open(directory.path(), 1000).unwrap().machine.text, b"theirs+next");
    }
}

#[test]
fn compaction_gives_space_back() {
    let directory = tempfile::tempdir().unwrap();
    let mut replica = open(directory.path(), 2).unwrap();
    // Random, so that it cannot be compressed.
    let command: Vec<_> = (0..16_384).flat_map(|_| uuid::Uuid::new_v4().into_bytes()).collect();
    for _ in 0..64 {
        replica.machine.text.clear();
        append(&mut replica, &command, true);
    }
    drop(replica);
    let files = fs::read_dir(directory.path().join("log")).unwrap();
    let bytes: u64 = files.map(|file| file.unwrap().metadata().unwrap().len()).sum();
    assert!(bytes < 8 << 20, "{bytes} bytes are left of 16 MiB");
    assert_eq!(open(directory.path(), 2).unwrap().machine.text, command);
}
