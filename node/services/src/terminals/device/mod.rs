//! One terminal, as a device: bytes in and lines out, and the other way.

pub(crate) mod characteristics;
mod screen;
mod telnet;

use trunkline_proto::v1::Characteristics;

use self::{
    screen::Screen,
    telnet::{Heard, Telnet},
};

pub(crate) const LINE_BYTES: usize = 4096;

/// What is at the other end of a socket.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wire {
    /// It is offered telnet, and is plain if it does not answer.
    Telnet,
    /// It edits and echoes by itself.
    Plain,
    /// It sends each key as it is typed.
    Keys,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Typed {
    Line(String),
    /// A line that passed the limit.
    Overlong,
    Cancelled,
    Raw(Vec<u8>),
    Break(i32),
    Letter(u8),
    AbortOutput,
    /// The size or the type has changed, or raw mode has ended.
    Changed,
}

pub(crate) struct Device {
    pub(crate) settings: Characteristics,
    pub(crate) screen: Screen,
    /// The next line is not echoed.
    pub(crate) hides: bool,
    telnet: Option<Telnet>,
    /// The line so far, in which a character may be incomplete.
    line: Vec<u8>,
    overlong: bool,
    last: u8,
    /// Within the escape sequence of an arrow key or the like, which means nothing here.
    escaped: bool,
    after_letter: bool,
}

/// The character that some bytes end with, and where it begins.
fn last_char(bytes: &[u8]) -> Option<(usize, char)> {
    (bytes.len().saturating_sub(4)..bytes.len())
        .rev()
        .find_map(|at| Some((at, str::from_utf8(&bytes[at..]).ok()?.chars().next()?)))
}

impl Device {
    pub(crate) fn new(wire: Wire) -> Self {
        let settings =
            Characteristics { echo: Some(wire == Wire::Keys), ..characteristics::defaults() };
        let (mut screen, telnet) =
            (Screen::default(), (wire == Wire::Telnet).then(Telnet::default));
        screen.out.extend(telnet.iter().flat_map(|_| telnet::OPENING.iter().chain(b"\r\n")));
        Self {
            settings,
            screen,
            hides: false,
            telnet,
            line: Vec::new(),
            overlong: false,
            last: 0,
            escaped: false,
            after_letter: false,
        }
    }

    pub(crate) fn change(&mut self, change: Characteristics) -> Result<(), String> {
        characteristics::merged(&self.settings, change).map(|all| self.settings = all)
    }

    pub(crate) fn write_raw(&mut self, bytes: &[u8]) {
        match &self.telnet {
            Some(telnet) => telnet.quote(bytes, &mut self.screen.out),
            None => self.screen.out.extend(bytes),
        }
    }

    pub(crate) fn hear(&mut self, byte: u8) -> Option<Typed> {
        let heard = match &mut self.telnet {
            Some(telnet) if telnet.is_spoken || !self.settings.raw() => {
                telnet.hear(byte, &mut self.screen.out)?
            }
            _ => Heard::Data(byte),
        };
        let fitted =
            |size: u16, least| Some(if (least..=255).contains(&size) { size.into() } else { 0 });
        let change = match heard {
            Heard::Data(byte) => return self.key(byte),
            Heard::Erase => return self.key(self.settings.backspace() as u8),
            Heard::EraseLine => return Some(self.abandon(Typed::Cancelled)),
            Heard::AbortOutput => return Some(Typed::AbortOutput),
            Heard::Break => {
                self.settings.raw = Some(false);
                return Some(self.abandon(Typed::Break(1)));
            }
            Heard::Echo(echo) => Characteristics { echo: Some(echo), ..Default::default() },
            Heard::Size(width, length) => Characteristics {
                width: fitted(width, 20),
                length: fitted(length, 8),
                ..Default::default()
            },
            Heard::Type(name) => {
                Characteristics { terminal_type: Some(name), ..Default::default() }
            }
        };
        self.change(change).ok().map(|()| Typed::Changed)
    }

