//! A folder as a container's volume: a bind mount that maps ids as the container's user namespace does.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::process::Command;

use kit::{Outcome, Rig, Running, run, start, wait_until};
use rustix::fs::CWD;
use rustix::mount::{MoveMountFlags, OpenTreeFlags, UnmountFlags, move_mount, open_tree, unmount};

use crate::pools::mounted;

struct Container<'a> {
    rig: &'a Rig,
    /// Keeps the user namespace alive.
    keeper: Running,
}

impl Container<'_> {
    /// Its users are the host's from 100000 on, and it has the pool's `folder` at `volume`.
    fn start(rig: &Rig) -> Container<'_> {
        let keeper = start(Command::new("unshare").args(["--user", "sleep", "600"]));
        let process = format!("/proc/{}", keeper.id());
        wait_until("it has a user namespace", || {
            fs::read(format!("{process}/uid_map")).is_ok_and(|map| map.is_empty())
        });
        for map in ["uid_map", "gid_map"] {
            fs::write(format!("{process}/{map}"), "0 100000 65536").unwrap();
        }
        let namespace = File::open(format!("{process}/ns/user")).unwrap();
        let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
        let tree = open_tree(CWD, rig.path("folder"), flags).unwrap();
        map_ids(&tree, &namespace).unwrap();
        let volume = rig.root.join("volume");
        fs::create_dir(&volume).unwrap();
        let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH;
        move_mount(&tree, "", CWD, volume, flags).unwrap();
        Container { rig, keeper }
    }

    /// Runs a script in the volume, as one of the container's users.
    fn shell_as(&self, user: u32, script: &str) -> Outcome {
        let (keeper, user) = (self.keeper.id().to_string(), user.to_string());
        let mut command = self.rig.program("nsenter");
        command.args(["--user", "-t", &keeper, "-S", &user, "-G", &user]);
        run(command.args(["sh", "-ec", &format!("cd volume; {script}")]))
    }
}

impl Drop for Container<'_> {
    fn drop(&mut self) {
        unmount(self.rig.root.join("volume"), UnmountFlags::DETACH).ok();
    }
}

fn map_ids(tree: &impl AsFd, namespace: &File) -> io::Result<()> {
    let attributes = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_IDMAP,
        attr_clr: 0,
        propagation: 0,
        userns_fd: namespace.as_raw_fd() as u64,
    };
    let (tree, length) = (tree.as_fd().as_raw_fd(), size_of_val(&attributes));
    let (call, path, flags) = (libc::SYS_mount_setattr, c"".as_ptr(), libc::AT_EMPTY_PATH);
    // SAFETY: the path ends in a NUL, and `attributes` has `length` bytes. The call only reads them.
    match unsafe { libc::syscall(call, tree, path, flags, &raw const attributes, length) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

#[test]
fn a_container_owns_its_volume_and_the_pool_stores_the_containers_ids() {
    let mount = mounted("allow_other");
    mount.shell("mkdir folder; install -m 600 /dev/null folder/secret");
    let container = Container::start(&mount);
    let script = "echo text > secret; touch file; ln -s file link; mkfifo pipe; ln file second
                  install -d -o 33 -g 33 web; setfacl -m u:33:r secret; mv second third";
    container.shell_as(0, script).succeeds();
    let script = "cat secret; touch web/page; ! touch other; ! echo > secret";
    assert_eq!(container.shell_as(33, script).text(), "text");
    let owners =
        "stat -c %u:%g file link pipe third web web/page | xargs; getfacl -n secret | grep :33";
    let expected = "0:0 0:0 0:0 0:0 33:33 33:33\nuser:33:r--";
    assert_eq!(container.shell_as(0, owners).text(), expected);
    assert_eq!(mount.shell(&format!("cd folder; {owners}")), expected);
    assert_eq!(mount.shell("stat -c %u ../volume/web/page"), "100033");
}

#[test]
fn a_containers_root_has_none_of_the_hosts_privileges() {
    let mount = mounted("allow_other");
    mount.shell(
        "mkdir folder; cd folder; install -m 4755 /dev/null program
         setfattr -n trusted.a program; setfattr -n user.b program; fallocate -l 1 program",
    );
    let container = Container::start(&mount);
    let describe = "getfattr -m - program 2>&1 | grep '[.]' | xargs; stat -c %a program";
    let as_host = mount.shell(&format!("cd folder; {describe}"));
    assert_eq!(as_host, "trusted.a user.b\n4755");
    let script = format!("fallocate -l 2 program; {describe}");
    assert_eq!(container.shell_as(0, &script).text(), "user.b\n755");
}

#[test]
fn a_shared_directory_keeps_setgid_when_a_member_in_a_container_sets_its_acl() {
    let mount = mounted("allow_other");
    mount.shell("install -d -m 2775 -o 33 -g 33 folder");
    let container = Container::start(&mount);
    let script = "setfacl -m u:34:rx .; stat -c %a .";
    assert_eq!(container.shell_as(33, script).text(), "2775");
}
