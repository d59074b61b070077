//! The flags of `trunkline node`.

mod jobs;
pub(crate) mod layers;

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use trunkline_cli::Usage;
use trunkline_proto::name;
use trunkline_switch::{Amount, Limits};

use crate::base::telemetry::{LogFormat, Telemetry};

pub(crate) const EXAMPLES: &str = "\
Examples:
  trunkline node --name n1 --data n1 --key cluster.key --bootstrap
  trunkline node --name n2 --data n2 --key cluster.key --join 127.0.0.1:7500 \\
      --listen 127.0.0.1:7401 --nad 127.0.0.1:7501 --http 127.0.0.1:7481

Repeat the same command to restart a node. SIGTERM drains it, and a second signal stops it at once.

A flag beats its variable, such as TRUNKLINE_MAX_BODY, which beats the --config file:
  name = \"n2\"
  data = \"/var/lib/trunkline\"
  key = \"cluster.key\"
  join = [\"n1.example:7500\", \"n3.example:7500\"]
  max-body = \"16MiB\"";

#[derive(Debug, clap::Args)]
pub(crate) struct Settings {
    /// A TOML file of settings, under the names of these flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// This node's name, unique in the cluster
    #[arg(long, value_parser = name::place)]
    pub(crate) name: String,
    /// Where the node keeps its tables, journal, files and jobs
    #[arg(long, value_name = "DIR")]
    pub(crate) data: PathBuf,
    /// The file with the cluster key, from `trunkline keygen`
    #[arg(long, value_name = "FILE")]
    pub(crate) key: Option<PathBuf>,
    /// Found a new cluster, if DIR is empty and no --join node has one
    #[arg(long)]
    pub(crate) bootstrap: bool,
    /// The --nad addresses of nodes to join
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = address)]
    pub(crate) join: Vec<String>,
    /// Where programs and the command connect (gRPC)
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7400", value_parser = address)]
    pub(crate) listen: String,
    /// Where other nodes connect; repeat it for several networks
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7500", value_parser = address)]
    pub(crate) nad: Vec<String>,
    /// What other nodes dial, one for each --nad, if it differs
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub(crate) advertise: Vec<String>,
    /// Where to serve the console, HTTP calls, /metrics, /healthz and /readyz
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7480", value_parser = address)]
    pub(crate) http: String,
    /// Where terminals connect, with telnet or a plain socket; beyond loopback, within TLS
    #[arg(long, value_name = "ADDR", value_parser = address)]
    pub(crate) telnet: Vec<String>,
    /// A name or address by which clients know this node, for its certificate and for HTTP's Host
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = host)]
    hostname: Vec<String>,
    /// The site's own certificate chain, in PEM, for clients that do not trust `trunkline ca`
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// Its private key, in PEM. Both files, and --key, are read again when they change
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Never start a command from the class table on this node
    #[arg(long)]
    no_launch: bool,
    /// Use no TLS and no credentials: whoever can connect is the admin
    #[arg(long)]
    pub(crate) insecure: bool,
    /// How long work in hand may take to finish when the node drains
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "20s")]
    pub(crate) drain_timeout: Duration,
    /// Keep the cluster from rising above this level, so that an upgrade can still be rolled back
    #[arg(long, value_name = "N", default_value_t = trunkline_proto::level::LEVEL)]
    pub(crate) max_level: u32,
    /// How much to log: error, warn, info, debug or trace, or a filter such as trunkline=info,h2=debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = Telemetry::check_log_level)]
    pub(crate) log: String,
    /// Log lines for people, or a JSON object a line
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: LogFormat,
    /// Sends a second that the node traces by itself; those that callers trace, and failures, come on top [default: 10]
    #[arg(long, value_name = "N")]
    pub(crate) trace_rate: Option<u32>,
    /// Threads that switch messages [default: half the cores, at most 4]
    #[arg(long, value_name = "N")]
    threads: Option<NonZeroUsize>,
    #[command(flatten)]
    jobs: jobs::JobFlags,
    #[command(flatten)]
    limits: LimitFlags,
    /// Raft entries between snapshots of the tables
    #[arg(long, value_name = "N", hide = true, default_value_t = trunkline_control_plane::SNAPSHOT_EVERY)]
    pub(crate) snapshot_every: u64,
    /// Raft's unit of time; a longer one keeps a starved machine from causing elections
    #[arg(long, value_name = "TIME", hide = true, value_parser = time, default_value = format!("{:?}", trunkline_control_plane::TICK))]
    pub(crate) raft_tick: Duration,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitFlags {
    /// Memory for messages and connections; past it, new ones are refused
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = show(Limits::default().memory_bytes))]
    memory: usize,
    /// The largest message body
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = show(Limits::default().body_bytes))]
    max_body: usize,
    /// N1: sends that one process may have pending; its next one waits
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().pending.count)]
    max_pending: usize,
    /// N1 in bytes; never more than an eighth of --memory
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = show(Limits::default().pending.bytes))]
    max_pending_bytes: usize,
    /// N2: messages in one process's inbox; further ones are held at their senders' nodes
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().inbox.count)]
    max_inbox: usize,
    /// N2 in bytes; never more than an eighth of --memory
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = show(Limits::default().inbox.bytes))]
    max_inbox_bytes: usize,
    /// N3: messages that this node holds for one class or process; the next is refused
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().held.count)]
    max_held: usize,
    /// N3 in bytes; never more than a quarter of --memory
    #[arg(long, value_name = "SIZE", value_parser = size, default_value = show(Limits::default().held.bytes))]
    max_held_bytes: usize,
    /// Pending sends of all processes
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().sends)]
    max_sends: usize,
    /// Attached processes, clients included
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().attached)]
    max_attached: usize,
    /// Sockets of clients; never more than half the limit on open files
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 4096)]
    max_clients: usize,
    /// Streams and requests of clients
    #[arg(long, value_name = "N", value_parser = count, default_value_t = 16_384)]
    max_streams: usize,
    /// How much of --memory, and of the four limits above, one user who is no admin may have
    #[arg(long, value_name = "PERCENT", value_parser = percent, default_value_t = Limits::default().user_percent)]
    user_share: usize,
    /// How long a new socket has to finish its handshake and show a credential
    #[arg(long, value_name = "TIME", value_parser = time, default_value = "10s")]
    handshake_timeout: Duration,
    /// Connections of one process
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().connections)]
    max_connections: usize,
    /// Processes that this node starts, over all classes
    #[arg(long, value_name = "N", value_parser = count, default_value_t = Limits::default().launches)]
    max_processes: usize,
    /// How long another node may be out of reach before its work is given up
    #[arg(long, value_name = "TIME", value_parser = time, default_value = format!("{:?}", Limits::default().dead_after))]
    dead_after: Duration,
    /// How long a connection may carry nothing before its ends are told
    #[arg(long, value_name = "TIME", value_parser = time, default_value = format!("{:?}", Limits::default().inactive_after))]
    inactive_after: Duration,
}

