//! Each long operation: its command, why it may be refused, and what must hold if it reports success.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use kit::{Calls, Disk, Gate, Host, Outcome, Rig, noise, read_uncached, run, wait_until};
use rustix::fs::{FallocateFlags, fallocate};

use self::Operation::*;

const FILE_BYTES: usize = 3 << 19;
/// The backend that a rebuild finds lost, and that a reshape removes.
const LOST: usize = 3;
const BLOCK_BYTES: usize = 16 << 10;
/// The distance in a segment from a stripe's block to its parity.
const PARITY_DISTANCE: usize = 512 << 10;
/// The one backend that keeps its part of a stripe which is beyond repair.
const INTACT: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Scrub,
    Rebuild,
    Replace,
    /// Includes moving the data.
    Reshape,
    /// Moving what is left out of a stripe that is beyond repair. Includes the scrub that finds it.
    Evacuate,
    Zero,
    Snapshot,
    Delete,
    Rollback,
    Unmount,
}

pub const ALL: [Operation; 10] = [
    Scrub, Rebuild, Replace, Reshape, Evacuate, Zero, Snapshot, Delete, Rollback, Unmount,
];

impl Operation {
    /// The calls at which it can be held. Of a scrub, only the evacuation writes to segments.
    pub fn calls(self) -> (Calls, &'static str) {
        match self {
            Evacuate => (Calls::Writes, "/segment"),
            _ => (Calls::ReadsAndWrites, ""),
        }
    }

    /// What it may give as the reason for failing beside `other`.
    pub fn reasons(self, other: Operation) -> &'static [&'static str] {
        match (self, other) {
            (Scrub | Evacuate, Scrub | Evacuate) => &["a scrub is already running"],
            // The broken stripe is in the former array until the move has freed it.
            (Evacuate, Reshape) => &["it goes when the reshape ends"],
            (Rebuild, Rebuild) => &["1 targets were given for 0 lost"],
            (Rebuild, Reshape) => &["while a reshape copies", "1 targets were given for 0 lost"],
            (Replace, Reshape) => &["while a reshape copies"],
            (Replace, Evacuate) => &["could not be copied in full"],
            (Reshape, Reshape) => &[
                "another reshape is under way",
                "is not a backend of this pool",
            ],
            (Reshape, Rebuild) => &["during a rebuild", "is not a backend of this pool"],
            (Reshape, Replace) => &["during the replacement"],
            (Unmount, Zero) => &["it is busy"],
            (Zero, Unmount | Rollback) => &["No such file"],
            (Unmount, Unmount | Rollback) => &["not a mubfs mount"],
            (Rollback, Unmount | Rollback) => &[],
            (Rollback, _) => &["a mounted pool cannot be rolled back"],
            (Unmount, _) => &[],
            (_, Unmount) => &["the pool is being unmounted"],
            _ => &[],
        }
    }
}

/// A 2+2 pool with a file and some snapshots, and what the commands have reported of it.
pub struct Scene {
    pub pool: Rig,
    pub gate: Gate,
    disk: Disk,
    is_mounted: bool,
    /// The file's contents in the `old-*` snapshots, and its contents when the operations begin.
    versions: [Vec<u8>; 2],
    contents: Vec<u8>,
    snapshots: BTreeSet<String>,
    /// The backends that the user has been told to do without.
    retired: Vec<PathBuf>,
    is_degraded: bool,
    /// A file whose only block is in a stripe that is beyond repair.
    exposed: Option<Vec<u8>>,
    awaits_evacuation: bool,
}

impl Scene {
    /// Ready for `operations`, in this order.
    pub fn new(operations: &[Operation]) -> Scene {
        let (disk, mut pool) = (Disk::new(Host::Tmpfs, 256), Rig::blank(0));
        pool.backends = (0..4)
            .map(|number| disk.path.join(number.to_string()))
            .collect();
        let gate = Gate::install(&mut pool);
        let flags = ["--checksum", "crc64", "--block-size", "16K"];
        pool.offline("create", &flags).succeeds();
        pool.mount();
        let old = noise(1, FILE_BYTES);
        let new = [&noise(2, 100_000), &old[100_000..]].concat();
        let mut scene = Scene {
            contents: new.clone(),
            versions: [old, new],
            snapshots: BTreeSet::new(),
            retired: Vec::new(),
            is_mounted: operations[0] != Rollback,
            is_degraded: operations.contains(&Rebuild),
            exposed: None,
            awaits_evacuation: operations.contains(&Evacuate),
            pool,
            gate,
            disk,
        };
        scene.prepare(operations);
        scene
    }

