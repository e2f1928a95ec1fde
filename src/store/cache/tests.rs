use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use tempfile::NamedTempFile;

use super::reads::Reads;
use super::*;
use crate::error::{Error, Result};

const LEN: usize = (3 << 20) + 777;

fn byte_at(position: usize) -> u8 {
    (position % 251 + position / 4093) as u8
}

fn sample_file(cache: &Arc<Cache>) -> (NamedTempFile, DirectFile) {
    let stored = NamedTempFile::new().unwrap();
    std::fs::write(&stored, (0..LEN).map(byte_at).collect::<Vec<_>>()).unwrap();
    let file = DirectFile::new(File::open(&stored).unwrap(), stored.path(), LEN, cache.clone());
    (stored, file)
}

/// Reads `ranges`, checks their contents, and returns how many requests that took.
fn read(file: &DirectFile, ranges: &[Range<usize>], priority: Priority) -> Result<u64> {
    let extents: Vec<_> = ranges.iter().map(|bytes| Extent { file, bytes: bytes.clone(), priority }).collect();
    let before = file.cache().read_counts().0;
    let found = Extents::read(file.cache(), &extents)?;
    for (at, range) in ranges.iter().enumerate() {
        assert!(found.get(at).iter().copied().eq(range.clone().map(byte_at)), "{range:?}");
    }
    Ok(file.cache().read_counts().0 - before)
}

/// Ranges of 100 bytes, one in each second page of `pages`.
fn scattered(pages: Range<usize>) -> Vec<Range<usize>> {
    pages.step_by(2).map(|page| page * PAGE_BYTES + 1000..page * PAGE_BYTES + 1100).collect()
}

#[test]
fn ranges_that_overlap_or_end_with_the_file_are_read_at_any_cache_size() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    for (limit, io_uring) in [0, 5 << 20, 64 << 20].into_iter().flat_map(|limit| [(limit, true), (limit, false)]) {
        let (_stored, file) = sample_file(&Cache::with_reads(limit, Reads::new(io_uring)));
        for count in [0, 1, 2, 30, 400, 400] {
            let mut range = |at: usize| {
                let start = random.random_range(0..LEN);
                start..LEN.min(start + random.random_range(0..[2, 600, 20_000][at % 3]))
            };
            let ranges: Vec<_> = (0..count).map(&mut range).chain([LEN - 5..LEN, 9..9]).collect();
            read(&file, &ranges, if count % 4 == 0 { Priority::High } else { Priority::Low }).unwrap();
        }
    }
}

#[test]
fn pages_of_low_priority_get_only_the_room_that_is_left() {
    let cache = Cache::new(2 << 20);
    let (_stored, file) = sample_file(&cache);
    let (hot, all) = (scattered(0..100), scattered(100..760));
    assert_eq!(read(&file, &hot, Priority::High).unwrap(), 50);
    all.chunks(8).for_each(|some| _ = read(&file, some, Priority::Low).unwrap());
    let reserved = cache.reserve(1 << 20);
    all.chunks(8).for_each(|some| _ = read(&file, some, Priority::Low).unwrap());
    assert_eq!(read(&file, &hot, Priority::High).unwrap(), 0);
    assert!((6 << 18..=2 << 20).contains(&cache.used_bytes()), "{}", cache.used_bytes());
    drop((reserved, file));
    // Only a read buffer is left.
    assert_eq!(cache.used_bytes(), 64 * PAGE_BYTES as u64);
}

#[test]
fn a_truncated_or_unreadable_file_is_an_error_and_nothing_of_it_is_cached() {
    for io_uring in [true, false] {
        let cache = Cache::with_reads(64 << 20, Reads::new(io_uring));
        let ((stored, file), ranges) = (sample_file(&cache), scattered(0..100));
        let whole = std::fs::read(&stored).unwrap();
        for len in [0, 50 * PAGE_BYTES, 98 * PAGE_BYTES + 1050] {
            stored.as_file().set_len(len as u64).unwrap();
            assert!(matches!(read(&file, &ranges, Priority::High), Err(Error::Damaged { .. })), "{len}");
        }
        std::fs::write(&stored, whole).unwrap();
        assert_eq!(read(&file, &ranges, Priority::High).unwrap(), 50);

        let write_only = File::options().write(true).open(&stored).unwrap();
        let unreadable = DirectFile::new(write_only, stored.path(), LEN, cache);
        assert!(matches!(read(&unreadable, &ranges, Priority::High), Err(Error::Io { .. })));
    }
}
