//! A TCP proxy to put before a node's NAD, so that its trunks can be cut, slowed or silenced.

use std::{
    cell::RefCell,
    fs, io,
    sync::LazyLock,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    runtime::{Builder, Runtime},
    sync::watch,
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use super::{BRIEFLY, KIB, Node, Port, until};

/// Proxies have threads of their own. On a test's thread they would hold up every heartbeat
/// whenever the test computes, starts a command or reads a file, and so cause elections.
static NETWORK: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(4).enable_all().build().unwrap());

/// The node with the lower name dials, so this carries the trunks from all nodes before its own.
pub(crate) struct Proxy {
    pub(crate) address: String,
    open: watch::Sender<bool>,
    flow: watch::Sender<Flow>,
    _task: AbortOnDropHandle<()>,
}

/// What is held back. Its connections stay open, and hear nothing.
#[derive(Default)]
struct Flow {
    /// The bytes that may yet pass.
    allowance: Option<usize>,
    /// Operating system processes that dial, and the way in which nothing passes for each.
    barred: Vec<(u32, Way)>,
    /// Bytes a second in each way, which all connections share.
    rate: Option<usize>,
    /// How long each read is held back.
    delay: Option<Duration>,
    /// For each way, when all that has been let through will have passed.
    busy_until: [Option<Instant>; 2],
    /// The bytes that have passed since it was last mended.
    passed: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Way {
    In,
    Out,
}

impl Flow {
    /// Counts bytes that pass, and says when they arrive, if that is not at once.
    fn pass(&mut self, way: Way, length: usize) -> Option<Instant> {
        self.allowance = self.allowance.map(|bytes| bytes.saturating_sub(length));
        self.passed += length;
        let at_rate = self.rate.map(|rate| Duration::from_secs_f64(length as f64 / rate as f64));
        let Some(takes) = at_rate else { return self.delay.map(|delay| Instant::now() + delay) };
        let (busy_until, now) = (&mut self.busy_until[way as usize], Instant::now());
        Some(*busy_until.insert(busy_until.map_or(now, |until| until.max(now)) + takes))
    }
}

impl Proxy {
    /// Has a node advertise a new proxy, from its next start.
    pub(crate) async fn before(node: &mut Node) -> Self {
        let proxy = Self::to(&node.nad).await;
        node.flags += &format!(" --advertise {}", proxy.address);
        proxy
    }

    /// Gives a node one more NAD, behind a new proxy. All its NADs must have one.
    pub(crate) async fn beside(node: &mut Node, port: &Port) -> Self {
        let proxy = Self::to(port).await;
        node.flags += &format!(" --nad {port} --advertise {}", proxy.address);
        proxy
    }

    pub(crate) async fn to(target: &Port) -> Self {
        let listener = NETWORK.spawn(TcpListener::bind("127.0.0.1:0")).await.unwrap().unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (open, flow) = (watch::Sender::new(true), watch::Sender::default());
        let task =
            NETWORK.spawn(relay(listener, target.to_string(), open.subscribe(), flow.clone()));
        Self { address, open, flow, _task: AbortOnDropHandle::new(task) }
    }

    /// Breaks every connection, losing what is on its way, and lets no new one through.
    pub(crate) fn cut(&self) {
        self.open.send_replace(false);
    }

    /// Lets about so many bytes through, and then falls silent.
    pub(crate) fn silence_after(&self, bytes: usize) {
        self.flow.send_modify(|flow| flow.allowance = Some(bytes));
    }

    /// Makes it a link of so many bytes a second.
    pub(crate) fn throttle(&self, rate: usize) {
        self.flow.send_modify(|flow| flow.rate = Some(rate));
    }

    /// Makes it a link of this round trip, if it is not throttled.
    pub(crate) fn lengthen(&self, round_trip: Duration) {
        self.flow.send_modify(|flow| flow.delay = Some(round_trip / 2));
    }

    pub(crate) fn bytes_passed(&self) -> usize {
        self.flow.borrow().passed
    }

    pub(crate) async fn fallen_silent(&self) {
        until(async || self.flow.borrow().allowance == Some(0)).await;
    }

