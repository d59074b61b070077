//! The bottom of every stack. It greets, signs users on, and turns transaction codes into calls.

use std::time::UNIX_EPOCH;

use trunkline_client::{Disposition, Error, Headers};
use trunkline_proto::v1::{Tables, Trancode};
use trunkline_switch::Right;

use super::{
    Gateway, Id, Order, Work,
    output::{Message, TEXT_BYTES},
    settings_of,
};

/// A line that begins with this is a command.
pub(super) const SIGNAL: char = '@';

/// A station that fails to sign on so often is hung up on.
const ATTEMPTS: u64 = 5;

/// What the next line is an answer to.
pub(super) enum Dialogue {
    None,
    User,
    Password(String),
}

/// How an attempt to sign on has ended.
pub enum Login {
    Accepted(String),
    /// The user does not exist, or the password is wrong. Nobody is told which.
    Wrong,
    /// The password is right.
    Disabled,
    Refused(String),
}

/// The longest code that stands at its column, with no letter after it.
fn trancode<'a>(tables: &'a Tables, line: &str) -> Option<&'a Trancode> {
    let fits = |code: &&Trancode| {
        let rest = line
            .char_indices()
            .nth(code.column.unwrap_or(1).saturating_sub(1) as usize)
            .map(|(at, _)| &line[at..]);
        let parts = rest.and_then(|rest| rest.split_at_checked(code.name.len()));
        parts.is_some_and(|(word, after)| {
            word.eq_ignore_ascii_case(&code.name) && !after.starts_with(char::is_alphabetic)
        })
    };
    tables.trancodes.iter().filter(fits).max_by_key(|code| code.name.len())
}

impl Gateway {
    pub(super) fn greet(&mut self, id: Id) {
        let station = &self.stations[&id];
        self.say(
            id,
            format!("TRUNKLINE {}, STATION {}. @HELP LISTS THE COMMANDS.", self.node, station.name),
        );
        self.attach_to_participant(id);
        self.welcome(id, true);
    }

    /// Offers what the station may do next. The `first` time, its application starts by itself.
    pub(super) fn welcome(&mut self, id: Id, first: bool) {
        let (station, is_known) = (&self.stations[&id], self.acting(id).is_some());
        match station
            .row
            .as_ref()
            .map(|row| row.application.clone())
            .filter(|class| !class.is_empty())
        {
            _ if station.is_closing || self.is_stopping => {}
            _ if !is_known => self.say(id, "SIGN ON WITH @SGN"),
            Some(class) if first => self.choose(id, &class),
            _ if !station.stack.is_empty() => {}
            _ => self.prompt(id, "APPLICATION: "),
        }
    }

    /// `@STN`: a terminal says which station it is.
    pub(super) fn claim(&mut self, id: Id, name: &str) {
        let (station, name) = (&self.stations[&id], name.to_ascii_lowercase());
        match self
            .tables
            .stations
            .iter()
            .find(|row| row.name == name || row.number.to_string() == name)
        {
            _ if station.row.is_some()
                || station.application.is_some()
                || !station.stack.is_empty() =>
            {
                self.complain(id, 70, "THIS STATION IS IN USE AS IT IS")
            }
            Some(row) if row.address.is_empty() => self.begin(id, Work::Claim(row.name.clone())),
            _ => self.complain(id, 43, "THERE IS NO SUCH STATION, OR IT IS KNOWN BY ITS ADDRESS"),
        }
    }

    pub(in crate::terminals) fn claimed(&mut self, id: Id, name: &str, is_elsewhere: bool) {
        self.resume(id, |gateway| {
            let is_taken =
                is_elsewhere || gateway.stations.values().any(|other| other.name == name);
            let Some(row) =
                gateway.tables.stations.iter().find(|row| row.name == name && !is_taken).cloned()
            else {
                gateway.complain(id, 34, format!("STATION {name} IS ALREADY CONNECTED"));
                return gateway.greet(id);
            };
            let station = gateway.station(id);
            station.user =
                Some(row.user.clone()).filter(|user| !user.is_empty()).or(station.user.take());
            (station.name, station.settings) = (row.name.clone(), settings_of(&row));
            station.number = if row.number > 0 { row.number } else { station.number };
            station.row = Some(row);
            gateway.greet(id);
        });
    }

    /// Takes a line that answers a question of ours, and gives any other back.
    pub(super) fn converse(&mut self, id: Id, line: String) -> Option<String> {
        match std::mem::replace(&mut self.station(id).dialogue, Dialogue::None) {
            Dialogue::None => return Some(line),
            Dialogue::User => self.sign_on(id, line.trim(), None),
            Dialogue::Password(user) => self.sign_on(id, &user, Some(&line)),
        }
        None
    }

    /// Asks for what is missing.
    pub(super) fn sign_on(&mut self, id: Id, user: &str, password: Option<&str>) {
        let is_needless =
            self.is_insecure || self.is_exempt(id) || self.stations[&id].user.is_some();
        let station = self.station(id);
        match password {
            _ if is_needless => self.complain(id, 63, "THIS STATION NEEDS NO SIGN-ON, OR HAS ONE"),
            _ if user.is_empty() => {
                station.dialogue = Dialogue::User;
                self.prompt(id, "USER: ");
            }
            None => {
                (station.dialogue, station.device.hides) = (Dialogue::Password(user.into()), true);
                self.prompt(id, "PASSWORD: ");
            }
            Some(password) => {
                self.begin(id, Work::Login { user: user.into(), password: password.into() })
            }
        }
    }

