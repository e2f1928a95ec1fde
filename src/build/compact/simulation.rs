//! Tests the policy of `levels` on indexes that are too large to build in a test. A segment is simulated by the primary
//! list of each of its rows.

use rand::{RngExt, SeedableRng};

use super::levels::{Source, Target, cut_by_blocks, cut_evenly, max_rows, plan};
use crate::quantize::Random;

/// The sizes of an index of 96 `f32` under a memory limit of 32 MiB.
const LISTS: usize = 4900;
const PLANNED_ROWS: usize = 13_600;
const FLUSH_ROWS: usize = 16_400;

#[derive(Default)]
struct Simulation {
    /// The sorted lists of each segment's rows, and whether it is an upper segment. Base segments are in order.
    segments: Vec<(Vec<u32>, bool)>,
    written: usize,
    /// The most rows that one compaction wrote.
    largest_compaction: usize,
    /// The most upper segments whose range of lists had one list.
    max_depth: usize,
}

impl Simulation {
    /// Grows an index of `rows` by half. The new rows are in the first `hot_lists`.
    fn run(rows: usize, hot_lists: usize) -> Self {
        let parts = cut_evenly(rows, rows.div_ceil(PLANNED_ROWS));
        let segments = parts.map(|part| (part.map(|row| (row * LISTS / rows) as u32).collect(), false)).collect();
        let (mut index, random) = (Self { segments, ..Self::default() }, &mut Random::seed_from_u64(1));
        for _ in 0..rows / 2 / FLUSH_ROWS {
            let mut delta: Vec<u32> = (0..FLUSH_ROWS).map(|_| random.random_range(0..hot_lists as u32)).collect();
            delta.sort_unstable();
            index.compact(delta);
        }
        let stored: usize = index.segments.iter().map(|segment| segment.0.len()).sum();
        assert_eq!(stored, rows + rows / 2 / FLUSH_ROWS * FLUSH_ROWS);
        index
    }

    fn compact(&mut self, delta: Vec<u32>) {
        let mut old = std::mem::take(&mut self.segments);
        old.push((delta, true));
        let describe = |(at, (lists, is_upper)): (usize, &(Vec<u32>, bool))| Source {
            lists: lists[0]..=lists[lists.len() - 1],
            live: lists.len() as u64,
            dead: 0,
            is_upper: *is_upper,
            must_rewrite: at == old.len() - 1,
        };
        let sources: Vec<Source> = old.iter().enumerate().map(describe).collect();
        let (mut owners, mut depths) = (vec![0; LISTS], vec![0; LISTS]);
        for (source, at) in sources.iter().zip(0..) {
            let lists = *source.lists.start() as usize..=*source.lists.end() as usize;
            match source.is_upper {
                false => owners[lists].fill(at),
                true if source.must_rewrite => {}
                true => depths[lists].iter_mut().for_each(|depth| *depth += 1),
            }
        }
        self.max_depth = depths.into_iter().fold(self.max_depth, usize::max);

        let targets = plan(&sources, &owners, PLANNED_ROWS as u64, (FLUSH_ROWS as u64, 0));
        let (mut merges, before) = (vec![Vec::new(); old.len()], self.written);
        for ((lists, _), target) in old.iter().zip(&targets) {
            match *target {
                Target::Keep => {}
                Target::Base => lists.iter().for_each(|&list| merges[owners[list as usize] as usize].push(list)),
                Target::Tier(number) => merges[number].extend(lists),
            }
        }
        for (((own, is_upper), target), mut rows) in old.into_iter().zip(targets).zip(merges) {
            if target == Target::Keep && rows.is_empty() {
                self.segments.push((own, is_upper));
                continue;
            }
            rows.extend(own.into_iter().filter(|_| !is_upper));
            rows.sort();
            let parts = match is_upper {
                true => cut_by_blocks(&rows, |&list| list, max_rows(PLANNED_ROWS)),
                false => cut_evenly(rows.len(), rows.len().div_ceil(max_rows(PLANNED_ROWS))).collect(),
            };
            self.segments.extend(parts.into_iter().map(|part| (rows[part].to_vec(), is_upper)));
            self.written += rows.len();
        }
        self.largest_compaction = self.largest_compaction.max(self.written - before);
    }
}

/// A row takes about 1.3 times its vector in the log and 1.6 times in a segment. So 7.9 writes to segments make a write
/// amplification of 14, and 11.6 one of 20.
#[test]
fn the_writes_for_each_row_grow_with_the_logarithm_of_the_index() {
    for (rows, hot_lists, max_writes) in [(600_000, LISTS, 7.9), (6_000_000, LISTS, 11.6), (3_000_000, 300, 11.6)] {
        let Simulation { written, largest_compaction, max_depth, segments } = Simulation::run(rows, hot_lists);
        let writes = written as f64 / (rows / 2 / FLUSH_ROWS * FLUSH_ROWS) as f64;
        let summary = format!(
            "{rows} rows: {writes:.1} writes a row, at most {largest_compaction} rows at once, depth {max_depth}, {} segments",
            segments.len()
        );
        println!("{summary}");
        assert!(writes <= max_writes && largest_compaction <= 24 * FLUSH_ROWS && max_depth <= 16, "{summary}");
    }
}
