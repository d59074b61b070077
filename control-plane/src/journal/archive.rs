//! The journal's part of a backup: each queue, and then its records, as they lie on the disk.

use std::collections::VecDeque;

use bytes::Bytes;
use prost::Message;

use super::{
    Journal,
    files::{CHUNK_BYTES, Span},
    records::{Action, Adoption, Filling, Staging, Step},
    state::Receipt,
};
use crate::{
    base::Error,
    disk::known,
    tables::{Refusal, WriteError},
};

/// Reads the journal of one moment, as the steps that would restore it.
pub(crate) struct Export {
    journal: Journal,
    /// The level that a cluster needs in order to take it.
    pub(crate) format: u32,
    todo: VecDeque<Todo>,
    _pin: std::sync::Arc<()>,
}

enum Todo {
    Queue(Box<Step>),
    Records { class: String, aside: bool, span: Span },
}

impl Export {
    pub(crate) async fn begin(journal: &Journal) -> Result<Self, Error> {
        let pin = journal.0.store.pin.clone();
        let image = journal.blocking(|journal| Ok(journal.0.store.state().image.clone())).await?;
        let (format, queues) = (image.format(), image.queues);
        let mut todo = VecDeque::new();
        for (class, queue) in queues {
            let history = queue.history.spans().map(|span| (false, span));
            let spans: Vec<_> =
                history.chain(queue.aside.spans().map(|span| (true, span))).collect();
            let action = Some(Action::Stage(Staging { restore: 0, queue }.into()));
            todo.push_back(Todo::Queue(Step { class: class.clone(), policy: None, action }.into()));
            todo.extend(spans.into_iter().map(|(aside, span)| Todo::Records {
                class: class.clone(),
                aside,
                span,
            }));
        }
        Ok(Self { journal: journal.clone(), format, todo, _pin: pin })
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        let (class, aside, span) = match self.todo.pop_front() {
            None => return Ok(None),
            Some(Todo::Queue(step)) => return Ok(Some(step.encode_to_vec())),
            Some(Todo::Records { class, aside, span }) => (class, aside, span),
        };
        let read =
            self.journal.patiently(move |journal| journal.0.store.folder.read(span, CHUNK_BYTES));
        let records = read.await?.bytes;
        let rest = Span { from: span.from + records.len() as u64, ..span };
        if rest.from < rest.to {
            self.todo.push_front(Todo::Records { class: class.clone(), aside, span: rest });
        }
        let action = Some(Action::Fill(Filling { restore: 0, aside, offset: span.from, records }));
        Ok(Some(Step { class, policy: None, action }.encode_to_vec()))
    }
}

/// Takes what an [`Export`] gave. Nothing shows before [`Self::end`].
pub(crate) struct Import {
    journal: Journal,
    restore: u64,
    dry_run: bool,
    pub(crate) restored: Vec<String>,
    /// Classes that have had messages here, which a restore must not lose.
    pub(crate) kept: Vec<String>,
}

impl Import {
    pub(crate) fn new(journal: &Journal, dry_run: bool) -> Self {
        let restore = uuid::Uuid::new_v4().as_u64_pair().1;
        Self { journal: journal.clone(), restore, dry_run, restored: Vec::new(), kept: Vec::new() }
    }

    pub(crate) async fn take(&mut self, part: Bytes) -> Result<(), WriteError> {
        let refusal = |error: Error| WriteError::Refused(Refusal::new("", error.to_string()));
        let Step { class, action, .. } = known::decode(part, "the backup").map_err(refusal)?;
        let restore = self.restore;
        let action = match action {
            Some(Action::Stage(staging)) => {
                self.journal.0.group.catch_up().await?;
                let name = class.clone();
                let is_used = self.journal.blocking(move |journal| {
                    Ok(journal
                        .0
                        .store
                        .state()
                        .image
                        .queues
                        .get(&name)
                        .is_some_and(|q| q.last_sequence > 0))
                });
                if is_used.await.unwrap_or(true) { &mut self.kept } else { &mut self.restored }
                    .push(class.clone());
                Action::Stage(Staging { restore, ..*staging }.into())
            }
            Some(Action::Fill(filling)) => Action::Fill(Filling { restore, ..filling }),
            _ => return Err(refusal(Error::Unknown("the backup".into()))),
        };
        if self.restored.last() == Some(&class) { self.write(&class, action).await } else { Ok(()) }
    }

    /// Adopts all that has been taken, or drops it.
    pub(crate) async fn end(&self, adopt: bool) -> Result<(), WriteError> {
        if self.restored.is_empty() {
            return Ok(());
        }
        self.write("", Action::Adopt(Adoption { restore: self.restore, abandon: !adopt })).await
    }

    async fn write(&self, class: &str, action: Action) -> Result<(), WriteError> {
        if self.dry_run {
            return Ok(());
        }
        match self.journal.step(class, action).await? {
            Receipt::Refused(why) => Err(WriteError::Refused(Refusal::new("", why))),
            _ => Ok(()),
        }
    }
}
