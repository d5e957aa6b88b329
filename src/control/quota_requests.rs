//! What can be asked of an open pool about its quotas.

use mubfs::fs::Filesystem;
use serde::{Deserialize, Serialize};

use crate::common::failure::{Result, fail};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum QuotaRequest {
    List,
}

impl QuotaRequest {
    pub fn only_reads(&self) -> bool {
        matches!(self, QuotaRequest::List)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct QuotaReport {}

pub fn answer(_: &Filesystem, _: &QuotaRequest) -> Result<QuotaReport> {
    fail("this build has no quotas")
}
