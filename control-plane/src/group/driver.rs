//! Runs raft-rs: feeds it ticks, messages and requests, and does what it asks in a safe order.

use std::time::Duration;

use raft::{
    INVALID_ID, ProgressState, RawNode, SnapshotStatus, StateRole,
    eraftpb::{ConfChange, ConfChangeType, Entry, EntryType, Message, MessageType},
};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::{
    Event, Inbox, Machine, Outlet, QUEUE, Replica, logger::logger, metronome::Metronome,
    pending::Pending,
};
use crate::{
    base::{Error, lock},
    disk::room::LOOK_EVERY,
};

const HEARTBEAT_TICKS: usize = 2;

/// A follower stands for election after between one and two times this: usually 400 to 800 ms.
const ELECTION_TICKS: usize = 8;

/// A leader waits this many times as long for a quorum to answer, before it steps down. Followers
/// that miss it need not wait for that, so haste would only unseat the leaders of busy machines.
const LEADER_PATIENCE: usize = 3;

/// A learner that lacks nothing gets a heartbeat only once a second, so that an idle leader's work
/// hardly grows with the cluster.
const LEARNER_HEARTBEAT_TICKS: usize = 20;

/// A learner never stands for election, so this is how it notices that its leader is gone.
const LEARNER_SILENCE_TICKS: usize = 3 * LEARNER_HEARTBEAT_TICKS;

/// How long a leader that is stopping waits for its successor.
const HANDOVER: Duration = Duration::from_millis(500);

pub(super) struct Driver<M: Machine> {
    node: RawNode<Replica<M>>,
    inbox: Inbox<M>,
    outlet: Box<dyn Outlet>,
    stop: CancellationToken,
    pending: Pending<M::Outcome>,
    metronome: Metronome,
    ticks: usize,
}

impl<M: Machine> Driver<M> {
    pub(super) fn new(
        id: u64,
        tick: Duration,
        replica: Replica<M>,
        inbox: Inbox<M>,
        outlet: Box<dyn Outlet>,
        stop: CancellationToken,
    ) -> Result<Self, Error> {
        let config = raft::Config {
            id,
            applied: replica.machine.applied(),
            election_tick: ELECTION_TICKS,
            heartbeat_tick: HEARTBEAT_TICKS,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: 1 << 20,
            max_inflight_msgs: 32,
            max_uncommitted_size: 128 << 20,
            max_committed_size_per_ready: 4 << 20,
            ..Default::default()
        };
        let mut node = RawNode::new(&config, replica, &logger()).map_err(Error::internal)?;
        if node.raft.promotable() && node.raft.prs().is_singleton() {
            node.campaign().map_err(Error::internal)?;
        }
        let metronome = Metronome::new(tick);
        Ok(Self { node, inbox, outlet, stop, pending: Pending::new(), metronome, ticks: 0 })
    }

    pub(super) async fn run(mut self) -> Result<(), Error> {
        let result = self.serve().await;
        self.inbox.leader.send_replace(None);
        self.inbox.requests.close();
        while let Ok(request) = self.inbox.requests.try_recv() {
            request.fail();
        }
        self.pending.fail_all();
        result.or_else(|error| if error == Error::Stopped { Ok(()) } else { Err(error) })
    }

    async fn serve(&mut self) -> Result<(), Error> {
        while !self.stop.is_cancelled() {
            self.turn().await?;
        }
        if let Some(successor) = self.successor() {
            self.node.transfer_leader(successor);
            let deadline = Instant::now() + HANDOVER;
            while self.leader().is_none_or(|id| id == self.node.raft.id)
                && Instant::now() < deadline
            {
                self.turn().await?;
            }
        }
        Ok(())
    }

