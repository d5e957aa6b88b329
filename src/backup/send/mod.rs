//! Turning the steps of a comparison into a stream.

mod contents;
mod sink;

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use self::contents::{FileRanges, Piece, is_damage};
pub use self::sink::Output;
use self::sink::Sink;
use super::RECORD_DIRECTORY;
use super::error::{BackupError, Result};
use super::items::{
    InnerPath, Item, Progress, Properties, SnapshotLabel, Special, Time, Transfer, snapshot_labels,
};
use super::token::Token;
use crate::fs::{
    Attributes, Comparison, FileKind, Filesystem, FsError, InodeNumber, Step, Subject,
};
use crate::text::printable;

/// What to send.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SendOptions {
    /// The name of the snapshot.
    pub snapshot: OsString,
    /// The snapshot that the receiver has already, be it older or newer.
    pub base: Option<OsString>,
    /// The directory to send, relative to the root. It is empty for the whole tree.
    pub directory: OsString,
    /// Leaves out what a receiver has already. The base is then the token's.
    pub resume: Option<Token>,
    /// Files to send whole though they have not changed, from [`Standing::stale`](super::Standing::stale). A
    /// stream that has any is resumed from its start.
    pub again: BTreeSet<u64>,
}

/// Writes a stream to `output`. A damaged file is no error: it is skipped, and `output` is told.
pub fn send(filesystem: &Filesystem, options: &SendOptions, output: &mut dyn Output) -> Result<()> {
    let transfer = choose(&snapshot_labels(filesystem)?, options)?;
    let subject = Subject {
        old: transfer.base.as_ref().map(|own| OsStr::new(&own.name)),
        new: Some(&options.snapshot),
        directory: Path::new(&options.directory),
        excluded: Some(RECORD_DIRECTORY.as_ref()),
    };
    let comparison = filesystem.compare(subject).map_err(|error| match error {
        FsError::NotFound | FsError::NotDirectory => {
            BackupError::NoDirectory(printable(&options.directory))
        }
        other => other.into(),
    })?;
    // A snapshot that was replaced by one of the same name in the meantime would be sent under the wrong label.
    if choose(&snapshot_labels(filesystem)?, options)? != transfer {
        return Err(FsError::SnapshotDeleted.into());
    }
    let again = &BTreeSet::from_iter(options.again.iter().copied().map(InodeNumber));
    let plan = comparison.plan(again)?;
    // A copy that has begun to receive a snapshot is stuck unless it can finish.
    if options.resume.is_none()
        && let Some(path) = comparison.find_too_deep(&plan)?
    {
        return Err(BackupError::TooDeep(printable(PathBuf::from_iter(
            path.iter().take(8),
        ))));
    }
    let start = options.resume.filter(|_| options.again.is_empty());
    let mut sender = Sender {
        filesystem,
        comparison: &comparison,
        again,
        sink: Sink::new(output, options.again.is_empty()),
        start: start.map_or(Progress::default(), |token| token.progress),
        steps: None,
    };
    sender
        .sink
        .put(&Item::Begin(transfer.clone(), sender.start))?;
    comparison.walk(&plan, &mut |path, step| sender.take(path, step))?;
    sender.sink.put(&Item::End)?;
    sender.sink.flush()
}

fn choose(labels: &[SnapshotLabel], options: &SendOptions) -> Result<Transfer> {
    let named = |name: &OsStr| {
        let found = labels.iter().find(|own| name == own.name.as_str());
        found.ok_or_else(|| FsError::NoSnapshot(printable(name)))
    };
    let snapshot = named(&options.snapshot)?;
    let from = |base: Option<&SnapshotLabel>| Transfer {
        base: base.cloned(),
        snapshot: snapshot.clone(),
        directory: options.directory.as_bytes().to_vec(),
    };
    let base = options.base.as_deref().map(named).transpose()?;
    let Some(token) = options.resume else {
        return Ok(from(base));
    };
    let bases = labels.iter().map(Some).chain([None]);
    let mut transfers = bases.filter(|own| base.is_none() || *own == base).map(from);
    (transfers.find(|own| token.is_for(own))).ok_or(BackupError::WrongToken)
}

/// What the copy has at the path of a file that is being sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Earlier {
    None,
    /// That file, as the base has it.
    Base,
    /// Some older version, which may share nothing with it.
    Unrelated,
}

struct Sender<'a, 'b> {
    filesystem: &'a Filesystem,
    comparison: &'a Comparison<'a>,
    again: &'a BTreeSet<InodeNumber>,
    sink: Sink<'b>,
    start: Progress,
    /// How many steps of the second pass are done. `None` during the first.
    steps: Option<u64>,
}

impl Sender<'_, '_> {
    fn take(&mut self, path: &Path, step: Step) -> Result<()> {
        let is_wanted = match self.steps {
            None => self.start == Progress::default() || matches!(step, Step::Turn),
            Some(steps) => steps >= self.start.steps,
        };
        let steps = match step {
            Step::Turn => Some(0),
            _ => self.steps.map(|own| own + 1),
        };
        if is_wanted {
            self.put_step(path, step)?;
            if let Some(steps) = steps.filter(|own| *own > self.start.steps) {
                self.sink.reach(Progress { steps, offset: 0 })?;
            }
        }
        self.steps = steps;
        self.sink.pulse()
    }

