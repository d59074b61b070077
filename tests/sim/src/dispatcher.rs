//! A simulated dispatcher. Its messages are in a journal, so the switch may let go of them, and ask
//! for them again.

use std::time::Duration;

use trunkline_proto::v1::{self as api, Order};

use crate::{
    Checked, ensure,
    history::{Kind, Message, ProcessRecord},
    world::World,
};

/// A relayed message has no deadline, and these workers no lease that could run out.
const FOR_EVER: Duration = Duration::from_millis(u32::MAX as u64);

const SIZE: usize = 3000;

/// The journal's entry for a message. A body that the switch has lost would not name its message.
fn entry(index: u64) -> api::JournalEntry {
    let mut body = index.to_le_bytes().to_vec();
    body.resize(SIZE, 0);
    api::JournalEntry { sequence: index, body: body.into(), ..api::JournalEntry::default() }
}

impl World {
    pub(crate) fn add_dispatcher(&mut self, node: usize) -> Checked {
        if self.clients.values().any(|client| client.dispatcher) {
            return Ok(());
        }
        if let Some(Ok(session)) = self.with(node, |switch, now| switch.open_dispatcher(now))? {
            let id = self.history.processes.len();
            self.history.processes.push(ProcessRecord::new(node, ""));
            self.clients.insert(id, crate::client::Client::dispatcher(node, session));
        }
        Ok(())
    }

    /// Sends one of the journal's messages to some class.
    pub(crate) fn relay(&mut self, id: usize) -> Checked {
        let (index, to) = (self.history.messages.len() as u64, self.any_class());
        self.history.messages.push(Message {
            sender: id,
            to: to.clone(),
            target: None,
            kind: Kind::Call,
            order: Order::Unspecified,
            resyncs: 0,
            sent_at: self.now,
            deadline: self.now + FOR_EVER,
            rescinded: false,
            holder: None,
            arrived: false,
            begun_by: None,
            ended: None,
        });
        let row = api::Class { lease_ms: Some(FOR_EVER.as_millis() as u64), ..Default::default() };
        let (node, session) = (self.client(id).node, self.client(id).session);
        let attempts = std::iter::once((entry(index), 1));
        let sent =
            self.with(node, |switch, now| switch.relay(now, session, &row, &to, attempts))?;
        ensure!(matches!(sent, Some(Ok(()))), Soundness, "dispatcher {id}: {sent:?}");
        Ok(())
    }

    /// Gives the switch the messages that it wants again, and says whether there were any.
    pub(crate) fn supply(&mut self, id: usize) -> Result<bool, crate::Broken> {
        let (node, session) = (self.client(id).node, self.client(id).session);
        let wanted = self.with(node, |switch, _| switch.take_wanted(session))?.unwrap_or_default();
        for &index in &wanted {
            self.history.tally.count("supplies");
            self.with(node, |switch, now| switch.supply(now, session, entry(index)))?;
        }
        Ok(!wanted.is_empty())
    }
}
