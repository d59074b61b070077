//! The defaults of table rows, and what else follows from rows and jobs.

use std::time::Duration;

use crate::v1::{Class, Disposition, Failure, Job, JobState, JobType, Nad, Tables, User};

impl Tables {
    /// The row of a class, by its name in lower case.
    pub fn class(&self, name: &str) -> Option<&Class> {
        let found = self.classes.binary_search_by(|row| row.name.as_str().cmp(name));
        found.ok().map(|at| &self.classes[at])
    }

    /// The members that a node's or a LID's name stands for; or all, for an empty name.
    pub fn members(&self, place: &str) -> Result<Vec<String>, Failure> {
        let lid = self.lids.iter().find(|lid| lid.name == place);
        let is_inside = |node: &&String| {
            place.is_empty() || *node == place || lid.is_some_and(|lid| lid.nodes.contains(node))
        };
        let nodes =
            Vec::from_iter(self.nodes.iter().map(|node| &node.name).filter(is_inside).cloned());
        if nodes.is_empty() && lid.is_none() {
            Err(Failure::no_such_place(place))
        } else {
            Ok(nodes)
        }
    }

    /// Refuses a LID that is disabled.
    pub fn check_enabled(&self, place: &str) -> Result<(), Failure> {
        let disabled = self.lids.iter().any(|lid| lid.name == place && lid.disabled);
        if disabled { Err(Failure::disabled_lid(place)) } else { Ok(()) }
    }
}

#[doc(hidden)]
impl Failure {
    pub fn no_such_place(place: &str) -> Self {
        let cause = format!("{place:?} is no LID, and no node that has joined");
        let cure = "see `trunkline member list` and `trunkline lid list`";
        Self::refused(Disposition::BadHost, format!("{cause}; {cure}"))
    }

    pub fn disabled_lid(lid: &str) -> Self {
        let message = format!("the LID {lid} is disabled; run `trunkline lid enable {lid}`");
        Self::refused(Disposition::LidDisabled, message)
    }
}

impl User {
    /// How many bytes the user may have in a node's catalogue, and in its spool.
    pub fn quota(&self) -> u64 {
        self.quota_bytes.unwrap_or(if self.admin { u64::MAX } else { 10 << 30 })
    }
}

impl Job {
    /// Whether it is neither queued nor running.
    pub fn has_ended(&self) -> bool {
        !matches!(self.state(), JobState::Queued | JobState::Running)
    }
}

impl JobState {
    /// The word that people see, such as `queued`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("JOB_STATE_").to_ascii_lowercase()
    }
}

impl JobType {
    /// The word that people see, such as `print`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("JOB_TYPE_").to_ascii_lowercase()
    }
}

impl Nad {
    /// The name under which a node registers its listener at `index`, from zero.
    pub fn own_name(node: &str, index: usize) -> String {
        format!("{node}-{}", index + 1)
    }

    /// Whether its name is one that its node gives to a listener.
    pub fn is_own(&self) -> bool {
        let number = self.name.rsplit_once('-').and_then(|(_, n)| n.parse::<usize>().ok());
        let index = number.and_then(|number| number.checked_sub(1));
        index.is_some_and(|index| Self::own_name(&self.node, index) == self.name)
    }

    /// Whether it holds anything that only an operator sets.
    pub fn has_settings(&self) -> bool {
        self.disabled
            || self.relay
            || !self.trunks.is_empty()
            || self.priority != 0
            || self.access_code != 0
    }
}

impl Class {
    /// Hides the arguments and the values of the variables: passwords are passed both ways.
    #[doc(hidden)]
    pub fn hide_secrets(&mut self) {
        let values = self.command.iter_mut().skip(1).chain(self.env.values_mut());
        values.for_each(|value| *value = "(hidden)".into());
    }

    /// How many processes each node may start.
    pub fn most(&self) -> u32 {
        self.max.unwrap_or(4)
    }

    /// How many idle processes each node may keep.
    pub fn most_idle(&self) -> u32 {
        self.max_idle.unwrap_or(self.most())
    }

    /// How long a started process may be idle.
    pub fn idle_timeout(&self) -> Duration {
        Duration::from_millis(self.idle_timeout_ms.unwrap_or(60_000))
    }

    /// How long a started process may take to attach.
    pub fn start_timeout(&self) -> Duration {
        Duration::from_millis(self.start_timeout_ms.unwrap_or(30_000))
    }

    /// How often an audited message may fail before it is parked.
    pub fn most_attempts(&self) -> u32 {
        self.max_attempts.unwrap_or(5)
    }

    /// How long a worker may hold an audited message.
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms.unwrap_or(30_000))
    }

    /// The pause after an audited message's first failure.
    pub fn retry_delay(&self) -> Duration {
        Duration::from_millis(self.retry_delay_ms.unwrap_or(500))
    }

    /// How long a repeated id is recognized.
    pub fn id_window(&self) -> Duration {
        Duration::from_millis(self.id_window_ms.unwrap_or(600_000))
    }

    /// How long a finished message is kept.
    pub fn max_age(&self) -> Duration {
        Duration::from_millis(self.max_age_ms.unwrap_or(7 * 24 * 3_600_000))
    }

    /// How much the class may have in the journal.
    pub fn most_bytes(&self) -> u64 {
        self.max_bytes.unwrap_or(4 << 30)
    }
}
