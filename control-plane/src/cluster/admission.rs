//! How a node gets into a cluster, and back into it: founding, joining, registering, promotion.
//! Also how it learns that it has been removed.

use std::{collections::BTreeSet, time::Duration};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, sleep, timeout};
use tonic::Code;
use trunkline_proto::{
    level::{FIRST_LEVEL, Feature},
    peer::{Envelope, JoinRequest, JoinResponse},
};

use crate::{
    base::Error,
    cluster::{membership::JOURNAL_FOLLOWS_WITHIN, shared::Shared},
    group::{Kind, NoQuorum},
    peer::{self, Peers, sender},
    tables::{Action, VOTERS},
};

/// The Raft id of a cluster's first node.
pub(crate) const FOUNDER: u64 = 1;

/// The pause between attempts to join or register.
pub(crate) const RETRY: Duration = Duration::from_millis(200);

/// How long the member that was asked may take to add this node. It gives up sooner itself.
const JOIN_TIMEOUT: Duration = Duration::from_secs(6);

/// How often a node that has no leader greets the others.
const GREET_EVERY: Duration = Duration::from_secs(1);

/// How often a node that is still waiting says why.
pub(crate) const REMIND_EVERY: Duration = Duration::from_secs(10);

/// Why an attempt gave the node no cluster.
pub(crate) enum Setback {
    /// Waiting may help.
    Passing(String),
    Final(Error),
}

/// Joins the cluster of a `--join` peer, or founds one if allowed, however long that takes.
/// Returns the cluster's id and this node's Raft id.
pub(crate) async fn find_cluster(shared: &Shared) -> Result<(String, u64), Error> {
    let mut remind_at = Instant::now();
    loop {
        match attempt(shared).await {
            Ok(place) => return Ok(place),
            Err(Setback::Final(error)) => return Err(error),
            Err(Setback::Passing(why)) if Instant::now() >= remind_at => {
                tracing::warn!("cannot join a cluster yet, and will keep trying: {why}");
                remind_at = Instant::now() + REMIND_EVERY;
            }
            Err(Setback::Passing(_)) => {}
        }
        sleep(RETRY).await;
    }
}

async fn attempt(shared: &Shared) -> Result<(String, u64), Setback> {
    let me = &shared.member;
    let greet = |address| async move { (address, shared.peers.greet(address, None).await) };
    let mut answers: FuturesUnordered<_> =
        shared.join.iter().map(String::as_str).map(greet).collect();
    let mut obstacles = Vec::new();
    while let Some((address, answer)) = answers.next().await {
        let obstacle = match answer {
            Err(cause) => cause,
            Ok(peer) if peer.directory_id == me.directory_id => continue,
            Ok(peer) if !peer.cluster_id.is_empty() => {
                match join(&shared.peers, address, request(shared)).await {
                    Err(Setback::Passing(cause)) => cause,
                    done => return done,
                }
            }
            Ok(_) if !shared.bootstrap => "it has no cluster yet".into(),
            // Nodes that are all given --bootstrap, and each other's addresses, found one cluster.
            Ok(peer)
                if peer.bootstrap
                    && (&peer.name, &peer.directory_id) < (&me.name, &me.directory_id) =>
            {
                "it is about to found the cluster".into()
            }
            Ok(_) => continue,
        };
        obstacles.push(format!("{address}: {obstacle}"));
    }
    if !obstacles.is_empty() {
        return Err(Setback::Passing(obstacles.join("; ")));
    }
    if !shared.bootstrap {
        let alone = "--join names only this node itself; name another node, or add --bootstrap";
        return Err(Setback::Final(Error::Config(alone.into())));
    }
    let cluster_id = uuid::Uuid::new_v4().to_string();
    tracing::info!(event = "member", "founding cluster {cluster_id}");
    Ok((cluster_id, FOUNDER))
}

fn request(shared: &Shared) -> JoinRequest {
    let me = shared.member.clone();
    JoinRequest {
        version: FIRST_LEVEL,
        name: me.name,
        directory_id: me.directory_id,
        addresses: me.addresses,
        platform: me.platform,
        level: me.level,
        ..JoinRequest::default()
    }
}

