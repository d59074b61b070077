//! Telnet's side of a socket (RFC 854): it takes the commands out of the data, and negotiates.

const IAC: u8 = 255;
const DONT: u8 = 254;
const DO: u8 = 253;
const WONT: u8 = 252;
const WILL: u8 = 251;
const SB: u8 = 250;
const SE: u8 = 240;

const ECHO: u8 = 1;
const NO_GO_AHEAD: u8 = 3;
const TIMING_MARK: u8 = 6;
const TERMINAL_TYPE: u8 = 24;
const WINDOW_SIZE: u8 = 31;

/// What this end offers and asks for, before anything else.
pub(super) const OPENING: &[u8] =
    &[IAC, WILL, ECHO, IAC, WILL, NO_GO_AHEAD, IAC, DO, TERMINAL_TYPE, IAC, DO, WINDOW_SIZE];

const PARAMETER_BYTES: usize = 48;

#[derive(Debug, PartialEq)]
pub(super) enum Heard {
    Data(u8),
    /// Break, or interrupt.
    Break,
    AbortOutput,
    Erase,
    EraseLine,
    /// Whether the other end leaves the echo to this one.
    Echo(bool),
    Size(u16, u16),
    Type(String),
}

#[derive(Default)]
enum State {
    #[default]
    Data,
    Command,
    Option(u8),
    Parameters,
    ParametersCommand,
}

#[derive(Default)]
pub(super) struct Telnet {
    state: State,
    parameters: Vec<u8>,
    /// Our options that the other end has turned off. Only a change is answered, so nothing loops.
    off: [bool; 2],
    asked_type: bool,
    /// The other end has spoken telnet.
    pub(super) is_spoken: bool,
}

impl Telnet {
    pub(super) fn hear(&mut self, byte: u8, answer: &mut Vec<u8>) -> Option<Heard> {
        let heard;
        (self.state, heard) = match (&self.state, byte) {
            (State::Data, IAC) => (State::Command, None),
            (State::Data, _) | (State::Command, IAC) => (State::Data, Some(Heard::Data(byte))),
            (State::Command, WILL..=DONT) => (State::Option(byte), None),
            (State::Command, SB) => {
                self.parameters.clear();
                (State::Parameters, None)
            }
            (State::Command, 243 | 244) => (State::Data, Some(Heard::Break)),
            (State::Command, 245) => (State::Data, Some(Heard::AbortOutput)),
            (State::Command, 246) => {
                answer.extend(b"\r\n[yes]\r\n");
                (State::Data, None)
            }
            (State::Command, 247) => (State::Data, Some(Heard::Erase)),
            (State::Command, 248) => (State::Data, Some(Heard::EraseLine)),
            (State::Command, _) => (State::Data, None),
            (&State::Option(verb), _) => (State::Data, self.negotiate(verb, byte, answer)),
            (State::Parameters, IAC) => (State::ParametersCommand, None),
            (State::Parameters, _) | (State::ParametersCommand, IAC) => {
                self.parameters.extend((self.parameters.len() < PARAMETER_BYTES).then_some(byte));
                (State::Parameters, None)
            }
            (State::ParametersCommand, _) => (State::Data, self.parameters()),
        };
        heard
    }

    fn negotiate(&mut self, verb: u8, option: u8, answer: &mut Vec<u8>) -> Option<Heard> {
        self.is_spoken = true;
        match (verb, option) {
            (DO | DONT, ECHO | NO_GO_AHEAD) => {
                let was_off =
                    std::mem::replace(&mut self.off[usize::from(option == ECHO)], verb == DONT);
                if was_off != (verb == DONT) {
                    answer.extend([IAC, if was_off { WILL } else { WONT }, option]);
                }
                return (option == ECHO).then_some(Heard::Echo(verb == DO));
            }
            // A client that has sent a break shows nothing more until it gets this.
            (DO, TIMING_MARK) => answer.extend([IAC, WILL, option]),
            (WILL, TERMINAL_TYPE) if !std::mem::replace(&mut self.asked_type, true) => {
                answer.extend([IAC, SB, option, 1, IAC, SE])
            }
            (WILL, TERMINAL_TYPE | WINDOW_SIZE) => {}
            (WILL, _) => answer.extend([IAC, DONT, option]),
            (DO, _) => answer.extend([IAC, WONT, option]),
            _ => {}
        }
        None
    }

    fn parameters(&self) -> Option<Heard> {
        match &self.parameters[..] {
            &[WINDOW_SIZE, a, b, c, d] => {
                Some(Heard::Size(u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d])))
            }
            [TERMINAL_TYPE, 0, name @ ..] => {
                Some(Heard::Type(String::from_utf8_lossy(name).to_ascii_lowercase()))
            }
            _ => None,
        }
    }

    /// Raw bytes, as they must be sent.
    pub(super) fn quote(&self, bytes: &[u8], into: &mut Vec<u8>) {
        for &byte in bytes {
            into.extend(std::iter::repeat_n(byte, 1 + usize::from(byte == IAC && self.is_spoken)));
        }
    }
}
