//! `station` and `trancode`: terminals, and the codes that they type.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use serde_json::{Value, json};
use trunkline_proto::{
    name,
    v1::{
        LevelRange, Station, StationAction, StationRequest, StationStatus, Table, Trancode,
        row::Kind,
    },
};

use super::{
    inspect::warn_of,
    rows::{self, Action, NewRow},
};
use crate::{
    Admin, Connect,
    output::{self, one_line},
    tables::{self, Shown},
};

#[derive(Args)]
#[command(arg_required_else_help = true)]
pub struct Stations {
    #[command(subcommand)]
    verb: Verb,
    #[command(flatten)]
    connect: Connect,
}

#[derive(Subcommand)]
enum Verb {
    #[command(flatten)]
    Row(Action<NewStation>),
    /// Show a message at stations, and print which took it
    Send {
        /// Names or numbers, separated by commas; * stands for any run of characters
        #[arg(value_name = "STATION,...")]
        stations: String,
        text: String,
    },
    /// Show a message at every station that takes broadcasts
    Broadcast { text: String },
}

impl Stations {
    pub(crate) async fn run(self) -> Result<()> {
        let (action, stations, text) = match self.verb {
            Verb::Row(action) => return rows::act(self.connect.admin().await?, action).await,
            Verb::Send { stations, text } => (StationAction::Send, stations, text),
            Verb::Broadcast { text } => (StationAction::Broadcast, "*".into(), text),
        };
        let stations =
            Vec::from_iter(stations.split(',').map(|name| name.trim().to_ascii_lowercase()));
        let request =
            StationRequest { action: action.into(), stations, text, ..Default::default() };
        let answers = self.connect.client().await?.ask_gateways("", &request).await?;
        warn_of(&answers.unreachable, "stations");
        let reached = Vec::from_iter(answers.items.iter().flat_map(|answer| &answer.stations));
        output::write(
            reached.iter().map(|station| one_line(&station.name) + "\n").collect::<String>(),
        )
        .await?;
        let is_reached = |name: &str| {
            name.contains('*')
                || reached
                    .iter()
                    .any(|station| station.name == name || station.number.to_string() == name)
        };
        match request.stations.iter().find(|name| !is_reached(name)) {
            Some(name) => bail!("no station {name:?} is connected; see `trunkline station list`"),
            None => Ok(()),
        }
    }
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  trunkline station add desk1 --number 1                 a terminal says so, with @STN desk1
  trunkline station add scale --address 10.0.0.7 --plain --exempt --user devices")]
pub(super) struct NewStation {
    #[arg(value_parser = name::place)]
    name: String,
    /// From 1 to 9999
    #[arg(long, value_name = "N")]
    number: Option<u32>,
    /// A terminal that connects from here is this station
    #[arg(long, value_name = "IP")]
    address: Option<std::net::IpAddr>,
    /// Sign it on as this user, with no password
    #[arg(long, value_parser = name::place)]
    user: Option<String>,
    /// It needs no sign-on, and has its own --range
    #[arg(long)]
    exempt: bool,
    /// The levels of the codes and programs that an exempt station may use
    #[arg(long, value_name = "LOW-HIGH", value_parser = tables::range)]
    range: Option<LevelRange>,
    /// Take the operators' commands only from stations that have this
    #[arg(long)]
    manager: bool,
    /// The application that starts at sign-on
    #[arg(long, value_name = "CLASS", value_parser = name::class)]
    application: Option<String>,
    /// Allow no other application
    #[arg(long)]
    mandatory: bool,
    /// It is a device that speaks no telnet
    #[arg(long)]
    plain: bool,
}

impl NewRow for NewStation {
    const TABLE: Table = Table::Station;
    const EMPTY: &str = "no stations; connect to a node's --telnet address, or name one with `trunkline station add`";

