//! The record of what an administrator has set.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use borsh::{BorshDeserialize, BorshSerialize};
use mubfs_backends::{GroupId, LabelId};
use serde::{Deserialize, Serialize};

use super::records::{self, Kind};
use crate::index::{ChangeSet, Index};
use crate::pool::PoolError;
use crate::pool::error::Result;

const MAX_NAME_BYTES: usize = 255;
const MAX_OPTIONS_BYTES: usize = 1024;
const MAX_SPARES: usize = 32;
/// A longer path would not be remembered once the spare is a backend.
const MAX_PATH_BYTES: usize = 1024;

/// What is stored in a pool for whoever mounts it. Each is empty unless it was set.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// What people call the pool.
    pub name: String,
    /// Mount options, separated by commas. They come from a disk, so check them before using them.
    pub options: String,
    /// The paths or URLs of its spares, including those that have become backends.
    pub spares: Vec<OsString>,
}

#[derive(Clone, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(in crate::pool) struct SettingsRecord {
    /// Rises with each change, so that backends that disagree can be compared.
    pub revision: u64,
    pub name: String,
    pub options: String,
    pub spares: Vec<Vec<u8>>,
    /// The backends that are not to be taken back in.
    pub offline: Vec<LabelId>,
}

impl SettingsRecord {
    pub fn key() -> Vec<u8> {
        records::key(Kind::Settings, GroupId(0))
    }

    /// `None` for a record that makes no sense, which is no reason to refuse a pool.
    pub fn decode(bytes: &[u8]) -> Option<SettingsRecord> {
        let record = SettingsRecord::try_from_slice(bytes).ok()?;
        record.check().is_ok().then_some(record)
    }

    pub fn get(index: &Index) -> Result<SettingsRecord> {
        let bytes = index.get(&SettingsRecord::key())?;
        Ok((bytes.as_deref().and_then(SettingsRecord::decode)).unwrap_or_default())
    }

    pub fn as_change(&self) -> ChangeSet {
        records::change(Kind::Settings, self)
    }

    pub fn check(&self) -> Result<()> {
        let reason = if self.name.len() > MAX_NAME_BYTES || self.name.contains(char::is_control) {
            format!("a pool's name has at most {MAX_NAME_BYTES} bytes, and no control characters")
        } else if self.options.len() > MAX_OPTIONS_BYTES {
            format!("a pool stores at most {MAX_OPTIONS_BYTES} bytes of options")
        } else if self.spares.len() > MAX_SPARES {
            format!("a pool has at most {MAX_SPARES} spares")
        } else if self.spares.iter().any(|path| path.len() > MAX_PATH_BYTES) {
            format!("a spare's path has at most {MAX_PATH_BYTES} bytes")
        } else {
            return Ok(());
        };
        Err(PoolError::Refused(reason))
    }

    pub fn settings(&self) -> Settings {
        Settings {
            name: self.name.clone(),
            options: self.options.clone(),
            spares: Vec::from_iter(self.spares.iter().cloned().map(OsString::from_vec)),
        }
    }
}
