//! `SEEDS=7` replays one seed and prints every frame; `SEEDS=0..100000` runs a range.

use std::{collections::BTreeMap, ops::Range, thread};

use trunkline_sim::{Plant, Promise, run};

const USUAL_SEEDS: Range<u64> = 0..300;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return USUAL_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is a number, or FIRST..END");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(a, b)| number(a)..number(b))
}

#[test]
fn every_promise_holds() {
    let (seeds, threads) = (seeds(), thread::available_parallelism().map_or(1, usize::from));
    let verbose = seeds.end - seeds.start == 1;
    let share = |thread| {
        let mut totals = BTreeMap::<_, u64>::new();
        for seed in seeds.clone().skip(thread).step_by(threads) {
            let tally = run(seed, None, verbose).unwrap_or_else(|broken| {
                panic!("{broken}\nreplay: SEEDS={seed} cargo test -p trunkline-sim every_promise")
            });
            tally.0.into_iter().for_each(|(what, count)| *totals.entry(what).or_default() += count);
        }
        totals
    };
    let mut totals = BTreeMap::<_, u64>::new();
    thread::scope(|scope| {
        let shares: Vec<_> =
            (0..threads).map(|thread| scope.spawn(move || share(thread))).collect();
        for (what, count) in shares.into_iter().flat_map(|share| share.join().unwrap()) {
            *totals.entry(what).or_default() += count;
        }
    });
    println!("{totals:#?}");

    // Runs that never reach the hard cases would pass for the wrong reason.
    let hard_cases = "SUCCESSFUL RESCINDED MESSAGE_TOO_LONG BAD_INCARNATION BAD_INSTANCE \
        BAD_GENERIC_NAME MUST_RESYNC ALARM_NOT_ACCEPTED NO_RECEIVE_PENDING TIMEOUT_EXCEEDED \
        DESTINATION_QUEUE_FULL NO_RESOURCES_TO_START DESTINATION_HOST_DIED DUPLICATE_CONNECTION \
        WORKER_FAILED PROCESS_DIED START_FAILED CLASS_DISABLED LID_DISABLED NO_PATH SHUTTING_DOWN \
        blocks cancellations declines drains hand-overs launches supplies grants returns \
        notices-of-room unused-grants level-1-starts level-1-refusals";
    for case in hard_cases.split_whitespace().filter(|_| seeds.end - seeds.start >= USUAL_SEEDS.end)
    {
        assert!(totals.contains_key(case), "no run reached {case}");
    }
}

#[test]
fn a_seed_replays_its_run() {
    assert_eq!(run(1, None, false).unwrap(), run(1, None, false).unwrap());
    assert_ne!(run(1, None, false).unwrap(), run(2, None, false).unwrap());
}

#[test]
fn each_check_finds_its_planted_fault() {
    for (plant, promise) in [
        (Plant::LoseResult, Promise::OneDisposition),
        (Plant::RepeatResult, Promise::OneDisposition),
        (Plant::FalseRefusal, Promise::TrueDisposition),
        (Plant::RepeatTransfer, Promise::NoDuplicate),
        (Plant::SwapDeliveries, Promise::Order),
        (Plant::LoseBlock, Promise::WholeStreams),
        (Plant::RoomierInbox, Promise::Limits),
        (Plant::LoseTransmit, Promise::NoIdleWait),
        (Plant::LoseGrant, Promise::NoIdleWait),
        (Plant::LoseStart, Promise::Recovery),
        (Plant::LoseLastAdvert, Promise::NothingLeft),
    ] {
        let found =
            |seed| run(seed, Some(plant), false).is_err_and(|broken| broken.promise == promise);
        assert!(USUAL_SEEDS.into_iter().any(found), "{plant:?} went unnoticed");
    }
}
