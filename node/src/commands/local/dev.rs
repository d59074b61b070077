//! `dev`: a local cluster that stays up, and that later commands find by themselves.

use std::path::PathBuf;

use anyhow::{Context as _, Result, bail};
use trunkline_cli::{Context, Signals, Starting, note, user_folder};
use trunkline_key::{ClusterKey, Pass};
use trunkline_proto::{
    name::{ADMIN, ANONYMOUS},
    v1::{ApplyRequest, Change, Row, User, change, row},
};

use super::cluster::{Cluster, NODES_MAX, PORT_BASE_MAX};

#[derive(clap::Args)]
#[command(after_help = "\
The nodes listen on loopback only, and run until Ctrl-C. Any local program may call and serve with
no credential. Changing the tables takes the key, which later commands find in the saved context
(~/.config/trunkline/context.toml). The tables are kept for the next run.

Example:
  trunkline dev &
  trunkline class add upper -- tr a-z A-Z
  trunkline call upper hello")]
pub(crate) struct Dev {
    /// How many nodes to run [default: 3, or as many as last time]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=NODES_MAX.into()))]
    nodes: Option<u16>,
    /// Where to keep the key, the tables and the logs [default: ~/.local/share/trunkline/dev]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// The first node's port for clients; telnet is 23 above, HTTP 80 above, and links between nodes 100 above.
    /// 0 takes free ports
    #[arg(long, value_name = "PORT", default_value_t = 7400)]
    #[arg(value_parser = clap::value_parser!(u16).range(..=i64::from(PORT_BASE_MAX)))]
    port_base: u16,
    /// More flags for every node, such as: -- --jobs 2 --job-user "$USER"
    #[arg(last = true, value_name = "FLAG")]
    flags: Vec<String>,
}

impl Dev {
    pub(crate) async fn run(self) -> Result<()> {
        // First of all, because the next command may be running already.
        let starting = Context::starting()?;
        let mut signals = Signals::catch()?;
        let dir =
            self.dir.or_else(|| Some(user_folder("XDG_DATA_HOME", ".local/share")?.join("dev")));
        let dir = dir.context("there is no home directory; give --dir")?;
        let mut cluster = Cluster::prepare(&dir, self.nodes, self.port_base)?;
        cluster.flags = self.flags;
        let outcome = tokio::select! {
            outcome = keep(&mut cluster, starting) => outcome,
            () = signals.next() => {
                note("stopping the nodes");
                Ok(())
            }
        };
        cluster.stop(&mut signals).await;
        outcome
    }
}

/// Starts the cluster and watches over it. It returns only with an error.
async fn keep(cluster: &mut Cluster, starting: Starting) -> Result<()> {
    let fixed = cluster.plan.iter().map(|node| node.listen).filter(|listen| listen.port() != 0);
    let fixed: Vec<_> = fixed.map(|listen| listen.to_string()).collect();
    if !fixed.is_empty() {
        Context::new(fixed, cluster.key.clone()).save()?;
    }
    cluster.start().await?;
    admit_anybody(cluster).await?;
    Context::new(cluster.servers(), cluster.key.clone()).save()?;
    welcome(cluster)?;
    drop(starting);
    while !cluster.nodes.is_empty() {
        note(format!("warning: {}", cluster.death().await?));
    }
    bail!("every node has ended; their logs are in {}", cluster.dir.display())
}

/// Adds the user `anonymous`, but keeps one that has been edited since the last run.
async fn admit_anybody(cluster: &Cluster) -> Result<()> {
    let (admin, all) = (cluster.admin()?, vec!["*".into()]);
    let user = User { name: ANONYMOUS.into(), call: all.clone(), serve: all, ..User::default() };
    if admin.tables(false).await?.users.iter().all(|known| known.name != user.name) {
        let add = change::Kind::Add(Row { kind: Some(row::Kind::User(user)) });
        let changes = vec![Change { kind: Some(add) }];
        admin.apply(ApplyRequest { changes, ..ApplyRequest::default() }).await?;
    }
    Ok(())
}

/// How long the link to the console signs in.
const LINK_MS: u64 = 7 * 24 * 3_600_000;

fn welcome(cluster: &Cluster) -> Result<()> {
    note(format!(
        "The cluster is ready. Its key, tables and logs are in {}",
        cluster.dir.display()
    ));
    for node in &cluster.nodes {
        let (name, at) = (&node.name, node.addresses);
        note(format!("  {name}  server {}  http://{}  pid {}", at.listen, at.http, node.pid));
    }
    let pass = Pass { user: ADMIN.into(), expires_unix_ms: trunkline_proto::unix_ms() + LINK_MS };
    let token = ClusterKey::read(&cluster.key)?.sign(&pass, "");
    note("The console, signed in as admin:");
    note(format!("  http://{}/#token={token}", cluster.nodes[0].addresses.http));
    note("Try:");
    note("  trunkline class add upper -- tr a-z A-Z");
    note("  trunkline call upper hello");
    note(format!("  curl -d hello {}/v1/call/upper", cluster.nodes[0].addresses.http));
    if let Some(telnet) = cluster.nodes[0].addresses.telnet {
        note(format!("  telnet {} {}", telnet.ip(), telnet.port()));
    }
    note("  trunkline status");
    note(format!("Stop it with Ctrl-C, or `kill {}`.", std::process::id()));
    Ok(())
}
