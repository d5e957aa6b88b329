//! The index against an ordered map, and when its local copy is trusted.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use mubfs_backends::ChangesBuilder;

use super::*;

#[derive(Default)]
struct Truth {
    entries: Mutex<BTreeMap<Vec<u8>, Vec<u8>>>,
    loads: AtomicUsize,
}

fn open(directory: Option<&Path>, stamp: &str, truth: &Arc<Truth>) -> Index {
    let truth = truth.clone();
    let source = move |_: &[u8]| {
        truth.loads.fetch_add(1, Ordering::Relaxed);
        let mut entries = ChangesBuilder::default();
        for (key, value) in truth.entries.lock().iter() {
            entries.push((key, Some(value)));
        }
        Ok(Scan {
            entries: entries.take(),
            next: None,
        })
    };
    Index::open(directory, "pool", stamp, Box::new(source)).unwrap()
}

#[test]
fn behaves_like_an_ordered_map() {
    let directory = tempfile::tempdir().unwrap();
    for directory in [None, Some(directory.path())] {
        let truth = Arc::<Truth>::default();
        let index = open(directory, "a", &truth);
        let (mut rng, mut model) = (fastrand::Rng::with_seed(7), BTreeMap::new());
        for step in 0..20_000 {
            let key = rng.u16(..3000).to_be_bytes().to_vec();
            if rng.u32(..20_000) < step {
                index.delete(&key);
                model.remove(&key);
            } else {
                let value = vec![rng.u8(..); rng.usize(..200)];
                index.put(&key, &value);
                model.insert(key, value);
            }
            match rng.u16(..900) {
                0..3 => {
                    index.seal(&mut ChangeSet::new());
                    *truth.entries.lock() = model.clone();
                    index.commit(ChangeSet::new());
                }
                3..6 => index.write_back(0).unwrap(),
                6 => index.leaves.write().close(None).unwrap(),
                _ => {}
            }
            let [from, until] = [(); 2].map(|()| rng.u16(..3000).to_be_bytes().to_vec());
            assert_eq!(index.get(&from).unwrap().as_ref(), model.get(&from));
            let limit = rng.usize(..30);
            let expected: Vec<_> = (model.range(from.clone()..))
                .take_while(|(key, _)| **key < until)
                .take(limit)
                .map(|(key, value)| (key.clone(), value.clone()))
                .collect();
            assert_eq!(index.scan(&from, &until, limit).unwrap(), expected);
        }
    }
}

#[test]
fn a_copy_is_trusted_only_as_it_was_closed() {
    let directory = tempfile::tempdir().unwrap();
    let truth = Arc::<Truth>::default();
    truth.entries.lock().insert(vec![1], vec![2]);
    let was_loaded = |stamp, close: bool| {
        let index = open(Some(directory.path()), stamp, &truth);
        assert_eq!(index.get(&[1]).unwrap(), Some(vec![2]));
        if close {
            index.close(stamp).unwrap();
        }
        truth.loads.swap(0, Ordering::Relaxed) == 1
    };
    assert!(was_loaded("a", true));
    assert!(!was_loaded("a", true));
    assert!(was_loaded("b", false), "another transaction");
    assert!(was_loaded("b", true), "an unclean stop");
    let file = directory.path().join("pool.0/sled/db");
    let mut bytes = std::fs::read(&file).unwrap();
    bytes[40] ^= 1;
    std::fs::write(file, bytes).unwrap();
    assert!(was_loaded("b", true), "a flipped bit");
}
