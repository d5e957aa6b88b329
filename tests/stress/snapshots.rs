//! Snapshots that are taken while the writers run, and must never change afterwards.

use std::io;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use kit::{Outcome, Rig, files_in, read_uncached};

use crate::tracked::Tracked;
use crate::writer::Writer;

const MOST: usize = 3;
/// Of each writer, files are watched until they have this many pages.
const WATCHED_PAGES: usize = 300;

struct Snapshot {
    name: String,
    files: Vec<Watched>,
    has_ballast: bool,
}

/// A file's copy in a snapshot, and the version of each of its pages.
struct Watched {
    file: Arc<Tracked>,
    copy: PathBuf,
    versions: Vec<u64>,
}

#[derive(Default)]
pub struct Snapshots {
    kept: Vec<Snapshot>,
    taken: u64,
}

fn directory(pool: &Rig) -> PathBuf {
    pool.path(".mubfs/snapshots")
}

fn sample(writer: &Writer, rng: &mut Rng) -> Vec<Arc<Tracked>> {
    let (mut files, mut pages) = (writer.files(), 0);
    rng.shuffle(&mut files);
    files.retain(|file| {
        pages += file.full_pages();
        pages - file.full_pages() < WATCHED_PAGES
    });
    files
}

/// A file that is not there has no pages.
fn read(file: &Tracked, copy: &Path) -> Vec<u64> {
    let contents = match read_uncached(copy) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        outcome => outcome.unwrap_or_else(|error| panic!("{copy:?}: {error}")),
    };
    let pages = file.versions_in(&contents).into_iter().enumerate();
    let whole = |(page, found): (_, Result<_, _>)| {
        found.unwrap_or_else(|flaw| panic!("page {page} of {copy:?}: {flaw:?}"))
    };
    pages.map(whole).collect()
}

impl Watched {
    /// Checks that each page is as it was at some time since `before`.
    fn new(file: Arc<Tracked>, copy: PathBuf, before: &[RangeInclusive<u64>]) -> Watched {
        let (after, versions) = (file.versions(), read(&file, &copy));
        let was_deleted = file.is_doomed() && !copy.exists();
        for (page, found) in versions.iter().enumerate() {
            let allowed = *before[page].start()..=*after[page].end();
            assert!(
                was_deleted || allowed.contains(found),
                "page {page} of {copy:?}: {found}, not in {allowed:?}"
            );
        }
        Watched {
            file,
            copy,
            versions,
        }
    }
}

impl Snapshot {
    fn audit(&self) {
        for own in &self.files {
            let found = read(&own.file, &own.copy);
            assert_eq!(found, own.versions, "{:?} has changed", own.copy);
        }
    }

    fn delete(self, pool: &Rig) {
        self.audit();
        pool.run("snapshot", &["delete", &self.name]).succeeds();
    }
}

/// Whether a command was refused for lack of space. Any other failure fails the test.
pub fn lacked_space(outcome: Outcome, is_full: bool) -> bool {
    if outcome.code == 0 || !is_full {
        outcome.succeeds();
        return false;
    }
    let words = ["space", "room", "full", "would hold"];
    let says_so = words.iter().any(|word| outcome.stderr.contains(word));
    assert!(outcome.code == 1 && says_so, "{outcome:#?}");
    true
}

impl Snapshots {
    /// False if the pool was too full.
    pub fn take(&mut self, pool: &Rig, writers: &[Writer], is_full: bool, mut rng: Rng) -> bool {
        if self.kept.len() == MOST {
            self.delete(pool, rng.fork());
        }
        self.taken += 1;
        let name = self.taken.to_string();
        let files = writers.iter().flat_map(|writer| sample(writer, &mut rng));
        let before = Vec::from_iter(files.map(|file| (file.versions(), file)));
        if lacked_space(pool.run("snapshot", &["create", &name]), is_full) {
            return false;
        }
        let watch = |(before, file): (Vec<_>, Arc<Tracked>)| {
            let inside = file.path.strip_prefix(&pool.mountpoint).unwrap();
            let copy = directory(pool).join(&name).join(inside);
            Watched::new(file, copy, &before)
        };
        let files = before.into_iter().map(watch).collect();
        self.kept.push(Snapshot {
            name,
            files,
            has_ballast: is_full,
        });
        true
    }

    /// False if there is none.
    pub fn delete(&mut self, pool: &Rig, mut rng: Rng) -> bool {
        let index = rng.choice(0..self.kept.len());
        index
            .map(|index| self.kept.remove(index).delete(pool))
            .is_some()
    }

    pub fn delete_those_with_ballast(&mut self, pool: &Rig) {
        let holders = self.kept.extract_if(.., |snapshot| snapshot.has_ballast);
        holders.for_each(|snapshot| snapshot.delete(pool));
    }

    /// After a new mount: checks every snapshot, and that no other is listed.
    pub fn audit(&self, pool: &Rig) {
        self.kept.iter().for_each(Snapshot::audit);
        let mut expected =
            Vec::from_iter(self.kept.iter().map(|own| directory(pool).join(&own.name)));
        expected.sort();
        let exists = directory(pool).exists();
        let listed = exists.then(|| files_in(&directory(pool)));
        assert_eq!(listed.unwrap_or_default(), expected);
    }
}
