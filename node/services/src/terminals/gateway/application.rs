//! The application that a station's user has chosen: a connection to a process of its class.

use std::{collections::VecDeque, time::Duration};

use prost::Message;
use trunkline_client::{Block, Disposition, Error, Event};
use trunkline_proto::{
    name,
    v1::{Characteristics, Failure, TerminalSignal},
};

use super::{Gateway, Id, Order, Work, output::Item};

/// Blocks that wait for the application. The station's lines then wait too.
const BLOCKS: usize = 32;

const NOT_PRESENT: &str = "APPLICATION NOT PRESENT";
const FORBIDDEN: &str = "USER ACCESS NOT POSSIBLE - CONTACT NETWORK ADMIN";

pub(super) struct Application {
    pub(super) class: String,
    /// When it accepted. Until then, it only keeps the user's other stations out.
    since: Option<Duration>,
    input: VecDeque<Block>,
    /// The start of a character, at the end of its last block.
    carry: Vec<u8>,
    /// It has sent a signal, and so reads them.
    is_aware: bool,
    /// The terminal's settings, as they are to be afterwards.
    before: Characteristics,
}

impl Application {
    pub(super) fn is_full(&self) -> bool {
        self.input.len() >= BLOCKS
    }
}

impl Gateway {
    pub(super) fn check_program(&self, id: Id, class: &str) -> Result<(), (u8, &'static str)> {
        let suits = trunkline_switch::suits_station(self.stations[&id].row.as_ref(), class);
        match self.check_access(id, class, self.tables.class(class).and_then(|row| row.level), 65) {
            Err(64) => Err((64, "SIGN ON FIRST, WITH @SGN")),
            Ok(()) if suits => Ok(()),
            _ => Err((65, FORBIDDEN)),
        }
    }

    /// The answer to the prompt for an application.
    pub(super) fn choose_by_line(&mut self, id: Id, line: &str) {
        match line {
            "" => self.welcome(id, true),
            _ if line.parse::<name::Address>().is_ok() => self.choose(id, line),
            _ => self.complain(id, 57, "THAT IS NO TRANSACTION CODE, AND NO APPLICATION IS CHOSEN"),
        }
    }

    /// `address` is a class, perhaps at a place, or one of NAM's words for leaving.
    pub(super) fn choose(&mut self, id: Id, address: &str) {
        let address = address.to_ascii_lowercase();
        let class = address.split('@').next().unwrap_or_default();
        match (&*address, self.check_program(id, class)) {
            ("hello" | "login", _) if !self.is_exempt(id) && self.tables.class(class).is_none() => {
                self.sign_off(id)
            }
            ("bye" | "logout", _) if self.tables.class(class).is_none() => {
                self.hang_up(id, "GOODBYE")
            }
            (_, Err((code, why))) => self.fail_to_choose(id, code, why),
            (_, Ok(())) => {
                let user = self.stations[&id].user.clone();
                let alone =
                    user.is_some() && self.tables.class(class).is_some_and(|row| row.one_terminal);
                let mut others = self.stations.values().filter(|other| alone && other.user == user);
                if others.any(|other| {
                    other.application.as_ref().is_some_and(|chosen| chosen.class == class)
                }) {
                    return self.connected(id, Err(None));
                }
                let station = self.station(id);
                let (class, before, headers) =
                    (class.into(), station.device.settings.clone(), station.headers());
                station.application = Some(Application {
                    class,
                    since: None,
                    input: VecDeque::new(),
                    carry: Vec::new(),
                    is_aware: false,
                    before,
                });
                self.begin(id, Work::Connect { class: address, headers, alone });
            }
        }
    }

    /// A station that has only one application, and its user given, has nothing else to do.
    fn is_single_minded(&self, id: Id) -> bool {
        self.stations[&id].row.as_ref().is_some_and(|row| row.mandatory && !row.user.is_empty())
    }

    fn fail_to_choose(&mut self, id: Id, code: u8, why: impl std::fmt::Display) {
        self.complain(id, code, why);
        if self.is_single_minded(id) {
            self.hang_up(id, "GOODBYE")
        } else {
            self.welcome(id, false)
        }
    }

