//! What programs and operators ask of stations, through a file or in a single call.

use std::sync::Arc;

use trunkline_proto::{
    name::{self, NODE_USER},
    v1::{
        Denial, Disposition, Failure, StationAction as Action, StationChange, StationEvent,
        StationEventKind, StationFileKind, StationRequest, User,
    },
};
use trunkline_switch::{Right, check};

use super::{
    Gateway, Id,
    output::{Message, TEXT_BYTES},
};
use crate::terminals::device::{LINE_BYTES, characteristics};

/// A recall takes no more than about this at once.
const RECALL_BYTES: usize = 512 << 10;

#[derive(Clone)]
pub(in crate::terminals) struct Asker {
    pub(in crate::terminals) process: String,
    pub(in crate::terminals) user: Arc<User>,
}

pub(super) struct Refusal(Denial, Failure);

pub(super) fn refusal(denial: Denial, why: impl Into<String>) -> Refusal {
    Refusal(denial, Failure::refused(Disposition::WorkerFailed, why))
}

impl Refusal {
    pub(super) fn event(&self, tag: u64) -> StationEvent {
        StationEvent {
            failure: Some(self.1.clone()),
            denial: self.0.into(),
            tag,
            ..Default::default()
        }
    }
}

impl Asker {
    pub(super) fn forbidden(&self, station: &str) -> Refusal {
        Refusal(
            Denial::Unspecified,
            check(&self.user, Right::Station(station)).err().unwrap_or_default(),
        )
    }
}

impl Gateway {
    pub(super) fn may_use(&self, asker: &Asker, id: Id) -> bool {
        check(&asker.user, Right::Station(&self.stations[&id].name)).is_ok()
    }

    /// The stations that are named. A pattern passes over those that the asker may not have.
    pub(super) fn select(
        &self,
        asker: &Asker,
        names: &[String],
        only_looks: bool,
    ) -> Result<Vec<Id>, Refusal> {
        let (mut chosen, observes) =
            (Vec::new(), only_looks && check(&asker.user, Right::Observe).is_ok());
        for wanted in names.iter().take(1024).map(|name| name.to_ascii_lowercase()) {
            let number = wanted.parse().ok();
            let fitting = self.stations.iter().filter(|(_, station)| {
                name::matches(&wanted, &station.name) || Some(station.number) == number
            });
            let (allowed, forbidden): (Vec<Id>, Vec<Id>) =
                fitting.map(|(id, _)| *id).partition(|&id| observes || self.may_use(asker, id));
            match forbidden.first() {
                _ if wanted.contains('*') || !allowed.is_empty() => {}
                Some(id) => return Err(asker.forbidden(&self.stations[id].name)),
                None => {
                    return Err(refusal(
                        Denial::BadStation,
                        format!("no station {wanted:?} is connected to {}", self.node),
                    ));
                }
            }
            chosen.extend(Vec::from_iter(allowed.into_iter().filter(|id| !chosen.contains(id))));
        }
        Ok(chosen)
    }

    /// A single call. It may go to every node, so a station that is not here is no error.
    pub(in crate::terminals) fn call(
        &mut self,
        asker: &Asker,
        mut request: StationRequest,
    ) -> StationEvent {
        let is_elsewhere = |name: &String| {
            self.select(asker, std::slice::from_ref(name), true)
                .is_err_and(|refusal| refusal.0 == Denial::BadStation)
        };
        request.stations.truncate(1024);
        request.stations.retain(|name| !is_elsewhere(name));
        let has_rights =
            check(&asker.user, Right::Admin).is_ok() || !asker.user.stations.is_empty();
        let only_looks = matches!(request.action(), Action::Status | Action::Files)
            && check(&asker.user, Right::Observe).is_ok();
        let answer = if has_rights || only_looks {
            self.act(asker, 0, &request)
        } else {
            Err(asker.forbidden("*"))
        };
        answer.unwrap_or_else(|refusal| refusal.event(request.tag))
    }

