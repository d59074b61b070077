//! The load of a campaign: table writes and reads, audited sends, calls and transfers.

use std::{
    fs,
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;
use trunkline_client::{Client, Error, Request, Restored, Transport};
use trunkline_proto::v1::{self as api, control_service_client::ControlServiceClient};

use super::history::{History, Op, text};
use crate::harness::*;

type Control = ControlServiceClient<Transport>;

pub(super) const DEADLINE: Duration = Duration::from_secs(3);

/// Files go only to the first nodes, which keep their disks.
pub(super) const FILE_NODES: usize = 2;

/// A row or a file is used so often, which keeps its history short enough to check.
const WRITES_PER_ROW: u64 = 20;
const APPENDS_PER_FILE: u64 = 6;

/// What an append adds to its file.
pub(super) fn piece(text: &str) -> String {
    format!("{text}{}\n", " ".repeat(100 * KIB))
}

pub(super) fn worker_fails(text: &str) -> bool {
    text.starts_with("work ") && text.ends_with("17")
}

#[derive(Default)]
struct Shared {
    history: Mutex<History>,
    writes: AtomicU64,
    calls: AtomicU64,
    enough: CancellationToken,
}

impl Shared {
    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    /// Paces a client, and says whether it is to go on.
    async fn pause(&self, milliseconds: u64) -> bool {
        self.enough.run_until_cancelled(sleep(Duration::from_millis(milliseconds))).await.is_some()
    }
}

async fn observe(
    subject: String,
    number: u64,
    request: impl Future<Output = Result<String, Error>>,
) -> Op {
    let began = Instant::now();
    let result = request.await;
    Op { subject, number, began, ended: Instant::now(), result }
}

/// Gives up on a request that has no deadline of its own, and so cannot tell how it ended.
async fn within<T>(request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let unknown = || Err(tonic::Status::deadline_exceeded("the client gave up").into());
    timeout(2 * DEADLINE, request).await.unwrap_or_else(|_| unknown())
}

pub(super) struct Clients {
    shared: Arc<Shared>,
    senders: JoinSet<()>,
    _workers: JoinSet<Result<(), Error>>,
}

impl Clients {
    pub(super) async fn start(cluster: &Cluster, seed: u64) -> Self {
        cluster.audited("orders --lease 2s --retry-delay 10ms --max-attempts 1000").await;
        cluster.class("started", r#"text=$(cat); echo "$text" >> ran; printf %s "$text""#).await;
        let (shared, mut senders, mut workers) =
            (Arc::<Shared>::default(), JoinSet::new(), JoinSet::new());
        let nodes = join_all(cluster.nodes.iter().map(Node::control)).await;
        for (index, node) in cluster.nodes.iter().enumerate() {
            let home = node.client().await;
            for class in ["orders", "work"] {
                let shared = shared.clone();
                workers.spawn(home.serve(class).slots(4).run(move |r| work(shared.clone(), r)));
            }
            let others: Vec<_> = (1..=nodes.len()).cycle().skip(index).take(nodes.len()).collect();
            let (roaming, rng) =
                (cluster.client_of(&others).await, StdRng::seed_from_u64(seed + index as u64));
            senders.spawn(use_tables(shared.clone(), nodes.clone(), rng));
            senders.spawn(send(shared.clone(), roaming.clone(), format!("key{index}")));
            senders.spawn(call(shared.clone(), roaming));
        }
        for index in 1..=FILE_NODES {
            let client = cluster.client_of(&[index + 1, index]).await;
            senders.spawn(append(shared.clone(), client, format!("n{index}")));
        }
        Self { shared, senders, _workers: workers }
    }

    /// Waits until each kind of request has succeeded some more times.
    pub(super) async fn go_on(&self) {
        let done = || {
            let count = |(_, ops): (_, &[Op])| ops.iter().filter(|op| op.result.is_ok()).count();
            self.shared.history().kinds().map(count)
        };
        let before = done();
        until(async || done().iter().zip(before).all(|(now, before)| *now >= before + 3)).await;
    }

    /// Stops the load, and adds to the history what the cluster holds.
    pub(super) async fn finish(self, cluster: &Cluster) -> History {
        self.shared.enough.cancel();
        soon(self.senders.join_all()).await;
        // A key's messages go one at a time, so the backlog may take long. It may not stand still.
        let depth = async || cluster[1].queue("orders").await["depth"].as_u64();
        let mut left = eventually(depth).await;
        println!("{left} audited messages wait");
        while left > 0 {
            left = eventually(async || depth().await.filter(|&now| now < left)).await;
        }
        let mut history = self.shared.history().clone();
        for row in 0..=self.shared.writes.load(Relaxed) / WRITES_PER_ROW {
            let last = eventually(async || {
                Some(read(&cluster[1].control().await, row).await).filter(|op| op.result.is_ok())
            });
            history.reads.push(last.await);
        }
        // A read through each node brings its own copy up to date.
        for node in &cluster.nodes {
            node.history("orders").await;
            let (mut replay, mut journal) = (node.options().replay("orders").local(), Vec::new());
            while let Some(Restored::Replayed(entry)) = soon(replay.next()).await.unwrap() {
                journal.push((entry.sequence, String::from_utf8_lossy(&entry.body).into()));
            }
            history.journals.push(journal);
        }
        let (remote, local) = (cluster[1].client().await.remote(), cluster.files.path("fetched"));
        for (name, contents) in &mut history.files {
            soon(remote.get(&name[..2], name, &local)).await.unwrap();
            *contents = fs::read_to_string(&local).unwrap();
        }
        history.ran.extend(cluster.files.lines("ran"));
        history
    }
}

async fn work(
    shared: Arc<Shared>,
    request: Request,
) -> Result<String, trunkline_client::HandlerError> {
    let text = String::from_utf8_lossy(&request.body).into_owned();
    match request.audit() {
        Some(_) => shared.history().worked.push(text.clone()),
        None => shared.history().ran.push(text.clone()),
    }
    // So that faults find work in hand.
    sleep(Duration::from_millis(if request.audit().is_some() { 2 } else { 30 })).await;
    if worker_fails(&text) { Err("as planned".into()) } else { Ok(text) }
}

async fn use_tables(shared: Arc<Shared>, nodes: Vec<Control>, mut rng: StdRng) {
    while shared.pause(80).await {
        let node = &nodes[rng.random_range(0..nodes.len())];
        if rng.random() {
            let op = write(node, shared.writes.fetch_add(1, Relaxed)).await;
            shared.history().writes.push(op);
        } else {
            let op =
                read(node, shared.writes.load(Relaxed).saturating_sub(1) / WRITES_PER_ROW).await;
            shared.history().reads.push(op);
        }
    }
}

async fn write(node: &Control, number: u64) -> Op {
    let name = format!("row{}", number / WRITES_PER_ROW);
    observe(name.clone(), number, async {
        let class = api::Class {
            name: name.clone(),
            command: vec![text(&name, number)],
            ..Default::default()
        };
        let row = api::Row { kind: Some(api::row::Kind::Class(class)) };
        let changes = vec![api::Change { kind: Some(api::change::Kind::Put(row)) }];
        let request = api::ApplyRequest { changes, ..Default::default() };
        let apply = async { Ok(node.clone().apply(request).await?) };
        within(apply).await.map(|_| String::new())
    })
    .await
}

async fn read(node: &Control, row: u64) -> Op {
    let name = format!("row{row}");
    observe(name.clone(), 0, async {
        let request = api::GetTablesRequest { local: false };
        let get = async { Ok(node.clone().get_tables(request).await?) };
        let tables = within(get).await?.into_inner().tables.unwrap();
        Ok(tables.class(&name).map(|class| class.command.concat()).unwrap_or_default())
    })
    .await
}

/// Sends in bursts, so that several of one key are under way at once.
async fn send(shared: Arc<Shared>, client: Client, key: String) {
    let mut numbers = 0..;
    while shared.pause(200).await {
        let burst: Vec<_> = numbers.by_ref().take(3).collect();
        let burst = burst.into_iter().map(|number| {
            let sent =
                client.send("orders", text(&key, number)).key(&key).timeout(DEADLINE).start();
            observe(key.clone(), number, async { Ok(sent.await?.sequence().unwrap().to_string()) })
        });
        let ops = join_all(burst).await;
        shared.history().sends.extend(ops);
    }
}

async fn call(shared: Arc<Shared>, client: Client) {
    while shared.pause(50).await {
        let calls = [(); 3].map(|()| shared.calls.fetch_add(1, Relaxed)).map(|number| {
            let (class, client) = (if number % 10 == 0 { "started" } else { "work" }, &client);
            observe(class.into(), number, async move {
                let body = text(class, number);
                if number % 10 == 1 {
                    return client.send(class, body.clone()).timeout(DEADLINE).await.map(|_| body);
                }
                let reply = client.call(class, body).timeout(DEADLINE).await?;
                Ok(String::from_utf8_lossy(&reply.body).into())
            })
        });
        let ops = join_all(calls).await;
        shared.history().calls.extend(ops);
    }
}

async fn append(shared: Arc<Shared>, client: Client, node: String) {
    let (remote, local) = (client.remote(), tempfile::NamedTempFile::new().unwrap());
    let mut number = 0;
    while shared.pause(300).await {
        let name = format!("{node}-{}", number / APPENDS_PER_FILE);
        if number % APPENDS_PER_FILE == 0 {
            fs::write(&local, "").unwrap();
            if within(remote.put(&local, &node, &name)).await.is_err() {
                number += APPENDS_PER_FILE;
                continue;
            }
            shared.history().files.insert(name.clone(), String::new());
        }
        fs::write(&local, piece(&text(&name, number))).unwrap();
        let request = within(remote.append(&local, &node, &name));
        let op =
            observe(name.clone(), number, async { request.await.map(|_| String::new()) }).await;
        shared.history().appends.push(op);
        number += 1;
    }
}
