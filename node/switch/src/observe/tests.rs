use trunkline_proto::{
    peer::{self as wire, frame::Kind},
    trace::HEADER,
};

use super::*;
use crate::{
    base::{Stage, Target},
    context::{
        Effect,
        fixture::{Fixture, N2},
    },
};

fn call(fixture: &mut Fixture) -> Box<Op> {
    let target = Target::Class { class: fixture.class, place: "".into() };
    Op::new(fixture.process(), 1, target, fixture.shared.now, 0)
}

fn spans(fixture: &mut Fixture) -> Vec<(String, u64)> {
    let span = |effect| match effect {
        Effect::Span(span) => (span.name, span.duration_us / 1000),
        other => panic!("{other:?}"),
    };
    fixture.seen().effects.into_iter().map(span).collect()
}

#[test]
fn a_sampled_call_has_a_span_for_its_wait_and_one_for_its_trip() {
    let mut fixture = Fixture::new();
    let mut observer = Observer::new(fixture.shared.now);
    observer.tracer.set_sampling(Sampling { per_second: 10.0, ratio: None }, 1);
    let mut op = call(&mut fixture);
    observer.on_send(&mut op, &fixture.cx());

    fixture.pass_ms(3);
    let transfer =
        wire::Transfer { class: "embed".into(), headers: op.headers.clone(), ..Default::default() };
    let mut frame = Kind::Transfer(transfer);
    observer.tracer.on_outgoing(N2, &mut frame, &mut fixture.cx());
    assert!(matches!(frame, Kind::Transfer(it) if it.headers[HEADER] != op.headers[HEADER]));

    fixture.pass_ms(4);
    op.stage = Stage::Sent(N2);
    observer.on_ended(&op, &Outcome::Answered(api::Answered::default()), &mut fixture.cx());
    let expected = [("wait embed", 3), ("trunk to n2", 4), ("call embed", 7)];
    assert_eq!(spans(&mut fixture), expected.map(|(name, time)| (name.into(), time)));
}

#[test]
fn an_unsampled_call_is_counted_and_has_a_span_only_if_it_fails() {
    let mut fixture = Fixture::new();
    let mut observer = Observer::new(fixture.shared.now);
    let mut op = call(&mut fixture);
    observer.on_send(&mut op, &fixture.cx());
    observer.on_ended(&op, &Outcome::Answered(api::Answered::default()), &mut fixture.cx());
    assert!(op.headers.is_empty() && spans(&mut fixture).is_empty());

    fixture.pass_ms(9);
    let failure = Failure::refused(Disposition::NoPath, "");
    observer.on_ended(&op, &Outcome::Failed(failure), &mut fixture.cx());
    assert_eq!(spans(&mut fixture), [("call embed".into(), 9)]);
    let counts = &observer.stats.report(&fixture.shared.catalog, |_, _| {})[0].sends;
    assert_eq!([counts["SUCCESSFUL"], counts["NO_PATH"]], [1, 1]);
}
