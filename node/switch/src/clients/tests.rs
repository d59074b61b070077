use super::*;
use crate::context::fixture::Fixture;

#[test]
fn a_client_that_falls_behind_is_clogged_until_it_has_read_half() {
    let (mut fixture, mut clients) = (Fixture::new(), Clients::default());
    let session = clients.open(Identity::Admin, false, &mut fixture.cx());
    let large = api::Deliver { body: vec![0; 6 << 20].into(), ..api::Deliver::default() };
    for _ in 0..3 {
        clients.push(session, Kind::Deliver(large.clone()), &mut fixture.cx());
    }
    let seen = fixture.seen();
    assert!(matches!(seen.events[..], [Event::Clogged { clogged: true, .. }]));
    assert!(matches!(seen.effects[..], [Effect::Session(_)]), "it is woken once");

    // These are the Welcome and the first message.
    for _ in 0..2 {
        clients.take_frames(session, &mut fixture.cx()).unwrap();
    }
    assert!(fixture.seen().events.is_empty());
    clients.take_frames(session, &mut fixture.cx()).unwrap();
    assert!(matches!(fixture.seen().events[..], [Event::Clogged { clogged: false, .. }]));

    clients.close(session, &mut fixture.cx());
    assert_eq!(fixture.shared.budget.memory(), 0);
}

#[test]
fn alarms_go_first_and_neighbouring_receipts_share_a_frame() {
    let (mut fixture, mut clients) = (Fixture::new(), Clients::default());
    let cx = &mut fixture.cx();
    let session = clients.open(Identity::Admin, false, cx);
    for (request, by) in [(1, "a"), (2, "a"), (3, "b")] {
        clients.push_succeeded(session, request, by, cx);
    }
    clients.push(session, Kind::Alarm(api::Alarm::default()), cx);
    let frames = std::iter::from_fn(|| clients.take_frames(session, cx)).flatten();
    let frames: Vec<_> = frames.filter_map(|frame| frame.kind).collect();
    let [Kind::Welcome(_), Kind::Alarm(_), Kind::Succeeded(first), Kind::Succeeded(second)] =
        &frames[..]
    else {
        panic!("{frames:?}");
    };
    assert_eq!([&first.ids[..], &second.ids[..]], [&[1, 2][..], &[3]]);
}
