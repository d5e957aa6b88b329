//! Bad streams, changed copies, damaged files and kills.

use std::fs;

use kit::{Disk, Host, Rig, wait_until};

use crate::scenes::{assert_copy, assert_same, two_snapshots};

fn with_streams() -> Rig {
    let pool = Rig::mounted(3, &[]);
    two_snapshots(&pool);
    pool.bash("mubfs send first mnt > whole; mubfs send --from first second mnt > step")
        .succeeds();
    pool
}

#[test]
fn a_bad_stream_is_refused_with_its_reason_and_a_resume_or_a_repeat_finishes_the_copy() {
    let pool = with_streams();
    let receive = |input: &str| pool.bash(&format!("{input} | mubfs receive copy"));
    receive("seq 100").exits(1).says("not a stream");
    receive("printf 'MUBFSEND\\2\\0\\0\\0'")
        .exits(1)
        .says("version 2");
    receive("printf 'MUBFSEND\\1\\0\\0\\0\\377\\377\\377\\377'")
        .exits(1)
        .says("damaged at byte 12");
    receive("cat step").exits(1).says("the copy has none");
    receive("(head -c 300000 whole; echo; tail -c +300002 whole)")
        .exits(1)
        .says("damaged")
        .says("incomplete");
    receive("head -c -100 whole").exits(1).says("cut short");
    assert!(pool.root.join("copy/.mubfs-received/INCOMPLETE").exists());
    receive("cat step").exits(1).says("finished first");
    let advice = receive("true").exits(1).stderr;
    let resume = advice.split('`').nth(1).unwrap().replace("POOL", "mnt");
    receive(&format!("{resume} | tee rest")).succeeds();
    assert!(fs::metadata(pool.root.join("rest")).unwrap().len() < 100_000);
    assert_copy(&pool, "first", "copy");
    pool.bash(&(resume.replace("first", "second") + " >/dev/null"))
        .exits(1)
        .says("token");
    pool.bash("mubfs receive other < rest")
        .exits(1)
        .says("has not reached");
    receive("head -c -100 step").exits(1).says("cut short");
    receive("cat step step").succeeds();
    assert_copy(&pool, "second", "copy");
    assert!(!pool.root.join("copy/.mubfs-received/INCOMPLETE").exists());
    receive("cat whole")
        .exits(1)
        .says("the copy has the snapshot second");
    pool.purge_snapshot("second");
    pool.take_snapshot("second");
    receive("mubfs send --from second first mnt")
        .exits(1)
        .says("another that was called second");
}

#[test]
fn a_directory_with_other_files_and_a_changed_copy_are_refused() {
    let pool = with_streams();
    pool.bash("mkdir full; touch full/mine; mubfs receive full < whole")
        .exits(1)
        .says("it has mine");
    assert_eq!(fs::read_dir(pool.root.join("full")).unwrap().count(), 1);
    let changes = [
        (
            "touch -r one was; echo uno > one; touch -r was one; rm was",
            "changed",
        ),
        ("chmod 700 x/y", "x/y"),
        ("rm a/b/c/numbers", "a/b/c"),
        ("rm -r x; ln -s .. x", ": x"),
        ("rm empty; touch x/new", "x/new"),
    ];
    for (change, words) in changes {
        pool.bash(&format!(
            "rm -rf copy; mubfs receive copy < whole; cd copy; {change}"
        ))
        .succeeds();
        pool.bash("mubfs receive copy < step")
            .exits(1)
            .says("has been changed")
            .says(words);
    }
    pool.bash("rm -r copy; mkdir outside; mubfs receive copy < whole")
        .succeeds();
    let bound = "unshare -m sh -c 'mount --bind outside copy/sticky; mubfs receive copy < step'";
    pool.bash(bound).exits(1).says("mounted at sticky");
    pool.bash("mubfs receive copy < step").succeeds();
    pool.bash("mubfs receive copy < /dev/null")
        .exits(1)
        .says("second, unchanged");
    pool.bash("mubfs backup mnt mnt/copy")
        .exits(1)
        .says("inside the mount point");
    pool.bash("mubfs backup mnt absent/copy")
        .exits(1)
        .says("absent does not exist");
    assert!(
        pool.await_event("backup-failed")["message"]
            .as_str()
            .unwrap()
            .contains("copy")
    );
}

