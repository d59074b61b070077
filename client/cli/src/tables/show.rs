//! Shows rows as TOML, as JSON and as differences, all from one list of their fields.

use serde_json::{Value, json};
use trunkline_proto::v1::{Difference, LevelRange, Mode, Nad, Row, Tables, row::Kind};

use crate::{duration::spell, output::is_active};

pub(super) const MODES: [(&str, Mode); 5] = [
    ("exec", Mode::Exec),
    ("lines", Mode::Lines),
    ("native", Mode::Native),
    ("tcp", Mode::Tcp),
    ("batch", Mode::Batch),
];

pub(crate) fn mode_name(mode: Mode) -> &'static str {
    MODES.iter().find(|(_, known)| *known == mode).map_or("exec", |(name, _)| name)
}

/// A row, under the keys that a table file gives it.
pub(crate) struct Shown {
    pub(super) table: &'static str,
    pub(super) name: String,
    fields: Vec<Field>,
}

#[derive(PartialEq)]
struct Field {
    key: &'static str,
    /// The value in force, which is the default unless the field is `set`.
    value: Value,
    set: bool,
}

fn field(key: &'static str, value: impl Into<Value>, set: bool) -> Field {
    Field { key, value: value.into(), set }
}

fn text(key: &'static str, value: &str) -> Field {
    field(key, value, !value.is_empty())
}

fn list(key: &'static str, value: &[String]) -> Field {
    field(key, value, !value.is_empty())
}

/// A size, exactly, in the largest unit that divides it.
fn spell_size(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let (shift, unit) =
        units.into_iter().find(|(shift, _)| bytes.trailing_zeros() >= *shift).unwrap_or((0, "B"));
    format!("{}{unit}", bytes >> shift)
}

fn flag(key: &'static str, value: bool) -> Field {
    field(key, value, value)
}

fn level(level: Option<u32>) -> Field {
    field("level", level, level.is_some())
}

fn range(range: Option<LevelRange>) -> Field {
    field("range", range.map(|range| vec![range.low, range.high]), range.is_some())
}

fn enabled(disabled: bool) -> Field {
    field("enabled", !disabled, disabled)
}

