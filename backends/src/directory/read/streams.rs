//! Recognising sequential readers, and choosing how far to read ahead of each.
//!
//! A backend sees only its own column of what a reader wants, in requests of any size that may overtake
//! each other. So a *stream* is any series of reads that lie near each other and skip little. Its window is
//! twice what it has read so far, up to its share of a budget.

use std::ops::Range;

use crate::{PAGE_BYTES, Shape};

const MAX_STREAMS: usize = 64;
/// A read belongs to a stream if it starts within this much of the stream's end.
const NEAR_BYTES: u64 = 1 << 20;
/// Nothing is read ahead of a stream until it has read this much, so that random reads cost no more.
const PROVEN_BYTES: u64 = 128 << 10;
/// The same for a stream that skips most of what it passes, and so looks more like random reads.
const SPARSE_PROVEN_BYTES: u64 = 384 << 10;
/// Long enough that a disk which serves several streams spends little of its time on seeks between them.
const WINDOW_BYTES: u64 = 8 << 20;
/// The most that a stream has the disk working on, its own read included, while other reads come between.
/// Those would otherwise wait until the disk has read a whole window.
const SHARED_WINDOW_BYTES: u64 = 2 << 20;
/// How many reads of streams in a row show that the others have ended.
const UNDISTURBED_READS: u32 = 32;
/// The most that is read ahead of all streams together.
const BUDGET_BYTES: u64 = 64 << 20;
/// A stream that has read this much is taken for bulk data, which is not read again soon.
const BULK_BYTES: u64 = 4 << 20;

struct Stream {
    /// The stripe after the last that it has read.
    end: u64,
    /// What it has read, less a quarter of the distance that it has moved. A reader of repair shares
    /// skips half, and still gains.
    dense_bytes: u64,
    /// The same, less only a sixteenth of what it has moved forward. A degraded read takes about an eighth
    /// from a backend that it needs only for the ends of its requests.
    sparse_bytes: u64,
    /// Whether it has read parity since its window last moved.
    wants_parity: bool,
    /// The groups that have been read ahead, or read, and not dropped from the host's cache.
    cached: Range<u64>,
}

/// What to do about the host's cache after a read, in group numbers.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Moves {
    pub prefetch: Range<u64>,
    pub with_parity: bool,
    pub evict: Range<u64>,
}

pub(super) struct Streams {
    block_bytes: u64,
    group_stripes: u64,
    /// The one that was read longest ago comes first.
    streams: Vec<Stream>,
    /// Counts down from `UNDISTURBED_READS`, after the last read that belonged to no stream.
    disturbance: u32,
}

impl Stream {
    fn is_proven(&self) -> bool {
        self.dense_bytes >= PROVEN_BYTES || self.sparse_bytes >= SPARSE_PROVEN_BYTES
    }

    /// Counts a read of `bytes` that ends at stripe `end`.
    fn advance(&mut self, end: u64, bytes: u64, block_bytes: u64) {
        let moved_bytes = end.abs_diff(self.end).saturating_mul(block_bytes);
        let gain = |sum: u64, part| {
            (sum + bytes)
                .saturating_sub(moved_bytes / part)
                .min(WINDOW_BYTES)
        };
        self.dense_bytes = gain(self.dense_bytes, 4);
        self.sparse_bytes = gain(self.sparse_bytes, if end > self.end { 16 } else { 4 });
        self.end = self.end.max(end);
    }
}

impl Streams {
    pub fn new(shape: &Shape) -> Streams {
        Streams {
            block_bytes: shape.block_bytes.into(),
            group_stripes: shape.group_stripes.into(),
            streams: Vec::new(),
            disturbance: 0,
        }
    }

    /// Notes a read of `pages` among `stripes`.
    pub fn note(&mut self, stripes: Range<u64>, pages: u64, has_parity: bool) -> Moves {
        let mut stream = self.take_nearest(stripes.start);
        stream.wants_parity |= has_parity;
        stream.advance(stripes.end, pages * PAGE_BYTES as u64, self.block_bytes);
        let mut moves = Moves::default();
        if stream.is_proven() {
            self.disturbance = self.disturbance.saturating_sub(1);
            moves = self.slide(&mut stream, stripes.end - stripes.start);
        } else if self.streams.iter().any(Stream::is_proven) {
            self.disturbance = UNDISTURBED_READS;
        }
        self.streams.push(stream);
        moves
    }

    /// The stream that a read from `stripe` on continues, or a new one.
    fn take_nearest(&mut self, stripe: u64) -> Stream {
        let near_stripes = NEAR_BYTES.div_ceil(self.block_bytes);
        let distances = self.streams.iter().map(|own| own.end.abs_diff(stripe));
        let nearest = distances.zip(0..).min();
        if let Some((_, place)) = nearest.filter(|(distance, _)| *distance <= near_stripes) {
            return self.streams.remove(place);
        }
        if self.streams.len() == MAX_STREAMS {
            // Random reads push out each other first, but streams that have ended must go too.
            let older = &self.streams[..MAX_STREAMS * 3 / 4];
            let unproven = older.iter().position(|own| !own.is_proven());
            self.streams.remove(unproven.unwrap_or(0));
        }
        let group = stripe / self.group_stripes;
        Stream {
            end: stripe,
            dense_bytes: 0,
            sparse_bytes: 0,
            wants_parity: false,
            cached: group..group,
        }
    }

