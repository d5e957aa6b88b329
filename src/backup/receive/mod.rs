//! Applying streams to a directory.
//!
//! Every item can be applied twice. So after a crash it is enough to know a point before which all is on the
//! disk, and the `record` has one. The exception is the turn from the first pass to the second, where a name
//! can go from one file to another. The record notes that before the second pass begins.
//!
//! - `beneath` reaches a path without ever leaving the directory.
//! - `apply` carries out the items, and `properties` the one that sets owners, modes and the like.
//! - `tampering` notices changes that others have made.

mod apply;
mod beneath;
mod notices;
mod properties;
mod record;
mod tampering;

use std::collections::BTreeSet;
use std::io::Read;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use self::apply::Applier;
use self::beneath::Beneath;
pub use self::notices::Notice;
use self::record::{Partial, RecordFile};
use super::error::{BackupError, Result};
use super::items::{Item, Progress, SnapshotLabel, Transfer};
use super::stream::Decoder;
use super::token::Token;
use crate::text::printable;

/// The most work that a crash loses. Saving progress syncs the whole filesystem.
const SAVE_INTERVAL: Duration = Duration::from_secs(10);

/// What a copy has.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    /// A random number that tells it from other copies.
    pub id: u32,
    /// The snapshot that it last received to the end.
    pub snapshot: Option<SnapshotLabel>,
    /// The directory of the pool that it is a copy of. `None` until it has begun to receive a stream.
    pub directory: Option<Vec<u8>>,
    /// The stream that it has received in part. While there is one, it equals no snapshot.
    pub unfinished: Option<Unfinished>,
    /// The inode numbers of the files that were skipped, and so are missing, empty or out of date.
    pub stale: BTreeSet<u64>,
}

/// A stream that has been received in part.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Unfinished {
    /// The snapshot that it leads to.
    pub snapshot: SnapshotLabel,
    /// What its sender needs in order to send the rest.
    pub token: Token,
}

/// A directory that streams are received into. Only one process at a time can have it open.
pub struct ReceivedCopy {
    tree: Beneath,
    file: RecordFile,
    /// Whether a search for others' changes is yet to be made.
    must_check: bool,
}

impl ReceivedCopy {
    /// Opens the copy in `directory`, or starts one if that is empty.
    pub fn open(directory: OwnedFd) -> Result<ReceivedCopy> {
        let tree = Beneath::new(&directory)?;
        Ok(ReceivedCopy {
            file: RecordFile::open(&tree)?,
            tree,
            must_check: true,
        })
    }

    /// What it has now.
    pub fn standing(&self) -> Standing {
        let record = &self.file.record;
        let latest = record.partial.as_ref().map(|own| &own.transfer);
        Standing {
            id: record.id,
            snapshot: record.last.as_ref().map(|own| own.snapshot.clone()),
            directory: latest
                .or(record.last.as_ref())
                .map(|own| own.directory.clone()),
            unfinished: record.partial.as_ref().map(Partial::describe),
            stale: record.stale.clone(),
        }
    }

    /// Fails if someone has changed the copy since it was last complete. It looks at every file, once for each opening.
    pub fn check(&mut self) -> Result<()> {
        let record = &self.file.record;
        if self.must_check && record.partial.is_none() && record.last.is_some() {
            tampering::check(&self.tree, record.finished)?;
        }
        self.must_check = false;
        Ok(())
    }

    /// Applies one stream, and reads nothing after its end. An error leaves the copy as it was, or else unfinished.
    pub fn receive(&mut self, input: &mut dyn Read, notify: &mut dyn FnMut(Notice)) -> Result<()> {
        let mut decoder = Decoder::new(input)?;
        let (Item::Begin(transfer, start), _) = decoder.next()? else {
            return Err(BackupError::Malformed("it does not say what it is of"));
        };
        if !self.is_needed(&transfer, start)? {
            self.check()?;
            while !matches!(decoder.next()?.0, Item::End) {}
            return Ok(());
        }
        self.check()?;
        let has_turned = self
            .file
            .record
            .partial
            .as_ref()
            .is_some_and(|own| own.has_turned);
        // A repeat empties files that were complete, so a later resume must not skip them.
        self.file.record.partial = Some(Partial {
            transfer,
            has_turned,
            progress: start,
        });
        self.file.save()?;
        let mut reached = None;
        let outcome = self.apply_all(&mut decoder, notify, &mut reached);
        // Only a fault of the stream says that all before it was applied. A failed write may be reported late.
        if let (Err(BackupError::CutShort(_) | BackupError::Damaged(_)), Some(progress)) =
            (&outcome, reached)
        {
            self.save_progress(progress)?;
        }
        if outcome.is_err() {
            self.file.reload()?;
        }
        outcome
    }

