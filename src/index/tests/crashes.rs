//! What a mount makes of the copy that an earlier one left. Dropping an index is like a crash.

use std::fs;

use super::*;

fn change(bench: &Bench, index: &Index, number: u16) {
    index.put(&key(number), b"changed");
    index.delete(&key(number + 1000));
    bench.commit(index);
}

/// Opens the index, checks it, and says whether that took a reload.
fn reopen(bench: &Bench) -> (Index, bool) {
    bench.was_read();
    let index = bench.open();
    bench.verify(&index);
    (index, bench.was_read())
}

#[test]
fn after_a_crash_the_journal_and_the_logs_supply_what_the_checkpoint_lacks() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    change(&bench, &index, 1);
    // The checkpoint must have the committed value, which this one hides.
    index.put(&key(1), b"never committed");
    index.write_back(0);
    drop(index);
    let (index, was_loaded) = reopen(&bench);
    assert!(!was_loaded);
    change(&bench, &index, 2);
    index.save_journal(Urgency::Durable);
    bench.truth.fold();
    change(&bench, &index, 3);
    drop(index);
    assert!(!reopen(&bench).1);
}

#[test]
fn a_commit_that_neither_the_journal_nor_the_logs_have_costs_a_reload() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    (1..4).for_each(|number| change(&bench, &index, number));
    index.close();
    let whole = fs::read(bench.file("journal")).unwrap();
    let cut = || fs::write(bench.file("journal"), &whole[..whole.len() - 1]).unwrap();
    cut();
    assert!(!reopen(&bench).1);
    cut();
    bench.truth.fold();
    assert!(reopen(&bench).1);
}

#[test]
fn a_journal_that_is_ahead_of_the_backends_is_used_only_as_far_as_they_go() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    change(&bench, &index, 1);
    let older = bench.truth.history.lock().clone();
    change(&bench, &index, 2);
    index.close();
    *bench.truth.history.lock() = older;
    // Another machine goes on from there, and uses the same transaction's number.
    let elsewhere = bench.open_in(None);
    change(&bench, &elsewhere, 3);
    assert!(!reopen(&bench).1);
}

#[test]
fn a_checkpoint_with_anything_from_another_history_is_not_used() {
    for is_fetched in [false, true] {
        let bench = Bench::with_entries(2000);
        let index = bench.open();
        let older = bench.truth.history.lock().clone();
        change(&bench, &index, 1);
        if is_fetched {
            fail_disk(&index);
            bench.await_disk(&index);
        } else {
            index.write_back(0);
        }
        index.close();
        *bench.truth.history.lock() = older;
        assert!(reopen(&bench).1);
    }
}

#[test]
fn a_write_back_that_is_cut_short_leaves_the_last_checkpoint_whole() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    for round in 0..3 {
        (0..2000).for_each(|number| index.put(&key(number), &[round; 100]));
        bench.commit(&index);
        index.save_journal(Urgency::Durable);
        bench.truth.fold();
        let saved = ["stamp", "journal"].map(|name| harm::back_up(&bench.file(name)));
        if round == 2 {
            // This is all of a write-back but its checkpoint.
            let commits = index.backlog.lock().commits().to_vec();
            assert!(index.apply_with_tags(&Vec::from_iter(commits[0].changes.iter())));
            assert!(saved == ["stamp", "journal"].map(|name| harm::back_up(&bench.file(name))));
        } else {
            index.write_back(0);
        }
    }
    drop(index);
    assert!(!reopen(&bench).1);
}

#[test]
fn changes_that_were_written_back_with_no_tagging_are_found_all_the_same() {
    let bench = Bench::with_entries(2000);
    bench.await_disk(&bench.open());
    let source = Box::new(bench.truth.clone());
    let index = Opening::start(Some(&bench.directory()), "pool")
        .finish(source, SMALL)
        .unwrap();
    index.put(&key(5), &[200]);
    bench.commit(&index);
    index.write_back(0);
    index.close();
    assert_eq!(find(&bench.open(), &[200]).unwrap()[..2], [5, 200].map(key));
}

#[test]
fn the_journal_of_one_history_does_not_vouch_for_the_checkpoint_of_another() {
    let bench = Bench::with_entries(2000);
    let (index, fork) = (bench.open(), bench.truth.history.lock().clone());
    change(&bench, &index, 1);
    // The new checkpoint starts from the fork, and has this change from the backends.
    fail_disk(&index);
    bench.await_disk(&index);
    index.close();
    *bench.truth.history.lock() = fork;
    let other = bench.scratch.path().join("other");
    let index = bench.open_in(Some(&other));
    (2..5).for_each(|number| change(&bench, &index, number));
    index.close();
    fs::copy(other.join("pool.0/journal"), bench.file("journal")).unwrap();
    assert!(reopen(&bench).1);
}

#[test]
fn a_checkpoint_whose_epoch_the_backends_have_forgotten_is_reached_through_its_journal() {
    let bench = Bench::with_entries(2000);
    let index = bench.open();
    (1..4).for_each(|number| change(&bench, &index, number));
    index.close();
    bench.truth.history.lock().forgotten = 2;
    assert!(!reopen(&bench).1);
}
