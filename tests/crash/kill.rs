//! Kills a real writer process with SIGKILL at random moments, and compares the index with a model after each kill.
//! `CRASH_ROUNDS` sets the number of kills. The writer is this test binary, started again with `CRASH_WRITER_FROM` set.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rand::RngExt;

use crate::script::*;

/// The `number`-th write, which depends only on `number` so that both processes can compute it. The sequence writes
/// enough to trigger compactions, and now and then a retrain.
fn step(number: u64) -> Step {
    let random = &mut random(number);
    let (first, count) = (random.random_range(0..4000), 1 << random.random_range(0..9));
    match random.random_range(0..10) {
        0..6 => Step::Upsert(first..first + count, number),
        6 | 7 => Step::SetAttributes(first..first + count, number),
        8 => Step::DeleteGroup(first..first + count, random.random_range(0..4)),
        _ => Step::Delete(first..first + count),
    }
}

/// The child process: applies the writes from number `first` on, and prints a line after each is acknowledged.
fn write_until_killed(folder: &Path, first: u64) {
    let index = open(folder);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..first % 3).for_each(|_| index.compact().unwrap()));
        for number in first.. {
            step(number).run(&index).unwrap();
            println!("\nacknowledged {number}");
        }
    });
}

#[test]
fn a_killed_writer_loses_no_acknowledged_write() {
    if let Ok(first) = std::env::var("CRASH_WRITER_FROM") {
        return write_until_killed(&std::env::current_dir().unwrap(), first.parse().unwrap());
    }
    let rounds = std::env::var("CRASH_ROUNDS").map_or(30, |rounds| rounds.parse().unwrap());
    let (folder, random) = (tempfile::tempdir().unwrap(), &mut random(0));
    let (mut rows, mut next) = (build(folder.path(), 2000), 0);
    let (follower, mut unacknowledged, mut leftovers) = (open(folder.path()), 0, 0);
    for round in 0..rounds {
        let mut writer = Command::new(std::env::current_exe().unwrap())
            .args(["--exact", "kill::a_killed_writer_loses_no_acknowledged_write", "--nocapture"])
            .env("CRASH_WRITER_FROM", next.to_string())
            .current_dir(folder.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(writer.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut acknowledged = lines.filter(|line| line.starts_with("acknowledged"));
        // Some rounds kill the writer before its first write. Every tenth waits until a compaction has committed.
        let (mut count, generation) =
            (acknowledged.by_ref().take(random.random_range(0..12)).count(), follower.info().generation);
        while round % 10 == 9 && follower.info().generation == generation {
            count += acknowledged.next().map(|_| 1).unwrap();
        }
        std::thread::sleep(Duration::from_micros(random.random_range(0..20_000)));
        writer.kill().unwrap();
        assert_eq!(writer.wait().unwrap().code(), None, "the writer ended by itself");
        for _ in 0..count + acknowledged.count() {
            (rows, next) = (step(next).after(&rows), next + 1);
        }

        let files = image(folder.path()).len();
        let index = open(folder.path());
        let found = contents(&index);
        // The write that was in flight may have become durable without being acknowledged.
        if found != rows {
            (rows, next, unacknowledged) = (step(next).after(&rows), next + 1, unacknowledged + 1);
        }
        assert!(found == rows && contents(&follower) == rows, "round {round}, before write {next}");
        leftovers += usize::from(image(folder.path()).len() < files);
        assert_no_stray_files(&index, folder.path());
        index.verify().unwrap();
    }
    let compactions = follower.info().generation - 1;
    println!("{rounds} kills, {next} writes, {compactions} compactions");
    println!("{unacknowledged} kills left a whole write unacknowledged, and {leftovers} the files of a compaction");
    assert!(next > rounds && compactions >= rounds / 10);
}
