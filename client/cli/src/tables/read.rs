//! Reads a table file, and remembers where each row and key stood.
//!
//! Only the form is checked here. The rules between rows are the cluster's to check.

use std::collections::{BTreeMap, HashMap};

use toml::de::{DeTable, DeValue};
use trunkline_proto::{
    name::{self, BadName},
    v1::{Class, LevelRange, Lid, Mode, Nad, Pid, Station, Trancode, User, row::Kind},
};

use super::{
    Flaw, decode,
    show::{MODES, Shown, quote, toml_key},
};
use crate::{Usage, duration};

const TABLES: [&str; 7] = ["class", "lid", "nad", "pid", "station", "trancode", "user"];

/// The rows of one file, in the order written.
pub(crate) struct TableFile {
    name: String,
    rows: Vec<Located>,
}

struct Located {
    row: Kind,
    path: String,
    line: usize,
    key_lines: HashMap<String, usize>,
}

impl TableFile {
    pub(crate) fn parse(name: &str, bytes: &[u8]) -> Result<Self, Usage> {
        let rows = decode(bytes).and_then(|text| read(&text)).map_err(|flaw| flaw.in_file(name))?;
        Ok(Self { name: name.into(), rows })
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = Kind> {
        self.rows.iter().map(|located| located.row.clone())
    }

    /// Points the cluster's refusal of the row at `index` to the line that caused it.
    pub(crate) fn blame(&self, index: Option<usize>, field: Option<&str>, why: &str) -> Usage {
        let Some(row) = index.and_then(|index| self.rows.get(index)) else {
            return Usage(format!("{}: {why}", self.name));
        };
        // The path will say which row it is.
        let Shown { table, name, .. } = Shown::of(&row.row);
        let named = why
            .split_once(": ")
            .filter(|(head, _)| head.eq_ignore_ascii_case(&format!("{table} {name}")));
        let why = named.map_or(why, |(_, rest)| rest);
        let key = field.map(|field| field.trim_end_matches("_ms").replace("disabled", "enabled"));
        let (line, path) = match key.as_ref().and_then(|key| row.key_lines.get_key_value(key)) {
            Some((key, &line)) => (line, format!("{}.{key}", row.path)),
            None => (row.line, row.path.clone()),
        };
        Flaw { line, message: format!("{path}: {why}") }.in_file(&self.name)
    }
}

fn read(text: &str) -> Result<Vec<Located>, Flaw> {
    let (lines, example) =
        (Lines::new(text), r#"[class.upper] and then command = ["tr", "a-z", "A-Z"]"#);
    let document = DeTable::parse(text).map_err(|error| syntax(text, &lines, &error, example))?;
    let mut rows = Vec::new();
    for table in entries(document.get_ref(), "", &lines) {
        let kind = table.key.to_ascii_lowercase();
        let form = |kind: &str| format!("start each row with a line such as [{kind}.NAME]");
        match (table.value, TABLES.contains(&&*kind)) {
            (DeValue::Table(named), true) => {
                for entry in entries(named, &kind, &lines) {
                    rows.push(read_row(&kind, &entry)?);
                }
            }
            (_, true) => return Err(table.flaw(format!("rows go by name; {}", form(&kind)))),
            (DeValue::Table(_), false) => {
                return Err(table.flaw(format!("unknown table; {}", suggest(&kind, &TABLES))));
            }
            _ => return Err(table.flaw(format!("this key is in no row; {}", form("class")))),
        }
    }
    rows.sort_by_key(|row| row.line);
    let mut seen = HashMap::new();
    for Located { path, line, .. } in &rows {
        if let Some(first) = seen.insert(path.to_ascii_lowercase(), line) {
            return Err(Flaw { line: *line, message: format!("{path}: {}", twice(*first)) });
        }
    }
    Ok(rows)
}

pub(super) fn twice(first: usize) -> String {
    format!("line {first} has the same name, since letter case does not count; keep only one")
}

pub(super) fn syntax(text: &str, lines: &Lines, error: &toml::de::Error, example: &str) -> Flaw {
    let line = lines.of(error.span().map_or(0, |span| span.start));
    let source = text.lines().nth(line - 1).unwrap_or_default().trim();
    let cure = if source.contains(['“', '”', '‘', '’']) {
        "use straight quotes (\")"
    } else if source.contains(|c: char| !c.is_ascii() && c.is_whitespace()) {
        "replace the no-break or other special space with a plain one"
    } else if error.message().contains("duplicate") {
        "keep only one"
    } else if source.contains('\\') {
        "write each backslash twice, or put the text in 'single quotes'"
    } else {
        &format!("write TOML, such as {example}")
    };
    let source: String = source.chars().take(80).collect();
    Flaw { line, message: format!("cannot read `{source}`: {}; {cure}", error.message().trim()) }
}

fn read_row(kind: &str, entry: &Entry) -> Result<Located, Flaw> {
    let DeValue::Table(table) = entry.value else {
        return Err(entry.flaw(format!("this is not a row; put its keys under [{kind}.NAME]")));
    };
    let check = if kind == "class" { name::class } else { name::place };
    let name = entry.checked(check, entry.key)?;
    let mut row = match kind {
        "class" => Kind::Class(Class { name, ..Class::default() }),
        "lid" => Kind::Lid(Lid { name, ..Lid::default() }),
        "nad" => Kind::Nad(Nad { name, ..Nad::default() }),
        "station" => Kind::Station(Station { name, ..Station::default() }),
        "trancode" => {
            Kind::Trancode(Trancode { name: name.to_ascii_uppercase(), ..Trancode::default() })
        }
        "pid" => Kind::Pid(Pid { name }),
        _ => Kind::User(User { name, ..User::default() }),
    };
    let mut key_lines = HashMap::new();
    for field in entries(table, &entry.path, entry.lines) {
        let key = field.key.to_ascii_lowercase();
        set(&mut row, &key, &field)?;
        if let Some(first) = key_lines.insert(key, field.line) {
            return Err(field.flaw(twice(first)));
        }
    }
    Ok(Located { row, path: entry.path.clone(), line: entry.line, key_lines })
}

fn set(row: &mut Kind, key: &str, field: &Entry) -> Result<(), Flaw> {
    match (row, key) {
        (Kind::Class(class), "command") => class.command = field.list()?,
        (Kind::Class(class), "mode") => class.mode = field.parsed(mode, "\"exec\"")?.into(),
        (Kind::Class(class), "on") => {
            class.on = match field.text("\"n1\", or name a LID that lists several nodes")? {
                "" => String::new(),
                place => field.checked(name::place, place)?,
            }
        }
        (Kind::Class(class), "max") => class.max = Some(field.count()?),
        (Kind::Class(class), "min_idle") => class.min_idle = field.count()?,
        (Kind::Class(class), "max_idle") => class.max_idle = Some(field.count()?),
        (Kind::Class(class), "idle_timeout") => class.idle_timeout_ms = Some(field.millis()?),
        (Kind::Class(class), "start_timeout") => class.start_timeout_ms = Some(field.millis()?),
        (Kind::Class(class), "env") => class.env = field.variables()?,
        (Kind::Class(class), "dir") => class.dir = field.text("\"/srv/app\"")?.into(),
        (Kind::Class(class), "run_as") => class.run_as = field.text("\"nobody\"")?.into(),
        (Kind::Class(class), "call") => class.call = field.patterns()?,
        (Kind::Class(class), "audited") => class.audited = field.flag()?,
        (Kind::Class(class), "max_attempts") => class.max_attempts = Some(field.count()?),
        (Kind::Class(class), "lease") => class.lease_ms = Some(field.millis()?),
        (Kind::Class(class), "retry_delay") => class.retry_delay_ms = Some(field.millis()?),
        (Kind::Class(class), "id_window") => class.id_window_ms = Some(field.millis()?),
        (Kind::Class(class), "max_age") => class.max_age_ms = Some(field.millis()?),
        (Kind::Class(class), "max_bytes") => class.max_bytes = Some(field.bytes()?),
        (Kind::Class(class), "audit_replies") => class.audit_replies = field.flag()?,
        (Kind::Class(class), "level") => class.level = Some(field.count()?),
        (Kind::Class(class), "one_terminal") => class.one_terminal = field.flag()?,
        (Kind::Class(class), "stations") => class.stations = field.patterns()?,
        (Kind::Class(class), "enabled") => class.disabled = !field.flag()?,
        (Kind::Lid(lid), "nodes") => lid.nodes = field.places()?,
        (Kind::Lid(lid), "enabled") => lid.disabled = !field.flag()?,
        (Kind::Nad(nad), "node") => nad.node = field.checked(name::place, field.text("\"n1\"")?)?,
        (Kind::Nad(nad), "address") => nad.address = field.text("\"host:7500\"")?.into(),
        (Kind::Nad(nad), "trunks") => nad.trunks = field.places()?,
        (Kind::Nad(nad), "priority") => nad.priority = field.count()?,
        (Kind::Nad(nad), "access_code") => {
            nad.access_code = field.parsed(access_code, "\"F0F0\"")?
        }
        (Kind::Nad(nad), "relay") => nad.relay = field.flag()?,
        (Kind::Nad(nad), "enabled") => nad.disabled = !field.flag()?,
        (Kind::User(user), "call") => user.call = field.patterns()?,
        (Kind::User(user), "serve") => user.serve = field.patterns()?,
        (Kind::User(user), "replay") => user.replay = field.patterns()?,
        (Kind::User(user), "observe") => user.observe = field.flag()?,
        (Kind::User(user), "files") => user.files = field.flag()?,
        (Kind::User(user), "jobs") => user.jobs = field.flag()?,
        (Kind::User(user), "queue_files") => user.queue_files = field.flag()?,
        (Kind::User(user), "quota") => user.quota_bytes = Some(field.bytes()?),
        (Kind::User(user), "stations") => user.stations = field.patterns()?,
        (Kind::User(user), "range") => user.range = Some(field.range()?),
        (Kind::User(user), "admin") => user.admin = field.flag()?,
        (Kind::User(user), "enabled") => user.disabled = !field.flag()?,
        (Kind::User(_), "password" | "token" | "tokens") => {
            let cure = "use `trunkline user passwd` or `trunkline user token`";
            return Err(field.flaw(format!("secrets are not kept in table files; {cure}")));
        }
        (Kind::Station(station), "number") => station.number = field.count()?,
        (Kind::Station(station), "address") => station.address = field.text("\"10.0.0.7\"")?.into(),
        (Kind::Station(station), "user") => station.user = field.text("\"ann\"")?.into(),
        (Kind::Station(station), "exempt") => station.exempt = field.flag()?,
        (Kind::Station(station), "range") => station.range = Some(field.range()?),
        (Kind::Station(station), "manager") => station.manager = field.flag()?,
        (Kind::Station(station), "application") => {
            station.application = field.text("\"menu\"")?.into()
        }
        (Kind::Station(station), "mandatory") => station.mandatory = field.flag()?,
        (Kind::Station(station), "plain") => station.plain = field.flag()?,
        (Kind::Station(station), "divert") => station.divert = field.text("\"desk2\"")?.into(),
        (Kind::Station(station), "ready") => station.not_ready = !field.flag()?,
        (Kind::Station(station), "enabled") => station.disabled = !field.flag()?,
        (Kind::Trancode(code), "class") => code.class = field.text("\"stock\"")?.into(),
        (Kind::Trancode(code), "column") => code.column = Some(field.count()?),
        (Kind::Trancode(code), "level") => code.level = Some(field.count()?),
        (Kind::Trancode(code), "enabled") => code.disabled = !field.flag()?,
        (Kind::Pid(_), _) => return Err(field.flaw("a PID has no keys; remove this line")),
        (row, _) => return Err(unknown_key(&Shown::of(row), key, field)),
    }
    Ok(())
}

fn unknown_key(row: &Shown, key: &str, field: &Entry) -> Flaw {
    let cure = match field.value {
        DeValue::Table(_) if closest(key, &row.keys()).is_none() => format!(
            "if the dot is part of the name, write [{}.{}]; otherwise {}",
            row.table,
            quote(&format!("{}.{key}", row.name)),
            suggest(key, &row.keys()),
        ),
        _ if key == "disabled" && row.keys().contains(&"enabled") => {
            "write enabled = false, or enabled = true".into()
        }
        _ => suggest(key, &row.keys()),
    };
    field.flaw(format!("unknown key; {cure}"))
}

/// Reads the name of a mode.
pub(crate) fn mode(text: &str) -> Result<Mode, String> {
    let wanted = text.to_ascii_lowercase();
    let found = MODES.iter().find(|(name, _)| *name == wanted);
    found.map(|&(_, mode)| mode).ok_or_else(|| {
        format!("{text:?} is not a mode; {}", suggest(&wanted, &MODES.map(|(name, _)| name)))
    })
}

/// Reads a number of bytes.
pub(crate) fn size(text: &str) -> Result<u64, String> {
    let size = text.parse::<bytesize::ByteSize>().map(|size| size.0);
    size.map_err(|_| format!("{text:?} is not a size; write one such as 64MiB or 4GiB"))
}

/// Reads a range of levels.
pub(crate) fn range(text: &str) -> Result<LevelRange, String> {
    let (low, high) = text.split_once(['-', '–', ',']).unwrap_or((text, text));
    let range = low.trim().parse().ok().zip(high.trim().parse().ok());
    range
        .map(|(low, high)| LevelRange { low, high })
        .ok_or_else(|| format!("{text:?} is not a range; write one such as 25-50"))
}

/// Reads an access code.
pub(crate) fn access_code(text: &str) -> Result<u32, String> {
    let is_hex =
        |text: &str| (1..=4).contains(&text.len()) && text.chars().all(|c| c.is_ascii_hexdigit());
    match u32::from_str_radix(text, 16) {
        Ok(code) if is_hex(text) => Ok(code),
        _ if is_hex(&text.replace(['O', 'o'], "0")) => Err(format!(
            "the access code {text:?} has the letter O, which is no hexadecimal digit; if a zero \
             is meant, write {}",
            text.replace(['O', 'o'], "0")
        )),
        _ => Err(format!(
            "{text:?} is not an access code; write four hexadecimal digits, such as F0F0"
        )),
    }
}

fn closest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let scored = known.iter().map(|&other| (strsim::jaro_winkler(word, other), other));
    scored.filter(|(score, _)| *score > 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

pub(super) fn suggest(word: &str, known: &[&str]) -> String {
    match closest(word, known) {
        Some(other) => format!("did you mean {other:?}?"),
        None => format!("use one of {}", known.join(", ")),
    }
}

/// The offsets at which a text's lines end.
pub(super) struct Lines(Vec<usize>);

impl Lines {
    pub(super) fn new(text: &str) -> Self {
        Self(text.match_indices('\n').map(|(end, _)| end).collect())
    }

    fn of(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}

/// One key and its value.
pub(super) struct Entry<'a> {
    pub(super) key: &'a str,
    pub(super) value: &'a DeValue<'a>,
    /// The keys that lead to it, such as `class.upper.max`.
    path: String,
    pub(super) line: usize,
    lines: &'a Lines,
}

/// A table's entries in the order written, so that the first flaw is the one reported.
pub(super) fn entries<'a>(
    table: &'a DeTable<'a>,
    parent: &str,
    lines: &'a Lines,
) -> Vec<Entry<'a>> {
    let dot = if parent.is_empty() { "" } else { "." };
    let entries = table.iter().map(|(key, value)| Entry {
        key: key.get_ref(),
        value: value.get_ref(),
        path: format!("{parent}{dot}{}", toml_key(key.get_ref())),
        line: lines.of(key.span().start),
        lines,
    });
    let mut entries: Vec<_> = entries.collect();
    entries.sort_by_key(|entry| entry.line);
    entries
}

impl Entry<'_> {
    pub(super) fn flaw(&self, message: impl std::fmt::Display) -> Flaw {
        Flaw { line: self.line, message: format!("{}: {message}", self.path) }
    }

