//! Simulated use of connections. Each block names its stream and its place in it, so a reader,
//! or whoever the connection is handed to, can tell that nothing was lost or repeated.

use std::collections::{BTreeMap, VecDeque};

use trunkline_proto::v1::{self as api, client_frame, signal::Kind};

use crate::{Checked, client::HANDED_OVER, ensure, world::World};

/// The numbers of accepted connections start here, clear of those of messages.
const ACCEPTED: u64 = 1 << 40;

#[derive(Default)]
pub(crate) struct Ends(BTreeMap<u64, End>);

struct End {
    /// What it sends, in the history.
    stream: usize,
    window: u32,
    unacknowledged: u32,
    unread: VecDeque<api::Block>,
    /// The stream of the last block that arrived, and how many of that stream then had.
    arrived: Option<(usize, u64)>,
    ended: bool,
    leaving: bool,
}

impl Ends {
    pub(crate) fn acceptance(delivery: u64) -> u64 {
        ACCEPTED + delivery
    }

    pub(crate) fn is_acceptance(id: u64) -> bool {
        id >= ACCEPTED
    }
}

fn place_of(block: &api::Block) -> (usize, u64) {
    let number = |at: usize| block.data[at..at + 8].try_into().map_or(0, u64::from_le_bytes);
    (number(0) as usize, number(8))
}

impl World {
    pub(crate) fn on_opened(&mut self, client: usize, opened: api::Opened) {
        let (stream, window) =
            (self.history.streams.len(), opened.terms.unwrap_or_default().window_blocks);
        self.history.streams.push((0, 0));
        self.history.tally.count("connections");
        let end = End {
            stream,
            window,
            unacknowledged: 0,
            unread: VecDeque::new(),
            arrived: None,
            ended: false,
            leaving: false,
        };
        self.client(client).ends.0.insert(opened.id, end);
    }

    pub(crate) fn on_signal(&mut self, client: usize, signal: api::Signal) -> Checked {
        let history = &mut self.history;
        let ends = &mut self.clients.get_mut(&client).expect("only live clients hear").ends.0;
        let (Some(end), Some(kind)) = (ends.get_mut(&signal.connection), signal.kind) else {
            return Ok(());
        };
        match kind {
            Kind::Block(block) => {
                let (stream, place) = place_of(&block);
                // A stream that is new to this end goes on from where its last reader stopped.
                let known = end.arrived.filter(|&(last, _)| last == stream);
                let expected = known.map_or(history.streams[stream].1, |(_, count)| count);
                // A slow client may hear of a block after the one that it handed over to has read it.
                let overtaken = end.leaving && known.is_none() && place < expected;
                ensure!(
                    place == expected || overtaken,
                    WholeStreams,
                    "block {place} of stream {stream} came for {expected}"
                );
                let unread = end.unread.iter().filter(|block| place_of(block).0 == stream).count();
                ensure!(unread < end.window as usize, Limits, "stream {stream} overran its window");
                end.arrived = Some((stream, place + 1));
                end.unread.push_back(block);
            }
            Kind::Ack(ack) => {
                ensure!(
                    ack.blocks <= end.unacknowledged,
                    WholeStreams,
                    "stream {} got too many acks",
                    end.stream
                );
                end.unacknowledged -= ack.blocks;
                let (sent, read) = history.streams[end.stream];
                ensure!(
                    sent - u64::from(end.unacknowledged) <= read,
                    WholeStreams,
                    "an unread block was acknowledged"
                );
            }
            Kind::EndOfData(_) | Kind::Close(_) => {
                let short =
                    end.arrived.filter(|&(stream, count)| count != history.streams[stream].0);
                ensure!(short.is_none(), WholeStreams, "a stream ended early: {short:?}");
            }
            Kind::PeerChanged(_) => end.arrived = None,
            Kind::HandOverFailed(_) => end.leaving = false,
            Kind::HandedOver(_) => {
                history.tally.count("hand-overs");
                ends.remove(&signal.connection);
            }
            Kind::Abort(_) => _ = ends.remove(&signal.connection),
            // One that is being handed over may say nothing.
            Kind::WindowBytes(_) if end.leaving => {}
            answer @ Kind::WindowBytes(_) => {
                history.tally.count("changed windows");
                let answer = api::Signal { connection: signal.connection, kind: Some(answer) };
                self.client(client).say(client_frame::Kind::Signal(answer));
            }
            Kind::Inactive(_) => history.tally.count("inactivity notices"),
            other => {
                ensure!(false, Soundness, "nobody sent {other:?}");
            }
        }
        Ok(())
    }

    /// A client does one thing with one of its connections, if it has any.
    pub(crate) fn use_connection(&mut self, client: usize) -> bool {
        let (odds, to) = (self.dice.below(40), self.any_class());
        let history = &mut self.history;
        let client = self.clients.get_mut(&client).expect("only live clients act");
        let usable = client.ends.0.iter_mut().filter(|(_, end)| !end.leaving);
        let Some((&connection, end)) = self.dice.any(usable) else { return false };
        let kind = match odds {
            0 => Kind::Abort(api::Failure::default()),
            1..=2 => Kind::Close(api::Mark {}),
            3 if !std::mem::replace(&mut end.ended, true) => Kind::EndOfData(api::Mark {}),
            4..=6 => {
                end.leaving = true;
                Kind::HandOver(api::HandOver {
                    to,
                    body: HANDED_OVER.into(),
                    already_read: 0,
                    timeout_ms: 3000,
                })
            }
            7..=22 if !end.ended && end.unacknowledged < end.window => {
                let sent = &mut history.streams[end.stream].0;
                let data = [(end.stream as u64).to_le_bytes(), sent.to_le_bytes()].concat().into();
                (*sent, end.unacknowledged) = (*sent + 1, end.unacknowledged + 1);
                Kind::Block(api::Block { data, ..api::Block::default() })
            }
            _ => {
                let Some(block) = end.unread.pop_front() else { return false };
                history.streams[place_of(&block).0].1 += 1;
                history.tally.count("blocks");
                Kind::Ack(api::Ack { blocks: 1, discarded: false })
            }
        };
        if matches!(kind, Kind::Abort(_) | Kind::Close(_)) {
            client.ends.0.remove(&connection);
        }
        client.say(client_frame::Kind::Signal(api::Signal { connection, kind: Some(kind) }));
        true
    }
}
