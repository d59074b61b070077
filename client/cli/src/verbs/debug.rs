//! `debug`: the debugger of one process. The node reads the orders; this only carries them.

use std::io::{IsTerminal, Write, stderr, stdin};

use anyhow::Result;
use tokio::io::AsyncBufReadExt;
use trunkline_proto::{
    name::SpecificName,
    v1::{DebugRequest, DebugResponse},
};

use crate::{
    Admin, Connect, Signals,
    admin::Refusal,
    input,
    output::{self, note, one_line},
};

#[derive(clap::Args)]
pub struct Debug {
    /// The process's name, as `trunkline ps --all` lists it
    process: SpecificName,
    /// Orders, such as STATUS or TRACE(50) [default: read them from standard input]
    orders: Vec<String>,
    #[command(flatten)]
    connect: Connect,
}

struct Console {
    admin: Admin,
    process: String,
    /// How far the live log has been printed, while it is on.
    log_position: Option<u64>,
}

impl Debug {
    pub(crate) async fn run(self) -> Result<()> {
        let (admin, process) = (self.connect.admin().await?, self.process.to_string());
        let mut console = Console { admin, process, log_position: None };
        let was_logging = console.ask("", None).await?.logging;
        let mut signals = Signals::catch()?;
        let work = async {
            if self.orders.is_empty() {
                return console.converse().await;
            }
            let orders = self.orders.join(" ");
            let follows =
                orders.split([' ', ',', ';']).any(|order| order.eq_ignore_ascii_case("log"));
            let left = console.give(&orders).await?;
            while follows && !left && console.log_position.is_some() {
                console.give("").await?;
            }
            Ok(left)
        };
        let left = tokio::select! {
            left = work => left,
            () = signals.next() => Ok(false),
        };
        // CONTINUE leaves things as they are. Otherwise a log goes off with its only reader.
        if console.log_position.is_some() && !was_logging && !matches!(left, Ok(true)) {
            _ = console.ask("NOLOG", None).await;
        }
        left.map(drop)
    }
}

impl Console {
    async fn ask(&self, orders: &str, log_after: Option<u64>) -> Result<DebugResponse> {
        let request =
            DebugRequest { process: self.process.clone(), orders: orders.into(), log_after };
        self.admin.debug(&request).await
    }

    async fn print(&mut self, answer: &DebugResponse) -> Result<()> {
        self.log_position = answer.logging.then_some(answer.log_position);
        output::write(answer.lines.iter().map(|line| one_line(line) + "\n").collect::<String>())
            .await
    }

    /// Gives orders and prints the result. Says whether they included CONTINUE.
    async fn give(&mut self, orders: &str) -> Result<bool> {
        let answer = self.ask(orders, self.log_position).await?;
        self.print(&answer).await?;
        Ok(answer.leave)
    }

    async fn converse(&mut self) -> Result<bool> {
        let (mut lines, at_terminal) = (input::stdin().lines(), stdin().is_terminal());
        if at_terminal {
            note(format!("debugging {}; HELP lists the orders, and Ctrl-D leaves", self.process));
        }
        loop {
            if at_terminal {
                _ = write!(stderr(), "debug> ");
            }
            let line = loop {
                tokio::select! {
                    line = lines.next_line() => break line?,
                    events = self.ask("", self.log_position), if self.log_position.is_some() => {
                        self.print(&events?).await?;
                    }
                }
            };
            let Some(line) = line else { return Ok(false) };
            match self.give(&line).await {
                Ok(false) => {}
                Err(error) if at_terminal && error.is::<Refusal>() => {
                    note(format!("error: {error}"))
                }
                done => return done,
            }
        }
    }
}