    /// A request through a file.
    pub(in crate::terminals) fn request(&mut self, number: u32, request: StationRequest) {
        use Action::*;
        let (file, action) = (&self.files[&number], request.action());
        let allowed = file.controls()
            || action == Send
            || file.terms.kind() == StationFileKind::Simple && matches!(action, Status | Files);
        let answer = match action {
            _ if !file.is_open => return,
            _ if !allowed => {
                Err(refusal(Denial::BadFile, "that is for a controller; open the file as one"))
            }
            Attach => self.attach(number, &request).map(|()| None),
            Approve | Deny => self.decide(number, &request, action == Approve).map(|()| None),
            Detach | Inject | Acknowledge => self.control(number, &request),
            _ => self
                .act(&file.asker.clone(), number, &request)
                .map(|answer| (action != Send).then_some(answer)),
        };
        answer
            .unwrap_or_else(|refusal| Some(refusal.event(request.tag)))
            .into_iter()
            .for_each(|answer| self.notify(number, answer));
    }

    fn answer_with(&self, request: &StationRequest, ids: &[Id]) -> StationEvent {
        StationEvent {
            tag: request.tag,
            stations: ids.iter().map(|id| self.stations[id].brief()).collect(),
            ..Default::default()
        }
    }

    fn control(
        &mut self,
        number: u32,
        request: &StationRequest,
    ) -> Result<Option<StationEvent>, Refusal> {
        let mut ids = self.select(&self.files[&number].asker, &request.stations, false)?;
        if request.action() == Action::Detach {
            let file = self.own_file(number, request.file)?;
            ids.retain(|&id| self.detach(id, file));
            return Ok(Some(self.answer_with(request, &ids)));
        }
        for id in ids {
            match request.action() {
                _ if !self.files[&number].stations.contains(&id) => {
                    return Err(refusal(
                        Denial::BadStation,
                        "that station is not this file's; attach it",
                    ));
                }
                Action::Acknowledge => self.station(id).awaits_acknowledgement = false,
                _ if request.text.len() > LINE_BYTES => {
                    return Err(refusal(Denial::Unspecified, "the text is over 4 KiB; shorten it"));
                }
                _ if request.file == 0 => self.inject(id, &request.text)?,
                _ => {
                    let to = self.own_file(number, request.file)?;
                    if self.files[&to].is_full() {
                        return Err(full("that file is not reading; try later".into()));
                    }
                    self.pass(
                        to,
                        id,
                        StationEvent {
                            kind: StationEventKind::Input.into(),
                            file: to,
                            ..Default::default()
                        },
                        &request.text,
                    );
                }
            }
            self.advance(id);
        }
        Ok(None)
    }

    /// A line for the supervisor, which takes its turn. It is never a command: those are the user's alone.
    fn inject(&mut self, id: Id, text: &str) -> Result<(), Refusal> {
        let station = self.station(id);
        if station.injected.len() >= 256 {
            return Err(full(format!("{} has too many lines waiting; try later", station.name)));
        }
        station.injected.push_back(text.into());
        Ok(())
    }

    fn act(
        &mut self,
        asker: &Asker,
        file: u32,
        request: &StationRequest,
    ) -> Result<StationEvent, Refusal> {
        let (action, mut ids) = (
            request.action(),
            self.select(asker, &request.stations, request.action() == Action::Status)?,
        );
        let mut answer = StationEvent::default();
        match action {
            Action::Status => {
                return Ok(StationEvent {
                    tag: request.tag,
                    stations: ids.iter().map(|&id| self.status(id)).collect(),
                    ..answer
                });
            }
            Action::Files => {
                let open = self
                    .files
                    .iter()
                    .filter(|(number, file)| file.is_open && [0, **number].contains(&request.file));
                answer.files = open.map(|(number, _)| self.describe(*number)).collect();
                if answer.files.is_empty() && request.file != 0 {
                    return Err(refusal(Denial::BadFile, "no such file is open"));
                }
            }
            Action::Send | Action::Broadcast => ids = self.send(asker, file, request, ids)?,
            Action::Change => {
                self.change(file, &ids, request.change.clone().unwrap_or_default())?
            }
            Action::Recall | Action::Remove => {
                for &id in &ids {
                    for _ in 0..if request.count == 0 { u32::MAX } else { request.count } {
                        let has_room =
                            answer.recalled.iter().map(String::len).sum::<usize>() < RECALL_BYTES;
                        let Some(message) =
                            self.station(id).queue.take_messages(has_room.into()).pop()
                        else {
                            break;
                        };
                        answer.count += 1;
                        answer.recalled.extend((action == Action::Recall).then_some(message.text));
                    }
                    self.advance(id);
                }
            }
            _ => {
                return Err(refusal(
                    Denial::Unspecified,
                    "there is no such action, or it needs a file; see terminals.proto",
                ));
            }
        }
        Ok(StationEvent {
            files: answer.files,
            recalled: answer.recalled,
            count: answer.count,
            ..self.answer_with(request, &ids)
        })
    }

