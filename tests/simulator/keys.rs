//! Encryption among a run's other actions: changing the key, and repairing without it.

use std::sync::Arc;

use mubfs::fs::FsError;
use mubfs::pool::{Access, Control, PoolError, Unlock};
use mubfs_crypto::{KeyError, Keyring, Secret, SecretKind};

use crate::machine::Phase;
use crate::observing::XATTR;
use crate::rig::Rig;
use crate::run::{Outcome, Run};

/// The keys of a pool that is encrypted, or that its next reshape encrypts. Each has a number.
#[derive(Clone, Copy)]
pub struct Keys {
    pub seed: u64,
    /// The key that was last acknowledged, and the last that a change has begun to store.
    pub acknowledged: u8,
    pub latest: u8,
    /// Whether the pool has never been in clear.
    pub are_from_start: bool,
}

pub fn secret(number: u8) -> Secret {
    Secret::read(SecretKind::KeyFile, &[number; 32][..]).unwrap()
}

impl Keys {
    pub fn new(seed: u64, are_from_start: bool) -> Keys {
        Keys {
            seed,
            acknowledged: 0,
            latest: 0,
            are_from_start,
        }
    }

    pub fn keyring(self) -> Keyring {
        Keyring::from_seed(self.seed, &secret(self.latest)).unwrap()
    }

    /// Fails if the pool has gone back to a key from before the acknowledged one.
    pub fn unlock(self) -> Unlock {
        Unlock::Ask(Arc::new(move |slots| {
            let mut opened = (self.acknowledged..=self.latest).map(|own| slots.open(&secret(own)));
            Ok(opened.find_map(Result::ok).ok_or(KeyError::Wrong)?.0)
        }))
    }
}

impl Rig {
    /// Puts a new key in place of the pool's, if it is encrypted.
    pub fn change_key(&mut self) -> Outcome {
        let (Some(mut keys), Some(seen)) = (self.keys, self.pool().key_slots()?) else {
            return Ok(());
        };
        keys.latest += 1;
        log::info!("change to key {}", keys.latest);
        self.keys = Some(keys);
        self.pool()
            .replace_key_slots(&seen, keys.keyring().slots())?;
        keys.acknowledged = keys.latest;
        self.keys = Some(keys);
        self.count("key changed");
        Ok(())
    }

    /// Whether any of the pool's drives holds `bytes`, in a file that still has a name.
    pub fn holds(&self, bytes: &[u8]) -> bool {
        self.drives.iter().any(|drive| {
            let volume = &mut self.drive(*drive).volume;
            volume.names("").iter().any(|name| {
                let file = volume.file(name);
                let mut sector = [0; 512];
                (file.written_sectors().into_iter()).any(|offset| {
                    file.read(offset, &mut sector).is_ok()
                        && sector.windows(bytes.len()).any(|own| own == bytes)
                })
            })
        })
    }

    /// The name of the files' attribute, and the start of each file's first page.
    pub fn marks(&self) -> Vec<Vec<u8>> {
        let start = |inode| self.filesystem().read(inode, 0, 16).unwrap_or_default();
        let starts = self.history.latest().nodes.keys().copied().map(start);
        let is_random = |own: &Vec<u8>| own.iter().filter(|byte| **byte != 0).count() > 12;
        starts.filter(is_random).chain([XATTR.into()]).collect()
    }
}

impl Run {
    pub fn change_key(&mut self) -> Outcome {
        if self.may_crash && self.one_in(3) {
            self.set_trap(Some(Phase::Commit), "", 3 * self.rig.layout.columns as u32);
        }
        self.rig.change_key()
    }

    /// Crashes, and scrubs the pool as a command with no key would. A wrong key is tried first.
    pub fn repair_without_key(&mut self) -> Outcome {
        if !self.rig.pool().is_encrypted() {
            return Ok(());
        }
        log::info!("repair without the key");
        self.crash();
        let (drives, changes) = (self.rig.drives.clone(), self.rig.changes());
        let refusal =
            self.rig
                .mount_with(&drives, Access::ReadWrite, Unlock::with(secret(u8::MAX)));
        assert!(
            matches!(refusal, Err(FsError::Pool(PoolError::Key(KeyError::Wrong)))),
            "{refusal:?}"
        );
        assert_eq!(self.rig.changes(), changes, "a wrong key changed a drive");
        self.rig
            .mount_with(&drives, Access::ReadWrite, Unlock::Skip)?;
        let filesystem = self.rig.mounted.take().unwrap();
        assert!(filesystem.pool().is_locked());
        filesystem.scrub(&Control::default())?;
        assert_eq!(filesystem.damaged_files()?.len(), 0);
        self.rig.count("scrub without the key");
        filesystem.close()?;
        Ok(filesystem.pool().close()?)
    }

    /// Call this once the pool is restored.
    pub fn check_nothing_is_in_clear(&mut self) {
        if self.rig.keys.is_some_and(|keys| keys.are_from_start) {
            assert!(
                !self.rig.marks().iter().any(|mark| self.rig.holds(mark)),
                "a drive holds something in clear"
            );
            self.rig.count("searched for clear bytes");
        } else if self.rig.pool().is_encrypted() {
            self.rig.count("converted");
        }
    }
}