    /// False if the copy is at that snapshot already. Fails if the stream is for another copy.
    fn is_needed(&self, transfer: &Transfer, start: Progress) -> Result<bool> {
        let (record, name) = (&self.file.record, |own: &SnapshotLabel| {
            printable(&own.name)
        });
        let last = record.last.as_ref();
        let (has, base) = (last.map(|own| &own.snapshot), transfer.base.as_ref());
        let refusal = match (&record.partial, has, base) {
            (Some(partial), ..) if partial.transfer != *transfer => format!(
                "this is another stream than the one for {}, which has to be finished first",
                name(&partial.transfer.snapshot)
            ),
            (Some(partial), ..) if start <= partial.progress => return Ok(true),
            _ if last.is_some_and(|own| own.directory != transfer.directory) => {
                "the stream is of another directory than the copy; see --only".to_owned()
            }
            (None, Some(has), _) if *has == transfer.snapshot && base != Some(has) => {
                return Ok(false);
            }
            (None, Some(has), None) => format!(
                "the stream is a whole one, but the copy has the snapshot {}",
                name(has)
            ),
            (None, None, Some(base)) => format!(
                "the stream follows on from the snapshot {}, but the copy has none",
                name(base)
            ),
            (None, Some(has), Some(base)) if has != base => format!(
                "the stream follows on from the snapshot {}, but the copy has {}{}",
                name(base),
                if has.name == base.name {
                    "another that was called "
                } else {
                    ""
                },
                name(has)
            ),
            _ if start == Progress::default() => return Ok(true),
            _ => "the stream resumes at a point that this copy has not reached".to_owned(),
        };
        Err(BackupError::OtherBase(refusal))
    }

    /// Keeps the last point to resume from in `reached`, until that has been saved.
    fn apply_all(
        &mut self,
        decoder: &mut Decoder,
        notify: &mut dyn FnMut(Notice),
        reached: &mut Option<Progress>,
    ) -> Result<()> {
        let mut applier = Applier::new(self.file.parking()?, self.file.folds_case(), notify);
        let (mut is_second_pass, mut last_save) = (false, Instant::now());
        loop {
            let (item, data) = decoder.next()?;
            let partial = (self.file.record.partial.as_mut()).expect("a stream is being received");
            let is_first_pass_item = matches!(
                item,
                Item::Remove(_) | Item::Park(..) | Item::ParkLink(..) | Item::Turn
            );
            match item {
                _ if is_first_pass_item == is_second_pass => {
                    return Err(BackupError::Malformed("its items are out of order"));
                }
                Item::Turn => {
                    is_second_pass = true;
                    if !std::mem::replace(&mut partial.has_turned, true) {
                        self.file.sync_and_save()?;
                    }
                }
                _ if is_first_pass_item && partial.has_turned => {}
                Item::Reached(progress) if last_save.elapsed() >= SAVE_INTERVAL => {
                    self.save_progress(progress)?;
                    (*reached, last_save) = (None, Instant::now());
                }
                Item::Reached(progress) => *reached = Some(progress),
                Item::End => break,
                item => applier.apply((&mut self.tree, &mut self.file.record), item, data)?,
            }
        }
        drop(applier);
        self.file.finish(&self.tree)
    }

    fn save_progress(&mut self, progress: Progress) -> Result<()> {
        (self.file.record.partial.iter_mut()).for_each(|own| own.progress = progress);
        self.file.sync_and_save()
    }
}
