//! Files, and each station's stack of them: who gets a line, and who decides who gets a station.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use trunkline_proto::v1::{
    Denial, StationEvent, StationEventKind as Kind, StationFileKind, StationFileStatus,
    StationRequest,
};

use super::{
    Gateway, Id, Party,
    requests::{Asker, Refusal, refusal},
    supervisor::SIGNAL,
};

/// The entries of a stack, the supervisor included.
const DEPTH: usize = 20;
const FILES: usize = 256;
const APPROVE_WITHIN: Duration = Duration::from_secs(10);

/// With so many events unsent, a file's stations wait. With twice as many, it is ended.
const EVENTS: usize = 250;

pub(super) struct File {
    pub(super) asker: Asker,
    /// As it was opened, with what its approver has set.
    pub(super) terms: StationRequest,
    pub(super) approver: u32,
    /// Its traffic goes through its approver.
    pub(super) is_relayed: bool,
    pub(super) stations: BTreeSet<Id>,
    events: VecDeque<StationEvent>,
    /// It has had its answer, and has not been ended.
    pub(super) is_open: bool,
    is_ended: bool,
}

/// An opening or an attachment that waits for a controller's word.
pub(super) struct Approval {
    controller: u32,
    wish: Wish,
    deadline: Duration,
}

struct Wish {
    asker: u32,
    tag: u64,
    file: u32,
    stations: Vec<Id>,
}

impl File {
    pub(super) fn is_full(&self) -> bool {
        self.events.len() >= EVENTS
    }

    pub(super) fn controls(&self) -> bool {
        self.terms.kind() == StationFileKind::Controller
    }
}

/// Whether a line is for the entry below, and its text. A doubled signal stands for itself.
pub(super) fn signalled(line: &str, signal: Option<char>) -> (bool, &str) {
    match signal.and_then(|signal| Some((signal, line.strip_prefix(signal)?))) {
        Some((signal, rest)) => (!rest.starts_with(signal), rest),
        None => (false, line),
    }
}

fn event(kind: Kind, file: u32) -> StationEvent {
    StationEvent { kind: kind.into(), file, ..Default::default() }
}

impl Gateway {
    fn file(&mut self, number: u32) -> &mut File {
        self.woken.insert(Party::File(number));
        self.files.get_mut(&number).expect("its task is still there")
    }

    /// File 0 is the supervisor, which needs no telling.
    pub(super) fn notify(&mut self, number: u32, event: StationEvent) {
        if self.files.get(&number).is_some_and(|file| !file.is_ended) {
            self.file(number).events.push_back(event);
        }
    }

    /// The next event for a file, if there is one. An error means that it has ended.
    pub(in crate::terminals) fn take_event(
        &mut self,
        number: u32,
    ) -> Result<Option<StationEvent>, ()> {
        let file = self.files.get_mut(&number).ok_or(())?;
        let (was_full, event, is_ended) = (file.is_full(), file.events.pop_front(), file.is_ended);
        if was_full {
            self.ids().into_iter().for_each(|id| {
                self.station(id);
                self.advance(id);
            });
        }
        if event.is_none() && is_ended { Err(()) } else { Ok(event) }
    }

    /// The topmost controller.
    pub(super) fn controller(&self, id: Id) -> Option<u32> {
        self.stations[&id]
            .stack
            .iter()
            .rev()
            .map(|(file, _)| *file)
            .find(|file| self.files[file].controls())
    }

    /// The controller that sees the supervisor's traffic.
    pub(super) fn participant(&self, id: Id) -> Option<u32> {
        self.stations[&id]
            .stack
            .first()
            .map(|(file, _)| *file)
            .filter(|file| self.files[file].terms.participating)
    }

    /// Gives a reply or an application's text to the participant, if there is one.
    pub(super) fn relay(&mut self, id: Id, text: &str) -> bool {
        self.participant(id)
            .inspect(|&file| self.pass(file, id, event(Kind::Output, 0), text))
            .is_some()
    }

    pub(super) fn pass(&mut self, to: u32, id: Id, event: StationEvent, text: &str) {
        self.notify(
            to,
            StationEvent { stations: vec![self.stations[&id].brief()], text: text.into(), ..event },
        );
    }

