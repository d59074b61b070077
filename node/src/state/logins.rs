//! The pace of logins, which makes guessing a password useless.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{sync::Semaphore, time::Instant};

/// After so many failures, the attempts of an address or on a name are spaced, ever further.
const FREE_FAILURES: u32 = 3;
const FIRST_GAP: Duration = Duration::from_millis(250);
const LONGEST_GAP: Duration = Duration::from_secs(4);

/// An attempt whose turn is further off than this is refused.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

const FORGOTTEN_AFTER: Duration = Duration::from_secs(600);

/// Addresses and names that are remembered. Past it, those that failed longest ago are forgotten.
const SUSPECTS: usize = 8192;

/// Attempts that wait or run. The next is refused.
const ATTEMPTS: usize = 64;

pub(crate) struct Logins {
    pub(crate) pace: Mutex<Pace>,
    pub(crate) attempts: Semaphore,
    /// One hash at a time, since each takes a core and 19 MiB.
    pub(crate) hashing: Arc<Semaphore>,
}

impl Default for Logins {
    fn default() -> Self {
        let (attempts, hashing) = (Semaphore::new(ATTEMPTS), Semaphore::new(1).into());
        Self { pace: Mutex::default(), attempts, hashing }
    }
}

#[derive(PartialEq, Eq, Hash, Clone)]
pub(crate) enum Suspect {
    Network(IpAddr),
    Name(String),
}

/// For each suspect, its failures and its next turn.
#[derive(Default)]
pub(crate) struct Pace(HashMap<Suspect, (u32, Instant)>);

impl Pace {
    /// Gives an attempt its turn, and counts it as a failure until it is forgiven.
    pub(crate) fn take_turn(&mut self, now: Instant, suspects: &[Suspect]) -> Option<Instant> {
        let turns = suspects.iter().filter_map(|suspect| Some(self.0.get(suspect)?.1));
        let turn = turns.fold(now, Instant::max);
        if turn > now + LONGEST_WAIT {
            return None;
        }
        if self.0.len() >= SUSPECTS {
            let mut turns: Vec<_> = self.0.values().map(|(_, turn)| *turn).collect();
            let median = *turns.select_nth_unstable(SUSPECTS / 2).1;
            self.0.retain(|_, (_, turn)| *turn > median);
        }
        for suspect in suspects {
            let (failures, next) = self.0.entry(suspect.clone()).or_insert((0, now));
            *failures = if now > *next + FORGOTTEN_AFTER { 1 } else { *failures + 1 };
            let gap = failures.checked_sub(FREE_FAILURES).map(|n| FIRST_GAP * (1 << n.min(8)));
            *next = turn + gap.unwrap_or_default().min(LONGEST_GAP);
        }
        Some(turn)
    }

    /// Takes back one failure only: a guesser may have a good password of its own, too.
    pub(crate) fn forgive(&mut self, suspects: &[Suspect]) {
        for suspect in suspects {
            self.0.entry(suspect.clone()).and_modify(|(n, _)| *n = n.saturating_sub(1));
        }
    }
}

/// One machine has a whole IPv6 network.
pub(crate) fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_space_attempts_by_address_and_by_name() {
        let (mut pace, now) = (Pace::default(), Instant::now());
        let from = |ip: &str, name: &str| {
            [Suspect::Network(network(ip.parse().unwrap())), Suspect::Name(name.into())]
        };
        let mut wait = |ip, name| Some((pace.take_turn(now, &from(ip, name))? - now).as_millis());
        let waits: Vec<_> = (0..8).map(|_| wait("2001:db8::1", "ann")).collect();
        let expected = [0, 0, 0, 250, 750, 1750, 3750].map(Some);
        assert_eq!(waits, [&expected[..], &[None]].concat());
        assert_eq!(wait("2001:db8::2", "bob"), None, "the same network");
        assert_eq!(wait("192.0.2.1", "ann"), None, "the same name");
        assert_eq!(wait("192.0.2.1", "bob"), Some(0));
        let later = now + 2 * FORGOTTEN_AFTER;
        let turns = [(); 2].map(|()| pace.take_turn(later, &from("2001:db8::1", "ann")));
        assert_eq!(turns, [Some(later); 2]);
    }

    #[test]
    fn the_memory_of_suspects_is_bounded() {
        let (mut pace, now) = (Pace::default(), Instant::now());
        for n in 0..3 * SUSPECTS as u64 {
            pace.take_turn(now + Duration::from_millis(n), &[Suspect::Name(n.to_string())]);
        }
        assert!(pace.0.len() <= SUSPECTS);
    }
}
