//! Reaching a pool: through its daemon if it is mounted, and by opening its backends if not.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use clap::{Args, ValueHint};
use mubfs::fs::{self, EventKind, Filesystem};
use mubfs::pool::{Access, OpenOptions, Pool, PoolError, Unlock};
use mubfs::text::printable;
use mubfs_backends::{BackendError, Contents, Site};
use mubfs_crypto::{KeySlots, Secret};

use super::search;
use super::secrets::{self, Keyholder};
use crate::common::failure::{Result, fail};
use crate::common::mount_table::{self, Mount};
use crate::common::output::{note, shell_word, shell_words};
use crate::common::places;
use crate::control::key_requests::{EncodedSlots, KeyRequest};
use crate::control::requests::{self, Report, Request, Reshape, Watcher};
use crate::control::snapshot_requests::SnapshotRequest;
use crate::control::{Client, NOTICE_TIMEOUT};
use crate::daemon::{close, log_event};

/// How long to wait for a daemon that is closing the pool. It applies the backends' logs first, which
/// may take a seek for each page in them.
const CLOSING_WAIT: Duration = Duration::from_secs(3600);
/// How long a place that may hang is given to show a label, where a command can do without that.
pub const LABEL_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(20);

pub enum Opened {
    Here(Arc<Filesystem>),
    Mounted(Client, Mount),
}

/// Opens the pool on `sites`, or finds the daemon that has it mounted. Waits for one that is
/// finishing, since `umount` returns before it has.
pub fn open(
    sites: &[Arc<dyn Site>],
    options: &OpenOptions,
    tree: impl FnOnce(&Pool) -> fs::Options,
) -> Result<Opened> {
    check_index_outside(options, sites.iter().map(|site| site.name()))?;
    if options.access != Access::Salvage
        && let Some(mounted) = find_stopped(sites)?
    {
        return Ok(mounted);
    }
    let mut attempt = options.clone();
    (attempt.lock_wait, attempt.finds_used_spares) = (Duration::ZERO, true);
    let pool = match Pool::open(sites, &attempt) {
        Err(PoolError::Backend {
            name,
            source: BackendError::Busy,
        }) => {
            let busy = sites.iter().find(|site| printable(site.name()) == name);
            attempt.lock_wait = match busy.map_or(Ok(None), |site| holder(&**site))? {
                Some((client, Some(mount))) => return Ok(Opened::Mounted(client, mount)),
                Some((client, None)) => {
                    note_closing(&client);
                    CLOSING_WAIT
                }
                None => options.lock_wait,
            };
            Pool::open(sites, &attempt)?
        }
        opened => opened?,
    };
    for warning in pool.warnings() {
        log::warn!("{warning}");
    }
    let filesystem =
        Filesystem::open(Arc::clone(&pool), tree(&pool)).inspect_err(|_| drop(pool.close()))?;
    Ok(Opened::Here(filesystem))
}

fn check_index_outside<'a>(
    options: &OpenOptions,
    mut backends: impl Iterator<Item = &'a OsStr>,
) -> Result<()> {
    let index = options.index_directory.as_deref().unwrap_or(Path::new(""));
    backends.try_for_each(|name| {
        places::check_outside(("index directory", index), ("backend", Path::new(name)))
    })
}

/// A daemon that has stopped for lack of backends holds no lock on them, but still has writes to save, so
/// the pool must not be opened beside it. Returns its mount. If it is unmounted, waits for it to exit.
fn find_stopped(sites: &[Arc<dyn Site>]) -> Result<Option<Opened>> {
    let names: Vec<_> = sites.iter().map(|site| site.name()).collect();
    let (started, mut has_said) = (Instant::now(), false);
    while let Some((client, mount)) = Client::awaiting(&names)? {
        let timeout = match (mount, client.greeting.is_closing) {
            (Some(mount), _) => return Ok(Some(Opened::Mounted(client, mount))),
            (None, true) => CLOSING_WAIT,
            (None, false) => NOTICE_TIMEOUT,
        };
        if started.elapsed() > timeout {
            return still_served(&client);
        }
        if !std::mem::replace(&mut has_said, true) {
            note_closing(&client);
        }
        std::thread::sleep(RETRY_PAUSE);
    }
    Ok(None)
}