    fn put_step(&mut self, outer: &Path, step: Step) -> Result<()> {
        let path = InnerPath::of(outer);
        let item = match step {
            Step::Remove {
                is_implied: true, ..
            } => return Ok(()),
            Step::Remove { .. } => Item::Remove(path),
            Step::Park(inode) | Step::Displace(inode) => Item::Park(path, inode.0),
            Step::ParkLink(inode) => Item::ParkLink(path, inode.0),
            Step::Turn => {
                self.sink.put(&Item::Turn)?;
                return (self.again.iter()).try_for_each(|own| self.sink.put(&Item::Retry(own.0)));
            }
            Step::Unpark(inode, _) => Item::Unpark(path, inode.0),
            Step::Link(first, _) => Item::Link {
                path,
                first: InnerPath::of(first),
            },
            // The copy gets the old version back, and keeps it if the new one turns out to be damaged.
            Step::Create(new, Some(displaced)) => {
                self.sink.put(&Item::Unpark(path.clone(), displaced.0))?;
                return self.put_file(path, new, Earlier::Unrelated);
            }
            Step::Create(new, None) => match self.special(new)? {
                None => return self.put_file(path, new, Earlier::None),
                Some(Special::Directory) => Item::Make(path, Special::Directory),
                Some(special) => {
                    self.sink.put(&Item::Make(path.clone(), special))?;
                    self.describe(path, new)?
                }
            },
            Step::Update { new, .. } if new.kind == FileKind::File => {
                return match self.again.contains(&new.inode) {
                    true => self.put_file(path, new, Earlier::Unrelated),
                    false => self.put_file(path, new, Earlier::Base),
                };
            }
            Step::Update { new, .. } | Step::Leave { new, .. } => self.describe(path, new)?,
        };
        self.sink.put(&item)
    }

    /// `None` for a regular file.
    fn special(&self, new: &Attributes) -> Result<Option<Special>> {
        let device = u64::from(new.device);
        let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
        Ok(Some(match new.kind {
            FileKind::File => return Ok(None),
            FileKind::Directory => Special::Directory,
            FileKind::Symlink => {
                Special::Symlink(self.comparison.link_target(new.inode)?.into_vec())
            }
            FileKind::Fifo => Special::Fifo,
            FileKind::Socket => Special::Socket,
            FileKind::CharacterDevice => Special::CharacterDevice(major, minor),
            FileKind::BlockDevice => Special::BlockDevice(major, minor),
        }))
    }

    fn describe(&self, path: InnerPath, new: &Attributes) -> Result<Item> {
        let properties = Properties {
            permissions: new.permissions,
            user: new.owner.user,
            group: new.owner.group,
            accessed: Time::from(new.accessed),
            modified: Time::from(new.modified),
            xattrs: self.comparison.xattrs(new.inode)?,
        };
        Ok(Item::Describe(path, properties))
    }

    fn put_file(&mut self, path: InnerPath, new: &Attributes, earlier: Earlier) -> Result<()> {
        match self.put_contents(&path, new, earlier) {
            Ok(()) => self.sink.put(&self.describe(path, new)?),
            Err(BackupError::Source(error)) if is_damage(&error) => {
                self.sink.output.skipped(path.as_path());
                let (inode, is_new) = (new.inode.0, earlier == Earlier::None);
                self.sink.put(&Item::Skip {
                    path,
                    inode,
                    is_new,
                })
            }
            Err(error) => Err(error),
        }
    }

    fn put_contents(&mut self, path: &InnerPath, new: &Attributes, earlier: Earlier) -> Result<()> {
        let steps = self.steps.unwrap_or(0);
        let done_bytes = if steps == self.start.steps {
            self.start.offset
        } else {
            0
        };
        let all = 0..new.size_bytes;
        let mut ranges = match earlier != Earlier::Base {
            true => Vec::from([all.clone()]),
            false => Vec::from_iter(self.comparison.changed_bytes(new.inode)?),
        };
        let is_whole = done_bytes == 0 && (ranges == [all] || new.size_bytes == 0);
        ranges
            .iter_mut()
            .for_each(|own| own.start = own.start.max(done_bytes));
        let contents = FileRanges {
            filesystem: self.filesystem,
            file: self.comparison.shown(new.inode),
            ranges,
        };
        if earlier != Earlier::None {
            // The copy's older version of a damaged file may be the only good one, so it must stay whole.
            contents.read(|_| self.sink.pulse())?;
        }
        self.sink.put(&Item::File {
            path: path.clone(),
            inode: new.inode.0,
            size_bytes: new.size_bytes,
            is_whole,
        })?;
        contents.read(|Piece { bytes, data }| {
            let (offset, length) = (bytes.start, bytes.end - bytes.start);
            match data {
                Some(data) => self.sink.put_data(offset, &data)?,
                None if is_whole => {}
                None => self.sink.put(&Item::Hole { offset, length })?,
            }
            self.sink.reach(Progress {
                steps,
                offset: bytes.end,
            })
        })
    }
}
