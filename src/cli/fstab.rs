//! `mubfs BACKEND,BACKEND,... MOUNTPOINT -o OPTIONS`, as mount(8) calls it for type `fuse.mubfs`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;

use super::control::Client;
use super::failure::{Exit, Result};
use super::{mount, mount_table, places, remount};

/// The longest device name that the kernel takes.
const MAX_SOURCE_BYTES: usize = 255;

/// Mount a mubfs pool, on behalf of mount(8)
#[derive(Parser)]
#[command(name = "mount.fuse.mubfs", version)]
pub struct Arguments {
    /// The pool's backends, separated by commas
    backends: OsString,
    /// The directory to mount on
    mountpoint: PathBuf,
    /// Mount options, as in `mubfs mount --help`
    #[arg(short)]
    options: Vec<OsString>,
    /// Do nothing, as mount --fake asks
    #[arg(short = 'f')]
    is_fake: bool,
    #[arg(short = 'n', short_aliases = ['s', 'v'], action = clap::ArgAction::Count, hide = true)]
    _ignored_flags: u8,
    #[arg(short = 't', hide = true)]
    _type: Option<OsString>,
}

/// Whether the process was called in this form. No command or flag has a comma, slash or colon in
/// it. For a remount, the first word may be the `mubfs:ID` of the mount table.
pub fn is_meant(words: &[OsString]) -> bool {
    let program = words.first().and_then(|word| Path::new(word).file_name());
    let first = words.get(1).map_or(&[][..], |word| word.as_bytes());
    program.is_some_and(|name| name.as_bytes().starts_with(b"mount."))
        || (!first.starts_with(b"-") && first.iter().any(|byte| b",/:".contains(byte)))
}

pub fn run(arguments: Arguments) -> Result<Exit> {
    if arguments.is_fake {
        return Ok(Exit::Done);
    }
    let words = mount::option_words(&arguments.options);
    if words.iter().any(|word| word == "remount") {
        return remount::run(&arguments.mountpoint, &words);
    }
    let backends = split_backends(&arguments.backends);
    // `mount -a` knows that an entry is mounted by finding its first field in the mount table.
    let source = arguments
        .backends
        .to_str()
        .filter(|source| source.len() <= MAX_SOURCE_BYTES);
    // Where the table cannot show it, `mount -a` calls this every time.
    if source.is_none() && is_mounted(&backends, &arguments.mountpoint)? {
        return Ok(Exit::Done);
    }
    // These are mount(8)'s defaults, so it passes on only their opposites.
    let defaults = rustix::process::getuid()
        .is_root()
        .then(|| "suid,dev".into());
    mount::run(mount::Arguments {
        foreground: false,
        options: defaults.into_iter().chain(arguments.options).collect(),
        index_directory: None,
        backends,
        mountpoint: arguments.mountpoint,
        source: source.map(str::to_owned),
    })
}

fn split_backends(list: &OsStr) -> Vec<OsString> {
    let names = list.as_bytes().split(|byte| *byte == b',');
    // A leading comma keeps systemd from taking the list for one path, and requiring its disk.
    let names = names.filter(|name| !name.is_empty());
    names.map(|name| OsStr::from_bytes(name).into()).collect()
}

/// Whether the pool on `backends` is being served at `mountpoint`. One backend in common is enough,
/// since others may have been replaced since.
fn is_mounted(backends: &[OsString], mountpoint: &Path) -> Result<bool> {
    let Some(mount) = mount_table::at(mountpoint)? else {
        return Ok(false);
    };
    let served = Client::find(&mount)?.map_or(Vec::new(), |client| client.greeting.backends);
    let names = places::full_names(backends)?;
    Ok(names.iter().any(|name| served.contains(name)))
}