    fn expected(&self, what: &str, example: &str) -> Flaw {
        self.flaw(format!("expected {what}; write {} = {example}", toml_key(self.key)))
    }

    fn checked(
        &self,
        check: fn(&str) -> Result<String, BadName>,
        text: &str,
    ) -> Result<String, Flaw> {
        check(text).map_err(|error| self.flaw(error))
    }

    fn text(&self, example: &str) -> Result<&str, Flaw> {
        self.value.as_str().ok_or_else(|| self.expected("a string in quotes", example))
    }

    fn parsed<T>(&self, parse: fn(&str) -> Result<T, String>, example: &str) -> Result<T, Flaw> {
        parse(self.text(example)?).map_err(|error| self.flaw(error))
    }

    fn millis(&self) -> Result<u64, Flaw> {
        self.parsed(duration::millis, "\"60s\", with a unit such as ms, s, m or h")
    }

    fn bytes(&self) -> Result<u64, Flaw> {
        let number =
            self.value.as_integer().and_then(|n| u64::from_str_radix(n.as_str(), n.radix()).ok());
        number.map_or_else(|| self.parsed(size, "\"4GiB\""), Ok)
    }

    fn range(&self) -> Result<LevelRange, Flaw> {
        let level =
            |item: &toml::Spanned<DeValue>| item.get_ref().as_integer()?.as_str().parse().ok();
        match self
            .value
            .as_array()
            .map(|items| items.iter().map(level).collect::<Vec<_>>())
            .as_deref()
        {
            Some(&[Some(low), Some(high)]) => Ok(LevelRange { low, high }),
            None if self.value.is_str() => self.parsed(range, ""),
            _ => Err(self.expected("the lowest level and the highest", "[25, 50]")),
        }
    }

