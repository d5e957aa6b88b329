//! Commands and processes, each with a timeout.

use std::fs;
use std::io::{Read, Seek};
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;

use crate::{TIMEOUT, wait_until, wait_until_steady};

pub const NOBODY: u32 = 65534;

/// The program under test, which cargo builds one directory above the tests.
pub fn binary() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        std::env::var("CARGO_BIN_EXE_mubfs").unwrap_or_else(|_| {
            let test = std::env::current_exe().unwrap();
            let path = test.parent().unwrap().with_file_name("mubfs");
            path.to_str().unwrap().to_owned()
        })
    });
    &PATH
}

/// A value for `PATH` with which `mubfs` is the program under test.
pub fn search_path() -> String {
    let programs = Path::new(binary()).parent().unwrap().display();
    format!("{programs}:/usr/sbin:/usr/bin:/bin")
}

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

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

    /// What a command that must succeed has printed, trimmed.
    #[track_caller]
    pub fn text(self) -> String {
        self.succeeds().stdout.trim().to_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("{error} in {self:#?}"),
        }
    }
}

/// A process, held by a pidfd so that a later one with the same PID is never mistaken for it.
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

    pub fn has_ended(&self) -> bool {
        self.process.ends_within(Duration::ZERO)
    }

    /// Whether standard error has `words` in it by now.
    pub fn has_said(&self, words: &str) -> bool {
        // Opened anew, since the command shares the offset of this descriptor.
        let path = format!("/proc/self/fd/{}", self.outputs[1].as_raw_fd());
        String::from_utf8_lossy(&fs::read(path).unwrap()).contains(words)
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

/// The number of the system call in which a process or a thread sleeps, if it does.
pub fn blocking_call(id: u32) -> Option<libc::c_long> {
    let line = fs::read_to_string(format!("/proc/{id}/syscall")).ok()?;
    let number = line.split(' ').next()?.parse().ok();
    number.filter(|number| *number >= 0)
}

/// Waits until a process or a thread sleeps in a system call, and has not run for a moment.
#[track_caller]
pub fn wait_until_stuck(id: u32) {
    let time_run = || fs::read_to_string(format!("/proc/{id}/schedstat")).expect("it has ended");
    wait_until("it is stuck in a call", || {
        wait_until_steady("it rests", Duration::from_millis(200), time_run);
        blocking_call(id).is_some()
    });
}