fn still_served<T>(client: &Client) -> Result<T> {
    fail(format!(
        "the pool is still served by process {0}: it was unmounted with files open, \
         or is mounted in another mount namespace; `kill {0}` ends it cleanly",
        client.pid
    ))
}

fn note_closing(client: &Client) {
    let pid = client.pid;
    note(format!(
        "mubfs: waiting for process {pid} to finish unmounting"
    ));
}

/// The daemon that holds `site`: either with its mount, or closing.
fn holder(site: &dyn Site) -> Result<Option<(Client, Option<Mount>)>> {
    let Some(label) = search::label_of(site) else {
        return Ok(None);
    };
    let started = Instant::now();
    loop {
        match Client::holding(label.pool, site.name())? {
            Some((client, None)) if !client.greeting.is_closing => {
                if started.elapsed() > NOTICE_TIMEOUT {
                    return still_served(&client);
                }
                std::thread::sleep(RETRY_PAUSE);
            }
            settled => return Ok(settled),
        }
    }
}

/// The POOL argument.
#[derive(Args)]
pub struct PoolArguments {
    /// Where to keep the metadata index of a pool that is not mounted
    #[arg(long = "index-dir", value_name = "DIR", value_hint = ValueHint::DirPath)]
    index_directory: Option<PathBuf>,
    /// Also use the pool's other backends, at the paths that the named ones remember
    #[arg(long)]
    find: bool,
    /// The key of an encrypted pool, in place of its passphrase
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub key_file: Option<PathBuf>,
    /// A mount point, or the backends of a pool in any order
    #[arg(required = true, value_name = "POOL", value_hint = ValueHint::DirPath)]
    names: Vec<OsString>,
    /// A command that opens the pool several times gets the key only once.
    #[arg(skip)]
    keyholder: OnceLock<Arc<Keyholder>>,
}

/// A report, and where it came from.
pub struct Answer {
    pub report: Report,
    /// The daemon's process and its mount point.
    pub daemon: Option<(i32, PathBuf)>,
    /// The POOL argument, for commands that the user is told to run.
    pub pool_words: String,
    /// The words of `-o` that the pool was mounted with. Empty in the answer of `status_of`.
    pub mount_options: Vec<String>,
}

impl Answer {
    pub fn mountpoint(&self) -> Option<&Path> {
        self.daemon.as_ref().map(|(_, path)| path.as_path())
    }

    /// The status of the pool at `mount`, which any user may ask for.
    pub fn status_of(mount: Mount) -> Result<Answer> {
        let (report, pid) = Client::status(&mount)?;
        Ok(Answer {
            report,
            mount_options: Vec::new(),
            pool_words: shell_word(&mount.path),
            daemon: Some((pid, mount.path)),
        })
    }

    /// Asks the daemon of `mount`.
    fn of(client: Client, mount: Mount, request: Request, watcher: Watcher) -> Result<Answer> {
        Ok(Answer {
            pool_words: shell_word(&mount.path),
            daemon: Some((client.pid, mount.path)),
            mount_options: client.greeting.options.clone(),
            report: client.ask(request, watcher)?,
        })
    }
}

impl PoolArguments {
    /// Whether no pool was named, which only `status` allows.
    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    /// What a question calls the pool.
    pub fn title(&self) -> String {
        format!(
            "the pool at {}",
            printable(self.names.first().cloned().unwrap_or_default())
        )
    }

