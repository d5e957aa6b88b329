//! Reading what the last mount has left on the local disk: its checkpoint, its journal and its notes.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use mubfs_backends::Changes;

use super::database::Database;
use super::journal;
use super::manifest::Manifest;
use super::node::BranchRef;
use super::place::Home;
use super::source::Commit;
use super::worker::{Lane, Workers};

/// The leaves that hold all notes, if they could be read.
pub(super) type SavedNotes = Option<Vec<Changes>>;

type Checkpoint = (Manifest, Vec<Commit>);

/// The reading, which goes on in the background.
pub(super) struct Reading {
    workers: Workers,
    checkpoint: Receiver<Option<Checkpoint>>,
    /// Answers once the database is open.
    notes: Receiver<SavedNotes>,
}

impl Reading {
    pub fn start(home: &Arc<Home>, workers: Workers) -> Reading {
        let (own, (tell, told)) = (home.clone(), mpsc::channel());
        let checkpoint = workers.submit(Lane::Bulk, move |_| {
            let place = own.place()?;
            let manifest = Manifest::read(&place.manifest(), &own.name);
            Ok(manifest.map(|manifest| {
                let _ = tell.send((place.clone(), manifest.branches_of_notes()));
                let commits = journal::read(&place.journal(), &own.name, manifest.base);
                (manifest, commits)
            }))
        });
        let own = home.clone();
        let notes = workers.submit(Lane::Bulk, move |shared| {
            let Ok((place, branches)) = told.try_recv() else {
                return Ok(None);
            };
            let database = Database::open(place, &own.name)?;
            let notes = branches.and_then(|branches| read_leaves(&database, branches));
            *shared.write() = Some(database);
            Ok(notes)
        });
        Reading {
            workers,
            checkpoint,
            notes,
        }
    }

    /// The workers with their open database, if there is a checkpoint and `accept` has a use for it. The first
    /// of `timeouts` is for the checkpoint, and the second for the database.
    pub fn finish<T>(
        self,
        timeouts: [Duration; 2],
        accept: impl FnOnce(Manifest, Vec<Commit>) -> Option<T>,
    ) -> io::Result<Option<(Workers, T, SavedNotes)>> {
        let workers = self.workers;
        let checkpoint = workers.wait(&self.checkpoint, timeouts[0])?;
        let accepted = checkpoint.and_then(|(manifest, commits)| accept(manifest, commits));
        let notes = workers.wait(&self.notes, timeouts[1])?;
        match accepted {
            Some(accepted) => Ok(Some((workers, accepted, notes))),
            // Its files are about to be removed.
            None => workers.close_database(timeouts[0]).map(|()| None),
        }
    }
}

/// After a failure, the usual way of reading meets the same cause and reports it.
fn read_leaves(database: &Database, branches: Vec<BranchRef>) -> SavedNotes {
    let mut leaves = Vec::new();
    for branch in branches {
        let branch = database.read_branch(branch).ok()??;
        leaves.extend(database.read_leaves(&branch).ok()??);
    }
    Some(leaves)
}
