//! What the backends, the index, the log and the daemon's memory do not hold.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use kit::{MARK, NOBODY, PAGE_BYTES, Rig, ZEROS, noise};

use crate::pools::encrypted;

const NO_MARKS: [&str; 0] = [];

#[test]
fn no_mark_reaches_a_backend_the_index_or_the_log() {
    let mut pool = Rig::blank(6);
    pool.environment
        .push(("RUST_LOG".into(), "trace,sled=off".into()));
    pool.create_encrypted();
    pool.mount();
    for round in 0..3 {
        pool.write_marks(round);
        pool.crash();
        assert_eq!(pool.marks_found(), NO_MARKS);
    }
    pool.lose(1);
    pool.write_marks(3);
    pool.online("rebuild", &[]).succeeds();
    pool.purge_snapshot(&format!("snapshot-{MARK}-1"));
    pool.online("reshape", &["--block-size", "4K"]).succeeds();
    pool.unmount();
    let target = format!("snapshot-{MARK}-2");
    (pool.snapshot(&["rollback", "--key-file", "pool.key", &target])).succeeds();
    pool.lose_index();
    pool.mount();
    pool.scrub_clean();
    let contents = fs::read(pool.path(format!("{MARK}-2/small-{MARK}"))).unwrap();
    assert!(contents.len() == 5100 && contents.starts_with(MARK.as_bytes()));
    pool.unmount();
    assert_eq!(pool.marks_found(), NO_MARKS);
}

#[test]
fn a_conversion_hides_all_the_marks_that_a_pool_had_in_clear_also_over_a_kill() {
    let mut pool = Rig::mounted(6, &[]);
    pool.write_marks(0);
    pool.write("file", 3 << 20);
    assert_eq!(pool.marks_found().len(), 3);
    let listing = "find . .mubfs/snapshots/* -printf '%p %s %U %T@ %l\\n' -type f -exec cksum {} + | sort; getfattr -Rdh .";
    let before = pool.shell(listing);
    pool.make_key("pool.key");
    let flags = ["--encrypt", "--key-file", "pool.key"];
    let dry_run = pool
        .online("reshape", &["--encrypt", "--dry-run", "--json"])
        .succeeds();
    assert!(dry_run.json()["encrypted"] == true && pool.status()["encrypted"] == false);
    let _reshape = pool.begin((&[], &[], &flags));
    pool.patch("file", 5000, 100_000);
    pool.kill();
    pool.unmount();
    pool.try_mount(&[]).exits(1).says("key_file=FILE");
    assert_eq!(
        pool.status()["reshape"]["unmoved_bytes"]
            .as_u64()
            .map(|own| own > 0),
        Some(true)
    );
    (pool.offline("reshape", &flags).succeeds())
        .says("may still hold the old bytes")
        .prints("encrypted");
    assert_eq!(pool.marks_found(), NO_MARKS);
    pool.options = "key_file=pool.key";
    pool.mount();
    pool.verify_healthy();
    let without_file = |text: &str| {
        Vec::from_iter(
            text.lines()
                .filter(|own| !own.contains("./file"))
                .map(str::to_owned),
        )
    };
    let (after, before) = (without_file(&pool.shell(listing)), without_file(&before));
    assert_eq!(after.len(), before.len());
    (after.iter().zip(&before)).for_each(|(after, before)| assert_eq!(after, before));
}

#[test]
fn the_index_from_before_a_conversion_is_removed_when_its_directory_is_next_used() {
    let mut pool = Rig::mounted(6, &[]);
    pool.write_marks(0);
    pool.unmount();
    pool.make_key("pool.key");
    let flags = [
        "--encrypt",
        "--key-file",
        "pool.key",
        "--index-dir",
        "elsewhere",
    ];
    pool.offline("reshape", &flags).succeeds();
    assert_ne!(pool.marks_found(), NO_MARKS);
    pool.offline("scrub", &[]).succeeds();
    assert_eq!(pool.marks_found(), NO_MARKS);
}

#[test]
fn equal_pages_are_stored_differently() {
    let mut pool = encrypted();
    pool.write_bytes("one", vec![7; 3 << 20]);
    pool.write_bytes("other", vec![7; 3 << 20]);
    pool.unmount();
    let segments = Vec::from_iter((0..6).map(|index| fs::read(pool.segment(index)).unwrap()));
    let pages = segments.iter().flat_map(|own| own.chunks(PAGE_BYTES));
    let pages = Vec::from_iter(pages.filter(|page| **page != ZEROS[..]));
    assert!(pages.len() >= (9 << 20) / PAGE_BYTES);
    assert_eq!(BTreeSet::from_iter(&pages).len(), pages.len());
}

fn memory_holds(pid: u32, bytes: &[u8]) -> bool {
    let memory = File::open(format!("/proc/{pid}/mem")).unwrap();
    let maps = fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.lines()
        .filter(|line| line.contains(" rw"))
        .any(|line| {
            let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
            let [start, end] = [start, end].map(|own| u64::from_str_radix(own, 16).unwrap());
            let mut region = vec![0; (end - start) as usize];
            memory.read_exact_at(&mut region, start).is_ok()
                && (region.chunks(PAGE_BYTES).filter(|page| **page != ZEROS[..]))
                    .any(|page| page.windows(bytes.len()).any(|own| own == bytes))
        })
}

#[test]
fn the_daemon_forgets_its_key_file() {
    let pool = encrypted();
    let key = fs::read(pool.root.join("pool.key")).unwrap();
    // A freed buffer loses its first bytes to the allocator.
    assert!(!memory_holds(pool.pid(), &key[16..]));
    let written = noise(9, 1000);
    fs::write(pool.path("file"), &written).unwrap();
    assert!(memory_holds(pool.pid(), &written[16..32]));
}

/// If a process cannot dump core, its entries in `/proc` belong to root.
#[test]
fn a_process_that_is_reading_a_key_leaves_no_core_dump() {
    let pool = Rig::blank(2);
    pool.open_to_others();
    pool.bash("mkfifo -m 666 key; cp \"$(command -v mubfs)\" .")
        .succeeds();
    let user = format!("--reuid={NOBODY}");
    let create = pool.start_bash(&format!(
        "exec setpriv {user} ./mubfs create --encrypt --key-file key b0 b1"
    ));
    let _writer = File::options()
        .write(true)
        .open(pool.root.join("key"))
        .unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", create.id())).unwrap();
    assert!(status.contains(&format!("Uid:\t{NOBODY}")));
    assert_eq!(
        fs::metadata(format!("/proc/{}/mem", create.id()))
            .unwrap()
            .uid(),
        0
    );
}
