//! The options of a mount: those of its command line, over those that the pool has stored.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use mubfs::fuse::{MountOptions, OptionError};
use mubfs::pool::{Access, OpenOptions};
use mubfs::text::printable;
use mubfs_backends::Site;

use crate::common::failure::{Exit, Result, fail};
use crate::common::mount_table;
use crate::common::places::{self, check_outside};

const MAX_SECONDS: f64 = 86_400.0;
/// Long enough for a host to restart, or for a cable to be put back.
const SPARE_WAIT: Duration = Duration::from_secs(600);
/// Through these, a disk from elsewhere could run a program, or have a file of this machine read or written.
const UNSAFE_TO_STORE: [&str; 10] = [
    "suid",
    "dev",
    "on_event",
    "log",
    "index_dir",
    "key_file",
    "context",
    "defcontext",
    "fscontext",
    "rootcontext",
];
/// These say how to open the pool, and its stored options can only be read once it is open.
const USELESS_TO_STORE: [&str; 2] = ["find", "salvage"];

/// The options of `-o`, split into those for FUSE, for the pool and for the daemon.
#[derive(Default)]
pub struct MountSettings {
    pub fuse: MountOptions,
    pub pool: OpenOptions,
    pub log_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub on_event: Option<OsString>,
    pub finds: bool,
    spare_wait: Option<Duration>,
    /// How long the mount itself waits. Zero unless `wait` is given, so that a typo fails at once.
    pub wait: Duration,
}

impl MountSettings {
    /// Of two words in the `lists` that contradict each other, the later wins.
    pub fn parse(lists: &[OsString], index_directory: Option<&Path>) -> Result<MountSettings> {
        let mut settings = MountSettings::default();
        let lists = lists.iter().map(|list| list.as_bytes());
        for word in lists.flat_map(MountOptions::split) {
            settings
                .apply(word)
                .map_err(|failure| failure.with_exit(Exit::Usage))?;
        }
        if settings.pool.access == Access::Salvage {
            settings.fuse.read_only = true;
        } else if settings.fuse.read_only {
            settings.pool.access = Access::ReadOnly;
        }
        let chosen = index_directory.or(settings.pool.index_directory.as_deref());
        settings.pool.index_directory = Some(places::index_directory(chosen)?);
        settings.pool.tidy_later = true;
        Ok(settings)
    }

    /// A missing program only gets a warning, so that it cannot keep a machine from booting.
    pub fn warn_of_missing_hook(&self) {
        if let Some(path) = (self.on_event.as_ref()).filter(|path| path.as_bytes().contains(&b'/'))
            && let Err(error) = rustix::fs::access(path.as_os_str(), rustix::fs::Access::EXEC_OK)
        {
            log::warn!("on_event cannot run {}: {error}", printable(path));
        }
    }

    pub fn spare_wait(&self) -> Duration {
        self.spare_wait.unwrap_or(SPARE_WAIT)
    }

    /// Whether a pool that was opened with these settings will do for `other`.
    pub fn opens_like(&self, other: &MountSettings) -> bool {
        let essence = |own: &OpenOptions| (own.access, own.timeout, own.wait, own.forward);
        essence(&self.pool) == essence(&other.pool)
    }

    fn apply(&mut self, word: &[u8]) -> Result<()> {
        match self.apply_if_known(word)? {
            None => Ok(()),
            Some(error) => fail(format!(
                "{error}; mubfs adds salvage, find, forward, timeout=SECONDS, wait=SECONDS, \
                 spare_wait=SECONDS, index_dir=DIR, key_file=FILE, on_event=PROGRAM and log=FILE"
            )),
        }
    }

    /// Fails for a bad value, and returns the error for a word that is no option at all.
    fn apply_if_known(&mut self, word: &[u8]) -> Result<Option<OptionError>> {
        let mut parts = word.splitn(2, |byte| *byte == b'=');
        let name = parts.next().unwrap_or_default();
        let value = parts.next().map(OsStr::from_bytes);
        match (name, value.filter(|value| !value.is_empty())) {
            (b"salvage", None) => self.pool.access = Access::Salvage,
            (b"index_dir", Some(path)) => self.pool.index_directory = Some(path.into()),
            (b"log", Some(path)) => self.log_file = Some(mount_table::resolve(Path::new(path))),
            (b"key_file", Some(path)) => self.key_file = Some(path.into()),
            (b"find", None) => self.finds = true,
            (b"forward" | b"no_forward", None) => self.pool.forward = name == b"forward",
            (b"no_allow_other", None) => self.fuse.allow_other = false,
            (b"spare_wait", Some(seconds)) => {
                self.spare_wait = Some(parse_seconds("spare_wait", seconds, 0.0)?)
            }
            (b"on_event", Some(program)) => self.on_event = Some(program_path(program)),
            (b"timeout", Some(seconds)) => {
                self.pool.timeout = parse_seconds("timeout", seconds, 0.1)?
            }
            (b"wait", Some(seconds)) => {
                self.wait = parse_seconds("wait", seconds, 0.0)?;
                self.pool.wait = self.wait;
            }
            _ => return Ok(self.fuse.apply(&String::from_utf8_lossy(word)).err()),
        }
        Ok(None)
    }

