//! Every operation is held up at several points, and at each of those every other is started.
//!
//! `OVERLAP_OFFSETS=COUNT` sets the number of points.

use kit::{run, start};

use crate::operations::{ALL, Operation, Scene};

const OFFSETS: u64 = 2;

/// How many reads and writes `operation` makes of the backends when it runs alone.
fn count_calls(operation: Operation) -> u64 {
    let mut scene = Scene::new(&[operation]);
    let (calls, part) = operation.calls();
    scene.gate.hold(calls, part, 0);
    run(&mut scene.command(operation, 0)).succeeds();
    scene.gate.count()
}

/// Starts the second while the first is held at its call `offset`. False if the first ended
/// before that call.
fn overlap(pair: [Operation; 2], offset: u64) -> bool {
    println!("{pair:?} at call {offset}");
    let mut scene = Scene::new(&pair);
    let (calls, part) = pair[0].calls();
    scene.gate.hold(calls, part, offset);
    let first = start(&mut scene.command(pair[0], 0));
    let is_held = scene.gate.stops(&first);
    let second = start(&mut scene.command(pair[1], 1));
    scene.gate.open_behind(&second);
    let (outcomes, mut failed) = ([first.finish(), second.finish()], Vec::new());
    for (place, outcome) in outcomes.iter().enumerate() {
        if !scene.record(pair[place], place, outcome) {
            let mut reasons = pair[place].reasons(pair[1 - place]).iter();
            let has_reason = reasons.any(|reason| outcome.stderr.contains(reason));
            assert!(outcome.code == 1 && has_reason, "{outcomes:#?}");
            println!("  {}", outcome.stderr.trim());
            failed.push(pair[place]);
        }
    }
    assert!(failed.len() < 2, "{outcomes:#?}");
    let is_unfinished = (!failed.is_empty() && pair[1] == Operation::Unmount)
        || (failed == [Operation::Replace] && pair.contains(&Operation::Evacuate));
    scene.verify(is_unfinished);
    is_held
}

fn overlap_with_all(first: Operation) {
    let count = std::env::var("OVERLAP_OFFSETS").map_or(OFFSETS, |count| count.parse().unwrap());
    let (calls, mut held) = (count_calls(first), 0);
    for second in ALL {
        for step in 0..count {
            held += u64::from(overlap(
                [first, second],
                1 + calls * (2 * step + 1) / (2 * count + 1),
            ));
        }
    }
    assert!(
        2 * held > count * ALL.len() as u64,
        "only {held} runs overlapped"
    );
}

macro_rules! during {
    ($($name:ident: $operation:ident,)*) => {$(
        #[test]
        fn $name() {
            overlap_with_all(Operation::$operation);
        }
    )*};
}

during! {
    during_a_scrub: Scrub,
    during_a_rebuild: Rebuild,
    during_a_replacement: Replace,
    during_a_reshape: Reshape,
    during_an_evacuation: Evacuate,
    during_a_zeroing: Zero,
    during_a_snapshot: Snapshot,
    during_a_deletion: Delete,
    during_a_rollback: Rollback,
    during_an_unmount: Unmount,
}
