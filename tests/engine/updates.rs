//! Upserts, deletes and compactions: which batches are refused, the single-writer lock, and what concurrent readers
//! see.

use std::collections::BTreeSet;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use insitu::{Dtype, Error, Index, Metric, Mode, OpenOptions, Source};

use crate::common::*;

#[test]
fn k_live_hits_are_found_behind_the_deleted_nearest() {
    let base = clustered(5000, 32, 5, 1.0, 1);
    let ((_folder, index), query) = (built(&base, 32, &options()), vectors(&base[..32], 32));
    let nearest = index.search(&query, 510, &target(1.0)).unwrap();
    let (deleted, next) = nearest.ids(0).split_at(500);
    assert_eq!(index.delete(deleted).unwrap(), 500);
    for mode in [Mode::Pq, Mode::Flat] {
        for options in [target(0.95).mode(mode).rerank(50), target(0.95).mode(mode).rerank(50).probes(1)] {
            let found = index.search(&query, 10, &options).unwrap();
            assert!(found.ids(0).len() == 10 && found.ids(0).iter().all(|id| !deleted.contains(id)));
        }
    }
    assert_eq!(index.search(&query, 10, &target(1.0)).unwrap().ids(0), next);
}

#[test]
fn very_few_vectors_reached_by_deleting_search_and_compact() {
    let base = clustered(1000, 24, 4, 1.0, 2);
    let ((_folder, index), queries) = (built(&base, 24, &options()), &base[900 * 24..903 * 24]);
    for rows in [256, 255, 100, 1, 0] {
        index.delete(&id_range(rows..1000)).unwrap();
        for _ in 0..2 {
            let found = index.search(&vectors(queries, 24), 300, &target(0.95)).unwrap();
            assert_exact(&found, &base[..rows * 24], queries, 24, Metric::L2, 300);
            index.compact().unwrap();
        }
        index.verify().unwrap();
    }
}

#[test]
fn a_bad_batch_is_refused_whole() {
    let folder = tempfile::tempdir().unwrap();
    let index = Index::create(folder.path(), 2, Dtype::F16, &options().metric(Metric::Cosine)).unwrap();
    let before = files(folder.path());
    for (ids, values, words) in [
        (&[1, 2][..], [1.0, 1.0, f32::NAN, 1.0], "row 1 holds NaN"),
        (&[1, 2], [1.0, 1.0, 1e5, 1.0], "row 1 holds an infinite value, or one too large for its type"),
        (&[1, 2], [0.0, 0.0, 1.0, 1.0], "row 0 is all zeros"),
        (&[1, 2], [1.0, 1.0, 1e-9, 0.0], "row 1 is all zeros"),
        (&[1, 1 << 63], [1.0; 4], "row 1 has id 9223372036854775808"),
        (&[1], [1.0; 4], "1 ids for 2 vectors"),
    ] {
        assert_refused(index.upsert(ids, &vectors(&values, 2)), words);
    }
    assert_refused(index.upsert(&[1], &vectors(&[1u8; 3], 3)), "dimension 3");
    assert!(index.is_empty() && files(folder.path()) == before);

    let (_folder, bytes) = built(&[1u8, 2], 2, &options());
    for value in [0.5f32, -1.0, 256.0] {
        assert_refused(bytes.upsert(&[5, 6], &vectors(&[1.0, 2.0, 3.0, value], 2)), "row 1 holds");
    }
}

#[test]
fn of_one_id_twice_in_a_batch_the_last_wins() {
    let (_folder, index) = built(&[0u8], 1, &options());
    let ids = [1 << 53, (1 << 53) + 1, i64::MAX as u64, 1 << 53];
    index.upsert(&ids, &vectors(&[1u8, 2, 3, 4], 1)).unwrap();
    assert_eq!((index.len(), index.get(&ids).unwrap().to_vec::<u8>().unwrap()), (4, vec![4, 2, 3, 4]));
    assert_eq!(index.delete(&[0, 0, 77]).unwrap(), 1);
}

#[test]
fn a_folder_has_one_writer_and_any_number_of_readers() {
    let (folder, first) = built(&[0u8], 1, &options());
    let path = folder.path().join("index");
    let (second, reader) =
        (Index::open(&path).unwrap(), Index::open_with(&path, &OpenOptions::default().read_only(true)).unwrap());
    first.upsert(&[1], &vectors(&[1u8], 1)).unwrap();
    assert_refused(second.delete(&[0]), "another writer");
    assert_refused(second.compact(), "another writer");
    assert_refused(Index::build(&path, vectors(&[0u8], 1), &options().overwrite(true)), "another writer");
    assert_refused(reader.delete(&[0]), "read-only");
    assert_eq!((second.len(), reader.len()), (2, 2));
    drop(first);
    assert_eq!((second.delete(&[1]).unwrap(), reader.len()), (1, 1));
}

#[test]
fn each_thread_reads_its_own_write_while_the_handle_becomes_the_writer() {
    let (folder, _) = built(&[0u8], 1, &options());
    for round in 1..=40u8 {
        let (index, start) = (Index::open(folder.path().join("index")).unwrap(), Barrier::new(6));
        std::thread::scope(|scope| {
            for id in 1..=6 {
                let (index, start) = (&index, &start);
                scope.spawn(move || {
                    start.wait();
                    index.upsert(&[id], &vectors(&[round], 1)).unwrap();
                    assert_eq!(index.get(&[id]).unwrap().to_vec::<u8>().unwrap(), [round]);
                });
            }
        });
    }
}

