//! What the journal's log and snapshots hold. These are stored formats: never reuse a tag.

use std::collections::BTreeMap;

use bytes::Bytes;
use prost::{Message, Oneof};
use trunkline_proto::v1::{ChangeQueueRequest, Class};

/// An entry of the log: one change of members, or any number of steps.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Command {
    #[prost(message, optional, tag = "1")]
    pub(super) seating: Option<Seating>,
    #[prost(message, repeated, tag = "2")]
    pub(super) steps: Vec<Step>,
    /// The proposer's Raft id, and how it numbers its commands. Raft may commit one twice.
    #[prost(uint64, tag = "3")]
    pub(super) origin: u64,
    #[prost(message, required, tag = "4")]
    pub(super) serial: Serial,
    /// When it was proposed, as in [`Moment`].
    #[prost(uint64, tag = "5")]
    pub(super) unix_ms: u64,
    #[prost(uint64, optional, tag = "6")]
    pub(super) steady_ms: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Moment {
    /// By the calendar.
    #[prost(uint64, tag = "1")]
    pub(super) unix_ms: u64,
    /// How long the cluster has run. It is absent below level 2.
    #[prost(uint64, optional, tag = "2")]
    pub(super) steady_ms: Option<u64>,
}

/// From one of a queue's times on, the calendar was this far ahead of it.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Correction {
    #[prost(uint64, tag = "1")]
    pub(super) from_ms: u64,
    #[prost(sint64, tag = "2")]
    pub(super) offset_ms: i64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Serial {
    /// Random, and new at each start.
    #[prost(fixed64, tag = "1")]
    pub(super) run: u64,
    #[prost(uint64, tag = "2")]
    pub(super) number: u64,
}

