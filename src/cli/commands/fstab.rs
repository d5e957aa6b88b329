//! `mubfs BACKEND,BACKEND,... MOUNTPOINT -o OPTIONS`, as mount(8) calls it for type `fuse.mubfs`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::Parser;
use mubfs::text::printable;

use super::{mount, remount};
use crate::cli::{mount_options, secrets};
use crate::common::failure::{Exit, Result};
use crate::common::{mount_table, places};
use crate::control::Client;

/// The longest device name that the kernel takes.
const MAX_SOURCE_BYTES: usize = 255;

/// Mount a mubfs pool, on behalf of mount(8)
#[derive(Parser)]
#[command(name = "mount.fuse.mubfs", version, args_override_self = true)]
pub struct Arguments {
    /// The pool's backends, separated by commas; a path may have *, ? and [...] in it
    backends: OsString,
    /// The directory to mount on
    mountpoint: PathBuf,
    /// Mount options, as in `mubfs mount --help`
    #[arg(short)]
    options: Vec<OsString>,
    /// Do nothing, as mount --fake asks
    #[arg(short = 'f')]
    is_fake: bool,
    /// Ignore unknown options, as mount -s asks
    #[arg(short = 's')]
    is_sloppy: bool,
    #[arg(short = 'n', short_alias = 'v', action = clap::ArgAction::Count, hide = true)]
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
    let words = mount_options::words(&arguments.options);
    if words.iter().any(|word| word == "remount") {
        return remount::run(&arguments.mountpoint, &words);
    }
    let backends = Vec::from_iter(split_backends(&arguments.backends).flat_map(expand));
    // `mount -a` knows that an entry is mounted by finding its first field in the mount table.
    let source = arguments
        .backends
        .to_str()
        .filter(|source| source.len() <= MAX_SOURCE_BYTES);
    // If the field is too long for the mount table or is not UTF-8, `mount -a` calls this even for
    // a mounted pool.
    if source.is_none() && is_mounted(&backends, &arguments.mountpoint)? {
        return Ok(Exit::Done);
    }
    // These are mount(8)'s defaults, so it passes on only their opposites.
    let defaults = rustix::process::getuid()
        .is_root()
        .then(|| "suid,dev".into());
    mount::run(mount::Arguments {
        foreground: false,
        find: false,
        defaults: Vec::from_iter(defaults),
        options: match arguments.is_sloppy {
            true => mount_options::without_unknown(&arguments.options),
            false => arguments.options,
        },
        index_directory: None,
        backends,
        mountpoint: arguments.mountpoint,
        source: source.map(str::to_owned),
    })
}

/// The fstab line for a pool on `backends`. If `table` has a line for its mount point or for any of
/// the backends, only the first field of that is replaced. Each of `options` is added unless the line has one
/// of that name. `None` if a backend's name has a comma.
pub fn line_for(
    table: &[u8],
    backends: &[OsString],
    mountpoint: Option<&Path>,
    options: &[OsString],
) -> Option<String> {
    let escape = |word: &OsStr| -> String {
        let escape = |byte: &u8| match byte {
            b'!'..=b'~' if *byte != b'\\' => char::from(*byte).to_string(),
            _ => format!("\\{byte:03o}"),
        };
        word.as_bytes().iter().map(escape).collect()
    };
    let names = Vec::from_iter(backends.iter().map(|name| escape(name)));
    let mountpoint = mountpoint.map(|path| escape(path.as_os_str()));
    let table = String::from_utf8_lossy(table);
    let lines = table
        .lines()
        .filter(|line| !line.trim_start().starts_with('#'));
    let mut lines = lines.map(|line| Vec::from_iter(line.split_whitespace()));
    let own = lines.find(|fields| match fields[..] {
        [source, place, "fuse.mubfs", ..] => {
            Some(place) == mountpoint.as_deref()
                || source
                    .split(',')
                    .any(|name| names.iter().any(|own| own == name))
        }
        _ => false,
    });
    let place = mountpoint.as_deref().unwrap_or("MOUNTPOINT");
    let fields = own.unwrap_or_else(|| vec!["", place, "fuse.mubfs", "nofail", "0 0"]);
    let mut rest = Vec::from_iter(fields[1..].iter().map(printable));
    for option in options.iter().map(|option| escape(option)) {
        let is_alike = |own: &str| own.split('=').next() == option.split('=').next();
        match rest.get_mut(2) {
            Some(list) if list.split(',').any(is_alike) => {}
            Some(list) => *list += &format!(",{option}"),
            None => rest.push(option),
        }
    }
    let rest = rest.join("  ");
    (!names.iter().any(|name| name.contains(','))).then(|| format!(",{}  {rest}", names.join(",")))
}

