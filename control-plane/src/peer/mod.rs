//! Talks to the other nodes: knows where they are, and carries Raft's messages to them.

mod links;
mod pulse;
pub(crate) mod relays;
pub(crate) mod stream;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    error::Error as _,
    sync::Mutex,
    time::Duration,
};

use futures_util::future::{join_all, select_ok};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use tonic::{Status, transport::Channel};
use trunkline_proto::peer::{
    ConfirmRequest, Contact, Envelope, GreetRequest, GreetResponse, RelayList,
    raft_service_client::RaftServiceClient,
};

pub(crate) use self::links::Links;
use self::relays::{relay_delay, relayed_addresses, relays_of, split_relayed};
use crate::{
    base::{Dialer, MESSAGE_BYTES, lock},
    tables::View,
};

/// How long a write waits for the other nodes to apply it.
pub(crate) const CONFIRM_TIMEOUT: Duration = Duration::from_secs(1);

/// How long a node may take to answer a greeting, or to accept a stream.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

/// Channels kept for reuse. At the limit all are forgotten, and made again when needed.
const CHANNELS: usize = 1024;

/// A node to fetch from.
pub(crate) struct Source {
    pub(crate) client: RaftServiceClient<Channel>,
    pub(crate) envelope: Envelope,
}

/// One of the TCP connections to a node. Each has its own, so that none holds up another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    /// All that is small and urgent, of both groups: heartbeats, votes, answers and questions.
    Control,
    /// The tables' entries and snapshots.
    Tables,
    /// The journal's entries, snapshots and files.
    Journal,
}

/// What is known of a member beyond the tables, which cannot tell of a move until the node that
/// moved is back in.
#[derive(Default)]
struct Sighting {
    name: String,
    /// It last answered through a relay, so its own addresses get no head start.
    is_relayed: bool,
    /// The addresses that it gave itself.
    announced: Vec<String>,
    /// The addresses that another node gave for it.
    reported: Vec<String>,
    /// Changes when it is heard from.
    alive: watch::Sender<()>,
}

pub(crate) struct Peers {
    /// This node's name.
    me: String,
    dialer: Dialer,
    view: watch::Receiver<View>,
    channels: Mutex<HashMap<(String, Lane), Channel>>,
    sightings: Mutex<BTreeMap<u64, Sighting>>,
    /// What another node has said. It counts while this node's tables are older.
    reported_relays: watch::Sender<RelayList>,
}

impl Peers {
    pub(crate) fn new(me: &str, dialer: Dialer, view: watch::Receiver<View>) -> Self {
        Self {
            me: me.into(),
            dialer,
            view,
            channels: Mutex::default(),
            sightings: Mutex::default(),
            reported_relays: watch::Sender::default(),
        }
    }

    pub(crate) fn client(&self, address: &str) -> RaftServiceClient<Channel> {
        self.client_of(address, Lane::Control)
    }

    fn client_of(&self, address: &str, lane: Lane) -> RaftServiceClient<Channel> {
        let mut channels = lock(&self.channels);
        if channels.len() >= CHANNELS {
            channels.clear();
        }
        let channel =
            channels.entry((address.into(), lane)).or_insert_with(|| (self.dialer)(address));
        RaftServiceClient::new(channel.clone()).max_decoding_message_size(MESSAGE_BYTES)
    }

    /// The ways to fetch the journal's records from a member, the likeliest first.
    pub(crate) fn sources(&self, me: &Envelope, id: u64) -> Vec<Source> {
        let envelope = Envelope { to: id, journal: true, ..me.clone() };
        let source = |address: String| Source {
            client: self.client_of(&address, Lane::Journal),
            envelope: envelope.clone(),
        };
        self.addresses(id).into_iter().map(source).collect()
    }

    /// Makes the next call to the address use a new connection.
    fn hang_up(&self, address: &str, lane: Lane) {
        lock(&self.channels).remove(&(address.into(), lane));
    }

    pub(crate) fn hang_up_all(&self) {
        lock(&self.channels).clear();
    }