    pub(super) fn route(&mut self, id: Id, line: String) {
        let stack = &self.stations[&id].stack;
        let (is_signalled, text) =
            signalled(&line, stack.last().map_or(Some(SIGNAL), |(_, signal)| *signal));
        let entry = stack.len().checked_sub(1 + usize::from(is_signalled)).map(|at| stack[at].0);
        match entry {
            None if is_signalled => self.command(id, text),
            None => self.supervise(id, text.into()),
            Some(_) if self.acting(id).is_none() => {
                self.complain(id, 64, "SIGN ON FIRST, WITH @SGN")
            }
            Some(to) => {
                let is_relayed = |file: &File| {
                    file.is_relayed
                        && file.approver == to
                        && file.stations.contains(&id)
                        && !is_signalled
                };
                let meant = self
                    .files
                    .iter()
                    .rev()
                    .find(|(_, file)| is_relayed(file))
                    .map(|(number, _)| *number);
                let meant = meant.unwrap_or(if self.participant(id) == Some(to) { 0 } else { to });
                let station = self.station(id);
                let acknowledge = station.settings.acknowledge();
                station.awaits_acknowledgement |= acknowledge;
                self.pass(
                    to,
                    id,
                    StationEvent { acknowledge, ..event(Kind::Input, meant) },
                    if is_signalled { &line } else { text },
                );
            }
        }
    }

    /// A program opens a file. The answer is its first event.
    pub(in crate::terminals) fn open(&mut self, asker: Asker, mut terms: StationRequest) -> u32 {
        let (number, tag) = (self.next_id() as u32, terms.tag);
        terms.participating &= terms.kind() == StationFileKind::Controller;
        terms.text.truncate(terms.text.floor_char_boundary(64));
        let (stations, events) = Default::default();
        let own =
            self.files.values().filter(|file| file.asker.user.name == asker.user.name).count();
        self.files.insert(
            number,
            File {
                asker,
                terms,
                approver: 0,
                is_relayed: false,
                stations,
                events,
                is_open: false,
                is_ended: false,
            },
        );
        let file = &self.files[&number];
        let wanted =
            self.select(&file.asker, &file.terms.stations, false).and_then(|mut stations| {
                stations.truncate(if file.terms.count == 0 {
                    usize::MAX
                } else {
                    file.terms.count as usize
                });
                match file.terms.kind() {
                    _ if self.is_stopping => {
                        Err(refusal(Denial::Unspecified, "36: the node is stopping; use another"))
                    }
                    _ if self.files.len() > FILES || own >= FILES / 4 => {
                        Err(refusal(Denial::Unspecified, "too many files are open; close some"))
                    }
                    _ if !file.asker.user.admin && file.asker.user.stations.is_empty() => {
                        Err(file.asker.forbidden("*"))
                    }
                    StationFileKind::Unspecified if stations.is_empty() => {
                        Err(refusal(Denial::StationCount, "a plain file needs a station; name one"))
                    }
                    _ => Ok(stations),
                }
            });
        match wanted {
            Ok(stations) => self.seek(Wish { asker: number, tag, file: number, stations }),
            Err(refusal) => self.answer(
                Wish { asker: number, tag, file: number, stations: Vec::new() },
                Err(refusal),
            ),
        }
        number
    }

    pub(super) fn attach(&mut self, asker: u32, request: &StationRequest) -> Result<(), Refusal> {
        let (file, stations) = (
            self.own_file(asker, request.file)?,
            self.select(&self.files[&asker].asker, &request.stations, false)?,
        );
        let wish = Wish { asker, tag: request.tag, file, stations };
        match self.common_controller(&wish)? {
            Some(controller) if controller == asker => self.grant(wish, asker, request),
            _ => self.seek(wish),
        }
        Ok(())
    }

    /// The asker's own file, or one that it has approved.
    pub(super) fn own_file(&self, asker: u32, number: u32) -> Result<u32, Refusal> {
        match self.files.get(&number) {
            _ if number == 0 || number == asker => Ok(asker),
            Some(file) if file.approver == asker && file.is_open => Ok(number),
            _ => Err(refusal(
                Denial::BadFile,
                "that file is not this one's to use; name one that it has approved",
            )),
        }
    }