    /// Whether what is typed next shows. The password in `@SGN user password` does not.
    fn echoes(&self) -> bool {
        let words = || self.line.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
        let is_password = || words().count() + usize::from(self.line.ends_with(b" ")) > 2;
        let signs_on = self.line.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"@sgn "));
        self.settings.echo() && !self.hides && !(signs_on && is_password())
    }

    fn abandon(&mut self, why: Typed) -> Typed {
        (self.line, self.overlong) = (Vec::new(), false);
        self.screen.entered(self.settings.echo());
        why
    }

    /// What a key means by itself.
    fn signal(&self, key: u8) -> Option<Typed> {
        match (u32::from(key), &self.settings) {
            (key, all) if key == all.break_1() => Some(Typed::Break(1)),
            (key, all) if key == all.break_2() => Some(Typed::Break(2)),
            (key, all) if key == all.abort_output() => Some(Typed::AbortOutput),
            _ => None,
        }
    }

    fn key(&mut self, key: u8) -> Option<Typed> {
        let (last, code, edits) =
            (std::mem::replace(&mut self.last, key), u32::from(key), !self.settings.full_ascii());
        let is_telnet = self.telnet.as_ref().is_some_and(|telnet| telnet.is_spoken);
        if last == b'\r' && matches!(key, b'\n' | 0) && (is_telnet || !self.settings.raw()) {
            return None;
        }
        if self.settings.raw() {
            let ends = key != 0 && code == self.settings.raw_delimiter();
            self.settings.raw = Some(!ends);
            return Some(if ends { Typed::Changed } else { Typed::Raw(vec![key]) });
        }
        let is_control = key.is_ascii_control();
        if let Some(signal) = self.signal(key).filter(|_| is_control) {
            return Some(self.abandon(signal));
        }
        let after_letter = std::mem::take(&mut self.after_letter);
        match key {
            b'\r' | b'\n' if after_letter && self.line.is_empty() => {}
            b'\r' | b'\n' => return self.enter(),
            _ if !edits => self.push(key),
            _ if last.is_ascii_control()
                && u32::from(last) == self.settings.control()
                && key.is_ascii_alphabetic() =>
            {
                // A terminal that sends whole lines has to end this one.
                self.after_letter = true;
                return Some(Typed::Letter(key));
            }
            _ if is_control && code == self.settings.cancel() => {
                return Some(self.abandon(Typed::Cancelled));
            }
            _ if key == 0x7f || code == self.settings.backspace() => self.erase(),
            b'[' | b'O' if last == 0x1b => self.escaped = true,
            _ if self.escaped => self.escaped = matches!(key, b' '..b'@'),
            _ if is_control && key != b'\t' => {}
            _ => self.push(key),
        }
        None
    }

    fn push(&mut self, key: u8) {
        self.overlong |= self.line.len() == LINE_BYTES;
        if !self.overlong {
            let echoes = self.echoes();
            self.line.push(key);
            last_char(&self.line)
                .filter(|_| echoes)
                .into_iter()
                .for_each(|(_, c)| self.screen.echo(c));
        }
    }

    fn erase(&mut self) {
        let last = last_char(&self.line);
        self.line.truncate(last.map_or(self.line.len().saturating_sub(1), |(at, _)| at));
        last.filter(|_| self.echoes()).into_iter().for_each(|(_, c)| self.screen.erase(c));
    }

    fn enter(&mut self) -> Option<Typed> {
        let (line, edits) = (std::mem::take(&mut self.line), !self.settings.full_ascii());
        let turns_page = self.screen.entered(self.settings.echo());
        self.escaped = false;
        Some(match line[..] {
            _ if std::mem::take(&mut self.overlong) => Typed::Overlong,
            [] if turns_page => return None,
            [key] if self.signal(key).is_some() => self.signal(key)?,
            [key, letter]
                if edits
                    && u32::from(key) == self.settings.control()
                    && letter.is_ascii_alphabetic() =>
            {
                Typed::Letter(letter)
            }
            [.., key] if edits && u32::from(key) == self.settings.cancel() => Typed::Cancelled,
            _ => {
                self.hides = false;
                Typed::Line(String::from_utf8_lossy(&line).into())
            }
        })
    }
}

#[cfg(test)]
mod tests;
