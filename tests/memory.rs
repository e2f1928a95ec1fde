//! A build allocates no more than its memory limit, however large its attributes are. The counting allocator covers the
//! whole process, so this test binary has a single test.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use insitu::{Attributes, BuildOptions, Index, Source, Vectors};

const LIMIT: usize = 32 << 20;

static ALLOCATED: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

/// The system's allocator, with counts of the current and the peak bytes allocated.
struct CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        PEAK.fetch_max(ALLOCATED.fetch_add(layout.size(), SeqCst) + layout.size(), SeqCst);
        // SAFETY: the caller's promises are those that the system's allocator needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        ALLOCATED.fetch_sub(layout.size(), SeqCst);
        // SAFETY: `memory` came from `alloc` above, with this layout.
        unsafe { System.dealloc(memory, layout) }
    }
}

/// Runs `work`, and asserts that its peak allocation, above what was allocated before it, is at most `LIMIT` bytes.
#[track_caller]
fn assert_within_limit<T>(work: impl FnOnce() -> insitu::Result<T>) -> T {
    let before = ALLOCATED.load(SeqCst);
    PEAK.store(before, SeqCst);
    let (done, peak) = (work().unwrap(), PEAK.load(SeqCst) - before);
    assert!(peak <= LIMIT, "{} MiB were allocated", peak >> 20);
    done
}

#[test]
fn attributes_are_read_and_indexed_within_the_memory_limit() {
    let (folder, options) = (tempfile::tempdir().unwrap(), BuildOptions::default().memory(LIMIT as u64).threads(2));
    let count = |index: &Index, filter: String| index.count(&filter.parse().unwrap()).unwrap();

    // Many attribute values: 48 MB of tags to sort for the attribute index, in a build and again in a compaction.
    let tag = |number: usize| format!("{number:0>120}");
    let kinds: Vec<_> =
        (0..50).map(|kind| Attributes::default().with("tags", Vec::from_iter((kind..kind + 200).map(tag)))).collect();
    let rows: Vec<Attributes> = kinds.iter().cycle().take(2000).cloned().collect();
    let values: Vec<f32> = (0..2000).map(|row| row as f32).collect();
    let source = Source::from(Vectors::new(&values, 1).unwrap()).attributes(&rows);
    let index = assert_within_limit(|| Index::build(folder.path().join("many"), source, &options));
    index.delete(&[0]).unwrap();
    assert_within_limit(|| index.compact());
    for (number, wanted) in [(0, 39), (9, 399), (100, 1999), (248, 40), (249, 0)] {
        assert_eq!(count(&index, format!(r#"{{"tags": "{}"}}"#, tag(number))), wanted);
    }
    assert!(index.attributes(&[1999]).unwrap() == rows[1999..] && index.verify().is_ok());

    // Large rows: 45 MB in fewer rows than are usually read at once.
    let (path, text) = (folder.path().join("large.jsonl"), "x".repeat(900_000));
    let mut file = BufWriter::new(std::fs::File::create(&path).unwrap());
    (0..50).for_each(|row| writeln!(file, r#"{{"vector": [{row}, 1], "n": {row}, "text": "{text}"}}"#).unwrap());
    file.flush().unwrap();
    let index = assert_within_limit(|| Index::build(folder.path().join("large"), Source::file(&path), &options));
    assert_eq!(count(&index, r#"{"n": {"$gte": 40}, "text": {"$gt": "x"}}"#.into()), 10);
}
