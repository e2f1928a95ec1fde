//! Builds are deterministic and atomic: one that fails or is interrupted leaves the folder as it was.

use std::sync::atomic::{AtomicUsize, Ordering};

use insitu::{Effort, Error, Index, Mode, Source};

use crate::common::*;

#[test]
fn the_same_seed_gives_the_same_files_on_any_number_of_threads() {
    let base = clustered(30_000, 70, 50, 1.0, 1);
    let build = |seed, threads| {
        files(&built(&base, 70, &options().seed(seed).threads(threads).memory(32 << 20)).0.path().join("index"))
    };
    let first = build(5, 1);
    assert!(first.len() > 4 && first == build(5, 3) && first != build(6, 3));
}

#[test]
fn a_file_gives_the_same_index_as_its_vectors() {
    let base = clustered(3000, 20, 10, 1.0, 2);
    let (folder, _index) = built(&base, 20, &options());
    write_fbin(&folder.path().join("base.fbin"), &base, 20);
    let lines: Vec<String> =
        base.chunks(20).map(|row| row.iter().map(f32::to_string).collect::<Vec<_>>().join(",")).collect();
    std::fs::write(folder.path().join("base.csv"), lines.join("\n")).unwrap();
    for name in ["base.fbin", "base.csv"] {
        let path = folder.path().join(name).with_added_extension("index");
        Index::build(&path, Source::file(folder.path().join(name)), &options()).unwrap();
        assert!(files(&path) == files(&folder.path().join("index")), "{name}");
    }
}

#[test]
fn the_quick_efforts_come_near_the_exact_one() {
    let all = clustered(21_000, 24, 40, 1.0, 3);
    let (queries, base) = (vectors(&all[..1000 * 24], 24), &all[1000 * 24..]);
    let [full, fast, ultra] = [Effort::Full, Effort::Fast, Effort::UltraFast].map(|effort| {
        let (_folder, index) = built(base, 24, &options().lists(1000).effort(effort));
        let found = index.search(&queries, 10, &target(0.9).mode(Mode::Flat).probes(12)).unwrap();
        recall(&found, &index.search(&queries, 10, &target(1.0)).unwrap(), 10)
    });
    assert!(full < 0.99 && fast >= full - 0.015 && ultra >= full - 0.05, "{full} {fast} {ultra}");
}

#[test]
fn an_existing_index_is_replaced_only_on_request_and_only_by_a_whole_one() {
    let (old, new) = (clustered(500, 8, 3, 1.0, 4), clustered(60_000, 8, 3, 1.0, 5));
    let (folder, index) = built(&old, 8, &options());
    let path = folder.path().join("index");
    let mut before = files(&path);
    assert_refused(Index::build(&path, vectors(&new, 8), &options()), "--overwrite");
    assert!(files(&path) == before);
    before.insert("write.lock".into(), Vec::new());
    assert_refused(Index::build(&path, vectors(&[f32::NAN], 1), &options().overwrite(true)), "NaN");
    let stopped = Index::build(&path, vectors(&new, 8), &options().overwrite(true).interrupt(|| true));
    assert!(matches!(stopped, Err(Error::Interrupted)));
    assert!(files(&path) == before);

    assert_eq!(Index::build(&path, vectors(&new, 8), &options().overwrite(true)).unwrap().len(), 60_000);
    assert_eq!(
        files(&path).into_keys().collect::<Vec<_>>(),
        ["log-2", "manifest", "model-2", "segment-2-0", "write.lock"]
    );
    // A handle that was opened on the old index now reads the new one, but may not write to it.
    assert_eq!(index.search(&vectors(&new[8..16], 8), 1, &target(1.0)).unwrap().ids(0), [1]);
    assert_refused(index.tune(&vectors(&old, 8)), "replaced");
}

#[test]
fn an_interrupted_build_leaves_nothing() {
    static POLLS: AtomicUsize = AtomicUsize::new(0);
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(200_000, 64, 50, 1.0, 6));
    let options = options().effort(Effort::Full).interrupt(|| POLLS.fetch_add(1, Ordering::Relaxed) > 2);
    assert!(matches!(Index::build(folder.path().join("index"), vectors(&base, 64), &options), Err(Error::Interrupted)));
    assert!(files(folder.path()).is_empty());
}

#[test]
fn only_an_empty_folder_or_an_index_is_built_into() {
    let (folder, base) = (tempfile::tempdir().unwrap(), [1.0f32, 2.0]);
    std::fs::write(folder.path().join("notes.txt"), "mine").unwrap();
    assert_refused(Index::build(folder.path(), vectors(&base, 1), &options().overwrite(true)), "other files");
    assert_refused(Index::build(folder.path().join("notes.txt"), vectors(&base, 1), &options()), "is a file");
    assert_refused(Index::open(folder.path()), "not an index");
    std::fs::rename(folder.path().join("notes.txt"), folder.path().join("manifest")).unwrap();
    std::fs::write(folder.path().join("model-1"), "mine too").unwrap();
    assert_refused(Index::build(folder.path(), vectors(&base, 1), &options().overwrite(true)), "other files");
    ["manifest", "model-1"].iter().for_each(|name| std::fs::remove_file(folder.path().join(name)).unwrap());
    assert_eq!(Index::build(folder.path(), vectors(&base, 1), &options()).unwrap().len(), 2);
    assert_eq!(files(folder.path()).len(), 4);
}

#[test]
fn options_that_cannot_work_are_refused() {
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(20_000, 128, 2, 1.0, 7));
    for (options, words) in [
        (options().lists(0), "lists is 0"),
        (options().code_bytes(129), "from 1 to 128"),
        (options().lists_per_vector(5), "from 1 to 4"),
        (options().memory(1000), "at least 32MiB"),
        (options().memory(32 << 20).lists(20_000), "need a memory limit of"),
        (options().threads(0), "threads is 0"),
    ] {
        assert_refused(Index::build(folder.path().join("index"), vectors(&base, 128), &options), words);
    }
    assert!(files(folder.path()).is_empty());
}
