//! A scratch pool that is driven through the built binary and really mounted.
//!
//! Every command has a timeout, and dropping the pool ends its daemon and removes its mount, also
//! after a panic.

// Each test program uses a part of this.
#![allow(dead_code)]

mod deleting;

use std::ffi::{OsStr, OsString};
use std::fs;
use std::io::{self, Read, Seek};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;

pub use self::deleting::delete_tree;

pub const MUBFS: &str = env!("CARGO_BIN_EXE_mubfs");
pub const NOBODY: u32 = 65534;
/// Generous, since it is there to catch hangs and not to measure.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// What a command did.
#[derive(Debug)]
pub struct Outcome {
    pub command: String,
    /// -1 if a signal ended it.
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Outcome {
        assert_eq!(
            self.code, code,
            "{}\n{}\n{}",
            self.command, self.stdout, self.stderr
        );
        self
    }

    #[track_caller]
    pub fn succeeds(self) -> Outcome {
        self.exits(0)
    }

    /// Asserts that standard error has `words` in it.
    #[track_caller]
    pub fn says(self, words: &str) -> Outcome {
        assert!(self.stderr.contains(words), "no {words:?} in {self:#?}");
        self
    }

    /// Asserts that standard output has `words` in it.
    #[track_caller]
    pub fn prints(self, words: &str) -> Outcome {
        assert!(self.stdout.contains(words), "no {words:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {self:#?}"),
        }
    }
}

/// A process, held so that a later one with its number is never mistaken for it.
pub struct Process(OwnedFd);

impl Process {
    pub fn new(pid: u32) -> Process {
        Process(pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap())
    }

    pub fn signal(&self, signal: Signal) {
        let _ = pidfd_send_signal(&self.0, signal);
    }

    pub fn ends_within(&self, timeout: Duration) -> bool {
        let timeout = Timespec::try_from(timeout).unwrap();
        let mut watched = [PollFd::new(&self.0, PollFlags::IN)];
        rustix::io::retry_on_intr(|| poll(&mut watched, Some(&timeout))) == Ok(1)
    }
}

/// A command that was started, and is killed if it is dropped.
pub struct Running {
    command: String,
    child: Child,
    outputs: [fs::File; 2],
    pub process: Process,
}

pub fn start(command: &mut Command) -> Running {
    let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
    let [stdout, stderr] = outputs.each_ref().map(|file| file.try_clone().unwrap());
    let child = command
        .stdin(Stdio::null())
        .stdout(stdout)
        .stderr(stderr)
        .spawn();
    let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}; run scripts/test"));
    Running {
        command: format!("{command:?}"),
        process: Process::new(child.id()),
        child,
        outputs,
    }
}

impl Running {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn finish(mut self) -> Outcome {
        let has_ended = self.process.ends_within(TIMEOUT);
        let [stdout, stderr] = self.outputs.each_mut().map(|file| {
            let mut bytes = Vec::new();
            file.rewind()
                .and_then(|()| file.read_to_end(&mut bytes))
                .unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        assert!(has_ended, "{} hangs:\n{stdout}\n{stderr}", self.command);
        Outcome {
            command: self.command.clone(),
            code: self.child.wait().unwrap().code().unwrap_or(-1),
            stdout,
            stderr,
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.process.signal(Signal::KILL);
        // One that is stuck in a mount ends only when the daemon is killed.
        if self.process.ends_within(Duration::from_secs(1)) {
            let _ = self.child.wait();
        }
    }
}

/// Runs any command, with a timeout.
pub fn run(command: &mut Command) -> Outcome {
    start(command).finish()
}

/// Waits until `condition` holds, and returns how long that took.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !condition() {
        assert!(
            started.elapsed() < TIMEOUT,
            "timed out waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(50));
    }
    started.elapsed()
}

/// The same bytes for the same seed.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Makes an empty file with 30,000 bytes of metadata.
pub fn annotate(path: &Path) -> io::Result<()> {
    let (file, flags) = (fs::File::create(path)?, rustix::fs::XattrFlags::empty());
    Ok(rustix::fs::fsetxattr(file, "user.a", &[1; 30_000], flags)?)
}

/// Makes the next read of `file` go to the daemon.
pub fn uncache(file: &fs::File) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
}

pub fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (fs::File::open(path)?, Vec::new());
    uncache(&file);
    file.read_to_end(&mut bytes).map(|_| bytes)
}

/// Sets a flag when it is dropped, so that threads are told to stop also after a panic.
pub struct SetOnDrop<'a>(pub &'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// All that a process has read with system calls, as the kernel counts it.
pub fn read_bytes(pid: u32) -> u64 {
    let counters = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
    let mut lines = counters.lines();
    let count = lines.find_map(|line| line.strip_prefix("rchar: "));
    count.unwrap().parse().unwrap()
}

pub struct TestPool {
    /// The scratch directory, which holds the backends, the mount point and the index.
    pub root: PathBuf,
    /// What `create`, `mount` and offline commands are given. Tests may change it.
    pub backends: Vec<PathBuf>,
    pub mountpoint: PathBuf,
    /// Set for every command.
    pub environment: Vec<(OsString, OsString)>,
    daemon: Mutex<Option<Process>>,
    _scratch: tempfile::TempDir,
}