    /// Notes what a member says of itself.
    pub(crate) fn heard_from(&self, contact: Contact) {
        let mut sightings = lock(&self.sightings);
        let sighting = sightings.entry(contact.raft_id).or_default();
        sighting.name = contact.name;
        sighting.announced = contact.addresses;
        sighting.alive.send_replace(());
    }

    /// Notes what a member says of the others.
    pub(crate) fn heard_of(&self, contacts: Vec<Contact>) {
        let mut sightings = lock(&self.sightings);
        for contact in contacts {
            let sighting = sightings.entry(contact.raft_id).or_default();
            sighting.name = contact.name;
            sighting.reported = contact.addresses;
        }
    }

    fn alive(&self, id: u64) -> watch::Receiver<()> {
        lock(&self.sightings).entry(id).or_default().alive.subscribe()
    }

    /// The relays, by the latest tables of which this node has heard.
    pub(crate) fn relays(&self) -> RelayList {
        let (tables, reported) = (self.view.borrow().tables.clone(), self.reported_relays.borrow());
        if reported.revision > tables.revision { reported.clone() } else { relays_of(&tables) }
    }

    /// Resolves once the relays are not these.
    pub(crate) async fn relays_other_than(&self, known: &RelayList) -> RelayList {
        let (mut view, mut reported) = (self.view.clone(), self.reported_relays.subscribe());
        view.mark_unchanged();
        loop {
            let relays = self.relays();
            if relays.nodes != known.nodes {
                return relays;
            }
            tokio::select! {
                Ok(()) = view.changed() => {}
                _ = reported.changed() => {}
            }
        }
    }

    /// Every address at which a member may answer, the likeliest first.
    pub(crate) fn addresses(&self, id: u64) -> Vec<String> {
        [self.direct_addresses(id), self.relayed_addresses(id)].concat()
    }

    fn relayed_addresses(&self, id: u64) -> Vec<String> {
        let member = self.view.borrow().members.get(&id).map(|member| member.name.clone());
        let sighted = || lock(&self.sightings).get(&id).map(|sighting| sighting.name.clone());
        let name = member.or_else(sighted).filter(|name| !name.is_empty());
        name.map(|name| relayed_addresses(&self.relays(), &self.me, &name)).unwrap_or_default()
    }

    /// Asks a member at all its addresses, the relayed ones a little later. Gives the first success.
    pub(crate) async fn first_answer<T, F: Future<Output = Result<T, String>>>(
        &self,
        id: u64,
        ask: impl Fn(String) -> F,
    ) -> Result<T, String> {
        let was_relayed = lock(&self.sightings).get(&id).is_some_and(|seen| seen.is_relayed);
        let skipped = if was_relayed { relay_delay(0) } else { Duration::ZERO };
        let direct = self.direct_addresses(id).into_iter().map(|address| (address, Duration::ZERO));
        let relayed = self.relayed_addresses(id).into_iter().enumerate();
        let relayed = relayed.map(|(rank, address)| (address, relay_delay(rank) - skipped));
        let attempts = direct.chain(relayed).map(|(address, delay)| {
            let (is_relayed, asking) = (split_relayed(&address).is_some(), ask(address));
            Box::pin(async move {
                if !delay.is_zero() {
                    sleep(delay).await;
                }
                Ok::<_, String>((asking.await?, is_relayed))
            })
        });
        let attempts: Vec<_> = attempts.collect();
        if attempts.is_empty() {
            return Err("no address is known for it".into());
        }
        let ((answer, is_relayed), _) = select_ok(attempts).await?;
        self.set_relayed(id, is_relayed);
        Ok(answer)
    }

    /// The members that last answered through a relay.
    pub(crate) fn relayed_ids(&self) -> Vec<u64> {
        let sightings = lock(&self.sightings);
        sightings.iter().filter(|(_, seen)| seen.is_relayed).map(|(&id, _)| id).collect()
    }

    fn set_relayed(&self, id: u64, is_relayed: bool) {
        lock(&self.sightings).entry(id).or_default().is_relayed = is_relayed;
    }

