//! What a copy remembers between streams, in a directory of its own.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{File, TryLockError};
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use borsh::{BorshDeserialize, BorshSerialize};
use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::beneath::{Beneath, names_in, open_directory};
use super::{Unfinished, tampering};
use crate::backup::RECORD_DIRECTORY;
use crate::backup::error::{BackupError, Doing, Result};
use crate::backup::items::{Progress, Time, Transfer};
use crate::backup::token::Token;
use crate::text::printable;

const VERSION: u32 = 1;
const RECORD: &str = "record";
const NEW_RECORD: &str = "record.new";
/// Is there for people to see.
const MARKER: &str = "INCOMPLETE";
const MARKER_TEXT: &str = "This copy is partly one snapshot and partly another.\n\
    Repeat the backup, or run `mubfs receive DIRECTORY </dev/null` to see how to finish it.\n";
const PARKING: &str = "parked";
const MAX_RECORD_BYTES: u64 = 16 << 20;
/// A receiver whose sender has just been killed takes a moment to end.
const LOCK_WAIT: Duration = Duration::from_secs(10);
const LOCK_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(super) struct Partial {
    pub transfer: Transfer,
    /// Whether the first pass is done, and must not be repeated.
    pub has_turned: bool,
    pub progress: Progress,
}

impl Partial {
    pub fn describe(&self) -> Unfinished {
        Unfinished {
            snapshot: self.transfer.snapshot.clone(),
            token: Token::new(&self.transfer, self.progress),
        }
    }
}

#[derive(Clone, Default, BorshSerialize, BorshDeserialize)]
pub(super) struct Record {
    version: u32,
    pub id: u32,
    pub last: Option<Transfer>,
    /// No change time that the receiver has caused is later than this.
    pub finished: Time,
    pub partial: Option<Partial>,
    pub stale: BTreeSet<u64>,
    /// Whether something was left out, so that a stream may name what the copy does not have.
    pub has_gaps: bool,
}

impl Record {
    fn encode(&self) -> std::io::Result<Vec<u8>> {
        let body = borsh::to_vec(self)?;
        Ok([&body[..], &crc_fast::crc64_nvme(&body).to_le_bytes()].concat())
    }

    fn decode(bytes: &[u8]) -> std::io::Result<Record> {
        match bytes.split_last_chunk() {
            Some((body, sum)) if crc_fast::crc64_nvme(body).to_le_bytes() == *sum => {
                match body.starts_with(&VERSION.to_le_bytes()) {
                    true => borsh::from_slice(body),
                    false => Err(std::io::Error::other("it is from a later release")),
                }
            }
            _ => Err(std::io::Error::other("it is damaged")),
        }
    }
}

pub(super) struct RecordFile {
    /// It is locked.
    home: File,
    pub record: Record,
}

impl RecordFile {
    pub fn open(tree: &Beneath) -> Result<RecordFile> {
        let home = match open_directory(tree.top(), RECORD_DIRECTORY.as_ref()) {
            Err(Errno::NOENT) => {
                check_empty(tree)?;
                make_directory(tree.top(), RECORD_DIRECTORY)
            }
            opened => opened,
        };
        let home =
            home.and_then(|own| rustix::fs::openat(own, ".", OFlags::CLOEXEC, Mode::empty()));
        let mut file = RecordFile {
            home: home.doing("open", RECORD_DIRECTORY)?.into(),
            record: Record::default(),
        };
        file.lock()?;
        if !file.reload()? || (file.record.last.is_none() && file.record.partial.is_none()) {
            check_empty(tree)?;
        }
        if file.record.version == 0 {
            (file.record.version, file.record.id) = (VERSION, fastrand::u32(..));
            file.save()?;
        }
        Ok(file)
    }

    fn lock(&self) -> Result<()> {
        let started = Instant::now();
        loop {
            match self.home.try_lock() {
                Err(TryLockError::WouldBlock) if started.elapsed() < LOCK_WAIT => {
                    std::thread::sleep(LOCK_PAUSE)
                }
                Err(TryLockError::WouldBlock) => return Err(BackupError::Busy),
                other => return other.doing("lock", RECORD_DIRECTORY),
            }
        }
    }