impl Shown {
    pub(crate) fn of(row: &Kind) -> Self {
        let (table, name, fields) = match row {
            Kind::Node(node) => {
                let fields = vec![
                    field("raft_id", node.raft_id, true),
                    field("voter", node.voter, true),
                    flag("demoted", node.demoted),
                    text("platform", &node.platform),
                ];
                ("node", &node.name, fields)
            }
            Kind::Pid(pid) => ("pid", &pid.name, Vec::new()),
            Kind::Lid(lid) => {
                ("lid", &lid.name, vec![list("nodes", &lid.nodes), enabled(lid.disabled)])
            }
            Kind::Nad(nad) => {
                let fields = vec![
                    text("node", &nad.node),
                    text("address", &nad.address),
                    list("trunks", &nad.trunks),
                    field("priority", nad.priority, nad.priority != 0),
                    field("access_code", format!("{:04X}", nad.access_code), nad.access_code != 0),
                    field("relay", nad.relay, nad.relay),
                    enabled(nad.disabled),
                ];
                ("nad", &nad.name, fields)
            }
            Kind::User(user) => {
                let fields = vec![
                    list("call", &user.call),
                    list("serve", &user.serve),
                    list("replay", &user.replay),
                    flag("observe", user.observe),
                    flag("files", user.files),
                    flag("jobs", user.jobs),
                    flag("queue_files", user.queue_files),
                    field(
                        "quota",
                        (user.quota() < u64::MAX || user.quota_bytes.is_some())
                            .then(|| spell_size(user.quota())),
                        user.quota_bytes.is_some(),
                    ),
                    list("stations", &user.stations),
                    range(user.range),
                    flag("admin", user.admin),
                    enabled(user.disabled),
                ];
                ("user", &user.name, fields)
            }
            Kind::Station(station) => {
                let fields = vec![
                    field("number", station.number, station.number > 0),
                    text("address", &station.address),
                    text("user", &station.user),
                    flag("exempt", station.exempt),
                    range(station.range),
                    flag("manager", station.manager),
                    text("application", &station.application),
                    flag("mandatory", station.mandatory),
                    flag("plain", station.plain),
                    text("divert", &station.divert),
                    field("ready", !station.not_ready, station.not_ready),
                    enabled(station.disabled),
                ];
                ("station", &station.name, fields)
            }
            Kind::Trancode(code) => {
                let column = field("column", code.column.unwrap_or(1), code.column.is_some());
                (
                    "trancode",
                    &code.name,
                    vec![
                        text("class", &code.class),
                        column,
                        level(code.level),
                        enabled(code.disabled),
                    ],
                )
            }
            Kind::Class(class) => {
                let (idle, start) = (spell(class.idle_timeout()), spell(class.start_timeout()));
                let fields = vec![
                    list("command", &class.command),
                    field("mode", mode_name(class.mode()), class.mode() != Mode::Unspecified),
                    text("on", &class.on),
                    field("max", class.most(), class.max.is_some()),
                    field("min_idle", class.min_idle, class.min_idle > 0),
                    field("max_idle", class.most_idle(), class.max_idle.is_some()),
                    field("idle_timeout", idle, class.idle_timeout_ms.is_some()),
                    field("start_timeout", start, class.start_timeout_ms.is_some()),
                    field("env", json!(class.env), !class.env.is_empty()),
                    text("dir", &class.dir),
                    text("run_as", &class.run_as),
                    list("call", &class.call),
                    flag("audited", class.audited),
                    field("max_attempts", class.most_attempts(), class.max_attempts.is_some()),
                    field("lease", spell(class.lease()), class.lease_ms.is_some()),
                    field(
                        "retry_delay",
                        spell(class.retry_delay()),
                        class.retry_delay_ms.is_some(),
                    ),
                    field("id_window", spell(class.id_window()), class.id_window_ms.is_some()),
                    field("max_age", spell(class.max_age()), class.max_age_ms.is_some()),
                    field("max_bytes", spell_size(class.most_bytes()), class.max_bytes.is_some()),
                    flag("audit_replies", class.audit_replies),
                    level(class.level),
                    flag("one_terminal", class.one_terminal),
                    list("stations", &class.stations),
                    enabled(class.disabled),
                ];
                ("class", &class.name, fields)
            }
        };
        Self { table, name: name.clone(), fields }
    }

    pub(super) fn keys(&self) -> Vec<&'static str> {
        self.fields.iter().map(|field| field.key).collect()
    }

    /// Every key, with the value in force, so that the shape never varies.
    pub(crate) fn json(&self) -> Value {
        let fields = self.fields.iter().map(|field| (field.key, field.value.clone()));
        [("name", self.name.as_str().into())].into_iter().chain(fields).collect()
    }

    pub(crate) fn path(&self) -> String {
        format!("{}.{}", self.table, toml_key(&self.name))
    }

    fn assignments(&self) -> Vec<String> {
        let set = self.fields.iter().filter(|field| field.set);
        set.map(|field| format!("{} = {}", field.key, toml_value(&field.value))).collect()
    }
}

/// Every row of every table.
pub(crate) fn rows(tables: &Tables) -> impl Iterator<Item = Kind> {
    (tables.nodes.iter().cloned().map(Kind::Node))
        .chain(tables.pids.iter().cloned().map(Kind::Pid))
        .chain(tables.lids.iter().cloned().map(Kind::Lid))
        .chain(tables.classes.iter().cloned().map(Kind::Class))
        .chain(tables.users.iter().cloned().map(Kind::User))
        .chain(tables.stations.iter().cloned().map(Kind::Station))
        .chain(tables.trancodes.iter().cloned().map(Kind::Trancode))
        .chain(tables.nads.iter().cloned().map(Kind::Nad))
}

