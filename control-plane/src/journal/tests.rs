//! The journal's machine against a plain model, through snapshots, restarts and retention.

use std::collections::{BTreeMap, BTreeSet};

use proptest::{collection::vec, prelude::*};
use trunkline_proto::v1::{ChangeQueueRequest, QueueAction};

use super::{
    files::Kind,
    records::{FailedAttempt, Reply, Serial, Verdicts},
    *,
};
use crate::group::Machine;

const POLICY: Policy = Policy { max_bytes: 24 << 10, max_age_ms: 500, id_window_ms: 100 };

struct Rig {
    machine: JournalMachine,
    directory: tempfile::TempDir,
    /// The last snapshot, and the commands since.
    snapshot: Vec<u8>,
    log: Vec<Bytes>,
    number: u64,
    now: u64,
}

fn open(directory: &Path) -> JournalMachine {
    JournalMachine::open(directory, disk::Room::impatient(directory)).unwrap()
}

impl Rig {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let machine = open(directory.path());
        Self { machine, directory, snapshot: Vec::new(), log: Vec::new(), number: 0, now: 1000 }
    }

    fn step(&mut self, class: &str, action: Option<Action>) -> Receipt {
        self.number += 1;
        let (steps, serial) = (
            vec![Step { class: class.into(), policy: Some(POLICY), action }],
            Serial { run: 1, number: self.number },
        );
        let command = Command {
            seating: None,
            steps,
            origin: 1,
            serial,
            unix_ms: self.now,
            steady_ms: Some(self.now),
        };
        self.log.push(command.encode_to_vec().into());
        let [first, again] =
            [(); 2].map(|()| self.machine.apply(&self.log[self.log.len() - 1]).unwrap().0);
        assert_eq!(again, None, "a command that Raft repeats does nothing");
        first.unwrap().remove(0)
    }

    fn change(&mut self, class: &str, action: QueueAction, request: ChangeQueueRequest) -> Receipt {
        let request = ChangeQueueRequest {
            action: action.into(),
            request_id: self.number.to_string(),
            ..request
        };
        self.step(class, Some(Action::Change(request)))
    }

    fn checkpoint(&mut self) {
        self.snapshot = self.machine.snapshot();
        let chores = self.machine.chores().unwrap();
        chores.before().unwrap();
        chores.after();
        self.log.clear();
    }

    fn restart(&mut self) {
        let before = self.machine.snapshot();
        self.machine = open(self.directory.path());
        self.machine.restore(1, &self.snapshot).unwrap();
        self.log.iter().for_each(|command| drop(self.machine.apply(command).unwrap()));
        assert!(self.machine.snapshot() == before, "a restart changed the state");
    }
}

#[derive(Debug, Clone)]
enum Deed {
    Send(Vec<(u8, usize)>),
    Finish(u64),
    Fail(u64, bool),
    Remove(u64),
    Retry,
    Acknowledge(u64),
    Wait(u64),
    Checkpoint,
    Restart,
}

