//! What a process gives up once it holds a key.

use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{DumpableBehavior, set_dumpable_behavior};

static HOLDS_KEY: AtomicBool = AtomicBool::new(false);

/// Call this before a key or a passphrase is read. From then on the process leaves no core dump, other processes
/// of its user cannot read its memory, and its log leaves out the requests of the kernel, which have file names.
pub fn begin() -> std::io::Result<()> {
    HOLDS_KEY.store(true, Ordering::Relaxed);
    Ok(set_dumpable_behavior(DumpableBehavior::NotDumpable)?)
}

pub fn has_begun() -> bool {
    HOLDS_KEY.load(Ordering::Relaxed)
}
