//! A caller that is alone, and so is served by a single thread.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use kit::{Host, Rig, wait_until, wait_until_steady, wait_until_stuck};

use crate::pools::on_one_disk;

fn make_many_requests(path: &Path) {
    for mode in (0o600..0o700).cycle().take(2000) {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }
}

fn thread_id() -> u32 {
    let path = fs::read_link("/proc/thread-self").unwrap();
    path.file_name().unwrap().to_str().unwrap().parse().unwrap()
}

/// How long each thread whose name starts with `prefix` has run, and how often.
pub fn thread_use(pid: u32, prefix: &str) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let read = |thread: &Path, name| fs::read_to_string(thread.join(name)).unwrap_or_default();
    (threads.map(|thread| thread.unwrap().path()))
        .filter(|thread| read(thread, "comm").starts_with(prefix))
        .map(|thread| read(&thread, "schedstat"))
        .collect()
}

#[test]
fn the_request_threads_all_sleep_once_it_is_done() {
    let mut rig = on_one_disk(6);
    rig.write("file", 1);
    let pid = rig.pid();
    make_many_requests(&rig.path("file"));
    wait_until_steady(
        "the request threads rest",
        Duration::from_millis(500),
        || {
            let uses = thread_use(pid, "fuser-");
            assert!(uses.len() == 8 && uses.iter().all(|counts| !counts.is_empty()));
            uses
        },
    );
}

#[test]
fn nothing_watches_for_slow_reads_or_killed_callers_once_it_is_done() {
    let mut rig = on_one_disk(6);
    rig.write("file", 1);
    let pid = rig.pid();
    rig.shell("dd if=file of=/dev/null bs=4k iflag=direct; sync file");
    wait_until_steady("the watchers rest", Duration::from_secs(1), || {
        let uses = ["fuse-watcher", "session"].map(|name| thread_use(pid, name));
        assert_eq!(uses.each_ref().map(Vec::len), [1, 1]);
        uses
    });
}

#[test]
fn others_are_answered_while_its_request_hangs() {
    let mut rig = Rig::on_disks(Host::PlainExt4, &[128; 3], 3);
    rig.write("file", 1);
    rig.unmount();
    rig.mount_with(&["-o", "dirsync,timeout=600"]);
    let file = File::create(rig.path("other")).unwrap();
    std::thread::scope(|scope| {
        let frozen = rig.disks[0].freeze();
        let (sender, thread) = std::sync::mpsc::channel();
        let pool = &rig;
        let alone = scope.spawn(move || {
            make_many_requests(&pool.path("file"));
            sender.send(thread_id()).unwrap();
            // This waits on the request thread for a commit.
            fs::create_dir(pool.path("directory")).unwrap();
        });
        wait_until_stuck(thread.recv().unwrap());
        let other = scope.spawn(|| file.write_all_at(b"x", 0).unwrap());
        wait_until("the other caller is answered", || other.is_finished());
        assert!(!alone.is_finished());
        drop(frozen);
    });
}