    fn prepare(&mut self, operations: &[Operation]) {
        let file = File::create(self.pool.path("file")).unwrap();
        file.write_all_at(&self.versions[0], 0).unwrap();
        for (place, _) in operations
            .iter()
            .enumerate()
            .filter(|(_, own)| [Delete, Rollback].contains(own))
        {
            let name = format!("old-{place}");
            self.pool.online("snapshot", &["create", &name]).succeeds();
            self.snapshots.insert(name);
        }
        file.write_all_at(&self.versions[1][..100_000], 0).unwrap();
        file.sync_all().unwrap();
        drop(file);
        if self.awaits_evacuation {
            self.exposed = Some(self.expose_a_block());
        }
        if !self.is_mounted {
            self.pool.unmount();
        }
        if self.is_degraded {
            self.pool.lose(LOST);
        }
    }

    /// Makes a file of which one block is left, and destroys the rest of its stripe. No page that is in
    /// use is lost, so the pool is healthy again once that block has moved. Returns the contents.
    fn expose_a_block(&self) -> Vec<u8> {
        let mut contents = noise(3, 16 * BLOCK_BYTES);
        let file = File::create(self.pool.path("exposed")).unwrap();
        file.write_all_at(&contents, 0).unwrap();
        file.sync_all().unwrap();
        let paths = [0, 1, 2, 3].map(|number| self.backend(number).join("segment.00000000"));
        let segments = paths.each_ref().map(|path| fs::read(path).unwrap());
        let is_own = |segment: &Vec<u8>, offset: usize| {
            let mut blocks = contents.chunks(BLOCK_BYTES);
            blocks.any(|block| segment[offset..].starts_with(block))
        };
        let mut offsets = (0..segments[0].len()).step_by(4096);
        let offset = offsets.find(|offset| segments.iter().all(|own| is_own(own, *offset)));
        let offset = offset.expect("the file fills no stripe");
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        for (start, block) in (0..)
            .step_by(BLOCK_BYTES)
            .zip(contents.chunks_mut(BLOCK_BYTES))
        {
            if !segments[INTACT][offset..].starts_with(block) {
                fallocate(&file, punch, start, BLOCK_BYTES as u64).unwrap();
                block.fill(0);
            }
        }
        drop(file);
        // This leaves nothing to fold.
        self.pool.unmount();
        for path in paths.iter().filter(|path| **path != paths[INTACT]) {
            let segment = File::options().write(true).open(path).unwrap();
            for start in [offset, offset + PARITY_DISTANCE] {
                segment
                    .write_all_at(&[7; BLOCK_BYTES], start as u64)
                    .unwrap();
            }
        }
        self.pool.mount();
        contents
    }

    fn backend(&self, number: usize) -> PathBuf {
        self.disk.path.join(number.to_string())
    }

    /// The two operations of a pair have the `place`s 0 and 1, and each its own targets.
    pub fn command(&mut self, operation: Operation, place: usize) -> Command {
        let paths = [place, LOST, 4 + place].map(|number| self.backend(number));
        let [old, lost, new] = paths.each_ref().map(|path| path.to_str().unwrap());
        let [taken, earlier] = ["new", "old"].map(|stem| format!("{stem}-{place}"));
        let words: &[&str] = match operation {
            Scrub | Evacuate => &["scrub"],
            Rebuild => &["rebuild", "--onto", new],
            Replace => &["rebuild", "--replace", old, "--onto", new],
            Reshape => &["reshape", "--remove", lost, "--add", new],
            Snapshot => &["snapshot", "create", &taken],
            Delete => &["snapshot", "delete", &earlier],
            Rollback => &["snapshot", "rollback", &earlier],
            Unmount => &["unmount"],
            Zero => return self.zeroing(place),
        };
        let mut command = self.pool.command(words[0], &words[1..]);
        match self.is_mounted || operation == Unmount {
            true => command.arg(&self.pool.mountpoint),
            false => command.args((0..4).map(|number| self.backend(number))),
        };
        self.is_mounted &= operation != Unmount;
        command
    }

