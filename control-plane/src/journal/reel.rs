//! Where a reel's records are, and when it begins a new file.

use super::{
    files::{Disk, FileId, Kind, Record, Span},
    records::{Hole, Mark, Policy, Reel, Segment},
};
use crate::base::Error;

/// Finding a message takes reading about this much.
pub(super) const MARK_BYTES: u64 = 64 << 10;

/// Retention drops whole files, so it is about this fine, in size and in age.
const FILES: u64 = 16;
const FILE_BYTES: (u64, u64) = (4 << 10, 32 << 20);

impl Reel {
    pub(super) fn file(&self, segment: &Segment) -> FileId {
        FileId { reel: self.id, start: segment.start }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.end - segment.start).sum()
    }

    /// All its records: each file, less any holes.
    pub(super) fn spans(&self) -> impl Iterator<Item = Span> {
        self.segments.iter().flat_map(|segment| self.spans_of(segment))
    }

    pub(super) fn spans_of(&self, segment: &Segment) -> impl Iterator<Item = Span> {
        let from = |offset| self.span_from(offset).filter(|span| span.to <= segment.end);
        std::iter::successors(from(segment.start), move |span| from(span.to))
    }

    pub(super) fn segment_at(&self, offset: u64) -> Option<&Segment> {
        let segment = self.segments.get(self.segments.partition_point(|s| s.end <= offset))?;
        (segment.start <= offset).then_some(segment)
    }

    pub(super) fn hole_at(&self, offset: u64) -> Option<&Hole> {
        let hole = self.holes.get(self.holes.partition_point(|hole| hole.to <= offset))?;
        (hole.from <= offset).then_some(hole)
    }

    /// From an offset to the end of its file, or to a hole. None if that record is not kept.
    pub(super) fn span_at(&self, offset: u64) -> Option<Span> {
        let segment = self.segment_at(offset)?;
        let next_hole = self.holes.get(self.holes.partition_point(|hole| hole.to <= offset));
        let to = next_hole.map_or(segment.end, |hole| hole.from.min(segment.end));
        (offset < to).then(|| Span { file: self.file(segment), from: offset, to })
    }

    /// As [`Self::span_at`], but from beyond any holes that are at the offset.
    pub(super) fn span_from(&self, mut offset: u64) -> Option<Span> {
        while let Some(hole) = self.hole_at(offset) {
            offset = hole.to;
        }
        self.span_at(offset)
    }

    /// The last mark that is `early`, or else the first. Earliness must end somewhere, for good.
    pub(super) fn last_mark(&self, early: impl Fn(&Mark) -> bool) -> Option<Mark> {
        let segments = self.segments.partition_point(|s| s.marks.first().is_some_and(&early));
        let marks = &self.segments.get(segments.saturating_sub(1))?.marks;
        marks.get(marks.partition_point(early).saturating_sub(1)).copied()
    }

    /// Gives the record its offset, and writes it. `last` is the class's last message before it.
    pub(super) fn append(
        &mut self,
        record: &mut Record,
        (last, now): (u64, u64),
        policy: &Policy,
        disk: &mut Disk,
    ) -> Result<(), Error> {
        let (end, most) = (self.end, (policy.max_bytes / FILES).clamp(FILE_BYTES.0, FILE_BYTES.1));
        let is_open = |segment: &Segment| {
            let began = segment.marks.first().map_or(0, |mark| mark.unix_ms);
            segment.end == end
                && end - segment.start < most
                && now - began <= policy.max_age_ms / FILES
        };
        if !self.segments.last().is_some_and(is_open) {
            self.segments.push(Segment { start: end, ..Segment::default() });
        }
        let at = self.segments.len() - 1;
        record.offset = end;
        disk.put(self.file(&self.segments[at]), record)?;
        let segment = &mut self.segments[at];
        if segment.marks.last().is_none_or(|mark| end - mark.offset >= MARK_BYTES) {
            segment.marks.push(Mark { offset: end, after: last, unix_ms: now });
        }
        segment.last_sequence =
            last.max(if record.kind == Kind::Message { record.sequence } else { 0 });
        (segment.last_unix_ms, segment.end, self.end) = (now, record.end(), record.end());
        Ok(())
    }

    /// Drops the files that are not wanted.
    pub(super) fn keep(&mut self, disk: &mut Disk, mut wanted: impl FnMut(&Segment) -> bool) {
        let reel = self.id;
        let gone = self.segments.extract_if(.., |segment| !wanted(segment));
        disk.dropped.extend(gone.map(|segment| FileId { reel, start: segment.start }));
        let holes = std::mem::take(&mut self.holes).into_iter();
        self.holes = holes.filter(|hole| self.segment_at(hole.from).is_some()).collect();
    }
}
