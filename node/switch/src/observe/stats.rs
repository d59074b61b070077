//! Counts and times, by class. The names are few, whatever clients ask for.

use std::{collections::BTreeMap, time::Instant};

use slotmap::SecondaryMap;
use trunkline_proto::{
    name::{self, CLIENT_CLASS},
    v1::{self as api, Disposition},
};

use super::trace::RateLimit;
use crate::{
    base::{ClassId, Op, Stage, Target},
    catalog::Catalog,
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

pub(crate) struct Stats {
    tallies: Vec<Tally>,
    /// Indexes of tallies. A class's stays in `by_name` when its record has gone.
    by_name: BTreeMap<String, usize>,
    by_class: SecondaryMap<ClassId, usize>,
    without_rows: usize,
}

#[derive(Clone, Default)]
pub(super) struct Tally {
    sends: Counts,
    attempts: Counts,
    duration: api::Histogram,
    wait: api::Histogram,
    service: api::Histogram,
    pub(super) starts: u64,
    pub(super) failed_starts: u64,
    pub(super) sampling: RateLimit,
}

/// By disposition.
#[derive(Clone)]
struct Counts([u64; DISPOSITIONS]);

impl Default for Counts {
    fn default() -> Self {
        Self([0; DISPOSITIONS])
    }
}

impl Default for Stats {
    fn default() -> Self {
        Self {
            tallies: vec![Tally::default(); FIXED.len()],
            by_name: FIXED.map(String::from).into_iter().zip(0..).collect(),
            by_class: SecondaryMap::new(),
            without_rows: 0,
        }
    }
}

impl Stats {
    fn index_of(&mut self, id: ClassId, catalog: &Catalog) -> usize {
        if let Some(&index) = self.by_class.get(id) {
            return index;
        }
        let class = catalog.class(id);
        let index = match self.by_name.get(&*class.name) {
            Some(&index) => index,
            None if class.is_unknown() => return UNKNOWN,
            None if self.tallies.len() >= CLASSES => OTHER,
            None if class.row.is_none() && self.without_rows >= CLASSES_WITHOUT_ROWS => {
                return OTHER;
            }
            None => {
                self.without_rows += usize::from(class.row.is_none());
                self.by_name.insert(class.name.to_string(), self.tallies.len());
                self.tallies.push(Tally::default());
                self.tallies.len() - 1
            }
        };
        self.by_class.insert(id, index);
        index
    }

    pub(super) fn tally_of(&mut self, class: ClassId, catalog: &Catalog) -> &mut Tally {
        let index = self.index_of(class, catalog);
        &mut self.tallies[index]
    }

    /// The same, for whatever a sender gave as a class's name.
    pub(super) fn tally_named(&mut self, name: &str, catalog: &Catalog) -> &mut Tally {
        match catalog.find_class(name) {
            Some(class) => self.tally_of(class, catalog),
            None => &mut self.tallies[self.by_name.get(name).copied().unwrap_or(UNKNOWN)],
        }
    }

    pub(super) fn tally_for(&mut self, target: &Target, catalog: &Catalog) -> &mut Tally {
        match target {
            Target::Class { class, .. } => self.tally_of(*class, catalog),
            Target::Process { name, .. } => self.tally_named(&name.class, catalog),
        }
    }

    /// Every class's counts. `add_gauges` adds how one class stands now.
    pub(crate) fn report(
        &mut self,
        catalog: &Catalog,
        add_gauges: impl Fn(ClassId, &mut api::ClassStats),
    ) -> Vec<api::ClassStats> {
        let indexes: Vec<_> =
            catalog.classes().map(|class| self.index_of(class, catalog)).collect();
        let mut all: Vec<_> = self.tallies.iter().map(Tally::describe).collect();
        self.by_name.iter().for_each(|(name, &index)| all[index].class.clone_from(name));
        catalog
            .classes()
            .zip(indexes)
            .for_each(|(class, index)| add_gauges(class, &mut all[index]));
        // The node's own classes are shown once they are used.
        all.retain(|stats| match &*stats.class {
            _ if stats.sends.values().any(|&count| count > 0) => true,
            class if FIXED.contains(&class) => stats.processes > 0,
            class => !name::is_built_in(class),
        });
        all
    }
}

impl Tally {
    pub(super) fn count_refusal(&mut self, disposition: Disposition) {
        self.sends.0[disposition as usize] += 1;
    }

    pub(super) fn count_end(&mut self, op: &Op, disposition: Disposition, now: Instant) {
        let micros_since_start = |time: Instant| (time - op.began).as_micros() as u64;
        let duration = micros_since_start(now);
        if op.relayed.is_some() {
            self.attempts.0[disposition as usize] += 1;
        } else {
            self.sends.0[disposition as usize] += 1;
            self.duration.observe(duration);
        }
        if let Stage::Sent(_) = op.stage {
            let wait = micros_since_start(op.moved);
            self.wait.observe(wait);
            self.service.observe(duration - wait);
        } else if op.is_waiting() {
            self.wait.observe(duration);
        }
    }

    fn describe(&self) -> api::ClassStats {
        api::ClassStats {
            sends: self.sends.by_name(),
            attempts: self.attempts.by_name(),
            duration: Some(self.duration.clone()),
            wait: Some(self.wait.clone()),
            service: Some(self.service.clone()),
            starts: self.starts,
            failed_starts: self.failed_starts,
            ..api::ClassStats::default()
        }
    }
}

impl Counts {
    fn by_name(&self) -> BTreeMap<String, u64> {
        let shown = (0..).zip(self.0).filter_map(|(number, count)| {
            let disposition = Disposition::try_from(number).ok()?;
            // A rate can be taken only of a count that was there before it rose.
            (count > 0 || disposition == Disposition::Successful)
                .then(|| (disposition.name().into(), count))
        });
        shown.collect()
    }
}
