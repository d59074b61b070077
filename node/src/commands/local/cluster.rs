//! A cluster in one directory: its key, and for each node a data directory and a log.

use std::{
    fs::{self, File, TryLockError},
    io::Write,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures_util::future::{join_all, select_all, try_join_all};
use nix::sys::signal::Signal;
use tokio::time::{Instant, sleep, timeout};
use trunkline_cli::{Admin, Signals, Usage};
use trunkline_client::Options;
use trunkline_key::ClusterKey;

use super::process::{Addresses, Group, Node, trunkline};

/// A node's HTTP, telnet and trunk ports lie this far above its client port.
const HTTP_OFFSET: u16 = 80;
const TELNET_OFFSET: u16 = 23;
const NAD_OFFSET: u16 = 100;
/// With more, the HTTP ports would run into the trunk ports.
pub(super) const NODES_MAX: u16 = NAD_OFFSET - HTTP_OFFSET;
pub(super) const PORT_BASE_MAX: u16 = u16::MAX - NAD_OFFSET - NODES_MAX;

const SETTLE_WITHIN: Duration = Duration::from_secs(30);
const STOP_WITHIN: Duration = Duration::from_secs(15);

pub(super) struct Cluster {
    pub(super) dir: PathBuf,
    pub(super) key: PathBuf,
    /// Those that are running.
    pub(super) nodes: Vec<Node>,
    /// Where each node is to listen. Port 0 is any free one.
    pub(super) plan: Vec<Addresses>,
    /// They are given to every node.
    pub(super) flags: Vec<String>,
    group: Group,
    _lock: File,
}

fn name(index: u16) -> String {
    format!("n{}", index + 1)
}

impl Cluster {
    /// Takes the directory and checks the ports, but starts no node. By default there are as
    /// many nodes as last time, or three.
    pub(super) fn prepare(dir: &Path, nodes: Option<u16>, port_base: u16) -> Result<Self> {
        let dir = std::path::absolute(dir)?;
        let lock = lock(&dir)?;
        let before = (0..NODES_MAX).rfind(|&index| dir.join(name(index)).exists());
        let before = before.map(|last| last + 1);
        let count = nodes.or(before).unwrap_or(3);
        if let Some(before) = before.filter(|&before| count < before) {
            bail!(Usage(format!(
                "{} holds a cluster of {before} nodes; leave out --nodes, or start a new cluster \
                 with another --dir",
                dir.display()
            )));
        }
        let plan = (0..count).map(|index| plan(&dir, index, port_base)).collect::<Result<_>>()?;
        let key = dir.join("cluster.key");
        if !key.exists() {
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(&key)?;
            writeln!(file, "{}", ClusterKey::generate()?)?;
        }
        ClusterKey::read(&key)?;
        Ok(Self {
            dir,
            key,
            nodes: Vec::new(),
            plan,
            flags: Vec::new(),
            group: Group::new()?,
            _lock: lock,
        })
    }

    /// Starts the nodes, and waits until they have a leader and all reach each other.
    pub(super) async fn start(&mut self) -> Result<()> {
        let founding = !self.dir.join(name(1)).exists();
        for (index, addresses) in (0..).zip(self.plan.clone()) {
            let mut command = trunkline()?;
            command.args(["node", "--key"]).arg(&self.key).args(&self.flags);
            if index == 0 {
                command.arg("--bootstrap");
            }
            // The stored addresses are out of date if the ports have changed since last time.
            let peers = if founding { &self.plan[..index.min(1).into()] } else { &self.plan };
            let peers = peers.iter().map(|peer| peer.nad);
            for peer in peers.filter(|&peer| peer != addresses.nad && peer.port() != 0) {
                command.arg("--join").arg(peer.to_string());
            }
            let mut node = Node::spawn(command, name(index), addresses, &self.dir, &self.group)?;
            if founding && index == 0 {
                node.ready().await?;
                self.plan[0] = node.addresses;
            }
            self.nodes.push(node);
        }
        try_join_all(self.nodes.iter_mut().map(Node::ready)).await?;
        for node in &self.nodes {
            let port = node.addresses.nad.port().to_string();
            tokio::fs::write(nad_port_file(&self.dir, &node.name), port).await?;
        }
        self.leader().await.map(drop)
    }

    /// The running nodes' addresses for clients.
    pub(super) fn servers(&self) -> Vec<String> {
        self.nodes.iter().map(|node| node.addresses.listen.to_string()).collect()
    }

    /// How to reach the running nodes as admin, starting with the one at `first`.
    pub(super) fn options(&self, first: usize) -> Result<Options> {
        let mut servers = self.servers();
        servers.rotate_left(first);
        Ok(Options::new(servers.join(",")).key_file(&self.key)?)
    }

    pub(super) fn admin(&self) -> Result<Admin> {
        self.options(0).map(Admin::new)
    }

    /// Waits until the running nodes reach each other and one of them leads, and gives its index.
    pub(super) async fn leader(&self) -> Result<usize> {
        let (admin, began) = (self.admin()?, Instant::now());
        while began.elapsed() < SETTLE_WITHIN {
            let status = admin.status(false).await?;
            let linked =
                status.nodes.iter().filter(|n| n.up && n.trunks.len() + 1 >= self.nodes.len());
            let leader = self.nodes.iter().position(|node| node.name == status.leader);
            if let Some(leader) = leader.filter(|_| linked.count() >= self.nodes.len()) {
                return Ok(leader);
            }
            sleep(Duration::from_millis(20)).await;
        }
        bail!("the nodes did not all find each other; their logs are in {}", self.dir.display())
    }

    /// Waits for a node to die, and says how it did. At least one must be running.
    pub(super) async fn death(&mut self) -> Result<String> {
        let exits = self.nodes.iter_mut().map(|node| Box::pin(node.exit()));
        let (status, index, _) = select_all(exits).await;
        Ok(self.nodes.remove(index).trouble(&format!("has ended ({})", status?)).await)
    }

    /// Asks the nodes to stop, and kills those that are slow to, or all at the next signal.
    pub(super) async fn stop(mut self, signals: &mut Signals) {
        self.nodes.iter().for_each(|node| node.signal(Signal::SIGTERM));
        tokio::select! {
            _ = timeout(STOP_WITHIN, join_all(self.nodes.iter_mut().map(Node::exit))) => {}
            () = signals.next() => {}
        }
        self.nodes.iter().for_each(|node| node.signal(Signal::SIGKILL));
        join_all(self.nodes.iter_mut().map(Node::exit)).await;
        self.group.end().await;
    }
}

fn lock(dir: &Path) -> Result<File> {
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(dir);
    let file = made.and_then(|()| File::create(dir.join("dev.lock")));
    let file = file.map_err(|error| {
        Usage(format!("cannot use {}: {error}; choose another --dir", dir.display()))
    })?;
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => bail!(
            "`trunkline dev` is already running in {}; use that cluster (try `trunkline status`), \
             stop it, or start another with --dir and --port-base",
            dir.display()
        ),
        locked => locked.map(|()| file).with_context(|| format!("cannot lock {}", dir.display())),
    }
}

