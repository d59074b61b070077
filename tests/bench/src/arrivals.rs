//! Uneven work: seeded Poisson arrivals, and how an ideal single queue would serve them.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub(crate) const WORKERS: usize = 8;
pub(crate) const SHORT: Duration = Duration::from_millis(5);
const LONG: Duration = Duration::from_millis(200);
const LONG_SHARE: f64 = 1.0 / 200.0;
const LOAD: f64 = 0.7;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Arrival {
    /// Since the start of the run.
    pub(crate) at: Duration,
    pub(crate) work: Duration,
}

pub(crate) fn draw(seed: u64, length: Duration) -> Vec<Arrival> {
    let mean_work = SHORT.mul_f64(1.0 - LONG_SHARE) + LONG.mul_f64(LONG_SHARE);
    let mean_gap = mean_work.div_f64(LOAD * WORKERS as f64);
    let (mut random, mut at) = (Xoshiro256PlusPlus::seed_from_u64(seed), Duration::ZERO);
    let arrivals = std::iter::repeat_with(|| {
        at += mean_gap.mul_f64((1.0 - random.random::<f64>()).recip().ln());
        Arrival { at, work: if random.random_bool(LONG_SHARE) { LONG } else { SHORT } }
    });
    arrivals.take_while(|arrival| arrival.at < length).collect()
}

/// The latencies, in seconds, if one first-in-first-out queue fed the workers at no cost.
pub(crate) fn ideal(arrivals: &[Arrival], workers: usize) -> Vec<f64> {
    let mut free_at = BinaryHeap::from(vec![Reverse(Duration::ZERO); workers]);
    let latency = |arrival: &Arrival| {
        let Reverse(free) = free_at.pop().unwrap_or_default();
        let done = free.max(arrival.at) + arrival.work;
        free_at.push(Reverse(done));
        (done - arrival.at).as_secs_f64()
    };
    arrivals.iter().map(latency).collect()
}

/// Sleeps on a thread, since the runtime's timer rounds up to milliseconds.
pub(crate) async fn sleep_until(deadline: Instant) {
    let left = move || deadline.saturating_duration_since(Instant::now());
    if !left().is_zero() {
        // It fails only when the runtime is ending.
        let _ = tokio::task::spawn_blocking(move || std::thread::sleep(left())).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_fixes_the_arrivals() {
        let second = Duration::from_secs(1);
        assert_eq!(draw(1, second), draw(1, second));
        assert_ne!(draw(1, second), draw(2, second));
    }

    #[test]
    fn the_arrivals_have_the_stated_load_and_mix() {
        let length = Duration::from_secs(200);
        let arrivals = draw(1, length);
        let work: Duration = arrivals.iter().map(|arrival| arrival.work).sum();
        let load = work.div_duration_f64(length) / 8.0;
        assert!((0.69..0.71).contains(&load), "{load}");
        let long = arrivals.iter().filter(|arrival| arrival.work == LONG).count();
        assert!((180..220).contains(&(arrivals.len() / long)), "{long}");
    }

    #[test]
    fn the_ideal_queue_gives_work_to_the_first_free_worker() {
        let arrivals = [(0, 10), (0, 2), (1, 2), (1, 2), (20, 1)].map(|(at, work)| Arrival {
            at: Duration::from_secs(at),
            work: Duration::from_secs(work),
        });
        assert_eq!(ideal(&arrivals, 2), [10.0, 2.0, 3.0, 5.0, 1.0]);
        assert_eq!(ideal(&arrivals, 1), [10.0, 12.0, 13.0, 15.0, 1.0]);
    }
}
