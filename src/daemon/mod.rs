//! The life of a mount: serving until it is unmounted or told to stop, and then closing the pool.

pub mod detach;
mod hook;
mod server;

use std::ffi::OsStr;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::{self, Receiver};
use log::Level;
use mubfs::fs::{Event, EventKind, Filesystem};
use mubfs::fuse::{self, MountOptions, Mounted, Unmounter};
use mubfs::text::printable;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::detach::WaitingCaller;
use self::hook::{Hook, HookSetup};
use self::server::Server;
use crate::common::failure::{During, Failure, Result};
use crate::common::mount_table::{self, Mount};

/// After a signal, how long programs have to close their files before the pool is closed anyway.
const GRACE: Duration = Duration::from_secs(2);

/// Where and how to mount.
pub struct MountTarget<'a> {
    /// What the mount table shows as the device.
    pub source: &'a str,
    pub mountpoint: &'a Path,
    pub options: &'a MountOptions,
    /// All the words of `-o`, with which a remount compares its own.
    pub words: &'a [String],
    pub on_event: Option<&'a OsStr>,
}

/// Mounts `filesystem`, and returns once it is unmounted and closed.
pub fn serve(
    filesystem: &Arc<Filesystem>,
    target: &MountTarget,
    caller: Option<WaitingCaller>,
) -> Result<()> {
    let (source, mountpoint, options) = (target.source, target.mountpoint, target.options);
    let started = catch_signals().and_then(|signals| {
        let mounted = fuse::mount(Arc::clone(filesystem), source, mountpoint, options)?;
        let unmounter = mounted.unmounter();
        let session = Session::start(filesystem, mounted, target, caller);
        Ok((session.inspect_err(|_| drop(unmounter.unmount()))?, signals))
    });
    let (session, signals) = started.inspect_err(|_| drop(close(filesystem)))?;
    let (pool, path) = (filesystem.pool().id(), printable(mountpoint));
    log::info!("pool {pool} is mounted at {path}");
    let served = channel::select! {
        recv(session.ended) -> outcome => outcome.unwrap_or(Ok(())),
        recv(signals) -> _ => session.stop(),
    };
    session
        .server
        .close_with(|| close(filesystem).and(served))?;
    log::info!("pool {pool} is unmounted from {path}");
    Ok(())
}

/// Commits everything, applies the backends' logs and releases them.
pub fn close(filesystem: &Filesystem) -> Result<()> {
    let committed = filesystem.close().map_err(Failure::from);
    committed.and(filesystem.pool().close().map_err(Failure::from))
}

/// A lost backend or a stop is no warning here, since the pool has already logged one.
pub fn log_event(event: &Event) {
    let level = match event.kind {
        EventKind::DataLost | EventKind::BackupFailed => Level::Error,
        EventKind::DamageHealed
        | EventKind::BackendSlow
        | EventKind::SpaceLow
        | EventKind::SpareUsed => Level::Warn,
        _ => Level::Info,
    };
    log::log!(level, "{}: {}", event.kind.name(), event.message);
}

struct Session {
    mount: Mount,
    server: Arc<Server>,
    unmounter: Unmounter,
    ended: Receiver<Result<()>>,
}

impl Session {
    fn start(
        filesystem: &Arc<Filesystem>,
        mounted: Mounted,
        target: &MountTarget,
        caller: Option<WaitingCaller>,
    ) -> Result<Session> {
        let mount = mount_table::require(target.mountpoint)?;
        let mut words = target.words.to_vec();
        words.extend((!filesystem.pool().is_writable()).then(|| "ro".to_owned()));
        let server = Server::start(Arc::clone(filesystem), mount.clone(), words)?;
        let asked = Arc::clone(&server);
        mounted.answer_enquiries(move |user| asked.enquire(user));
        let unmounter = mounted.unmounter();
        let ended = in_background("session", || Ok(mounted.wait()?))?;
        let setting = target.on_event.map(|program| HookSetup {
            program: program.to_owned(),
            mountpoint: mount.path.clone(),
            pool_id: filesystem.pool().id().to_string(),
        });
        let hook = setting.map(Hook::start).transpose()?;
        filesystem.on_event(move |event| {
            log_event(&event);
            if let Some(hook) = &hook {
                hook.tell(event);
            }
        });
        if let Some(caller) = caller {
            std::env::set_current_dir("/").during("leave the working directory")?;
            caller.release()?;
        }
        Ok(Session {
            mount,
            server,
            unmounter,
            ended,
        })
    }

    fn stop(&self) -> Result<()> {
        // After a lazy unmount, its path may be another filesystem's by now.
        if mount_table::at(&self.mount.path)?.as_ref() == Some(&self.mount) {
            write_back_mapped_pages(&self.mount.path);
            self.mount.detach()?;
        }
        self.ended.recv_timeout(GRACE).unwrap_or_else(|_| {
            match self.unmounter.wait_for_mapped_pages() {
                true => log::warn!("files are still open; what was written to them is saved"),
                false => log::warn!("files are still open; stores to their mappings may be lost"),
            }
            Ok(())
        })
    }
}

/// The kernel holds pages that were changed through `mmap`. Another process asks for them, since
/// a daemon that is killed while it waits on its own mount can never exit.
fn write_back_mapped_pages(mountpoint: &Path) {
    let mut sync = Command::new("sync");
    sync.arg("--file-system").arg(mountpoint);
    if let Err(error) = sync.stdin(Stdio::null()).stderr(Stdio::null()).status() {
        log::warn!("cannot run sync: {error}");
    }
}

/// The first signal that asks the daemon to stop. Later ones are ignored, so the close finishes.
fn catch_signals() -> Result<Receiver<Option<i32>>> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP]).during("catch signals")?;
    in_background("signals", move || signals.forever().next())
}

fn in_background<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<Receiver<T>> {
    let (sender, receiver) = channel::bounded(1);
    let thread = std::thread::Builder::new().name(name.to_owned());
    thread
        .spawn(move || drop(sender.send(work())))
        .during("start a thread")?;
    Ok(receiver)
}