/// Those of the `words` that a pool was mounted with which the next mount should have too.
pub fn lasting_options(words: &[String]) -> Vec<OsString> {
    let lasting = |word: &String| match word.split_once('=').unwrap_or((word, "")) {
        // mount(8) adds the first three by itself.
        ("rw" | "suid" | "dev" | "salvage" | "", _) => None,
        ("on_event", program) if !program.contains('/') => Some(word.into()),
        // The directory that it was relative to is not known.
        (name @ ("log" | "index_dir" | "key_file" | "on_event"), path)
            if !path.starts_with('/') =>
        {
            Some(format!("{name}=/PATH/TO/{path}").into())
        }
        ("key_file", path) => Some(secrets::mount_option(Path::new(path))),
        _ => Some(word.into()),
    };
    words.iter().filter_map(lasting).collect()
}

fn split_backends(list: &OsStr) -> impl Iterator<Item = OsString> {
    let names = list.as_bytes().split(|byte| *byte == b',');
    // A leading comma keeps systemd from taking the list for one path, and requiring its disk.
    let names = names.filter(|name| !name.is_empty());
    names.map(|name| OsStr::from_bytes(name).into())
}

/// The directories that a pattern matches. A path that exists, or matches none, stands for itself.
fn expand(name: OsString) -> Vec<OsString> {
    let is_pattern = |text: &&str| {
        text.contains(['*', '?', '[']) && !text.starts_with("ssh://") && !Path::new(text).exists()
    };
    let options = glob::MatchOptions {
        require_literal_leading_dot: true,
        ..glob::MatchOptions::new()
    };
    let matches = name
        .to_str()
        .filter(is_pattern)
        .and_then(|pattern| glob::glob_with(pattern, options).ok());
    let directories = matches
        .into_iter()
        .flatten()
        .flatten()
        .filter(|path| path.is_dir());
    match Vec::from_iter(directories.map(OsString::from)) {
        found if found.is_empty() => vec![name],
        found => found,
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_line_keeps_the_options_of_the_old() {
        let table =
            b"# ,/a /old fuse.mubfs ro\n/dev/sda /a ext4\n,/a,/b\t/mnt fuse.mubfs noatime 0 0\n";
        let line = |names: &[&str], mountpoint: Option<&str>| {
            let names = Vec::from_iter(names.iter().map(OsString::from));
            line_for(table, &names, mountpoint.map(Path::new), &[])
        };
        let kept = ",/a,/c\\040d  /mnt  fuse.mubfs  noatime  0  0";
        assert_eq!(line(&["/a", "/c d"], None).unwrap(), kept);
        assert!(line(&["/c"], Some("/mnt")).unwrap().contains("noatime"));
        let new = ",/c  /e\\012  fuse.mubfs  nofail  0 0";
        assert_eq!(line(&["/c"], Some("/e\n")).unwrap(), new);
        assert_eq!(line(&["/a", "/c,d"], None), None);
        let with_key = line_for(table, &["/a".into()], None, &["key_file=/k y".into()]);
        assert!(with_key.unwrap().contains("  noatime,key_file=/k\\040y  "));
    }
}
