//! Clusters of either system on loopback: mutual TLS between servers, plain text for clients.

use std::{
    fs::{self, File},
    net::TcpListener,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};
use trunkline_cli::Admin;
use trunkline_key::ClusterKey;
use trunkline_proto::v1::{ApplyRequest, Change, Class, Row, change, row};

use crate::{
    Settings,
    child::{Child, PATIENCE},
    role::Role,
    system::Access,
};

pub(crate) const ANY_PORT: &str = "127.0.0.1:0";

/// NATS keeps a pool of three routes to each peer, and one for its system account.
const ROUTES_PER_PEER: usize = 4;

pub(crate) struct Cluster {
    servers: Vec<Child>,
    addresses: Vec<String>,
    /// Where Trunkline's nodes serve their metrics.
    http_addresses: Vec<String>,
    /// What stands between the servers, if anything.
    links: Vec<Child>,
    // Last, so that it is removed after the servers have ended.
    dir: TempDir,
}

impl Cluster {
    fn empty() -> Result<Self> {
        let dir = TempDir::with_prefix("trunkline-bench-")?;
        let cluster = Self {
            servers: Vec::new(),
            addresses: Vec::new(),
            http_addresses: Vec::new(),
            links: Vec::new(),
            dir,
        };
        fs::write(cluster.key(), ClusterKey::generate()?)?;
        Ok(cluster)
    }

    /// Nodes `n1`, `n2` and so on, with default settings but for `flags`.
    pub(crate) async fn trunkline(
        settings: &Settings,
        size: usize,
        flags: &[&str],
    ) -> Result<Self> {
        Self::linked(settings, size, flags, None).await
    }

    /// The same, with this round trip between any two nodes.
    pub(crate) async fn distant(
        settings: &Settings,
        size: usize,
        round_trip: Duration,
    ) -> Result<Self> {
        Self::linked(settings, size, &[], Some(round_trip)).await
    }

    async fn linked(
        settings: &Settings,
        size: usize,
        flags: &[&str],
        round_trip: Option<Duration>,
    ) -> Result<Self> {
        let mut cluster = Self::empty()?;
        let mut membership = "--bootstrap".to_owned();
        for index in 0..size {
            let name = format!("n{}", index + 1);
            let mut args = vec!["node", "--name", &name, "--data", &name, "--key", "key"];
            args.extend(["--listen", ANY_PORT, "--http", ANY_PORT, &membership]);
            let nad_flags = cluster.nad_flags(round_trip).await?;
            args.extend(nad_flags.iter().map(String::as_str));
            cluster.start(settings.trunkline()?, &[&args, flags].concat())?;
            let ready = cluster.servers[index].line(PATIENCE).await;
            let ready = ready.with_context(|| cluster.trouble(index))?;
            let address = |key| {
                let found = ready.split(' ').find_map(|word| word.strip_prefix(key));
                found.with_context(|| format!("{name} printed {ready:?}, with no {key}"))
            };
            cluster.addresses.push(address("listen=")?.into());
            cluster.http_addresses.push(address("http=")?.into());
            if index == 0 {
                membership = format!("--join={}", address("nad=")?);
            }
        }
        let admin = cluster.admin()?;
        let linked = until(async || {
            let nodes = admin.status(false).await?.nodes;
            Ok(nodes.iter().filter(|node| node.up && node.trunks.len() + 1 == size).count() == size)
        });
        linked.await.context("the nodes did not all find each other")?;
        Ok(cluster)
    }

    /// How a new node listens for the others: directly, or behind a proxy that delays them.
    async fn nad_flags(&mut self, round_trip: Option<Duration>) -> Result<Vec<String>> {
        let Some(round_trip) = round_trip else { return Ok(vec![format!("--nad={ANY_PORT}")]) };
        let nad = free_addresses(1)?.remove(0);
        let (link, address) =
            Child::ready(&Role::Delay { to: nad.clone(), delay: round_trip / 2 }).await?;
        self.links.push(link);
        Ok(vec![format!("--nad={nad}"), format!("--advertise={address}")])
    }

    /// Three servers with default settings, but for those of JetStream, if that is wanted.
    pub(crate) async fn nats(settings: &Settings, jetstream: Option<&str>) -> Result<Self> {
        let mut cluster = Self::empty()?;
        let (dir, key) = (cluster.dir.path().to_owned(), ClusterKey::read(cluster.key())?);
        let identity = key.certify("nats", &["127.0.0.1".into()])?;
        fs::write(dir.join("ca.pem"), key.authorities()?)?;
        fs::write(dir.join("cert.pem"), identity.certificate)?;
        fs::write(dir.join("key.pem"), identity.private_key)?;

        // JetStream wants every route named beforehand, so the ports are chosen here.
        let addresses = free_addresses(9)?;
        let (clients, routes, monitors) = (&addresses[..3], &addresses[3..6], &addresses[6..]);
        let urls: Vec<_> = routes.iter().map(|route| format!("nats://{route}")).collect();
        let (enabled, storage) = (jetstream.is_some(), jetstream.unwrap_or_default());
        for index in 0..3 {
            let (client, route, monitor) = (&clients[index], &routes[index], &monitors[index]);
            let config = format!(
                r#"server_name: s{index}
                listen: "{client}"
                http: "{monitor}"
                jetstream {{ enabled: {enabled}, store_dir: "s{index}" {storage} }}
                cluster {{
                    name: bench
                    listen: "{route}"
                    routes: {urls:?}
                    tls {{ cert_file: "cert.pem", key_file: "key.pem", ca_file: "ca.pem", verify: true }}
                }}"#
            );
            let file = format!("s{index}.conf");
            fs::write(dir.join(&file), config)?;
            cluster.start(settings.nats_server.clone(), &["--config", &file])?;
        }
        cluster.addresses = clients.into();
        for (index, monitor) in monitors.iter().enumerate() {
            let linked = until(async || {
                cluster.servers[index].resident_megabytes()?;
                Ok(count_routes(monitor).await.is_ok_and(|routes| routes == 2 * ROUTES_PER_PEER))
            });
            linked.await.with_context(|| cluster.trouble(index))?;
        }
        Ok(cluster)
    }