    /// Disabled NADs count.
    fn direct_addresses(&self, id: u64) -> Vec<String> {
        let (view, sightings) = (self.view.borrow().clone(), lock(&self.sightings));
        let (member, sighting) = (view.members.get(&id), sightings.get(&id));
        let nads = view.tables.nads.iter().filter(|nad| member.is_some_and(|m| m.name == nad.node));
        let all = (sighting.into_iter().flat_map(|sighting| &sighting.announced))
            .chain(member.into_iter().flat_map(|member| &member.addresses))
            .chain(nads.map(|nad| &nad.address))
            .chain(sighting.into_iter().flat_map(|sighting| &sighting.reported));
        let mut seen = BTreeSet::new();
        all.filter(|address| seen.insert(*address)).cloned().collect()
    }

    /// Where each member listens, by its own latest word.
    pub(crate) fn contacts(&self) -> Vec<Contact> {
        let (view, sightings) = (self.view.borrow().clone(), lock(&self.sightings));
        let contacts = view.members.iter().map(|(&raft_id, member)| {
            let announced = sightings.get(&raft_id).map(|sighting| &sighting.announced);
            let addresses = announced.filter(|list| !list.is_empty()).unwrap_or(&member.addresses);
            Contact { raft_id, addresses: addresses.clone(), name: member.name.clone() }
        });
        contacts.collect()
    }

    /// The cluster's level, as far as this node knows.
    fn level(&self) -> u32 {
        self.view.borrow().tables.cluster_level()
    }

    /// A member's name, for the log.
    pub(crate) fn name(&self, id: u64) -> String {
        let name = self.view.borrow().members.get(&id).map(|member| member.name.clone());
        name.unwrap_or_else(|| format!("the node with Raft id {id}"))
    }

    /// Asks who listens at an address. With an envelope, the two also swap addresses.
    pub(crate) async fn greet(
        &self,
        address: &str,
        envelope: Option<Envelope>,
    ) -> Result<GreetResponse, String> {
        let mut client = self.client(address);
        let mut answer = answered(client.greet(GreetRequest { envelope })).await?.into_inner();
        self.heard_of(std::mem::take(&mut answer.contacts));
        if let Some(relays) = answer.relays.take() {
            self.reported_relays.send_if_modified(|known| {
                let is_newer = relays.revision > known.revision;
                if is_newer {
                    *known = relays;
                }
                is_newer
            });
        }
        Ok(answer)
    }

    /// Waits briefly for all other nodes to apply a revision, and names those that did not.
    pub(crate) async fn confirm(&self, me: &Envelope, revision: u64) -> Vec<String> {
        let tables = self.view.borrow().tables.clone();
        let others = tables.nodes.iter().filter(|node| node.raft_id != sender(me));
        let lagging = others.map(|node| async move {
            let ask = |address: String| async move {
                let envelope = Some(Envelope { to: node.raft_id, ..me.clone() });
                let mut client = self.client(&address);
                let answer = client.confirm(ConfirmRequest { envelope, revision }).await;
                answer.map_err(|status| cause(&status))
            };
            let answer = timeout(CONFIRM_TIMEOUT, self.first_answer(node.raft_id, ask)).await;
            let confirmed = matches!(answer, Ok(Ok(_)));
            (!confirmed).then(|| node.name.clone())
        });
        join_all(lagging).await.into_iter().flatten().collect()
    }
}

/// The Raft id of an envelope's sender.
pub(crate) fn sender(envelope: &Envelope) -> u64 {
    envelope.from.as_ref().map_or(0, |from| from.raft_id)
}

/// Awaits a call that should be answered at once, and puts its failure in words.
async fn answered<T>(call: impl Future<Output = Result<T, Status>>) -> Result<T, String> {
    let answer = timeout(ANSWER_TIMEOUT, call).await.map_err(|_| "it does not answer")?;
    answer.map_err(|status| cause(&status))
}

/// The root of a failed call, such as "Connection refused".
pub(crate) fn cause(status: &Status) -> String {
    let root = std::iter::successors(status.source(), |&error| error.source()).last();
    let cause = root.map_or_else(|| status.message().into(), ToString::to_string);
    let cure =
        if cause.contains("peer certificate") { "; give every node the same --key" } else { "" };
    cause.replace(char::is_control, " ") + cure
}
