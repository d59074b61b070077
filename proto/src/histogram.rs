//! Lengths of time, counted in buckets that double.

use crate::v1::Histogram;

/// The first bucket ends at 2^5 microseconds, and the last but one at 2^26, which is 67 seconds.
const FIRST_BITS: u32 = 5;
const BUCKETS: usize = 23;

impl Histogram {
    #[inline]
    pub fn observe(&mut self, micros: u64) {
        if self.counts.is_empty() {
            self.counts.resize(BUCKETS, 0);
        }
        let bits = u64::BITS - micros.saturating_sub(1).leading_zeros();
        self.counts[(bits.saturating_sub(FIRST_BITS) as usize).min(BUCKETS - 1)] += 1;
        self.sum_us = self.sum_us.wrapping_add(micros);
    }

    /// Where each bucket but the last ends, in microseconds.
    pub fn bounds() -> impl Iterator<Item = u64> {
        (0..BUCKETS as u32 - 1).map(|bucket| 1 << (FIRST_BITS + bucket))
    }

    /// Adds what `now` has counted since `before`.
    pub fn add_since(&mut self, now: &Self, before: &Self) {
        self.counts.resize(BUCKETS, 0);
        for (bucket, (sum, count)) in self.counts.iter_mut().zip(&now.counts).enumerate() {
            *sum += count.saturating_sub(before.counts.get(bucket).copied().unwrap_or(0));
        }
        self.sum_us += now.sum_us.saturating_sub(before.sum_us);
    }

    /// An estimate, in microseconds, of the time that this share did not exceed.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let (mut rank, mut lower) = (share * self.counts.iter().sum::<u64>() as f64, 0.0);
        for (&count, upper) in self.counts.iter().zip(Self::bounds()) {
            if count > 0 && rank <= count as f64 {
                return Some(lower + (upper as f64 - lower) * rank / count as f64);
            }
            (rank, lower) = (rank - count as f64, upper as f64);
        }
        (rank > 0.0).then_some(lower)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_counts_in_the_first_bucket_that_holds_it() {
        let mut times = Histogram::default();
        assert_eq!(times.quantile(0.5), None);
        [0, 32, 33, 64, 65, u64::MAX].into_iter().for_each(|micros| times.observe(micros));
        assert_eq!((&times.counts[..3], times.counts[BUCKETS - 1]), (&[2, 2, 1][..], 1));
        assert_eq!([times.quantile(0.5), times.quantile(1.0)], [Some(48.0), Some(67_108_864.0)]);
    }
}
