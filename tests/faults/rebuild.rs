//! Rebuilding while the pool is in use, after a kill, and onto disks of other sizes.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use kit::{Disk, Host, Rig, files_in, fill_file, read_uncached, start, used_bytes, wait_until};

use crate::load::Load;
use crate::pools::on_one_disk;

#[test]
fn rebuilds_and_replacements_go_unnoticed_by_writers() {
    let mut rig = on_one_disk(6);
    rig.write("large", 16 << 20);
    let mut load = Load::new(&rig);
    let successor = rig.disks[0].path.join("successor");
    load.during(|_| {
        for lost in [&[1][..], &[0, 4]] {
            lost.iter().for_each(|index| rig.lose(*index));
            rig.run("rebuild", &[]).succeeds();
        }
        let [old, new] = [&rig.backends[2], &successor].map(|path| path.to_str().unwrap());
        rig.run("rebuild", &["--replace", old, "--onto", new])
            .succeeds();
        rig.scrub_clean();
    });
    rig.backends[2] = successor;
    rig.prove_without([3, 5]);
    load.check();
}

#[test]
fn a_rebuild_that_is_killed_resumes_and_keeps_holes() {
    let mut rig = on_one_disk(6);
    rig.write("freed", 48 << 20);
    rig.write("large", 48 << 20);
    rig.remove("freed");
    rig.sync();
    let sparse = File::create(rig.path("sparse")).unwrap();
    sparse.write_all_at(b"end", 1 << 40).unwrap();
    drop(sparse);
    rig.unmount();
    rig.lose(5);
    let target = rig.backends.pop().unwrap().with_extension("new");
    let onto = ["--json", "--onto", target.to_str().unwrap()];
    rig.mount();
    let mut slowly = rig.command("rebuild", &["--rate", "1M"]);
    let running = start(slowly.args(onto).arg(&rig.mountpoint));
    // By then the target has recorded some of its progress.
    wait_until("the rebuild is past halfway", || {
        rig.json("stats")["repair"]["rebuilt_bytes"].as_u64() > Some(6 << 20)
    });
    rig.kill();
    running.finish().exits(1);
    // What changes while the target is left out has to reach it too.
    rig.mount();
    rig.patch("large", 5000, 100_000);
    rig.unmount();
    let rest = rig.run("rebuild", &onto).succeeds().json()["rebuilt_bytes"].as_u64();
    assert!((1..10 << 20).contains(&rest.unwrap()), "{rest:?} of 12 MiB");
    assert!(used_bytes(&target) <= used_bytes(&rig.backends[0]) + (1 << 20));
    rig.backends.push(target);
    rig.mount();
    rig.prove_without([0, 1]);
    assert!(rig.path("sparse").metadata().unwrap().blocks() <= 64);
}

#[test]
fn larger_disks_add_room_and_a_small_one_is_refused() {
    let mut rig = Rig::on_disks(Host::Tmpfs, &[64, 64, 64, 32, 32, 32], 6);
    let first = fill_file(&rig.path("first"));
    rig.lose(3);
    let small = Disk::tmpfs(16);
    let onto = ["--onto", small.path.to_str().unwrap()];
    rig.run("rebuild", &onto).exits(1).says("too small");
    assert!(files_in(&small.path).is_empty());
    fs::remove_file(rig.path("first")).unwrap();
    wait_until("df shows the room", || rig.free_bytes() > 40 << 20);
    rig.write("kept", 40 << 20);
    for index in 3..6 {
        let larger = Disk::tmpfs(64);
        rig.lose(index);
        rig.run("rebuild", &["--onto", larger.path.to_str().unwrap()])
            .succeeds();
        rig.backends[index] = larger.path.clone();
        rig.disks.push(larger);
    }
    let predicted = rig.free_bytes();
    let second = fill_file(&rig.path("second"));
    assert!(second.len().abs_diff(predicted) < 4 << 20, "{predicted}");
    // Of the 96 MiB that the four smallest disks gained, the old stripes can use none.
    assert!(
        second.len() + (40 << 20) > first.len() + (64 << 20),
        "{} {}",
        first.len(),
        second.len()
    );
    rig.prove_without([0, 1]);
    assert!(read_uncached(&rig.path("second")).unwrap() == second);
}