    /// Goes back to what was last saved. False if nothing was.
    pub fn reload(&mut self) -> Result<bool> {
        let (path, mut bytes) = (format!("{RECORD_DIRECTORY}/{RECORD}"), Vec::new());
        let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file = match rustix::fs::openat(&self.home, RECORD, flags, Mode::empty()) {
            Err(Errno::NOENT) => return Ok(false),
            opened => File::from(opened.doing("open", &path)?),
        };
        (file.take(MAX_RECORD_BYTES).read_to_end(&mut bytes)).doing("read", &path)?;
        self.record = Record::decode(&bytes).doing("read", &path)?;
        Ok(true)
    }

    pub fn save(&self) -> Result<()> {
        let save = || -> std::io::Result<()> {
            if self.record.partial.is_some() {
                self.create(MARKER)?.write_all(MARKER_TEXT.as_bytes())?;
            }
            let mut file = self.create(NEW_RECORD)?;
            file.write_all(&self.record.encode()?)?;
            // On a mubfs pool this commits all earlier changes too, which `syncfs` does not.
            file.sync_all()?;
            rustix::fs::renameat(&self.home, NEW_RECORD, &self.home, RECORD)?;
            if self.record.partial.is_none() {
                self.remove(MARKER)?;
            }
            self.home.sync_all()
        };
        save().doing("save", format!("{RECORD_DIRECTORY}/{RECORD}"))
    }

    fn remove(&self, name: &str) -> std::io::Result<()> {
        match rustix::fs::unlinkat(&self.home, name, AtFlags::empty()) {
            Err(Errno::NOENT) => Ok(()),
            other => Ok(other?),
        }
    }

    fn create(&self, name: &str) -> std::io::Result<File> {
        self.remove(name)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.home, name, flags, Mode::RUSR | Mode::WUSR)?.into())
    }

    fn sync(&self) -> Result<()> {
        rustix::fs::syncfs(&self.home).doing("sync", "the copy's filesystem")
    }

    /// Saves the record once all that it speaks of is on the disk.
    pub fn sync_and_save(&self) -> Result<()> {
        self.sync().and_then(|()| self.save())
    }

    /// The directory in which files wait between their old name and their new one.
    pub fn parking(&self) -> Result<OwnedFd> {
        make_directory(&self.home, PARKING).doing("make", format!("{RECORD_DIRECTORY}/{PARKING}"))
    }

    /// Whether the filesystem takes names that differ only in case for one. Only this file writes to the
    /// directory, so nothing there really has the other spelling.
    pub fn folds_case(&self) -> bool {
        rustix::fs::statat(&self.home, RECORD.to_uppercase(), AtFlags::SYMLINK_NOFOLLOW).is_ok()
    }

    /// Notes that the stream has been applied to its end.
    pub fn finish(&mut self, tree: &Beneath) -> Result<()> {
        tree.remove_at(&self.home, PARKING.as_ref())
            .doing("empty", format!("{RECORD_DIRECTORY}/{PARKING}"))?;
        self.sync()?;
        let clock = self
            .create(NEW_RECORD)
            .and_then(|own| tampering::time_after_all_changes(&own));
        // If the clock has been set back, older files have later change times than the newest.
        self.record.finished = self
            .record
            .finished
            .max(clock.doing("read", "the copy's clock")?);
        self.record.last = self.record.partial.take().map(|own| own.transfer);
        self.save()
    }
}

impl Drop for RecordFile {
    fn drop(&mut self) {
        // A child that is about to run another program shares the lock, and closing would leave it held.
        let _ = self.home.unlock();
    }
}

fn make_directory(parent: impl std::os::fd::AsFd, name: &str) -> rustix::io::Result<OwnedFd> {
    match rustix::fs::mkdirat(&parent, name, Mode::RWXU) {
        Ok(()) | Err(Errno::EXIST) => open_directory(parent, name.as_ref()),
        Err(error) => Err(error),
    }
}

/// A new disk has `lost+found`, which is no reason to refuse it.
fn check_empty(tree: &Beneath) -> Result<()> {
    for name in names_in(tree.top()).doing("list", "")? {
        let name = name.doing("list", "")?;
        if name != RECORD_DIRECTORY && name != OsStr::new("lost+found") {
            return Err(BackupError::NotEmpty(printable(name)));
        }
    }
    Ok(())
}