pub(crate) async fn join(
    peers: &Peers,
    address: &str,
    request: JoinRequest,
) -> Result<(String, u64), Setback> {
    match timeout(JOIN_TIMEOUT, peers.client(address).join(request)).await {
        Ok(Ok(answer)) => {
            let JoinResponse { cluster_id, raft_id, contacts } = answer.into_inner();
            tracing::info!(
                event = "member",
                "joining cluster {cluster_id} through {address}, with Raft id {raft_id}"
            );
            peers.heard_of(contacts);
            Ok((cluster_id, raft_id))
        }
        Ok(Err(status)) if status.code() == Code::FailedPrecondition => {
            Err(Setback::Final(Error::Refused(peer::cause(&status))))
        }
        Ok(Err(status)) => Err(Setback::Passing(peer::cause(&status))),
        Err(_) => Err(Setback::Passing("it does not answer".into())),
    }
}

/// Refuses a directory if `--join` peers answer for another cluster, and none for its own.
pub(crate) async fn check_cluster(
    shared: &Shared,
    me: &Envelope,
    time_limit: Duration,
) -> Result<(), Error> {
    let greet = |address| async move {
        let answer = timeout(time_limit, shared.peers.greet(address, Some(me.clone()))).await;
        Some((address, answer.ok()?.ok()?))
    };
    let mut answers: FuturesUnordered<_> =
        shared.join.iter().map(String::as_str).map(greet).collect();
    let mut verdict = Ok(());
    while let Some(answer) = answers.next().await {
        let Some((address, peer)) = answer else { continue };
        if peer.directory_id == shared.member.directory_id || peer.cluster_id.is_empty() {
            continue;
        }
        if peer.cluster_id == me.cluster_id {
            return Ok(());
        }
        let (path, ours, theirs) = (shared.data.clone(), me.cluster_id.clone(), peer.cluster_id);
        verdict = Err(Error::OtherCluster { path, ours, peer: address.into(), theirs });
    }
    verdict
}

/// Refuses to run beside a node that was started from a copy of this directory.
pub(crate) async fn check_twin(shared: &Shared, raft_id: u64) -> Result<(), Error> {
    let me = &shared.member;
    let mut former = shared.peers.addresses(raft_id);
    former.retain(|address| !me.addresses.contains(address));
    let greet = |address| timeout(GREET_EVERY, shared.peers.greet(address, None));
    let answers = join_all(former.iter().map(String::as_str).map(greet)).await;
    for (address, answer) in former.iter().zip(answers) {
        if let Ok(Ok(peer)) = answer
            && peer.directory_id == me.directory_id
            && peer.run_id != shared.run_id
        {
            return Err(Error::Twin(address.clone()));
        }
    }
    Ok(())
}

/// Catches up with the tables, and registers this node's addresses.
pub(crate) async fn register(shared: &Shared, me: &Envelope) {
    while try_to_register(shared, me).await.is_err() {
        tracing::debug!("cannot register without a quorum");
        sleep(RETRY).await;
    }
}

async fn try_to_register(shared: &Shared, me: &Envelope) -> Result<(), NoQuorum> {
    shared.group.catch_up().await?;
    let before = shared.tables().revision;
    let register = Action::Register(shared.member.clone());
    if let Some(refusal) = shared.write(Kind::Ordinary, register).await?.refusal {
        tracing::error!("cannot register this node's addresses: {}", refusal.message);
    }
    let tables = shared.tables();
    if tables.nodes.len() == 1 && tables.allows(Feature::INCARNATION_BASE) {
        shared.write(Kind::Ordinary, Action::rebase()).await?;
    }
    if tables.revision != before {
        shared.peers.confirm(me, tables.revision).await;
    }
    Ok(())
}

