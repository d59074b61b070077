use trunkline_proto::{Headers, v1::node_frame};

use super::*;
use crate::{
    base::HERE,
    context::fixture::{Fixture, N2},
};

const NUMBER: u64 = 5;

/// An open end with a window of two blocks, whose other end is number 40 at `n2`.
fn open(fixture: &mut Fixture) -> (Connections, EndId) {
    let mut connections = Connections::default();
    let terms = api::Terms { window_blocks: 2, ..api::Terms::default() };
    let process = fixture.process();
    let wish = Wish { terms: &terms, answer_time: Default::default(), is_transfer: false };
    let end = connections
        .offer_end(&process, NUMBER, wish, &Headers::new(), &mut fixture.cx())
        .unwrap()
        .end;
    let far = wire::Endpoint { end: 40, terms: Some(terms), widest_window: 0 };
    connections.on_accepted(Some(end), N2, "shell@n2/1/1".into(), &far, &mut fixture.cx());
    assert!(matches!(fixture.seen().to_clients[..], [node_frame::Kind::Opened(_)]));
    (connections, end)
}

fn block(
    connections: &mut Connections,
    fixture: &mut Fixture,
    data: &'static str,
) -> Result<(), Failure> {
    let kind = Some(signal::Kind::Block(api::Block { data: data.into(), ..api::Block::default() }));
    connections.signal(
        SessionId::default(),
        api::Signal { connection: NUMBER, kind },
        &mut fixture.cx(),
    )
}

fn from_far(connections: &mut Connections, fixture: &mut Fixture, end: EndId, kind: signal::Kind) {
    let relay = wire::Relay {
        from_end: 40,
        signal: Some(api::Signal { connection: end, kind: Some(kind) }),
    };
    connections.on_relay(N2, relay, |_, _| false, &mut fixture.cx());
}

#[test]
fn a_block_past_the_window_is_illegal_until_one_is_acknowledged() {
    let mut fixture = Fixture::new();
    let (mut connections, end) = open(&mut fixture);
    block(&mut connections, &mut fixture, "a").unwrap();
    block(&mut connections, &mut fixture, "b").unwrap();
    assert!(block(&mut connections, &mut fixture, "c").unwrap_err().message.contains("window"));
    from_far(
        &mut connections,
        &mut fixture,
        end,
        signal::Kind::Ack(api::Ack { blocks: 1, discarded: false }),
    );
    assert_eq!(block(&mut connections, &mut fixture, "c"), Ok(()));
}

#[test]
fn the_taker_of_a_hand_over_gets_what_was_unread_and_then_what_was_deferred() {
    let mut fixture = Fixture::new();
    let (mut connections, end) = open(&mut fixture);
    block(&mut connections, &mut fixture, "read, unread").unwrap();
    let request = api::HandOver { already_read: 6, ..api::HandOver::default() };
    from_far(&mut connections, &mut fixture, end, signal::Kind::HandOver(request));
    block(&mut connections, &mut fixture, "later").unwrap();
    assert!(matches!(fixture.seen().events[..], [Event::HandOver { .. }]));

    let taker = wire::Endpoint { end: 41, ..wire::Endpoint::default() };
    connections.on_accepted(Some(end), HERE, "shell@n1/1/9".into(), &taker, &mut fixture.cx());
    let data = |(node, frame)| match frame {
        Kind::Relay(wire::Relay {
            signal: Some(api::Signal { kind: Some(signal::Kind::Block(block)), .. }),
            ..
        }) => Some((node, block.data)),
        _ => None,
    };
    let replayed: Vec<_> = fixture.seen().to_nodes.into_iter().filter_map(data).collect();
    assert_eq!(replayed, [(HERE, "unread".into()), (HERE, "later".into())]);
}

#[test]
fn a_lost_trunk_aborts_its_connections_and_frees_their_windows() {
    let mut fixture = Fixture::new();
    let (mut connections, _) = open(&mut fixture);
    connections.on_trunk_ended(N2, &mut fixture.cx());
    let told = fixture.seen().to_clients;
    let [node_frame::Kind::Signal(api::Signal { kind: Some(signal::Kind::Abort(failure)), .. })] =
        &told[..]
    else {
        panic!("{told:?}");
    };
    assert_eq!(failure.disposition(), Disposition::DestinationHostDied);
    assert_eq!([connections.len(), connections.timers(), fixture.shared.budget.memory()], [0; 3]);
}
