//! Encrypted pools, step by step: conversions, forged records, and what works without the key.

use std::collections::BTreeMap;
use std::path::PathBuf;

use kit::PAGE;
use mubfs::fs::{FileKind, FsError, InodeNumber, NewNode, Owner, XattrMode};
use mubfs::pool::{Access, Control, IndexError, PAGE_BYTES, PageAddress, PoolError, State, Unlock};
use mubfs_backends::{ArrayId, Backend, ChangesBuilder, Scan, TxnId};
use mubfs_crypto::KeyError;

use crate::keys::Keys;
use crate::observing::{XATTR, observe};
use crate::reshaping::{THREE_ONE, TWO_ONE, crash_everywhere};
use crate::rig::{LARGE_PAGES, Layout, Rig, TWO_TWO};
use crate::scenes::{FILE, SEGMENT};

const ROOT: InodeNumber = InodeNumber::ROOT;

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

impl Rig {
    /// Like `filled`, encrypted.
    fn encrypted(layout: Layout) -> Rig {
        let (keys, mut options) = (Keys::new(1, true), layout.options());
        options.keyring = Some(keys.keyring());
        let mut rig = Rig::new(1, layout, options, &vec![LARGE_PAGES; layout.columns]);
        rig.keys = Some(keys);
        rig.mount(Access::ReadWrite).unwrap();
        assert_eq!(rig.new_file("file"), FILE);
        rig.commit(FILE, 0..3 * rig.stripe_bytes());
        rig
    }

    /// Gives the pool a snapshot that differs from the live tree in names, attributes and pages.
    fn add_past(&mut self) {
        let other = self.new_file("a name that only the snapshot has");
        self.commit(other, 0..2 * PAGE);
        self.annotate(FILE).unwrap();
        self.take_snapshot("past").unwrap();
        self.remove(&(ROOT, "a name that only the snapshot has".into()))
            .unwrap();
        self.new_file("a later name");
        self.annotate(FILE).unwrap();
        self.commit_update();
    }

    fn mount_locked(&mut self, access: Access) {
        self.mount_with(&self.drives.clone(), access, Unlock::Skip)
            .unwrap();
    }

    /// Calls `work` with each backend of a pool that is closed and was never reshaped.
    fn with_backends(&self, id: ArrayId, mut work: impl FnMut(&dyn Backend)) {
        for site in self.sites(&self.drives) {
            work(&*site.array(id).unwrap().open().unwrap());
        }
    }

    /// Replaces the metadata of every backend, as hosts would that forge their checksums.
    fn forge(&self, id: ArrayId, records: &Records) {
        self.with_backends(id, |backend| {
            let mut entries = ChangesBuilder::default();
            records
                .iter()
                .for_each(|(key, value)| entries.push((key, Some(value))));
            backend.activate(backend.summary().unwrap().head).unwrap();
            backend.begin_import().unwrap();
            backend
                .import_metadata(&Scan {
                    entries: entries.take(),
                    next: None,
                })
                .unwrap();
        });
    }
}

#[test]
fn a_crash_at_any_write_of_a_conversion_and_then_a_loss_cost_nothing() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    rig.add_past();
    rig.keys = Some(Keys::new(1, false));
    crash_everywhere(rig, TWO_ONE, LARGE_PAGES);
}

#[test]
fn a_conversion_leaves_nothing_in_clear_of_the_tree_its_snapshot_or_the_changes_meanwhile() {
    let mut rig = Rig::filled(TWO_ONE, 1);
    rig.add_past();
    let mut marks = rig.marks();
    marks.extend(["only the snapshot", "a later name"].map(Vec::from));
    assert!(marks.len() > 3 && marks.iter().all(|mark| rig.holds(mark)));
    rig.keys = Some(Keys::new(1, false));
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.remove(&(ROOT, "a later name".into())).unwrap();
    rig.new_file("made meanwhile");
    marks.push("made meanwhile".into());
    rig.finish_as(THREE_ONE);
    assert!(!marks.iter().any(|mark| rig.holds(mark)));
    let refusal = rig.mount_with(&rig.drives.clone(), Access::ReadWrite, Unlock::Refuse);
    assert!(matches!(
        refusal,
        Err(FsError::Pool(PoolError::Key(KeyError::Needed)))
    ));
}

#[test]
fn a_key_that_is_changed_while_the_metadata_is_copied_holds_afterwards() {
    let mut rig = Rig::encrypted(TWO_ONE);
    let options = rig.aim_at(THREE_ONE, LARGE_PAGES);
    rig.filesystem().start_reshape(&options).unwrap();
    rig.change_key().unwrap();
    rig.finish_as(THREE_ONE);
}

#[test]
fn a_change_of_keys_is_refused_unless_it_is_of_the_present_slots_and_master_key() {
    let mut rig = Rig::encrypted(TWO_ONE);
    let (first, foreign) = (
        rig.pool().key_slots().unwrap().unwrap(),
        Keys::new(2, true).keyring(),
    );
    let refusal = rig.pool().replace_key_slots(&first, foreign.slots());
    assert!(matches!(refusal, Err(PoolError::Key(KeyError::Wrong))));
    rig.change_key().unwrap();
    let refusal = rig.pool().replace_key_slots(&first, &first);
    assert!(matches!(refusal, Err(PoolError::Key(KeyError::Changed))));
    let mut options = rig.aim_at(TWO_ONE, LARGE_PAGES);
    options.settings.keyring = Some(foreign);
    let refusal = rig.filesystem().start_reshape(&options);
    assert!(matches!(refusal, Err(FsError::Pool(PoolError::Key(_)))));
}

