//! Faults planted in a real history, one at a time, to show that each check can fail.

use std::time::{Duration, Instant};

use trunkline_client::Disposition;
use trunkline_proto::v1::Failure;

use super::{
    checks,
    history::{History, Op},
};

/// The words of a finding, and a fault that must bring it.
type Plant = (&'static str, fn(&mut History));

const PLANTS: [Plant; 16] = [
    ("not linearizable", |history| {
        let (began, ended) = (Instant::now(), Instant::now());
        let written = done(&mut history.writes).clone();
        history.reads.push(Op { began, ended, result: Ok(String::new()), ..written });
    }),
    ("not linearizable", |history| history.writes.iter_mut().for_each(refuse)),
    ("journals differ", |history| drop(history.journals[1].pop())),
    ("is lost", |history| in_journals(history, |journal, at| drop(journal.remove(at)))),
    ("is doubled", |history| in_journals(history, |journal, at| journal.push(journal[at].clone()))),
    ("is reordered", |history| in_journals(history, |journal, _| journal.reverse())),
    ("is there", |history| refuse(done(&mut history.sends))),
    ("another's number", |history| done(&mut history.sends).result = Ok("999999".into())),
    ("never worked", |history| history.worked.clear()),
    ("out of turn", |history| history.worked.reverse()),
    ("ran twice", |history| history.ran.push(history.ran[0].clone())),
    ("falsehood; it has run: true", |history| refuse(done(&mut history.calls))),
    ("falsehood; it has run: false", |history| history.ran.clear()),
    ("outlasted", |history| history.calls[0].ended += Duration::from_secs(60)),
    ("is torn", |history| history.files.values_mut().for_each(|file| _ = file.pop())),
    ("is lost", |history| history.files.values_mut().for_each(String::clear)),
];

fn done(ops: &mut [Op]) -> &mut Op {
    ops.iter_mut().find(|op| op.result.is_ok()).unwrap()
}

fn refuse(op: &mut Op) {
    op.result = Err(Failure::refused(Disposition::NoPath, "planted").into());
}

/// Changes every journal alike, given the place of an acknowledged message.
fn in_journals(history: &mut History, change: fn(&mut Vec<(u64, String)>, usize)) {
    let sequence: usize = done(&mut history.sends).result.as_ref().unwrap().parse().unwrap();
    history.journals.iter_mut().for_each(|journal| change(journal, sequence - 1));
}

pub(super) fn are_all_found(history: &History) {
    for (words, plant) in PLANTS {
        let mut planted = history.clone();
        plant(&mut planted);
        let findings: Vec<_> =
            checks::ALL.iter().filter_map(|check| check(&planted).err()).collect();
        assert!(findings.iter().any(|finding| finding.contains(words)), "{words}: {findings:?}");
    }
}