    fn zeroing(&self, place: usize) -> Command {
        let (mut command, range) = (Command::new("fallocate"), zeroed(place));
        command.args([
            "--zero-range",
            "-o",
            &range.start.to_string(),
            "-l",
            &range.len().to_string(),
        ]);
        command.arg(self.pool.path("file"));
        command
    }

    /// Updates the expected state with what the command reports. False if it reports a failure.
    pub fn record(&mut self, operation: Operation, place: usize, outcome: &Outcome) -> bool {
        // In a degraded pool a replacement completes, but exits with an error for the lost backend.
        let is_partial = operation == Replace && self.is_degraded_only(outcome);
        if [Rebuild, Replace, Reshape].contains(&operation) {
            // One that was interrupted asks for the new backend too, and it does no harm otherwise.
            self.pool.backends.push(self.backend(4 + place));
        }
        if outcome.code != 0 && !is_partial {
            return false;
        }
        match operation {
            Rebuild | Reshape => {
                self.retired.push(self.backend(LOST));
                self.is_degraded = false;
            }
            Replace => self.retired.push(self.backend(place)),
            Zero => self.contents[zeroed(place)].fill(0),
            Snapshot => _ = self.snapshots.insert(format!("new-{place}")),
            Delete => _ = self.snapshots.remove(&format!("old-{place}")),
            Rollback => (self.contents, self.exposed) = (self.versions[0].clone(), None),
            Scrub | Evacuate => self.awaits_evacuation = false,
            Unmount => {}
        }
        true
    }

    fn is_degraded_only(&self, outcome: &Outcome) -> bool {
        outcome.stdout.contains("Rebuilt") && outcome.stderr.contains("not everything was restored")
    }

    /// Mounts as the commands have said to, and checks that all is as they have reported.
    pub fn verify(&mut self, was_interrupted: bool) {
        if self.pool.is_mounted() {
            self.pool.unmount();
        }
        self.pool
            .backends
            .retain(|path| !self.retired.contains(path));
        self.pool.mount();
        if was_interrupted {
            // These wait for the reshape or rebuild that the mount has resumed.
            self.pool.online("reshape", &[]).succeeds();
            self.is_degraded &=
                run(self.pool.command("rebuild", &[]).arg(&self.pool.mountpoint)).code != 0;
        }
        if self.awaits_evacuation {
            self.pool.online("scrub", &[]).succeeds();
        }
        if let Some(contents) = &self.exposed {
            assert!(read_uncached(&self.pool.path("exposed")).unwrap() == *contents);
            wait_until("the broken stripe is forgotten", || {
                self.pool.status()["state"] != "rebuilding"
            });
        }
        let status = self.pool.status();
        let state = if self.is_degraded {
            "degraded"
        } else {
            "healthy"
        };
        assert!(
            status["state"] == state && status["reshape"].is_null(),
            "{status}"
        );
        assert!(
            read_uncached(&self.pool.path("file")).unwrap() == self.contents,
            "the file differs"
        );
        self.verify_snapshots();
        self.pool.scrub_clean();
    }

    fn verify_snapshots(&self) {
        let directory = self.pool.path(".mubfs/snapshots");
        let entries = fs::read_dir(&directory).into_iter().flatten();
        let mut names =
            BTreeSet::from_iter(entries.map(|own| own.unwrap().file_name().into_string().unwrap()));
        names.retain(|name| !name.starts_with("before-rollback"));
        assert_eq!(names, self.snapshots);
        for name in names {
            let found = fs::read(directory.join(&name).join("file")).unwrap();
            let is_whole = match name.starts_with("old") {
                true => found == self.versions[0],
                false => found == self.versions[1] || found == self.contents,
            };
            assert!(is_whole, "the file differs in {name}");
        }
    }
}

/// Longer than the write buffer, so that it takes several commits.
fn zeroed(place: usize) -> std::ops::Range<usize> {
    let start = 1000 + place * 200_000;
    start..start + 1_300_000
}
