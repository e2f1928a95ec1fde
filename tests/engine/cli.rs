//! End-to-end tests that run the `insitu` binary as a user would.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::common::*;

const INSITU: &str = env!("CARGO_BIN_EXE_insitu");

/// The command `insitu LINE`, to be run in `folder`. `line` is split at spaces, with no shell.
fn command(folder: &Path, line: &str) -> Command {
    let mut command = Command::new(INSITU);
    command.current_dir(folder).args(line.split(' '));
    command
}

/// Runs a command that must exit with `code`, and returns its stdout and stderr.
#[track_caller]
fn expect_exit(command: &mut Command, code: i32) -> (String, String) {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_eq!(output.status.code(), Some(code), "{command:?}: {err}");
    (out, err)
}

/// Runs `insitu LINE` in `folder`, asserts that it succeeds, and returns its stdout.
#[track_caller]
fn run(folder: &Path, line: &str) -> String {
    expect_exit(&mut command(folder, line), 0).0
}

#[test]
fn from_files_to_measured_recall() {
    let (folder, all) = (tempfile::tempdir().unwrap(), clustered(6300, 20, 30, 1.0, 1));
    let (here, (queries, base)) = (folder.path(), all.split_at(300 * 20));
    write_fbin(&here.join("base.fbin"), base, 20);
    write_fbin(&here.join("queries.fbin"), queries, 20);
    assert_eq!(run(here, "build base.fbin <a&b> --metric cosine --threads 2 --device cpu"), "");
    let info: Value = serde_json::from_str(&run(here, "info <a&b> --json")).unwrap();
    assert_eq!(
        (&info["count"], &info["dim"], &info["metric"], &info["codes"]),
        (&json!(6000), &json!(20), &json!("cosine"), &json!("pq4"))
    );
    assert!(run(here, "info <a&b>").contains("6,000 x 20 f32") && run(here, "verify <a&b>").contains("ok"));

    run(here, "truth base.fbin queries.fbin --out truth.bin -k 20 --metric cosine");
    run(here, "search <a&b> queries.fbin -k 20 --recall 1 --out found.bin");
    let truth = std::fs::read(here.join("truth.bin")).unwrap();
    assert!(truth == std::fs::read(here.join("found.bin")).unwrap() && truth.len() == 8 + 300 * 20 * 8);
    let exact = run(here, "search <a&b> queries.fbin --recall 1");
    assert_eq!(
        exact,
        expect_exit(command(here, "search <a&b> queries.fbin --recall 1").env("INSITU_SIMD", "scalar"), 0).0
    );
    let first: Value = serde_json::from_str(exact.lines().next().unwrap()).unwrap();
    assert_eq!(
        (exact.lines().count(), &first["ids"][0]),
        (300, &json!(u32::from_le_bytes(truth[8..12].try_into().unwrap())))
    );

    run(here, "tune <a&b> queries.fbin");
    for more in ["--truth truth.bin --plot curve.svg", "--in-flight 3"] {
        let points: Value = serde_json::from_str(&run(
            here,
            &format!("bench <a&b> queries.fbin --batch 8,64 --recall 0.8,0.95 --seconds 0.01 --json {more}"),
        ))
        .unwrap();
        assert_eq!(points.as_array().unwrap().len(), 4);
        for point in points.as_array().unwrap() {
            let [recall, target, p50, p99, route] =
                ["recall", "target", "p50_ms", "p99_ms", "route_us"].map(|key| point[key].as_f64().unwrap());
            assert!(recall >= target - 0.02 && recall < 1.0 && p50 <= p99 && route > 0.0, "{point}");
        }
    }
    let svg = std::fs::read_to_string(here.join("curve.svg")).unwrap();
    assert!(svg.contains("&lt;a&amp;b&gt;") && svg.contains("batch 64"));
}

