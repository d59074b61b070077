//! The gateway, as a state machine with no sockets, tasks or clock.
//!
//! A line from a station goes to the top of its `stack` of files, or else to the `supervisor`, which
//! has `commands`, transaction codes and the station's `application`. Programs make `requests`.
//! The driver takes each station's bytes and orders, and each file's events, when it has room.

mod application;
pub(super) mod commands;
mod output;
mod requests;
mod stack;
mod supervisor;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use trunkline_client::{Block, Headers};
use trunkline_proto::{
    name::{ADMIN, ANONYMOUS},
    v1::{self as api, StationChange, StationStatus, Tables},
};

pub(super) use self::requests::Asker;
pub use self::supervisor::Login;
use self::{
    application::Application,
    commands::Command,
    output::Queue,
    stack::{Approval, File},
    supervisor::Dialogue,
};
use super::device::{Device, Typed, Wire};

/// Typed lines that may wait for the station's last to be dealt with. The socket is then not read.
const AHEAD: usize = 16;

/// How long a station may stay with nobody signed on, and how many such one address may have.
const SIGN_ON_WITHIN: Duration = Duration::from_secs(120);
const STRANGERS_EACH: usize = 16;

/// A node numbers the stations that have no row from its Raft id times this.
const NUMBERS: u32 = 10_000;

/// Names a station for as long as it is connected, and is never used again.
pub(super) type Id = u64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Party {
    Station(Id),
    File(u32),
}

/// Work that takes time. A station has one piece at most, and its lines wait for that.
#[derive(Debug, PartialEq)]
pub(super) enum Work {
    Login {
        user: String,
        password: String,
    },
    /// See that no other node has a station of this name.
    Claim(String),
    Call {
        class: String,
        line: String,
        headers: Headers,
    },
    /// With `alone`, first see that the user has it at no other station.
    Connect {
        class: String,
        headers: Headers,
        alone: bool,
    },
    Command(Command),
}

/// What the driver is to do for a station.
#[derive(Debug, PartialEq)]
pub(super) enum Order {
    /// Do it as this user.
    Begin(Work, String),
    Abandon,
    Break(i32),
    Attention(u8),
    /// Tell the application that nothing more will be typed.
    EndInput,
    /// End the connection to the application.
    Leave,
    /// Give a message to a station that may be at any node, or else report to `not_forwarded`.
    /// One that has been diverted is not diverted again.
    Forward {
        to: String,
        text: String,
        is_diverted: bool,
    },
}

struct Station {
    name: String,
    number: u32,
    address: Option<IpAddr>,
    row: Option<api::Station>,
    device: Device,
    user: Option<String>,
    /// Its user is that of the credential which it came with.
    is_vouched: bool,
    stranger_since: Duration,
    dialogue: Dialogue,
    ahead: VecDeque<Typed>,
    /// Lines for the supervisor, from a controller.
    injected: VecDeque<String>,
    is_busy: bool,
    awaits_acknowledgement: bool,
    application: Option<Application>,
    /// The files above the supervisor, each with the character that reaches the entry below it.
    stack: Vec<(u32, Option<char>)>,
    /// Every field is set, but for the characteristics and the signal.
    settings: StationChange,
    queue: Queue,
    orders: VecDeque<Order>,
    is_closing: bool,
    counts: StationStatus,
}

pub(super) struct Gateway {
    node: String,
    /// Everybody is the admin.
    is_insecure: bool,
    most_stations: usize,
    tables: Arc<Tables>,
    /// Since 1970.
    now: Duration,
    /// The time of day that users are shown.
    date: Duration,
    stations: BTreeMap<Id, Station>,
    files: BTreeMap<u32, File>,
    approvals: BTreeMap<u64, Approval>,
    last_id: u64,
    is_stopping: bool,
    /// Those for whom the driver may have something to do.
    pub(super) woken: BTreeSet<Party>,
    /// What the operator should know.
    pub(super) notes: Vec<String>,
    /// Lines typed, and messages that were never shown.
    pub(super) totals: (u64, u64),
}

impl Gateway {
    pub(super) fn new(
        node: &str,
        tables: Arc<Tables>,
        is_insecure: bool,
        most_stations: usize,
    ) -> Self {
        let (now, stations, files, approvals, woken, notes, totals) = Default::default();
        Self {
            date: Duration::ZERO,
            node: node.into(),
            is_insecure,
            most_stations,
            tables,
            now,
            stations,
            files,
            approvals,
            last_id: 0,
            is_stopping: false,
            woken,
            notes,
            totals,
        }
    }

