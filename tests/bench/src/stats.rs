//! Percentiles, and the summary of a row's runs.

use serde::Serialize;

/// The smallest value that at least `share` of the values do not exceed; NaN if there are none.
pub(crate) fn percentile(values: &[f64], share: f64) -> f64 {
    let rank = (share * values.len() as f64).ceil() as usize;
    sorted(values).get(rank.max(1) - 1).copied().unwrap_or(f64::NAN)
}

fn sorted(values: &[f64]) -> Vec<f64> {
    let mut values = values.to_vec();
    values.sort_unstable_by(f64::total_cmp);
    values
}

/// One quantity over several runs.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub(crate) struct Figure {
    pub(crate) median: f64,
    pub(crate) min: f64,
    pub(crate) max: f64,
}

impl Figure {
    /// Summarises runs, of which there is at least one.
    pub(crate) fn of(runs: &[f64]) -> Self {
        let (runs, last) = (sorted(runs), runs.len() - 1);
        let median = runs[last / 2].midpoint(runs[last.div_ceil(2)]);
        Self { median, min: runs[0], max: runs[last] }
    }

    /// Divides within each round, so that a slow spell of the machine cancels out.
    pub(crate) fn ratio(above: &[f64], below: &[f64]) -> Self {
        Self::of(&above.iter().zip(below).map(|(above, below)| above / below).collect::<Vec<_>>())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_one_of_the_values() {
        let values: Vec<f64> = (1..=200).rev().map(f64::from).collect();
        let found = [0.0, 0.5, 0.99, 1.0].map(|share| percentile(&values, share));
        assert_eq!(found, [1.0, 100.0, 198.0, 200.0]);
        assert!(percentile(&[], 0.5).is_nan());
    }

    #[test]
    fn the_median_of_an_even_number_lies_between_two() {
        assert_eq!(Figure::of(&[9.0, 1.0, 2.0]), Figure { median: 2.0, min: 1.0, max: 9.0 });
        assert_eq!(Figure::of(&[9.0, 1.0, 2.0, 4.0]).median, 3.0);
        assert_eq!(Figure::of(&[7.0]).median, 7.0);
    }

    #[test]
    fn ratios_are_taken_within_rounds() {
        // The ratio of the medians would be 1.
        let ratio = Figure::ratio(&[2.0, 4.0, 8.0], &[1.0, 8.0, 4.0]);
        assert_eq!(ratio, Figure { median: 2.0, min: 0.5, max: 2.0 });
    }
}
