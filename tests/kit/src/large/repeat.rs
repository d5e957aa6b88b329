//! Repeating a tile's records with other numbers. This goes by `docs/format.md` and `docs/format-metadata.md`.

use std::collections::BTreeMap;

use mubfs_backends::{Backend, Shape, TxnId};

use crate::PAGE_BYTES;

const GROUP: u8 = 1;
/// The pool's tables that are keyed by group.
const BY_GROUP: [u8; 3] = [GROUP, 2, 5];
const HEADER: u8 = 0x10;
const INODE: u8 = 0x11;
const NAME: u8 = 0x12;
const LISTING: u8 = 0x13;
const EXTENT: u8 = 0x14;
const SNAPSHOT: u8 = 0x1a;
const VERSION: u8 = 0x1b;
const KEPT: u8 = 0x1c;
const LIFE: u8 = 0x1d;
const BIRTH: u8 = 0x20;
const ROOT: u64 = 1;
const HOLDER: u64 = 1 << 63;
/// The position of a directory's first name.
const FIRST_POSITION: u64 = 3;
/// Offsets in an inode's record.
const LINKS: usize = 11;
const PARENT: usize = 73;
const ENTRIES: usize = 81;
const NEXT_POSITION: usize = 89;

type Record = (Vec<u8>, Vec<u8>);

pub struct Tiling {
    pub tiles: u64,
    /// How many groups each tile spans.
    pub groups: u64,
    group_pages: u64,
    inodes: u64,
    holders: u64,
    records: BTreeMap<Vec<u8>, Vec<u8>>,
}

fn in_key(key: &[u8], offset: usize) -> u64 {
    u64::from_be_bytes(*key[offset..].first_chunk().unwrap())
}

fn in_value(value: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(*value[offset..].first_chunk().unwrap())
}

fn change_key(key: &mut [u8], offset: usize, change: impl Fn(u64) -> u64) {
    let number = change(in_key(key, offset));
    key[offset..][..8].copy_from_slice(&number.to_be_bytes());
}

fn change_value(value: &mut [u8], offset: usize, change: impl Fn(u64) -> u64) {
    let number = change(in_value(value, offset));
    value[offset..][..8].copy_from_slice(&number.to_le_bytes());
}

fn key_of(table: u8, number: u64, rest: &[u8]) -> Vec<u8> {
    [&[table][..], &number.to_be_bytes(), rest].concat()
}

/// The table prefix of a record's key, and whether it belongs to a holder. `None` if the record is not
/// repeated for each tile. The copies of all records in one section sort together, tile by tile.
fn section(key: &[u8]) -> Option<(&[u8], bool)> {
    let tables = match key[0] {
        VERSION => 2,
        table if BY_GROUP.contains(&table) => return Some((&key[..1], false)),
        INODE | NAME | LISTING | EXTENT | KEPT | LIFE | BIRTH => 1,
        _ => return None,
    };
    let owner = in_key(key, tables);
    (owner != ROOT).then_some((&key[..tables], owner & HOLDER != 0))
}

impl Tiling {
    /// Reads the tile that a backend of a closed pool holds.
    pub fn of(backend: &dyn Backend, tiles: u64) -> Tiling {
        let scan = backend.scan_metadata(TxnId(u64::MAX), &[]).unwrap();
        assert!(scan.next.is_none(), "the tile has too many records");
        let entries = scan.entries.iter();
        let records = BTreeMap::from_iter(
            entries.map(|(key, value)| (key.to_vec(), value.unwrap().to_vec())),
        );
        let last_group = records.keys().rfind(|key| key[0] == GROUP).unwrap();
        let shape: Shape = backend.summary().unwrap().label.shape;
        let group_blocks = u64::from(shape.group_stripes) * u64::from(shape.columns);
        Tiling {
            tiles,
            groups: in_key(last_group, 1) + 1,
            group_pages: group_blocks * u64::from(shape.block_bytes) / PAGE_BYTES as u64,
            inodes: in_value(&records[&vec![HEADER]], 4) - ROOT - 1,
            holders: in_value(&records[&vec![SNAPSHOT]], 8),
            records,
        }
    }

