//! `mubfs mount`.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::{Args, ValueHint};
use mubfs::fs::Filesystem;
use mubfs::pool::Pool;
use mubfs::text::printable;

use crate::cli::access::{self, Opened};
use crate::cli::mount_options::{self, MountSettings};
use crate::cli::secrets::{self, Keyholder};
use crate::cli::{late_hosts, logging, search};
use crate::common::failure::{During, Exit, Result, fail};
use crate::common::output::shell_word;
use crate::common::{health, mount_table, places};
use crate::control::Client;
use crate::daemon;
use crate::daemon::detach::{self, Forked, WaitingCaller};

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
    /// Options that even the stored ones override.
    #[arg(skip)]
    pub defaults: Vec<OsString>,
}

impl Arguments {
    /// All lists of options, each before those that override it.
    fn lists(&self, stored: &[OsString]) -> Vec<OsString> {
        [&self.defaults, stored, &self.options].concat()
    }

    fn settings(&self, stored: &[OsString]) -> Result<MountSettings> {
        MountSettings::parse(&self.lists(stored), self.index_directory.as_deref())
    }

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
  spare_wait=SECONDS
                   Rebuild on a spare once a backend has been lost this long [default: 600]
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
  noatime, relatime, strictatime, nodiratime, suid, dev, noexec, nosymfollow, sync, dirsync,
  context=LABEL, fscontext=LABEL, defcontext=LABEL, rootcontext=LABEL
                   As in mount(8); the default is relatime, and nosuid,nodev except from fstab
  no_allow_other, no_forward
                   Override an option that `mubfs set options=` has stored in the pool

Examples:
  mubfs mount /disk{1..6}/pool /mnt/pool
  mubfs mount -o allow_other,noatime,log=/var/log/mubfs.log /disk{1..6}/pool /mnt/pool
  mubfs mount --find /disk1/pool /mnt/pool
  mubfs mount -o salvage /disk{1,4}/pool /mnt/rescue
  mount -t fuse.mubfs /disk1/pool,/disk2/pool,/disk3/pool /mnt/pool";

pub fn run(arguments: Arguments) -> Result<Exit> {
    let mut settings = arguments.settings(&[])?;
    settings.warn_of_missing_hook();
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
            Forked::Caller(exit) => return Ok(exit),
            Forked::Daemon(caller) => Some(caller),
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
    settings: &MountSettings,
    keyholder: &Keyholder,
    caller: Option<WaitingCaller>,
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
    let mut open = |settings: &MountSettings| {
        let tree = |pool: &Pool| {
            let all = arguments.settings(&mount_options::sift(&pool.settings().options).0);
            (all.as_ref().unwrap_or(settings).fuse).filesystem_options()
        };
        let attempt = || {
            // A host that has come up since may know of more backends.
            let sites = unused.take().map_or_else(all_sites, Ok)?;
            access::open(&sites, &settings.pool, tree)
        };
        let remedy = |all: String| {
            let command = arguments.command_for(&all);
            format!("add --find, or name them all, in /etc/fstab too:\n  {command}")
        };
        late_hosts::open_with_retries(&first_sites, settings.wait, settings.pool.timeout, attempt)
            .map_err(|own| search::advise_on_names(own, &sites, finds, remedy))
            .and_then(unless_mounted)
    };
    let mut filesystem = open(settings)?;
    let (stored, warnings) = mount_options::sift(&filesystem.pool().settings().options);
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    let (given, mut settings) = (settings, arguments.settings(&stored)?);
    if !given.opens_like(&settings) {
        daemon::close(&filesystem)?;
        drop(filesystem);
        settings.pool.unlock = given.pool.unlock.clone();
        filesystem = open(&settings)?;
    }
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
    warn_of_hidden_files(&mountpoint);
    let resolver = Arc::new(|name: &OsStr| places::site(name).ok());
    (filesystem.pool()).use_spares(resolver, settings.spare_wait());
    let source = (arguments.source.clone()).unwrap_or_else(|| source_of(filesystem.pool()));
    let target = daemon::MountTarget {
        source: &source,
        mountpoint: &mountpoint,
        options: &settings.fuse,
        words: &mount_options::words(&arguments.lists(&stored)),
        on_event: settings.on_event.as_deref(),
    };
    daemon::serve(&filesystem, &target, caller)
}

fn unless_mounted(opened: Opened) -> Result<Arc<Filesystem>> {
    match opened {
        Opened::Here(filesystem) => Ok(filesystem),
        Opened::Mounted(client, mount) => {
            let (path, pid) = (printable(mount.path), client.pid);
            fail(format!(
                "the pool is already mounted at {path}, by process {pid}"
            ))
        }
    }
}

/// What the mount table calls the pool. Its name is used only if no tool could take that for more than a word.
fn source_of(pool: &Pool) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    match pool.settings().name {
        name if (1..=64).contains(&name.len()) && name.bytes().all(is_plain) => {
            format!("mubfs:{name}")
        }
        _ => format!("mubfs:{:.8}", pool.id().to_string()),
    }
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

/// Such files are often what a program wrote while the pool was not mounted.
fn warn_of_hidden_files(mountpoint: &Path) {
    let mut entries = std::fs::read_dir(mountpoint)
        .into_iter()
        .flatten()
        .flatten();
    if let Some(entry) = entries.find(|entry| entry.file_name() != "lost+found") {
        let (path, name) = (printable(mountpoint), printable(entry.file_name()));
        log::warn!(
            "{path} is not empty; the pool hides what is there, such as {name}, until it is unmounted"
        );
    }
}