    fn common_controller(&self, wish: &Wish) -> Result<Option<u32>, Refusal> {
        let controllers =
            BTreeSet::from_iter(wish.stations.iter().filter_map(|&id| self.controller(id)));
        let is_taken =
            |&id: &Id| self.controller(id).is_none() && !self.stations[&id].stack.is_empty();
        if controllers.len() > 1
            || wish.stations.iter().any(is_taken) && !self.files[&wish.file].terms.output_only
        {
            return Err(refusal(
                Denial::Locked,
                "the stations have different controllers, or a plain file; ask for others",
            ));
        }
        Ok(controllers.first().copied())
    }

    /// Has whoever controls the stations decide.
    fn seek(&mut self, wish: Wish) {
        match self.common_controller(&wish) {
            Err(refusal) => self.answer(wish, Err(refusal)),
            Ok(None) => self.grant(wish, 0, &StationRequest::default()),
            Ok(Some(_)) if self.approvals.values().any(|other| other.wish.asker == wish.asker) => {
                self.answer(
                    wish,
                    Err(refusal(
                        Denial::Unspecified,
                        "this file already waits for an approval; wait for that",
                    )),
                );
            }
            Ok(Some(controller)) => {
                let (tag, stations) = (
                    self.next_id(),
                    wish.stations.iter().map(|id| self.stations[id].brief()).collect(),
                );
                let files = vec![self.describe(wish.file)];
                self.notify(
                    controller,
                    StationEvent { tag, stations, files, ..event(Kind::Approval, wish.file) },
                );
                self.approvals.insert(
                    tag,
                    Approval { controller, wish, deadline: self.now + APPROVE_WITHIN },
                );
            }
        }
    }

    pub(super) fn decide(
        &mut self,
        controller: u32,
        verdict: &StationRequest,
        approves: bool,
    ) -> Result<(), Refusal> {
        let mut approvals = self
            .approvals
            .extract_if(verdict.tag..=verdict.tag, |_, approval| approval.controller == controller);
        let (_, Approval { mut wish, .. }) = approvals.next().ok_or_else(|| {
            refusal(Denial::BadFile, "no such approval waits; it may have timed out")
        })?;
        if !approves {
            self.answer(
                wish,
                Err(refusal(Denial::Refused, "the stations' controller has refused")),
            );
            return Ok(());
        }
        let edited = self.select(&self.files[&controller].asker, &verdict.stations, false);
        let (edited, file) = (
            if verdict.stations.is_empty() { Ok(wish.stations.clone()) } else { edited },
            &self.files[&wish.file],
        );
        let fault = match edited {
            _ if verdict.participating && file.controls() => {
                Some("a controller cannot have its traffic relayed")
            }
            _ if verdict.signal.chars().count() > 1 => Some("a signal is one character"),
            Ok(stations)
                if stations.iter().all(|&id| self.may_use(&self.files[&wish.asker].asker, id)) =>
            {
                wish.stations = stations;
                let is_its_own = self
                    .common_controller(&wish)
                    .is_ok_and(|found| found.is_none_or(|found| found == controller));
                (!is_its_own).then_some("its stations are not all the approver's to give")
            }
            _ => Some("it names a station that is not there, or is forbidden"),
        };
        let Some(fault) = fault else {
            self.grant(wish, controller, verdict);
            return Ok(());
        };
        let (refusal, kind) = (
            refusal(Denial::FaultyReply, format!("the approval is faulty: {fault}")),
            if file.is_open { Kind::Detached } else { Kind::Closed },
        );
        self.notify(
            controller,
            StationEvent { kind: kind.into(), file: wish.file, ..refusal.event(verdict.tag) },
        );
        self.answer(wish, Err(refusal));
        Ok(())
    }