    /// Gives those that have taken it. A broadcast passes over stations that cannot.
    fn send(
        &mut self,
        asker: &Asker,
        number: u32,
        request: &StationRequest,
        mut ids: Vec<Id>,
    ) -> Result<Vec<Id>, Refusal> {
        let file = self.files.get(&number);
        let relay = file.filter(|file| file.is_relayed).map(|file| file.approver);
        let can_take = |id: &Id| {
            let station = &self.stations[id];
            relay.map_or(station.queue.has_room_for_message() && station.orders.len() < 256, |to| {
                !self.files[&to].is_full()
            }) && !station.is_closing
        };
        if request.action() == Action::Broadcast {
            ids.retain(|id| can_take(id) && !self.stations[id].device.settings.lockout());
        }
        if request.text.len() > TEXT_BYTES {
            return Err(refusal(Denial::Unspecified, "the text is over 64 KiB; send it in parts"));
        } else if file.is_some_and(|file| {
            !file.controls() && ids.iter().any(|id| !file.stations.contains(id))
        }) {
            return Err(refusal(
                Denial::BadStation,
                "that station is not, or no longer, this file's",
            ));
        } else if let Some(id) = ids.iter().find(|id| !can_take(id)) {
            return Err(full(format!("too much waits for {}; try later", self.stations[id].name)));
        }
        let wants_receipt = file.is_some_and(|file| {
            file.terms.receipts
                || request.receipts && file.terms.kind() != StationFileKind::Unspecified
        });
        let message = Message {
            text: request.text.clone(),
            from: asker.process.clone(),
            file: number,
            tag: request.tag,
            wants_receipt,
        };
        for &id in &ids {
            match relay {
                Some(to) => self.pass(
                    to,
                    id,
                    StationEvent {
                        kind: StationEventKind::Output.into(),
                        file: number,
                        tag: request.tag,
                        ..Default::default()
                    },
                    &request.text,
                ),
                // A node marks what it has diverted, by a count.
                None => self.post(
                    id,
                    message.clone(),
                    asker.user.name != NODE_USER || request.count == 0,
                ),
            }
        }
        Ok(ids)
    }

    fn change(&mut self, file: u32, ids: &[Id], change: StationChange) -> Result<(), Refusal> {
        let bad = |why| refusal(Denial::Unspecified, why);
        let merge = |id| {
            characteristics::merged(
                &self.stations[id].device.settings,
                change.characteristics.clone().unwrap_or_default(),
            )
        };
        let merged = ids.iter().map(merge).collect::<Result<Vec<_>, _>>().map_err(bad)?;
        if change.signal().chars().count() > 1
            || !change.divert().is_empty() && name::place(change.divert()).is_err()
        {
            return Err(bad(
                "a signal is one character, and a diversion one station; nothing was changed"
                    .into(),
            ));
        }
        for (&id, characteristics) in ids.iter().zip(merged) {
            let (station, new) = (self.station(id), change.clone());
            let old = std::mem::take(&mut station.settings);
            station.device.settings = characteristics;
            station.settings = StationChange {
                ready: new.ready.or(old.ready),
                enabled: new.enabled.or(old.enabled),
                divert: new.divert.or(old.divert),
                acknowledge: new.acknowledge.or(old.acknowledge),
                receipts: new.receipts.or(old.receipts),
                ..old
            };
            station.awaits_acknowledgement &= station.settings.acknowledge();
            if let (Some(signal), [.., (second, _), (_, old)]) =
                (new.signal, &mut station.stack[..])
            {
                *old = if *second == file { signal.chars().next() } else { *old };
            }
            self.tell_characteristics(id);
            self.advance(id);
        }
        Ok(())
    }
}

fn full(why: String) -> Refusal {
    Refusal(Denial::Unspecified, Failure::refused(Disposition::DestinationQueueFull, why))
}
