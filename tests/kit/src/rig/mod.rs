//! A scratch pool that is driven through the built binary and really mounted.
//!
//! Every command has a timeout, and dropping the rig ends its daemon and removes its mount, also
//! after a panic.

mod checks;
mod contents;
mod daemon;
mod encryption;
mod harm;
mod reshaping;
mod snapshots;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use mubfs_backends::Site;
use parking_lot::Mutex;
use serde_json::Value;

pub use self::encryption::MARK;
pub use self::harm::{BLOCK_BYTES, GROUP_BYTES, STRIPE_BYTES};
pub use self::reshaping::{Change, HURRY};
use crate::{Disk, Host, Outcome, Process, Running, binary, run, search_path, start};

pub struct Rig {
    /// The scratch directory, which holds the backends, the mount point and the index.
    pub root: PathBuf,
    /// What `create`, `mount` and offline commands are given. Tests may change it.
    pub backends: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    /// Set for every command.
    pub environment: Vec<(OsString, OsString)>,
    /// What `mount` gives to `-o`.
    pub options: &'static str,
    /// The disks that the backends are on, and spare ones. They outlast the daemon.
    pub disks: Vec<Disk>,
    /// What the files on the mount should hold, for `verify`.
    pub files: BTreeMap<String, Vec<u8>>,
    pub rng: fastrand::Rng,
    daemon: Mutex<Option<Arc<Process>>>,
    _scratch: tempfile::TempDir,
}

impl Rig {
    /// Names for `count` backends, with no pool on them yet.
    pub fn blank(count: usize) -> Rig {
        let scratch = tempfile::Builder::new()
            .prefix("mubfs-test-")
            .tempdir()
            .unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::create_dir(root.join("mnt")).unwrap();
        Rig {
            backends: (0..count)
                .map(|index| root.join(format!("b{index}")))
                .collect(),
            mountpoint: root.join("mnt"),
            environment: vec![("MUBFS_INDEX_DIR".into(), root.join("index").into())],
            options: "",
            disks: Vec::new(),
            files: BTreeMap::new(),
            rng: fastrand::Rng::with_seed(1),
            daemon: Mutex::default(),
            root,
            _scratch: scratch,
        }
    }

    /// Like `blank`, with a backend on each of the first `count` disks.
    pub fn blank_on(disks: impl IntoIterator<Item = Disk>, count: usize) -> Rig {
        let mut rig = Rig::blank(0);
        rig.disks.extend(disks);
        rig.backends = rig.disks[..count].iter().map(Disk::backend).collect();
        rig
    }

    /// Like `blank`, with a backend at the top of each disk.
    pub fn blank_at(disks: impl IntoIterator<Item = Disk>) -> Rig {
        let mut rig = Rig::blank_on(disks, 0);
        rig.backends = rig.disks.iter().map(|disk| disk.path.clone()).collect();
        rig
    }

    /// Like `blank`, with all backends on one disk.
    pub fn blank_sharing(disk: Disk, count: usize) -> Rig {
        let mut rig = Rig::blank_on([disk], 0);
        let backend = |index| rig.disks[0].path.join(format!("b{index}"));
        rig.backends = (0..count).map(backend).collect();
        rig
    }

    /// Makes a pool on a blank rig, and mounts it.
    #[track_caller]
    pub fn start(self) -> Rig {
        self.offline("create", &[]).succeeds();
        self.mount();
        self
    }

    /// A pool made with these flags of `create`.
    pub fn create(count: usize, flags: &[&str]) -> Rig {
        let pool = Rig::blank(count);
        pool.offline("create", flags).succeeds();
        pool
    }

    /// Like `create`, and mounted.
    pub fn mounted(count: usize, flags: &[&str]) -> Rig {
        let pool = Rig::create(count, flags);
        pool.mount();
        pool
    }

