//! A caller that is alone, and so is served by a single thread.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use crate::common::wait_until;
use crate::disks::Disk;
use crate::rig::Rig;

fn make_many_requests(path: &Path) {
    for mode in (0o600..0o700).cycle().take(2000) {
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    }
}

/// How long each request thread has run, and how often.
fn request_thread_use(pid: u32) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap();
    let read = |thread: &Path, name| fs::read_to_string(thread.join(name)).unwrap_or_default();
    (threads.map(|thread| thread.unwrap().path()))
        .filter(|thread| read(thread, "comm").starts_with("fuser-"))
        .map(|thread| read(&thread, "schedstat"))
        .collect()
}

#[test]
fn the_request_threads_all_sleep_once_it_is_done() {
    let mut rig = Rig::new(6);
    rig.write("file", 1);
    let pid = rig.pool.pid();
    make_many_requests(&rig.pool.path("file"));
    wait_until("the request threads rest", || {
        let before = request_thread_use(pid);
        assert!(before.len() == 8 && before.iter().all(|counts| !counts.is_empty()));
        std::thread::sleep(Duration::from_millis(500));
        request_thread_use(pid) == before
    });
}

#[test]
fn others_are_answered_while_its_request_hangs() {
    let mut rig = Rig::on((0..3).map(|_| Disk::ext4(128)).collect());
    rig.write("file", 1);
    rig.unmount();
    rig.mount(&["-o", "dirsync,timeout=600"]);
    let file = File::create(rig.pool.path("other")).unwrap();
    std::thread::scope(|scope| {
        let frozen = rig.disks[0].freeze();
        let (sender, thread) = std::sync::mpsc::channel();
        let pool = &rig.pool;
        let alone = scope.spawn(move || {
            make_many_requests(&pool.path("file"));
            sender.send(()).unwrap();
            // This waits on the request thread for a commit.
            fs::create_dir(pool.path("directory")).unwrap();
        });
        thread.recv().unwrap();
        std::thread::sleep(Duration::from_millis(200));
        let other = scope.spawn(|| file.write_all_at(b"x", 0).unwrap());
        wait_until("the other caller is answered", || other.is_finished());
        assert!(!alone.is_finished());
        drop(frozen);
    });
}