    /// Only ids that `connect` gave and `disconnect` has not taken are ever passed in.
    fn station(&mut self, id: Id) -> &mut Station {
        self.woken.insert(Party::Station(id));
        self.stations.get_mut(&id).expect("its task is still there")
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn ids(&self) -> Vec<Id> {
        self.stations.keys().copied().collect()
    }

    pub(super) fn load(&self) -> (usize, usize) {
        (self.stations.len(), self.files.len())
    }

    /// A terminal has connected, from an address or with a user's credential. An error is for it to see.
    pub(super) fn connect(
        &mut self,
        wire: Wire,
        address: Option<IpAddr>,
        user: Option<String>,
    ) -> Result<Id, &'static str> {
        let strangers = self
            .ids()
            .into_iter()
            .filter(|&id| self.stations[&id].address == address && self.acting(id).is_none());
        let own = self.stations.values().filter(|station| user.is_some() && station.user == user);
        if self.is_stopping {
            return Err("?? 38 : THIS NODE IS STOPPING");
        } else if self.stations.len() >= self.most_stations
            || strangers.count() >= STRANGERS_EACH
            || own.count() > self.most_stations / 4
        {
            return Err("?? 13 : TOO MANY TERMINALS; TRY LATER");
        }
        let base = self
            .tables
            .nodes
            .iter()
            .find(|row| row.name == self.node)
            .map_or(1, |row| row.raft_id as u32)
            .wrapping_mul(NUMBERS);
        let (id, number) = loop {
            let id = self.next_id();
            let number = base.wrapping_add((id % u64::from(NUMBERS)) as u32);
            if self.stations.values().all(|station| station.number != number) {
                break (id, number);
            }
        };
        let row = self
            .tables
            .stations
            .iter()
            .find(|row| address.is_some() && row.address.parse().ok() == address)
            .cloned();
        let station = Station {
            name: format!("t{number}"),
            number,
            address,
            row: None,
            device: Device::new(if row.as_ref().is_some_and(|row| row.plain) {
                Wire::Plain
            } else {
                wire
            }),
            is_vouched: user.is_some(),
            user,
            stranger_since: self.now,
            dialogue: Dialogue::None,
            ahead: VecDeque::new(),
            injected: VecDeque::new(),
            is_busy: false,
            awaits_acknowledgement: false,
            application: None,
            stack: Vec::new(),
            settings: settings_of(&api::Station::default()),
            queue: Queue::default(),
            orders: VecDeque::new(),
            is_closing: false,
            counts: StationStatus::default(),
        };
        self.stations.insert(id, station);
        match row {
            Some(row) => self.begin(id, Work::Claim(row.name)),
            None => self.greet(id),
        }
        Ok(id)
    }

    /// Its socket has gone.
    pub(super) fn disconnect(&mut self, id: Id) {
        self.return_undelivered(id);
        self.leave_files(id);
        self.stations.remove(&id);
    }

    pub(super) fn address(&self, id: Id) -> Option<IpAddr> {
        self.stations[&id].address
    }

    pub(super) fn wants_input(&self, id: Id) -> bool {
        let station = &self.stations[&id];
        station.ahead.len() < AHEAD && station.has_room() && !station.is_closing
    }

    pub(super) fn typed(&mut self, id: Id, bytes: &[u8]) {
        for &byte in bytes {
            let station = self.station(id);
            match (station.device.hear(byte), station.ahead.back_mut()) {
                (None, _) => continue,
                (Some(Typed::Raw(more)), Some(Typed::Raw(bytes))) if bytes.len() < 1024 => {
                    bytes.extend(more)
                }
                (Some(raw @ Typed::Raw(_)), _) => station.ahead.push_back(raw),
                (Some(Typed::Break(code)), _) => self.interrupt(id, code),
                (Some(Typed::Letter(letter)), _) => {
                    station.orders.push_back(Order::Attention(letter))
                }
                (Some(Typed::AbortOutput), _) => self.discard_output(id),
                (Some(Typed::Changed), _) => self.tell_characteristics(id),
                // The next byte's echo may depend on this line.
                (Some(line), _) => {
                    station.ahead.push_back(line);
                    self.advance(id);
                }
            }
        }
        self.advance(id);
    }

