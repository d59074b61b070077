//! Where children's output goes, and the end of it that failures quote.

use std::{fmt, sync::Arc};

/// A longer line reaches the log in pieces.
const LINE_BYTES_MAX: usize = 8 << 10;
/// Enough of standard error to show a cause, and little enough for an error message.
const TAIL_BYTES_MAX: usize = 1 << 10;

/// Who wrote a line of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Author {
    /// The command.
    Child,
    /// This library, about the command.
    Worker,
}

/// A receiver of log lines. The default drops them.
#[derive(Clone)]
pub struct Log(Arc<Sink>);

type Sink = dyn Fn(Author, &str) + Send + Sync;

impl Log {
    /// `sink` is called on the runtime, with each line less its newline. Lines may hold control
    /// characters.
    pub fn new(sink: impl Fn(Author, &str) + Send + Sync + 'static) -> Self {
        Self(Arc::new(sink))
    }

    /// Writes a line about the command.
    pub fn note(&self, text: impl fmt::Display) {
        (self.0)(Author::Worker, &text.to_string());
    }
}

impl Default for Log {
    fn default() -> Self {
        Self::new(|_, _| ())
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Log")
    }
}

/// Cuts a child's output into lines for a log. An unfinished line is written on drop.
pub(crate) struct Transcript {
    log: Log,
    line: Vec<u8>,
}

impl Transcript {
    pub(crate) fn new(log: Log) -> Self {
        Self { log, line: Vec::new() }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
            self.line.extend_from_slice(piece);
            if piece.ends_with(b"\n") || self.line.len() >= LINE_BYTES_MAX {
                self.flush();
            }
        }
    }

    fn flush(&mut self) {
        if !self.line.is_empty() {
            let line = String::from_utf8_lossy(&self.line);
            (self.log.0)(Author::Child, line.trim_end_matches(['\r', '\n']));
            self.line.clear();
        }
    }
}

impl Drop for Transcript {
    fn drop(&mut self) {
        self.flush();
    }
}

/// The end of a stream.
#[derive(Debug, Default)]
pub(crate) struct Tail {
    bytes: Vec<u8>,
    cut: bool,
}

impl Tail {
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        let excess = self.bytes.len().saturating_sub(TAIL_BYTES_MAX);
        self.bytes.drain(..excess);
        self.cut |= excess > 0;
    }

    /// As one line, because a failure is printed as one.
    pub(crate) fn text(&self) -> String {
        let text = String::from_utf8_lossy(&self.bytes);
        let lines: Vec<_> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        format!("{}{}", if self.cut { "..." } else { "" }, lines.join(" | "))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn output_is_cut_into_lines_of_bounded_length() {
        let (sender, lines) = mpsc::channel();
        let log = Log::new(move |_, line| sender.send(line.to_owned()).unwrap());
        let mut transcript = Transcript::new(log);
        let long = "x".repeat(LINE_BYTES_MAX);
        for bytes in [b"on".as_slice(), b"e\r\n\n\xff\n", long.as_bytes(), b"unfinished"] {
            transcript.push(bytes);
        }
        drop(transcript);
        assert_eq!(Vec::from_iter(lines), ["one", "", "\u{fffd}", &long, "unfinished"]);
    }

    #[test]
    fn a_tail_keeps_the_end_on_one_line() {
        let mut tail = Tail::default();
        tail.push(b"first\n\n  second\n");
        assert_eq!(tail.text(), "first | second");
        tail.push(&[b'x'; 5000]);
        tail.push(b"\nlast\n");
        let text = tail.text();
        assert!(text.starts_with("...xxx") && text.ends_with("x | last"), "{text}");
        assert!(text.len() < TAIL_BYTES_MAX + 10);
    }
}
