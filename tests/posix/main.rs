//! What pjdfstest and fsx leave out, checked on a real mount. These need root, `setfacl` and
//! `getfattr`.

#[path = "../common/mod.rs"]
mod common;
mod data;
mod full;
mod mount;
mod names;
mod options;
mod permissions;
