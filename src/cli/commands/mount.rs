//! `mubfs mount`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueHint};
use mubfs::fuse::MountOptions;
use mubfs::pool::{Access, OpenOptions};
use mubfs::text::printable;
use mubfs_backends::Site;

use crate::cli::access::{self, Opened};
use crate::cli::secrets::{self, Keyholder};
use crate::cli::{late_hosts, logging, search};
use crate::common::failure::{During, Exit, Result, fail};
use crate::common::output::shell_word;
use crate::common::places::{self, check_outside};
use crate::common::{health, mount_table};
use crate::control::Client;
use crate::daemon;
use crate::daemon::detach::{self, Caller, Side};

const MAX_SECONDS: f64 = 86_400.0;

/// Mount a pool
///
/// Returns once the filesystem is usable, and leaves a daemon behind that logs to the system log.
/// A pool that has lost no more backends than its parity mounts degraded, with a warning.
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Arguments {
    /// Stay in the foreground, and log to standard error
    #[arg(short, long)]
    pub foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// Where to keep the metadata index [default: MUBFS_INDEX_DIR, else the cache directory]
    #[arg(long = "index-dir", value_name = "DIR", value_hint = ValueHint::DirPath)]
    pub index_directory: Option<PathBuf>,
    /// Also use the pool's other backends, at the paths that the named ones remember
    #[arg(long)]
    pub find: bool,
    /// The pool's backends in any order; lost ones may be listed or left out
    #[arg(required = true, value_name = "BACKEND", value_hint = ValueHint::DirPath)]
    pub backends: Vec<OsString>,
    /// The directory to mount on
    #[arg(value_hint = ValueHint::DirPath)]
    pub mountpoint: PathBuf,
    /// What the mount table shows as the device, in place of the pool's identity.
    #[arg(skip)]
    pub source: Option<String>,
}

impl Arguments {
    /// The same command with the shell words of other `backends`.
    fn command_for(&self, backends: &str) -> String {
        let options = self
            .options
            .iter()
            .map(|list| format!("-o {} ", shell_word(list)));
        let index =
            (self.index_directory.iter()).map(|path| format!("--index-dir {} ", shell_word(path)));
        let flags: String = options.chain(index).collect();
        format!(
            "mubfs mount {flags}{backends} {}",
            shell_word(&self.mountpoint)
        )
    }
}

const HELP: &str = "\
Mount options:
  ro               Write nothing to any backend
  salvage          Like ro, with any number of backends; what cannot be read is EIO
  allow_other      Let other users in, as the files' permissions allow
  timeout=SECONDS  Fault a backend that makes no progress for this long [default: 30]
  wait=SECONDS     While too few backends answer, wait this long before EIO [default: 300]
                   If it is given, the mount also waits this long for hosts to come up
  index_dir=DIR    The same as --index-dir
  log=FILE         Append to this file in place of the system log
  key_file=FILE    The key of an encrypted pool, in place of asking for its passphrase
  find             The same as --find
  forward          Let remote backends log in to each other's hosts, and send each other the
                   traffic of overwrites and rebuilds
  on_event=PROGRAM Run this for each event, with no shell and with MUBFS_EVENT, MUBFS_POOL,
                   MUBFS_BACKEND and MUBFS_MESSAGE set
  async_dio        Keep up to 64 direct requests of one thread in flight, as with ro. A direct
                   write then fails instead of being short, and a crash may tear a page of one
                   that is large and not aligned
  noatime, relatime, strictatime, nodiratime, suid, dev, noexec, sync, dirsync
                   As in mount(8); the default is relatime, and nosuid,nodev except from fstab

Examples:
  mubfs mount /disk{1..6}/pool /mnt/pool
  mubfs mount -o allow_other,noatime,log=/var/log/mubfs.log /disk{1..6}/pool /mnt/pool
  mubfs mount --find /disk1/pool /mnt/pool
  mubfs mount -o salvage /disk{1,4}/pool /mnt/rescue
  mount -t fuse.mubfs /disk1/pool,/disk2/pool,/disk3/pool /mnt/pool";

