//! Seeded histories, compared with an ordered map at every step.

use super::*;

const KEYS: u16 = 3000;
const STEPS: u32 = 4000;

fn change(index: &Index, model: &mut Map, step: u32, rng: &mut fastrand::Rng) {
    let first = rng.u16(..KEYS);
    if rng.u32(..20 * STEPS) < step {
        // Runs of deletions empty whole leaves.
        for key in (first..first + rng.u16(..100)).map(key) {
            index.delete(&key);
            model.remove(&key);
        }
    } else {
        let most_bytes = if rng.u8(..) == 0 { 10_000 } else { 400 };
        let value = vec![rng.u8(..); rng.usize(..most_bytes)];
        index.put(&key(first), &value);
        model.insert(key(first), value);
    }
}

fn compare(index: &Index, model: &Map, rng: &mut fastrand::Rng) -> Result<()> {
    let [from, until] = [(); 2].map(|()| key(rng.u16(..KEYS)));
    let limit = rng.usize(..60);
    assert_eq!(index.get(&from)?.as_ref(), model.get(&from));
    let expected: Vec<_> = (model.range(from.clone()..))
        .take_while(|(key, _)| **key < until)
        .take(limit)
        .map(|(key, value)| (key.clone(), value.clone()))
        .collect();
    assert_eq!(index.scan(&from, &until, limit)?, expected);
    Ok(())
}

fn compare_search(index: &Index, model: &Map, rng: &mut fastrand::Rng) {
    // Now and then, too many are found to hold them in memory.
    let count = rng.choice([1, 1, 5, 200]).unwrap();
    let mut numbers = Vec::from_iter((0..count).map(|_| rng.u8(..)));
    numbers.sort_by_key(|number| tag(*number));
    let is_tagged = |key: &[u8]| TAGGING.tables.iter().any(|keys| keys.contains(&key));
    let expected = (model.iter()).filter(|(key, value)| {
        is_tagged(key) && value.first().is_some_and(|own| numbers.contains(own))
    });
    assert_eq!(
        find(index, &numbers).unwrap(),
        Vec::from_iter(expected.map(|(key, _)| key.clone()))
    );
}

fn compare_sizes(index: &Index, model: &Map, rng: &mut fastrand::Rng) {
    let first = rng.u16(..KEYS);
    let [from, until] = [first, rng.u16(first + 1..=KEYS)].map(key);
    let entries = model.range(from.clone()..until.clone());
    let expected = entries.map(|(key, value)| change_bytes((key, Some(value))));
    assert_eq!(index.bytes_between(&from, &until), Some(expected.sum()));
}

#[test]
fn behaves_like_an_ordered_map() {
    for is_in_memory in [true, false] {
        let bench = Bench::with_entries(KEYS);
        let index = match is_in_memory {
            true => bench.open_in(None),
            false => bench.open(),
        };
        assert!(bench.was_read());
        let mut model = bench.truth.entries();
        let mut rng = fastrand::Rng::with_seed(7);
        for step in 0..3 * STEPS {
            change(&index, &mut model, step, &mut rng);
            match rng.u16(..200) {
                0 => bench.commit(&index),
                1 => index.write_back(0),
                2..6 => compare_sizes(&index, &model, &mut rng),
                6..10 => compare_search(&index, &model, &mut rng),
                10 => _ = index.tend(),
                _ => compare(&index, &model, &mut rng).unwrap(),
            }
        }
        assert!(!bench.was_read(), "a healthy index needs no backend");
    }
}

#[test]
fn a_row_of_deletions_is_walked_only_once() {
    let bench = Bench::with_entries(22_002);
    let index = bench.open();
    (1..=22_000).for_each(|number| index.delete(&key(number)));
    index.put(&key(11_000), b"back");
    let next_key = |from| index.scan(&key(from), &[0xff], 1).unwrap().remove(0).0;
    // Backwards, each scan first meets deletions that no other has.
    for from in (1..=22_000).rev().step_by(10) {
        assert_eq!(
            next_key(from),
            key(if from > 11_000 { 22_001 } else { 11_000 })
        );
    }
    assert!(gaps::ALL_STEPS.get() < 2 * 22_000);
    index.put(&key(5_000), b"back");
    assert_eq!([1, 5_001].map(next_key), [5_000, 11_000].map(key));
}

fn run_with_harm(seed: u64) {
    let (bench, mut rng) = (Bench::with_entries(KEYS), fastrand::Rng::with_seed(seed));
    let (mut index, mut older) = (bench.open(), harm::Backup::new());
    let mut model = bench.truth.entries();
    for step in 0..STEPS {
        change(&index, &mut model, step, &mut rng);
        match rng.u16(..500) {
            0..6 => bench.commit(&index),
            6..12 => index.write_back(0),
            12..60 => _ = index.tend(),
            60..70 => index.replica.store.hurry(),
            70..73 => harm::at_random(&bench.directory(), &older, &mut rng),
            73 => older = harm::back_up(&bench.directory()),
            74..77 => {
                if rng.bool() {
                    index.close();
                }
                drop(index);
                match rng.u8(..4) {
                    0 => harm::at_random(&bench.directory(), &older, &mut rng),
                    1 => older = harm::back_up(&bench.directory()),
                    _ => {}
                }
                (index, model) = (bench.open(), bench.truth.entries());
            }
            100..103 => index.save_journal(Urgency::Routine),
            103 => bench.truth.fold(),
            104..110 => compare_search(&index, &model, &mut rng),
            77..100 => {
                bench.truth.is_down.store(true, Relaxed);
                index.write_back(0);
                index.tend();
                let outcome = compare(&index, &model, &mut rng);
                assert!(matches!(outcome, Ok(()) | Err(IndexError::Source(_))));
                bench.truth.is_down.store(false, Relaxed);
            }
            _ => {}
        }
        compare(&index, &model, &mut rng).unwrap();
    }
    bench.commit(&index);
    bench.verify(&index);
}

#[test]
fn harm_to_the_files_changes_no_answer() {
    let seeds = std::env::var("MUBFS_INDEX_SEEDS").map_or(8, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        run_with_harm(seed);
    }
}

#[test]
fn reloads_that_race_with_commits_and_write_back_lose_nothing() {
    let bench = Bench::with_entries(KEYS);
    let (index, mut model) = (bench.open(), bench.truth.entries());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut rng = fastrand::Rng::with_seed(1);
            for step in 0..STEPS {
                change(&index, &mut model, step, &mut rng);
                bench.commit(&index);
                compare(&index, &model, &mut rng).unwrap();
                if step % 20 == 0 {
                    compare_search(&index, &model, &mut rng);
                }
                if step % 200 == 0 {
                    fail_disk(&index);
                }
            }
        });
        let writer = Arc::new(writer);
        for factor in [0, 1] {
            let (writer, index) = (writer.clone(), &index);
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(factor as u64);
                while !writer.is_finished() {
                    index.replica.store.hurry();
                    index.write_back(factor);
                    index.tend();
                    index.get(&key(rng.u16(..KEYS))).unwrap();
                }
            });
        }
    });
    index.write_back(0);
    bench.verify(&index);
}

#[test]
fn readers_that_race_with_write_backs_never_take_a_reused_slot_for_damage() {
    let bench = Bench::with_entries(300);
    let index = bench.open();
    bench.was_read();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..100 {
                (0..300).for_each(|number| index.put(&key(number), &[round; 400]));
                bench.commit(&index);
                index.write_back(0);
            }
        });
        while !writer.is_finished() {
            assert_eq!(index.scan(&[], &[0xff], usize::MAX).unwrap().len(), 300);
        }
    });
    assert!(!bench.was_read());
}
