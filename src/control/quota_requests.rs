//! What can be asked of an open pool about its quotas, and the answer.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use mubfs::fs::{FileKind, Filesystem, FsError, InodeNumber, Quota, QuotaSubject};
use mubfs::pool::Control;
use mubfs::text::printable;
use serde::{Deserialize, Serialize};

use crate::common::failure::{Result, fail};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum QuotaRequest {
    List,
    Set {
        subject: Limited,
        limit_bytes: Option<u64>,
    },
}

impl QuotaRequest {
    pub fn only_reads(&self) -> bool {
        matches!(self, QuotaRequest::List)
    }
}

/// What a quota limits.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Limited {
    User(u32),
    /// Relative to the pool's root.
    Directory(OsString),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListedQuota {
    pub subject: Limited,
    pub limit_bytes: u64,
    pub used_bytes: u64,
    pub limit_inodes: u64,
    pub inodes: u64,
    pub is_counting: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QuotaReport {
    /// Users by id, and then directories by path. After a `Set`, only that quota.
    pub listed: Vec<ListedQuota>,
}

pub fn answer(
    filesystem: &Filesystem,
    request: &QuotaRequest,
    control: Control,
) -> Result<QuotaReport> {
    let wanted = match request {
        QuotaRequest::List => None,
        QuotaRequest::Set {
            subject,
            limit_bytes,
        } => Some(set(filesystem, subject, *limit_bytes, &control)?),
    };
    let mut quotas = filesystem.quotas()?;
    quotas.retain(|quota| wanted.is_none_or(|subject| subject == quota.subject));
    let mut listed = Vec::from_iter(quotas.into_iter().map(listed));
    listed.sort_by(|one, other| one.subject.cmp(&other.subject));
    Ok(QuotaReport { listed })
}

fn set(
    filesystem: &Filesystem,
    limited: &Limited,
    limit_bytes: Option<u64>,
    control: &Control,
) -> Result<QuotaSubject> {
    let subject = match limited {
        Limited::User(user) => QuotaSubject::User(*user),
        Limited::Directory(path) => QuotaSubject::Directory(find_directory(filesystem, path)?),
    };
    match filesystem.set_quota(subject, limit_bytes) {
        Err(FsError::Full) => {
            fail("the pool is too full to record a quota; delete some files or snapshots")
        }
        Err(error @ FsError::TooManyQuotas) => {
            fail(format!("{error}; end one with the size `none`"))
        }
        outcome => Ok(outcome?),
    }?;
    match filesystem.finish_counting(control) {
        // It may be another quota that lacks the room.
        Err(FsError::Full) if !is_counting(filesystem, subject)? => Ok(subject),
        Err(FsError::Full) => fail(
            "the quota is set, but the pool is too full to count the files under it; that goes on \
             once you delete some files or snapshots, and `mubfs quota list` shows when it is done",
        ),
        outcome => Ok(outcome.map(|()| subject)?),
    }
}

fn is_counting(filesystem: &Filesystem, subject: QuotaSubject) -> Result<bool> {
    Ok((filesystem.quotas()?.iter()).any(|own| own.subject == subject && own.is_counting))
}

/// Follows no symbolic link, since users can make those.
fn find_directory(filesystem: &Filesystem, path: &OsStr) -> Result<InodeNumber> {
    let (shown, mut directory) = (printable(path), InodeNumber::ROOT);
    for name in Path::new(path) {
        directory = match filesystem.lookup(directory, name) {
            Ok(found) if found.kind == FileKind::Directory => found.inode,
            Ok(found) if found.kind == FileKind::Symlink => {
                return fail(format!(
                    "{shown} leads through a symbolic link; name the directory itself"
                ));
            }
            Ok(_) => return fail(format!("{shown} is not a directory")),
            Err(FsError::NotFound) => {
                return fail(format!(
                    "the pool has no directory {shown}; a relative path starts at the pool's root"
                ));
            }
            Err(error) => return Err(error.into()),
        };
    }
    let snapshots = filesystem.snapshot_directory()?;
    match Path::new(path).iter().next() == snapshots.iter().next() {
        true => fail(format!(
            "{shown} belongs to the snapshots, which have no quotas"
        )),
        false => Ok(directory),
    }
}

fn listed(quota: Quota) -> ListedQuota {
    ListedQuota {
        subject: match quota.subject {
            QuotaSubject::User(user) => Limited::User(user),
            _ => Limited::Directory(quota.path.unwrap_or_default().into()),
        },
        limit_bytes: quota.limit_bytes,
        used_bytes: quota.used_bytes,
        limit_inodes: quota.limit_inodes,
        inodes: quota.inodes,
        is_counting: quota.is_counting,
    }
}
