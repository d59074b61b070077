use super::*;
use crate::{base::Limits, context::fixture::Fixture};

fn fixture() -> Fixture {
    let row = api::Class {
        command: vec!["work".into()],
        max: Some(2),
        idle_timeout_ms: Some(1000),
        ..Default::default()
    };
    Fixture::with("n1", Limits::default(), row)
}

/// Tends the pool, and says in short what it did.
fn tend(pools: &mut Pools, fixture: &mut Fixture, demand: Demand) -> Vec<String> {
    fixture.seen();
    pools.tend(fixture.class, demand, &mut fixture.cx());
    let seen = fixture.seen();
    let effects = seen.effects.iter().map(|effect| match effect {
        Effect::Launch { launch, .. } => format!("launch {launch}"),
        Effect::Stop { launch } => format!("stop {launch}"),
        other => panic!("{other:?}"),
    });
    let retired = seen.events.iter().filter_map(|event| match event {
        Event::Retire { process, .. } => Some(format!("retire process {process}")),
        _ => None,
    });
    effects.chain(retired).collect()
}

fn starts(starts: usize) -> Demand {
    Demand { starts, ..Demand::default() }
}

#[test]
fn a_pool_grows_to_its_demand_and_is_blocked_at_its_limit() {
    let (mut pools, mut fixture) = (Pools::default(), fixture());
    assert_eq!(tend(&mut pools, &mut fixture, starts(1)), ["launch 1"]);
    assert!(tend(&mut pools, &mut fixture, starts(1)).is_empty(), "that one is still starting");
    assert!(!pools.stock(fixture.class).blocked);

    assert_eq!(tend(&mut pools, &mut fixture, starts(3)), ["launch 2"]);
    assert_eq!(
        pools.stock(fixture.class),
        Stock { launched: 2, starting: 2, blocked: true, ..Stock::default() }
    );
}

#[test]
fn only_a_process_that_is_idle_and_promised_to_nobody_is_retired() {
    let (mut pools, mut fixture) = (Pools::default(), fixture());
    tend(&mut pools, &mut fixture, starts(1));
    pools.on_attached(1, 7, &mut fixture.cx());
    pools.on_activity(1, 7, Activity { is_busy: true, is_stopping: false }, &mut fixture.cx());
    fixture.pass_ms(2000);
    assert!(tend(&mut pools, &mut fixture, starts(0)).is_empty());

    pools.on_activity(1, 7, Activity::default(), &mut fixture.cx());
    fixture.pass_ms(1000);
    assert!(tend(&mut pools, &mut fixture, Demand { promised: 1, ..starts(0) }).is_empty());
    assert_eq!(tend(&mut pools, &mut fixture, starts(0)), ["retire process 7"]);
    fixture.pass_ms(5000);
    assert_eq!(tend(&mut pools, &mut fixture, starts(0)), ["stop 1"]);
}

#[test]
fn each_failed_start_doubles_the_wait_for_the_next() {
    let (mut pools, mut fixture) = (Pools::default(), fixture());
    for (launch, wait_ms) in [(1, 100), (2, 200), (3, 400)] {
        assert_eq!(tend(&mut pools, &mut fixture, starts(1)), [format!("launch {launch}")]);
        pools.on_ended(launch, "it exited", &mut fixture.cx());
        assert_eq!(fixture.seen().to_nodes.len(), 3, "every node is told");
        fixture.pass_ms(wait_ms - 1);
        assert!(tend(&mut pools, &mut fixture, starts(1)).is_empty());
        fixture.pass_ms(1);
    }
}
