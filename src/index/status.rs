//! What an index reports about its local copy.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

/// The local copy of a pool's metadata.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct IndexStatus {
    /// The directory that it is kept in, beside those of other pools.
    pub directory: OsString,
    /// Why it cannot be used, if so. The metadata is then read from the backends.
    pub failure: Option<String>,
    /// What it takes of its disk, unless it has failed or is too busy to say.
    pub used_bytes: Option<u64>,
    /// What is then free on that disk, if that has a limit.
    pub free_bytes: Option<u64>,
}
