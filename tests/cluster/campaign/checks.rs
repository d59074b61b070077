//! What must be true of every history.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::{Duration, Instant},
};

use todc_utils::{Action, History as Events, WGLChecker, specifications::Specification};
use trunkline_client::{Delivered, Disposition};

use super::{
    clients::{DEADLINE, piece, worker_fails},
    history::{History, Op},
};

type Finding = Result<(), String>;

pub(super) const ALL: [fn(&History) -> Finding; 4] = [tables, journal, messages, files];

/// How late a result may be, on a busy machine.
const GRACE: Duration = Duration::from_secs(10);

macro_rules! require {
    ($holds:expr, $($finding:tt)+) => {
        if !$holds {
            return Err(format!($($finding)+));
        }
    };
}

struct Register;

#[derive(Debug, Clone)]
enum Access {
    Write(String),
    Read(String),
}

impl Specification for Register {
    type State = String;
    type Operation = Access;

    fn init() -> String {
        String::new()
    }

    fn apply(access: &Access, value: &String) -> (bool, String) {
        match access {
            Access::Write(new) => (true, new.clone()),
            Access::Read(seen) => (seen == value, value.clone()),
        }
    }
}

/// Each row is linearizable, and so the tables are.
fn tables(history: &History) -> Finding {
    let reads = history.reads.iter().filter_map(|op| Some((op, op.result.as_ref().ok()?)));
    let seen: HashSet<_> = reads.clone().map(|(_, value)| value).collect();
    let (mut rows, never) = (BTreeMap::<_, Vec<_>>::new(), Instant::now());
    let reads = reads.map(|(op, value)| (op, op.ended, Access::Read(value.clone())));
    // A write with no result may take effect at any later time. One that nobody saw need not have.
    let writes = history.writes.iter().filter(|op| !op.was_refused());
    let writes = writes.filter(|op| op.result.is_ok() || seen.contains(&op.text()));
    let writes = writes
        .map(|op| (op, if op.result.is_ok() { op.ended } else { never }, Access::Write(op.text())));
    for (op, ended, access) in reads.chain(writes) {
        let events = rows.entry(&op.subject).or_default();
        let client = events.len() / 2;
        events.push((op.began, client, Action::Call(access.clone())));
        events.push((ended, client, Action::Response(access)));
    }
    for (row, mut events) in rows {
        events.sort_by_key(|(at, ..)| *at);
        let events: Vec<_> = events.into_iter().map(|(_, client, event)| (client, event)).collect();
        let is_sound =
            WGLChecker::<Register>::is_linearizable(Events::from_actions(events.clone()));
        require!(is_sound, "{row} is not linearizable: {events:?}");
    }
    Ok(())
}

/// What was acknowledged is there once and in its order, and what was refused is not.
fn kept<'a>(ops: impl IntoIterator<Item = &'a Op>, texts: &[&str]) -> Finding {
    let (mut places, mut last) = (HashMap::new(), HashMap::new());
    for (place, text) in texts.iter().enumerate() {
        require!(places.insert(*text, place).is_none(), "{text} is doubled");
    }
    for op in ops {
        let place = places.remove(&*op.text());
        require!(place.is_none() || !op.was_refused(), "{op:?} was refused, and is there");
        if op.result.is_ok() {
            require!(place.is_some(), "{op:?} is lost");
            require!(last.insert(&op.subject, place).flatten() < place, "{op:?} is reordered");
        }
    }
    require!(places.is_empty(), "nobody sent {places:?}");
    Ok(())
}

fn journal(history: &History) -> Finding {
    let journal = &history.journals[0];
    require!(history.journals.iter().all(|copy| copy == journal), "the nodes' journals differ");
    let texts: Vec<_> = journal.iter().map(|(_, text)| text.as_str()).collect();
    kept(&history.sends, &texts)?;
    require!(journal.iter().zip(1..).all(|((at, _), n)| *at == n), "the numbers have a gap");
    for op in &history.sends {
        let Ok(sequence) = &op.result else { continue };
        let stored = sequence.parse::<usize>().ok().and_then(|sequence| texts.get(sequence - 1));
        require!(stored == Some(&&*op.text()), "{op:?} has another's number");
    }
    // A message may come again, but first comes only after the one before it of its key.
    let mut first = HashMap::new();
    for (turn, text) in history.worked.iter().enumerate() {
        first.entry(text.as_str()).or_insert(turn);
    }
    let mut last = HashMap::new();
    for text in texts {
        let (key, turn) = (text.split(' ').next(), first.remove(text));
        require!(turn.is_some(), "{text} was never worked");
        require!(last.insert(key, turn).flatten() < turn, "{text} was worked out of turn");
    }
    require!(first.is_empty(), "{first:?} were worked, and are not in the journal");
    Ok(())
}

/// No plain message ran twice, and each disposition was true.
fn messages(history: &History) -> Finding {
    let mut ran = HashSet::new();
    for text in &history.ran {
        require!(ran.insert(text), "{text} ran twice");
    }
    for op in &history.calls {
        let has_run = ran.contains(&op.text());
        require!(op.ended - op.began < DEADLINE + GRACE, "{op:?} outlasted its deadline");
        let is_true = match &op.result {
            Ok(reply) => has_run && *reply == op.text(),
            Err(error) if error.disposition() == Disposition::WorkerFailed => {
                has_run && worker_fails(&op.text())
            }
            Err(error) => match error.delivered() {
                Delivered::No => !has_run,
                Delivered::Yes => has_run,
                _ => true,
            },
        };
        require!(is_true, "{op:?} was told a falsehood; it has run: {has_run}");
    }
    Ok(())
}

fn files(history: &History) -> Finding {
    for (name, contents) in &history.files {
        let lines: Vec<_> = contents.split_inclusive('\n').collect();
        let texts: Vec<_> = lines.iter().map(|line| line.trim_end()).collect();
        require!(
            lines.iter().zip(&texts).all(|(line, text)| *line == piece(text)),
            "{name} is torn"
        );
        kept(history.appends.iter().filter(|op| op.subject == *name), &texts)?;
    }
    Ok(())
}