    /// A request that needs no key takes one only from a file that is named, and then names damaged files.
    fn unlock_for(&self, request: Option<&Request>) -> Result<Unlock> {
        let needs_key = match request {
            // For these the key file is the command's own business.
            Some(Request::Keys(_) | Request::Encrypt(..)) => return Ok(Unlock::Skip),
            None
            | Some(
                Request::Reshape(_)
                | Request::Snapshot(_)
                | Request::Backup(_)
                | Request::Quota(_)
                | Request::Rebalance(_),
            ) => true,
            Some(_) => false,
        };
        if self.keyholder.get().is_none() && (needs_key || self.key_file.is_some()) {
            let key_file = self.read_key_file()?;
            self.keyholder
                .get_or_init(|| Keyholder::new(key_file, self.title()));
        }
        Ok(self.keyholder.get().map_or(Unlock::Skip, Keyholder::unlock))
    }

    /// The pool's key slots, if it is encrypted. This reads no key, and `Show` writes nothing.
    pub fn ask_keys(&self, request: KeyRequest) -> Result<(Option<KeySlots>, Answer)> {
        let answer = self.ask(Request::Keys(request), &mut |_| true)?;
        let slots = answer.report.key_slots.as_ref().map(EncodedSlots::decode);
        Ok((slots.transpose()?, answer))
    }

    /// The contents of `--key-file`.
    pub fn read_key_file(&self) -> Result<Option<Secret>> {
        Ok((self.key_file.as_deref().map(secrets::read_key_file)).transpose()?)
    }

    pub fn ask(&self, request: Request, watcher: Watcher) -> Result<Answer> {
        if matches!(request, Request::Status)
            && let Some(mount) = self.mount_for(Some(&request))?
        {
            return Answer::status_of(mount);
        }
        match self.reach(Some(&request))? {
            Opened::Mounted(client, mount) => Answer::of(client, mount, request, watcher),
            Opened::Here(filesystem) => {
                let report = requests::answer(&filesystem, &request, watcher);
                let closed = close(&filesystem);
                let healed = filesystem.take_new_events().into_iter();
                (healed.filter(|event| event.kind == EventKind::DamageHealed))
                    .for_each(|event| log_event(&event));
                let flags = self.find.then(|| OsString::from("--find"));
                Ok(Answer {
                    report: report.and_then(|report| closed.map(|()| report))?,
                    daemon: None,
                    mount_options: Vec::new(),
                    pool_words: shell_words(flags.iter().chain(&self.names)),
                })
            }
        }
    }

    /// Runs `work` on a pool that must not be mounted. `done` ends the sentence "a mounted pool cannot be".
    pub fn alone<T>(&self, done: &str, work: impl FnOnce(&Filesystem) -> Result<T>) -> Result<T> {
        match self.reach(None)? {
            Opened::Mounted(_, mount) => fail(format!(
                "a mounted pool cannot be {done}; run `mubfs unmount {}`, and name its backends",
                shell_word(&mount.path)
            )),
            Opened::Here(filesystem) => {
                let (outcome, closed) = (work(&filesystem), close(&filesystem));
                outcome.and_then(|value| closed.map(|()| value))
            }
        }
    }

    /// The mount that POOL names. A request that only looks may name any path in it, other than a backend's.
    fn mount_for(&self, request: Option<&Request>) -> Result<Option<Mount>> {
        let [name] = &self.names[..] else {
            return Ok(None);
        };
        let (path, at_top) = (PathBuf::from(name), mount_table::at(Path::new(name))?);
        let only_looks = matches!(request, Some(Request::Status | Request::Events));
        if at_top.is_some() || !only_looks || name.as_encoded_bytes().starts_with(b"ssh://") {
            return Ok(at_top);
        }
        Ok(mount_table::around(&path)?.filter(|_| {
            let labels = search::at_once([path], LABEL_TIMEOUT, |path| search::label_at(&path));
            labels[0].flatten().is_none()
        }))
    }

