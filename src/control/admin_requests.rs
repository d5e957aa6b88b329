//! What can be asked of an open pool about single backends, and about its settings.

use std::ffi::{OsStr, OsString};

use mubfs::fs::Filesystem;
use mubfs::pool::{Control, Pool};
use mubfs::text::printable;
use serde::{Deserialize, Serialize};

use crate::common::domains::Domains;
use crate::common::failure::Result;
use crate::common::places;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum AdminRequest {
    Offline(OsString),
    Online(OsString),
    Clear(OsString),
    SetName(String),
    SetOptions(String),
    SetSpares(Vec<OsString>),
}

/// Returns warnings for the user.
pub fn answer(
    filesystem: &Filesystem,
    request: &AdminRequest,
    control: &Control,
) -> Result<Vec<String>> {
    let pool = filesystem.pool();
    match request {
        AdminRequest::Offline(name) => pool.take_offline(name)?,
        AdminRequest::Online(name) => pool.bring_online(&places::site(name)?, control)?,
        AdminRequest::Clear(name) => filesystem.clear_errors(name)?,
        AdminRequest::SetName(name) => pool.set_name(name)?,
        AdminRequest::SetOptions(options) => pool.set_options(options)?,
        AdminRequest::SetSpares(names) => return set_spares(pool, names),
    }
    filesystem.flush_events();
    Ok(Vec::new())
}

fn set_spares(pool: &Pool, names: &[OsString]) -> Result<Vec<String>> {
    let (sites, in_use) = (places::sites(names)?, Domains::in_use(&pool.status()));
    let mut warnings = pool.set_spares(&sites, &|name: &OsStr| places::site(name).ok())?;
    for (name, whereabouts) in names.iter().zip(pool.locate(&sites)) {
        let mut domains = in_use.clone();
        domains.add(name, whereabouts);
        warnings.extend(domains.spare_doubts(name));
        let crowded = domains.crowded_hosts(std::slice::from_ref(name), pool.shape().parity.into());
        let name = printable(name);
        warnings.extend(
            crowded
                .iter()
                .map(|own| format!("if {name} replaces a backend of another host, {own}")),
        );
    }
    Ok(warnings)
}