    pub(in crate::terminals) fn signed_on(&mut self, id: Id, login: Login) {
        self.resume(id, |gateway| {
            match login {
                Login::Accepted(user) => {
                    gateway.drop_work(id);
                    gateway.complain(id, 68, format!("{user} SIGNED ON AT {}", gateway.time()));
                    gateway.station(id).user = Some(user);
                    return gateway.welcome(id, true);
                }
                Login::Wrong => gateway.complain(id, 60, "THE USER OR THE PASSWORD IS WRONG"),
                Login::Disabled => gateway.complain(id, 62, "THIS USER IS DISABLED"),
                Login::Refused(why) => gateway.complain(id, 70, why),
            }
            if gateway.acting(id).is_none() && gateway.stations[&id].counts.errors >= ATTEMPTS {
                gateway.hang_up(id, "TOO MANY ATTEMPTS");
            }
        });
    }

    /// A station whose user was given to it cannot have another, and is hung up on.
    pub(super) fn sign_off(&mut self, id: Id) {
        self.drop_work(id);
        self.complain(id, 69, format!("SIGNED OFF AT {}", self.time()));
        // A program that had the station for this user must not see the next one's lines.
        self.leave_files(id);
        self.attach_to_participant(id);
        let station = self.station(id);
        if station.is_vouched || station.row.as_ref().is_some_and(|row| !row.user.is_empty()) {
            return self.hang_up(id, "GOODBYE");
        }
        station.user = None;
        self.welcome(id, false);
    }

    /// Ends what the tables no longer allow.
    pub(super) fn check_standing(&mut self, id: Id) {
        let station = &self.stations[&id];
        if station.user.is_some() && !station.is_closing && self.acting(id).is_none() {
            self.complain(id, 62, "THIS USER IS DISABLED");
            self.sign_off(id);
        } else if let Some(Err((code, why))) =
            station.application.as_ref().map(|chosen| self.check_program(id, &chosen.class))
        {
            self.complain(id, code, why);
            self.leave(id, Some(""));
        }
    }

    fn time(&self) -> impl std::fmt::Display + use<> {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + self.date)
    }

    pub(super) fn is_exempt(&self, id: Id) -> bool {
        self.stations[&id].row.as_ref().is_some_and(|row| row.exempt)
    }

    /// Whether the station's user may call a class, at a level. If not, gives the reply's number.
    pub(super) fn check_access(
        &self,
        id: Id,
        class: &str,
        level: Option<u32>,
        code: u8,
    ) -> Result<(), u8> {
        let (station, user) = (&self.stations[&id], self.acting(id).ok_or(64)?);
        let in_range = trunkline_switch::is_in_range(&user, station.row.as_ref(), level);
        match trunkline_switch::check(&user, Right::Call(class)).is_ok() && in_range {
            true => Ok(()),
            false if station.user.is_none() && !self.is_exempt(id) => Err(64),
            false => Err(code),
        }
    }

    /// A line that no file has taken, and that is no command.
    pub(super) fn supervise(&mut self, id: Id, line: String) {
        let (tables, station) = (self.tables.clone(), &self.stations[&id]);
        let names_class = station.application.is_none()
            && tables.class(&line.trim().to_ascii_lowercase()).is_some();
        match trancode(&tables, &line).filter(|_| !names_class) {
            _ if self.acting(id).is_none() && line.trim().is_empty() => self.welcome(id, false),
            _ if self.acting(id).is_none() => self.complain(id, 64, "SIGN ON FIRST, WITH @SGN"),
            Some(code) => match self.check_access(id, &code.class, code.level, 66) {
                Err(64) => self.complain(id, 64, "SIGN ON FIRST, WITH @SGN"),
                Err(number) => self.complain(id, number, format!("YOU MAY NOT USE {}", code.name)),
                Ok(()) if code.disabled => {
                    self.complain(id, 58, format!("{} IS DISABLED", code.name))
                }
                Ok(()) => self.begin(
                    id,
                    Work::Call { class: code.class.clone(), line, headers: station.headers() },
                ),
            },
            None if station.application.is_some() => self.give_line(id, line),
            None => self.choose_by_line(id, line.trim()),
        }
    }

    pub(in crate::terminals) fn replied(
        &mut self,
        id: Id,
        class: &str,
        reply: Result<(&[u8], &Headers), Error>,
    ) {
        self.resume(id, |gateway| match reply {
            Err(error) if error.disposition() == Disposition::NotPermitted => {
                gateway.complain(id, 66, error)
            }
            Err(error) => gateway.complain(id, 58, error),
            Ok((body, headers)) => {
                let text =
                    String::from_utf8_lossy(&body[..body.len().min(TEXT_BYTES)]).into_owned();
                let name = &gateway.stations[&id].name;
                match headers.get("trunkline-station").filter(|to| !to.eq_ignore_ascii_case(name)) {
                    Some(to) => gateway.station(id).orders.push_back(Order::Forward {
                        to: to.to_ascii_lowercase(),
                        text,
                        is_diverted: false,
                    }),
                    None if gateway.relay(id, &text) => {}
                    None => gateway.post(
                        id,
                        Message { text, from: class.into(), ..Message::default() },
                        true,
                    ),
                }
                if body.len() > TEXT_BYTES {
                    gateway.complain(
                        id,
                        45,
                        format!("THE REPLY HAD {} BYTES, AND WAS CUT", body.len()),
                    );
                }
            }
        });
    }
}
