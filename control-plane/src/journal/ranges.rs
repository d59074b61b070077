//! Sets of sequence numbers, as ranges: by its first, one past the last of each.

use std::{collections::BTreeMap, ops::Range};

pub(super) type Ranges = BTreeMap<u64, u64>;

/// The first in the set, from a number on.
pub(super) fn next(set: &Ranges, from: u64) -> Option<u64> {
    let around = set.range(..=from).next_back().filter(|(_, end)| from < **end);
    around.map(|_| from).or_else(|| Some(*set.range(from..).next()?.0))
}

pub(super) fn count(set: &Ranges) -> u64 {
    set.iter().map(|(first, past)| past - first).sum()
}

/// Takes a range out of the set, and gives the parts of it that were there.
pub(super) fn take(set: &mut Ranges, &Range { start, end }: &Range<u64>) -> Vec<Range<u64>> {
    let mut taken = Vec::new();
    while let Some((&first, &past)) =
        set.range(..end).next_back().filter(|(_, past)| start < end && **past > start)
    {
        set.remove(&first);
        taken.push(first.max(start)..past.min(end));
        set.extend([(first, start), (end, past)].into_iter().filter(|(a, b)| a < b));
    }
    taken
}

/// Such as "message 4", or "messages 4, 7 to 9". Of many ranges it names the first few.
pub(super) fn in_words(ranges: impl IntoIterator<Item = Range<u64>>) -> String {
    const NAMED: usize = 8;
    let ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
    let name = |range: &Range<u64>| match range.end - 1 {
        last if last == range.start => last.to_string(),
        last => format!("{} to {last}", range.start),
    };
    let names: Vec<_> = ranges.iter().take(NAMED).map(name).collect();
    let is_one = matches!(&ranges[..], [only] if only.end - only.start == 1);
    let more = if ranges.len() > NAMED { " and more" } else { "" };
    format!("message{} {}{more}", if is_one { "" } else { "s" }, names.join(", "))
}