/// The limits on sockets and streams.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Capacity {
    pub(crate) clients: usize,
    pub(crate) streams: usize,
    /// Sockets of one listener that have shown no credential yet.
    pub(crate) unauthenticated: usize,
    pub(crate) handshake_timeout: Duration,
    /// Each takes three sockets: its own, and both ends of its user's client.
    pub(crate) terminals: usize,
}

/// Raises the limit on open files as far as is allowed and useful, and gives it.
pub(crate) fn open_files() -> usize {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(1 << 16).max(soft), hard);
    }
    getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft.min(1 << 30) as usize)
}

/// gRPC gives a message's length in 32 bits, and a body must fit one with room to spare.
const LARGEST_BODY: usize = 1 << 30;

/// Any less, and a few late heartbeats would end a healthy trunk.
const SHORTEST_DEAD_TIME: Duration = Duration::from_secs(2);

impl Settings {
    pub(crate) fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.map_or((cores / 2).clamp(1, 4), usize::from)
    }

    /// Clients get half of the open `files`, and each listener's unauthenticated sockets a sixteenth. With a
    /// quarter for started processes, that leaves some for Raft, which cannot do without.
    pub(crate) fn capacity(&self, files: usize) -> Capacity {
        let flags = &self.limits;
        Capacity {
            clients: flags.max_clients.min(files / 2),
            streams: flags.max_streams,
            unauthenticated: (files / 16).clamp(4, 512),
            terminals: (files / 32).min(1024),
            handshake_timeout: flags.handshake_timeout,
        }
    }

    pub(crate) fn jobs(&self) -> Result<trunkline_services::JobSettings, Usage> {
        self.jobs.settings(self.no_launch)
    }

    pub(crate) fn site_certificate(&self) -> Result<Option<[PathBuf; 2]>, Usage> {
        match (&self.tls_cert, &self.tls_key) {
            (Some(chain), Some(key)) => Ok(Some([chain.clone(), key.clone()])),
            (None, None) => Ok(None),
            _ => Err(Usage("--tls-cert and --tls-key go together; give both, or neither".into())),
        }
    }

    /// The names and addresses by which clients may know the node.
    pub(crate) fn hosts(&self) -> Vec<String> {
        let addresses =
            [&self.listen, &self.http].into_iter().chain(&self.nad).chain(&self.advertise);
        let given = addresses.filter_map(|address| Some(address.rsplit_once(':')?.0.into()));
        let machine = nix::unistd::gethostname().ok().and_then(|name| name.into_string().ok());
        let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| {
            let address = interface.address?;
            let v4 = address.as_sockaddr_in().map(|address| address.ip().to_string());
            v4.or(address.as_sockaddr_in6().map(|address| address.ip().to_string()))
        });
        let usual = ["localhost", "127.0.0.1", "::1", &self.name].map(String::from);
        let all = given.chain(machine).chain(interfaces).chain(usual).chain(self.hostname.clone());
        let all: std::collections::BTreeSet<_> = all.filter_map(|name| host(&name).ok()).collect();
        all.into_iter().collect()
    }

    /// The limits, if they make sense together. `files` may be open at once.
    pub(crate) fn limits(&self, files: usize) -> Result<Limits, Usage> {
        let flags = &self.limits;
        if flags.max_body > LARGEST_BODY.min(flags.memory / 2) {
            return Err(Usage(format!(
                "--max-body ({}) may be at most 1 GiB, and half of --memory ({}); change either",
                show(flags.max_body),
                show(flags.memory)
            )));
        }
        if flags.dead_after < SHORTEST_DEAD_TIME {
            return Err(Usage(format!("--dead-after must be {SHORTEST_DEAD_TIME:?} or more")));
        }
        Ok(Limits {
            body_bytes: flags.max_body,
            pending: Amount { count: flags.max_pending, bytes: flags.max_pending_bytes },
            inbox: Amount { count: flags.max_inbox, bytes: flags.max_inbox_bytes },
            held: Amount { count: flags.max_held, bytes: flags.max_held_bytes },
            memory_bytes: flags.memory,
            sends: flags.max_sends,
            attached: flags.max_attached,
            user_percent: flags.user_share,
            connections: flags.max_connections,
            launches: if self.no_launch { 0 } else { flags.max_processes.min(files / 32) },
            dead_after: flags.dead_after,
            inactive_after: flags.inactive_after,
        })
    }
}

