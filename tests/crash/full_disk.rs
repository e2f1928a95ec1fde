//! Simulates a disk that fills up at each write, sync and rename, in turn. Reads must continue, and writes must fail
//! with `ENOSPC` until there is space again.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::SeqCst};

use insitu::Error;

use crate::script::*;
use crate::syscalls::{Call, watch};

#[test]
fn a_disk_that_fills_at_any_call_loses_nothing_and_recovers() {
    let start = tempfile::tempdir().unwrap();
    let (mut rows, mut failures) = (build(start.path(), 330), 0);
    for step in standard_steps() {
        let (before, after) = (image(start.path()), step.after(&rows));
        // Let 0, 1, 2, ... system calls succeed before the disk is full, until the step needs no more than that.
        for allowed_calls in 0.. {
            let (folder, calls_left) = (restore(&before), Arc::new(AtomicIsize::new(allowed_calls)));
            let (index, reader, calls) = (open(folder.path()), open(folder.path()), calls_left.clone());
            let hook_guard = watch(folder.path(), move |call, _| call == Call::Free || calls.fetch_sub(1, SeqCst) > 0);
            let outcome = step.run(&index);
            if calls_left.load(SeqCst) >= 0 {
                outcome.unwrap();
                break;
            }
            // A failure after the commit, such as in appending the log's closing empty frame, does not fail the write.
            let now = if outcome.is_ok() { &after } else { &rows };
            for error in outcome.err().into_iter().chain([Step::Delete(0..500).run(&index).unwrap_err()]) {
                assert!(matches!(error, Error::Io { .. }) && error.to_string().contains("No space"), "{error}");
                failures += 1;
            }
            for handle in [&index, &reader, &open(restore(&image(folder.path())).path())] {
                assert!(contents(handle) == *now, "{step:?} with room for {allowed_calls} calls");
            }
            drop(hook_guard);
            let last = Step::Upsert(900..902, 7);
            for step in [&step, &last, &Step::Compact] {
                step.run(&index).unwrap();
            }
            assert_no_stray_files(&index, folder.path());
            assert!(
                [&index, &reader, &open(folder.path())].iter().all(|handle| contents(handle) == last.after(&after))
            );
        }
        step.run(&open(start.path())).unwrap();
        rows = after;
    }
    assert!(failures > 100, "{failures}");
}

#[test]
fn the_compactor_tries_again_by_itself_once_there_is_room() {
    let folder = tempfile::tempdir().unwrap();
    let (rows, refused) = (build(folder.path(), 330), Arc::new(AtomicIsize::new(0)));
    let (index, count, step) = (open(folder.path()), refused.clone(), Step::Upsert(0..2000, 1));
    let _hook_guard = watch(folder.path(), move |call, path| {
        !(call == Call::Write && path.to_str().unwrap().contains("/segment-") && count.fetch_add(1, SeqCst) == 0)
    });
    step.run(&index).unwrap();
    let start = std::time::Instant::now();
    while index.info().delta > 0 {
        assert!(start.elapsed().as_secs() < 60);
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    assert!(refused.load(SeqCst) > 1 && contents(&index) == step.after(&rows));
}