/// Gives one node the part that it has in the tables.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Seating {
    #[prost(uint64, tag = "1")]
    pub(super) raft_id: u64,
    /// Whether it votes; absent if it is no member.
    #[prost(bool, optional, tag = "2")]
    pub(super) votes: Option<bool>,
    /// The tables that say so. One from older tables than the last is ignored.
    #[prost(uint64, tag = "3")]
    pub(super) revision: u64,
    /// It is to be the only member. This is written straight into its log.
    #[prost(bool, tag = "4")]
    pub(super) alone: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Step {
    #[prost(string, tag = "1")]
    pub(super) class: String,
    /// Replicas have the tables of different moments, so what they need of them comes along.
    #[prost(message, optional, tag = "2")]
    pub(super) policy: Option<Policy>,
    /// With none, the step only applies the policy.
    #[prost(oneof = "Action", tags = "3, 4, 5, 6, 7, 8, 9, 10")]
    pub(super) action: Option<Action>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Policy {
    #[prost(uint64, tag = "1")]
    pub(super) max_bytes: u64,
    #[prost(uint64, tag = "2")]
    pub(super) max_age_ms: u64,
    #[prost(uint64, tag = "3")]
    pub(super) id_window_ms: u64,
}

impl Policy {
    pub(super) fn of(class: &Class) -> Self {
        Self {
            max_bytes: class.most_bytes(),
            max_age_ms: class.max_age().as_millis() as u64,
            id_window_ms: class.id_window().as_millis() as u64,
        }
    }
}

#[derive(Clone, PartialEq, Oneof)]
pub(super) enum Action {
    #[prost(message, tag = "3")]
    Append(Postings),
    #[prost(message, tag = "4")]
    Judge(Verdicts),
    /// Finishes all that is not parked, up to this sequence number.
    #[prost(uint64, tag = "5")]
    Acknowledge(u64),
    #[prost(message, tag = "6")]
    Change(ChangeQueueRequest),
    /// A restore sets queues aside, fills their files, and then adopts them all in one step.
    #[prost(message, tag = "7")]
    Stage(Box<Staging>),
    #[prost(message, tag = "8")]
    Fill(Filling),
    #[prost(message, tag = "9")]
    Adopt(Adoption),
    /// Gives up records of which no node has a sound copy. It is of level 2.
    #[prost(message, tag = "10")]
    Lose(Loss),
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Loss {
    #[prost(uint64, tag = "1")]
    pub(super) reel: u64,
    #[prost(message, repeated, tag = "2")]
    pub(super) holes: Vec<Hole>,
}

/// A part of a file that is never read again.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Hole {
    #[prost(uint64, tag = "1")]
    pub(super) from: u64,
    #[prost(uint64, tag = "2")]
    pub(super) to: u64,
    /// In a history, it held the messages above the one number, up to and with the other.
    #[prost(uint64, tag = "3")]
    pub(super) after: u64,
    #[prost(uint64, tag = "4")]
    pub(super) through: u64,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Postings {
    /// Each an encoded `JournalEntry`, without its sequence number and time.
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub(super) entries: Vec<Bytes>,
    /// The fingerprint of each one's id, one after another.
    #[prost(bytes = "bytes", tag = "2")]
    pub(super) fingerprints: Bytes,
}

/// How attempts have ended.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Verdicts {
    #[prost(uint64, repeated, tag = "1")]
    pub(super) finished: Vec<u64>,
    #[prost(message, repeated, tag = "2")]
    pub(super) replies: Vec<Reply>,
    #[prost(message, repeated, tag = "3")]
    pub(super) failures: Vec<FailedAttempt>,
    /// Why messages do not reach a worker at all; empty once they do again.
    #[prost(string, optional, tag = "4")]
    pub(super) notice: Option<String>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Reply {
    #[prost(uint64, tag = "1")]
    pub(super) sequence: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub(super) entry: Bytes,
    /// It is a part of the history, and not only kept for a repeated call.
    #[prost(bool, tag = "3")]
    pub(super) audited: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct FailedAttempt {
    #[prost(uint64, tag = "1")]
    pub(super) sequence: u64,
    #[prost(uint32, tag = "2")]
    pub(super) attempt: u32,
    #[prost(string, tag = "3")]
    pub(super) reason: String,
    /// The pause before the next attempt; absent to park the message.
    #[prost(uint64, optional, tag = "4")]
    pub(super) delay_ms: Option<u64>,
    /// From level 2, the size of the message's entry. A replica that cannot read the message can
    /// then still leave room for its copy.
    #[prost(uint64, optional, tag = "5")]
    pub(super) entry_bytes: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Staging {
    #[prost(fixed64, tag = "1")]
    pub(super) restore: u64,
    #[prost(message, required, tag = "2")]
    pub(super) queue: Queue,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Filling {
    #[prost(fixed64, tag = "1")]
    pub(super) restore: u64,
    /// Which of the queue's reels: the history, or the one aside.
    #[prost(bool, tag = "2")]
    pub(super) aside: bool,
    #[prost(uint64, tag = "3")]
    pub(super) offset: u64,
    #[prost(bytes = "bytes", tag = "4")]
    pub(super) records: Bytes,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Adoption {
    #[prost(fixed64, tag = "1")]
    pub(super) restore: u64,
    /// Drop what was staged instead.
    #[prost(bool, tag = "2")]
    pub(super) abandon: bool,
}

/// The whole state, less the files that it names.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Image {
    #[prost(btree_map = "string, message", tag = "1")]
    pub(super) queues: BTreeMap<String, Queue>,
    /// Whether each member votes, by Raft id.
    #[prost(btree_map = "uint64, bool", tag = "2")]
    pub(super) members: BTreeMap<u64, bool>,
    #[prost(uint64, tag = "3")]
    pub(super) members_revision: u64,
    /// The last command of each origin.
    #[prost(btree_map = "uint64, message", tag = "4")]
    pub(super) serials: BTreeMap<u64, Serial>,
    #[prost(uint64, tag = "5")]
    pub(super) last_reel: u64,
    /// Operators' latest changes, oldest first.
    #[prost(message, repeated, tag = "6")]
    pub(super) changes: Vec<PastChange>,
    /// The restore that is under way, and its queues, whose reels hold what has come so far.
    #[prost(fixed64, tag = "7")]
    pub(super) restore: u64,
    #[prost(btree_map = "string, message", tag = "8")]
    pub(super) staged: BTreeMap<String, Staged>,
    /// The latest of any command, from the first of level 2 on.
    #[prost(message, optional, tag = "9")]
    pub(super) moment: Option<Moment>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Staged {
    #[prost(message, required, tag = "1")]
    pub(super) goal: Queue,
    #[prost(message, required, tag = "2")]
    pub(super) history: Reel,
    #[prost(message, required, tag = "3")]
    pub(super) aside: Reel,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct PastChange {
    #[prost(string, tag = "1")]
    pub(super) request_id: String,
    #[prost(uint64, tag = "2")]
    pub(super) messages: u64,
}

/// One class's part of the journal.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Queue {
    #[prost(uint64, tag = "1")]
    pub(super) last_sequence: u64,
    /// Messages and replies, in the order of their storing.
    #[prost(message, required, tag = "2")]
    pub(super) history: Reel,
    /// Copies of the messages that have been parked, so that the history can go on without them.
    #[prost(message, required, tag = "3")]
    pub(super) aside: Reel,
    /// The unfinished messages that have no such copy, as ranges: the first, and one past the last.
    #[prost(btree_map = "uint64, uint64", tag = "4")]
    pub(super) waiting: BTreeMap<u64, u64>,
    /// The unfinished messages that have failed.
    #[prost(btree_map = "uint64, message", tag = "5")]
    pub(super) troubles: BTreeMap<u64, Trouble>,
    /// How many of the latest messages are still known by their ids.
    #[prost(uint64, tag = "6")]
    pub(super) remembered: u64,
    #[prost(message, required, tag = "7")]
    pub(super) policy: Policy,
    /// Its own time, at its latest command. Every time in it, and in its files, is by this.
    #[prost(uint64, tag = "8")]
    pub(super) unix_ms: u64,
    #[prost(bool, tag = "9")]
    pub(super) paused: bool,
    #[prost(string, tag = "10")]
    pub(super) diverted_to: String,
    #[prost(string, tag = "11")]
    pub(super) notice: String,
    /// Counts the changes to its messages that did not come from the dispatcher.
    #[prost(uint64, tag = "12")]
    pub(super) edits: u64,
    /// How far its time is ahead of the steady time.
    #[prost(sint64, optional, tag = "13")]
    pub(super) lead_ms: Option<i64>,
    /// Oldest first.
    #[prost(message, repeated, tag = "14")]
    pub(super) corrections: Vec<Correction>,
    /// The messages that were unfinished when they fell into a hole, as ranges like `waiting`.
    /// They count as parked until they are removed.
    #[prost(btree_map = "uint64, uint64", tag = "15")]
    pub(super) damaged: BTreeMap<u64, u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Trouble {
    #[prost(uint32, tag = "1")]
    pub(super) attempts: u32,
    #[prost(string, repeated, tag = "2")]
    pub(super) reasons: Vec<String>,
    #[prost(uint64, tag = "3")]
    pub(super) retry_unix_ms: u64,
    #[prost(bool, tag = "4")]
    pub(super) parked: bool,
    /// Where its copy is in the reel aside, from its first parking on.
    #[prost(uint64, optional, tag = "5")]
    pub(super) aside: Option<u64>,
}

/// Records, one after another, cut into files. An offset counts from the first ever written.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Reel {
    #[prost(uint64, tag = "1")]
    pub(super) id: u64,
    #[prost(uint64, tag = "2")]
    pub(super) end: u64,
    /// Those that are kept, oldest first.
    #[prost(message, repeated, tag = "3")]
    pub(super) segments: Vec<Segment>,
    /// In order. Each lies within one segment.
    #[prost(message, repeated, tag = "4")]
    pub(super) holes: Vec<Hole>,
}

/// One file.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Segment {
    #[prost(uint64, tag = "1")]
    pub(super) start: u64,
    #[prost(uint64, tag = "2")]
    pub(super) end: u64,
    /// The class's last sequence number, and the time, at its last record.
    #[prost(uint64, tag = "3")]
    pub(super) last_sequence: u64,
    #[prost(uint64, tag = "4")]
    pub(super) last_unix_ms: u64,
    /// A sparse index. The first is at `start`.
    #[prost(message, repeated, tag = "5")]
    pub(super) marks: Vec<Mark>,
}

/// Where a record begins.
#[derive(Clone, Copy, PartialEq, Message)]
pub(super) struct Mark {
    #[prost(uint64, tag = "1")]
    pub(super) offset: u64,
    /// The last message before it.
    #[prost(uint64, tag = "2")]
    pub(super) after: u64,
    #[prost(uint64, tag = "3")]
    pub(super) unix_ms: u64,
}
