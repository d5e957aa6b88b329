//! What pjdfstest and fsx leave out, checked on a real mount. These need root, `setfacl`,
//! `getfattr` and `fio`.

mod coherence;
mod data;
mod exporting;
mod full;
mod id_mapping;
mod names;
mod options;
mod permissions;
mod pools;
mod preallocation;
mod quotas;
mod root_room;
