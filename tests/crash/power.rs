//! Simulates a power cut before every write, sync and rename. Data that was not synced may be lost, torn or kept. Each
//! resulting disk image (a folder's files by name) must open with every acknowledged write in it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use insitu::{Error, Index};
use rand::RngExt;

use crate::script::*;
use crate::syscalls::{Call, watch};

/// A model of what is durable in one folder. Files are identified by inode number.
#[derive(Default)]
struct Disk {
    folder: PathBuf,
    /// Every file seen so far. They are held open, so that no later file reuses an inode number.
    files: HashMap<u64, File>,
    /// The contents of each file at its last sync.
    synced: HashMap<u64, Vec<u8>>,
    /// The directory's entries at its last sync.
    synced_names: BTreeMap<String, u64>,
    /// The expected rows at the start, and after each write that was begun.
    states: Vec<Rows>,
    /// The index in `states` of the last acknowledged write.
    acknowledged: usize,
    /// The disk images that a power cut could leave, each with the first and last index in `states` that it may show.
    images: BTreeSet<(Image, usize, usize)>,
}

impl Disk {
    /// The directory's current entries, as names and inode numbers.
    fn names(&mut self) -> BTreeMap<String, u64> {
        let mut names = BTreeMap::new();
        for entry in std::fs::read_dir(&self.folder).unwrap().map(Result::unwrap) {
            let file = File::open(entry.path()).unwrap();
            let inode = file.metadata().unwrap().ino();
            self.files.insert(inode, file);
            names.insert(entry.file_name().into_string().unwrap(), inode);
        }
        names
    }

    fn bytes(&self, inode: u64) -> Vec<u8> {
        let mut bytes = vec![0; self.files[&inode].metadata().unwrap().len() as usize];
        self.files[&inode].read_exact_at(&mut bytes, 0).unwrap();
        bytes
    }

    /// Records that `path`, a file or else the directory itself, is now durable.
    fn sync(&mut self, path: &Path) {
        let names = self.names();
        match names.get(path.file_name().unwrap().to_str().unwrap()) {
            Some(&inode) => drop(self.synced.insert(inode, self.bytes(inode))),
            None => self.synced_names = names,
        }
    }

    /// Records the disk images that a power cut now could leave. The directory has its synced entries, its current ones
    /// or a mix. Unsynced data is lost, truncated, partly written or kept.
    fn simulate_power_cut(&mut self) {
        let (now, random) = (self.names(), &mut random(self.images.len() as u64));
        let all: BTreeSet<_> = now.keys().chain(self.synced_names.keys()).collect();
        let either = |name: &String| [&now, &self.synced_names][random.random_range(0..2)].get_key_value(name);
        let mixed = all.into_iter().filter_map(either).map(|(name, &inode)| (name.clone(), inode)).collect();
        for names in [self.synced_names.clone(), now, mixed] {
            for loss in 0..4 {
                let mut surviving_bytes = |inode: u64| {
                    let (old, mut new) = (self.synced.get(&inode).cloned().unwrap_or_default(), self.bytes(inode));
                    match loss {
                        0 => return old,
                        1 => new.truncate(random.random_range(old.len().min(new.len())..=new.len())),
                        // Sectors reach the disk in any order.
                        2 => (0..new.len()).step_by(64).filter(|_| random.random_bool(0.3)).for_each(|first| {
                            (first..new.len().min(first + 64))
                                .for_each(|at| new[at] = old.get(at).copied().unwrap_or(0));
                        }),
                        _ => {}
                    }
                    new
                };
                let image = names.iter().map(|(name, &inode)| (name.clone(), surviving_bytes(inode))).collect();
                self.images.insert((image, self.acknowledged, self.states.len() - 1));
            }
        }
    }
}

/// Applies `step` to the index and the model, and simulates a power cut right after it is acknowledged.
fn run_step(step: &Step, index: &Index, disk: &Mutex<Disk>) {
    let after = step.after(disk.lock().unwrap().states.last().unwrap());
    disk.lock().unwrap().states.push(after);
    step.run(index).unwrap();
    let mut disk = disk.lock().unwrap();
    disk.acknowledged = disk.states.len() - 1;
    disk.simulate_power_cut();
}