    fn start(&mut self, program: PathBuf, args: &[&str]) -> Result<()> {
        // The server runs in the cluster's folder. A bare name is left to the search path.
        let is_bare = program.components().count() == 1;
        let program = if is_bare { program } else { std::path::absolute(program)? };
        let args = args.iter().map(|&arg| arg.into()).collect();
        let mut command = Role::Server { program, args }.command()?;
        command.current_dir(self.dir.path()).stderr(File::create(self.log(self.servers.len()))?);
        self.servers.push(Child::spawn(&mut command)?);
        Ok(())
    }

    fn key(&self) -> PathBuf {
        self.dir.path().join("key")
    }

    fn log(&self, index: usize) -> PathBuf {
        self.dir.path().join(format!("{index}.log"))
    }

    fn trouble(&self, index: usize) -> String {
        let log = fs::read_to_string(self.log(index)).unwrap_or_default();
        let last = log.lines().next_back().unwrap_or("nothing");
        format!("server {} did not start, and last logged {last:?}", index + 1)
    }

    pub(crate) fn access(&self, index: usize) -> Access {
        Access { server: self.addresses[index].clone(), key: self.key() }
    }

    /// Every server, for a client that moves.
    pub(crate) fn access_to_all(&self) -> Access {
        Access { server: self.addresses.join(","), key: self.key() }
    }

    /// `kill -9`. The others keep their numbers only if it was the last.
    pub(crate) fn kill(&mut self, index: usize) {
        self.servers.remove(index);
        self.http_addresses.remove(index);
    }

    pub(crate) fn servers(&self) -> &[Child] {
        &self.servers
    }

    /// Of all the servers together.
    pub(crate) fn cpu_seconds(&self) -> Result<f64> {
        self.servers.iter().map(Child::cpu_seconds).sum()
    }

    /// The CPU time that all the nodes have spent with their switches locked.
    pub(crate) async fn locked_seconds(&self) -> Result<f64> {
        let mut sum = 0.0;
        for address in &self.http_addresses {
            let page = get(address, "/metrics").await?;
            let mut lines = page.lines();
            let value = lines.find_map(|line| line.strip_prefix("trunkline_switch_seconds_total "));
            // An earlier release, which may be measured for comparison, does not count it.
            sum += value.map_or(Ok(f64::NAN), str::parse)?;
        }
        Ok(sum)
    }

    /// Of the largest server.
    pub(crate) fn resident_megabytes(&self) -> Result<f64> {
        self.servers.iter().try_fold(0.0, |most, server| Ok(server.resident_megabytes()?.max(most)))
    }

    pub(crate) fn admin(&self) -> Result<Admin> {
        self.access(0).options().map(Admin::new)
    }

    /// Adds rows to a Trunkline cluster's class table.
    pub(crate) async fn add_classes(&self, classes: impl Iterator<Item = Class>) -> Result<()> {
        let put = |class| change::Kind::Put(Row { kind: Some(row::Kind::Class(class)) });
        let changes: Vec<_> = classes.map(|class| Change { kind: Some(put(class)) }).collect();
        let admin = self.admin()?;
        for changes in changes.chunks(1000) {
            admin.apply(ApplyRequest { changes: changes.into(), ..Default::default() }).await?;
        }
        Ok(())
    }
}

fn free_addresses(count: usize) -> Result<Vec<String>> {
    let held = (0..count).map(|_| TcpListener::bind(ANY_PORT)).collect::<Result<Vec<_>, _>>()?;
    held.iter().map(|listener| Ok(listener.local_addr()?.to_string())).collect()
}

async fn get(address: &str, path: &str) -> Result<String> {
    let (mut socket, mut answer) = (TcpStream::connect(address).await?, String::new());
    socket.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).await?;
    timeout(Duration::from_secs(2), socket.read_to_string(&mut answer)).await??;
    Ok(answer.split_once("\r\n\r\n").context("the answer has no body")?.1.into())
}

async fn count_routes(monitor: &str) -> Result<usize> {
    let routes: serde_json::Value = serde_json::from_str(&get(monitor, "/routez").await?)?;
    Ok(routes["routes"].as_array().map_or(0, Vec::len))
}

pub(crate) async fn until(condition: impl AsyncFn() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !condition().await? {
        if began.elapsed() > PATIENCE {
            bail!("gave up after {PATIENCE:?}");
        }
        sleep(Duration::from_millis(10)).await;
    }
    Ok(())
}