    fn reach(&self, request: Option<&Request>) -> Result<Opened> {
        if let Some(mount) = self.mount_for(request)? {
            return Ok(Opened::Mounted(Client::require(&mount)?, mount));
        }
        let mut sites = places::sites(&self.names)?;
        places::check_not_a_list(&self.names)?;
        if let [site] = &sites[..]
            && site
                .inspect()
                .is_ok_and(|found| !matches!(found.contents, Contents::Labelled(_)))
        {
            let name = printable(site.name());
            return fail(format!(
                "{name} is neither a mubfs mount point nor a backend"
            ));
        }
        let (mut options, named) = (OpenOptions::default(), sites.clone());
        if self.find {
            sites = search::with_remembered(sites, options.timeout)?;
        }
        options.index_directory = Some(places::index_directory(self.index_directory.as_deref())?);
        options.unlock = self.unlock_for(request)?;
        let mut stopped = None;
        if matches!(
            request,
            Some(
                Request::Status
                    | Request::Events
                    | Request::Snapshot(SnapshotRequest::List | SnapshotRequest::PlanPrune { .. })
                    | Request::Keys(KeyRequest::Show)
            )
        ) {
            let names: Vec<_> = sites.iter().map(|site| site.name()).collect();
            stopped =
                Client::awaiting(&names)?.and_then(|(c, mount)| Some(Opened::Mounted(c, mount?)));
            options.access = Access::Salvage;
        }
        if request.is_some_and(Request::only_reads) {
            options.access = Access::ReadOnly;
        }
        let mut tree = fs::Options::default();
        tree.background = matches!(request, Some(Request::Rebalance(_)));
        let mut all_sites = sites.clone();
        if let Some(reshape) = request.and_then(Request::as_reshape) {
            tree.background = true;
            all_sites.extend(also_backends(reshape, &sites, &options)?);
        }
        let opened = stopped.map_or_else(|| open(&all_sites, &options, |_| tree), Ok);
        let remedy = |all| format!("add --find, or name them all: {all}");
        let opened =
            opened.map_err(|own| search::advise_on_names(own, &named, self.find, remedy))?;
        if let Opened::Mounted(client, mount) = &opened {
            check_forwardable(&sites, client, mount)?;
        }
        Ok(opened)
    }
}

/// The backends in a reshape's `--add` and `--remove` that already belong to the pool on `sites`: those to
/// remove, and those that an earlier run has added. Opening the pool without them would leave them stale.
fn also_backends(
    reshape: &Reshape,
    sites: &[Arc<dyn Site>],
    options: &OpenOptions,
) -> Result<Vec<Arc<dyn Site>>> {
    check_index_outside(options, reshape.add.iter().map(OsString::as_os_str))?;
    let pool_of = |site: &Arc<dyn Site>| search::label_of(&**site).map(|label| label.pool);
    let mut names = [&reshape.add[..], &reshape.remove].concat();
    names.retain(|name| sites.iter().all(|site| site.name() != name));
    names.sort();
    names.dedup();
    let mut others = places::sites(&names)?;
    others.retain(|other| {
        pool_of(other).is_some_and(|own| sites.iter().find_map(pool_of) == Some(own))
    });
    Ok(others)
}

/// Fails unless a request that names backends can be passed to the daemon that has the pool mounted. The
/// daemon must know all of them, or it would silently ignore one, such as a new disk to rebuild on. It must
/// also be this user's: another user's daemon is asked only if its mount point is named.
fn check_forwardable(sites: &[Arc<dyn Site>], client: &Client, mount: &Mount) -> Result<()> {
    let served = &client.greeting.backends;
    let is_known = |site: &Arc<dyn Site>| served.iter().any(|name| name == site.name());
    if sites.iter().all(is_known) && mount.owner == rustix::process::geteuid().as_raw() {
        return Ok(());
    }
    let path = printable(&mount.path);
    fail(format!(
        "the pool is mounted at {path}; name that in place of its backends"
    ))
}
