//! Lengths of time, as flags and table files spell them.

use std::time::Duration;

/// Reads a duration such as `60s` as whole milliseconds.
pub(crate) fn millis(text: &str) -> Result<u64, String> {
    let duration = humantime::parse_duration(text).map_err(|_| {
        format!("{text:?} is not a duration; give a number and a unit, such as 500ms, 60s or 5m")
    })?;
    if duration.subsec_nanos() % 1_000_000 != 0 {
        return Err(format!("{text:?} is too fine; use whole milliseconds"));
    }
    duration.as_millis().try_into().map_err(|_| format!("{text:?} is too long; use a shorter time"))
}

/// Reads a deadline, which the protocol carries as 32 bits of milliseconds.
pub(crate) fn timeout(text: &str) -> Result<Duration, String> {
    match millis(text)? {
        millis @ 1..=0xffff_ffff => Ok(Duration::from_millis(millis)),
        _ => Err("give a time from 1ms to 49days".into()),
    }
}

/// Spells a duration so that [`millis`] reads it back.
pub(crate) fn spell(duration: Duration) -> String {
    match (duration.as_secs(), duration.subsec_millis()) {
        (seconds @ 1.., 0) if seconds % 86_400 == 0 => format!("{}d", seconds / 86_400),
        (seconds @ 1.., 0) if seconds % 3600 == 0 => format!("{}h", seconds / 3600),
        (seconds, 0) => format!("{seconds}s"),
        _ => format!("{}ms", duration.as_millis()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_need_a_unit_and_a_sane_size() {
        assert_eq!(millis("1m 30s"), Ok(90_000));
        for text in ["60", "", "-1s", "1us", "soon"] {
            assert!(millis(text).is_err(), "{text}");
        }
        assert!(timeout("0s").is_err() && timeout("50days").is_err());
    }

    #[test]
    fn what_is_spelt_reads_back() {
        for ms in [0, 1, 1500, 60_000, 86_400_000] {
            assert_eq!(millis(&spell(Duration::from_millis(ms))), Ok(ms));
        }
    }
}
