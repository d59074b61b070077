//! `member`: who is in the cluster, who votes, and who leads.

use anyhow::Result;
use clap::{Args, Subcommand};
use serde_json::json;
use trunkline_proto::{
    name,
    v1::{MemberChange, Pid, Row, row::Kind},
};

use super::{inspect, rows, tables::show};
use crate::{
    Admin, Connect,
    output::{self, Format, Table, note},
};

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Members {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Subcommand)]
enum Verb {
    /// List the members, and the nodes that are awaited; it needs no quorum
    #[command(visible_alias = "ls")]
    List(Format),
    /// Declare a node that has not joined yet, so that LIDs, NADs and classes may name it
    ///
    /// No node needs this in order to join: start it with --join.
    Add(Named),
    /// Remove a node, with its NADs; if it is running, it drains and exits
    #[command(alias = "remove")]
    Rm(Named),
    /// Make a learner a voter
    Promote(Named),
    /// Make a voter a learner, until it is promoted
    Demote(Named),
    /// Hand the leadership to a voter, and print its name
    #[command(aliases = ["transfer-leader", "move-leader", "leader"])]
    Transfer {
        /// The next leader [default: any other voter that answers]
        #[arg(value_parser = name::place)]
        node: Option<String>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
struct Named {
    /// Its name
    #[arg(value_parser = name::place)]
    node: String,
    #[command(flatten)]
    format: Format,
}

impl Members {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = self.connect.admin().await?;
        let (Named { node, format }, change) = match self.verb {
            Verb::List(format) => return list(&admin, &format).await,
            Verb::Add(Named { node, format }) => {
                let row = Row { kind: Some(Kind::Pid(Pid { name: node })) };
                show(&rows::add(&admin, row, true).await?, false, &format).await?;
                note("it becomes a member when it is started with --join");
                return Ok(());
            }
            Verb::Transfer { node, format } => {
                let leader = admin.transfer_leader(node.unwrap_or_default()).await?;
                let object = json!({ "leader": leader });
                return output::line(if format.is_json() { format!("{object:#}") } else { leader })
                    .await;
            }
            Verb::Rm(named) => (named, MemberChange::Remove),
            Verb::Promote(named) => (named, MemberChange::Promote),
            Verb::Demote(named) => (named, MemberChange::Demote),
        };
        show(&admin.change_member(node, change).await?, false, &format).await
    }
}

async fn list(admin: &Admin, format: &Format) -> Result<()> {
    let (tables, status) = (admin.tables(true).await?, admin.status(false).await?);
    let addresses = |node: &str| {
        let nads = tables.nads.iter().filter(|nad| nad.node == node && !nad.address.is_empty());
        nads.map(|nad| nad.address.as_str()).collect::<Vec<_>>()
    };
    let members = tables.nodes.iter().filter_map(|row| {
        let node = status.nodes.iter().find(|node| node.name == row.name)?;
        Some((&row.name, Some(row), inspect::node_state(node), inspect::role(node, &status)))
    });
    let awaited = tables.pids.iter().filter(|pid| tables.nodes.iter().all(|n| n.name != pid.name));
    let awaited = awaited.map(|pid| (&pid.name, None, "awaited", "none"));
    let (mut objects, mut lines) = (Vec::new(), Vec::new());
    for (name, row, state, role) in members.chain(awaited) {
        let (raft_id, demoted) = (row.map(|row| row.raft_id), row.is_some_and(|row| row.demoted));
        objects.push(json!({
            "name": name,
            "state": state,
            "role": role,
            "voter": row.is_some_and(|row| row.voter),
            "demoted": demoted,
            "raft_id": raft_id,
            "addresses": addresses(name),
        }));
        let role = if demoted { format!("{role}(demoted)") } else { role.into() };
        let raft_id = raft_id.map(|id| id.to_string()).unwrap_or_default();
        lines.push([name.clone(), state.into(), role, raft_id, addresses(name).join(",")]);
    }
    let table = Table::new(["NAME", "STATE", "ROLE", "RAFT-ID", "NADS"], lines);
    format.list(objects, table, "no members").await
}