fn deed() -> impl Strategy<Value = Deed> {
    let back = || 0..12u64;
    prop_oneof![
        6 => vec((0..60u8, 0..3000usize), 1..5).prop_map(Deed::Send),
        4 => back().prop_map(Deed::Finish),
        4 => (back(), any::<bool>()).prop_map(|(back, park)| Deed::Fail(back, park)),
        1 => back().prop_map(Deed::Remove),
        1 => Just(Deed::Retry),
        2 => back().prop_map(Deed::Acknowledge),
        2 => (0..300u64).prop_map(Deed::Wait),
        2 => Just(Deed::Checkpoint),
        2 => Just(Deed::Restart),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, ..crate::seeded() })]

    #[test]
    fn nothing_unfinished_is_lost_and_nothing_recent_is_stored_twice(deeds in vec(deed(), 0..80)) {
        let mut rig = Rig::new();
        rig.step("a", None);
        // For each message its id, time and bytes; and the attempts of each that is unfinished.
        let mut sent: Vec<(u8, u64, Bytes)> = Vec::new();
        let (mut unfinished, mut parked) = (BTreeMap::<u64, u32>::new(), BTreeSet::new());
        for deed in deeds {
            let last = sent.len() as u64;
            let judge = |verdicts| Some(Action::Judge(verdicts));
            match deed {
                Deed::Send(messages) => {
                    let entries: Vec<Bytes> = messages.iter().map(|&(id, size)| vec![id; size].into()).collect();
                    let fingerprints = messages.iter().flat_map(|(id, _)| ids::fingerprint("", &id.to_string())).collect();
                    let action = Action::Append(Postings { entries: entries.clone(), fingerprints });
                    let Receipt::Appended(results) = rig.step("a", Some(action)) else { panic!() };
                    let first = rig.machine.store.state().image.queues["a"].first_sequence();
                    for (((id, _), entry), result) in messages.into_iter().zip(entries).zip(results) {
                        let twin = sent.iter().rposition(|(other, at, _)| *other == id && at + 100 >= rig.now);
                        let twin = twin.map(|at| at as u64 + 1);
                        match result {
                            Storage::Repeated(sequence) => prop_assert_eq!(Some(sequence), twin),
                            Storage::Full => prop_assert!(!unfinished.is_empty()),
                            Storage::Stored(sequence) => {
                                prop_assert!(twin.is_none_or(|twin| twin < first));
                                sent.push((id, rig.now, entry));
                                prop_assert_eq!(sequence, sent.len() as u64);
                                unfinished.insert(sequence, 0);
                            }
                        }
                    }
                }
                Deed::Finish(back) => {
                    let sequence = last.saturating_sub(back);
                    let replies = vec![Reply { sequence, entry: "reply".into(), audited: false }];
                    rig.step("a", judge(Verdicts { finished: vec![sequence], replies, ..Verdicts::default() }));
                    unfinished.retain(|other, _| *other != sequence || parked.contains(other));
                }
                Deed::Fail(back, park) => {
                    let sequence = last.saturating_sub(back);
                    let attempt = unfinished.get(&sequence).map_or(1, |attempts| attempts + 1);
                    let failed = FailedAttempt { sequence, attempt, reason: "no".into(), delay_ms: (!park).then_some(1), entry_bytes: None };
                    rig.step("a", judge(Verdicts { failures: vec![failed; 2], ..Verdicts::default() }));
                    if unfinished.contains_key(&sequence) && !parked.contains(&sequence) {
                        unfinished.insert(sequence, attempt);
                        parked.extend(park.then_some(sequence));
                    }
                }
                Deed::Remove(back) => {
                    let sequence = last.saturating_sub(back);
                    let request = ChangeQueueRequest { sequences: vec![sequence], ..Default::default() };
                    let expected = Receipt::Done(unfinished.remove(&sequence).is_some().into());
                    prop_assert_eq!(rig.change("a", QueueAction::Remove, request), expected);
                    parked.remove(&sequence);
                }
                Deed::Retry => {
                    let request = ChangeQueueRequest { all_parked: true, ..Default::default() };
                    prop_assert_eq!(rig.change("a", QueueAction::Retry, request), Receipt::Done(parked.len() as u64));
                    unfinished.extend(std::mem::take(&mut parked).into_iter().map(|sequence| (sequence, 0)));
                }
                Deed::Acknowledge(back) => {
                    rig.step("a", Some(Action::Acknowledge(last.saturating_sub(back))));
                    unfinished.retain(|sequence, _| sequence + back > last || parked.contains(sequence));
                }
                Deed::Wait(ms) => rig.now += ms,
                Deed::Checkpoint => rig.checkpoint(),
                Deed::Restart => rig.restart(),
            }
            let state = rig.machine.store.state();
            let queue = &state.image.queues["a"];
            for (sequence, (.., entry)) in (1..).zip(&sent) {
                let attempts = unfinished.get(&sequence);
                prop_assert_eq!(queue.is_due(sequence), attempts.is_some() && !parked.contains(&sequence));
                prop_assert_eq!(queue.troubles.get(&sequence).map_or(0, |t| t.attempts), attempts.map_or(0, |n| *n));
                if attempts.is_some() {
                    let record = queue.whereabouts(sequence).unwrap().read(&state.disk.folder).unwrap();
                    prop_assert_eq!((record.kind, &record.entry), (Kind::Message, entry));
                }
            }
        }

        let all = ChangeQueueRequest { all_parked: true, all_waiting: true, ..Default::default() };
        rig.change("a", QueueAction::Remove, all);
        rig.now += 1000;
        rig.step("a", None);
        rig.checkpoint();
        prop_assert_eq!(rig.machine.store.folder.list().unwrap(), []);
    }
}

