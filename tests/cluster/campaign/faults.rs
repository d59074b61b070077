//! The faults of a campaign, and the mending after each round.

use std::time::Duration;

use nix::sys::signal::Signal;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};
use tokio::time::{sleep, timeout};
use trunkline_proto::v1::{
    self as api, control_service_client::ControlServiceClient,
    inspect_service_client::InspectServiceClient,
};

use super::clients::FILE_NODES;
use crate::harness::*;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    Kill,
    Restart,
    Drain,
    Pause,
    LosePower,
    AllLosePower,
    Isolate,
    /// From one other node only.
    Sever,
    Mute,
    Deafen,
    ResetPath,
    SilencePath,
    /// Every way to the node.
    SlowLinks,
    HandOver,
    FastClock,
    SlowClock,
    FillDisk,
    /// Of a file of messages, while the node runs.
    HiddenRot,
    Demote,
    Remove,
    Wipe,
    Rot,
}

use Fault::*;

const PASSING: [Fault; 17] = [
    Kill,
    Restart,
    Drain,
    Pause,
    LosePower,
    AllLosePower,
    Isolate,
    Sever,
    Mute,
    Deafen,
    ResetPath,
    SilencePath,
    SlowLinks,
    HandOver,
    FastClock,
    SlowClock,
    FillDisk,
];

/// Each takes a voter or a copy away, so a round has one at most: two could rightly lose the quorum for good.
const LASTING: [Fault; 5] = [Demote, Remove, Wipe, Rot, HiddenRot];

const DAMAGEABLE: [&str; 6] =
    ["identity", "log/", "tables.s", "journal/log/", "journal/journal.", "journal/messages/"];

pub(super) struct Arena {
    pub(super) cluster: Cluster,
    /// The two paths to each node.
    paths: Vec<[Proxy; 2]>,
    _ports: Vec<Port>,
    rng: StdRng,
    /// Faults come from shuffled decks, so that even a short run meets most kinds.
    decks: [Vec<Fault>; 2],
    /// The nodes that a fault has ended, or told to end.
    ended: Vec<usize>,
    /// The nodes whose files a fault has damaged.
    rotten: Vec<usize>,
    commands: Vec<Running>,
}

impl Arena {
    pub(super) async fn new(seed: u64) -> Self {
        let flags = "--snapshot-every 16 --drain-timeout 2s";
        let mut cluster = Cluster::plan(3 + seed as usize % 3, flags);
        let (mut paths, mut ports) = (Vec::new(), Vec::new());
        for node in &mut cluster.nodes {
            let port = Port::reserve();
            paths.push([Proxy::before(node).await, Proxy::beside(node, &port).await]);
            ports.push(port);
            node.follow_syncs();
        }
        cluster.start().await;
        let (rng, (decks, ended, commands)) = (StdRng::seed_from_u64(seed), Default::default());
        Self { cluster, paths, _ports: ports, rng, decks, ended, rotten: Vec::new(), commands }
    }

    fn draw(&mut self, lasting: bool) -> Fault {
        let deck = &mut self.decks[usize::from(lasting)];
        if deck.is_empty() {
            deck.extend(if lasting { &LASTING[..] } else { &PASSING });
            deck.shuffle(&mut self.rng);
        }
        deck.remove(0)
    }

    /// Brings two or three faults in quick succession, and lets them work.
    pub(super) async fn strike(&mut self) {
        let (size, view) = (self.cluster.nodes.len(), self.cluster[1].view().await);
        let mut faults = vec![self.draw(false), self.draw(false)];
        if self.rng.random_bool(0.6) {
            faults.push(self.draw(true));
        }
        faults.shuffle(&mut self.rng);
        for fault in faults {
            // Leaders are hit more often than by chance.
            let any = format!("n{}", self.rng.random_range(1..=size));
            let name =
                [&view.leader, &view.journal_leader, &any, &any][self.rng.random_range(0..4)];
            let mut n = name.get(1..).and_then(|n| n.parse().ok()).unwrap_or(1);
            if matches!(fault, Remove | Wipe) {
                n = n.max(FILE_NODES + 1);
            }
            println!(
                "{} {fault:?} n{n}",
                humantime::format_rfc3339_millis(std::time::SystemTime::now())
            );
            let choices = StdRng::seed_from_u64(self.rng.random());
            self.rotten.extend(matches!(fault, Rot | HiddenRot).then_some(n));
            self.bring(fault, n, choices).await;
            sleep(Duration::from_millis(self.rng.random_range(0..300))).await;
        }
        // From less than an election to more than it takes to be given up for dead.
        sleep(Duration::from_millis(self.rng.random_range(100..5500))).await;
    }

