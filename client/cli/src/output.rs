//! What the command prints. Results go to standard output and all else to standard error;
//! text from outside is escaped wherever a terminal might obey it.

use std::{
    fmt::Display,
    fs::{File, Permissions},
    io::{self, IsTerminal, Write},
    os::{fd::AsFd, unix::fs::PermissionsExt},
    time::{Duration, UNIX_EPOCH},
};

use anyhow::Result;
use serde_json::Value;
use tokio::io::AsyncWriteExt;

/// Nobody reads standard output any more, as after `| head`. The command ends quietly.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub(crate) struct Closed;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Style {
    #[value(alias = "table")]
    Text,
    Json,
}

#[derive(clap::Args)]
pub(crate) struct Format {
    /// Print text for people, or JSON for programs
    #[arg(short, long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    output: Style,
}

impl Format {
    pub(crate) fn is_json(&self) -> bool {
        self.output == Style::Json
    }

    /// Prints a listing; `empty` says what to do about having nothing to list.
    pub(crate) async fn list(&self, objects: Vec<Value>, table: Table, empty: &str) -> Result<()> {
        if self.is_json() {
            line(format!("{:#}", Value::Array(objects))).await
        } else if objects.is_empty() {
            note(empty);
            Ok(())
        } else {
            write(table.render()).await
        }
    }
}

/// Writes bytes to standard output as they are, and flushes them.
pub(crate) async fn write(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut stdout = tokio::io::stdout();
    let written = async {
        stdout.write_all(bytes.as_ref()).await?;
        stdout.flush().await
    };
    written.await.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    })
}

pub(crate) async fn line(text: String) -> Result<()> {
    write(text + "\n").await
}

/// Writes a line that is secret.
pub(crate) async fn secret(text: String) -> Result<()> {
    keep_output_private();
    line(text).await
}

/// If standard output is a file, lets only its owner read it.
pub fn keep_output_private() {
    let Ok(output) = io::stdout().as_fd().try_clone_to_owned().map(File::from) else { return };
    if output.metadata().is_ok_and(|file| file.is_file())
        && output.set_permissions(Permissions::from_mode(0o600)).is_err()
    {
        note("warning: cannot make the file private; see that others cannot read it");
    }
}

/// Writes a reply: byte for byte, unless a terminal would show it.
pub(crate) async fn body(bytes: &[u8]) -> Result<()> {
    if !io::stdout().is_terminal() {
        return write(bytes).await;
    }
    let mut text = for_terminal(bytes);
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    write(text).await
}

/// Says one line on standard error.
pub fn note(text: impl Display) {
    // There is nowhere left to report a failure of standard error.
    let _ = io::stderr().write_all((one_line(&text.to_string()) + "\n").as_bytes());
}

/// Whether a terminal would act on the character: a control, or a change of writing direction.
pub(crate) fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, keep: &[char], into: &mut String) {
    for c in text.chars() {
        if is_active(c) && !keep.contains(&c) {
            into.extend(c.escape_default());
        } else {
            into.push(c);
        }
    }
}

/// Text with every control character escaped, line ends included.
pub(crate) fn one_line(text: &str) -> String {
    let mut escaped = String::new();
    escape(text, &[], &mut escaped);
    escaped
}

/// Any bytes as harmless text that keeps its lines and tabs.
pub(crate) fn for_terminal(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        escape(&chunk.valid().replace("\r\n", "\n"), &['\n', '\t'], &mut text);
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// Aligned columns under a heading. An empty cell shows as `-`, so that `awk` can count.
pub(crate) struct Table(Vec<Vec<String>>);

impl Table {
    pub(crate) fn new<const N: usize>(
        heading: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        let cell = |text: String| if text.is_empty() { "-".into() } else { one_line(&text) };
        let rows = [heading.map(String::from)].into_iter().chain(rows);
        Self(rows.map(|row| row.map(cell).into()).collect())
    }

    pub(crate) fn render(&self) -> String {
        let widest = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max();
        let widths: Vec<usize> = (0..self.0[0].len()).filter_map(widest).collect();
        let mut text = String::new();
        for row in &self.0 {
            for (cell, width) in row.iter().zip(&widths) {
                text.push_str(cell);
                text.extend(std::iter::repeat_n(' ', width + 2 - cell.chars().count()));
            }
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text
    }
}

/// A length of time, to its two largest units.
pub(crate) fn age(age: Duration) -> String {
    match age.as_secs() {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m{}s", s / 60, s % 60),
        s @ ..86400 => format!("{}h{}m", s / 3600, s % 3600 / 60),
        s => format!("{}d{}h", s / 86400, s % 86400 / 3600),
    }
}

/// A short time, to about three digits.
pub(crate) fn micros(micros: f64) -> String {
    let (value, unit) = match micros {
        ..999.5 => return format!("{micros:.0}µs"),
        ..999_500.0 => (micros / 1e3, "ms"),
        _ => (micros / 1e6, "s"),
    };
    format!("{value:.*}{unit}", if value < 9.995 { 2 } else { usize::from(value < 99.95) })
}

/// A moment, in UTC.
pub(crate) fn time(unix_ms: u64) -> String {
    /// The end of the year 9999, after which RFC 3339 has no spelling.
    const LAST_MS: u64 = 253_402_300_799_999;
    let time = UNIX_EPOCH + Duration::from_millis(unix_ms.min(LAST_MS));
    humantime::format_rfc3339_millis(time).to_string()
}

/// An argument list as one would type it to a shell.
pub(crate) fn shell_words(words: &[String]) -> String {
    let plain = |c: char| c.is_alphanumeric() || "-_./:=@%+,".contains(c);
    let quoted = words.iter().map(|word| {
        if !word.is_empty() && word.chars().all(plain) {
            word.clone()
        } else {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
    });
    quoted.collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_terminal_gets_text_and_no_orders() {
        assert_eq!(for_terminal("é\tb\r\nc\n".as_bytes()), "é\tb\nc\n");
        assert_eq!(for_terminal(b"\x1b[2J\r\0\xff"), r"\u{1b}[2J\r\u{0}\xff");
        assert_eq!(one_line("a\nb\u{9b}\u{202e}"), r"a\nb\u{9b}\u{202e}");
    }

    #[test]
    fn columns_line_up() {
        let rows = [["é", "", "x"], ["longer", "a\nb", "last cell"]].map(|r| r.map(String::from));
        assert_eq!(
            Table::new(["NAME", "ON", "COMMAND"], rows).render(),
            "NAME    ON    COMMAND\né       -     x\nlonger  a\\nb  last cell\n"
        );
    }

    #[test]
    fn ages_keep_two_units() {
        let ages = [59, 61, 3660, 90_000].map(|seconds| age(Duration::from_secs(seconds)));
        assert_eq!(ages, ["59s", "1m1s", "1h1m", "1d1h"]);
    }

    #[test]
    fn commands_show_where_their_words_end() {
        let words = ["sh", "-c", "echo it's", ""].map(String::from);
        assert_eq!(shell_words(&words), r"sh -c 'echo it'\''s' ''");
    }
}
