//! Mends the files in which a read has met damage, record by record, from any node that has them.
//!
//! It needs no quorum, so two nodes mend each other. Records are given up only once every member
//! has said that it has no sound copy either, and then by a command, so that all replicas agree.

use std::{fs, path::Path, sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::BoxFuture;
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};
use trunkline_proto::peer::Envelope;

use super::{
    Journal,
    files::{CHUNK_BYTES, FileId, Folder, Kind, Span},
    ranges,
    records::{Action, Hole, Loss, Segment},
    transfer::{self, Miss},
};
use crate::{
    base::Error,
    disk::sealed,
    peer::{Peers, sender},
    tables::View,
};

/// The pause before a file that could not be mended is tried again. It doubles, up to the longest.
const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);

/// A node that lacks a record may be about to apply it, so it is asked again after this.
const SECOND_THOUGHTS: Duration = Duration::from_secs(2);

/// A file that a queue keeps, as it was when its mending began.
#[derive(Clone)]
struct Kept {
    class: String,
    is_history: bool,
    segment: Segment,
    spans: Vec<Span>,
}

/// What mending needs of the rest of the node.
pub(crate) struct Mender<'a, F> {
    pub(crate) journal: &'a Journal,
    pub(crate) peers: &'a Peers,
    pub(crate) view: &'a watch::Receiver<View>,
    pub(crate) data: &'a Path,
    pub(crate) me: &'a Envelope,
    /// Says why records may not be given up yet, if they may not.
    pub(crate) may_give_up: F,
}

