//! Keeps the trunk to each node that this one dials on the best path that works.
//!
//! When a path fails, all are tried at once, the better ones with a head start. A trunk that is
//! not on its best path probes the better ones, and returns to one that has been stable. So a
//! healthy cluster probes nothing.

use std::{
    collections::BTreeMap,
    future::pending,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{
    StreamExt,
    future::{join_all, select_all},
    stream::FuturesUnordered,
};
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{Instant, sleep, timeout, timeout_at},
};
use tokio_util::task::AbortOnDropHandle;
use tonic::transport::Channel;
use trunkline_control_plane::relayed;
use trunkline_proto::{
    Parcel,
    peer::{ProbeRequest, trunk_service_client::TrunkServiceClient},
    v1::{PathState, PathStatus as Path, Tables},
};
use trunkline_switch::Lane;

use super::{HELLO_TIMEOUT, link, paths};
use crate::{
    base::network::{Traffic, cause},
    driver::hub::{Hub, OpenLink},
    state::{Node, records::Record},
};

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_millis(400);

/// How long a path has to answer before the next best is tried as well.
const HEAD_START: Duration = Duration::from_millis(100);

/// A better path is probed this often, and taken once it has answered promptly for this long.
const PROBE_EVERY: Duration = Duration::from_millis(500);
const STABLE_AFTER: Duration = Duration::from_secs(3);

/// The probes of a path that stays down become this rare. That to a node behind a NAT never works.
const RAREST_PROBE: Duration = Duration::from_secs(4);

/// A path that takes longer over a probe is not worth returning to, and is listed as down.
const PROMPTLY: Duration = Duration::from_secs(1);

/// A path that has answered, with a connection for each lane.
type Opened = (Path, [Channel; 3]);

/// Keeps a dialler for every member that this node dials, as the tables change.
pub(crate) async fn dial_all(
    node: Arc<Node>,
    hub: Arc<Hub>,
    mut tables: watch::Receiver<Arc<Tables>>,
) {
    let (mut diallers, mut tasks) = (BTreeMap::new(), JoinSet::new());
    loop {
        let current = tables.borrow_and_update().clone();
        let paths = paths::dialled_by(&current, &node.name);
        node.paths.keep(&paths);
        let is_member = |name: &str| current.nodes.iter().any(|row| row.name == name);
        let peers = current.nodes.iter().map(|row| &row.name);
        let peers: Vec<_> =
            peers.filter(|&peer| is_member(&node.name) && node.name < *peer).collect();
        diallers.retain(|peer, _| peers.contains(&peer));
        for peer in peers {
            let dialler = diallers.entry(peer.clone()).or_insert_with(|| {
                let (tell, choices) = watch::channel(Vec::new());
                tasks.spawn(Dialler { node: node.clone(), hub: hub.clone() }.run(choices));
                tell
            });
            let choices = paths::choices(&paths, peer);
            if *dialler.borrow() != choices {
                dialler.send_replace(choices);
            }
        }
        while tasks.try_join_next().is_some() {}
        if tables.changed().await.is_err() {
            return;
        }
    }
}

/// Describes the paths that this node dials, and measures the round trip of each that answers.
pub(crate) async fn survey(node: &Node) -> Vec<Path> {
    let paths = paths::dialled_by(&node.plane.tables(), &node.name);
    // Every connection is made before any is timed, or the handshakes would be timed too.
    let connections = paths.iter().map(async |path| {
        let channel = paths::is_usable(path).then(|| connect(node, path))?;
        Some(probe(&channel, path, PROMPTLY).await.map(|_| channel))
    });
    let connections = join_all(connections).await;
    let surveys = paths.into_iter().zip(connections).map(async |(mut path, connection)| {
        let record = node.paths.of(&path);
        if let Some(connection) = connection {
            let measured = async { probe(&connection?, &path, PROMPTLY / 2).await }.await;
            let measured = measured.inspect_err(|why| _ = record.fail(why));
            path.round_trip_us = measured.as_ref().ok().map(|time| time.as_micros() as u64);
            path.set_state(if measured.is_ok() { PathState::Standby } else { PathState::Down });
        }
        record.fill_in(&mut path);
        path
    });
    join_all(surveys).await
}

