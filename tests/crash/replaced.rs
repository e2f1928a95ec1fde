//! Replaces an index's folder with another index just before each write or sync system call, in turn. The new index
//! must never be changed, and no write to the old one may be acknowledged afterwards.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use insitu::{BuildOptions, Index, Vectors};

use crate::script::*;
use crate::syscalls::{Call, watch};

fn write_files(folder: &Path, image: &Image) {
    fs::create_dir_all(folder).unwrap();
    image.iter().for_each(|(name, bytes)| fs::write(folder.join(name), bytes).unwrap());
}

/// Moves `folder` aside, and puts a new directory with the files of `image` at its path.
fn swap_by_rename(folder: &Path, image: &Image) {
    fs::rename(folder, folder.with_extension("old")).unwrap();
    write_files(folder, image);
}

/// Keeps the directory, and replaces its files with those of `image`.
fn replace_contents(folder: &Path, image: &Image) {
    fs::read_dir(folder).unwrap().for_each(|entry| fs::remove_file(entry.unwrap().path()).unwrap());
    write_files(folder, image);
}

/// The files and rows of the replacement index. It is at generation 2, so its file names collide with those that the
/// first compaction of the old index writes.
fn other_index() -> (Image, Rows) {
    let folder = tempfile::tempdir().unwrap();
    let (rows, index, step) = (build(folder.path(), 30), open(folder.path()), Step::Upsert(20..50, 9));
    step.run(&index).and_then(|()| index.compact()).unwrap();
    (image(folder.path()), step.after(&rows))
}

#[test]
fn an_index_that_is_replaced_during_a_write_or_compaction_is_left_alone() {
    let (other, other_rows) = other_index();
    for replace in [swap_by_rename, replace_contents] {
        for step in [Step::Upsert(0..5, 1), Step::Compact] {
            for calls_before in 0.. {
                let (root, calls_left) = (tempfile::tempdir().unwrap(), Arc::new(AtomicIsize::new(calls_before)));
                let folder: PathBuf = root.path().join("index");
                build(&folder, 40);
                let index = open(&folder);
                Step::Delete(0..3).run(&index).unwrap();
                let hook_guard = watch(root.path(), {
                    let (folder, other, calls_left) = (folder.clone(), other.clone(), calls_left.clone());
                    move |call, _| {
                        // Renames and unlinks are skipped. The engine checks the folder just before each, but no system
                        // call makes the check and the change atomic.
                        if matches!(call, Call::Write | Call::Sync) && calls_left.fetch_sub(1, SeqCst) == 0 {
                            replace(&folder, &other);
                        }
                        true
                    }
                });
                let outcome = step.run(&index);
                drop(hook_guard);
                if calls_left.load(SeqCst) >= 0 {
                    assert!(outcome.is_ok() && calls_before >= 3);
                    break;
                }
                // A compaction acknowledges no write, so it may succeed if it had already committed.
                let outcome = if matches!(step, Step::Compact) { outcome.and(index.compact()) } else { outcome };
                let error = outcome.unwrap_err().to_string();
                assert!(error.contains("was replaced"), "{step:?} after {calls_before} calls: {error}");
                assert!(contents(&index) == other_rows && image(&folder) == other, "{step:?}, {calls_before} calls");
            }
        }
    }
}

#[test]
fn a_build_does_not_overwrite_an_index_that_took_its_target_meanwhile() {
    let (root, (other, _)) = (tempfile::tempdir().unwrap(), other_index());
    let (folder, calls_left) = (root.path().join("index"), AtomicIsize::new(0));
    build(&folder, 40);
    let _hook_guard = watch(root.path(), {
        let (folder, other) = (folder.clone(), other.clone());
        move |call, _| {
            if call == Call::Write && calls_left.fetch_sub(1, SeqCst) == 0 {
                swap_by_rename(&folder, &other);
            }
            true
        }
    });
    let built = Index::build(&folder, Vectors::new(&[1u8, 2], 1).unwrap(), &BuildOptions::default().overwrite(true));
    assert!(built.unwrap_err().to_string().contains("replaced") && image(&folder) == other);
}
