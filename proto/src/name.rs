//! Names and addresses. Parsing folds them to lower case, so they compare as plain strings.

use std::{fmt, str::FromStr};

/// The class in the names of processes that serve none. No table row may take it.
pub const CLIENT_CLASS: &str = "client";

/// The user who holds the cluster key. No table row may take the name.
pub const ADMIN: &str = "admin";

/// The user who is anybody without a credential.
pub const ANONYMOUS: &str = "anonymous";

/// The user whom a node's own services act as.
pub const NODE_USER: &str = "trunkline:node";

/// The headers in which a gateway describes a terminal. The first has the station's name.
#[doc(hidden)]
pub const STATION_HEADERS: [&str; 5] = [
    "trunkline-station",
    "trunkline-station-number",
    "trunkline-terminal-type",
    "trunkline-width",
    "trunkline-length",
];

/// The classes that every node serves. No other class's name may begin as theirs do.
pub const FILES: &str = "trunkline.files";
pub const JOBS: &str = "trunkline.jobs";
pub const TERMINALS: &str = "trunkline.terminals";
pub const ACCOUNTING: &str = "trunkline.accounting";

pub fn is_built_in(class: &str) -> bool {
    class.starts_with("trunkline.")
}

/// Why a text is not a name or an address.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadName(String);

/// Checks a class name.
pub fn class(text: &str) -> Result<String, BadName> {
    checked(text, "class name", 127)
}

/// Checks the name of a node, LID, NAD or user.
pub fn place(text: &str) -> Result<String, BadName> {
    checked(text, "name", 63)
}

/// Checks the name of a remote file. Unlike other names, it is taken as it is.
pub fn file(text: &str) -> Result<(), BadName> {
    let cure = if text.is_empty() || text.len() > 255 {
        "use 1 to 255 bytes"
    } else if text.contains(char::is_control) {
        "leave out control characters"
    } else if text.split('/').any(|part| matches!(part, "" | "." | "..")) {
        "it cannot leave its catalogue, so write it with no \"..\", and no \"/\" at either end"
    } else {
        return Ok(());
    };
    Err(BadName(format!("{} is not a valid file name; {cure}", quoted(text))))
}

/// Checks a job's id, and gives the node that has it in its spool.
pub fn job_origin(id: &str) -> Result<&str, BadName> {
    let is_serial = |text: &str| {
        text.len() == 12 && text.bytes().all(|c| matches!(c, b'0'..=b'9' | b'a'..=b'f'))
    };
    let parts =
        id.rsplit_once('-').filter(|(node, serial)| place(node).is_ok() && is_serial(serial));
    let wrong = || BadName(format!("{} is not a job's id; see `trunkline job ls`", quoted(id)));
    parts.map(|(node, _)| node).ok_or_else(wrong)
}

fn checked(text: &str, what: &str, longest: usize) -> Result<String, BadName> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let cure = if text.is_empty() || text.chars().count() > longest {
        format!("use 1 to {longest} characters")
    } else if !text.chars().all(allowed) {
        "use only the letters a-z, digits, \"-\", \"_\" and \".\"".into()
    } else if text.starts_with(['-', '.']) {
        "start with a letter, a digit or \"_\"".into()
    } else {
        return Ok(text.to_ascii_lowercase());
    };
    Err(BadName(format!("{} is not a valid {what}; {cure}", quoted(text))))
}

/// Outside text as it may stand in a message: escaped, and cut if long.
fn quoted(text: &str) -> String {
    match text.char_indices().nth(140) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// Whether a name fits a pattern in which `*` stands for any run of characters.
pub fn matches(pattern: &str, name: &str) -> bool {
    let Some((first, rest)) = pattern.split_once('*') else { return pattern == name };
    let (middle, last) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = name.strip_prefix(first).and_then(|name| name.strip_suffix(last));
    inner.is_some_and(|inner| {
        let after = |text, part| str::split_once(text, part).map(|(_, after)| after);
        middle.split('*').try_fold(inner, after).is_some()
    })
}

/// The name of one process, such as `upper@n2/7/31`.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SpecificName {
    pub class: String,
    pub node: String,
    pub incarnation: u64,
    pub instance: u64,
}

/// Where a message is sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    /// Any process of the class, anywhere or at one node or LID.
    Generic { class: String, place: Option<String> },
    /// One process.
    Specific(SpecificName),
}

impl FromStr for Address {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        let Some((name, rest)) = text.split_once('@') else {
            return Ok(Self::Generic { class: class(text)?, place: None });
        };
        let Some((node, numbers)) = rest.split_once('/') else {
            return Ok(Self::Generic { class: class(name)?, place: Some(place(rest)?) });
        };
        let numbers =
            numbers.split_once('/').and_then(|(a, b)| Some((a.parse().ok()?, b.parse().ok()?)));
        let (incarnation, instance) = numbers.ok_or_else(|| {
            BadName(format!(
                "{} is not an address; write class, class@node or class@node/incarnation/instance",
                quoted(text)
            ))
        })?;
        let (class, node) = (class(name)?, place(node)?);
        Ok(Self::Specific(SpecificName { class, node, incarnation, instance }))
    }
}

impl FromStr for SpecificName {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        match text.parse()? {
            Address::Specific(name) => Ok(name),
            Address::Generic { class, .. } => Err(BadName(format!(
                "{text:?} does not name one process; use a specific name such as \
                 {class}@n1/1000001/3, which `trunkline ps` lists"
            ))),
        }
    }
}

impl fmt::Display for SpecificName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}/{}/{}", self.class, self.node, self.incarnation, self.instance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_fold_case() {
        let generic = Address::Generic { class: "upper".into(), place: Some("gpu".into()) };
        assert_eq!("Upper@GPU".parse(), Ok(generic));
        assert_eq!("UP@N2/7/31".parse::<SpecificName>().unwrap().to_string(), "up@n2/7/31");
    }

    #[test]
    fn malformed_addresses_are_refused() {
        let long = "x".repeat(128);
        for text in ["", "a b", "a@", "@n", "a@n/1", "a@n/1/x", "a@n/1/2/3", "-a", "é", &long] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
        assert!(long[1..].parse::<Address>().is_ok());
    }

    #[test]
    fn patterns() {
        for (pattern, name, expected) in [
            ("*", "upper", true),
            ("upper", "upper2", false),
            ("report-*", "report-", true),
            ("report-*", "report", false),
            ("a*b*c", "a-b-c", true),
            ("a*b*c", "a-c", false),
            ("ab*ba", "aba", false),
        ] {
            assert_eq!(matches(pattern, name), expected, "{pattern} {name}");
        }
    }
}
