//! A node's one way to write to the journal. It has one command under way at a time, and whatever
//! gathers meanwhile is the next: so writes share a sync, and none overtakes another.

use prost::Message;
use tokio::sync::{mpsc, oneshot};

use super::{
    Journal,
    records::{Command, Moment, Serial, Step},
    state::Receipt,
};
use crate::group::{Kind, NoQuorum};

/// Each of the node's tasks has one write at a time, and waits for room here.
const QUEUE: usize = 1024;

/// A command takes no further write once it is this large.
const COMMAND_BYTES: usize = 1 << 20;

pub(super) struct Write {
    steps: Vec<Step>,
    reply: oneshot::Sender<Result<Vec<Receipt>, NoQuorum>>,
}

pub(crate) struct Writer(mpsc::Receiver<Write>);

impl Journal {
    /// Returns once this node has applied the steps.
    pub(super) async fn write(&self, steps: Vec<Step>) -> Result<Vec<Receipt>, NoQuorum> {
        let (reply, answer) = oneshot::channel();
        self.0
            .writes
            .send(Write { steps, reply })
            .await
            .map_err(|_| NoQuorum { proposed: false })?;
        answer.await.unwrap_or(Err(NoQuorum { proposed: true }))
    }
}

impl Writer {
    pub(super) fn new() -> (mpsc::Sender<Write>, Self) {
        let (writes, queue) = mpsc::channel(QUEUE);
        (writes, Self(queue))
    }

    pub(crate) async fn run(mut self, journal: Journal, origin: u64) {
        let mut serial = Serial { run: uuid::Uuid::new_v4().as_u64_pair().1, number: 0 };
        while let Some(first) = self.0.recv().await {
            let (mut steps, mut replies, mut bytes) = (Vec::new(), Vec::new(), 0);
            let waiting =
                std::iter::once(first).chain(std::iter::from_fn(|| self.0.try_recv().ok()));
            for write in waiting.filter(|write| !write.reply.is_closed()) {
                bytes += write.steps.iter().map(Step::encoded_len).sum::<usize>();
                replies.push((write.steps.len(), write.reply));
                steps.extend(write.steps);
                if bytes >= COMMAND_BYTES {
                    break;
                }
            }
            serial.number += 1;
            let Moment { unix_ms, steady_ms } = journal.now();
            let command = Command { seating: None, steps, origin, serial, unix_ms, steady_ms };
            let outcome = journal.0.group.write(Kind::Ordinary, command.encode_to_vec()).await;
            // This node may have got the first copy in a snapshot, and seen only the second.
            let receipts =
                outcome.and_then(|receipts| receipts.0.ok_or(NoQuorum { proposed: true }));
            let mut receipts = receipts.map(Vec::into_iter);
            for (count, reply) in replies {
                _ = reply
                    .send(receipts.as_mut().map(|all| all.take(count).collect()).map_err(|e| *e));
            }
        }
    }
}