    fn grant(&mut self, wish: Wish, approver: u32, verdict: &StationRequest) {
        let file = self.file(wish.file);
        if !file.is_open {
            (file.approver, file.is_relayed) = (approver, verdict.participating);
            file.terms.receipts |= verdict.receipts;
        }
        let (is_stacked, most) =
            (!file.is_relayed && !file.terms.output_only, file.terms.count as usize);
        let count = file.stations.iter().chain(&wish.stations).collect::<BTreeSet<_>>().len();
        // Only the top may be plain, so that one makes way. A file that is already there is not added.
        let kept = |gateway: &Self, id: &Id| {
            let stack = gateway.stations[id].stack.iter();
            stack
                .take_while(|(other, _)| *other != wish.file && gateway.files[other].controls())
                .count()
        };
        if most > 0 && count > most {
            return self.answer(
                wish,
                Err(refusal(
                    Denial::StationCount,
                    "the file would have too many stations; detach some",
                )),
            );
        } else if is_stacked && wish.stations.iter().any(|id| kept(self, id) + 1 >= DEPTH) {
            return self.answer(
                wish,
                Err(refusal(Denial::TooDeep, "a station's stack is full; detach something")),
            );
        }
        for id in &wish.stations {
            let (depth, is_its_controller) =
                (kept(self, id), self.controller(*id) == Some(wish.file));
            if is_stacked && !is_its_controller {
                self.pop_to(*id, depth);
                let signal = if depth == 0 { Some(SIGNAL) } else { verdict.signal.chars().next() };
                self.station(*id).stack.push((wish.file, signal));
            }
            self.file(wish.file).stations.insert(*id);
        }
        self.answer(wish, Ok(()));
    }

    fn answer(&mut self, Wish { asker, tag, file, stations }: Wish, outcome: Result<(), Refusal>) {
        let stations = stations.iter().map(|id| self.stations[id].brief()).collect();
        let answer = outcome.as_ref().map_or_else(
            |refusal| refusal.event(tag),
            |()| StationEvent { tag, file, stations, ..Default::default() },
        );
        self.notify(asker, answer);
        let asker = self.file(asker);
        (asker.is_ended, asker.is_open) = (
            asker.is_ended || !asker.is_open && outcome.is_err(),
            asker.is_open || outcome.is_ok(),
        );
    }

    fn refuse_approvals(&mut self, fits: impl Fn(&Approval) -> bool, why: &str) {
        for (_, approval) in
            Vec::from_iter(self.approvals.extract_if(.., |_, approval| fits(approval)))
        {
            self.answer(approval.wish, Err(refusal(Denial::Refused, why)));
        }
    }

    pub(super) fn expire_approvals(&mut self) {
        let now = self.now;
        self.refuse_approvals(
            |approval| approval.deadline <= now,
            "the stations' controller has not answered",
        );
        for number in Vec::from_iter(
            self.files
                .iter()
                .filter(|(_, file)| file.events.len() >= 2 * EVENTS)
                .map(|(number, _)| *number),
        ) {
            self.notes.push(format!(
                "the file {number} of {} reads nothing, and is ended",
                self.files[&number].asker.process
            ));
            self.end_file(number);
        }
    }

    pub(super) fn attach_to_participant(&mut self, id: Id) {
        let fits = |file: &File| {
            file.is_open
                && file.terms.participating
                && self
                    .select(&file.asker, &file.terms.stations, false)
                    .is_ok_and(|all| all.contains(&id))
        };
        let Some(number) =
            self.files.iter().find(|(_, file)| fits(file)).map(|(number, _)| *number)
        else {
            return;
        };
        self.station(id).stack = vec![(number, Some(SIGNAL))];
        self.file(number).stations.insert(id);
        self.pass(number, id, event(Kind::Attached, number), "");
    }

    /// Takes a station from a file, and tells that and its approver.
    fn release(&mut self, id: Id, number: u32) {
        if self.file(number).stations.remove(&id) {
            for told in [number, self.files[&number].approver] {
                self.pass(told, id, event(Kind::Detached, number), "");
            }
        }
        let relayed = self.files.iter().filter(|(_, file)| {
            file.is_relayed && file.approver == number && file.stations.contains(&id)
        });
        Vec::from_iter(relayed.map(|(number, _)| *number))
            .into_iter()
            .for_each(|number| self.release(id, number));
    }