impl TestPool {
    /// Names for `count` backends, with no pool on them yet.
    pub fn blank(count: usize) -> TestPool {
        let scratch = tempfile::Builder::new()
            .prefix("mubfs-test-")
            .tempdir()
            .unwrap();
        let root = scratch.path().canonicalize().unwrap();
        fs::create_dir(root.join("mnt")).unwrap();
        TestPool {
            backends: (0..count)
                .map(|index| root.join(format!("b{index}")))
                .collect(),
            mountpoint: root.join("mnt"),
            environment: vec![("MUBFS_INDEX_DIR".into(), root.join("index").into())],
            daemon: Mutex::default(),
            root,
            _scratch: scratch,
        }
    }

    /// A pool made with these flags of `create`.
    pub fn create(count: usize, flags: &[&str]) -> TestPool {
        let pool = TestPool::blank(count);
        pool.offline("create", flags).succeeds();
        pool
    }

    /// Like `create`, and mounted.
    pub fn mounted(count: usize, flags: &[&str]) -> TestPool {
        let pool = TestPool::create(count, flags);
        pool.mount();
        pool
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
        let mut command = self.program(MUBFS);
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

    #[track_caller]
    pub fn mount(&self) -> Outcome {
        self.try_mount(&[]).succeeds()
    }

    /// Runs `mubfs mount FLAGS...`. The daemon logs to `daemon.log`, which a failed test shows.
    pub fn try_mount(&self, flags: &[&str]) -> Outcome {
        let mut command = self.command("mount", &["-o", "log=daemon.log"]);
        let outcome = run(command
            .args(flags)
            .args(&self.backends)
            .arg(&self.mountpoint));
        if outcome.code == 0 {
            self.adopt_daemon();
        }
        outcome
    }

    /// Takes charge of a daemon that the test started in its own way.
    pub fn adopt_daemon(&self) {
        *self.daemon.lock() = Some(Process::new(self.pid()));
    }

    pub fn pid(&self) -> u32 {
        self.online("status", &["--json"]).json()["pid"]
            .as_u64()
            .unwrap() as u32
    }

    /// Waits while the mount is busy: a child that another test has forked holds this test's open
    /// files until it has loaded its program.
    #[track_caller]
    pub fn unmount(&self) -> Outcome {
        let mut outcome = None;
        wait_until("the mount is not busy", || {
            let outcome = outcome.insert(self.online("unmount", &[]));
            !outcome.stderr.contains("it is busy")
        });
        outcome.unwrap().succeeds()
    }

    /// Sends the daemon a signal, and waits until it has gone.
    pub fn signal(&self, signal: Signal) {
        let daemon = self.daemon.lock();
        let daemon = daemon.as_ref().expect("a daemon was started");
        daemon.signal(signal);
        assert!(
            daemon.ends_within(TIMEOUT),
            "the daemon outlives {signal:?}"
        );
    }

    /// `kill -9`. The dead mount stays until `mount` or `unmount`.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
    }

    /// Also true for the mount of a daemon that was killed.
    pub fn is_mounted(&self) -> bool {
        use std::os::unix::ffi::OsStrExt;
        let escape = |&byte: &u8| match byte {
            b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
            _ => vec![byte],
        };
        let path: Vec<u8> = self
            .mountpoint
            .as_os_str()
            .as_bytes()
            .iter()
            .flat_map(escape)
            .collect();
        let table = fs::read("/proc/self/mountinfo").unwrap();
        table.split(|byte| *byte == b' ').any(|field| field == path)
    }

    /// `name` under the mount point.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.mountpoint.join(name)
    }

    /// `rm -rf` of a backend, which may be gone already.
    pub fn lose(&self, index: usize) {
        if self.backends[index].exists() {
            delete_tree(&self.backends[index]);
        }
    }

    pub fn lose_index(&self) {
        delete_tree(&self.root.join("index"));
    }

    #[track_caller]
    pub fn wait_for_state(&self, state: &str) -> Duration {
        wait_until(state, || self.status()["state"] == state)
    }

    /// A removed file lives until the kernel lets go of it, which `unlink` does not wait for.
    #[track_caller]
    pub fn wait_until_no_file_is_damaged(&self) {
        wait_until("no file is damaged", || {
            self.status()["damaged_files"] == serde_json::json!([])
        });
    }

    /// Asserts that a scrub finds nothing to repair.
    #[track_caller]
    pub fn scrub_clean(&self) {
        let report = self.json("scrub");
        assert!(report["checked_bytes"].as_u64() > Some(0), "{report}");
        assert_eq!(report["repaired_bytes"], 0, "{report}");
        assert_eq!(report["damaged_files"], serde_json::json!([]), "{report}");
    }
}

impl Drop for TestPool {
    fn drop(&mut self) {
        if let Some(daemon) = self.daemon.get_mut() {
            daemon.signal(Signal::KILL);
            daemon.ends_within(Duration::from_secs(10));
        }
        if self.is_mounted() {
            let _ = Command::new("fusermount3")
                .arg("-uz")
                .arg(&self.mountpoint)
                .output();
        }
        if std::thread::panicking() {
            let log = fs::read_to_string(self.root.join("daemon.log")).unwrap_or_default();
            eprintln!("The daemon's log:\n{log}");
        }
    }
}