    fn row(self) -> Kind {
        let Self {
            name,
            number,
            address,
            user,
            exempt,
            range,
            manager,
            application,
            mandatory,
            plain,
        } = self;
        let (number, address) =
            (number.unwrap_or(0), address.map(|address| address.to_string()).unwrap_or_default());
        let (user, application) = (user.unwrap_or_default(), application.unwrap_or_default());
        Kind::Station(Station {
            name,
            number,
            address,
            user,
            exempt,
            range,
            manager,
            application,
            mandatory,
            plain,
            ..Station::default()
        })
    }

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)> {
        let mut all = admin.tables(local).await?.stations;
        let request = StationRequest {
            action: StationAction::Status.into(),
            stations: vec!["*".into()],
            ..Default::default()
        };
        let answers = admin.client().await?.ask_gateways("", &request).await?;
        warn_of(&answers.unreachable, "stations");
        let live = Vec::from_iter(answers.items.into_iter().flat_map(|answer| answer.stations));
        let unnamed = live.iter().filter(|station| all.iter().all(|row| row.name != station.name));
        all.extend(Vec::from_iter(unnamed.map(|station| Station {
            name: station.name.clone(),
            number: station.number,
            ..Station::default()
        })));
        let (mut objects, mut lines) = (Vec::new(), Vec::new());
        for row in all {
            let now = live.iter().find(|station| station.name == row.name);
            let settings = now.and_then(|now| now.settings.clone()).unwrap_or_default();
            let state = match (
                settings.enabled.unwrap_or(!row.disabled),
                settings.ready.unwrap_or(!row.not_ready),
            ) {
                (false, _) => "disabled",
                (_, false) => "not-ready",
                _ => now.map_or("absent", |_| "ready"),
            };
            let StationStatus {
                node,
                address,
                user,
                application,
                queued,
                lines: typed,
                messages,
                errors,
                ..
            } = now.cloned().unwrap_or_default();
            let connection = json!({
                "node": node, "address": address, "user": user, "application": application,
                "queued": queued, "lines": typed, "messages": messages, "errors": errors,
            });
            let (number, count) = (Some(row.number).filter(|number| *number > 0), |n: u64| {
                now.map(|_| n.to_string()).unwrap_or_default()
            });
            lines.push([
                row.name.clone(),
                number.map(|n| n.to_string()).unwrap_or_default(),
                state.into(),
                node,
                address,
                user,
                application,
                count(typed),
                count(messages),
                count(queued.into()),
            ]);
            let mut object = Shown::of(&Kind::Station(row)).json();
            (object["state"], object["connection"]) =
                (state.into(), now.map(|_| connection).into());
            objects.push(object);
        }
        Ok((
            objects,
            output::Table::new(
                [
                    "NAME",
                    "NUMBER",
                    "STATE",
                    "NODE",
                    "ADDRESS",
                    "USER",
                    "APPLICATION",
                    "LINES",
                    "MESSAGES",
                    "QUEUED",
                ],
                lines,
            ),
        ))
    }
}

#[derive(Args)]
#[command(after_help = "Example:\n  trunkline trancode add ENQ stock --level 50")]
pub struct NewTrancode {
    /// What a line has, to be sent to the class
    #[arg(value_name = "CODE", value_parser = name::place)]
    name: String,
    #[arg(value_parser = name::class)]
    class: String,
    /// Where on the line it stands [default: 1]
    #[arg(long, value_name = "N")]
    column: Option<u32>,
    /// From 0 to 99. It must lie in the user's range
    #[arg(long, value_name = "N")]
    level: Option<u32>,
}

impl NewRow for NewTrancode {
    const TABLE: Table = Table::Trancode;
    const EMPTY: &str = "no transaction codes; add one, as with `trunkline trancode add ENQ stock`";

    fn row(self) -> Kind {
        let Self { name, class, column, level } = self;
        Kind::Trancode(Trancode { name, class, column, level, disabled: false })
    }

    async fn list(admin: &Admin, local: bool) -> Result<(Vec<Value>, output::Table)> {
        let codes = admin.tables(local).await?.trancodes;
        let line = |code: &Trancode| {
            let (column, level) =
                (code.column.unwrap_or(1).to_string(), code.level.map(|level| level.to_string()));
            [
                code.name.clone(),
                rows::state(code.disabled),
                code.class.clone(),
                column,
                level.unwrap_or_default(),
            ]
        };
        Ok((
            rows::as_json(&codes, Kind::Trancode),
            output::Table::new(
                ["CODE", "STATE", "CLASS", "COLUMN", "LEVEL"],
                codes.iter().map(line),
            ),
        ))
    }
}
