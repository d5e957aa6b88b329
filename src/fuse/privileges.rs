//! The setuid and setgid rules that the kernel leaves to a FUSE server.
//!
//! Taking them on (`FUSE_HANDLE_KILLPRIV_V2`) saves a round trip for each write.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};

use fuser::{Notifier, Request};

use super::caller::Caller;
use super::replies::expire_attributes;
use crate::fs::{AttributeChanges, Attributes, FileKind, Filesystem, FsError, InodeNumber};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;

pub(super) struct Privileges {
    pub(super) filesystem: Arc<Filesystem>,
    pub(super) notifier: Arc<OnceLock<Notifier>>,
}

/// A request does not carry the caller's capabilities, so the user id stands in for them.
pub(super) fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

impl Privileges {
    /// Clears setuid and setgid before an unprivileged user changes a file's contents.
    pub(super) fn before_write(&self, request: &Request, file: InodeNumber) -> Result<(), FsError> {
        let found = self.filesystem.attributes(file)?;
        if found.permissions & (SETUID | SETGID) == 0 {
            return Ok(());
        }
        let has_dropped = match mode_without_setgid(request, &found) {
            None => self.filesystem.drop_privileges(file)?,
            Some(permissions) => self.chmod(file, permissions).map(|()| true)?,
        };
        if has_dropped {
            // The answer to a write has no mode in it, and the kernel would run the new contents
            // with its cached bits.
            expire_attributes(&self.notifier, file);
        }
        Ok(())
    }

    /// Adds the clearing of setuid and setgid to the `changes` of a `setattr`, where that is due.
    pub(super) fn before_setattr(
        &self,
        request: &Request,
        file: InodeNumber,
        changes: &mut AttributeChanges,
    ) -> Result<(), FsError> {
        // `chown(-1, -1)` arrives as an empty change, and the kernel has not checked that the caller
        // owns the file.
        let is_empty = *changes == AttributeChanges::default();
        if changes.permissions.is_some() || !(is_empty || changes.drop_privileges) {
            return Ok(());
        }
        let found = self.filesystem.attributes(file)?;
        changes.drop_privileges |= is_root(request) || request.uid() == Some(found.owner.user);
        if changes.drop_privileges {
            changes.permissions = mode_without_setgid(request, &found);
        }
        Ok(())
    }

    /// Clears setgid before someone outside a file's group sets its access ACL, as `chmod` would.
    pub(super) fn before_set_xattr(
        &self,
        request: &Request,
        file: InodeNumber,
        name: &OsStr,
    ) -> Result<(), FsError> {
        if name != "system.posix_acl_access" || is_root(request) {
            return Ok(());
        }
        let attributes = self.filesystem.attributes(file)?;
        if attributes.permissions & SETGID != 0 && !may_keep_setgid(request, &attributes) {
            self.chmod(file, attributes.permissions & !SETGID)?;
        }
        Ok(())
    }

    fn chmod(&self, file: InodeNumber, permissions: u16) -> Result<(), FsError> {
        let changes = AttributeChanges {
            permissions: Some(permissions),
            ..AttributeChanges::default()
        };
        self.filesystem.set_attributes(file, &changes).map(drop)
    }
}

/// The new mode of a setgid file that someone outside its group changes, or `None` in any other case.
/// For such a caller the bit is cleared even without group execute.
fn mode_without_setgid(request: &Request, found: &Attributes) -> Option<u16> {
    let loses_setgid = (found.permissions & SETGID != 0 && found.kind != FileKind::Directory)
        && !may_keep_setgid(request, found);
    loses_setgid.then_some(found.permissions & !(SETUID | SETGID))
}

/// A request names only the caller's primary group. If its other groups cannot be read, a file loses
/// the setgid bit, which is a privilege. A directory keeps it, since there it grants nothing.
fn may_keep_setgid(request: &Request, found: &Attributes) -> bool {
    let group = found.owner.group;
    is_root(request)
        || request.gid() == Some(group)
        || (Caller::of(request).has_group(group)).unwrap_or(found.kind == FileKind::Directory)
}
