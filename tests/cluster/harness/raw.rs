//! An Attach stream with no library, which can therefore break the rules.

use std::collections::VecDeque;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};
use trunkline_proto::v1::{self as api, Failure, client_frame, node_frame};

use super::{Node, soon};

pub(crate) struct Raw {
    batches: mpsc::Sender<api::AttachRequest>,
    answers: Streaming<api::AttachResponse>,
    unread: VecDeque<api::NodeFrame>,
}

impl Raw {
    /// A stream with one process, which has the number zero and no class.
    pub(crate) async fn attach(node: &Node) -> Self {
        let (batches, outgoing) = mpsc::channel(16);
        let answers = soon(node.switch().await.attach(ReceiverStream::new(outgoing))).await;
        let answers = answers.unwrap().into_inner();
        let mut raw = Self { batches, answers, unread: VecDeque::new() };
        assert!(matches!(raw.next().await, Ok(node_frame::Kind::Welcome(_))));
        raw.send(client_frame::Kind::Materialize(api::Materialize::default())).await;
        assert!(matches!(raw.next().await, Ok(node_frame::Kind::Materialized(_))));
        raw
    }

    pub(crate) async fn send(&self, kind: impl Into<Option<client_frame::Kind>>) {
        let frames = vec![api::ClientFrame { kind: kind.into() }];
        soon(self.batches.send(api::AttachRequest { frames })).await.unwrap();
    }

    /// Sends one batch.
    pub(crate) async fn send_all(&self, kinds: impl Iterator<Item = client_frame::Kind>) {
        let frames = kinds.map(|kind| api::ClientFrame { kind: Some(kind) }).collect();
        soon(self.batches.send(api::AttachRequest { frames })).await.unwrap();
    }

    /// The next frame, or the status that has ended the stream.
    pub(crate) async fn next(&mut self) -> Result<node_frame::Kind, Status> {
        while self.unread.is_empty() {
            let batch = soon(self.answers.message()).await?;
            self.unread.extend(batch.expect("the stream ended with no status").frames);
        }
        Ok(self.unread.pop_front().unwrap().kind.unwrap())
    }

    /// The next frame, or the failure that it reports.
    pub(crate) async fn result(&mut self) -> Result<node_frame::Kind, Failure> {
        match self.next().await.unwrap() {
            node_frame::Kind::Failed(api::Failed { failure: Some(failure), .. })
            | node_frame::Kind::Signal(api::Signal {
                kind: Some(api::signal::Kind::Illegal(failure)),
                ..
            }) => Err(failure),
            other => Ok(other),
        }
    }
}