fn address(text: &str) -> Result<String, String> {
    let text = text.trim();
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    match text.parse::<tonic::codegen::http::uri::Authority>() {
        Ok(authority) if has_port && !authority.host().is_empty() => Ok(text.into()),
        _ => Err("write it as host:port, such as 127.0.0.1:7500 or [::1]:7500".into()),
    }
}

fn host(text: &str) -> Result<String, String> {
    let name = text.trim().trim_matches(['[', ']']).to_ascii_lowercase();
    match tokio_rustls::rustls::pki_types::ServerName::try_from(name.as_str()) {
        Ok(_) => Ok(name),
        Err(_) => Err("write a name or an address, with no port, such as n1.example".into()),
    }
}

fn percent(text: &str) -> Result<usize, String> {
    let share = text.trim_end_matches('%').parse().ok().filter(|share| (1..=100).contains(share));
    share.ok_or_else(|| "write a number from 1 to 100".into())
}

fn size(text: &str) -> Result<usize, String> {
    let bytes = text.parse::<ByteSize>().ok().and_then(|size| usize::try_from(size.0).ok());
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| "write a size such as 64KiB or 8MiB".into())
}

fn show(bytes: usize) -> String {
    ByteSize(bytes as u64).to_string().replace(".0 ", "")
}

fn count(text: &str) -> Result<usize, String> {
    text.parse::<NonZeroUsize>().map(usize::from).map_err(|_| "write a number above 0".into())
}

fn time(text: &str) -> Result<Duration, String> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && *time <= YEAR);
    time.ok_or_else(|| "write a time of up to a year, such as 500ms, 30s or 10m".into())
}