/// Every write sets the same 64 ids to one new vector, so a reader that saw a partial write would find two distances.
#[test]
fn searches_and_backups_see_whole_batches_while_writes_and_compactions_go_on() {
    let (folder, index) = built(&clustered(2000, 4, 3, 1.0, 3), 4, &options());
    let (follower, done) = (Index::open(folder.path().join("index")).unwrap(), AtomicBool::new(false));
    let write = |number: u32| index.upsert(&id_range(0..64), &vectors(&[1000.0 + number as f32; 64 * 4], 4)).unwrap();
    // The number of the write that `index` shows. Write n puts the 64 vectors at squared distance 4n² from the query.
    let visible_write = |index: &Index| {
        let found = index.search(&vectors(&[1000.0f32; 8], 4), 64, &target(1.0)).unwrap();
        let distances: BTreeSet<_> =
            [0, 1].iter().flat_map(|&query| found.distances(query)).map(|&d| d as u32).collect();
        assert!(distances.len() == 1 && found.ids(1) == id_range(0..64));
        (distances.first().unwrap() / 4).isqrt()
    };
    write(0);
    std::thread::scope(|scope| {
        for (name, reader) in [("own", &index), ("other", &follower)] {
            let (done, folder) = (&done, folder.path());
            scope.spawn(move || {
                for copy in (0..).take_while(|_| !done.load(SeqCst)).map(|at| folder.join(format!("{name}-{at}"))) {
                    let before = visible_write(reader);
                    reader.backup(&copy).unwrap();
                    assert!((before..=visible_write(reader)).contains(&visible_write(&Index::open(&copy).unwrap())));
                }
            });
        }
        let seen = (1..120).all(|number| {
            write(number);
            (number % 40 != 0 || index.compact().is_ok()) && visible_write(&follower) == number
        });
        done.store(true, SeqCst);
        assert!(seen && index.info().generation > 2);
    });
}

#[test]
fn writers_that_outrun_the_compactor_are_held_to_the_memory_limit() {
    let base = clustered(2000, 512, 10, 1.0, 4);
    let (_folder, index) = built(&base, 512, &options().memory(32 << 20));
    for _ in 0..12 {
        index.upsert(&id_range(0..2000), &vectors(&base, 512)).unwrap();
        assert!(index.info().delta * 512 * 4 < 16 << 20);
    }
    assert!(index.len() == 2000 && index.info().generation > 2);
}

#[test]
fn a_compaction_rewrites_only_dirty_segments_and_never_covers_up_damage() {
    let base = clustered(40_000, 100, 50, 1.0, 5);
    let (folder, index) = built(&base, 100, &options().memory(32 << 20));
    let path = folder.path().join("index");
    let segments = || files(&path).into_keys().filter(|name| name.starts_with("segment")).collect::<BTreeSet<_>>();
    let before = segments();
    index.upsert(&[7], &vectors(&base[700..800], 100)).unwrap();
    index.compact().unwrap();
    let fresh: Vec<_> = segments().difference(&before).cloned().collect();
    assert!(before.len() > 2 && segments().len() == before.len() && fresh.len() == 1, "{before:?} {fresh:?}");

    drop(index);
    let mut bytes = std::fs::read(path.join(&fresh[0])).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    std::fs::write(path.join(&fresh[0]), bytes).unwrap();
    let index = Index::open(&path).unwrap();
    index.delete(&[7]).unwrap();
    for outcome in
        [index.compact(), index.backup(folder.path().join("copy")), index.export(folder.path().join("a.npy")).map(drop)]
    {
        assert!(matches!(outcome, Err(Error::Damaged { .. })));
    }
    assert_eq!(files(folder.path()).len(), 1);
}

#[test]
fn every_export_builds_the_same_rows_again() {
    let values: Vec<f32> = (0..40 * 3).map(|at| at as f32).collect();
    let all = ["parquet", "npy", "fbin", "fvecs", "csv", "tsv", "jsonl"];
    for (dtype, own) in [(Dtype::U8, "bvecs"), (Dtype::I8, "i8bin"), (Dtype::F16, "f16bin"), (Dtype::F32, "ndjson")] {
        let folder = tempfile::tempdir().unwrap();
        let index = Index::create(folder.path().join("index"), 3, dtype, &options()).unwrap();
        let ids: Vec<u64> = (0..40).map(|at| (1 << 60) - 7 * at).collect();
        index.upsert(&ids[..30], &vectors(&values[..90], 3)).unwrap();
        index.compact().unwrap();
        index.upsert(&ids[20..], &vectors(&values[60..], 3)).unwrap();
        index.delete(&ids[..1]).unwrap();
        for extension in all.iter().chain([&own]) {
            let file = folder.path().join(format!("{extension}.{extension}"));
            let source = index.export(&file).unwrap().into_iter().fold(Source::file(&file), Source::ids_file);
            let again = Index::build(folder.path().join(extension), source, &options()).unwrap();
            assert!(again.len() == 39 && again.get(&ids[1..]).unwrap().to_vec::<f32>().unwrap() == values[3..]);
            assert!(again.info().dtype == dtype || !["parquet", "npy"].contains(extension));
        }
        assert_refused(
            index.export(folder.path().join(if dtype == Dtype::U8 { "a.i8bin" } else { "a.u8bin" })),
            "would change",
        );
    }
}
