//! GEMCOS's network control commands: how each is written, and who may give it.

use trunkline_proto::{name, v1::StationChange};
use trunkline_switch::Right;

use super::{Gateway, Id, Work};
use crate::terminals::device::characteristics;

pub(in crate::terminals) const OK: &str = "$";

const HELP: &str = "\
Type an application's name, or a line with a transaction code, or:
  @SGN [user [password]]  sign on            @BYE               sign off
  @END                    leave the program  @TRM [name=value]  see or set the terminal
  @STN station            be that station    @@text             send \"@text\"
Reports, for all or for the one named; `line NODE` names a node's stations:
  @RSS, @RSC, @RTS  stations' state, counts, types      @RLS, @RLC  the same, by node
  @RPS  programs    @RFS  files    @RDM  this node's inner state
Changes:
  @BRC [station]... :text    @PQ station [ALL] [PRINT | SEND station]
  @CSE station E|N (input)   @CSR station R|N (ready)   @CLR node R|N   @CSQ station to
  @EUS, @DUS user            @EX, @HAP program          @CMF :D|N (log) @HLT [KILL]";

/// Some stations: those at a node, or at any, that have one of these names or numbers.
#[derive(Debug, PartialEq, Clone)]
pub(in crate::terminals) struct Stations {
    pub(in crate::terminals) node: String,
    pub(in crate::terminals) names: Vec<String>,
}

#[derive(Debug, PartialEq, Clone, Copy)]
pub(in crate::terminals) enum Report {
    State,
    Counts,
    Types,
    Lines,
}

#[derive(Debug, PartialEq)]
pub(in crate::terminals) enum Fate {
    Discard,
    Print,
    Send(String),
}

/// One that needs the cluster. The driver carries it out, with the user's own credential.
#[derive(Debug, PartialEq)]
pub(in crate::terminals) enum Command {
    Stations(Report, Stations),
    Programs(String),
    Files(String),
    Dump,
    AllowUser(String, bool),
    Execute(String),
    HaltProgram(String),
    Halt { at_once: bool },
    Monitor(bool),
    Broadcast { to: Vec<String>, to_operator: bool, text: String },
    Pull { from: Stations, all: bool, fate: Fate },
    Change(Stations, StationChange),
}

/// A reply's number, and its text.
pub(in crate::terminals) type Mistake = (u8, String);

fn named(name: &str) -> Stations {
    Stations { node: String::new(), names: vec![name.into()] }
}

fn at(node: &str) -> Stations {
    Stations { node: node.into(), names: vec!["*".into()] }
}

fn parse(verb: &str, words: &[&str], text: Option<&str>) -> Result<Command, Mistake> {
    let usage =
        |code| (code, format!("@{} IS NOT WRITTEN SO; SEE @HELP", verb.to_ascii_uppercase()));
    let choice =
        |word: &str, yes| if word == yes || word == "n" { Ok(word == yes) } else { Err(usage(47)) };
    let stations = |words: &[&str]| match words {
        [] => Ok(at("")),
        ["line", node] => Ok(at(node)),
        [name] => Ok(named(name)),
        _ => Err(usage(47)),
    };
    let change = |which, change| Ok(Command::Change(which, change));
    let none = StationChange::default();
    match (verb, words) {
        ("rss", _) => Ok(Command::Stations(Report::State, stations(words)?)),
        ("rsc", _) => Ok(Command::Stations(Report::Counts, stations(words)?)),
        ("rts", _) => Ok(Command::Stations(Report::Types, stations(words)?)),
        ("rls" | "rlc", [] | [_]) => Ok(Command::Stations(Report::Lines, at(&words.concat()))),
        ("rps", [] | [_]) => Ok(Command::Programs(words.concat())),
        ("rfs", [] | [_]) => Ok(Command::Files(words.concat())),
        ("rdm", [] | ["print"]) => Ok(Command::Dump),
        ("eus" | "dus", [user]) => {
            Ok(Command::AllowUser(name::place(user).map_err(|_| usage(48))?, verb == "eus"))
        }
        ("ex", [class] | [class, _]) => {
            Ok(Command::Execute(name::class(class).map_err(|_| usage(48))?))
        }
        ("hap", [class]) => Ok(Command::HaltProgram(name::class(class).map_err(|_| usage(48))?)),
        ("hlt", [] | ["kill"]) => Ok(Command::Halt { at_once: !words.is_empty() }),
        ("cmf", []) => {
            Ok(Command::Monitor(choice(&text.ok_or(usage(49))?.trim().to_ascii_lowercase(), "d")?))
        }
        ("cmf", _) => Err((53, "THERE ARE NO MONITOR FLAGS; WRITE @CMF :D OR @CMF :N".into())),
        ("brc", _) if words.len() > 64 => Err((54, "THAT IS TOO MANY STATIONS".into())),
        ("brc", _) => {
            let to = if words.is_empty() {
                vec!["*".into()]
            } else {
                words.iter().filter(|word| **word != "spo").map(|word| word.to_string()).collect()
            };
            Ok(Command::Broadcast {
                to,
                to_operator: words.contains(&"spo"),
                text: text.ok_or(usage(49))?.into(),
            })
        }
        ("pq", [first, rest @ ..]) => {
            let (from, all, rest) = match (*first, rest) {
                ("line", [node, rest @ ..]) => (at(node), true, rest),
                (_, ["all", rest @ ..]) => (named(first), true, rest),
                _ => (named(first), false, rest),
            };
            let fate = match rest {
                [] => Fate::Discard,
                ["print"] => Fate::Print,
                ["send", to] => Fate::Send(to.to_string()),
                _ => return Err(usage(47)),
            };
            Ok(Command::Pull { from, all, fate })
        }
        ("cse", [name, word]) => {
            change(named(name), StationChange { enabled: Some(choice(word, "e")?), ..none })
        }
        ("csr", [name, word]) => {
            change(named(name), StationChange { ready: Some(choice(word, "r")?), ..none })
        }
        ("clr", [node, word]) => {
            change(at(node), StationChange { ready: Some(choice(word, "r")?), ..none })
        }
        ("csq", [name, to]) => change(
            named(name),
            StationChange { divert: Some(if name == to { "" } else { to }.to_string()), ..none },
        ),
        ("eus" | "dus" | "ex" | "hap" | "pq", []) | ("cse" | "csr" | "clr" | "csq", [] | [_]) => {
            Err(usage(49))
        }
        (
            "rls" | "rlc" | "rps" | "rfs" | "rdm" | "eus" | "dus" | "ex" | "hap" | "hlt" | "cse"
            | "csr" | "clr" | "csq",
            _,
        ) => Err(usage(47)),
        ("aok" | "cll" | "crv" | "csa" | "csd" | "csf" | "csm" | "cst", _) => {
            Err((46, "THAT COMMAND IS FOR HARDWARE THAT IS GONE".into()))
        }
        _ => Err((46, "THERE IS NO SUCH COMMAND; SEE @HELP".into())),
    }
}

