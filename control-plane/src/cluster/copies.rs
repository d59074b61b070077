//! Who holds the journal, for whatever would take a copy of it away.
//!
//! The tables alone cannot tell: a node may have them, and still be copying the journal.

use std::time::Duration;

use bytesize::ByteSize;
use tokio::time::sleep;
use trunkline_proto::{peer::JournalCopy, v1::Node};

use crate::{
    cluster::{roll_call::Answer, shared::Shared},
    tables::VOTERS,
};

/// Under load every follower is a little behind. It is given so many pauses to get where the
/// foremost node was at first.
const PAUSES: usize = 15;
const PAUSE: Duration = Duration::from_millis(200);

/// The copies of the members that answered.
pub(crate) struct Copies {
    copies: Vec<Copy>,
    voters: Vec<String>,
    /// How far the foremost had applied the log.
    goal: u64,
}

struct Copy {
    node: Node,
    journal: JournalCopy,
}

impl Copies {
    /// Asks every member once.
    pub(crate) async fn glance(shared: &Shared) -> Self {
        let answers = shared.roll_call(|_| true).await;
        let voters = answers.iter().filter(|answer| answer.node.voter);
        let voters = voters.map(|answer| answer.node.name.clone()).collect();
        let applied = |answer: &Answer| Some(answer.greeting.as_ref()?.journal?.applied);
        let goal = answers.iter().filter_map(applied).max().unwrap_or(0);
        let copy = |Answer { node, greeting }| {
            // A node of level 1 does not say. It takes its vote only once it has caught up.
            let votes = shared.journal.has_vote(node.raft_id);
            let assumed = JournalCopy { votes, applied: goal, ..JournalCopy::default() };
            Some(Copy { journal: greeting?.journal.unwrap_or(assumed), node })
        };
        Self { copies: answers.into_iter().filter_map(copy).collect(), voters, goal }
    }

    /// Makes a check of the copies. It fails only if those that are behind stay so for a while.
    pub(crate) async fn check(
        shared: &Shared,
        check: impl Fn(&Self) -> Result<(), String>,
    ) -> Result<(), String> {
        let mut copies = Self::glance(shared).await;
        for _ in 0..PAUSES {
            if check(&copies).is_ok() {
                break;
            }
            sleep(PAUSE).await;
            let has_answered = |node: &Node| copies.of(&node.name).is_some();
            for Answer { node, greeting } in shared.roll_call(has_answered).await {
                let copy = copies.copies.iter_mut().find(|copy| copy.node.name == node.name);
                if let Some((copy, journal)) = copy.zip(greeting.and_then(|said| said.journal)) {
                    copy.journal = journal;
                }
            }
        }
        check(&copies)
    }

    fn of(&self, name: &str) -> Option<&Copy> {
        self.copies.iter().find(|copy| copy.node.name == name)
    }

    fn is_behind(&self, copy: &Copy) -> bool {
        copy.journal.applied < self.goal || (copy.node.voter && !copy.journal.votes)
    }

    /// How much of the journal a node has, in words.
    pub(crate) fn progress(&self, name: &str) -> String {
        let own = self.of(name).map_or(0, |copy| copy.journal.bytes);
        let most = self.copies.iter().map(|copy| copy.journal.bytes).max().unwrap_or(0);
        format!("{name} is still catching up, with {} of {}", ByteSize(own), ByteSize(most))
    }

    /// Refuses to give a vote to a node that lacks the journal.
    pub(crate) fn allow_promotion(&self, name: &str) -> Result<(), String> {
        match self.of(name).is_some_and(|copy| !copy.node.voter && self.is_behind(copy)) {
            true => Err(format!("{} of the journal; try again later", self.progress(name))),
            false => Ok(()),
        }
    }

    /// Refuses to take a voter's vote, unless most of those that stay have a sound journal.
    pub(crate) fn allow_leaving(&self, name: &str) -> Result<(), String> {
        let staying = self.voters.len().saturating_sub(1);
        let is_unfit = |copy: &Copy| self.is_behind(copy) || copy.journal.damaged_files > 0;
        self.allow_without(name, staying, is_unfit)
    }

    /// Refuses to stop a voter while others need it in order to catch up.
    pub(crate) fn allow_stopping(&self, name: &str) -> Result<(), String> {
        if self.of(name).is_none_or(|copy| self.is_behind(copy)) {
            return Ok(());
        }
        self.allow_without(name, self.voters.len(), |copy| self.is_behind(copy))
    }

    /// Voters that are down are left to the tables' rules, since no waiting would help.
    fn allow_without(
        &self,
        name: &str,
        voters: usize,
        is_unfit: impl Fn(&Copy) -> bool,
    ) -> Result<(), String> {
        let will_vote = |node: &Node| node.voter || (!node.demoted && self.voters.len() < VOTERS);
        let others =
            self.copies.iter().filter(|copy| copy.node.name != name && will_vote(&copy.node));
        let (unfit, fit): (Vec<_>, Vec<_>) = others.partition(|copy| is_unfit(copy));
        let fit_voters = fit.iter().filter(|copy| copy.node.voter).count();
        if unfit.is_empty() || fit_voters * 2 > voters || !self.voters.iter().any(|v| v == name) {
            return Ok(());
        }
        let why = |copy: &&Copy| match self.is_behind(copy) {
            true => self.progress(&copy.node.name),
            false => format!("{} is mending damaged files", copy.node.name),
        };
        let whys = unfit.iter().map(why).collect::<Vec<_>>().join(", and ");
        Err(format!(
            "the journal still needs {name}: {whys}; follow that with `trunkline status`, and try \
             again when it is done"
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Nodes n1, n2 and so on, each a `V`oter or a `L`earner, in lower case if it is behind.
    /// `D` is a voter with damage, and `-` one that is down.
    fn cluster(nodes: &str) -> Copies {
        let all = (1..).zip(nodes.chars()).map(|(number, kind)| {
            let voter = !kind.eq_ignore_ascii_case(&'l');
            let node = Node { name: format!("n{number}"), voter, ..Node::default() };
            let (applied, damaged_files) = (kind.is_uppercase().into(), (kind == 'D').into());
            let journal =
                JournalCopy { votes: voter, applied, bytes: applied << 20, damaged_files };
            (kind, Copy { node, journal })
        });
        let voters = all.clone().filter(|(_, copy)| copy.node.voter).map(|(_, c)| c.node.name);
        let answered = all.filter(|(kind, _)| *kind != '-').map(|(_, copy)| copy);
        Copies { voters: voters.collect(), copies: answered.collect(), goal: 1 }
    }

    #[test]
    fn a_voter_may_go_only_when_most_of_the_rest_hold_the_journal() {
        for (nodes, may_leave, may_stop) in [
            ("V", true, true),
            ("Vll", false, false),
            ("Vvv", false, false),
            ("VVl", true, false),
            ("VVv", false, false),
            ("VVV", true, true),
            ("VV-", true, true),
            ("VVD", false, true),
            ("vVV", true, true),
            ("LVv", true, true),
            ("VVVVv", true, true),
            ("VVVv-", false, false),
        ] {
            let copies = cluster(nodes);
            assert_eq!(copies.allow_leaving("n1").is_ok(), may_leave, "{nodes}");
            assert_eq!(copies.allow_stopping("n1").is_ok(), may_stop, "{nodes}");
        }
        let refusal = cluster("Vl").allow_promotion("n2").unwrap_err();
        assert!(refusal.contains("n2 is still catching up, with 0 B of 1.0 MiB"), "{refusal}");
        assert_eq!(cluster("VL").allow_promotion("n2"), Ok(()));
    }
}
