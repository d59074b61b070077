use std::time::Duration;

use trunkline_proto::peer as wire;

use super::*;
use crate::{
    base::{Amount, HERE, Limits, SessionId},
    context::fixture::{CLASS, Fixture, N2, N3},
};

struct Test {
    fixture: Fixture,
    destination: Destination,
}

impl Test {
    /// One process with so many slots, and an inbox that holds one message.
    fn new(slots: u32) -> Self {
        let limits = Limits { inbox: Amount { count: 1, bytes: 100 }, ..Limits::default() };
        let mut fixture = Fixture::with("n1", limits, api::Class::default());
        let mut destination = Destination::default();
        let request = api::Materialize { slots, open_inbox: true, ..Default::default() };
        destination.attach(fixture.process(), &request, false, &mut fixture.cx());
        Self { fixture, destination }
    }

    /// Four slots that have each finished a message in 20 ms, and have another. `n2` is 70 ms away.
    fn distant() -> Self {
        let mut test = Self::new(4);
        test.fixture.shared.catalog.set_round_trip(N2, Duration::from_millis(70));
        (1..=4).for_each(|op| test.transfer(N2, op, false));
        test.fixture.pass_ms(20);
        (1..=4).for_each(|delivery| test.reply(delivery));
        (5..=8).for_each(|op| test.transfer(N2, op, false));
        test.said();
        test
    }

    fn transfer(&mut self, origin: NodeId, op: u64, granted: bool) {
        let transfer = wire::Transfer { op, class: CLASS.into(), granted, ..Default::default() };
        self.destination.on_transfer(origin, self.fixture.class, transfer, &mut self.fixture.cx());
    }

    fn demand(&mut self, origin: NodeId, waiting: u32, age_ms: u64) {
        self.tell(origin, wire::Demand { waiting, age_us: 1000 * age_ms, ..Default::default() });
    }

    fn tell(&mut self, origin: NodeId, demand: wire::Demand) {
        self.destination.on_demand(origin, self.fixture.class, demand, &mut self.fixture.cx());
    }

    fn reply(&mut self, delivery: DeliveryId) {
        let reply = api::Reply { delivery, offer: true, ..Default::default() };
        self.destination.reply(SessionId::default(), reply, 0, &mut self.fixture.cx()).unwrap();
    }

    /// Allocates, as the switch does at the end of an input, and gives all that has been said.
    fn said(&mut self) -> Vec<String> {
        self.destination.allocate(self.fixture.class, &mut self.fixture.cx());
        self.fixture.seen().said()
    }
}

#[test]
fn a_freed_slot_goes_to_the_origin_that_has_waited_longest() {
    let mut test = Test::new(1);
    test.transfer(N2, 1, false);
    test.demand(HERE, 1, 100);
    test.demand(N2, 1, 50);
    test.demand(N3, 1, 101);
    assert!(test.said().is_empty());
    test.reply(1);
    assert_eq!(test.said(), ["n2: done 1", "n3: grant 1"]);

    // A grant that is given back goes to the next.
    test.tell(N3, wire::Demand { unused_grants: 1, ..Default::default() });
    assert_eq!(test.said(), ["n1: grant 1"]);
}

#[test]
fn own_messages_are_preferred_a_little_to_those_of_a_node_that_has_workers() {
    for (age_ms, next) in [(805, "n1: grant 1"), (900, "n2: grant 1")] {
        let mut test = Test::new(1);
        test.fixture.advertise(N2, 1);
        test.demand(HERE, 1, 800);
        test.demand(N2, 1, age_ms);
        assert_eq!(test.said(), [next]);
    }
}

#[test]
fn a_node_that_keeps_up_goes_unasked_until_it_says_that_it_is_far_behind() {
    for (last_age_ms, next) in [(20, "n1: grant 1"), (200, "n2: grant 1")] {
        let mut test = Test::new(1);
        test.transfer(N3, 1, false);
        test.fixture.pass_ms(1);
        test.reply(1);
        test.fixture.seen();
        test.fixture.advertise(N2, 1);
        for age_ms in [20, 20, last_age_ms] {
            test.fixture.pass_ms(300);
            test.demand(HERE, 1, 20);
            test.demand(N2, 1, age_ms);
        }
        test.fixture.pass_ms(100);
        test.demand(HERE, 1, 20);
        assert_eq!(test.said(), [next]);
    }
}