impl Gateway {
    /// `line` is what follows the signal character.
    pub(super) fn command(&mut self, id: Id, line: &str) {
        self.station(id).counts.commands += 1;
        let (head, text) =
            line.split_once(':').map_or((line, None), |(head, text)| (head, Some(text)));
        let head = head.to_ascii_lowercase();
        let words = Vec::from_iter(head.split_whitespace());
        let (verb, words) =
            words.split_first().map_or(("", &[][..]), |(verb, words)| (*verb, words));
        // A password or a key may be any character.
        let rest = line.trim_start().get(verb.len()..).unwrap_or_default().trim_start();
        match (verb, words) {
            ("sgn", _) => {
                let (user, password) = rest.split_once(' ').unwrap_or((rest, ""));
                self.sign_on(
                    id,
                    user,
                    Some(password.trim_start()).filter(|password| !password.is_empty()),
                );
            }
            ("help" | "?", _) => self.say(id, HELP),
            ("stn", [name]) => self.claim(id, name),
            ("stn", _) => self.complain(id, 49, "NAME ONE STATION"),
            ("trm", _) => self.define(id, &Vec::from_iter(rest.split_whitespace())),
            _ if self.acting(id).is_none() => self.complain(id, 64, "SIGN ON FIRST, WITH @SGN"),
            ("bye", _) if self.is_exempt(id) => {
                self.complain(id, 63, "THIS STATION NEEDS NO SIGN-ON")
            }
            ("bye", _) => self.sign_off(id),
            ("end", _) if self.stations[&id].application.is_some() => self.leave(id, Some("")),
            ("end", _)
                if self.participant(id).is_none() && !self.stations[&id].stack.is_empty() =>
            {
                self.leave_files(id);
                self.welcome(id, false);
            }
            ("end", _) => self.complain(id, 57, "NO APPLICATION IS CHOSEN"),
            _ => match parse(verb, words, text)
                .and_then(|command| self.check_command(id, &command).map(|()| command))
            {
                Ok(command) => self.begin(id, Work::Command(command)),
                Err((code, why)) => self.complain(id, code, why),
            },
        }
    }

    /// If some station is the manager's, these are for that station only.
    fn check_command(&self, id: Id, command: &Command) -> Result<(), Mistake> {
        let is_report = matches!(
            command,
            Command::Stations(..) | Command::Programs(_) | Command::Files(_) | Command::Dump
        );
        let user = self.acting(id).unwrap_or_default();
        let allowed =
            trunkline_switch::check(&user, if is_report { Right::Observe } else { Right::Admin });
        allowed.map_err(|_| (67, format!("{} MAY NOT GIVE THAT COMMAND", user.name)))?;
        let is_managers = self.stations[&id].row.as_ref().is_some_and(|row| row.manager);
        match is_managers || !self.tables.stations.iter().any(|row| row.manager) {
            true => Ok(()),
            false => Err((67, "THAT COMMAND IS FOR THE MANAGER'S STATION".into())),
        }
    }

    /// `@TRM`.
    fn define(&mut self, id: Id, words: &[&str]) {
        let station = self.station(id);
        let is_stuck = |change: &trunkline_proto::v1::Characteristics| {
            change.raw() && station.application.is_none()
        };
        let change = characteristics::parse(words).and_then(|change| {
            if is_stuck(&change) { Err("raw needs an application".into()) } else { Ok(change) }
        });
        match change.and_then(|change| station.device.change(change)) {
            Err(why) => self.complain(id, 48, why),
            Ok(()) if words.is_empty() => {
                let all = characteristics::spell(&station.device.settings);
                all.chunks(5).for_each(|some| self.say(id, some.join(" ")));
            }
            Ok(()) => {
                self.tell_characteristics(id);
                self.say(id, OK);
            }
        }
    }

    pub(in crate::terminals) fn commanded(
        &mut self,
        id: Id,
        outcome: Result<Vec<String>, Mistake>,
    ) {
        self.resume(id, |gateway| match outcome {
            Ok(lines) if lines.is_empty() => gateway.say(id, OK),
            Ok(lines) => gateway.say(id, lines.join("\n")),
            Err((code, why)) => gateway.complain(id, code, why),
        });
    }
}
