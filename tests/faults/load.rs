//! Concurrent writers whose pages say what they are, so that any later state can be judged.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use kit::{PAGE_BYTES, Rig, SetOnDrop, noise, read_uncached, uncache, wait_until};

const FILE_PAGES: usize = 512;
const REPLACED_PAGES: usize = 70;
/// An appender stops once its file is this long.
const MAX_APPENDED_BYTES: usize = 6 << 20;

/// Starts with its version, and differs for each file, place and version.
fn page(file: u64, place: usize, version: u64) -> Vec<u8> {
    let mut bytes = noise(file << 56 | version << 20 | place as u64, PAGE_BYTES);
    bytes[..8].copy_from_slice(&version.to_le_bytes());
    bytes
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Style {
    InPlace,
    Appending,
    /// Writes a new file and renames it over the old.
    Replacing,
}

struct Writer {
    number: u64,
    style: Style,
    syncs: bool,
    path: PathBuf,
    rng: fastrand::Rng,
    version: u64,
    /// Each page's version, or else the file's length: as last synced, and as last attempted.
    synced: Vec<u64>,
    attempted: Vec<u64>,
}

impl Writer {
    fn pages(&self, places: std::ops::Range<usize>, version: u64) -> Vec<u8> {
        let pages = places.map(|place| page(self.number, place, version));
        pages.collect::<Vec<_>>().concat()
    }

    /// Makes the file anew, durably.
    fn start(&mut self) {
        let pages = match self.style {
            Style::InPlace => FILE_PAGES,
            Style::Appending => 0,
            Style::Replacing => REPLACED_PAGES,
        };
        self.version += 1;
        fs::write(&self.path, self.pages(0..pages, self.version)).unwrap();
        File::open(&self.path).unwrap().sync_all().unwrap();
        self.synced = match self.style {
            Style::Appending => vec![0],
            _ => vec![self.version; pages],
        };
        self.attempted = self.synced.clone();
    }

    fn step(&mut self) -> io::Result<()> {
        let file = File::options().read(true).write(true).open(&self.path)?;
        match self.style {
            Style::InPlace => self.overwrite(&file)?,
            Style::Appending => self.append(&file)?,
            Style::Replacing => self.replace()?,
        }
        if self.syncs {
            File::open(&self.path)?.sync_all()?;
            self.synced = self.attempted.clone();
        } else {
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn overwrite(&mut self, file: &File) -> io::Result<()> {
        let (place, mut found) = (self.rng.usize(..FILE_PAGES), vec![0; PAGE_BYTES]);
        uncache(file);
        file.read_exact_at(&mut found, (place * PAGE_BYTES) as u64)?;
        assert!(found == page(self.number, place, self.attempted[place]));
        let count = self.rng.choice([1, 1, 1, 3, 8, 20, 128]).unwrap();
        let first = self.rng.usize(..=FILE_PAGES - count);
        self.version += 1;
        self.attempted[first..first + count].fill(self.version);
        let bytes = self.pages(first..first + count, self.version);
        file.write_all_at(&bytes, (first * PAGE_BYTES) as u64)
    }

    fn append(&mut self, file: &File) -> io::Result<()> {
        let start = self.attempted[0] as usize;
        let most_bytes = self.rng.choice([100, 5_000, 200_000]).unwrap();
        let end = MAX_APPENDED_BYTES.min(start + self.rng.usize(1..most_bytes));
        self.attempted[0] = end as u64;
        let bytes = self.pages(start / PAGE_BYTES..end.div_ceil(PAGE_BYTES), self.version);
        file.write_all_at(&bytes[start % PAGE_BYTES..][..end - start], start as u64)
    }

    fn replace(&mut self) -> io::Result<()> {
        let temporary = self.path.with_extension("new");
        self.version += 1;
        self.attempted.fill(self.version);
        fs::write(&temporary, self.pages(0..REPLACED_PAGES, self.version))?;
        fs::rename(temporary, &self.path)
    }

    /// Checks that the file is no older than its last sync and holds only what was written. Later checks start from it.
    fn check(&mut self) {
        let (bytes, name) = (read_uncached(&self.path).unwrap(), self.path.display());
        let mut found = Vec::new();
        for (place, bytes) in bytes.chunks(PAGE_BYTES).enumerate() {
            let version = match self.style {
                Style::Appending => self.version,
                _ => u64::from_le_bytes(*bytes.first_chunk().unwrap()),
            };
            let is_right = page(self.number, place, version).starts_with(bytes);
            assert!(is_right, "page {place} of {name} was never written");
            found.push(version);
        }
        match self.style {
            Style::Appending => found = vec![bytes.len() as u64],
            _ => assert_eq!(bytes.len(), self.synced.len() * PAGE_BYTES, "{name}"),
        }
        for (place, found) in found.iter().enumerate() {
            let allowed = self.synced[place]..=self.attempted[place];
            assert!(
                allowed.contains(found),
                "{name}, {place}: {found}, not {allowed:?}"
            );
        }
        (self.synced, self.attempted) = (found.clone(), found);
    }
}

pub struct Load {
    writers: Vec<Writer>,
    /// Syncs acknowledged so far.
    pub syncs: AtomicU64,
}

/// Lets a test wait on the writers while they run.
pub struct SyncCounter<'a>(&'a AtomicU64);

impl SyncCounter<'_> {
    #[track_caller]
    pub fn wait_for_syncs(&self, count: u64) {
        let wanted = self.0.load(Ordering::Relaxed) + count;
        wait_until("writers sync", || self.0.load(Ordering::Relaxed) >= wanted);
    }
}

fn writer(directory: &Path, number: u64, (style, syncs): (Style, bool)) -> Writer {
    let mut writer = Writer {
        number,
        style,
        syncs,
        path: directory.join(format!("{style:?}-{number}")),
        rng: fastrand::Rng::with_seed(number),
        version: 0,
        synced: Vec::new(),
        attempted: Vec::new(),
    };
    writer.start();
    writer
}

impl Load {
    pub fn new(pool: &Rig) -> Load {
        let styles = [Style::InPlace, Style::Appending, Style::Replacing];
        let kinds = styles.into_iter().flat_map(|s| [(s, true), (s, false)]);
        let writers = (0..).zip(kinds.chain([(Style::InPlace, true)]));
        Load {
            writers: (writers.map(|(n, kind)| writer(&pool.mountpoint, n, kind))).collect(),
            syncs: AtomicU64::new(0),
        }
    }

    /// Runs the writers during `action`. Each stops at its first error, and those are returned.
    pub fn errors_during(&mut self, action: impl FnOnce(SyncCounter)) -> Vec<io::Error> {
        let (stop, syncs) = (&AtomicBool::new(false), &self.syncs);
        let work = |writer: &mut Writer| {
            while !stop.load(Ordering::Relaxed) {
                writer.step()?;
                syncs.fetch_add(writer.syncs.into(), Ordering::Relaxed);
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let writers = self.writers.iter_mut();
            let threads: Vec<_> = writers.map(|w| scope.spawn(move || work(w))).collect();
            let stopper = SetOnDrop(stop);
            action(SyncCounter(syncs));
            drop(stopper);
            let outcomes = threads.into_iter().map(|thread| thread.join().unwrap());
            outcomes.filter_map(Result::err).collect()
        })
    }

    /// Runs the writers during `action`, which none of them may notice.
    #[track_caller]
    pub fn during(&mut self, action: impl FnOnce(SyncCounter)) {
        let errors = self.errors_during(|counter| {
            counter.wait_for_syncs(10);
            action(SyncCounter(counter.0));
            counter.wait_for_syncs(10);
        });
        assert!(errors.is_empty(), "{errors:?}");
        self.writers
            .iter_mut()
            .for_each(|w| w.synced = w.attempted.clone());
        File::open(&self.writers[0].path)
            .unwrap()
            .sync_all()
            .unwrap();
    }

    pub fn check(&mut self) {
        self.writers.iter_mut().for_each(Writer::check);
    }

    /// Gives a new file to each appender that is past half of `MAX_APPENDED_BYTES`.
    pub fn rewind(&mut self) {
        for writer in self
            .writers
            .iter_mut()
            .filter(|w| w.style == Style::Appending)
        {
            if writer.attempted[0] as usize > MAX_APPENDED_BYTES / 2 {
                writer.start();
            }
        }
    }
}
