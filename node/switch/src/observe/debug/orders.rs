//! The debugger's orders, as typed.

use std::{str::FromStr, time::Duration};

/// The most events that one ring may hold.
const LARGEST_RING: usize = 10_000;

/// The most of each body that an event may keep.
const LONGEST_EXCERPT: usize = 1024;

pub(super) const HELP: &str = "\
Orders, separated by blanks or commas. They run in this order, however they are typed:
  HELP                     this list
  TERSE, VERBOSE           leave out, or show, the start of each body
  LOG, NOLOG               print events as they happen
  DCTRACE(n), NODCTRACE    keep the last n events of each connection opened from now on
  STATUS                   each send, delivery and connection that is pending
  RECENT(n)                the last n events, newest first; needs TRACE
  SNAP                     everything that the switch knows of the process
  TRACE(n), NOTRACE        keep the last n events; repeating it empties the ring
  STATS, NOSTATS           count events from zero; print the counts and stop
  CONTINUE                 leave the debugger
n starts at 20, and is remembered. What is recorded:
  DATA, NODATA             messages, replies, blocks and their acknowledgements
  CONTROL, NOCONTROL       all other events
  LENGTH(n)                bytes kept of each body; 40 at first
  NOTE(text)               add a note of your own
Filters choose what LOG, RECENT and SNAP print. All must agree; NOFILTER clears them:
  CONNECTION(n)            one connection, by the number that STATUS shows
  EVENT(name)              one kind of event, such as send, deliver or block-in
  FLAG(name)               events with a flag, such as one-way, sequenced or qualified
  ERRORS                   failures
  SINCE(s), UNTIL(s)       from, or up to, so many seconds before now
  FIRST(n)                 from the event of this number on";

/// One line of orders. Of two that conflict, the last counts.
#[derive(Debug, Default)]
pub struct Orders {
    pub(super) help: bool,
    pub(super) verbose: Option<bool>,
    pub(super) log: Option<bool>,
    pub(super) connection_trace: Option<RingOrder>,
    pub(super) status: bool,
    pub(super) recent: Option<Option<usize>>,
    pub(super) snap: bool,
    pub(super) trace: Option<RingOrder>,
    pub(super) stats: Option<bool>,
    pub(super) leave: bool,
    pub(super) data: Option<bool>,
    pub(super) control: Option<bool>,
    pub(super) length: Option<usize>,
    pub(super) note: Option<String>,
    pub(super) clear_filter: bool,
    pub(super) filter: Filter<Duration>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum RingOrder {
    Off,
    /// Without a size, the remembered one.
    On(Option<usize>),
}

/// `T` is a time: as typed, how long ago; as kept, an instant.
#[derive(Debug, Clone)]
pub(super) struct Filter<T> {
    pub(super) connection: Option<u64>,
    pub(super) event: Option<String>,
    pub(super) flag: Option<String>,
    pub(super) errors: bool,
    pub(super) since: Option<T>,
    pub(super) until: Option<T>,
    pub(super) first: Option<u64>,
}

impl<T> Default for Filter<T> {
    fn default() -> Self {
        Self {
            connection: None,
            event: None,
            flag: None,
            errors: false,
            since: None,
            until: None,
            first: None,
        }
    }
}

impl FromStr for Orders {
    type Err = String;

    fn from_str(mut text: &str) -> Result<Self, String> {
        let separator = |c: char| c.is_whitespace() || ",;".contains(c);
        let mut orders = Self::default();
        loop {
            text = text.trim_start_matches(separator);
            if text.is_empty() {
                return Ok(orders);
            }
            let (word, rest) =
                text.split_at(text.find(|c| separator(c) || c == '(').unwrap_or(text.len()));
            let (argument, rest) = match rest.strip_prefix('(').map(|rest| rest.split_once(')')) {
                Some(Some((argument, rest))) => (Some(argument.trim()), rest),
                Some(None) => {
                    return Err(format!("the bracket after {word:?} is not closed; add \")\""));
                }
                None => (None, rest),
            };
            orders.add(&word.to_ascii_uppercase(), argument)?;
            text = rest;
        }
    }
}

impl Orders {
    /// Whether they print how the process stands.
    pub(crate) fn asks_for_state(&self) -> bool {
        self.status || self.snap
    }