    /// A daemon whose own files were under its mount would wait for itself.
    pub fn check_apart(&self, sites: &[Arc<dyn Site>], mountpoint: &Path) -> Result<()> {
        let mountpoint = ("mount point", mountpoint);
        let log_file = self.log_file.as_deref().map(|path| ("log file", path));
        for site in sites {
            let backend = ("backend", Path::new(site.name()));
            check_outside(mountpoint, backend)?;
            check_outside(backend, mountpoint)?;
            log_file.map_or(Ok(()), |log_file| check_outside(log_file, backend))?;
        }
        let index = self
            .pool
            .index_directory
            .as_deref()
            .map(|path| ("index directory (--index-dir)", path));
        let hook = (self.on_event.as_deref()).map(|path| ("program of on_event", Path::new(path)));
        (index.into_iter().chain(log_file).chain(hook))
            .try_for_each(|inner| check_outside(inner, mountpoint))
    }
}

/// Makes the path absolute, since the daemon changes directory.
fn program_path(program: &OsStr) -> OsString {
    match program.as_bytes().contains(&b'/') {
        true => std::path::absolute(program).map_or_else(|_| program.into(), OsString::from),
        false => program.to_owned(),
    }
}

fn parse_seconds(name: &str, text: &OsStr, least: f64) -> Result<Duration> {
    match text.to_string_lossy().parse::<f64>() {
        Ok(seconds) if (least..=MAX_SECONDS).contains(&seconds) => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => fail(format!(
            "{name}={} is not a number of seconds from {least} to {MAX_SECONDS}",
            printable(text)
        )),
    }
}

/// Fails unless `word` is an option that may come from a pool's disks.
pub fn check_storable(word: &str) -> Result<()> {
    let name = word.split('=').next().unwrap_or_default();
    if UNSAFE_TO_STORE.contains(&name) {
        fail(format!(
            "{name} is never taken from a disk; give it at each mount, or in /etc/fstab"
        ))
    } else if USELESS_TO_STORE.contains(&name) {
        fail(format!(
            "{name} cannot be stored, since it is needed before the pool is open"
        ))
    } else {
        MountSettings::default().apply(word.as_bytes())
    }
}

/// Those of a pool's `stored` options that may be used, and a warning for each of the rest.
pub fn sift(stored: &str) -> (Vec<OsString>, Vec<String>) {
    let (mut usable, mut warnings) = (Vec::new(), Vec::new());
    for word in stored.split(',').filter(|word| !word.is_empty()) {
        match check_storable(word) {
            Ok(()) => usable.push(word.into()),
            Err(failure) => warnings.push(format!("a stored option is ignored: {failure}")),
        }
    }
    (usable, warnings)
}

/// The words of `lists`, without those that are no options.
pub fn without_unknown(lists: &[OsString]) -> Vec<OsString> {
    let words = (lists.iter()).flat_map(|list| MountOptions::split(list.as_bytes()));
    let is_known = |word: &&OsStr| {
        let is_unknown = matches!(
            MountSettings::default().apply_if_known(word.as_bytes()),
            Ok(Some(_))
        );
        if is_unknown {
            log::warn!("ignoring the unknown mount option {}", printable(word));
        }
        !is_unknown
    };
    (words
        .map(OsStr::from_bytes)
        .filter(is_known)
        .map(OsStr::to_owned))
    .collect()
}

/// The words of several `-o` lists, as text.
pub fn words(lists: &[OsString]) -> Vec<String> {
    let words = (lists.iter()).flat_map(|list| MountOptions::split(list.as_bytes()));
    words
        .map(|word| String::from_utf8_lossy(word).into_owned())
        .collect()
}