    /// Falls silent on the connections that one node makes.
    pub(crate) fn bar(&self, node: &Node) {
        self.bar_from(node);
        self.bar_to(node);
    }

    /// Passes nothing that a node sends on the connections that it makes.
    pub(crate) fn bar_from(&self, node: &Node) {
        self.flow.send_modify(|flow| flow.barred.push((node.process().pid(), Way::In)));
    }

    /// Passes nothing back to it.
    pub(crate) fn bar_to(&self, node: &Node) {
        self.flow.send_modify(|flow| flow.barred.push((node.process().pid(), Way::Out)));
    }

    pub(crate) fn mend(&self) {
        self.open.send_if_modified(|open| !std::mem::replace(open, true));
        self.flow.send_replace(Flow::default());
    }
}

async fn relay(
    listener: TcpListener,
    target: String,
    mut open: watch::Receiver<bool>,
    flow: watch::Sender<Flow>,
) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Ok(()) = open.changed() => connections.shutdown().await,
            Ok((near, _)) = listener.accept() => {
                if *open.borrow() {
                    connections.spawn(join(near, target.clone(), flow.clone()));
                }
            }
        }
    }
}

async fn join(mut near: TcpStream, target: String, flow: watch::Sender<Flow>) -> io::Result<()> {
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let ports = (near.peer_addr()?.port(), near.local_addr()?.port());
    let ((from_near, to_near), (from_far, to_far)) = (near.split(), far.split());
    tokio::try_join!(
        pump(from_near, to_far, (ports, Way::In), &flow),
        pump(from_far, to_near, (ports, Way::Out), &flow)
    )?;
    Ok(())
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    (ports, way): ((u16, u16), Way),
    flow: &watch::Sender<Flow>,
) -> io::Result<()> {
    let (mut buffer, mut changes) = (vec![0; 256 * KIB], flow.subscribe());
    let (mut checked, mut is_barred) = (Vec::new(), false);
    loop {
        // On a slow link the connections take turns of a hundredth of a second.
        let most = flow.borrow().rate.map_or(buffer.len(), |rate| buffer.len().min(rate / 100));
        let length = from.read(&mut buffer[..most]).await?;
        let passes = |flow: &Flow| {
            if checked != flow.barred {
                checked.clone_from(&flow.barred);
                is_barred = checked.iter().any(|&(pid, to)| to == way && has_dialled(pid, ports));
            }
            !is_barred && flow.allowance != Some(0)
        };
        changes.wait_for(passes).await.map(drop).map_err(io::Error::other)?;
        let mut arrives_at = None;
        flow.send_if_modified(|flow| {
            arrives_at = flow.pass(way, length);
            false
        });
        if let Some(at) = arrives_at {
            tokio::time::sleep_until(at.into()).await;
        }
        if length == 0 {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}

/// Whether a process owns the connection between two ports. On loopback, no address tells.
fn has_dialled(pid: u32, (from, to): (u16, u16)) -> bool {
    let Some(socket) = socket_between(from, to) else { return false };
    let files = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    files.flat_map(|file| fs::read_link(file.path())).any(|file| file.as_os_str() == &*socket)
}

/// The kernel's table is slow to read, and a partition asks about many connections at once.
fn socket_between(from: u16, to: u16) -> Option<String> {
    thread_local!(static TABLE: RefCell<(Instant, String)> = (Instant::now(), String::new()).into());
    let find = |table: &str| {
        let ends = format!(":{from:04X} 0100007F:{to:04X} ");
        let row = table.lines().find(|row| row.contains(&ends))?;
        Some(format!("socket:[{}]", row.split_whitespace().nth(9)?))
    };
    TABLE.with_borrow_mut(|(read_at, table)| {
        let known = find(table).filter(|_| read_at.elapsed() < BRIEFLY);
        // The kernel may skip a row while others come and go.
        known.or_else(|| {
            (0..5).find_map(|_| {
                (*table, *read_at) = (fs::read_to_string("/proc/net/tcp").unwrap(), Instant::now());
                find(table)
            })
        })
    })
}
