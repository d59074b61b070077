//! The rules that one row must keep by itself, and its canonical form, in which rows that mean the
//! same compare equal. The rules between rows are in `edit`.

use std::net::{IpAddr, Ipv6Addr};

use trunkline_proto::{
    name::{self, ADMIN, ANONYMOUS, BadName, CLIENT_CLASS},
    v1::{Class, LevelRange, Lid, Mode, Nad, Row, Station, Trancode, User, row::Kind},
};

use super::Refusal;

const DAY_MS: u64 = 24 * 60 * 60 * 1000;

/// As long as the `year` of a duration that users type.
const YEAR_MS: u64 = 365 * DAY_MS + DAY_MS / 4;

/// Each send is checked against its user's patterns, one by one.
const PATTERNS: usize = 1024;

/// Checks a row, gives it its checked name, and folds the other names in it.
pub(super) fn canonical(mut row: Row, name: &str) -> Result<Row, Refusal> {
    match &mut row.kind {
        Some(Kind::Lid(row)) => lid(row, name)?,
        Some(Kind::Nad(row)) => nad(row, name)?,
        Some(Kind::Class(row)) => class(row, name)?,
        Some(Kind::User(row)) => user(row, name)?,
        Some(Kind::Station(row)) => station(row, name)?,
        Some(Kind::Trancode(row)) => trancode(row, name)?,
        Some(Kind::Pid(row)) => row.name = name.into(),
        Some(Kind::Node(_)) | None => {}
    }
    Ok(row)
}

pub(super) fn require(holds: bool, field: &str, message: impl Into<String>) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::new(field, message)) }
}

pub(super) fn in_field(field: &str) -> impl Fn(BadName) -> Refusal {
    move |error| Refusal::new(field, error.to_string())
}

fn lid(lid: &mut Lid, name: &str) -> Result<(), Refusal> {
    lid.name = name.into();
    for node in &mut lid.nodes {
        *node = name::place(node).map_err(in_field("nodes"))?;
    }
    lid.nodes.sort();
    lid.nodes.dedup();
    Ok(())
}

fn nad(nad: &mut Nad, name: &str) -> Result<(), Refusal> {
    nad.name = name.into();
    nad.node = name::place(&nad.node).map_err(in_field("node"))?;
    if nad.address.is_empty() {
        let cure = format!("give one, or name it {}-1 or the like to have it filled in", nad.node);
        require(nad.is_own(), "address", format!("it has no address; {cure}"))?;
    } else {
        nad.address = address(&nad.address).map_err(|message| Refusal::new("address", message))?;
    }
    for trunk in &mut nad.trunks {
        *trunk = name::place(trunk).map_err(in_field("trunks"))?;
    }
    nad.trunks.sort();
    nad.trunks.dedup();
    let long = "the access code is too long; use four hexadecimal digits";
    require(nad.access_code <= 0xffff, "access_code", long)
}

fn class(class: &mut Class, name: &str) -> Result<(), Refusal> {
    class.name = name.into();
    let reserved = "the name is reserved for processes that serve no class; choose another";
    require(name != CLIENT_CLASS, "name", reserved)?;
    let own = "names that begin with \"trunkline.\" are the nodes' own; choose another";
    require(!name::is_built_in(name), "name", own)?;
    if !class.on.is_empty() {
        class.on = name::place(&class.on).map_err(in_field("on"))?;
    }
    match Mode::try_from(class.mode) {
        Ok(Mode::Exec) => class.set_mode(Mode::Unspecified),
        Ok(_) => {}
        Err(_) => {
            let cure = "use exec, lines, native, tcp or batch";
            return Err(Refusal::new("mode", format!("there is no mode {}; {cure}", class.mode)));
        }
    }
    patterns("call", &mut class.call)?;
    patterns("stations", &mut class.stations)?;
    level(class.level)?;
    pool(class)?;
    journal(class)?;
    command(class)
}