    /// Deals with what has been typed, as far as is possible now.
    pub(super) fn advance(&mut self, id: Id) {
        loop {
            let is_blocked = self.is_blocked(id);
            let Some(station) = self
                .stations
                .get_mut(&id)
                .filter(|station| !station.is_busy && !station.is_closing)
            else {
                return;
            };
            let has_room = station.has_room()
                && !station.application.as_ref().is_some_and(Application::is_full);
            if let Some(line) = station.injected.pop_front_if(|_| has_room) {
                self.supervise(id, line);
                continue;
            }
            // A user can always reach the entry below a program that has stopped reading.
            let signal =
                station.stack.last().map_or(Some(supervisor::SIGNAL), |(_, signal)| *signal);
            let may_go = |typed: &Typed| {
                !is_blocked
                    || matches!(typed, Typed::Line(line) if stack::signalled(line, signal).0)
            };
            let next = station
                .ahead
                .iter()
                .position(may_go)
                .filter(|_| station.settings.ready() && station.has_room());
            match next.and_then(|at| station.ahead.remove(at)) {
                None => return,
                Some(Typed::Line(line)) => self.take_line(id, line),
                Some(Typed::Overlong) => {
                    self.complain(id, 45, "THE LINE IS TOO LONG, AND WAS DROPPED")
                }
                Some(Typed::Raw(bytes)) => self.give_application(id, Block::new(bytes)),
                Some(_) => self.signal_application(
                    id,
                    api::TerminalSignal { cancelled: true, ..Default::default() },
                ),
            }
        }
    }

    fn is_blocked(&self, id: Id) -> bool {
        let Some(station) = self.stations.get(&id) else { return true };
        let is_full = |&(file, _): &(u32, _)| self.files[&file].is_full();
        station.awaits_acknowledgement
            || station.injected.len() >= AHEAD
            || station.stack.last().is_some_and(is_full)
            || station.application.as_ref().is_some_and(Application::is_full)
    }

    fn take_line(&mut self, id: Id, line: String) {
        self.totals.0 += 1;
        let station = self.station(id);
        station.counts.lines += 1;
        // A web page can make a browser send a request to any port, with lines of its own in it.
        if station.counts.lines == 1 && line.contains(" HTTP/1.") {
            station.is_closing = true;
        } else if !station.settings.enabled() {
            self.complain(id, 70, "AN OPERATOR HAS DISABLED THIS STATION");
        } else if self.is_stopping {
            self.complain(id, 38, "THIS NODE IS STOPPING");
        } else if let Some(line) = self.converse(id, line) {
            self.route(id, line);
        }
    }

    fn begin(&mut self, id: Id, work: Work) {
        let user = self.acting(id).map(|user| user.name).unwrap_or_default();
        let station = self.station(id);
        station.is_busy = true;
        station.orders.push_back(Order::Begin(work, user));
    }

    /// The station's work has ended, and `outcome` deals with that.
    fn resume(&mut self, id: Id, outcome: impl FnOnce(&mut Self)) {
        self.station(id).is_busy = false;
        outcome(self);
        self.advance(id);
    }

    pub(super) fn take_order(&mut self, id: Id) -> Option<Order> {
        self.stations.get_mut(&id)?.orders.pop_front()
    }

    /// Whether its work is no longer wanted, although the driver has not heard so yet.
    pub(super) fn is_abandoned(&self, id: Id) -> bool {
        self.stations[&id].orders.contains(&Order::Abandon)
    }

    /// The terminal has sent its last byte. Says whether all that it sent has been dealt with.
    pub(super) fn end_input(&mut self, id: Id) -> bool {
        let station = &self.stations[&id];
        let is_done = station.ahead.is_empty()
            && station.orders.is_empty()
            && !station.is_busy
            && self.traffic(id).0.is_none();
        if is_done {
            self.station(id).orders.push_back(Order::EndInput);
        }
        is_done
    }

    pub(super) fn has_application(&self, id: Id) -> bool {
        self.stations[&id].application.is_some()
    }

    pub(super) fn is_closing(&self, id: Id) -> bool {
        self.stations[&id].is_closing
    }

    /// Whose rights a station has.
    fn acting(&self, id: Id) -> Option<api::User> {
        match self.stations[&id].user.as_deref().unwrap_or(if self.is_insecure {
            ADMIN
        } else {
            ANONYMOUS
        }) {
            ADMIN => Some(api::User { name: ADMIN.into(), admin: true, ..Default::default() }),
            name => self.tables.users.iter().find(|row| row.name == name && !row.disabled).cloned(),
        }
    }

