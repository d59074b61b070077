//! Puts text on a terminal: wrapped, a page at a time, and never as a control sequence.

use trunkline_proto::v1::Characteristics;
use unicode_width::UnicodeWidthChar;

const PAGE_FULL: &str = "[more]";

#[derive(Default)]
pub(crate) struct Screen {
    /// Bytes for the socket.
    pub(crate) out: Vec<u8>,
    column: usize,
    /// Lines since the user last entered one.
    lines: u32,
    /// A page is full.
    pub(crate) is_held: bool,
    /// Within a line that had a format effector: what follows the line.
    after_line: Option<&'static str>,
}

/// Whether a terminal would act on the character: a control, or a change of writing direction.
fn is_active(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// What shows for a character that is no line's end.
fn shown(c: char) -> String {
    match c {
        '\0'..' ' | '\x7f' => format!("^{}", char::from(c as u8 ^ 64)),
        c if is_active(c) => c.escape_unicode().to_string(),
        c => c.into(),
    }
}

fn width(text: &str) -> usize {
    text.chars().map(|c| c.width().unwrap_or(0)).sum()
}

impl Screen {
    /// Our own bytes, which may be controls.
    fn command(&mut self, text: &str) {
        for c in text.chars() {
            match c {
                '\n' => {
                    self.out.extend(b"\r\n");
                    (self.column, self.lines) = (0, self.lines.saturating_add(1));
                }
                _ => {
                    self.out.push(c as u8);
                    self.column = 0;
                }
            }
        }
    }

    pub(crate) fn fresh_line(&mut self) {
        self.command(if self.column > 0 { "\n" } else { "" });
    }

    pub(super) fn echo(&mut self, c: char) {
        self.column += width(&shown(c));
        self.out.extend(shown(c).bytes());
    }

    pub(super) fn erase(&mut self, c: char) {
        self.column = self.column.saturating_sub(width(&shown(c)));
        self.out.extend(b"\x08 \x08".repeat(width(&shown(c))));
    }

    /// The user has ended a line. Says whether a page was waiting for that.
    pub(super) fn entered(&mut self, echoed: bool) -> bool {
        self.command(if echoed { "\n" } else { "" });
        (self.column, self.lines) = (0, 0);
        std::mem::take(&mut self.is_held)
    }

    /// Shows text until a page is full, and says how many of its bytes it has used.
    pub(crate) fn paint(
        &mut self,
        text: &str,
        settings: &Characteristics,
        effectors: bool,
    ) -> usize {
        for (at, c) in text.char_indices().filter(|(_, c)| *c != '\r') {
            let glyphs = if c == '\t' { " ".repeat(8 - self.column % 8) } else { shown(c) };
            if c != '\n'
                && settings.width() > 0
                && self.column + width(&glyphs) > settings.width() as usize
            {
                self.command("\n");
            }
            if settings.page_wait() && settings.length() > 0 && self.lines + 1 >= settings.length()
            {
                self.out.extend(PAGE_FULL.bytes());
                self.is_held = true;
                return at;
            }
            match (effectors, self.after_line, c) {
                (true, None, _) => self.begin_line(c),
                (true, Some(after), '\n') => {
                    self.command(after);
                    self.after_line = None;
                }
                (_, _, '\n') => self.command("\n"),
                _ => {
                    self.column += width(&glyphs);
                    self.out.extend(glyphs.bytes());
                }
            }
        }
        text.len()
    }

    fn begin_line(&mut self, effector: char) {
        let (before, after) = match effector {
            '0' => ("\n\n", ""),
            '-' => ("\n\n\n", ""),
            '+' => ("\r", ""),
            '*' => ("\x1b[H", ""),
            '1' => ("\x1b[H\x1b[2J", ""),
            ',' => ("", ""),
            '.' => ("", "\n"),
            '/' => ("", "\r"),
            _ => ("\n", ""),
        };
        self.command(before);
        self.lines = if matches!(effector, '*' | '1') { 0 } else { self.lines };
        self.after_line = (effector != '\n').then_some(after);
    }
}
