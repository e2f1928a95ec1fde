//! Builds, backups and drops work where renaming a directory fails with `EXDEV`, as in a lower layer of overlayfs.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use insitu::{Client, ConnectOptions};

use crate::script::*;
use crate::syscalls::{Call, HookGuard, intercept};

fn refuse_directory_renames(folder: &Path) -> HookGuard {
    intercept(folder, |call, _| (call == Call::RenameDirectory).then_some(libc::EXDEV))
}

fn names(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn an_index_is_built_and_backed_up() {
    let root = tempfile::tempdir().unwrap();
    let _hook_guard = refuse_directory_renames(root.path());
    let rows = build(&root.path().join("index"), 40);
    open(&root.path().join("index")).backup(root.path().join("copy")).unwrap();
    assert_eq!(names(root.path()), ["copy", "index"]);
    for folder in ["copy", "index"].map(|name| root.path().join(name)) {
        assert!(contents(&open(&folder)) == rows);
        assert_no_stray_files(&open(&folder), &folder);
    }
}

/// Only a server drops indexes, so the test runs its own binary again as the server.
#[test]
fn an_index_is_dropped() {
    if let Some(root) = std::env::var_os("OVERLAY_SERVER_ROOT") {
        let _hook_guard = refuse_directory_renames(root.as_ref());
        insitu::cli::main(["insitu".into(), "serve".into(), root, "--listen=127.0.0.1:0".into()]);
        return;
    }
    let root = tempfile::tempdir().unwrap();
    for name in ["dropped", "kept"] {
        build(&root.path().join(name), 40);
    }
    let mut server = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "overlay::an_index_is_dropped", "--nocapture"])
        .env("OVERLAY_SERVER_ROOT", root.path())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut log = BufReader::new(server.stderr.take().unwrap()).lines().map(Result::unwrap);
    let url = log.find_map(|line| Some(format!("{}/dropped", line.split_once("listening on ")?.1)));
    let dropped = url.map(|url| Client::drop_index(&url, &ConnectOptions::default()));
    server.kill().and_then(|()| server.wait()).unwrap();
    dropped.expect("the server did not start").unwrap();
    assert_eq!(names(root.path()), ["kept"]);
}