/// The paths that this node dials, as it last knew them.
pub(crate) fn glance(node: &Node) -> Vec<Path> {
    let mut paths = paths::dialled_by(&node.plane.tables(), &node.name);
    for path in &mut paths {
        let record = node.paths.of(path);
        if paths::is_usable(path) {
            path.set_state(if record.is_failing() { PathState::Down } else { PathState::Standby });
        }
        record.fill_in(path);
    }
    paths
}

fn connect(node: &Node, path: &Path) -> Channel {
    match path.via.as_str() {
        "" => node.network.dial(&path.address, Traffic::Stream),
        _ => node.network.dial(&relayed(&path.to_node, &path.address), Traffic::Stream),
    }
}

/// Gives the round trip.
async fn probe(channel: &Channel, path: &Path, time_limit: Duration) -> Result<Duration, String> {
    let (began, mut client) = (Instant::now(), TrunkServiceClient::new(channel.clone()));
    let answer =
        timeout(time_limit, client.probe(ProbeRequest { route: paths::route(path) })).await;
    answer.map_err(|_| "it does not answer")?.map_err(cause)?;
    Ok(began.elapsed())
}

fn describe(path: &Path) -> String {
    let Path { from_nad, to_nad, via, address, .. } = path;
    match via.as_str() {
        "" => format!("the path from {from_nad} to {to_nad} at {address}"),
        _ => format!("the path from {from_nad} to {to_nad} via {via} at {address}"),
    }
}

/// Whether a path needs no new connections in order to count as another.
fn is_same(a: &Path, b: &Path) -> bool {
    a.address == b.address && paths::route(a) == paths::route(b)
}

#[derive(Clone)]
struct Dialler {
    node: Arc<Node>,
    hub: Arc<Hub>,
}

impl Dialler {
    /// Ends with `choices`, when either node is removed; but lets that node finish its work first.
    async fn run(self, mut choices: watch::Receiver<Vec<Path>>) {
        let (mut next, mut failed, mut retry) = (None, None::<Path>, Duration::ZERO);
        loop {
            let (path, channels) = match next.take() {
                Some(opened) => opened,
                None => {
                    let mut order = choices.borrow_and_update().clone();
                    order.sort_by_key(|path| failed.as_ref().is_some_and(|f| is_same(f, path)));
                    tokio::select! {
                        biased;
                        changed = choices.changed() => match changed {
                            Ok(()) => continue,
                            Err(_) => return,
                        },
                        opened = self.first_to_answer(&order) => opened,
                    }
                }
            };
            let began = Instant::now();
            tokio::select! {
                why = self.carry(&path, channels) => {
                    self.note_failure(&path, &why);
                    // Links that are refused at once must not be dialled in a tight loop.
                    retry = match began.elapsed() < LONGEST_RETRY {
                        true => (retry * 2).clamp(FIRST_RETRY, LONGEST_RETRY),
                        false => Duration::ZERO,
                    };
                    failed = Some(path);
                    sleep(retry).await;
                }
                better = self.outdo(&path, &mut choices) => (next, failed) = (better, None),
            }
        }
    }

    fn note_failure(&self, path: &Path, why: &str) {
        if self.node.paths.of(path).fail(why) {
            tracing::info!(event = "path", "{} is down: {why}", describe(path));
        }
    }

    /// Makes a connection for each lane, one first, so that a dead address costs only one.
    async fn open(&self, path: &Path) -> Result<Opened, String> {
        let [a, b, c] = Lane::ALL.map(|_| connect(&self.node, path));
        probe(&a, path, HELLO_TIMEOUT).await?;
        tokio::try_join!(probe(&b, path, HELLO_TIMEOUT), probe(&c, path, HELLO_TIMEOUT))?;
        Ok((path.clone(), [a, b, c]))
    }

    async fn first_to_answer(&self, order: &[Path]) -> Opened {
        let attempts = (0..).zip(order).map(async |(rank, path)| {
            if rank > 0 {
                sleep(HEAD_START * rank.min(3)).await;
            }
            let mut retry = FIRST_RETRY;
            loop {
                match self.open(path).await {
                    Ok(opened) => return (rank, opened),
                    Err(why) => self.note_failure(path, &why),
                }
                sleep(retry.mul_f32(rand::random_range(0.5..1.0))).await;
                retry = LONGEST_RETRY.min(retry * 2);
            }
        });
        let mut attempts: FuturesUnordered<_> = attempts.collect();
        let Some(mut best) = attempts.next().await else { return pending().await };
        // When the other node starts, all its paths come up together.
        let grace = Instant::now() + HEAD_START;
        while best.0 > 0
            && let Ok(Some(other)) = timeout_at(grace, attempts.next()).await
        {
            best = std::cmp::min_by_key(best, other, |(rank, _)| *rank);
        }
        best.1
    }

