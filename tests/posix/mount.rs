//! A mounted pool that remembers its options and runs shell scripts as any user.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use crate::common::{TestPool, run};

pub struct Mount {
    pool: TestPool,
    options: &'static str,
}

impl Mount {
    pub fn new(options: &'static str) -> Self {
        Self::of(TestPool::blank(6), options)
    }

    /// Makes a pool on the backends of `pool`, and mounts it.
    pub fn of(pool: TestPool, options: &'static str) -> Self {
        assert!(rustix::process::geteuid().is_root(), "run this as root");
        fs::set_permissions(&pool.root, Permissions::from_mode(0o755)).unwrap();
        pool.offline("create", &[]).succeeds();
        let mount = Self { pool, options };
        mount.mount();
        mount
    }

    fn mount(&self) {
        self.pool.try_mount(&["-o", self.options]).succeeds();
    }

    pub fn remount(&mut self) {
        self.remount_with(self.options);
    }

    pub fn remount_with(&mut self, options: &'static str) {
        self.pool.unmount();
        self.options = options;
        self.mount();
    }

    pub fn while_unmounted(&mut self, action: impl FnOnce(&TestPool)) {
        self.pool.unmount();
        action(&self.pool);
        self.mount();
    }

    /// Kills the daemon, and leaves the mount dead.
    pub fn kill(&self) {
        self.pool.kill();
    }

    /// Kills the daemon and mounts again.
    pub fn crash(&mut self) {
        self.pool.kill();
        self.mount();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.pool.path(name)
    }

    /// The inodes in use, named or not.
    pub fn inodes(&self) -> u64 {
        let usage = rustix::fs::statvfs(self.path("")).unwrap();
        usage.f_files - usage.f_ffree
    }

    /// What a script that must succeed prints when run as root in the mount.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.shell_as(0, script).unwrap()
    }

    /// What a script prints, or its errors if it fails.
    pub fn shell_as(&self, user: u32, script: &str) -> Result<String, String> {
        let mut command = self.pool.program("sh");
        command.args(["-ec", &format!("cd mnt; {script}")]);
        let outcome = run(command.uid(user).gid(user));
        match outcome.code {
            0 => Ok(outcome.stdout.trim().to_owned()),
            _ => Err(outcome.stderr),
        }
    }
}
