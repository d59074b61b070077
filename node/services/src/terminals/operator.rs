//! Carries out a station's commands, through the public APIs and with its user's own credential.

use std::{collections::BTreeMap, time::Duration};

use trunkline_client::{Client, Disposition, Error, Options, Transport};
use trunkline_proto::v1::{
    self as api, StationAction as Action, StationChange, StationEvent, StationRequest,
    StationStatus, Table, change, control_service_client::ControlServiceClient,
    inspect_service_client::InspectServiceClient, row,
};

use super::gateway::commands::{Command, Fate, Mistake, Report, Stations};
use crate::context::Context;

/// By then a node has refused to drain, or has begun to.
const HALT_BEGINS: Duration = Duration::from_millis(500);

const LINES: usize = 1000;

fn mistake(error: impl Into<Error>) -> Mistake {
    let error = error.into();
    let code = match error.disposition() {
        Disposition::NotPermitted => 67,
        Disposition::BadHost => 42,
        Disposition::Unspecified => 48,
        _ => 70,
    };
    (code, error.to_string())
}

struct Operator<'a> {
    context: &'a Context,
    client: &'a Client,
    transport: Transport,
}

/// No lines means OK.
pub(super) async fn carry_out(
    context: &Context,
    client: &Client,
    options: Options,
    command: Command,
) -> Result<Vec<String>, Mistake> {
    let operator =
        Operator { context, client, transport: options.channel().await.map_err(mistake)? };
    let mut lines = operator.carry_out(command).await?;
    if lines.len() > LINES {
        lines.splice(LINES.., ["AND MORE; NAME ONE".into()]);
    }
    Ok(lines)
}

