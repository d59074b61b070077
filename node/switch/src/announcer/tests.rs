use super::*;
use crate::context::fixture::{Fixture, N2, N3};

const ONE_PROCESS: Stock =
    Stock { processes: 1, slots: 4, launched: 0, starting: 0, blocked: false };

#[test]
fn a_process_is_named_once_every_linked_node_knows_its_class() {
    let (mut fixture, mut announcer) = (Fixture::new(), Announcer::default());
    announcer.advertise(fixture.class, ONE_PROCESS, &mut fixture.cx());
    announcer.name_when_known(fixture.process(), &mut fixture.cx());
    announcer.flush(&mut fixture.cx());
    assert_eq!(
        fixture.seen().said(),
        [
            "n1: advert of 4 slots",
            "n2: advert of 4 slots",
            "n3: advert of 4 slots",
            "n2: sync(1)",
            "n3: sync(1)"
        ]
    );

    announcer.on_synced(N2, 1);
    announcer.flush(&mut fixture.cx());
    assert!(fixture.seen().to_clients.is_empty());

    fixture.shared.catalog.set_linked(N3, false);
    announcer.on_reach_changed();
    announcer.flush(&mut fixture.cx());
    assert!(matches!(fixture.seen().to_clients[..], [node_frame::Kind::Materialized(_)]));
}

#[test]
fn a_class_that_is_moving_stays_known_and_an_unchanged_advert_is_not_sent() {
    let (mut fixture, mut announcer) = (Fixture::new(), Announcer::default());
    announcer.advertise(fixture.class, ONE_PROCESS, &mut fixture.cx());
    fixture.seen();
    announcer.advertise(fixture.class, ONE_PROCESS, &mut fixture.cx());
    assert!(fixture.seen().to_nodes.is_empty());

    announcer.set_moving(fixture.class);
    announcer.advertise(fixture.class, Stock::default(), &mut fixture.cx());
    assert_eq!(fixture.seen().said()[1], "n2: advert of 0 slots");
    assert!(announcer.is_known(fixture.class));
}
