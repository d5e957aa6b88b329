//! Advice for a user who types a command of another tool, such as `zpool replace`.

use std::ffi::OsStr;

/// What to run in place of `word`, if that is no command but says what is wanted.
pub fn advice(word: &OsStr) -> Option<&'static str> {
    Some(match word.to_str()? {
        "replace" => {
            "for a lost backend run `mubfs rebuild --onto NEW_DIRECTORY POOL`, \
             and for one that works add `--replace BACKEND`"
        }
        "add" | "attach" | "grow" | "expand" => "run `mubfs reshape --add BACKEND POOL`",
        "remove" | "detach" | "shrink" => "run `mubfs reshape --remove BACKEND POOL`",
        "destroy" => {
            "to be rid of a pool and all its data, run `mubfs unmount MOUNTPOINT` \
             and then delete its backend directories"
        }
        "import" => "`mubfs list` finds pools, and shows the command that mounts each",
        "iostat" => "run `mubfs stats --watch MOUNTPOINT`",
        "fsck" | "check" => "run `mubfs scrub POOL`",
        _ => return None,
    })
}