    fn pop_to(&mut self, id: Id, depth: usize) {
        let station = self.station(id);
        let popped = station.stack.split_off(depth);
        station.awaits_acknowledgement &= popped.is_empty();
        popped.into_iter().rev().for_each(|(number, _)| self.release(id, number));
    }

    /// Takes a file off a station's stack, with all above it. Says whether it had the station.
    pub(super) fn detach(&mut self, id: Id, number: u32) -> bool {
        let had = self.files[&number].stations.contains(&id);
        if let Some(depth) = self.stations[&id].stack.iter().position(|(file, _)| *file == number) {
            self.pop_to(id, depth);
            if depth == 0 && self.stations[&id].application.is_none() {
                self.welcome(id, false);
            }
        }
        self.release(id, number);
        self.advance(id);
        had
    }

    pub(super) fn leave_files(&mut self, id: Id) {
        self.refuse_approvals(
            |approval| approval.wish.stations.contains(&id),
            "a station has gone",
        );
        self.pop_to(id, 0);
        self.station(id).injected.clear();
        Vec::from_iter(self.files.keys().copied())
            .into_iter()
            .for_each(|number| self.release(id, number));
    }

    /// The file gets what is queued for it, and then its end. So do those that it has approved.
    pub(super) fn end_file(&mut self, number: u32) {
        let is_concerned = |approval: &Approval| {
            [approval.controller, approval.wish.asker, approval.wish.file].contains(&number)
        };
        self.refuse_approvals(is_concerned, "a file has closed");
        let file = self.file(number);
        let (was_open, approver, stations) =
            (std::mem::take(&mut file.is_open), file.approver, file.stations.clone());
        file.is_ended = true;
        let approved =
            self.files.iter().filter(|(_, file)| file.approver == number && file.is_open);
        Vec::from_iter(approved.map(|(number, _)| *number))
            .into_iter()
            .for_each(|number| self.end_file(number));
        stations.into_iter().for_each(|id| _ = self.detach(id, number));
        self.notify(if was_open { approver } else { 0 }, event(Kind::Closed, number));
    }

    /// Its connection has gone.
    pub(in crate::terminals) fn close(&mut self, number: u32) {
        self.end_file(number);
        let File { events, asker, .. } = self.files.remove(&number).expect("its task was there");
        let unread = events
            .iter()
            .filter(|event| matches!(event.kind(), Kind::Input | Kind::Output))
            .count();
        self.notes.extend(
            (unread > 0).then(|| {
                format!("{} closed its file with {unread} messages unread", asker.process)
            }),
        );
    }

    /// Each file's user has these rights now.
    pub(in crate::terminals) fn set_rights(
        &mut self,
        rights: impl Fn(&str) -> std::sync::Arc<trunkline_proto::v1::User>,
    ) {
        self.files.values_mut().for_each(|file| file.asker.user = rights(&file.asker.user.name));
    }

    pub(super) fn close_forbidden_files(&mut self) {
        let forbidden = self
            .files
            .iter()
            .filter(|(_, file)| !file.stations.iter().all(|&id| self.may_use(&file.asker, id)));
        Vec::from_iter(forbidden.map(|(number, _)| *number))
            .into_iter()
            .for_each(|number| self.end_file(number));
    }

    pub(super) fn describe(&self, number: u32) -> StationFileStatus {
        let file = &self.files[&number];
        let queued =
            |id| (self.stations[id].name.clone(), self.stations[id].queue.messages(Some(number)));
        StationFileStatus {
            number,
            name: file.terms.text.clone(),
            kind: file.terms.kind,
            process: file.asker.process.clone(),
            user: file.asker.user.name.clone(),
            approver: file.approver,
            stations: file.stations.iter().map(queued).collect(),
            queued_input: file.events.len() as u32,
        }
    }

    pub(in crate::terminals) fn has_ended(&self, number: u32) -> bool {
        self.files[&number].is_ended
    }

    /// Whether a file's next request should be read. It has to read its answers.
    pub(in crate::terminals) fn wants_request(&self, number: u32) -> bool {
        let file = &self.files[&number];
        file.is_open && file.events.len() < EVENTS * 3 / 2
    }
}
