use trunkline_proto::{level::LEVEL, peer::frame::Kind, v1 as api};

use super::*;
use crate::{
    base::Limits,
    context::fixture::{CLASS, Fixture, N2},
};

/// One end of a trunk between `n1` and `n2`. Each knows the other as [`N2`].
struct End {
    fixture: Fixture,
    trunks: Trunks,
    links: Vec<Link>,
}

impl End {
    fn new(name: &str, level: u32) -> Self {
        let fixture = Fixture::with(name, Limits::default(), api::Class::default());
        let trunks = Trunks::new(fixture.shared.now, &Config { level, ..fixture.config.clone() });
        Self { fixture, trunks, links: Vec::new() }
    }

    fn send(&mut self, frame: Kind) {
        self.trunks.send(
            N2,
            Lane::Messages,
            &mut wire::Frame { kind: Some(frame) },
            &mut self.fixture.cx(),
        );
    }

    fn take(&mut self, lane: Lane) -> wire::Batch {
        let batch = self.trunks.take_batch(self.links[lane as usize], self.fixture.shared.now);
        Arc::unwrap_or_clone(batch.unwrap().unwrap())
    }

    /// Gives the frames that reach the switch, translated or not.
    fn give(&mut self, lane: Lane, batch: wire::Batch) -> Vec<Kind> {
        let (link, cx) = (self.links[lane as usize], &mut self.fixture.cx());
        let frames = self.trunks.open_batch(link, batch, cx).unwrap().into_iter();
        let direct: Vec<_> = frames
            .filter_map(|mut frame| {
                self.trunks.receive(link, &mut frame, cx);
                frame.kind
            })
            .collect();
        direct.into_iter().chain(cx.out.inbound.drain(..).map(|inbound| *inbound.frame)).collect()
    }
}

/// Gives every lane a new link.
fn link(near: &mut End, far: &mut End) {
    near.links.clear();
    far.links.clear();
    for lane in Lane::ALL {
        let (link, hello) = near.trunks.dial(N2, lane, &mut near.fixture.cx());
        let call = far.trunks.check_hello(&hello, &far.fixture.shared.catalog).unwrap();
        far.trunks.end_if_superseded(N2, &call, &mut far.fixture.cx());
        let (far_link, answer) = far.trunks.accept(N2, &call, &mut far.fixture.cx());
        near.links.push(link);
        far.links.extend(far_link);
        near.give(lane, answer);
    }
}

fn linked(far_level: u32) -> (End, End) {
    let (mut near, mut far) = (End::new("n1", LEVEL), End::new("n2", far_level));
    link(&mut near, &mut far);
    (near, far)
}

#[test]
fn a_new_link_goes_on_where_the_last_one_broke() {
    let (mut near, mut far) = linked(LEVEL);
    near.send(Kind::Sync(1));
    assert_eq!(far.give(Lane::Messages, near.take(Lane::Messages)), [Kind::Sync(1)]);
    near.send(Kind::Sync(2));
    let _lost = near.take(Lane::Messages);

    link(&mut near, &mut far);
    assert_eq!(far.give(Lane::Messages, near.take(Lane::Messages)), [Kind::Sync(2)]);
}

#[test]
fn silence_ends_a_life_and_frees_what_it_held() {
    let (mut near, _far) = linked(LEVEL);
    near.send(Kind::Sync(1));
    near.fixture.seen();
    near.fixture.pass_ms(1250);
    near.trunks.tick(false, &mut near.fixture.cx());
    assert!(matches!(near.fixture.seen().events[..], [Event::TrunkLinked { linked: false, .. }]));

    near.fixture.pass_ms(3000);
    near.trunks.tick(false, &mut near.fixture.cx());
    assert!(matches!(near.fixture.seen().events[..], [Event::TrunkEnded { .. }]));
    assert_eq!(near.fixture.shared.budget.memory(), 0);
}

#[test]
fn heartbeats_measure_the_round_trip_less_the_time_that_the_other_node_waited() {
    let (mut near, mut far) = linked(LEVEL);
    near.fixture.pass_ms(250);
    near.trunks.tick(false, &mut near.fixture.cx());
    far.give(Lane::Urgent, near.take(Lane::Urgent));
    far.fixture.pass_ms(300);
    far.trunks.tick(false, &mut far.fixture.cx());
    near.fixture.pass_ms(370);
    near.fixture.seen();
    near.give(Lane::Urgent, far.take(Lane::Urgent));
    assert!(
        matches!(near.fixture.seen().events[..], [Event::RoundTrip { time, .. }] if time.as_millis() == 70)
    );
}

impl End {
    /// Makes it one of thirty nodes, of which the others never fall silent.
    fn join_a_crowd(&mut self) {
        let never = self.fixture.shared.now + Duration::from_secs(3600);
        self.trunks.trunks.extend((0..28).map(|_| Trunk { is_alive: true, ..Trunk::new(never) }));
    }