    fn add(&mut self, word: &str, argument: Option<&str>) -> Result<(), String> {
        let number = |text: &str, least: usize, most: usize| {
            let number = text.parse().ok().filter(|number| (least..=most).contains(number));
            number.ok_or_else(|| format!("{word}({text:?}) needs a number from {least} to {most}"))
        };
        let size = || argument.map(|text| number(text, 1, LARGEST_RING)).transpose();
        let any = |text| number(text, 0, usize::MAX).map(|number| number as u64);
        let ago =
            |text| number(text, 0, 1 << 24).map(|seconds| Duration::from_secs(seconds as u64));
        match (word, argument) {
            ("HELP", None) => self.help = true,
            ("TERSE" | "VERBOSE", None) => self.verbose = Some(word == "VERBOSE"),
            ("LOG" | "NOLOG", None) => self.log = Some(word == "LOG"),
            ("DCTRACE", _) => self.connection_trace = Some(RingOrder::On(size()?)),
            ("NODCTRACE", None) => self.connection_trace = Some(RingOrder::Off),
            ("STATUS", None) => self.status = true,
            ("RECENT", _) => self.recent = Some(size()?),
            ("SNAP", None) => self.snap = true,
            ("TRACE", _) => self.trace = Some(RingOrder::On(size()?)),
            ("NOTRACE", None) => self.trace = Some(RingOrder::Off),
            ("STATS" | "NOSTATS", None) => self.stats = Some(word == "STATS"),
            ("CONTINUE", None) => self.leave = true,
            ("DATA" | "NODATA", None) => self.data = Some(word == "DATA"),
            ("CONTROL" | "NOCONTROL", None) => self.control = Some(word == "CONTROL"),
            ("LENGTH", Some(text)) => self.length = Some(number(text, 0, LONGEST_EXCERPT)?),
            ("NOTE", Some(text)) => {
                self.note = Some(text[..text.floor_char_boundary(LONGEST_EXCERPT)].into())
            }
            ("NOFILTER", None) => {
                self.clear_filter = true;
                self.filter = Filter::default();
            }
            ("CONNECTION", Some(text)) => self.filter.connection = Some(any(text)?),
            ("EVENT", Some(text)) => self.filter.event = Some(text.to_ascii_lowercase()),
            ("FLAG", Some(text)) => self.filter.flag = Some(text.to_ascii_lowercase()),
            ("ERRORS", None) => self.filter.errors = true,
            ("SINCE", Some(text)) => self.filter.since = Some(ago(text)?),
            ("UNTIL", Some(text)) => self.filter.until = Some(ago(text)?),
            ("FIRST", Some(text)) => self.filter.first = Some(any(text)?),
            _ => {
                let typed =
                    argument.map_or_else(|| word.into(), |argument| format!("{word}({argument})"));
                return Err(format!("{typed:?} is not an order; HELP lists them"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_conflicting_orders_the_last_counts() {
        let orders: Orders = "log, trace(5);NoLog  terse TRACE( 7 ) note(a, b)".parse().unwrap();
        assert_eq!((orders.log, orders.verbose), (Some(false), Some(false)));
        assert!(matches!(orders.trace, Some(RingOrder::On(Some(7)))));
        assert_eq!(orders.note.as_deref(), Some("a, b"));
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..Default::default()
        })]

        #[test]
        fn any_orders_are_taken_or_refused_on_one_line(
            text in "((trace|since|note|recent|log|é|\\x1b)(\\(([0-9]{0,22}[smh]?|.{0,2})\\)?)?[ ,;]?){0,4}",
        ) {
            let (once, twice) = (text.parse::<Orders>(), format!(" {text} ").parse::<Orders>());
            assert_eq!(once.is_ok(), twice.is_ok());
            assert!(once.err().is_none_or(|error| !error.contains(char::is_control)));
        }
    }

    #[test]
    fn a_bad_order_is_named() {
        for (text, expected) in [
            ("status frob", "\"FROB\" is not an order"),
            ("trace(0)", "needs a number from 1"),
            ("trace(5", "not closed"),
            ("log(5)", "\"LOG(5)\" is not an order"),
            ("(", "not closed"),
        ] {
            let error = text.parse::<Orders>().unwrap_err();
            assert!(error.contains(expected), "{text}: {error}");
        }
    }
}
