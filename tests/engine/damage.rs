//! Corruption of an index's files is reported as an error by open, search or `verify`, and never causes a crash.

use std::path::Path;

use insitu::{Error, Index, Mode, OpenOptions};
use rand::RngExt;

use crate::common::*;

/// Asserts that opening, searching or verifying the index at `path` fails. `what` describes the damage.
fn assert_detected(path: &Path, queries: &[f32], what: &str) {
    let outcome = Index::open_with(path, &OpenOptions::default().threads(1)).and_then(|index| {
        for options in [target(1.0), target(0.9).mode(Mode::Pq).probes(99), target(0.9).mode(Mode::Flat)] {
            index.search(&vectors(queries, 12), 10, &options)?;
        }
        index.verify()
    });
    assert!(matches!(outcome, Err(Error::Damaged { .. } | Error::Invalid(_))), "{what}: {outcome:?}");
}

#[test]
fn any_changed_cut_or_missing_file_is_noticed() {
    let base = clustered(600, 12, 5, 1.0, 1);
    let (folder, _) = built(&base, 12, &options().lists_per_vector(2));
    let (path, random) = (folder.path().join("index"), &mut random(1));
    // The log is skipped, because a torn end is not corruption. `tests/crash` covers it.
    for (name, original) in files(&path).into_iter().filter(|file| file.0 != "log-1") {
        let put = |bytes: &[u8], what: String| {
            std::fs::write(path.join(&name), bytes).unwrap();
            assert_detected(&path, &base[..5 * 12], &format!("{name} {what}"));
        };
        let ends = (0..70).chain(original.len() - 70..original.len());
        for at in ends.chain((0..250).map(|_| random.random_range(0..original.len()))).collect::<Vec<_>>() {
            let mut bytes = original.clone();
            bytes[at] ^= 1 << random.random_range(0..8);
            put(&bytes, format!("flipped at {at}"));
            bytes[at..].iter_mut().skip(1).take(300).for_each(|byte| *byte = 0xff);
            put(&bytes, format!("overwritten from {at}"));
        }
        for len in [0, 7, 19, 64, original.len() / 2, original.len() - 1] {
            put(&original[..len], format!("cut to {len}"));
        }
        std::fs::remove_file(path.join(&name)).unwrap();
        assert_detected(&path, &base[..12], &format!("{name} missing"));
        std::fs::write(path.join(&name), &original).unwrap();
    }
    Index::open(&path).unwrap().verify().unwrap();
    std::fs::write(path.join("log-1"), "").unwrap();
    assert_detected(&path, &base[..12], "the log emptied");
    std::fs::remove_file(path.join("log-1")).unwrap();
    assert_detected(&path, &base[..12], "the log missing");
}

#[test]
fn a_sound_file_of_another_index_is_noticed() {
    let [(first, _), (second, _)] = [1, 2].map(|seed| built(&clustered(30, 12, 2, 1.0, seed), 12, &options()));
    std::fs::copy(second.path().join("index/segment-1-0"), first.path().join("index/segment-1-0")).unwrap();
    assert!(Index::open(first.path().join("index")).unwrap_err().to_string().contains("another index"));
}

#[test]
fn a_newer_format_is_named_as_such() {
    let (folder, _) = built(&[1u8], 1, &options());
    let mut bytes = std::fs::read(folder.path().join("index/manifest")).unwrap();
    bytes[8] = 99;
    std::fs::write(folder.path().join("index/manifest"), bytes).unwrap();
    assert_refused(Index::open(folder.path().join("index")), "needs a newer insitu");
}
