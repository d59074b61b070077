//! Cuts a client's large batches in two.
//!
//! A batch is answered by a batch. So a caller's messages would all travel together, and of caller,
//! node and worker only one would have work at any time. In halves, one is worked on while the node
//! switches the other.

use trunkline_proto::v1::{ClientFrame, Reply, Run, Send, client_frame::Kind};

/// Smaller halves than this leaves would cost more in further writes than they gain.
const LEAST_MESSAGES: usize = 160;

/// Whether a batch has enough messages for halves to pay.
pub(super) fn is_large(frames: &[ClientFrame]) -> bool {
    frames.iter().map(messages_in).sum::<usize>() >= LEAST_MESSAGES
}

/// Takes the second half of the messages of a large batch.
pub(super) fn split_off(frames: &mut Vec<ClientFrame>) -> Vec<ClientFrame> {
    let (mut index, mut wanted) = (0, frames.iter().map(messages_in).sum::<usize>() / 2);
    while messages_in(&frames[index]) < wanted {
        wanted -= messages_in(&frames[index]);
        index += 1;
    }
    let rest_of_run = split_run(&mut frames[index], wanted);
    rest_of_run.into_iter().chain(frames.drain(index + 1..)).collect()
}

fn messages_in(frame: &ClientFrame) -> usize {
    match &frame.kind {
        Some(
            Kind::Send(Send { run: Some(run), .. }) | Kind::Reply(Reply { run: Some(run), .. }),
        ) => 1 + run.ids.len(),
        _ => 1,
    }
}

/// Leaves a frame with `count` messages, and gives a frame for the rest of its run, if there is any.
fn split_run(frame: &mut ClientFrame, count: usize) -> Option<ClientFrame> {
    // The switch refuses a run that makes no sense, and must see it whole.
    if count == messages_in(frame) || !frame.has_sound_run() {
        return None;
    }
    let cut = |run: &mut Run| {
        let rest = Run { ids: run.ids.split_off(count), bodies: run.bodies.split_off(count) };
        Some((run.ids.pop()?, run.bodies.pop()?, Some(Box::new(rest))))
    };
    let kind = match frame.kind.as_mut()? {
        Kind::Send(first) => {
            let (id, body, run) = cut(first.run.as_mut()?)?;
            let Send { process, timeout_ms, one_way, no_wait, order, .. } = *first;
            let to = first.to.clone();
            let alike =
                Send { process, timeout_ms, one_way, no_wait, order, to, ..Send::default() };
            Kind::Send(Send { id, body, run, ..alike })
        }
        Kind::Reply(first) => {
            let (delivery, body, run) = cut(first.run.as_mut()?)?;
            Kind::Reply(Reply { delivery, body, run, offer: first.offer, ..Reply::default() })
        }
        _ => return None,
    };
    Some(ClientFrame { kind: Some(kind) })
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};
    use trunkline_proto::Runs;

    use super::*;

    /// A frame of one of three kinds, with a run of this length.
    fn frame((kind, length): (u8, u64)) -> ClientFrame {
        let bodies = (0..length).map(|id| id.to_string().into()).collect();
        let run = (length > 0).then(|| Run { ids: (0..length).collect(), bodies }.into());
        let headers = [("only".into(), "the first".into())].into();
        let kind = match kind {
            0 => Kind::Reply(Reply { offer: true, headers, run, ..Reply::default() }),
            1 => Kind::Taken(Default::default()),
            _ => Kind::Send(Send {
                id: 1000,
                process: 2,
                to: "desk".into(),
                body: "first".into(),
                headers,
                timeout_ms: 3,
                one_way: true,
                no_wait: true,
                order: 1,
                connect: Some(Box::default()),
                run,
                label: Some(Box::default()),
            }),
        };
        ClientFrame { kind: Some(kind) }
    }

    fn messages(frames: Vec<ClientFrame>) -> Vec<ClientFrame> {
        let mut all = Vec::new();
        frames.into_iter().for_each(|frame| frame.for_each(|one| all.push(one)));
        all
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_halves_stand_for_the_same_messages(shapes in vec((0..3u8, 0..240u64), 1..6)) {
            let mut frames: Vec<_> = shapes.into_iter().map(frame).collect();
            prop_assume!(is_large(&frames));
            let whole = messages(frames.clone());
            let second = messages(split_off(&mut frames));
            let first = messages(frames);
            prop_assert_eq!(first.len(), whole.len() / 2);
            prop_assert_eq!([first, second].concat(), whole);
        }
    }
}