    /// Refills the window once half of it is used, so that the disk gets long runs.
    fn slide(&self, stream: &mut Stream, read_stripes: u64) -> Moves {
        let groups = |bytes: u64| bytes.div_ceil(self.block_bytes * self.group_stripes);
        let others = self.streams.iter().filter(|own| own.is_proven()).count() as u64;
        let window_bytes = (2 * stream.sparse_bytes).min(match self.disturbance {
            0 => WINDOW_BYTES,
            _ => SHARED_WINDOW_BYTES.saturating_sub(read_stripes.saturating_mul(self.block_bytes)),
        });
        let window = groups(window_bytes.min(BUDGET_BYTES / (others + 1)));
        let (reached, cached) = ((stream.end - 1) / self.group_stripes, &mut stream.cached);
        let mut moves = Moves::default();
        if cached.end > reached + window.div_ceil(2) {
            return moves;
        }
        moves.prefetch = cached.end.max(reached)..reached + 1 + window;
        cached.end = moves.prefetch.end;
        moves.with_parity = std::mem::take(&mut stream.wants_parity);
        if stream.sparse_bytes >= BULK_BYTES {
            let behind = reached.saturating_sub(groups(NEAR_BYTES) + 1);
            moves.evict = cached.start..behind.max(cached.start);
            cached.start = moves.evict.end;
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// With blocks of 8 pages and groups of 16 stripes, as at 4+2.
    fn streams() -> Streams {
        Streams {
            block_bytes: 32 << 10,
            group_stripes: 16,
            streams: Vec::new(),
            disturbance: 0,
        }
    }

    fn groups_of(moves: &[Moves], part: fn(&Moves) -> &Range<u64>) -> Vec<u64> {
        moves.iter().flat_map(|own| part(own).clone()).collect()
    }

    #[test]
    fn each_group_is_fetched_once_before_its_turn_whatever_the_size_of_the_reads() {
        for (stripes, pages, repeats) in [(1, 1, 8), (1, 8, 1), (5, 40, 1), (43, 43 * 4, 1)] {
            let (mut streams, mut moves) = (streams(), Vec::new());
            for first in (0..3200).step_by(stripes) {
                let (end, fetched) = (first + stripes as u64, groups_of(&moves, |m| &m.prefetch));
                assert!(first < 64 || fetched.contains(&((end - 1) / 16)), "{first}");
                assert!(fetched.last() <= Some(&(first / 16 + 17)));
                moves.extend((0..repeats).map(|_| streams.note(first..end, pages, false)));
                assert!(groups_of(&moves, |m| &m.evict).last() < Some(&(end / 16)));
            }
            assert!(groups_of(&moves, |m| &m.prefetch).is_sorted_by(|a, b| a + 1 == *b));
            let evicted = groups_of(&moves, |m| &m.evict);
            assert!(evicted.len() > 180 && evicted.iter().copied().eq(0..evicted.len() as u64));
        }
    }

    #[test]
    fn a_sparse_stream_is_read_ahead_and_small_reads_between_narrow_its_window() {
        let mut streams = streams();
        let mut reach = |first: u64, is_disturbed: bool| {
            let read = |stripe: u64| {
                if is_disturbed {
                    streams.note(stripe << 20..(stripe << 20) + 1, 1, false);
                }
                let moves = streams.note(stripe..stripe + 1, 5, false);
                moves.prefetch.end.saturating_sub(stripe / 16)
            };
            (first..first + 5000).step_by(5).map(read).max()
        };
        assert_eq!(reach(0, false), Some(17));
        assert_eq!(reach(5000, true), Some(5));
    }

    #[test]
    fn random_reads_fetch_next_to_nothing() {
        for pages in [1, 8] {
            let (mut streams, mut rng) = (streams(), fastrand::Rng::with_seed(1));
            let stripes = std::iter::repeat_with(|| rng.u64(..5000)).take(10_000);
            let moves = Vec::from_iter(stripes.map(|own| streams.note(own..own + 1, pages, false)));
            let fetched_pages = groups_of(&moves, |m| &m.prefetch).len() as u64 * 128;
            assert!(fetched_pages <= 100 * pages, "{fetched_pages}");
        }
    }

    #[test]
    fn many_streams_among_random_reads_keep_their_windows_and_share_the_budget() {
        let (mut streams, mut rng) = (streams(), fastrand::Rng::with_seed(1));
        let mut fetched = [0; 32];
        for step in 0..400 {
            for (number, fetched) in (0..).zip(&mut fetched) {
                let (stripe, other) = (number * 100_000 + step, rng.u64(1 << 30..1 << 40));
                *fetched = streams
                    .note(stripe..stripe + 1, 8, false)
                    .prefetch
                    .end
                    .max(*fetched);
                assert!(step < 16 || (1..=5).contains(&(*fetched - stripe / 16)));
                if number % 2 == 0 {
                    streams.note(other..other + 1, 1, false);
                }
            }
        }
    }
}
