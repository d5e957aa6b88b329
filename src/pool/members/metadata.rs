//! Supplying the metadata that the index lacks.
//!
//! The index is read in the middle of changes that cannot be undone, under locks that resuming
//! needs. So in an outage this neither fails nor waits for the pool to resume. It waits for any one
//! backend, since each has all of the metadata.

use std::sync::Arc;
use std::time::Duration;

use mubfs_backends::{BackendError, Chain, Epoch, Scan, TxnId};

use super::Members;
use super::link::Lane;
use super::member::Member;
use super::runner::Answer;
use super::sites::{Opened, agreement, open_site};
use crate::index::{Commit, IndexError, Position};
use crate::pool::error::at;

const PAUSE: Duration = Duration::from_millis(500);

impl Members {
    /// The committed metadata from `from` on, from the first member whose copy is intact there.
    pub fn scan_metadata(&self, from: &[u8]) -> Result<Scan, IndexError> {
        loop {
            let mut patience = self.patience();
            let error = match self.scan_live(from) {
                Ok(scan) => return Ok(scan),
                Err(error) => error,
            };
            while self.is_waiting() && self.returning.lock().is_some() {
                if let Some(scan) = self.scan_absent(from) {
                    return Ok(scan);
                }
                self.runner.sleep(PAUSE);
            }
            if !self.has_resumed(&mut patience) {
                return Err(error);
            }
        }
    }

    /// Whether `position` is the last commit, or is remembered as one before it.
    pub fn has_passed(&self, position: Position) -> bool {
        let (alone, epoch) = (
            Epoch::initial(position.epoch, Vec::new()),
            self.epoch.read(),
        );
        let [theirs, own] = [(&alone, position.txn), (&*epoch, self.committed())]
            .map(|(epoch, head)| Chain { epoch, head });
        theirs.common(own) == Some(position.txn)
    }

    /// The metadata of each committed transaction after `last`, if the logs still have them all.
    pub fn commits_after(&self, last: TxnId) -> Option<Vec<Commit>> {
        let mut members = self.live();
        let commit = |txn| loop {
            let frame = members
                .last()?
                .call(Lane::Read, move |backend| backend.frame(txn));
            let commit = frame.ok().map(|frame| {
                let (epoch, txn, changes) = (frame.epoch, frame.txn, frame.changes);
                let position = Position { epoch, txn };
                Commit { position, changes }
            });
            // A log that is open for reading only may have a dropped frame with the same number.
            match commit.filter(|own| own.position.txn == txn && self.has_passed(own.position)) {
                Some(commit) => return Some(commit),
                None => drop(members.pop()),
            }
        };
        (last.0 + 1..=self.committed().0)
            .map(TxnId)
            .map(commit)
            .collect()
    }

    /// Names the backends that can be asked for metadata while resuming waits for a lock. From the
    /// first call on, `scan_metadata` waits in an outage.
    pub fn set_returning(&self, members: &[Arc<Member>]) {
        *self.returning.lock() = Some(members.to_vec());
    }

    fn scan_one(&self, member: &Member, from: &[u8]) -> Answer<Scan> {
        let (at_txn, key) = (self.committed(), from.to_vec());
        member.call(Lane::Read, move |backend| {
            let scan = backend.scan_metadata(at_txn, &key)?;
            let advances = scan.next.as_ref().is_none_or(|next| *next > key);
            let invalid = || BackendError::Invalid("its metadata is out of order".to_owned());
            advances.then_some(scan).ok_or_else(invalid)
        })
    }

    fn scan_live(&self, from: &[u8]) -> Result<Scan, IndexError> {
        let mut members = self.live();
        members.sort_by_key(|member| member.health.lock().needs_metadata);
        let mut causes = Vec::new();
        for member in members {
            match self.scan_one(&member, from) {
                Ok(scan) => return Ok(scan),
                Err(error) => {
                    causes.push(at(&*member.site)(error.clone()).to_string());
                    if !matches!(error, BackendError::Damaged(_)) {
                        self.accept(&member, Err::<(), _>(error));
                    }
                }
            }
        }
        Err(IndexError::Source(causes.join("; ")))
    }

    /// Asks the returning backends, or else opens the others for this one call.
    fn scan_absent(&self, from: &[u8]) -> Option<Scan> {
        let mut sources = self.returning.lock().clone().unwrap_or_default();
        if sources.is_empty() {
            let (epoch, head) = (self.epoch.read().clone(), self.committed());
            let holds_all = |Opened { summary, .. }: &Opened| {
                let chain = Chain {
                    epoch: &epoch,
                    head,
                };
                epoch.seat(summary.label.id).is_some()
                    && summary.mark <= head
                    && agreement(summary, chain) == Some(head)
            };
            let opened = self.visit(&self.sites(), open_site).into_iter().flatten();
            sources.extend(
                (opened.filter(holds_all)).map(|own| Member::holding_all(own, &self.runner)),
            );
        }
        (sources.iter()).find_map(|member| self.scan_one(member, from).ok())
    }
}
