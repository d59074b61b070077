//! Keeps a node's heartbeats going while Raft's thread waits for the disk.
//!
//! A large or slow write would otherwise look like a dead node, and cause an election. To its
//! receiver a repeated heartbeat, or answer to one, is only a duplicate, which Raft allows for.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use raft::eraftpb::{Message, MessageType};
use tokio::{
    sync::{Notify, mpsc},
    time::sleep,
};

use crate::base::lock;

const EVERY: Duration = Duration::from_millis(100);

/// A disk that takes longer is hung, and another node had better lead.
const LONGEST_WRITE: Duration = Duration::from_secs(3);

/// A node that had no heartbeat so shortly before the write was no longer meant to have any.
const RECENT: Duration = Duration::from_millis(1200);

#[derive(Clone, Default)]
pub(super) struct Pulse {
    state: Arc<Mutex<State>>,
    /// A write has begun. Until one does, nothing needs a timer.
    at_disk: Arc<Notify>,
}

#[derive(Default)]
struct State {
    at_disk_since: Option<Instant>,
    /// The last for each node.
    beats: HashMap<u64, Beat>,
}

struct Beat {
    message: Message,
    sent_at: Instant,
    link: mpsc::Sender<Message>,
}

impl Pulse {
    /// Remembers a message that is being sent, if it is a sign of life.
    pub(super) fn note(&self, message: &Message, link: &mpsc::Sender<Message>) {
        if matches!(message.msg_type, MessageType::MsgHeartbeat | MessageType::MsgHeartbeatResponse)
        {
            // The context confirms a read, which a repeat must not do.
            let message = Message { context: Default::default(), ..message.clone() };
            let beat = Beat { message, sent_at: Instant::now(), link: link.clone() };
            lock(&self.state).beats.insert(beat.message.to, beat);
        }
    }

    pub(super) fn set_at_disk(&self, at_disk: bool) {
        lock(&self.state).at_disk_since = at_disk.then(Instant::now);
        if at_disk {
            self.at_disk.notify_one();
        }
    }

    pub(super) async fn run(self) {
        loop {
            if lock(&self.state).at_disk_since.is_none() {
                self.at_disk.notified().await;
            }
            sleep(EVERY).await;
            lock(&self.state).repeat(Instant::now());
        }
    }
}

impl State {
    fn repeat(&mut self, now: Instant) {
        let Some(since) = self.at_disk_since.filter(|&since| now < since + LONGEST_WRITE) else {
            return;
        };
        self.beats.retain(|_, beat| since < beat.sent_at + RECENT);
        for beat in self.beats.values().filter(|beat| now >= beat.sent_at + EVERY) {
            _ = beat.link.try_send(beat.message.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_heartbeat_is_repeated_only_during_a_write_that_may_yet_end() {
        let (pulse, (link, mut sent)) = (Pulse::default(), mpsc::channel(8));
        let msg_type = MessageType::MsgHeartbeat;
        pulse.note(&Message { msg_type, context: "read".into(), ..Message::default() }, &link);
        let mut repeated_after = |time| {
            lock(&pulse.state).repeat(Instant::now() + time);
            sent.try_recv().ok()
        };
        assert_eq!(repeated_after(EVERY), None);
        let written_at = lock(&pulse.state).beats[&0].sent_at;
        lock(&pulse.state).at_disk_since = Some(written_at);
        assert_eq!(repeated_after(EVERY), Some(Message { msg_type, ..Message::default() }));
        assert_eq!(repeated_after(LONGEST_WRITE), None);
    }
}