    /// A mounted pool on the first `count` of some disks with this much room.
    pub fn on_disks(host: Host, free_mib: &[u64], count: usize) -> Rig {
        Rig::blank_on(free_mib.iter().map(|mib| Disk::new(host, *mib)), count).start()
    }

    /// Lets other users into the scratch directory.
    pub fn open_to_others(&self) {
        fs::set_permissions(&self.root, Permissions::from_mode(0o755)).unwrap();
    }

    /// Preloads a library with this C source into every command from now on.
    pub fn preload(&mut self, name: &'static str, source: &str) {
        static BUILT: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
        let library = Path::new(binary()).with_file_name(format!("test-{name}.so"));
        let mut built = BUILT.lock();
        if !built.contains(name) {
            // Another run may have the last one loaded.
            let new = library.with_extension(std::process::id().to_string());
            let path = self.root.join(format!("{name}.c"));
            fs::write(&path, source).unwrap();
            let flags = ["-shared", "-fPIC", "-O1", "-Wall", "-o"];
            run(Command::new("cc").args(flags).args([&new, &path])).succeeds();
            fs::rename(new, &library).unwrap();
            built.insert(name);
        }
        self.environment.push(("LD_PRELOAD".into(), library.into()));
    }

    /// `name` under the mount point.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// A backend, as commands name it.
    pub fn name(&self, index: usize) -> &str {
        self.backends[index].to_str().unwrap()
    }

    /// The backends, for a test that opens the pool by itself.
    pub fn sites(&self) -> Vec<Arc<dyn Site>> {
        self.backends
            .iter()
            .map(mubfs_backends::directory)
            .collect()
    }

    /// `program`, to be run in the scratch directory with the pool's environment.
    pub fn program(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(&self.root)
            .envs(self.environment.iter().cloned());
        command
    }

    /// `mubfs NAME FLAGS...`, to add to.
    pub fn command(&self, name: &str, flags: &[&str]) -> Command {
        let mut command = self.program(binary());
        command.arg(name).args(flags);
        command
    }

    /// Runs `mubfs NAME FLAGS... BACKENDS...`.
    pub fn offline(&self, name: &str, flags: &[&str]) -> Outcome {
        run(self.command(name, flags).args(&self.backends))
    }

    /// Runs `mubfs NAME FLAGS... MOUNTPOINT`.
    pub fn online(&self, name: &str, flags: &[&str]) -> Outcome {
        run(self.command(name, flags).arg(&self.mountpoint))
    }

    /// Like `online`, and does not wait for it.
    pub fn start_online(&self, name: &str, flags: &[&str]) -> Running {
        start(self.command(name, flags).arg(&self.mountpoint))
    }

    /// Runs `mubfs NAME FLAGS... POOL`, on the mount point if it is mounted.
    pub fn run(&self, name: &str, flags: &[&str]) -> Outcome {
        match self.is_mounted() {
            true => self.online(name, flags),
            false => self.offline(name, flags),
        }
    }

    /// The JSON of a command that must succeed.
    #[track_caller]
    pub fn json(&self, name: &str) -> Value {
        self.run(name, &["--json"]).succeeds().json()
    }

    /// The JSON of `status`, whatever the state.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.run("status", &["--json"]).json()
    }

    /// Starts a line of bash in the scratch directory. `mubfs` is the program under test.
    pub fn start_bash(&self, line: &str) -> Running {
        start(
            self.program("bash")
                .args(["-c", line])
                .env("PATH", search_path()),
        )
    }

    pub fn bash(&self, line: &str) -> Outcome {
        self.start_bash(line).finish()
    }

    /// Runs a script in the mount.
    pub fn shell_as(&self, user: u32, script: &str) -> Outcome {
        let mut command = self.program("sh");
        command.args(["-ec", &format!("cd mnt; {script}")]);
        run(command.uid(user).gid(user))
    }

    /// What a script that must succeed prints when run as root.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.shell_as(0, script).text()
    }
}