/// The tables as a file that `apply` takes, here or in another cluster.
pub(crate) fn export(tables: &Tables) -> String {
    let mut text = String::from("# Trunkline tables. Load them with `trunkline apply -f FILE`.\n");
    for row in rows(tables) {
        match row {
            Kind::Node(_) => {}
            // Where a node listens is for the node to say, so the file fits another cluster too.
            Kind::Nad(nad) if nad.is_own() && !nad.address.is_empty() => {
                let address = quote(&nad.address);
                if nad.has_settings() {
                    text += &toml(&Kind::Nad(Nad { address: String::new(), ..nad }));
                    text += &format!("# address = {address}\n");
                } else {
                    let (name, node) = (toml_key(&nad.name), quote(&nad.node));
                    text += &format!("\n# [nad.{name}]\n# node = {node}\n# address = {address}\n");
                }
            }
            row => text += &toml(&row),
        }
    }
    text
}

/// One row of a table file, after a blank line.
pub(crate) fn toml(row: &Kind) -> String {
    let row = Shown::of(row);
    let lines: String = row.assignments().iter().map(|line| format!("{line}\n")).collect();
    format!("\n[{}]\n{lines}", row.path())
}

fn sides(difference: &Difference) -> [Option<Shown>; 2] {
    let shown = |row: &Option<Row>| Some(Shown::of(row.as_ref()?.kind.as_ref()?));
    [shown(&difference.before), shown(&difference.after)]
}

/// One line that says what happened to a row, or what would.
pub(crate) fn describe(difference: &Difference, dry_run: bool) -> String {
    let (verbs, row, details) = match sides(difference) {
        [None, Some(row)] => (["added", "would add"], row.path(), row.assignments()),
        [Some(row), None] => (["removed", "would remove"], row.path(), Vec::new()),
        [Some(before), Some(after)] => {
            let show = |field: &Field| match (field.set, &field.value) {
                (true, value) | (_, value @ Value::Bool(_)) => toml_value(value),
                (false, value) => format!("{} (default)", toml_value(value)),
            };
            let changed = (before.fields.iter().zip(&after.fields))
                .filter(|(old, new)| old != new && (old.set || new.set))
                .map(|(old, new)| format!("{} {} -> {}", old.key, show(old), show(new)));
            (["changed", "would change"], after.path(), changed.collect())
        }
        [None, None] => (["changed", "would change"], "a table of a newer release".into(), vec![]),
    };
    let colon = if details.is_empty() { "" } else { ": " };
    format!("{} {row}{colon}{}", verbs[usize::from(dry_run)], details.join(", "))
}

pub(crate) fn difference_json(difference: &Difference) -> Value {
    let [before, after] = sides(difference);
    let row = after.as_ref().or(before.as_ref());
    json!({
        "table": row.map(|row| row.table),
        "name": row.map(|row| &row.name),
        "before": before.as_ref().map(Shown::json),
        "after": after.as_ref().map(Shown::json),
    })
}

/// A TOML string that stays on one line and holds nothing that a terminal would obey.
pub(super) fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' | '\n' | '\t' => quoted.extend(c.escape_default()),
            c if is_active(c) => quoted += &format!("\\u{:04X}", u32::from(c)),
            c => quoted.push(c),
        }
    }
    quoted + "\""
}

pub(super) fn toml_key(key: &str) -> String {
    let bare = key.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
    if bare && !key.is_empty() { key.into() } else { quote(key) }
}

fn toml_value(value: &Value) -> String {
    match value {
        Value::String(text) => quote(text),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(toml_value).collect::<Vec<_>>().join(", "))
        }
        Value::Object(pairs) if !pairs.is_empty() => {
            let pairs = pairs.iter().map(|(k, v)| format!("{} = {}", toml_key(k), toml_value(v)));
            format!("{{ {} }}", pairs.collect::<Vec<_>>().join(", "))
        }
        Value::Null => "none".into(),
        other => other.to_string(),
    }
}
