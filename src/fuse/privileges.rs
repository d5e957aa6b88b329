//! The rules of privilege that the kernel leaves to a FUSE server: setuid, setgid and trusted attributes.
//!
//! Taking on the first two (`FUSE_HANDLE_KILLPRIV_V2`) saves a round trip for each write.

use std::cell::LazyCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::Notifier;

use super::caller::Caller;
use super::replies::expire_attributes;
use crate::fs::{AttributeChanges, Attributes, FileKind, Filesystem, FsError, InodeNumber};

const SETUID: u16 = 0o4000;
const SETGID: u16 = 0o2000;

pub(super) struct Privileges {
    pub(super) filesystem: Arc<Filesystem>,
    pub(super) notifier: Arc<OnceLock<Notifier>>,
}

impl Privileges {
    /// Clears setuid and setgid before an unprivileged user changes a file's contents.
    pub(super) fn before_write(&self, caller: Caller, file: InodeNumber) -> Result<(), FsError> {
        let found = self.filesystem.attributes(file)?;
        if found.permissions & (SETUID | SETGID) == 0 {
            return Ok(());
        }
        let has_dropped = match mode_without_setgid(caller, &found) {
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

    /// The same for `fallocate`, whose request does not say whether the caller is privileged.
    pub(super) fn before_fallocate(
        &self,
        caller: Caller,
        file: InodeNumber,
    ) -> Result<(), FsError> {
        let has_any = self.filesystem.attributes(file)?.permissions & (SETUID | SETGID) != 0;
        match has_any && !caller.is_root() {
            true => self.before_write(caller, file),
            false => Ok(()),
        }
    }

    /// The names of a file's extended attributes, each ended by a NUL. Only root sees the trusted ones.
    pub(super) fn list_xattrs(
        &self,
        caller: Caller,
        file: InodeNumber,
    ) -> Result<Vec<u8>, FsError> {
        let (names, is_root) = (
            self.filesystem.xattr_names(file)?,
            LazyCell::new(|| caller.is_root()),
        );
        let names = names.iter().map(|name| name.as_bytes());
        let visible = names.filter(|name| !name.starts_with(b"trusted.") || *is_root);
        Ok(visible.flat_map(|name| [name, b"\0"].concat()).collect())
    }

    /// Adds the clearing of setuid and setgid to the `changes` of a `setattr`, where that is due.
    pub(super) fn before_setattr(
        &self,
        caller: Caller,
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
        if is_empty && found.permissions & (SETUID | SETGID) != 0 {
            let is_entitled = |user| user == 0 || user == found.owner.user;
            changes.drop_privileges = caller.user().is_some_and(is_entitled);
        }
        if changes.drop_privileges {
            changes.permissions = mode_without_setgid(caller, &found);
        }
        Ok(())
    }

    /// Clears setgid before someone outside a file's group sets its access ACL, as `chmod` would.
    pub(super) fn before_set_xattr(
        &self,
        caller: Caller,
        file: InodeNumber,
        name: &OsStr,
    ) -> Result<(), FsError> {
        if name != "system.posix_acl_access" {
            return Ok(());
        }
        let attributes = self.filesystem.attributes(file)?;
        if attributes.permissions & SETGID != 0 && !may_keep_setgid(caller, &attributes) {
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
fn mode_without_setgid(caller: Caller, found: &Attributes) -> Option<u16> {
    let loses_setgid = (found.permissions & SETGID != 0 && found.kind != FileKind::Directory)
        && !may_keep_setgid(caller, found);
    loses_setgid.then_some(found.permissions & !(SETUID | SETGID))
}

/// If the caller's groups cannot be told, a file loses the setgid bit, which is a privilege. A directory
/// keeps it, since there it grants nothing.
fn may_keep_setgid(caller: Caller, found: &Attributes) -> bool {
    caller.is_root()
        || (caller.has_group(found.owner.group)).unwrap_or(found.kind == FileKind::Directory)
}