    fn flag(&self) -> Result<bool, Flaw> {
        self.value.as_bool().ok_or_else(|| self.expected("true or false, unquoted", "false"))
    }

    fn count(&self) -> Result<u32, Flaw> {
        let number = self.value.as_integer();
        number
            .and_then(|number| u32::from_str_radix(number.as_str(), number.radix()).ok())
            .ok_or_else(|| self.expected("a whole number from 0 to 4294967295, unquoted", "4"))
    }

    fn list(&self) -> Result<Vec<String>, Flaw> {
        let command = self.key.eq_ignore_ascii_case("command");
        if let Some(text) = self.value.as_str() {
            let words: Vec<&str> = if command && text.contains(|c| "|&;<>$`'\"*".contains(c)) {
                vec!["sh", "-c", text]
            } else {
                let apart = |c: char| c.is_whitespace() || (c == ',' && !command);
                text.split(apart).filter(|word| !word.is_empty()).collect()
            };
            let words: Vec<_> = words.into_iter().map(quote).collect();
            return Err(self.expected("a list, not one string", &format!("[{}]", words.join(", "))));
        }
        let strings = self.value.as_array().and_then(|items| {
            items.iter().map(|item| item.get_ref().as_str().map(String::from)).collect()
        });
        strings.ok_or_else(|| self.expected("a list of strings, each in quotes", r#"["a", "1"]"#))
    }

    fn places(&self) -> Result<Vec<String>, Flaw> {
        self.list()?.iter().map(|place| self.checked(name::place, place)).collect()
    }

    fn patterns(&self) -> Result<Vec<String>, Flaw> {
        Ok(self.list()?.iter().map(|pattern| pattern.to_ascii_lowercase()).collect())
    }

    fn variables(&self) -> Result<BTreeMap<String, String>, Flaw> {
        let table = self.value.as_table();
        let table = table.ok_or_else(|| self.expected("a table", r#"{ NAME = "value" }"#))?;
        let variables = entries(table, &self.path, self.lines);
        variables
            .iter()
            .map(|entry| Ok((entry.key.into(), entry.text("\"value\"")?.into())))
            .collect()
    }
}
