//! Mounts a [`Filesystem`] through FUSE. Errors become errno here and nowhere else.

mod adapter;
mod caller;
mod convert;
mod crew;
mod direct;
mod enquiry;
mod eviction;
mod holes;
mod invalidation;
mod listing;
mod options;
mod privileges;
mod ranges;
mod reads;
mod replies;
mod solo;
mod syncs;
mod ticker;
mod umount;
mod watchdog;
mod write_back;
mod writes;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use crossbeam::channel::{self, Receiver, RecvTimeoutError};
use fuser::{Config, InitFlags, KernelConfig, MountOption, Session, SessionACL, SessionUnmounter};
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};

#[doc(hidden)]
pub use enquiry::ENQUIRY_XATTR;
pub use options::{MountOptions, OptionError};

use crate::fs::{AtimePolicy, Filesystem};
use adapter::Adapter;
use caller::Caller;
use enquiry::Enquiries;
use eviction::Evictor;
use invalidation::Invalidator;
use reads::UnqueuedReads;
use syncs::Syncs;
use ticker::Ticker;
use write_back::WriteBack;

/// Threads that take requests from the kernel.
const REQUEST_THREADS: usize = 8;
/// The largest read or write request, and the readahead window.
const REQUEST_BYTES: u32 = 1 << 20;
/// How many requests the kernel may have in flight with no caller waiting for each: readahead, writes
/// of mapped pages, and all direct I/O under `FUSE_ASYNC_DIO`.
const BACKGROUND_REQUESTS: u16 = 64;

/// Not every mount has `FUSE_ASYNC_DIO`, for the reason that `direct.rs` gives.
const WANTED_CAPABILITIES: [InitFlags; 8] = [
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_POSIX_ACL,
    InitFlags::FUSE_READDIRPLUS_AUTO,
];

/// A mount could not be made, served or ended.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action} {mountpoint:?}: {cause}")]
pub struct MountError {
    action: &'static str,
    mountpoint: PathBuf,
    cause: io::Error,
}

impl MountError {
    fn during(action: &'static str, mountpoint: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self {
            action,
            mountpoint: mountpoint.to_owned(),
            cause,
        }
    }
}

/// A mount that is being served. Dropping this leaves it mounted.
pub struct Mounted {
    /// How the session ended, once all its threads have.
    ended: Receiver<io::Result<()>>,
    connection: OwnedFd,
    enquiries: Enquiries,
    reads: Arc<UnqueuedReads>,
    syncs: Arc<Syncs>,
    /// Runs while a sync waits or a read is overdue.
    ticker: Ticker,
    unmounter: Unmounter,
}

impl Mounted {
    /// A handle that ends the mount from any thread.
    pub fn unmounter(&self) -> Unmounter {
        self.unmounter.clone()
    }

    /// Has `answer` supply the value of `ENQUIRY_XATTR`, of at most 64 KiB. It is told who asks, if the kernel says.
    #[doc(hidden)]
    pub fn answer_enquiries(
        &self,
        answer: impl Fn(Option<u32>) -> Vec<u8> + Send + Sync + 'static,
    ) {
        self.enquiries.answer_with(Box::new(answer));
    }

    /// Waits until the mount has ended. The caller then closes the filesystem.
    pub fn wait(self) -> Result<(), MountError> {
        let outcome = loop {
            match self.ticker.wait(&self.ended) {
                Ok(outcome) => break outcome,
                Err(RecvTimeoutError::Disconnected) => {
                    break Err(io::Error::other("a request thread panicked"));
                }
                // A thread that waits on a hung disk is left behind.
                Err(_) if self.reads.has_overdue() && self.is_disconnected() => break Ok(()),
                Err(_) => self.syncs.release_killed(),
            }
            if self.reads.has_overdue() {
                self.ticker.wind();
            }
        };
        outcome.map_err(MountError::during("serve", &self.unmounter.mountpoint))
    }

    fn is_disconnected(&self) -> bool {
        let mut polled = [PollFd::new(&self.connection, PollFlags::empty())];
        rustix::event::poll(&mut polled, Some(&Timespec::default())).is_ok()
            && polled[0].revents().contains(PollFlags::ERR)
    }
}

/// Ends a mount.
#[derive(Clone)]
pub struct Unmounter {
    session: Arc<Mutex<SessionUnmounter>>,
    mountpoint: PathBuf,
    /// Weak, so that an `Unmounter` does not keep the backends locked.
    filesystem: Weak<Filesystem>,
    write_back: Arc<WriteBack>,
}

impl Unmounter {
    /// Waits until the kernel has stopped sending pages that were changed through shared mappings,
    /// and says whether it has. `syncfs` starts that, but may return before it ends.
    pub fn wait_for_mapped_pages(&self) -> bool {
        let filesystem = self.filesystem.upgrade();
        filesystem.is_none_or(|filesystem| self.write_back.drain(&filesystem))
    }

    /// Detaches the mount as `umount --lazy` does: it ends when its last open file closes.
    pub fn unmount(&self) -> Result<(), MountError> {
        let outcome = self.session.lock().unmount();
        outcome.map_err(MountError::during("unmount", &self.mountpoint))
    }
}

