//! What a stream leaves in the host's page cache.

use std::fs::File;

use kit::{Host, MIB, Mapping, Rig, files_in, read_uncached};

const FILE_BYTES: usize = 96 * MIB;

fn cached_bytes(rig: &Rig) -> usize {
    let files = rig.backends.iter().flat_map(|backend| files_in(backend));
    let segments = files.filter(|path| path.to_string_lossy().contains("/segment."));
    let open = |path| File::options().read(true).write(true).open(path).unwrap();
    (segments.map(|path| Mapping::of(&open(path)).cached_bytes())).sum()
}

/// ext4 takes direct writes, and btrfs is written through the cache.
#[test]
fn a_stream_leaves_no_second_copy_in_the_cache_of_the_host() {
    for host in [Host::Ext4, Host::Btrfs] {
        let mut rig = Rig::on_disks(host, &[160; 2], 2);
        rig.write("file", FILE_BYTES);
        let after_writing = cached_bytes(&rig);
        assert_eq!(read_uncached(&rig.path("file")).unwrap().len(), FILE_BYTES);
        let cached = [after_writing, cached_bytes(&rig)];
        assert!(
            cached.iter().all(|own| *own < FILE_BYTES / 3),
            "{host:?}: {cached:?}"
        );
        rig.verify_without(1);
    }
}
