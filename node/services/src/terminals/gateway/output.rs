//! What waits to be shown at a station, and what becomes of a message that never is.

use std::collections::VecDeque;

use trunkline_proto::v1::{Characteristics, StationEvent, StationEventKind};

use super::{Gateway, Id, Order};

/// About so much is painted at a time.
pub(super) const CHUNK_BYTES: usize = 8 << 10;

/// Messages that a station may have waiting, and their bytes.
const MESSAGES: u32 = 256;
const MESSAGE_BYTES: usize = 256 << 10;

/// The most that a single message may be.
pub(super) const TEXT_BYTES: usize = 64 << 10;

const ANSWERS: usize = 64;

pub(super) enum Item {
    /// The supervisor's own words.
    Own(String),
    /// A part of the application's stream, and whether it has format effectors.
    Stream(String, bool),
    Raw(Vec<u8>),
    Message(Message),
}

#[derive(Clone, Default)]
pub(super) struct Message {
    pub(super) text: String,
    /// Who sent it, for the accounts; and through which file, if any.
    pub(super) from: String,
    pub(super) file: u32,
    pub(super) tag: u64,
    pub(super) wants_receipt: bool,
}

#[derive(Default)]
pub(super) struct Queue {
    items: VecDeque<Item>,
    /// How much of the first has been painted.
    painted: usize,
    /// Those whose last bytes the driver is writing.
    written: Vec<Message>,
}

impl Item {
    fn len(&self) -> usize {
        match self {
            Self::Own(text) | Self::Stream(text, _) | Self::Message(Message { text, .. }) => {
                text.len()
            }
            Self::Raw(bytes) => bytes.len(),
        }
    }
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// How many are waiting, of one file or of all.
    pub(super) fn messages(&self, of: Option<u32>) -> u32 {
        let counts = |item: &&Item| matches!(item, Item::Message(message) if of.is_none_or(|file| file == message.file));
        self.items.iter().filter(counts).count() as u32
    }

    fn bytes(&self) -> usize {
        self.items.iter().map(Item::len).sum()
    }

    pub(super) fn has_room_for_answers(&self) -> bool {
        self.items.len() < MESSAGES as usize + ANSWERS && self.bytes() < 2 * MESSAGE_BYTES
    }

    pub(super) fn has_room_for_message(&self) -> bool {
        self.messages(None) < MESSAGES && self.bytes() < MESSAGE_BYTES
    }

    pub(super) fn has_room_for_stream(&self) -> bool {
        self.items.len() < ANSWERS / 2 && self.bytes() < CHUNK_BYTES
    }

    pub(super) fn push(&mut self, item: Item) {
        self.items.push_back(item);
    }

    /// Takes out the oldest items that fit.
    fn extract(&mut self, mut fits: impl FnMut(&Item) -> bool) -> Vec<Item> {
        let mut taken = Vec::new();
        for (index, item) in std::mem::take(&mut self.items).into_iter().enumerate() {
            if fits(&item) {
                self.painted = if index == 0 { 0 } else { self.painted };
                taken.push(item);
            } else {
                self.items.push_back(item);
            }
        }
        taken
    }

    pub(super) fn take_messages(&mut self, mut count: u32) -> Vec<Message> {
        let is_due = |item: &Item| {
            matches!(item, Item::Message(_))
                && count.checked_sub(1).inspect(|left| count = *left).is_some()
        };
        let message = |item| if let Item::Message(message) = item { Some(message) } else { None };
        self.extract(is_due).into_iter().filter_map(message).collect()
    }
}

impl Gateway {
    pub(super) fn say(&mut self, id: Id, line: impl Into<String>) {
        self.prompt(id, line.into() + "\n");
    }

    pub(super) fn prompt(&mut self, id: Id, text: impl Into<String>) {
        self.station(id).queue.push(Item::Own(text.into()));
    }

    /// One of GEMCOS's numbered replies.
    pub(super) fn complain(&mut self, id: Id, code: u8, text: impl std::fmt::Display) {
        self.station(id).counts.errors += u64::from(!matches!(code, 68 | 69));
        self.say(id, format!("?? {code} : {text}"));
    }

    /// Queues a message, or passes it on if the station is diverted. A diversion goes one step only.
    pub(super) fn post(&mut self, id: Id, message: Message, may_divert: bool) {
        let station = self.station(id);
        match station.settings.divert() {
            to if to.is_empty() || !may_divert => station.queue.push(Item::Message(message)),
            to => station.orders.push_back(Order::Forward {
                to: to.into(),
                text: message.text,
                is_diverted: true,
            }),
        }
    }