#[test]
fn ids_keep_every_digit_through_json() {
    let folder = tempfile::tempdir().unwrap();
    let rows = ["9007199254740992", "9007199254740993", "9223372036854775807"].iter().zip(1..);
    let lines: String = rows.map(|(id, x)| format!("{{\"id\": {id}, \"vector\": [{x}, 0]}}\n")).collect();
    std::fs::write(folder.path().join("base.jsonl"), &lines).unwrap();
    run(folder.path(), "build base.jsonl index");
    let found = run(folder.path(), "search index base.jsonl --rows 1 --radius 4");
    assert_eq!(
        found,
        "{\"ids\":[9007199254740992,9007199254740993,9223372036854775807],\"distances\":[0.0,1.0,4.0]}\n"
    );

    std::fs::write(folder.path().join("bad.jsonl"), lines + "{\"id\": 4, \"vector\": [1e39, 0]}\n").unwrap();
    let (_, error) = expect_exit(&mut command(folder.path(), "build bad.jsonl other"), 1);
    assert!(error.contains("bad.jsonl") && error.contains("row 3") && !folder.path().join("other").exists(), "{error}");
}

#[test]
fn a_build_says_when_it_makes_fewer_lists() {
    let folder = tempfile::tempdir().unwrap();
    write_fbin(&folder.path().join("base.fbin"), &clustered(50, 35, 50, 1.0, 2).repeat(31)[..1537 * 35], 35);
    let (_, stderr) = expect_exit(&mut command(folder.path(), "build base.fbin index --lists 472"), 0);
    assert!(stderr.contains("made 50 lists, fewer than the 472"), "{stderr}");
}

#[test]
fn failures_exit_1_and_wrong_usage_2() {
    let folder = tempfile::tempdir().unwrap();
    for line in [
        "search",
        "search a b -k 18446744073709551615",
        "search a b --recall 2",
        "build a b --memory lots",
        "build a b --metric manhattan",
        "dance",
    ] {
        assert_eq!(expect_exit(&mut command(folder.path(), line), 2).0, "");
    }
    for (line, words) in [
        ("info nowhere", "nowhere"),
        ("build gone.fbin index", "gone.fbin"),
        ("doctor --device cuda:99", "cuda:99 cannot be used"),
    ] {
        assert!(expect_exit(&mut command(folder.path(), line), 1).1.contains(words));
    }
    assert!(expect_exit(command(folder.path(), "doctor").env("INSITU_SIMD", "avx3"), 1).1.contains("INSITU_SIMD"));
    assert!(files(folder.path()).is_empty());
}

#[test]
fn every_command_has_an_example_and_the_demo_and_doctor_run() {
    let here = Path::new("/");
    for name in "demo build search create upsert delete get compact export backup serve list drop cluster truth bench tune info verify doctor"
        .split(' ')
    {
        assert!(
            run(here, &format!("{name} --help")).split_once("Example").unwrap().1.contains(&format!("insitu {name}"))
        );
    }
    assert!(expect_exit(command(here, "doctor").env("INSITU_SIMD", "scalar"), 0).0.contains("CPU tier  scalar"));
    let demo = run(here, "demo --vectors 20000");
    let last: Vec<_> =
        demo.lines().rfind(|line| line.trim_start().starts_with("2048")).unwrap().split_whitespace().collect();
    assert!(last[1] == "0.99" && last[2].parse::<f64>().unwrap() >= 0.97, "{demo}");
}

#[test]
#[cfg(target_os = "linux")]
fn threads_follow_the_cpus_that_the_process_may_use() {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let first = status.split_once("Cpus_allowed_list:").unwrap().1.trim().split(['-', ',', '\n']).next().unwrap();
    assert!(expect_exit(Command::new("taskset").args(["-c", first, INSITU, "doctor"]), 0).0.contains("threads   1\n"));
}

#[test]
fn the_last_vector_of_a_file_past_4_gib_is_intact() {
    let (folder, dim, rows) = (tempfile::tempdir().unwrap(), 4096u32, 1_048_600u32);
    let last: Vec<u8> = (0..dim).map(|at| at as u8).collect();
    let file = std::fs::File::create(folder.path().join("big.u8bin")).unwrap();
    file.write_all_at(&[rows, dim].map(u32::to_le_bytes).concat(), 0).unwrap();
    file.write_all_at(&last, 8 + u64::from(rows - 1) * u64::from(dim)).unwrap();
    std::fs::write(folder.path().join("query.u8bin"), [[1, dim].map(u32::to_le_bytes).concat(), last].concat())
        .unwrap();
    run(folder.path(), "truth big.u8bin query.u8bin -k 1 --out found.jsonl");
    let found: Value = serde_json::from_slice(&std::fs::read(folder.path().join("found.jsonl")).unwrap()).unwrap();
    assert_eq!((&found["ids"][0], found["distances"][0].as_f64()), (&json!(rows - 1), Some(0.0)));
}