    /// Lets 50 ms pass, and gives the heartbeat that is then due, if any.
    fn step(&mut self, has_work: bool) -> Option<wire::Batch> {
        self.fixture.pass_ms(50);
        self.trunks.tick(has_work, &mut self.fixture.cx());
        let batch = self.trunks.take_batch(self.links[0], self.fixture.shared.now);
        batch.ok()?.map(Arc::unwrap_or_clone)
    }

    fn is_linked(&self) -> bool {
        self.trunks.trunks[N2].is_linked()
    }
}

/// Runs both ends for so many steps, and counts the heartbeats of the far one.
fn converse(near: &mut End, far: &mut End, steps: usize, near_has_work: bool) -> usize {
    let mut heartbeats = 0;
    for _ in 0..steps {
        let (from_near, from_far) = (near.step(near_has_work), far.step(false));
        heartbeats += usize::from(from_far.is_some());
        from_near.map(|batch| far.give(Lane::Urgent, batch));
        from_far.map(|batch| near.give(Lane::Urgent, batch));
        assert!(near.is_linked() && far.is_linked());
    }
    heartbeats
}

fn in_a_crowd() -> (End, End) {
    let (mut near, mut far) = linked(LEVEL);
    near.join_a_crowd();
    far.join_a_crowd();
    (near, far)
}

#[test]
fn idle_nodes_of_a_large_cluster_skip_heartbeats_until_either_has_work() {
    let (mut near, mut far) = in_a_crowd();
    converse(&mut near, &mut far, 100, false);
    assert_eq!(converse(&mut near, &mut far, 800, false), 10);
    converse(&mut near, &mut far, 20, true);
    assert_eq!(converse(&mut near, &mut far, 800, true), 80);

    let (mut near, mut far) = linked(LEVEL);
    assert_eq!(converse(&mut near, &mut far, 800, false), 80, "a small cluster skips none");
}

#[test]
fn silence_is_noticed_within_five_seconds_when_idle_and_within_two_once_there_is_work() {
    for (steps, (has_work, most_ms)) in
        (100..180).flat_map(|n| [(n, (false, 5000)), (n, (true, 2000))])
    {
        let (mut near, mut far) = in_a_crowd();
        converse(&mut near, &mut far, steps, false);
        (0..most_ms / 50).for_each(|_| _ = near.step(has_work));
        assert!(!near.is_linked(), "after {steps} steps, with work: {has_work}");
    }
}

#[test]
fn at_level_one_no_round_trip_is_reported() {
    let (mut near, _far) = linked(1);
    near.fixture.seen();
    near.give(Lane::Urgent, wire::Batch { sent_at_us: 1, echo_us: 1, ..Default::default() });
    assert!(near.fixture.seen().events.is_empty());
}

#[test]
fn at_level_one_a_demand_travels_as_tickets_and_a_grant_as_transmit() {
    let (mut near, mut far) = linked(1);
    near.send(Kind::Demand(wire::Demand { class: CLASS.into(), waiting: 2, ..Default::default() }));
    let batch = near.take(Lane::Messages);
    let tickets: Vec<_> = batch.frames.iter().flat_map(|frame| &frame.kind).collect();
    let [&Kind::Enqueue(wire::Enqueue { op: ticket, .. }), Kind::Enqueue(_)] = tickets[..] else {
        panic!("{batch:?}");
    };
    assert!(matches!(
        far.give(Lane::Messages, batch)[..],
        [_, Kind::Demand(wire::Demand { waiting: 2, .. })]
    ));

    far.send(Kind::Grant(wire::Grant { class: CLASS.into(), count: 1, window: 0 }));
    let batch = far.take(Lane::Messages);
    assert_eq!(batch.frames[0].kind, Some(Kind::Transmit(ticket)));
    assert!(matches!(
        near.give(Lane::Messages, batch)[..],
        [Kind::Grant(wire::Grant { count: 1, .. })]
    ));

    // The message takes its ticket's number, and its answer gets the op's own back.
    near.send(Kind::Transfer(wire::Transfer {
        op: 7,
        class: CLASS.into(),
        granted: true,
        ..Default::default()
    }));
    let arrived = far.give(Lane::Messages, near.take(Lane::Messages));
    assert!(
        arrived.iter().any(|it| matches!(it, Kind::Transfer(it) if it.op == ticket && it.granted))
    );
    far.send(Kind::Done(wire::Done { op: ticket, ..Default::default() }));
    let answer = near.give(Lane::Messages, far.take(Lane::Messages));
    assert!(matches!(answer[..], [Kind::Done(wire::Done { op: 7, .. })]));
}