/// The options of `-o`, split into those for FUSE, for the pool and for the daemon.
#[derive(Default)]
struct Settings {
    fuse: MountOptions,
    pool: OpenOptions,
    log_file: Option<PathBuf>,
    key_file: Option<PathBuf>,
    on_event: Option<OsString>,
    finds: bool,
    /// How long the mount itself waits. Zero unless `wait` is given, so that a typo fails at once.
    wait: Duration,
}

impl Settings {
    fn parse(arguments: &Arguments) -> Result<Settings> {
        let mut settings = Settings::default();
        let lists = arguments.options.iter().map(|list| list.as_bytes());
        for word in lists.flat_map(|list| list.split(|byte| *byte == b',')) {
            settings
                .apply(word)
                .map_err(|failure| failure.with_exit(Exit::Usage))?;
        }
        if settings.pool.access == Access::Salvage {
            settings.fuse.read_only = true;
        } else if settings.fuse.read_only {
            settings.pool.access = Access::ReadOnly;
        }
        let chosen = arguments
            .index_directory
            .as_deref()
            .or(settings.pool.index_directory.as_deref());
        settings.pool.index_directory = Some(places::index_directory(chosen)?);
        Ok(settings)
    }

    fn apply(&mut self, word: &[u8]) -> Result<()> {
        let mut parts = word.splitn(2, |byte| *byte == b'=');
        let name = parts.next().unwrap_or_default();
        let value = parts.next().map(OsStr::from_bytes);
        match (name, value.filter(|value| !value.is_empty())) {
            (b"salvage", None) => self.pool.access = Access::Salvage,
            (b"index_dir", Some(path)) => self.pool.index_directory = Some(path.into()),
            (b"log", Some(path)) => self.log_file = Some(mount_table::resolve(Path::new(path))),
            (b"key_file", Some(path)) => self.key_file = Some(path.into()),
            (b"find", None) => self.finds = true,
            (b"forward", None) => self.pool.forward = true,
            (b"on_event", Some(program)) => self.on_event = Some(program_path(program)),
            (b"timeout", Some(seconds)) => {
                self.pool.timeout = parse_seconds("timeout", seconds, 0.1)?
            }
            (b"wait", Some(seconds)) => {
                self.wait = parse_seconds("wait", seconds, 0.0)?;
                self.pool.wait = self.wait;
            }
            _ => self
                .fuse
                .apply(&String::from_utf8_lossy(word))
                .or_else(|error| {
                    fail(format!(
                        "{error}; mubfs adds salvage, find, forward, timeout=SECONDS, \
                         wait=SECONDS, index_dir=DIR, key_file=FILE, on_event=PROGRAM and log=FILE"
                    ))
                })?,
        }
        Ok(())
    }