impl<'a, F: Fn() -> BoxFuture<'a, Result<(), String>>> Mender<'a, F> {
    /// Runs for ever.
    pub(crate) async fn run(&self) {
        let folder = &self.journal.0.store.folder;
        let suspects = folder.suspects();
        let mut changes = suspects.subscribe();
        let mut pause = FIRST_BACKOFF;
        loop {
            let mut is_stuck = false;
            let files = changes.borrow_and_update().clone();
            for file in files {
                match self.mend(file).await {
                    Ok(()) => suspects.send_modify(|suspects| _ = suspects.remove(&file)),
                    Err(why) => {
                        is_stuck = true;
                        if pause < LONGEST_BACKOFF {
                            let path = folder.path(file);
                            tracing::error!(event = "queue", "{path:?} is damaged, and {why}");
                        }
                    }
                }
            }
            pause = if is_stuck { LONGEST_BACKOFF.min(pause * 2) } else { FIRST_BACKOFF };
            // The sender is in the journal, so the channel cannot close.
            match is_stuck {
                true => _ = timeout(pause, changes.changed()).await,
                false => _ = changes.changed().await,
            }
        }
    }

    /// The error says what it waits for.
    async fn mend(&self, file: FileId) -> Result<(), String> {
        let Some(kept) = self.find(file).await? else { return Ok(()) };
        let mut lost = self.salvage(&kept).await?;
        if !lost.is_empty() && !self.others().is_empty() {
            sleep(SECOND_THOUGHTS).await;
            lost = self.salvage(&kept).await?;
        }
        // Retention may have dropped the file meanwhile, here and everywhere.
        if lost.is_empty() || self.find(file).await?.is_none() {
            return Ok(());
        }
        self.give_up(file, kept, lost).await
    }

    async fn on_folder<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Folder) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, String> {
        let done = self.journal.blocking(move |journal| work(&journal.0.store.folder)).await;
        done.map_err(|error| format!("cannot be mended: {error}"))
    }

    async fn find(&self, file: FileId) -> Result<Option<Kept>, String> {
        let found = self.journal.blocking(move |journal| {
            let state = journal.0.store.state();
            Ok(state.image.queues.iter().find_map(|(class, queue)| {
                let reel =
                    [&queue.history, &queue.aside].into_iter().find(|r| r.id == file.reel)?;
                let segment = reel.segment_at(file.start)?.clone();
                let spans = reel.spans_of(&segment).collect();
                Some(Kept {
                    class: class.clone(),
                    is_history: reel.id == queue.history.id,
                    segment,
                    spans,
                })
            }))
        });
        found.await.map_err(|error| error.to_string())
    }

    fn others(&self) -> Vec<u64> {
        let members = self.view.borrow().members.clone();
        members.keys().copied().filter(|&id| id != sender(self.me)).collect()
    }

    /// Replaces all that other nodes have sound, and gives the rest.
    async fn salvage(&self, kept: &Kept) -> Result<Vec<Span>, String> {
        let (mut lost, mut obstacle) = (Vec::new(), None);
        for mut rest in kept.spans.iter().copied() {
            loop {
                rest.from = self.on_folder(move |folder| folder.sound_until(rest)).await?;
                if rest.from == rest.to {
                    break;
                }
                let to = self.on_folder(move |folder| folder.next_sound(rest)).await?;
                let damage = Span { to, ..rest };
                // Other damage in the file may be mended all the same.
                obstacle = self.replace(&kept.class, damage, &mut lost).await.err().or(obstacle);
                rest.from = to;
            }
        }
        obstacle.map_or(Ok(lost), Err)
    }

    /// Fetches the records of a damaged span, and adds those that nobody has to `lost`.
    async fn replace(
        &self,
        class: &str,
        mut damage: Span,
        lost: &mut Vec<Span>,
    ) -> Result<(), String> {
        while damage.from < damage.to {
            let (from, mut sound_from, mut silent) = (damage.from, damage.to, Vec::new());
            for other in self.others() {
                let miss = self.fetch(other, &mut damage).await.err();
                let name = self.peers.name(other);
                if damage.from > from {
                    let (file, bytes) = (damage.file, damage.from - from);
                    let path =
                        self.on_folder(move |f| f.sync([file]).map(|()| f.path(file))).await?;
                    tracing::warn!(
                        event = "queue",
                        "{path:?} was damaged; mended {bytes} bytes of {class} from {name}"
                    );
                    break;
                }
                match miss {
                    Some(Miss::NoCopy { sound_from: theirs }) if theirs > from => {
                        sound_from = sound_from.min(theirs);
                    }
                    _ => silent.push(name),
                }
            }
            if damage.from > from {
                continue;
            }
            if !silent.is_empty() {
                let silent = silent.join(", ");
                return Err(format!(
                    "only {silent} may have a sound copy; start, or remove, {silent}"
                ));
            }
            lost.push(Span { to: sound_from, ..damage });
            damage.from = sound_from;
        }
        Ok(())
    }

    /// Fetches from a member, at whichever of its addresses answers.
    async fn fetch(&self, member: u64, span: &mut Span) -> Result<(), Miss> {
        let journal = self.journal;
        let arrived = |bytes| _ = journal.0.gauges.mended_bytes.fetch_add(bytes, Relaxed);
        let mut result = Err(Miss::Failed("no address is known for it".into()));
        for mut source in self.peers.sources(self.me, member) {
            result = transfer::fetch(journal, &mut source, span, &arrived).await;
            if !matches!(result, Err(Miss::Failed(_))) {
                break;
            }
        }
        result
    }

    /// Saves what is left of records that nobody has, and has every replica go on without them.
    async fn give_up(&self, file: FileId, kept: Kept, lost: Vec<Span>) -> Result<(), String> {
        let unmendable = |why: String| format!("no node has a sound copy; {why}");
        (self.may_give_up)().await.map_err(unmendable)?;
        let (class, is_history) = (kept.class.clone(), kept.is_history);
        let aside = self.data.join("damaged").join("messages");
        let saved_in = aside.clone();
        let prepare = move |folder: &Folder| {
            for span in &lost {
                let path = aside.join(FileId { start: span.from, ..file }.name());
                let remains = folder.read_remains(*span)?;
                let saved = sealed::private_folder(&aside).and_then(|()| fs::write(&path, remains));
                saved.map_err(|error| Error::disk(&path, error))?;
            }
            holes(folder, &kept, &lost)
        };
        let holes = self.on_folder(prepare).await?;
        let what = match holes.iter().any(|hole| !hole.sequences().is_empty()) {
            true => ranges::in_words(holes.iter().map(Hole::sequences)),
            false if is_history => "replies".into(),
            false => "parked messages".into(),
        };
        let lose = self.journal.step(&class, Action::Lose(Loss { reel: file.reel, holes }));
        lose.await.map_err(|_| unmendable("setting it aside waits for a quorum".into()))?;
        tracing::error!(
            event = "queue",
            "set aside {what} of {class}: damaged on disk, with no sound copy on any node; what is \
             left is in {saved_in:?}"
        );
        Ok(())
    }
}

/// Works out which messages the lost spans held, from the sound ones around them.
fn holes(folder: &Folder, kept: &Kept, lost: &[Span]) -> Result<Vec<Hole>, Error> {
    let hole = |span: &Span| Hole { from: span.from, to: span.to, after: 0, through: 0 };
    let mut holes: Vec<_> = lost.iter().map(hole).collect();
    if !kept.is_history {
        return Ok(holes);
    }
    let mut messages = Vec::new();
    for mut rest in kept.spans.iter().copied() {
        while rest.from < rest.to {
            if let Some(span) = lost.iter().find(|span| span.from == rest.from) {
                rest.from = span.to;
                continue;
            }
            let chunk = folder.read(rest, CHUNK_BYTES)?;
            rest.from += chunk.bytes.len() as u64;
            let found = chunk.records.iter().filter(|record| record.kind == Kind::Message);
            messages.extend(found.map(|record| (record.offset, record.sequence)));
        }
    }
    let before_all = kept.segment.marks.first().map_or(0, |mark| mark.after);
    for hole in &mut holes {
        let (before, after) =
            messages.split_at(messages.partition_point(|(at, _)| *at < hole.from));
        hole.after = before.last().map_or(before_all, |(_, sequence)| *sequence);
        hole.through =
            after.first().map_or(kept.segment.last_sequence, |(_, sequence)| sequence - 1);
    }
    Ok(holes)
}