/// Mounts `filesystem` on `mountpoint` as type `fuse.mubfs`, and returns once it is usable.
/// `source` is what the mount table shows as its device.
pub fn mount(
    filesystem: Arc<Filesystem>,
    source: &str,
    mountpoint: &Path,
    options: &MountOptions,
) -> Result<Mounted, MountError> {
    let failed = MountError::during("mount on", mountpoint);
    // A relative path such as `.` would go on naming the directory under the mount.
    let mountpoint = &mountpoint.canonicalize().map_err(&failed)?;
    if !mountpoint.metadata().map_err(&failed)?.is_dir() {
        return Err(failed(io::ErrorKind::NotADirectory.into()));
    }
    let config = session_config(source, options, filesystem.pool().is_writable());
    let (notifier, evictor, weak) = (Arc::default(), Arc::default(), Arc::downgrade(&filesystem));
    let invalidator = Invalidator {
        filesystem,
        notifier: Arc::clone(&notifier),
        evictor: Arc::clone(&evictor),
    };
    let ticker = Ticker::default();
    let adapter = Adapter::new(invalidator, options, &ticker).map_err(&failed)?;
    let (solo, syncs) = (Arc::clone(&adapter.solo), Arc::clone(&adapter.syncs));
    let (reads, enquiries) = (adapter.readers.unqueued(), adapter.enquiries.clone());
    let write_back = Arc::clone(&adapter.writers.write_back);
    let mut session = Session::new(adapter, mountpoint, &config).map_err(&failed)?;
    let connection = session.as_fd().try_clone_to_owned().map_err(&failed)?;
    _ = solo
        .connection
        .set(connection.try_clone().map_err(&failed)?);
    notifier.get_or_init(|| session.notifier());
    _ = evictor.set(Evictor::start(connection.as_fd(), mountpoint).map_err(&failed)?);
    let unmounter = Unmounter {
        session: Arc::new(Mutex::new(session.unmount_callable())),
        mountpoint: mountpoint.to_owned(),
        filesystem: weak,
        write_back,
    };
    let thread = std::thread::Builder::new().name("fuse".into());
    let (sender, ended) = channel::bounded(1);
    let serve = move || drop(sender.send(session.run()));
    thread.spawn(serve).map_err(&failed)?;
    if options.no_symlinks {
        (forbid_symlinks(mountpoint).map_err(MountError::during("set nosymfollow on", mountpoint)))
            .inspect_err(|_| drop(unmounter.unmount()))?;
    }
    if let Err(error) = widen_readahead(mountpoint) {
        log::debug!("keeping the kernel's default readahead: {error}");
    }
    Ok(Mounted {
        ended,
        connection,
        enquiries,
        reads,
        syncs,
        ticker,
        unmounter,
    })
}

fn session_config(source: &str, options: &MountOptions, is_writable: bool) -> Config {
    let mut config = Config::default();
    config.n_threads = Some(REQUEST_THREADS);
    if options.allow_other {
        config.acl = SessionACL::All;
    }
    config.mount_options = vec![
        MountOption::FSName(source.to_owned()),
        // `MountOption::Subtype` reaches fusermount3 only, and not a mount made as root.
        MountOption::CUSTOM("subtype=mubfs".to_owned()),
        MountOption::DefaultPermissions,
    ];
    let flags = [
        (options.read_only || !is_writable, MountOption::RO),
        (options.suid, MountOption::Suid),
        (options.devices, MountOption::Dev),
        (options.no_exec, MountOption::NoExec),
        (options.sync, MountOption::Sync),
        (options.directory_sync, MountOption::DirSync),
        (options.atime == AtimePolicy::Never, MountOption::NoAtime),
    ];
    let set = flags
        .into_iter()
        .filter_map(|(on, flag)| on.then_some(flag));
    config.mount_options.extend(set);
    // Without SELinux the kernel would refuse them. mount(8) drops them then too.
    if Path::new("/sys/fs/selinux/enforce").exists() {
        let labels = options.labels.values().cloned().map(MountOption::CUSTOM);
        config.mount_options.extend(labels);
    }
    config
}

fn negotiate(config: &mut KernelConfig, async_direct: bool) {
    let optional = async_direct.then_some(InitFlags::FUSE_ASYNC_DIO);
    for capability in WANTED_CAPABILITIES.into_iter().chain(optional) {
        if config.add_capabilities(capability).is_err() {
            log::info!("the kernel does not offer {capability:?}");
        }
    }
    // This is refused without `allow_other`. Once it is granted, no request says who made it.
    if Caller::can_be_looked_up()
        && config
            .add_capabilities(InitFlags::FUSE_ALLOW_IDMAP)
            .is_err()
    {
        log::debug!("ID-mapped mounts need allow_other, and Linux 6.12");
    }
    // A refusal keeps fuser's default, which is only slower.
    config.set_max_write(REQUEST_BYTES).ok();
    config.set_max_background(BACKGROUND_REQUESTS).ok();
}

/// `fuser` cannot pass this flag when it mounts.
fn forbid_symlinks(mountpoint: &Path) -> io::Result<()> {
    let path = CString::new(mountpoint.as_os_str().as_bytes())?;
    // `struct mount_attr`, of which the first field has the attributes to set.
    let change = [libc::MOUNT_ATTR_NOSYMFOLLOW, 0u64, 0, 0];
    let (call, place) = (libc::SYS_mount_setattr, libc::AT_FDCWD);
    // SAFETY: the call only reads the string, and as many bytes of `change` as it is told.
    match unsafe {
        libc::syscall(
            call,
            place,
            path.as_ptr(),
            0,
            change.as_ptr(),
            size_of_val(&change),
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// FUSE's handshake can only lower the kernel's 128 KiB, less than a default stripe. Root can
/// raise it for this one mount.
fn widen_readahead(mountpoint: &Path) -> io::Result<()> {
    let device = mountpoint.metadata()?.dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    let setting = format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb");
    std::fs::write(setting, (REQUEST_BYTES / 1024).to_string())
}
