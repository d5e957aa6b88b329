//! Root's snapshots and deletions on a pool that a user has filled.

use kit::{Disk, NOBODY, Rig};

/// Long names, so that few files fill the pool.
const EMPTY_FILES: &str = "name=$(printf %0240d 0); count=0
    while true > $name$count; do count=$((count + 1)); done";

fn shared_pool(disk_mib: u64) -> Rig {
    let mut pool = Rig::blank_at([disk_mib; 6].map(Disk::tmpfs));
    pool.open_to_others();
    pool.options = "allow_other";
    pool.start()
}

fn assert_root_has_room_after(filling: &str) {
    let mount = shared_pool(12);
    mount.shell("mkdir -m 777 home; cd home; touch $(seq -f old%g 100) log; chown nobody *");
    mount.take_snapshot("before");
    let as_user = |script: &str| mount.shell_as(NOBODY, &format!("cd home; {script}"));
    let script = format!("set +e; {filling}; {EMPTY_FILES}; true");
    as_user(&script).succeeds().says("No space left on device");
    // What a snapshot has cannot change without taking room either.
    let changes = "for name in old*; do chmod 600 $name || exit 0; done; exit 1";
    as_user(changes).succeeds();
    let free_bytes = mount.free_bytes();

    mount.take_snapshot("after");
    mount.shell("cd home; rm old*; touch note");
    mount.purge_snapshot("after");
    mount.shell("rm home/log");
    if filling.contains("log") {
        kit::wait_until("the log's space is back", || {
            mount.free_bytes() > free_bytes + (1 << 20)
        });
    }
}

#[test]
fn empty_files_leave_room_for_root() {
    assert_root_has_room_after("true");
}

#[test]
fn data_and_empty_files_leave_room_for_root() {
    assert_root_has_room_after("cat /dev/zero >> log");
}

#[test]
fn preallocation_and_empty_files_leave_room_for_root() {
    assert_root_has_room_after(
        "size=1; while fallocate -l ${size}M log; do size=$((size + 1)); done",
    );
}

#[test]
fn root_deletes_a_whole_flood_of_empty_files_that_a_snapshot_has() {
    let mount = shared_pool(9);
    mount.shell("mkdir -m 777 home");
    let flood = "cd home; count=0; while true > $count; do count=$((count + 1)); done; echo $count";
    let count: u32 = mount.shell_as(NOBODY, flood).text().parse().unwrap();
    assert!(count > 5000, "only {count} files fit");
    mount.take_snapshot("after");
    mount.shell("rm -r home");
}
