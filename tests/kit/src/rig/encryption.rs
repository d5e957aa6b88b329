//! Encrypted pools, and looking for what they should hide.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::Rig;
use crate::{noise, run};

/// Put into contents, names and attributes, so that a search of the backends finds any plain text.
pub const MARK: &str = "SECRETMARK";
/// An owner and a time in seconds, each with the text that it spells in an unencrypted inode.
const OWNER: (u32, &str) = (0x4b52_414d, "MARKMARK");
const TIME: (u64, &str) = (0x4d_5251_4b5a, "ZKQRM");

impl Rig {
    /// Makes a key file of that name in the scratch directory.
    pub fn make_key(&mut self, name: &str) {
        let path = self.root.join(name);
        fs::write(&path, noise(self.rng.u64(..), 32)).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o600)).unwrap();
    }

    /// Makes an encrypted pool on a blank rig, whose key is in `pool.key`. Mounts use that from then on.
    #[track_caller]
    pub fn create_encrypted(&mut self) {
        self.make_key("pool.key");
        self.offline("create", &["--encrypt", "--key-file", "pool.key"])
            .succeeds();
        self.options = "key_file=pool.key";
    }

    /// Takes marked contents, names, targets, attributes, owners and times through every kind of operation, in
    /// a new directory. The last changes are not synced.
    #[track_caller]
    pub fn write_marks(&self, round: usize) {
        let ((owner, _), (seconds, _)) = (OWNER, TIME);
        self.shell(&format!(
            "mkdir {MARK}-{round}; cd {MARK}-{round}
             marks() {{ yes {MARK} | head -c $1; }}
             patch() {{ marks $2 | dd of=$1 bs=$2 seek=$3 iflag=fullblock conv=notrunc,fsync status=none; }}
             marks 3000000 > large-{MARK}; marks 100 > small-{MARK}; marks 9000 > doomed-{MARK}; sync large-{MARK}
             patch large-{MARK} 4096 7; patch large-{MARK} 100 999; patch large-{MARK} 400000 2; patch sparse-{MARK} 50 99999
             marks 5000 >> small-{MARK}; truncate -s 2000000 large-{MARK}
             fallocate -l 300000 allocated-{MARK}; patch allocated-{MARK} 4096 20; fallocate -p -o 5000 -l 70000 large-{MARK}
             ln -s /{MARK}/target link-{MARK}; ln large-{MARK} hard-{MARK}; mkfifo pipe-{MARK}; mknod node-{MARK} c 1 3
             setfattr -n user.{MARK} -v {MARK} small-{MARK} .; setfacl -m u:{owner}:r small-{MARK}
             chown {owner}:{owner} large-{MARK}; touch -d @{seconds} large-{MARK}
             {} snapshot create snapshot-{MARK}-{round} ..
             cat ../.mubfs/snapshots/snapshot-{MARK}-{round}/{MARK}-{round}/large-{MARK} > copy-{MARK}
             patch large-{MARK} 8192 30; mv small-{MARK} renamed-{MARK}; rm doomed-{MARK} link-{MARK}
             setfattr -n user.{MARK} -v other-{MARK} renamed-{MARK}; cat absent-{MARK} 2> /dev/null || true
             marks 500000 > unsynced-{MARK}",
            crate::binary()
        ));
    }

    /// The marks that occur in any file of the scratch directory, outside the mount.
    pub fn marks_found(&self) -> Vec<&'static str> {
        let is_found = |mark: &&str| {
            let flags = [
                "--recursive",
                "--quiet",
                "--text",
                "--fixed-strings",
                "--exclude-dir=mnt",
            ];
            run(self
                .program("grep")
                .args(flags)
                .args([mark, "."])
                .env("LC_ALL", "C"))
            .code
                == 0
        };
        [MARK, OWNER.1, TIME.1]
            .into_iter()
            .filter(is_found)
            .collect()
    }
}
