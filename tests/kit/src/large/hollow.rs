//! Giving a backend the records and the host space of all tiles, and none of their contents.

use std::fs::File;
use std::path::Path;

use mubfs_backends::{
    Allocation, Backend, ChangesBuilder, ColumnBatch, ColumnHead, Geometry, GroupId, GroupSpace,
    Holds, Purpose, Scan, StripeRef,
};
use rustix::fs::{FallocateFlags, fallocate};

use super::repeat::Tiling;
use crate::MIB;

pub fn grow(backend: &dyn Backend, directory: &Path, tiling: &Tiling) {
    let summary = backend.summary().unwrap();
    backend.activate(summary.head).unwrap();
    import(backend, tiling);
    let geometry = Geometry::new(summary.label.shape).unwrap();
    let (segment_groups, groups) = (
        u64::from(geometry.shape().segment_groups),
        tiling.tiles * tiling.groups,
    );
    let mut batch = ColumnBatch {
        stamp: summary.head,
        purpose: Purpose::Fresh,
        sync: true,
        columns: Vec::new(),
        data: Vec::new(),
        parity: Vec::new(),
    };
    for segment in tiling.groups / segment_groups..groups.div_ceil(segment_groups) {
        let last = GroupId(groups.min((segment + 1) * segment_groups) - 1);
        allocate_through(
            backend,
            &directory.join(format!("segment.{segment:08}")),
            last,
        );
        // A superblock lists only the segments that have been written to.
        let (id, allocation) = (geometry.stripe(last, 0), Allocation(1));
        let (stripe, holds) = (StripeRef { id, allocation }, Holds::Nothing);
        batch.columns.push(ColumnHead { stripe, holds });
    }
    backend.write_columns(&batch).unwrap();
    backend.settle(None).unwrap();
}

fn import(backend: &dyn Backend, tiling: &Tiling) {
    let mut builder = ChangesBuilder::default();
    let send = |entries, next| backend.import_metadata(&Scan { entries, next }).unwrap();
    backend.begin_import().unwrap();
    tiling.visit(|key, value| {
        if builder.bytes() >= 4 * MIB {
            send(builder.take(), Some(key.to_vec()));
        }
        builder.push((key, Some(value)));
    });
    send(builder.take(), None);
}

/// Takes the space of a segment's groups up to `last`. The backend would make several calls for each.
fn allocate_through(backend: &dyn Backend, segment: &Path, last: GroupId) {
    let (group, bears_data) = (last, true);
    let wanted = [GroupSpace { group, bears_data }];
    backend.provision(&wanted).unwrap();
    let file = File::options().write(true).open(segment).unwrap();
    let bytes = file.metadata().unwrap().len();
    fallocate(&file, FallocateFlags::empty(), 0, bytes).unwrap();
}