    pub(super) fn set_tables(&mut self, tables: Arc<Tables>) {
        self.tables = tables;
        for id in self.ids() {
            let row = self
                .tables
                .stations
                .iter()
                .find(|row| row.name == self.stations[&id].name)
                .cloned();
            let station = self.station(id);
            let terms = |row: &Option<api::Station>| {
                row.clone().map(|row| (row.number, row.address, row.exempt, row.user))
            };
            if terms(&row) != terms(&station.row) {
                self.hang_up(id, "THIS STATION HAS BEEN REDEFINED; CONNECT AGAIN");
            } else if let Some(row) = row.filter(|row| Some(row) != station.row.as_ref()) {
                (station.settings, station.row) = (settings_of(&row), Some(row));
            }
            self.check_standing(id);
            self.advance(id);
        }
        self.close_forbidden_files();
    }

    pub(super) fn set_date(&mut self, since_epoch: Duration) {
        self.date = since_epoch;
    }

    /// `now` only measures waits, so it must not jump when the machine's clock is set.
    pub(super) fn set_clock(&mut self, now: Duration) {
        self.now = now;
    }

    /// Ends what has waited too long.
    pub(super) fn tick(&mut self) {
        let now = self.now;
        self.expire_approvals();
        for id in self.ids() {
            let (is_known, station) =
                (self.acting(id).is_some(), self.stations.get_mut(&id).expect("it is listed"));
            if is_known {
                station.stranger_since = now;
            } else if now > station.stranger_since + SIGN_ON_WITHIN && !station.is_closing {
                self.hang_up(id, "NOBODY HAS SIGNED ON");
            }
        }
    }

    /// Warns everybody, and takes no more input. Programs may still have a last word.
    pub(super) fn warn_of_shutdown(&mut self) {
        self.is_stopping = true;
        for id in self.ids() {
            self.say(
                id,
                format!("** {} IS STOPPING; CONNECT AGAIN, HERE OR AT ANOTHER NODE", self.node),
            );
            self.signal_application(
                id,
                api::TerminalSignal { shutdown: true, ..Default::default() },
            );
        }
    }

    /// Whether every station has nothing more to come.
    pub(super) fn is_quiet(&self) -> bool {
        self.stations.values().all(|station| {
            !station.is_busy
                && station.application.is_none()
                && (station.queue.is_empty() || !station.settings.ready())
        })
    }

    /// Accounts for what has not been shown, and ends every station and file.
    pub(super) fn shut_down(&mut self) {
        for id in self.ids() {
            self.return_undelivered(id);
            self.hang_up(id, "GOODBYE");
        }
        for file in Vec::from_iter(self.files.keys().copied()) {
            self.end_file(file);
        }
    }

    fn hang_up(&mut self, id: Id, why: &str) {
        self.say(id, why);
        self.close_station(id);
    }

    /// Its socket closes once it has been sent what is queued.
    pub(super) fn close_station(&mut self, id: Id) {
        self.drop_work(id);
        self.station(id).is_closing = true;
    }

    fn status(&self, id: Id) -> StationStatus {
        let station = &self.stations[&id];
        StationStatus {
            node: self.node.clone(),
            address: station.address.map(|address| address.to_string()).unwrap_or_default(),
            user: station.user.clone().unwrap_or_default(),
            exempt: station.row.as_ref().is_some_and(|row| row.exempt),
            application: station
                .application
                .as_ref()
                .map(|chosen| chosen.class.clone())
                .unwrap_or_default(),
            stack: station.stack.iter().map(|(file, _)| *file).collect(),
            settings: Some(StationChange {
                characteristics: Some(station.device.settings.clone()),
                ..station.settings.clone()
            }),
            queued: station.queue.messages(None),
            name: station.name.clone(),
            number: station.number,
            ..station.counts.clone()
        }
    }
}

fn settings_of(row: &api::Station) -> StationChange {
    let (ready, enabled, divert) =
        (Some(!row.not_ready), Some(!row.disabled), Some(row.divert.clone()));
    StationChange {
        ready,
        enabled,
        divert,
        acknowledge: Some(false),
        receipts: Some(false),
        ..Default::default()
    }
}

impl Station {
    /// Whether it reads what it is sent. If not, it gets no answers, and so may ask for none.
    fn has_room(&self) -> bool {
        self.device.screen.out.len() < output::CHUNK_BYTES
            && self.queue.has_room_for_answers()
            && self.orders.len() < AHEAD
    }

    fn brief(&self) -> StationStatus {
        StationStatus { name: self.name.clone(), number: self.number, ..Default::default() }
    }

    fn headers(&self) -> Headers {
        let all = &self.device.settings;
        let values = [
            self.name.clone(),
            self.number.to_string(),
            all.terminal_type().into(),
            all.width().to_string(),
            all.length().to_string(),
        ];
        trunkline_proto::name::STATION_HEADERS.map(String::from).into_iter().zip(values).collect()
    }
}
