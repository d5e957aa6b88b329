//! A way to ask the daemon through its mount, which works from any namespace that sees the mount.
//!
//! The question is a read of one extended attribute, on any file. The kernel asks for no permission on
//! names under `system.`, and caches none of their values.

use std::sync::{Arc, OnceLock};

use super::caller::Caller;

/// The attribute whose value comes from `Mounted::answer_enquiries`.
pub const ENQUIRY_XATTR: &str = "system.mubfs.report";

type Answerer = dyn Fn(Option<u32>) -> Vec<u8> + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Enquiries(Arc<OnceLock<Box<Answerer>>>);

impl Enquiries {
    pub(super) fn answer_with(&self, answerer: Box<Answerer>) {
        _ = self.0.set(answerer);
    }

    /// `None` unless `name` is the enquiry, and somebody answers those.
    pub(super) fn answer(&self, name: &std::ffi::OsStr, caller: Caller) -> Option<Vec<u8>> {
        let answerer = self.0.get().filter(|_| name == ENQUIRY_XATTR)?;
        Some(answerer(caller.user()))
    }
}
