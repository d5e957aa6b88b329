//! A pool in a private mount namespace, whose `/sbin` holds the helpers that a test chooses.

use std::fs;
use std::os::unix::fs::symlink;
use std::time::Duration;

use kit::{Outcome, Process, Rig, Running, TIMEOUT, binary, run, start, wait_until};
use parking_lot::Mutex;
use rustix::process::Signal;

/// What the Debian package puts in `/sbin`.
pub const PACKAGED: [&str; 2] = ["mount.fuse.mubfs", "umount.fuse.mubfs"];

/// The copies of other tests' mounts would keep their daemons alive, so they go first.
const SET_UP: &str = "umount -a -i -l -c -t fuse.mubfs
    mount --bind sbin /sbin && echo $$ > holder.new && mv holder.new holder && exec sleep 1200";

pub struct Namespace {
    daemon: Mutex<Option<Process>>,
    holder: Running,
    pub pool: Rig,
}

impl Namespace {
    /// Has the helper of `fuse3`, and links to mubfs under the names in `helpers`.
    pub fn new(mut pool: Rig, helpers: &[&str]) -> Namespace {
        assert!(rustix::process::geteuid().is_root(), "this test needs root");
        let sbin = pool.root.join("sbin");
        fs::create_dir(&sbin).unwrap();
        // A copy, since other users may be unable to reach the build directory.
        run(pool
            .program("cp")
            .args([binary(), "/sbin/mount.fuse", "sbin"]))
        .succeeds();
        for name in helpers {
            symlink("mubfs", sbin.join(name)).unwrap();
        }
        pool.environment.extend([
            ("PATH".into(), "/sbin:/usr/bin:/bin".into()),
            ("LIBMOUNT_UTAB".into(), pool.root.join("utab").into()),
            ("LIBMOUNT_FSTAB".into(), pool.root.join("fstab").into()),
        ]);
        let private = ["--mount", "--propagation", "private", "sh", "-c", SET_UP];
        let holder = start(pool.program("unshare").args(private));
        let has_ended = || holder.has_ended();
        wait_until("the namespace is ready", || {
            has_ended() || pool.root.join("holder").exists()
        });
        assert!(!has_ended(), "{:?}", holder.finish());
        Namespace {
            daemon: Mutex::default(),
            holder,
            pool,
        }
    }

    /// Starts a script in the namespace, in the scratch directory.
    pub fn start(&self, script: &str) -> Running {
        let holder = fs::read_to_string(self.pool.root.join("holder")).unwrap();
        let enter = ["--mount", "--wd", "--target", holder.trim()];
        let mut command = self.pool.program("nsenter");
        start(command.args(enter).args(["sh", "-ec", script]))
    }

    pub fn shell(&self, script: &str) -> Outcome {
        self.start(script).finish()
    }

    /// Mounts the pool on `mnt` with `script`, and returns its daemon's process id.
    #[track_caller]
    pub fn mount_with(&self, script: &str) -> u64 {
        self.shell(script).succeeds();
        let status = self.shell("mubfs status --json mnt").json();
        let pid = status["pid"].as_u64().unwrap();
        *self.daemon.lock() = Some(Process::new(pid as u32));
        pid
    }

    #[track_caller]
    pub fn mount(&self) -> u64 {
        self.mount_with("mubfs mount -o log=daemon.log b? mnt")
    }

    pub fn is_mounted(&self) -> bool {
        let table = self.shell("cat /proc/self/mountinfo").succeeds().stdout;
        table.contains(&format!(" {} ", self.pool.mountpoint.display()))
    }

    pub fn has_daemon(&self) -> bool {
        let daemon = self.daemon.lock();
        (daemon.as_ref()).is_some_and(|daemon| !daemon.ends_within(Duration::ZERO))
    }

    /// `kill -9`, if the daemon is still there.
    pub fn kill(&self) {
        if let Some(daemon) = self.daemon.lock().take() {
            daemon.signal(Signal::KILL);
            daemon.ends_within(TIMEOUT);
        }
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        self.kill();
        self.holder.process.signal(Signal::KILL);
    }
}