#[test]
fn a_diversion_may_not_close_a_loop() {
    let mut rig = Rig::new();
    let mut divert = |class, to: &str| {
        rig.change(
            class,
            QueueAction::Divert,
            ChangeQueueRequest { to: to.into(), ..Default::default() },
        )
    };
    assert_eq!([divert("a", "b"), divert("b", "c")], [Receipt::Done(0), Receipt::Done(0)]);
    assert!(matches!(divert("c", "a"), Receipt::Refused(why) if why.contains("c -> a -> b -> c")));
    assert!(matches!(divert("c", "c"), Receipt::Refused(_)));
    assert_eq!([divert("b", ""), divert("c", "a")], [Receipt::Done(0), Receipt::Done(0)]);
}

#[test]
fn the_last_voter_stays_and_old_tables_change_nothing() {
    let mut rig = Rig::new();
    rig.machine.apply(&founding(1).into()).unwrap();
    let mut seat = |raft_id, votes, revision| {
        let seating = Some(Seating { raft_id, votes, revision, alone: false });
        rig.machine
            .apply(&Command { seating, ..Command::default() }.encode_to_vec().into())
            .unwrap();
        Vec::from_iter(rig.machine.members())
    };
    assert_eq!(seat(1, None, 2), [(1, true)]);
    assert_eq!(seat(2, Some(true), 5), [(1, true), (2, true)]);
    assert_eq!(seat(2, Some(false), 4), [(1, true), (2, true)]);
    assert_eq!(seat(1, None, 6), [(2, true)]);
}

#[test]
fn a_start_takes_its_ids_from_the_heads_or_else_from_the_messages() {
    let mut rig = Rig::new();
    let send = |rig: &mut Rig, id: &str| {
        let fingerprints = ids::fingerprint("", id).to_vec().into();
        rig.step("a", Some(Action::Append(Postings { entries: vec!["body".into()], fingerprints })))
    };
    for id in ["one", "two"] {
        send(&mut rig, id);
    }
    rig.checkpoint();
    let repeated = Receipt::Appended(vec![Storage::Repeated(2)]);
    // The first start without the heads writes them again, and the next reads no message.
    for gone in ["heads", "messages"] {
        std::fs::remove_dir_all(rig.directory.path().join(gone)).unwrap();
        rig.restart();
        assert_eq!(send(&mut rig, "two"), repeated);
        assert!(rig.machine.store.folder.suspects().borrow().is_empty());
    }
}

#[test]
fn a_command_of_a_later_release_stops_the_journal() {
    let mut step = Step { class: "a".into(), ..Step::default() }.encode_to_vec();
    prost::encoding::uint32::encode(99, &1, &mut step);
    let mut command = Command::default().encode_to_vec();
    prost::encoding::bytes::encode(2, &step, &mut command);
    let error = Rig::new().machine.apply(&command.into()).err().unwrap();
    assert!(error.to_string().contains("run a newer release"), "{error}");
}
