//! Files with data that is damaged beyond repair.
//!
//! The pool knows only addresses, so this folder searches the extents for the files. It lists them
//! for the user, and *evacuates* the intact blocks of damaged stripes: each moves to a
//! stripe that gives it parity again.
//!
//! Its searches hold no lock, and nothing is locked under `evacuated`.

mod evacuate;
mod in_snapshots;
mod paths;

use std::sync::Arc;

use parking_lot::Mutex;

use self::evacuate::Evacuated;
use crate::fs::commit::Committer;
use crate::fs::data::FileData;
use crate::fs::room::Reclaimer;
use crate::fs::snapshots::Snapshots;
use crate::fs::state::StateLock;
use crate::pool::Pool;

pub(super) struct DamagedFiles {
    pool: Arc<Pool>,
    state: Arc<StateLock>,
    committer: Arc<Committer>,
    data: Arc<FileData>,
    reclaimer: Arc<Reclaimer>,
    snapshots: Arc<Snapshots>,
    evacuated: Mutex<Evacuated>,
}

impl DamagedFiles {
    pub fn new(
        pool: Arc<Pool>,
        state: Arc<StateLock>,
        committer: Arc<Committer>,
        data: Arc<FileData>,
        reclaimer: Arc<Reclaimer>,
        snapshots: Arc<Snapshots>,
    ) -> Self {
        Self {
            pool,
            state,
            committer,
            data,
            reclaimer,
            snapshots,
            evacuated: Mutex::default(),
        }
    }
}