    /// Nobody has taken a message that was meant for another station, so this one gets it.
    pub(in crate::terminals) fn not_forwarded(&mut self, id: Id, to: &str, text: String) {
        self.complain(
            id,
            43,
            format!("STATION {to} IS NOT CONNECTED, OR IS FULL; THIS WAS FOR IT:"),
        );
        self.post(
            id,
            Message { text, from: format!("a sender to {to}"), ..Message::default() },
            false,
        );
    }

    pub(super) fn discard_output(&mut self, id: Id) {
        self.station(id).queue.extract(|item| matches!(item, Item::Stream(..) | Item::Raw(_)));
    }

    /// The next bytes for the socket. Asking says that the last have been written.
    /// There is nothing at all once the socket is to be closed.
    pub(in crate::terminals) fn take_output(&mut self, id: Id) -> Option<Vec<u8>> {
        let station = self.stations.get_mut(&id)?;
        let (was_full, written) = (!station.has_room(), std::mem::take(&mut station.queue.written));
        let (queue, device) = (&mut station.queue, &mut station.device);
        let unpaged = station
            .is_closing
            .then(|| Characteristics { page_wait: Some(false), ..device.settings.clone() });
        device.screen.is_held &= !station.is_closing;
        while station.settings.ready()
            && !device.screen.is_held
            && device.screen.out.len() < CHUNK_BYTES
        {
            let (settings, at) = (unpaged.as_ref().unwrap_or(&device.settings), queue.painted);
            let Some(item) = queue.items.front() else { break };
            if at == 0 && matches!(item, Item::Own(_) | Item::Message(_)) {
                device.screen.fresh_line();
            }
            queue.painted += match item {
                Item::Stream(text, effectors) => {
                    device.screen.paint(&text[at..], settings, *effectors)
                }
                Item::Own(text) | Item::Message(Message { text, .. }) => {
                    device.screen.paint(&text[at..], settings, false)
                }
                Item::Raw(bytes) => {
                    device.write_raw(bytes);
                    bytes.len()
                }
            };
            if queue.painted == item.len() {
                queue.painted = 0;
                if let Some(Item::Message(message)) = queue.items.pop_front() {
                    device.screen.fresh_line();
                    queue.written.push(message);
                }
            }
        }
        let bytes = std::mem::take(&mut device.screen.out);
        let (is_over, all_wanted) =
            (station.is_closing && bytes.is_empty(), station.settings.receipts());
        station.counts.messages += written.len() as u64;
        for message in written.into_iter().filter(|message| message.wants_receipt || all_wanted) {
            self.report(id, message, StationEventKind::Receipt);
        }
        if was_full {
            self.advance(id);
        }
        (!is_over).then_some(bytes)
    }

    /// Tells the station's controller of a message's fate, or else the file that sent it.
    fn report(&mut self, id: Id, Message { text, file, tag, .. }: Message, kind: StationEventKind) {
        let event = StationEvent {
            kind: kind.into(),
            tag,
            file,
            text,
            stations: vec![self.stations[&id].brief()],
            ..Default::default()
        };
        self.notify(self.controller(id).unwrap_or(file), event);
    }

    pub(super) fn return_undelivered(&mut self, id: Id) {
        let station = self.station(id);
        let mut lost = std::mem::take(&mut station.queue.written);
        lost.extend(station.queue.take_messages(u32::MAX));
        let diverted = |order| {
            if let Order::Forward { to, text, .. } = order {
                Some(Message { text, from: format!("a sender to {to}"), ..Message::default() })
            } else {
                None
            }
        };
        lost.extend(std::mem::take(&mut station.orders).into_iter().filter_map(diverted));
        let stream = station
            .queue
            .extract(|item| !matches!(item, Item::Own(_)))
            .iter()
            .map(Item::len)
            .sum::<usize>();
        let name = station.name.clone();
        self.notes.extend(
            (stream > 0).then(|| {
                format!("{name} was not shown {stream} bytes of its application's output")
            }),
        );
        for message in lost {
            self.totals.1 += 1;
            let start = &message.text[..message.text.floor_char_boundary(200)];
            self.notes.push(format!(
                "{name} was not shown {} bytes from {}: {start:?}",
                message.text.len(),
                message.from
            ));
            self.report(id, message, StationEventKind::Returned);
        }
    }
}