impl Operator<'_> {
    async fn carry_out(&self, command: Command) -> Result<Vec<String>, Mistake> {
        let (mut inspect, node) =
            (InspectServiceClient::new(self.transport.clone()), self.context.node.clone());
        let processes = async |class: &str| {
            let wanted = api::ListProcessesRequest { class: class.into(), ..Default::default() };
            let found = InspectServiceClient::new(self.transport.clone())
                .list_processes(wanted)
                .await
                .map_err(mistake)?
                .into_inner()
                .processes;
            if found.is_empty() {
                Err((41, "NO SUCH PROGRAM IS RUNNING".to_owned()))
            } else {
                Ok(found)
            }
        };
        match command {
            Command::Stations(kind, which) => {
                let answers = self.ask(&which, Action::Status, StationRequest::default()).await?;
                return Ok(report(kind, answers.into_iter().flat_map(|answer| answer.stations)));
            }
            Command::Programs(class) => {
                let line = |p: api::ProcessStatus| {
                    format!(
                        "{} received={} working={} connections={}",
                        p.name, p.received, p.working, p.connections
                    )
                };
                return Ok(processes(&class).await?.into_iter().map(line).collect());
            }
            Command::Files(name) => {
                let answers = self
                    .ask(
                        &Stations { node: String::new(), names: Vec::new() },
                        Action::Files,
                        StationRequest::default(),
                    )
                    .await?;
                let files = answers
                    .into_iter()
                    .flat_map(|answer| answer.files)
                    .filter(|file| name.is_empty() || file.name.eq_ignore_ascii_case(&name));
                let line = |file: api::StationFileStatus| {
                    format!(
                        "{} {} {} input={} output={:?}",
                        file.number, file.name, file.process, file.queued_input, file.stations
                    )
                };
                return Some(Vec::from_iter(files.map(line)))
                    .filter(|lines| !lines.is_empty())
                    .ok_or((44, "NO SUCH FILE IS OPEN".into()));
            }
            Command::Dump => {
                let dump =
                    inspect.dump(api::DumpRequest { node }).await.map_err(mistake)?.into_inner();
                return Ok(dump
                    .internals
                    .into_iter()
                    .map(|(key, value)| format!("{key} = {value}"))
                    .collect());
            }
            Command::Pull { from, all, fate } => return self.pull(&from, all, fate).await,
            Command::AllowUser(name, true) => {
                self.apply(change::Kind::Enable(api::RowKey { table: Table::User.into(), name }))
                    .await?
            }
            Command::AllowUser(name, false) => {
                self.apply(change::Kind::Disable(api::RowKey { table: Table::User.into(), name }))
                    .await?
            }
            Command::Execute(name) => {
                self.apply(change::Kind::Enable(api::RowKey { table: Table::Class.into(), name }))
                    .await?
            }
            Command::HaltProgram(class) => {
                for process in processes(&class).await? {
                    inspect
                        .stop_process(api::StopProcessRequest { process: process.name })
                        .await
                        .map_err(mistake)?;
                }
            }
            Command::Halt { at_once } => {
                let drain = inspect.drain(api::DrainRequest { node, timeout_ms: at_once.into() });
                let drain = self
                    .context
                    .stopping
                    .run_until_cancelled(tokio::time::timeout(HALT_BEGINS, drain));
                drain.await.and_then(Result::ok).transpose().map_err(mistake)?;
            }
            Command::Monitor(on) => {
                let filter = if on { "debug" } else { "info" }.into();
                inspect
                    .set_log_level(api::SetLogLevelRequest { node, filter })
                    .await
                    .map_err(mistake)?;
            }
            Command::Broadcast { to, to_operator, text } => {
                self.ask(
                    &Stations { node: String::new(), names: to },
                    Action::Broadcast,
                    StationRequest { text: text.clone(), ..Default::default() },
                )
                .await?;
                if to_operator {
                    tracing::info!(event = "terminal", "to the operator: {text:?}");
                }
            }
            Command::Change(which, change) => self.change(&which, change).await?,
        }
        Ok(Vec::new())
    }

    async fn apply(&self, change: change::Kind) -> Result<(), Mistake> {
        let request = api::ApplyRequest {
            changes: vec![api::Change { kind: Some(change) }],
            author: "a terminal".into(),
            ..Default::default()
        };
        ControlServiceClient::new(self.transport.clone())
            .apply(request)
            .await
            .map(drop)
            .map_err(mistake)
    }

    /// It fails if a station that was named took no part.
    async fn ask(
        &self,
        which: &Stations,
        action: Action,
        request: StationRequest,
    ) -> Result<Vec<StationEvent>, Mistake> {
        let request =
            StationRequest { action: action.into(), stations: which.names.clone(), ..request };
        let all = self.client.ask_gateways(&which.node, &request).await.map_err(mistake)?;
        let took_part = |name: &&String| {
            let mut stations = all.items.iter().flat_map(|answer| &answer.stations);
            name.contains('*')
                || stations
                    .any(|station| station.name == **name || station.number.to_string() == **name)
        };
        match which.names.iter().find(|name| !took_part(name)) {
            Some(name) => {
                Err((43, format!("STATION {name} IS NOT CONNECTED, OR TAKES NO MESSAGES")))
            }
            None if action != Action::Status
                && which.names == ["*"]
                && !all.unreachable.is_empty() =>
            {
                Err((
                    74,
                    format!(
                        "DONE, BUT NOT AT {}, WHICH CANNOT BE REACHED",
                        all.unreachable.join(", ")
                    ),
                ))
            }
            None => Ok(all.items),
        }
    }

    async fn pull(&self, from: &Stations, all: bool, fate: Fate) -> Result<Vec<String>, Mistake> {
        let to = match &fate {
            Fate::Send(name) => Some(Stations { node: String::new(), names: vec![name.clone()] }),
            _ => None,
        };
        if let Some(to) = &to {
            self.ask(to, Action::Status, StationRequest::default()).await?;
        }
        let action = if fate == Fate::Discard { Action::Remove } else { Action::Recall };
        let answers = self
            .ask(from, action, StationRequest { count: (!all).into(), ..Default::default() })
            .await?;
        let mut texts = Vec::from_iter(answers.into_iter().flat_map(|answer| answer.recalled));
        while let (Some(to), Some(text)) = (&to, texts.first()) {
            if let Err((code, why)) = self
                .ask(to, Action::Send, StationRequest { text: text.clone(), ..Default::default() })
                .await
            {
                return Err((code, format!("{why}; THESE WERE FOR IT:\n{}", texts.join("\n"))));
            }
            texts.remove(0);
        }
        Ok(texts)
    }

    /// A station that has a row is changed there, so that the change lasts.
    async fn change(&self, which: &Stations, change: StationChange) -> Result<(), Mistake> {
        let tables = self.context.host.tables();
        let find = |name: &str| {
            tables
                .stations
                .iter()
                .find(|row| row.name == name || row.number > 0 && row.number.to_string() == name)
        };
        let Some(row) = which.names.first().and_then(|name| find(name)).cloned() else {
            return self
                .ask(
                    which,
                    Action::Change,
                    StationRequest { change: Some(change), ..Default::default() },
                )
                .await
                .map(drop);
        };
        let divert = change.divert.map(|to| find(&to).map_or(to, |other| other.name.clone()));
        let row = api::Station {
            not_ready: change.ready.map_or(row.not_ready, |ready| !ready),
            disabled: change.enabled.map_or(row.disabled, |enabled| !enabled),
            divert: divert
                .map_or(row.divert.clone(), |to| if to == row.name { String::new() } else { to }),
            ..row
        };
        self.apply(change::Kind::Put(api::Row { kind: Some(row::Kind::Station(row)) })).await
    }
}

fn report(kind: Report, stations: impl Iterator<Item = StationStatus>) -> Vec<String> {
    let (mut lines, mut nodes) = (Vec::new(), BTreeMap::<_, [u64; 4]>::new());
    for station in stations {
        let StationStatus {
            name,
            number,
            node,
            user,
            application,
            queued,
            lines: typed,
            messages,
            errors,
            commands,
            ..
        } = &station;
        let settings = station.settings.clone().unwrap_or_default();
        let (ready, enabled, divert, all) = (
            settings.ready(),
            settings.enabled(),
            settings.divert(),
            settings.characteristics.clone().unwrap_or_default(),
        );
        let facts = match kind {
            Report::State => format!(
                "ready={ready} enabled={enabled} user={user} application={application} divert={divert} queued={queued}"
            ),
            Report::Counts => {
                format!("lines={typed} messages={messages} errors={errors} commands={commands}")
            }
            Report::Types => format!(
                "type={} width={} length={}",
                all.terminal_type(),
                all.width(),
                all.length()
            ),
            Report::Lines => {
                let sums = nodes.entry(node.clone()).or_default();
                sums.iter_mut()
                    .zip([1, *typed, *messages, *errors])
                    .for_each(|(sum, count)| *sum += count);
                continue;
            }
        };
        lines.push(format!("{number} {name} node={node} {facts}"));
    }
    let sum = |(node, [stations, typed, messages, errors]): (String, [u64; 4])| {
        format!("{node} stations={stations} lines={typed} messages={messages} errors={errors}")
    };
    lines.extend(nodes.into_iter().map(sum));
    lines
}
