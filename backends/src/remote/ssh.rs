//! The ssh process: starting it, ending it, and explaining why it ended.

use std::ffi::OsString;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, ChildStderr, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};

use super::address::Address;
use super::message::excerpt;
use super::wire;
use crate::BackendError;
use crate::error::Result;

/// ssh keeps the first value of an option, so those in `MUBFS_RSH` win over these, and these
/// win over the user's configuration.
const OPTIONS: [&str; 12] = [
    // What is set up for interactive logins would break the stream. scp turns off the same.
    "-T",
    "-a",
    "-x",
    "-oClearAllForwardings=yes",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
    // A shared connection ends with whichever login opened it, and takes the others along.
    "-oControlMaster=no",
    "-oControlPath=none",
    // A failure is explained by ssh's last lines, which other log levels omit or bury in noise.
    "-oLogLevel=INFO",
    // Nobody is there to answer a prompt when a daemon reconnects.
    "-oBatchMode=yes",
    "-oConnectTimeout=10",
    // Ends an ssh that outlives a killed daemon on a dead link.
    "-oServerAliveInterval=10",
];
/// By default sshd starts to drop connections when ten are logging in.
const MAX_LOGINS_PER_HOST: usize = 8;
const KEPT_STDERR_BYTES: usize = 4096;
const SHELL_FOUND_NO_COMMAND: i32 = 127;
/// The pause after a failed login starts at this, and doubles up to one of the two limits below.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_UNREACHABLE_PAUSE: Duration = Duration::from_secs(4);
/// A refused login needs the user to act, and a host may ban a client that keeps trying.
const MAX_REFUSED_PAUSE: Duration = Duration::from_secs(60);

/// The pause before the next login, after one that followed a pause of `last` and ended with `error`.
pub(super) fn next_pause(last: Duration, error: &BackendError) -> Duration {
    let longest = match error {
        BackendError::Unreachable(_) => MAX_UNREACHABLE_PAUSE,
        _ => MAX_REFUSED_PAUSE,
    };
    (2 * last).clamp(FIRST_PAUSE, longest)
}

/// The command that reaches one site.
#[derive(Clone)]
pub(super) struct Launcher {
    program: PathBuf,
    arguments: Vec<OsString>,
    host: String,
}

impl Launcher {
    /// `MUBFS_RSH` replaces `ssh`. It is split into words as a shell would, but no shell runs it.
    pub fn new(address: &Address) -> Result<Launcher> {
        let replacement = std::env::var_os("MUBFS_RSH");
        let words = shlex::bytes::split(replacement.unwrap_or_default().as_bytes());
        let unclosed = || BackendError::Invalid("MUBFS_RSH has an unclosed quote".to_owned());
        let mut words = (words.ok_or_else(unclosed)?.into_iter()).map(OsString::from_vec);
        let mut program = PathBuf::from(words.next().unwrap_or("ssh".into()));
        if program.as_os_str().as_bytes().contains(&b'/') {
            // A daemon leaves its working directory.
            program = std::path::absolute(&program).unwrap_or(program);
        }
        let mut arguments: Vec<_> = words.chain(OPTIONS.map(OsString::from)).collect();
        if let Some(port) = address.port {
            arguments.extend(["-p".into(), port.to_string().into()]);
        }
        arguments.extend([address.destination().into(), "mubfs".into(), "serve".into()]);
        Ok(Launcher {
            program,
            arguments,
            host: address.host.clone(),
        })
    }

    /// Adds an argument for `mubfs serve`.
    pub fn with_flag(mut self, flag: &str) -> Launcher {
        self.arguments.push(flag.into());
        self
    }

    /// Runs `log_in` once few enough others are logging in to this host.
    pub fn in_turn<T>(&self, log_in: impl FnOnce() -> T) -> T {
        static LOGINS: Mutex<Vec<String>> = Mutex::new(Vec::new());
        static ENDED: Condvar = Condvar::new();
        let mut logins = LOGINS.lock();
        ENDED.wait_while(&mut logins, |hosts| {
            hosts.iter().filter(|host| **host == self.host).count() >= MAX_LOGINS_PER_HOST
        });
        logins.push(self.host.clone());
        drop(logins);
        let outcome = log_in();
        let mut logins = LOGINS.lock();
        if let Some(place) = logins.iter().position(|host| *host == self.host) {
            logins.swap_remove(place);
        }
        ENDED.notify_all();
        outcome
    }

    /// The process, its input and its output. These are sockets because shutting one down wakes a
    /// blocked writer, whichever process has inherited the other end.
    pub fn start(&self) -> Result<(Ssh, UnixStream, UnixStream)> {
        let start = || -> io::Result<_> {
            let (input, stdin) = UnixStream::pair()?;
            let (output, stdout) = UnixStream::pair()?;
            let mut command = Command::new(&self.program);
            // SAFETY: `detach` calls only `setsid` and `signal`, which are safe between fork and exec.
            unsafe { command.pre_exec(detach) };
            let child = command
                .args(&self.arguments)
                .stdin(OwnedFd::from(stdin))
                .stdout(OwnedFd::from(stdout))
                .stderr(Stdio::piped())
                .spawn()?;
            Ok((Ssh::watch(child), input, output))
        };
        start().map_err(|error| {
            let program = excerpt(self.program.as_os_str().as_bytes());
            BackendError::Unreachable(format!("cannot run {program}: {error}"))
        })
    }
}