    /// Does all that Raft asks, then takes in whatever comes next, or the next tick that matters.
    async fn turn(&mut self) -> Result<(), Error> {
        let leader = self.leader();
        self.publish(leader);
        self.pending.submit(&mut self.node, leader.is_some())?;
        while self.node.has_ready() {
            self.wait_for_room().await?;
            match self.has_writes() {
                true => self.at_disk(Self::handle_ready)?,
                false => self.handle_ready()?,
            }
        }
        if self.node.store().is_compaction_due() {
            self.at_disk(|driver| driver.node.mut_store().compact_if_due())?;
        }

        let (ticks, mut event) = (self.ticks_to_sleep(), None);
        tokio::select! {
            Some(next) = self.inbox.events.recv() => event = Some(next),
            Some(request) = self.inbox.requests.recv() => self.pending.add(request),
            () = sleep_until(self.metronome.after(ticks)) => {}
            () = self.stop.cancelled(), if !self.stop.is_cancelled() => {}
        }
        // Those that were slept through came before the event. The one that was waited for may start an
        // election, and so comes after every heartbeat that is here.
        let passed = self.metronome.count(ticks, Instant::now());
        (0..passed.min(ticks - 1)).for_each(|_| self.tick());
        event.map(|event| self.handle_event(event)).transpose()?;
        // Whatever else is waiting shares the next sync.
        for _ in 0..QUEUE {
            let Ok(event) = self.inbox.events.try_recv() else { break };
            self.handle_event(event)?;
        }
        while let Ok(request) = self.inbox.requests.try_recv() {
            self.pending.add(request);
        }
        if passed == ticks {
            self.tick();
        }
        Ok(())
    }

    /// How many ticks may pass before one can have any effect.
    fn ticks_to_sleep(&self) -> usize {
        let raft = &self.node.raft;
        if !self.pending.is_empty() || self.stop.is_cancelled() {
            1
        } else if raft.state == StateRole::Leader {
            self.metronome.until_multiple_of(HEARTBEAT_TICKS)
        } else if raft.promotable() {
            let left = raft.randomized_election_timeout().saturating_sub(raft.election_elapsed);
            // A heartbeat comes sooner, and a stall of this thread then counts for little.
            left.clamp(1, HEARTBEAT_TICKS + 1)
        } else {
            LEARNER_HEARTBEAT_TICKS
        }
    }

    fn tick(&mut self) {
        self.ticks += 1;
        let raft = &mut self.node.raft;
        // The same count ends a hand-over, during which no write is taken.
        let is_patient = raft.state == StateRole::Leader && raft.lead_transferee.is_none();
        if is_patient && !self.ticks.is_multiple_of(LEADER_PATIENCE) {
            raft.election_elapsed = raft.election_elapsed.saturating_sub(1);
        }
        self.node.tick();
    }

    fn at_disk(&mut self, work: fn(&mut Self) -> Result<(), Error>) -> Result<(), Error> {
        self.outlet.set_at_disk(true);
        let done = work(self);
        self.outlet.set_at_disk(false);
        done
    }

    /// Whether Raft is about to ask for entries or a snapshot to be stored or applied.
    fn has_writes(&self) -> bool {
        let log = &self.node.raft.raft_log;
        !log.unstable_entries().is_empty()
            || log.unstable_snapshot().is_some()
            || log.committed != log.applied
    }

    /// Whether the disk can take that.
    fn has_room(&self) -> bool {
        if !self.has_writes() {
            return true;
        }
        let log = &self.node.raft.raft_log;
        let (entries, snapshot) = (log.unstable_entries(), log.unstable_snapshot());
        let data = entries.iter().map(|entry| &entry.data).chain(snapshot.iter().map(|s| &s.data));
        // The log keeps one copy, and the machine another.
        self.node.store().room.suffices_for(2 * data.map(|data| data.len()).sum::<usize>())
    }

    /// Takes no part in the group while the disk is full. To the others this node is down.
    async fn wait_for_room(&mut self) -> Result<(), Error> {
        if self.has_room() {
            return Ok(());
        }
        let _waiting = self.node.store().room.begin_wait();
        self.publish(None);
        self.pending.fail_all();
        let mut looks = tokio::time::interval(LOOK_EVERY);
        loop {
            tokio::select! {
                () = self.stop.cancelled() => return Err(Error::Stopped),
                Some(request) = self.inbox.requests.recv() => request.fail(),
                Some(event) = self.inbox.events.recv() => match event {
                    Event::Message(_) => {}
                    other => self.handle_event(other)?,
                },
                _ = looks.tick() => if self.has_room() {
                    return Ok(());
                },
            }
        }
    }

