//! Joins the switch to the journal: stores what is sent to audited classes, tells callers how
//! their messages ended, and, while this node leads the journal, delivers them.

use std::{
    collections::BTreeSet,
    future::poll_fn,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{FutureExt, future::Fuse};
use prost::Message;
use tokio::{
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};
use trunkline_control_plane::{Dispatcher, Ending, Room, Round, Storage};
use trunkline_proto::{
    Runs,
    v1::{self as api, Delivered, Disposition, Failure, client_frame, node_frame},
};
use trunkline_switch::{Limits, Posted, Switch};

use crate::{
    driver::hub::{Hub, Session},
    state::Node,
};

/// Messages that wait at the switch beyond two for each slot. Each may start a process.
const SPARE: usize = 32;

/// So many dispatchers read from the disk at once. Each may hold a few large messages meanwhile.
const READERS: usize = 4;

/// How often a dispatcher that must hold back looks for messages that have come back to wait.
const RECALL_EVERY: Duration = Duration::from_millis(50);

/// How often a dispatcher that has no room looks whether that has changed.
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// The pause after the disk or the switch has refused a dispatcher.
const PAUSE: Duration = Duration::from_secs(1);

/// Runs for ever.
pub(crate) async fn run(node: Arc<Node>, hub: Arc<Hub>) {
    let (journal, listening) = (node.plane.journal(), Arc::downgrade(&hub));
    journal.on_endings(move |endings| {
        drop(listening.upgrade().inspect(|hub| tell_callers(hub, endings)))
    });
    tokio::join!(store(&node, &hub), lead(&node, &hub));
}

async fn store(node: &Node, hub: &Hub) {
    let journal = node.plane.journal();
    loop {
        // What is not taken is known not to be stored, which is the better failure.
        let is_led = timeout(PAUSE, journal.is_led()).await.is_ok();
        let lack = node.plane.lack_of_room().await;
        if !is_led && lack.is_none() {
            continue;
        }
        let postings = hub.with(|switch, now| {
            lack.inspect(|lack| switch.refuse_postings(now, lack));
            switch.take_postings()
        });
        if postings.classes.is_empty() {
            hub.postings.notified().await;
            continue;
        }
        let results = journal.append(&postings.classes).await.map(|results| {
            results.into_iter().flatten().map(|result| match result {
                Storage::Stored(sequence) => Posted::Stored { sequence, repeated: false },
                Storage::Repeated(sequence) => Posted::Stored { sequence, repeated: true },
                Storage::Full => Posted::Full,
            })
        });
        if results.is_none() {
            sleep(RECALL_EVERY).await;
        }
        let calls = hub.with(|switch, now| switch.posted(now, &postings, results));
        // A repeated call may have ended long ago, and a new one a moment ago.
        if !calls.is_empty()
            && let Ok(endings) = journal.endings(calls).await
        {
            tell_callers(hub, &endings);
        }
    }
}

fn tell_callers(hub: &Hub, endings: &[(String, Range<u64>, Ending)]) {
    hub.with(|switch, now| {
        for (class, sequences, ending) in endings {
            switch.messages_ended(now, class, sequences.clone(), |sequence| {
                result(class, sequence, ending)
            });
        }
    });
}

fn result(class: &str, sequence: u64, ending: &Ending) -> Result<api::JournalEntry, Failure> {
    let failed = |disposition, delivered, how: &str| {
        Failure::new(disposition, delivered, format!("message {sequence} of {class:?} {how}"))
    };
    match ending {
        Ending::Replied(entry) => api::JournalEntry::decode(entry.clone()).map_err(|_| {
            failed(
                Disposition::TransmissionError,
                Delivered::Yes,
                "has a reply that cannot be read",
            )
        }),
        Ending::Parked { attempts, reason } => {
            let how = format!(
                "is parked after attempt {attempts} ({reason}); mend the cause, then run \
                 `trunkline queue retry {class} {sequence}`"
            );
            Err(failed(Disposition::WorkerFailed, Delivered::Yes, &how))
        }
        Ending::Damaged => {
            let how = "was damaged on disk, and no node has a sound copy; send it again";
            Err(failed(Disposition::TransmissionError, Delivered::Unknown, how))
        }
        Ending::Unanswered => {
            let how = "is finished with no reply: it was first sent one way, or was removed or \
                       acknowledged; use a new id to have it worked again";
            Err(failed(Disposition::Rescinded, Delivered::Unknown, how))
        }
    }
}

/// Keeps a dispatcher for each class, whenever this node leads the journal.
async fn lead(node: &Arc<Node>, hub: &Arc<Hub>) {
    let (journal, readers) = (node.plane.journal(), Arc::new(Semaphore::new(READERS)));
    loop {
        // The other nodes cancel the last leader's attempts when they have given it up for dead.
        let fence = journal.leads().await.then(|| Instant::now() + node.limits.dead_after + PAUSE);
        let (mut classes, mut dispatchers, mut served) =
            (journal.classes(), JoinSet::new(), BTreeSet::new());
        let hire = async {
            loop {
                for class in
                    classes.borrow_and_update().iter().filter(|&class| served.insert(class.clone()))
                {
                    dispatchers.spawn(deliver(
                        node.clone(),
                        hub.clone(),
                        readers.clone(),
                        class.clone(),
                        fence,
                    ));
                }
                // The journal outlives this task, so the channel cannot close.
                _ = classes.changed().await;
            }
        };
        tokio::select! {
            () = journal.lead() => {}
            never = hire => never,
        }
    }
}

/// Delivers one class's messages, until the node drains.
async fn deliver(
    node: Arc<Node>,
    hub: Arc<Hub>,
    readers: Arc<Semaphore>,
    class: String,
    fence: Option<Instant>,
) {
    while let Ok(session) = hub.open_dispatcher() {
        deliver_through(session, &node, &hub, &readers, class.clone(), fence).await;
        sleep(PAUSE).await;
    }
}

/// Returns once the node drains and no attempt is under way, or if the session ends.
async fn deliver_through(
    session: Session,
    node: &Node,
    hub: &Hub,
    readers: &Semaphore,
    class: String,
    fence: Option<Instant>,
) {
    let journal = node.plane.journal();
    let (mut dispatcher, mut bell) =
        (Dispatcher::new(journal, &class, fence), journal.bell(&class));
    let mut committing = std::pin::pin!(Fuse::terminated());
    let (mut is_committing, mut to) = (false, None::<String>);
    let (mut revision, mut row) = (None, Arc::default());
    loop {
        let tables = node.plane.tables();
        if revision.replace(tables.revision) != Some(tables.revision) {
            let bare = || api::Class { name: class.clone(), ..api::Class::default() };
            row = Arc::new(tables.class(&class).cloned().unwrap_or_else(bare));
        }
        let reading = readers.acquire().await;
        let (room, draining) = hub.with(|switch, _| {
            let to = to.as_deref().unwrap_or(&class);
            (room(switch, &node.limits, &tables, to), switch.is_draining())
        });
        bell.mark_unchanged();
        let terms = row.clone();
        let work = move || (dispatcher.round(Instant::now(), terms, room), dispatcher);
        let Ok((round, back)) = tokio::task::spawn_blocking(work).await else { return };
        dispatcher = back;
        let Round { to: next, attempts, supplies, withdrawn, mut again_at } =
            round.unwrap_or_else(|error| {
                tracing::warn!(event = "queue", "cannot deliver the messages of {class}: {error}");
                Round { to: to.clone(), again_at: Some(Instant::now() + PAUSE), ..Round::default() }
            });
        let rescind =
            |id| api::ClientFrame { kind: Some(client_frame::Kind::Rescind(api::Rescind { id })) };
        let holds_back = draining || next.is_none();
        let redirected = std::mem::replace(&mut to, next) != to;
        let sent = session.with(|switch: &mut Switch, now, id| {
            switch.client_frames(now, id, withdrawn.into_iter().map(rescind).collect())?;
            if holds_back || redirected {
                switch.recall_waiting(now, id);
            }
            supplies.into_iter().for_each(|entry| switch.supply(now, id, entry));
            let attempts = attempts.into_iter().map(|attempt| (attempt.entry, attempt.number));
            switch.relay(now, id, &row, to.as_deref().unwrap_or_default(), attempts)
        });
        drop(reading);
        if let Err(violation) = sent {
            tracing::error!("the switch has refused the dispatcher of {class}: {}", violation.0);
            return;
        }
        if holds_back && !dispatcher.is_idle() {
            again_at = Some(Instant::now() + RECALL_EVERY);
        } else if draining {
            return;
        }
        let target = to.as_deref().unwrap_or(&class);
        let mut has_more_room = std::pin::pin!(room_changes(node, hub, target, room));
        let needs_room = !dispatcher.has_room(room);
        loop {
            if !is_committing && let Some(commit) = dispatcher.commit() {
                committing.set(commit.fuse());
                is_committing = true;
            }
            tokio::select! {
                frames = poll_fn(|cx| session.poll_take(cx)) => {
                    if take_results(&mut dispatcher, frames) {
                        break;
                    }
                }
                wanted = poll_fn(|cx| session.poll_wanted(cx)) => break dispatcher.want(wanted),
                judged = &mut committing, if is_committing => {
                    is_committing = false;
                    break dispatcher.committed(judged);
                }
                _ = bell.changed() => break,
                () = &mut has_more_room, if needs_room => break,
                () = sleep_until(again_at) => break,
            }
        }
    }
}

/// How much a dispatcher may have on its way to the workers of a class.
fn room(switch: &Switch, limits: &Limits, tables: &api::Tables, class: &str) -> Room {
    if switch.is_draining() || !switch.has_room_for_dispatchers() {
        return Room::default();
    }
    let slots = switch.slots_of(class);
    let can_start = tables.class(class).is_some_and(|row| !row.command.is_empty());
    // With nobody to work it, one message is enough to learn when somebody comes.
    let wanted = if slots > 0 || can_start { 2 * slots + SPARE } else { 1 };
    Room { messages: wanted.min(limits.pending.count).min(limits.held.count), slots }
}

/// Resolves when the room is not as it was. Workers may come at any time, and a drain may begin.
async fn room_changes(node: &Node, hub: &Hub, class: &str, before: Room) {
    loop {
        sleep(LOOK_EVERY).await;
        let tables = node.plane.tables();
        if hub.with(|switch, _| room(switch, &node.limits, &tables, class)) != before {
            return;
        }
    }
}

/// Gives the dispatcher how its attempts have ended, and says whether it needs a round at once.
fn take_results(dispatcher: &mut Dispatcher, frames: Vec<api::NodeFrame>) -> bool {
    let (now, mut urgent) = (Instant::now(), false);
    for kind in frames.into_iter().filter_map(|frame| frame.kind) {
        match kind {
            node_frame::Kind::Answered(all) => {
                all.for_each(|one| dispatcher.ended(now, one.id, Ok(one)))
            }
            node_frame::Kind::Failed(api::Failed { id, failure }) => {
                dispatcher.ended(now, id, Err(failure.unwrap_or_default()));
                urgent = true;
            }
            _ => urgent = true,
        }
    }
    urgent
}

async fn sleep_until(at: Option<Instant>) {
    match at {
        Some(at) => tokio::time::sleep_until(at.into()).await,
        None => std::future::pending().await,
    }
}