#[test]
fn a_path_that_is_too_deep_fails_a_backup_only_while_it_is_there() {
    let pool = Rig::mounted(3, &[]);
    let deep = "$(yes d/ | head -300 | tr -d '\\n')";
    pool.shell(&format!(
        "mkdir -p one/{deep} two/{deep}; touch -d 2500-01-01 late"
    ));
    let disk = Disk::new(Host::Ext4, 64);
    let back_up = || pool.bash(&format!("mubfs backup mnt {}/copy", disk.path.display()));
    back_up().succeeds().says("cannot hold some times");
    pool.shell(&format!("mv two one/{deep}"));
    back_up().exits(1).says("a path under one/d/d");
    pool.shell("rm -r one");
    back_up().succeeds();
}

#[test]
fn a_damaged_file_is_skipped_keeps_its_older_version_and_is_sent_once_it_is_whole() {
    damage_a_file_after("true");
}

#[test]
fn the_same_holds_for_one_that_has_taken_the_name_of_its_older_version() {
    damage_a_file_after("touch new; mv new file");
}

fn damage_a_file_after(change: &str) {
    let mut pool = Rig::mounted(6, &[]);
    pool.shell("echo old > file");
    pool.bash("mubfs backup mnt copy").succeeds();
    pool.shell(change);
    pool.write("file", 3 << 20);
    pool.shell("echo fine > other");
    let flip = |pool: &Rig| {
        for index in 0..6 {
            (0..8).for_each(|plane| {
                kit::flip_bit(&pool.segment(index), (3 + 32 + plane) * 4096).unwrap()
            });
        }
    };
    pool.while_unmounted(flip);
    for _ in 0..2 {
        let said = pool.bash("mubfs backup mnt copy").exits(4);
        assert_eq!(said.stderr.matches("skipped file,").count(), 1);
        assert_eq!(pool.bash("cat copy/file copy/other").text(), "old\nfine");
        pool.overwrite("file", 0, b"a change to a file that the copy lacks")
            .unwrap();
    }
    pool.take_snapshot("now");
    pool.bash("mubfs send now mnt > whole")
        .exits(4)
        .says("skipped file,");
    pool.bash("mubfs receive new < whole")
        .exits(4)
        .says("skipped file,");
    assert_eq!(pool.bash("cat new/file new/other").text(), "fine");
    pool.shell("truncate -s 100 file");
    pool.bash("mubfs backup mnt copy").succeeds();
    assert_same(&pool, "mnt", "copy");
}

#[test]
fn a_backup_that_is_killed_at_any_point_or_finds_its_disk_full_is_finished_by_the_next() {
    let (mut pool, disk) = (Rig::mounted(3, &[]), Disk::new(Host::Ext4, 64));
    let copy = disk.path.join("copy").display().to_string();
    pool.shell("for n in $(seq 40); do mkdir d$n; seq ${n}000 > d$n/f; ln d$n/f d$n/g; done");
    pool.write("large", 12 << 20);
    disk.leave_free(6 << 20);
    pool.bash(&format!("mubfs backup mnt {copy}"))
        .exits(1)
        .says("No space left");
    fs::remove_file(disk.filler()).unwrap();
    for round in 0..12 {
        pool.shell(
            "mv d1 d0; for n in $(seq 2 40); do echo >> d$n/f; mv d$n d$((n - 1)); done; mv d0 d40",
        );
        pool.patch("large", round << 20, 1 << 20);
        let running = pool.start_bash(&format!("exec mubfs backup mnt {copy}"));
        let marker = disk.path.join("copy/.mubfs-received/INCOMPLETE");
        while !marker.exists() && !running.has_ended() {
            std::thread::yield_now();
        }
        std::thread::sleep(std::time::Duration::from_millis(round as u64 * 6));
        match round % 3 {
            0 => pool.crash(),
            _ => _ = pool.bash(&format!("kill -9 {}", running.id())),
        }
        wait_until("it has ended", || running.has_ended());
    }
    pool.bash(&format!("mubfs backup mnt {copy}")).succeeds();
    assert_same(&pool, "mnt", &copy);
    assert_eq!(pool.snapshot_names().len(), 1);
}

#[test]
fn a_sender_whose_reader_has_stalled_does_not_hold_up_an_unmount() {
    let mut pool = Rig::mounted(3, &[]);
    pool.write("large", 8 << 20);
    pool.take_snapshot("first");
    let stalled = "set -o pipefail; mkfifo go; mubfs send first mnt | (head -c 100 > begun; cat go; cat > /dev/null)";
    let running = pool.start_bash(stalled);
    wait_until("it has begun", || {
        fs::metadata(pool.root.join("begun")).is_ok_and(|own| own.len() > 0)
    });
    pool.unmount();
    fs::write(pool.root.join("go"), "").unwrap();
    running.finish().exits(1).says("daemon");
}