    /// A daemon whose own files were under its mount would wait for itself.
    fn check_apart(&self, sites: &[Arc<dyn Site>], mountpoint: &Path) -> Result<()> {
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

/// Makes the path absolute, since the daemon changes directory. A missing program only gets a warning,
/// so that it cannot keep a machine from booting.
fn program_path(program: &OsStr) -> OsString {
    if !program.as_bytes().contains(&b'/') {
        return program.to_owned();
    }
    let path = std::path::absolute(program).unwrap_or_else(|_| program.into());
    if let Err(error) = rustix::fs::access(&path, rustix::fs::Access::EXEC_OK) {
        log::warn!("on_event cannot run {}: {error}", printable(&path));
    }
    path.into()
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

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mut settings = Settings::parse(&arguments)?;
    // The key file may be a pipe, which the daemon would not inherit.
    let key_file = settings
        .key_file
        .as_deref()
        .map(secrets::read_key_file)
        .transpose()?;
    let keyholder = Keyholder::new(key_file, printable(&arguments.mountpoint));
    settings.pool.unlock = keyholder.unlock();
    let caller = match arguments.foreground {
        true => None,
        false => match detach::split()? {
            Side::Caller(exit) => return Ok(exit),
            Side::Daemon(caller) => Some(caller),
        },
    };
    match start(&arguments, &settings, &keyholder, caller) {
        // Exit code 4 is only for the commands that examine a pool.
        Err(failure) if failure.exit == Exit::Unreadable => Err(failure.with_exit(Exit::Failed)),
        outcome => outcome.map(|()| Exit::Done),
    }
}

fn start(
    arguments: &Arguments,
    settings: &Settings,
    keyholder: &Keyholder,
    caller: Option<Caller>,
) -> Result<()> {
    let mountpoint = mount_table::resolve(&arguments.mountpoint);
    let sites = places::sites(&arguments.backends)?;
    places::check_not_a_list(&arguments.backends)?;
    settings.check_apart(&sites, &mountpoint)?;
    prepare_mountpoint(&mountpoint)?;
    let finds = arguments.find || settings.finds;
    let all_sites = || match finds {
        true => search::with_remembered(sites.clone(), settings.pool.timeout)
            .and_then(|all| settings.check_apart(&all, &mountpoint).map(|()| all)),
        false => Ok(sites.clone()),
    };
    let first_sites = all_sites()?;
    match &settings.log_file {
        Some(path) => {
            let file = File::options()
                .append(true)
                .create(true)
                .mode(0o600)
                .open(path);
            logging::add_file(file.during(format!("open the log file {}", printable(path)))?);
        }
        None if caller.is_some() => logging::add_system_log(),
        None => {}
    }
    let mut unused = Some(first_sites.clone());
    let open = || {
        // A host that has come up since may know of more backends.
        let sites = unused.take().map_or_else(all_sites, Ok)?;
        access::open(&sites, &settings.pool, settings.fuse.filesystem_options())
    };
    let opened =
        late_hosts::open_with_retries(&first_sites, settings.wait, settings.pool.timeout, open);
    let remedy = |all: String| {
        let command = arguments.command_for(&all);
        format!("add --find, or name them all, in /etc/fstab too:\n  {command}")
    };
    let opened = opened.map_err(|own| search::advise_on_names(own, &sites, finds, remedy))?;
    let filesystem = match opened {
        Opened::Here(filesystem) => filesystem,
        Opened::Mounted(client, mount) => {
            let (path, pid) = (printable(mount.path), client.pid);
            return fail(format!(
                "the pool is already mounted at {path}, by process {pid}"
            ));
        }
    };
    if keyholder.has_key() && !filesystem.pool().is_encrypted() {
        daemon::close(&filesystem)?;
        return fail(
            "a key was given, but the pool is not encrypted; if that is as it should be, leave out key_file",
        );
    }
    let status = filesystem.pool().status();
    if (status.backends.iter()).any(|backend| Path::new(health::path_of(backend)) == mountpoint) {
        daemon::close(&filesystem)?;
        return forgot_mountpoint(&mountpoint, "is where a lost backend was");
    }
    health::warn_unless_healthy(&status);
    let identity = || format!("mubfs:{:.8}", filesystem.pool().id().to_string());
    let source = arguments.source.clone().unwrap_or_else(identity);
    let target = daemon::Target {
        source: &source,
        mountpoint: &mountpoint,
        options: &settings.fuse,
        words: &option_words(&arguments.options),
        on_event: settings.on_event.as_deref(),
    };
    daemon::serve(&filesystem, &target, caller)
}

/// The words of several `-o` lists.
pub fn option_words(lists: &[OsString]) -> Vec<String> {
    let joined = lists.join(OsStr::new(","));
    let text = joined.to_string_lossy();
    text.split(',').map(str::to_owned).collect()
}

fn forgot_mountpoint(path: &Path, why: &str) -> Result<()> {
    let path = printable(path);
    fail(format!(
        "cannot mount on {path}: it {why}; add the directory to mount on as the last argument"
    ))
}

/// Clears what a killed daemon left, and makes sure of a directory before the pool is touched.
fn prepare_mountpoint(path: &Path) -> Result<()> {
    let action = format!("mount on {}", printable(path));
    while let Some(mount) = mount_table::at(path)? {
        if Client::find(&mount)?.is_some() || !mount.is_abandoned() {
            return Err("a pool is already mounted there").during(action);
        }
        log::info!("clearing the mount of a daemon that died");
        mount.detach()?;
    }
    match path.metadata().map(|metadata| metadata.is_dir()) {
        Ok(true) if search::label_at(path).is_some() => forgot_mountpoint(path, "is a backend"),
        Ok(true) => Ok(()),
        Ok(false) => Err("it is not a directory").during(action),
        Err(error) => Err(error).during(action),
    }
}
