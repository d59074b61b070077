//! What allocation costs, and how well it uses and shares a pool. `-- --nocapture` prints the figures.

use std::time::Duration;

use trunkline_sim::{Figures, Scenario};

const MILLISECOND: Duration = Duration::from_millis(1);

/// Two workers on each node of a local network, with 20 ms of work.
fn cluster(nodes: usize, callers: impl Fn(usize) -> u32) -> Scenario {
    Scenario {
        workers: vec![2; nodes],
        callers: (0..nodes).map(callers).collect(),
        round_trip: MILLISECOND / 4,
        work: 20 * MILLISECOND,
        rest: Duration::ZERO,
        // A large cluster makes enough calls in a short time.
        length: (200 + 9000 / nodes as u32) * MILLISECOND,
        old_nodes: 0,
        hung_nodes: 0,
    }
}

fn measure(title: &str, scenario: &Scenario) -> Figures {
    let figures = scenario.run();
    println!(
        "{title}, {} nodes: {:.1} frames a call, workers {:.2} busy, slowest {:.0?}",
        scenario.workers.len(),
        figures.frames_per_call(),
        figures.utilization,
        figures.slowest_call,
    );
    figures
}

const SIZES: [usize; 4] = [3, 10, 30, 100];

/// A remote call needs `Transfer` and `Done`, and one that has waited a `Grant` and a `Demand`.
#[test]
fn one_origin_fills_a_pool_of_any_size_with_four_frames_a_call() {
    for nodes in SIZES {
        let scenario = cluster(nodes, |node| if node == 0 { 6 * nodes as u32 } else { 0 });
        let figures = measure("one busy origin", &scenario);
        assert!(figures.frames_per_call() < 4.1 && figures.utilization > 0.95, "{figures:?}");
    }
}

#[test]
fn frames_stay_flat_when_every_node_has_a_long_backlog() {
    for nodes in SIZES {
        let figures = measure("long backlogs", &cluster(nodes, |_| 8));
        assert!(figures.frames_per_call() < 6.5 && figures.utilization > 0.95, "{figures:?}");
    }
}

#[test]
fn frames_stay_flat_when_every_node_has_a_message_or_two_waiting() {
    for nodes in SIZES {
        let figures = measure("short backlogs", &cluster(nodes, |_| 3));
        assert!(figures.frames_per_call() < 6.5 && figures.utilization > 0.95, "{figures:?}");
    }
}

#[test]
fn frames_stay_flat_when_the_pool_is_half_used() {
    for nodes in SIZES {
        let figures = measure(
            "half used",
            &Scenario {
                rest: 300 * MILLISECOND,
                length: 1000 * MILLISECOND,
                ..cluster(nodes, |_| 16)
            },
        );
        assert!(figures.frames_per_call() < 3.0, "{figures:?}");
    }
}

/// This is the dearest load: the few free slots and the few waiting messages must search for each other.
#[test]
fn frames_level_off_when_the_pool_is_nearly_full() {
    for nodes in SIZES {
        let figures = measure(
            "nearly full",
            &Scenario {
                rest: 160 * MILLISECOND,
                length: 1000 * MILLISECOND,
                ..cluster(nodes, |_| 16)
            },
        );
        assert!(figures.frames_per_call() < 20.0, "{figures:?}");
    }
}

#[test]
fn the_only_free_slot_among_a_hundred_nodes_is_found_within_a_few_round_trips() {
    let round_trip = 10 * MILLISECOND;
    let mut scenario = Scenario {
        round_trip,
        work: MILLISECOND,
        hung_nodes: 95,
        ..cluster(100, |node| (node < 4).into())
    };
    scenario.workers[..4].fill(0);
    let figures = measure("one node works", &scenario);
    assert!(figures.calls[..4].iter().all(|&calls| calls > 0), "{figures:?}");
    assert!(figures.slowest_call < 10 * round_trip, "{figures:?}");
}

#[test]
fn distant_workers_are_kept_busy_even_by_a_caller_that_has_barely_enough_calls() {
    for (round_trip_ms, callers) in [(10, 96), (70, 96), (70, 40), (200, 300)] {
        let scenario = Scenario {
            workers: vec![0, 4, 4],
            round_trip: round_trip_ms * MILLISECOND,
            ..cluster(3, |node| if node == 0 { callers } else { 0 })
        };
        let figures = measure(&format!("{callers} calls over {round_trip_ms} ms"), &scenario);
        assert!(figures.utilization > 0.95, "{figures:?}");
    }
}

#[test]
fn callers_share_a_full_pool_wherever_its_workers_are() {
    for workers in [[8, 0, 0], [0, 4, 4], [3, 3, 2], [6, 2, 0]] {
        let scenario = Scenario {
            workers: workers.into(),
            length: 10_000 * MILLISECOND,
            ..cluster(3, |_| 32)
        };
        let figures = measure(&format!("workers {workers:?}"), &scenario);
        println!("the least served gets {:.2} of the most", figures.fairness(&scenario));
        assert!(figures.fairness(&scenario) > 0.85, "{figures:?}");
    }
}

#[test]
fn a_cluster_that_is_half_upgraded_uses_and_shares_its_pool() {
    let scenario = Scenario { old_nodes: 2, workers: vec![0, 4, 4, 0], ..cluster(4, |_| 16) };
    let figures = measure("half at level 1", &scenario);
    assert!(figures.utilization > 0.95 && figures.fairness(&scenario) > 0.7, "{figures:?}");
}
