//! Names, inodes, times and listings.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};

use kit::wait_until;
use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags, Timespec, Timestamps};
use rustix::io::Errno;

use crate::pools::mounted;

#[test]
fn an_unnamed_file_can_be_given_a_name() {
    let mount = mounted("");
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(mount.path(""), flags, Mode::RWXU).unwrap());
    file.write_all_at(b"contents", 0).unwrap();
    assert_eq!(file.metadata().unwrap().nlink(), 0);
    assert_eq!(fs::read_dir(mount.path("")).unwrap().count(), 0);
    let descriptor = format!("/proc/self/fd/{}", file.as_raw_fd());
    let name = mount.path("named");
    rustix::fs::linkat(CWD, descriptor, CWD, &name, AtFlags::SYMLINK_FOLLOW).unwrap();
    drop(file);
    mount.remount();
    assert_eq!(fs::read(&name).unwrap(), b"contents");
    assert_eq!(fs::metadata(&name).unwrap().nlink(), 1);
}

#[test]
fn an_unlinked_file_lives_until_it_is_closed_or_the_daemon_dies() {
    let mount = mounted("");
    let open_and_unlink = |name| {
        fs::write(mount.path(name), vec![7; 1 << 20]).unwrap();
        let file = File::open(mount.path(name)).unwrap();
        // A listing with attributes adds to the kernel's count of lookups.
        mount.shell("ls -l");
        fs::remove_file(mount.path(name)).unwrap();
        file.sync_all().unwrap();
        file
    };
    let (closed, kept) = (open_and_unlink("closed"), open_and_unlink("kept"));
    assert_eq!(mount.inodes(), 3);
    drop(closed);
    wait_until("the closed file goes", || mount.inodes() == 2);
    rustix::fs::fadvise(&kept, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut last = [0];
    kept.read_exact_at(&mut last, (1 << 20) - 1).unwrap();
    assert_eq!(last, [7]);
    mount.crash();
    wait_until("the orphan goes", || mount.inodes() == 1);
}

#[test]
fn rename_can_refuse_to_replace_and_can_exchange() {
    let mount = mounted("");
    mount.shell("mkdir -p a/directory b && echo text > b/file");
    let (directory, file) = (mount.path("a/directory"), mount.path("b/file"));
    let rename = |flags| rustix::fs::renameat_with(CWD, &directory, CWD, &file, flags);
    assert_eq!(rename(RenameFlags::NOREPLACE), Err(Errno::EXIST));
    rename(RenameFlags::EXCHANGE).unwrap();
    assert_eq!(mount.shell("cat a/directory; stat -c %h a b"), "text\n2\n3");
}

#[test]
fn times_names_and_inode_numbers_survive_a_remount() {
    let mount = mounted("");
    let bytes: Vec<u8> = (1..=255)
        .map(|byte| if byte == b'/' { b'.' } else { byte })
        .collect();
    let path = mount.path("").join(OsStr::from_bytes(&bytes));
    fs::write(&path, "").unwrap();
    let time = |tv_sec, tv_nsec| Timespec { tv_sec, tv_nsec };
    let times = Timestamps {
        last_access: time(-1, 999_999_999),
        last_modification: time(-5_000_000_000, 1),
    };
    rustix::fs::utimensat(CWD, &path, &times, AtFlags::empty()).unwrap();
    let before = fs::metadata(&path).unwrap();
    mount.remount();
    let entry = fs::read_dir(mount.path(""))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    assert_eq!((entry.path(), entry.ino()), (path, before.ino()));
    let after = entry.metadata().unwrap();
    assert_eq!((after.atime(), after.atime_nsec()), (-1, 999_999_999));
    assert_eq!((after.mtime(), after.mtime_nsec()), (-5_000_000_000, 1));
    assert_eq!(after.ctime_nsec(), before.ctime_nsec());
    let too_long = rustix::fs::mkdir(mount.path("n".repeat(256)), Mode::RWXU);
    assert_eq!(too_long, Err(Errno::NAMETOOLONG));
}

#[test]
fn a_listing_shows_what_stays_once_while_names_come_and_go() {
    let mount = mounted("");
    let path = |kind: &str, number: usize| mount.path(format!("{kind}-{number}"));
    let count = 2000;
    for number in 0..count {
        for kind in ["stays", "goes"] {
            fs::write(path(kind, number), "").unwrap();
        }
    }
    let mut seen = BTreeSet::new();
    for (number, entry) in fs::read_dir(mount.path("")).unwrap().enumerate() {
        assert!(number < 2 * count, "the listing chases new names");
        assert!(seen.insert(entry.unwrap().path()), "a name came twice");
        fs::write(path("new", number), "").unwrap();
        if number < count {
            fs::rename(path("goes", number * 7 % count), path("stays", number)).unwrap();
        }
    }
    assert!((0..count).all(|number| seen.contains(&path("stays", number))));
}

#[test]
fn a_rewound_listing_shows_new_names() {
    let mount = mounted("");
    let mut listing = rustix::fs::Dir::new(File::open(mount.path("")).unwrap()).unwrap();
    assert_eq!(listing.by_ref().count(), 2);
    fs::write(mount.path("new"), "").unwrap();
    listing.rewind();
    assert_eq!(listing.count(), 3);
}
