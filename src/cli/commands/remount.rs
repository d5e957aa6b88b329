//! `mount -o remount`, which mount(8) hands to the helper with every option that is to be in force.
//!
//! The kernel enforces `ro`, `nosuid`, `nodev`, `noexec` and `nosymfollow` by itself, so those can change.
//! The daemon keeps the rest as it was started.

use std::path::Path;

use mubfs::fuse::MountOptions;
use mubfs::text::printable;
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount_remount};

use crate::common::failure::{During, Exit, Result};
use crate::common::mount_table;
use crate::control::Client;

/// The word that sets each flag, and the one that clears it.
const CHANGEABLE: [(&str, &str, MountFlags); 5] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("nosymfollow", "symfollow", MountFlags::NOSYMFOLLOW),
];
/// Options that mount(8) passes even if the user did not give them, mostly from the mount table.
/// The table shows `relatime` under `strictatime` too.
const ECHOED: [&str; 4] = ["remount", "relatime", "user_id", "group_id"];

pub fn run(mountpoint: &Path, words: &[String]) -> Result<Exit> {
    let mount = mount_table::require(mountpoint)?;
    let client = Client::require(&mount)?;
    let action = format!("remount {}", printable(&mount.path));
    let flags = choose_flags(&client.greeting.options, words).during(&action)?;
    let remounted = mount_remount(&mount.path, flags, "");
    remounted.map_err(explain).during(&action)?;
    if flags.contains(MountFlags::RDONLY) {
        // The kernel has written back its pages, and lets no more writes in.
        Client::require(&mount)?.commit()?;
    }
    Ok(Exit::Done)
}

fn explain(errno: Errno) -> String {
    match errno {
        Errno::BUSY => "it is busy; close the files that are open for writing".to_owned(),
        Errno::PERM => "only root may do that".to_owned(),
        other => other.to_string(),
    }
}

/// The kernel's flags for the `wanted` options, or why a daemon that was mounted with the `started`
/// options cannot switch to them.
fn choose_flags(started: &[String], wanted: &[String]) -> std::result::Result<MountFlags, String> {
    let refuse = |word: &str| {
        let word = printable(word);
        Err(format!(
            "a remount cannot set {word}; unmount the pool and mount it again"
        ))
    };
    if let Some(word) = wanted.iter().find(|word| !is_possible(word, started)) {
        return refuse(word);
    }
    if is_set(started, "ro", "rw") && !is_set(wanted, "ro", "rw") {
        return refuse("rw on a pool that was mounted read-only");
    }
    let chosen = CHANGEABLE
        .iter()
        .filter(|(set, clear, _)| is_set(wanted, set, clear));
    let mut flags: MountFlags = chosen.map(|(_, _, flag)| *flag).collect();
    // The kernel keeps `dirsync` and the flags for access times, but would clear this one.
    flags.set(MountFlags::SYNCHRONOUS, is_set(started, "sync", "async"));
    Ok(flags)
}

fn is_set(words: &[String], set: &str, clear: &str) -> bool {
    let last = words.iter().rfind(|word| *word == set || *word == clear);
    last.is_some_and(|word| word == set)
}

/// Whether `word` is one that can change, or asks for what is in force already.
fn is_possible(word: &str, started: &[String]) -> bool {
    let name = word.split('=').next().unwrap_or_default();
    let is_changeable = (CHANGEABLE.iter()).any(|(set, clear, _)| [*set, *clear].contains(&word));
    let mut in_force = MountOptions::default();
    // `apply` refuses the pool's own options, so those are compared as text below.
    started.iter().for_each(|word| drop(in_force.apply(word)));
    let mut after = in_force.clone();
    let is_in_force = match after.apply(word) {
        Ok(()) => after == in_force,
        Err(_) => started.iter().any(|given| given == word),
    };
    is_changeable || is_in_force || ECHOED.contains(&name)
}