#[test]
fn a_signalled_or_killed_build_harms_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let here = folder.path();
    write_fbin(&here.join("big.fbin"), &clustered(200_000, 32, 50, 1.0, 3), 32);
    write_fbin(&here.join("small.fbin"), &clustered(10, 32, 2, 1.0, 3), 32);
    let stop_midway = |staging: &str, signal: &str| {
        let mut build = command(here, "build big.fbin index --effort full --lists 20000 --overwrite")
            .env("INSITU_LOG", "info")
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        // By the time it trains, the build holds its lock.
        let mut log = BufReader::new(build.stderr.take().unwrap()).lines();
        assert!(log.any(|line| line.unwrap().contains("training centroids")) && here.join(staging).exists());
        assert!(expect_exit(&mut command(here, "build small.fbin index --overwrite"), 1).1.contains("another writer"));
        expect_exit(Command::new("sh").args(["-c", &format!("kill -{signal} {}", build.id())]), 0);
        assert!(!build.wait().unwrap().success());
    };
    stop_midway(".index.building", "INT");
    assert_eq!(files(here).len(), 2);
    stop_midway(".index.building", "KILL");
    assert!(!here.join("index").exists());
    run(here, "build small.fbin index");
    assert_eq!(files(here).len(), 3);

    stop_midway("index/.building", "KILL");
    assert!(run(here, "verify index").contains("10 vectors"));
    run(here, "build small.fbin index --overwrite");
    assert_eq!(files(&here.join("index")).into_keys().filter(|name| name != "write.lock").count(), 4);
}

#[test]
fn from_empty_through_writes_to_a_backup() {
    let (folder, base) = (tempfile::tempdir().unwrap(), clustered(3000, 4, 5, 1.0, 3));
    let here = folder.path();
    let info = |name: &str| serde_json::from_str::<Value>(&run(here, &format!("info {name} --json"))).unwrap();
    write_fbin(&here.join("base.fbin"), &base, 4);
    std::fs::write(here.join("ids.txt"), (0..3000).map(|id| format!("{}\n", id * 2)).collect::<String>()).unwrap();
    std::fs::write(here.join("short.txt"), "1\n2\n").unwrap();
    std::fs::write(here.join("late.csv"), "id,x0,x1,x2,x3\n1,1,2,3,4\n3,1,2,3,4\n5,1,2,3,4\n7,1,2,3,nan\n").unwrap();
    run(here, "create index --dim 4 --metric cosine");
    for (line, words) in [
        ("create index --dim 4", "already there"),
        ("upsert index base.fbin", "pass --ids"),
        ("upsert index base.fbin --ids short.txt --batch 1", "fewer than the vectors"),
        ("upsert index late.csv --batch 1", "row 3"),
        ("get index --id 4", "no vector with id 4"),
        ("backup index .", "other files"),
    ] {
        assert!(expect_exit(&mut command(here, line), 1).1.contains(words), "{line}");
    }
    assert_eq!(info("index")["count"], 0);

    run(here, "upsert index base.fbin --ids ids.txt --batch 1100");
    assert!(info("index")["count"] == 3000 && info("index")["lists"].as_u64() > Some(20));
    assert!(expect_exit(&mut command(here, "delete index --ids short.txt --id 4,6"), 0).1.contains("deleted 3 of 4"));
    run(here, "backup index copy");
    run(here, "compact index");
    assert_eq!((&info("index")["tombstones"], &info("copy")["tombstones"]), (&json!(0), &json!(3)));
    let row: Value = serde_json::from_str(&run(here, "get copy --id 8")).unwrap();
    assert_eq!(
        (&row["id"], serde_json::from_value(row["vector"].clone()).unwrap()),
        (&json!(8), base[16..20].to_vec())
    );
    assert!(expect_exit(&mut command(here, "export index a.fbin"), 0).1.contains("a.ids.npy"));
    run(here, "export copy b.fbin");
    assert!(files(here)["a.fbin"] == files(here)["b.fbin"] && files(here)["a.fbin"].len() == 8 + 2997 * 16);
}
