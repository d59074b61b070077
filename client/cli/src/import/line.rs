//! Reads one line of an RHF table file. Each format's lines can be told from all the others'.

use trunkline_proto::name;

use crate::tables::access_code;

#[derive(Debug, PartialEq)]
pub(super) enum Line {
    /// `PID,PID,LID,LID.`
    Lids { pid: String, lids: Vec<String> },
    /// `LID,EQ,ND,RT,LT,DD,AC,ST.` or `LID CONF EQ,ND,RT,LT,DD,AC,OFF`
    Path(Path),
    /// `LID=name,H.`
    Deadstart { name: String, attribute: Attribute },
    /// `NPID,PID=name,MFTYPE=type.`
    Npid(String),
    /// `NLID,LID=name,AT=attribute.`
    Nlid(String),
}

#[derive(Debug, PartialEq)]
pub(super) struct Path {
    pub(super) to: String,
    /// The equipment ordinal of the local NAD.
    pub(super) local: u32,
    /// The device number of the remote NAD.
    pub(super) remote: u32,
    pub(super) access_code: u32,
    pub(super) off: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Attribute {
    Host,
    Linked,
    Disabled,
}

/// The error names cause and cure.
pub(super) fn parse(text: &str) -> Result<Line, String> {
    let text = text.trim();
    let text = text.strip_suffix('.').unwrap_or(text);
    if text.contains('.') {
        return Err("there is text after a period; give each entry a line of its own, and start \
                    a comment's line with *"
            .into());
    }
    let split = |text| str::split(text, ',').map(str::trim).collect::<Vec<_>>();
    if let Some((to, rest)) = text.split_once(char::is_whitespace)
        && let Some((word, fields)) = rest.trim_start().split_once(char::is_whitespace)
        && word.eq_ignore_ascii_case("conf")
    {
        return path(to, &split(fields));
    }
    let fields = split(text);
    let (first, rest) = (fields[0], &fields[1..]);
    let second = rest.iter().copied().find(|field| !field.is_empty()).unwrap_or_default();
    if first.eq_ignore_ascii_case("npid") {
        keyed(rest, "PID", "MFTYPE").map(Line::Npid)
    } else if first.eq_ignore_ascii_case("nlid") {
        keyed(rest, "LID", "AT").map(Line::Nlid)
    } else if let Some(name) = value(first, "LID") {
        deadstart(name, rest)
    } else if !first.is_empty() && first.eq_ignore_ascii_case(second) {
        let lids = rest.iter().filter(|field| !field.is_empty()).map(|lid| id(lid));
        Ok(Line::Lids { pid: id(first)?, lids: lids.collect::<Result<_, _>>()? })
    } else if second.starts_with(|c: char| c.is_ascii_digit()) {
        path(first, rest)
    } else if id(first).is_ok() && id(second).is_ok() {
        Err(format!(
            "{second} may be a LID of {first}, or a mistyped PID; a PID/LID line starts with its \
             PID twice, as in {first},{first},{second}."
        ))
    } else {
        Err("this is in none of RHF's table formats; see `trunkline import --help`, or start a \
             comment's line with *"
            .into())
    }
}

fn id(text: &str) -> Result<String, String> {
    name::place(text).map_err(|error| error.to_string())
}

/// The value of `KEY=value`.
fn value<'a>(field: &'a str, key: &str) -> Option<&'a str> {
    let (found, value) = field.split_once('=')?;
    found.trim().eq_ignore_ascii_case(key).then(|| value.trim())
}

/// The one name under `key`. The key `ignored` describes what Trunkline has no use for.
fn keyed(fields: &[&str], key: &str, ignored: &str) -> Result<String, String> {
    let mut names = Vec::new();
    for field in fields.iter().filter(|field| !field.is_empty() && value(field, ignored).is_none())
    {
        let unknown = || format!("{field:?} is not understood; keep only {key}= and {ignored}=");
        names.push(value(field, key).ok_or_else(unknown)?);
    }
    match names[..] {
        [name] => id(name),
        _ => Err(format!("it has {} {key}=; give it exactly one", names.len())),
    }
}

fn deadstart(name: &str, rest: &[&str]) -> Result<Line, String> {
    let attribute = match rest.join(",").trim_end_matches(',') {
        "H" | "h" => Attribute::Host,
        "L" | "l" => Attribute::Linked,
        "D" | "d" => Attribute::Disabled,
        other => {
            return Err(format!(
                "the attribute is {other:?}; write H (host), L (linked) or D (disabled)"
            ));
        }
    };
    Ok(Line::Deadstart { name: id(name)?, attribute })
}

fn path(to: &str, fields: &[&str]) -> Result<Line, String> {
    let length = fields.iter().rposition(|field| !field.is_empty()).map_or(0, |last| last + 1);
    let (&[eq, nd, rt, lt, dd, ac] | &[eq, nd, rt, lt, dd, ac, _]) = &fields[..length] else {
        return Err(format!(
            "it has {length} fields after the LID; write EQ,ND,RT,LT,DD,AC, and then OFF if it is \
             disabled"
        ));
    };
    let (local, remote) = (number("EQ", eq, 8)?, number("ND", nd, 16)?);
    for (field, text) in [("RT", rt), ("LT", lt)] {
        if !(1..=0o17).contains(&number(field, text, 8)?) {
            return Err(format!(
                "{field} is {text}, which is no mask of four trunks; write 1 to 17"
            ));
        }
    }
    number("DD", dd, 16)?;
    Ok(Line::Path(Path {
        to: id(to)?,
        local,
        remote,
        access_code: access_code(ac)?,
        off: length == 7,
    }))
}

fn number(field: &str, text: &str, radix: u32) -> Result<u32, String> {
    let number = u32::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'));
    number.ok_or_else(|| {
        let (base, digits) =
            if radix == 8 { ("octal", "0 to 7") } else { ("hexadecimal", "0 to F") };
        let zero = if text.contains(['O', 'o']) { ", and a zero for the letter O" } else { "" };
        format!("{field} is {text:?}, which is not {base}; use the digits {digits}{zero}")
    })
}