    fn handle_event(&mut self, event: Event) -> Result<(), Error> {
        match event {
            Event::Message(message) => {
                // A heartbeat commits only what its receiver has acknowledged.
                if message.msg_type == MessageType::MsgHeartbeat
                    && message.term >= self.node.raft.term
                    && message.commit > self.node.raft.raft_log.last_index()
                {
                    let cause = "it lacks entries that this node once acknowledged";
                    return Err(Error::damaged(self.node.store().log.path(), cause));
                }
                if let Err(error) = self.step(*message) {
                    tracing::debug!("ignored a Raft message: {error}");
                }
            }
            Event::Moved { peer, bytes } if Some(peer) == self.leader() => {
                self.pending.moved(bytes)
            }
            Event::Moved { .. } => {}
            Event::Unreachable(id) => self.node.report_unreachable(id),
            Event::SnapshotSent { to, arrived } => {
                let status = if arrived { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
                self.node.report_snapshot(to, status);
            }
            Event::Transfer(to) => {
                if let Some(to) = to.or_else(|| self.successor()) {
                    self.node.transfer_leader(to);
                }
            }
            Event::Describe(reply) => drop(reply.send(self.describe())),
        }
        Ok(())
    }

    /// raft-rs takes each answer to a heartbeat as a cue to send entries again, in case they were
    /// lost. While they are still on their way, the follower is made to look busy with a snapshot.
    fn step(&mut self, message: Message) -> raft::Result<()> {
        let from = message.from;
        let holds_back =
            message.msg_type == MessageType::MsgHeartbeatResponse && self.outlet.is_busy(from);
        let follower = self.node.raft.mut_prs().get_mut(from).filter(|_| holds_back);
        let before = follower.map(|follower| {
            (std::mem::replace(&mut follower.state, ProgressState::Snapshot), follower.paused)
        });
        let term = self.node.raft.term;
        let stepped = self.node.step(message);
        // A new term has reset every follower's progress.
        let is_same_term = self.node.raft.term == term;
        if let (Some(before), Some(follower)) = (before, self.node.raft.mut_prs().get_mut(from))
            && is_same_term
        {
            (follower.state, follower.paused) = before;
        }
        stepped
    }

    /// The order of durability: nothing is acknowledged or applied before it is in the synced log.
    fn handle_ready(&mut self) -> Result<(), Error> {
        let mut ready = self.node.ready();
        // A leader's messages promise nothing about its own disk, so they go out during its sync.
        self.send_all(ready.take_messages());
        if !ready.snapshot().is_empty() {
            self.node.mut_store().install(ready.snapshot())?;
            self.pending.log_replaced();
        }
        ready.entries().iter().for_each(|entry| self.pending.logged(entry));
        let committed = ready.take_committed_entries();
        if ready.hs().is_some() || ready.must_sync() {
            let sync = ready.must_sync() || changes_members(&committed);
            let state = self.node.raft.hard_state();
            let began = Instant::now();
            self.node.mut_store().log.append(ready.entries(), &state, sync)?;
            if sync {
                lock(&self.inbox.stats).syncs.observe(began.elapsed().as_micros() as u64);
            }
        }
        self.send_all(ready.take_persisted_messages());
        ready.read_states().iter().for_each(|state| self.pending.read_at(state));
        self.apply(committed)?;

        let mut light = self.node.advance(ready);
        let committed = light.take_committed_entries();
        if light.commit_index().is_some() {
            let state = self.node.raft.hard_state();
            self.node.mut_store().log.append(&[], &state, changes_members(&committed))?;
        }
        self.send_all(light.take_messages());
        self.apply(committed)?;
        self.node.advance_apply();

        self.pending.release_reads(self.node.store().machine.applied());
        Ok(())
    }

    fn apply(&mut self, entries: Vec<Entry>) -> Result<(), Error> {
        let Some(last) = entries.last() else { return Ok(()) };
        let mut outcomes = Vec::new();
        for entry in &entries {
            let outcome = self.node.mut_store().apply(entry)?;
            outcomes.extend(outcome.map(|outcome| (&entry.context, outcome)));
            if entry.entry_type != EntryType::EntryNormal {
                self.follow_members()?;
            }
        }
        self.node.mut_store().machine.commit(last.index)?;
        outcomes.into_iter().for_each(|(context, outcome)| self.pending.applied(context, outcome));
        Ok(())
    }

    /// Makes Raft's configuration agree with the machine's members.
    fn follow_members(&mut self) -> Result<(), Error> {
        let (members, conf) = (self.node.store().machine.members(), self.node.raft.prs().conf());
        let mut changes = Vec::new();
        for (&id, &votes) in &members {
            match votes {
                // First, so that there is always a voter.
                true if !conf.voters().contains(id) => {
                    changes.insert(0, (ConfChangeType::AddNode, id));
                }
                false if !conf.learners().contains(&id) => {
                    changes.push((ConfChangeType::AddLearnerNode, id));
                }
                _ => {}
            }
        }
        let gone = self.node.raft.prs().iter().filter(|(id, _)| !members.contains_key(id));
        changes.extend(gone.map(|(&id, _)| (ConfChangeType::RemoveNode, id)));
        for (change_type, node_id) in changes {
            let change = ConfChange { change_type, node_id, ..Default::default() };
            self.node.apply_conf_change(&change).map_err(Error::internal)?;
        }
        // A leader hands over before it loses its vote, but may have been elected again since.
        let raft = &mut self.node.raft;
        if raft.state == StateRole::Leader && members.get(&raft.id) != Some(&true) {
            raft.become_follower(raft.term, INVALID_ID);
        }
        Ok(())
    }

    fn send_all(&mut self, messages: Vec<Message>) {
        for mut message in messages {
            match message.msg_type {
                MessageType::MsgHeartbeat if self.may_skip_heartbeat(message.to) => continue,
                MessageType::MsgSnapshot => message.set_snapshot(self.node.store().snapshot_now()),
                _ => {}
            }
            self.outlet.send(message);
        }
    }

    fn may_skip_heartbeat(&self, to: u64) -> bool {
        let raft = &self.node.raft;
        self.ticks % LEARNER_HEARTBEAT_TICKS >= HEARTBEAT_TICKS
            && raft.prs().conf().learners().contains(&to)
            && raft.prs().get(to).is_some_and(|learner| {
                learner.state == ProgressState::Replicate
                    && learner.committed_index == raft.raft_log.last_index()
            })
    }

    fn describe(&self) -> String {
        let raft = &self.node.raft;
        let log = &raft.raft_log;
        let followers = raft.prs().iter().filter(|_| raft.state == StateRole::Leader);
        let followers =
            followers.map(|(id, p)| format!("; {id} has {} ({:?})", p.matched, p.state));
        format!(
            "id {}, {:?} in term {}, voted for {}, log {} to {}, committed {}, applied {}{}",
            raft.id,
            raft.state,
            raft.term,
            raft.vote,
            log.first_index(),
            log.last_index(),
            log.committed,
            log.applied,
            followers.collect::<String>()
        )
    }

    fn leader(&self) -> Option<u64> {
        let raft = &self.node.raft;
        let heard = raft.election_elapsed < LEARNER_SILENCE_TICKS;
        Some(raft.leader_id).filter(|&id| id != INVALID_ID && heard)
    }

    /// Tells the handle who leads and how things stand.
    fn publish(&self, leader: Option<u64>) {
        self.inbox.leader.send_if_modified(|known| std::mem::replace(known, leader) != leader);
        let (raft, mut stats) = (&self.node.raft, lock(&self.inbox.stats));
        (stats.has_leader, stats.leads, stats.term) =
            (leader.is_some(), leader == Some(raft.id), raft.term);
        (stats.committed, stats.applied) = (raft.raft_log.committed, raft.raft_log.applied);
        stats.turned_at = Some(Instant::now());
    }

    /// If this node leads, the reachable voter that has the most of its log.
    fn successor(&self) -> Option<u64> {
        let raft = Some(&self.node.raft).filter(|raft| raft.state == StateRole::Leader)?;
        let others = raft.prs().iter().filter(|&(&id, progress)| {
            id != raft.id
                && raft.prs().conf().voters().contains(id)
                && progress.state == ProgressState::Replicate
        });
        others.max_by_key(|(_, progress)| progress.matched).map(|(&id, _)| id)
    }
}

/// A node must never fall back to an older membership, so the commit of a change is synced.
fn changes_members(entries: &[Entry]) -> bool {
    entries.iter().any(|entry| entry.entry_type != EntryType::EntryNormal)
}
