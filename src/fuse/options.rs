//! Mount options, as `mount` and `fstab` spell them.

use std::collections::BTreeMap;
use std::str::FromStr;

use crate::fs::{self, AtimePolicy};

/// Words that mean something to `mount`, `fstab` or systemd, or that are always in force.
const IGNORED_WORDS: [&str; 19] = [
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
    "seclabel",
    "silent",
    "user",
    "user_xattr",
    "users",
    "acl",
];
const IGNORED_PREFIXES: [&str; 4] = ["x-", "X-", "comment=", "user="];
/// The options that give files their SELinux labels.
const LABEL_OPTIONS: [&str; 4] = ["context", "defcontext", "fscontext", "rootcontext"];

/// A word that is not a mount option.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "unknown mount option {0:?}; the generic ones are ro, rw, noatime, relatime, strictatime, \
     nodiratime, allow_other, suid, dev, noexec, nosymfollow, sync, dirsync, async_dio and \
     their opposites"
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
    pub(super) no_symlinks: bool,
    /// The words that set SELinux's labels, by their names.
    pub(super) labels: BTreeMap<String, String>,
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
            "symfollow" | "nosymfollow" => self.no_symlinks = word == "nosymfollow",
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
            _ => {
                let (name, _) = (word.split_once('='))
                    .filter(|(name, label)| LABEL_OPTIONS.contains(name) && is_label(label))
                    .ok_or_else(|| OptionError(word.to_owned()))?;
                self.labels.insert(name.to_owned(), word.to_owned());
            }
        }
        Ok(())
    }

    /// The words of a list. A comma separates them, except in an SELinux label that is in double quotes.
    pub fn split(list: &[u8]) -> impl Iterator<Item = &[u8]> {
        let mut rest = Some(list);
        std::iter::from_fn(move || {
            let text = rest?;
            let opening = LABEL_OPTIONS
                .iter()
                .find_map(|name| text.strip_prefix(name.as_bytes())?.strip_prefix(b"=\""));
            let closing = opening
                .and_then(|label| Some(label.len() - label.iter().position(|byte| *byte == b'"')?));
            let end = (closing.map_or(0, |tail| text.len() - tail)..text.len())
                .find(|place| text[*place] == b',');
            rest = end.map(|end| &text[end + 1..]);
            Some(&text[..end.unwrap_or(text.len())])
        })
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

/// A label goes to the kernel as it is, so it must not be able to end there and begin another option.
fn is_label(text: &str) -> bool {
    let quoted = text
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'));
    let is_allowed = |own: char| {
        own.is_ascii_alphanumeric() || "_:.-".contains(own) || (own == ',' && quoted.is_some())
    };
    let label = quoted.unwrap_or(text);
    !label.is_empty() && label.chars().all(is_allowed)
}

impl FromStr for MountOptions {
    type Err = OptionError;

    /// Parses words separated by commas.
    fn from_str(words: &str) -> Result<Self, OptionError> {
        let mut options = Self::default();
        Self::split(words.as_bytes())
            .try_for_each(|word| options.apply(&String::from_utf8_lossy(word)))?;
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
    fn a_label_may_have_commas_in_quotes_and_cannot_add_an_option() {
        let label = r#"context="system_u:object_r:nfs_t:s0:c1,c2""#;
        let options: MountOptions = format!("ro,{label},noexec").parse().unwrap();
        assert!(options.read_only && options.no_exec);
        assert_eq!(Vec::from_iter(options.labels.values()), [label]);
        for word in [
            r#"context="a",suid,"b""#,
            "context=a,suid",
            "context=",
            r#"context=""#,
        ] {
            assert!(MountOptions::default().apply(word).is_err(), "{word}");
        }
    }

    #[test]
    fn an_unknown_word_is_named() {
        let error = "ro,noatmie".parse::<MountOptions>().unwrap_err();
        assert!(error.to_string().contains("\"noatmie\""));
    }
}
