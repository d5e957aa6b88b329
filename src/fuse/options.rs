//! Mount options, as `mount` and `fstab` spell them.

use std::str::FromStr;

use crate::fs::{self, AtimePolicy};

/// Words that mean something to `mount`, `fstab` or systemd, or that are always in force.
const IGNORED_WORDS: [&str; 18] = [
    "",
    "_netdev",
    "auto",
    "default_permissions",
    "defaults",
    "group",
    "lazytime",
    "loud",
    "noauto",
    "nofail",
    "nolazytime",
    "nouser",
    "owner",
    "silent",
    "user",
    "user_xattr",
    "users",
    "acl",
];
const IGNORED_PREFIXES: [&str; 4] = ["x-", "X-", "comment=", "user="];

/// A word that is not a mount option.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "unknown mount option {0:?}; the generic ones are ro, rw, noatime, relatime, strictatime, \
     nodiratime, allow_other, suid, dev, noexec, sync, dirsync, async_dio and their opposites"
)]
pub struct OptionError(String);

/// How a filesystem is mounted. As for any FUSE mount, the default is `nosuid,nodev`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    /// `ro`. The pool should then be opened read-only too.
    pub read_only: bool,
    /// `allow_other`: users other than the one who mounts may enter.
    pub allow_other: bool,
    pub(super) suid: bool,
    pub(super) devices: bool,
    pub(super) no_exec: bool,
    pub(super) sync: bool,
    pub(super) directory_sync: bool,
    /// `None` leaves it to whether writes can come.
    pub(super) async_direct: Option<bool>,
    pub(super) atime: AtimePolicy,
    no_directory_atime: bool,
}

impl MountOptions {
    /// Applies one word. Of two that contradict each other, the later wins.
    pub fn apply(&mut self, word: &str) -> Result<(), OptionError> {
        match word {
            "ro" | "rw" => self.read_only = word == "ro",
            "suid" | "nosuid" => self.suid = word == "suid",
            "dev" | "nodev" => self.devices = word == "dev",
            "exec" | "noexec" => self.no_exec = word == "noexec",
            "sync" | "async" => self.sync = word == "sync",
            "dirsync" | "nodirsync" => self.directory_sync = word == "dirsync",
            "diratime" | "nodiratime" => self.no_directory_atime = word == "nodiratime",
            "async_dio" | "no_async_dio" => self.async_direct = Some(word == "async_dio"),
            "allow_other" => self.allow_other = true,
            "noatime" => self.atime = AtimePolicy::Never,
            "strictatime" | "norelatime" => self.atime = AtimePolicy::Always,
            "atime" | "relatime" | "nostrictatime" => self.atime = AtimePolicy::Relative,
            _ if IGNORED_WORDS.contains(&word) => {}
            _ if IGNORED_PREFIXES.iter().any(|start| word.starts_with(start)) => {}
            _ => return Err(OptionError(word.to_owned())),
        }
        Ok(())
    }

    /// The options to open the filesystem with.
    pub fn filesystem_options(&self) -> fs::Options {
        fs::Options {
            atime: if self.read_only {
                AtimePolicy::Never
            } else {
                self.atime
            },
            directory_atime: !self.no_directory_atime,
            ..fs::Options::default()
        }
    }
}

impl FromStr for MountOptions {
    type Err = OptionError;

    /// Parses words separated by commas.
    fn from_str(words: &str) -> Result<Self, OptionError> {
        let mut options = Self::default();
        words.split(',').try_for_each(|word| options.apply(word))?;
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_later_word_wins() {
        let words = "ro,suid,dev,noexec,sync,noatime,rw,nosuid,nodev,exec,async,relatime";
        assert_eq!(words.parse(), Ok(MountOptions::default()));
        let options: MountOptions = "noatime,strictatime,nodiratime".parse().unwrap();
        assert_eq!(options.filesystem_options().atime, AtimePolicy::Always);
        assert!(!options.filesystem_options().directory_atime);
    }

    #[test]
    fn words_for_fstab_change_nothing() {
        let words = "defaults,nofail,noauto,_netdev,x-systemd.automount,user,,comment=disks";
        assert_eq!(words.parse(), Ok(MountOptions::default()));
    }

    #[test]
    fn an_unknown_word_is_named() {
        let error = "ro,noatmie".parse::<MountOptions>().unwrap_err();
        assert!(error.to_string().contains("\"noatmie\""));
    }
}