fn pool(class: &Class) -> Result<(), Refusal> {
    let none = "max is 0, so nothing could start; use 1 or more, or disable the class";
    require(class.most() >= 1, "max", none)?;
    let min_idle = class.min_idle;
    for (field, most) in [("max", class.most()), ("max_idle", class.most_idle())] {
        if min_idle > most {
            let cause = format!("min_idle ({min_idle}) is above {field} ({most})");
            return Err(Refusal::new("min_idle", format!("{cause}; lower it, or raise {field}")));
        }
    }
    for (field, ms) in
        [("idle_timeout_ms", class.idle_timeout_ms), ("start_timeout_ms", class.start_timeout_ms)]
    {
        if ms.is_some_and(|ms| !(1..=YEAR_MS).contains(&ms)) {
            let cause = format!("{} is out of range", field.trim_end_matches("_ms"));
            return Err(Refusal::new(field, format!("{cause}; use between 1 ms and a year")));
        }
    }
    Ok(())
}

fn journal(class: &Class) -> Result<(), Refusal> {
    // An id must outlast the cluster's own repeats of a write.
    let bounds = [
        (
            "max_attempts",
            class.max_attempts.map(u64::from),
            1..=u64::from(u32::MAX) - 1,
            "1 or more",
        ),
        ("lease_ms", class.lease_ms, 1..=30 * DAY_MS, "between 1 ms and 30 days"),
        ("retry_delay_ms", class.retry_delay_ms, 1..=DAY_MS, "between 1 ms and a day"),
        ("id_window_ms", class.id_window_ms, 10_000..=YEAR_MS, "between 10 s and a year"),
        ("max_age_ms", class.max_age_ms, 1000..=100 * YEAR_MS, "between 1 s and 100 years"),
        ("max_bytes", class.max_bytes, 4096..=1 << 50, "between 4 KiB and 1 PiB"),
        ("audit_replies", class.audit_replies.then_some(0), 0..=0, ""),
    ];
    for (field, value, range, cure) in bounds {
        let (Some(value), key) = (value, field.trim_end_matches("_ms")) else { continue };
        let plain = format!(
            "{key} is set, but the class is not audited; set `audited`, or leave {key} out"
        );
        require(class.audited, field, plain)?;
        require(range.contains(&value), field, format!("{key} is out of range; use {cure}"))?;
    }
    let tcp = "a tcp class takes only connections, which are not stored; use another mode";
    require(!class.audited || class.mode() != Mode::Tcp, "audited", tcp)
}

fn command(class: &Class) -> Result<(), Refusal> {
    let Some(program) = class.command.first() else {
        let given = [
            ("mode", class.mode() != Mode::Unspecified),
            ("min_idle", class.min_idle > 0),
            ("env", !class.env.is_empty()),
            ("dir", !class.dir.is_empty()),
            ("run_as", !class.run_as.is_empty()),
            ("stations", !class.stations.is_empty()),
            ("call", !class.call.is_empty()),
        ];
        return given.into_iter().find(|(_, given)| *given).map_or(Ok(()), |(field, _)| {
            let cure = format!("add a command, or leave {field} out");
            Err(Refusal::new(field, format!("{field} is set, but there is no command; {cure}")))
        });
    };
    let empty = "the program's name is empty; begin the command with the program to run";
    require(!program.trim().is_empty(), "command", empty)?;

    let texts = (class.command.iter().map(|word| ("command", word)))
        .chain(class.env.values().map(|value| ("env", value)))
        .chain([("dir", &class.dir), ("run_as", &class.run_as)]);
    for (field, text) in texts {
        if text.contains('\0') {
            let cause = format!("{field} holds a NUL character, which no program can be given");
            return Err(Refusal::new(field, format!("{cause}; remove it")));
        }
    }
    for key in class.env.keys() {
        let plain = key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !plain || !key.starts_with(|c: char| !c.is_ascii_digit()) {
            let cause = format!("{} is not a valid name for a variable", quoted(key));
            let cure = "use letters, digits and \"_\", and do not start with a digit";
            return Err(Refusal::new("env", format!("{cause}; {cure}")));
        }
    }
    Ok(())
}

fn user(user: &mut User, name: &str) -> Result<(), Refusal> {
    user.name = name.into();
    let reserved = "the name is that of the cluster key's holder; choose another, and set `admin`";
    require(name != ADMIN, "name", reserved)?;
    let open = "anybody could then run commands on the nodes; give `admin` to a user with a token";
    require(name != ANONYMOUS || !user.admin, "admin", open)?;
    patterns("call", &mut user.call)?;
    range(user.range)?;
    patterns("stations", &mut user.stations)?;
    patterns("replay", &mut user.replay)?;
    patterns("serve", &mut user.serve)
}

