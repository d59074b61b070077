//! No sequence of frames from a client may break the switch, leak from it, or get past a right.

#![cfg(test)]

use std::time::{Duration, Instant};

use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};
use trunkline_proto::{
    level::LEVEL,
    v1::{self as api, client_frame::Kind, node_frame, signal},
};
use trunkline_switch::{Config, Identity, Limits, Switch};

fn address() -> impl Strategy<Value = String> {
    let all = ["open", "open@n1", "open@n1/1/2", "open@n1/1/3", "open@n1/1/1", "vault", "VAULT@n1"];
    select([&all[..], &["vault@n1/1/1", "client@n1/1/2", "@", ""]].concat()).prop_map(String::from)
}

fn signal() -> impl Strategy<Value = signal::Kind> {
    use signal::Kind::*;
    let block = |size| Block(api::Block { data: vec![0; size].into(), ..Default::default() });
    prop_oneof![
        (0..3usize).prop_map(block),
        (0..3u32).prop_map(|blocks| Ack(api::Ack { blocks, ..Default::default() })),
        address().prop_map(|to| HandOver(api::HandOver { to, ..Default::default() })),
        select(vec![
            Close(Default::default()),
            EndOfData(Default::default()),
            Break(Default::default()),
            Reset(Default::default()),
            Abort(Default::default()),
            Inactive(Default::default()),
        ]),
    ]
}

fn frame() -> impl Strategy<Value = Kind> {
    let fields = (0..16u64, 0..2u32, address(), any::<[bool; 2]>(), -1..4i32, signal());
    (0..14, fields).prop_map(|(kind, (id, process, to, [flag, other], small, signal))| match kind {
        0..4 => Kind::Send(api::Send {
            id,
            process,
            to,
            one_way: kind == 1,
            no_wait: flag && other,
            order: small,
            connect: (kind >= 2).then(Box::default),
            ..Default::default()
        }),
        4 | 5 => Kind::Reply(api::Reply {
            delivery: id,
            offer: flag,
            connection: if other { 16 - id } else { 0 },
            ..Default::default()
        }),
        6 => Kind::Taken(api::Taken { deliveries: vec![id] }),
        7 => Kind::Refuse(api::Refuse { delivery: id, disposition: 11, ..Default::default() }),
        8 => Kind::Offer(api::Offer { process, slots: small, open_inbox: flag, given_up: 1 }),
        9 => Kind::Meet(Box::new(api::Meet { id, process, to, ..Default::default() })),
        10 => Kind::SendAlarm(api::SendAlarm { id, process, to, ..Default::default() }),
        11 if flag => Kind::StopMe(api::StopMe { process, decline_unanswered: other }),
        11 => Kind::Rescind(api::Rescind { id }),
        12 => Kind::Materialize(api::Materialize { process: 1, class: to, ..Default::default() }),
        _ => Kind::Signal(api::Signal { connection: id, kind: Some(signal) }),
    })
}

fn tables(call: &str) -> api::Tables {
    let (call, serve) = (vec![call.into()], vec!["open".into()]);
    api::Tables {
        nodes: vec![api::Node { name: "n1".into(), ..Default::default() }],
        users: vec![api::User { name: "eve".into(), call, serve, ..Default::default() }],
        ..Default::default()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn whatever_a_user_sends(frames in vec((0..2usize, frame()), 0..60), revoked_at in 0..120usize) {
        let now = Instant::now();
        let (node, cluster_id, limits) = ("n1".into(), "c".into(), Limits::default());
        let mut switch = Switch::new(now, Config { node, incarnation: 1, cluster_id, level: LEVEL, limits });
        switch.set_tables(now, &tables("open"));
        let attach = |switch: &mut Switch, identity, class: &str| {
            let session = switch.open_session(now, identity).unwrap();
            let (class, slots, open_inbox) = (class.into(), 2, true);
            let first = api::Materialize { class, slots, open_inbox, ..Default::default() };
            let armed = api::ArmAlarms { process: 0, armed: true };
            let frames = [Kind::Materialize(first), Kind::ArmAlarms(armed)];
            let frames = frames.map(|kind| api::ClientFrame { kind: Some(kind) });
            switch.client_frames(now, session, frames.into()).unwrap();
            session
        };
        let vault = attach(&mut switch, Identity::Admin, "vault");
        let eve = |switch: &mut Switch| attach(switch, Identity::User("eve".into()), "open");
        let mut eves = [eve(&mut switch), eve(&mut switch)];

        for (step, (which, kind)) in frames.into_iter().enumerate() {
            if step == revoked_at {
                switch.set_tables(now, &tables("other"));
            }
            let frames = vec![api::ClientFrame { kind: Some(kind) }];
            if switch.client_frames(now, eves[which], frames).is_err() {
                eves[which] = eve(&mut switch);
            }
        }
        for frame in std::iter::from_fn(|| switch.take_frames(now, vault)).flatten() {
            use node_frame::Kind::{Materialized, Welcome};
            prop_assert!(matches!(frame.kind, Some(Welcome(_) | Materialized(_))), "{:?}", frame);
        }
        [vault, eves[0], eves[1]].into_iter().for_each(|session| switch.close_session(now, session));
        switch.tick(now + Duration::from_secs(60));
        let load = switch.load();
        let left = [load.pending, load.waiting, load.deliveries, load.connections, load.memory_bytes];
        prop_assert_eq!(left, [0; 5]);
    }
}
