//! What a receiver tells its user while it goes on.

use std::collections::HashSet;
use std::path::Path;

use rustix::io::Errno;

use crate::backup::error::shown;

/// Something that keeps a copy from being exact.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// A sentence on what the target cannot hold. It comes once for each kind of thing, and is safe to show.
    Shortfall(String),
    /// This file is missing, empty or out of date.
    Skipped(&'a Path),
}

pub(super) struct Notices<'a> {
    notify: &'a mut dyn FnMut(Notice),
    told: HashSet<&'static str>,
}

impl<'a> Notices<'a> {
    pub fn new(notify: &'a mut dyn FnMut(Notice)) -> Self {
        let told = HashSet::new();
        Self { notify, told }
    }

    /// `what` is a plural.
    pub fn cannot_hold(&mut self, what: &'static str, path: &Path, cause: Errno) {
        if self.told.insert(what) {
            self.say(format!(
                "the copy cannot hold some {what}, first at {}: {cause}",
                shown(path)
            ));
        }
    }

    pub fn say(&mut self, text: String) {
        (self.notify)(Notice::Shortfall(text));
    }

    pub fn skipped(&mut self, path: &Path) {
        (self.notify)(Notice::Skipped(path));
    }
}

/// Whether a call has failed because the filesystem or the user cannot do such a thing at all.
pub(super) fn is_inability(error: Errno) -> bool {
    const CAUSES: [Errno; 10] = [
        Errno::PERM,
        Errno::NOTSUP,
        Errno::NOSYS,
        Errno::INVAL,
        Errno::ILSEQ,
        Errno::NAMETOOLONG,
        Errno::MLINK,
        Errno::TOOBIG,
        Errno::RANGE,
        Errno::OVERFLOW,
    ];
    CAUSES.contains(&error)
}