#[test]
fn an_origin_that_is_out_of_reach_holds_no_slot() {
    let mut test = Test::new(1);
    test.demand(N2, 1, 10);
    test.demand(N3, 1, 5);
    assert_eq!(test.said(), ["n2: grant 1"]);
    test.fixture.shared.catalog.set_linked(N2, false);
    assert_eq!(test.said(), ["n3: grant 1"]);
}

#[test]
fn grants_run_a_round_trip_ahead_of_the_slots() {
    let mut test = Test::distant();
    test.demand(N2, 100, 0);
    assert_eq!(test.said(), ["n2: grant 21"]);
    test.transfer(N2, 9, true);
    assert!(test.fixture.seen().to_clients.is_empty(), "no slot is free yet");

    test.reply(5);
    assert!(matches!(test.fixture.seen().to_clients[..], [node_frame::Kind::Deliver(_)]));
}

#[test]
fn nothing_is_granted_ahead_for_work_that_is_long_beside_the_round_trip() {
    let mut test = Test::distant();
    test.fixture.shared.catalog.set_round_trip(N3, Duration::from_micros(200));
    test.demand(N3, 100, 0);
    assert!(test.said().is_empty());
}

#[test]
fn a_distant_origin_has_a_window_only_while_this_nodes_own_callers_are_quiet() {
    for (own_waiting, expected) in [(0, 25), (1, 0)] {
        let mut test = Test::distant();
        test.demand(HERE, own_waiting, 0);
        test.demand(HERE, 0, 0);
        test.demand(N2, 1, 0);
        test.destination.allocate(test.fixture.class, &mut test.fixture.cx());
        let windows =
            test.fixture.seen().to_nodes.into_iter().filter_map(|(_, frame)| match frame {
                wire::frame::Kind::Grant(grant) => Some(grant.window),
                _ => None,
            });
        assert_eq!(windows.collect::<Vec<_>>(), [expected]);
    }
}

#[test]
fn no_more_is_granted_ahead_than_the_budget_could_stage() {
    let mut test = Test::distant();
    test.tell(N2, wire::Demand { waiting: 100, size: 5 << 20, ..Default::default() });
    test.fixture.shared.budget.charge_frames(None, 128 << 20);
    assert!(test.said().is_empty());
    test.fixture.shared.budget.release_frames(None, 128 << 20);
    assert_eq!(test.said(), ["n2: grant 3"]);
}

#[test]
fn what_is_stuck_is_returned_and_nothing_overtakes_it() {
    let mut test = Test::distant();
    (9..=10).for_each(|op| test.transfer(N2, op, false));
    test.fixture.pass_ms(260);
    assert!(test.said().is_empty());
    test.fixture.pass_ms(10);
    assert_eq!(test.said(), ["n2: returned [9, 10]"]);
    assert_eq!(test.fixture.shared.budget.memory(), 0);

    test.reply(5);
    test.transfer(N2, 11, false);
    assert_eq!(test.said(), ["n2: done 5", "n2: returned [11]"]);
    test.tell(N2, wire::Demand { waiting: 1, returns_seen: 2, ..Default::default() });
    assert_eq!(test.said(), ["n2: grant 1"]);
}

#[test]
fn a_subscriber_hears_once_that_there_is_room() {
    let mut test = Test::new(1);
    test.transfer(N3, 1, false);
    test.demand(N2, 0, 0);
    assert!(test.said().is_empty());
    test.reply(1);
    assert_eq!(test.said(), ["n3: done 1", "n2: room"]);
    assert_eq!(test.destination.waiting(), 0);
}

#[test]
fn a_full_inbox_calls_for_its_messages_in_order() {
    let mut test = Test::new(0);
    for (origin, op) in [(N2, 1), (N3, 1), (N2, 2)] {
        let transfer = wire::Transfer { op, instance: 1, ..Default::default() };
        test.destination.on_transfer_to_inbox(origin, transfer, &mut test.fixture.cx());
    }
    assert_eq!(test.said(), ["n3: hold(1)", "n2: hold(2)"]);
    test.reply(1);
    assert_eq!(test.said(), ["n2: done 1", "n3: transmit(1)"]);
    test.destination.on_trunk_ended(N3, &mut test.fixture.cx());
    assert_eq!(test.said(), ["n2: transmit(2)"]);
}
