//! What must hold of names, failures and frames, whatever the input.

#![cfg(test)]

use bytes::Bytes;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use prost::Message;
use trunkline_proto::{
    Parcel, Runs, decode_bounded,
    name::{self, Address},
    v1::{self as api, Delivered, Disposition, Failure, client_frame::Kind},
};

fn send() -> impl Strategy<Value = api::ClientFrame> {
    let headers = proptest::collection::btree_map("[ab]", "[ab]", 0..2);
    (any::<u64>(), "[ab]", vec(any::<u8>(), 0..8), any::<bool>(), headers).prop_map(
        |(id, to, body, one_way, headers)| {
            let send =
                api::Send { id, to, body: body.into(), one_way, headers, ..Default::default() };
            api::ClientFrame { kind: Some(Kind::Send(send)) }
        },
    )
}

/// The slow and obvious way to match a pattern.
fn fits(pattern: &[u8], name: &[u8]) -> bool {
    match pattern {
        [] => name.is_empty(),
        [b'*', rest @ ..] => (0..=name.len()).any(|skip| fits(rest, &name[skip..])),
        [first, rest @ ..] => name.first() == Some(first) && fits(rest, &name[1..]),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn an_address_is_refused_on_one_line_or_reads_back(text in "[aB1.é \n-]{0,3}(@[nN.-]{0,2}(/[0-9+]{0,21}){0,3})?") {
        match text.parse::<Address>() {
            Ok(Address::Specific(name)) => prop_assert_eq!(name.to_string().parse(), Ok(name)),
            Ok(Address::Generic { class, place }) => {
                let place = place.map(|place| format!("@{place}")).unwrap_or_default();
                prop_assert_eq!(class + &place, text.to_ascii_lowercase());
            }
            Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
        }
    }

    #[test]
    fn patterns_match_as_the_definition_says(pattern in "[ab*]{0,7}", name in "[ab]{0,7}") {
        prop_assert_eq!(name::matches(&pattern, &name), fits(pattern.as_bytes(), name.as_bytes()));
    }

    #[test]
    fn any_failure_survives_a_status(number in 1..35, message in "\\PC*") {
        let failure = Failure::new(Disposition::try_from(number).unwrap(), Delivered::Yes, message);
        prop_assert_eq!(Failure::from_status(&failure.clone().into()), Some(failure));
    }

    #[test]
    fn frames_survive_runs_and_the_wire(frames in vec(send(), 0..20)) {
        let mut joined: Vec<api::ClientFrame> = Vec::new();
        for mut next in frames.clone() {
            if !joined.last_mut().is_some_and(|last| last.join(&mut next)) {
                joined.push(next);
            }
        }
        let wire = api::AttachRequest { frames: joined }.encode_to_vec();
        let mut split = Vec::new();
        for frame in decode_bounded::<api::AttachRequest>(wire.into()).unwrap().frames {
            prop_assert!(frame.has_sound_run());
            frame.for_each(|frame| split.push(frame));
        }
        prop_assert_eq!(split, frames);
    }

    #[test]
    fn a_damaged_batch_decodes_as_without_the_meter(
        frames in vec(send(), 1..8),
        damage in vec(any::<(prop::sample::Index, u8)>(), 0..3),
    ) {
        let mut wire = api::AttachRequest { frames }.encode_to_vec();
        for (at, byte) in damage {
            *at.get_mut(&mut wire) = byte;
        }
        let large = api::Send { body: vec![0; 300 << 10].into(), ..Default::default() };
        let frames = vec![api::ClientFrame { kind: Some(Kind::Send(large)) }];
        let wire = Bytes::from([api::AttachRequest { frames }.encode_to_vec(), wire].concat());
        let plain = api::AttachRequest::decode(wire.clone()).ok();
        prop_assert!(decode_bounded(wire).ok() == plain);
    }

    #[test]
    fn a_trace_context_is_refused_or_reads_back(text in "(00|01|ff)-[0-9a-fA]{31,33}-[0+1]{16}-0[01](-x)?") {
        if let Some(context) = trunkline_proto::trace::Context::parse(&text) {
            prop_assert_eq!(&context.to_string()[2..], &text[2..55]);
            prop_assert!(!text.starts_with("ff") && (text.len() == 55 || text.starts_with("01")));
        }
    }

    #[test]
    fn a_parcel_is_refused_or_reads_back(wire in vec(prop_oneof![0..32u8, any::<u8>()], 0..12)) {
        if let Ok(parcel) = Parcel::decode(&wire[..]) {
            let again = Parcel::decode(&parcel.encode_to_vec()[..]).unwrap();
            prop_assert_eq!(again.open(), parcel.open());
        }
    }
}

#[test]
fn a_flood_of_tiny_fields_is_refused_wherever_the_meter_runs_out() {
    let frame = api::Send { to: "a".into(), body: "b".into(), id: 1 << 60, ..Default::default() };
    let frame = api::ClientFrame { kind: Some(Kind::Send(frame)) };
    for shift in 0..12 {
        let mut frames = vec![api::ClientFrame::default(); shift];
        frames.resize(30_000, frame.clone());
        let wire = api::AttachRequest { frames }.encode_to_vec();
        let refusal = decode_bounded::<api::AttachRequest>(wire.into()).err().unwrap();
        assert!(refusal.contains("smaller batches"), "{refusal}");
    }
}
