//! Extended attributes, ACLs, and the setuid and setgid rules.

use kit::{NOBODY, Rig, binary, run, start, wait_until};
use rustix::fs::{XattrFlags, getxattr, removexattr, setxattr};
use rustix::io::Errno;

use crate::pools::mounted;

#[test]
fn extended_attributes_keep_their_rules_and_limits() {
    let mount = mounted("allow_other");
    let root = mount.path("");
    let set = |name, value: &[u8], flags| setxattr(&root, name, value, flags);
    let (any, large) = (XattrFlags::empty(), vec![9; 64 << 10]);
    assert_eq!(set("user.a", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(set("user.a", &large, XattrFlags::CREATE), Ok(()));
    assert_eq!(set("user.a", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("user.b", &large, any), Err(Errno::NOSPC));
    assert_eq!(set("other.b", b"", any), Err(Errno::OPNOTSUPP));
    assert_eq!(set("trusted.c", b"", any), Ok(()));
    mount.remount();
    let mut value = vec![0; large.len()];
    assert_eq!(
        getxattr(&root, "user.a", &mut value[1..]),
        Err(Errno::RANGE)
    );
    assert_eq!(getxattr(&root, "user.a", &mut value[..]), Ok(large.len()));
    assert!(value == large);
    let list = "getfattr -m - . | grep -v '^#'";
    assert_eq!(mount.shell(list), "trusted.c\nuser.a");
    assert_eq!(mount.shell_as(NOBODY, list).text(), "user.a");
    assert_eq!(removexattr(&root, "user.a"), Ok(()));
    assert_eq!(removexattr(&root, "user.a"), Err(Errno::NODATA));
}

#[test]
fn an_acl_grants_access_and_follows_the_mode() {
    let mount = mounted("allow_other");
    mount.shell("echo secret > file; chmod 600 file");
    assert_ne!(mount.shell_as(NOBODY, "cat file").code, 0);
    assert_eq!(
        mount.shell("setfacl -m u:nobody:r file; stat -c %a file"),
        "640"
    );
    mount.remount();
    assert_eq!(mount.shell_as(NOBODY, "cat file").text(), "secret");
    assert_ne!(mount.shell_as(NOBODY, "echo more >> file").code, 0);
    assert_eq!(
        mount.shell("chmod 600 file; getfacl file | grep mask"),
        "mask::---"
    );
    assert_ne!(mount.shell_as(NOBODY, "cat file").code, 0);
    assert_eq!(mount.shell("setfacl -b file; getfattr -m - file"), "");
}

#[test]
fn a_default_acl_is_inherited_in_place_of_the_umask() {
    let mount = mounted("allow_other");
    mount.shell(
        "mkdir -m 755 shared; setfacl -m d:u:nobody:rwx shared; umask 077
         mkdir shared/inner; touch shared/inner/file plain; ln -s file shared/link",
    );
    let modes = mount.shell("stat -c %a shared/inner shared/inner/file shared/link plain");
    assert_eq!(modes, "775\n664\n777\n600");
    let script = "echo text > shared/inner/file && mkdir shared/inner/deeper";
    mount.shell_as(NOBODY, script).succeeds();
    assert_eq!(
        mount.shell("getfacl -d shared/inner/deeper | grep user:n"),
        "user:nobody:rwx"
    );
}

#[test]
fn changing_a_file_without_privilege_clears_setuid_and_setgid() {
    let mount = mounted("allow_other,suid");
    let changes = [
        "echo >> program",
        "echo | dd of=program oflag=direct,append conv=notrunc status=none",
        "truncate -s +1 program",
        "cat /usr/bin/id > program",
        "fallocate -l 1M program",
    ];
    for change in changes {
        mount.shell("install -m 6777 /usr/bin/id program; echo >> program");
        assert_eq!(mount.shell_as(NOBODY, "./program -u").text(), "0");
        // The program runs first, since `stat` would refresh the kernel's copy of the mode.
        let script = format!("{change}; ./program -u; stat -c %a program");
        let expected = format!("{NOBODY}\n777");
        assert_eq!(mount.shell_as(NOBODY, &script).text(), expected, "{change}");
    }
}

#[test]
fn only_the_owner_clears_setuid_with_an_empty_chown() {
    let mount = mounted("allow_other");
    mount.shell("install -m 4755 /dev/null program");
    mount
        .shell_as(NOBODY, "chown '' program || true")
        .succeeds();
    assert_eq!(mount.shell("stat -c %a program"), "4755");
    assert_eq!(mount.shell("chown '' program; stat -c %a program"), "755");
}

#[test]
fn changing_a_file_removes_its_capabilities() {
    let mount = mounted("");
    let (file, name) = (mount.path("file"), "security.capability");
    let capabilities = [0x0200_0000u32, 1 << 10, 0, 0, 0].map(u32::to_le_bytes);
    for change in ["echo >> file", "truncate -s 1 file", "chown nobody file"] {
        mount.shell("echo text > file");
        setxattr(
            &file,
            name,
            capabilities.as_flattened(),
            XattrFlags::empty(),
        )
        .unwrap();
        mount.shell(change);
        let found = getxattr(&file, name, &mut [0; 64]);
        assert_eq!(found, Err(Errno::NODATA), "{change}");
    }
}

#[test]
fn setgid_passes_down_directories_and_is_lost_to_an_outsiders_acl() {
    let mount = mounted("allow_other");
    mount.shell("install -d -m 2777 -g daemon shared");
    let script = "umask 022; mkdir shared/inner; stat -c '%a %G' shared/inner
                  setfacl -m u:root:r shared/inner; stat -c %a shared/inner";
    assert_eq!(mount.shell_as(NOBODY, script).text(), "2755 daemon\n755");
    let as_member = "setpriv --reuid nobody --regid nogroup --groups daemon sh -ec
                     'mkdir -m 755 shared/own; setfacl -m u:root:r shared/own; test -g shared/own'";
    mount.shell(&as_member.replace('\n', ""));
}

#[test]
fn setgid_without_group_execute_goes_only_for_an_outsider() {
    let mount = mounted("allow_other");
    for change in [
        "fallocate -l 1M file",
        "echo text >> file",
        "truncate -s 1 file",
    ] {
        for (group, mode) in [("daemon", "666"), ("nogroup", "2666")] {
            mount.shell(&format!("install -m 2666 -g {group} /dev/null file"));
            mount.shell_as(NOBODY, change).succeeds();
            assert_eq!(mount.shell("stat -c %a file"), mode, "{change}");
        }
    }
}

#[test]
fn an_acl_holds_511_entries() {
    let mount = mounted("");
    let set = |users| {
        mount.shell_as(
            0,
            &format!(
                "rm -f file; touch file; seq -f u:%g:r 1000 {} | setfacl -M - file",
                999 + users
            ),
        )
    };
    // The owner, the group, the mask and the others take four.
    set(507).succeeds();
    assert_ne!(set(508).code, 0);
}

#[test]
fn setgid_outlasts_a_members_acl_when_the_daemon_has_a_pid_namespace() {
    let pool = Rig::create(3, &[]);
    pool.open_to_others();
    // `/proc` stays that of the test, so the daemon's numbers mean other processes there.
    let as_owner = "setpriv --reuid nobody --regid nogroup";
    let script = format!(
        r#""$0" mount -o allow_other b0 b1 b2 mnt
        for name in member outsider unseen; do install -m 2755 -o nobody -g daemon /dev/null mnt/$name; done
        install -d -m 2755 -o nobody -g daemon mnt/directory
        {as_owner} --groups daemon setfacl -m u:root:r mnt/member
        {as_owner} --clear-groups setfacl -m u:root:r mnt/outsider
        touch ready; exec sleep 600"#
    );
    let mut command = pool.program("unshare");
    let inside = start(command.args(["--pid", "--kill-child", "sh", "-ec", &script, binary()]));
    let has_ended = || inside.has_ended();
    wait_until("it is mounted", || {
        pool.root.join("ready").exists() || has_ended()
    });
    assert!(!has_ended(), "{:?}", inside.finish());
    let outside = format!(
        "cd mnt; {as_owner} --groups daemon setfacl -m u:root:r directory
         {as_owner} --clear-groups setfacl -m u:root:r unseen
         stat -c '%n %a' directory member outsider unseen"
    );
    let modes = run(pool.program("sh").args(["-ec", &outside])).succeeds();
    assert_eq!(
        modes.stdout,
        "directory 2755\nmember 2755\noutsider 755\nunseen 755\n"
    );
}
