//! `trunkline recover`: the way out of a lost quorum.

use std::{io::Write, path::PathBuf};

use trunkline_cli::{Usage, note};
use trunkline_proto::name;

pub(crate) const HELP: &str = "\
Steps:
  1. Stop every node that is left. Choose the one with the highest revision in `status -o json`.
  2. trunkline recover --name n1 --data /var/lib/trunkline --force
  3. Start that node as before. It has a quorum by itself.
  4. Start each other node with an empty --data and --join. It gets its LIDs and NADs back.";

#[derive(clap::Args)]
pub(crate) struct Recover {
    /// The node that survives
    #[arg(long, value_parser = name::place)]
    name: String,
    /// Its data directory
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
    /// Confirm that most voters are gone for good
    #[arg(long)]
    force: bool,
}

impl Recover {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        let Self { name, data, force } = self;
        if !force {
            anyhow::bail!(Usage(format!(
                "this cuts {name} off from its cluster for good, and loses the changes that only \
                 other nodes have; if most voters can never return, add --force"
            )));
        }
        let tables = trunkline_control_plane::recover(&data, &name)?;
        let (cluster, revision) = (&tables.cluster_id, tables.revision);
        writeln!(
            std::io::stdout(),
            "{name} is the only member of cluster {cluster}, at revision {revision}"
        )?;
        note("start it as before; then start each other node with an empty --data and --join");
        Ok(())
    }
}
