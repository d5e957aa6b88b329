//! POSIX access control lists in Linux's extended-attribute encoding, and their tie to the mode.
//!
//! The kernel enforces them. The filesystem keeps the mode and the list in step.

use crate::fs::{FsError, Result};

pub(super) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(super) const DEFAULT: &[u8] = b"system.posix_acl_default";

const HEADER: [u8; 4] = 2u32.to_le_bytes();
/// A tag of two bytes, permissions of two, and an id of four.
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_OFFSET: usize = 2;
/// Through a mount the limit is 511, since the kernel reads an ACL into one page.
const MAX_ENTRIES: usize = 1024;

const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const OWNING_GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;

pub(in crate::fs) fn is_acl(name: &[u8]) -> bool {
    name == ACCESS || name == DEFAULT
}

pub(super) struct Acl {
    entries: Vec<[u8; ENTRY_BYTES]>,
    /// The entries that the mode's three digits stand for, the owner's first.
    classes: [usize; 3],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let malformed = || FsError::Invalid("malformed access control list");
        let (entries, rest) = bytes
            .strip_prefix(&HEADER)
            .ok_or_else(malformed)?
            .as_chunks();
        if entries.len() > MAX_ENTRIES {
            return Err(FsError::XattrsTooLarge);
        }
        let is_valid = |entry: &[u8; ENTRY_BYTES]| matches!(entry, [tag, 0, 0..=7, 0, ..] if tag.is_power_of_two() && *tag <= OTHERS);
        let count = |tag| entries.iter().filter(|entry| entry[0] == tag).count();
        let needed_masks = usize::from(count(NAMED_USER) + count(NAMED_GROUP) > 0);
        if !rest.is_empty()
            || !entries.iter().all(is_valid)
            || !entries.is_sorted_by_key(|entry| entry[0])
            || [OWNER, OWNING_GROUP, OTHERS].map(count) != [1; 3]
            || !(needed_masks..=1).contains(&count(MASK))
        {
            return Err(malformed());
        }
        // In a sorted list the mask, or else the owning group, comes just before the others.
        Ok(Self {
            classes: [0, entries.len() - 2, entries.len() - 1],
            entries: entries.to_vec(),
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [&HEADER, self.entries.as_flattened()].concat()
    }

    /// Whether the mode alone says as much.
    pub fn is_minimal(&self) -> bool {
        self.entries.len() == self.classes.len()
    }

    /// `permissions` with its low nine bits replaced by the list's.
    pub fn apply_to(&self, permissions: u16) -> u16 {
        self.classes.iter().fold(permissions >> 9, |mode, class| {
            mode << 3 | u16::from(self.entries[*class][PERMISSIONS_OFFSET])
        })
    }

    pub fn set_permissions(&mut self, permissions: u16) {
        for (class, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.entries[class][PERMISSIONS_OFFSET] = (permissions >> shift & 7) as u8;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(entries: &[(u8, u8)]) -> Vec<u8> {
        let entry = |&(tag, permissions)| [tag, 0, permissions, 0, 9, 0, 0, 0];
        HEADER
            .into_iter()
            .chain(entries.iter().flat_map(entry))
            .collect()
    }

    #[test]
    fn the_mask_stands_for_the_group_digit() {
        let list = |mask| {
            [
                (OWNER, 6),
                (NAMED_USER, 7),
                (OWNING_GROUP, 4),
                (MASK, mask),
                (OTHERS, 0),
            ]
        };
        let mut acl = Acl::parse(&encode(&list(7))).unwrap();
        assert_eq!(acl.apply_to(0o4111), 0o4670);
        acl.set_permissions(0o610);
        assert_eq!(acl.to_bytes(), encode(&list(1)));
    }

    #[test]
    fn malformed_lists_are_refused() {
        let minimal = encode(&[(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 0)]);
        assert!(Acl::parse(&minimal).unwrap().is_minimal());
        for length in 0..minimal.len() {
            assert!(Acl::parse(&minimal[..length]).is_err());
        }
        for entries in [
            &[(OWNING_GROUP, 4), (OWNER, 6), (OTHERS, 0)][..],
            &[(OWNER, 8), (OWNING_GROUP, 4), (OTHERS, 0)],
            &[(OWNER, 6), (NAMED_USER, 4), (OWNING_GROUP, 4), (OTHERS, 0)],
            &[(OWNER, 6), (3, 4), (OWNING_GROUP, 4), (OTHERS, 0)],
        ] {
            assert!(Acl::parse(&encode(entries)).is_err());
        }
    }
}
