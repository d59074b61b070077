//! The recent output of each class's processes. It outlives them, but not the node.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Mutex, PoisonError},
    time::SystemTime,
};

use trunkline_proto::v1::LogLine;

/// A longer line is cut short.
const LINE_BYTES_MAX: usize = 2 << 10;
/// Some two thousand ordinary lines. Past it, the class loses its oldest.
const CLASS_BYTES_MAX: usize = 384 << 10;
/// Past it, the class that holds most loses its oldest.
const TOTAL_BYTES_MAX: usize = 8 << 20;

pub(super) struct Logs {
    node: String,
    rings: Mutex<Rings>,
}

#[derive(Default)]
struct Rings {
    by_class: HashMap<String, Ring>,
    bytes: usize,
    sequence: u64,
}

#[derive(Default)]
struct Ring {
    lines: VecDeque<LogLine>,
    bytes: usize,
}

impl Logs {
    pub(super) fn new(node: String) -> Self {
        Self { node, rings: Mutex::default() }
    }

    pub(super) fn write(&self, class: &str, process: &str, text: &str) {
        let text = match text.floor_char_boundary(LINE_BYTES_MAX) {
            end if end < text.len() => format!("{}...", &text[..end]),
            _ => text.to_owned(),
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut rings = self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        // Following the clock keeps sequence numbers growing across restarts.
        rings.sequence = (rings.sequence + 1).max(now.as_micros() as u64);
        let line = LogLine {
            node: self.node.clone(),
            sequence: rings.sequence,
            unix_ms: now.as_millis() as u64,
            process: process.to_owned(),
            text,
        };
        rings.push(class, line);
    }

    pub(super) fn read(&self, class: &str, after: u64) -> Vec<LogLine> {
        let rings = self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        let Some(Ring { lines, .. }) = rings.by_class.get(class) else { return Vec::new() };
        // A position that is yet to come is from before a restart, under a clock that was ahead.
        let after = if after > rings.sequence { 0 } else { after };
        lines.range(lines.partition_point(|line| line.sequence <= after)..).cloned().collect()
    }
}

impl Rings {
    fn push(&mut self, class: &str, line: LogLine) {
        let ring = self.by_class.entry(class.to_owned()).or_default();
        ring.bytes += weight(&line);
        self.bytes += weight(&line);
        ring.lines.push_back(line);
        while ring.bytes > CLASS_BYTES_MAX {
            self.bytes -= ring.drop_oldest();
        }
        while self.bytes > TOTAL_BYTES_MAX
            && let Some(fullest) = self.by_class.values_mut().max_by_key(|ring| ring.bytes)
        {
            self.bytes -= fullest.drop_oldest();
            self.by_class.retain(|_, ring| !ring.lines.is_empty());
        }
    }
}

impl Ring {
    fn drop_oldest(&mut self) -> usize {
        let freed = self.lines.pop_front().map_or(0, |line| weight(&line));
        self.bytes -= freed;
        freed
    }
}

fn weight(line: &LogLine) -> usize {
    size_of::<LogLine>() + line.node.len() + line.process.len() + line.text.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_can_follow_one_class() {
        let logs = Logs::new("n1".into());
        for (class, text) in [("a", "one"), ("b", "other"), ("a", "two")] {
            logs.write(class, "", text);
        }
        let [one, two] = &logs.read("a", 0)[..] else { panic!("two lines were written") };
        assert_eq!((one.text.as_str(), two.text.as_str()), ("one", "two"));
        assert_eq!(logs.read("a", one.sequence), std::slice::from_ref(two));
        assert_eq!(logs.read("a", two.sequence), []);
    }

    #[test]
    fn floods_stay_within_the_limits_and_spare_a_quiet_class() {
        let logs = Logs::new("n1".into());
        logs.write("quiet", "", "kept");
        let long = "€".repeat(LINE_BYTES_MAX);
        let classes = Vec::from_iter((0..30).map(|number| format!("loud{number}")));
        for class in &classes {
            (0..250).for_each(|_| logs.write(class, "", &long));
        }
        let held = |class: &String| logs.read(class, 0).iter().map(weight).sum::<usize>();
        assert!(classes.iter().all(|class| (1..=CLASS_BYTES_MAX).contains(&held(class))));
        assert!(classes.iter().map(held).sum::<usize>() <= TOTAL_BYTES_MAX);
        assert!(logs.read("loud0", 0)[0].text.len() <= LINE_BYTES_MAX + "...".len());
        assert_eq!(logs.read("quiet", 0)[0].text, "kept");
    }
}