/// Runs in the child, before it becomes ssh.
fn detach() -> io::Result<()> {
    // ssh may outlive the terminal. The new process group also holds any proxy command.
    rustix::process::setsid()?;
    // At shutdown systemd signals mubfs and its children together, and mubfs still needs them for its
    // last commit. ssh leaves alone a signal that it finds ignored, and ends when its input does.
    for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGHUP] {
        // SAFETY: ignoring a signal installs no handler.
        if unsafe { libc::signal(signal, libc::SIG_IGN) } == libc::SIG_ERR {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

/// A running ssh, which is killed and reaped when dropped.
pub(super) struct Ssh {
    child: Child,
    /// The end of its standard error.
    printed: Arc<Mutex<Vec<u8>>>,
    listener: Option<JoinHandle<()>>,
}

impl Ssh {
    fn watch(mut child: Child) -> Ssh {
        let printed = Arc::<Mutex<Vec<u8>>>::default();
        let listener = child.stderr.take().and_then(|stderr| {
            let printed = printed.clone();
            wire::spawn("ssh stderr", move || keep_tail(stderr, &printed)).ok()
        });
        Ssh {
            child,
            printed,
            listener,
        }
    }

    /// Waits up to `timeout` for ssh to exit and for its standard error to close.
    pub fn wait(&self, timeout: Duration) -> Option<ExitStatus> {
        let started = Instant::now();
        loop {
            let status = self.status().ok().flatten();
            let heard = self.listener.as_ref().is_none_or(JoinHandle::is_finished);
            if (status.is_some() && heard) || started.elapsed() >= timeout {
                return status;
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    /// The exit status, if ssh has exited. It is not reaped, so that its process group's id cannot be
    /// reused.
    fn status(&self) -> io::Result<Option<ExitStatus>> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let ended = waitid(WaitId::Pid(Pid::from_child(&self.child)), options)?;
        let raw = ended.and_then(|ended| {
            let exited = ended.exit_status().map(|code| libc::W_EXITCODE(code, 0));
            exited.or(ended.terminating_signal())
        });
        Ok(raw.map(ExitStatus::from_raw))
    }

    /// Kills the whole group: a proxy command inherits the ignored SIGHUP, with which ssh would end it.
    pub fn kill(&self) {
        if self.status().is_ok() {
            let _ = rustix::process::kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        }
    }

    pub fn has_printed(&self) -> bool {
        !self.printed.lock().is_empty()
    }

    /// Why ssh closed its output: the last two lines that it printed, or else its exit status.
    pub fn exit_message(&self, status: Option<ExitStatus>) -> String {
        let printed = self.printed.lock();
        let lines = (printed.split(|byte| *byte == b'\n')).filter(|l| !l.trim_ascii().is_empty());
        let mut last: Vec<_> = lines.rev().take(2).map(excerpt).collect();
        last.reverse();
        match status {
            _ if !last.is_empty() => last.join(" "),
            Some(status) => format!("ssh ended ({status})"),
            None => "ssh closed its output".to_owned(),
        }
    }

    /// The error for an ssh that closed its output before `mubfs serve` sent its greeting.
    pub fn failed_login(&self, status: Option<ExitStatus>) -> BackendError {
        let words = self.exit_message(status);
        match LoginRefusal::of(status, &words) {
            Some(refusal) => BackendError::Invalid(format!("{refusal}: {words}")),
            None => BackendError::Unreachable(words),
        }
    }
}

/// A cause of a failed login that lasts until the user acts.
#[derive(Debug, thiserror::Error)]
enum LoginRefusal {
    #[error("mubfs is not installed there, or not on the PATH of an ssh command")]
    NotInstalled,
    #[error("the login was refused, and mubfs needs one that asks for no password")]
    Authentication,
    #[error("the host's key is unknown or has changed; check it by logging in with ssh")]
    HostKey,
}

impl LoginRefusal {
    /// ssh exits with 255 for every failure of its own, so only its `message` tells them apart.
    fn of(status: Option<ExitStatus>, message: &str) -> Option<LoginRefusal> {
        let says = |phrase| message.contains(phrase);
        if status.and_then(|status| status.code()) == Some(SHELL_FOUND_NO_COMMAND) {
            Some(LoginRefusal::NotInstalled)
        } else if says("Permission denied (") || says("authentication fail") {
            Some(LoginRefusal::Authentication)
        } else {
            says("Host key verification failed").then_some(LoginRefusal::HostKey)
        }
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        self.kill();
        if self.status().is_ok() {
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

fn keep_tail(mut stderr: ChildStderr, printed: &Mutex<Vec<u8>>) {
    let mut buffer = [0; KEPT_STDERR_BYTES];
    while let Ok(count @ 1..) = stderr.read(&mut buffer) {
        log::debug!("ssh: {}", excerpt(&buffer[..count]));
        let mut printed = printed.lock();
        printed.extend(&buffer[..count]);
        let excess = printed.len().saturating_sub(KEPT_STDERR_BYTES);
        printed.drain(..excess);
    }
}