/// Catches up with the journal, and then makes this node a voter if there are too few.
///
/// In that order, no voter ever lacks the journal, so the tables' rules protect both groups.
pub(crate) async fn take_seat(shared: &Shared, me: &Envelope) {
    while try_to_take_seat(shared, me).await.is_err() {
        sleep(RETRY).await;
    }
    shared.journal.seats(&[sender(me)], JOURNAL_FOLLOWS_WITHIN).await;
}

async fn try_to_take_seat(shared: &Shared, me: &Envelope) -> Result<(), NoQuorum> {
    shared.journal.group().catch_up().await?;
    let tables = shared.tables();
    let voters = tables.nodes.iter().filter(|node| node.voter).count();
    let own = tables.nodes.iter().find(|node| node.raft_id == sender(me));
    if voters < VOTERS && own.is_some_and(|node| !node.voter && !node.demoted) {
        let receipt = shared.write(Kind::Membership, Action::Promote(sender(me))).await?;
        shared.peers.confirm(me, receipt.revision).await;
    }
    Ok(())
}

/// Has this node, if it is a learner, offer itself in place of each voter that is removed.
pub(crate) async fn stand_in(shared: &Shared, me: &Envelope) {
    let mut view = shared.view.clone();
    let mut before = view.borrow_and_update().tables.clone();
    while view.changed().await.is_ok() {
        let now = view.borrow_and_update().clone();
        let learns = now.tables.nodes.iter().any(|node| node.raft_id == sender(me) && !node.voter);
        if learns && before.nodes.iter().any(|old| old.voter && now.member(&old.name).is_none()) {
            take_seat(shared, me).await;
        }
        before = now.tables;
    }
}

/// Returns if this node is removed. It may apply that itself, or be told when it misses its leader.
pub(crate) async fn until_removed(shared: &Shared, me: &Envelope) {
    let mut view = shared.view.clone();
    let applied = async { view.wait_for(|view| view.has_removed(sender(me))).await.is_ok() };
    tokio::select! {
        true = applied => {}
        () = keep_in_touch(shared, me) => {}
    }
}

/// Logs who leads. While nobody does, greets the voters and the `--join` peers, which is how
/// nodes that have moved find each other.
async fn keep_in_touch(shared: &Shared, me: &Envelope) {
    let mut leader = shared.group.leader.clone();
    loop {
        let current = *leader.borrow_and_update();
        let changed = match current {
            Some(id) => {
                tracing::info!(event = "leader", "the leader is {}", shared.peers.name(id));
                leader.changed().await
            }
            None => tokio::select! {
                changed = leader.changed() => changed,
                () = search(shared, me) => return,
            },
        };
        if changed.is_err() {
            return std::future::pending().await;
        }
    }
}

/// Greets until a member says that this node is none.
async fn search(shared: &Shared, me: &Envelope) {
    let mut remind_at = Instant::now() + 2 * GREET_EVERY;
    loop {
        let tables = shared.tables();
        let voters = tables.nodes.iter().filter(|node| node.voter && node.raft_id != sender(me));
        let stored = voters.flat_map(|node| shared.peers.addresses(node.raft_id));
        let addresses: BTreeSet<_> = stored.chain(shared.join.iter().cloned()).collect();
        let greetings =
            addresses.iter().map(|address| shared.peers.greet(address, Some(me.clone())));
        let (mut answers, pause) = (FuturesUnordered::from_iter(greetings), sleep(GREET_EVERY));
        while let Some(answer) = answers.next().await {
            if answer.is_ok_and(|peer| peer.removed) {
                return;
            }
        }
        pause.await;
        if Instant::now() >= remind_at {
            match tables.nodes.is_empty() {
                true => tracing::warn!(
                    event = "leader",
                    "this node has joined, but no leader has reached it at {}; correct --advertise, \
                     or if it cannot be dialled, give the cluster a relay: `trunkline nad set NAME \
                     --relay`",
                    shared.member.addresses.join(", ")
                ),
                false => tracing::warn!(
                    event = "leader",
                    "no leader: the tables cannot change until most voters are connected"
                ),
            }
            remind_at = Instant::now() + 6 * REMIND_EVERY;
        }
    }
}
