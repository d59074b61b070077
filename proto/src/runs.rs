//! Runs: frames that differ only in number and body travel as one. Most of the cost of a small
//! message is in encoding and decoding the fields that it shares with its neighbours.

use std::mem;

use crate::{
    peer::{self, Done, Transfer},
    v1::{self, Answered, Deliver, Reply, Run, Send},
};

/// No valid address is longer. A run would copy a longer one for each of its frames.
const ADDRESS_BYTES: usize = 256;

/// A frame that may hold a run.
pub trait Runs: Sized {
    /// Takes `next` into this frame's run if it is alike, and says whether it did.
    fn join(&mut self, next: &mut Self) -> bool;

    /// Calls `each` with this frame, and then with those that its run stands for.
    fn split<E>(self, each: impl FnMut(Self) -> Result<(), E>) -> Result<(), E>;

    /// As `split`, for what cannot fail.
    #[inline]
    fn for_each(self, mut each: impl FnMut(Self)) {
        let Ok(()) = self.split(|frame| {
            each(frame);
            Ok::<_, std::convert::Infallible>(())
        });
    }
}

fn is_unset<T: Default + PartialEq>(field: &T) -> bool {
    *field == T::default()
}

macro_rules! message {
    ($message:ident, id: $id:ident, alike: [$($field:ident),*], unset: [$($unset:ident),*]) => {
        impl Runs for $message {
            #[inline]
            fn join(&mut self, next: &mut Self) -> bool {
                let alike = next.headers.is_empty()
                    && next.run.is_none()
                    $(&& is_unset(&next.$unset))*
                    $(&& next.$field == self.$field)*;
                if alike {
                    let run = self.run.get_or_insert_with(|| {
                        Run { ids: Vec::with_capacity(16), bodies: Vec::with_capacity(16) }.into()
                    });
                    run.ids.push(next.$id);
                    run.bodies.push(mem::take(&mut next.body));
                }
                alike
            }

            #[inline]
            fn split<E>(mut self, mut each: impl FnMut(Self) -> Result<(), E>) -> Result<(), E> {
                let Some(run) = self.run.take() else { return each(self) };
                $(let $field = Clone::clone(&self.$field);)*
                each(self)?;
                run.ids.into_iter().zip(run.bodies).try_for_each(|($id, body)| {
                    each(Self { $id, body, $($field: Clone::clone(&$field),)* ..Self::default() })
                })
            }
        }
    };
}

message!(Send, id: id, alike: [process, timeout_ms, one_way, no_wait, order, to], unset: [connect, label]);
message!(Transfer, id: op, alike: [instance, timeout_ms, one_way, granted, no_wait, order, class, from, user], unset: [connect, audit]);
message!(Deliver, id: delivery, alike: [process, timeout_ms, one_way, specific, order, from, user], unset: [connect, audit]);
message!(Reply, id: delivery, alike: [offer], unset: [connection]);
message!(Done, id: op, alike: [by], unset: [accepted, replied_unix_us]);
message!(Answered, id: id, alike: [by], unset: [sequence]);

macro_rules! frame {
    ($frame:ty, $kind:path, [$first:ident, $second:ident]) => {
        impl Runs for $frame {
            #[inline]
            fn join(&mut self, next: &mut Self) -> bool {
                use $kind as Kind;
                match (&mut self.kind, &mut next.kind) {
                    (Some(Kind::$first(last)), Some(Kind::$first(next))) => last.join(next),
                    (Some(Kind::$second(last)), Some(Kind::$second(next))) => last.join(next),
                    _ => false,
                }
            }

            #[inline]
            fn split<E>(self, mut each: impl FnMut(Self) -> Result<(), E>) -> Result<(), E> {
                use $kind as Kind;
                let mut each = |kind| each(Self { kind });
                match self.kind {
                    Some(Kind::$first(all)) => all.split(|one| each(Some(Kind::$first(one)))),
                    Some(Kind::$second(all)) => all.split(|one| each(Some(Kind::$second(one)))),
                    other => each(other),
                }
            }
        }
    };
}

frame!(v1::ClientFrame, v1::client_frame::Kind, [Send, Reply]);
frame!(peer::Frame, peer::frame::Kind, [Transfer, Done]);
frame!(v1::NodeFrame, v1::node_frame::Kind, [Deliver, Answered]);

impl v1::ClientFrame {
    /// Whether the frame's run, if it has one, makes sense.
    pub fn has_sound_run(&self) -> bool {
        let (run, address) = match &self.kind {
            Some(v1::client_frame::Kind::Send(send)) => (&send.run, send.to.len()),
            Some(v1::client_frame::Kind::Reply(reply)) => (&reply.run, 0),
            _ => return true,
        };
        run.as_ref().is_none_or(|run| run.ids.len() == run.bodies.len() && address <= ADDRESS_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(send: Send) -> v1::ClientFrame {
        v1::ClientFrame { kind: Some(v1::client_frame::Kind::Send(send)) }
    }

    #[test]
    fn frames_come_out_of_runs_as_they_went_in() {
        let plain =
            |id: u64| Send { id, to: "a".into(), body: id.to_string().into(), ..Send::default() };
        let frames = [
            Send { headers: [("k".into(), "v".into())].into(), ..plain(1) },
            plain(2),
            Send { headers: [("k".into(), "v".into())].into(), ..plain(3) },
            Send { connect: Some(Box::default()), ..plain(4) },
            plain(5),
            Send { to: "b".into(), ..plain(6) },
            Send { to: "b".into(), one_way: true, ..plain(7) },
        ]
        .map(frame);
        let mut joined: Vec<v1::ClientFrame> = Vec::new();
        for mut next in frames.clone() {
            if !joined.last_mut().is_some_and(|last| last.join(&mut next)) {
                joined.push(next);
            }
        }
        assert_eq!(joined.len(), 5);
        let mut split = Vec::new();
        joined.into_iter().for_each(|frame| frame.for_each(|frame| split.push(frame)));
        assert_eq!(split, frames);
    }

    #[test]
    fn a_run_needs_a_body_for_each_id() {
        let run = |bodies| Some(Run { ids: vec![1], bodies }.into());
        assert!(frame(Send { run: run(vec!["".into()]), ..Send::default() }).has_sound_run());
        assert!(!frame(Send { run: run(vec![]), ..Send::default() }).has_sound_run());
    }
}