#[test]
fn a_record_that_is_altered_or_swapped_is_refused_and_never_used() {
    let mut rig = Rig::encrypted(TWO_ONE);
    rig.add_past();
    let directory =
        rig.filesystem()
            .create(ROOT, "d".as_ref(), NewNode::new(FileKind::Directory, 0o755));
    let directory = directory.unwrap().inode;
    let link = (rig.filesystem().symlink(
        directory,
        "link".as_ref(),
        "target".as_ref(),
        Owner::default(),
    ))
    .unwrap();
    (rig.filesystem()
        .set_xattr(directory, XATTR.as_ref(), b"value", XattrMode::Set))
    .unwrap();
    rig.filesystem().sync().unwrap();
    let (truth, pool) = (observe(rig.filesystem()).unwrap(), rig.pool().id());
    rig.unmount().unwrap();
    let (id, mut records) = (ArrayId { pool, number: 0 }, Records::new());
    rig.with_backends(id, |backend| {
        let entries = backend.scan_metadata(TxnId(u64::MAX), &[]).unwrap().entries;
        records.extend(
            entries
                .iter()
                .filter_map(|(key, value)| Some((key.to_vec(), value?.to_vec()))),
        );
    });
    let tree = Vec::from_iter(
        records
            .iter()
            .filter(|(key, _)| key[0] >= 0x10 && ![0x1e, 0x1f].contains(&key[0])),
    );
    let mut refused_tables = BTreeMap::<u8, usize>::new();
    for (place, (key, value)) in tree.iter().enumerate() {
        let flipped = |place: usize| {
            Vec::from_iter(
                (0..)
                    .zip(*value)
                    .map(|(at, byte)| byte ^ u8::from(at == place)),
            )
        };
        let neighbour = tree[(place + 1) % tree.len()].1.clone();
        for forged in [flipped(0), flipped(value.len() - 1), neighbour] {
            let (mut copy, mut altered) = (rig.copy(), records.clone());
            altered.insert(key.to_vec(), forged);
            copy.forge(id, &altered);
            let outcome = copy.mount(Access::ReadOnly).and_then(|()| {
                assert_eq!(copy.filesystem().read_link(link.inode)?, "target");
                observe(copy.filesystem())
            });
            match outcome {
                Ok(found) => assert_eq!(truth.difference(&found), None, "{key:x?}"),
                Err(FsError::Index(IndexError::Altered(_))) => {
                    *refused_tables.entry(key[0]).or_default() += 1
                }
                Err(error) => panic!("{key:x?}: {error}"),
            }
        }
    }
    let tables = [
        0x10, 0x11, 0x12, 0x13, 0x14, 0x15, 0x16, 0x1a, 0x1b, 0x1c, 0x1d,
    ];
    assert!(
        tables
            .iter()
            .all(|table| refused_tables.contains_key(table)),
        "{refused_tables:x?}"
    );
}

#[test]
fn without_the_key_a_pool_is_rebuilt_and_keeps_its_events_and_gives_no_page_or_name() {
    let mut rig = Rig::encrypted(TWO_TWO);
    rig.add_past();
    rig.unmount().unwrap();
    rig.wipe(1);
    rig.mount_locked(Access::ReadWrite);
    let is_locked = |error| matches!(error, FsError::Pool(PoolError::Key(KeyError::Needed)));
    let (tree, mut page) = (rig.filesystem(), [0; PAGE_BYTES]);
    assert!(is_locked(tree.lookup(ROOT, "file".as_ref()).unwrap_err()));
    assert!(is_locked(tree.write(FILE, 0, b"clear").unwrap_err()));
    assert!(is_locked(tree.create_snapshot("new".as_ref()).unwrap_err()));
    assert!(is_locked(
        rig.pool()
            .view()
            .read(&mut [(PageAddress(0), &mut page)])
            .unwrap_err()
            .into()
    ));
    tree.look_for_events();
    tree.rebuild(&rig.rebuild_options(&[1])).unwrap();
    let events = tree.events();
    rig.unmount().unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    assert!(events.len() >= 2 && rig.filesystem().events() == events);
    assert_eq!(rig.pool().status().state, State::Healthy);
    rig.verify_whole();
}

#[test]
fn without_the_key_a_damaged_file_is_named_by_its_number() {
    let mut rig = Rig::encrypted(TWO_ONE);
    rig.unmount().unwrap();
    (0..3).for_each(|drive| rig.drive(drive).volume.file(SEGMENT).rot(3 * PAGE, 1));
    rig.mount_locked(Access::ReadWrite);
    rig.filesystem().scrub(&Control::default()).unwrap();
    assert_eq!(
        rig.filesystem().damaged_files().unwrap(),
        [PathBuf::from("<inode 2>")]
    );
    rig.unmount().unwrap();
    rig.mount(Access::ReadWrite).unwrap();
    assert_eq!(
        rig.filesystem().damaged_files().unwrap(),
        [PathBuf::from("file")]
    );
}
