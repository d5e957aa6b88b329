//! What pjdfstest and fsx leave out, checked on a real mount. These need root, `setfacl`,
//! `getfattr` and `fio`.

mod coherence;
#[path = "../common/mod.rs"]
mod common;
mod data;
mod exporting;
mod full;
mod mapping;
mod mount;
mod names;
mod options;
mod permissions;
mod preallocation;