    /// No error means that the user has the application at another station.
    pub(in crate::terminals) fn connected(&mut self, id: Id, outcome: Result<(), Option<Error>>) {
        self.resume(id, |gateway| {
            let now = gateway.now;
            let chosen = &mut gateway.station(id).application;
            *chosen = chosen
                .take()
                .filter(|_| outcome.is_ok())
                .map(|chosen| Application { since: Some(now), ..chosen });
            match outcome {
                Ok(()) => {}
                Err(None) => {
                    gateway.fail_to_choose(id, 34, "YOU HAVE THIS APPLICATION AT ANOTHER STATION")
                }
                Err(Some(error)) => match error.disposition() {
                    Disposition::NotPermitted => gateway.fail_to_choose(id, 65, FORBIDDEN),
                    Disposition::BadGenericName => gateway.fail_to_choose(id, 57, NOT_PRESENT),
                    _ => gateway.fail_to_choose(id, 58, format!("{NOT_PRESENT}: {error}")),
                },
            }
        });
    }

    pub(super) fn give_line(&mut self, id: Id, line: String) {
        let size =
            Some(self.stations[&id].device.settings.block_size() as usize).filter(|size| *size > 0);
        let mut rest = &line[..];
        while let Some((part, after)) = size
            .filter(|size| rest.len() > *size)
            .map(|size| rest.split_at(rest.floor_char_boundary(size)))
        {
            self.give_application(id, Block::new(part.to_owned()).more());
            rest = after;
        }
        self.give_application(id, Block::new(format!("{rest}\n")));
    }

    pub(super) fn give_application(&mut self, id: Id, block: Block) {
        self.station(id)
            .application
            .iter_mut()
            .for_each(|chosen| chosen.input.push_back(block.clone()));
    }

    pub(super) fn signal_application(&mut self, id: Id, signal: TerminalSignal) {
        self.give_application(id, Block::new(signal.encode_to_vec()).qualified());
    }

    pub(super) fn tell_characteristics(&mut self, id: Id) {
        let station = &self.stations[&id];
        if station.application.as_ref().is_some_and(|chosen| chosen.is_aware && !chosen.is_full()) {
            self.signal_application(
                id,
                TerminalSignal {
                    characteristics: Some(station.device.settings.clone()),
                    ..Default::default()
                },
            );
        }
    }

    /// The next block for the application, and whether there is room for one from it.
    pub(in crate::terminals) fn traffic(&self, id: Id) -> (Option<Block>, bool) {
        let station = &self.stations[&id];
        let relays_to_full = self.participant(id).is_some_and(|file| self.files[&file].is_full());
        let Some(chosen) = &station.application else { return (None, false) };
        (chosen.input.front().cloned(), station.queue.has_room_for_stream() && !relays_to_full)
    }

    pub(in crate::terminals) fn sent(&mut self, id: Id) {
        self.station(id).application.iter_mut().for_each(|chosen| drop(chosen.input.pop_front()));
        self.advance(id);
    }

    /// A break key. It gives up the work in hand, or else tells the application.
    pub(super) fn interrupt(&mut self, id: Id, code: i32) {
        self.discard_output(id);
        let station = self.station(id);
        station.device.hides = false;
        match (
            &station.application,
            std::mem::replace(&mut station.dialogue, super::Dialogue::None),
        ) {
            (Some(Application { since: Some(_), .. }), _) if !station.is_busy => {
                station.orders.push_back(Order::Break(code))
            }
            _ if station.is_busy && station.counts.lines > 0 => {
                station.application =
                    station.application.take().filter(|chosen| chosen.since.is_some());
                station.is_busy = false;
                station.ahead.clear();
                station.orders.push_back(Order::Abandon);
                self.say(id, "INTERRUPTED; WHAT WAS ASKED FOR MAY HAVE BEEN DONE");
            }
            (None, _) if !station.is_busy => self.welcome(id, false),
            _ => {}
        }
    }