/// Nodes that restart on free ports need some address at which to find each other.
fn nad_port_file(dir: &Path, node: &str) -> PathBuf {
    dir.join(format!("{node}.port"))
}

fn plan(dir: &Path, index: u16, base: u16) -> Result<Addresses> {
    let at = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    if base == 0 {
        let last = fs::read_to_string(nad_port_file(dir, &name(index))).ok();
        let last = last.and_then(|port| port.parse().ok()).map(at);
        let nad = last.filter(|nad| TcpListener::bind(nad).is_ok()).unwrap_or(at(0));
        return Ok(Addresses {
            listen: at(0),
            http: at(0),
            nad,
            telnet: (index == 0).then(|| at(0)),
        });
    }
    let free = |offset| {
        let address = at(base + offset + index);
        TcpListener::bind(address).map(|_| address).map_err(|error| {
            anyhow::anyhow!(
                "cannot listen on {address}: {error}; stop the program that has the port, or \
                 choose other ports with --port-base (0 takes free ones)"
            )
        })
    };
    Ok(Addresses {
        listen: free(0)?,
        http: free(HTTP_OFFSET)?,
        nad: free(NAD_OFFSET)?,
        telnet: (index == 0).then(|| free(TELNET_OFFSET)).transpose()?,
    })
}