    /// Visits the records of the whole pool, in order.
    pub fn visit(&self, mut visitor: impl FnMut(&[u8], &[u8])) {
        let records = self.with_totals();
        let (mut key, mut value) = (Vec::new(), Vec::new());
        for alike in records.chunk_by(|left, right| section(&left.0) == section(&right.0)) {
            let copies = section(&alike[0].0).map_or(1, |_| self.tiles);
            for (tile, record) in (0..copies).flat_map(|tile| alike.iter().map(move |r| (tile, r)))
            {
                key.clone_from(&record.0);
                value.clone_from(&record.1);
                if tile > 0 {
                    self.shift(tile, &mut key, &mut value);
                }
                visitor(&key, &value);
            }
        }
    }

    /// The first tile's records, with the headers and the root as they are for all tiles.
    fn with_totals(&self) -> Vec<Record> {
        let (mut records, tiles) = (self.records.clone(), self.tiles);
        let next_inode = |_| ROOT + 1 + tiles * self.inodes;
        for (key, value) in &mut records {
            match key[..] {
                [HEADER] => {
                    change_value(value, 4, next_inode);
                    change_value(value, 12, |in_use| 1 + (in_use - 1) * tiles);
                }
                [SNAPSHOT] => [8, 16].into_iter().for_each(|offset| {
                    change_value(value, offset, |count| count * tiles);
                }),
                [SNAPSHOT, ..] => change_value(value, 20, next_inode),
                _ if *key == key_of(INODE, ROOT, &[]) => {
                    value[LINKS..][..4].copy_from_slice(&(2 + tiles as u32).to_le_bytes());
                    change_value(value, ENTRIES, |_| tiles);
                    change_value(value, NEXT_POSITION, |_| FIRST_POSITION + tiles);
                }
                _ => {}
            }
        }
        records.extend((1..tiles).flat_map(|tile| self.entry_in_root(tile)));
        records.into_iter().collect()
    }

    fn entry_in_root(&self, tile: u64) -> [Record; 2] {
        let (name, position) = (format!("tile-{tile}"), FIRST_POSITION + tile);
        let inode = self.number_in(tile, ROOT + 1).to_le_bytes();
        let directory_kind = 1;
        [
            (
                key_of(NAME, ROOT, name.as_bytes()),
                [inode, position.to_le_bytes()].concat(),
            ),
            (
                key_of(LISTING, ROOT, &position.to_be_bytes()),
                [&inode[..], &[directory_kind], name.as_bytes()].concat(),
            ),
        ]
    }

    /// The number that an inode or a holder of the first tile has in `tile`.
    fn number_in(&self, tile: u64, number: u64) -> u64 {
        match number {
            ROOT => ROOT,
            HOLDER.. => number + tile * self.holders,
            _ => number + tile * self.inodes,
        }
    }

    /// Turns a record of the first tile into that of `tile`.
    fn shift(&self, tile: u64, key: &mut [u8], value: &mut [u8]) {
        let renumber = |number| self.number_in(tile, number);
        match key[0] {
            table if BY_GROUP.contains(&table) => {
                return change_key(key, 1, |group| group + tile * self.groups);
            }
            VERSION => return self.shift(tile, &mut key[1..], &mut value[1..]),
            // A version has no value if there was no such record.
            _ if value.is_empty() => {}
            INODE if value.len() > NEXT_POSITION && value[PARENT - 1] == 1 => {
                change_value(value, PARENT, renumber);
            }
            NAME | LISTING => change_value(value, 0, renumber),
            EXTENT => change_value(value, 0, |at| at + tile * self.groups * self.group_pages),
            KEPT => change_key(key, key.len() - 8, renumber),
            _ => {}
        }
        change_key(key, 1, renumber);
    }
}