    /// Returns when a trunk should leave its path: with a better one, or since the table says so.
    async fn outdo(&self, path: &Path, choices: &mut watch::Receiver<Vec<Path>>) -> Option<Opened> {
        loop {
            let mut better = choices.borrow_and_update().clone();
            match better.iter().position(|choice| is_same(choice, path)) {
                Some(rank) => better.truncate(rank),
                None if better.is_empty() => return None,
                // The old path carries on for a moment, so that the trunk is not left without one.
                None => return timeout(PROMPTLY, self.first_to_answer(&better)).await.ok(),
            }
            tokio::select! {
                opened = first(better.iter().map(|path| self.once_stable(path))) => return Some(opened),
                changed = choices.changed() => {
                    if changed.is_err() {
                        return pending().await;
                    }
                }
            }
        }
    }

    async fn once_stable(&self, path: &Path) -> Opened {
        let mut pause = PROBE_EVERY;
        loop {
            let watch = async {
                let (channel, since) = (connect(&self.node, path), Instant::now());
                while since.elapsed() < STABLE_AFTER {
                    probe(&channel, path, PROMPTLY).await?;
                    sleep(PROBE_EVERY).await;
                }
                self.open(path).await
            };
            match watch.await {
                Ok(opened) => return opened,
                Err(why) => self.note_failure(path, &why),
            }
            sleep(pause).await;
            pause = RAREST_PROBE.min(pause * 5 / 4);
        }
    }

    /// Carries all lanes over the path until one ends, and says why it did.
    async fn carry(&self, path: &Path, channels: [Channel; 3]) -> String {
        let record = self.node.paths.of(path);
        let _in_use = record.begin_use();
        tracing::info!(event = "path", "taking {}", describe(path));
        let lanes = Lane::ALL.into_iter().zip(channels).map(|(lane, channel)| {
            let link = self.clone().link(path.clone(), lane, channel, record.clone());
            AbortOnDropHandle::new(tokio::spawn(link))
        });
        select_all(lanes).await.0.unwrap_or_else(|panic| panic.to_string())
    }

    async fn link(self, path: Path, lane: Lane, channel: Channel, record: Arc<Record>) -> String {
        let (link, mut hello) = self.hub.with(|switch, now| switch.dial(now, &path.to_node, lane));
        hello.hello.iter_mut().for_each(|hello| hello.route = paths::route(&path));
        let link = Arc::new(OpenLink { hub: self.hub.clone(), link });
        // The connection keeps the outgoing stream, and may outlive this call.
        let _closing = OpenLink { hub: self.hub.clone(), link: link.link };
        let (frames, sending) = (|parcel: &Parcel| parcel.0.frames.len() as u64, record.clone());
        let parcels = link::outgoing(hello, link.clone())
            .inspect(move |parcel| _ = sending.sent.fetch_add(frames(parcel), Relaxed));
        let greeting = async {
            let mut incoming = link::call(channel, parcels).await.map_err(cause)?;
            let answer = incoming.next_trusted().await.map_err(cause)?;
            link.give(answer.unwrap_or_default()).map_err(|ended| ended.0)?;
            Ok(incoming)
        };
        let count = |parcel: &Parcel| _ = record.received.fetch_add(frames(parcel), Relaxed);
        match timeout(HELLO_TIMEOUT, greeting).await {
            Ok(Ok(incoming)) => link::read(link, incoming, count).await,
            Ok(Err(why)) => why,
            Err(_) => "it does not answer".into(),
        }
    }
}

/// The result of whichever is done first. With none, it waits for ever.
async fn first<F: Future>(futures: impl Iterator<Item = F>) -> F::Output {
    match futures.collect::<FuturesUnordered<_>>().next().await {
        Some(output) => output,
        None => pending().await,
    }
}