fn level(level: Option<u32>) -> Result<(), Refusal> {
    require(level.is_none_or(|level| level <= 99), "level", "the level is too high; use 0 to 99")
}

fn range(range: Option<LevelRange>) -> Result<(), Refusal> {
    let fits = range.is_none_or(|range| range.low <= range.high && range.high <= 99);
    require(fits, "range", "that is no range; give the lower level first, each from 0 to 99")
}

fn station(station: &mut Station, name: &str) -> Result<(), Refusal> {
    station.name = name.into();
    let is_reserved = name.strip_prefix('t').unwrap_or(name).parse::<u64>().is_ok()
        || ["spo", "line"].contains(&name);
    require(
        !is_reserved,
        "name",
        "numbers, t with a number, spo and line have meanings of their own; choose another",
    )?;
    require(station.number <= 9999, "number", "the number is too high; use 1 to 9999")?;
    if !station.address.is_empty() {
        let wrong =
            |_| Refusal::new("address", "that is no IP address; write one such as 10.0.0.7");
        station.address =
            station.address.parse::<IpAddr>().map_err(wrong)?.to_canonical().to_string();
    }
    let names = [
        ("user", &mut station.user),
        ("application", &mut station.application),
        ("divert", &mut station.divert),
    ];
    for (field, text) in names.into_iter().filter(|(_, text)| !text.is_empty()) {
        *text = name::class(text).map_err(in_field(field))?;
    }
    let is_trusted = station.exempt || !station.user.is_empty();
    let open = "anybody could then be this station, with no password; give its address";
    require(!is_trusted || !station.address.is_empty(), "address", open)?;
    require(station.user != ADMIN, "user", "admin is the holder of the cluster key; name a user")?;
    require(
        station.exempt || station.range.is_none(),
        "range",
        "only an exempt station has a range; set `exempt`, or give its users one",
    )?;
    require(
        !station.mandatory || !station.application.is_empty(),
        "mandatory",
        "there is no application; name one",
    )?;
    require(station.divert != name, "divert", "it cannot be diverted to itself; leave divert out")?;
    range(station.range)
}

fn trancode(code: &mut Trancode, name: &str) -> Result<(), Refusal> {
    code.name = name.into();
    code.class = name::class(&code.class).map_err(in_field("class"))?;
    require(
        !name::is_built_in(&code.class),
        "class",
        "that class is the nodes' own; name another",
    )?;
    code.column = code.column.filter(|column| *column != 1);
    require(
        code.column.is_none_or(|column| (1..=256).contains(&column)),
        "column",
        "the column is out of range; use 1 to 256",
    )?;
    level(code.level)
}

fn patterns(field: &str, patterns: &mut [String]) -> Result<(), Refusal> {
    let many = format!("{field} has over {PATTERNS} patterns; cover several classes with \"*\"");
    require(patterns.len() <= PATTERNS, field, many)?;
    for pattern in patterns {
        if name::class(&pattern.replace('*', "x")).is_err() {
            let cause = format!("{} is not a valid pattern", quoted(pattern));
            let cure = "write a class name, with \"*\" for any run of characters";
            return Err(Refusal::new(field, format!("{cause}; {cure}")));
        }
        pattern.make_ascii_lowercase();
    }
    Ok(())
}

/// Checks a `host:port`, and folds it to lower case.
pub(crate) fn address(text: &str) -> Result<String, String> {
    let is_host = |host: &str| match host.strip_prefix('[').and_then(|h| h.strip_suffix(']')) {
        Some(inner) => inner.parse::<Ipv6Addr>().is_ok(),
        None => {
            let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
            (1..=253).contains(&host.len()) && host.chars().all(plain)
        }
    };
    let port = |port: &str| port.parse::<u16>().ok().filter(|&n| n > 0 && !port.starts_with('+'));
    let parts = text.rsplit_once(':').and_then(|(host, digits)| Some((host, port(digits)?)));
    match parts {
        Some((host, port)) if is_host(host) => Ok(format!("{}:{port}", host.to_ascii_lowercase())),
        _ => Err(format!(
            "{} is not an address; write host:port, such as 10.0.0.1:7500 or [::1]:7500",
            quoted(text)
        )),
    }
}

/// Outside text as it may stand in a message: escaped, and cut if long.
fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}