    async fn bring(&mut self, fault: Fault, n: usize, mut rng: StdRng) {
        let size = self.cluster.nodes.len();
        let others: Vec<_> = (1..=size).filter(|&other| other != n).collect();
        let (other, path) = (others[rng.random_range(0..others.len())], rng.random_range(0..2));
        let mut command = |arguments: String| {
            self.commands.push(self.cluster[other].run(&format!("member {arguments}")).spawn());
        };
        match fault {
            HandOver => command("transfer".into()),
            Demote => command(format!("demote n{n}")),
            Remove => command(format!("rm n{n}")),
            Kill => self.kill(&[n]).await,
            Restart => {
                self.kill(&[n]).await;
                self.revive(n);
            }
            Drain => {
                self.signal(n, Signal::SIGTERM);
                self.ended.push(n);
            }
            Pause => self.signal(n, Signal::SIGSTOP),
            LosePower => self.lose_power(&[n]).await,
            AllLosePower => self.lose_power(&Vec::from_iter(1..=size)).await,
            Isolate => others.iter().for_each(|&other| self.bar(&[(n, other), (other, n)])),
            Sever => self.bar(&[(n, other), (other, n)]),
            Mute => others.iter().for_each(|&other| self.bar(&[(n, other)])),
            Deafen => others.iter().for_each(|&other| self.bar(&[(other, n)])),
            ResetPath => self.paths[n - 1][path].cut(),
            SilencePath => self.paths[n - 1][path].silence_after(0),
            SlowLinks => self.paths[n - 1].iter().for_each(|path| path.throttle(100 * KIB)),
            FastClock => self.cluster[n].set_clock(8),
            SlowClock => self.cluster[n].set_clock(-8),
            FillDisk => self.cluster[n].fill_disk(),
            HiddenRot => {
                let mut files = self.cluster[n].files("journal/messages/");
                files.shuffle(&mut rng);
                if let Some(file) = files.first() {
                    Damage::flip_in_place(file, rng.random());
                }
            }
            Wipe => {
                self.kill(&[n]).await;
                self.cluster[n].wipe();
            }
            Rot => {
                self.kill(&[n]).await;
                let mut files =
                    self.cluster[n].files(DAMAGEABLE[rng.random_range(0..DAMAGEABLE.len())]);
                files.shuffle(&mut rng);
                if let Some(file) = files.first() {
                    let damage = Damage::ALL[rng.random_range(0..3)];
                    println!("{damage:?} {file:?}");
                    damage.befall(file, rng.random());
                }
            }
        }
    }

    fn signal(&mut self, n: usize, signal: Signal) {
        if !self.cluster[n].has_ended() {
            self.cluster[n].process().signal(signal);
        }
    }

    async fn kill(&mut self, nodes: &[usize]) {
        nodes.iter().for_each(|&n| self.signal(n, Signal::SIGKILL));
        for &n in nodes {
            self.cluster[n].exit().await;
            self.ended.push(n);
        }
    }

    async fn lose_power(&mut self, nodes: &[usize]) {
        self.kill(nodes).await;
        nodes.iter().for_each(|&n| self.cluster[n].lose_unsynced_writes());
    }

    /// Lets nothing pass from the first node of each pair to the second, whichever has dialled.
    fn bar(&mut self, pairs: &[(usize, usize)]) {
        for &(from, to) in pairs {
            if !self.cluster[from].has_ended() && !self.cluster[to].has_ended() {
                self.paths[to - 1].iter().for_each(|path| path.bar_from(&self.cluster[from]));
                self.paths[from - 1].iter().for_each(|path| path.bar_to(&self.cluster[to]));
            }
        }
    }

    /// Starts a node that has ended. One that was removed comes back with an empty disk.
    fn revive(&mut self, n: usize) {
        let node = &mut self.cluster[n];
        let was_removed = node.process().stderr().contains("has been removed from its cluster");
        assert!(was_removed || self.ended.contains(&n), "n{n} has ended by itself");
        self.ended.retain(|&ended| ended != n);
        if was_removed {
            node.wipe();
        }
        node.spawn();
    }

    /// Ends every fault, and waits until all nodes are linked, and vote.
    pub(super) async fn heal(&mut self) {
        self.paths.iter().flatten().for_each(Proxy::mend);
        for node in &self.cluster.nodes {
            node.set_clock(0);
            node.make_room();
        }
        let size = self.cluster.nodes.len();
        (1..=size).for_each(|n| self.signal(n, Signal::SIGCONT));
        until(async || {
            for n in 1..=size {
                if self.cluster[n].has_ended() {
                    self.revive(n);
                }
            }
            self.commands.retain_mut(|command| !command.has_ended());
            self.commands.is_empty()
                && self.ended.is_empty()
                && timeout(PATIENCE / 8, self.is_whole()).await == Ok(Some(true))
        })
        .await;
        // Reading finds the damage, which must be mended before a later round harms another copy.
        for n in std::mem::take(&mut self.rotten) {
            let backup = async || self.cluster[n].run("backup --local -").await;
            until(async || backup().await.code == Some(0)).await;
        }
    }

    async fn is_whole(&self) -> Option<bool> {
        let nodes = &self.cluster.nodes;
        if nodes.iter().any(|node| node.process().stdout().is_empty()) {
            return None;
        }
        for node in nodes {
            let channel = node.options().channel().await.ok()?;
            let mut control = ControlServiceClient::new(channel.clone());
            let tables = control.get_tables(api::GetTablesRequest { local: false }).await.ok()?;
            let members = tables.into_inner().tables?.nodes;
            if !members.iter().find(|member| member.name == node.name)?.voter {
                node.run(&format!("member promote {}", node.name)).await;
                return None;
            }
            let status =
                InspectServiceClient::new(channel).status(api::StatusRequest { local: true }).await;
            if status.ok()?.get_ref().nodes.first()?.trunks.len() < nodes.len() - 1 {
                return None;
            }
        }
        Some(true)
    }
}