    pub(in crate::terminals) fn application_event(&mut self, id: Id, event: Result<Event, Error>) {
        let station = self.station(id);
        // The driver may still have the connection of the last.
        let Some(chosen) = station.application.as_mut().filter(|chosen| chosen.since.is_some())
        else {
            return;
        };
        match event {
            Ok(Event::Block(block)) if block.qualified => {
                chosen.is_aware = true;
                self.obey(id, TerminalSignal::decode(block.data).unwrap_or_default());
            }
            Ok(Event::Block(block)) if station.device.settings.raw() => {
                station.queue.push(Item::Raw(block.data.into()))
            }
            Ok(Event::Block(block)) => {
                let mut bytes = [&chosen.carry[..], &block.data].concat();
                let is_cut = |at: &usize| {
                    str::from_utf8(&bytes[*at..])
                        .is_err_and(|error| error.valid_up_to() == 0 && error.error_len().is_none())
                };
                chosen.carry = bytes.split_off(
                    (bytes.len().saturating_sub(3)..bytes.len())
                        .find(is_cut)
                        .unwrap_or(bytes.len()),
                );
                let (text, effectors) = (
                    String::from_utf8_lossy(&bytes).into_owned(),
                    station.device.settings.format_effectors(),
                );
                if !self.relay(id, &text) {
                    self.station(id).queue.push(Item::Stream(text, effectors));
                }
            }
            Ok(Event::Break { discard, .. }) if discard.output() => self.discard_output(id),
            Ok(Event::PeerChanged(process)) => {
                chosen.class = process.split('@').next().unwrap_or_default().into();
                self.check_standing(id);
            }
            Ok(Event::EndOfData | Event::Closed) => self.leave(id, Some("")),
            Ok(_) => {}
            Err(error) => {
                self.say(id, format!("APPLICATION FAILED: {error}"));
                self.leave(id, Some(""));
            }
        }
        self.advance(id);
    }

    fn obey(
        &mut self,
        id: Id,
        TerminalSignal { characteristics, hide_next, next, .. }: TerminalSignal,
    ) {
        let device = &mut self.station(id).device;
        device.hides |= hide_next;
        match characteristics.map(|change| device.change(change)) {
            Some(Err(why)) if !self.is_blocked(id) => {
                let failure = Some(Failure::refused(Disposition::TypeMismatch, why));
                self.signal_application(id, TerminalSignal { failure, ..Default::default() });
            }
            Some(_) => self.tell_characteristics(id),
            None => {}
        }
        if next.is_some() {
            self.leave(id, next.as_deref());
        }
    }

    /// Ends the application, and goes on to `next`: another, or if that is empty, the prompt.
    pub(super) fn leave(&mut self, id: Id, next: Option<&str>) {
        let (now, station) = (self.now, self.station(id));
        let Some(Application { class, since, before, .. }) = station.application.take() else {
            return;
        };
        let (
            device,
            Characteristics {
                raw, raw_delimiter, format_effectors, full_ascii, block_size, ..
            },
        ) = (&mut station.device, before);
        device.settings = Characteristics {
            raw,
            raw_delimiter,
            format_effectors,
            full_ascii,
            block_size,
            ..device.settings.clone()
        };
        device.hides = false;
        station.orders.push_back(Order::Leave);
        if since.is_none() {
            station.is_busy = false;
            station.orders.push_back(Order::Abandon);
        }
        let seconds = now.saturating_sub(since.unwrap_or(now)).as_secs();
        self.say(
            id,
            format!(
                "{} CONNECT TIME {:02}.{:02}.{:02}.",
                class.to_ascii_uppercase(),
                seconds / 3600,
                seconds / 60 % 60,
                seconds % 60
            ),
        );
        match next {
            None => {}
            Some("")
                if self.stations[&id].row.as_ref().is_some_and(|row| row.mandatory)
                    && !self.is_exempt(id) =>
            {
                self.sign_off(id)
            }
            Some("") => self.welcome(id, false),
            Some(_) if self.is_stopping => {}
            Some(next) if next.parse::<name::Address>().is_err() => {
                self.fail_to_choose(id, 57, NOT_PRESENT)
            }
            Some(next) => self.choose(id, next),
        }
    }

    /// Gives up all that the station's user has begun.
    pub(super) fn drop_work(&mut self, id: Id) {
        self.leave(id, None);
        let station = self.station(id);
        if std::mem::take(&mut station.is_busy) {
            station.orders.push_back(Order::Abandon);
        }
    }
}
