use trunkline_proto::v1::Order;

use super::*;
use crate::{
    base::{HERE, Limits},
    context::fixture::{CLASS, Fixture, N2, N3},
};

struct Test {
    fixture: Fixture,
    origin: Origin,
    caller: Arc<Process>,
}

impl Test {
    fn new(row: api::Class) -> Self {
        let mut fixture = Fixture::with("n1", Limits::default(), row);
        let caller = fixture.process();
        let mut origin = Origin::default();
        origin.attach(caller.instance);
        Self { fixture, origin, caller }
    }

    /// `n2` has the only slot.
    fn one_slot() -> Self {
        let mut test = Self::new(api::Class::default());
        test.fixture.advertise(N2, 1);
        test
    }

    fn send(&mut self, to: &str, order: Order) {
        let user = self.fixture.shared.budget.user(self.caller.account).clone();
        let target = self.fixture.shared.catalog.resolve(&user, to).unwrap();
        let id = self.origin.next_id();
        let mut op = Op::new(self.caller.clone(), id, target, self.fixture.shared.now, 100);
        op.id = id;
        op.order = order;
        self.origin.start(op, &mut self.fixture.cx());
    }

    fn call(&mut self, times: usize) {
        (0..times).for_each(|_| self.send(CLASS, Order::Unspecified));
    }

    fn grant(&mut self, node: NodeId, count: u32, window: u32) {
        let grant = wire::Grant { class: CLASS.into(), count, window };
        self.origin.on_grant(node, self.fixture.class, &grant, &mut self.fixture.cx());
    }

    /// Plans, as the switch does at the end of an input, and gives all that has been said.
    fn said(&mut self) -> Vec<String> {
        self.origin.plan(self.fixture.class, &mut self.fixture.cx());
        self.fixture.seen().said()
    }

    fn failures(&mut self) -> Vec<(OpId, Disposition, Delivered)> {
        let failure = |event| match event {
            Event::Ended { op, outcome: Outcome::Failed(it) } => {
                Some((op.id, it.disposition(), it.delivered()))
            }
            _ => None,
        };
        self.fixture.seen().events.into_iter().filter_map(failure).collect()
    }
}

#[test]
fn the_first_call_goes_on_a_guess_and_the_rest_on_grants() {
    let mut test = Test::one_slot();
    test.call(3);
    assert_eq!(test.said(), ["n2: transfer 1", "n2: demand 2"]);
    test.grant(N2, 1, 0);
    assert_eq!(test.said(), ["n2: granted transfer 2", "n2: demand 1"]);
    test.grant(N2, 3, 0);
    assert_eq!(test.said(), ["n2: granted transfer 3", "n2: demand 0, unused 2"]);
}

#[test]
fn a_returned_message_goes_back_to_the_head_and_may_go_to_another_node() {
    let mut test = Test::one_slot();
    test.call(2);
    test.said();
    test.fixture.advertise(N3, 1);
    test.origin.on_returned(N2, test.fixture.class, &[1], &mut test.fixture.cx());
    assert_eq!(test.said(), ["n2: demand 2, returns 1", "n3: demand 2"]);
    test.grant(N3, 1, 0);
    assert_eq!(test.said()[0], "n3: granted transfer 1");
}

#[test]
fn a_window_is_filled_without_grants() {
    let mut test = Test::one_slot();
    test.call(5);
    test.said();
    test.grant(N2, 1, 4);
    assert_eq!(
        test.said(),
        ["n2: granted transfer 2", "n2: transfer 3", "n2: transfer 4", "n2: demand 1"]
    );
}

#[test]
fn an_origin_whose_own_workers_hang_says_so_each_time_that_its_wait_doubles() {
    let mut test = Test::one_slot();
    test.fixture.advertise(HERE, 1);
    test.call(3);
    test.said();
    for (passed_ms, said) in
        [(99, &[][..]), (1, &["n2: demand 1"]), (199, &[]), (1, &["n2: demand 1"])]
    {
        test.fixture.pass_ms(passed_ms);
        test.origin.replan(test.fixture.class, &mut test.fixture.cx());
        assert_eq!(test.said(), said);
    }
}

#[test]
fn a_grant_takes_only_what_its_node_may_serve() {
    let mut test = Test::new(api::Class::default());
    test.send("embed@n3", Order::Unspecified);
    test.send("embed@gpu", Order::Unspecified);
    test.fixture.advertise(N2, 2);
    test.grant(N2, 2, 0);
    assert_eq!(test.said(), ["n2: granted transfer 2", "n2: demand 0, unused 1"]);
}

#[test]
fn at_its_deadline_only_a_message_that_has_left_may_have_run() {
    let mut test = Test::one_slot();
    test.call(2);
    test.fixture.pass_ms(100);
    while test.origin.tick(&mut test.fixture.cx()) {}
    let late = Disposition::TimeoutExceeded;
    assert_eq!(test.failures(), [(1, late, Delivered::Unknown), (2, late, Delivered::No)]);
    assert_eq!(test.fixture.shared.budget.memory(), 0);
}

#[test]
fn starts_are_spread_and_move_from_a_node_that_is_blocked() {
    let mut test = Test::new(api::Class {
        command: vec!["work".into()],
        on: "gpu".into(),
        ..Default::default()
    });
    test.call(2);
    assert_eq!(test.said(), ["n2: demand 1, starts 1", "n3: demand 1, starts 1"]);

    let blocked = wire::Advert { class: CLASS.into(), blocked: true, ..Default::default() };
    test.fixture.shared.catalog.set_advert(N2, &blocked);
    test.origin.replan(test.fixture.class, &mut test.fixture.cx());
    assert_eq!(test.said(), ["n2: demand 0", "n3: demand 2, starts 2"]);

    test.origin.on_start_failed(N3, test.fixture.class, "it exited", &mut test.fixture.cx());
    assert_eq!(test.failures(), [1, 2].map(|op| (op, Disposition::StartFailed, Delivered::No)));
}

#[test]
fn an_ordered_message_that_fails_takes_those_behind_it_along() {
    let mut test = Test::one_slot();
    test.send("embed@n2/1/9", Order::Sequenced);
    test.origin.on_hold(N2, 1, &mut test.fixture.cx());
    test.send("embed@n2/1/9", Order::Sequenced);
    test.send("embed@n2/1/9", Order::Unspecified);
    assert_eq!(test.said(), ["n2: transfer 1", "n2: enqueue 2", "n2: enqueue 3"]);

    test.origin.withdraw(1, Disposition::Rescinded, "", &mut test.fixture.cx());
    let expected =
        [(1, Disposition::Rescinded, Delivered::No), (2, Disposition::MustResync, Delivered::No)];
    assert_eq!(test.failures(), expected);
    test.origin.on_transmit(N2, 3, &mut test.fixture.cx());
    assert_eq!(test.said(), ["n2: transfer 3"]);
}

#[test]
fn an_unloaded_message_never_leaves_on_a_guess() {
    let mut test = Test::one_slot();
    test.fixture.advertise(HERE, 1);
    test.call(1);
    assert_eq!(test.said(), ["n1: transfer 1"]);
    test.origin.unload(1, &mut test.fixture.cx());
    test.origin.on_returned(HERE, test.fixture.class, &[1], &mut test.fixture.cx());
    assert_eq!(test.said(), ["n1: demand 1, returns 1", "n2: demand 1"]);
}
