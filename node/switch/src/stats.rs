//! Counts and times, by class. The names are few, whatever clients ask for.

use std::collections::BTreeMap;

use trunkline_proto::{
    name::CLIENT_CLASS,
    v1::{self as api, Disposition},
};

use crate::{
    Switch,
    class::ClassId,
    origin::{Op, Purpose, Stage, Target},
};

/// Classes that get counts of their own, and how many of those may have no row. Any user who may
/// serve can make up the latter.
const CLASSES: usize = 256;
const CLASSES_WITHOUT_ROWS: usize = 64;

const FIXED: [&str; 3] = ["(unknown)", "(other)", CLIENT_CLASS];
const UNKNOWN: usize = 0;
const OTHER: usize = 1;

/// Above the number of every disposition.
const DISPOSITIONS: usize = 48;

#[derive(Clone)]
pub(crate) struct Tally {
    sends: [u64; DISPOSITIONS],
    attempts: [u64; DISPOSITIONS],
    duration: api::Histogram,
    wait: api::Histogram,
    service: api::Histogram,
    pub(crate) starts: u64,
    pub(crate) failed_starts: u64,
    pub(crate) sampling: crate::trace::Pace,
}

impl Default for Tally {
    fn default() -> Self {
        let (duration, wait, service, sampling) = Default::default();
        let (sends, attempts) = ([0; DISPOSITIONS], [0; DISPOSITIONS]);
        Self { sends, attempts, duration, wait, service, starts: 0, failed_starts: 0, sampling }
    }
}

pub(crate) struct Stats {
    pub(crate) tallies: Vec<Tally>,
    by_name: BTreeMap<String, usize>,
    without_rows: usize,
}

impl Default for Stats {
    fn default() -> Self {
        let by_name = FIXED.map(String::from).into_iter().zip(0..).collect();
        Self { tallies: vec![Tally::default(); FIXED.len()], by_name, without_rows: 0 }
    }
}

impl Switch {
    /// Where a class's counts are.
    pub(crate) fn tally_of(&mut self, id: ClassId) -> usize {
        let (class, stats) = (&mut self.classes[id], &mut self.stats);
        if let Some(index) = class.tally {
            return index;
        }
        let is_served =
            class.attached > 0 || class.servers.iter().any(|server| server.stock.processes > 0);
        let index = match stats.by_name.get(&*class.name) {
            Some(&index) => index,
            None if class.row.is_none() && !is_served => return UNKNOWN,
            None if stats.tallies.len() >= CLASSES => OTHER,
            None if class.row.is_none() && stats.without_rows >= CLASSES_WITHOUT_ROWS => {
                return OTHER;
            }
            None => {
                stats.without_rows += usize::from(class.row.is_none());
                stats.by_name.insert(class.name.to_string(), stats.tallies.len());
                stats.tallies.push(Tally::default());
                stats.tallies.len() - 1
            }
        };
        *class.tally.insert(index)
    }

    /// The same, for whatever a sender gave as a class's name.
    pub(crate) fn tally_named(&mut self, name: &str) -> usize {
        match self.classes.find(name) {
            Some(class) => self.tally_of(class),
            None => self.stats.by_name.get(name).copied().unwrap_or(UNKNOWN),
        }
    }

    pub(crate) fn tally_for(&mut self, target: &Target) -> usize {
        match target {
            Target::Class { class, .. } => self.tally_of(*class),
            Target::Process { name, .. } => self.tally_named(&name.class),
        }
    }

    pub(crate) fn count_refusal(&mut self, class: &str, disposition: Disposition) {
        let tally = self.tally_named(class);
        self.stats.tallies[tally].sends[disposition as usize] += 1;
    }

    pub(crate) fn count_end(&mut self, op: &Op, disposition: Disposition) {
        if matches!(op.purpose, Purpose::Alarm | Purpose::HandOver(_)) {
            return;
        }
        // A class that was unknown when the op began may have got a worker since.
        let index = if op.tally == UNKNOWN { self.tally_for(&op.target) } else { op.tally };
        let (tally, now) = (&mut self.stats.tallies[index], self.micros);
        if op.relayed.is_some() {
            tally.attempts[disposition as usize] += 1;
        } else {
            tally.sends[disposition as usize] += 1;
            tally.duration.observe(now - op.began);
        }
        match op.stage {
            Stage::Sent(_) => {
                tally.wait.observe(op.moved - op.began);
                tally.service.observe(now - op.moved);
            }
            Stage::Waiting => tally.wait.observe(now - op.began),
            _ => {}
        }
    }

    pub fn stats(&mut self) -> api::NodeStats {
        let ids: Vec<_> = self.classes.iter().map(|(id, _)| id).collect();
        let indexes: Vec<_> = ids.iter().map(|&id| self.tally_of(id)).collect();
        let mut all: Vec<_> = self.stats.tallies.iter().map(Tally::describe).collect();
        self.stats.by_name.iter().for_each(|(name, &index)| all[index].class.clone_from(name));
        for (id, index) in ids.into_iter().zip(indexes) {
            let (class, stats) = (&self.classes[id], &mut all[index]);
            stats.waiting += class.backlog.amount.count as u32;
            stats.processes += class.attached as u32;
            stats.launched += class.pool.launched();
            stats.slots += class.slots;
            stats.free_slots += class.free;
        }
        // The node's own classes are shown once they are used.
        all.retain(|stats| match &*stats.class {
            _ if stats.sends.values().any(|&n| n > 0) => true,
            class if FIXED.contains(&class) => stats.processes > 0,
            class => !trunkline_proto::name::is_built_in(class),
        });
        api::NodeStats {
            node: self.config.node.clone(),
            incarnation: self.config.incarnation,
            classes: all,
        }
    }
}

impl Tally {
    fn describe(&self) -> api::ClassStats {
        let named = |counts: &[u64]| {
            let known = (0..)
                .zip(counts)
                .filter_map(|(number, &count)| Some((Disposition::try_from(number).ok()?, count)));
            // A rate can be taken only of a count that was there before it rose.
            let shown = known.filter(|&(disposition, count)| {
                count > 0 || disposition == Disposition::Successful
            });
            shown.map(|(disposition, count)| (disposition.name().into(), count)).collect()
        };
        api::ClassStats {
            sends: named(&self.sends),
            attempts: named(&self.attempts),
            duration: Some(self.duration.clone()),
            wait: Some(self.wait.clone()),
            service: Some(self.service.clone()),
            starts: self.starts,
            failed_starts: self.failed_starts,
            ..api::ClassStats::default()
        }
    }
}