#[test]
fn a_power_cut_at_any_call_loses_no_acknowledged_write() {
    let folder = tempfile::tempdir().unwrap();
    let mut disk =
        Disk { folder: folder.path().to_owned(), states: vec![build(folder.path(), 330)], ..Disk::default() };
    disk.names().into_keys().for_each(|name| disk.sync(Path::new(&name)));
    disk.sync(folder.path());
    let (disk, index) = (Arc::new(Mutex::new(disk)), Arc::new(open(folder.path())));
    let calls = Arc::new(Mutex::new(Vec::new()));
    let hook_guard = watch(folder.path(), {
        let (disk, index, calls) = (disk.clone(), index.clone(), calls.clone());
        move |call, path| {
            // Write during each compaction too, so that it has to carry those writes over into its new log. The tuning
            // is left out, so that the last compaction has only deletes.
            let is_among = |names: [&str; 3]| names.iter().any(|name| path.to_str().unwrap().contains(name));
            if call == Call::Write && is_among(["/segment-2-", "/segment-3-", "/tombstones-5"]) {
                let seed = calls.lock().unwrap().len() as u64;
                run_step(&Step::Upsert(100..110, seed), &index, &disk);
                run_step(&Step::SetAttributes(105..120, seed + 1), &index, &disk);
                run_step(&Step::DeleteGroup(100..130, seed as i64 % 4), &index, &disk);
            }
            calls.lock().unwrap().push(call);
            disk.lock().unwrap().simulate_power_cut();
            if call == Call::Sync {
                disk.lock().unwrap().sync(path);
            }
            true
        }
    });
    standard_steps().iter().for_each(|step| run_step(step, &index, &disk));
    drop(hook_guard);

    let (disk, calls) = (disk.lock().unwrap(), calls.lock().unwrap());
    assert!(calls.iter().filter(|&&call| call == Call::Rename).count() == 4 && disk.states.len() >= 12);
    assert!(image(folder.path()).contains_key("tombstones-5"));
    assert!(calls.len() > 60 && disk.images.len() > 100, "{} calls, {} images", calls.len(), disk.images.len());
    for (image, first, last) in &disk.images {
        let folder = restore(image);
        let index = open(folder.path());
        let rows = contents(&index);
        assert!(disk.states[*first..=*last].contains(&rows), "not a state from {first} to {last}: {:?}", image.keys());
        assert_no_stray_files(&index, folder.path());
        let next = Step::Delete(0..200);
        next.run(&index).unwrap();
        index.verify().unwrap();
        assert!(contents(&open(folder.path())) == next.after(&rows));
    }
}

/// An index's files after three writes, with the log's length and the rows after each.
fn three_writes() -> (Image, Vec<(usize, Rows)>) {
    let folder = tempfile::tempdir().unwrap();
    let (mut rows, mut states) = (build(folder.path(), 20), Vec::new());
    let index = open(folder.path());
    for step in [Step::Upsert(18..21, 1), Step::Delete(3..6), Step::Upsert(0..2, 2)] {
        step.run(&index).unwrap();
        rows = step.after(&rows);
        states.push((image(folder.path())["log-1"].len(), rows.clone()));
    }
    (image(folder.path()), states)
}

/// The size of the seal: the empty frame that the log appends after each synced frame.
const SEAL_BYTES: usize = 20;

#[test]
fn a_log_cut_or_zeroed_after_an_acknowledged_write_keeps_it() {
    let (original, states) = three_writes();
    let (folder, whole) = (restore(&original), &original["log-1"]);
    for at in states[0].0 - SEAL_BYTES..whole.len() {
        for log in [whole[..at].to_vec(), [&whole[..at], &vec![0; whole.len() - at]].concat()] {
            std::fs::write(folder.path().join("log-1"), &log).unwrap();
            let intact = log.iter().zip(whole).take_while(|(a, b)| a == b).count();
            let (_, rows) = states.iter().rfind(|(len, _)| len - SEAL_BYTES <= intact).unwrap();
            assert!(contents(&open(folder.path())) == *rows, "from byte {at}");
        }
    }
}

#[test]
fn damage_to_any_acknowledged_write_is_reported() {
    let (original, _) = three_writes();
    let folder = restore(&original);
    for at in 12..original["log-1"].len() - SEAL_BYTES {
        let mut log = original["log-1"].clone();
        log[at] ^= 0x10;
        std::fs::write(folder.path().join("log-1"), &log).unwrap();
        let error = Index::open(folder.path()).unwrap_err();
        assert!(matches!(&error, Error::Damaged { path, .. } if path.ends_with("log-1")), "byte {at}: {error}");
    }
}

#[test]
fn deletes_during_a_compaction_survive_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let rows = Step::Upsert(990..1000, 1).after(&build(folder.path(), 990));
    let (index, during) = (Arc::new(open(folder.path())), Mutex::new(Some(Step::Delete(853..1000))));
    Step::Upsert(990..1000, 1).run(&index).unwrap();
    let hook_guard = watch(folder.path(), {
        let index = index.clone();
        move |_, _| {
            let step = during.lock().unwrap().take();
            step.is_none_or(|step| step.run(&index).is_ok())
        }
    });
    index.compact().unwrap();
    assert_eq!((index.info().generation, index.info().delta, index.info().tombstones), (2, 0, 147));
    drop((hook_guard, index));
    assert!(contents(&open(folder.path())) == Step::Delete(853..1000).after(&rows));
    assert_eq!(open(folder.path()).len(), 853);
}
